"""Worker threads that each take a whole task, such as a block of rows. Results come in order.

Threads that share one operation spin while they wait for each other, which is very slow if another
program is using a core. These never wait for each other. The tasks and the order in which their
results are summed are fixed, so the number of threads changes no result.
"""

import math
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain, islice
from numbers import Integral
from pathlib import Path
from typing import TypeVar

from torchsan.common.errors import InputError

CGROUP = Path("/sys/fs/cgroup")
PROC = Path("/proc")
WINDOW_SECONDS = 0.25  # the operating system counts idle time in hundredths of a second
# A core counts as free if this share of it is available. Two threads beside one busy process get
# two thirds of a core each, which must not be counted as two free cores.
FREE_SHARE = 0.6
ItemT = TypeVar("ItemT")
ResultT = TypeVar("ResultT")

# More would gain little: they queue for Python's global lock, and each needs a block's memory.
MOST_BY_DEFAULT = 16


def usable_cores() -> int:
    """This process's cores: the affinity mask, capped by any quota, split among the ranks."""
    cores = min(len(_allowed()), _quota()) / int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return max(1, math.floor(cores))


class FreeCores:
    """Call it to count the cores that were idle or ours in the last time window (at first, 1)."""

    def __init__(self) -> None:
        self._allowed, self._free = _allowed(), 1
        self._began, self._available = time.monotonic(), self._available_seconds()

    def __call__(self) -> int:
        if (elapsed := time.monotonic() - self._began) >= WINDOW_SECONDS:
            before, self._available = self._available, self._available_seconds()
            self._began += elapsed
            if before is None or self._available is None:
                # Fall back on the load average, which lags, and includes our own threads.
                load = os.getloadavg()[0] if hasattr(os, "getloadavg") else 0.0
                free = len(self._allowed) - max(load - self._free, 0)
            else:
                free = (self._available - before) / elapsed
            self._free = max(1, math.floor(free + 1 - FREE_SHARE))
        return self._free

    def _available_seconds(self) -> float | None:
        """Our own processor time and the allowed cores' idle time; None where that is unknown."""
        names, idle, total = {f"cpu{core}" for core in self._allowed}, 0, 0
        for name, *ticks in map(str.split, _read(PROC / "stat").splitlines()):
            if name in names:
                idle, total = idle + int(ticks[3]) + int(ticks[4]), total + sum(map(int, ticks))
        # Some sandboxes show only zeros.
        return idle / os.sysconf("SC_CLK_TCK") + time.process_time() if total else None


def _allowed() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _quota() -> float:
    """The tightest limit, in cores, of this process's control group and those above it."""
    limit = math.inf
    for line in _read(PROC / "self" / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        own = Path(path.lstrip("/"))
        for folder in (CGROUP / ("cpu" if controllers else "") / p for p in (own, *own.parents)):
            files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
            fields = " ".join(_read(folder / name) for name in files).split()
            if len(fields) == 2 and fields[0].isdigit():  # "max" and -1 mean no limit
                limit = min(limit, int(fields[0]) / int(fields[1]))
    return limit


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="ascii", errors="replace")
    except OSError:
        return ""


def asked_by_environment() -> int | None:
    """OMP_NUM_THREADS, which schedulers and torchrun set. If it is a list, its first entry."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(asked) if asked.isdecimal() else None


class Workers:
    """A pool of exactly `threads` threads, or else one for each free core, up to `limit`."""

    def __init__(self, threads: int | None, limit: int | None) -> None:
        limits = usable_cores(), MOST_BY_DEFAULT, limit, asked_by_environment()
        self.most = threads or min(filter(None, limits))
        self._free = FreeCores() if threads is None and self.most > 1 else None
        self.pool = ThreadPoolExecutor(self.most, "torchsan")  # it starts threads only as needed

    def count(self) -> int:
        return self.most if self._free is None else min(self.most, self._free())


_current: ContextVar[Workers | None] = ContextVar("workers", default=None)


@contextmanager
def working(threads: int | None = None, limit: int | None = None) -> Iterator[Workers]:
    """Let `in_order` use threads. If calls are nested, the outermost one's settings apply."""
    if threads is not None and (not isinstance(threads, Integral) or int(threads) < 1):
        raise InputError(
            f"threads={threads!r} cannot be used: give a whole number from 1, or none."
        )
    if (outer := _current.get()) is not None:
        yield outer
        return
    workers = Workers(threads, limit)
    token = _current.set(workers)
    try:
        yield workers
    finally:
        _current.reset(token)
        workers.pool.shutdown(cancel_futures=True)


def spare_threads() -> int:
    """How many threads could be put to work just now."""
    return 1 if (workers := _current.get()) is None else workers.count()


def prefetch(items: Iterator[ItemT]) -> Iterator[ItemT]:
    """Yield the items, making the next on a spare thread meanwhile. No item may be None."""
    workers = _current.get()
    while (item := next(items, None)) is not None:
        while item is not None and workers is not None and workers.count() > 1:
            upcoming = workers.pool.submit(next, items, None)
            yield item
            item = upcoming.result()
        if item is not None:
            yield item


def in_order(task: Callable[[ItemT], ResultT], items: Iterable[ItemT]) -> Iterator[ResultT]:
    """`map`, with as many items under way as there are threads to spare."""
    workers, remaining = _current.get(), iter(items)
    first = list(islice(remaining, 2))
    if workers is None or len(first) < 2:
        yield from map(task, chain(first, remaining))
        return
    under_way: deque[Future[ResultT]] = deque()
    try:
        for item in chain(first, remaining):
            count = workers.count()
            # The caller's own work on a result takes one of the cores.
            while len(under_way) > (count if count > 1 else 0):
                yield under_way.popleft().result()
            if count == 1:
                yield task(item)
            else:
                under_way.append(workers.pool.submit(task, item))
        while under_way:
            yield under_way.popleft().result()
    finally:
        for future in under_way:
            if not future.cancel():
                future.exception()  # wait, since the caller may reuse what the task writes to
