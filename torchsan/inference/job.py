"""What every method is handed: the problem, its random numbers, and points to resume from."""

import time
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from numpy.random import Generator

from torchsan.common.errors import InputError
from torchsan.formats import checkpoint
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.packing import Tensors, pack_state, unpack_state
from torchsan.inference.engine.state import BoundModel, Factors, State
from torchsan.inference.events import Monitor, Reporter
from torchsan.inference.runtime.checkpoints import Snapshot, storable
from torchsan.models.settings import Model

PositionT = TypeVar("PositionT", bound=Any)


@dataclass(frozen=True)
class Streams:
    """A fit's random numbers. Each method is one stream, whose numbers must never change.

    They depend only on the seed and on the place in the algorithm. A checkpoint therefore needs
    no generator state, and all processes take the same decisions.
    """

    seed: int

    def restart(self, start: int) -> Generator:
        return self._at(start)

    def subsample(self, stage: int) -> Generator:
        return self._at(stage, 0)

    def search_round(self, stage: int, round: int) -> Generator:
        return self._at(stage, 1, round)

    def start(self, start: int) -> Generator:
        return self._at(0, 2, start)

    def start_moves(self, round: int, start: int) -> Generator:
        return self._at(0, 3, round, start)

    def svi_batch(self, step: int) -> Generator:
        return self._at(10, step)

    def svi_check(self, step: int) -> Generator:
        return self._at(11, step)

    def svi_round(self, round: int) -> Generator:
        return self._at(12, round)

    def pyro_batches(self) -> Generator:
        return self._at(20)

    def dispersed_start(self, chain: int) -> Generator:
        return self._at(30, chain)

    def tracked_rows(self) -> Generator:
        return self._at(31)

    # torch's distributions draw from its global generator, so these are seeds for `seeded`.

    def pyro_steps(self) -> int:
        return self.seed

    def chain_start(self) -> int:
        return int(self._at(32).integers(2**62))

    def chain_segment(self, first_iteration: int) -> int:
        return int(self._at(33, first_iteration).integers(2**62))

    def _at(self, *place: int) -> Generator:
        return np.random.default_rng([self.seed, len(place), *place])


@dataclass(frozen=True)
class Resumer:
    """Hands the monitors each point that the fit could resume from, and restores one.

    A point is some tensors and a position: an object whose `tag` says which of
    `checkpoint.POSITIONS` stores it.
    """

    monitors: Sequence[Monitor] = ()
    point: Snapshot | None = None

    def offer(self, position: Any, tensors: Tensors) -> None:
        tag = position.tag
        for monitor in self.monitors:
            monitor.snapshot(Snapshot(tag, checkpoint.POSITIONS[tag].dump(position), tensors))

    def expect(self, *kinds: Any) -> None:
        """Refuse a point to resume from whose position is of none of these classes."""
        if self.point is None:
            return
        tag, position, _ = self.point
        expected = any(kind.tag == tag for kind in kinds)
        if not expected or position.keys() - checkpoint.POSITIONS[tag].attributes:
            raise InputError(
                f"The checkpoint stopped at a step ({tag}) that this version "
                "of torchsan does not know. Upgrade torchsan, or start a new run."
            )

    def restore(self, kind: type[PositionT]) -> tuple[PositionT, Tensors]:
        """The point to resume from if it is of this class; else the beginning, with no tensors."""
        if self.point is None or self.point.kind != kind.tag:
            return kind(), {}
        schema = checkpoint.POSITIONS[self.point.kind]
        stored = schema.dump(kind()) | self.point.position  # earlier versions lack some keys
        return kind(**schema.load(stored)), self.point.tensors

    def offer_state(self, position: Any, state: State) -> None:
        self.offer(position, pack_state(state))

    def restore_state(
        self, kind: type[PositionT], bound: BoundModel
    ) -> tuple[PositionT, State | None]:
        position, tensors = self.restore(kind)
        return position, unpack_state(tensors, bound) if tensors else None


@dataclass
class LatestSnapshot(Monitor):
    """Remembers the last point that was offered."""

    point: Snapshot | None

    def snapshot(self, snapshot: Snapshot) -> None:
        self.point = snapshot


class CheckpointWriter(Monitor):
    """Writes the first snapshot, then one at most every `seconds`, and the latest on leaving."""

    def __init__(self, path: Path, problem: dict[str, Any], seconds: float) -> None:
        self.path = path
        self.problem = problem
        self.seconds = seconds
        self._unwritten: Snapshot | None = None
        self._due = 0.0
        self._writing = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failed: type | None, *_: object) -> None:
        # The first error is the one to report. A GPU that has failed may not give the state back.
        with suppress(OSError, RuntimeError) if failed else nullcontext():
            self.flush()

    def snapshot(self, snapshot: Snapshot) -> None:
        self._unwritten = snapshot
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        """A signal's handler may call this in the middle of another call."""
        if self._unwritten is None or self._writing:
            return
        self._writing = True
        try:
            kind, position, tensors = self._unwritten
            checkpoint.write(self.path, self.problem, kind, position, storable(tensors))
        finally:
            self._writing = False
        self._unwritten = None
        self._due = time.monotonic() + self.seconds


@dataclass(frozen=True)
class Job:
    """The problem, and the means to draw random numbers, report progress and resume."""

    model: Model
    blocks: Blocks
    random: Streams
    reporter: Reporter
    resumer: Resumer
    initial: Factors | None = None  # an earlier fit to start from, in place of fresh starts

    @classmethod
    def of(
        cls,
        model: Model,
        blocks: Blocks,
        seed: int = 0,
        monitors: Sequence[Monitor] = (),
        resume: Snapshot | None = None,
        initial: Factors | None = None,
    ) -> "Job":
        reporter = Reporter(monitors, blocks)
        return cls(model, blocks, Streams(seed), reporter, Resumer(monitors, resume), initial)

    def bound_model(self) -> BoundModel:
        return BoundModel(*self.model.variational().laws(), self.blocks.family)
