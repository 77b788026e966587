"""Libraries that only some users need. Each comes with one of the package's extras."""

import importlib
from types import ModuleType

from torchsan.errors import InputError

EXTRAS = {
    "flowio": "fcs",
    "anndata": "anndata",
    "h5py": "anndata",
    "pyreadstat": "surveys",
    "rdata": "r",
    "sklearn": "sklearn",
}
PACKAGES = {"sklearn": "scikit-learn"}


def need(module: str, purpose: str) -> ModuleType:
    """The module, or an error with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        raise InputError(
            f"{purpose} needs {error.name or package}, which is not installed. In torchsan's "
            f"clone, run: pip install -e '.[{EXTRAS[package]}]'. Or anywhere: pip install "
            f"{PACKAGES.get(package, package)}"
        ) from None
