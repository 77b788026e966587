"""Seeded use of torch's global generator, which its distributions and Pyro draw from."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

# What is drawn only to describe a fit (intervals, samples of rows) is the same on every call.
SUMMARY_SEED = 0


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw from `seed` on the host, and leave the caller's generator as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(seed))
        yield
