"""`torchsan COMMAND key=value ...`: Hydra composes the config, and mistakes end in a few lines."""

import copy
import errno
import importlib
import io
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torchsan.cli import as_typed
from torchsan.cli.overrides import explain
from torchsan.cli.run_folder import sweep_folder
from torchsan.errors import InputError, NoSuchColumn, TeamError, suggest
from torchsan.text import printable

COMMANDS = {
    "train": "fit a model and write a run folder",
    "predict": "label and score a new table with a saved fit",
    "report": "write a run's report.html",
    "compare": "rank models by held-out log-density",
    "prepare": "stream large files into an on-disk store ahead of time",
    "simulate": "write simulated data with its true labels",
}


def config_folder() -> Path:
    """`conf/` is inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def main(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(
            errors="backslashreplace"
        )  # a label must not crash an ASCII terminal
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "help"):
        listed = "\n".join(f"  {name:10}{purpose}" for name, purpose in COMMANDS.items())
        print(f"usage: torchsan COMMAND key=value ...\n\n{listed}\n\nMore: torchsan COMMAND --help")
        return
    if command == "--version":
        from importlib.metadata import version

        print(f"torchsan {version('torchsan')}")
        return
    with _plain_errors(command, rest):
        if command not in COMMANDS:
            raise InputError(f"{command!r} is not a command. {suggest(command, COMMANDS)}")
        _run_with_hydra(command, rest)


@contextmanager
def _plain_errors(command: str, arguments: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        _fail(str(error))
    except TeamError as error:
        _fail(str(error), 1)
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        _fail(explain(error, command, arguments, config_folder()))
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = "The disk is full: free some space" if full else "Check the path and its permissions"
        _fail(
            f"{error.filename or 'A file'}: {error.strerror or error}. {cure}, then run again.", 1
        )
    except MemoryError:
        _fail("Out of memory. Lower model.max_obs_clusters, or stream with data.store=DIR.", 1)
    except KeyboardInterrupt as stop:
        _fail(str(stop) or "Interrupted.", 130)


def _run_with_hydra(command: str, arguments: list[str]) -> None:
    def task(config: DictConfig) -> None:
        with _plain_errors(command, arguments):  # before Hydra adds its own remarks
            _run_job(command, config)

    OmegaConf.register_new_resolver("sweep_dir", sweep_folder, replace=True, use_cache=True)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and we word the message
    on_term = signal.signal(signal.SIGTERM, signal.default_int_handler)  # stop as Ctrl-C does
    original, sys.argv = sys.argv, [f"torchsan {command}", *as_typed.for_hydra(arguments)]
    try:
        hydra.main(str(config_folder()), command, version_base="1.3")(task)()
    finally:
        sys.argv = original
        signal.signal(signal.SIGTERM, on_term)


def _run_job(command: str, config: DictConfig) -> None:
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    as_typed.restore_keys(values)
    while True:
        try:
            return importlib.import_module(f"torchsan.cli.{command}").run(copy.deepcopy(values))
        except NoSuchColumn as error:  # raised on reading the header, before anything is written
            if not as_typed.respell(values, error.columns):
                raise


def _fail(message: str, status: int = 2) -> NoReturn:
    lines = "\n".join(printable(line) for line in message.splitlines())
    print(f"torchsan: {lines}", file=sys.stderr)
    sys.exit(status)
