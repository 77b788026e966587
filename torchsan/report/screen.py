"""The console, its line of progress, and output that may fail. Nothing here imports torch."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any, Self

from rich import progress
from rich.console import Console
from rich.text import Text

LINE_SECONDS = 30  # between two lines in a file
POLL_SECONDS = 1.0


class Screen(Console):
    """A console that may go away, as under `| head` or after a hang-up, without ending the run."""

    def print(self, *objects: Any, **options: Any) -> None:
        with suppress(OSError):
            super().print(*objects, **options)

    def on_broken_pipe(self) -> None:
        # Python flushes once more on leaving, and would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), self.file.fileno())


class ProgressLine:
    """Live on a terminal or in a notebook. A file gets a line now and then, even in a long step."""

    def __init__(self, phase: str = "starting") -> None:
        console = Screen(stderr=True)
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}"),
            progress.BarColumn(bar_width=12),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[status]}"),
            console=console,
            transient=True,
            disable=not (console.is_terminal or console.is_jupyter),
            refresh_per_second=4,
        )
        self._task = self._bar.add_task(phase, total=None, status="")
        self._began = self._last_line = time.monotonic()
        self._ended = threading.Event()

    def __enter__(self) -> Self:
        if self._bar.disable:
            threading.Thread(target=self._keep_logging, daemon=True).start()
        else:
            with suppress(OSError):
                self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._ended.set()
        if not self._bar.disable:
            with suppress(OSError):
                self._bar.stop()

    def show(self, phase: str, done: float | None = None, status: str = "") -> None:
        task = self._bar.tasks[0]
        task.total = None if done is None else 1  # `update` cannot take a total back to None
        task.finished_time = None  # or its clock would stop for good at the end of one phase
        self._bar.update(self._task, description=phase, completed=done or 0, status=status)
        if self._bar.disable:
            self._log_if_due()

    def _keep_logging(self) -> None:
        while not self._ended.wait(POLL_SECONDS):
            self._log_if_due()

    def _log_if_due(self) -> None:
        now = time.monotonic()
        if now - self._last_line < LINE_SECONDS:
            return
        self._last_line = now
        task = self._bar.tasks[0]
        line = f"{timedelta(seconds=round(now - self._began))} {task.description}"
        if task.total:
            line += f", about {task.completed:.0%} done"
        if task.fields["status"]:
            line += f", {task.fields['status']}"
        self._bar.console.print(Text(line), soft_wrap=True)


@contextmanager
def warn_on_failure(action: str, warn: Callable[[str], object]) -> Iterator[None]:
    """Turn any failure of the block into a sentence for `warn`. Ctrl-C still stops the program."""
    try:
        yield
    except Exception as error:
        reason = next(iter(str(error).splitlines()), "")[:200]
        warn(f"{action} failed ({type(error).__name__}: {reason}). The fit is not affected.")
