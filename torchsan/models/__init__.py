"""Models: two weight laws and a kernel."""
