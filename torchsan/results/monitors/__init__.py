"""Monitors that record a fit while it runs."""
