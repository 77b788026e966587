"""Importing the heavy libraries, which is most of a small command's time."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from torchsan.common.workers import asked_by_environment


@contextmanager
def importing(threads: int | None = None) -> Iterator[None]:
    """For a command's first imports. A program that had made them itself is left as it is."""
    if "polars" in sys.modules:
        yield
        return
    if most := threads or asked_by_environment():
        import pyarrow

        os.environ.setdefault("POLARS_MAX_THREADS", str(most))  # read only on import
        pyarrow.set_cpu_count(most)
    # Imports make many objects and no garbage. Frozen, they are not searched again, even at exit.
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
