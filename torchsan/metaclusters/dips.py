"""A check that the rows themselves thin out between two populations.

Normals that cover a long, thin cloud leave ripples in their density, which can pass for valleys.
"""

from functools import cache
from itertools import combinations

import numpy as np

from torchsan.metaclusters.populations import ENTROPY_SHARE, STANDARD_ERRORS, shares_vary_by_group
from torchsan.metaclusters.smooth import Points, fit_components

SMOOTHING = 0.3  # of the two sets' standard deviation
# Two sets stay apart without a test for a dip in three cases:
# - a stretch of EMPTY_SDS between them holds no row;
# - each has ENOUGH_ROWS, and they do not touch;
# - each has ENOUGH_ROWS, their means are FAR_SDS apart, and the smaller is not the other's tail.
EMPTY_SDS = 2
FAR_SDS = 4
ENOUGH_ROWS = 50
TAIL_SDS = 1.3  # from the 5th percentile to the mean: a tail has about 1, and a hill 1.6
BINS = 48


def join_unless_dipped(
    points: Points,
    labels: np.ndarray,
    counts: np.ndarray | None = None,
    least: float = ENTROPY_SHARE,
    touching: np.ndarray | None = None,
) -> np.ndarray:
    """Join the sets `labels` (n,), nearest first, until the rows thin out between every two.

    Given `counts` (V, k) by group or group cluster, two sets stay apart too if the group
    explains over the share `least` of the entropy between them. So do those that are not
    `touching` (k, k).
    """
    (sizes, means, covariances), kept, _ = fit_components(points, labels, 0)
    rows = [np.flatnonzero(labels == label) for label in kept]

    @cache
    def moments(members: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        index = list(members)
        shares = sizes[index] / sizes[index].sum()
        mean = shares @ means[index]
        deviations = means[index] - mean
        within = np.tensordot(shares, covariances[index], 1)
        return mean, within + deviations.T * shares @ deviations

    @cache
    def distance_if_joinable(a: tuple[int, ...], b: tuple[int, ...]) -> float:
        if counts is not None:
            pair_counts = [counts[:, kept[list(members)]].sum(1) for members in (a, b)]
            if shares_vary_by_group(np.column_stack(pair_counts), least):
                return np.inf
        mean_a, covariance_a = moments(a)
        mean_b, covariance_b = moments(b)
        axis = np.linalg.solve((covariance_a + covariance_b) / 2, mean_b - mean_a)
        distance = float(np.sqrt(max(axis @ (mean_b - mean_a), 1e-12)))
        pair_rows = [np.concatenate([rows[i] for i in members]) for members in (a, b)]
        low, high = ((points.values[side] - mean_a) @ axis / distance for side in pair_rows)
        smaller = min(-low, high, key=len)
        is_far = distance > FAR_SDS and not _is_tail(smaller)
        is_apart = touching is not None and not touching[kept[list(a)]][:, kept[list(b)]].any()
        if len(smaller) >= ENOUGH_ROWS and (is_far or is_apart):
            return np.inf
        weights = points.weights[np.concatenate(pair_rows)]
        if high.min() - low.max() > EMPTY_SDS or _has_dip(np.r_[low, high], weights, distance):
            return np.inf
        return distance

    sets: list[tuple[int, ...]] = [(i,) for i in range(len(kept))]
    while len(sets) > 1:
        a, b = min(combinations(sets, 2), key=lambda pair: distance_if_joinable(*pair))
        if distance_if_joinable(a, b) == np.inf:
            break
        sets = [*(members for members in sets if members not in (a, b)), a + b]
    joined = np.zeros(labels.max() + 1, int)
    for number, members in enumerate(sets):
        joined[kept[list(members)]] = number
    return joined[labels]


def _is_tail(positions: np.ndarray) -> bool:
    """Whether these rows (n,) crowd at their lower end, where they meet the other set."""
    return bool(positions.mean() - np.quantile(positions, 0.05) < TAIL_SDS * positions.std())


def _has_dip(positions: np.ndarray, weights: np.ndarray, distance: float) -> bool:
    """Whether rows at these positions (n,) thin out between two means, at 0 and `distance`."""
    edges = np.linspace(-2, distance + 2, BINS + 1)
    bandwidth = SMOOTHING / (edges[1] - edges[0])  # in bins
    radius = int(4 * bandwidth + 0.5)
    kernel = np.exp(-np.square(np.arange(-radius, radius + 1) / bandwidth) / 2)

    def smoothed_histogram(row_weights: np.ndarray) -> np.ndarray:
        counts = np.histogram(positions, edges, weights=row_weights)[0]
        return np.convolve(np.pad(counts, radius, "edge"), kernel / kernel.sum(), "valid")

    density = smoothed_histogram(weights)
    variance = smoothed_histogram(weights**2) / (2 * np.pi**0.5 * bandwidth)
    for valley in np.flatnonzero((edges[1:] > 0) & (edges[:-1] < distance)):
        peaks = density[:valley].argmax(), valley + density[valley:].argmax()
        peak = min(peaks, key=lambda i: density[i])
        error = np.sqrt(variance[peak] + variance[valley])
        if density[peak] - density[valley] > STANDARD_ERRORS * error:
            return True
    return False
