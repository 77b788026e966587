"""CAVI with a search: the best of a few starts, moves on growing subsamples, and a final run."""

import math
from dataclasses import dataclass, replace
from itertools import cycle, islice

from torchsan.data.holding import content_order
from torchsan.formats import checkpoint
from torchsan.inference.engine import cavi
from torchsan.inference.engine.float32 import use_float32
from torchsan.inference.engine.layouts import surrogate
from torchsan.inference.engine.minibatches import subsample
from torchsan.inference.engine.starts import from_surrogate, kmeans_start
from torchsan.inference.engine.state import State
from torchsan.inference.job import Job
from torchsan.inference.posterior.variational import Optimum
from torchsan.inference.search import fixed
from torchsan.inference.search.costs import is_near_limit, is_saturated, sweep_cost
from torchsan.inference.search.local import Search, cavi_cycles
from torchsan.inference.search.schedule import EVERY_MOVE, FINALIST_MOVES, START_MOVES
from torchsan.inference.search.settings import SearchSettings
from torchsan.inference.settings import CAVI

CYCLES_PER_CHECKPOINT = 10
# The usual numbers of sweeps, for the progress estimate only.
FIRST_STAGE_SWEEPS = 400
LATER_SWEEPS = 35
FINAL_SWEEPS = 15


@dataclass(frozen=True)
class SearchPosition:
    tag = checkpoint.SEARCH
    stage: int = 0
    round: int = 0
    idle_rounds: int = 0  # since the last one that gained enough
    in_content_order: bool = True  # if the data is small enough


@dataclass(frozen=True)
class FinalPosition:
    tag = checkpoint.FINAL_CAVI
    iterations: int = 0
    converged: bool = False


def solve(job: Job, method: CAVI) -> Optimum:
    settings = SearchSettings.of(method)
    n_rows = job.blocks.data.total_rows
    # A subsample could lose an earlier fit's rare atoms.
    sizes = settings.stage_sizes(n_rows) if job.initial is None else [n_rows]
    most = settings.stage_growth * job.blocks.data.sample.n_rows  # a larger one would add no rows
    sizes = [size for size in sizes if size < most or size == n_rows]
    progress = job.reporter.progress_estimate
    progress.plan([*usual_rows(sizes, settings), FINAL_SWEEPS * n_rows])
    job.resumer.expect(SearchPosition, FinalPosition)
    position, state = job.resumer.restore_state(FinalPosition, job.bound_model())
    if state is None:
        state = search_in_stages(job, sizes, settings, method.starts)
        if job.model.n_classes:  # the classes were found on a subsample
            state = cavi.init_from_globals(state.factors, job.blocks)
    progress.enter(len(sizes), job.blocks.rows_swept)
    return _final_run(job, state, position, method, settings)


def usual_rows(sizes: list[int], settings: SearchSettings) -> list[float]:
    """How many rows each stage is expected to sweep, for the progress estimate."""
    return [
        settings.effort * n * (FIRST_STAGE_SWEEPS if settings.fits_first_stage(n) else LATER_SWEEPS)
        for n in sizes
    ]


def search_in_stages(
    job: Job, sizes: list[int], settings: SearchSettings, n_starts: int | None = None
) -> State:
    """Search subsamples of these sizes in turn, and return the last one's state.

    The search draws rows and groups by their places, and its path decides the optimum. So it runs
    on a copy in the order of their content, unless that would be too large.
    """
    data = job.blocks.data
    position, _ = job.resumer.restore(SearchPosition)
    # The sample of unsorted rows is in such an order already.
    is_sampled = data.sample.n_rows < data.total_rows
    if not position.in_content_order or is_sampled or data.n_rows > content_order.most_rows(data):
        return _search(job, sizes, settings, n_starts)
    ordered, groups = content_order.in_content_order(data)
    state = _search(replace(job, blocks=job.blocks.over(ordered)), sizes, settings, n_starts)
    if len(state.rho) < data.n_groups:  # of a subsample, from which only the factors are taken
        return state
    places = groups.argsort()
    return state.replace(rho=state.rho[places], counts=state.counts[places])


def _search(job: Job, sizes: list[int], settings: SearchSettings, n_starts: int | None) -> State:
    """With `model.classes` the number of atoms is fixed, and `fixed` searches, in one stage."""
    n_kinds = job.model.n_kinds
    n_classes = job.model.n_classes
    if n_classes and job.initial:
        return cavi.init_from_globals(job.initial.with_pseudo_counts(), job.blocks)
    if n_classes:
        job.reporter.progress_estimate.enter(0, job.blocks.rows_swept)
        return fixed.find_classes(job, settings, n_starts)
    position, state = job.resumer.restore_state(SearchPosition, job.bound_model())
    for stage in range(position.stage, len(sizes)):
        data = subsample(job.blocks.data, sizes[stage], job.random.subsample(stage))
        blocks = use_float32(job.blocks if data is job.blocks.data else job.blocks.over(data))
        phase = f"searching {data.total_rows:,} rows"
        search = Search(
            job, blocks, phase, settings.patience_for(data.total_rows), settings=settings
        )
        job.reporter.progress_estimate.enter(stage, blocks.rows_swept)
        if state is None or stage > position.stage:  # otherwise this stage is being resumed
            earlier = job.initial if state is None else state.factors
            if earlier is None:
                state = search.converge(_best_start(search, n_starts))
            else:
                state = search.converge(
                    cavi.init_from_globals(earlier.with_pseudo_counts(), blocks)
                )
            position = replace(position, stage=stage, round=0, idle_rounds=0)
        state = _run_rounds(search, state, position)
    assert state is not None
    if n_kinds and state.n_clusters < n_kinds:
        return fixed.find_kinds(job, [state], blocks, n_kinds, settings)
    return state


