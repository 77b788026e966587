"""The search when the number of classes or of kinds is fixed: many starts, and no moves there."""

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

SEARCHED_ROWS = 30_000
STARTS, FINALISTS, GROUPINGS = 20, 4, 8
SHORT, LONG = 18, 300  # iterations, for every start and for the finalists
SETTLED = 0.01  # nats a cycle
ROWS_A_SEED, MOST_ROUNDS = 6, 5


def find_classes(job: Job, effort: float, starts: int | None) -> State:
    """A state of some of the rows. The classes are found first, as if all groups were alike."""
    data = subsample(job.blocks.data, SEARCHED_ROWS, job.random.subsample(0))
    blocks = job.blocks if data is job.blocks.data else job.blocks.over(data)
    n_starts = starts or max(2, round(STARTS * effort))
    pooled = _race([_start(job, blocks, start) for start in range(n_starts)], job, blocks)
    if job.model.fixed_numbers()[0]:
        return find_kinds(job, pooled, blocks, effort)
    search, rng = Search(job, blocks, "grouping", tuning.PATIENCE), job.random.race_lap(0, 0)
    state = search.settle(_grouped(pooled[0], blocks, pooled[0].bound.group_law.size, rng))
    for _ in range(MOST_ROUNDS):
        before, state = state, search.round(state, CLUSTER_MOVES, rng)
        if state.elbo < before.elbo + search.noise:
            break
    return max(state, pooled[0], key=lambda state: state.elbo)


def find_kinds(job: Job, states: list[State], blocks: Blocks, effort: float) -> State:
    """The best of some groupings of these states' groups."""
    if (n_kinds := states[0].bound.group_law.size) == 1:
        return states[0]
    entrants = [
        _grouped(state, blocks, n_kinds, job.random.race_lap(0, start))
        for start, state in zip(range(max(2, round(GROUPINGS * effort))), cycle(states))
    ]
    return _race(entrants, job, blocks)[0]


def _start(job: Job, blocks: Blocks, start: int) -> State:
    """From k-means or, every other time, from a few random rows for each class."""
    bound, rng = job.bound_model(), job.random.race_start(start)
    family, k = bound.family, bound.obs_law.size
    encoded = sample_encoded(blocks.data, family, rng)[1]
    labels = torch.zeros(1) if start % 2 else kmeans(family.coordinates(encoded).T, k, rng)
    if start % 2 or labels.max() + 1 < k:
        encoded = encoded[:, rng.integers(encoded.shape[1], size=k * ROWS_A_SEED)]
        labels = torch.arange(k).repeat(ROWS_A_SEED)
    statistics = hard_statistics(family, encoded, one_hot(labels, k).T)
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
    state = optimum.state
    if missing := state.bound.obs_law.size - state.n_atoms:
        state = state.select_atoms([*range(state.n_atoms), *[0] * missing])
        state.statistics[-missing:], state.counts[:, -missing:] = 0, 0
    # These outweigh the labels, by which atoms are otherwise ranked and dropped.
    return Optimum(state, optimum.converged, 1e9 * state.counts.sum(0).numpy() + 1)
