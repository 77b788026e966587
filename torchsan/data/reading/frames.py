"""The readers of Parquet, Arrow and data frames."""

import copy
import json
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.ipc
import pyarrow.parquet

from torchsan.common.errors import InputError
from torchsan.data.holding.labels import label_text, text_labels
from torchsan.data.holding.store import cells_in_a_row
from torchsan.data.reading.columns import unique_names
from torchsan.data.reading.source import Source, batch_rows
from torchsan.data.reading.vectors import SPARK_FIELDS

FRAME = "The data frame"
PERIOD = "pandas.period"
PART_CELLS = 1 << 19  # in a part's batches
VECTOR_CELLS = 1 << 26  # decoded at once
types = pa.types


class ArrowSource(Source):
    """A table with an Arrow schema. A column is converted only when it is asked for."""

    def __init__(self, name: str, schema: pa.Schema) -> None:
        self.name = name
        self.schema = schema
        self.columns = unique_names(schema.names)
        self.places = {name: place for place, name in enumerate(self.columns)}
        # Hugging Face stores a class as its number.
        metadata = json.loads((schema.metadata or {}).get(b"huggingface", "{}"))
        self.categories = frozenset(
            name
            for name, feature in metadata.get("info", {}).get("features", {}).items()
            if isinstance(feature, dict) and feature.get("_type") == "ClassLabel"
        )

    def candidates(self) -> list[str]:
        index = (self.schema.pandas_metadata or {}).get("index_columns", [])
        return [
            name
            for name, field in zip(self.places, self.schema, strict=True)
            if may_hold_numbers(field) and field.name not in index
        ]

    def in_slices(
        self, table: pa.RecordBatch | pa.Table, names: list[str]
    ) -> Iterator[pl.DataFrame]:
        """Converting may copy, so a table that is mapped from a file is sliced first."""
        step = batch_rows(max(len(names), table.nbytes // (8 * len(table) + 1)), self.batch_cells)
        for start in range(0, len(table), step):
            yield self.converted(table.slice(start, step), names)

    def converted(self, batch: pa.RecordBatch | pa.Table, names: list[str]) -> pl.DataFrame:
        """`batch` has at least every column that shares a stored name with one of these."""
        columns = []
        for name in names:
            field = self.schema.field(self.places[name])
            repeat = self.schema.get_all_field_indices(field.name).index(self.places[name])
            stored = batch.column(batch.schema.get_all_field_indices(field.name)[repeat])
            columns.append(from_arrow(stored, field).alias(name))
        return pl.DataFrame(columns) if columns else pl.DataFrame(height=len(batch))


class Parquet(ArrowSource):
    is_columnar = True

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self._metadata = None
        with self._open() as file:
            super().__init__(path.name, file.schema_arrow)
            self._metadata = file.metadata
        self._row_groups = range(file.metadata.num_row_groups)
        self._first_row = 0
        self._n_rows = math.inf  # of a part

    def _open(self) -> pyarrow.parquet.ParquetFile:
        # In nanoseconds, Spark's timestamps beyond the year 2262 would wrap round.
        return pyarrow.parquet.ParquetFile(
            self.path,
            metadata=self._metadata,
            buffer_size=1 << 20,
            pre_buffer=False,
            coerce_int96_timestamp_unit="us",
        )

    def parts(self) -> list[tuple[int, Source]]:
        """Each row group, or as many small ones as fill a batch."""
        assert self._metadata is not None
        ends = np.cumsum([0, *(self._metadata.row_group(i).num_rows for i in self._row_groups)])
        fewest = batch_rows(cells_in_a_row(self._metadata), PART_CELLS) // 2
        parts: list[tuple[int, Source]] = []
        first = 0
        while ends[first] < ends[-1]:
            last = min(int(ends.searchsorted(ends[first] + fewest)), len(ends) - 1)
            part = copy.copy(self)
            part.batch_cells = PART_CELLS
            part._row_groups = range(first, last)
            part._first_row = int(ends[first])
            part._n_rows = n_rows = int(ends[last] - ends[first])
            parts.append((n_rows, part))
            first = last
        return parts

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        vectors = [name for name in columns if self._is_plain_vector(name)]
        others = [name for name in columns if name not in vectors]
        return self._with_vectors(others, vectors) if vectors else self._by_arrow(columns)

    def _is_plain_vector(self, name: str) -> bool:
        field = self.schema.field(self.places[name])
        is_unique = field.name == name and self.schema.names.count(name) == 1
        return is_unique and _is_vector(field.type) and _extension(field)[0] is None

    def _by_arrow(self, columns: list[str], size: int | None = None) -> Iterator[pl.DataFrame]:
        stored = list(dict.fromkeys(self.schema.names[self.places[name]] for name in columns))
        size = size or batch_rows(len(columns), self.batch_cells)
        with self._open() as file:
            # Parts that are one batch each are decoded side by side, and need no threads.
            is_long = self._n_rows > size
            for batch in file.iter_batches(size, list(self._row_groups), stored, is_long):
                yield self.converted(batch, columns)

    def _with_vectors(self, others: list[str], vectors: list[str]) -> Iterator[pl.DataFrame]:
        """Polars decodes lists ten times as fast as Arrow, but must start at a row group."""
        size = max(1, VECTOR_CELLS // max(cells_in_a_row(self._metadata), 64))
        table = pl.scan_parquet(self.path, glob=False, hive_partitioning=False)
        table = table.select(pl.nth([self.places[name] for name in vectors]))
        start = self._first_row
        for batch in self._by_arrow(others, size):
            yield batch.hstack(table.slice(start, len(batch)).collect())
            start += len(batch)


class ArrowFile(ArrowSource):
    is_columnar = True

    def __init__(self, path: Path, stream: bool) -> None:
        self.path = path
        self.stream = stream
        super().__init__(path.name, self._open().schema)

    def _open(self) -> Any:
        opener = pyarrow.ipc.open_stream if self.stream else pyarrow.ipc.open_file
        return opener(pa.memory_map(str(self.path.absolute())))

    def parts(self) -> list[tuple[int, Source]]:
        """Only the whole, since a stream cannot be entered in the middle."""
        if self.stream:
            n_rows = sum(map(len, self._open()))
        else:
            from pyarrow.dataset import IpcFileFormat  # slow to import

            file = pa.memory_map(str(self.path.absolute()))
            n_rows = IpcFileFormat().make_fragment(file).count_rows()
        part = copy.copy(self)
        part.batch_cells = PART_CELLS
        return [(n_rows, part)] if n_rows else []

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        reader = self._open()
        batches = reader if self.stream else map(reader.get_batch, range(reader.num_record_batches))
        for batch in batches:
            yield from self.in_slices(batch, columns)


class ArrowTable(ArrowSource):
    def __init__(self, table: pa.Table | pa.RecordBatch) -> None:
        super().__init__(FRAME, table.schema)
        self.table = table

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        return self.in_slices(self.table, columns)


class PandasFrame(Source):
    """A named index gives text columns, which can be the group but are no default features."""

    def __init__(self, frame: Any) -> None:
        levels = [] if frame.index.names == [None] else frame.index.to_frame(index=False).items()
        index = [(name, column) for name, column in levels if name not in frame.columns]
        named = [*index, *frame.items()] if frame.shape[1] else []
        self.name = FRAME
        self.columns = unique_names([str(name) for name, _ in named])
        self.stored = dict(zip(self.columns, (column for _, column in named), strict=True))
        self.index = self.columns[: len(index)]

    def candidates(self) -> list[str]:
        return [name for name in self.columns[len(self.index) :] if self._may_hold_numbers(name)]

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        read = {name: from_pandas(self.stored[name]) for name in columns}
        read |= {name: text_labels(read[name]) for name in self.index if name in read}
        return in_batches(pl.DataFrame(read))

    def _may_hold_numbers(self, name: str) -> bool:
        dtype = self.stored[name].dtype
        return dtype.kind in "iufOU" and not dtype.name.startswith(("period", "interval"))


class PolarsFrame(Source):
    """A Polars frame, or anything that makes one, such as a dictionary of columns."""

    def __init__(self, frame: Any, name: str = FRAME) -> None:
        self.name = name
        try:
            table = frame.collect() if isinstance(frame, pl.LazyFrame) else pl.DataFrame(frame)
        except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
            raise InputError(
                f"A {type(frame).__name__} cannot be read as a table ({error}). Give a path or a "
                "data frame, or use GroupedData(values, groups) for arrays."
            ) from None
        self.columns = unique_names(table.columns)
        self.frame = table.rename(dict(zip(table.columns, self.columns, strict=True)))

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        return in_batches(pl.DataFrame([self.frame[name] for name in columns]))


def in_batches(frame: pl.DataFrame) -> Iterator[pl.DataFrame]:
    return frame.iter_slices(batch_rows(frame.width))


def may_hold_numbers(field: pa.Field) -> bool:
    """Whether a column could be a feature. One that could not is read only if it is named."""
    dtype = field.type.value_type if types.is_dictionary(field.type) else field.type
    if _is_vector(getattr(dtype, "storage_type", dtype)):
        return True
    numeric = types.is_integer(dtype) or types.is_floating(dtype) or types.is_decimal(dtype)
    return _extension(field)[0] is None and (numeric or _is_text(dtype) or types.is_null(dtype))


def _is_vector(dtype: pa.DataType) -> bool:
    if types.is_struct(dtype):
        return {field.name for field in dtype} == SPARK_FIELDS
    is_list = types.is_list(dtype) or types.is_large_list(dtype) or types.is_fixed_size_list(dtype)
    return is_list and (types.is_floating(dtype.value_type) or types.is_integer(dtype.value_type))


def from_arrow(column: pa.Array | pa.ChunkedArray, field: pa.Field | None = None) -> pl.Series:
    """Polars panics on a type that it lacks, so such a column is converted, mostly to text."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    name, metadata = _extension(field or pa.field("", column.type))
    if name == PERIOD:
        return _periods(getattr(column, "storage", column), json.loads(metadata)["freq"])
    if isinstance(column, pa.ExtensionArray) and _is_vector(column.storage.type):  # a tensor
        return pl.Series(column.storage)
    if types.is_dictionary(column.type):
        return from_arrow(column.dictionary).gather(pl.Series(column.indices))
    if _is_text(column.type):
        column.validate(full=True)
    if types.is_decimal(column.type) and not types.is_decimal128(column.type):
        try:
            return pl.Series(column.cast(pa.decimal128(38, column.type.scale)))
        except ValueError:  # too many digits for Polars; as text, a long identifier keeps them all
            return pl.Series(column.cast(pa.string()))
    if _suits_polars(column.type):
        return pl.Series(column)
    if types.is_timestamp(column.type):  # convert each distinct value once: labels have few
        encoded = column.dictionary_encode()
        return _as_text(encoded.dictionary).gather(pl.Series(encoded.indices))
    return _as_text(column)


def from_pandas(column: Any) -> pl.Series:
    """Numbers and times keep their type; periods, intervals, categories and the like are text."""
    if hasattr(column, "sparse"):
        column = column.sparse.to_dense()
    column = column.infer_objects()
    first = next(iter(column.dropna()), None) if column.dtype.kind == "O" else None
    if isinstance(first, list | tuple | dict) or getattr(first, "ndim", 0) == 1:
        with suppress(pa.ArrowException):  # they are no vectors, and are carried along as text
            cells = column.map(np.asarray, "ignore") if hasattr(first, "detach") else column
            vectors = pa.array(cells, from_pandas=True)
            if _is_vector(vectors.type):
                return from_arrow(vectors)
    plain = column.dtype.kind in "biufM"
    return from_arrow(pa.array(column if plain else column.astype("string"), from_pandas=True))


def _extension(field: pa.Field) -> tuple[str | None, bytes]:
    """An extension type's name and metadata, whether or not this process has registered it."""
    if isinstance(field.type, pa.BaseExtensionType):
        serialize = getattr(field.type, "__arrow_ext_serialize__", bytes)
        return field.type.extension_name, serialize()
    metadata = field.metadata or {}
    name = metadata.get(b"ARROW:extension:name")
    return name and name.decode(), metadata.get(b"ARROW:extension:metadata", b"")


def _periods(ordinals: pa.Array, frequency: str) -> pl.Series:
    try:
        import pandas
    except ModuleNotFoundError:
        raise InputError("A column of pandas periods needs pandas: pip install pandas") from None
    encoded = ordinals.dictionary_encode()
    periods = [str(pandas.Period(ordinal=n, freq=frequency)) for n in encoded.dictionary.tolist()]
    return pl.Series(periods, dtype=pl.String).gather(pl.Series(encoded.indices))


def _as_text(column: pa.Array) -> pl.Series:
    return pl.Series([label_text(value) for value in column.to_pylist()], dtype=pl.String)


def _is_text(dtype: pa.DataType) -> bool:
    return types.is_string(dtype) or types.is_large_string(dtype) or types.is_string_view(dtype)


def _suits_polars(dtype: pa.DataType) -> bool:
    if types.is_timestamp(dtype):
        return dtype.tz is None or dtype.tz[0] not in "+-"
    if types.is_struct(dtype) or types.is_list(dtype) or types.is_large_list(dtype):
        return all(_suits_polars(dtype.field(i).type) for i in range(dtype.num_fields))
    if types.is_fixed_size_list(dtype):
        return _suits_polars(dtype.value_type)
    if types.is_map(dtype):
        return _suits_polars(dtype.key_type) and _suits_polars(dtype.item_type)
    plain = (
        types.is_null,
        types.is_boolean,
        types.is_integer,
        types.is_floating,
        types.is_decimal128,
        types.is_date,
        types.is_time,
        types.is_duration,
        types.is_binary,
        types.is_large_binary,
        types.is_binary_view,
        types.is_fixed_size_binary,
        _is_text,
    )
    return any(test(dtype) for test in plain)
