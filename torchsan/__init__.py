"""Two-level clustering of grouped data with shared-atoms nested mixtures.

Names are imported on first use, so that the command line can answer without loading torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchsan import kernels
from torchsan.errors import InputError
from torchsan.inference.settings import CAVI, SVI, Pyro
from torchsan.models.settings import CAM, FSAN, FiSAN

if TYPE_CHECKING:
    from torchsan.data.grouped import GroupedData
    from torchsan.data.reader import read_table
    from torchsan.data.simulate import simulate
    from torchsan.fitting import fit
    from torchsan.models.program import Program
    from torchsan.results.fit import Fit
    from torchsan.results.storage import load

__all__ = [
    "CAM",
    "CAVI",
    "FSAN",
    "SVI",
    "FiSAN",
    "Fit",
    "GroupedData",
    "InputError",
    "Program",
    "Pyro",
    "fit",
    "kernels",
    "load",
    "read_table",
    "simulate",
]

_HOMES = {
    "Fit": "results.fit",
    "GroupedData": "data.grouped",
    "Program": "models.program",
    "fit": "fitting",
    "load": "results.storage",
    "read_table": "data.reader",
    "simulate": "data.simulate",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchsan' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchsan.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
