"""A copy of a fit to hand on, which holds no path and describes no fewer than five rows."""
