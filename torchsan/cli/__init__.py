"""The command line: the only code that knows Hydra and the run folder.

A command checks its config first and imports torch only then, so that a mistake is told at once.
"""
