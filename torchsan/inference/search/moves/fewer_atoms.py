"""Merging and deleting atoms."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.llvm.sweep import Assigned
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.fused import Watcher, entropy_lost
from torchsan.inference.engine.state import Factors, State
from torchsan.inference.engine.sweep import sweep
from torchsan.inference.engine.tiles import Block
from torchsan.inference.search import tuning
from torchsan.inference.search.moves.proposal import Proposal, locate, together_then_alone

CELLS_AT_ONCE = 1 << 22

PricedMerge = tuple[float, tuple[int, int]]  # a gain, and the places of two atoms


def merges(state: State, blocks: Blocks, rng: np.random.Generator) -> Iterator[Proposal]:
    if not _possible_pairs(state).numel():
        return
    ids, priced = state.atom_ids, _sampled_bounds(state, blocks, rng)
    if priced is None or max(priced)[0] > 0:
        priced = priced_merges(state, blocks)[1]
    yield from together_then_alone(
        [(gain, (ids[a], ids[b])) for gain, (a, b) in priced], _merge, tuple
    )


def priced_merges(state: State, blocks: Blocks) -> tuple[State, list[PricedMerge]]:
    """The state after one CAVI step, and the exact gain of merging each atom with its nearest."""
    pairs = _neighbours(state)
    state, gains = merge_gains(state, blocks, *torch.tensor(pairs).T)
    return state, list(zip(gains.tolist(), pairs, strict=True))


def disjoint_by_gain(merges: list[PricedMerge]) -> list[tuple[int, int]]:
    pairs: list[tuple[int, int]] = []
    for _, pair in sorted(merges, key=lambda merge: -round(merge[0], 5)):
        if not any(atom in other for atom in pair for other in pairs):
            pairs.append(pair)
    return pairs


def _sampled_bounds(
    state: State, blocks: Blocks, rng: np.random.Generator
) -> list[PricedMerge] | None:
    """Upper confidence bounds on the merges' gains, from a sample. None if the rows are few."""
    data, q = blocks.data, state.factors
    if (scale := data.n_rows / tuning.MERGE_SAMPLE_ROWS) < tuning.GROWTH:
        return None
    sample, groups = data.take(np.sort(rng.integers(data.n_rows, size=tuning.MERGE_SAMPLE_ROWS)))
    a, b = torch.tensor(pairs := _neighbours(state)).T
    lost = EntropyLost(blocks, a, b)
    sweep(blocks.over(sample), q.bound.family, q.natural, state.log_weights(groups), lost)
    # A row loses between 0 and log 2, so the sum's variance is less than its mean.
    least = (
        (lost.total().clamp(min=0).sqrt() - tuning.MERGE_SAMPLE_ERRORS / 2).clamp(min=0).square()
    )
    gains = _atom_gains(q, a, b) + _weight_gains(q, a, b) - scale * least
    return list(zip(gains.tolist(), pairs, strict=True))


def _possible_pairs(state: State) -> Tensor:
    every = torch.triu_indices(state.n_atoms, state.n_atoms, 1)
    return every[:, state.bound.obs_law.may_merge(*every)]


def _neighbours(state: State) -> list[tuple[int, int]]:
    a, b = _possible_pairs(state)
    sizes = state.counts.sum(0)
    # A merge costs evidence, and can win back at most the entropy of choosing between the two.
    unlike = torch.full((state.n_atoms,) * 2, torch.inf, dtype=sizes.dtype)
    most = (mixing_entropy(sizes[a], sizes[b]) + 1).clamp(min=1)
    unlike[a, b] = unlike[b, a] = -_atom_gains(state.factors, a, b) / most
    unlike = unlike.round(decimals=6)  # near-empty atoms tie, up to rounding errors
    nearest = unlike.topk(min(tuning.MERGE_NEIGHBOURS, state.n_atoms - 1), largest=False).indices
    pairs = {(min(i, j), max(i, j)) for i, row in enumerate(nearest.tolist()) for j in row}
    return sorted(pairs.intersection(zip(a.tolist(), b.tolist(), strict=True)))


def _merge(pairs: list[tuple[int, int]], state: State) -> State | None:
    present = locate(pairs, state.atom_ids)
    return state.merge_atoms(present) if present else None


def merge_gains(state: State, blocks: Blocks, a: Tensor, b: Tensor) -> tuple[State, Tensor]:
    """The state after one CAVI step, and its change in ELBO if atoms a[p] and b[p] were merged."""
    state = cavi.step(state, blocks, observer=(lost := EntropyLost(blocks, a, b)))
    q = state.factors
    return state, _atom_gains(q, a, b) + _weight_gains(q, a, b) - lost.total()


class EntropyLost(Watcher):
    """What merging atoms a[p] and b[p] would take from the entropy of ξ, over one sweep."""

    def __init__(self, blocks: Blocks, a: Tensor, b: Tensor) -> None:
        self.blocks, self.merges = blocks, np.column_stack([a, b])
        self._lost, self._pairs = (
            blocks.placement.zeros(len(a)),
            [*map(blocks.placement.put, (a, b))],
        )

    def __call__(self, block: Block, xi: Tensor, rows: Tensor) -> Callable[[], object]:
        return partial(self._lost.add_, entropy_lost(xi, *self._pairs))

    def take(self, rows: slice, groups: slice, assigned: Assigned) -> None:
        self._lost += torch.from_numpy(assigned.entropy_lost).to(self._lost.device)

    def total(self) -> Tensor:
        return self.blocks.processes.collect(self._lost)[0]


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


def _weight_gains(q: Factors, a: Tensor, b: Tensor) -> Tensor:
    return q.bound.obs_law.merge_gains(q.counts_by_cluster, a, b)


def deletions(state: State, blocks: Blocks, rng: np.random.Generator) -> Iterator[Proposal]:
    """Drop an atom and let the sweep share out its rows. Small atoms are likelier to come first."""
    sizes = state.counts.sum(0).numpy()
    for atom in np.argsort(np.log(sizes + 1e-9) + rng.gumbel(size=len(sizes)) / 2):
        yield Proposal(-sizes[atom], partial(_delete, state.atom_ids[atom]))


def _delete(atom: int, state: State) -> State | None:
    others = [i for i, other in enumerate(state.atom_ids) if other != atom]
    if not 0 < len(others) < state.n_atoms:
        return None
    # Its rows are spread over the other atoms, since a weight of zero could never take any.
    kept = state.select_atoms(others)
    orphans = state.counts.sum(1, keepdim=True) - kept.counts.sum(1, keepdim=True)
    return kept.replace(counts=kept.counts + orphans / len(others))
