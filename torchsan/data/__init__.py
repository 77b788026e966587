"""Grouped data: reading, holding and simulating it."""
