"""Sorting a stream of chunks by group, in memory or through files, in one pass over the input."""

import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import polars as pl
import pyarrow.parquet

from torchsan.common.errors import InputError
from torchsan.common.files import map_new, release_pages, temporary_array
from torchsan.common.text import plural
from torchsan.common.workers import ordered_map
from torchsan.data.holding.labels import look_alike_notes, named
from torchsan.data.holding.rows import GroupedRows, group_order, offsets_of
from torchsan.data.holding.spec import TableSpec
from torchsan.data.reading.chunks import Chunk
from torchsan.data.reading.cleaning import Cleaner
from torchsan.data.reading.source import report_progress
from torchsan.formats import store as stored

MOST_INDEXED = 1 << 24
BAND_CELLS = 1 << 24  # of the sorted values, written together


class Codebook:
    """Numbers labels in order of first appearance, and counts their rows."""

    def __init__(self) -> None:
        self.table = pl.DataFrame(schema={"label": pl.String, "code": pl.Int32})
        self.sizes = np.zeros(0, np.int64)
        self._by_integer = np.zeros(0, np.int32)  # −1 where there is none yet

    def encode(self, labels: pl.Series) -> np.ndarray:
        """The codes (n,) of text or integer labels. The integer 7 and the text "7" share a code."""
        codes = self._of_integers(labels) if labels.dtype.is_integer() else self._of_text(labels)
        counted = np.bincount(codes, minlength=len(self.table))
        counted[: len(self.sizes)] += self.sizes
        self.sizes = counted
        return codes

    def _of_integers(self, labels: pl.Series) -> np.ndarray:
        """Small ones index an array, which is ten times as fast as a join."""
        least, most = cast(tuple[int, int], (labels.min(), labels.max()))
        if least < 0 or most > MOST_INDEXED:
            return self._of_text(labels.cast(pl.String))
        numbers = labels.cast(pl.Int32).to_numpy()
        short = most + 1 - len(self._by_integer)
        if short > 0:
            self._by_integer = np.pad(self._by_integer, (0, short), constant_values=-1)
        unseen = self._by_integer[numbers] < 0
        if unseen.any():
            new = labels.filter(unseen).unique(maintain_order=True).cast(pl.Int32)
            self._by_integer[new.to_numpy()] = self._of_text(new.cast(pl.String))
        return self._by_integer[numbers]

    def _of_text(self, labels: pl.Series) -> np.ndarray:
        frame = labels.alias("label").to_frame()
        codes = _look_up(frame, self.table)
        if codes.null_count():
            unseen = codes.is_null()
            new = frame.filter(unseen)
            added = new.unique(maintain_order=True).with_row_index("code", len(self.table))
            added = added.select("label", pl.col("code").cast(pl.Int32))
            self.table = pl.concat([self.table, added], rechunk=True)
            codes = codes.scatter(unseen.arg_true(), _look_up(new, added))
        return codes.to_numpy()


def _look_up(frame: pl.DataFrame, table: pl.DataFrame) -> pl.Series:
    return frame.join(table, on="label", how="left", maintain_order="left")["code"]


class SortedChunk(NamedTuple):
    """A chunk of n rows, sorted by its groups' codes."""

    values: np.ndarray  # (n, d)
    others: np.ndarray  # (n, extras + described)
    codes: np.ndarray  # (n,), ascending
    order: np.ndarray  # (n,): each one's place in the chunk
    row_numbers: np.ndarray  # (n,), in input order

    @classmethod
    def of(cls, chunk: Chunk, codes: np.ndarray) -> "SortedChunk":
        order = _stable_order(codes)
        values = chunk.values.take(order, axis=0)
        others = chunk.others.take(order, axis=0)
        return cls(values, others, codes[order], order.astype(np.int32), chunk.row_numbers)


class TooLarge(Exception):
    """The rows have passed the limit of a `MemorySpace`."""


