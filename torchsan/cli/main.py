"""`torchsan COMMAND key=value ...`: compose the config with Hydra, and report errors briefly."""

import importlib
import io
import os
import re
import signal
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import hydra
from omegaconf import DictConfig, OmegaConf

from torchsan.cli import as_typed, sweeps
from torchsan.cli.failures import Failure, explain
from torchsan.cli.inheritance import with_open_keys
from torchsan.cli.requeueing import ignore_warning_signal
from torchsan.cli.run_folder import run_dir_asked, sweep_folder
from torchsan.common.errors import suggest

COMMANDS = {
    "train": "fit a model and write a run folder",
    "cut": "name, merge or split a saved fit's populations and kinds, or change their numbers",
    "predict": "label and score a new table with a saved fit",
    "update": "add new rows to a saved fit, keeping its numbers and names",
    "export": "write a small copy of a fit that holds none of your rows",
    "report": "write a run's report.html",
    "compare": "rank models by held-out log-density",
    "prepare": "stream large files into an on-disk store ahead of time",
    "simulate": "write simulated data with its true labels",
    "doctor": "check this machine's devices against its CPU, and time them",
}
PIPE_CLOSED = 141  # a shell's status for SIGPIPE


def config_folder() -> Path:
    """`conf/` is inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def main(arguments: Sequence[str] | None = None) -> None:
    ignore_warning_signal()
    try:
        _dispatch(sys.argv[1:] if arguments is None else arguments)
    except BrokenPipeError:  # the reader has closed the pipe, as `| head` does
        sys.exit(PIPE_CLOSED)
    finally:
        try:
            sys.stdout.flush()
        except BrokenPipeError:  # Python flushes once more at exit, and would print an error
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _dispatch(arguments: Sequence[str]) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label must not crash an ASCII terminal.
        sys.stdout.reconfigure(errors="backslashreplace")
    command, *rest = arguments or ["--help"]
    if command in ("-h", "--help", "help"):
        listed = "\n".join(f"  {name:10}{purpose}" for name, purpose in COMMANDS.items())
        print(f"usage: torchsan COMMAND key=value ...\n\n{listed}\n\nMore: torchsan COMMAND --help")
        return
    if command == "--version":
        from importlib.metadata import version

        print(f"torchsan {version('torchsan')}")
        return
    if command not in COMMANDS:
        Failure(f"{command!r} is not a command. {suggest(command, COMMANDS)}", 2).exit()
    try:
        with TemporaryDirectory(prefix="torchsan-") as outcomes:
            _run_with_hydra(command, rest, Path(outcomes))
            sweeps.conclude(Path(outcomes))
    except (Exception, KeyboardInterrupt) as error:
        failure = explain(error, command, sweeps.is_asked_for(rest))
        if failure is None:
            raise
        failure.exit()


def _run_with_hydra(command: str, arguments: list[str], outcomes: Path) -> None:
    """A sweep's jobs may run in other processes, so each leaves a file in `outcomes`."""

    def task(config: DictConfig) -> float:
        outcome = _run_job(command, config)
        if sweeps.in_sweep() and outcomes.is_dir():  # on another machine it is not
            sweeps.record(outcome, outcomes)
        elif isinstance(outcome, Failure):
            outcome.exit()
        return outcome.score if isinstance(outcome, sweeps.Entry) else -float("inf")

    sweeping = sweeps.is_asked_for(arguments)
    overrides = with_open_keys([as_typed.for_hydra(text, sweeping) for text in arguments])
    first = next((i for i, text in enumerate(overrides) if re.match("[^-].*=", text)), 0)
    overrides.insert(first, sweeps.note_swept_keys(overrides))  # argparse wants them all together
    OmegaConf.register_new_resolver("sweep_dir", sweep_folder, replace=True, use_cache=True)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and we word the message
    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)  # as for Ctrl-C
    previous_argv = sys.argv
    sys.argv = [f"torchsan {command}", *overrides]
    try:
        hydra.main(str(config_folder()), command, version_base="1.3")(task)()
    finally:
        sys.argv = previous_argv
        signal.signal(signal.SIGTERM, previous_handler)


def _run_job(command: str, config: DictConfig) -> sweeps.Entry | Failure | None:
    """Errors are caught here, since Hydra would add remarks of its own and end a sweep."""
    try:
        sweeps.announce_job()
        resolved = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        values = as_typed.with_keys_decoded(resolved)
        values["run_dir"] = run_dir_asked(values["run_dir"])
        return importlib.import_module(f"torchsan.cli.{command}").run(values)
    except BrokenPipeError:
        sys.exit(PIPE_CLOSED)
    except Exception as error:
        if failure := explain(error, command, sweeps.in_sweep()):
            return failure
        if not sweeps.in_sweep():
            raise
        traceback.print_exc()
        return Failure(f"{type(error).__name__}: {error}", 1)
