"""Populations where the model does not hold: those on which several quick, smooth fits agree."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from torchsan.backends.interface import Terms
from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.kmeans import kmeans, kmeans_labels, nearest
from torchsan.formats import components as stored
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.runtime.threads import parallel_map
from torchsan.metaclusters import populations, stability
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.dips import join_unless_dipped
from torchsan.metaclusters.geometry import Geometry, whitened
from torchsan.metaclusters.sample import RowSample
from torchsan.metaclusters.smooth import (
    ROWS_A_COMPONENT,
    GaussianComponents,
    Points,
    fit_components,
    indicators,
    likeliest,
)
from torchsan.metaclusters.space import Space, as_points, coordinates

RUNS = 8
# A run takes at most this many of the voting rows, and at most this share of them.
RUN_ROWS = 5000
RUN_SHARE = 0.8
VOTING_ROWS = 16_000
COMPONENTS = 30
COMPONENTS_AN_ATOM = 6 / 7  # so there are more only if over 35 atoms are allowed
RUN_STEPS = 10
FINAL_STEPS = 3
# Rows are drawn with a chance that falls with their neighbourhood's size, to this power, and then
# weighted back. A rare population thus has enough rows in every run.
RARITY = 0.5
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

    def __len__(self) -> int:
        return len(self.populations)

    def geometry(self) -> Geometry:
        return _geometry(self.pieces, self.pieces.sizes)

    def label(self, rows: np.ndarray, probabilities: np.ndarray | None = None) -> np.ndarray:
        """Each row's component (n,), from `coordinates` (n, c); and `probabilities` (M, n)."""
        return likeliest(self._terms, self.space.place(rows), probabilities)

    @cached_property
    def _terms(self) -> Terms:
        return self.pieces.terms()

    def pack(self) -> dict[str, Any]:
        arrays = stored.SPACE.dump(self.space) | stored.COMPONENTS.dump(self.pieces)
        return arrays | stored.CONSENSUS.dump(self)

    @classmethod
    def unpack(cls, arrays: dict[str, np.ndarray]) -> Self:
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
    posterior: Posterior, sample: RowSample, max_atoms: int, run_length: float, may_step: bool
) -> Consensus:
    """From a sample without strays. `run_length` consecutive rows count as one independent row."""
    rng = np.random.default_rng(SUMMARY_SEED)
    n_components = max(COMPONENTS, round(COMPONENTS_AN_ATOM * max_atoms))
    space, everyone = as_points(posterior, sample, rng)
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
        independent_rows = components.sizes * len(chosen) / len(rows) / run_length
        tree = populations.build_tree(_geometry(components, independent_rows), counts, shifted=True)
        return Run(labels, populations.automatic(tree).labels[labels], tree)

    runs = list(parallel_map(run, rng.spawn(RUNS)))
    agreed = join_unless_dipped(voters, _agreed(runs, voters.weights))
    stepped = _in_steps(voters, agreed, rng) if may_step else agreed
    components, component_populations, counts = _refit_within(voters, runs[0].components, stepped)
    # A component may be the likeliest for no row, as between two values of a count.
    unjittered = space.place(coordinates(posterior, sample.values, sample.obs_clusters))
    sizes = np.bincount(
        likeliest(components.terms(), unjittered), minlength=len(component_populations)
    )
    used = sizes >= min(2, sizes.max())
    components = components.take(used)
    component_populations = component_populations[used]
    labels = likeliest(components.terms(), voters.values)
    trees = [(run.components, run.tree) for run in runs]
    overlaps = stability.overlaps(labels, len(component_populations), voters.weights, trees)
    is_step = component_populations > agreed.max()
    return Consensus(space, components, component_populations, is_step, counts[:, used], overlaps)


def consensus_within(
    posterior: Posterior,
    sample: RowSample,
    weights: np.ndarray,
    labels: np.ndarray,
    start: np.ndarray,
) -> Consensus:
    """Components for populations that are given, by `labels` on a sample with these weights (m,).

    They `start` from these sets of rows (m,). The result has no repeats to show its stability.
    """
    rng = np.random.default_rng(SUMMARY_SEED)
    space, everyone = as_points(posterior, sample, rng)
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


def _geometry(components: GaussianComponents, sizes: np.ndarray) -> Geometry:
    return Geometry(sizes, *whitened(components.means, components.covariances, components.shares))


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


def _in_steps(points: Points, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Split a population with nearly all the rows into steps, by k-means. They get new labels.

    Beside other populations it is cut only if the groups lie at clearly different places along it.
    """
    sizes = np.bincount(labels, points.weights)
    if sizes.max() < populations.NEARLY_ALL * sizes.sum():
        return labels
    inside = labels == sizes.argmax()
    values = points.values[inside]
    weights = points.weights[inside].astype(float)
    even = values[rng.choice(len(values), len(values), p=weights / weights.sum())]
    tries = [nearest(values, kmeans(even, populations.STEPS, rng)) for _ in range(RUNS)]

    def explained(steps: np.ndarray) -> float:
        members = indicators(steps) * weights
        return float((np.square(members @ values).sum(1) / members.sum(1)).sum())

    steps = max(tries, key=explained)
    counts = (membership(points.groups[inside]).T @ membership(steps)).toarray()
    if len(sizes) > 1 and not populations.shares_vary_by_group(counts):
        return labels
    labels = labels.copy()
    labels[inside] = len(sizes) + steps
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
    largest = np.argsort(-counts.sum(1))[: populations.MOST_WEIGHTED_GROUPS]
    return fitted, component_populations[places], counts[largest]
