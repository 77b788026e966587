"""A table in any format, seen as named columns that arrive in batches."""

import lzma
import warnings
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

import polars as pl
import pyarrow as pa

from torchsan.common.errors import InputError
from torchsan.data.reading.columns import finder, resolve

BATCH_CELLS = 1 << 22
FORMATS = "CSV, TSV, Parquet, Arrow, xlsx, JSON Lines, FCS, h5ad, SPSS, Stata, SAS or R"
DAMAGE_ERRORS = (
    pa.ArrowException,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
)
FORMAT_KEYS = {
    "encoding": "a text file",
    "delimiter": "a text file",
    "sheet": "a workbook or an .rda file",
    "compensate": "an FCS file",
    "matrix": "AnnData",
    "value_labels": "an SPSS, Stata, SAS or R file",
    "keep_na": "a text file or a workbook",
}
# A progress callback. It gets the phase's name, and the share that is done, if known.
ProgressCallback = Callable[[str, float | None], object]

_callback: ContextVar[ProgressCallback | None] = ContextVar("callback", default=None)


class Source(ABC):
    name: str  # for messages
    columns: list[str]
    keys: tuple[str, ...] = ()  # which of FORMAT_KEYS apply to this format
    semicolons: bool = False  # a hint that commas may be decimal marks
    is_columnar: bool = False  # whether it has `parts`, and is fast enough to decode in every pass
    batch_cells: int | None = None  # for such a source, if they are to be fewer than usual
    measured: bool = False  # whether every candidate is known to be a measurement
    typed: bool = True  # whether its text is known to be text, so that "NA" is no empty cell
    # Columns that are categorical even if they hold numbers. They are known after the first batch.
    categories: frozenset[str] = frozenset()
    # Columns that are not in the file, and have one value: its partition's, or none at all.
    constants: Mapping[str, str | None] = MappingProxyType({})

    @abstractmethod
    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        """The data rows, with at least these columns. Text files give every cell as text."""

    def parts(self) -> "list[tuple[int, Source]]":
        """Consecutive parts of its rows: each one's size, and a source of small batches."""
        return []

    def read(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        """The `batches` that have rows, with the `constants`."""
        stored = [name for name in dict.fromkeys(columns) if name not in self.constants]
        batches = self.batches(stored or self.columns[:1]) if self.columns else ()
        return (self.with_constants(batch) for batch in batches if len(batch))

    def with_constants(self, batch: pl.DataFrame) -> pl.DataFrame:
        return batch.with_columns(pl.lit(x).alias(name) for name, x in self.constants.items())

    def add_constants(self, constants: Mapping[str, str | None]) -> None:
        self.constants = {**self.constants, **constants}
        vars(self).pop("_finder", None)

    @property
    def names(self) -> list[str]:
        return [*self.columns, *self.constants]

    def possible_features(self) -> list[str]:
        return [*self.candidates(), *self.constants]

    def find(self, name: str, key: str) -> str:
        """The one column that `name` means. `key` is the setting that named it."""
        columns = self.matches(name)
        return columns[0] if len(columns) == 1 else resolve(name, self.names, key, self.name)

    def matches(self, name: str) -> list[str]:
        return self._finder(name)

    @cached_property
    def _finder(self) -> Callable[[str], list[str]]:
        return finder(self.names)

    def candidates(self) -> list[str]:
        """The columns whose type does not rule them out as default features."""
        return self.columns

    def marker(self, column: str) -> str | None:
        """What a cytometer's channel measures, if the file says."""
        return None

    def other_name(self, column: str) -> str:
        """What else the file calls a column, such as its variable's label."""
        return column

    def role(self, column: str) -> str | None:
        """What the file's own format says that a column is for, if it is no measurement."""
        return None

    def is_partly_labelled(self, column: str) -> bool:
        return False

    def spelt(self, column: pl.Series) -> pl.Series:
        """The column with its codes replaced by their value labels, if it has any."""
        return column

    def for_results(self, column: pl.Series) -> pl.Series:
        """A batch's column as the results should carry it."""
        return self.spelt(column) if column.name in self.categories else column

    def notes(self) -> list[str]:
        """What the user should know about how it was read, once it has been."""
        return []


class Input(NamedTuple):
    """A source that is yet to be opened."""

    name: str  # for messages
    open: Callable[[], Source]
    group: str | None = None  # the label of all its rows, where each file is a group


def batch_rows(n_columns: int, cells: int | None = None) -> int:
    return max(1024, min(cells or BATCH_CELLS, BATCH_CELLS) // max(n_columns, 4))


@contextmanager
def parsing(name: str, kind: str) -> Iterator[None]:
    """Wrap a library's parser, which may raise any type of exception on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError, PermissionError):
        raise
    except (NotImplementedError, AttributeError, TypeError, ImportError):
        raise InputError(
            f"{name} is {kind}, but in a form that is not read. Save it again with a current "
            "version of its program, or export the table as CSV or Parquet."
        ) from None
    except Exception as error:
        reason = f"its reader says: {error}" if str(error) else "its reader failed"
        raise damaged(name, kind, reason) from None


def damaged(name: str, kind: str, reason: str) -> InputError:
    return InputError(
        f"{name} cannot be read as {kind}, and may be cut short or damaged "
        f"({reason.splitlines()[0][:200]}). Copy or export it again."
    )


@contextmanager
def readable(name: str) -> Iterator[None]:
    try:
        yield
    except UnicodeError as error:
        raise InputError(
            f"{name} is not in the expected encoding ({error}). Set data.encoding or, if it "
            "mixes encodings, save all of it as UTF-8."
        ) from None
    except (*DAMAGE_ERRORS, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(
            f"{name} cannot be read (its reader says: {reason}). Check that it is a complete, "
            "readable table."
        ) from None


@contextmanager
def reporting_to(callback: ProgressCallback) -> Iterator[None]:
    token = _callback.set(callback)
    try:
        yield
    finally:
        _callback.reset(token)


def report_progress(phase: str, done: float | None = None) -> None:
    callback = _callback.get()
    if callback is not None:
        callback(phase, done)
