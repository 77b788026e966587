"""The rows in bins, for every plot of them. No bin has under FEWEST_ROWS, and edges are round."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchsan.common.text import decimals_for
from torchsan.results.result import FitResult
from torchsan.results.summaries.disclosure import (
    FEWEST_ROWS,
    first_copies,
    round_number,
    shown_rows,
)

WIDENINGS = 1, 2, 4, 8  # rows that are too sparse for one width are tried again at the next
TAIL = 0.001  # the share of the rows at each end that has no say in the edges
WILD = 100  # interquartile ranges from the median
MARGIN = 0.06  # of an axis


class Bins(NamedTuple):
    """B bins along k axes, the narrowest first. A wide one has only the rows that those left."""

    of_row: np.ndarray  # (m,): −1 for a row that is in none
    lower: np.ndarray  # (B, k)
    upper: np.ndarray  # (B, k)
    limits: np.ndarray  # (k, 2), for the axes

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.of_row[self.of_row >= 0], minlength=len(self.lower))

    @property
    def centres(self) -> np.ndarray:
        return (self.lower + self.upper) / 2

    def commonest(self, labels: np.ndarray) -> np.ndarray:
        """(B,): each bin's commonest of the rows' labels (m,), which are numbered from 0."""
        inside = self.of_row >= 0
        places = self.of_row[inside], labels[inside]
        shape = len(self.lower), labels.max(initial=0) + 1
        return sparse.coo_array((np.ones(inside.sum()), places), shape).toarray().argmax(1)

    def diameters(self) -> np.ndarray:
        """(B,): a dot for each, as a share of the plot's side. Its area grows with the density."""
        if not len(self.lower):
            return np.zeros(0)
        widths = self.upper - self.lower
        room = (widths.min(0) / np.ptp(self.limits, axis=1)).mean()
        densities = self.counts / widths.prod(1)
        fullness = np.sqrt(densities / np.quantile(densities, 0.85))
        return min(room, 0.07) * fullness.clip(0.33, 1.1)

    def bars(self, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Along one axis: each bar's base and height (B,), as a density among `n_rows`."""
        lower, upper = self.lower[:, 0], self.upper[:, 0]
        heights = self.counts / max(n_rows, 1) / (upper - lower)
        stands_on = (lower <= lower[:, None]) & (upper[:, None] <= upper)
        np.fill_diagonal(stands_on, False)
        return stands_on @ heights, heights


def binned(points: np.ndarray, edges: list[np.ndarray], counted: np.ndarray) -> Bins:
    """Points (m, k) between each axis's edges. Only the `counted` (m,) go toward a bin's minimum.

    A point with a NaN is in no bin.
    """
    n_cells = np.array([len(own) - 1 for own in edges])
    cells = np.column_stack(
        [own.searchsorted(x, "right") - 1 for own, x in zip(edges, points.T, strict=True)]
    )
    left = np.flatnonzero(((cells >= 0) & (cells < n_cells)).all(1))
    of_row = np.full(len(points), -1)
    first = last = np.zeros((0, len(edges)), int)
    for width in WIDENINGS:
        codes = np.ravel_multi_index(tuple(cells[left].T // width), n_cells)
        full = np.flatnonzero(np.bincount(codes, counted[left]) >= FEWEST_ROWS)
        placed = np.isin(codes, full)
        of_row[left[placed]] = len(first) + full.searchsorted(codes[placed])
        left = left[~placed]
        corners = width * np.column_stack(np.unravel_index(full, n_cells))
        first = np.vstack([first, corners])
        last = np.vstack([last, np.minimum(corners + width, n_cells)])
    lower, upper = (
        np.column_stack([own[x] for own, x in zip(edges, ends.T, strict=True)])
        for ends in (first, last)
    )
    if len(lower):
        limits = np.column_stack([lower.min(0), upper.max(0)])
    else:
        limits = np.array([own[[0, -1]] for own in edges])
    return Bins(of_row, lower, upper, limits + MARGIN * np.ptp(limits, axis=1)[:, None] * [-1, 1])


def round_edges(values: np.ndarray, n_axes: int, discrete: bool = False) -> np.ndarray:
    """Even edges for one of a plot's axes, from its distinct rows' values (n,).

    Counts, and values recorded in coarse steps, get a whole number of steps in each bin.
    """
    values = np.sort(values[~np.isnan(values)])
    if len(values) < FEWEST_ROWS:
        return np.arange(WIDENINGS[-1] + 1.0)
    end = max(min(FEWEST_ROWS - 1, len(values) // 4), int(TAIL * len(values)))
    low, high = values[end], values[-1 - end]
    if reach := WILD * np.ptp(np.quantile(values, [0.25, 0.75])):
        low, high = np.clip([low, high], np.median(values) - reach, np.median(values) + reach)
    if n_axes == 1:
        n_bins = np.clip(min(2 * len(values) ** 0.5, len(values) / 8), 4, 80)
    else:
        n_bins = np.clip((len(values) / 2) ** 0.5, 4, 56)
    width = float(round_number((high - low) / n_bins or 1))
    origin = 0.0
    if (steps := _recorded_steps(values, discrete)) and steps[1] > width / 8:
        start, step = steps
        width = step * np.ceil(width / step - 1e-6)
        origin = start - step / 2
    widest = WIDENINGS[-1]
    first, last = np.floor((np.array([low, high]) - origin) / width / widest)
    edges = origin + width * np.arange(first * widest, (last + 1) * widest + 1)
    return edges.round(decimals_for(width, 6))


def _recorded_steps(values: np.ndarray, discrete: bool) -> tuple[float, float] | None:
    """If the values (n,) lie on a lattice: a point and its step, from what many rows share."""
    if discrete:
        return 0, 1
    distinct, counts = np.unique(values, return_counts=True)
    if len(common := distinct[counts >= FEWEST_ROWS]) < 2:
        return None
    step = np.diff(common).min()
    return (common[0], step) if np.isclose(step, np.median(np.diff(distinct)), 0.01, 0) else None


def shown_values(fit: FitResult, features: tuple[int, ...]) -> np.ndarray:
    """(m, k): the sample in these features, with NaN for a row that may not be binned."""
    return np.where(shown_rows(fit)[:, None], fit.sample.values[:, features], np.nan)


def edges_of(fit: FitResult, feature: int, n_axes: int) -> np.ndarray:
    values = shown_values(fit, (feature,))[first_copies(fit), 0]
    return round_edges(values, n_axes, fit.posterior.family.is_discrete(feature))


def bins_of(fit: FitResult, view: tuple[int, ...], among: np.ndarray | None = None) -> Bins:
    """The sample's rows, or those `among` (m,) them, in one feature or two."""
    points = shown_values(fit, view)
    if among is not None:
        points[~among] = np.nan
    return binned(points, [edges_of(fit, x, len(view)) for x in view], first_copies(fit))


def populations_of(fit: FitResult, bins: Bins) -> np.ndarray:
    """(B,): the commonest population in each bin.

    Counts by population would differ between two cuts by a few rows, and so place those.
    """
    return bins.commonest(fit.cuts.obs.of_piece[fit.rows.sample_pieces])
