"""Wording an error for the command line, in a line or two and with an exit status."""

import errno
import re
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from torchsan.common.errors import DeviceMemoryError, InputError, ProcessError, suggest
from torchsan.common.text import printable


class Failure(NamedTuple):
    message: str
    status: int

    def show(self) -> None:
        lines = "\n".join(printable(line) for line in self.message.splitlines())
        print(f"torchsan: {lines}", file=sys.stderr)

    def exit(self) -> NoReturn:
        self.show()
        sys.exit(self.status)


def explain(error: BaseException, command: str, sweeping: bool) -> Failure | None:
    """None for a bug in torchsan, which keeps its traceback."""
    match error:
        case InputError():
            return Failure(str(error), 2)
        case ProcessError() | DeviceMemoryError():
            return Failure(str(error), 1)
        case MissingMandatoryValue():
            return Failure(f"{error.full_key} is required. See `torchsan {command} --help`.", 2)
        case HydraException() | OmegaConfBaseException() | YAMLError():
            return Failure(_reword_hydra(error, sweeping), 2)
        case OSError() if not isinstance(error, BrokenPipeError):
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            hint = (
                "The disk is full: free some space"
                if full
                else "Check the path and its permissions"
            )
            cause = f"{error.filename or 'A file'}: {error.strerror or error}"
            return Failure(f"{cause}. {hint}, then run again.", 1)
        case MemoryError():
            hint = "Lower model.max_obs_clusters, or stream with data.store=DIR."
            return Failure(f"Out of memory. {hint}", 1)
        case KeyboardInterrupt():
            return Failure(str(error) or "Interrupted.", 130)
    return None


def _reword_hydra(error: Exception, sweeping: bool) -> str:
    message = str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return f"{group}={choice} is not a choice. {suggest(choice, error.options)}"
    unknown = re.match(r"Could not override '([^']+)'", message)
    if unknown and isinstance(error.__cause__, OmegaConfBaseException):
        key = unknown[1]
        known = _keys_beside(error.__cause__)
        if all(name.startswith(f"{key}.") for name in known):
            return f"{key} would add an entry to a mapping. For that, write +{key}."
        hint = suggest(key, known)
        if sweeping:
            return f"Not every job has {key}, so none was run. {hint}"
        return f"{key} is not a setting here. {hint}"
    if ambiguous := re.match(r"Ambiguous value for argument '([^=]+)=(.*)'", message):
        key, value = ambiguous.groups()
        return f"For a list write '{key}=[{value}]'. To run each value in turn add --multirun."
    if override := getattr(error, "override", None):
        return f"{override!r} cannot be read. Write settings as key=value, lists as 'key=[a,b]'."
    return "\n".join(message.split("Config search path")[0].strip().splitlines()[:6])


def _keys_beside(error: OmegaConfBaseException) -> list[str]:
    """The full names of all the keys in the section that lacked one."""
    prefix = str(error.full_key).removesuffix(str(error.key))
    return list(_leaves(OmegaConf.to_container(error.parent_node), prefix))


def _leaves(config: Any, prefix: str) -> Iterator[str]:
    for key, value in config.items():
        if key in ("hydra", "_target_"):
            continue
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}"
