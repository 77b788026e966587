"""CAVI with a search: race a few starts, search a subsample thoroughly, then grow to all rows."""

import math
from dataclasses import dataclass, replace
from itertools import cycle, islice

from torchsan.formats import checkpoint
from torchsan.inference.engine import cavi
from torchsan.inference.engine.batches import subsample
from torchsan.inference.engine.layouts import stand_in
from torchsan.inference.engine.quick import quicken
from torchsan.inference.engine.starts import from_stand_in, kmeans_start
from torchsan.inference.engine.state import Factors, State
from torchsan.inference.job import Job
from torchsan.inference.posterior.variational import Optimum
from torchsan.inference.search import fixed, tuning
from torchsan.inference.search.local import Budget, Search, climb
from torchsan.inference.search.schedule import EVERY_MOVE, RACE_LAPS
from torchsan.inference.settings import CAVI


@dataclass(frozen=True)
class Searching:
    """How far the search has come. With the state, it is all that resuming needs."""

    stage: int = 0
    round: int = 0
    quiet: int = 0  # rounds since the last real gain

    tag = checkpoint.SEARCH


def solve(job: Job, method: CAVI) -> Optimum:
    job.resumer.expect(Searching, Polishing)
    position, state = job.resumer.restore_state(Polishing, job.bound_model())
    sizes = stage_sizes(n_rows := job.blocks.data.n_rows, method.effort)
    if job.initial is not None:
        sizes = sizes[-1:]  # a subsample could lose the earlier fit's rare atoms
    job.reporter.progress_estimate.plan(
        [*usual_rows(sizes, method.effort), tuning.USUAL_POLISH * n_rows]
    )
    if state is None:
        state = search_in_stages(job, sizes, method.effort, method.starts)
        if job.model.fixed_numbers()[1]:  # it may be of a subsample
            state = cavi.adopt(state.factors, job.blocks)
    job.reporter.progress_estimate.enter(len(sizes), job.blocks.rows_swept)
    return polish(job, state, position, method)


def stage_sizes(n_rows: int, effort: float) -> list[int]:
    sizes, size = [], round(tuning.FIRST_STAGE_ROWS * max(effort, 1) ** 0.5)
    while 2 * size <= n_rows:
        sizes.append(size)
        size *= tuning.GROWTH
    return [*sizes, n_rows]


def usual_rows(sizes: list[int], effort: float) -> list[float]:
    """How many rows each stage is expected to sweep, for the progress estimate."""
    first, later = tuning.USUAL_SWEEPS
    return [effort * size * (first if _is_small(size, effort) else later) for size in sizes]


def search_in_stages(job: Job, sizes: list[int], effort: float, starts: int | None = None) -> State:
    """Search subsamples of these sizes in turn, and return the last one's state."""
    kinds, classes = job.model.fixed_numbers()
    if classes and job.initial:
        return cavi.adopt(job.initial.reopened(), job.blocks)
    if classes:
        job.reporter.progress_estimate.enter(0, job.blocks.rows_swept)
        return fixed.find_classes(job, effort, starts)
    position, state = job.resumer.restore_state(Searching, job.bound_model())
    for stage in range(position.stage, len(sizes)):
        search = _search_of(job, stage, sizes[stage], effort)
        job.reporter.progress_estimate.enter(stage, search.blocks.rows_swept)
        if state is None or stage > position.stage:
            earlier = job.initial if state is None else state.factors
            state = _enter(search, earlier, starts or max(1, round(tuning.STARTS * effort)))
            position = Searching(stage)
        state = _search_stage(search, state, position, effort)
    assert state is not None
    if kinds and state.n_clusters < kinds:
        return fixed.find_kinds(job, [state], search.blocks, kinds, effort)
    return state


def _search_of(job: Job, stage: int, n_rows: int, effort: float) -> Search:
    data = subsample(job.blocks.data, n_rows, job.random.subsample(stage))
    blocks = quicken(job.blocks if data is job.blocks.data else job.blocks.over(data))
    budget = Budget.of(blocks, effort)
    patience = _patience(data.n_rows, effort)
    return Search(job, blocks, f"searching {data.n_rows:,} rows", patience, budget=budget)


def _patience(n_rows: int, effort: float) -> int:
    """How many unpromising proposals to try. Few on many rows, where the ranking is reliable."""
    if _is_small(n_rows, effort):
        return math.ceil(tuning.PATIENCE * effort**0.5)
    return int(effort**0.5 / 2)


def _is_small(n_rows: int, effort: float) -> bool:
    """Whether these rows are few enough for a first stage's thoroughness."""
    return len(stage_sizes(n_rows, effort)) == 1


