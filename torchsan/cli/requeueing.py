"""Running under a scheduler, which may warn a job, stop it, and start it again."""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from torchsan.cli import sweeps
from torchsan.cli.config import Config
from torchsan.common.errors import InputError
from torchsan.common.files import user_path
from torchsan.formats.config import read_training_config

AUTO = "auto"


def run_to_resume(config: Config) -> str | None:
    """The folder that `resume` names. For `auto` that is `run_dir`, once a run has begun there."""
    resume = config["resume"]
    if resume is None:
        return None
    if resume != AUTO:
        return str(user_path(str(resume)))
    if sweeps.in_sweep():
        raise InputError(
            "resume=auto cannot go on with a sweep. Run each job by itself, as in a job array, "
            "with a run_dir of its own."
        )
    if config["run_dir"] is None:
        raise InputError("resume=auto needs run_dir=DIR, to find the run when it starts again.")
    folder = user_path(str(config["run_dir"]))
    return None if read_training_config(folder) is None else str(folder)


def ignore_warning_signal() -> None:
    """For the rest of this process, which SIGUSR1 would otherwise end."""
    with suppress(AttributeError, ValueError):  # Windows, or not the main thread
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)


@contextmanager
def on_warning_signal(save: Callable[[], bool]) -> Iterator[None]:
    """On SIGUSR1, call `save`, which says whether a checkpoint now exists. The run goes on."""

    def handle(*_: object) -> None:
        message = "The latest checkpoint is saved." if save() else "There is no new checkpoint yet."
        with suppress(OSError):  # `print` could be the very call that the signal interrupted
            os.write(2, f"{message}\n".encode())

    with ExitStack() as restore:
        with suppress(AttributeError, ValueError):
            previous = signal.signal(signal.SIGUSR1, handle)
            restore.callback(signal.signal, signal.SIGUSR1, previous)
        yield
