"""What every method is handed."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.events import Monitor, Reporter, Snapshot
from torchsan.inference.engine.resuming import Resumer
from torchsan.inference.engine.state import BoundModel, Factors
from torchsan.inference.engine.streams import Streams
from torchsan.models.settings import Model


@dataclass(frozen=True)
class Job:
    """The problem, and the three services that a method needs while it works on it."""

    model: Model
    blocks: Blocks
    random: Streams
    reporter: Reporter
    resumer: Resumer
    initial: Factors | None = None  # an earlier fit to go on from, in place of fresh starts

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
        services = Streams(seed), Reporter(monitors, blocks), Resumer(monitors, resume)
        return cls(model, blocks, *services, initial)

    def bound_model(self) -> BoundModel:
        return BoundModel(*self.model.variational().laws(), self.blocks.family)
