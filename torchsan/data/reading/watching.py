"""Telling whoever watches how far the reading has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# It is given the phase in words, and its share that is done if that is known.
Watcher = Callable[[str, float | None], object]

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watched(watcher: Watcher) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def tell(phase: str, done: float | None = None) -> None:
    if (watcher := _watcher.get()) is not None:
        watcher(phase, done)
