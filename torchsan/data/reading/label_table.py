"""A hash table from text labels to their numbers, which takes a whole column at a time.

A join would build its table again for every batch, and with many groups that was most of the time
of reading. A label is known by 128 bits of its hashes: two of a billion agree with odds of 1e-21.
"""

import numpy as np
import polars as pl

SLOTS_PER_LABEL = 3  # at least, so that most labels are in the first slot that is tried
EMPTY = -1


class LabelTable:
    """Numbers labels from 0 as they are added. Collisions are settled by linear probing."""

    def __init__(self) -> None:
        self._hashes = np.zeros((0, 2), np.int64)  # by number
        self._slots = np.full(1, EMPTY, np.int32)  # a power of two of them, each with a number

    def find(self, labels: pl.Series) -> np.ndarray:
        """Their numbers (n,), or −1."""
        numbers = np.full(len(labels), EMPTY, np.int32)
        if not len(self._hashes):
            return numbers
        first, second = _hashes_of(labels)
        pending = np.arange(len(labels))
        places = first.copy()
        while len(pending):
            found = self._slots.take(places & (len(self._slots) - 1))
            stored = self._hashes.take(found, axis=0)
            numbers[pending] = found
            go_on = np.flatnonzero(
                (found != EMPTY) & ((stored[:, 0] != first) | (stored[:, 1] != second))
            )
            pending, first, second = pending[go_on], first[go_on], second[go_on]
            places = places[go_on] + 1
        return numbers

    def add(self, labels: pl.Series) -> None:
        """Distinct labels that it does not have yet."""
        n_before = len(self._hashes)
        self._hashes = np.vstack([self._hashes, np.column_stack(_hashes_of(labels))])
        needed = SLOTS_PER_LABEL * len(self._hashes)
        if needed > len(self._slots):
            self._slots = np.full(1 << needed.bit_length(), EMPTY, np.int32)
            n_before = 0
        pending = np.arange(n_before, len(self._hashes))
        places = self._hashes[n_before:, 0].copy()
        while len(pending):
            places &= len(self._slots) - 1
            is_free = self._slots[places] == EMPTY
            self._slots[places[is_free]] = pending[is_free]  # of several for one slot, one wins
            lost = self._slots[places] != pending
            pending = pending[lost]
            places = places[lost] + 1


def _hashes_of(labels: pl.Series) -> list[np.ndarray]:
    return [labels.hash(seed).to_numpy().view(np.int64) for seed in (1, 2)]
