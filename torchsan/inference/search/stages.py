"""CAVI with a search: race a few starts, search a subsample thoroughly, then grow to all rows."""

from dataclasses import replace
from itertools import cycle, islice
from typing import NamedTuple

from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.job import Job
from torchsan.inference.engine.starts import kmeans_start
from torchsan.inference.engine.state import Factors, State
from torchsan.inference.engine.subsample import subsample
from torchsan.inference.posterior.variational import Optimum
from torchsan.inference.search import tuning
from torchsan.inference.search.local import Search, climb
from torchsan.inference.search.schedule import EVERY_MOVE, RACE_LAPS
from torchsan.inference.settings import CAVI


class Searching(NamedTuple):
    """How far the search has come. With the state, it is all that resuming needs."""

    stage: int = 0
    round: int = 0
    quiet: int = 0  # rounds since the last real gain
    sweeps: int = 0  # spent in this stage


class Polishing(NamedTuple):
    iterations: int = 0
    converged: bool = False


def solve(job: Job, method: CAVI) -> Optimum:
    job.resumer.expect(Searching, Polishing)
    position, state = job.resumer.restore_state(Polishing, job.bound_model())
    if state is None:
        sizes = stage_sizes(job.blocks.data.n_rows, method.effort)
        if job.initial is not None:
            sizes = sizes[-1:]  # a subsample could lose the earlier fit's rare clusters
        state = search_in_stages(job, sizes, method.effort, method.starts)
    return _polish(job, state, position, method)


def stage_sizes(n_rows: int, effort: float) -> list[int]:
    sizes, size = [], round(tuning.FIRST_STAGE_ROWS * max(effort, 1) ** 0.5)
    while 2 * size <= n_rows:
        sizes.append(size)
        size *= tuning.GROWTH
    return [*sizes, n_rows]


def _patience(n_rows: int, effort: float) -> int:
    """How many unpromising proposals to try. Few on many rows, where the ranking is reliable."""
    if _is_small(n_rows, effort):
        return max(1, round(tuning.PATIENCE * effort**0.5))
    return int(effort**0.5) if _is_small(n_rows // tuning.GROWTH, effort) else int(effort**0.5 / 2)


def _is_small(n_rows: int, effort: float) -> bool:
    """Whether these rows are few enough for a first stage's thoroughness."""
    return len(stage_sizes(n_rows, effort)) == 1


def search_in_stages(job: Job, sizes: list[int], effort: float, starts: int | None = None) -> State:
    """The searched state of a subsample of the last of these sizes."""
    position, state = job.resumer.restore_state(Searching, job.bound_model())
    for stage in range(position.stage, len(sizes)):
        data = subsample(job.blocks.data, sizes[stage], job.random.subsample(stage))
        blocks = job.blocks if data is job.blocks.data else job.blocks.over(data)
        patience = _patience(data.n_rows, effort)
        search = Search(job, blocks, f"searching {data.n_rows:,} rows", patience)
        if state is None or stage > position.stage:
            earlier = job.initial if state is None else state.factors
            state = _enter(search, earlier, starts or max(1, round(tuning.STARTS * effort)))
            position = Searching(stage)
        state = _search_stage(search, state, position, effort)
    assert state is not None
    return state


def _enter(search: Search, earlier: Factors | None, n_starts: int) -> State:
    if earlier is None:
        return _race(search, n_starts)
    return search.settle(cavi.adopt(earlier.reopened(), search.blocks))


def _search_stage(search: Search, state: State, position: Searching, effort: float) -> State:
    """Rounds of moves, until the sweeps are spent or the rounds stop gaining.

    Data that kept gaining is rugged and may gain again, so a first stage puts up with one more
    fruitless round for each gainful one.
    """
    job, blocks = search.job, search.blocks
    first = _is_small(blocks.data.n_rows, effort)
    budget = effort * (tuning.FIRST_STAGE_SWEEPS if first else tuning.LATER_STAGE_SWEEPS)
    while True:
        job.resumer.offer_state(position, state)
        gainful = position.round - position.quiet
        wait = max(1, round((1 + gainful) * effort**0.5)) if first else 1
        if position.quiet >= wait or position.sweeps >= budget:
            return state
        before, spent = state.elbo, blocks.passes
        state = search.round(
            state, EVERY_MOVE, job.random.search_round(position.stage, position.round)
        )
        position = Searching(
            position.stage,
            position.round + 1,
            0 if state.elbo > before + tuning.REAL_GAIN * search.noise else position.quiet + 1,
            position.sweeps + blocks.passes - spent,
        )


def _race(search: Search, n_starts: int) -> State:
    """Successive halving: after each cheap improvement, the weaker half is dropped."""
    job, blocks = search.job, search.blocks
    bound = job.bound_model()
    entrants = []
    for start, divisor in zip(range(n_starts), cycle(tuning.START_ATOM_DIVISORS)):
        entrant = replace(
            search, phase="starts", start=start, patience=0, cycles=tuning.RACE_CYCLES
        )
        n_atoms = max(1, bound.obs_law.size // divisor)
        state = kmeans_start(
            bound, blocks, bound.group_law.size, n_atoms, job.random.race_start(start)
        )
        entrants.append((entrant, entrant.settle(_warm_up(state, blocks))))
    for lap, moves in enumerate(RACE_LAPS):
        entrants = [
            (entrant, entrant.round(state, moves, job.random.race_lap(lap, entrant.start or 0)))
            for entrant, state in entrants
        ]
        entrants.sort(key=lambda pair: -pair[1].elbo)
        entrants = entrants[: -(-len(entrants) // 2)]
    return entrants[0][1]


def _warm_up(state: State, blocks: Blocks) -> State:
    """Steps with a fading floor under the weights, so that none closes by an early accident."""
    for step in range(tuning.WARM_UP_STEPS):
        q = state.factors
        if (step + 1) % tuning.WARM_UP_REGROUP_EVERY == 0:
            state = state.replace(rho=cavi.infer_groups(q.reopened(), blocks))
        floor = (1 - (step + 1) / tuning.WARM_UP_STEPS) / 2
        state = cavi.step(state, blocks, q.reopened(floor))
    return state


def _polish(job: Job, state: State, position: Polishing, method: CAVI) -> Optimum:
    """Climb the last flat stretch, until an iteration gains less than `tolerance` a row."""
    least_gain = cavi.CYCLE * method.tolerance * job.blocks.data.n_rows
    while not position.converged and position.iterations < method.max_iterations:
        job.resumer.offer_state(position, state)
        # Extrapolation begins afresh after each checkpoint, so a resumed run takes the same path.
        for improved in islice(climb(state, job.blocks), tuning.CYCLES_A_CHECKPOINT):
            gain, state = improved.elbo - state.elbo, improved
            position = Polishing(position.iterations + cavi.CYCLE, gain < least_gain)
            job.reporter.tell_state("converging", state, job.blocks)
            if position.converged or position.iterations >= method.max_iterations:
                break
    job.resumer.offer_state(position, state)
    return Optimum(state, position.converged)
