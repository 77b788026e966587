"""Populations where the model does not hold: those on which several quick, smooth fits agree."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from torchsan.backends.interface import Terms
from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.kmeans import kmeans, kmeans_labels, nearest
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.runtime.threads import spread
from torchsan.metaclusters import populations, stability
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.dips import join_unless_dipped
from torchsan.metaclusters.geometry import Geometry, Sample, whitened
from torchsan.metaclusters.smooth import (
    Pieces,
    Points,
    fit_pieces,
    indicators,
    likeliest,
)
from torchsan.metaclusters.space import Space, as_points, coordinates

RUNS, RUN_ROWS, RUN_SHARE = 8, 5000, 0.8  # the rows of a run: at most this number and share
VOTING_ROWS = 16_000
PIECES, PIECES_AN_ATOM = 30, 6 / 7  # more pieces only if over 35 atoms are allowed
ROWS_A_PIECE = 30  # at least
STEPS, FINAL_STEPS = 10, 3
# Rows are drawn with a chance that falls with their neighbourhood's size, to this power, and then
# weighted back. A rare population thus has enough rows in every run.
RARITY = 0.5
TOGETHER = 0.75  # two sets are one if this share of the runs put their rows together
# A set is dropped if its mean Jaccard index with the runs' populations is under DISSOLVED, or if it
# has under FEWEST_ROWS rows and under 2% of all.
DISSOLVED, FEWEST_ROWS = 0.3, 10
MINOR_PART = 0.2  # a piece is split among the populations that hold this share of its rows


@dataclass(frozen=True, eq=False)
class Consensus:
    """M normals, called pieces, each within one population. A row takes its likeliest piece."""

    space: Space
    pieces: Pieces
    populations: np.ndarray  # (M,)
    steps: np.ndarray  # (M,): whether a piece's population is a step along a continuum
    counts: np.ndarray  # (V, M): the rows of some groups at each piece
    overlaps: np.ndarray  # (runs, sets, M): see `stability.of_sets`

    def __len__(self) -> int:
        return len(self.populations)

    def geometry(self) -> Geometry:
        sizes, means, covariances = self.pieces
        return Geometry(sizes, *whitened(means, covariances, sizes / sizes.sum()))

    def label(self, rows: np.ndarray, probabilities: np.ndarray | None = None) -> np.ndarray:
        """Each row's piece (n,), from its `coordinates` (n, c). It fills `probabilities` (M, n)."""
        return likeliest(self._terms, self.space.place(rows), probabilities)

    @cached_property
    def _terms(self) -> Terms:
        return self.pieces.scorer()

    def pack(self) -> dict[str, Any]:
        plain = {field.name: getattr(self, field.name) for field in fields(self)[2:]}
        return self.space._asdict() | self.pieces._asdict() | plain

    @classmethod
    def unpack(cls, arrays: dict[str, np.ndarray]) -> Self:
        space, pieces = (kind(*map(arrays.pop, kind._fields)) for kind in (Space, Pieces))
        return cls(space, pieces, **arrays)  # type: ignore[arg-type]


class Run(NamedTuple):
    """One quick fit's answer for the n voting rows."""

    pieces: np.ndarray  # (n,)
    populations: np.ndarray  # (n,)
    tree: list[populations.Level]


def find_consensus(
    posterior: Posterior, sample: Sample, most_atoms: int, run_length: float, may_step: bool
) -> Consensus:
    """From a sample without strays. `run_length` consecutive rows count as one independent row."""
    rng = np.random.default_rng(SUMMARY_SEED)
    n_pieces = max(PIECES, round(PIECES_AN_ATOM * most_atoms))
    space, everyone = as_points(posterior, sample, rng)
    neighbourhoods = kmeans_labels(everyone.values, 2 * n_pieces, rng)
    odds = np.bincount(neighbourhoods)[neighbourhoods] ** -RARITY
    chosen, chances = _draw(odds, VOTING_ROWS, rng)
    voters, run_rows = everyone.take(chosen, 1 / chances), min(RUN_ROWS, RUN_SHARE * len(chosen))
    n_pieces = max(2, min(n_pieces, int(run_rows / ROWS_A_PIECE)))

    def run(rng: np.random.Generator) -> Run:
        own, own_chances = _draw(odds[chosen] / chances, int(np.ceil(run_rows)), rng)
        points = voters.take(own, voters.weights[own] / own_chances)
        start = kmeans_labels(points.values, n_pieces, rng)
        (sizes, means, covariances), _, counts = fit_pieces(points, start, STEPS)
        labels = likeliest(Pieces(sizes, means, covariances).scorer(), voters.values)
        evidence = sizes * len(chosen) / len(own) / run_length
        geometry = Geometry(evidence, *whitened(means, covariances, sizes / sizes.sum()))
        tree = populations.build_tree(geometry, counts, shifted=True)
        return Run(labels, populations.automatic(tree).labels[labels], tree)

    runs = list(spread(run, rng.spawn(RUNS)))
    agreed = join_unless_dipped(voters, _agreed(runs, voters.weights))
    stepped = _in_steps(voters, agreed, rng) if may_step else agreed
    pieces, of_piece, counts = _pieces_within(voters, runs[0].pieces, stepped)
    # A piece may be the likeliest for no row, as between two values of a count.
    measured = space.place(coordinates(posterior, sample.values, sample.obs_clusters))
    sizes = np.bincount(likeliest(pieces.scorer(), measured), minlength=len(of_piece))
    used = sizes >= min(2, sizes.max())
    pieces, of_piece = Pieces(*(x[used] for x in pieces)), of_piece[used]
    labels, trees = likeliest(pieces.scorer(), voters.values), [(x.pieces, x.tree) for x in runs]
    overlaps = stability.overlaps(labels, len(of_piece), voters.weights, trees)
    counts = counts[np.argsort(-counts.sum(1))[: populations.MOST_OWNERS]][:, used]
    return Consensus(space, pieces, of_piece, of_piece > agreed.max(), counts, overlaps)


