"""Where, and in what precision, the sweep runs. The global factors stay on the host in float64."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsan.backends.indexing import add_rows
from torchsan.backends.interface import Footprint
from torchsan.backends.target import HOST, Target, best_seconds, first_line, has_double
from torchsan.common.errors import InputError
from torchsan.common.workers import spare_threads

HOST_CACHE_BYTES = 512 << 20
# Multiplications for each atom in a sweep: 1.25 million rows of 3 features, or 190,000 of 20. With
# fewer, an H100 saves a whole fit less than the two seconds that CUDA takes to start.
WORTH_A_GPU = 5e7
# Shares of a device's free memory.
ROWS_SHARE = 1 / 2
BLOCK_SHARE = 1 / 4  # for the work on one block
STATE_SHARE = 1 / 32  # for one state's ρ and counts. A search holds about eight states at once
PENDING_BYTES = 1 << 26  # of results that wait on the device to be downloaded
# A data centre's card takes twice as long in float64, and a consumer's 32 or 64 times.
SLOW_IN_DOUBLE = 8


def resolve(name: str) -> torch.device:
    """`auto` takes CUDA where there is one; Apple's GPU has no float64, so it must be named."""
    if name == "auto":  # `Placement.for_auto` tests it, if the data is large enough to need it
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if not re.fullmatch(r"cpu|mps|cuda(:\d+)?", name):
        raise InputError(f"device={name} is unknown. Use auto, cpu, cuda, cuda:N or mps.")
    chosen = torch.device(name)
    present = 1 if chosen.type == "cpu" else getattr(torch, chosen.type).device_count()
    if (chosen.index or 0) >= present:
        raise InputError(
            f"device={name} is not available: torch {torch.__version__} sees {present} "
            f"{chosen.type} devices. Use device=cpu, or install a torch build for your GPU."
        )
    if chosen != HOST and (cause := failure_of(chosen)):
        raise InputError(f"device={name} cannot be used {_unsupported(cause)} Or use device=cpu.")
    return chosen


def _unsupported(cause: str) -> str:
    return f"by torch {torch.__version__} ({cause}). Install a torch build for your GPU."


def free_bytes(device: torch.device) -> int:
    """Free memory, including what torch has reserved but is not using."""
    if device.type == "cuda":
        spare = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + spare
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    return HOST_CACHE_BYTES


@dataclass(frozen=True)
class Placement(Target):
    """A `Target`, and how much of its memory a sweep may use."""

    allows_float32: bool = False  # whether a search may sweep on `Float32Blocks`
    guarded: bool = False  # whether a sweep in float32 is redone in float64 if it rounds too much
    n_scored: int = 35  # atoms that a row is scored under at once: L, times a sampler's chains
    memory_fraction: float = 1.0  # of the free memory to use; lowered after running out

    @classmethod
    def choose(
        cls, device: str | torch.device, precision: str = "auto", backend: str = "auto"
    ) -> "Placement":
        chosen = resolve(str(device))
        if not has_double(chosen) and precision == "float64":
            raise InputError("device=mps has no float64. Use inference.precision=float32.")
        single = precision == "float32" or not has_double(chosen)
        dtype = torch.float32 if single else torch.float64
        return cls(chosen, dtype, backend, allows_float32=precision != "float64")

    def for_auto(self, work: float, in_double: bool) -> tuple["Placement", tuple[str, ...]]:
        """For device=auto: the GPU if it is faster, else the CPU, with a note if the GPU is unfit.

        `work` is a sweep's multiplications for each atom, mostly in float64 if `in_double`.
        """
        host = replace(self, device=HOST)
        if self.on_host or work < WORTH_A_GPU:
            return host, ()
        if cause := failure_of(self.device):
            return host, (f"Using the CPU, since the GPU cannot be used {_unsupported(cause)}",)
        if in_double and loses_in_double(self.device):
            note = (
                "Using the CPU, since this work is in float64, which the GPU does more slowly. "
                "To insist: device=cuda."
            )
            return host, (note,)
        return self, ()

    def single(self) -> "Placement":
        """For a search, in single precision. It can fall back on double if this has it."""
        return replace(self, dtype=torch.float32, guarded=self.dtype == torch.float64)

    def double(self) -> "Placement":
        """For work that needs float64: the device if it has that, and otherwise the host."""
        return replace(
            self,
            device=self.device if has_double(self.device) else HOST,
            dtype=torch.float64,
            guarded=False,
        )

    @property
    def unguarded(self) -> bool:
        return self.dtype == torch.float32 and not self.guarded

    def room(self, share: float) -> int:
        """This share of the device's free bytes."""
        return int(free_bytes(self.device) * self.memory_fraction * share)

    def cache_bytes(self, data_bytes: int, share: float) -> int:
        """Room to keep blocks in: this `share` on a device, or by the data's size on the host."""
        return max(HOST_CACHE_BYTES, 3 * data_bytes) if self.on_host else self.room(share)

    def block_rows(self, footprint: Footprint) -> int:
        """As many as the backend wants, if the device has the memory."""
        if self.on_host:
            return footprint.most_rows
        fitting = max(self.room(BLOCK_SHARE) / footprint.working_bytes, 64)
        # A power of two, so that a little more or less free memory seldom changes the last digits.
        return 1 << int(math.log2(min(fitting, footprint.most_rows)))


