"""Taking an earlier run's config, for `resume` and `init_from`."""

import copy

from hydra.core.hydra_config import HydraConfig

from torchsan.cli.config import Config
from torchsan.cli.run_folder import CONFIG, OF_THE_FOLDER, saved_config
from torchsan.errors import InputError
from torchsan.files import user_path

CONTINUED = ("data", "model", "kernel")
NEW_FILE_KEYS = (
    "store",
    "encoding",
    "delimiter",
    "decimal",
    "sheet",
    "sample_sheet",
    "sample_column",
)


def inherit(config: Config) -> Config:
    """The config with the earlier run's values wherever the command line gives none."""
    if config["resume"] is not None:
        names = tuple(name for name in config if name not in OF_THE_FOLDER)
        return _merged(config, _saved(config["resume"], "resume"), names)
    if config["init_from"] is not None and (user_path(str(config["init_from"])) / CONFIG).is_file():
        saved = _saved(config["init_from"], "init_from")
        if config["data"]["path"] is not None:
            saved["data"] |= dict.fromkeys(NEW_FILE_KEYS)
        return _merged(config, saved, CONTINUED)
    if config["init_from"] is not None and config["data"]["path"] is None:
        raise InputError(
            f"{config['init_from']} is not a run folder, so name the table: data.path."
        )
    return config


def _saved(folder: object, key: str) -> Config:
    if (saved := saved_config(user_path(str(folder)))) is None:
        cure = "Check the path."
        if (user_path(str(folder)) / CONFIG).is_file():
            cure = f"Its {CONFIG} is another command's, or was cut short. Start the run again."
        raise InputError(f"{key}={folder} is not the folder of a training run. {cure}")
    return saved


def _merged(config: Config, saved: Config, names: tuple[str, ...]) -> Config:
    typed = [item.lstrip("+~").partition("=")[0] for item in HydraConfig.get().overrides.task]
    merged = copy.deepcopy(config)
    for name in names:
        if name in typed or name not in saved:
            continue
        merged[name] = saved[name]
        for key in typed:
            group, _, rest = key.partition(".")
            if group == name:
                setting = rest.partition(".")[0]
                merged[name][setting] = config[name].get(setting)
    return merged
