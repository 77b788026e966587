"""A fit as tables, curves and sentences."""
