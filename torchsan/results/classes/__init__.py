"""Latent class analysis: what a fit with a fixed number of classes reports."""
