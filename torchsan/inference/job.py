"""What every method is handed: the problem, its seed, and whoever is watching."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchsan.inference.blocks import Blocks
from torchsan.inference.state import Factors, Priors, State
from torchsan.models.settings import Model, NestedModel

OCCUPIED = 0.5  # expected members from which a cluster counts as occupied


@dataclass(frozen=True)
class Progress:
    """One step of a fit. The keys of `scalars` are TensorBoard tags."""

    phase: str
    scalars: dict[str, float]
    factors: Factors | None = None
    start: int | None = None  # the start this step belongs to, while there are several
    move: str | None = None  # the move that was just accepted
    done: float | None = None  # the share of the phase completed, where that is known


class Monitor:
    """Watches a fit. Subclass it and pass it to `fit(..., monitors=[...])`."""

    def progress(self, event: Progress) -> None:
        """Called after each step."""


class Solution(NamedTuple):
    """Where a variational method ended."""

    state: State
    converged: bool


@dataclass
class Job:
    model: Model
    blocks: Blocks
    seed: int
    monitors: Sequence[Monitor] = field(default_factory=tuple)

    def priors(self) -> Priors:
        assert isinstance(self.model, NestedModel)
        return Priors(*self.model.laws(), self.blocks.family)

    def rng(self, *place: int) -> np.random.Generator:
        """Random numbers that depend only on the seed and on the place in the algorithm."""
        return np.random.default_rng([self.seed, len(place), *place])

    def report(self, event: Progress) -> None:
        for monitor in self.monitors:
            monitor.progress(event)

    def report_state(
        self,
        phase: str,
        state: State,
        blocks: Blocks,
        start: int | None = None,
        move: str | None = None,
    ) -> None:
        """Report a state of `blocks`. Only the whole data's ELBO is called `elbo`."""
        scalars = {"elbo_per_row": state.elbo / blocks.data.n_rows, **summarise(state.factors)}
        if blocks is self.blocks:
            scalars["elbo"] = state.elbo
            scalars |= {f"elbo_parts/{name}": part for name, part in state.elbo_parts.items()}
        self.report(Progress(phase, scalars, state.factors, start, move))


def summarise(q: Factors) -> dict[str, float]:
    """Occupied clusters and concentrations on each level."""
    return {
        "clusters/groups": int((q.sizes > OCCUPIED).sum()),
        "clusters/observations": int((q.pooled.sum(0) > OCCUPIED).sum()),
        "concentration/groups": q.priors.group_law.concentration,
        "concentration/observations": q.priors.obs_law.concentration,
    }
