"""Saving and loading a fit, in the format of `formats.fit`. Nothing in it can run as code."""
