"""At the limit L, moving atoms from where they are least needed to where they are most."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.state import State
from torchsan.inference.search import tuning
from torchsan.inference.search.budget import is_crowded
from torchsan.inference.search.moves.fewer_atoms import disjoint_by_gain, merge_gains, priced_merges
from torchsan.inference.search.moves.more_atoms import halve_all
from torchsan.inference.search.moves.proposal import Proposal


def exchanges(state: State, blocks: Blocks, rng: np.random.Generator) -> Iterator[Proposal]:
    """Go past the limit by splits, and come back by the cheapest merges. Each try cuts anew."""
    while is_crowded(state):
        yield Proposal(-1.0, partial(_exchange, blocks, rng))


def _exchange(blocks: Blocks, rng: np.random.Generator, state: State) -> State:
    wanted, state = state.n_atoms, _overshoot(state, blocks, rng)
    while (excess := state.n_atoms - wanted) > 0:
        state, merges = priced_merges(state, blocks)
        # Only some at a time, since each merge changes the prices of its neighbours'.
        at_once = min(excess, max(excess // 2, tuning.FEWEST_MERGES))
        state = state.merge_atoms(disjoint_by_gain(merges)[:at_once])
    return state


def _overshoot(state: State, blocks: Blocks, rng: np.random.Generator) -> State:
    """Halve every atom and let the halves settle. Those that gained least are joined again."""
    n_kept = max(1, round(tuning.EXCHANGED_SHARE * state.n_atoms))
    state = cavi.step(halve_all(state, blocks, rng), blocks)
    for _ in range(tuning.EXCHANGE_STEPS):
        state = cavi.step(state, blocks, state.factors.reopened(tuning.EXCHANGE_ROWS))
    first = torch.arange(0, state.n_atoms, 2)
    state, gains = merge_gains(next(cavi.accelerate(state, blocks)), blocks, first, first + 1)
    undone = first[gains.round(decimals=5).argsort(stable=True)[n_kept:]]
    return state.merge_atoms([(atom, atom + 1) for atom in undone.tolist()])
