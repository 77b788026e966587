"""Offering the points that a fit could be resumed from, and going on from one.

A point is a position, which is a named tuple of plain values, and some tensors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from torchsan.common.errors import InputError
from torchsan.inference.engine.events import Monitor, Snapshot
from torchsan.inference.engine.packing import Tensors, pack_state, unpack_state
from torchsan.inference.engine.state import BoundModel, State

PositionT = TypeVar("PositionT")


@dataclass(frozen=True)
class Resumer:
    """The default offers its points to nobody, and starts from the beginning."""

    monitors: Sequence[Monitor] = ()
    point: Snapshot | None = None

    def offer(self, position: Any, tensors: Tensors) -> None:
        """Offer a point to resume from. `position` is a named tuple, and names its kind."""
        for monitor in self.monitors:
            monitor.snapshot(Snapshot(_kind(type(position)), position._asdict(), tensors))

    def expect(self, *kinds: Any) -> None:
        """Refuse a point to resume from that is none of these named tuples."""
        if self.point is None:
            return
        fields = {_kind(kind): set(kind._fields) for kind in kinds}.get(self.point.kind)
        if fields is None or not fields >= set(self.point.position):
            raise InputError(
                f"The checkpoint stopped at a kind of step ({self.point.kind}) that this version "
                "of torchsan does not know. Upgrade torchsan, or start a new run."
            )

    def restore(self, kind: type[PositionT]) -> tuple[PositionT, Tensors]:
        """The point to resume from if it is of this kind; else the beginning, with no tensors."""
        if self.point is None or self.point.kind != _kind(kind):
            return kind(), {}
        return kind(**self.point.position), self.point.tensors

    def offer_state(self, position: Any, state: State) -> None:
        self.offer(position, pack_state(state))

    def restore_state(
        self, kind: type[PositionT], bound: BoundModel
    ) -> tuple[PositionT, State | None]:
        position, tensors = self.restore(kind)
        return position, unpack_state(tensors, bound) if tensors else None


@dataclass
class Latest(Monitor):
    """Remembers the last point that was offered."""

    point: Snapshot | None

    def snapshot(self, snapshot: Snapshot) -> None:
        self.point = snapshot


def _kind(position: type) -> str:
    """The name under which a checkpoint stores this kind of position."""
    return {"ChainPosition": "Sampling"}.get(position.__name__, position.__name__)
