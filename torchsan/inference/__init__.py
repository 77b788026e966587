"""Inference: the sweep over rows, the methods built on it, and the posteriors that they give."""
