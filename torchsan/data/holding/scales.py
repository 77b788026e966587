"""A centre and a spread for each feature, robust to outliers and missing-value codes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchsan.common.errors import InputError
from torchsan.common.workers import ordered_map
from torchsan.data.holding.data_warnings import find_codes
from torchsan.data.holding.rows import GroupedRows, Rows

OUTLIER_BOUND = 1e3  # values beyond so many typical deviations from the median are left out
# Values are also left out beyond a jump of GAP times in their sorted distances from the median, if
# they are at most MOST_BEYOND of the rows. They would inflate the prior and merge the other rows.
GAP = 10
MOST_BEYOND = 0.1
MAX_REACH = 1e30  # in spreads; squares of anything farther swamp the sweep's smallest weights


class Scales(NamedTuple):
    """Each (d,). `reach` is the largest deviation from the centre, in spreads."""

    centre: np.ndarray
    spread: np.ndarray
    reach: np.ndarray


def measure_scales(
    data: GroupedRows, view: Callable[[Rows], np.ndarray] = lambda rows: rows.values
) -> Scales:
    """Mean and standard deviation of `view`'s columns, without missing-value codes or outliers."""
    unsorted = data.unsorted
    data = data.sample
    stride = max(1, data.n_rows * data.n_features // 1_000_000)
    sample = view(data.rows(np.arange(0, data.n_rows, stride)))
    columns = [column[~np.isnan(column)] for column in sample.T]
    for feature in np.flatnonzero([not len(column) for column in columns]):  # none in the sample
        whole = (view(data.rows(chunk))[:, feature] for chunk in data.chunks())
        columns[feature] = np.concatenate([column[~np.isnan(column)] for column in whole])
    median = np.array([np.quantile(column, 0.5, method="lower") for column in columns])
    codes = [find_codes(column) for column in columns]
    distances = [
        np.abs(column[~np.isin(column, codes[i])] - median[i]) for i, column in enumerate(columns)
    ]
    typical = np.array([_typical_deviation(x) for x in distances])
    bound = np.array([*map(_outlier_bound, distances, typical)])[:, None]
    unit = np.where(typical > 0, typical, 1.0)

    def sums(rows: Rows) -> np.ndarray:
        deviation = np.array(view(rows).T, np.float64, order="C")
        coded = {i: np.isin(deviation[i], codes[i]) for i in range(len(codes)) if codes[i]}
        with np.errstate(over="ignore", invalid="ignore"):
            deviation -= median[:, None]
            deviation /= unit[:, None]
            distance = np.abs(deviation)
            inside = distance <= bound
            for feature, is_code in coded.items():
                inside[feature] &= ~is_code
            deviation[~inside] = 0
            squares = np.einsum("ij,ij->i", deviation, deviation)
            return np.stack(
                [inside.sum(1), deviation.sum(1), squares, np.fmax.reduce(distance, 1, initial=0)]
            )

    by_chunk = np.stack(list(ordered_map(lambda chunk: sums(data.rows(chunk)), data.chunks())))
    with np.errstate(over="ignore", invalid="ignore"):
        count, first, second = by_chunk[:, :3].sum(0)
        farthest = by_chunk[:, 3].max(0)
        if unsorted is not None:  # its sample may lack the farthest rows
            farthest = np.maximum(farthest, sums(Rows(unsorted.extremes, {}))[3])
        spread = np.sqrt(np.maximum(second / count - (first / count) ** 2, 0))
        spread = np.where(spread > 0, spread, 1.0)
        scales = Scales(median + unit * first / count, unit * spread, farthest / spread)
    usable = (scales.reach < MAX_REACH) & (scales.spread > 1e-100) & (scales.spread < 1e100)
    if not usable.all():
        raise InputError(
            f"The values of {data.feature_names[int(np.argmin(usable))]!r} are too extreme to "
            "square in double precision. Remove placeholder values, rescale the column, or take "
            "its logarithm with data.transform."
        )
    return scales


def _typical_deviation(deviations: np.ndarray) -> float:
    nonzero = deviations[deviations > 0]
    return float(np.quantile(nonzero, 0.75, method="lower")) if len(nonzero) else 0.0


def _outlier_bound(distances: np.ndarray, typical: float) -> float:
    """In typical deviations: how far from the median a value may lie, and still count."""
    if not typical:
        return np.inf
    outer = np.sort(distances[distances >= typical]) / typical
    outer = outer[-1 - int(MOST_BEYOND * len(distances)) :]
    gaps = np.flatnonzero(outer[1:] / GAP > outer[:-1])
    return min(OUTLIER_BOUND, GAP * outer[gaps[0]]) if len(gaps) else OUTLIER_BOUND
