"""A smooth mixture of normals, fitted by a few steps of EM. Its components are called pieces.

The ELBO rewards density, so on real data atoms go to narrow spikes and to single groups, and cut
across the populations. Pieces cannot: none is much narrower than the others, in any direction.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

SEEDING_ROWS, SEEDING_TRIES, LLOYD_STEPS = 4000, 3, 8
# A piece's covariance is shrunk toward the pooled one, by this many rows for each dimension.
BORROWED_ROWS = 4
# It is then scaled by OWN_SHAPE, and ROUND_SHAPE × the mean variance is added to its diagonal.
OWN_SHAPE, ROUND_SHAPE = 0.9, 0.3
LEAST_VARIANCE = 1e-4  # as a share of the rows' variance
PRIOR_ROWS = 10  # a group's weights are shrunk toward the overall ones by this many rows
FEWEST_ROWS = 2  # a piece with no more is dropped


class Points(NamedTuple):
    """Weighted rows in r dimensions, whose mean variance is about 1."""

    values: np.ndarray  # (n, r), in single precision
    groups: np.ndarray  # (n,), numbered from 0
    weights: np.ndarray  # (n,): how many rows each stands for, relative to the others
    least_variance: np.ndarray  # (r, r): added to every piece's covariance

    def take(self, index: np.ndarray, weights: np.ndarray) -> Self:
        weights = (weights / weights.mean()).astype(np.float32)
        return type(self)(self.values[index], self.groups[index], weights, self.least_variance)


class Pieces(NamedTuple):
    """M normals."""

    sizes: np.ndarray  # (M,): rows
    means: np.ndarray  # (M, r)
    covariances: np.ndarray  # (M, r, r)

    def coefficients(self) -> np.ndarray:
        """(M, S): these times a row's `products` are its log-densities, up to a constant."""
        r, precisions = self.means.shape[1], np.linalg.inv(self.covariances)
        pulls = (precisions @ self.means[..., None])[..., 0]
        forms = np.zeros((len(self.sizes), r + 1, r + 1))
        forms[:, 0, 0] = (pulls * self.means).sum(1) + np.linalg.slogdet(self.covariances)[1]
        forms[:, 0, 1:], forms[:, 1:, 1:] = -pulls, precisions
        i, j = np.triu_indices(r + 1)
        return (-forms[:, i, j] * np.where(i == j, 0.5, 1)).astype(np.float32)

    def scorer(self) -> np.ndarray:
        """The `coefficients`, with each piece's weight among all the rows."""
        coefficients = self.coefficients()
        coefficients[:, 0] += np.log(self.sizes)
        return coefficients


def products(values: np.ndarray) -> np.ndarray:
    """(S, n) for rows (n, r): 1, the coordinates, and all their pairwise products."""
    terms = np.vstack([np.ones(len(values), np.float32), values.T], dtype=np.float32)
    result, done = np.empty((len(terms) * (len(terms) + 1) // 2, len(values)), np.float32), 0
    for i, term in enumerate(terms):
        np.multiply(term, terms[i:], out=result[done : (done := done + len(terms) - i)])
    return result


def softmax(logits: np.ndarray) -> np.ndarray:
    """Over the first axis, in place. The floor keeps clear of denormal numbers, which are slow."""
    logits -= logits.max(0)
    np.exp(np.maximum(logits, -40, out=logits), out=logits)
    logits /= logits.sum(0)
    return logits


def kmeans(values: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """At most k centres of the rows (n, r), by greedy k-means++ and a few of Lloyd's steps."""
    values = values[rng.permutation(len(values))[:SEEDING_ROWS]]
    squares, chosen = np.square(values).sum(1), [0]
    distances = np.square(values - values[0]).sum(1)
    for _ in range(k - 1):
        running = distances.cumsum()
        tries = running.searchsorted(rng.random(SEEDING_TRIES) * running[-1])
        tries = tries.clip(max=len(values) - 1)
        after = (squares[tries, None] + squares - 2 * values[tries] @ values.T).clip(0, distances)
        best = after.sum(1).argmin()
        distances, chosen = after[best], [*chosen, tries[best]]
    centres = values[chosen]
    for _ in range(LLOYD_STEPS):
        members = indicators(nearest(values, centres))
        centres = members @ values / members.sum(1, keepdims=True)
    return centres


def nearest(values: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Each row's centre (n,). Centres without rows are skipped in the numbering."""
    labels = (values @ centres.T - np.square(centres).sum(1) / 2).argmax(1)
    return ((np.bincount(labels) > 0).cumsum() - 1)[labels]


def indicators(labels: np.ndarray) -> np.ndarray:
    """(k, n): 1 where a row has the label."""
    return (labels == np.arange(labels.max() + 1)[:, None]).astype(np.float32)


def fit_pieces(
    points: Points, shares: np.ndarray, steps: int, allowed: np.ndarray | None = None
) -> tuple[Pieces, np.ndarray, np.ndarray]:
    """EM from each row's `shares` (M, n) of the pieces, with weights for each group.

    A row joins only the pieces that are `allowed` (M, n). Returns the pieces that are left, their
    places among the M, and the groups' counts (J, M) of them.
    """
    features, places = products(points.values), np.arange(len(shares))
    by_group = sparse.csr_array((points.weights, (points.groups, np.arange(len(points.groups)))))
    for step in range(steps + 1):
        if not (kept := shares.sum(1) > min(FEWEST_ROWS, shares.sum(1).max() / 2)).all():
            shares, places = shares[kept], places[kept]
        pieces = _estimate(shares * points.weights @ features.T, points.least_variance)
        counts = by_group @ shares.T + PRIOR_ROWS * pieces.sizes / pieces.sizes.sum()
        if step < steps:
            logits = pieces.coefficients() @ features
            logits += np.log(counts.T, dtype=np.float32).take(points.groups, axis=1)
            if allowed is not None:
                logits[~allowed[places]] = -1e30
            shares = softmax(logits)
    return pieces, places, counts


def _estimate(sums: np.ndarray, least_variance: np.ndarray) -> Pieces:
    """The M step, from each piece's sums (M, S) of its rows' `products`."""
    r = len(least_variance)
    moments, (i, j) = np.empty((len(sums), r + 1, r + 1)), np.triu_indices(r + 1)
    moments[:, i, j] = moments[:, j, i] = sums
    sizes, means = moments[:, 0, 0], moments[:, 0, 1:] / moments[:, 0, :1]
    scatters = moments[:, 1:, 1:] - moments[:, 1:, :1] * means[:, None]
    pooled, borrowed = scatters.sum(0) / sizes.sum(), BORROWED_ROWS * r
    shapes = (scatters + borrowed * pooled) / (sizes + borrowed)[:, None, None]
    floor = (ROUND_SHAPE * np.trace(pooled) / r + LEAST_VARIANCE) * np.eye(r) + least_variance
    return Pieces(sizes, means, OWN_SHAPE * shapes + floor)
