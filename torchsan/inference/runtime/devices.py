"""Where, and in what precision, the sweep runs. The global factors stay on the host in float64."""

import math
import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchsan.common.errors import InputError
from torchsan.common.workers import spare_threads

HOST = torch.device("cpu")
HOST_CACHE_BYTES = 512 << 20
# Multiplications for each atom in a sweep: 250,000 rows of 3 features, or 40,000 of 20. With less,
# a whole fit's sweeps take a CPU about as long as CUDA takes to start.
WORTH_A_GPU = 1e7
# Of a device's free memory: for the rows, for features that are kept, and for one block's work.
ROWS_SHARE, FEATURES_SHARE, BLOCK_SHARE = 1 / 2, 1 / 16, 1 / 4
# Of that memory, for one state's ρ and counts. A search holds about eight states at once.
STATE_SHARE = 1 / 32
# Arrays of atoms × rows that are alive at once, in the kernel and move that need most.
WORKING_COPIES = 24
PENDING_BYTES = 1 << 26
# A data centre's card takes twice as long in float64, and a consumer's 32 or 64 times.
SLOW_IN_DOUBLE = 8
ATOMS, FEATURES, ROWS, TIMINGS = 256, 256, 1 << 15, 3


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


def out_of_memory(error: BaseException) -> bool:
    """MPS, cuBLAS and CUDA's own start have only a plain RuntimeError for it."""
    words = "out of memory|CUBLAS_STATUS_ALLOC_FAILED"
    told = isinstance(error, RuntimeError) and re.search(words, str(error))
    return bool(told) or isinstance(error, torch.OutOfMemoryError)


def has_double(device: torch.device) -> bool:
    return device.type != "mps"


def free_bytes(device: torch.device) -> int:
    """Free memory, including what torch has reserved but is not using."""
    if device.type == "cuda":
        spare = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + spare
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    return HOST_CACHE_BYTES


@dataclass(frozen=True)
class Placement:
    """`shortcuts` lets a search run on `QuickBlocks`, which are `guarded` against rounding."""

    device: torch.device = HOST
    dtype: torch.dtype = torch.float64
    shortcuts: bool = False
    guarded: bool = False
    n_scored: int = 35  # atoms that a row is scored under at once: L, times a sampler's chains
    memory_fraction: float = 1.0  # of the free memory to use; lowered after running out
    backend: str = "auto"  # as `inference.backend`
    notes: list[str] = field(default_factory=list, compare=False)  # for the user; copies share it

    @classmethod
    def choose(
        cls, device: str | torch.device, precision: str = "auto", backend: str = "auto"
    ) -> "Placement":
        chosen = resolve(str(device))
        if not has_double(chosen) and precision == "float64":
            raise InputError("device=mps has no float64. Use inference.precision=float32.")
        single = precision == "float32" or not has_double(chosen)
        dtype = torch.float32 if single else torch.float64
        return cls(chosen, dtype, precision != "float64", backend=backend)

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
            slow = (
                "this work is in float64, which the GPU does more slowly. To insist: device=cuda."
            )
            return host, (f"Using the CPU, since {slow}",)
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
    def on_host(self) -> bool:
        return self.device.type == "cpu"

    @property
    def runs_triton(self) -> bool:
        return self.device.type == "cuda" and self.backend != "torch"

    @property
    def unguarded(self) -> bool:
        return self.dtype == torch.float32 and not self.guarded

    def put(self, values: Tensor) -> Tensor:
        """A tensor on the device, floats in the sweep's precision, without waiting."""
        if values.is_floating_point():
            values = values.to(self.dtype)
        # Only CUDA is done with the source when the call returns.
        return values.to(self.device, non_blocking=self.device.type not in ("cpu", "mps"))

    def zeros(self, *shape: int) -> Tensor:
        """An accumulator on the device, in float64 where the device has it."""
        dtype = torch.float64 if has_double(self.device) else torch.float32
        return torch.zeros(shape, dtype=dtype, device=self.device)

    def room(self, share: float) -> int:
        """This share of the device's free bytes."""
        return int(free_bytes(self.device) * self.memory_fraction * share)

    def cache_bytes(self, data_bytes: int) -> int:
        """How much the prepared blocks may cache, given the data that is in memory."""
        return max(HOST_CACHE_BYTES, 3 * data_bytes) if self.on_host else self.room(FEATURES_SHARE)

    def block_rows(self, n_features: int) -> int:
        """Few enough to stay in a CPU's cache; or enough to fill a GPU, if it has the memory."""
        if self.on_host:
            return max(64, min(1 << 15, (1 << 21) // n_features))
        return self.rows_that_fit(8 * (3 * n_features + WORKING_COPIES * self.n_scored), 1 << 19)

    def rows_that_fit(self, row_bytes: float, most: int) -> int:
        """For a block on the device, whose work takes this much memory for each row."""
        # A power of two, so that a little more or less free memory seldom changes the last digits.
        return 1 << int(math.log2(min(max(self.room(BLOCK_SHARE) / row_bytes, 64), most)))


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
        self._bytes += sum(x.numel() * x.element_size() for x in results)
        if self._bytes > PENDING_BYTES:
            self.finish()

    def finish(self) -> None:
        pending, self._pending, self._bytes = self._pending, [], 0
        columns = [to_host(*column) for column in zip(*(x for _, x in pending), strict=True)]
        for (receive, _), *results in zip(pending, *columns, strict=True):
            receive(*results)


def to_host(*tensors: Tensor) -> list[Tensor]:
    """Tensors of one type, in one download."""
    if tensors[0].is_cpu:
        return list(tensors)
    flat = torch.cat([x.flatten() for x in tensors]).cpu().split([x.numel() for x in tensors])
    return [part.view(x.shape) for part, x in zip(flat, tensors, strict=True)]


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

    def scatter(self, index: Tensor, terms: Tensor) -> None:
        """Add terms (X, n) to these columns (X, n)."""
        if self.error is None:
            self.sum.scatter_add_(1, index, terms.to(self.sum.dtype))
        else:
            self.add(torch.zeros_like(self.sum).scatter_add_(1, index, terms))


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


def failure_of(device: torch.device) -> str | None:
    """Why it cannot compute, as when this torch build has no code for the card."""
    try:
        ones = torch.ones(2, 2, device=device)
        return None if float((ones @ ones).sum()) == 8 else "its sums are wrong"
    except Exception as error:  # the exception's type depends on the build and the driver
        return first_line(error)


def first_line(error: Exception) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)[:200]


def loses_in_double(device: torch.device) -> bool:
    """Whether a product in float64 is slow on this card, and slower than on the free cores."""
    double = _seconds(device, torch.float64)
    if double < SLOW_IN_DOUBLE * _seconds(device, torch.float32):
        return False
    return double > _seconds(torch.device("cpu"), torch.float64) / spare_threads()


def _seconds(device: torch.device, dtype: torch.dtype) -> float:
    natural, features = (
        torch.ones(shape, dtype=dtype, device=device)
        for shape in ((ATOMS, FEATURES), (FEATURES, ROWS))
    )
    times = []
    for _ in range(TIMINGS):
        began = time.perf_counter()
        float((natural @ features)[0, 0])  # which waits for the device
        times.append(time.perf_counter() - began)
    return min(times)
