"""The result of a fit: its labels and tables, prediction on new data, and storage."""
