"""Reading the saved fits and checkpoints of earlier releases, which docs/formats.md lists."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import safetensors

from torchsan.kernels.settings import Diagonal, Gaussian
from torchsan.models.settings import Model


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
