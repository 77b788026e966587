"""Rows sorted by group, in memory or in a store, with their labels, transforms and checks."""
