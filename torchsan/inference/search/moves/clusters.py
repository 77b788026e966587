"""Moves that merge or split group clusters, move groups between them, or change their weights."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.interface import Assignment
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.observers import SweepObserver
from torchsan.inference.engine.state import State
from torchsan.inference.engine.sweep import group_log_likelihoods, sweep
from torchsan.inference.search.moves.proposal import (
    Context,
    Proposal,
    locate,
    small_ones_first,
    together_then_alone,
)
from torchsan.weights.law import WeightLaw


def merges(state: State, context: Context) -> Iterator[Proposal]:
    if state.n_clusters < 2:
        return
    q = state.factors
    law = state.bound.obs_law
    apart = law.evidence(q.counts_by_cluster)
    together = torch.stack([law.evidence(q.counts_by_cluster + row) for row in q.counts_by_cluster])
    a, b = torch.triu_indices(state.n_clusters, state.n_clusters, 1)
    gains = together[a, b] - apart[b] - apart[a] - _split_evidence(state, q.sizes[a], q.sizes[b])
    entropy = torch.special.entr(state.rho).sum(0)
    candidates = []
    # The change in ρ's entropy takes a pass over the groups, so only the best pairs get it.
    for pair in gains.topk(min(len(gains), 2 * state.n_clusters)).indices.tolist():
        i = int(a[pair])
        j = int(b[pair])
        merged_entropy = torch.special.entr(state.rho[:, i] + state.rho[:, j]).sum()
        gain = float(gains[pair] + merged_entropy - entropy[i] - entropy[j])
        candidates.append((gain, (state.cluster_ids[i], state.cluster_ids[j])))
    yield from together_then_alone(candidates, _merge, tuple)


def _merge(pairs: list[tuple[int, int]], state: State) -> State | None:
    present = locate(pairs, state.cluster_ids)
    return state.merge_clusters(present) if present else None


def _split_evidence(state: State, a: Tensor, b: Tensor) -> Tensor:
    """The approximate change in π's evidence when a group cluster splits into these two sizes."""
    a = a.clamp(min=1)
    b = b.clamp(min=1)
    return a.lgamma() + b.lgamma() - (a + b).lgamma() + np.log(state.bound.group_law.concentration)


def splits(state: State, context: Context) -> Iterator[Proposal]:
    if state.n_clusters >= state.bound.group_law.size:
        return
    candidates = []
    for k, cluster in enumerate(state.cluster_ids):
        members = members_of(state, k)
        if len(members) > 1:
            counts = state.counts[members]
            gain, leaving = best_split(
                state, state.bound.obs_law, counts, state.rho[members, k], context
            )
            if gain > -np.inf:
                candidates.append((gain, (cluster, members, leaving)))
    yield from together_then_alone(candidates, _split)


def members_of(state: State, k: int) -> Tensor:
    """The groups that may well be in the k-th group cluster."""
    return (state.rho[:, k] > 0.01).nonzero()[:, 0]


def best_split(
    state: State, law: WeightLaw, all_counts: Tensor, rho: Tensor, context: Context
) -> tuple[float, Tensor]:
    """Divide one group cluster's counts (m, L) in two by CAVI, seeded from several atypical groups.

    Returns the best gain, and each member's probability of leaving (m,).
    """
    _, settings, rng = context
    counts = all_counts
    if len(rho) > settings.cluster_split_groups:
        sample = torch.from_numpy(
            rng.choice(len(rho), settings.cluster_split_groups, replace=False)
        )
        counts = counts[sample]
        rho = rho[sample] * (len(rho) / len(sample))
    weighted = counts * rho[:, None]
    total = weighted.sum(0)
    shares = (total + 1e-9) / total.sum()
    # The seeds are the most deviant group, and others drawn in proportion to their deviance.
    expected = counts.sum(1, keepdim=True) * shares
    deviance = (rho * torch.xlogy(counts, counts / expected).sum(1)).clamp(min=1e-9)
    noise = torch.from_numpy(rng.gumbel(size=len(rho)))
    noise[deviance.argmax()] = torch.inf
    chosen = (deviance.log() + noise).topk(min(settings.cluster_split_seeds, len(rho))).indices
    seeds = counts[chosen] + len(shares) * shares / 2
    # A group's log-odds of leaving are linear in its counts.
    slopes = (seeds / seeds.sum(1, keepdim=True) / shares).log()
    bias = seeds.new_zeros(len(seeds))
    for step in range(1, settings.cluster_split_steps + 1):
        leaving = torch.addmm(bias[:, None], slopes, counts.T).sigmoid_()  # (seeds, m)
        n_leaving = leaving @ rho
        n_staying = rho.sum() - n_leaving
        taken = leaving @ weighted
        halves = torch.stack([taken, (total - taken).clamp_(min=0)])
        if step < settings.cluster_split_steps:
            log_omega = law.expected_log(halves)
            slopes = log_omega[0] - log_omega[1]
            bias = ((n_leaving + 0.5) / (n_staying + 0.5)).log()
    entropy = (torch.special.entr(leaving) + torch.special.entr(1 - leaving)) @ rho
    gains = law.evidence(halves).sum(0) - law.evidence(total) + entropy
    gains += _split_evidence(state, n_leaving, n_staying)
    gains[n_leaving.minimum(n_staying) < 0.5] = -torch.inf
    best = gains.round(decimals=4).argmax()  # mirror-image splits tie; rounding must not decide
    return float(gains[best]), (all_counts @ slopes[best] + bias[best]).sigmoid_()


