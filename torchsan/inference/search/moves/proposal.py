"""What a move offers the search."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.state import State
from torchsan.inference.search import tuning
from torchsan.weights.law import Layout


class Proposal(NamedTuple):
    """`apply` edits a state for the next sweep to start from, or gives None if it no longer can.

    It names group clusters and atoms by identifier, so it still applies after other moves.
    `gain` is the rise in ELBO that the statistics promise before any sweep.
    """

    gain: float
    apply: Callable[[State], State | None]


Proposer = Callable[[State, Blocks, np.random.Generator], Iterator[Proposal]]


class Room(NamedTuple):
    """How to tell that K or L is at its limit, and the merges that would free a place."""

    is_full: Callable[[State], bool]
    merges: Proposer


class Move(NamedTuple):
    """A source of proposals. Its `name` is what TensorBoard and a fit's history show.

    If it `repeats`, its proposals are cheap, and are made afresh after each acceptance. It must
    gain at least `margin` nats. It applies to the models with these `layouts`. Among tiles it
    must promise to pay for its trial, unless it is tried for "free", or may also be "guessed".
    """

    name: str
    propose: Proposer
    needs: Room | None = None
    repeats: bool = False
    margin: float = 0.0
    layouts: tuple[Layout, ...] = tuple(Layout)
    among_tiles: Literal["priced", "free", "guessed"] = "priced"


def is_crowded(state: State) -> bool:
    """Whether the limit, more than the data, sets the number of atoms."""
    return state.n_atoms > max(1, tuning.NEAR_LIMIT * state.bound.obs_law.size)


def are_tiles(state: State) -> bool:
    """Whether the atoms only tile the density, so that one arrangement is as good as another."""
    if state.bound.family.discrete:  # latent classes are the answer, and are slow to merge
        return False
    n_atoms, width = state.statistics.shape
    many = (
        tuning.FEWEST_TILES <= n_atoms <= state.factors.counts_by_cluster.sum() / tuning.ROWS_A_TILE
    )
    return is_crowded(state) and bool(many) and width > tuning.FEW_STATISTICS


def together_then_alone(
    candidates: Sequence[tuple[float, Any]],
    apply: Callable[..., State | None],
    touches: Callable[[Any], Sequence[int]] = lambda _: (),
) -> Iterator[Proposal]:
    """Propose all gaining candidates that do not conflict at once; then each alone, best first.

    `apply(items, state)` takes a list of the candidates' items.
    """
    # Ties are common, and rounding errors differ with the blocks and must not decide them.
    rounded = [(round(gain, 5), item) for gain, item in candidates]
    ranked = sorted(rounded, key=lambda candidate: -candidate[0])
    batch: list[tuple[float, Any]] = []
    touched: set[int] = set()
    for gain, item in ranked:
        if gain > 0 and touched.isdisjoint(touches(item)):
            batch.append((gain, item))
            touched.update(touches(item))
    if len(batch) > 1:
        yield Proposal(sum(gain for gain, _ in batch), partial(apply, [item for _, item in batch]))
    for gain, item in ranked:
        yield Proposal(gain, partial(apply, [item]))


def locate(pairs: Sequence[tuple[int, int]], ids: tuple[int, ...]) -> list[tuple[int, int]]:
    """The positions of those pairs of identifiers that are both still there."""
    return [(ids.index(a), ids.index(b)) for a, b in pairs if a in ids and b in ids]
