"""Holding: the sorted rows in memory or in a store, and what was learned in reading them."""
