"""Populations where the model does not hold: those on which several quick, smooth fits agree."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from torchsan.backends.interface import Terms
from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.kmeans import kmeans_labels
from torchsan.formats import components as stored
from torchsan.inference.runtime.threads import parallel_map
from torchsan.metaclusters import populations, stability
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.diagnosis import Diagnosis
from torchsan.metaclusters.dips import join_unless_dipped
from torchsan.metaclusters.geometry import Geometry, whitened
from torchsan.metaclusters.islands import find_islands
from torchsan.metaclusters.links import Links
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

RUNS = 8  # quick fits, whose answers are combined
# Each of those fits draws RUN_ROWS rows from the sample, or RUN_SHARE of it if that is fewer.
RUN_ROWS = 5000
RUN_SHARE = 0.8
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

    def label(self, rows: np.ndarray) -> np.ndarray:
        """Each row's component (n,), from `coordinates` (n, c)."""
        return likeliest(self.terms, self.space.place(rows))

    @cached_property
    def terms(self) -> Terms:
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
    """One quick fit's answer for the sample's n rows."""

    components: np.ndarray  # (n,)
    populations: np.ndarray  # (n,)
    tree: list[populations.Level]
    links: Links  # between its components


def find_consensus(
    diagnosis: Diagnosis, sample: RowSample, n_islands: int, may_step: bool
) -> Consensus:
    """From a sample without strays. `n_islands` is about how many plainly separate sets it has."""
    rng = np.random.default_rng(SUMMARY_SEED)
    space, points = as_points(diagnosis.posterior, sample, rng, diagnosis.same_units)
    n_components = COMPONENTS
    if n_islands > populations.MANY:
        islands = find_islands(points.values, rng)
        if np.bincount(islands).max() < LARGEST_ISLAND * len(islands):
            return _of_islands(space, points, islands, rng)
        n_components = min(COMPONENTS + n_islands, MOST_COMPONENTS)

    runs = _runs(points, n_components, diagnosis.run_length, rng)
    labels, are_steps = _checked_by_rows(points, _agreed(runs), runs[0], may_step, rng)
    components, of_component, _ = _refit_within(points, runs[0].components, labels)
    # A component may be the likeliest for no row, as between two values of a count.
    unjittered = space.place(coordinates(diagnosis.posterior, sample.values, sample.obs_clusters))
    sizes = np.bincount(likeliest(components.terms(), unjittered), minlength=len(of_component))
    used = sizes >= min(2, sizes.max())
    components = components.take(used)
    of_component = of_component[used]

    labels = likeliest(components.terms(), points.values)
    counts = _by_group(points, labels, len(of_component))
    trees = [(run.components, run.tree) for run in runs]
    return Consensus(
        space=space,
        pieces=components,
        populations=of_component,
        steps=are_steps[of_component],
        counts=_of_largest(counts),
        overlaps=stability.overlaps(labels, len(of_component), trees),
        links=links_between(components, points, counts),
    )


def _runs(
    points: Points, n_components: int, run_length: float, rng: np.random.Generator
) -> list[Run]:
    """Each fits normals to a part of the rows, and joins those that nothing separates."""
    n_rows = len(points.values)
    neighbourhoods = kmeans_labels(points.values, 2 * n_components, rng)
    odds = np.bincount(neighbourhoods)[neighbourhoods] ** -RARITY
    run_rows = np.ceil(min(RUN_ROWS, RUN_SHARE * n_rows))
    chances = (odds * run_rows / odds.sum()).clip(max=1)
    n_components = max(2, min(n_components, int(run_rows / ROWS_A_COMPONENT)))

    def run(rng: np.random.Generator) -> Run:
        rows = np.flatnonzero(rng.random(n_rows) < chances)
        drawn = points.take(rows, 1 / chances[rows])
        start = kmeans_labels(drawn.values, n_components, rng)
        components, _, counts = fit_components(drawn, start, RUN_STEPS)
        shared = links_between(components, drawn, counts - PRIOR_ROWS * components.shares)
        labels = likeliest(components.terms(), points.values)
        independent_rows = components.shares * n_rows / run_length
        geometry = Geometry(independent_rows, components.means, components.covariances)
        counts = _by_group(points, labels, len(shared))
        tree = populations.build_tree(geometry, counts, shifted=True, links=shared)
        return Run(labels, populations.automatic(tree).labels[labels], tree, Links(shared))

    return list(parallel_map(run, rng.spawn(RUNS)))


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
    space, points = as_points(diagnosis.posterior, sample, rng, diagnosis.same_units)
    points = points.take(np.arange(len(labels)), weights)
    present, given = np.unique(labels, return_inverse=True)
    _, cells = np.unique(start, return_inverse=True)
    components, component_populations, counts = _refit_within(points, cells, given)
    no_steps = np.zeros(len(component_populations), bool)
    no_repeats = np.zeros((1, 1, len(no_steps)))
    return Consensus(
        space, components, present[component_populations], no_steps, counts, no_repeats
    )


