"""What a sweep runs on: the data, its family, the device, and the processes that share it."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from torchsan.common.floors import EXPONENT_32, EXPONENT_64
from torchsan.common.workers import ResultT
from torchsan.data.grouped import GroupedData
from torchsan.inference.engine.batches import MiniBatch
from torchsan.inference.engine.fused import SOFTMAX_WORK, FusedRows
from torchsan.inference.engine.fused_gpu import GpuRows
from torchsan.inference.engine.gpu_trials import wanted
from torchsan.inference.engine.loading import Loader, Resident
from torchsan.inference.engine.tiles import Block
from torchsan.inference.runtime.devices import STATE_SHARE, Placement, Scratch
from torchsan.inference.runtime.processes import Processes
from torchsan.inference.runtime.threads import spread
from torchsan.kernels.family import Family

LOG_2 = math.log(2)
FLOOR = {torch.float64: EXPONENT_64, torch.float32: EXPONENT_32}


class Blocks:
    """Iterating gives this process's share of the rows, in blocks. `passes` counts the sweeps.

    `work` is what a sweep costs for each atom, in multiplications. `fused` and `on_gpu` have the
    same rows for the compiled passes, if those can sweep them.
    """

    rounding = 0.0  # the likely rounding error of the last sweep's ELBO, in nats; 0 if negligible

    def __init__(
        self,
        data: GroupedData,
        family: Family,
        placement: Placement | None = None,
        block_rows: int | None = None,
        processes: Processes | None = None,
        resident: Resident | None = None,
    ) -> None:
        """`resident` holds these rows, if they are on the device already."""
        self.data, self.family = data, family
        self.processes = processes or Processes()
        self.requested_rows = block_rows
        self.passes, self.width = 0, family.width(data)
        self.work = data.n_rows * (self.width + SOFTMAX_WORK)
        placement, self._share = placement or Placement(), self.processes.share(data.n_rows)
        if resident is None and not placement.on_host:
            resident = Resident.upload(data, family, placement, self._share)
        self.resident = resident
        self.place(placement)
        self.fused = None
        if placement.on_host and placement.backend != "torch" and family.fuses:
            self.fused = FusedRows(data, family, placement, *self._share, block_rows)

    def place(self, placement: Placement) -> None:
        """Sweep on this device and in this precision from now on."""
        if placement == vars(self).get("placement"):
            return
        self.placement, self.scratch = placement, Scratch(placement)
        rows = self._share, self.requested_rows, self.resident
        self._loader = Loader(self.data, self.family, self.width, placement, *rows)
        self.on_gpu = None
        if self.family.fuses and not self.data.has_gaps and wanted(placement, self.own_rows):
            self.on_gpu = GpuRows(self.data, self.family, placement, *rows)

    @property
    def own_rows(self) -> int:
        """How many rows this process sweeps."""
        return self._share[1] - self._share[0]

    def forget(self) -> None:
        """Drop anything remembered from earlier sweeps. Only `QuickBlocks` remember any."""

    def check_rounding(self, natural: Tensor, statistics: Tensor) -> bool:
        """Whether the rounding of a sweep that gave these statistics was harmless."""
        return True

    def over(self, data: GroupedData) -> "Blocks":
        """Blocks of other rows, set up like these."""
        return Blocks(data, self.family, self.placement, self.requested_rows, self.processes)

    def over_batch(self, batch: MiniBatch) -> "Blocks":
        """The same for a mini-batch, which is gathered on the device if all the rows are there."""
        if (resident := self._whole()) is None:
            return self.over(batch.data)
        blocks = copy.copy(self)
        blocks.data, blocks.resident = batch.outline(), resident._replace(chosen=batch.index)
        blocks.work = self.work // self.data.n_rows * len(batch.index)
        blocks.log_base = float(self._log_bases[batch.index].sum())
        return blocks._with_share(*self.processes.share(len(batch.index)))

    def head(self, n_rows: int) -> "Blocks":
        """Only this process's first rows, to time a sweep on."""
        first, last = self._share
        return self._with_share(first, min(first + n_rows, last))

    def _with_share(self, first: int, last: int) -> "Blocks":
        blocks = copy.copy(self)
        blocks._share = first, last
        del blocks.placement
        blocks.place(self.placement)
        return blocks

    def alone(self) -> "Blocks":
        """All the rows, for one process to go through by itself."""
        if self.processes.size == 1:
            return self
        return Blocks(
            self.data, self.family, self.placement, self.requested_rows, None, self._whole()
        )

    def _whole(self) -> Resident | None:
        whole = self.resident and self.resident.encoded.shape[1] == self.data.n_rows
        return self.resident if whole else None

    def __iter__(self) -> Iterator[Block]:
        self.passes += 1
        return iter(self._loader)

    def __len__(self) -> int:
        return len(self._loader)

    def map(self, task: Callable[[Block], ResultT], n_atoms: int) -> Iterator[ResultT]:
        """Run `task` on each block, on several threads if that is faster. Results come in order."""
        return self.map_runs(lambda _, run: task(*run), n_atoms)

    def map_runs(
        self, task: Callable[[int, Iterable[Block]], ResultT], n_atoms: int, length: int = 1
    ) -> Iterator[ResultT]:
        """The same for runs of `length` blocks, and `task` gets the first one's index too."""
        firsts, loader = range(0, len(self), length), self._loader
        if not self.placement.on_host:
            blocks = iter(self)
            return (task(first, islice(blocks, length)) for first in firsts)
        self.passes += 1

        def on_run(first: int) -> ResultT:
            return task(first, (loader[i] for i in range(first, min(first + length, len(self)))))

        # Making a block afresh costs about what scoring it under ten more atoms would.
        cost = (n_atoms + 10 * (not loader.keep)) * self.placement.dtype.itemsize / 4
        return spread(on_run, firsts, cost * self.work / self.processes.size / (len(firsts) or 1))

    @cached_property
    def most_held_cells(self) -> int:
        """How large a state's ρ and counts may be, to stay on the device between steps."""
        return self.placement.room(STATE_SHARE) // 8

    def rows_swept(self) -> int:
        return self.passes * self.data.n_rows

    @cached_property
    def log_base(self) -> float:
        """Σ log_base over the rows of all processes."""
        return float(sum(self._log_base_of(chunk).sum() for chunk in self.data.chunks()))

    def _log_base_of(self, chunk: slice) -> Tensor:
        logs = self.family.log_base(self.data.rows(chunk))
        return torch.from_numpy(self.data.weighted(chunk, logs.numpy()))

    @cached_property
    def _log_bases(self) -> np.ndarray:
        """(N,)."""
        each = self.data.allocate(np.float64)
        for chunk in self.data.chunks():
            each[chunk] = self._log_base_of(chunk).numpy()
        return each


