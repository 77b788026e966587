"""What a sweep runs on: the data, its family, the device, and the processes that share it."""

from collections.abc import Iterator
from functools import cached_property

import torch

from torchsan.data.grouped import GroupedData
from torchsan.inference.engine.devices import Placement, Scratch
from torchsan.inference.engine.loading import Loader
from torchsan.inference.engine.processes import Processes
from torchsan.inference.engine.tiles import Block
from torchsan.kernels.family import Family


class Blocks:
    """Iterate over it for this process's share of the rows. `passes` counts how often."""

    def __init__(
        self,
        data: GroupedData,
        family: Family,
        placement: Placement | None = None,
        block_rows: int | None = None,
        processes: Processes | None = None,
    ) -> None:
        self.data, self.family = data, family
        self.placement = placement or Placement()
        self.processes = processes or Processes()
        self.requested_rows = block_rows
        self.scratch = Scratch(self.placement)
        self.needs_shift = self.placement.dtype != torch.float64  # see sweep.accumulate
        self.passes = 0
        share = self.processes.share(data.n_rows)
        self._loader = Loader(data, family, self.placement, share, block_rows)

    def over(self, data: GroupedData) -> "Blocks":
        """Blocks of other rows, set up like these."""
        return Blocks(data, self.family, self.placement, self.requested_rows, self.processes)

    def alone(self) -> "Blocks":
        """All the rows, for one process to go through by itself."""
        if self.processes.size == 1:
            return self
        return Blocks(self.data, self.family, self.placement, self.requested_rows)

    def __iter__(self) -> Iterator[Block]:
        self.passes += 1
        return iter(self._loader)

    @cached_property
    def log_base(self) -> float:
        """Σ log_base over the rows of all processes."""
        parts = (self.family.log_base(self.data.rows(chunk)).sum() for chunk in self.data.chunks())
        return float(sum(parts))
