"""Hydra's complaints about a command line, reworded."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue

from torchsan.cli.as_typed import PATHS
from torchsan.common.errors import suggest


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
