"""CSV and its relatives. The dialect is found from the first rows; Arrow parses the rest."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import polars as pl
import pyarrow as pa
import pyarrow.csv

from torchsan.common.errors import InputError
from torchsan.data.reading.columns import unique_names
from torchsan.data.reading.decoding import TextFile
from torchsan.data.reading.headers import count_unit_rows, find_header, is_number, units_notes
from torchsan.data.reading.limits import LONGEST_LINE
from torchsan.data.reading.source import FORMATS, Source

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
TOA5 = '"TOA5"'  # a Campbell logger's file begins so, with a line about the station


class Dialect(NamedTuple):
    score: tuple[int, bool, float]  # wanted names found; several columns; share of rows that fit
    delimiter: str
    header: list[str]
    skip_lines: int
    has_row_names: bool  # whether the rows have a first cell that the header lacks
    n_unit_rows: int


class Delimited(Source):
    keys = ("encoding", "delimiter", "keep_na")
    typed = False

    def __init__(
        self, text: TextFile, head: str, delimiter: str | None, wanted: Sequence[str]
    ) -> None:
        """`head` is the file's first lines, and `wanted` the columns that the user has named."""
        self.name = text.path.name
        self.text = text
        if "\0" in head.partition("\n")[0] or head.count("\0") > len(head) / 20:
            raise InputError(
                f"{self.name} is not in a format that is read. Give {FORMATS}. Only text and R "
                "files are read while compressed, so unpack any other."
            )
        if not head.strip():
            raise InputError(f"{self.name} is empty. Give a table with a header and rows.")
        delimiters = [_delimiter_named(delimiter)] if delimiter else DELIMITERS.values()
        dialects = (_dialect(head, character, wanted) for character in delimiters)
        self.dialect = max(dialects, key=lambda dialect: dialect.score)
        self.columns = unique_names(self.dialect.header)
        self.semicolons = self.dialect.delimiter == ";"
        # Arrow would keep the quotes of `a, "b"` as text.
        spaced = re.compile(f'{re.escape(self.dialect.delimiter)} +"(?!")')
        self._spaced_quote = spaced if spaced.search(re.sub(r'(?<! )"[^"]*"', "", head)) else None

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        first_row = 0
        for chunk in _whole_rows(_skip_lines(self.text.chunks(), self.dialect.skip_lines)):
            if chunk.strip():
                cells = _without_blank_rows(self._parse(chunk, first_row))
                if "\0" in chunk:
                    self._refuse_nul(cells, first_row)
                if '"' in chunk:
                    self._refuse_unclosed_quote(cells, first_row)
                first_row += len(cells)
                yield cells

    def notes(self) -> list[str]:
        notes = [*self.text.notes]
        if self.dialect.has_row_names:
            notes.append(
                f"The header of {self.name} is one short, so the first cells are taken as row "
                "names."
            )
        return notes + units_notes(self.dialect.n_unit_rows)

    def _parse(self, chunk: str, first_row: int) -> pl.DataFrame:
        delimiter = self.dialect.delimiter
        ragged = []

        def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
            if row.text.strip(f' \t\x1a"{delimiter}'):
                ragged.append(row)
                return "error"
            return "skip"

        if delimiter == " ":
            chunk = _single_spaced(chunk)
        if self._spaced_quote:
            chunk = self._spaced_quote.sub(f'{delimiter}"', chunk)
        encoded = chunk.encode()
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(encoded),
                pyarrow.csv.ReadOptions(
                    column_names=self.columns, use_threads=False, block_size=len(encoded) + 1
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(self.columns, pa.string())),
            )
        except pa.ArrowInvalid:
            if not ragged:
                raise
            row = ragged[0]
            raise InputError(
                f"Row {first_row + row.number - 1} of {self.name} has {row.actual_columns} fields "
                f"where the header has {row.expected_columns}: {row.text[:80]!r}. Mend or remove "
                f"it, quote cells that contain {delimiter!r}, or set data.delimiter."
            ) from None
        return pl.DataFrame(table)

    def _refuse_nul(self, cells: pl.DataFrame, first_row: int) -> None:
        for column in cells:
            for row in column.str.contains("\0", literal=True).arg_true():
                raise InputError(
                    f"Column {column.name!r}, row {first_row + row} of {self.name} holds a NUL "
                    "character, which is no text. Remove all of them, as with: "
                    "tr -d '\\000' < FILE > NEW"
                )

    def _refuse_unclosed_quote(self, cells: pl.DataFrame, first_row: int) -> None:
        """It shows only as a cell whose second line looks like a row of the table."""
        for column in cells:
            for row in column.str.contains("\n", literal=True).arg_true():
                numeric = [i for i, cell in enumerate(cells.row(row)) if is_number(cell)]
                line = column[row].split("\n")[1].split(self.dialect.delimiter)
                is_row = len(line) == cells.width and all(is_number(line[i]) for i in numeric)
                if numeric and is_row:
                    raise InputError(
                        f"A quote in column {column.name!r}, row {first_row + row} of {self.name} "
                        "is not closed and swallows the next rows. Close or remove it."
                    )


