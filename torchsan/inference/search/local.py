"""Local search over clusterings. A move is accepted only when the exact ELBO rises."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
from torch import Tensor

from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.state import State
from torchsan.inference.job import Job
from torchsan.inference.search import tuning
from torchsan.inference.search.moves.proposal import Move, are_tiles, is_crowded
from torchsan.weights.law import WeightLaw


@dataclass
class Budget:
    """What a sweep must gain to be worth its time (its price), in nats. By default, nothing.

    On real data the ELBO never stops rising, so the search needs a limit. Work is counted, never
    timed, so that a seed fixes the answer.
    """

    price_by_atom: float = 0.0
    highest_price: float = 0.0
    price_of_tiles: float = 0.0  # 0 to search among tiles as among other atoms

    @classmethod
    def of(cls, blocks: Blocks, effort: float) -> "Budget":
        scale = blocks.data.n_rows * blocks.data.n_features / effort**2
        prices = scale * tuning.PRICE_OF_WORK * blocks.work, scale * tuning.HIGHEST_PRICE
        return cls(*prices, scale * tuning.PRICE_OF_TILES * (effort <= 1))

    def hurries(self, state: State) -> bool:
        return self.price_of_tiles > 0 and are_tiles(state)

    def price(self, state: State) -> float:
        """The gain required of one sweep. It is low on small data, which is thus searched fully."""
        if self.hurries(state):
            return self.price_of_tiles
        return min(self.price_by_atom * state.n_atoms, self.highest_price)


@dataclass
class Search:
    """A proposal is promising if the statistics say that it gains, and otherwise a guess.

    Guesses are tried until `patience` of one move have failed, or gained less than their price.
    """

    job: Job
    blocks: Blocks
    phase: str
    patience: int
    start: int | None = None
    cycles: int = tuning.TRIAL_CYCLES  # the most that a trial, or the climb after it, may take
    budget: Budget = field(default_factory=Budget)
    least_gain: float = tuning.NOISE

    @property
    def noise(self) -> float:
        """A gain too small to be worth another cycle while the clustering is still changing."""
        return max(
            self.least_gain, tuning.NOISE_PER_ROW * self.blocks.data.n_rows, self.blocks.rounding
        )

    def round(self, state: State, moves: Sequence[Move], rng: np.random.Generator) -> State:
        """Try, in turn, each move that applies to this model."""
        for move in moves:
            if state.bound.obs_law.layout in move.layouts:
                state = self._turn(state, move, rng)
        return state

    def _turn(self, state: State, move: Move, rng: np.random.Generator) -> State:
        """Try one move's proposals, best first. CAVI need not converge between promising ones."""

        def guesses() -> int:
            if not self.budget.hurries(state):
                return self.patience
            return min(self.patience, 1) if move.among_tiles == "guessed" else 0

        failures, settled = 0, True
        base = self._with_room(state, move, rng) if guesses() else state
        proposals = move.propose(base, self.blocks, rng)
        while (proposal := next(proposals, None)) is not None:
            to_beat = state.elbo + self.noise + move.margin
            elbo, passes = state.elbo, self.blocks.passes
            hurried = self.budget.hurries(state) and move.among_tiles != "free"
            cost = hurried * tuning.TRIAL_SWEEPS * self.budget.price(state)
            promising = base.elbo + proposal.gain > to_beat + cost
            if failures >= guesses() + promising:
                break
            if not (promising or settled):
                # Converge first, so that the move is not credited with CAVI's own progress.
                state, settled = self.settle(state), True
            elif (edited := proposal.apply(base)) is None:
                continue
            elif (better := self._trial(edited, to_beat, edited.n_atoms != state.n_atoms)) is None:
                failures += 1
                continue
            else:
                self.job.reporter.tell_state(self.phase, better, self.blocks, self.start, move.name)
                state, settled = (better, False) if promising else (self.settle(better), True)
                price = (self.blocks.passes - passes) * self.budget.price(state)
                if not promising and state.elbo - elbo < price:
                    failures += 1
            base = self._with_room(state, move, rng) if guesses() else state
            if move.repeats:
                proposals = move.propose(base, self.blocks, rng)
        return state if settled else self.settle(state)

    def _with_room(self, state: State, move: Move, rng: np.random.Generator) -> State:
        """At the limit K or L, a move that adds one must merge two first, and gain overall."""
        if move.needs is None or not move.needs.is_full(state):
            return state
        cheapest = list(islice(move.needs.merges(state, self.blocks, rng), tuning.ROOM_CHOICES))
        merged = cheapest[rng.integers(len(cheapest))].apply(state) if cheapest else None
        return state if merged is None else cavi.step(merged, self.blocks)

    def settle(self, state: State) -> State:
        """Update the prior and run CAVI. Repeat if atoms emptied, as the prior depended on them."""
        settled = self._climb(state.with_adapted_prior())
        adapted = settled.with_adapted_prior() if settled.n_atoms < state.n_atoms else settled
        return settled if adapted is settled else self._climb(adapted)

    def _climb(self, state: State) -> State:
        """Run CAVI until the gains are noise or, near the limit L, below the price of the sweeps.

        Below the limit the data decides the number of atoms. Stopping early there would let a
        needless split take the credit for what CAVI had still to gain.
        """
        for improved in islice(climb(state, self.blocks), self.cycles):
            gain = improved.elbo - state.elbo
            state = improved if gain >= 0 else state  # rounding may lose a little
            self.job.reporter.tell_state(self.phase, state, self.blocks, self.start)
            creeping = gain < cavi.CYCLE * self.budget.price(state)
            if gain < self.noise or (creeping and is_crowded(state)):
                break
        return state

    def _trial(self, state: State, to_beat: float, recounted: bool = False) -> State | None:
        """Run CAVI on an edited state until its ELBO passes `to_beat`, or else give None."""
        state = cavi.step(reorder(state), self.blocks)
        if recounted and self.blocks.data.n_rows < self.blocks.width:
            # With so few rows, a learned prior has taken the shape of the old atoms.
            state = state.with_adapted_prior()
        cycles = islice(climb(state, self.blocks), self.cycles)
        while not state.elbo > to_beat:
            previous, improved = state, next(cycles, None)
            if improved is None:
                return None
            state = improved
            catching_up = max(state.elbo - previous.elbo, 0)
            if not state.elbo + tuning.OPTIMISM * catching_up > to_beat:
                return None
        return state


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
    def held(sizes: Tensor) -> list[int]:
        return (sizes > tuning.EMPTY).nonzero()[:, 0].tolist()

    atoms, clusters = held(state.factors.counts_by_cluster.sum(0)), held(state.factors.sizes)
    if (len(clusters), len(atoms)) == (state.n_clusters, state.n_atoms):
        return state
    state = state.select_atoms(atoms)
    return cavi.step(state.select_clusters(held(state.rho.sum(0))), blocks)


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
