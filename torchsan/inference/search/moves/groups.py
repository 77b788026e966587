"""Moving single groups, and reopening or closing a cluster's weights."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.state import State
from torchsan.inference.engine.sweep import group_log_likelihoods, sweep
from torchsan.inference.engine.tiles import Block
from torchsan.inference.runtime.devices import Total
from torchsan.inference.search import tuning
from torchsan.inference.search.moves.proposal import Proposal, together_then_alone


def transfers(state: State, blocks: Blocks, rng: np.random.Generator) -> Iterator[Proposal]:
    """Offer each group the cluster that predicts its rows best, its own being judged without it.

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
    at_home = Total(blocks.placement.zeros(1, len(home)))

    def add_rows(block: Block, _: Tensor, normalisers: Tensor) -> Callable[[], object]:
        return partial(block.add_by_group, at_home, block.by_tile(normalisers[:, None]))

    own = state.rho.gather(1, home[:, None]) * state.counts
    sweep(blocks, family, q.natural, log_mean(q.counts_by_cluster[home] - own), add_rows)
    best, target = scores.scatter(1, home[:, None], -torch.inf).max(1)
    gains = best - blocks.processes.collect(at_home.sum)[0][0] - q.log_pi[home]
    gains[q.sizes[home] < 1.5] = -torch.inf  # moving a lone group is a merge
    ids = state.cluster_ids

    def transfers_of(groups: Tensor) -> list[tuple[int, int, int]]:
        ends = zip(groups.tolist(), home[groups].tolist(), target[groups].tolist(), strict=True)
        return [(group, ids[source], ids[goal]) for group, source, goal in ends]

    # In clusters of many groups, one's leaving hardly changes another's prospects.
    if len(eager := (gains > 0).nonzero()[:, 0]) > 1:
        yield Proposal(float(gains[eager].sum()), partial(_transfer, transfers_of(eager)))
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
    """Close one cluster's weight on an atom that is mostly others', the smallest first."""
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
    """Run CAVI with a few rows added to every weight, and then with a few taken away.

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
