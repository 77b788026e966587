"""A smooth mixture of normals, fitted by a few steps of EM. Its components are called pieces.

The ELBO rewards density, so on real data atoms go to narrow spikes and to single groups, and cut
across the populations. Pieces cannot: none is much narrower than the others, in any direction.
"""

from typing import NamedTuple, Self

import numpy as np

from torchsan.backends.llvm.matrices import log_determinants
from torchsan.backends.llvm.sweep import Scorer, Span, assign
from torchsan.common.floors import IMPOSSIBLE
from torchsan.data.holding.rows import offsets_of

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

    def scorer(self, weighted: bool = True) -> Scorer:
        """Of rows' log-densities, up to a constant; if `weighted`, plus each piece's log size."""
        i, j = np.triu_indices(self.means.shape[1] + 1)
        means = np.pad(self.means, ((0, 0), (1, 0)), constant_values=1)
        # The inverse of E xxᵀ, for x = (1, y), is the form of 1 + the squared distance.
        forms = np.pad(self.covariances, ((0, 0), (1, 0), (1, 0)))[:, i, j]
        forms = np.ascontiguousarray(forms + means[:, i] * means[:, j])
        log_volumes = log_determinants(forms, len(means.T), invert=True) / 2
        forms *= np.where(i == j, 0.5, 1)
        forms[:, 0] += weighted * np.log(self.sizes) - log_volumes
        return Scorer(np.column_stack([i, j]), forms, np.float32)


def likeliest(scorer: Scorer, values: np.ndarray, chances: np.ndarray | None = None) -> np.ndarray:
    """Each row's piece (n,), for rows (n, r). `chances` (M, n) is filled with its probabilities."""
    span = Span(np.asarray(values, np.float64).T, np.array([0, len(values)]))
    no_weights = np.zeros((1, scorer.n_atoms))
    return assign(span, scorer, no_weights, xi=chances, by_row=True, sums=False).labels.astype(int)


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
    points: Points, labels: np.ndarray, steps: int, allowed: np.ndarray | None = None
) -> tuple[Pieces, np.ndarray, np.ndarray]:
    """EM from each row's piece (n,), or −1 for none, with weights for each group.

    A row joins only the pieces that are `allowed` (M, n). Returns the pieces that are left, their
    places among the M, and the groups' counts (J, M) of them.
    """
    sizes = np.bincount(labels + 1)[1:]
    places = np.flatnonzero(sizes > min(FEWEST_ROWS, sizes.max() / 2))
    x, weights = np.pad(points.values, ((0, 0), (1, 0)), constant_values=1), points.weights
    members, n_groups = [np.flatnonzero(labels == i) for i in places], points.groups.max() + 1
    i, j = np.triu_indices(x.shape[1])
    sums = np.array([(x[rows].T * weights[rows] @ x[rows])[i, j] for rows in members], float)
    counts = np.column_stack([np.bincount(points.groups[x], weights[x], n_groups) for x in members])
    order = np.argsort(points.groups, kind="stable")
    rows = np.array(points.values[order].T, float, order="C")
    span = Span(rows, offsets_of(np.bincount(points.groups)), weights[order].astype(float))
    for step in range(steps + 1):
        pieces = pieces_of(sums, points.least_variance)
        counts = counts + PRIOR_ROWS * pieces.sizes / pieces.sizes.sum()
        if step == steps:
            break
        barred = None if allowed is None else np.where(allowed[places][:, order], 0, IMPOSSIBLE)
        counts, sums, *_ = assign(span, pieces.scorer(False), np.log(counts), more_logits=barred)
        # A row stands for at least the smallest weight, so no piece with enough rows is dropped.
        kept = sums[:, 0] > min(FEWEST_ROWS * weights.min(), sums[:, 0].max() / 2)
        counts, places, sums = counts[:, kept], places[kept], sums[kept]
    return pieces, places, counts


def pieces_of(sums: np.ndarray, least_variance: np.ndarray) -> Pieces:
    """The M step, from each piece's sums (M, S) of the upper triangle of x xᵀ, for x = (1, row)."""
    r = len(least_variance)
    moments, (i, j) = np.empty((len(sums), r + 1, r + 1)), np.triu_indices(r + 1)
    moments[:, i, j] = moments[:, j, i] = sums
    sizes, means = moments[:, 0, 0].copy(), moments[:, 0, 1:] / moments[:, 0, :1]
    scatters = moments[:, 1:, 1:] - moments[:, 1:, :1] * means[:, None]
    pooled, borrowed = scatters.sum(0) / sizes.sum(), BORROWED_ROWS * r
    shapes = (scatters + borrowed * pooled) / (sizes + borrowed)[:, None, None]
    floor = (ROUND_SHAPE * np.trace(pooled) / r + LEAST_VARIANCE) * np.eye(r) + least_variance
    return Pieces(sizes, means, OWN_SHAPE * shapes + floor)
