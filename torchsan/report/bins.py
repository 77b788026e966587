"""The rows in bins, for every plot of them. No bin has under FEWEST_ROWS, and edges are round."""

from typing import NamedTuple

import numpy as np

from torchsan.common.text import decimals_for
from torchsan.results.result import FitResult
from torchsan.results.rows import MIN_DISCLOSED_ROWS
from torchsan.results.summaries.disclosure import distinct_sample_rows, round_number, shown_rows

WIDTHS = 1, 2, 4, 8  # in cells: rows that are too sparse for one are tried again at the next
TRIMMED = 0.001  # the share of the rows at each end that does not affect the edges
MOST_IQRS = 100  # nor do rows that lie farther from the median
MARGIN = 0.06  # of an axis


class Bins(NamedTuple):
    """B bins along k axes, the narrowest first. A wide one has only the rows that fit no other."""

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
        counts = np.zeros((len(self.lower), labels.max(initial=0) + 1), int)
        np.add.at(counts, (self.of_row[inside], labels[inside]), 1)
        return counts.argmax(1)

    def diameters(self) -> np.ndarray:
        """(B,): a dot for each, as a share of the plot's side. Its area grows with the density."""
        if not len(self.lower):
            return np.zeros(0)
        widths = self.upper - self.lower
        spacing = (widths.min(0) / np.ptp(self.limits, axis=1)).mean()
        densities = self.counts / widths.prod(1)
        scale = np.sqrt(densities / np.quantile(densities, 0.85))
        return min(spacing, 0.07) * scale.clip(0.33, 1.1)

    def bars(self, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Along one axis: each bar's base and height (B,), as a density among `n_rows`."""
        lower = self.lower[:, 0]
        upper = self.upper[:, 0]
        heights = self.counts / max(n_rows, 1) / (upper - lower)
        stands_on = (lower <= lower[:, None]) & (upper[:, None] <= upper)
        np.fill_diagonal(stands_on, False)
        return stands_on @ heights, heights


def binned(points: np.ndarray, edges: list[np.ndarray], counted: np.ndarray) -> Bins:
    """Points (m, k) between each axis's edges. Only the `counted` (m,) go toward a bin's minimum.

    A point with a NaN is in no bin.
    """
    n_cells = np.array([len(axis) - 1 for axis in edges])
    cells = np.column_stack(
        [axis.searchsorted(points[:, i], "right") - 1 for i, axis in enumerate(edges)]
    )
    unplaced = np.flatnonzero(((cells >= 0) & (cells < n_cells)).all(1))
    of_row = np.full(len(points), -1)
    starts = stops = np.zeros((0, len(edges)), int)  # each bin's range of cells
    for width in WIDTHS:
        codes = np.ravel_multi_index(tuple(cells[unplaced].T // width), n_cells)
        full = np.flatnonzero(np.bincount(codes, counted[unplaced]) >= MIN_DISCLOSED_ROWS)
        placed = np.isin(codes, full)
        of_row[unplaced[placed]] = len(starts) + full.searchsorted(codes[placed])
        unplaced = unplaced[~placed]
        corners = width * np.column_stack(np.unravel_index(full, n_cells))
        starts = np.vstack([starts, corners])
        stops = np.vstack([stops, np.minimum(corners + width, n_cells)])
    lower = np.column_stack([axis[starts[:, i]] for i, axis in enumerate(edges)])
    upper = np.column_stack([axis[stops[:, i]] for i, axis in enumerate(edges)])
    if len(lower):
        limits = np.column_stack([lower.min(0), upper.max(0)])
    else:
        limits = np.array([axis[[0, -1]] for axis in edges])
    return Bins(of_row, lower, upper, limits + MARGIN * np.ptp(limits, axis=1)[:, None] * [-1, 1])


def round_edges(values: np.ndarray, n_axes: int, discrete: bool = False) -> np.ndarray:
    """Even edges for one of a plot's axes, from its distinct rows' values (n,).

    Counts, and values recorded in coarse steps, get a whole number of steps in each bin.
    """
    values = np.sort(values[~np.isnan(values)])
    if len(values) < MIN_DISCLOSED_ROWS:
        return np.arange(WIDTHS[-1] + 1.0)
    n_trimmed = max(min(MIN_DISCLOSED_ROWS - 1, len(values) // 4), int(TRIMMED * len(values)))
    low, high = values[[n_trimmed, -1 - n_trimmed]]
    if radius := MOST_IQRS * np.ptp(np.quantile(values, [0.25, 0.75])):
        low, high = np.clip([low, high], np.median(values) - radius, np.median(values) + radius)
    if n_axes == 1:
        n_bins = np.clip(min(2 * len(values) ** 0.5, len(values) / 8), 4, 80)
    else:
        n_bins = np.clip((len(values) / 2) ** 0.5, 4, 56)
    width = float(round_number((high - low) / n_bins or 1))
    origin = 0.0
    start, step = (0, 1) if discrete else _lattice(values)
    if step > width / 8:
        width = step * np.ceil(width / step - 1e-6)
        origin = start - step / 2
    widest = WIDTHS[-1]
    first, last = np.floor((np.array([low, high]) - origin) / width / widest)
    edges = origin + width * np.arange(first * widest, (last + 1) * widest + 1)
    return edges.round(decimals_for(width, 6))


def _lattice(values: np.ndarray) -> tuple[float, float]:
    """If many of the values (n,) lie on a lattice, a point of it and its step; or else zeros."""
    distinct, counts = np.unique(values, return_counts=True)
    common = distinct[counts >= MIN_DISCLOSED_ROWS]
    if len(common) < 2:
        return 0, 0
    step = np.diff(common).min()
    return (common[0], step) if np.isclose(step, np.median(np.diff(distinct)), 0.01, 0) else (0, 0)


def edges_of(fit: FitResult, feature: int, n_axes: int) -> np.ndarray:
    values = fit.sample.values[shown_rows(fit) & distinct_sample_rows(fit), feature]
    return round_edges(values, n_axes, fit.posterior.family.is_discrete(feature))


def bins_of(
    fit: FitResult,
    view: tuple[int, ...],
    rows: np.ndarray | None = None,
    edges: list[np.ndarray] | None = None,
) -> Bins:
    """The sample's rows that may be shown, or some of those (m,), in one feature or two."""
    shown = shown_rows(fit) if rows is None else shown_rows(fit) & rows
    points = np.where(shown[:, None], fit.sample.values[:, view], np.nan)
    edges = edges or [edges_of(fit, feature, len(view)) for feature in view]
    return binned(points, edges, distinct_sample_rows(fit))


def commonest_populations(fit: FitResult, bins: Bins) -> np.ndarray:
    """(B,): the commonest population in each bin.

    Counts by population would differ between two cuts by a few rows, and so reveal where those lie.
    """
    return bins.commonest(fit.cuts.obs.of_piece[fit.rows.sample_pieces])
