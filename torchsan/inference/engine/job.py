"""What every method is handed: the problem, its seed, and whoever is watching."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from torchsan.errors import InputError
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.packing import Tensors, pack_state, unpack_state
from torchsan.inference.engine.state import BoundModel, Factors, State
from torchsan.models.settings import Model, NestedModel

PositionT = TypeVar("PositionT")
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


class Solution(NamedTuple):
    """Where a variational method ended."""

    state: State
    converged: bool
    # ξ (L', n) of a run of sorted rows, if it is not the closed-form one.
    responsibilities: Callable[[slice], Tensor] | None = None
    extras: Tensors | None = None


@dataclass
class Job:
    model: Model
    blocks: Blocks
    seed: int
    monitors: Sequence[Monitor] = field(default_factory=tuple)
    resume: Snapshot | None = None
    initial: Factors | None = None  # an earlier fit to go on from, in place of fresh starts
    offers: bool = True  # False for a fit that is only the start of another

    def bound_model(self) -> BoundModel:
        assert isinstance(self.model, NestedModel)
        return BoundModel(*self.model.laws(), self.blocks.family)

    def rng(self, *place: int) -> np.random.Generator:
        """Random numbers that depend only on the seed and on the place in the algorithm."""
        return np.random.default_rng([self.seed, len(place), *place])

    def torch_seed(self, *place: int) -> int:
        return int(self.rng(*place).integers(2**62))

    def offer(self, position: Any, tensors: Tensors) -> None:
        """Offer a point to resume from. `position` is a named tuple, and names its kind."""
        for monitor in self.monitors if self.offers else ():
            monitor.snapshot(Snapshot(_kind(type(position)), position._asdict(), tensors))

    def expect(self, *kinds: Any) -> None:
        """Refuse a point to resume from that is none of these named tuples."""
        if self.resume is None:
            return
        fields = {_kind(kind): set(kind._fields) for kind in kinds}.get(self.resume.kind)
        if fields is None or not fields >= set(self.resume.position):
            raise InputError(
                f"The checkpoint stopped at a kind of step ({self.resume.kind}) that this version "
                "of torchsan does not know. Upgrade torchsan, or start a new run."
            )

    def restore(self, kind: type[PositionT]) -> tuple[PositionT, Tensors]:
        """The point to resume from if it is of this kind; else the beginning, with no tensors."""
        if self.resume is None or self.resume.kind != _kind(kind):
            return kind(), {}
        return kind(**self.resume.position), self.resume.tensors

    def offer_state(self, position: Any, state: State) -> None:
        self.offer(position, pack_state(state))

    def restore_state(self, kind: type[PositionT]) -> tuple[PositionT, State | None]:
        position, tensors = self.restore(kind)
        return position, unpack_state(tensors, self.bound_model()) if tensors else None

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


def _kind(position: type) -> str:
    """The name under which a checkpoint stores this kind of position."""
    return {"ChainPosition": "Sampling"}.get(position.__name__, position.__name__)


def summarise(q: Factors) -> dict[str, float]:
    """Occupied clusters and concentrations on each level."""
    return {
        "clusters/groups": int((q.sizes > OCCUPIED).sum()),
        "clusters/observations": int((q.counts_by_cluster.sum(0) > OCCUPIED).sum()),
        "concentration/groups": q.bound.group_law.concentration,
        "concentration/observations": q.bound.obs_law.concentration,
    }
