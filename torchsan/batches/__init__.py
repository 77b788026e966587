"""Batch effects on the rows: an offset for each batch and feature, taken off before the fit."""
