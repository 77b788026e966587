"""Populations where the model does not hold: those on which several quick, smooth fits agree."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from torchsan.backends.interface import Terms
from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.kmeans import kmeans, kmeans_labels, nearest
from torchsan.formats import components as stored
from torchsan.inference.runtime.threads import parallel_map
from torchsan.metaclusters import populations, stability
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.diagnosis import Diagnosis
from torchsan.metaclusters.dips import join_unless_dipped
from torchsan.metaclusters.geometry import Geometry, whitened
from torchsan.metaclusters.islands import find_islands
from torchsan.metaclusters.sample import RowSample
from torchsan.metaclusters.smooth import (
    PRIOR_ROWS,
    ROWS_A_COMPONENT,
    GaussianComponents,
    Points,
    fit_components,
    indicators,
    likeliest,
    links_between,
)
from torchsan.metaclusters.space import Space, as_points, coordinates

RUNS = 8
# A run takes at most this many of the voting rows, and at most this share of them.
RUN_ROWS = 5000
RUN_SHARE = 0.8
VOTING_ROWS = 16_000
COMPONENTS = 30
MOST_COMPONENTS = 100
LARGEST_ISLAND = 0.25  # as a share of the rows. A larger one may have populations within it
RUN_STEPS = 10
FINAL_STEPS = 3
# Rows are drawn with a chance that falls with their neighbourhood's size, to this power, and then
# weighted back. A rare population thus has enough rows in every run.
RARITY = 0.5
FEW_DIMENSIONS = 3
TOGETHER = 0.75  # two sets are one if this share of the runs put their rows together
# A set is dropped if its mean Jaccard index with the runs' populations is under this,
LEAST_JACCARD = 0.3
FEWEST_SET_ROWS = 10  # or if it has under this many rows, and under 2% of all.
MINOR_PART = 0.2  # a component is split among the populations that hold this share of its rows


@dataclass(frozen=True, eq=False)
class Consensus:
    """M normal components, each within one population. A row takes its likeliest."""

    space: Space
    pieces: GaussianComponents
    populations: np.ndarray  # (M,)
    steps: np.ndarray  # (M,): whether a component's population is a step along a continuum
    counts: np.ndarray  # (V, M): the rows of some groups at each component
    overlaps: np.ndarray  # (runs, sets, M): see `stability.of_sets`
    links: np.ndarray | None = None  # (M, M): see `links_between`. Without them, Ward's rule alone

    def __len__(self) -> int:
        return len(self.populations)

    def geometry(self) -> Geometry:
        sizes, means, covariances = self.pieces
        if self.links is None:  # such pieces were always cut in units of their own spread
            means, covariances = whitened(means, covariances, self.pieces.shares)
        return Geometry(sizes, means, covariances)

    def label(
        self,
        rows: np.ndarray,
        probabilities: np.ndarray | None = None,
        log_densities: np.ndarray | None = None,
    ) -> np.ndarray:
        """Each row's component (n,), from `coordinates` (n, c). See `likeliest`."""
        return likeliest(self._terms, self.space.place(rows), probabilities, log_densities)

    @cached_property
    def _terms(self) -> Terms:
        return self.pieces.terms()

    def pack(self) -> dict[str, Any]:
        arrays = stored.SPACE.dump(self.space) | stored.COMPONENTS.dump(self.pieces)
        arrays |= stored.CONSENSUS.dump(self)
        return {key: array for key, array in arrays.items() if array is not None}

    @classmethod
    def unpack(cls, arrays: dict[str, np.ndarray]) -> Self:
        arrays = stored.migrated_consensus(arrays)
        space = Space(**stored.SPACE.load(arrays))
        return cls(
            space,
            GaussianComponents(**stored.COMPONENTS.load(arrays)),
            **stored.CONSENSUS.load(arrays),
        )


class Run(NamedTuple):
    """One quick fit's answer for the n voting rows."""

    components: np.ndarray  # (n,)
    populations: np.ndarray  # (n,)
    tree: list[populations.Level]


