"""Fitting: the sweep over rows, and the algorithms built on it."""
