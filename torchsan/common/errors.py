"""Errors and warnings, and help in wording them."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType

EXTRAS = {
    "anndata": "anndata",
    "h5py": "anndata",
    "zarr": "anndata",
    "pyreadstat": "surveys",
    "rdata": "r",
    "sklearn": "sklearn",
}
PACKAGES = {"sklearn": "scikit-learn"}


class InputError(ValueError):
    """Data, a setting or a file that cannot be used. The message says why, and what to do.

    Examples
    --------
    >>> try:
    ...     ts.FiSAN(max_atoms=3)
    ... except ts.InputError as error:
    ...     print(str(error).split(". ")[0])
    model.max_atoms is not a setting
    """


class FitWarning(UserWarning):
    """What to know before trusting a fit. `fit` raises one for each entry of `Fit.warnings`.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=ts.FitWarning):
    ...     method = ts.CAVI(moves=False, max_iterations=1)
    ...     fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, method)
    >>> fit.converged
    False
    """


class CodedWarning(str):
    """A warning's text, with a `code` that stays the same when the words change."""

    code: str


def coded(code: str, text: str) -> CodedWarning:
    warning = CodedWarning(text)
    warning.code = code
    return warning


def codes_of(warnings: Iterable[str]) -> list[str]:
    return [getattr(warning, "code", "other") for warning in warnings]


class NoSuchColumn(InputError):
    """A column was asked for that is not among the table's `columns`."""

    def __init__(self, message: str, columns: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.columns = list(columns)


class ProcessError(RuntimeError):
    """Another process of the fit has stopped or cannot be reached."""


class DeviceMemoryError(MemoryError):
    """A GPU's memory ran out, even with small blocks. The message says what to do."""


def suggest(name: str, known: Iterable[str], most: int = 12, otherwise: str = "") -> str:
    """A sentence offering the names nearest to `name`, or else `otherwise` or the first few."""
    by_folded = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=3, cutoff=0.6)
    if nearest:
        return "Did you mean " + " or ".join(repr(by_folded[key]) for key in nearest) + "?"
    listed = ", ".join(repr(option) for option in list(by_folded.values())[:most])
    return otherwise or f"Choose from {listed}{', ...' if len(by_folded) > most else '.'}"


def require_module(module: str, purpose: str) -> ModuleType:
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
