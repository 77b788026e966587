"""Splitting rows into those to train on and those to hold out."""

import numpy as np

from torchsan.common.errors import InputError
from torchsan.data.holding.counting_sort import scattered, sorted_by_group, sorted_positions
from torchsan.data.holding.rows import GroupedRows, RowsT, are_frequencies, offsets_of
from torchsan.data.holding.subsets import select

HOLDOUT_STREAM = 0x5917  # keeps the split independent of a fit with the same seed


def split(data: RowsT, fraction: float, seed: int) -> tuple[RowsT, RowsT]:
    """The draws go to the rows in sorted order, so that it does not matter how they are held."""
    if not 0 < fraction < 1:
        raise InputError(f"The held-out fraction is {fraction}. Give one between 0 and 1.")
    rng = np.random.default_rng([seed, HOLDOUT_STREAM])
    if data.unsorted is None:
        held = _held_out(data, data.weights, fraction, rng)
    else:
        positions = sorted_positions(data)
        weights = None if data.weights is None else scattered(data, data.weights, positions)
        in_order = _held_out(data, weights, fraction, rng)
        held = data.allocate(in_order.dtype)
        for chunk in data.chunks():
            held[chunk] = in_order[positions[chunk]]
    if not held.any():
        raise InputError("No row was held out, since each group keeps one. Raise the fraction.")
    if data.weights is None:
        training = select(data, np.logical_not(held, out=data.allocate(bool)))
        testing = select(data, held)
    else:
        rest = data.weights - held
        training = select(data.replace(weights=rest), rest > 0)
        testing = select(data.replace(weights=held), held > 0)
    # `predict` takes unnamed groups as new. These are the training groups, so mark them as named.
    return training, sorted_by_group(testing).replace(has_names=True)


def _held_out(
    data: GroupedRows, weights: np.ndarray | None, fraction: float, rng: np.random.Generator
) -> np.ndarray:
    """(N,), for the sorted rows: whether each is held out or, given their `weights`, how much."""
    is_held = data.allocate(bool)
    for chunk in data.chunks():
        is_held[chunk] = rng.random(chunk.stop - chunk.start) < fraction
    starts = offsets_of(data.group_sizes)[:-1]
    if weights is None:
        is_held[starts[np.logical_and.reduceat(is_held, starts)]] = False
        return is_held
    held = weights * is_held
    if weights.max() > 1 and are_frequencies(weights):  # each copy goes by itself
        held = rng.binomial(weights.astype(np.int64), fraction).astype(float)
    keeps_a_row = np.add.reduceat(weights - held, starts) > 0
    held[~np.repeat(keeps_a_row, data.group_sizes)] = 0
    return held