class MemorySpace:
    """Where chunks wait until the group sizes are known, and where the sorted arrays then go."""

    def __init__(self, most_bytes: float = np.inf) -> None:
        self._room = most_bytes
        self._pieces: list[SortedChunk] = []
        self._waiting: list[pl.DataFrame | None] = []
        self._kept: list[pl.DataFrame] = []

    def hold(self, piece: SortedChunk, kept: pl.DataFrame | None) -> None:
        self._room -= sum(array.nbytes for array in piece)
        self._room -= 0 if kept is None else kept.estimated_size()
        if self._room < 0:
            raise TooLarge
        self._pieces.append(piece)
        self._waiting.append(kept)

    def release(self) -> tuple[list[SortedChunk], Iterable[pl.DataFrame | None]]:
        """The pieces, and their kept columns."""
        pieces = self._pieces
        self._pieces = []
        return pieces, self._waiting

    def array(self, name: str, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
        return np.empty(shape, dtype)

    def scratch(self, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
        """An array that is no part of the result."""
        return np.empty(shape, dtype)

    def add_kept(self, kept: pl.DataFrame) -> None:
        self._kept.append(kept)

    def kept(self) -> pl.LazyFrame | None:
        return pl.concat(self._kept, how="vertical_relaxed").lazy() if self._kept else None


class DiskSpace(MemorySpace):
    """The same in files under `folder`, which `resources` closes."""

    def __init__(self, folder: Path, resources: ExitStack) -> None:
        self.folder = folder
        self._resources = resources
        self._spool = resources.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
        self._spooled: list[list[tuple[int, np.dtype, tuple[int, ...]]]] = []
        self._kept_schemas: list[pl.DataFrame] = []
        self._writer: pyarrow.parquet.ParquetWriter | None = None

    def hold(self, piece: SortedChunk, kept: pl.DataFrame | None) -> None:
        arrays = [*piece]
        if kept is not None:
            arrays.append(np.frombuffer(kept.write_ipc(None).getbuffer(), np.uint8))
            self._kept_schemas.append(kept.clear())
        self._spooled.append([])
        for array in arrays:
            self._spooled[-1].append((self._spool.tell(), array.dtype, array.shape))
            self._spool.write(np.ascontiguousarray(array).ravel().data)
            self._spool.write(bytes(-array.nbytes % 8))  # keeps the next one aligned

    def release(self) -> tuple[list[SortedChunk], Iterable[pl.DataFrame | None]]:
        self._spool.flush()
        spool = np.memmap(self._spool, np.uint8, "r")
        blocks = [
            [np.ndarray(shape, kind, spool, at) for at, kind, shape in x] for x in self._spooled
        ]
        n = len(SortedChunk._fields)
        kept = (pl.read_ipc(arrays[n].tobytes()) if arrays[n:] else None for arrays in blocks)
        return [SortedChunk(*arrays[:n]) for arrays in blocks], kept

    def array(self, name: str, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
        with (self.folder / name).open("w+b") as file:
            return map_new(file, dtype, shape)

    def scratch(self, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
        return temporary_array(self.folder, dtype, shape)

    def add_kept(self, kept: pl.DataFrame) -> None:
        if self._writer is None:
            self._common = pl.concat(self._kept_schemas, how="vertical_relaxed")
            self._writer = self._resources.enter_context(
                pyarrow.parquet.ParquetWriter(
                    self.folder / stored.KEPT, self._common.to_arrow().schema
                )
            )
        self._writer.write_table(kept.cast(self._common.schema).to_arrow())

    def kept(self) -> None:
        """The store opens the file once it is complete."""


def sort_by_group(cleaner: Cleaner, space: MemorySpace) -> GroupedRows:
    """A counting sort, which keeps the rows of a group in input order."""
    book = Codebook()
    coded = ((chunk, book.encode(chunk.labels)) for chunk in cleaner.chunks() if len(chunk.labels))
    for piece, kept in ordered_map(lambda pair: (SortedChunk.of(*pair), pair[0].kept), coded):
        space.hold(piece, kept)
    spec = cleaner.plan.spec
    notes = cleaner.plan.notes
    labels = book.table["label"]
    with_losses = cleaner.filter.groups_with_losses
    gone = with_losses.filter(~with_losses.is_in(labels.implode()))
    if len(gone):
        notes.append(f"{plural(len(gone), 'group')} lost every row: {named(gone)}.")
    notes += look_alike_notes(labels)
    order = group_order(labels)
    order = order[_within_size_limits(labels.gather(order), book.sizes[order], spec, notes)]
    offsets = offsets_of(book.sizes[order])
    n_rows = int(offsets[-1])
    starts = np.full(len(book.sizes), -1)
    starts[order] = offsets[:-1]
    shape = n_rows, len(spec.feature_names)
    pieces, kept_columns = space.release()
    dtype = np.result_type(*{piece.values.dtype for piece in pieces})
    if spec.components:
        values = space.scratch(dtype, shape)
    else:
        values = space.array(stored.VALUES, dtype, shape)
    extras = [
        space.array(stored.EXTRA.format(i), np.float64, (n_rows,))
        for i in range(len(spec.other_numbers))
    ]
    m = len(spec.describe)
    described = space.array(stored.DESCRIBED, np.float64, (n_rows, m)) if m else None
    positions = space.array(stored.POSITIONS, np.int64, (n_rows,))
    row_numbers = space.array(stored.ROW_NUMBERS, np.int64, (n_rows,))
    done = 0
    cursors = starts.copy()
    for piece, kept in zip(pieces, kept_columns, strict=True):
        targets = np.empty(len(piece.codes), np.int64)
        targets[piece.order] = _claim(cursors, piece.codes)
        wanted = targets >= 0
        part = slice(done, done + int(wanted.sum()))
        done = part.stop
        positions[part] = targets[wanted]
        row_numbers[part] = piece.row_numbers[wanted]
        if kept is not None:
            space.add_kept(kept.filter(wanted))
    others = extras if described is None else [*extras, *described.T]
    _fill(values, others, pieces, starts, book.sizes)
    return GroupedRows.from_fields(
        values=values,
        offsets=offsets,
        group_names=labels.gather(order),
        feature_names=spec.feature_names,
        extras=dict(zip(spec.other_numbers, extras, strict=True)),
        described=described,
        described_names=spec.describe,
        positions=positions,
        row_numbers=row_numbers,
        kept=space.kept(),
        notes=tuple(notes),
        has_gaps=bool(cleaner.filter.gaps),
    )


def _fill(
    values: np.ndarray,
    extras: list[np.ndarray],
    pieces: list[SortedChunk],
    cursors: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Move the pieces' rows to their places, a band of groups at a time.

    Any piece may hold rows of every group, so going piece by piece would keep rewriting the file.
    """
    d = values.shape[1]
    ends = sizes.cumsum()
    band_of = (ends - 1) // max(1, BAND_CELLS // (d + len(extras)))
    edges = np.append(np.flatnonzero(np.diff(band_of, prepend=-1)), len(sizes)).astype(np.int32)
    cuts = [piece.codes.searchsorted(edges) for piece in pieces]
    whole_row = f"V{values[0].nbytes}"  # moving rows as single items is several times faster

    def fill(band: int) -> None:
        for piece, cut in zip(pieces, cuts, strict=True):
            part = slice(cut[band], cut[band + 1])
            if part.start == part.stop:
                continue
            targets = _claim(cursors, piece.codes[part])
            rows = piece.values[part]
            others = piece.others[part]
            wanted = targets >= 0
            if not wanted.all():
                targets = targets[wanted]
                rows = rows[wanted]
                others = others[wanted]
            rows = np.ascontiguousarray(rows, values.dtype)
            values.view(whole_row)[:, 0][targets] = rows.view(whole_row)[:, 0]
            for extra, column in zip(extras, others.T, strict=True):
                extra[targets] = column

    bands = range(len(edges) - 1)  # each has its own rows and cursors
    for band, _ in enumerate(ordered_map(fill, bands), 1):
        report_progress("sorting by group", band / len(bands))
        release_pages(values)
        release_pages(pieces[0].values)  # all the pieces are in one file


def _claim(cursors: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Reserve the next free sorted rows for these ascending codes. Negative for dropped groups."""
    firsts = np.flatnonzero(np.diff(codes, prepend=-1))
    groups = codes[firsts]
    sizes = np.diff(firsts, append=len(codes))
    free = cursors[groups]
    cursors[groups] += np.where(free >= 0, sizes, 0)
    return np.repeat(np.where(free >= 0, free - firsts, -len(codes)), sizes) + np.arange(len(codes))


def _stable_order(codes: np.ndarray) -> np.ndarray:
    """NumPy sorts 16 bits by radix, which is many times faster than comparing."""
    order = codes.astype(np.uint16).argsort(kind="stable")
    if codes.max() >> 16:
        order = order[(codes >> 16).astype(np.uint16)[order].argsort(kind="stable")]
    return order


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
        groups = plural((~inside).sum(), "group")
        rows = plural(sizes[~inside].sum(), "row")
        names = named(labels.filter(~inside), 5)
        notes.append(f"Left out {groups} ({rows}) for their size: {names}.")
    return inside
