"""The device and precision that a backend computes in."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

HOST = torch.device("cpu")
TIMINGS = 3


@dataclass(frozen=True)
class Target:
    device: torch.device = HOST
    dtype: torch.dtype = torch.float64
    backend: str = "auto"  # as `inference.backend`
    notes: list[str] = field(default_factory=list, compare=False)  # for the user; copies share it

    @cached_property
    def on_host(self) -> bool:
        return self.device.type == "cpu"

    @property
    def runs_triton(self) -> bool:
        return self.device.type == "cuda"

    @cached_property
    def sum_dtype(self) -> torch.dtype:
        """Sums over many rows are in float64 wherever the device has it."""
        return torch.float64 if has_double(self.device) else torch.float32

    def put(self, values: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The tensor on the device, without waiting. Floats take `dtype`, by default our own."""
        dtype = dtype or self.dtype
        if values.dtype != dtype and values.is_floating_point():
            values = values.to(dtype)
        if self.on_host and values.is_cpu:
            return values
        # Only CUDA is done with the source when the call returns.
        return values.to(self.device, non_blocking=self.device.type not in ("cpu", "mps"))

    def zeros(self, *shape: int) -> Tensor:
        """An accumulator on the device."""
        return torch.zeros(shape, dtype=self.sum_dtype, device=self.device)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def has_double(device: torch.device) -> bool:
    return device.type != "mps"


def out_of_memory(error: BaseException) -> bool:
    """MPS, cuBLAS and CUDA's own start have only a plain RuntimeError for it."""
    if isinstance(error, torch.OutOfMemoryError):
        return True
    pattern = "out of memory|CUBLAS_STATUS_ALLOC_FAILED"
    return isinstance(error, RuntimeError) and bool(re.search(pattern, str(error)))


def first_line(error: Exception) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)[:200]


def best_seconds(work: Callable[[], Tensor]) -> float:
    """The shortest of a few timings. `work` gives one number, and reading it waits for a device."""
    times = []
    for _ in range(TIMINGS):
        began = time.perf_counter()
        float(work())
        times.append(time.perf_counter() - began)
    return min(times)
