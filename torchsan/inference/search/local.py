"""Local search over clusterings. A move is accepted only when the exact ELBO rises."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.job import Job
from torchsan.inference.engine.state import State
from torchsan.inference.search import tuning
from torchsan.inference.search.moves.proposal import Move


@dataclass
class Search:
    """`patience` is how many unpromising proposals of a kind may fail before the next kind."""

    job: Job
    blocks: Blocks
    phase: str
    patience: int
    start: int | None = None
    cycles: int = tuning.TRIAL_CYCLES  # the most that a trial, or the climb after it, may take

    @property
    def noise(self) -> float:
        """A gain too small to be worth another cycle while the clustering is still changing."""
        return max(tuning.NOISE, tuning.NOISE_PER_ROW * self.blocks.data.n_rows)

    def round(self, state: State, moves: Sequence[Move], rng: np.random.Generator) -> State:
        """Try each kind of move in turn."""
        for move in moves:
            failures, base = 0, self._with_room(state, move, rng)
            for proposal in move.propose(base, self.blocks, rng):
                if failures >= self.patience + (proposal.gain > self.noise):
                    break
                if (edited := proposal.apply(base)) is None:
                    continue
                if (better := self._trial(edited, state.elbo + self.noise)) is None:
                    failures += 1
                else:
                    state = better
                    self.job.reporter.tell_state(
                        self.phase, state, self.blocks, self.start, move.name
                    )
                    base = self._with_room(state, move, rng)
        return state

    def _with_room(self, state: State, move: Move, rng: np.random.Generator) -> State:
        """At the limit K or L, a move that adds one must follow a merge, and pay for both."""
        if not self.patience or move.needs is None or not move.needs.is_full(state):
            return state
        cheapest = list(islice(move.needs.merges(state, self.blocks, rng), tuning.ROOM_CHOICES))
        merged = cheapest[rng.integers(len(cheapest))].apply(state) if cheapest else None
        return state if merged is None else cavi.step(merged, self.blocks)

    def settle(self, state: State, report: bool = True) -> State:
        """Climb until the gains are noise."""
        for improved in islice(climb(state, self.blocks), self.cycles):
            gain, state = improved.elbo - state.elbo, improved
            if report:
                self.job.reporter.tell_state(self.phase, state, self.blocks, self.start)
            if gain < self.noise:
                break
        return state

    def _trial(self, state: State, to_beat: float) -> State | None:
        """The edited state once it has settled, if it wins. A hopeless one is dropped early."""
        state = cavi.step(reorder(state), self.blocks)
        cycles = islice(climb(state, self.blocks), self.cycles)
        while not state.elbo > to_beat:
            previous, improved = state, next(cycles, None)
            if improved is None:
                return None
            state = improved
            if not state.elbo + tuning.OPTIMISM * max(state.elbo - previous.elbo, 0) > to_beat:
                return None
        state = self.settle(state, report=False)
        return state if state.elbo > to_beat else None


def climb(state: State, blocks: Blocks) -> Iterator[State]:
    """Accelerated CAVI that drops what has emptied and keeps the sticks in a good order."""
    cycles = cavi.accelerate(state, blocks)
    while True:
        state = next(cycles)
        tidied = reorder(_without_empties(state, blocks))
        if tidied is not state:
            state, cycles = tidied, cavi.accelerate(tidied, blocks)
        yield state


def _without_empties(state: State, blocks: Blocks) -> State:
    q = state.factors
    atoms, held = (
        (sizes > tuning.EMPTY).nonzero()[:, 0].tolist()
        for sizes in (q.counts_by_cluster.sum(0), q.sizes)
    )
    if (len(held), len(atoms)) == q.counts_by_cluster.shape:
        return state
    return cavi.step(state.select_atoms(atoms).select_clusters(held), blocks)


def reorder(state: State) -> State:
    """Under stick-breaking the order matters. Changing it needs no sweep."""
    group_law, obs_law, _ = state.bound
    for law, select, part in (
        (group_law, State.select_clusters, "sizes"),
        (obs_law, State.select_atoms, "counts_by_cluster"),
    ):
        counts = getattr(state.factors, part)
        order = law.best_order(counts)
        if order is None or (order.diff() > 0).all():
            continue
        if law.evidence(counts[..., order]).sum() > law.evidence(counts).sum() + 1e-6:
            state = select(state, order.tolist())
    return state
