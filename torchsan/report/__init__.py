"""Showing a fit to people: the terminal, TensorBoard, plots and the HTML report."""
