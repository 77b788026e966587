"""Reading: from files and data frames to checked rows, sorted by group."""
