"""Several processes sharing one fit through torch.distributed.

Each process sweeps its own share of the rows and the statistics are summed over all of them.
Every process then holds the same state and takes the same decisions.
"""

import atexit
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import numpy as np
import torch
import torch.distributed as distributed
from torch import Tensor

from torchsan.backends.target import out_of_memory
from torchsan.common.errors import InputError, ProcessError
from torchsan.common.team import Team
from torchsan.inference.runtime import launch
from torchsan.inference.runtime.devices import Placement, failure_of, to_host

LEAVING_SECONDS = 5
SENT_BYTES = 1 << 26  # at a time
_left = threading.Event()


class Processes(Team):
    """This process's place among those that share the fit. The default works alone."""

    @classmethod
    def current(cls) -> "Processes":
        """The default process group, if one has been started."""
        if distributed.is_available() and distributed.is_initialized():
            return cls(distributed.get_rank(), distributed.get_world_size())
        return cls()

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
        return [total.double() for total in to_host(*self.sum(*totals))]

    def gather(self, value: Any) -> list[Any]:
        if self.size == 1:
            return [value]
        values = [None] * self.size
        with _together():
            distributed.all_gather_object(values, value)
        return values

    def fill_in(self, array: np.ndarray, shares: Sequence[slice] | None = None) -> None:
        if self.size == 1:
            return
        for rank, share in enumerate(shares or self.shares(len(array))):
            as_bytes = np.asarray(array[share]).reshape(-1).view(np.uint8)
            for part in torch.from_numpy(as_bytes).split(SENT_BYTES) if len(as_bytes) else ():
                with _together():
                    distributed.broadcast(part, rank)


@contextmanager
def _together() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if out_of_memory(error):
            raise
        cause = " ".join(str(error).split())[:600]
        raise ProcessError(
            f"The processes of this fit could not communicate: {cause}\nAnother process may have "
            "stopped, so see its output too. Then resume from the last checkpoint."
        ) from error


def own_device(name: str) -> str:
    """The device of this process, if torchrun started several: NCCL needs a GPU for each."""
    if not launch.is_distributed() or name == "cpu":
        return name
    rank, local_size = launch.local_rank_and_size()
    present = torch.cuda.device_count()
    # With --virtual-local-rank each sees only its own GPU, as number 0. The first cannot tell that
    # from one GPU for all, but the others can, and `agreed_device` asks them.
    has_own = (present, rank) == (1, 0) and "CUDA_VISIBLE_DEVICES" in os.environ
    enough = has_own or local_size <= present
    if name == "auto" or (name == "cuda" and enough):
        return f"cuda:{rank}" if enough else "cpu"
    if name == "cuda" and present:
        raise InputError(
            f"{local_size} processes need a GPU each, and torch sees {present}. Start "
            f"them with --nproc-per-node {present}, or use device=cpu."
        )
    if name == "mps" or (name.startswith("cuda:") and local_size > 1 and not has_own):
        raise InputError(
            f"device={name} would put every process on one GPU. Use device=cuda, and choose the "
            "GPUs with CUDA_VISIBLE_DEVICES; or use device=cpu."
        )
    return name


def agreed_device(asked: str, device: str, processes: Processes) -> tuple[str, list[str]]:
    """For `auto`: the CPU for all if any process has no GPU that works, with a note on why."""
    if asked != "auto" or processes.size == 1:
        return device, []
    cause: str | None = "there are more processes than GPUs"
    if device != "cpu":
        cause = failure_of(torch.device(device))
    causes = list(filter(None, processes.gather(cause)))
    if not causes:
        return device, []
    if not torch.cuda.is_available():
        return "cpu", []
    return "cpu", [f"All processes use the CPU: {causes[0]}."]


@contextmanager
def joined(device: torch.device, timeout_seconds: float) -> Iterator[Processes]:
    """Join the processes that torchrun started, if it started several.

    The process group is kept for a multirun's next job, since its address cannot be used again.
    """
    if not launch.is_distributed():
        yield Processes()
        return
    if _left.is_set():
        raise ProcessError("An earlier job broke the link between processes. Run this one again.")
    if device.type == "cuda":
        torch.cuda.set_device(device)
        # A timeout then raises, and the checkpoint is written. Otherwise it aborts the process.
        os.environ.setdefault("TORCH_NCCL_BLOCKING_WAIT", "1")
    if not distributed.is_initialized():
        launch.check_environment()
        # Labels and folders go by gloo, so that they need no GPU's memory or context.
        nccl = torch.cuda.is_available() and distributed.is_nccl_available()
        backend = "cpu:gloo,cuda:nccl" if nccl else "gloo"
        with _together():
            distributed.init_process_group(backend, timeout=timedelta(seconds=timeout_seconds))
        atexit.register(_leave)
    try:
        yield Processes.current()
    except InputError:
        raise  # every process raises this one, so none is left waiting
    except BaseException:
        _leave_in_time()  # the others are somewhere else in the fit, and must not wait for this one
        raise


@contextmanager
def sharing(
    asked: str, precision: str, timeout_seconds: float
) -> Iterator[tuple[Processes, str, list[str]]]:
    """Join any other processes. Gives them, this one's device, and notes on that choice."""
    device = own_device(asked)
    if asked != "auto":
        Placement.choose(device, precision)  # refused before the data is read
    with joined(torch.device("cpu" if device == "auto" else device), timeout_seconds) as processes:
        yield processes, *agreed_device(asked, device, processes)


def _leave_in_time() -> None:
    """Leave with a time limit: NCCL may hang, and this process must still print its error."""
    leaving = threading.Thread(target=_leave, daemon=True)
    leaving.start()
    leaving.join(LEAVING_SECONDS)


def _leave() -> None:
    if not _left.is_set() and distributed.is_initialized():
        _left.set()
        distributed.destroy_process_group()
