"""Reading the saved fits and checkpoints of earlier releases, which docs/formats.md lists."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import safetensors

from torchsan.kernels.settings import Diagonal, Gaussian
from torchsan.models.settings import Model

UNTRAINED = (
    "This fit was saved without the program that Pyro trained, so its predictions and simulations "
    "are those of the conjugate model. Fit again to get the program's own."
)
# How each warning began in formats 1 and 2, which stored no codes.
UNCODED = {
    "full_limit": r"All \d+ .* are in use",
    "groups_alone": "Nearly every group",
    "too_few_rows": "One atom",
    "cut_too_fine": r"metaclusters\.",
    "not_converged": "The fit has not converged",
    "missing_codes": "Some values repeat",
    "group_level_features": "Some features never vary",
    "repeated_rows": "Most rows stand",
    "read_differently": "The new data was read",
    "ignored_key": "init_from sets only|.* has no effect",
    "untrained_program": "This fit was saved without",
}


def migrated_manifest(manifest: dict[str, Any]) -> dict[str, Any]:
    if manifest["format_version"] == 1:  # it did not name the posterior, or keep one from Pyro
        kind = "sampled" if manifest["elbo"] is None else "variational"
        untrained = [UNTRAINED] if manifest["method"].get("program") else []
        manifest |= {"posterior": kind, "warnings": manifest["warnings"] + untrained}
    if manifest["format_version"] <= 2:
        manifest["warning_codes"] = [
            next((code for code, words in UNCODED.items() if re.match(words, text)), "other")
            for text in manifest["warnings"]
        ]
        manifest["run_length"] = 1.0
    return manifest


def migrated_cut(
    level: str, values: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A cut of version 2 has no stability, states its structure in words, and is made of atoms."""
    if "structure" in values:
        return values, arrays
    reason, found = values["reason"], values["candidates"][0][0]
    structure = "continuum" if "continuum" in reason else "separate" if found > 1 else "none"
    arrays["stability"] = np.full(len(arrays["separation"]), np.nan)
    if level == "obs":
        arrays["of_piece"] = arrays["labels"]
    return values | {"structure": structure}, arrays


def as_interrupted(model: Model, checkpoint: Path) -> Model:
    """The model to go on with. Release b225a89 chose no kernel by the columns, and no steps."""
    stored, kernel = kernel_in(checkpoint), model.kernel
    if stored.get("_class") != kernel.to_json()["_class"]:
        return model
    if (
        isinstance(kernel, Gaussian | Diagonal)
        and kernel.step is None
        and stored.get("step", 0) == 0
    ):
        kernel = kernel.replace(step=0)
    return model.replace(kernel=kernel)


def kernel_in(path: Path) -> dict[str, Any]:
    """The kernel's settings in a checkpoint; empty if there is none to read."""
    unreadable = OSError, safetensors.SafetensorError, ValueError, KeyError, TypeError
    with suppress(*unreadable), safetensors.safe_open(path, "pt") as file:
        return json.loads(file.metadata()["torchsan"])["problem"]["model"]["kernel"]
    return {}
