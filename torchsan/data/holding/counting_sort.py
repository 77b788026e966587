"""Sorting rows by group, a chunk at a time, once the groups' sizes are known."""

from dataclasses import replace

import numpy as np

from torchsan.common.workers import ordered_map
from torchsan.data.holding.file_values import FileValues
from torchsan.data.holding.rows import RowsT, offsets_of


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
    if codes.max(initial=0) >> 16:
        order = order[(codes >> 16).astype(np.uint16)[order].argsort(kind="stable")]
    return order


def sorted_by_group(data: RowsT) -> RowsT:
    """The data itself or, if it is unsorted, a sorted copy in temporary files."""
    if data.unsorted is None:
        return data
    offsets = offsets_of(data.group_sizes)
    values = data.allocate(data.values.dtype, data.values.shape)
    positions = data.allocate(np.int64)
    row_numbers = data.allocate(np.int64)

    def read(chunk: slice) -> tuple[slice, np.ndarray, np.ndarray]:
        order = stable_order(data.chunk_groups(chunk))
        return chunk, order, data.values[chunk][order]

    cursors = offsets[:-1].copy()
    for chunk, order, rows in ordered_map(read, data.chunks()):
        targets = claim(cursors, data.chunk_groups(chunk)[order])
        values[targets] = rows
        positions[chunk][order] = targets
        row_numbers[chunk] = data.row_numbers[chunk]
    return data.replace(
        values=values, offsets=offsets, positions=positions, row_numbers=row_numbers, unsorted=None
    )


def sorted_subset(data: RowsT, index: np.ndarray) -> RowsT:
    """These of the unsorted rows (ascending), sorted by group. Every group must have some."""
    assert data.unsorted is not None and isinstance(data.values, FileValues)
    groups = data.unsorted.groups[index]
    unsorted = data.unsorted._replace(groups=groups, sizes=np.bincount(groups))
    values = replace(data.values, numbers=data.values.numbers[index])
    numbers = data.row_numbers[index]
    subset = data.replace(values=values, unsorted=unsorted, row_numbers=numbers, kept=None)
    return sorted_by_group(subset)
