"""Local search over clusterings. A move is accepted only when the exact ELBO rises.

The *cost* of a sweep is the gain in the ELBO that makes it worth running. The atoms are *saturated*
if most of their limit L is in use on a large problem: they then only approximate the density, and
the search is kept short. `costs` defines both.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

from numpy.random import Generator
from torch import Tensor

from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.state import State
from torchsan.inference.job import Job
from torchsan.inference.search.costs import is_near_limit, is_saturated, sweep_cost
from torchsan.inference.search.moves.proposal import Context, Move
from torchsan.inference.search.settings import SearchSettings
from torchsan.weights.law import WeightLaw

EMPTY = 1e-3  # a group cluster or an atom that expects fewer members than this never refills


@dataclass(frozen=True)
class Search:
    """Tries moves on some rows, and reports its steps under this `phase` and `start`.

    A proposal is *promising* if its estimated gain is enough, and is otherwise a *guess*. A move
    is tried until `patience` of its proposals have failed, or one more if the next is promising.
    """

    job: Job
    blocks: Blocks
    phase: str
    patience: int
    start: int | None = None
    settings: SearchSettings = field(default_factory=SearchSettings().without_costs)

    @property
    def min_gain(self) -> float:
        """A smaller gain is not worth another cycle while the clustering is still changing."""
        for_rows = self.settings.min_gain_per_row * self.blocks.data.total_rows
        return max(self.settings.min_gain, for_rows, self.blocks.rounding)

    def cost(self, state: State, sweeps: int) -> float:
        """The gain, in nats, that this many sweeps must bring."""
        return sweeps * sweep_cost(state, self.blocks, self.settings)

    def try_moves(self, state: State, moves: Sequence[Move], rng: Generator) -> State:
        """Try, in turn, each move that applies to this model."""
        for move in moves:
            if state.bound.obs_law.layout in move.layouts:
                state = self._try_move(state, move, Context(self.blocks, self.settings, rng))
        return state

    def _try_move(self, state: State, move: Move, context: Context) -> State:
        """Try one move's proposals, best first. CAVI need not converge between promising ones."""
        failures = 0
        needs_cavi = False
        with_room = self._with_room(state, move, context)
        proposals = move.propose(with_room, context)
        while (proposal := next(proposals, None)) is not None:
            target = state.elbo + self.min_gain + proposal.margin
            promising = with_room.elbo + proposal.gain > target + self._trial_cost(state, move)
            allowed_failures = self._patience(state, move) + (1 if promising else 0)
            if failures >= allowed_failures:
                break
            if needs_cavi and not promising:
                # Converge first, or this guess would get the credit for CAVI's own progress.
                state = self.converge(state)
                needs_cavi = False
                proposals = chain([proposal], proposals)
            else:
                passes = self.blocks.passes
                edited = proposal.apply(with_room)
                if edited is None:
                    continue
                accepted = self._trial(edited, target, edited.n_atoms != state.n_atoms)
                if accepted is None:
                    failures += 1
                    continue
                self.report(accepted, move.name)
                if not promising:
                    accepted = self.converge(accepted)
                    cost = self.cost(accepted, self.blocks.passes - passes)
                    if is_saturated(accepted, self.settings):  # the guess was an exchange
                        cost *= self.settings.exchange_cost_share
                    if accepted.elbo - state.elbo < cost:
                        failures += 1  # the gain is kept, but was not worth its sweeps
                state = accepted
                needs_cavi = promising
            with_room = self._with_room(state, move, context)
            if move.repeats:
                proposals = move.propose(with_room, context)
        return self.converge(state) if needs_cavi else state

    def _patience(self, state: State, move: Move) -> int:
        if not is_saturated(state, self.settings):
            return self.patience
        return min(self.patience, 1) if move.when_saturated == "one guess" else 0

    def _trial_cost(self, state: State, move: Move) -> float:
        """Once the atoms are saturated, a proposal's estimated gain must cover its trial."""
        if move.when_saturated == "any gain" or not is_saturated(state, self.settings):
            return 0.0
        return self.cost(state, self.settings.trial_sweeps)

    def _with_room(self, state: State, move: Move, context: Context) -> State:
        """If a move adds a cluster or an atom and all are in use, make a cheap merge first."""
        if move.needs is None or not move.needs.is_full(state) or not self._patience(state, move):
            return state
        cheapest = list(islice(move.needs.merges(state, context), self.settings.room_choices))
        merged = cheapest[context.rng.integers(len(cheapest))].apply(state) if cheapest else None
        return state if merged is None else cavi.step(merged, self.blocks)

    def _trial(self, state: State, target: float, n_atoms_changed: bool) -> State | None:
        """Run CAVI on an edited state until its ELBO passes `target`, or else give None."""
        state = cavi.step(reorder(state), self.blocks)
        if n_atoms_changed and self.blocks.data.n_rows < self.blocks.width:
            # With so few rows, a learned prior has taken the shape of the old atoms.
            state = state.with_adapted_prior()
        if state.elbo > target:
            return state
        for improved in islice(cavi_cycles(state, self.blocks), self.settings.trial_cycles):
            if improved.elbo > target:
                return improved
            best_case = improved.elbo + self.settings.remaining_gain * (improved.elbo - state.elbo)
            if not best_case > target:
                break
            state = improved
        return None

    def converge(self, state: State) -> State:
        """Update the prior, and run CAVI for at most `trial_cycles`."""
        converged = self._run_cavi(state.with_adapted_prior())
        if converged.n_atoms >= state.n_atoms:
            return converged
        adapted = converged.with_adapted_prior()  # it depended on the atoms that have emptied
        if adapted is converged:
            return converged
        return self._run_cavi(adapted)

    def _run_cavi(self, state: State) -> State:
        """Until a cycle gains too little or, near the limit L, less than it costs.

        Below the limit the data decides the number of atoms. Stopping early there would let a
        needless split take the credit for what CAVI had still to gain.
        """
        cycles = self.settings.trial_cycles
        if is_saturated(state, self.settings):
            cycles = min(cycles, self.settings.saturated_cycles)
        for improved in islice(cavi_cycles(state, self.blocks), cycles):
            gain = improved.elbo - state.elbo
            if gain >= 0:  # rounding may lose a little
                state = improved
            self.report(state)
            cost = self.cost(state, cavi.CYCLE) if is_near_limit(state, self.settings) else 0
            if gain < max(self.min_gain, cost):
                break
        return state

    def report(self, state: State, move: str | None = None) -> None:
        self.job.reporter.report_state(self.phase, state, self.blocks, self.start, move)


