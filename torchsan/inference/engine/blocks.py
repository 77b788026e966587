"""What a sweep runs on: the data, its family, the device, and the processes that share it."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.interface import SOFTMAX_WORK, Backend
from torchsan.backends.torch.segments import Block
from torchsan.backends.torch.sweep import TorchBackend
from torchsan.common.workers import ResultT
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.file_values import FileValues
from torchsan.inference.engine.loading import Loader, Resident, Source, StreamLoader
from torchsan.inference.engine.minibatches import MiniBatch
from torchsan.inference.runtime.devices import STATE_SHARE, Placement
from torchsan.inference.runtime.processes import Processes
from torchsan.inference.runtime.threads import parallel_map
from torchsan.kernels.family import Family


class Blocks:
    """This process's `share` of the sorted rows. `passes` counts the sweeps over them."""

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
        self.data = data
        self.family = family
        self.placement = placement or Placement()
        self.requested_rows = block_rows
        self.processes = processes or Processes()
        self.share = self.processes.share(data.n_rows)
        if resident is None and not self.placement.on_host and data.read_again is None:
            resident = Resident.upload(data, family, self.placement, self.share)
        self.resident = resident
        self.width = family.width(data)
        self.pairs = pairs_of(family)
        self.passes = 0
        self._loaders: dict[tuple[type, torch.dtype], Loader] = {}

    @property
    def work(self) -> int:
        """What a sweep costs for each atom, in multiplications."""
        return self.data.total_rows * (self.width + SOFTMAX_WORK)

    def loader(self, backend: Backend) -> Loader:
        key = type(backend), backend.block_dtype
        if key not in self._loaders:
            source = Source(self.data, self.family, self.share, self.requested_rows, self.resident)
            kind = Loader if self.data.read_again is None else StreamLoader
            self._loaders[key] = kind(source, self.width, self.placement, backend)
        return self._loaders[key]

    def reset_precision(self) -> None:
        """Forget what earlier sweeps showed about rounding. Only `Float32Blocks` keep that."""

    def check_rounding(self, natural: Tensor, statistics: Tensor) -> bool:
        """Whether the rounding of a sweep that gave these statistics was harmless."""
        return True

    def over(self, data: GroupedData) -> "Blocks":
        """Blocks of other rows, set up like these."""
        return Blocks(data, self.family, self.placement, self.requested_rows, self.processes)

    def over_batch(self, batch: MiniBatch) -> "Blocks":
        """The same for a mini-batch, which is gathered on the device if all the rows are there."""
        resident = self._whole_resident()
        if resident is None or self.data.unsorted is not None:
            return self.over(batch.data)
        blocks = self._with_share(self.processes.share(len(batch.index)))
        blocks.data = batch.without_values()
        blocks.resident = resident._replace(chosen=batch.index)
        blocks.log_base = float(self._log_bases[batch.index].sum())
        return blocks

    def head(self, n_rows: int) -> "Blocks":
        """Only this process's first rows, to time a sweep on."""
        first = self.share.start
        return self._with_share(slice(first, min(first + n_rows, self.share.stop)))

    def _with_share(self, share: slice) -> "Blocks":
        blocks = Blocks.__new__(Blocks)
        vars(blocks).update(vars(self), share=share, _loaders={})
        return blocks

    def encoded_on_device(self, index: np.ndarray) -> Tensor | None:
        """(c, m), for unsorted rows that are on the device. That spares decoding their files."""
        resident = self._whole_resident()
        if resident is None or self.data.unsorted is None:
            return None
        return resident.encoded[:, self.placement.put(torch.from_numpy(index))].cpu().double()

    def share_held_rows(self) -> None:
        """Give the other processes the values that this one's sweeps picked up, and take theirs."""
        if isinstance(self.data.values, FileValues):
            self.data.values.decoder.exchange(self.processes)

    def _whole_resident(self) -> Resident | None:
        is_whole = self.resident and self.resident.encoded.shape[1] == self.data.n_rows
        return self.resident if is_whole else None

    # The samplers draw labels with torch's operators, so they work on that backend's blocks.

    def __len__(self) -> int:
        return len(self.loader(TorchBackend(self.placement)))

    def __iter__(self) -> Iterator[Block]:
        return self.loader(TorchBackend(self.placement)).map(lambda _, __, block: block, n_atoms=1)

    def map(self, task: Callable[[int, Block], ResultT], n_atoms: int) -> Iterator[ResultT]:
        """`task(number, block)` for each block in order, on several threads if that is faster."""
        self.passes += 1
        loader = self.loader(TorchBackend(self.placement))
        return loader.map(lambda number, _, block: task(number, block), n_atoms)

    @cached_property
    def most_device_cells(self) -> int:
        """How large a state's ρ and counts may be, to stay on the device between steps."""
        return self.placement.room(STATE_SHARE) // 8

    def rows_swept(self) -> int:
        return self.passes * self.data.total_rows

    @cached_property
    def log_base(self) -> float:
        """Σ log_base over the rows of all processes."""
        if self.data.unsorted is not None and self.family.has_constant_base:
            of_a_row = float(self.family.log_base(self.data.rows(slice(0, 1))))
            return of_a_row * self.data.total_weight
        total = 0.0
        for part in self.data.parts():
            by_chunk = parallel_map(partial(self._log_base_of, part), part.chunks())
            total += float(sum(logs.sum() for logs in by_chunk))
        return total

    def _log_base_of(self, data: GroupedData, chunk: slice) -> Tensor:
        logs = self.family.log_base(data.rows(chunk))
        return torch.from_numpy(data.weighted(chunk, logs.numpy()))

    @cached_property
    def _log_bases(self) -> np.ndarray:
        """(N,)."""
        logs = self.data.allocate(np.float64)
        for chunk in self.data.chunks():
            logs[chunk] = self._log_base_of(self.data, chunk).numpy()
        return logs


def pairs_of(family: Family) -> np.ndarray:
    """The family's `products` (S, 2), or none if its features are not such products."""
    return family.products() if family.fuses else np.empty((0, 2), np.int64)
