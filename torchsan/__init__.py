"""Two-level clustering of grouped data with shared-atoms nested mixtures.

Names are imported on first use, so that the command line can answer without loading torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchsan import kernels
from torchsan.common.errors import FitWarning, InputError
from torchsan.inference.settings import CAVI, SVI, Gibbs, Pyro
from torchsan.models import catalogue

if TYPE_CHECKING:
    from torchsan.api import plots
    from torchsan.api.fit import Fit, load
    from torchsan.api.fitting import fit
    from torchsan.api.prediction import Prediction
    from torchsan.api.reports import write_report
    from torchsan.data.grouped import GroupedData, read_table
    from torchsan.data.simulate import simulate
    from torchsan.data.simulate_survey import simulate_survey
    from torchsan.data.stream import Stream
    from torchsan.inference.events import Monitor, Progress, StopFit
    from torchsan.inference.runtime.checkpoints import Snapshot
    from torchsan.models import priors
    from torchsan.models.catalogue import *
    from torchsan.models.program import Program
    from torchsan.serving.module import FitModule

__all__ = [
    "CAVI",
    "SVI",
    "Fit",
    "FitModule",
    "FitWarning",
    "Gibbs",
    "GroupedData",
    "InputError",
    "Monitor",
    "Prediction",
    "Program",
    "Progress",
    "Pyro",
    "Snapshot",
    "StopFit",
    "Stream",
    "fit",
    "kernels",
    "load",
    "plots",
    "priors",
    "read_table",
    "simulate",
    "simulate_survey",
    "write_report",
]
__all__ += catalogue.__all__

_MODULES = {"plots": "api.plots", "priors": "models.priors"}
_HOMES = {
    "Fit": "api.fit",
    "FitModule": "serving.module",
    "GroupedData": "data.grouped",
    "Monitor": "inference.events",
    "Prediction": "api.prediction",
    "Program": "models.program",
    "Progress": "inference.events",
    "Snapshot": "inference.runtime.checkpoints",
    "StopFit": "inference.events",
    "Stream": "data.stream",
    "fit": "api.fitting",
    "load": "api.fit",
    "read_table": "data.grouped",
    "simulate": "data.simulate",
    "simulate_survey": "data.simulate_survey",
    "write_report": "api.reports",
}


def __getattr__(name: str) -> Any:
    if name in catalogue.__all__:
        return getattr(catalogue, name)
    if name in _MODULES:
        return importlib.import_module(f"torchsan.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"torchsan.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchsan' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
