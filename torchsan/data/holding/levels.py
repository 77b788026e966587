"""Categorical features, whose text is held as each level's number."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from torchsan.common.errors import InputError
from torchsan.data.holding.rows import SortedRows
from torchsan.data.holding.spec import MOST_LEVELS

UNSEEN = -1  # in new data, the code of any level that the fitted data did not have
FIRST_LOOK = 1000  # rows, which is enough to see that most features are not categories
FEW_LEVELS = 20  # so few name no one, however few the rows


def distinct_values(data: SortedRows, feature: int, most: int) -> np.ndarray:
    """Ascending. The search stops as soon as there are more than `most`."""
    found = np.zeros(0)
    for chunk in slice(0, FIRST_LOOK), *data.chunks():
        column = data.values[chunk][:, feature]
        if (
            len(found := np.union1d(found, column[~np.isin(column, found) & ~np.isnan(column)]))
            > most
        ):
            break
    return found


def refuse_identifier(name: str, n_levels: int, n_rows: int) -> None:
    if n_levels > MOST_LEVELS or n_levels > max(FEW_LEVELS, n_rows / 2):
        count = f"over {MOST_LEVELS}" if n_levels > MOST_LEVELS else f"{n_levels} in {n_rows} rows"
        raise InputError(
            f"{name!r} has too many different values for a category ({count}), as an identifier "
            "or a measurement would. Leave it out of data.features; data.keep carries it along."
        )


def natural_order(levels: Sequence[str]) -> list[str]:
    """As people sort: "b2" before "b10", and whatever the case."""

    def key(level: str) -> tuple[list[str], str]:
        return [
            part.casefold().zfill(20 * part.isdigit()) for part in re.split(r"(\d+)", level)
        ], level

    return sorted(levels, key=key)


def recode(
    data: SortedRows, old: Mapping[str, Sequence[str]], new: Mapping[str, Sequence[str]]
) -> None:
    """Turn codes for the `old` levels into codes for the `new`, in place."""
    for name, levels in new.items():
        if list(old[name]) == list(levels):
            continue
        places, feature = (
            {level: i for i, level in enumerate(levels)},
            data.feature_names.index(name),
        )
        codes = np.array([*(places.get(level, UNSEEN) for level in old[name]), UNSEEN])
        for chunk in data.chunks():
            column = data.values[chunk, feature]
            seen = ~np.isnan(column)
            column[seen] = codes[column[seen].astype(int)]
