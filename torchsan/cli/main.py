"""`torchsan COMMAND key=value ...`: compose the config with Hydra, and report errors briefly."""

import errno
import importlib
import io
import json
import os
import platform
import re
import shutil
import signal
import sys
import tempfile
import traceback
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import hydra
from hydra import compose, initialize_config_dir
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from torchsan.cli import as_typed, sweeps
from torchsan.cli.as_typed import PATHS
from torchsan.cli.inheritance import with_open_keys
from torchsan.cli.requeueing import ignore_warning_signal
from torchsan.cli.run_folder import run_dir_asked, sweep_folder
from torchsan.common.errors import (
    DeviceMemoryError,
    InputError,
    ProcessError,
    suggest,
)
from torchsan.common.text import printable
from torchsan.inference.runtime import launch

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
        sys.stdout.reconfigure(
            errors="backslashreplace"
        )  # a label must not crash an ASCII terminal
    command, *rest = arguments or ["--help"]
    if command in ("-h", "--help", "help"):
        listed = "\n".join(f"  {name:10}{purpose}" for name, purpose in COMMANDS.items())
        print(f"usage: torchsan COMMAND key=value ...\n\n{listed}\n\nMore: torchsan COMMAND --help")
        return
    if command == "--version":
        from importlib.metadata import version

        print(f"torchsan {version('torchsan')}")
        return
    try:
        if command not in COMMANDS:
            raise InputError(f"{command!r} is not a command. {suggest(command, COMMANDS)}")
        _run_with_hydra(command, rest)
    except (Exception, KeyboardInterrupt) as error:
        if (failure := _explained(error, command, rest)) is None:
            raise
        _fail(*failure)


class Failure(NamedTuple):
    message: str
    status: int


def _explained(error: BaseException, command: str, arguments: list[str]) -> Failure | None:
    """A short message for the error. None for a bug in torchsan, which keeps its traceback."""
    match error:
        case InputError():
            return Failure(str(error), 2)
        case ProcessError() | DeviceMemoryError():
            return Failure(str(error), 1)
        case HydraException() | OmegaConfBaseException() | YAMLError():
            return Failure(explain(error, command, arguments, config_folder()), 2)
        case OSError() if not isinstance(error, BrokenPipeError):
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            cure = "Check the path and its permissions"
            cure = "The disk is full: free some space" if full else cure
            cause = f"{error.filename or 'A file'}: {error.strerror or error}"
            return Failure(f"{cause}. {cure}, then run again.", 1)
        case MemoryError():
            cure = "Lower model.max_obs_clusters, or stream with data.store=DIR."
            return Failure(f"Out of memory. {cure}", 1)
        case KeyboardInterrupt():
            return Failure(str(error) or "Interrupted.", 130)
    return None


def _run_with_hydra(command: str, arguments: list[str]) -> None:
    outcomes = Path(tempfile.gettempdir(), f"torchsan-sweep-{uuid.uuid4().hex}")
    machine = platform.node()

    def task(config: DictConfig) -> float:
        # A job that a launcher has sent to another machine can only report by ending its process.
        in_sweep = sweeps.in_sweep() and platform.node() == machine
        failure = entry = None
        try:
            if sweeps.in_sweep() and not launch.follows():
                print(f"\nJob {HydraConfig.get().job.num}: {printable(sweeps.own_overrides())}")
            entry = _run_job(command, config)
        except BrokenPipeError:
            sys.exit(PIPE_CLOSED)
        except Exception as error:  # worded here, before Hydra adds its own remarks
            if (failure := _explained(error, command, arguments)) is None:
                if not in_sweep:
                    raise
                traceback.print_exc()
                failure = Failure(f"{type(error).__name__}: {error}", 1)
            if not in_sweep:
                _fail(*failure)
            _complain(f"{_job_name()} failed: {failure.message}")
            failure = failure._replace(message=f"{_job_name()}: {failure.message}")
        if in_sweep:  # through a file, since the job may be in another process
            outcomes.mkdir(exist_ok=True)
            outcome = json.dumps([failure, entry])
            (outcomes / str(HydraConfig.get().job.num)).write_text(outcome, "ascii")
        return entry.score if entry else -float("inf")

    OmegaConf.register_new_resolver("sweep_dir", sweep_folder, replace=True, use_cache=True)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and we word the message
    on_term = signal.signal(signal.SIGTERM, signal.default_int_handler)  # stop as Ctrl-C does
    overrides = with_open_keys(as_typed.for_hydra(arguments))
    first = next((i for i, text in enumerate(overrides) if re.match("[^-].*=", text)), 0)
    overrides.insert(first, sweeps.note_swept_keys(overrides))  # argparse wants them all together
    original, sys.argv = sys.argv, [f"torchsan {command}", *overrides]
    try:
        hydra.main(str(config_folder()), command, version_base="1.3")(task)()
        files = sorted(outcomes.glob("*"), key=lambda file: int(file.name))
        jobs = [json.loads(file.read_bytes()) for file in files]
    finally:
        shutil.rmtree(outcomes, ignore_errors=True)
        sys.argv = original
        signal.signal(signal.SIGTERM, on_term)
    if entries := [sweeps.Entry(*entry) for _, entry in jobs if entry]:
        _rank(entries)
    # Only rank 0 fails: torchrun would stop all ranks, and rank 0 may still be writing results.
    if not launch.follows() and (failed := [Failure(*x) for x, _ in jobs if x]):
        lines = [f"  {failure.message}" for failure in failed]
        status = max(failure.status for failure in failed)
        _fail("\n".join([f"{len(failed)} of {len(jobs)} jobs failed:", *lines]), status)