class Downloads:
    """Hands the blocks' results to the host, many at a time, since each download is a wait."""

    def __init__(self) -> None:
        self._pending: list[tuple[Callable[..., object], tuple[Tensor, ...]]] = []
        self._bytes = 0

    def later(self, receive: Callable[..., object], *results: Tensor) -> None:
        """Call `receive` with these on the host: at once if they are there, or else by `finish`."""
        if results[0].is_cpu:
            receive(*results)
            return
        self._pending.append((receive, results))
        self._bytes += sum(tensor.numel() * tensor.element_size() for tensor in results)
        if self._bytes > PENDING_BYTES:
            self.finish()

    def finish(self) -> None:
        pending = self._pending
        self._pending = []
        self._bytes = 0
        by_position = zip(*(results for _, results in pending), strict=True)
        columns = [to_host(*tensors) for tensors in by_position]
        for (receive, _), *results in zip(pending, *columns, strict=True):
            receive(*results)


def to_host(*tensors: Tensor) -> list[Tensor]:
    """Tensors of one type, in one download."""
    if tensors[0].is_cpu:
        return list(tensors)
    flat = (
        torch.cat([tensor.flatten() for tensor in tensors])
        .cpu()
        .split([tensor.numel() for tensor in tensors])
    )
    return [part.view(tensor.shape) for part, tensor in zip(flat, tensors, strict=True)]


class Total:
    """A sum over blocks that stays on the device.

    Where there is no float64 it carries its own rounding error along (Kahan's summation).
    """

    def __init__(self, zeros: Tensor) -> None:
        self.sum = zeros
        self.error = torch.zeros_like(zeros) if zeros.dtype == torch.float32 else None

    def add(self, term: Tensor, rows: slice | Tensor | None = None) -> None:
        """Add to the whole sum, or to these of its rows."""
        if isinstance(rows, Tensor):
            total = self.sum if self.error is None else torch.zeros_like(self.sum)
            add_rows(total.view(len(total), -1), rows, term.reshape(len(term), -1))
            if self.error is not None:
                self.add(total)
            return
        if term.shape == self.sum.shape:
            rows = None
        total = self.sum if rows is None else self.sum[rows]
        if self.error is None:
            total += term
            return
        error = self.error if rows is None else self.error[rows]
        corrected = term - error
        updated = total + corrected
        error.copy_((updated - total) - corrected)
        total.copy_(updated)

    def scatter(self, index: Tensor, terms: Tensor) -> None:
        """Add terms (X, n) to these columns (X, n)."""
        if self.error is None:
            self.sum.scatter_add_(1, index, terms.to(self.sum.dtype))
        else:
            self.add(torch.zeros_like(self.sum).scatter_add_(1, index, terms))


def failure_of(device: torch.device) -> str | None:
    """Why it cannot compute, as when this torch build has no code for the card."""
    try:
        ones = torch.ones(2, 2, device=device)
        return None if float((ones @ ones).sum()) == 8 else "its sums are wrong"
    except Exception as error:  # the exception's type depends on the build and the driver
        return first_line(error)


def loses_in_double(device: torch.device) -> bool:
    """Whether a product in float64 is slow on this card, and slower than on the free cores."""
    double = _seconds(device, torch.float64)
    if double < SLOW_IN_DOUBLE * _seconds(device, torch.float32):
        return False
    return double > _seconds(HOST, torch.float64) / spare_threads()


def _seconds(device: torch.device, dtype: torch.dtype) -> float:
    natural = torch.ones(256, 256, dtype=dtype, device=device)
    features = torch.ones(256, 1 << 15, dtype=dtype, device=device)
    return best_seconds(lambda: (natural @ features)[0, 0])
