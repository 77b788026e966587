"""Sorting a stream of chunks by group, in memory or through files, in one pass over the input."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyarrow.parquet

from torchsan.data.holding.labels import look_alike_notes, named
from torchsan.data.holding.rows import SortedRows, group_order, offsets_of
from torchsan.data.holding.spec import TableSpec
from torchsan.data.reading.cleaning import Chunk, Cleaner
from torchsan.errors import InputError
from torchsan.files import map_new
from torchsan.text import plural

Piece = tuple[np.ndarray, np.ndarray, np.ndarray, pl.DataFrame | None]


class MemorySpace:
    """Where chunks wait until the group sizes are known, and where the sorted arrays then go."""

    def __init__(self) -> None:
        self._pieces: list[Piece] = []
        self._kept: list[pl.DataFrame] = []

    def hold(self, piece: Piece) -> None:
        self._pieces.append(piece)

    def release(self) -> Iterator[Piece]:
        while self._pieces:
            yield self._pieces.pop(0)

    def array(self, name: str, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
        return np.empty(shape, dtype)

    def add_kept(self, kept: pl.DataFrame) -> None:
        self._kept.append(kept)

    def kept(self) -> pl.LazyFrame | None:
        return pl.concat(self._kept, how="vertical_relaxed").lazy() if self._kept else None


class DiskSpace(MemorySpace):
    """The same in files under `folder`, which `resources` closes."""

    def __init__(self, folder: Path, resources: ExitStack) -> None:
        self.folder, self._resources = folder, resources
        self._spool = resources.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
        self._kept_schemas: list[pl.DataFrame | None] = []
        self._writer: pyarrow.parquet.ParquetWriter | None = None

    def hold(self, piece: Piece) -> None:
        *arrays, kept = piece
        if kept is not None:
            arrays.append(np.frombuffer(kept.write_ipc(None).getbuffer(), np.uint8))
        for array in arrays:
            np.save(self._spool, array)
        self._kept_schemas.append(None if kept is None else kept.clear())

    def release(self) -> Iterator[Piece]:
        self._spool.seek(0)
        for schema in self._kept_schemas:
            values, codes, rows = (np.load(self._spool) for _ in range(3))
            kept = None if schema is None else pl.read_ipc(np.load(self._spool).tobytes())
            yield values, codes, rows, kept

    def array(self, name: str, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
        with (self.folder / f"{name}.bin").open("w+b") as file:
            return map_new(file, dtype, shape)

    def add_kept(self, kept: pl.DataFrame) -> None:
        if self._writer is None:
            schemas = [schema for schema in self._kept_schemas if schema is not None]
            self._common = pl.concat(schemas, how="vertical_relaxed")
            self._writer = self._resources.enter_context(
                pyarrow.parquet.ParquetWriter(
                    self.folder / "kept.parquet", self._common.to_arrow().schema
                )
            )
        self._writer.write_table(kept.cast(self._common.schema).to_arrow())

    def kept(self) -> None:
        """The store opens the file once it is complete."""


class Codebook:
    """Numbers labels in order of first appearance, and counts their rows."""

    def __init__(self) -> None:
        self.table = pl.DataFrame(schema={"label": pl.String, "code": pl.Int32})
        self.sizes = np.zeros(0, np.int64)

    def encode(self, labels: pl.Series) -> np.ndarray:
        frame = labels.alias("label").to_frame()
        codes = self._look_up(frame)
        if codes.null_count():
            new = frame.filter(codes.is_null()).unique(maintain_order=True)
            numbers = pl.Series("code", np.arange(len(new)) + len(self.table), pl.Int32)
            self.table = pl.concat([self.table, new.with_columns(numbers)], rechunk=True)
            codes = self._look_up(frame)
        counted = np.bincount(codes.to_numpy(), minlength=len(self.table))
        counted[: len(self.sizes)] += self.sizes
        self.sizes = counted
        return codes.to_numpy()

    def _look_up(self, frame: pl.DataFrame) -> pl.Series:
        return frame.join(self.table, on="label", how="left", maintain_order="left")["code"]


def sort_by_group(chunks: Iterable[Chunk], cleaner: Cleaner, space: MemorySpace) -> SortedRows:
    """A counting sort, which keeps the rows of a group in input order."""
    book = Codebook()
    for chunk in chunks:
        space.hold((chunk.values, book.encode(chunk.labels), chunk.row_numbers, chunk.kept))
    spec, d = cleaner.spec, len(cleaner.feature_names)
    labels = book.table["label"]
    if len(gone := cleaner.lost_rows_of.filter(~cleaner.lost_rows_of.is_in(labels.implode()))):
        cleaner.notes.append(f"{plural(len(gone), 'group')} lost every row: {named(gone)}.")
    cleaner.notes += look_alike_notes(labels)
    order = group_order(labels)
    order = order[_within_size_limits(labels.gather(order), book.sizes[order], spec, cleaner.notes)]
    offsets = offsets_of(book.sizes[order])
    n_rows = int(offsets[-1])
    cursors = np.full(len(book.sizes), -1)
    cursors[order] = offsets[:-1]
    values = space.array("values", np.float64, (n_rows, d))
    extras = [space.array(f"extra{i}", np.float64, (n_rows,)) for i in range(len(spec.extras))]
    positions = space.array("positions", np.int64, (n_rows,))
    row_numbers = space.array("row_numbers", np.int64, (n_rows,))
    done = 0
    for columns, codes, rows, kept in space.release():
        if not (wanted := cursors[codes] >= 0).all():
            columns, codes, rows = columns[wanted], codes[wanted], rows[wanted]
            kept = None if kept is None else kept.filter(wanted)
        by_group = _stable_order(codes)
        sizes = np.bincount(codes, minlength=len(cursors))
        targets = np.repeat(cursors - offsets_of(sizes)[:-1], sizes) + np.arange(len(codes))
        cursors += sizes
        columns = columns.take(by_group, axis=0)
        values[targets] = columns[:, :d]
        for extra, column in zip(extras, columns[:, d:].T, strict=True):
            extra[targets] = column
        positions[done : done + len(codes)][by_group] = targets
        row_numbers[done : done + len(codes)] = rows
        done += len(codes)
        if kept is not None:
            space.add_kept(kept)
    return SortedRows.from_sorted(
        values=values,
        offsets=offsets,
        group_names=labels.gather(order),
        feature_names=cleaner.feature_names,
        extras=dict(zip(spec.extras, extras, strict=True)),
        positions=positions,
        row_numbers=row_numbers,
        kept=space.kept(),
        notes=tuple(cleaner.notes),
    )


def _stable_order(codes: np.ndarray) -> np.ndarray:
    """Sorting (code, position) packed in one integer is many times faster than a stable argsort."""
    return np.sort(codes.astype(np.int64) << 32 | np.arange(len(codes))) & 0xFFFFFFFF


def _within_size_limits(
    labels: pl.Series, sizes: np.ndarray, spec: TableSpec, notes: list[str]
) -> np.ndarray:
    if not len(sizes):
        raise InputError(" ".join(["The table has no usable rows.", *notes, "Give it some."]))
    inside = (sizes >= (spec.min_group_size or 1)) & (sizes <= (spec.max_group_size or np.inf))
    if not inside.any():
        raise InputError(
            f"No group is left: their sizes run from {sizes.min():,} to {sizes.max():,} rows. "
            "Widen data.min_group_size and data.max_group_size."
        )
    if not inside.all():
        groups, rows = plural((~inside).sum(), "group"), plural(sizes[~inside].sum(), "row")
        names = named(labels.filter(~inside), 5)
        notes.append(f"Left out {groups} ({rows}) for their size: {names}.")
    return inside
