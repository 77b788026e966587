"""Weights on rows. With frequencies, a row counts as that many rows.

Sampling weights are scaled so that they add up to Kish's effective number of rows.
"""

import numpy as np

from torchsan.common.errors import InputError
from torchsan.common.text import first_few, plural
from torchsan.data.holding.counting_sort import sorted_by_group
from torchsan.data.holding.rows import RowsT, are_frequencies, offsets_of, slices
from torchsan.data.holding.spec import WeightType

MOST_REPEATED_CELLS = 1 << 23


def with_weights(
    data: RowsT, given: np.ndarray, name: str, kind: WeightType
) -> tuple[RowsT, WeightType]:
    """The weighted rows, and their data.weight_type, which is `kind` unless that is "auto".

    `given` (N,) lie beside the values, and none is negative.
    """
    totals = data.by_group(np.add, given)
    if not totals.any():
        raise InputError(
            f"Every weight in {name!r} is 0. Name another column, or drop data.weights."
        )
    if empty := data.group_names.filter(totals == 0).to_list():
        raise InputError(
            f"Every weight in {name!r} is 0 in {plural(len(empty), 'group')}: "
            f"{first_few(empty, 4)}. Remove those rows, or give them weights."
        )
    whole = are_frequencies(given)
    total = totals.sum()
    if kind == "frequency" and not whole:
        raise InputError(
            f"{name!r} has fractions, so it holds no frequencies. Drop data.weight_type."
        )
    if kind == "auto" and whole and given.max() > 1:
        raise InputError(
            f"{name!r} holds whole numbers, which may be of two kinds. If each row is one "
            "respondent, who stands for that many people, set data.weight_type=sampling. If each "
            f"row was observed that many times, {total:,.0f} in all, set "
            "data.weight_type=frequency."
        )
    if kind == "frequency":
        note = f"{name!r} is taken as frequencies, which make {total:,.0f} rows."
        return data.replace(weights=given).noting(note), kind
    weights = data.allocate(np.float64)
    effective = 1 / sum(np.square(given[part] / total).sum() for part in slices(len(given)))
    for part in slices(len(given)):
        # Rounded, so that equal weights are exactly 1, and their unit does not matter.
        weights[part] = np.round(given[part] / total * effective, 12)
    note = f"{name!r} is taken as sampling weights."
    if round(effective) < data.n_rows:
        note += (
            f" Since they are unequal, the {data.n_rows:,} rows say as much as {effective:,.0f} "
            "equally weighted ones."
        )
    # Weights of 0 and 1 fit both types, so an update must not inherit a type from them.
    kind = kind if whole else "sampling"
    return data.replace(weights=weights).noting(note), kind


def group_weights(data: RowsT) -> np.ndarray | None:
    """(2, J): each group's total weight, and its effective number of rows."""
    if data.weights is None:
        return None
    totals = np.zeros(data.n_groups)
    squares = np.zeros(data.n_groups)
    for chunk in data.chunks():
        groups = data.chunk_groups(chunk)
        totals += np.bincount(groups, data.weights[chunk], data.n_groups)
        squares += np.bincount(groups, data.weights[chunk] ** 2, data.n_groups)
    return np.array([totals, totals if are_frequencies(data.weights) else totals**2 / squares])


def as_repeated(data: RowsT) -> RowsT:
    """For a prior's scale: the rows repeated by their frequencies, or in proportion if too many."""
    if data.before_units is not None:
        return data.replace(before_units=as_repeated(data.before_units))
    most_rows = MOST_REPEATED_CELLS // data.n_features
    if data.weights is None or data.n_rows > most_rows or not are_frequencies(data.weights):
        return data
    data = sorted_by_group(data)
    assert data.weights is not None
    copies = np.ceil(data.weights * min(1, most_rows / data.total_weight)).astype(int)
    index = np.repeat(np.arange(data.n_rows), copies)
    return data.replace(
        values=data.values[index],
        offsets=offsets_of(np.add.reduceat(copies, data.offsets[:-1])),
        extras={name: column[index] for name, column in data.extras.items()},
        weights=None,
    )
