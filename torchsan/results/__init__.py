"""The result of a fit: its labels and tables, new cuts of it, and prediction on new data."""