def _agreed(runs: list[Run]) -> np.ndarray:
    """Each row's population (n,). Two sets are one if most runs agree that they are.

    That is average linkage on co-association (Fred and Jain, 2005), from the first run's fit.
    """
    votes = np.vstack([indicators(run.populations) for run in runs]) / np.sqrt(len(runs))
    members = indicators(np.unique(runs[0].components, return_inverse=True)[1])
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
        members = indicators(labels)
        shared = members @ (votes > 0).T
        jaccard = shared / (members.sum(1, keepdims=True) + shared.sum(0) - shared)
        recovery = np.maximum.reduceat(jaccard, starts[:-1], axis=1).mean(1)
        recovery[np.bincount(labels) < min(FEWEST_SET_ROWS, len(labels) / 50)] = 0
        if recovery.min() >= LEAST_JACCARD or len(used) == 1:
            return labels
        affinities = affinities[np.delete(used, recovery.argmin())]


def _checked_by_rows(
    points: Points, labels: np.ndarray, run: Run, may_step: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Join the sets (n,) that neither a dip nor the groups part. Also: which (k,) are only steps.

    A hill with nearly all the rows is a continuum. In a few dimensions it is cut evenly.
    """

    def touching(labels: np.ndarray) -> np.ndarray:
        return run.links.touching(_parts(run.components, labels, len(run.links.contact)))

    counts = _by_group(points, labels)
    labels = join_unless_dipped(points, labels, counts, populations.SEGREGATED, touching(labels))
    hills = join_unless_dipped(points, labels, touching=touching(labels))
    sizes = np.bincount(hills)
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
    tries = [kmeans_labels(values, populations.STEPS, rng) for _ in range(RUNS)]

    def explained(steps: np.ndarray) -> float:
        members = indicators(steps)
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
    parts = _parts(components, labels)
    old, component_populations = np.nonzero(parts)
    allowed = labels == component_populations[:, None]
    numbers = np.full(parts.shape, -1)
    numbers[old, component_populations] = np.arange(len(old))
    fitted, places, counts = fit_components(
        points, numbers[components, labels], FINAL_STEPS, allowed
    )
    return fitted, component_populations[places], _of_largest(counts)


def _parts(components: np.ndarray, labels: np.ndarray, size: int | None = None) -> np.ndarray:
    """(M, k): whether each of the `components` (n,) is a part of each population `labels` (n,)."""
    table = (membership(components, size).T @ membership(labels)).toarray()
    is_large = (table >= MINOR_PART * table.sum(1, keepdims=True)) | (table == table.max(0))
    return is_large & (table > 0)


def _by_group(points: Points, labels: np.ndarray, size: int | None = None) -> np.ndarray:
    """(V, k): each group's rows with each label (n,)."""
    return (membership(points.groups).T @ membership(labels, size)).toarray()


def _of_largest(counts: np.ndarray) -> np.ndarray:
    """The counts (V, M) of enough groups to show which components occur together."""
    return counts[np.argsort(-counts.sum(1), kind="stable")[: populations.MOST_WEIGHTED_GROUPS]]
