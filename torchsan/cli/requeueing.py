"""Running under a scheduler, which may warn a job, stop it, and start it again."""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from torchsan.cli import sweeps
from torchsan.cli.config import Config
from torchsan.cli.run_folder import OF_THE_FIT
from torchsan.common.errors import InputError
from torchsan.common.files import user_path
from torchsan.formats.config import read_training_config

AUTO = "auto"
OF_THE_RESULTS = (*OF_THE_FIT, "metaclusters", "tests", "output", "keep_numbers", "forget")


def run_to_resume(config: Config) -> str | None:
    """The folder that `resume` names. For `auto` that is `run_dir`, once a run has begun there."""
    if (resume := config["resume"]) is None:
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


def check_same_fit(folder: Path, config: Config) -> None:
    """A finished run is this job's only if it was asked for the same results."""
    saved = read_training_config(folder) or {}
    for key in OF_THE_RESULTS:
        if _as_typed(saved.get(key)) != _as_typed(config.get(key)):
            raise InputError(
                f"{folder} holds a finished run with a different {key}, which is never "
                "overwritten. Give run_dir a new folder."
            )


def _as_typed(value: Any) -> Any:
    """Without the commas and marks that a run settles by looking at the table's columns."""
    if isinstance(value, dict):
        return {_as_typed(key): _as_typed(x) for key, x in value.items() if x not in (None, [])}
    if isinstance(value, list):
        return _as_typed(",".join(map(str, value)))
    return value.translate(dict.fromkeys(map(ord, "[]\\ "))) if isinstance(value, str) else value


def ignore_warning_signal() -> None:
    """For the rest of this process, which SIGUSR1 would otherwise end."""
    with suppress(AttributeError, ValueError):  # Windows, or not the main thread
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)


@contextmanager
def on_warning_signal(save: Callable[[], bool]) -> Iterator[None]:
    """On SIGUSR1, call `save`, which says whether a checkpoint now exists. The run goes on."""

    def handle(*_: object) -> None:
        said = "The latest checkpoint is saved." if save() else "There is no new checkpoint yet."
        with suppress(OSError):  # `print` could be the very call that the signal interrupted
            os.write(2, f"{said}\n".encode())

    with ExitStack() as restore:
        with suppress(AttributeError, ValueError):
            restore.callback(signal.signal, signal.SIGUSR1, signal.signal(signal.SIGUSR1, handle))
        yield
