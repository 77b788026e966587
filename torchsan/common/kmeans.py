"""k-means: greedy k-means++ seeds, and a few of Lloyd's steps. It only ever gives a start."""

import numpy as np

SAMPLED_POINTS = 8192
SEED_DRAWS = 4
LLOYD_STEPS = 5


def kmeans(points: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """At most k centres (k, c) of points (n, c)."""
    sample = points[rng.permutation(len(points))[:SAMPLED_POINTS]]
    centres = sample[_seeds(sample, k, rng)]
    for _ in range(LLOYD_STEPS):
        centres = lloyd_step(sample, centres)
    return centres


def kmeans_labels(points: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Each point's cluster (n,), numbered from 0 with none unused."""
    return nearest(points, kmeans(points, k, rng))


def lloyd_step(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The mean of the points that are nearest to each centre. One without any is dropped."""
    labels = nearest(points, centres)
    members = (labels == np.arange(labels.max() + 1)[:, None]).astype(points.dtype)
    return members @ points / members.sum(1, keepdims=True)


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Each point's centre (n,). Centres without points are skipped in the numbering."""
    labels = squared_distances(points, centres).argmin(1)
    return ((np.bincount(labels) > 0).cumsum() - 1)[labels]


def squared_distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(n, k), up to a constant for each point."""
    distances = points @ (-2 * centres.T)
    distances += np.square(centres).sum(1)
    return distances


def _seeds(points: np.ndarray, k: int, rng: np.random.Generator) -> list[int]:
    """Each seed is the best of a few draws, so that fewer land on outliers."""
    squares = np.square(points).sum(1)
    rounding = 8 * np.finfo(points.dtype).eps

    def distances_from(index: np.ndarray) -> np.ndarray:
        """Squared, and exactly 0 for a copy of the point, which is then never drawn."""
        scale = squares[index, None] + squares
        distances = scale - 2 * points[index] @ points.T
        return distances * (distances > rounding * scale)

    chosen = [0]
    to_nearest = distances_from(np.array(chosen))[0]
    while len(chosen) < k and to_nearest.any():
        cumulative = to_nearest.cumsum(dtype=np.float64)
        drawn = cumulative.searchsorted(cumulative[-1] * (1 - rng.random(SEED_DRAWS)))
        if_added = np.minimum(distances_from(drawn), to_nearest)
        best = if_added.sum(1).argmin()
        chosen.append(int(drawn[best]))
        to_nearest = if_added[best]
    return chosen
