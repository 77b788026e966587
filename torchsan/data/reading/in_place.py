"""The first pass over columnar files whose rows are to stay where they lie.

It checks every row and numbers its group, and takes a sample and each feature's extremes. Later
passes decode the features again.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.common.workers import ordered_map
from torchsan.data.holding import sampling
from torchsan.data.holding.counting_sort import sorted_by_group, stable_order
from torchsan.data.holding.file_values import Columns, Decoder, FileValues, Part
from torchsan.data.holding.origin import Stamp, checksums_of, stamp_of
from torchsan.data.holding.rows import Counting, GroupedRows, Unsorted, slices
from torchsan.data.holding.spec import MOST_LEVELS, TableSpec
from torchsan.data.holding.transforms import with_pointwise
from torchsan.data.reading.chunks import Chunk
from torchsan.data.reading.cleaning import Cleaner, Opened
from torchsan.data.reading.codebook import Codebook, settled_order
from torchsan.data.reading.source import Input, Source, readable
from torchsan.data.reading.spaces import MemorySpace, Piece, ScratchSpace

CHUNK_CELLS = 1 << 20  # small enough that decoding, checking and sampling overlap within a file
FIRST_LOOK = 4 * MOST_LEVELS  # rows, which show that most features are not categories


def obstacle(spec: TableSpec, inputs: list[Input]) -> str | None:
    """Why these inputs cannot be fitted where they lie, if they cannot."""
    keys = {
        "data.layout=wide": spec.layout == "wide",
        "data.missing=marginalize": spec.missing == "marginalize",
        "data.weights": spec.weights,
        "a column that the kernel reads": spec.extras,
        "data.describe": spec.describe,
        "data.labels": spec.labels,
        "data.batch": spec.batch,
        "data.vectors": spec.vectors,
    }
    if used := [key for key, is_used in keys.items() if is_used]:
        return f"{used[0]} needs the rows sorted by group"
    for file in inputs:
        with readable(file.name):
            if not file.open().is_columnar:
                return f"{file.name} is neither Parquet nor Arrow"
    return None


def count_rows(inputs: list[Input]) -> int:
    """From the files' metadata."""
    total = 0
    for file in inputs:
        with readable(file.name):
            total += sum(n_rows for n_rows, _ in file.open().parts())
    return total


class _Coded(NamedTuple):
    chunk: Chunk
    rows: slice  # among the usable ones
    codes: np.ndarray  # (n,)
    group_draws: np.ndarray  # by code
    sizes: np.ndarray  # by code, of this chunk and those before, and perhaps of some later ones


class _Candidates(NamedTuple):
    """Rows that may be in the sample."""

    values: np.ndarray  # (m, d)
    codes: np.ndarray  # (m,)
    draws: np.ndarray  # (m,)
    places: np.ndarray  # (m,): among the usable rows


class _FirstPass:
    def __init__(self, cleaner: Cleaner, space: ScratchSpace, most_rows: int) -> None:
        self.cleaner = cleaner
        self.space = space
        self.book = Codebook()
        self.group_draws = np.zeros(0)
        self.codes = np.asarray(space.scratch(np.int32, (most_rows,)))
        self.row_numbers: np.ndarray | None = None  # until a row is dropped, they only count up
        self.n_rows = 0
        self.extremes: list[np.ndarray] = []
        self.chunk_rows: list[slice] = []

    @property
    def rate(self) -> float:
        return sampling.rate_for(len(self.codes), len(self.cleaner.plan.spec.feature_names))

    def run(self) -> None:
        for coded, candidates, extremes in ordered_map(self._examine, self._coded_chunks()):
            self.space.hold(candidates, coded.chunk.kept)
            self.chunk_rows.append(coded.rows)
            pairs = zip(self.extremes or extremes, extremes, strict=True)
            self.extremes = [_outermost(np.union1d(old, new)) for old, new in pairs]

    def _coded_chunks(self) -> Iterator[_Coded]:
        for chunk in self.cleaner.chunks(CHUNK_CELLS):
            if not len(chunk.labels):
                continue
            rows = slice(self.n_rows, self.n_rows + len(chunk.labels))
            self.n_rows = rows.stop
            if self.row_numbers is None and chunk.row_numbers[-1] >= rows.stop:
                self.keep_row_numbers(rows.start)
            if self.row_numbers is not None:
                self.row_numbers[rows] = chunk.row_numbers
            codes = self.book.encode(chunk.labels)
            if len(new_names := self.book.table["label"][len(self.group_draws) :]):
                self.group_draws = np.append(self.group_draws, sampling.group_draws(new_names))
            yield _Coded(chunk, rows, codes, self.group_draws, self.book.sizes)

    def keep_row_numbers(self, n_counted: int) -> None:
        self.row_numbers = np.asarray(self.space.scratch(np.int64, self.codes.shape))
        for part in slices(n_counted):
            self.row_numbers[part] = np.arange(part.start, part.stop)

    def _examine(self, coded: _Coded) -> tuple[_Coded, _Candidates, list[np.ndarray]]:
        chunk, rows, codes, group_draws, sizes = coded
        self.codes[rows] = codes
        of_groups = group_draws.take(codes)
        draws = sampling.row_draws(chunk.values, of_groups, rows.start)
        kept = sampling.candidates(draws, of_groups, codes, sizes, self.rate)
        candidates = _Candidates(chunk.values[kept], codes[kept], draws[kept], rows.start + kept)
        return coded, candidates, list(map(_extremes_of, chunk.values.T))


