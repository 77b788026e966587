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
from functools import cached_property
from itertools import chain, islice
from numbers import Integral
from typing import TypeVar

import psutil

from torchsan.common.errors import InputError

ItemT = TypeVar("ItemT")
ResultT = TypeVar("ResultT")

WINDOW_SECONDS = 0.25  # the operating system counts processor time in hundredths of a second
# A core counts as free if this share of it is available. Two threads beside one busy process get
# two thirds of a core each, which must not be counted as two free cores.
FREE_SHARE = 0.6
# More would gain little: they queue for Python's global lock, and each needs a block's memory.
MAX_DEFAULT_THREADS = 16


def usable_cores() -> int:
    """This process's cores: the affinity mask, capped by a container's quota, split among ranks."""
    import joblib  # slow to import

    return max(1, joblib.cpu_count() // int(os.environ.get("LOCAL_WORLD_SIZE", 1)))


def asked_by_environment() -> int | None:
    """OMP_NUM_THREADS, which schedulers and torchrun set. If it is a list, its first entry."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(asked) if asked.isdecimal() else None


class FreeCores:
    """Counts the cores that other programs left free in the last time window (at first, 1)."""

    def __init__(self) -> None:
        has_mask = hasattr(os, "sched_getaffinity")
        self._cores = os.sched_getaffinity(0) if has_mask else range(os.cpu_count() or 1)
        self._count = 1
        self._window_start = time.monotonic()
        self._used_before = self._seconds_used_by_others()

    def count(self) -> int:
        elapsed = time.monotonic() - self._window_start
        if elapsed >= WINDOW_SECONDS:
            used = self._seconds_used_by_others()
            free = len(self._cores) - (used - self._used_before) / elapsed
            self._count = max(1, math.floor(free + 1 - FREE_SHARE))
            self._window_start += elapsed
            self._used_before = used
        return self._count

    def _seconds_used_by_others(self) -> float:
        busy = sum(
            sum(times) - times.idle - getattr(times, "iowait", 0)
            for core, times in enumerate(psutil.cpu_times(percpu=True))
            if core in self._cores
        )
        return busy - time.process_time()


class Workers:
    """A pool of exactly `threads` threads, or else one for each free core, up to `limit`."""

    def __init__(self, threads: int | None, limit: int | None) -> None:
        self._threads = threads
        self._limit = limit

    # These take longer to set up than a small call takes in all, so they wait for their first use.

    @cached_property
    def max_threads(self) -> int:
        limits = usable_cores(), MAX_DEFAULT_THREADS, self._limit, asked_by_environment()
        return self._threads or min(filter(None, limits))

    @cached_property
    def pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.max_threads, "torchsan")

    @cached_property
    def _free(self) -> FreeCores | None:
        return FreeCores() if self._threads is None and self.max_threads > 1 else None

    def close(self) -> None:
        if "pool" in vars(self):
            self.pool.shutdown(cancel_futures=True)

    def count(self) -> int:
        """How many threads to use just now."""
        return min(self.max_threads, self._free.count()) if self._free else self.max_threads


_current: ContextVar[Workers | None] = ContextVar("workers", default=None)


@contextmanager
def worker_pool(threads: int | None = None, limit: int | None = None) -> Iterator[Workers]:
    """Let `ordered_map` use threads. If calls are nested, the outermost one's settings apply."""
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
        workers.close()


def spare_threads() -> int:
    """How many threads could be put to work just now."""
    workers = _current.get()
    return 1 if workers is None else workers.count()


def prefetch(items: Iterator[ItemT]) -> Iterator[ItemT]:
    """Yield the items, making the next on a spare thread meanwhile. No item may be None."""
    workers = _current.get()
    item = next(items, None)
    while item is not None:
        if workers is not None and workers.count() > 1:
            upcoming = workers.pool.submit(next, items, None)
            yield item
            item = upcoming.result()
        else:
            yield item
            item = next(items, None)


def meanwhile(task: Callable[[], ResultT]) -> Callable[[], ResultT]:
    """Start the task on a spare thread, if there is one. Call what it returns for the result."""
    workers = _current.get()
    if workers is None or workers.count() == 1:
        return task

    def alone() -> ResultT:
        with worker_pool(1):
            return task()

    return workers.pool.submit(alone).result


def ordered_map(task: Callable[[ItemT], ResultT], items: Iterable[ItemT]) -> Iterator[ResultT]:
    """`map`, with as many items under way as there are threads to spare."""
    workers = _current.get()
    remaining = iter(items)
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
