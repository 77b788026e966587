"""Between what users type and Hydra's override grammar."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue

from torchsan.errors import suggest

TEXT_KEYS = {"run", "run_dir", "resume", "init_from"}
TEXT_KEYS |= {f"data.{key}" for key in ("path", "store", "group", "features", "keep", "sheet")}


def quote_if_needed(argument: str) -> str:
    """Let `data.path=données (2).csv` and `data.features=[größe,h]` through as they are."""
    key, equals, value = argument.partition("=")
    if not equals or argument.startswith("-"):
        return argument
    if key in TEXT_KEYS:  # Hydra would read 2024_01 as the number 202401
        value = re.sub(r"(?<![^\[,])[-+]?[\d_.]+(e[-+]?\d+)?(?![^\],])", r"'\g<0>'", value)
    argument = f"{key}={value}"
    try:
        OverridesParser.create().parse_overrides([argument])
    except HydraException:
        if value.startswith("[") and value.endswith("]"):
            return f"{key}=[{','.join(_quoted(item) for item in value[1:-1].split(','))}]"
        if value.startswith("{"):
            return f"{key}=" + re.sub(r"(?<!\\)([()\[\]=])", r"\\\1", value)
        if not value.startswith("["):
            return f"{key}={_quoted(value)}"
    return argument


def _quoted(text: str) -> str:
    return "'" + text.strip().strip("'\"").replace("'", "\\'") + "'"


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
        return f"{unknown[1]} is not a setting here. {suggest(unknown[1], known)}"
    if ambiguous := re.match(r"Ambiguous value for argument '([^=]+)=(.*)'", message):
        key, value = ambiguous.groups()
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
