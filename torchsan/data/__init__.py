"""Grouped data: reading, holding, storing and simulating it."""
