"""Splitting atoms, and giving birth to atoms where rows are badly explained."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchsan.backends.llvm.sweep import Assigned
from torchsan.common.floors import SMALL, TINY
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.fused import Watcher
from torchsan.inference.engine.starts import encode_filled, hard_statistics, kmeans, sample_encoded
from torchsan.inference.engine.state import State
from torchsan.inference.engine.tiles import Block
from torchsan.inference.runtime.devices import Downloads
from torchsan.inference.search import tuning
from torchsan.inference.search.moves.fewer_atoms import disjoint_by_gain, merge_gains, priced_merges
from torchsan.inference.search.moves.proposal import Proposal, is_crowded, together_then_alone


class Split(NamedTuple):
    atom: int  # its identifier
    statistics: Tensor  # (2, S): of the two halves
    shares: Tensor  # (J,): of each group's count, the first half's


def splits(state: State, blocks: Blocks, rng: np.random.Generator) -> Iterator[Proposal]:
    """The cuts are random, so if none gains, offer only the best as a guess and cut again."""
    for _ in range(tuning.MOST_CUTS if state.n_atoms < state.bound.obs_law.size else 0):
        proposals = list(together_then_alone(_priced_splits(state, blocks, rng), _split))
        if proposals and proposals[0].gain > 0:
            yield from proposals
            return
        yield from proposals[:1] or [Proposal(-1.0, lambda _: None)]


def _priced_splits(
    state: State, blocks: Blocks, rng: np.random.Generator
) -> list[tuple[float, Split]]:
    """Halve every atom at once, let the halves settle, and see which would lose by merging."""
    doubled = cavi.step(halve_all(state, blocks, rng), blocks)
    doubled, _ = cavi.converge(doubled, blocks, 0.0, tuning.ATOM_SPLIT_ITERATIONS)
    first = torch.arange(0, doubled.n_atoms, 2)
    doubled, gains = merge_gains(doubled, blocks, first, first + 1)
    counts = doubled.counts.unflatten(1, (-1, 2)) + 1e-12
    shares = (counts[..., 0] / counts.sum(-1)).T
    halves = doubled.statistics.unflatten(0, (-1, 2))
    real = (counts.sum(0).amin(-1) > 1).tolist()
    return [
        (-float(gains[i]), Split(atom, halves[i], shares[i]))
        for i, atom in enumerate(state.atom_ids)
        if real[i]
    ]


def halve_all(state: State, blocks: Blocks, rng: np.random.Generator) -> State:
    """Cut each atom by a plane, across the line from its centre to one of its rows."""
    family, q = state.bound.family, state.factors
    index, encoded = sample_encoded(blocks.data, family, rng)
    groups = blocks.data.groups_of(index)
    density = family.log_density(q.natural, family.features(encoded))
    xi = (density + state.log_weights(groups).T).softmax(0).clamp_(min=SMALL)
    points = family.coordinates(encoded)
    centres = xi @ points.T / xi.sum(1, keepdim=True)
    # Half the cuts go through the centre. The others aim at a far row, and cut halfway to it.
    aim_far = torch.from_numpy(rng.random((len(xi), 1)) < 0.5)
    score = xi.log() - aim_far * density + torch.from_numpy(rng.gumbel(size=len(index)))
    directions = points.T[score.masked_fill(xi < 0.2 * xi.amax(1, True), -torch.inf).argmax(1)]
    directions -= centres
    cuts = (directions * (centres + aim_far * directions / 2)).sum(1, keepdim=True)
    beyond = directions @ points > cuts
    weights = torch.stack([xi * ~beyond, xi * beyond], 1)  # (L, 2, m)
    weights *= (state.counts.sum(0) / xi.sum(1))[:, None, None]
    shares = weights.sum(2) / weights.sum((1, 2))[:, None].clamp(min=TINY)
    doubled = state.select_atoms([i for i in range(state.n_atoms) for _ in range(2)])
    return doubled.replace(
        counts=doubled.counts * shares.flatten(),
        statistics=hard_statistics(family, encoded, weights.flatten(0, 1)),
    )


def _split(chosen: list[Split], state: State) -> State | None:
    before = state
    for atom, statistics, shares in chosen:
        i = state.atom_ids.index(atom) if atom in state.atom_ids else None
        if i is not None and state.bound.obs_law.has_room_beside(i, state.n_atoms):
            state = state.select_atoms([*range(i + 1), *range(i, state.n_atoms)])
            state.statistics[i : i + 2] = statistics  # select_atoms made copies
            state.counts[:, i : i + 2] *= torch.stack([shares, 1 - shares], 1)
    return None if state is before else state


class Birth(NamedTuple):
    statistics: Tensor  # (S,)
    groups: Tensor  # of the rows that it starts with


def births(state: State, blocks: Blocks, rng: np.random.Generator) -> Iterator[Proposal]:
    """Run k-means on the worst-fitted rows, and estimate each clump's gain as a new atom."""
    if state.n_atoms >= state.bound.obs_law.size:
        return
    family, data = state.bound.family, blocks.data
    worst = WorstRows(blocks, min(tuning.WORST_ROWS, data.n_rows // tuning.WORST_SHARE + 1))
    state.sweep(blocks, state.factors, worst)
    index, explained = worst.found()
    encoded, groups = encode_filled(data, family, index), torch.from_numpy(data.groups_of(index))
    candidates, rows_by_cluster = [], (state.rho.T @ state.counts).sum(1)
    for depth, n_clumps in enumerate(tuning.BIRTH_CLUMPS):
        n = max(1, len(index) >> 3 * (len(tuning.BIRTH_CLUMPS) - 1 - depth))
        member = one_hot(kmeans(family.coordinates(encoded[:, :n]).T, n_clumps, rng)).T.double()
        statistics = hard_statistics(family, encoded[:, :n], member)
        taken = member @ state.rho[groups[:n]]  # (clumps, K)
        rest = (rows_by_cluster - taken).clamp(min=0)
        weights = (taken + 1).lgamma() + (rest + 1).lgamma() - (taken + rest + 1).lgamma()
        gains = family.evidence(statistics) + weights.sum(1) - member @ explained[:n]
        for clump, gain in enumerate(gains.nan_to_num(-torch.inf).tolist()):
            rows = member[clump].nonzero()[:, 0]
            candidates.append((gain, (Birth(statistics[clump], groups[rows]), rows.tolist())))
    yield from together_then_alone(candidates, _give_birth, lambda item: item[1])


class WorstRows(Watcher):
    """Finds the n rows of lowest log-normaliser, over one sweep."""

    by_row = True

    def __init__(self, blocks: Blocks, n: int) -> None:
        self.blocks, self.n, self._downloads = blocks, n, Downloads()
        self._worst = np.empty(0, np.int64), np.empty(0)

    def __call__(self, block: Block, xi: Tensor, rows: Tensor) -> Callable[[], object]:
        index, real = block.rows, block.real  # holding the block would keep it on the device

        def keep(normalisers: Tensor) -> None:
            self._keep(index[real], normalisers.flatten().numpy()[real])

        return partial(self._downloads.later, keep, rows)

    def take(self, rows: slice, groups: slice, assigned: Assigned) -> None:
        self._keep(np.arange(rows.start, rows.stop), assigned.log_normalisers)

    def found(self) -> tuple[np.ndarray, Tensor]:
        """The sorted rows, worst first, and their normalisers."""
        self._downloads.finish()
        rows, values = self._lowest(*self.blocks.processes.gather(self._worst))
        return rows, torch.from_numpy(values)

    def _keep(self, rows: np.ndarray, values: np.ndarray) -> None:
        full = len(self._worst[1]) == self.n
        if (low := values < (self._worst[1][-1] if full else np.inf)).sum() > self.n:
            low &= values <= np.partition(values, self.n)[self.n]
        if low.any():
            self._worst = self._lowest(self._worst, (rows[low], values[low]))

    def _lowest(self, *parts: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        rows, values = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.lexsort((rows, values))[: self.n]
        return rows[order], values[order]


def _give_birth(chosen: list[tuple[Birth, list[int]]], state: State) -> State | None:
    before = state
    for (statistics, groups), _ in chosen:
        if state.bound.obs_law.has_room_beside(like := state.atom_for(groups), state.n_atoms):
            state = state.select_atoms([*range(state.n_atoms), like])
            state.statistics[-1] = statistics  # select_atoms made copies
            state.counts[:, -1] = groups.bincount(minlength=len(state.counts))
    return None if state is before else state


def exchanges(state: State, blocks: Blocks, rng: np.random.Generator) -> Iterator[Proposal]:
    """Split atoms beyond the limit L, then make the cheapest merges to get back within it."""
    while is_crowded(state):
        yield Proposal(-1.0, partial(_exchange, blocks, rng))


def _exchange(blocks: Blocks, rng: np.random.Generator, state: State) -> State:
    target, state = state.n_atoms, _overshoot(state, blocks, rng)
    while (excess := state.n_atoms - target) > 0:
        state, merges = priced_merges(state, blocks)
        # While some merges cost no ELBO, make only those. An atom joins one merge a round, so
        # filling the round would take a costly merge where a cheap one need only wait its turn.
        merges = [merge for merge in merges if merge[0] > -tuning.NOISE] or merges
        # Only some at a time, since each merge changes the gains of the merges near it.
        at_once = min(excess, max(excess // 2, tuning.FEWEST_MERGES))
        state = state.merge_atoms(disjoint_by_gain(merges)[:at_once])
    return state


def _overshoot(state: State, blocks: Blocks, rng: np.random.Generator) -> State:
    """Halve every atom and let the halves settle. Those that gained least are joined again."""
    n_kept = max(1, round(tuning.EXCHANGED_SHARE * state.n_atoms))
    state = cavi.step(halve_all(state, blocks, rng), blocks)
    for _ in range(tuning.EXCHANGE_STEPS):
        state = cavi.step(state, blocks, state.factors.reopened(tuning.EXCHANGE_ROWS))
    first = torch.arange(0, state.n_atoms, 2)
    state, gains = merge_gains(next(cavi.accelerate(state, blocks)), blocks, first, first + 1)
    undone = first[gains.round(decimals=5).argsort(stable=True)[n_kept:]]
    return state.merge_atoms([(atom, atom + 1) for atom in undone.tolist()])
