"""Threads that take whole pieces of work, such as a block of rows, and return them in order.

Threads inside one operation wait for each other by spinning, and so collapse beside a busy core.
These never wait for each other. The pieces and the order of their sums are fixed, so the number of
threads changes no result.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain, islice
from numbers import Integral
from typing import TypeVar

from torchsan.cores import FreeCores, usable_cores
from torchsan.errors import InputError

ItemT = TypeVar("ItemT")
ResultT = TypeVar("ResultT")

# Python's lock is held between operations, and each thread holds a block's memory.
MOST_BY_DEFAULT = 16


def asked_by_environment() -> int | None:
    """OMP_NUM_THREADS, which schedulers and torchrun set. It may be a list, by depth."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(asked) if asked.isdecimal() else None


class Workers:
    """Just `threads` of them, or else as many as there are free cores, up to `limit`."""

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
    """Let `in_order` use threads. Within another `working`, that one stays in charge."""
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


def ahead(items: Iterator[ItemT]) -> Iterator[ItemT]:
    """The same items, none of them None, each made on a spare thread while the last is in use."""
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
