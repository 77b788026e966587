"""Taking an earlier run's config, for `resume` and `init_from`."""

import copy
from collections.abc import Sequence
from contextlib import suppress

from hydra.core.hydra_config import HydraConfig

from torchsan.cli.config import Config, Training
from torchsan.cli.requeueing import AUTO
from torchsan.cli.run_folder import CONFIG, FOLDER_KEYS
from torchsan.common.errors import InputError
from torchsan.common.files import user_path
from torchsan.formats.config import read_training_config

CONTINUED = ("data", "model", "kernel")  # the sections that `init_from` always inherits
CHOICES = ("model", "kernel", "inference")  # each choice has keys of its own
# The `data` keys that describe a file, and so do not carry over to another.
FILE_KEYS = (
    "store",
    "in_place",
    "encoding",
    "delimiter",
    "decimal",
    "sheet",
    "sample_sheet",
    "sample_column",
    "labels",
    "vectors",
)


def with_open_keys(arguments: Sequence[str]) -> list[str]:
    """Mark inherited keys with `++`, or Hydra would check them against the default choice."""
    typed = dict(argument.lstrip("+").partition("=")[::2] for argument in arguments)
    if typed.get("resume", "null") in ("null", AUTO) and typed.get("init_from", "null") == "null":
        return list(arguments)
    inherited = tuple(f"{name}." for name in CHOICES if name not in typed)
    return [f"++{text}" if text.startswith(inherited) else text for text in arguments]


def inherit(config: Config) -> Config:
    """The config with the earlier run's values wherever the command line gives none."""
    if config["resume"] is not None:
        names = tuple(name for name in config if name not in FOLDER_KEYS)
        return _merged(config, _saved(config["resume"], "resume"), names)
    init_from = config["init_from"]
    if init_from is None:
        return config
    if (user_path(str(init_from)) / CONFIG).is_file():
        saved = _saved(init_from, "init_from")
        if config["data"]["path"] is not None:
            saved["data"] |= dict.fromkeys(FILE_KEYS)
        return _continued(config, saved)
    if config["data"]["path"] is None:
        raise InputError(f"{init_from} is not a run folder, so name the table: data.path.")
    return config


def _continued(config: Config, saved: Config) -> Config:
    """Inherit the data, model and kernel. Inherit the method too, unless only CAVI is then valid.

    A CAVI run's settings are not inherited: with its `moves=false`, nothing new would be found.
    """
    without_method = _merged(config, saved, CONTINUED)
    if saved["inference"].get("_target_") == config["inference"].get("_target_"):
        return without_method
    with_method = _merged(config, saved, (*CONTINUED, "inference"))
    for candidate in with_method, without_method:
        with suppress(InputError):
            Training.parse(candidate)
            return candidate
    return with_method  # neither is valid, and this one's error is the one to report


def _saved(folder: object, key: str) -> Config:
    path = user_path(str(folder))
    saved = read_training_config(path)
    if saved is None:
        hint = "Check the path."
        if (path / CONFIG).is_file():
            hint = f"Its {CONFIG} is another command's, or was cut short. Start the run again."
        raise InputError(f"{key}={folder} is not the folder of a training run. {hint}")
    return saved


def _merged(config: Config, saved: Config, names: tuple[str, ...]) -> Config:
    """The config with the `saved` values of these top-level keys, but for what was typed."""
    typed = [item.lstrip("+~").partition("=")[0] for item in HydraConfig.get().overrides.task]
    merged = copy.deepcopy(config)
    for name in names:
        if name in typed or name not in saved:
            continue
        merged[name] = copy.deepcopy(saved[name])
        for section, setting, *inner in (key.split(".") for key in typed if "." in key):
            if section == name:
                old = merged[name].get(setting)
                new = config[name].get(setting)
                # Setting one nested key, such as `kernel.gaussian.dof`, keeps the others beside it.
                nested = inner and isinstance(old, dict) and isinstance(new, dict)
                merged[name][setting] = old | new if nested else new
    return merged