def consensus_within(
    posterior: Posterior, sample: Sample, weights: np.ndarray, labels: np.ndarray, start: np.ndarray
) -> Consensus:
    """Pieces for populations that are given, by `labels` on a sample with these weights (m,).

    They `start` from these sets of rows (m,). The result has no repeats to show its stability.
    """
    rng = np.random.default_rng(SUMMARY_SEED)
    space, everyone = as_points(posterior, sample, rng)
    chosen, chances = _draw(np.bincount(labels)[labels] ** -RARITY, VOTING_ROWS, rng)
    points = everyone.take(chosen, weights[chosen] / chances)
    present, own = np.unique(labels[chosen], return_inverse=True)
    cells = np.unique(start[chosen], return_inverse=True)[1]
    pieces, of_piece, counts = _pieces_within(points, cells, own)
    counts, none = counts[np.argsort(-counts.sum(1))[: populations.MOST_OWNERS]], 0 * of_piece
    return Consensus(space, pieces, present[of_piece], none > 0, counts, none[None, None] * 0.0)


def _draw(odds: np.ndarray, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """About `size` rows, in proportion to their `odds` but none twice, and the chance each had."""
    chances = np.ones(len(odds)) if size >= len(odds) else (odds * size / odds.sum()).clip(max=1)
    chosen = np.flatnonzero(rng.random(len(odds)) < chances)
    return chosen, chances[chosen]


def _agreed(runs: list[Run], weights: np.ndarray) -> np.ndarray:
    """Each row's population (n,). Two sets are one if most runs agree that they are.

    That is average linkage on co-association (Fred and Jain, 2005), from the first run's pieces.
    """
    votes = np.vstack([indicators(run.populations) for run in runs]) / np.sqrt(len(runs))
    members = indicators(np.unique(runs[0].pieces, return_inverse=True)[1]) * weights
    sums, sizes = members @ votes.T, members.sum(1)
    while True:
        profiles = sums / sizes[:, None]
        together = np.triu(profiles @ profiles.T, 1)
        if together.max() <= TOGETHER:
            break
        a, b = np.unravel_index(together.argmax(), together.shape)
        sums[a], sizes[a] = sums[a] + sums[b], sizes[a] + sizes[b]
        sums, sizes = np.delete(sums, b, 0), np.delete(sizes, b)
    # A piece that lies across a border joins neither side, and is then no population of any run.
    affinities, starts = profiles @ votes, np.cumsum([0, *(x.populations.max() + 1 for x in runs)])
    while True:
        used, labels = np.unique(affinities.argmax(0), return_inverse=True)
        members = indicators(labels) * weights
        shared = members @ (votes > 0).T
        jaccard = shared / (members.sum(1, keepdims=True) + shared.sum(0) - shared)
        found = np.maximum.reduceat(jaccard, starts[:-1], axis=1).mean(1)
        found[np.bincount(labels) < min(FEWEST_ROWS, len(labels) / 50)] = 0
        if found.min() >= DISSOLVED or len(used) == 1:
            return labels
        affinities = affinities[np.delete(used, found.argmin())]


def _in_steps(points: Points, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Split a population with nearly all the rows into steps, by k-means. They get new labels.

    Beside other populations it is cut only if the groups lie at clearly different places along it.
    """
    sizes = np.bincount(labels, points.weights)
    if sizes.max() < populations.NEARLY_ALL * sizes.sum():
        return labels
    inside = labels == sizes.argmax()
    values, weights = points.values[inside], points.weights[inside].astype(float)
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


def _pieces_within(
    points: Points, pieces: np.ndarray, labels: np.ndarray
) -> tuple[Pieces, np.ndarray, np.ndarray]:
    """Refit the `pieces` (n,) so that each lies within one of the populations `labels` (n,).

    Returns the new pieces, the population of each, and the groups' counts of them.
    """
    table = (membership(pieces).T @ membership(labels)).toarray()
    large = (table >= MINOR_PART * table.sum(1, keepdims=True)) | (table == table.max(0))
    old, of_piece = np.nonzero(large & (table > 0))
    allowed = labels == of_piece[:, None]
    numbers = np.full(table.shape, -1)
    numbers[old, of_piece] = np.arange(len(old))
    fitted, places, counts = fit_pieces(points, numbers[pieces, labels], FINAL_STEPS, allowed)
    return fitted, of_piece[places], counts