def _extremes_of(column: np.ndarray) -> np.ndarray:
    """Its distinct values if they may be few. Otherwise many of them, and its two ends."""
    distinct = np.unique(column[:FIRST_LOOK])
    if len(distinct) <= MOST_LEVELS:
        return _outermost(np.unique(column))
    return np.append(distinct, [np.fmin.reduce(column), np.fmax.reduce(column)])


def _outermost(distinct: np.ndarray) -> np.ndarray:
    if len(distinct) <= 2 * MOST_LEVELS:
        return distinct
    return np.append(distinct[:MOST_LEVELS], distinct[-MOST_LEVELS:])


def read_in_place(cleaner: Cleaner, space: MemorySpace) -> GroupedRows:
    assert isinstance(space, ScratchSpace)
    plan = cleaner.plan
    most_rows = count_rows(plan.inputs)
    stamps = {path: stamp_of(path) for path in (Path(file.name).absolute() for file in plan.inputs)}
    first = _FirstPass(cleaner, space, max(most_rows, 1))
    first.run()
    order = settled_order(first.book, cleaner)
    ranks = np.full(len(first.book.sizes), -1, np.int32)
    ranks[order] = np.arange(len(order))
    pieces, kept_columns = space.release()
    _renumber(first, ranks, kept_columns)

    n_rows = first.n_rows
    numbers: Any = Counting(n_rows) if first.row_numbers is None else first.row_numbers[:n_rows]
    dtype = np.result_type(*{piece[0].dtype for piece in pieces})
    parts = [part for file in cleaner.opened for part in _parts_of(file, cleaner, stamps)]
    values = FileValues(
        Decoder(parts, cleaner.n_rows, dtype),
        numbers,
        changes=[partial(with_pointwise, plan.transforms().features)],
        checksums=partial(checksums_of, list(stamps)),
    )
    sample, sampled_codes = _sample(first, pieces, ranks >= 0, dtype)
    unsorted = Unsorted(
        groups=first.codes[:n_rows],
        sizes=first.book.sizes[order],
        sample=sample,
        sampled_groups=ranks[sampled_codes].astype(np.int64),
        chances=sampling.chances(first.book.sizes[sampled_codes], first.rate),
        extremes=np.column_stack([np.resize(x, 2 * MOST_LEVELS) for x in first.extremes]),
    )
    data = GroupedRows.from_fields(
        values=values,
        unsorted=unsorted,
        group_names=first.book.table["label"].gather(order),
        feature_names=plan.spec.feature_names,
        positions=Counting(n_rows),
        row_numbers=numbers,
        kept=space.kept(),
        notes=tuple(plan.notes),
        folder=space.folder,
    )
    # The sample's rate was set for all the rows, and the extremes are of groups that are left out.
    if 4 * n_rows < most_rows or len(order) < len(ranks):
        return sorted_by_group(data)
    return data


def _renumber(
    first: _FirstPass, ranks: np.ndarray, kept_columns: Iterable[pl.DataFrame | None]
) -> None:
    """Turn the codes into the groups' `ranks`, and close up the rows of any that are left out."""
    if ranks.min() < 0 and first.row_numbers is None:
        first.keep_row_numbers(first.n_rows)
    ranked = ordered_map(lambda rows: ranks.take(first.codes[rows]), first.chunk_rows)
    done = 0
    for rows, groups, kept in zip(first.chunk_rows, ranked, kept_columns, strict=True):
        if ranks.min() < 0:
            assert first.row_numbers is not None
            stays = groups >= 0
            groups = groups[stays]
            kept = None if kept is None else kept.filter(stays)
            first.row_numbers[done : done + len(groups)] = first.row_numbers[rows][stays]
        first.codes[done : done + len(groups)] = groups
        done += len(groups)
        if kept is not None:
            first.space.add_kept(kept)
    first.n_rows = done


def _sample(
    first: _FirstPass, pieces: list[Piece], stays: np.ndarray, dtype: np.dtype
) -> tuple[GroupedRows, np.ndarray]:
    """The sample and its groups' codes. Groups and rows are in the order of their draws."""

    def drawn(piece: Piece) -> list[np.ndarray]:
        _, codes, draws, _ = piece
        sizes = first.book.sizes[codes]
        rows = sampling.is_drawn(draws, first.group_draws[codes], sizes, first.rate) & stays[codes]
        return [array[rows] for array in piece]

    values, codes, draws, places = map(
        np.concatenate, zip(*ordered_map(drawn, pieces), strict=True)
    )
    order = draws.argsort()
    group_places = first.group_draws.argsort().argsort()
    order = order[stable_order(group_places[codes[order]])]
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    present = codes[order[starts]]
    positions = np.empty_like(order)
    positions[order] = np.arange(len(order))
    sample = GroupedRows.from_fields(
        values=values[order].astype(dtype, copy=False),
        offsets=np.append(starts, len(order)),
        group_names=first.book.table["label"].gather(present),
        feature_names=first.cleaner.plan.spec.feature_names,
        positions=positions,
        row_numbers=places,
    )
    return sample, present


def _parts_of(file: Opened, cleaner: Cleaner, stamps: dict[Path, Stamp]) -> Iterator[Part]:
    def batches(part: Source, file_row: int) -> Iterator[Columns]:
        with readable(str(file.path)):
            if stamp_of(file.path) != stamps[file.path]:
                raise InputError(
                    f"{file.path} has changed since it was first read. Read it again or, if it "
                    "must change during a fit, set data.in_place=false."
                )
            for batch in part.read(list(file.columns.features.values())):
                yield cleaner.converted(batch, part, file.columns, file.numbers, file_row)[0]
                file_row += len(batch)

    file_row = 0
    for n_rows, part in file.source.parts():
        yield Part(file.first_row + file_row, partial(batches, part, file_row))
        file_row += n_rows
