"""CAVI with a search: race a few starts, search a subsample thoroughly, then grow to all rows."""

from typing import NamedTuple

from torchsan.inference.engine import cavi
from torchsan.inference.engine.job import Job
from torchsan.inference.engine.quick import quicken
from torchsan.inference.engine.state import Factors, State
from torchsan.inference.engine.subsample import subsample
from torchsan.inference.posterior.variational import Optimum
from torchsan.inference.search import tuning
from torchsan.inference.search.budget import Budget, is_crowded
from torchsan.inference.search.local import Search
from torchsan.inference.search.polish import Polishing, polish
from torchsan.inference.search.race import race
from torchsan.inference.search.schedule import EVERY_MOVE, LATER_GUESSES
from torchsan.inference.settings import CAVI

ROUNDS = "rounds"  # the account that pays for another round after a fruitless one


class Searching(NamedTuple):
    """How far the search has come. With the state, it is all that resuming needs."""

    stage: int = 0
    round: int = 0
    quiet: int = 0  # rounds since the last real gain
    sweeps: int = 0  # spent in this stage
    credit: dict[str, float] | None = None  # the budget's
    drift: float = 0.0  # the search's


def solve(job: Job, method: CAVI) -> Optimum:
    job.resumer.expect(Searching, Polishing)
    position, state = job.resumer.restore_state(Polishing, job.bound_model())
    sizes = stage_sizes(n_rows := job.blocks.data.n_rows, method.effort)
    if job.initial is not None:
        sizes = sizes[-1:]  # a subsample could lose the earlier fit's rare clusters
    job.reporter.gauge.plan([*usual_rows(sizes, method.effort), tuning.USUAL_POLISH * n_rows])
    if state is None:
        state = search_in_stages(job, sizes, method.effort, method.starts)
    job.reporter.gauge.enter(len(sizes), job.blocks.rows_swept)
    return polish(job, state, position, method)


def stage_sizes(n_rows: int, effort: float) -> list[int]:
    sizes, size = [], round(tuning.FIRST_STAGE_ROWS * max(effort, 1) ** 0.5)
    while 2 * size <= n_rows:
        sizes.append(size)
        size *= tuning.GROWTH
    return [*sizes, n_rows]


def usual_rows(sizes: list[int], effort: float) -> list[float]:
    """How many rows each stage may be expected to sweep, for the gauge."""
    first, later = tuning.USUAL_SWEEPS
    return [effort * size * (first if _is_small(size, effort) else later) for size in sizes]


def search_in_stages(job: Job, sizes: list[int], effort: float, starts: int | None = None) -> State:
    """The searched state of a subsample of the last of these sizes."""
    position, state = job.resumer.restore_state(Searching, job.bound_model())
    for stage in range(position.stage, len(sizes)):
        search = _search_of(job, stage, sizes[stage], effort)
        job.reporter.gauge.enter(stage, search.blocks.rows_swept)
        if state is None or stage > position.stage:
            earlier = job.initial if state is None else state.factors
            state = _enter(search, earlier, starts or max(1, round(tuning.STARTS * effort)))
            position = Searching(stage, drift=search.drift)
        state = _search_stage(search, state, position, effort)
    assert state is not None
    return state


def _search_of(job: Job, stage: int, n_rows: int, effort: float) -> Search:
    data = subsample(job.blocks.data, n_rows, job.random.subsample(stage))
    blocks = quicken(job.blocks if data is job.blocks.data else job.blocks.over(data))
    budget = Budget.of(blocks, effort, job.blocks.data.n_rows)
    if effort <= 1 and not _is_small(data.n_rows, effort):
        budget.closed = {move.name for move in EVERY_MOVE if move not in LATER_GUESSES}
    patience = _patience(data.n_rows, effort)
    return Search(job, blocks, f"searching {data.n_rows:,} rows", patience, budget=budget)


def _patience(n_rows: int, effort: float) -> int:
    """How many unpromising proposals to try. Few on many rows, where the ranking is reliable."""
    if _is_small(n_rows, effort):
        return max(1, round(tuning.PATIENCE * effort**0.5))
    return int(effort**0.5) if _is_small(n_rows // tuning.GROWTH, effort) else int(effort**0.5 / 2)


def _is_small(n_rows: int, effort: float) -> bool:
    """Whether these rows are few enough for a first stage's thoroughness."""
    return len(stage_sizes(n_rows, effort)) == 1


def _enter(search: Search, earlier: Factors | None, n_starts: int) -> State:
    if earlier is None:
        return search.settle(race(search, n_starts))
    return search.settle(cavi.adopt(earlier.reopened(), search.blocks))


def _search_stage(search: Search, state: State, position: Searching, effort: float) -> State:
    """Rounds of moves, until the sweeps are spent or the rounds stop gaining.

    Data that kept gaining is rugged and may gain again, so a first stage puts up with one more
    fruitless round for each gainful one, if their gains will pay for it.
    """
    job, blocks, budget = search.job, search.blocks, search.budget
    first = _is_small(blocks.data.n_rows, effort)
    most_sweeps = effort * (tuning.FIRST_STAGE_SWEEPS if first else tuning.LATER_STAGE_SWEEPS)
    budget.credit, search.drift = dict(position.credit or {}), position.drift
    while True:
        blocks.forget()
        job.resumer.offer_state(position, state)
        gainful, hopeful = position.round - position.quiet, first and budget.allows_guess(ROUNDS)
        wait = max(1, round((1 + gainful) * effort**0.5)) if hopeful else 1
        if position.quiet >= wait or position.sweeps >= most_sweeps:
            return state
        before, passes = state, blocks.passes
        rng = job.random.search_round(position.stage, position.round)
        state = search.round(state, EVERY_MOVE, rng)
        sweeps = blocks.passes - passes
        budget.record(ROUNDS, state.elbo - before.elbo - sweeps * budget.price(state))
        position = Searching(
            position.stage,
            position.round + 1,
            0 if _mattered(search, before, state, sweeps) else position.quiet + 1,
            position.sweeps + sweeps,
            dict(budget.credit),
            search.drift,
        )


def _mattered(search: Search, before: State, after: State, sweeps: int) -> bool:
    """A round matters if it paid for its sweeps, or changed a number that the data decides."""
    gain = after.elbo - before.elbo
    if gain <= tuning.REAL_GAIN * search.noise:
        return False
    recounted = (after.n_clusters, after.n_atoms) != (before.n_clusters, before.n_atoms)
    return gain > sweeps * search.budget.price(after) or (recounted and not is_crowded(after))
