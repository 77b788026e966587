"""Showing a fit must never cost the user that fit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def dispensable(what: str, tell: Callable[[str], object]) -> Iterator[None]:
    """Turn any failure of the block into a sentence for `tell`. Ctrl-C still stops the program."""
    try:
        yield
    except Exception as error:
        reason = next(iter(str(error).splitlines()), "")[:200]
        tell(f"{what} failed ({type(error).__name__}: {reason}). The fit is not affected.")