def cavi_cycles(state: State, blocks: Blocks) -> Iterator[State]:
    """Accelerated CAVI that drops what has emptied and keeps the sticks in a good order."""
    cycles = cavi.accelerate(state, blocks)
    while True:
        state = next(cycles)
        tidied = reorder(_without_empties(state, blocks))
        if tidied is not state:
            cycles = cavi.accelerate(tidied, blocks)
        yield tidied


def _without_empties(state: State, blocks: Blocks) -> State:
    def occupied(sizes: Tensor) -> list[int]:
        return (sizes > EMPTY).nonzero()[:, 0].tolist()

    atoms = occupied(state.factors.counts_by_cluster.sum(0))
    if len(atoms) == state.n_atoms and len(occupied(state.factors.sizes)) == state.n_clusters:
        return state
    state = state.select_atoms(atoms)
    return cavi.step(state.select_clusters(occupied(state.rho.sum(0))), blocks)


def reorder(state: State) -> State:
    """Under stick-breaking the order matters. Changing it needs no sweep."""
    if order := _better_order(state.bound.group_law, state.factors.sizes):
        state = state.select_clusters(order)
    if order := _better_order(state.bound.obs_law, state.factors.counts_by_cluster):
        state = state.select_atoms(order)
    return state


def _better_order(law: WeightLaw, counts: Tensor) -> list[int] | None:
    order = law.best_order(counts)
    if order is None or (order.diff() > 0).all():
        return None
    evidence = law.select(order.tolist()).evidence(counts[..., order]).sum()
    return order.tolist() if evidence > law.evidence(counts).sum() + 1e-6 else None
