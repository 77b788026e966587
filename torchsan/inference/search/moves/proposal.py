"""What a move offers the search."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.random import Generator

from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.state import State
from torchsan.inference.search.settings import SearchSettings
from torchsan.weights.law import Layout


class Proposal(NamedTuple):
    """`apply` edits a state for the next sweep to start from, or gives None if it no longer can.

    It names group clusters and atoms by identifier, so it still applies after other moves.
    `gain` is the rise in ELBO estimated before any sweep. The true rise must exceed `margin`.
    """

    gain: float
    apply: Callable[[State], State | None]
    margin: float = 0.0


class Context(NamedTuple):
    """What a move works with, beside the state."""

    blocks: Blocks
    settings: SearchSettings
    rng: Generator


Proposer = Callable[[State, Context], Iterator[Proposal]]


class Room(NamedTuple):
    """How to tell that K or L is at its limit, and the merges that would free a place."""

    is_full: Callable[[State], bool]
    merges: Proposer


class Move(NamedTuple):
    """A source of proposals. Its `name` is what TensorBoard and a fit's history show.

    If it `repeats`, its proposals are cheap, and are made afresh after each acceptance. It applies
    to the models with these `layouts`. Once the atoms are saturated, a proposal's estimated gain
    must cover its cost, unless `when_saturated` allows any gain, or one guess as well.
    """

    name: str
    propose: Proposer
    needs: Room | None = None
    repeats: bool = False
    layouts: tuple[Layout, ...] = tuple(Layout)
    when_saturated: Literal["covers cost", "any gain", "one guess"] = "covers cost"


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


def small_ones_first(sizes: np.ndarray, rng: Generator) -> np.ndarray:
    """A random order, in which the smaller tend to come earlier."""
    return np.argsort(np.log(sizes + 1e-9) + rng.gumbel(size=len(sizes)) / 2)
