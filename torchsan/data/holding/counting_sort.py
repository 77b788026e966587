"""Sorting rows by group, a chunk at a time, once the groups' sizes are known."""

from functools import partial

import numpy as np

from torchsan.common.errors import InputError
from torchsan.common.workers import ordered_map
from torchsan.data.holding.rows import GroupedRows, RowsT, offsets_of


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


def sorted_positions(data: GroupedRows) -> np.ndarray:
    """(N,): where each of the unsorted rows would go. A group's rows keep their order."""
    positions = data.allocate(np.int64)
    cursors = offsets_of(data.group_sizes)[:-1]
    chunks = list(data.chunks())
    orders = ordered_map(lambda chunk: stable_order(data.chunk_groups(chunk)), chunks)
    for chunk, order in zip(chunks, orders, strict=True):
        positions[chunk][order] = claim(cursors, data.chunk_groups(chunk)[order])
    return positions


def scattered(data: GroupedRows, column: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """A column (N, ...) of the data, with each row at its position (N,)."""
    result = data.allocate(column.dtype, column.shape)

    def move(chunk: slice) -> None:
        result[positions[chunk]] = column[chunk]

    list(ordered_map(move, data.chunks()))
    return result


def sorted_by_group(data: RowsT) -> RowsT:
    """The data itself or, if it is unsorted, a sorted copy in temporary files."""
    if data.unsorted is None:
        return data
    if data.read_again is not None:
        raise InputError("This needs all the rows at once, and not a Stream. Give GroupedData.")
    positions = sorted_positions(data)
    row_numbers = data.allocate(np.int64)
    for chunk in data.chunks():
        row_numbers[chunk] = data.row_numbers[chunk]
    move = partial(scattered, data, positions=positions)
    return data.replace(
        values=move(data.values),
        uncorrected=None if data.uncorrected is None else move(data.uncorrected),
        **data.other_columns(move),
        offsets=offsets_of(data.group_sizes),
        positions=positions,
        row_numbers=row_numbers,
        unsorted=None,
    )


def spaced_rows_of(data: GroupedRows, groups: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` evenly spaced rows from each of these groups (ascending), group by group."""
    offsets = data.offsets if data.unsorted is None else offsets_of(data.group_sizes)
    starts = offsets[groups]
    sizes = offsets[groups + 1] - starts
    taken = sizes.clip(max=most)
    members = np.repeat(np.arange(len(groups)), taken)
    places = np.arange(len(members)) - (taken.cumsum() - taken)[members]
    positions = starts[members] + places * sizes[members] // taken[members]
    if data.unsorted is None:
        return positions
    cursors = np.full(data.n_groups, -1)
    cursors[groups] = starts
    index = np.empty_like(positions)
    for chunk in data.chunks():
        codes = data.chunk_groups(chunk)
        rows = np.flatnonzero(cursors[codes] >= 0)
        rows = rows[stable_order(codes[rows])]
        targets = claim(cursors, codes[rows])
        found = positions.searchsorted(targets).clip(max=len(positions) - 1)
        is_wanted = positions[found] == targets
        index[found[is_wanted]] = chunk.start + rows[is_wanted]
    return index
