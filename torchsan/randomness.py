"""Seeded use of torch's global generator, which its distributions and Pyro draw from."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

# What is drawn only to describe a fit (intervals, samples of rows) is the same on every call.
SUMMARY_SEED = 0


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw from `seed`, and leave the caller's generators as they were.

    CUDA's are included once it has started, so that a fit on the host never starts it.
    """
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(devices=gpus, device_type="cuda"):
        torch.default_generator.manual_seed(int(seed))
        if gpus:
            torch.cuda.manual_seed_all(int(seed))
        yield
