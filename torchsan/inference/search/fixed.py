"""The search when the number of classes or of kinds is fixed, where many starts replace moves."""

from dataclasses import replace
from itertools import cycle, islice

import numpy as np
import torch
from torch.nn.functional import one_hot

from torchsan.common.floors import TINY
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.minibatches import subsample
from torchsan.inference.engine.starts import hard_statistics, kmeans, sample_encoded
from torchsan.inference.engine.state import State
from torchsan.inference.job import Job
from torchsan.inference.posterior.variational import Optimum
from torchsan.inference.search.local import Search
from torchsan.inference.search.schedule import CLUSTER_MOVES
from torchsan.inference.search.settings import SearchSettings
from torchsan.kernels.categorical import CategoricalFamily, CategoriesWithoutPrior

ROWS_PER_RANDOM_CLASS = 6
ROWS_PER_GROUP_CLASS = 40
SMOOTHING = 0.1  # the share of every row that every class starts with


def without_category_prior(job: Job) -> Job:
    """The job without the prior on categories, which would empty any class that adds little."""
    old = job.blocks
    if type(old.family) is not CategoricalFamily:
        return job
    plain = _recast(old.family, CategoriesWithoutPrior)
    blocks = Blocks(old.data, plain, old.placement, old.requested_rows, old.processes, old.resident)
    initial = job.initial and replace(job.initial, bound=job.initial.bound._replace(family=plain))
    return replace(job, blocks=blocks, initial=initial)


def _recast(family: CategoricalFamily, kind: type[CategoricalFamily]) -> CategoricalFamily:
    return kind(family.levels, family.sizes, family.named, family.concentration)


def find_classes(job: Job, settings: SearchSettings, n_starts: int | None) -> State:
    """A state of a subsample. The classes are found first, as if all groups were alike."""
    data = subsample(job.blocks.data, settings.fixed_rows, job.random.subsample(0))
    blocks = job.blocks if data is job.blocks.data else job.blocks.over(data)
    n_starts = n_starts or max(2, round(settings.fixed_class_starts * settings.effort))
    starts = [_start(job, blocks, start, by_group=False) for start in range(n_starts)]
    pooled = _finalists(job, starts, blocks, settings)
    n_kinds = job.model.n_kinds
    if n_kinds == 1:
        return pooled[0]
    # Some classes show only in how the groups differ, so other starts take theirs from groups.
    starts = [_start(job, blocks, n_starts + i, by_group=True) for i in range(n_starts // 2)]
    if n_kinds:
        return find_kinds(job, pooled + starts, blocks, n_kinds, settings)
    n_kinds = min(pooled[0].n_atoms + 1, pooled[0].bound.group_law.size)
    search = Search(job, blocks, "grouping", settings.patience, settings=settings.without_costs())
    state = search.converge(find_kinds(job, pooled + starts, blocks, n_kinds, settings))
    rng = job.random.start_moves(1, 0)
    for _ in range(settings.fixed_max_rounds):
        elbo = state.elbo
        state = search.try_moves(state, CLUSTER_MOVES, rng)
        if state.elbo < elbo + search.min_gain:
            break
    return max(state, pooled[0], key=lambda state: state.elbo)


def find_kinds(
    job: Job, states: list[State], blocks: Blocks, n_kinds: int, settings: SearchSettings
) -> State:
    """The best of several starts, each from k-means on the groups' shares in one of the states."""
    n_starts = max(len(states), round(settings.fixed_kind_starts * settings.effort))
    starts = []
    for start, state in enumerate(islice(cycle(states), n_starts)):
        shares = state.counts / state.counts.sum(1, keepdim=True).clamp(min=TINY)
        rho = one_hot(kmeans(shares.sqrt(), n_kinds, job.random.start_moves(0, start))).double()
        state = cavi.step(State.initial(state.bound, rho, state.counts, state.statistics), blocks)
        starts.append(cavi.init_from_globals(state.factors, blocks))
    return _finalists(job, starts, blocks, settings)[0]


def _start(job: Job, blocks: Blocks, start: int, by_group: bool) -> State:
    """Each class from one group's rows; or else, in turn, from k-means and from random rows."""
    bound = job.bound_model()
    family = bound.family
    n_classes = bound.obs_law.size
    rng = job.random.start(start)
    groups, encoded = sample_encoded(blocks.data, family, rng)
    labels = None
    if by_group:
        chosen = np.resize(rng.permutation(np.unique(groups)), n_classes)
        rows = [rng.choice(np.flatnonzero(groups == j), ROWS_PER_GROUP_CLASS) for j in chosen]
        encoded = encoded[:, np.concatenate(rows)]
        labels = torch.arange(n_classes).repeat_interleave(ROWS_PER_GROUP_CLASS)
    elif start % 2 == 0:
        labels = kmeans(family.coordinates(encoded).T, n_classes, rng)
    if labels is None or labels.max() + 1 < n_classes:
        labels = torch.arange(n_classes).repeat(ROWS_PER_RANDOM_CLASS)
        encoded = encoded[:, rng.integers(encoded.shape[1], size=len(labels))]
    smoothing = SMOOTHING if family.discrete else 0.0  # EM never leaves a probability of 0
    statistics = hard_statistics(family, encoded, one_hot(labels, n_classes).T + smoothing)
    rho = statistics.new_ones(blocks.data.n_groups, 1)
    bound = bound._replace(family=family.adapt(statistics))
    return cavi.step(State.initial(bound, rho, rho.repeat(1, n_classes), statistics), blocks)


def _finalists(
    job: Job, starts: list[State], blocks: Blocks, settings: SearchSettings
) -> list[State]:
    """The best few after a short run of CAVI, run to convergence. The best comes first."""
    states = dict(enumerate(starts))
    ranked = list(states)
    for iterations in settings.fixed_iterations:
        for start in ranked:
            adapted = states[start].with_adapted_prior()
            states[start], _ = cavi.converge(adapted, blocks, settings.fixed_min_gain, iterations)
            job.reporter.report_state("starts", states[start], blocks, start)
        ranked = sorted(ranked, key=lambda start: -states[start].elbo)[: settings.fixed_finalists]
    return [states[start] for start in ranked]


def with_all_classes(optimum: Optimum) -> Optimum:
    """With any class that emptied put back, and all of them reported, by expected size."""
    state = optimum.state
    if isinstance(state.bound.family, CategoriesWithoutPrior):
        family = _recast(state.bound.family, CategoricalFamily)
        state = state.replace(bound=state.bound._replace(family=family))
    n_missing = state.bound.obs_law.size - state.n_atoms
    if n_missing:
        state = state.select_atoms(list(range(state.n_atoms)) + [0] * n_missing)
        state.statistics[-n_missing:] = 0
        state.counts[:, -n_missing:] = 0
    # These sizes outweigh the rows' labels, by which atoms are otherwise ranked and dropped.
    return Optimum(state, optimum.converged, 1e9 * state.counts.sum(0).numpy() + 1)
