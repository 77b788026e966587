"""Numbers as people write them. A mark is never guessed where two readings differ."""

import re

import numpy as np
import polars as pl

from torchsan.common.errors import InputError

MISSING = ["", "na", "n/a", "nan", "null", "none", "<na>", "#n/a", "#div/0!", "-", ".", "?"]
SPACERS = "[ '’\u00a0\u202f\u2009]"
# A number in a form that is not read, such as $5, 12% or (3.5): its column is still numeric.
DECORATED = r"^[-+(]?\s*\p{Sc}?\s*[-+]?[\d.,]*\d[\d.,]*\s*[-%)\p{Sc}]?$"
# What tools call row numbers that they have read back in. A measurement may be called so too.
COUNTER_NAME = re.compile(r"X(\.\d+)*|V1|[Cc]olumn_?[01]|_c0|index|level_\d+|row_nr|rowid")
ID_NAME = re.compile(r"(?i)^#|(^|[\s_.])id$|(?-i:[a-z]I[Dd]$)")
FEWEST_SERIAL = 50  # rows; no measurement takes each of so many whole numbers just once


def _pattern(mark: str) -> str:
    point, grouping = ("\\.", ",") if mark == "." else (",", "\\.")
    grouped = rf"[1-9]\d{{0,2}}(({grouping}\d{{2,3}})*{grouping}\d{{3}}|({SPACERS}\d{{3}})+)"
    return rf"^[-+]?(({grouped}|\d+)({point}\d*)?|{point}\d+)([eE][-+]?\d+)?$"


def _tidy(text: pl.Series) -> pl.Series:
    return text.str.strip_chars().str.replace("−", "-", literal=True)


def _is_missing(text: pl.Series) -> pl.Series:
    return text.str.to_lowercase().is_in(MISSING).fill_null(True)


def is_numeric(column: pl.Series) -> bool:
    """Whether most filled cells are numbers, so that a stray word cannot hide a feature."""
    if column.dtype != pl.String:
        return column.dtype.is_numeric()
    text = _tidy(column.head(20_000))
    text = text.filter(~_is_missing(text))
    numbers = text.str.contains("|".join([_pattern("."), _pattern(","), DECORATED]))
    dates = text.str.contains(r"^\d{1,4}\.\d{1,2}\.\d{1,4}$")
    return 2 * (numbers & ~dates).sum() > len(text) > 0


def counts_rows(column: pl.Series) -> bool:
    """Whether a column under a tool's name for row numbers does hold them."""
    if not COUNTER_NAME.fullmatch(column.name) or len(column) < 3:
        return False
    numbers = column.cast(pl.String).str.strip_chars().cast(pl.Int64, strict=False)
    if numbers.null_count() or numbers.is_duplicated().any():
        return False
    # Filtering leaves gaps and shuffling changes the order, but only pandas' names survive both.
    gapless = np.ptp(numbers.to_numpy()) == len(numbers) - 1
    rising = numbers.is_sorted() and len(numbers) >= 20
    return bool(gapless or rising or column.name.startswith(("index", "level_")))


def names_rows(column: pl.Series) -> bool:
    """Whether a column holds whole numbers under an identifier's name, or is a serial number."""
    numbers = column.cast(pl.String).str.strip_chars().cast(pl.Float64, strict=False).drop_nulls()
    if numbers.is_empty() or not (numbers == numbers.floor()).all():
        return False
    serial = numbers.n_unique() == len(numbers) == np.ptp(numbers.to_numpy()) + 1
    return bool(ID_NAME.search(column.name) or (serial and len(numbers) >= FEWEST_SERIAL))


class NumberReader:
    """Turns one table's columns into floats, learning each column's decimal mark on the way."""

    def __init__(self, table: str, decimal: str | None, semicolons: bool) -> None:
        self.table, self.semicolons = table, semicolons
        self.given = {"point": ".", "comma": ","}.get(decimal or "", decimal)
        self.marks: dict[str, str] = {}

    def read(self, batch: pl.DataFrame, names: list[str], first_row: int) -> list[np.ndarray]:
        """Each named column as float64, NaN where a cell is empty."""
        columns = [batch[name] for name in names]
        columns = [
            c.cast(pl.String) if c.dtype in (pl.Categorical, pl.Enum) else c for c in columns
        ]
        unsettled = [c for c in columns if c.dtype == pl.String and c.name not in self.marks]
        for column in [column for column in unsettled if not self._learn(column)]:
            self._settle(column, first_row)
        return [self._convert(column, first_row) for column in columns]

    def _learn(self, column: pl.Series) -> bool:
        """Take the mark from cells with only one reading. False if all marked cells have two."""
        if self.given:
            self.marks[column.name] = self.given
            return True
        text = _tidy(column.filter(column.str.contains_any([".", ","])).head(20_000))
        point, comma = text.str.contains(_pattern(".")), text.str.contains(_pattern(","))
        for_point, for_comma = (point & ~comma).sum(), (comma & ~point).sum()
        if for_point or for_comma:
            self.marks[column.name] = "." if for_point >= for_comma else ","
        return column.name in self.marks or not (point & comma).any()

    def _settle(self, column: pl.Series, first_row: int) -> None:
        """Cells such as 1,234 follow the other columns, or else the user must say."""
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
            return column.cast(pl.Float64).to_numpy()
        mark = self.marks.get(column.name, ".")
        numbers = column.cast(pl.Float64, strict=False)
        if mark == "." and numbers.null_count() == 0:
            return numbers.to_numpy()
        text = _tidy(column)
        readable = text.str.contains(_pattern(mark) + "|(?i)^[-+]?inf(inity)?$").fill_null(False)
        unreadable = ~(readable | _is_missing(text))
        if unreadable.any():
            row = unreadable.arg_true()[0]
            raise InputError(
                f"{column[row][:60]!r} in column {column.name!r}, row {first_row + row} of "
                f"{self.table} is not a number with {mark!r} as its decimal mark. Correct or empty "
                "the cell, set data.decimal, or leave the column out of data.features."
            )
        grouping = "," if mark == "." else "\\."
        plain = text.str.replace_all(f"{grouping}|{SPACERS}", "").str.replace(",", ".")
        return plain.cast(pl.Float64, strict=False).to_numpy()
