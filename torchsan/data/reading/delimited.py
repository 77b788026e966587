"""CSV and its relatives. The layout is found from the first rows; Arrow parses the rest."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl
import pyarrow as pa
import pyarrow.csv

from torchsan.common.errors import InputError
from torchsan.data.holding.spec import TableSpec
from torchsan.data.reading.columns import (
    count_unit_rows,
    find_header,
    is_number,
    matches,
    unique_names,
    units_note,
)
from torchsan.data.reading.decoding import Text
from torchsan.data.reading.source import FORMATS, Source

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
HEAD_LINES = 100
LOGGER = '"TOA5"'  # a Campbell logger's file begins so, with a line about the station
CHUNK_CHARACTERS = 1 << 24
MAX_LINES_IN_A_CELL = 1000


class Dialect(NamedTuple):
    merit: tuple[int, bool, float]  # wanted names found; several columns; share of rows that fit
    delimiter: str
    header: list[str]
    skip_lines: int
    row_names: bool  # whether the rows have a first cell that the header lacks
    unit_rows: int = 0


class Delimited(Source):
    keys = ("encoding", "delimiter", "keep_na")
    typed = False

    def __init__(self, path: Path, spec: TableSpec, wanted: Sequence[str]) -> None:
        self.name, self.text = path.name, Text(path, spec.encoding, spec.code_page)
        with self.text.open() as file:
            lines: list[str] = []
            while len(lines) < HEAD_LINES and sum(map(len, lines)) < CHUNK_CHARACTERS:
                lines.append(self.text.line(file))
        head = self.text.mend("".join(lines))
        if "\0" in head.partition("\n")[0] or head.count("\0") > len(head) / 20:
            raise InputError(
                f"{self.name} is not in a format that is read. Give {FORMATS}. Only text and R "
                "files are read while compressed, so unpack any other."
            )
        if not head.strip():
            raise InputError(f"{self.name} is empty. Give a table with a header and rows.")
        delimiters = [_named(spec.delimiter)] if spec.delimiter else DELIMITERS.values()
        self.layout = max((_try(head, d, wanted) for d in delimiters), key=lambda x: x.merit)
        self.columns = unique_names(self.layout.header)
        if not all(matches(name, self.columns) for name in wanted):
            self.text.vet(" ".join(self.columns))  # a wrong encoding is the likelier cause
        self.semicolons = self.layout.delimiter == ";"
        # Arrow would keep the quotes of `a, "b"` as text.
        gap = re.compile(f'{re.escape(self.layout.delimiter)} +"(?!")')
        self._gap = gap if gap.search(re.sub(r'(?<! )"[^"]*"', "", head)) else None

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        rows = 0
        with self.text.open() as file:
            for _ in range(self.layout.skip_lines):
                file.readline()
            for chunk in _chunks(self.text, file):
                if chunk.strip():
                    cells = _without_blank_rows(self._parse(self.text.mend(chunk), rows))
                    if "\0" in chunk:
                        self._refuse_nul(cells, rows)
                    if '"' in chunk:
                        self._refuse_swallowed_rows(cells, rows)
                    rows += len(cells)
                    yield cells

    def vet(self, used: pl.DataFrame) -> None:
        self.text.vet_cells(used)

    def notes(self) -> list[str]:
        note = f"The header of {self.name} is one short, so the first cells are taken as row names."
        units = units_note(self.layout.unit_rows)
        return self.text.notes() + [note] * self.layout.row_names + units

    def _refuse_nul(self, cells: pl.DataFrame, first_row: int) -> None:
        found = [(x.str.contains("\0", literal=True).arg_true(), x.name) for x in cells]
        row, name = min((rows[0], name) for rows, name in found if len(rows))
        raise InputError(
            f"Column {name!r}, row {first_row + row} of {self.name} holds a NUL character, which "
            "is no text. Remove all of them, as with: tr -d '\\000' < FILE > NEW"
        )

    def _parse(self, chunk: str, first_row: int) -> pl.DataFrame:
        delimiter, ragged = self.layout.delimiter, []

        def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
            if row.text.strip(f' \t\x1a"{delimiter}'):
                ragged.append(row)
                return "error"
            return "skip"

        chunk = _single_spaced(chunk) if delimiter == " " else chunk
        encoded = (self._gap.sub(f'{delimiter}"', chunk) if self._gap else chunk).encode()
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

    def _refuse_swallowed_rows(self, cells: pl.DataFrame, first_row: int) -> None:
        """An unclosed quote turns the rows after it into one cell, and nothing else shows it."""
        for column in cells:
            for row in column.str.contains("\n", literal=True).arg_true():
                numeric = [i for i, cell in enumerate(cells.row(row)) if is_number(cell)]
                line = column[row].split("\n")[1].split(self.layout.delimiter)
                if (
                    numeric
                    and len(line) == cells.width
                    and all(is_number(line[i]) for i in numeric)
                ):
                    raise InputError(
                        f"A quote in column {column.name!r}, row {first_row + row} of {self.name} "
                        "is not closed and swallows the next rows. Close or remove it."
                    )


def _named(delimiter: str) -> str:
    character = DELIMITERS.get(delimiter, "\t" if delimiter == "\\t" else delimiter)
    if len(character) != 1 or not character.isascii() or character in '"\r\n':
        raise InputError(
            f"data.delimiter={delimiter!r} cannot be used. Give one character, or one of "
            f"{', '.join(DELIMITERS)}."
        )
    return character


def _try(head: str, delimiter: str, wanted: Sequence[str]) -> Dialect:
    """The layout that this delimiter implies, and how well it fits."""
    head = _single_spaced(head) if delimiter == " " else head
    reader = csv.reader(io.StringIO(head), delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:  # an overlong cell means that this delimiter misreads a quote
        rows, ends = rows or [[""]], ends or [1]
    at, hits = find_header(rows[(title := head.startswith(LOGGER)) :], wanted)
    at = min(at + title, len(rows) - 1)
    header, body = rows[at], [row for row in rows[at + 1 :] if any(map(str.strip, row))]
    width = Counter(map(len, body)).most_common(1)[0][0] if body else len(header)
    row_names = False
    if width == len(header) + 1:
        if not any(row[-1].strip() for row in body if len(row) == width):
            header = [*header, ""]
        elif row_names := _has_row_names(body, head.split("\n")[ends[at] :], delimiter, wanted):
            header = ["", *header]
    fit = sum(len(row) == len(header) for row in body) / max(len(body), 1)
    merit = hits, len(header) > 1, fit - (delimiter == " ")
    n_units = count_unit_rows(rows[at + 1 :])
    return Dialect(merit, delimiter, header, ends[at + n_units], row_names, n_units)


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


def _chunks(text: Text, file: io.TextIOWrapper) -> Iterator[str]:
    """Pieces that end at a line end outside quotes."""
    while piece := file.read(CHUNK_CHARACTERS):
        parts = [piece, text.line(file)]
        quotes, added = piece.count('"') + parts[1].count('"'), 0
        while quotes % 2 and parts[-1] and len(parts) < MAX_LINES_IN_A_CELL:
            parts.append(text.line(file))
            quotes += parts[-1].count('"')
            if (added := added + len(parts[-1])) > CHUNK_CHARACTERS:
                break
        yield "".join(parts)


def _without_blank_rows(cells: pl.DataFrame) -> pl.DataFrame:
    def blank(name: str) -> pl.Series:
        return cells[name].fill_null("").str.strip_chars() == ""

    empty = blank(cells.columns[0])
    for name in cells.columns[1:]:
        if not empty.any():
            return cells
        empty &= blank(name)
    return cells.filter(~empty)
