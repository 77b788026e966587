"""The tree of the atoms or pieces. Two sets are one population unless evidence separates them."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from torchsan.common.floors import TINY
from torchsan.metaclusters.geometry import Geometry
from torchsan.metaclusters.links import STRAND, TOUCHING, Links

# How far the density must fall between two peaks: about as far as between equal normals that are
# 2.5 standard deviations apart. Normals that cover one smooth mode leave smaller ripples.
VALLEY = 0.1
# Sets that never share a group need a deeper valley, since a shift between groups also makes one.
VALLEY_ACROSS_GROUPS = 0.75
# The lower peak must also stand this many standard errors above the valley, or it is a few strays.
STANDARD_ERRORS = 2.5
# Pieces of one population keep their ratio in every group. So, without shifts, two sets are apart
# if knowing a row's group (or group cluster) removes this share of the entropy between them.
ENTROPY_SHARE = 0.05
# They are then also apart at this many standard deviations, since a piece of a tail lies closer.
FAR_SDS = 2.5
# In coarser cuts, joining two sets that never share a group costs only this share of the usual.
ACROSS_GROUPS = 0.2
MOST_WEIGHTED_GROUPS = 1000  # enough groups to show which sets occur together
# A population with this share of the rows may be a continuum, which is then given in steps: enough
# to tell its ends apart, and few enough to read.
NEARLY_ALL = 0.95
STEPS = 5
MANY = 20  # separate populations; the usual numbers of atoms and components serve no more
# Sets with this affinity are one despite a valley, unless that is as deep as a GAP.
CLOSE_AFFINITY = 2.0
GAP = 0.9
# Two sets lie in different groups if the group explains this share of the entropy between them.
# Then the groups part them, and they are one only if that raises the modularity.
SEGREGATED = 0.35
# With this share of the variance between them, and this many, groups are mostly of one population
# each. Modularity then decides for all sets, and coarser cuts join those that share groups.
PURE_GROUPS = 0.4
PURE_COUNT = 20
PAIRS_AT_ONCE = 500
GRID = np.linspace(0, 1, 64)


class Pairs(NamedTuple):
    """k pairs of sets of atoms, compared. Every field is (k,)."""

    distance: np.ndarray  # squared, between the means, in units of the two sets' own spreads
    valley: np.ndarray  # how far the density falls between them, from 0 to 1
    distinct: np.ndarray  # 1 if they are different populations
    ward: np.ndarray  # what joining them adds to the sum of squares
    affinity: np.ndarray  # 0 if the atoms' links are unknown


class Level(NamedTuple):
    """One cut of the tree, into k sets."""

    labels: np.ndarray  # (L,)
    valleys: np.ndarray  # (k,): each set's shallowest valley to another
    neighbours: np.ndarray  # (k,): that other
    distinct: bool  # whether every two of the sets are different populations


def build_tree(
    geometry: Geometry,
    counts: np.ndarray,
    shifted: bool,
    given: np.ndarray | None = None,
    links: np.ndarray | None = None,
) -> list[Level]:
    """The cuts into 1, 2, ..., L sets. `counts` (V, L) are by group, or else by group cluster.

    While any two sets are not `distinct`, the nearest such pair is joined. After that the order is
    Ward's, which takes small sets first and so keeps the large populations for the coarse cuts.
    If the populations are `given` (L,), they alone say which sets are distinct. `links` (L, L) are
    the rows that each two atoms share.
    """
    sets = _Sets(geometry, counts, shifted, links)
    n_atoms = len(geometry.sizes)
    table = np.zeros((len(Pairs._fields), n_atoms, n_atoms))
    all_pairs = np.array(np.triu_indices(n_atoms, 1))
    for a, b in np.array_split(all_pairs, 1 + all_pairs.shape[1] // PAIRS_AT_ONCE, axis=1):
        table[:, a, b] = table[:, b, a] = sets.compare(a, b)
    levels = []
    while True:
        active, labels = np.unique(sets.labels, return_inverse=True)
        pairs = Pairs(*table[:, active[:, None], active])
        itself = np.eye(len(active), dtype=bool)
        distinct = pairs.distinct > 0 if given is None else given[active, None] != given[active]
        joinable = ~distinct & ~itself
        nearness = np.where(itself, np.inf, pairs.valley + 1e-9 * np.log1p(pairs.distance))
        neighbours = nearness.argmin(1)
        valleys = np.where(
            len(active) > 1, pairs.valley[np.arange(len(active)), neighbours], np.nan
        )
        levels.append(Level(labels, valleys, neighbours, not joinable.any()))
        if len(active) == 1:
            return levels[::-1]
        is_close = joinable & (pairs.affinity > CLOSE_AFFINITY)
        if joinable.any() and given is not None and links is not None:
            # Distance alone would leave tails for the finer cuts, and Ward's rule halve every hill.
            costs = np.where(joinable, pairs.distance**2 * pairs.ward, np.inf)
        elif is_close.any():
            costs = np.where(is_close, -pairs.affinity, np.inf)
        elif joinable.any():
            costs = np.where(joinable, pairs.distance, np.inf)
        else:
            costs = np.where(itself, np.inf, pairs.ward)
        a, b = active[list(np.unravel_index(costs.argmin(), costs.shape))]
        sets.join(a, b)
        active = active[(active != a) & (active != b)]
        table[:, a, active] = table[:, active, a] = sets.compare(np.full(len(active), a), active)


def automatic(tree: list[Level]) -> Level:
    """The finest cut in which every two sets are distinct."""
    return [level for level in tree if level.distinct][-1]


def shares_vary_by_group(counts: np.ndarray, least: float = ENTROPY_SHARE) -> bool:
    """Whether a set's share varies clearly over the groups or group clusters of `counts` (V, k)."""
    rest = counts.sum(1) - counts.T
    return bool((_entropy_explained(counts.T, rest) > least).any())


