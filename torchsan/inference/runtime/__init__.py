"""Where a fit runs, and how it survives: devices, threads, processes and checkpoints."""
