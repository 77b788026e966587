"""A check that the rows themselves thin out between two populations.

Normals that tile a long, thin cloud leave ripples in their density, which can pass for valleys.
"""

from functools import cache
from itertools import combinations

import numpy as np

from torchsan.metaclusters.populations import SURE, shares_vary_by_group
from torchsan.metaclusters.smooth import Points, fit_pieces

SMOOTHING = 0.3  # of the two sets' standard deviation
# Two sets stay apart untested if EMPTY standard deviations between them hold no row. So they do if
# their means are FAR apart, each has MANY rows, and the smaller is not just the other's tail.
EMPTY, FAR, MANY = 2, 4, 50
TAIL = 1.2  # skewness: half of a normal has 1, and an exponential tail 2
BINS = 48


def join_unless_dipped(
    points: Points, labels: np.ndarray, counts: np.ndarray | None = None
) -> np.ndarray:
    """Join the sets `labels` (n,), nearest first, until the rows thin out between every two.

    Given `counts` (V, k) by group or group cluster, two sets whose ratio varies stay apart too.
    """
    (sizes, means, covariances), kept, _ = fit_pieces(points, labels, 0)
    rows = [np.flatnonzero(labels == label) for label in kept]

    @cache
    def moments(members: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        own, shares = list(members), sizes[list(members)] / sizes[list(members)].sum()
        apart = means[own] - shares @ means[own]
        within = np.tensordot(shares, covariances[own], 1)
        return shares @ means[own], within + apart.T * shares @ apart

    @cache
    def distance_if_joinable(a: tuple[int, ...], b: tuple[int, ...]) -> float:
        (first, first_spread), (second, second_spread) = moments(a), moments(b)
        axis = np.linalg.solve((first_spread + second_spread) / 2, second - first)
        distance = float(np.sqrt(max(axis @ (second - first), 1e-12)))
        own = [np.concatenate([rows[i] for i in members]) for members in (a, b)]
        if counts is not None and shares_vary_by_group(
            np.column_stack([counts[:, kept[list(x)]].sum(1) for x in (a, b)])
        ):
            return np.inf
        low, high = ((points.values[x] - first) @ axis / distance for x in own)
        weights, smaller = points.weights[np.concatenate(own)], min(-low, high, key=len)
        if distance > FAR and len(smaller) >= MANY and _skewness(smaller) < TAIL:
            return np.inf
        if high.min() - low.max() > EMPTY or _dips(np.r_[low, high], weights, distance):
            return np.inf
        return distance

    sets: list[tuple[int, ...]] = [(i,) for i in range(len(kept))]
    while len(sets) > 1:
        a, b = min(combinations(sets, 2), key=lambda pair: distance_if_joinable(*pair))
        if distance_if_joinable(a, b) == np.inf:
            break
        sets = [*(x for x in sets if x not in (a, b)), a + b]
    joined = np.zeros(labels.max() + 1, int)
    for number, members in enumerate(sets):
        joined[kept[list(members)]] = number
    return joined[labels]


def _skewness(places: np.ndarray) -> float:
    squares = np.square(apart := places - places.mean())
    return float(squares @ apart / len(apart) / max(squares.mean() ** 1.5, 1e-12))


def _dips(places: np.ndarray, weights: np.ndarray, distance: float) -> bool:
    """Whether rows at these places (n,) thin out between two sets' means, at 0 and `distance`."""
    edges = np.linspace(-2, distance + 2, BINS + 1)
    width = SMOOTHING / (edges[1] - edges[0])
    counts, squares = (np.histogram(places, edges, weights=x)[0] for x in (weights, weights**2))
    reach, bins_averaged = int(4 * width + 0.5), 2 * np.pi**0.5 * width
    bell = np.exp(-np.square(np.arange(-reach, reach + 1) / width) / 2)
    density, variance = (
        np.convolve(np.pad(x, reach, "edge"), bell / bell.sum(), "valid")
        for x in (counts, squares / bins_averaged)
    )
    for valley in np.flatnonzero((edges[1:] > 0) & (edges[:-1] < distance)):
        peaks = density[:valley].argmax(), valley + density[valley:].argmax()
        peak = min(peaks, key=density.__getitem__)
        error = np.sqrt(variance[peak] + variance[valley])
        if density[peak] - density[valley] > SURE * error:
            return True
    return False
