"""Merging and splitting group clusters that have atoms of their own."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsan.common.floors import TINY
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.layouts import OwnAtomsState
from torchsan.inference.engine.state import State
from torchsan.inference.engine.sweep import group_log_likelihoods
from torchsan.inference.search.moves.clusters import best_division
from torchsan.inference.search.moves.fewer_atoms import disjoint_by_gain, priced_merges
from torchsan.inference.search.moves.proposal import Proposal, locate


def merges(state: State, blocks: Blocks, rng: np.random.Generator) -> Iterator[Proposal]:
    """Merge each group cluster into the one whose atoms fit its groups best, best gain first."""
    if state.n_clusters < 2:
        return
    q, ids = state.factors, state.cluster_ids
    scores = state.rho.T @ group_log_likelihoods(blocks, q.bound.family, q.natural, q.log_omega)
    losses, keepers = (scores.diag()[:, None] - scores).fill_diagonal_(torch.inf).min(1)
    gains = (_costs_of_atoms(state) - losses).round(decimals=5)
    for k in gains.argsort(descending=True, stable=True).tolist():
        pair = ids[keepers[k]], ids[k]
        yield Proposal(float(gains[k]), partial(_drop if gains[k] > 0 else _fuse, blocks, pair))


def _costs_of_atoms(state: State) -> Tensor:
    """(K',): the KL divergences of each group cluster's atoms."""
    assert isinstance(state, OwnAtomsState)
    costs = (state.factors.natural * state.statistics).sum(1) - state.factors.atom_evidence
    return costs.new_zeros(state.n_clusters).index_add_(0, state.owners, costs)


def _drop(blocks: Blocks, pair: tuple[int, int], state: State) -> State | None:
    """Drop the pair's second group cluster. The next CAVI step reassigns its groups."""
    others = [k for k, cluster in enumerate(state.cluster_ids) if cluster != pair[1]]
    return state.select_clusters(others) if 0 < len(others) < state.n_clusters else None


def _fuse(blocks: Blocks, pair: tuple[int, int], state: State) -> State | None:
    """Pool the pair's atoms, then merge atoms while that gains or there are too many."""
    if not (present := locate([pair], state.cluster_ids)):
        return None
    state = state.merge_clusters(present)
    while _can_merge(state):
        state, priced = priced_merges(state, blocks)
        assert isinstance(state, OwnAtomsState)
        beyond = state.owners.bincount()[state.owners] > state.law.sticks.size
        needed = [merge for merge in priced if beyond[merge[1][0]]]
        chosen = disjoint_by_gain([merge for merge in priced if merge[0] > 0])
        if not (chosen := chosen or disjoint_by_gain(needed)[:1]):
            break
        state = state.merge_atoms(chosen)
    return state


def _can_merge(state: State) -> bool:
    return state.n_atoms > state.n_clusters


def splits(state: State, blocks: Blocks, rng: np.random.Generator) -> Iterator[Proposal]:
    """Divide a group cluster by its groups' counts. Those that leave take copies of its atoms."""
    assert isinstance(state, OwnAtomsState)
    proposals, costs = [], _costs_of_atoms(state)
    for k, cluster in enumerate(state.cluster_ids):
        members = (state.rho[:, k] > 0.01).nonzero()[:, 0]
        if len(members) > 1:
            rho = state.rho[members, k]
            counts = state.counts[members][:, state.owners == k] / rho[:, None]
            gain, leaving = best_division(state, state.law.sticks, counts, rho, rng)
            if gain > -np.inf:
                split = partial(_split, cluster, members, leaving)
                proposals.append(Proposal(round(gain - float(costs[k]), 5), split))
    yield from sorted(proposals, key=lambda proposal: -proposal.gain)


def _split(cluster: int, members: Tensor, leaving: Tensor, state: State) -> State | None:
    assert isinstance(state, OwnAtomsState)
    if cluster not in state.cluster_ids or state.n_clusters >= state.bound.group_law.size:
        return None
    k, n = state.cluster_ids.index(cluster), state.n_atoms
    share = torch.zeros_like(state.rho[:, :1]).index_copy_(0, members, leaving[:, None])
    rho = torch.cat([state.rho, state.rho[:, [k]] * share], 1)
    rho[:, k] -= rho[:, -1]
    atoms = (state.owners == k).nonzero()[:, 0]
    split = state.select_atoms([*range(n), *atoms.tolist()])
    split.counts[:, n:] *= share  # select_atoms made copies
    taken = (split.counts[:, n:].sum(0) / state.counts[:, atoms].sum(0).clamp(min=TINY))[:, None]
    split.counts[:, atoms] *= 1 - share
    split.statistics[n:] *= taken
    split.statistics[atoms] *= 1 - taken
    split = split.select_clusters([*range(state.n_clusters), k], rho)
    assert isinstance(split, OwnAtomsState)
    return split.owned_by([*state.law.owners, *[state.n_clusters] * len(atoms)])
