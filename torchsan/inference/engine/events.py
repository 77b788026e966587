"""What a running fit tells its monitors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.packing import Tensors
from torchsan.inference.engine.state import Factors, State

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


class Snapshot(NamedTuple):
    """All that a method needs to go on from one point. Its tensors are never changed again."""

    kind: str
    position: dict[str, Any]  # plain values
    tensors: Tensors


class Monitor:
    """Watches a fit. Subclass it and pass it to `fit(..., monitors=[...])`."""

    def progress(self, event: Progress) -> None:
        """Called after each step."""

    def snapshot(self, snapshot: Snapshot) -> None:
        """Called at each point that the fit could be resumed from."""


@dataclass(frozen=True)
class Reporter:
    """Tells the monitors of each step. `whole` is all the data, as opposed to a subsample."""

    monitors: Sequence[Monitor]
    whole: Blocks

    def tell(self, event: Progress) -> None:
        for monitor in self.monitors:
            monitor.progress(event)

    def tell_state(
        self,
        phase: str,
        state: State,
        blocks: Blocks,
        start: int | None = None,
        move: str | None = None,
    ) -> None:
        """Report a state of `blocks`. Only the whole data's ELBO is called `elbo`."""
        scalars = {"elbo_per_row": state.elbo / blocks.data.n_rows, **summarise(state.factors)}
        if blocks is self.whole:
            scalars["elbo"] = state.elbo
            scalars |= {f"elbo_parts/{name}": part for name, part in state.elbo_parts.items()}
        self.tell(Progress(phase, scalars, state.factors, start, move))


def summarise(q: Factors) -> dict[str, float]:
    """Occupied clusters and concentrations on each level."""
    return {
        "clusters/groups": int((q.sizes > OCCUPIED).sum()),
        "clusters/observations": int((q.counts_by_cluster.sum(0) > OCCUPIED).sum()),
        "concentration/groups": q.bound.group_law.concentration,
        "concentration/observations": q.bound.obs_law.concentration,
    }
