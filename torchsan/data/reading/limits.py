"""Limits on what is read whole, so that a small file cannot unpack to more than memory holds."""

import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

from torchsan.common.errors import InputError

LONGEST_LINE = 1 << 23  # characters
MOST_UNPACKED = 1 << 30  # bytes of a workbook, an R file or a sample sheet
# A sheet is held as a full rectangle. Beyond this many cells, at least this share must be filled.
SPARSE_CELLS, LEAST_FILLED = 1 << 21, 0.05
FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')
PIECE = 1 << 22


def too_large(name: str) -> InputError:
    return InputError(
        f"{name} unpacks to over {MOST_UNPACKED >> 20:,} MB, which is the limit for a file that is "
        "read whole. A table of rows is streamed if you export it as Parquet or CSV."
    )


def read_whole(path: Path, opener: Callable[[Path], IO[bytes]]) -> bytes:
    """It is measured first, a piece at a time."""
    size = 0
    with opener(path) as file:
        while piece := file.read(PIECE):
            if (size := size + len(piece)) > MOST_UNPACKED:
                raise too_large(path.name)
    with opener(path) as file:
        return file.read()


def check_workbook(path: Path) -> None:
    if not zipfile.is_zipfile(path):  # the old format has room for only 65,536 rows
        return
    with zipfile.ZipFile(path) as archive:
        if sum(part.file_size for part in archive.infolist()) > MOST_UNPACKED:
            raise too_large(path.name)
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
                with archive.open(name) as sheet:
                    _check_sheet(sheet, path.name)


def _check_sheet(sheet: IO[bytes], name: str) -> None:
    n_filled, last_row, last_column, rest = 0, 0, b"A", b""
    while piece := sheet.read(PIECE):
        whole, mark, rest = (rest[-PIECE:] + piece).rpartition(b">")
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
