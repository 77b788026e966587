"""The tree of the groups, as points whose distances are those of their distributions."""

from functools import cache, cached_property

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import cdist, pdist
from scipy.special import ndtri

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.kmeans import lloyd_step, squared_distances
from torchsan.data.holding.rows import slices
from torchsan.metaclusters.checks import BLOCK_GROUPS, membership

# Where groups are shifted, the atoms cannot resolve distances between groups that are under this.
RESOLUTION = 0.03
MOST_KINDS = 60  # the automatic cut tries no more
# Noise in many dimensions lowers every cut's mean silhouette. So one under WEAK_SILHOUETTE still
# counts if it is near the best of all cuts, down to what Kaufman and Rousseeuw call no structure.
WEAK_SILHOUETTE = 0.35
NEAR_THE_BEST = 0.85
NO_SILHOUETTE = 0.25
# Among few points in many dimensions, any two halves have a gap. They have no silhouette, though.
LEAST_OF_HALVES = 0.125
# So few groups can stand aside by chance. If a coarser cut is better, they need strong structure.
FEW_IN_A_HALF = 4
# Pairs of groups arise by chance, so a cut with under three groups a kind needs strong structure.
STRONG_SILHOUETTE = 0.7
FALSE_POSITIVE_RATE = 0.01  # how often a cut of an even continuum may pass for one with gaps
POOLED_DF = 2  # degrees of freedom that a pair's variance borrows from the pooled variance
REFINING_STEPS = 20
REFINING_GROUPS = 20_000


def place_groups(
    counts: np.ndarray, blur: np.ndarray, by_means: np.ndarray | None = None
) -> np.ndarray:
    """Points (J, L) whose distances, from 0 to 1, are Hellinger's between the blurred shares.

    Any coordinates `by_means` (J, r) follow those.
    """
    points = np.empty((len(counts), blur.shape[1]))
    for part in slices(len(counts), BLOCK_GROUPS):
        points[part] = np.sqrt(counts[part] / counts[part].sum(1, keepdims=True) @ blur / 2)
    return points if by_means is None else np.hstack([points, by_means])


def spread_of_groups(counts: np.ndarray, blur: np.ndarray) -> float:
    """The total variance of the groups' points, beyond what sampling their rows would give."""
    sizes = counts.sum(1)
    simulated = np.random.default_rng(SUMMARY_SEED).multinomial(sizes, counts.sum(0) / sizes.sum())
    observed = place_groups(counts, blur).var(0).sum()
    return float(observed - place_groups(simulated, blur).var(0).sum())


