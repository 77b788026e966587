"""Simulating data with known labels."""
