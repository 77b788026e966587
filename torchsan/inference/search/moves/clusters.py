"""Moves that merge or split group clusters, move groups between them, or change their weights."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.llvm.sweep import Assigned
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.fused import Watcher
from torchsan.inference.engine.state import State
from torchsan.inference.engine.sweep import group_log_likelihoods, sweep
from torchsan.inference.engine.tiles import Block
from torchsan.inference.runtime.devices import Total
from torchsan.inference.search import tuning
from torchsan.inference.search.moves.proposal import Proposal, locate, together_then_alone
from torchsan.weights.law import WeightLaw


def merges(state: State, blocks: Blocks, rng: np.random.Generator) -> Iterator[Proposal]:
    if state.n_clusters < 2:
        return
    q, law = state.factors, state.bound.obs_law
    own = law.evidence(q.counts_by_cluster)
    gains = (
        torch.stack([law.evidence(q.counts_by_cluster + row) for row in q.counts_by_cluster])
        - own
        - own[:, None]
    )
    a, b = torch.triu_indices(state.n_clusters, state.n_clusters, 1)
    gains = gains[a, b] - _division_cost(state, q.sizes[a], q.sizes[b])
    shortlist = gains.topk(min(len(gains), 2 * state.n_clusters)).indices
    candidates = []
    entropy = torch.special.entr(state.rho).sum(0)
    for p, i, j in zip(*(x.tolist() for x in (shortlist, a[shortlist], b[shortlist])), strict=True):
        merged = torch.special.entr(state.rho[:, i] + state.rho[:, j]).sum()
        gain = float(gains[p] + merged - entropy[i] - entropy[j])
        candidates.append((gain, (state.cluster_ids[i], state.cluster_ids[j])))
    yield from together_then_alone(candidates, _merge, tuple)


def _merge(pairs: list[tuple[int, int]], state: State) -> State | None:
    present = locate(pairs, state.cluster_ids)
    return state.merge_clusters(present) if present else None


def _division_cost(state: State, a: Tensor, b: Tensor) -> Tensor:
    """The approximate change in π's evidence when a group cluster splits into these two sizes."""
    a, b = a.clamp(min=1), b.clamp(min=1)
    return a.lgamma() + b.lgamma() - (a + b).lgamma() + np.log(state.bound.group_law.concentration)


def splits(state: State, blocks: Blocks, rng: np.random.Generator) -> Iterator[Proposal]:
    if state.n_clusters >= state.bound.group_law.size:
        return
    candidates = []
    for k, cluster in enumerate(state.cluster_ids):
        members = (state.rho[:, k] > 0.01).nonzero()[:, 0]
        if len(members) > 1:
            gain, leaving = best_division(
                state, state.bound.obs_law, state.counts[members], state.rho[members, k], rng
            )
            if gain > -np.inf:
                candidates.append((gain, (cluster, members, leaving)))
    yield from together_then_alone(candidates, _split)


def best_division(
    state: State, law: WeightLaw, counts: Tensor, rho: Tensor, rng: np.random.Generator
) -> tuple[float, Tensor]:
    """Divide one group cluster's counts (m, L) in two by CAVI, seeded from several atypical groups.

    Returns the best gain, and each member's probability of leaving (m,).
    """
    everyone = counts
    if len(rho) > (most := tuning.DIVIDING_GROUPS):  # a sample stands for all
        some = torch.from_numpy(rng.choice(len(rho), most, replace=False))
        counts, rho = counts[some], rho[some] * (len(rho) / most)
    weighted = counts * rho[:, None]
    whole = weighted.sum(0)
    shares = (whole + 1e-9) / whole.sum()
    expected = counts.sum(1, keepdim=True) * shares
    deviance = (rho * torch.xlogy(counts, counts / expected).sum(1)).clamp(min=1e-9)
    noise = torch.from_numpy(rng.gumbel(size=len(rho)))
    noise[deviance.argmax()] = torch.inf
    seeds = counts[(deviance.log() + noise).topk(min(tuning.CLUSTER_SPLIT_SEEDS, len(rho))).indices]
    seeds = seeds + len(shares) * shares / 2
    slopes, bias = (seeds / seeds.sum(1, keepdim=True) / shares).log(), seeds.new_zeros(len(seeds))
    for _ in range(tuning.CLUSTER_SPLIT_STEPS):
        leaving = torch.addmm(bias[:, None], slopes, counts.T).sigmoid_()  # (seeds, m)
        rule = slopes, bias
        counts_by_cluster, size = leaving @ weighted, leaving @ rho
        halves = torch.stack([counts_by_cluster, (whole - counts_by_cluster).clamp_(min=0)])
        log_omega, rest = law.expected_log(halves), rho.sum() - size
        slopes, bias = log_omega[0] - log_omega[1], ((size + 0.5) / (rest + 0.5)).log()
    entropy = (torch.special.entr(leaving) + torch.special.entr(1 - leaving)) @ rho
    gains = law.evidence(halves).sum(0) - law.evidence(whole) + entropy
    gains += _division_cost(state, size, rest)
    gains[size.minimum(rest) < 0.5] = -torch.inf
    best = gains.round(decimals=4).argmax()  # mirror-image divisions tie; rounding must not decide
    return float(gains[best]), (everyone @ rule[0][best] + rule[1][best]).sigmoid_()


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


