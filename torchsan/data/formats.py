"""Which reader a path or an object needs, and the readers of typed formats."""

import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.ipc
import pyarrow.parquet

from torchsan.data.columns import find_header, unique_names
from torchsan.data.delimited import HEAD_LINES, Delimited
from torchsan.data.labels import label_text, text_labels
from torchsan.data.source import BATCH_CELLS, Source
from torchsan.data.spec import TableSpec
from torchsan.errors import InputError, suggest


def open_file(path: Path, spec: TableSpec) -> Source:
    """Formats are told by their first bytes, since names mislead."""
    with path.open("rb") as file:
        magic = file.read(8)
    wanted = [*(spec.group or ()), *(spec.features or ()), *spec.keep]
    if magic.startswith(b"PAR1"):
        return Parquet(path)
    if magic.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        return Arrow(path, stream=not magic.startswith(b"ARROW1"))
    if magic.startswith(b"\xd0\xcf\x11\xe0") or _is_workbook(path, magic):
        return read_workbook(path, spec.sheet, wanted)
    return Delimited(path, spec, wanted)


def _is_workbook(path: Path, magic: bytes) -> bool:
    if not magic.startswith(b"PK\x03\x04"):
        return False
    with zipfile.ZipFile(path) as archive:
        return bool({"[Content_Types].xml", "content.xml"} & set(archive.namelist()))


class Parquet(Source):
    """Folders named `key=value`, as partitioned data sets have, add a column."""

    def __init__(self, path: Path) -> None:
        self.name, self.path = path.name, path
        stored = pyarrow.parquet.read_schema(path).names
        self.stored = dict(zip(unique_names(stored), stored, strict=True))
        self.partitions = _partitions(path, stored)
        self.columns = [*self.stored, *self.partitions]

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        names = [name for name in columns if name in self.stored]
        rows = max(1024, BATCH_CELLS // max(len(columns), 4))
        constants = [pl.lit(value).alias(name) for name, value in self.partitions.items()]
        with pyarrow.parquet.ParquetFile(self.path, buffer_size=1 << 20, pre_buffer=False) as file:
            for batch in file.iter_batches(rows, columns=[self.stored[name] for name in names]):
                yield pl.DataFrame(batch.rename_columns(names)).with_columns(constants)


def _partitions(path: Path, taken: list[str]) -> dict[str, str | None]:
    from urllib.parse import unquote

    found: dict[str, str | None] = {}
    for folder in path.parents:
        key, equals, value = folder.name.partition("=")
        if not equals:
            break
        if key not in taken:
            found[key] = None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
    return found


class Arrow(Source):
    def __init__(self, path: Path, stream: bool) -> None:
        self.name, self.path, self.stream = path.name, path, stream
        self.columns = unique_names(self._open().schema.names)

    def _open(self) -> Any:
        opener = pyarrow.ipc.open_stream if self.stream else pyarrow.ipc.open_file
        return opener(pa.memory_map(str(self.path)))

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        reader = self._open()
        batches = reader if self.stream else map(reader.get_batch, range(reader.num_record_batches))
        for batch in batches:
            yield from _slices(pl.DataFrame(batch.rename_columns(self.columns).select(columns)))


class Frame(Source):
    """A pandas, Polars or Arrow table in memory, or a dictionary of columns."""

    def __init__(self, frame: Any, name: str = "The data frame") -> None:
        self.name = name
        if isinstance(frame, pl.LazyFrame):
            frame = frame.collect()
        if hasattr(frame, "iloc"):
            frame = _from_pandas(frame)
        try:
            table = pl.DataFrame(frame)
        except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
            raise InputError(
                f"A {type(frame).__name__} cannot be read as a table ({error}). Give a path or a "
                "data frame, or use GroupedData(values, groups) for arrays."
            ) from None
        self.columns = unique_names(table.columns)
        self.frame = table.rename(dict(zip(table.columns, self.columns, strict=True)))

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        return _slices(pl.DataFrame([self.frame[name] for name in columns]))


def _slices(frame: pl.DataFrame) -> Iterator[pl.DataFrame]:
    return frame.iter_slices(max(1024, BATCH_CELLS // max(frame.width, 4)))


def _from_pandas(frame: Any) -> pl.DataFrame:
    """A named index becomes text columns, so that it can be the group but is no default feature."""
    levels = [] if frame.index.names == [None] else frame.index.to_frame(index=False).items()
    index = [(name, column) for name, column in levels if name not in frame.columns]
    names = unique_names([str(name) for name, _ in [*index, *frame.items()]])
    columns = [text_labels(_pandas_column(column)) for _, column in index]
    columns += [_pandas_column(column) for _, column in frame.items()]
    return pl.DataFrame(map(pl.Series.alias, columns, names))


def _pandas_column(column: Any) -> pl.Series:
    """Numbers and times keep their type; periods, intervals, categories and the like are text."""
    if hasattr(column, "sparse"):
        column = column.sparse.to_dense()
    column = column.infer_objects()
    plain = column.dtype.kind in "biufM"
    return pl.Series(pa.array(column if plain else column.astype("string"), from_pandas=True))


def read_workbook(path: Path, sheet: str | None, wanted: Sequence[str]) -> Frame:
    """The named sheet, or else the only one that fits."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if sheet is not None and sheet not in book.sheet_names:
            hint = suggest(sheet, book.sheet_names)
            raise InputError(f"{path.name} has no sheet {sheet!r} (data.sheet). {hint}")
        sheets = {
            name: book.get_sheet_by_name(name).to_python()
            for name in ([sheet] if sheet else book.sheet_names)
        }
    except CalamineError as error:
        raise InputError(f"{path.name} is damaged or locked ({error}). Save it again.") from None
    headers = {
        name: find_header([list(map(_cell_text, row)) for row in rows[:HEAD_LINES]], wanted)
        for name, rows in sheets.items()
        if rows
    }
    if not headers:
        raise InputError(f"{path.name} is empty. Give a table with a header and rows.")
    most = max(hits for _, hits in headers.values())
    fitting = [name for name, (_, hits) in headers.items() if hits == most]
    if len(fitting) > 1:
        raise InputError(f"{path.name} has several sheets. Name one with data.sheet: {fitting}.")
    header, *body = sheets[fitting[0]][headers[fitting[0]][0] :]
    body = [row for row in body if any(str(cell).strip() for cell in row)]
    names = unique_names(list(map(_cell_text, header)))
    columns = (_sheet_column(name, [row[i] for row in body]) for i, name in enumerate(names))
    return Frame(pl.DataFrame(columns), path.name)


def _sheet_column(name: str, cells: list[Any]) -> pl.Series:
    """True numbers stay numbers, so that no decimal mark is read into them."""
    if {type(cell) for cell in cells if cell != ""} in ({float}, {int}, {int, float}):
        numbers = pl.Series(name, [None if cell == "" else float(cell) for cell in cells])
        whole = ((numbers == numbers.round()) & (numbers.abs() < 2**53)).all()
        return numbers.cast(pl.Int64) if whole else numbers
    # Among text, a fourth decimal keeps 1.125 from reading as thousands.
    texts = [_cell_text(cell) for cell in cells]
    three = [
        isinstance(c, float) and t[-4:-3] == "." and "e" not in t
        for c, t in zip(cells, texts, strict=True)
    ]
    return pl.Series(
        name, [text + "0" * pad for text, pad in zip(texts, three, strict=True)], pl.String
    )


def _cell_text(cell: Any) -> str:
    return label_text(cell) or ""
