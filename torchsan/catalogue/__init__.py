"""The models. Each is one module, named as its config file, and is exported here.

They are imported on first use, since a model with a sampler of its own needs torch.
"""

import importlib
from typing import TYPE_CHECKING

from torchsan.models.settings import Model

if TYPE_CHECKING:
    from torchsan.catalogue.cam import CAM
    from torchsan.catalogue.fcam import FCAM
    from torchsan.catalogue.fisan import FiSAN
    from torchsan.catalogue.fsan import FSAN
    from torchsan.catalogue.hdp import HDP
    from torchsan.catalogue.hhdp import HHDP
    from torchsan.catalogue.hmfm import HMFM
    from torchsan.catalogue.ndp import NDP

# In the order that messages list them.
__all__ = ["FiSAN", "FSAN", "CAM", "FCAM", "NDP", "HHDP", "HDP", "HMFM"]  # noqa: RUF022

NAMES = {export.lower(): export for export in __all__}


def named(name: str) -> type[Model]:
    """The model that `model=name` chooses."""
    return getattr(importlib.import_module(f"torchsan.catalogue.{name}"), NAMES[name])


def every_model() -> list[type[Model]]:
    return [named(name) for name in NAMES]