class Tree:
    """Ward's (1963) tree of a bounded number of points.

    No distance counts as less than `floor`, which stands for what the atoms cannot resolve.
    """

    def __init__(self, points: np.ndarray, floor: float) -> None:
        self.points = points
        self.floor = floor
        merges = linkage(pdist(points), "ward")[:, :2] if len(points) > 1 else np.zeros((0, 2))
        self._merges = merges.astype(int)
        self._members = [np.array([i]) for i in range(len(points))]
        for left, right in self._merges:
            self._members.append(np.concatenate([self._members[left], self._members[right]]))

    @cached_property
    def distances(self) -> np.ndarray:
        distances = np.sqrt(cdist(self.points, self.points, "sqeuclidean") + self.floor**2)
        np.fill_diagonal(distances, 0)
        return distances

    def sets(self) -> list[np.ndarray]:
        """The members of the whole, and then of the two sets that each finer cut makes."""
        return [self._members[i] for i in [-1, *self._merges[::-1].ravel()]]

    def labels(self, k: int) -> np.ndarray:
        labels = np.zeros(len(self.points), int)
        for kind, (_, leaving) in enumerate(self._merges[::-1][: k - 1], 1):
            labels[self._members[leaving]] = kind
        return labels

    def silhouettes(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's silhouette (Rousseeuw, 1987) under labels, and its nearest other kind."""
        totals = self.distances @ membership(labels)
        sizes = np.bincount(labels)
        rows = np.arange(len(labels))
        inside = totals[rows, labels] / (sizes[labels] - 1).clip(1)
        outside = totals / sizes
        outside[rows, labels] = np.inf
        nearest = outside.min(1)
        scores = (nearest - inside) / np.maximum(nearest, inside).clip(1e-12)
        return np.where(sizes[labels] > 1, scores, 0), outside.argmin(1)


def find_kinds(tree: Tree, noise: float) -> np.ndarray:
    """The finest cut that has a gap between every two kinds, and a fair silhouette.

    No kind counts as narrower than the standard deviation `noise`.
    """
    n = len(tree.points)
    numbers = range(2, min(n // 2, MOST_KINDS) + 1)

    @cache
    def silhouettes(k: int) -> np.ndarray:
        return tree.silhouettes(tree.labels(k))[0]

    def silhouette(k: int) -> float:
        return float(silhouettes(k).mean())

    def is_fair(k: int) -> bool:
        last_halves = tree.sets()[2 * k - 3 : 2 * k - 1]
        is_small = 1 < min(map(len, last_halves)) <= FEW_IN_A_HALF
        is_doubtful = is_small and silhouette(k) < max(map(silhouette, range(2, k + 1)))
        least = STRONG_SILHOUETTE if is_doubtful else LEAST_OF_HALVES
        if silhouettes(k)[np.concatenate(last_halves)].mean() < least:
            return False
        if n < 3 * k:
            return silhouette(k) >= STRONG_SILHOUETTE
        if not NO_SILHOUETTE <= silhouette(k) < WEAK_SILHOUETTE:
            return silhouette(k) >= WEAK_SILHOUETTE
        return silhouette(k) >= NEAR_THE_BEST * max(map(silhouette, numbers))

    with_gaps = (k for k in reversed(numbers) if _has_gaps(tree, tree.labels(k), noise))
    return tree.labels(next(filter(is_fair, with_gaps), 1))


def _has_gaps(tree: Tree, labels: np.ndarray, noise: float) -> bool:
    """Whether every two kinds lie farther apart, for their widths, than slices of a continuum."""
    sizes = np.bincount(labels)
    centres = centres_of(tree.points, labels)
    residuals = tree.points - centres[labels]
    distances = cdist(centres, centres)
    products = residuals @ centres.T
    # (n, k): each point's offset from its centre, on the line to each other kind.
    offsets = products[np.arange(len(labels)), labels, None] - products
    offsets /= distances[labels].clip(1e-12)
    squares = membership(labels).T @ offsets**2
    covariance = residuals.T @ residuals / (len(labels) - len(sizes))
    pooled = np.square(covariance).sum() / max(
        np.trace(covariance), 1e-12
    )  # in its wider directions
    df = sizes + sizes[:, None] - 2 + POOLED_DF
    variances = (squares + squares.T + POOLED_DF * pooled) / df
    sds = np.sqrt(variances.clip(max(noise**2, tree.floor**2 / 8)))
    return bool((distances > _widths_needed(sizes) * sds)[np.triu_indices(len(sizes), 1)].all())


def _widths_needed(sizes: np.ndarray) -> np.ndarray:
    """(k, k): how many standard deviations must lie between the centres of kinds of these sizes.

    The two halves of a uniform sample already lie √12 apart. `chance` approximates the 99th
    percentile of the excess, for 5 to 1,000 points, and is relaxed if several gaps must all pass.
    `tail` rules out a mere tail: the farthest m of n exponential points lie about log(n / m) out.
    """
    together = sizes + sizes[:, None]
    df = (together - 3).clip(1)
    if len(sizes) > 2:
        df += POOLED_DF
    chance = 7 / np.sqrt(df) + 10 / df
    n_gaps = max((sizes > 1).sum() - 1, 1)
    strictness = max(ndtri(FALSE_POSITIVE_RATE ** (1 / n_gaps)) / ndtri(FALSE_POSITIVE_RATE), 0.3)
    tail = 2.4 + 1.8 * np.log(together / np.minimum(sizes, sizes[:, None]))
    return np.maximum(np.sqrt(12) + strictness * chance, tail)


def refine(points: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lloyd's steps: all the groups' labels (J,), and centres (k, L) of which none is empty."""
    everyone = points
    if len(points) > REFINING_GROUPS:
        points = points[
            np.random.default_rng(SUMMARY_SEED).choice(len(points), REFINING_GROUPS, False)
        ]
    labels = squared_distances(points, centres).argmin(1)
    for _ in range(REFINING_STEPS):
        moved = lloyd_step(points, centres)
        again = squared_distances(points, moved).argmin(1)
        if len(moved) != len(centres) or not np.bincount(again, minlength=len(moved)).all():
            break
        changed = np.mean(again != labels)
        labels = again
        centres = moved
        if changed < 1e-3:
            break
    labels = squared_distances(everyone, centres).argmin(1)
    used = np.bincount(labels, minlength=len(centres)) > 0
    return (used.cumsum() - 1)[labels], centres[used]


def centres_of(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return membership(labels).T @ points / np.bincount(labels)[:, None]


def within_squares(points: np.ndarray, labels: np.ndarray) -> float:
    return float(np.square(points - centres_of(points, labels)[labels]).sum())


def label_frequencies(labels: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Each label's frequency among those `seen`: its probability for a group that is all empty.

    Mean-field inference is overconfident there: it imputes the rows to suit the group cluster.
    """
    return np.bincount(seen, minlength=labels.max() + 1)[labels] / len(seen)
