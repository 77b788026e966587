"""Vectors, such as embeddings: in one column of a table, or in a matrix file beside it."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from torchsan.common.errors import InputError
from torchsan.common.files import release_pages, user_path
from torchsan.data.reading.source import parsing

SPARK_FIELDS = {"type", "size", "indices", "values"}
SPARK_SPARSE = 0  # its `type`
# As a CSV file holds a list, a NumPy array or a pgvector.
AS_TEXT = r"^\s*[\[{]\s*(?:[-+]?(?:[\d.]+(?:[eE][-+]?\d+)?|nan)[\s,]+)+[^\s,\[\]{}]+\s*[\]}]\s*$"


def is_spark_vector(dtype: Any) -> bool:
    """Spark's JSON leaves out the fields that a dense vector lacks."""
    names = {field.name for field in dtype.fields} if isinstance(dtype, pl.Struct) else set()
    return {"type", "values"} <= names <= SPARK_FIELDS


def holds_vectors(cells: pl.Series) -> bool:
    dtype = cells.dtype
    if isinstance(dtype, pl.List | pl.Array):
        return dtype.inner.is_numeric()
    if dtype == pl.String:
        first = cells.drop_nulls().head(20)
        return 2 * first.str.contains(AS_TEXT).sum() > len(first)
    return is_spark_vector(dtype)


def usual_length(cells: pl.Series) -> int:
    """The commonest length among the first vectors that are not empty, or 0 if there is none."""
    lengths = _lengths(_as_lists(cells.drop_nulls().head(100)))
    return int(np.bincount(lengths[lengths > 0], minlength=1).argmax())


def may_be_features(cells: pl.Series) -> bool:
    """Lists of whole numbers that differ in length are tokens or tags, and no measurements."""
    if not holds_vectors(cells):
        return False
    lists = _as_lists(cells.drop_nulls().head(100))
    numbers = lists.explode().drop_nulls().cast(pl.Float64)
    are_whole = (numbers == numbers.round()).all()
    return not are_whole or len(np.unique(_lengths(lists))) == 1


def as_matrix(cells: pl.Series, length: int, place_of: Callable[[int], str]) -> np.ndarray:
    """(n, length), in the precision that they were stored in. An empty vector is all NaN."""
    if cells.null_count() == len(cells):
        return np.full((len(cells), length), np.nan, np.float16)
    if cells.dtype != pl.String and not holds_vectors(cells):
        raise InputError(
            f"{cells.name!r} should hold vectors of {length} numbers, but has {cells.dtype} in "
            f"{place_of(0)}. Store a list of numbers in each cell."
        )
    if cells.dtype == pl.String and (cut := cells.str.contains("...", literal=True)).any():
        raise InputError(
            f"The vector {cells.name!r} in {place_of(cut.arg_true()[0])} was printed with '...' in "
            "place of most of its numbers. Save the table again, as Parquet."
        )
    lists = _as_lists(cells)
    lengths = _lengths(lists)
    filled = lengths > 0
    if (ragged := filled & (lengths != length)).any():
        row = int(ragged.argmax())
        raise InputError(
            f"The vector {cells.name!r} has {lengths[row]} numbers in {place_of(row)}, and should "
            f"have {length}. All vectors must have one length, as those of one model do."
        )
    numbers = lists.to_arrow().flatten()
    if not pa.types.is_floating(numbers.type):
        exact = pa.float32() if numbers.type.bit_width <= 16 else pa.float64()
        numbers = numbers.cast(exact, safe=False)
    rows = numbers.to_numpy(zero_copy_only=False).reshape(-1, length)
    if filled.all():
        return rows
    matrix = np.full((len(cells), length), np.nan, rows.dtype)
    matrix[filled] = rows
    return matrix


def _lengths(lists: pl.Series) -> np.ndarray:
    lengths = lists.arr.len() if isinstance(lists.dtype, pl.Array) else lists.list.len()
    return lengths.fill_null(0).to_numpy().astype(int)


def _as_lists(cells: pl.Series) -> pl.Series:
    if cells.dtype == pl.String:
        numbers = cells.str.extract_all(r"[^\s,\[\]{}]+")
        return numbers.cast(pl.List(pl.Float64), strict=False)
    return _from_spark(cells) if is_spark_vector(cells.dtype) else cells