def _split(chosen: list[tuple[int, Tensor, Tensor]], state: State) -> State | None:
    before = state
    for cluster, members, leaving in chosen:
        if cluster in state.cluster_ids and state.n_clusters < state.bound.group_law.size:
            k = state.cluster_ids.index(cluster)
            rho = torch.nn.functional.pad(state.rho, (0, 1))
            rho[members, -1] = rho[members, k] * leaving
            rho[:, k] -= rho[:, -1]
            state = state.select_clusters([*range(state.n_clusters), k], rho)
    return None if state is before else state


class GroupTotals(SweepObserver):
    """Sums each group's log-normalisers, over one sweep."""

    def __init__(self, blocks: Blocks) -> None:
        self.processes = blocks.processes
        self._totals = torch.zeros(blocks.data.n_groups, dtype=torch.float64)

    def take(self, rows: slice, assigned: Assignment) -> None:
        self._totals += torch.from_numpy(assigned.group_totals)

    def total(self) -> Tensor:
        return self.processes.collect(self._totals)[0]


def transfers(state: State, context: Context) -> Iterator[Proposal]:
    """Propose for each group the group cluster that best predicts it, leaving it out of its own.

    CAVI cannot see these moves: a group's ξ has adapted to its cluster, and the cluster to it.
    """
    if state.n_clusters < 2:
        return
    blocks = context.blocks
    q = state.factors
    _, law, family = state.bound
    current = state.rho.argmax(1)

    def log_mean(counts_by_cluster: Tensor) -> Tensor:
        return law.mean(counts_by_cluster.clamp(min=0))[:, : state.n_atoms].log()

    scores = group_log_likelihoods(blocks, family, q.natural, log_mean(q.counts_by_cluster))
    best, target = (scores + q.log_pi).scatter(1, current[:, None], -torch.inf).max(1)
    left_out = q.counts_by_cluster[current] - state.rho.gather(1, current[:, None]) * state.counts
    at_home = GroupTotals(blocks)
    sweep(blocks, family, q.natural, log_mean(left_out), at_home)
    gains = best - at_home.total() - q.log_pi[current]
    gains[q.sizes[current] < 1.5] = -torch.inf  # moving a lone group is a merge
    ids = torch.tensor(state.cluster_ids)
    items = torch.stack([torch.arange(len(gains)), ids[current], ids[target]], 1)  # group, from, to
    # In large group clusters the transfers barely interact, so try them all at once first.
    gaining = gains > 0
    if gaining.sum() > 1:
        yield Proposal(float(gains[gaining].sum()), partial(_transfer, items[gaining].tolist()))
    top = gains.topk(min(context.settings.max_single_transfers, int(gains.isfinite().sum())))
    candidates = list(zip(top.values.tolist(), items[top.indices].tolist(), strict=True))
    yield from together_then_alone(candidates, _transfer, lambda item: item[1:])


def _transfer(chosen: list[list[int]], state: State) -> State | None:
    positions = {cluster: k for k, cluster in enumerate(state.cluster_ids)}
    pairs = [(group, positions[target]) for group, _, target in chosen if target in positions]
    groups, targets = torch.tensor(pairs, dtype=torch.long).view(-1, 2).T
    moving = state.rho[groups, targets] < 0.5
    if not moving.any():
        return None
    rho = state.rho.index_fill(0, groups[moving], 0)
    rho[groups[moving], targets[moving]] = 1
    return state.replace(rho=rho)


def weight_removals(state: State, context: Context) -> Iterator[Proposal]:
    """Zero a group cluster's weight on an atom that others mostly use. Small counts go first."""
    counts = state.factors.counts_by_cluster
    cells = ((counts > 0.5) & (counts < counts.sum(0) / 2)).nonzero()
    sizes = counts[cells[:, 0], cells[:, 1]].numpy()
    for i in small_ones_first(sizes, context.rng):
        cluster, atom = cells[i].tolist()
        yield Proposal(
            -sizes[i], partial(_zero_weight, state.cluster_ids[cluster], state.atom_ids[atom])
        )


def _zero_weight(cluster: int, atom: int, state: State) -> State | None:
    if cluster not in state.cluster_ids or atom not in state.atom_ids:
        return None
    counts = state.counts.clone()
    counts[:, state.atom_ids.index(atom)] *= 1 - state.rho[:, state.cluster_ids.index(cluster)]
    return state.replace(counts=counts)


def weight_perturbations(state: State, context: Context) -> Iterator[Proposal]:
    """Run CAVI with a few rows added to every count, and then with a few taken away.

    By itself CAVI never refills a weight near zero, and is slow to empty a small one.
    """
    blocks, settings, rng = context
    steps_up, steps_down = settings.perturbation_steps
    for _ in range(settings.perturbations):
        added = rng.uniform(settings.perturbation_rows / 10, settings.perturbation_rows)
        removed = rng.uniform(0, settings.perturbation_rows)
        shifts = [added] * steps_up + [-removed] * steps_down
        yield Proposal(-1.0, partial(_perturb, blocks, shifts))


def _perturb(blocks: Blocks, shifts: list[float], state: State) -> State:
    for shift in shifts:
        state = cavi.step(state, blocks, state.factors.with_pseudo_counts(shift))
    return state
