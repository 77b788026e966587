"""What torchrun tells each process that it starts. Nothing here imports torch."""

import os
from contextlib import suppress

import psutil

from torchsan.common.errors import InputError
from torchsan.common.workers import MAX_DEFAULT_THREADS, usable_cores

NEEDED = "RANK", "MASTER_ADDR", "MASTER_PORT"


def is_distributed() -> bool:
    return _number("WORLD_SIZE", 1) > 1


def check_environment() -> None:
    """A job scheduler's scripts may set some of torchrun's variables and not the others."""
    if missing := [name for name in NEEDED if not os.environ.get(name)]:
        raise InputError(
            f"WORLD_SIZE={os.environ['WORLD_SIZE']} asks for several processes, but {missing[0]} "
            "is not set. Start them with torchrun, or unset WORLD_SIZE to run in one."
        )


def is_follower() -> bool:
    """Whether this process has a rank above 0, and so writes no results."""
    return is_distributed() and _number("RANK", 0) > 0


def local_rank_and_size() -> tuple[int, int]:
    """This process's local rank, and the number of processes on its machine."""
    rank = _number("LOCAL_RANK", 0)
    return rank, max(rank + 1, _number("LOCAL_WORLD_SIZE", 1))


def own_cores() -> int | None:
    """This process's share of the cores, if only torchrun has set OMP_NUM_THREADS.

    Unless the user has set that, torchrun sets it to 1 after its own start. So its environment, as
    the system recorded it, does not have it.
    """
    if not is_distributed() or "TORCHELASTIC_RUN_ID" not in os.environ:
        return None
    with suppress(psutil.Error):
        if "OMP_NUM_THREADS" not in psutil.Process(os.getppid()).environ():
            return min(usable_cores(), MAX_DEFAULT_THREADS)
    return None


def _number(name: str, default: int) -> int:
    text = os.environ.get(name, "").strip() or str(default)
    if not text.removeprefix("-").isdecimal():
        raise InputError(f"{name}={text} in the environment is not a whole number. Unset it.")
    return int(text)
