"""The search when the number of classes or of kinds is fixed: many starts, and no moves there."""

from dataclasses import replace
from itertools import cycle

import numpy as np
import torch
from torch.nn.functional import one_hot

from torchsan.common.floors import TINY
from torchsan.inference.engine import cavi
from torchsan.inference.engine.batches import subsample
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.starts import hard_statistics, kmeans, sample_encoded
from torchsan.inference.engine.state import State
from torchsan.inference.job import Job
from torchsan.inference.posterior.variational import Optimum
from torchsan.inference.search import tuning
from torchsan.inference.search.local import Search
from torchsan.inference.search.schedule import CLUSTER_MOVES
from torchsan.kernels.categorical import CategoricalFamily, CategoriesWithoutPrior

SEARCHED_ROWS = 30_000
STARTS, FINALISTS, GROUPINGS = 20, 4, 8
SHORT, LONG = 18, 300  # iterations, for every start and for the finalists
SETTLED = 0.01  # nats a cycle
ROWS_A_SEED, ROWS_A_GROUP, SPILL, MOST_ROUNDS = 6, 40, 0.1, 5


def by_likelihood(job: Job) -> Job:
    """The job without the prior on categories, which would empty any class that adds little."""
    if type(family := job.blocks.family) is not CategoricalFamily:
        return job
    old, initial, plain = job.blocks, job.initial, _recast(family, CategoriesWithoutPrior)
    blocks = Blocks(old.data, plain, old.placement, old.requested_rows, old.processes, old.resident)
    initial = initial and replace(initial, bound=initial.bound._replace(family=plain))
    return replace(job, blocks=blocks, initial=initial)


def _recast(family: CategoricalFamily, kind: type[CategoricalFamily]) -> CategoricalFamily:
    return kind(family.levels, family.sizes, family.named, family.concentration)


def find_classes(job: Job, effort: float, starts: int | None) -> State:
    """A state of some of the rows. The classes are found first, as if all groups were alike."""
    data = subsample(job.blocks.data, SEARCHED_ROWS, job.random.subsample(0))
    blocks = job.blocks if data is job.blocks.data else job.blocks.over(data)
    n_starts = starts or max(2, round(STARTS * effort))
    pooled = _race([_start(job, blocks, start) for start in range(n_starts)], job, blocks)
    if (kinds := job.model.fixed_numbers()[0]) == 1:
        return pooled[0]
    # Some classes show only in how the groups differ, so other starts take theirs from groups.
    fresh = [_start(job, blocks, n_starts + start, by_group=True) for start in range(n_starts // 2)]
    n_kinds = kinds or min(pooled[0].n_atoms + 1, pooled[0].bound.group_law.size)
    state = find_kinds(job, pooled + fresh, blocks, n_kinds, effort)
    if kinds:
        return state
    search, rng = Search(job, blocks, "grouping", tuning.PATIENCE), job.random.race_lap(1, 0)
    state = search.settle(state)
    for _ in range(MOST_ROUNDS):
        before, state = state, search.round(state, CLUSTER_MOVES, rng)
        if state.elbo < before.elbo + search.noise:
            break
    return max(state, pooled[0], key=lambda state: state.elbo)


def find_kinds(job: Job, states: list[State], blocks: Blocks, n_kinds: int, effort: float) -> State:
    """The best of some groupings of these states' groups."""
    entrants = [
        _grouped(state, blocks, n_kinds, job.random.race_lap(0, start))
        for start, state in zip(range(max(len(states), round(GROUPINGS * effort))), cycle(states))
    ]
    return _race(entrants, job, blocks)[0]


def _start(job: Job, blocks: Blocks, start: int, by_group: bool = False) -> State:
    """From k-means, from a few random rows for each class, or from a group's rows for each."""
    bound, rng = job.bound_model(), job.random.race_start(start)
    family, k = bound.family, bound.obs_law.size
    index, encoded = sample_encoded(blocks.data, family, rng)
    labels = (
        torch.full((1,), -1)
        if start % 2 or by_group
        else kmeans(family.coordinates(encoded).T, k, rng)
    )
    if by_group:
        groups = blocks.data.groups_of(index)
        chosen = np.resize(rng.permutation(np.unique(groups)), k)
        rows = [rng.choice(np.flatnonzero(groups == j), ROWS_A_GROUP) for j in chosen]
        encoded, labels = (
            encoded[:, np.concatenate(rows)],
            torch.arange(k).repeat_interleave(ROWS_A_GROUP),
        )
    elif labels.max() + 1 < k:
        encoded = encoded[:, rng.integers(encoded.shape[1], size=k * ROWS_A_SEED)]
        labels = torch.arange(k).repeat(ROWS_A_SEED)
    # Every class takes a little of every row, since EM never leaves a probability of 0.
    shares = one_hot(labels, k).T + SPILL * family.discrete
    statistics = hard_statistics(family, encoded, shares)
    rho = statistics.new_ones(blocks.data.n_groups, 1)
    bound = bound._replace(family=family.adapt(statistics))
    return cavi.step(State.initial(bound, rho, rho.repeat(1, k), statistics), blocks)


def _grouped(state: State, blocks: Blocks, n_kinds: int, rng: np.random.Generator) -> State:
    """With the groups clustered afresh by their shares."""
    shares = state.counts / state.counts.sum(1, keepdim=True).clamp(min=TINY)
    rho = one_hot(kmeans(shares.sqrt(), n_kinds, rng)).double()
    state = cavi.step(State.initial(state.bound, rho, state.counts, state.statistics), blocks)
    return cavi.adopt(state.factors, blocks)


def _race(states: list[State], job: Job, blocks: Blocks) -> list[State]:
    """The finalists, best first."""
    entrants = list(enumerate(states))
    for iterations in SHORT, LONG:
        for place, (start, state) in enumerate(entrants):
            state = cavi.converge(state.with_adapted_prior(), blocks, SETTLED, iterations)[0]
            job.reporter.tell_state("starts", state, blocks, start)
            entrants[place] = start, state
        entrants = sorted(entrants, key=lambda pair: -pair[1].elbo)[:FINALISTS]
    return [state for _, state in entrants]


def with_every_class(optimum: Optimum) -> Optimum:
    """With any class that emptied put back, and all of them reported, by expected size."""
    if isinstance(family := (state := optimum.state).bound.family, CategoriesWithoutPrior):
        state = state.replace(bound=state.bound._replace(family=_recast(family, CategoricalFamily)))
    if missing := state.bound.obs_law.size - state.n_atoms:
        state = state.select_atoms([*range(state.n_atoms), *[0] * missing])
        state.statistics[-missing:], state.counts[:, -missing:] = 0, 0
    # These outweigh the labels, by which atoms are otherwise ranked and dropped.
    return Optimum(state, optimum.converged, 1e9 * state.counts.sum(0).numpy() + 1)