def log2_joint(
    blocks: Blocks, block: Block, family: Family, natural: Tensor, log2_weights: Tensor
) -> Tensor:
    """log₂ of weights (L, J) × densities: (P, L, n). exp2 is the cheaper exponential.

    This thread's next block overwrites the result.
    """
    n_parts, n_atoms = block.tile_groups.shape[0], natural.shape[0]
    logits = blocks.scratch((n_parts, n_atoms, block.mask.shape[0] // n_parts))
    block.tiles(logits).copy_(weights_by_tile(block, log2_weights))
    if block.empty is not None:
        gaps = family.gaps().log_density(natural, block.features, block.empty)
        logits.add_(block.parts(gaps), alpha=1 / LOG_2)
    return family.add_log_density(logits, natural, block.parts(block.features), 1 / LOG_2)


def weights_by_tile(block: Block, weights: Tensor) -> Tensor:
    """(L, J) → (P, L, 1, t), to broadcast over the block's tiles."""
    groups = block.tile_groups[:, None].expand(-1, len(weights), -1)
    return weights.expand(len(groups), -1, -1).gather(2, groups)[:, :, None]


def exponentiate(logits: Tensor) -> tuple[Tensor, Tensor]:
    """2 ** (logits − scale) in place, and that scale (..., n), each row's largest logit."""
    scale = logits.amax(-2, keepdim=True)
    return logits.sub_(scale).clamp_(min=FLOOR[logits.dtype]).exp2_(), scale.squeeze(-2)
