"""Sorting rows by group, a chunk at a time, once the groups' sizes are known."""

import numpy as np


def claim(cursors: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Reserve the next free sorted rows for these ascending codes. Negative for dropped groups."""
    firsts = np.flatnonzero(np.diff(codes, prepend=-1))
    groups = codes[firsts]
    sizes = np.diff(firsts, append=len(codes))
    free = cursors[groups]
    cursors[groups] += np.where(free >= 0, sizes, 0)
    return np.repeat(np.where(free >= 0, free - firsts, -len(codes)), sizes) + np.arange(len(codes))


def stable_order(codes: np.ndarray) -> np.ndarray:
    """NumPy sorts 16 bits by radix, which is many times faster than comparing."""
    order = codes.astype(np.uint16).argsort(kind="stable")
    if codes.max() >> 16:
        order = order[(codes >> 16).astype(np.uint16)[order].argsort(kind="stable")]
    return order