def _best_start(search: Search, n_starts: int | None) -> State:
    """Successive halving: every start tries a few moves, and the better half try a few more."""
    job = search.job
    blocks = search.blocks
    settings = replace(search.settings, trial_cycles=search.settings.start_cycles)
    search = replace(search, phase="starts", patience=0, settings=settings)
    model = job.bound_model()
    shared = surrogate(model)
    max_atoms = shared.obs_law.size
    if blocks.data.n_rows < blocks.width:  # fewer rows than statistics in an atom: start with few
        max_atoms = min(max_atoms, max(blocks.data.n_rows // settings.wide_rows_per_atom, 3))
    n_starts = n_starts or max(1, round(settings.starts * settings.effort))
    states: dict[int, State] = {}
    for start, divisor in enumerate(islice(cycle(settings.start_atom_divisors), n_starts)):
        search = replace(search, start=start)
        n_atoms = max(1, max_atoms // divisor)
        state = kmeans_start(
            shared, blocks, shared.group_law.size, n_atoms, job.random.start(start)
        )
        state = search.converge(_warm_up(search, state))
        rng = job.random.start_moves(0, start)
        states[start] = search.try_moves(state, START_MOVES, rng)
        ranked = sorted(states, key=lambda start: -states[start].elbo)
        if start > 0 and is_saturated(states[ranked[0]], settings):
            break  # fewer atoms did worse, and another start with as many would do no better
    finalists = []
    for start in ranked[: math.ceil(len(ranked) / 2)]:
        rng = job.random.start_moves(1, start)
        finalists.append(replace(search, start=start).try_moves(states[start], FINALIST_MOVES, rng))
    best = max(finalists, key=lambda state: state.elbo)
    return best if shared is model else from_surrogate(best, model, blocks)


def _warm_up(search: Search, state: State) -> State:
    """CAVI with shrinking pseudo-counts on the weights, so that none hits zero early by chance."""
    blocks = search.blocks
    settings = search.settings
    if state.n_atoms == 1:
        return cavi.step(state, blocks)
    for step in range(settings.warm_up_steps):
        q = state.factors
        if (step + 1) % settings.warm_up_regroup_every == 0:
            state = state.replace(rho=cavi.infer_groups(q.with_pseudo_counts(), blocks))
        pseudo_count = (1 - (step + 1) / settings.warm_up_steps) / 2
        state = cavi.step(state, blocks, q.with_pseudo_counts(pseudo_count))
        if step % settings.warm_up_regroup_every == 0:
            search.report(state)
    return state


def _run_rounds(search: Search, state: State, position: SearchPosition) -> State:
    """Rounds of every move, until they gain less than their sweeps cost.

    Below the limit L, a change in the number of group clusters or atoms is worth any cost.
    """
    blocks = search.blocks
    settings = search.settings
    max_idle = 1
    if settings.fits_first_stage(blocks.data.total_rows):
        max_idle = max(1, round(settings.effort**0.5))
    while True:
        blocks.reset_precision()  # so that a resumed run takes the same path
        search.job.resumer.offer_state(position, state)
        if position.idle_rounds >= max_idle or (
            position.round > 0 and is_saturated(state, settings)
        ):
            return state
        before = state
        passes = blocks.passes
        rng = search.job.random.search_round(position.stage, position.round)
        state = search.try_moves(state, EVERY_MOVE, rng)
        min_gain = settings.round_gain * search.min_gain
        same_numbers = (state.n_clusters, state.n_atoms) == (before.n_clusters, before.n_atoms)
        if same_numbers or is_near_limit(state, settings):
            min_gain = max(min_gain, search.cost(state, blocks.passes - passes))
        gained = state.elbo - before.elbo > min_gain
        idle_rounds = 0 if gained else position.idle_rounds + 1
        position = replace(position, round=position.round + 1, idle_rounds=idle_rounds)


def _final_run(
    job: Job, state: State, position: FinalPosition, method: CAVI, settings: SearchSettings
) -> Optimum:
    """CAVI on all rows, until an iteration gains less than `tolerance` a row, or than it costs.

    The cost is ignored until `free_work` is spent. A tolerance below the default scales it down.
    """
    blocks = job.blocks
    cost = sweep_cost(state, blocks, settings) * min(1, method.tolerance / CAVI().tolerance)

    def next_position(position: FinalPosition, sweeps: int, gain: float) -> FinalPosition:
        iterations = position.iterations + sweeps
        min_gain = method.tolerance * blocks.data.total_rows
        if iterations * blocks.work >= settings.free_work * settings.effort**2:
            min_gain = max(min_gain, cost)
        return FinalPosition(iterations, converged=gain < sweeps * min_gain)

    if position.iterations == 0:
        elbo = state.elbo
        state = cavi.step(state.with_adapted_prior(), blocks)
        position = next_position(position, 1, abs(state.elbo - elbo))
        job.reporter.report_state("converging", state, blocks)
    while not position.converged and position.iterations < method.max_iterations:
        job.resumer.offer_state(position, state)
        # Extrapolation begins afresh after each checkpoint, so a resumed run takes the same path.
        for improved in islice(cavi_cycles(state, blocks), CYCLES_PER_CHECKPOINT):
            position = next_position(position, cavi.CYCLE, improved.elbo - state.elbo)
            state = improved
            job.reporter.report_state("converging", state, blocks)
            if position.converged or position.iterations >= method.max_iterations:
                break
    job.resumer.offer_state(position, state)
    return Optimum(state, position.converged)
