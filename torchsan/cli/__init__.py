"""The command line: the only code that knows Hydra and the run folder.

A command checks its config before it imports torch, so that a mistake is reported at once.
"""
