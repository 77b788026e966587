"""Where, and in what precision, the sweep runs. The global factors stay on the host in float64."""

import math
import re
import threading
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsan.errors import InputError

HOST_CACHE_BYTES = 512 << 20


@dataclass(frozen=True)
class Placement:
    """`shortcuts` lets a search run on `QuickBlocks`, which are `guarded` against rounding."""

    device: torch.device = torch.device("cpu")  # noqa: RUF009
    dtype: torch.dtype = torch.float64
    shortcuts: bool = False
    guarded: bool = False

    @classmethod
    def choose(cls, device: str | torch.device, precision: str = "auto") -> "Placement":
        """`auto` takes CUDA where there is one; Apple's GPU has no float64, so ask for it."""
        name = str(device)
        if name == "auto":
            name = "cuda" if torch.cuda.is_available() else "cpu"
        if not re.fullmatch(r"cpu|mps|cuda(:\d+)?", name):
            raise InputError(f"device={name} is unknown. Use auto, cpu, cuda, cuda:N or mps.")
        chosen = torch.device(name)
        present = 1 if chosen.type == "cpu" else getattr(torch, chosen.type).device_count()
        if (chosen.index or 0) >= present:
            raise InputError(
                f"device={name} is not available: torch {torch.__version__} sees {present} "
                f"{chosen.type} devices. Use device=cpu, or install a torch build for your GPU."
            )
        if chosen.type == "mps" and precision == "float64":
            raise InputError("device=mps has no float64. Use inference.precision=float32.")
        single = precision == "float32" or chosen.type == "mps"
        return cls(chosen, torch.float32 if single else torch.float64, precision != "float64")

    def single(self) -> "Placement":
        """For a search, in single precision. It can fall back on double if this has it."""
        return replace(self, dtype=torch.float32, guarded=self.dtype == torch.float64)

    @property
    def unguarded(self) -> bool:
        return self.dtype == torch.float32 and not self.guarded

    def put(self, values: Tensor) -> Tensor:
        """A host tensor on the device, floats in the sweep's precision, without waiting."""
        if values.is_floating_point():
            values = values.to(self.dtype)
        if self.device.type == "cuda":
            return values.pin_memory().to(self.device, non_blocking=True)
        return values.to(self.device)

    def zeros(self, *shape: int) -> Tensor:
        """An accumulator on the device, in float64 where the device has it."""
        dtype = torch.float32 if self.device.type == "mps" else torch.float64
        return torch.zeros(shape, dtype=dtype, device=self.device)

    def cache_bytes(self, data_bytes: int) -> int:
        """How much the prepared blocks may keep for good, given the data that is in memory."""
        if self.device.type == "cuda":
            return torch.cuda.mem_get_info(self.device)[0] // 2
        return max(HOST_CACHE_BYTES, 3 * data_bytes)


class Total:
    """A sum over blocks that stays on the device.

    Where there is no float64 it carries its own rounding error along (Kahan's summation).
    """

    def __init__(self, zeros: Tensor) -> None:
        self.sum = zeros
        self.error = torch.zeros_like(zeros) if zeros.dtype == torch.float32 else None

    def add(self, term: Tensor) -> None:
        if self.error is None:
            self.sum += term
        else:
            corrected = term - self.error
            previous, self.sum = self.sum, self.sum + corrected
            self.error = (self.sum - previous) - corrected


class Scratch:
    """Uninitialised space on the device that a thread's blocks reuse, so that it stays in cache."""

    def __init__(self, placement: Placement) -> None:
        self._empty = torch.empty(0, dtype=placement.dtype, device=placement.device)
        self._by_thread: dict[int, Tensor] = {}

    def __call__(self, shape: tuple[int, ...]) -> Tensor:
        size, thread = math.prod(shape), threading.get_ident()
        if self._by_thread.get(thread, self._empty).shape[0] < size:
            self._by_thread[thread] = self._empty.new_empty(size)
        return self._by_thread.get(thread, self._empty)[:size].view(shape)
