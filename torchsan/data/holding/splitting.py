"""Holding rows out."""

from typing import TypeVar

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.data.holding.rows import SortedRows, offsets_of

HOLDOUT_STREAM = 0x5917  # apart from the streams of a fit with the same seed
RowsT = TypeVar("RowsT", bound=SortedRows)


def split(data: RowsT, fraction: float, seed: int) -> tuple[RowsT, RowsT]:
    if not 0 < fraction < 1:
        raise InputError(f"The held-out fraction is {fraction}. Give one between 0 and 1.")
    rng, held = np.random.default_rng([seed, HOLDOUT_STREAM]), data.allocate(bool)
    for chunk in data.chunks():
        held[chunk] = rng.random(chunk.stop - chunk.start) < fraction
    starts = data.offsets[:-1]
    held[starts[np.logical_and.reduceat(held, starts)]] = False
    if not held.any():
        raise InputError("No row was held out, since each group keeps one. Raise the fraction.")
    return _select(data, ~held), _select(data, held)


def _select(data: RowsT, wanted: np.ndarray) -> RowsT:
    """The sorted rows where `wanted` is true, still knowing their places in the input."""
    n_rows, sizes = int(np.count_nonzero(wanted)), np.zeros(data.n_groups, np.int64)
    new_position, in_input_order, done = data.allocate(np.int64), data.allocate(bool), 0
    for chunk in data.chunks():
        new_position[chunk] = done + wanted[chunk].cumsum() - 1
        done += int(wanted[chunk].sum())
        in_input_order[chunk] = wanted[data.positions[chunk]]
        sizes += np.bincount(data.chunk_groups(chunk)[wanted[chunk]], minlength=len(sizes))

    def compress(array: np.ndarray, mask: np.ndarray) -> np.ndarray:
        result, done = data.allocate(array.dtype, (n_rows, *array.shape[1:])), 0
        for chunk in data.chunks():
            part = array[chunk][mask[chunk]]
            result[done : done + len(part)], done = part, done + len(part)
        return result

    present, positions = np.flatnonzero(sizes), compress(data.positions, in_input_order)
    subset = data.replace(
        values=compress(data.values, wanted),
        offsets=offsets_of(sizes[present]),
        group_names=data.group_names.gather(present),
        extras={name: compress(column, wanted) for name, column in data.extras.items()},
        group_extras={name: column[present] for name, column in data.group_extras.items()},
        positions=positions,
        row_numbers=compress(data.row_numbers, in_input_order),
        kept=None if data.kept is None else data.kept.filter(pl.Series(np.array(in_input_order))),
    )
    for chunk in subset.chunks():
        positions[chunk] = new_position[positions[chunk]]
    return subset
