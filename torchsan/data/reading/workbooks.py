"""Spreadsheets, which calamine reads whole."""

import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import polars as pl

from torchsan.common.errors import InputError, suggest
from torchsan.data.holding.labels import label_text
from torchsan.data.reading.cells import integers_if_whole
from torchsan.data.reading.columns import unique_names
from torchsan.data.reading.frames import PolarsFrame
from torchsan.data.reading.headers import HEAD_ROWS, count_unit_rows, find_header, units_notes
from torchsan.data.reading.limits import BLOCK_BYTES, check_unpacked_size

# A sheet is held as a full rectangle. Beyond this many cells, at least this share must be filled.
SPARSE_CELLS = 1 << 21
LEAST_FILLED = 0.05
FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')


class Workbook(PolarsFrame):
    """The named sheet, or else the only one that has the `wanted` columns."""

    keys = ("sheet", "keep_na")
    typed = False

    def __init__(self, path: Path, sheet: str | None, wanted: Sequence[str]) -> None:
        sheets = _read_sheets(path, sheet)
        headers = {name: find_header(_head(rows), wanted) for name, rows in sheets.items() if rows}
        if not headers:
            raise InputError(f"{path.name} is empty. Give a table with a header and rows.")
        most = max(hits for _, hits in headers.values())
        best = [name for name, (_, hits) in headers.items() if hits == most]
        if len(best) > 1:
            raise InputError(f"{path.name} has several sheets. Name one with data.sheet: {best}.")
        header_row, _ = headers[best[0]]
        header, *body = sheets[best[0]][header_row:]
        body = [row for row in body if any(str(cell).strip() for cell in row)]
        self.n_unit_rows = count_unit_rows(_head(body))
        del body[: self.n_unit_rows]
        names = unique_names(list(map(_cell_text, header)))
        columns = [_column(name, [row[i] for row in body]) for i, name in enumerate(names)]
        super().__init__(columns, path.name)

    def notes(self) -> list[str]:
        return units_notes(self.n_unit_rows)


def is_workbook(path: Path, magic: bytes) -> bool:
    if not magic.startswith(b"PK\x03\x04"):
        return magic.startswith(b"\xd0\xcf\x11\xe0")  # the old format
    with zipfile.ZipFile(path) as archive:
        return bool({"[Content_Types].xml", "content.xml"} & set(archive.namelist()))


def _read_sheets(path: Path, sheet: str | None) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineError, CalamineWorkbook

    _check_size(path)
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if sheet is not None and sheet not in book.sheet_names:
            hint = suggest(sheet, book.sheet_names)
            raise InputError(f"{path.name} has no sheet {sheet!r} (data.sheet). {hint}")
        names = [sheet] if sheet else book.sheet_names
        return {name: book.get_sheet_by_name(name).to_python() for name in names}
    except CalamineError as error:
        raise InputError(
            f"{path.name} cannot be opened as a workbook (its reader says: {error}). Remove any "
            "password, and save it again as xlsx."
        ) from None


def _head(rows: list[list[Any]]) -> list[list[str]]:
    return [list(map(_cell_text, row)) for row in rows[:HEAD_ROWS]]


def _column(name: str, cells: list[Any]) -> pl.Series:
    """True numbers stay numbers, so that no decimal mark is read into them."""
    if {type(cell) for cell in cells if cell != ""} in ({float}, {int}, {int, float}):
        numbers = [None if cell == "" else float(cell) for cell in cells]
        return integers_if_whole(pl.Series(name, numbers))
    texts = []
    for cell in cells:
        text = _cell_text(cell)
        # 1.125 is written as 1.1250, so that its point is not taken for a thousands separator.
        is_ambiguous = isinstance(cell, float) and re.search(r"\.\d{3}$", text)
        texts.append(text + "0" if is_ambiguous else text)
    return pl.Series(name, texts, pl.String)


def _cell_text(cell: Any) -> str:
    return label_text(cell) or ""


def _check_size(path: Path) -> None:
    if not zipfile.is_zipfile(path):  # the old format has room for only 65,536 rows
        return
    with zipfile.ZipFile(path) as archive:
        check_unpacked_size(sum(part.file_size for part in archive.infolist()), path.name)
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
                with archive.open(name) as sheet:
                    _check_sheet(sheet, path.name)


def _check_sheet(sheet: IO[bytes], name: str) -> None:
    n_filled = 0
    last_row = 0
    last_column = b"A"
    rest = b""
    while block := sheet.read(BLOCK_BYTES):
        whole, mark, rest = (rest[-BLOCK_BYTES:] + block).rpartition(b">")
        if cells := FILLED_CELL.findall(whole + mark):
            columns, rows = zip(*cells, strict=True)
            n_filled += len(cells)
            last_row = max(last_row, *map(int, set(rows)))
            last_column = max(last_column, *set(columns), key=_column_number)
    area = last_row * _column_number(last_column)
    if area > SPARSE_CELLS and n_filled < LEAST_FILLED * area:
        raise InputError(
            f"A sheet of {name} has {n_filled:,} filled cells, but they reach row {last_row:,} and "
            f"column {last_column.decode()}. Delete the stray cells, or save the table as CSV."
        )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(letters[::-1]))
