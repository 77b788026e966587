"""Merging and splitting group clusters that have atoms of their own."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsan.common.floors import TINY
from torchsan.inference.engine.layouts import OwnAtomsState
from torchsan.inference.engine.state import State
from torchsan.inference.engine.sweep import group_log_likelihoods
from torchsan.inference.search.moves.clusters import best_split, members_of
from torchsan.inference.search.moves.fewer_atoms import disjoint_by_gain, scored_merges
from torchsan.inference.search.moves.proposal import Context, Proposal, locate


def merges(state: State, context: Context) -> Iterator[Proposal]:
    """Merge each group cluster into the one whose atoms fit its groups best, best gain first."""
    if state.n_clusters < 2:
        return
    blocks = context.blocks
    q = state.factors
    scores = state.rho.T @ group_log_likelihoods(blocks, q.bound.family, q.natural, q.log_omega)
    losses, targets = (scores.diag()[:, None] - scores).fill_diagonal_(torch.inf).min(1)
    gains = (_kl_of_atoms(state) - losses).round(decimals=5)
    for k in gains.argsort(descending=True, stable=True).tolist():
        cluster = state.cluster_ids[k]
        if gains[k] > 0:
            yield Proposal(float(gains[k]), partial(_drop, cluster))
        else:
            pair = state.cluster_ids[targets[k]], cluster
            yield Proposal(float(gains[k]), partial(_pool, context, pair))


def _kl_of_atoms(state: State) -> Tensor:
    """(K',): the KL divergences of each group cluster's atoms from their prior."""
    assert isinstance(state, OwnAtomsState)
    kl = (state.factors.natural * state.statistics).sum(1) - state.factors.atom_evidence
    return kl.new_zeros(state.n_clusters).index_add_(0, state.owners, kl)


def _drop(cluster: int, state: State) -> State | None:
    """The next CAVI step reassigns its groups."""
    others = [k for k, other in enumerate(state.cluster_ids) if other != cluster]
    return state.select_clusters(others) if 0 < len(others) < state.n_clusters else None


def _pool(context: Context, pair: tuple[int, int], state: State) -> State | None:
    """Pool the pair's atoms, then merge atoms while that gains or there are too many."""
    present = locate([pair], state.cluster_ids)
    if not present:
        return None
    state = state.merge_clusters(present)
    while state.n_atoms > state.n_clusters:
        state, scored = scored_merges(state, context)
        assert isinstance(state, OwnAtomsState)
        over_limit = state.owners.bincount()[state.owners] > state.law.sticks.size
        gaining = [(gain, atoms) for gain, atoms in scored if gain > 0]
        needed = [(gain, atoms) for gain, atoms in scored if over_limit[atoms[0]]]
        chosen = disjoint_by_gain(gaining) or disjoint_by_gain(needed)[:1]
        if not chosen:
            break
        state = state.merge_atoms(chosen)
    return state


def splits(state: State, context: Context) -> Iterator[Proposal]:
    """Divide a group cluster by its groups' counts. Those that leave take copies of its atoms."""
    assert isinstance(state, OwnAtomsState)
    kl = _kl_of_atoms(state)
    proposals = []
    for k, cluster in enumerate(state.cluster_ids):
        members = members_of(state, k)
        if len(members) > 1:
            rho = state.rho[members, k]
            counts = state.counts[members][:, state.owners == k] / rho[:, None]
            gain, leaving = best_split(state, state.law.sticks, counts, rho, context)
            if gain > -np.inf:
                split = partial(_split, cluster, members, leaving)
                proposals.append(Proposal(round(gain - float(kl[k]), 5), split))
    yield from sorted(proposals, key=lambda proposal: -proposal.gain)


def _split(cluster: int, members: Tensor, leaving: Tensor, state: State) -> State | None:
    assert isinstance(state, OwnAtomsState)
    if cluster not in state.cluster_ids or state.n_clusters >= state.bound.group_law.size:
        return None
    k = state.cluster_ids.index(cluster)
    n = state.n_atoms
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
