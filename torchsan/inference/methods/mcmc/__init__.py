"""Posterior sampling. Every tensor has the chains on its first axis, C."""