class _Sets:
    """Sets of atoms as they are joined. Each is stored at the index of one of its atoms."""

    def __init__(
        self, geometry: Geometry, counts: np.ndarray, shifted: bool, links: np.ndarray | None
    ) -> None:
        self.atoms = geometry
        self.shifted = shifted
        self.labels = np.arange(len(geometry.sizes))
        self.sizes, self.means, self.covariances = (field.astype(float) for field in geometry)
        self.counts = counts.T.astype(float)
        self.links = None if links is None else Links(links)
        self.within_groups, overall = _variances(self.means, counts)
        are_many = len(counts) >= PURE_COUNT
        self.has_pure_groups = are_many and self.within_groups < (1 - PURE_GROUPS) * overall

    def join(self, a: int, b: int) -> None:
        share = self.sizes[b] / (self.sizes[a] + self.sizes[b])
        difference = self.means[b] - self.means[a]
        self.covariances[a] += share * (self.covariances[b] - self.covariances[a])
        self.covariances[a] += share * (1 - share) * np.outer(difference, difference)
        self.means[a] += share * difference
        self.sizes[a] += self.sizes[b]
        self.counts[a] += self.counts[b]
        self.labels[self.labels == b] = a
        if self.links is not None:
            self.links.join(a, b)

    def compare(self, a: np.ndarray, b: np.ndarray) -> Pairs:
        """Of the sets a[i] and b[i]."""
        difference = self.means[b] - self.means[a]
        pooled = (self.covariances[b] + self.covariances[a]) / 2
        axes = np.linalg.solve(pooled, difference[..., None])[..., 0]  # Fisher's discriminants
        distance = (axes * difference).sum(1)
        axes[distance < 1e-12] = 1  # any direction will do, and shows no valley
        valley, z_score = self._valleys(a, b, axes)
        weight = self.sizes[a] * self.sizes[b] / (self.sizes[a] + self.sizes[b])
        if self.shifted:
            roots = np.sqrt(self.counts / self.counts.sum(1, keepdims=True).clip(TINY))
            together = (roots[a] * roots[b]).sum(1) ** 2  # 1 if in the same groups, 0 if never
            needed = VALLEY + (VALLEY_ACROSS_GROUPS - VALLEY) * (1 - together) ** 2
            if self.links is not None and self.has_pure_groups:
                weight *= np.exp(-2 * np.sqrt(together))
            else:
                weight *= ACROSS_GROUPS + (1 - ACROSS_GROUPS) * together
            distinct = (valley > needed) & (z_score > STANDARD_ERRORS)
        else:
            distinct = (valley > VALLEY) & (z_score > STANDARD_ERRORS)
            distinct |= _entropy_explained(self.counts[a], self.counts[b]) > ENTROPY_SHARE
            distinct |= distance > FAR_SDS**2
        squares = np.square(difference).sum(1)
        if self.links is None:
            return Pairs(distance, valley, distinct, weight * squares, np.zeros(len(a)))
        affinity = self.links.affinity(a, b)
        contact = self.links.contact[a, b]
        distinct &= (affinity <= CLOSE_AFFINITY) | (valley >= GAP)
        distinct |= contact < TOUCHING
        if difference.shape[1] in (2, 3):
            distinct &= contact < STRAND
        # A difference between groups that is small beside those within them is only a shift.
        segregated = _entropy_explained(self.counts[a], self.counts[b]) > SEGREGATED
        segregated &= squares > self.within_groups / 2
        distinct = np.where(segregated | self.has_pure_groups, affinity < 1, distinct)
        return Pairs(distance, valley, distinct, weight * squares / (1 + 3 * affinity), affinity)

    def _valleys(
        self, a: np.ndarray, b: np.ndarray, axes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The deepest dip of each pair's density along its axis, and that in standard errors."""
        start, stop = ((axes * self.means[side]).sum(1) for side in (a, b))
        widths = np.sqrt([_variances_along(self.covariances[side], axes) for side in (a, b)])
        grid = (start - widths[0])[:, None] + (stop - start + widths.sum(0))[:, None] * GRID
        pairs, atoms = np.nonzero((self.labels == a[:, None]) | (self.labels == b[:, None]))
        by_atom = self._projected(atoms, axes, pairs, grid[pairs])
        density = TINY + np.add.reduceat(by_atom, pairs.searchsorted(np.arange(len(a))))
        rising = np.maximum.accumulate(density, 1)
        peaks = np.minimum(rising, np.maximum.accumulate(density[:, ::-1], 1)[:, ::-1])
        between = (grid >= start[:, None]) & (grid <= stop[:, None])
        lowest = np.arange(len(a)), np.where(between, density / peaks, 2).argmin(1)
        # Rows within a standard deviation of the lower peak, and of the valley, as Poisson counts.
        peak = peaks[lowest] * 2 * widths.min(0)
        floor = density[lowest] * 2 * widths.min(0)
        valley = np.where(between[lowest], 1 - floor / peak, 0)
        return valley, np.sqrt(2 * peak) - np.sqrt(2 * floor)

    def _projected(
        self, atoms: np.ndarray, axes: np.ndarray, pairs: np.ndarray, grid: np.ndarray
    ) -> np.ndarray:
        """Atoms' (m,) densities, in rows per unit length, at (m, G) on their pairs' axes."""
        sizes, means, covariances = self.atoms
        centre = (means @ axes.T)[atoms, pairs, None]
        if len(atoms) > 2 * len(axes):  # most atoms then lie along most axes
            sd = np.sqrt((axes @ covariances * axes).sum(2)[atoms, pairs, None])
        else:
            sd = np.sqrt(_variances_along(covariances[atoms], axes[pairs]))[:, None]
        # A narrow atom would fall between the points, so it is drawn at least a step wide.
        sd = np.maximum(sd, grid[:, 1:2] - grid[:, :1])
        # Far tails are held above the denormal numbers, which are slow.
        heights = np.exp(np.square((grid - centre) / sd).clip(max=1000) * -0.5)
        return heights * (sizes[atoms, None] / (sd * np.sqrt(2 * np.pi)))


def _variances(means: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """Of the rows' atoms' means (L, r): within the groups of `counts` (V, L), and overall."""
    sizes = counts.sum(1)
    total = counts.sum(0) @ np.square(means).sum(1)
    between = np.square(counts @ means).sum(1) @ (1 / sizes.clip(TINY))
    within = (total - between) / max(sizes.sum() - np.count_nonzero(sizes), 1)
    return within, (total - np.square(counts.sum(0) @ means).sum() / sizes.sum()) / sizes.sum()


def _variances_along(covariances: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return (axes[:, None] @ covariances @ axes[..., None])[..., 0, 0]


def _entropy_explained(first: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The share (k,) of the entropy between sets (k, V) that the group explains, beyond chance."""

    def entropy(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return xlogy(a + b, a + b) - xlogy(a, a) - xlogy(b, b)

    whole = entropy(first.sum(1), others.sum(1))
    chance = ((first + others > 0).sum(1) - 1) / 2
    return (whole - entropy(first, others).sum(1) - chance) / whole.clip(TINY)