def find_consensus(
    diagnosis: Diagnosis, sample: RowSample, n_islands: int, may_step: bool
) -> Consensus:
    """From a sample without strays. `n_islands` is about how many plainly separate sets it has."""
    rng = np.random.default_rng(SUMMARY_SEED)
    space, everyone = as_points(diagnosis.posterior, sample, rng, diagnosis.same_units)
    n_components = COMPONENTS
    if n_islands > populations.MANY:
        islands = find_islands(everyone.values, rng)
        if np.bincount(islands).max() < LARGEST_ISLAND * len(islands):
            return _of_islands(space, everyone, islands, rng)
        n_components = min(COMPONENTS + n_islands, MOST_COMPONENTS)
    neighbourhoods = kmeans_labels(everyone.values, 2 * n_components, rng)
    odds = np.bincount(neighbourhoods)[neighbourhoods] ** -RARITY
    chosen, chances = _draw(odds, VOTING_ROWS, rng)
    voters = everyone.take(chosen, 1 / chances)
    run_rows = min(RUN_ROWS, RUN_SHARE * len(chosen))
    n_components = max(2, min(n_components, int(run_rows / ROWS_A_COMPONENT)))

    def run(rng: np.random.Generator) -> Run:
        rows, row_chances = _draw(odds[chosen] / chances, int(np.ceil(run_rows)), rng)
        points = voters.take(rows, voters.weights[rows] / row_chances)
        start = kmeans_labels(points.values, n_components, rng)
        components, _, counts = fit_components(points, start, RUN_STEPS)
        labels = likeliest(components.terms(), voters.values)
        independent_rows = components.sizes * len(chosen) / len(rows) / diagnosis.run_length
        links = links_between(components, points, counts - PRIOR_ROWS * components.shares)
        counts = (membership(voters.groups).T @ membership(labels, len(links))).toarray()
        tree = populations.build_tree(
            Geometry(independent_rows, *components[1:]), counts, True, None, links
        )
        return Run(labels, populations.automatic(tree).labels[labels], tree)

    runs = list(parallel_map(run, rng.spawn(RUNS)))
    labels, are_steps = _checked_by_rows(voters, _agreed(runs, voters.weights), may_step, rng)
    components, component_populations, _ = _refit_within(voters, runs[0].components, labels)
    # A component may be the likeliest for no row, as between two values of a count.
    unjittered = space.place(coordinates(diagnosis.posterior, sample.values, sample.obs_clusters))
    sizes = np.bincount(
        likeliest(components.terms(), unjittered), minlength=len(component_populations)
    )
    used = sizes >= min(2, sizes.max())
    components = components.take(used)
    component_populations = component_populations[used]
    labels = likeliest(components.terms(), voters.values)
    trees = [(run.components, run.tree) for run in runs]
    overlaps = stability.overlaps(labels, len(component_populations), voters.weights, trees)
    is_step = are_steps[component_populations]
    counts = (membership(voters.groups).T @ membership(labels, len(is_step))).toarray()
    links = links_between(components, voters, counts)
    return Consensus(
        space, components, component_populations, is_step, _of_largest(counts), overlaps, links
    )


def _of_islands(
    space: Space, points: Points, islands: np.ndarray, rng: np.random.Generator
) -> Consensus:
    """Where the rows are all in small, separate clusters, each is a population of one component."""
    components, _, counts = fit_components(points, islands, FINAL_STEPS)
    labels = likeliest(components.terms(), points.values)
    n = len(components.sizes)
    repeats = [find_islands(points.values, rng) for _ in range(2)]
    overlaps = np.zeros((len(repeats), max(map(np.max, repeats)) + 2, n))
    for overlap, again in zip(overlaps, repeats, strict=True):
        overlap[0] = np.bincount(labels, minlength=n)
        np.add.at(overlap, (again + 1, labels), 1)
    return Consensus(
        space, components, np.arange(n), np.zeros(n, bool), _of_largest(counts), overlaps
    )


def consensus_within(
    diagnosis: Diagnosis,
    sample: RowSample,
    weights: np.ndarray,
    labels: np.ndarray,
    start: np.ndarray,
) -> Consensus:
    """Components for populations that are given, by `labels` on a sample with these weights (m,).

    They `start` from these sets of rows (m,). The result has no repeats to show its stability.
    """
    rng = np.random.default_rng(SUMMARY_SEED)
    space, everyone = as_points(diagnosis.posterior, sample, rng, diagnosis.same_units)
    chosen, chances = _draw(np.bincount(labels)[labels] ** -RARITY, VOTING_ROWS, rng)
    points = everyone.take(chosen, weights[chosen] / chances)
    present, given = np.unique(labels[chosen], return_inverse=True)
    _, cells = np.unique(start[chosen], return_inverse=True)
    components, component_populations, counts = _refit_within(points, cells, given)
    no_steps = np.zeros(len(component_populations), bool)
    no_repeats = np.zeros((1, 1, len(no_steps)))
    return Consensus(
        space, components, present[component_populations], no_steps, counts, no_repeats
    )