class GroupTotals(Watcher):
    """Sums each group's log-normalisers, over one sweep."""

    def __init__(self, blocks: Blocks) -> None:
        self.blocks, self._totals = blocks, Total(blocks.placement.zeros(1, blocks.data.n_groups))

    def __call__(self, block: Block, xi: Tensor, rows: Tensor) -> Callable[[], object]:
        return partial(block.add_by_group, self._totals, block.by_tile(rows[:, None]))

    def take(self, rows: slice, groups: slice, assigned: Assigned) -> None:
        own = self._totals.sum[0, groups]
        own += torch.from_numpy(assigned.group_totals).to(own.device)

    def total(self) -> Tensor:
        return self.blocks.processes.collect(self._totals.sum)[0][0]


def transfers(state: State, blocks: Blocks, rng: np.random.Generator) -> Iterator[Proposal]:
    """Propose for each group the group cluster that best predicts it, leaving it out of its own.

    CAVI cannot see these moves: a group's ξ has adapted to its cluster, and the cluster to it.
    """
    if state.n_clusters < 2:
        return
    q, (_, law, family) = state.factors, state.bound
    home = state.rho.argmax(1)

    def log_mean(counts_by_cluster: Tensor) -> Tensor:
        return law.mean(counts_by_cluster.clamp(min=0))[:, : state.n_atoms].log()

    scores = (
        group_log_likelihoods(blocks, family, q.natural, log_mean(q.counts_by_cluster)) + q.log_pi
    )
    own, at_home = state.rho.gather(1, home[:, None]) * state.counts, GroupTotals(blocks)
    sweep(blocks, family, q.natural, log_mean(q.counts_by_cluster[home] - own), at_home)
    best, target = scores.scatter(1, home[:, None], -torch.inf).max(1)
    gains = best - at_home.total() - q.log_pi[home]
    gains[q.sizes[home] < 1.5] = -torch.inf  # moving a lone group is a merge
    ids = state.cluster_ids

    def transfers_of(groups: Tensor) -> list[tuple[int, int, int]]:
        ends = zip(groups.tolist(), home[groups].tolist(), target[groups].tolist(), strict=True)
        return [(group, ids[source], ids[goal]) for group, source, goal in ends]

    # In large group clusters the transfers barely interact, so try them all at once first.
    if len(gaining := (gains > 0).nonzero()[:, 0]) > 1:
        yield Proposal(float(gains[gaining].sum()), partial(_transfer, transfers_of(gaining)))
    top = gains.topk(min(tuning.MOST_SINGLE_MOVES, int(gains.isfinite().sum())))
    candidates = list(zip(top.values.tolist(), transfers_of(top.indices), strict=True))
    yield from together_then_alone(candidates, _transfer, lambda item: item[1:])


def _transfer(chosen: list[tuple[int, int, int]], state: State) -> State | None:
    places = {cluster: k for k, cluster in enumerate(state.cluster_ids)}
    pairs = [(group, places[target]) for group, _, target in chosen if target in places]
    groups, targets = torch.tensor(pairs, dtype=torch.long).view(-1, 2).T
    away = state.rho[groups, targets] < 0.5
    if not away.any():
        return None
    rho = state.rho.index_fill(0, groups[away], 0)
    rho[groups[away], targets[away]] = 1
    return state.replace(rho=rho)


def closures(state: State, blocks: Blocks, rng: np.random.Generator) -> Iterator[Proposal]:
    """Zero a group cluster's weight on an atom that others mostly use. Small counts go first."""
    counts_by_cluster = state.factors.counts_by_cluster
    cells = (
        (counts_by_cluster > 0.5) & (counts_by_cluster < counts_by_cluster.sum(0) / 2)
    ).nonzero()
    sizes = counts_by_cluster[cells[:, 0], cells[:, 1]].numpy()
    for i in np.argsort(np.log(sizes) + rng.gumbel(size=len(sizes)) / 2):
        cluster, atom = cells[i].tolist()
        yield Proposal(-sizes[i], partial(_close, state.cluster_ids[cluster], state.atom_ids[atom]))


def _close(cluster: int, atom: int, state: State) -> State | None:
    if cluster not in state.cluster_ids or atom not in state.atom_ids:
        return None
    counts = state.counts.clone()
    counts[:, state.atom_ids.index(atom)] *= 1 - state.rho[:, state.cluster_ids.index(cluster)]
    return state.replace(counts=counts)


def weight_perturbations(
    state: State, blocks: Blocks, rng: np.random.Generator
) -> Iterator[Proposal]:
    """Run CAVI with a few rows added to every count, and then with a few taken away.

    By itself CAVI never refills a weight near zero, and is slow to empty a small one.
    """
    for _ in range(tuning.PERTURBATIONS):
        most = tuning.PERTURBING_ROWS
        opening, closing = rng.uniform(most / 10, most), rng.uniform(0, most)
        yield Proposal(-1.0, partial(_perturb, blocks, opening, closing))


def _perturb(blocks: Blocks, opening: float, closing: float, state: State) -> State:
    for shift in [opening] * tuning.OPENING_STEPS + [-closing] * tuning.CLOSING_STEPS:
        state = cavi.step(state, blocks, state.factors.reopened(shift))
    return state
