"""Splitting sorted rows into those to train on and those to hold out."""

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.data.holding.rows import RowsT, are_frequencies, offsets_of

HOLDOUT_STREAM = 0x5917  # keeps the split independent of a fit with the same seed


def split(data: RowsT, fraction: float, seed: int) -> tuple[RowsT, RowsT]:
    if not 0 < fraction < 1:
        raise InputError(f"The held-out fraction is {fraction}. Give one between 0 and 1.")
    rng = np.random.default_rng([seed, HOLDOUT_STREAM])
    held_out = data.allocate(bool)
    for chunk in data.chunks():
        held_out[chunk] = rng.random(chunk.stop - chunk.start) < fraction
    starts = data.offsets[:-1]
    if data.weights is None:
        held_out[starts[np.logical_and.reduceat(held_out, starts)]] = False
        training = testing = data
        in_training = ~held_out
    else:
        held_out_weights = data.weights * held_out
        if data.weights.max() > 1 and are_frequencies(data.weights):  # each copy goes by itself
            held_out_weights = rng.binomial(data.weights.astype(np.int64), fraction).astype(float)
        keeps_a_row = np.add.reduceat(data.weights - held_out_weights, starts) > 0
        held_out_weights[~np.repeat(keeps_a_row, data.group_sizes)] = 0
        training = data.replace(weights=data.weights - held_out_weights)
        testing = data.replace(weights=held_out_weights)
        in_training = data.weights - held_out_weights > 0
        held_out = held_out_weights > 0
    if not held_out.any():
        raise InputError("No row was held out, since each group keeps one. Raise the fraction.")
    # `predict` takes unnamed groups as new. These are the training groups, so mark them as named.
    return _select(training, in_training), _select(testing, held_out).replace(has_names=True)


def _select(data: RowsT, wanted: np.ndarray) -> RowsT:
    """The sorted rows where `wanted` is true, with their positions in the input preserved."""
    n_rows = int(np.count_nonzero(wanted))
    sizes = np.zeros(data.n_groups, np.int64)
    new_position = data.allocate(np.int64)
    in_input_order = data.allocate(bool)
    done = 0
    for chunk in data.chunks():
        new_position[chunk] = done + wanted[chunk].cumsum() - 1
        done += int(wanted[chunk].sum())
        in_input_order[chunk] = wanted[data.positions[chunk]]
        sizes += np.bincount(data.chunk_groups(chunk)[wanted[chunk]], minlength=len(sizes))

    def compress(array: np.ndarray, mask: np.ndarray) -> np.ndarray:
        result = data.allocate(array.dtype, (n_rows, *array.shape[1:]))
        done = 0
        for chunk in data.chunks():
            part = array[chunk][mask[chunk]]
            result[done : done + len(part)] = part
            done += len(part)
        return result

    present = np.flatnonzero(sizes)
    positions = compress(data.positions, in_input_order)
    subset = data.replace(
        values=compress(data.values, wanted),
        offsets=offsets_of(sizes[present]),
        group_names=data.group_names.gather(present),
        extras={name: compress(column, wanted) for name, column in data.extras.items()},
        group_extras={name: column[present] for name, column in data.group_extras.items()},
        batches=data.batches and data.batches._replace(codes=compress(data.batches.codes, wanted)),
        labels=data.labels and data.labels._replace(codes=compress(data.labels.codes, wanted)),
        described=None if data.described is None else compress(data.described, wanted),
        weights=None if data.weights is None else compress(data.weights, wanted),
        positions=positions,
        row_numbers=compress(data.row_numbers, in_input_order),
        kept=None if data.kept is None else data.kept.filter(pl.Series(np.array(in_input_order))),
    )
    for chunk in subset.chunks():
        positions[chunk] = new_position[positions[chunk]]
    return subset
