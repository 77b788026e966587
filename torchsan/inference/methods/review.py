"""What follows SVI's steps: all the rows are placed, and a search looks for what the steps missed.

On many rows that takes two passes, one for the groups and one for the rows and their labels. More
follow only if those show something new, or if the groups are small or have weights of their own.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from torchsan.backends.interface import Assignment, Span
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.spec import MANY_ROWS
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.float32 import use_float32
from torchsan.inference.engine.observers import SweepObserver
from torchsan.inference.engine.state import Factors, State
from torchsan.inference.job import Job
from torchsan.inference.posterior.labels import RowLabels
from torchsan.inference.search.costs import is_near_limit, is_saturated, sweep_cost
from torchsan.inference.search.local import Search, reorder
from torchsan.inference.search.moves.more_atoms import WorstRows, births
from torchsan.inference.search.moves.proposal import Context, Move
from torchsan.inference.search.schedule import CLUSTER_MOVES, MERGE_ATOMS, NEW_ATOMS, SVI_MOVES
from torchsan.inference.search.settings import SearchSettings
from torchsan.inference.settings import SVI

PHASE = "reviewing all rows"
SMALL_GROUP_ROWS = 30  # below this a group's ρ is soft, and converges slowly with ξ
MOST_ITERATIONS = 30


class Review(NamedTuple):
    state: State
    changed: bool  # whether the steps should resume
    labels: RowLabels | None = None  # if they are still those of the state's atoms


def groups_are_small(data: GroupedData) -> bool:
    return data.total_rows < SMALL_GROUP_ROWS * data.n_groups


def review(job: Job, method: SVI, settings: SearchSettings, q: Factors, round: int) -> Review:
    data = job.blocks.data
    moves = [
        move
        for move in SVI_MOVES
        if not (job.model.n_kinds if move in CLUSTER_MOVES else job.model.n_classes)
    ]
    # One sweep is too few for small groups, and for the groups' own weights, which SVI lacks.
    needs_sweeps = q.bound.obs_law.per_group or groups_are_small(data)
    passes_are_slow = data.n_rows > MANY_ROWS or data.read_again is not None
    if passes_are_slow and job.model.shares_atoms and not needs_sweeps:
        return _in_two_passes(job, method, settings, q, moves, round)
    state = cavi.init_from_globals(q, job.blocks)
    job.reporter.report_state(PHASE, state, job.blocks)
    min_gain = _min_gain(state, job.blocks, method, settings)
    if needs_sweeps or _global_gain(q, state.factors) > min_gain:
        state = _converged(job, state, min_gain)
    return _after_moves(job, method, settings, state, moves, round)


def _in_two_passes(
    job: Job, method: SVI, settings: SearchSettings, q: Factors, moves: list[Move], round: int
) -> Review:
    blocks = job.blocks
    quick = use_float32(blocks)
    quick.check_rounding(q.natural, q.statistics)
    rho = cavi.infer_groups(q, quick)
    observer = _Labelling(blocks, settings)
    labelled = state = cavi.init_from_globals(q, blocks, observer, rho)
    del quick, rho
    job.reporter.report_state(PHASE, state, blocks)

    min_gain = _min_gain(state, blocks, method, settings)
    # A fit to one batch would lose half a nat for each parameter. If the steps lost twice as much,
    # their rows were unlike the rest. Otherwise the update that the sweep has just made is enough.
    noise = q.statistics.numel() * blocks.data.total_weight / method.batch_rows
    if _global_gain(q, state.factors) > max(min_gain, noise * _strictness(method)):
        state = _converged(job, state, min_gain)
    context = Context(blocks, settings, job.random.svi_round(round))
    regrouped = _regrouped(state, [x for x in moves if x in CLUSTER_MOVES], context, min_gain)
    if regrouped is not state:  # some groups have new weights, and so their rows new labels
        observer = _Labelling(blocks, settings)
        labelled = state = cavi.step(reorder(regrouped), blocks, observer=observer)
        job.reporter.report_state(PHASE, state, blocks)

    among_worst = NEW_ATOMS._replace(propose=partial(births, worst=observer.worst))
    # Near the limit L some merge always comes close to a gain, and a pass would only disprove it.
    done = (*CLUSTER_MOVES, MERGE_ATOMS) if is_near_limit(state, settings) else CLUSTER_MOVES
    moves = [among_worst if x is NEW_ATOMS else x for x in moves if x not in done]
    state, changed, _ = _after_moves(job, method, settings, state, moves, round)
    return Review(
        state, changed, observer.labels if state.statistics is labelled.statistics else None
    )


class _Labelling(SweepObserver):
    """Takes the worst rows and, unless the rows have weights, every label."""

    by_row = True

    def __init__(self, blocks: Blocks, settings: SearchSettings) -> None:
        self.worst = WorstRows(blocks, settings)
        self.labels = RowLabels(blocks.data) if blocks.data.weights is None else None

    def take(self, rows: slice, assigned: Assignment) -> None:
        self.worst.take(rows, assigned)
        if self.labels is not None:
            self.labels.take(rows, assigned)

    def count(self, span: Span, labels: np.ndarray, n_atoms: int) -> None:
        if self.labels is not None:
            self.labels.count(span, labels, n_atoms)


def _regrouped(state: State, moves: list[Move], context: Context, min_gain: float) -> State:
    """After merges and splits of group clusters. They leave ξ alone, so they need no sweep."""
    for _ in range(context.settings.svi_max_rounds):
        before = state
        for move in moves:
            proposal = next(move.propose(state, context), None)
            if proposal is None or proposal.gain <= min_gain:
                continue
            edited = proposal.apply(state)
            if edited is not None and edited.elbo > state.elbo + min_gain:
                state = edited
        if state is before:
            break
    return state


def _after_moves(
    job: Job, method: SVI, settings: SearchSettings, state: State, moves: list[Move], round: int
) -> Review:
    blocks = job.blocks
    if groups_are_small(blocks.data) or is_near_limit(state, settings):
        # Any move may then seem to gain a little.
        settings = replace(settings, min_gain=_min_gain(state, blocks, method, settings))
    state = state.with_adapted_prior()
    search = Search(job, blocks, PHASE, 0, settings=replace(settings, trial_cycles=2))
    moved = search.try_moves(state, moves, job.random.svi_round(round))
    changed = moved.cluster_ids != state.cluster_ids or moved.atom_ids != state.atom_ids
    return Review(moved, changed and not is_saturated(moved, settings))


def _converged(job: Job, state: State, min_gain: float) -> State:
    improved = cavi.step(state, job.blocks)
    if improved.elbo - state.elbo > min_gain:
        improved, _ = cavi.converge(improved, job.blocks, min_gain, MOST_ITERATIONS)
    job.reporter.report_state(PHASE, improved, job.blocks)
    return improved


def _min_gain(state: State, blocks: Blocks, method: SVI, settings: SearchSettings) -> float:
    """What a sweep must gain, in nats."""
    min_gain = method.tolerance * blocks.data.total_weight
    if is_near_limit(state, settings):  # the ELBO then never stops rising
        return max(min_gain, sweep_cost(state, blocks, settings) * _strictness(method))
    return min_gain


def _strictness(method: SVI) -> float:
    """A tolerance below the default scales down the other thresholds too."""
    return min(1, method.tolerance / SVI().tolerance)


def _global_gain(q: Factors, updated: Factors) -> float:
    """What the ELBO gained when the global factors went from q to `updated`."""
    return sum(updated.evidence_parts().values()) - q.evidence_of(updated)