def _enter(search: Search, earlier: Factors | None, n_starts: int) -> State:
    if earlier is None:
        return search.settle(race(search, n_starts))
    return search.settle(cavi.adopt(earlier.reopened(), search.blocks))


def _search_stage(search: Search, state: State, position: Searching, effort: float) -> State:
    """Rounds of moves, until they stop gaining more than the price of their sweeps."""
    job, blocks, budget = search.job, search.blocks, search.budget
    wait = max(1, round(effort**0.5)) if _is_small(blocks.data.n_rows, effort) else 1
    while True:
        blocks.forget()
        job.resumer.offer_state(position, state)
        if position.quiet >= wait or (budget.hurries(state) and position.round > 0):
            return state
        before, passes = state, blocks.passes
        rng = job.random.search_round(position.stage, position.round)
        state = search.round(state, EVERY_MOVE, rng)
        price = (blocks.passes - passes) * budget.price(state)
        gained = state.elbo - before.elbo > max(price, tuning.REAL_GAIN * search.noise)
        quiet = 0 if gained else position.quiet + 1
        position = Searching(position.stage, position.round + 1, quiet)


def race(search: Search, n_starts: int) -> State:
    """Successive halving: after each cheap improvement, the weaker half is dropped."""
    job, blocks = search.job, search.blocks
    own = job.bound_model()
    bound = stand_in(own)
    most_atoms = bound.obs_law.size
    if blocks.data.n_rows < blocks.width:  # each atom then costs more than all the rows do
        most_atoms = min(most_atoms, max(blocks.data.n_rows // tuning.ROWS_A_WIDE_ATOM, 3))
    entrants: list[tuple[Search, State]] = []

    def lap(number: int, entrant: Search, state: State) -> tuple[Search, State]:
        rng = job.random.race_lap(number, entrant.start or 0)
        return entrant, entrant.round(state, RACE_LAPS[number], rng)

    for start, divisor in zip(range(n_starts), cycle(tuning.START_ATOM_DIVISORS)):
        entrant = replace(
            search, phase="starts", start=start, patience=0, cycles=tuning.RACE_CYCLES
        )
        n_atoms = max(1, most_atoms // divisor)
        state = kmeans_start(
            bound, blocks, bound.group_law.size, n_atoms, job.random.race_start(start)
        )
        state = cavi.step(state, blocks)
        job.reporter.tell_state("starts", state, blocks, start)
        entrants.append(lap(0, entrant, entrant.settle(state)))
        entrants.sort(key=lambda pair: -pair[1].elbo)
        if start > 0 and search.budget.hurries(entrants[0][1]):
            break  # fewer atoms did worse, and more starts would only give other tiles
    entrants = [lap(1, *pair) for pair in entrants[: -(-len(entrants) // 2)]]
    entrants.sort(key=lambda pair: -pair[1].elbo)
    return entrants[0][1] if bound is own else from_stand_in(entrants[0][1], own, blocks)


@dataclass(frozen=True)
class Polishing:
    iterations: int = 0
    converged: bool = False

    tag = checkpoint.FINAL_CAVI


def polish(job: Job, state: State, position: Polishing, method: CAVI) -> Optimum:
    """The final CAVI run, until an iteration gains less than `tolerance` a row, or than its price.

    The price applies only after FREE_POLISH work, and a tolerance below the default lowers it too.
    """
    blocks = job.blocks
    least_gain = method.tolerance * blocks.data.n_rows
    price = Budget.of(blocks, method.effort).price(state)
    price *= min(1, method.tolerance / CAVI().tolerance)

    def after(sweeps: int, gain: float) -> Polishing:
        iterations = position.iterations + sweeps
        costly = iterations * blocks.work >= tuning.FREE_POLISH * method.effort**2
        return Polishing(iterations, gain < sweeps * max(least_gain, price * costly))

    if position.iterations == 0:
        searched, state = state, cavi.step(state.with_adapted_prior(), blocks)
        position = after(1, abs(state.elbo - searched.elbo))
        job.reporter.tell_state("converging", state, blocks)
    while not position.converged and position.iterations < method.max_iterations:
        job.resumer.offer_state(position, state)
        # Extrapolation begins afresh after each checkpoint, so a resumed run takes the same path.
        for improved in islice(climb(state, blocks), tuning.CYCLES_A_CHECKPOINT):
            position, state = after(cavi.CYCLE, improved.elbo - state.elbo), improved
            job.reporter.tell_state("converging", state, blocks)
            if position.converged or position.iterations >= method.max_iterations:
                break
    job.resumer.offer_state(position, state)
    return Optimum(state, position.converged)