def _rank(entries: list[sweeps.Entry]) -> None:
    from torchsan.cli.writing import write_table
    from torchsan.report import terminal

    table, folder = sweeps.leaderboard(entries), Path(entries[0].folder).parent
    terminal.describe_leaderboard(table, write_table(table, folder / "leaderboard.csv"))


def _job_name() -> str:
    current = HydraConfig.get()
    overrides: Any = OmegaConf.to_container(current.overrides.task)
    return f"job {current.job.num} ({' '.join(overrides)})"


def _run_job(command: str, config: DictConfig) -> sweeps.Entry | None:
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    as_typed.restore_keys(values)
    values["run_dir"] = run_dir_asked(values["run_dir"])
    return importlib.import_module(f"torchsan.cli.{command}").run(values)


def _complain(message: str) -> None:
    lines = "\n".join(printable(line) for line in message.splitlines())
    print(f"torchsan: {lines}", file=sys.stderr)


def _fail(message: str, status: int) -> NoReturn:
    _complain(message)
    sys.exit(status)


def explain(error: Exception, command: str, arguments: list[str], configs: Path) -> str:
    """Hydra's complaint, reworded with the nearest valid names."""
    message = str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return f"{group}={choice} is not a choice. {suggest(choice, error.options)}"
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is required. See `torchsan {command} --help`."
    if unknown := re.match(r"Could not override '([^']+)'", message):
        known = _known_keys(command, arguments, configs)
        if unknown[1] in known:
            return f"Not every job has {unknown[1]}, so none was run. Split the sweep in two."
        return f"{unknown[1]} is not a setting here. {suggest(unknown[1], known)}"
    if ambiguous := re.match(r"Ambiguous value for argument '([^=]+)=(.*)'", message):
        key, value = ambiguous.groups()
        if key in PATHS:
            return f"{key} takes one path, folder or glob. To run each in turn add --multirun."
        return f"For a list write '{key}=[{value}]'. To run each value in turn add --multirun."
    if culprit := getattr(error, "override", None):
        return f"{culprit!r} cannot be read. Write settings as key=value, lists as 'key=[a,b]'."
    return "\n".join(message.split("Config search path")[0].strip().splitlines()[:6])


def _known_keys(command: str, arguments: list[str], configs: Path) -> list[str]:
    groups = [folder.name for folder in configs.iterdir() if folder.is_dir()]
    chosen = [
        argument
        for argument in arguments
        if argument.partition("=")[0] in groups
        and (configs / f"{argument.replace('=', '/')}.yaml").is_file()
    ]
    with initialize_config_dir(str(configs), version_base="1.3"):
        try:
            config = compose(command, chosen)
        except HydraException:
            config = compose(command)
    return list(_leaves(OmegaConf.to_container(config)))


def _leaves(config: Any, prefix: str = "") -> Iterator[str]:
    for key, value in config.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
        elif key != "_target_":
            yield f"{prefix}{key}"
