"""Devices, threads, processes and checkpoints."""
