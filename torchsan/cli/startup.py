"""A command's `threads`, for the libraries that keep pools of their own."""

import os
import sys

from torchsan.workers import asked_by_environment


def limit_libraries(threads: int | None) -> None:
    """Call it before importing what does the work, since Polars sizes its pool only once."""
    if (most := threads or asked_by_environment()) and "polars" not in sys.modules:
        import pyarrow

        os.environ.setdefault("POLARS_MAX_THREADS", str(most))
        pyarrow.set_cpu_count(most)
