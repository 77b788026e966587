"""The engine: the variational state, the sweep over rows, and what a running fit needs."""