def _draw(odds: np.ndarray, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """About `size` rows, in proportion to their `odds` but none twice, and the chance each had."""
    chances = np.ones(len(odds)) if size >= len(odds) else (odds * size / odds.sum()).clip(max=1)
    chosen = np.flatnonzero(rng.random(len(odds)) < chances)
    return chosen, chances[chosen]


def _agreed(runs: list[Run], weights: np.ndarray) -> np.ndarray:
    """Each row's population (n,). Two sets are one if most runs agree that they are.

    That is average linkage on co-association (Fred and Jain, 2005), from the first run's fit.
    """
    votes = np.vstack([indicators(run.populations) for run in runs]) / np.sqrt(len(runs))
    members = indicators(np.unique(runs[0].components, return_inverse=True)[1]) * weights
    sums = members @ votes.T
    sizes = members.sum(1)
    while True:
        profiles = sums / sizes[:, None]
        together = np.triu(profiles @ profiles.T, 1)
        if together.max() <= TOGETHER:
            break
        a, b = np.unravel_index(together.argmax(), together.shape)
        sums[a] += sums[b]
        sizes[a] += sizes[b]
        sums = np.delete(sums, b, 0)
        sizes = np.delete(sizes, b)
    # A component that lies across a border joins neither side, and is then no run's population.
    affinities = profiles @ votes
    starts = np.cumsum([0, *(run.populations.max() + 1 for run in runs)])
    while True:
        used, labels = np.unique(affinities.argmax(0), return_inverse=True)
        members = indicators(labels) * weights
        shared = members @ (votes > 0).T
        jaccard = shared / (members.sum(1, keepdims=True) + shared.sum(0) - shared)
        recovery = np.maximum.reduceat(jaccard, starts[:-1], axis=1).mean(1)
        recovery[np.bincount(labels) < min(FEWEST_SET_ROWS, len(labels) / 50)] = 0
        if recovery.min() >= LEAST_JACCARD or len(used) == 1:
            return labels
        affinities = affinities[np.delete(used, recovery.argmin())]


def _checked_by_rows(
    points: Points, labels: np.ndarray, may_step: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Join the sets (n,) that neither a dip nor the groups part. Also: which (k,) are only steps.

    A hill with nearly all the rows is a continuum. In a few dimensions it is cut evenly.
    """
    counts = (membership(points.groups).T @ membership(labels)).toarray()
    labels = join_unless_dipped(points, labels, counts, populations.SEGREGATED)
    hills = join_unless_dipped(points, labels)
    sizes = np.bincount(hills, points.weights)
    inside = hills == sizes.argmax()
    if sizes.max() < populations.NEARLY_ALL * sizes.sum():
        return labels, np.zeros(labels.max() + 1, bool)
    if len(np.unique(labels[inside])) == 1 or points.values.shape[1] <= FEW_DIMENSIONS:
        labels = _in_steps(points, hills, inside, rng) if may_step else hills
    are_steps = np.bincount(labels, inside) > 0
    return labels, are_steps & (are_steps.sum() > 1)


def _in_steps(
    points: Points, labels: np.ndarray, inside: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Split the population of the rows `inside` into steps, by k-means. They get new labels.

    Beside other populations it is cut only if the groups lie at clearly different places along it.
    """
    values = points.values[inside]
    weights = points.weights[inside].astype(float)
    even = values[rng.choice(len(values), len(values), p=weights / weights.sum())]
    tries = [nearest(values, kmeans(even, populations.STEPS, rng)) for _ in range(RUNS)]

    def explained(steps: np.ndarray) -> float:
        members = indicators(steps) * weights
        return float((np.square(members @ values).sum(1) / members.sum(1)).sum())

    steps = max(tries, key=explained)
    counts = (membership(points.groups[inside]).T @ membership(steps)).toarray()
    if labels.any() and not populations.shares_vary_by_group(counts):
        return labels
    labels = labels.copy()
    labels[inside] = labels.max() + 1 + steps
    return labels


def _refit_within(
    points: Points, components: np.ndarray, labels: np.ndarray
) -> tuple[GaussianComponents, np.ndarray, np.ndarray]:
    """Refit the `components` (n,) so that each lies within one of the populations `labels` (n,).

    Returns the new components, the population of each, and the largest groups' counts of them.
    """
    table = (membership(components).T @ membership(labels)).toarray()
    large = (table >= MINOR_PART * table.sum(1, keepdims=True)) | (table == table.max(0))
    old, component_populations = np.nonzero(large & (table > 0))
    allowed = labels == component_populations[:, None]
    numbers = np.full(table.shape, -1)
    numbers[old, component_populations] = np.arange(len(old))
    fitted, places, counts = fit_components(
        points, numbers[components, labels], FINAL_STEPS, allowed
    )
    return fitted, component_populations[places], _of_largest(counts)


def _of_largest(counts: np.ndarray) -> np.ndarray:
    """The counts (V, M) of enough groups to show which components occur together."""
    return counts[np.argsort(-counts.sum(1), kind="stable")[: populations.MOST_WEIGHTED_GROUPS]]
