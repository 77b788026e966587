"""Merging and splitting group clusters. The counts price these moves without a sweep."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.state import State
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
    """About what π's evidence changes by when a cluster becomes two of these sizes."""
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
    """Two-cluster CAVI on one cluster's counts (m, L), grown from several odd members at once.

    Returns the best gain, and each member's probability of leaving (m,).
    """
    weighted = counts * rho[:, None]
    whole = weighted.sum(0)
    shares = (whole + 1e-9) / whole.sum()
    expected = counts.sum(1, keepdim=True) * shares
    deviance = (rho * torch.xlogy(counts, counts / expected).sum(1)).clamp(min=1e-9)
    noise = torch.from_numpy(rng.gumbel(size=len(rho)))
    noise[deviance.argmax()] = torch.inf
    seeds = counts[(deviance.log() + noise).topk(min(tuning.CLUSTER_SPLIT_SEEDS, len(rho))).indices]
    seeds = seeds + len(shares) * shares / 2
    logits = (seeds / seeds.sum(1, keepdim=True) / shares).log() @ counts.T  # (seeds, m)
    for _ in range(tuning.CLUSTER_SPLIT_STEPS):
        leaving = logits.sigmoid()
        counts_by_cluster, size = leaving @ weighted, leaving @ rho
        halves = torch.stack([counts_by_cluster, (whole - counts_by_cluster).clamp_(min=0)])
        log_omega, rest = law.expected_log(halves), rho.sum() - size
        bias = ((size + 0.5) / (rest + 0.5)).log()
        logits = torch.addmm(bias[:, None], log_omega[0] - log_omega[1], counts.T)
    entropy = (torch.special.entr(leaving) + torch.special.entr(1 - leaving)) @ rho
    gains = law.evidence(halves).sum(0) - law.evidence(whole) + entropy
    gains += _division_cost(state, size, rest)
    gains[size.minimum(rest) < 0.5] = -torch.inf
    best = gains.round(decimals=4).argmax()  # mirror-image divisions tie; rounding must not decide
    return float(gains[best]), leaving[best]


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