def _from_spark(cells: pl.Series) -> pl.Series:
    values = cells.struct.field("values")
    is_sparse = (cells.struct.field("type") == SPARK_SPARSE).fill_null(False)
    if not is_sparse.any():
        return values
    dense = []
    for vector in cells.filter(is_sparse):
        dense.append(np.zeros(vector["size"]))
        if not all(0 <= index < vector["size"] for index in vector["indices"]):
            raise InputError(f"A sparse vector in {cells.name!r} has an index beyond its size.")
        dense[-1][vector["indices"]] = vector["values"]
    as_lists = pl.List(pl.Float64)
    both = values.cast(as_lists).append(pl.Series(dense).cast(as_lists))
    places = np.where(is_sparse, len(cells) + is_sparse.cum_sum() - 1, np.arange(len(cells)))
    return both.gather(places)


class VectorFile:
    """`data.vectors`: a matrix with a row for each of the table's. A file is mapped, not loaded."""

    def __init__(self, source: Any) -> None:
        """`source` is a path, an array or a tensor."""
        self.name = "data.vectors"
        self._is_mapped = isinstance(source, str | os.PathLike)
        if self._is_mapped:
            self.name = user_path(source).name
            source = _load(source)
        if hasattr(source, "toarray"):
            raise InputError("`vectors` is a sparse matrix. Give its toarray(), or use an AnnData.")
        self.matrix = source if hasattr(source, "detach") else np.asarray(source)
        shape = tuple(self.matrix.shape)
        if len(shape) != 2 or 0 in shape or self._read(slice(0, 1)).dtype.kind not in "fiub":
            raise InputError(
                f"{self.name} holds {self.matrix.dtype} in the shape {shape}. Give a matrix of "
                "numbers, with a row for each of the table's."
            )
        self.n_rows, self.length = shape

    def rows(self, start: int, count: int) -> np.ndarray:
        if start + count > self.n_rows:
            raise self._mismatch(f"at least {start + count:,}")
        rows = self._read(slice(start, start + count))
        rows = rows.astype(np.result_type(rows.dtype, np.float16).newbyteorder("="), order="C")
        if self._is_mapped:
            release_pages(self.matrix)
        return rows

    def check_used_up(self, n_table_rows: int) -> None:
        if n_table_rows != self.n_rows:
            raise self._mismatch(f"{n_table_rows:,}")

    def _read(self, rows: slice) -> np.ndarray:
        part = self.matrix[rows]
        if not hasattr(part, "detach"):
            return np.asarray(part)
        part = part.detach().cpu()
        return (part.float() if str(part.dtype) == "torch.bfloat16" else part).numpy()

    def _mismatch(self, n_table_rows: str) -> InputError:
        return InputError(
            f"{self.name} has {self.n_rows:,} vectors, and the table has {n_table_rows} rows. They "
            "are matched by their order, so give one vector for each row."
        )


def _load(source: str | os.PathLike) -> Any:
    path = user_path(source)
    suffix = path.suffix.lower()
    if suffix not in (".npy", ".safetensors", ".pt", ".pth"):
        raise InputError(f"data.vectors={source} must be a .npy, .safetensors or .pt file.")
    if not path.is_file():
        raise InputError(f"There is no file {source} (data.vectors). Check the path.")
    with parsing(path.name, f"a {suffix} matrix"):
        if suffix == ".npy":
            return np.load(path, mmap_mode="r")
        import safetensors.torch
        import torch

        if suffix == ".safetensors":
            saved = safetensors.torch.load_file(path)
        else:  # `weights_only` runs no code from the file
            saved = torch.load(path, "cpu", mmap=True, weights_only=True)
        if isinstance(saved, list | tuple):
            return torch.stack(list(saved))
    if not isinstance(saved, Mapping):
        return saved
    matrices = [key for key, value in saved.items() if getattr(value, "ndim", 0) == 2]
    if len(matrices) != 1:
        raise InputError(f"{path.name} holds the matrices {matrices}. Save just one in the file.")
    return saved[matrices[0]]