def _delimiter_named(delimiter: str) -> str:
    character = DELIMITERS.get(delimiter, "\t" if delimiter == "\\t" else delimiter)
    if len(character) != 1 or not character.isascii() or character in '"\r\n':
        raise InputError(
            f"data.delimiter={delimiter!r} cannot be used. Give one character, or one of "
            f"{', '.join(DELIMITERS)}."
        )
    return character


def _dialect(head: str, delimiter: str, wanted: Sequence[str]) -> Dialect:
    """The dialect that this delimiter implies, and how well it fits.

    `csv.Sniffer` cannot do this: it fails on a title, blank rows or a trailing delimiter.
    """
    if delimiter == " ":
        head = _single_spaced(head)
    reader = csv.reader(io.StringIO(head), delimiter=delimiter, skipinitialspace=True)
    rows = []
    last_lines = []  # of each row
    try:
        for row in reader:
            rows.append(row)
            last_lines.append(reader.line_num)
    except csv.Error:  # an overlong cell means that this delimiter misreads a quote
        rows = rows or [[""]]
        last_lines = last_lines or [1]
    first = 1 if head.startswith(TOA5) else 0
    at, n_wanted = find_header(rows[first:], wanted)
    at = min(first + at, len(rows) - 1)
    header = rows[at]
    body = [row for row in rows[at + 1 :] if any(map(str.strip, row))]
    width = Counter(map(len, body)).most_common(1)[0][0] if body else len(header)
    has_row_names = False
    if width == len(header) + 1:
        if not any(row[-1].strip() for row in body if len(row) == width):
            header = [*header, ""]
        elif _has_row_names(body, head.split("\n")[last_lines[at] :], delimiter, wanted):
            header = ["", *header]
            has_row_names = True
    fitting = sum(len(row) == len(header) for row in body) / max(len(body), 1)
    if delimiter == " ":  # spaces are common inside cells, so any other delimiter is likelier
        fitting -= 1
    score = n_wanted, len(header) > 1, fitting
    n_units = count_unit_rows(rows[at + 1 :])
    return Dialect(score, delimiter, header, last_lines[at + n_units], has_row_names, n_units)


def _has_row_names(
    body: list[list[str]], lines: list[str], delimiter: str, wanted: Sequence[str]
) -> bool:
    """Whether this looks like R's write.table, and not like a stray cell on every row."""
    first = [row[0] for row in body]
    if not wanted:  # an abundance table
        return len(set(first)) == len(first) and not any(map(is_number, first))
    quoted = all(re.match(r'"\d+"', line) for line in lines if line.strip())
    return quoted or (delimiter in "\t " and first == [str(i + 1) for i in range(len(first))])


def _single_spaced(text: str) -> str:
    """Aligned columns with one space between cells, and none at the ends of a line."""
    return re.sub(r'(?m)("[^"]*")|^ +| +$|( ) +', lambda m: m[1] or m[2] or "", text)


def _skip_lines(chunks: Iterable[str], count: int) -> Iterator[str]:
    for chunk in chunks:
        lines = chunk.split("\n", count)
        yield lines[count] if count < len(lines) else ""
        count -= len(lines) - 1


def _whole_rows(chunks: Iterable[str]) -> Iterator[str]:
    """The chunks of lines, cut again so that none ends inside a quoted cell."""
    rest = ""
    for chunk in chunks:
        text = rest + chunk
        end = len(text)
        n_quotes = text.count('"')  # before `end`
        while n_quotes % 2 and len(text) - end < LONGEST_LINE:
            line_start = text.rfind("\n", 0, end - 1) + 1
            n_quotes -= text.count('"', line_start, end)
            end = line_start
        if n_quotes % 2:  # no cell is so long, so it is a stray quote, as in 5" disk
            end = len(text)
        yield text[:end]
        rest = text[end:]
    yield rest


def _without_blank_rows(cells: pl.DataFrame) -> pl.DataFrame:
    blank = pl.repeat(True, len(cells), eager=True)
    for column in cells:
        blank &= column.fill_null("").str.strip_chars() == ""
        if not blank.any():
            return cells
    return cells.filter(~blank)
