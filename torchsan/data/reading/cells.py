"""A column's cells as numbers, or as codes for its text."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.data.holding.labels import UNSEEN, look_alike_notes, refuse_identifier, text_labels
from torchsan.data.holding.spec import MOST_LEVELS
from torchsan.data.reading.columns import MISSING

GROUPING = {".": ",", ",": r"\."}  # the thousands separator, by the decimal mark
SPACERS = "[ '’\u00a0\u202f\u2009]"
# A number in a form that is not read, such as $5, 12% or (3.5): its column is still numeric.
DECORATED = r"^[-+(]?\s*\p{Sc}?\s*[-+]?[\d.,]*\d[\d.,]*\s*[-%)\p{Sc}]?$"
# Names that tools give to a column of row numbers. A real measurement may have such a name too.
COUNTER_NAME = re.compile(r"X(\.\d+)*|V1|[Cc]olumn_?[01]|_c0|index|level_\d+|row_nr|rowid")
ID_NAME = re.compile(
    r"(?i)^#|(^|[\s_.])id$|(?-i:[a-z]I[Dd]$)|^id[\s_.]?(no|nr|num|number)$|^seqn$"
    r"|^(case|hh|household|resp(ondent)?|patient|subj(ect)?|person|user|cntstu|[psu])id$"
)


def _number_pattern(mark: str) -> str:
    """A regular expression for a number with this decimal mark."""
    point = re.escape(mark)
    grouping = GROUPING[mark]
    grouped = rf"[1-9]\d{{0,2}}(({grouping}\d{{2,3}})*{grouping}\d{{3}}|({SPACERS}\d{{3}})+)"
    return rf"^[-+]?(({grouped}|\d+)({point}\d*)?|{point}\d+)([eE][-+]?\d+)?$"


def _trimmed(text: pl.Series) -> pl.Series:
    return text.str.strip_chars().str.replace("−", "-", literal=True)


def _is_missing(text: pl.Series) -> pl.Series:
    return text.str.to_lowercase().is_in(MISSING).fill_null(True)


def is_blank(column: pl.Series) -> bool:
    """Whether no cell is filled."""
    if column.dtype == pl.String:
        return all(_is_missing(_trimmed(cells)).all() for cells in (column.head(20), column))
    return column.null_count() == len(column)


def is_numeric(column: pl.Series) -> bool:
    """Whether most filled cells are numbers, so that a stray word cannot hide a feature."""
    if column.dtype != pl.String:
        return column.dtype.is_numeric()
    for step in len(column) // 20_000 + 1, 1:  # a sample may miss the few cells that are filled
        text = _trimmed(column.gather_every(step))
        text = text.filter(~_is_missing(text))
        if len(text):
            break
    numbers = text.str.contains("|".join([_number_pattern("."), _number_pattern(","), DECORATED]))
    dates = text.str.contains(r"^\d{1,4}\.\d{1,2}\.\d{1,4}$")
    return 2 * (numbers & ~dates).sum() > len(text) > 0


def integers_if_whole(column: pl.Series) -> pl.Series:
    """Many programs store whole numbers as floats. NaN becomes null."""
    if not column.dtype.is_float():
        return column
    column = column.fill_nan(None)
    is_whole = ((column == column.round()) & (column.abs() < 2**53)).all()
    return column.cast(pl.Int64) if is_whole else column


def is_row_counter(column: pl.Series) -> bool:
    """Whether a column is named like row numbers, and really holds them."""
    if not COUNTER_NAME.fullmatch(column.name) or len(column) < 3:
        return False
    numbers = column.cast(pl.String).str.strip_chars().cast(pl.Int64, strict=False)
    if numbers.null_count() or numbers.is_duplicated().any():
        return False
    # Filtering leaves gaps, and shuffling breaks the order. After both, trust only pandas' names.
    gapless = np.ptp(numbers.to_numpy()) == len(numbers) - 1
    rising = numbers.is_sorted() and len(numbers) >= 20
    return bool(gapless or rising or column.name.startswith(("index", "level_")))


class NumberReader:
    """Turns one table's columns into floats, learning each column's decimal mark on the way."""

    def __init__(self, table: str, decimal: str | None, semicolons: bool) -> None:
        self.table = table
        self.semicolons = semicolons
        self.given_mark = {"point": ".", "comma": ","}.get(decimal or "", decimal)
        self.marks: dict[str, str] = {}

    def read(self, batch: pl.DataFrame, names: list[str], first_row: int) -> list[np.ndarray]:
        """Each named column as floats, NaN where a cell is empty. Floats keep their precision."""
        columns = [batch[name] for name in names]
        columns = [
            c.cast(pl.String) if c.dtype in (pl.Categorical, pl.Enum) else c for c in columns
        ]
        unknown = [c for c in columns if c.dtype == pl.String and c.name not in self.marks]
        for column in [column for column in unknown if not self._infer_mark(column)]:
            self._resolve_ambiguous_mark(column, first_row)
        return [self._convert(column, first_row) for column in columns]

    def _infer_mark(self, column: pl.Series) -> bool:
        """Learn the decimal mark from the cells. False if only ambiguous ones have a mark."""
        if self.given_mark:
            self.marks[column.name] = self.given_mark
            return True
        text = _trimmed(column.filter(column.str.contains_any([".", ","])).head(20_000))
        point = text.str.contains(_number_pattern("."))
        comma = text.str.contains(_number_pattern(","))
        for_point = (point & ~comma).sum()
        for_comma = (comma & ~point).sum()
        if for_point or for_comma:
            self.marks[column.name] = "." if for_point >= for_comma else ","
        return column.name in self.marks or not (point & comma).any()

    def _resolve_ambiguous_mark(self, column: pl.Series, first_row: int) -> None:
        """Read ambiguous cells such as 1,234 like the other columns, or else ask the user."""
        others = set(self.marks.values())
        has_comma = column.str.contains(",", literal=True).any()
        if len(others) == 1:
            self.marks[column.name] = others.pop()
        elif not (has_comma or self.semicolons):
            self.marks[column.name] = "."
        else:
            row = column.str.contains(r"\d[.,]\d").arg_true()[0]
            raise InputError(
                f"{column[row]!r} in column {column.name!r}, row {first_row + row} of {self.table} "
                "could have a decimal mark or a thousands separator. Say which mark is the "
                "decimal one: data.decimal=point or data.decimal=comma."
            )

    def _convert(self, column: pl.Series, first_row: int) -> np.ndarray:
        if column.dtype != pl.String:
            if not (column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null)):
                raise InputError(
                    f"Column {column.name!r} of {self.table} holds {column.dtype}, not numbers. "
                    "Convert it, or leave it out of data.features."
                )
            return (column if column.dtype.is_float() else column.cast(pl.Float64)).to_numpy()
        mark = self.marks.get(column.name, ".")
        numbers = column.cast(pl.Float64, strict=False)
        if mark == "." and numbers.null_count() == 0:
            return numbers.to_numpy()
        text = _trimmed(column)
        readable = text.str.contains(_number_pattern(mark) + "|(?i)^[-+]?inf(inity)?$").fill_null(
            False
        )
        unreadable = ~(readable | _is_missing(text))
        if unreadable.any():
            row = unreadable.arg_true()[0]
            raise InputError(
                f"{column[row][:60]!r} in column {column.name!r}, row {first_row + row} of "
                f"{self.table} is not a number with {mark!r} as its decimal mark. Correct or empty "
                "the cell, set data.decimal, or leave the column out of data.features."
            )
        plain = text.str.replace_all(f"{GROUPING[mark]}|{SPACERS}", "").str.replace(",", ".")
        return plain.cast(pl.Float64, strict=False).to_numpy()


def is_text(column: pl.Series) -> bool:
    """Whether most filled cells are words."""
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return False
    text = column.cast(pl.String)
    return not is_blank(text) and not is_numeric(text)


class CategoryReader:
    """Numbers each text feature's levels as they appear, after any `fitted` ones.

    If `fitted` levels are given, any other level is coded UNSEEN, unless `takes_new` is set.
    """

    def __init__(self, fitted: Mapping[str, Sequence[str]] | None, takes_new: bool = False) -> None:
        self.is_inherited = fitted is not None  # then an earlier table says which features are text
        self.takes_new = takes_new or not self.is_inherited
        self.levels = {name: list(levels) for name, levels in (fitted or {}).items()}

    def read(self, feature: str, column: pl.Series) -> np.ndarray:
        """The codes as float64, NaN where a cell is empty."""
        text = text_labels(column)
        levels = self.levels[feature]
        lower = text.str.to_lowercase()
        # Tools differ in how they capitalise true and false.
        text = lower.zip_with(lower.is_in(["true", "false"]).fill_null(False), text)
        if self.takes_new:
            distinct = text.drop_nulls().unique(maintain_order=True)
            levels += distinct.filter(~distinct.is_in(levels)).head(MOST_LEVELS + 1).to_list()
            if len(levels) > MOST_LEVELS:
                refuse_identifier(feature, len(levels), len(text))
        codes = text.replace_strict(
            levels, range(len(levels)), default=UNSEEN, return_dtype=pl.Float64
        )
        return np.where(text.is_null().to_numpy(), np.nan, codes.to_numpy())

    def notes(self) -> list[str]:
        """On levels that differ only in their case or in ways that a reader cannot see."""
        return [
            f"Some levels of {feature!r} look the same. If they are, make them equal."
            for feature, levels in self.levels.items()
            if self.takes_new and look_alike_notes(pl.Series(levels, dtype=pl.String))
        ]
