"""Rows of any kernel as points, in units that do not depend on the features' own."""

from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.spatial import KDTree

from torchsan.common.floors import TINY
from torchsan.common.kmeans import kmeans_labels
from torchsan.inference.posterior.base import Posterior
from torchsan.metaclusters.geometry import typical_rows
from torchsan.metaclusters.sample import RowSample
from torchsan.metaclusters.smooth import Points, indicators

# A feature is scaled by its range, less this share of the rows at each end. Scaling by the standard
# deviation would shrink the features that separate populations, and swell those that are only noise
# (Milligan and Cooper, 1988).
ENDS = 0.001
# A level's indicator is 0 or 1, and no piece has less variance in it than this. Two levels are then
# two standard deviations apart, so that one category alone does not split a population.
LEVEL_VARIANCE = 0.5
MOST_DIMENSIONS = 50
LOG_SPAN = 40  # a column's 99th percentile over its first quartile; an exponential's is 16
CURVE_ROWS = 2000  # enough to show that two tied columns determine each other
FEWEST_CURVE_POINTS = 7  # as the days of a week have
FARTHEST = 20  # ranges; single precision could not tell rows apart beyond
MOST_CLOSED = 3  # how many empty stretches of a feature may be shortened


def coordinates(posterior: Posterior, values: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """The kernel's coordinates (n, c) of rows. Empty cells are imputed from their `atoms` (n,)."""
    family = posterior.family
    empty = np.isnan(values)
    if empty.any():
        statistics = posterior.reported_statistics()
        weights = torch.eye(len(statistics), dtype=torch.float64)[:, np.array(atoms, int)]
        imputed = family.impute(statistics, typical_rows(family, values), weights).numpy()
        values = np.where(empty, imputed, values)
    return family.coordinates(family.encode(typical_rows(family, values))).T.numpy()


def spread_ties(column: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Jitter the tied values of a column (n,) uniformly, up to halfway to their neighbours.

    Otherwise there is a valley between every two values of a count, on any scale.
    """
    distinct, index, counts = np.unique(column, return_inverse=True, return_counts=True)
    if len(distinct) < 3 or 2 * len(distinct) > len(column):
        return column
    gaps = np.pad(np.diff(distinct), 1, "reflect")
    # A gap that is much wider than the next one is real.
    gaps = np.pad(np.minimum(gaps[1:-1], 2 * np.minimum(gaps[:-2], gaps[2:])), 1, "edge")
    moved = rng.uniform(column - gaps[index] / 2, column + gaps[index + 1] / 2)
    return np.where(counts[index] > 1, moved, column)


class Space(NamedTuple):
    """The map from c `coordinates` to r dimensions."""

    limits: np.ndarray  # (2, c): the sample's range, to which rows are clipped
    closed: np.ndarray  # (2, G, c): where each empty stretch that is cut out starts, and its length
    centre: np.ndarray  # (c,)
    axes: np.ndarray  # (c, r)
    origins: np.ndarray  # (c,): first, a coordinate x becomes log(x − this), unless this is NaN

    @classmethod
    def of(
        cls,
        rows: np.ndarray,
        levels: np.ndarray,
        rng: np.random.Generator,
        spreads: np.ndarray | None,
    ) -> Self:
        """From coordinates (n, c), of which those that `levels` (c,) marks are indicators.

        They are scaled by their ranges, or else to have standard deviations like these `spreads`.
        """
        limits = np.array([rows.min(0), rows.max(0)])
        origins = np.array([_log_origin(column) for column in rows.T])
        rows = _logged(origins, rows)
        closed = _empty_stretches(rows)
        rows = _close_stretches(closed, rows)
        ranges = np.ptp(np.quantile(rows, [ENDS, 1 - ENDS], axis=0), axis=0)
        ranges = np.where(ranges > 0, ranges, np.ptp(rows, axis=0))
        ranges[ranges == 0] = 1
        if spreads is not None:
            ranges = rows.std(0).clip(TINY) / spreads.clip(TINY)
        variances = (rows.var(0) / ranges**2)[~levels]
        typical = np.sqrt(variances.mean()) if variances.any() else 1
        scales = np.where(levels, 1, 1 / (ranges * typical))
        if len(scales) <= MOST_DIMENSIONS:
            return cls(limits, closed, rows.mean(0), np.diag(scales), origins)
        # Noise averages out of k-means' centres, so their leading directions hold the populations.
        scaled = ((rows - rows.mean(0)) * scales).astype(np.float32)
        members = indicators(kmeans_labels(scaled, 2 * MOST_DIMENSIONS, rng))
        centres = members @ scaled / np.sqrt(members.sum(1, keepdims=True))
        directions = np.linalg.svd(centres, full_matrices=False).Vh[:MOST_DIMENSIONS].T
        return cls(limits, closed, rows.mean(0), scales[:, None] * directions, origins)

    def reaching(self, rows: np.ndarray) -> Self:
        """With limits that take in these coordinates (n, c), unless they are absurdly far."""
        low, high = self.limits
        farthest = FARTHEST * (high - low)
        lowest = np.where(np.isnan(self.origins), low - farthest, low)
        limits = rows.min(0).clip(lowest, low), rows.max(0).clip(high, high + farthest)
        return self._replace(limits=np.array(limits))

    def place(self, rows: np.ndarray) -> np.ndarray:
        """Coordinates (n, c) as points (n, r)."""
        rows = _close_stretches(self.closed, _logged(self.origins, rows.clip(*self.limits)))
        return ((rows - self.centre) @ self.axes).astype(np.float32)


def as_points(
    posterior: Posterior, sample: RowSample, rng: np.random.Generator, same_units: bool = False
) -> tuple[Space, Points]:
    """The space of a sample without strays, and the sample's points in it.

    Features in the `same_units`, as principal components are, keep their relative spreads.
    """
    rows = coordinates(posterior, sample.values, sample.obs_clusters)
    spreads = sample.values.std(0) if same_units and rows.shape == sample.values.shape else None
    return points_of(rows, sample.groups, rng, spreads)


def points_of(
    rows: np.ndarray,
    groups: np.ndarray,
    rng: np.random.Generator,
    spreads: np.ndarray | None = None,
) -> tuple[Space, Points]:
    """The same from coordinates (n, c). The groups (n,) are numbered anew, as they first appear."""
    is_level = ((rows == 0) | (rows == 1)).all(0)
    jittered = _without_ties(rows, rng)
    space = Space.of(jittered, is_level, rng, spreads)
    _, firsts, groups = np.unique(groups, return_index=True, return_inverse=True)
    groups = firsts.argsort().argsort()[groups]
    weights = np.ones(len(rows), np.float32)
    least_variance = LEVEL_VARIANCE * space.axes[is_level].T @ space.axes[is_level]
    return space, Points(space.place(jittered), groups, weights, least_variance)


def _without_ties(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Tied values are spread out. Two columns that trace a curve are spread along it."""
    result = np.column_stack([spread_ties(column, rng) for column in rows.T])
    head = rows[:CURVE_ROWS]
    tied = np.flatnonzero((result[:CURVE_ROWS] != head).any(0))[:MOST_DIMENSIONS]
    codes = {i: np.unique(head[:, i], return_inverse=True)[1] for i in tied}
    for i, j in combinations(tied, 2):
        n_points = len(np.unique(codes[i] * CURVE_ROWS + codes[j]))
        n_values = max(codes[i].max(), codes[j].max()) + 1
        # Among values that seldom repeat, any two columns would seem to determine each other.
        if FEWEST_CURVE_POINTS <= n_points <= min(2 * n_values, len(head) / 2):
            result[:, [i, j]] = _along_curve(rows[:, [i, j]], rng)
    return result


def _along_curve(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each row (n, 2) moves up to halfway to one of the two distinct points that are nearest."""
    distinct, index = np.unique(rows, axis=0, return_inverse=True)
    distances, neighbours = KDTree(distinct).query(distinct, [2, 3])
    # A gap that is much wider than the next one is real.
    reach = np.minimum(distances, 2 * distances[:, :1]) / distances / 2
    # The two are often equally near, so their order must not depend on their distances.
    is_swapped = neighbours[:, 0] > neighbours[:, 1]
    side = index.ravel(), rng.integers(2, size=len(rows)) ^ is_swapped[index.ravel()]
    return rows + (rng.random(len(rows)) * reach[side])[:, None] * (
        distinct[neighbours[side]] - rows
    )


def _log_origin(column: np.ndarray) -> float:
    """Just below the floor of a column like money, which spans orders of magnitude. Else NaN.

    Noise at a floor does not qualify: it is dense right down to it, where money thins out.
    """
    above = column[column > column.min()] - column.min()
    if len(above) < 100:
        return np.nan
    lowest, quartile, highest = np.quantile(above, [0.01, 0.25, 0.99])
    if highest < LOG_SPAN * quartile or quartile > 10 * lowest:
        return np.nan
    return column.min() - lowest / 3


def _logged(origins: np.ndarray, rows: np.ndarray) -> np.ndarray:
    which = np.flatnonzero(~np.isnan(origins))
    if len(which):
        rows = rows.copy()
        rows[:, which] = np.log((rows[:, which] - origins[which]).clip(1e-12))
    return rows


def _empty_stretches(rows: np.ndarray) -> np.ndarray:
    """`Space.closed`: shorten each empty stretch to the total length that the rows occupy.

    Otherwise a far population, or a code such as −999, would squeeze the others into one point.
    """
    ordered = np.sort(rows, axis=0)
    gaps = np.diff(ordered, axis=0, append=ordered[-1:])
    widest = np.argsort(gaps, axis=0)[-MOST_CLOSED:]
    starts = np.take_along_axis(ordered, widest, 0)
    lengths = np.take_along_axis(gaps, widest, 0)
    occupied = np.ptp(ordered, axis=0) - lengths.sum(0)
    excess = np.where(occupied > 1e-9 * lengths[-1], (lengths - occupied).clip(0), 0)
    return np.array([starts + occupied / 2, excess])[:, excess.any(1)]


def _close_stretches(closed: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return rows - sum((rows - start).clip(0, length) for start, length in zip(*closed, strict=True))
