"""What all the plots have in common."""

INK, FILL, ACCENT = "#1f4e79", "#c9ced6", "#c8553d"
WIDTH = 9.5  # inches
