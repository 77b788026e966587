"""The models. Those with group clusters are in `nested`; the others have a module each.

They are imported on first use, since a model with a sampler of its own needs torch.
"""

import importlib
from typing import TYPE_CHECKING

from torchsan.models.settings import Model

if TYPE_CHECKING:
    from torchsan.catalogue.hdp import HDP
    from torchsan.catalogue.hmfm import HMFM
    from torchsan.catalogue.nested import CAM, FCAM, FSAN, HHDP, NDP, FiSAN

# In the order that messages list them.
__all__ = ["FiSAN", "FSAN", "CAM", "FCAM", "NDP", "HHDP", "HDP", "HMFM"]  # noqa: RUF022

NAMES = {export.lower(): export for export in __all__}


def named(name: str) -> type[Model]:
    """The model that `model=name` chooses."""
    module = name if name in ("hdp", "hmfm") else "nested"
    return getattr(importlib.import_module(f"torchsan.catalogue.{module}"), NAMES[name])


def every_model() -> list[type[Model]]:
    return [named(name) for name in NAMES]
