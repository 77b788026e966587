"""Several processes sharing one fit through torch.distributed.

Each process sweeps its own share of the rows and the statistics are summed over all of them.
Every process then holds the same state and takes the same decisions.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor

from torchsan.errors import ProcessError


@dataclass(frozen=True)
class Processes:
    """This process's place among those that share the fit. The default works alone."""

    rank: int = 0
    size: int = 1

    @classmethod
    def current(cls) -> "Processes":
        """The default process group, if one has been started."""
        if distributed.is_available() and distributed.is_initialized():
            return cls(distributed.get_rank(), distributed.get_world_size())
        return cls()

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def share(self, n_rows: int) -> tuple[int, int]:
        """This process's run of the sorted rows: whole groups, but for one at each end."""
        return n_rows * self.rank // self.size, n_rows * (self.rank + 1) // self.size

    def sum(self, *totals: Tensor) -> tuple[Tensor, ...]:
        """Each tensor summed over the processes, in one exchange."""
        if self.size == 1:
            return totals
        flat = torch.cat([total.flatten() for total in totals])
        with _together():
            distributed.all_reduce(flat)
        parts = flat.split([total.numel() for total in totals])
        return tuple(part.view(total.shape) for part, total in zip(parts, totals, strict=True))

    def collect(self, *totals: Tensor) -> list[Tensor]:
        """Sums from the device, added over the processes, on the host in float64."""
        return [total.cpu().double() for total in self.sum(*totals)]

    def gather(self, value: Any) -> list[Any]:
        """Every process's `value`, by rank."""
        if self.size == 1:
            return [value]
        values = [None] * self.size
        with _together():
            distributed.all_gather_object(values, value)
        return values


@contextmanager
def _together() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise ProcessError(
            "Another process of this fit has stopped or cannot be reached. See its output for the "
            "cause, then resume from the last checkpoint."
        ) from error


@contextmanager
def joined(device: torch.device, timeout_seconds: float) -> Iterator[Processes]:
    """Join the processes that torchrun started, if it started several."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Processes()
        return
    if device.type == "cuda":
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
    with _together():
        backend = "nccl" if device.type == "cuda" else "gloo"
        distributed.init_process_group(backend, timeout=timedelta(seconds=timeout_seconds))
    try:
        yield Processes.current()
    finally:
        distributed.destroy_process_group()
