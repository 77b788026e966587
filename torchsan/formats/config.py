"""A run's `config.yaml`: the command line's keys, with our classes under their public names."""

import copy
import re
from pathlib import Path
from typing import Any

import yaml

FILE = "config.yaml"
# The keys that name a class, and the public module that our own classes are imported from.
PUBLIC_MODULES = {
    ("model", "_target_"): "torchsan",
    ("kernel", "_target_"): "torchsan.kernels",
    ("inference", "_target_"): "torchsan",
    ("inference", "program"): "torchsan",
}


class _Dumper(yaml.SafeDumper):
    """Plain YAML, since OmegaConf would parse a name that holds `${`."""


# Hydra reads 1e5 as a number, so such a name needs its quotes.
_Dumper.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?[\d_.]+[eE][-+]?\d+$"), list("-+.0123456789")
)


def with_public_names(config: dict[str, Any]) -> dict[str, Any]:
    """A copy in which none of our classes is named by the module that defines it."""
    config = copy.deepcopy(config)
    for (section, key), module in PUBLIC_MODULES.items():
        values = config.get(section)
        if isinstance(values, dict) and str(values.get(key)).startswith("torchsan."):
            class_name = values[key].rpartition(".")[2]
            values[key] = f"{module}.{class_name}"
    return config


def to_yaml(config: dict[str, Any]) -> str:
    return yaml.dump(with_public_names(config), None, _Dumper, allow_unicode=True, sort_keys=False)


def read_training_config(folder: Path) -> dict[str, Any] | None:
    """The config of the training run in `folder`, or None if it holds no such run."""
    path = folder / FILE
    try:
        config = yaml.safe_load(path.read_bytes()) if path.is_file() else None
    except yaml.YAMLError:
        return None
    if not (isinstance(config, dict) and isinstance(config.get("inference"), dict)):
        return None
    return with_public_names(config)  # in 0.1.0, `update` stored internal modules
