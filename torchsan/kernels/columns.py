"""Matching a table's columns to a kernel: their types, their values, and the extra ones."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from torchsan.common.errors import InputError, suggest
from torchsan.common.workers import ordered_map
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.labels import distinct_values
from torchsan.data.holding.rows import Rows
from torchsan.kernels.prior_settings import GROUP_MEAN

EXPOSURE = "_exposure"
LARGEST_COUNT = 1e12
MIN_ROWS_FOR_BINARY = 20  # with fewer, a feature of two values is not taken as categorical


class FittedGroups(NamedTuple):
    """For new data: which fitted group each of its groups is, and the fit's `group_extras`."""

    match: np.ndarray  # (J,): negative for a group that the fit has not seen
    extras: dict[str, np.ndarray]


def with_group_extra(
    data: GroupedData, name: str, values: np.ndarray, fitted: FittedGroups | None
) -> GroupedData:
    """Attach one value (J,) to each group. A group seen in the fit keeps its fitted value."""
    if fitted is not None:
        values = np.where(fitted.match >= 0, fitted.extras[name][fitted.match], values)
    return data.replace(group_extras=data.group_extras | {name: values})


def group_means(data: GroupedData) -> np.ndarray:
    """Each group's mean over its rows and features: (J,)."""
    totals, seen = np.zeros((2, data.n_groups))
    for part in data.parts():
        for chunk in part.chunks():
            values = part.rows(chunk).values
            groups = part.chunk_groups(chunk)
            n_cells = (~np.isnan(values)).sum(1)
            totals += np.bincount(groups, part.weighted(chunk, np.nansum(values, 1)), len(totals))
            seen += np.bincount(groups, part.weighted(chunk, n_cells), len(totals))
    return totals / np.where(seen > 0, seen, 1)


def check_counts(data: GroupedData, kernel: str) -> None:
    def bad(values: np.ndarray) -> np.ndarray:
        return (values < 0) | (values > LARGEST_COUNT) | (values > np.floor(values))

    rule = f"kernel={kernel} needs counts"
    hint = "Use whole numbers from 0, with no data.transform, or choose kernel=gaussian."
    for part in data.parts():
        _refuse_any(part, part.values, data.feature_names, bad, rule, hint)


def check_gaps(data: GroupedData, takes_gaps: bool, kernel: str) -> None:
    if data.has_gaps and not takes_gaps:
        raise InputError(
            f"kernel={kernel} cannot score a row with empty cells. Set data.missing=drop, or "
            "choose another kernel."
        )


def with_exposure(
    data: GroupedData, source: str | None, fitted: FittedGroups | None
) -> GroupedData:
    if source is None:
        return data
    if source == GROUP_MEAN:
        means = group_means(data)
        # A group whose counts are all zero has no scale, so it gets 1.
        return with_group_extra(data, EXPOSURE, np.where(means > 0, means, 1.0), fitted)
    column = _column(data, source)
    _refuse_any(
        data,
        column[:, None],
        [source],
        lambda x: x <= 0,
        "An exposure must be above 0",
        "Remove such rows, or correct them.",
    )
    return data.replace(extras=data.extras | {EXPOSURE: column})


def exposure_of(rows: Rows) -> np.ndarray:
    return rows.extras.get(EXPOSURE, np.ones(len(rows.values)))


def per_exposure(rows: Rows) -> np.ndarray:
    """The counts (n, d) over their rows' exposures."""
    return rows.values / exposure_of(rows)[:, None]


def typical_exposure(data: GroupedData) -> float:
    data = data.sample
    stride = max(1, data.n_rows // 100_000)
    return float(np.median(exposure_of(data.rows(np.arange(0, data.n_rows, stride)))))


def covariate_key(i: int) -> str:
    return f"_covariate{i}"


def with_covariates(data: GroupedData, names: Sequence[str]) -> GroupedData:
    columns = {covariate_key(i): _column(data, name) for i, name in enumerate(names)}
    return data.replace(extras=data.extras | columns)


def covariates_of(rows: Rows, n_covariates: int) -> np.ndarray:
    """(n, r)."""
    columns = [rows.extras[covariate_key(i)] for i in range(n_covariates)]
    return np.reshape(columns, (n_covariates, len(rows.values))).T


def _column(data: GroupedData, name: str) -> np.ndarray:
    if name not in data.extras:
        raise InputError(
            f"The kernel reads the column {name!r}, which the data does not carry. Pass "
            f"extras=[{name!r}] to read_table, or extras={{{name!r}: ...}} to GroupedData."
        )
    if name in data.feature_names:
        raise InputError(f"{name!r} is both a feature and an extra. Leave it out of data.features.")
    return data.extras[name]


def _refuse_any(
    data: GroupedData,
    table: np.ndarray,
    names: Sequence[str],
    bad: Callable[[np.ndarray], np.ndarray],
    rule: str,
    hint: str,
) -> None:
    """Name the first offending cell of `table` (N, c) in input order."""
    if not any(ordered_map(lambda chunk: bad(table[chunk]).any(), data.chunks())):
        return
    for chunk in data.chunks():
        cells = table[data.positions[chunk]]
        for row, column in np.argwhere(bad(cells))[:1]:
            name = names[column]
            if data.recipe and data.recipe.spec.layout == "wide" and table is data.values:
                name = data.group_names[int(data.groups_of(data.positions[chunk][row]))]
            raise InputError(
                f"{rule}, but row {data.row_numbers[chunk][row]} of column {name!r} holds "
                f"{cells[row, column]:g}. {hint}"
            )


def column_types(data: GroupedData, asked: Mapping[str, str]) -> list[str]:
    """Each feature's kernel name: the one asked for, or else one chosen from its values."""
    given = dict(zip(feature_indices(asked, data), asked.values(), strict=True))
    types = []
    for feature, name in enumerate(data.feature_names):
        chosen = given.get(feature)
        if chosen is None:
            chosen = "categorical" if _is_category(data, feature) else "gaussian"
        elif chosen != "categorical" and name in data.level_names:
            refuse_text(name, chosen)
        types.append(chosen)
    return types


def refuse_text(name: str, kind: str) -> NoReturn:
    raise InputError(
        f"{name!r} is text, so kernel.columns cannot make it {kind}. Remove it from there."
    )


def feature_indices(names: Collection[str], data: GroupedData) -> list[int]:
    """The indices of the features that kernel.columns names."""
    for name in names:
        if name not in data.feature_names:
            hint = suggest(name, data.feature_names)
            raise InputError(f"kernel.columns names {name!r}, which is not a feature. {hint}")
    return [data.feature_names.index(name) for name in names]


def _is_category(data: GroupedData, feature: int) -> bool:
    if data.feature_names[feature] in data.level_names:
        return True
    return data.n_rows >= MIN_ROWS_FOR_BINARY and len(distinct_values(data, feature, 2)) == 2
