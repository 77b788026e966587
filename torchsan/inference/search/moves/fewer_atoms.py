"""Merging and deleting atoms."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.interface import Assignment
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.observers import SweepObserver
from torchsan.inference.engine.state import Factors, State
from torchsan.inference.engine.sweep import sweep
from torchsan.inference.search.moves.proposal import (
    Context,
    Proposal,
    locate,
    small_ones_first,
    together_then_alone,
)

CELLS_AT_ONCE = 1 << 22

ScoredMerge = tuple[float, tuple[int, int]]  # a gain, and the positions of two atoms


def merges(state: State, context: Context) -> Iterator[Proposal]:
    if not _possible_pairs(state).numel():
        return
    scored = gain_bounds(state, context)
    if scored is None or max(scored)[0] > 0:
        _, scored = scored_merges(state, context)
    ids = state.atom_ids
    candidates = [(gain, (ids[a], ids[b])) for gain, (a, b) in scored]
    yield from together_then_alone(candidates, _merge, tuple)


def scored_merges(state: State, context: Context) -> tuple[State, list[ScoredMerge]]:
    """The state after one CAVI step, and the exact gain of merging each atom with its nearest."""
    pairs = _neighbours(state, context.settings.merge_neighbours)
    state, gains = merge_gains(state, context.blocks, *torch.tensor(pairs).T)
    return state, list(zip(gains.tolist(), pairs, strict=True))


def disjoint_by_gain(merges: list[ScoredMerge]) -> list[tuple[int, int]]:
    pairs: list[tuple[int, int]] = []
    for _, pair in sorted(merges, key=lambda merge: -round(merge[0], 5)):
        if not any(atom in other for atom in pair for other in pairs):
            pairs.append(pair)
    return pairs


def gain_bounds(state: State, context: Context) -> list[ScoredMerge] | None:
    """Upper confidence bounds on the merges' gains, from a sample. None if the rows are few."""
    blocks, settings, rng = context
    scale = blocks.data.total_rows / settings.merge_sample_rows
    if scale < settings.stage_growth:
        return None
    drawn_from = blocks.data.sample
    rows = np.sort(rng.integers(drawn_from.n_rows, size=settings.merge_sample_rows))
    sample, present = drawn_from.take(rows)
    groups = blocks.data.of_sample(present)
    pairs = _neighbours(state, settings.merge_neighbours)
    a, b = torch.tensor(pairs).T
    q = state.factors
    lost = EntropyLost(blocks, a, b)
    sweep(blocks.over(sample), q.bound.family, q.natural, state.log_weights(groups), lost)
    # A row loses between 0 and log 2, so the sum's variance is less than its mean, and the
    # standard error of its root is less than ½. The bound is four of those away.
    least_lost = (lost.total().clamp(min=0).sqrt() - 2).clamp(min=0).square()
    gains = _evidence_gains(q, a, b) - scale * least_lost
    return list(zip(gains.tolist(), pairs, strict=True))


def _possible_pairs(state: State) -> Tensor:
    pairs = torch.triu_indices(state.n_atoms, state.n_atoms, 1)
    return pairs[:, state.bound.obs_law.may_merge(*pairs)]


def _neighbours(state: State, n_nearest: int) -> list[tuple[int, int]]:
    a, b = _possible_pairs(state)
    sizes = state.counts.sum(0)
    # A merge costs evidence, and can win back at most the entropy of choosing between the two.
    recoverable = (mixing_entropy(sizes[a], sizes[b]) + 1).clamp(min=1)
    distances = sizes.new_full((state.n_atoms, state.n_atoms), torch.inf)
    distances[a, b] = distances[b, a] = -_atom_gains(state.factors, a, b) / recoverable
    distances = distances.round(decimals=6)  # near-empty atoms tie, up to rounding errors
    nearest = distances.topk(min(n_nearest, state.n_atoms - 1), largest=False).indices
    pairs = {(min(i, j), max(i, j)) for i, row in enumerate(nearest.tolist()) for j in row}
    return sorted(pairs.intersection(zip(a.tolist(), b.tolist(), strict=True)))


def _merge(pairs: list[tuple[int, int]], state: State) -> State | None:
    present = locate(pairs, state.atom_ids)
    return state.merge_atoms(present) if present else None


def merge_gains(state: State, blocks: Blocks, a: Tensor, b: Tensor) -> tuple[State, Tensor]:
    """The state after one CAVI step, and its change in ELBO if atoms a[p] and b[p] were merged."""
    lost = EntropyLost(blocks, a, b)
    state = cavi.step(state, blocks, observer=lost)
    return state, _evidence_gains(state.factors, a, b) - lost.total()


class EntropyLost(SweepObserver):
    """What merging atoms a[p] and b[p] would take from the entropy of ξ, over one sweep."""

    def __init__(self, blocks: Blocks, a: Tensor, b: Tensor) -> None:
        self.processes = blocks.processes
        self.merges = np.column_stack([a, b])
        self._lost = torch.zeros(len(a), dtype=torch.float64)

    def take(self, rows: slice, assigned: Assignment) -> None:
        self._lost += torch.from_numpy(assigned.entropy_lost)

    def total(self) -> Tensor:
        return self.processes.collect(self._lost)[0]


def mixing_entropy(a: Tensor, b: Tensor) -> Tensor:
    """What masses a and b lose in entropy by being added."""
    return torch.xlogy(a + b, a + b) - torch.xlogy(a, a) - torch.xlogy(b, b)


def _atom_gains(q: Factors, a: Tensor, b: Tensor) -> Tensor:
    batch = max(1, CELLS_AT_ONCE // q.statistics.shape[1])
    merged = [
        q.bound.family.evidence(q.statistics[left] + q.statistics[right])
        for left, right in zip(a.split(batch), b.split(batch), strict=True)
    ]
    return torch.cat(merged) - q.atom_evidence[a] - q.atom_evidence[b]


def _evidence_gains(q: Factors, a: Tensor, b: Tensor) -> Tensor:
    """Of the atoms and of the weights."""
    return _atom_gains(q, a, b) + q.bound.obs_law.merge_gains(q.counts_by_cluster, a, b)


def deletions(state: State, context: Context) -> Iterator[Proposal]:
    """Drop an atom and let the sweep share out its rows. Small atoms are likelier to come first."""
    sizes = state.counts.sum(0).numpy()
    for atom in small_ones_first(sizes, context.rng):
        yield Proposal(-sizes[atom], partial(_delete, state.atom_ids[atom]))


def _delete(atom: int, state: State) -> State | None:
    others = [i for i, other in enumerate(state.atom_ids) if other != atom]
    if not 0 < len(others) < state.n_atoms:
        return None
    # Its rows are spread over the other atoms, since a weight of zero could never take any.
    kept = state.select_atoms(others)
    freed = state.counts.sum(1, keepdim=True) - kept.counts.sum(1, keepdim=True)
    return kept.replace(counts=kept.counts + freed / len(others))
