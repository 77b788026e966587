"""Choosing where the search begins, by a race between k-means starts."""

from dataclasses import replace
from itertools import cycle

from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.layouts import stand_in
from torchsan.inference.engine.starts import kmeans_start, taken_over
from torchsan.inference.engine.state import State
from torchsan.inference.search import tuning
from torchsan.inference.search.local import Search
from torchsan.inference.search.schedule import RACE_LAPS


def race(search: Search, n_starts: int) -> State:
    """Successive halving: after each cheap improvement, the weaker half is dropped."""
    job, blocks = search.job, search.blocks
    own = job.bound_model()
    bound = stand_in(own)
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
    return entrants[0][1] if bound is own else taken_over(entrants[0][1], own, blocks)


def _warm_up(state: State, blocks: Blocks) -> State:
    """Steps with a fading floor under the weights, so that none closes by an early accident."""
    if state.n_atoms == 1:
        return cavi.step(state, blocks)
    for step in range(tuning.WARM_UP_STEPS):
        q = state.factors
        if (step + 1) % tuning.WARM_UP_REGROUP_EVERY == 0:
            state = state.replace(rho=cavi.infer_groups(q.reopened(), blocks))
        floor = (1 - (step + 1) / tuning.WARM_UP_STEPS) / 2
        state = cavi.step(state, blocks, q.reopened(floor))
    return state
