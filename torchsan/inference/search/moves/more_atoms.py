"""Splitting atoms, and giving birth to atoms where rows are badly explained."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchsan.backends.interface import Assignment, Request
from torchsan.common.floors import SMALL, TINY
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.observers import SweepObserver
from torchsan.inference.engine.starts import encode_filled, hard_statistics, kmeans, sample_encoded
from torchsan.inference.engine.state import State
from torchsan.inference.engine.sweep import assign_rows
from torchsan.inference.search.costs import is_near_limit
from torchsan.inference.search.moves.fewer_atoms import disjoint_by_gain, merge_gains, scored_merges
from torchsan.inference.search.moves.proposal import Context, Proposal, together_then_alone
from torchsan.inference.search.settings import SearchSettings


class Split(NamedTuple):
    atom: int  # its identifier
    statistics: Tensor  # (2, S): of the two halves
    shares: Tensor  # (J,): of each group's count, the first half's


def splits(state: State, context: Context) -> Iterator[Proposal]:
    """The cuts are random, so if none gains, offer only the best as a guess and cut again."""
    if state.n_atoms >= state.bound.obs_law.size:
        return
    for _ in range(context.settings.atom_split_attempts):
        proposals = list(together_then_alone(_scored_splits(state, context), _split))
        if proposals and proposals[0].gain > 0:
            yield from proposals
            return
        # Even with nothing to propose, the search must get its chance to stop before the next cut.
        yield proposals[0] if proposals else Proposal(-1.0, lambda _: None)


def _scored_splits(state: State, context: Context) -> list[tuple[float, Split]]:
    """Halve every atom at once, run CAVI, and see which halves would lose by merging again."""
    blocks = context.blocks
    doubled = cavi.step(_halve_all(state, context), blocks)
    doubled, _ = cavi.converge(doubled, blocks, 0.0, context.settings.atom_split_iterations)
    first = torch.arange(0, doubled.n_atoms, 2)
    doubled, gains = merge_gains(doubled, blocks, first, first + 1)
    counts = doubled.counts.unflatten(1, (-1, 2)) + 1e-12
    shares = (counts[..., 0] / counts.sum(-1)).T
    halves = doubled.statistics.unflatten(0, (-1, 2))
    both_have_rows = (counts.sum(0).amin(-1) > 1).tolist()
    return [
        (-float(gains[i]), Split(atom, halves[i], shares[i]))
        for i, atom in enumerate(state.atom_ids)
        if both_have_rows[i]
    ]


def _halve_all(state: State, context: Context) -> State:
    """Cut each atom by a plane, across the line from its centre to one of its rows."""
    blocks, _, rng = context
    family = state.bound.family
    groups, encoded = sample_encoded(blocks.data, family, rng)
    log_weights = state.log_weights(groups)
    natural = state.factors.natural
    xi = natural.new_empty(state.n_atoms, len(groups))
    assigned = assign_rows(family, natural, encoded, log_weights, Request(by_row=True, xi=xi))
    xi.clamp_(min=SMALL)
    density = xi.log() + assigned.log_normalisers - log_weights.T
    points = family.coordinates(encoded)
    centres = xi @ points.T / xi.sum(1, keepdim=True)
    # Half the cuts go through the centre. The others aim at a far row, and cut halfway to it.
    aim_far = torch.from_numpy(rng.random((len(xi), 1)) < 0.5)
    score = xi.log() - density.where(aim_far, 0) + torch.from_numpy(rng.gumbel(size=len(groups)))
    score.masked_fill_(xi < 0.2 * xi.amax(1, keepdim=True), -torch.inf)  # other atoms' rows
    directions = points.T[score.argmax(1)] - centres
    on_plane = centres + directions.where(aim_far, 0) / 2
    beyond = directions @ points > (directions * on_plane).sum(1, keepdim=True)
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
    rows: list[int]  # that it starts with, by their rank among the worst-fitted
    groups: Tensor  # of those rows


def births(state: State, context: Context, worst: "WorstRows | None" = None) -> Iterator[Proposal]:
    """Run k-means on the worst-fitted rows, and estimate each cluster's gain as a new atom.

    Finding those rows takes a sweep, unless an earlier one has given the `worst`.
    """
    if state.n_atoms >= state.bound.obs_law.size:
        return
    blocks, settings, rng = context
    data = blocks.data
    family = state.bound.family
    if worst is None:
        worst = WorstRows(blocks, settings)
        state.sweep(blocks, state.factors, worst)
    index, log_densities = worst.found()
    encoded = blocks.encoded_on_device(index)
    if encoded is None:
        encoded = encode_filled(data, family, index)
    groups = torch.from_numpy(data.groups_of(index))
    rows_by_cluster = (state.rho.T @ state.counts).sum(1)
    candidates = []
    for one_in, n_atoms in settings.birth_candidates:
        n = max(1, len(index) // one_in)
        member = one_hot(kmeans(family.coordinates(encoded[:, :n]).T, n_atoms, rng)).T.double()
        statistics = hard_statistics(family, encoded[:, :n], member)
        taken = member @ state.rho[groups[:n]]  # (new atoms, K)
        rest = (rows_by_cluster - taken).clamp(min=0)
        weight_evidence = (taken + 1).lgamma() + (rest + 1).lgamma() - (taken + rest + 1).lgamma()
        gains = family.evidence(statistics) + weight_evidence.sum(1) - member @ log_densities[:n]
        for atom, gain in enumerate(gains.nan_to_num(-torch.inf).tolist()):
            rows = member[atom].nonzero()[:, 0]
            candidates.append((gain, Birth(statistics[atom], rows.tolist(), groups[rows])))
    for proposal in together_then_alone(candidates, _add_atoms, lambda birth: birth.rows):
        yield proposal._replace(margin=settings.birth_margin)


class WorstRows(SweepObserver):
    """Finds the n rows of lowest log-normaliser, over one sweep."""

    by_row = True

    def __init__(self, blocks: Blocks, settings: SearchSettings) -> None:
        self.blocks = blocks
        self.n = min(settings.birth_max_rows, blocks.data.n_rows // settings.birth_one_in + 1)
        self._limit = np.inf
        self._kept = [(np.empty(0, np.int64), np.empty(0))]

    def take(self, rows: slice, assigned: Assignment) -> None:
        values = assigned.log_normalisers
        low = np.flatnonzero(values < self._limit)
        if len(low) > self.n:
            low = low[values[low] <= np.partition(values[low], self.n)[self.n]]
        self.blocks.data.expect(rows.start + low)
        self._kept.append((rows.start + low, values[low]))
        if sum(len(part) for part, _ in self._kept) > 2 * self.n:
            self._kept = [self._lowest(self._kept)]
            self._limit = self._kept[0][1][-1]

    def found(self) -> tuple[np.ndarray, Tensor]:
        """The rows, worst first, and their normalisers."""
        self.blocks.share_held_rows()
        rows, values = self._lowest(self.blocks.processes.gather(self._lowest(self._kept)))
        return rows, torch.from_numpy(values)

    def _lowest(self, parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        rows, values = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.lexsort((rows, values))[: self.n]
        return rows[order], values[order]


def _add_atoms(chosen: list[Birth], state: State) -> State | None:
    before = state
    for statistics, _, groups in chosen:
        template = state.atom_for(groups)
        if state.bound.obs_law.has_room_beside(template, state.n_atoms):
            state = state.select_atoms([*range(state.n_atoms), template])
            state.statistics[-1] = statistics  # select_atoms made copies
            state.counts[:, -1] = groups.bincount(minlength=len(state.counts))
    return None if state is before else state


def exchanges(state: State, context: Context) -> Iterator[Proposal]:
    """Split atoms beyond the limit L, then make the cheapest merges to get back within it."""
    while is_near_limit(state, context.settings):
        yield Proposal(-1.0, partial(_exchange, context))


def _exchange(context: Context, state: State) -> State:
    settings = context.settings
    n_atoms = state.n_atoms
    state = _split_better_half(state, context)
    while (excess := state.n_atoms - n_atoms) > 0:
        state, merges = scored_merges(state, context)
        # While some merges cost no ELBO, make only those. An atom joins one merge a round, so
        # filling the round would take a costly merge where a cheap one need only wait its turn.
        merges = [(gain, pair) for gain, pair in merges if gain > -settings.min_gain] or merges
        # Only some at a time, since each merge changes the gains of the merges near it.
        at_once = min(excess, max(excess // 2, settings.exchange_min_merges))
        state = state.merge_atoms(disjoint_by_gain(merges)[:at_once])
    return state


def _split_better_half(state: State, context: Context) -> State:
    """Halve every atom and run CAVI. The half of them that gained least are then merged again."""
    blocks = context.blocks
    settings = context.settings
    n_kept = max(1, round(state.n_atoms / 2))
    state = cavi.step(_halve_all(state, context), blocks)
    for _ in range(settings.exchange_steps):
        state = cavi.step(
            state, blocks, state.factors.with_pseudo_counts(settings.exchange_pseudo_count)
        )
    first = torch.arange(0, state.n_atoms, 2)
    state, gains = merge_gains(next(cavi.accelerate(state, blocks)), blocks, first, first + 1)
    undone = first[gains.round(decimals=5).argsort(stable=True)[n_kept:]]
    return state.merge_atoms([(atom, atom + 1) for atom in undone.tolist()])
