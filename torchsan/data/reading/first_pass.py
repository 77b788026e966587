"""The first pass over columnar files whose rows are to stay where they lie.

It checks every row and numbers its group, and takes a sample and each feature's extremes. Several
processes each take a share of the files' parts, and then pool what they found.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import polars as pl

from torchsan.common.team import Team
from torchsan.common.workers import ordered_map, prefetch
from torchsan.data.holding import extremes, sampling
from torchsan.data.holding.extremes import Extremes
from torchsan.data.holding.rows import GroupedRows, offsets_of, slices
from torchsan.data.holding.sampling import Candidates
from torchsan.data.reading.chunks import Chunk
from torchsan.data.reading.cleaning import Cleaner, Opened
from torchsan.data.reading.codebook import Codebook
from torchsan.data.reading.source import Source, readable, report_progress
from torchsan.data.reading.spaces import Piece, ScratchSpace


class FilePart(NamedTuple):
    opened: Opened
    source: Source
    rows: slice  # among those of all the files

    def batches(self, columns: Iterable[str]) -> Iterator[pl.DataFrame]:
        with readable(self.opened.file.name):
            yield from self.source.read(list(columns))


class _Coded(NamedTuple):
    chunk: Chunk
    rows: slice  # of `FirstPass.codes`
    codes: np.ndarray  # (n,)
    group_draws: np.ndarray  # by code
    sizes: np.ndarray  # by code, of this chunk and those before, and perhaps of some later ones


class FirstPass:
    """After `run`, the first `n_rows` of `codes` and the `other_columns` are in use."""

    def __init__(
        self, cleaner: Cleaner, parts: list[FilePart], space: ScratchSpace, team: Team
    ) -> None:
        self.cleaner = cleaner
        self.space = space
        self.team = team
        share = team.share(cleaner.n_rows)
        self.parts = [part for part in parts if share.start <= part.rows.start < share.stop]
        self.rate = sampling.rate_for(
            max(cleaner.n_rows, 1), len(cleaner.plan.spec.feature_names) or 1
        )
        self.book = Codebook()
        self.group_draws = np.zeros(0)
        self.codes = np.asarray(space.scratch(np.int32, (max(cleaner.n_rows, 1),)))
        spec = cleaner.plan.spec
        self.extras = {
            name: np.asarray(space.scratch(np.float64, self.codes.shape))
            for name in spec.other_numbers
        }
        self.described: np.ndarray | None = None
        if spec.describe:
            shape = len(self.codes), len(spec.describe)
            self.described = np.asarray(space.scratch(np.float64, shape))
        self.row_numbers: np.ndarray | None = None  # until a row is dropped, they only count up
        self.first_row = self.n_rows = self.parts[0].rows.start if self.parts else 0
        self.extremes: Extremes = []
        self.dtypes: set[np.dtype] = set()
        self.chunk_rows: list[slice] = []
        self._pooled_codes: np.ndarray | None = None  # for each of this process's own

    def other_columns(self) -> list[np.ndarray]:
        """Those that lie row for row beside the `codes`."""
        columns = *self.extras.values(), self.described, self.row_numbers
        return [column for column in columns if column is not None]

    def run(self) -> None:
        self.team.on_every_rank(self._read_own_parts)
        if self.team.size > 1:
            self._pool()
        self.cleaner.finish()

    def _read_own_parts(self) -> None:
        for coded, candidates, ends in ordered_map(self._examine, self._coded_chunks()):
            self.space.hold(candidates, coded.chunk.kept)
            self.chunk_rows.append(coded.rows)
            self.dtypes.add(candidates.values.dtype)
            self.extremes = extremes.joined(self.extremes, ends)

    def _chunks(self) -> Iterator[Chunk]:
        """Threads decode the first batch of the next few parts, which is often all of them."""

        def started(part: FilePart) -> tuple[FilePart, list[pl.DataFrame], Iterator[pl.DataFrame]]:
            batches = part.batches(part.opened.columns.all())
            return part, list(islice(batches, 1)), batches

        for number, (part, head, rest) in enumerate(ordered_map(started, self.parts)):
            start = part.rows.start
            is_whole = start + sum(map(len, head)) == part.rows.stop
            for batch in head if is_whole else prefetch(chain(head, rest)):
                report_progress(f"reading, at row {start:,}", number / len(self.parts))
                with readable(part.opened.file.name):
                    yield from self.cleaner.cleaned(part.opened, batch, start)
                start += len(batch)

    def _coded_chunks(self) -> Iterator[_Coded]:
        for chunk in self._chunks():
            if not len(chunk.labels):
                continue
            rows = slice(self.n_rows, self.n_rows + len(chunk.labels))
            if chunk.row_numbers[-1] >= rows.stop:
                self.keep_row_numbers()
            if self.row_numbers is not None:
                self.row_numbers[rows] = chunk.row_numbers
            self.n_rows = rows.stop
            codes = self._encode(chunk.labels)
            yield _Coded(chunk, rows, codes, self.group_draws, self.book.sizes)

    def _encode(self, labels: pl.Series, sizes: np.ndarray | int = 1) -> np.ndarray:
        codes = self.book.encode(labels, sizes)
        if len(new_names := self.book.labels[len(self.group_draws) :]):
            self.group_draws = np.append(self.group_draws, sampling.group_draws(new_names))
        return codes

    def keep_row_numbers(self) -> np.ndarray:
        """From now on. Those so far have counted up."""
        if self.row_numbers is None:
            self.row_numbers = np.asarray(self.space.scratch(np.int64, self.codes.shape))
            for part in slices(self.n_rows):
                self.row_numbers[part] = np.arange(part.start, part.stop)
        return self.row_numbers

    def _examine(self, coded: _Coded) -> tuple[_Coded, Candidates, Extremes]:
        chunk, rows, codes, group_draws, sizes = coded
        self.codes[rows] = codes
        for extra, column in zip(self.extras.values(), chunk.others.T, strict=False):
            extra[rows] = column
        if self.described is not None:
            self.described[rows] = chunk.others[:, len(self.extras) :]
        of_groups = group_draws.take(codes)
        draws = sampling.row_draws(chunk.values, of_groups, int(chunk.row_numbers[0]))
        found = Candidates(chunk.values, codes, draws, chunk.row_numbers)
        kept = sampling.candidates(draws, of_groups, codes, sizes, self.rate)
        return coded, found.take(kept), extremes.extremes_of(chunk.values)

    def _pool(self) -> None:
        """Every process takes the others' groups and rows, in the order of the files."""
        team = self.team
        self.cleaner.filter.add_up(team)
        for ends, dtypes in team.gather((self.extremes, self.dtypes)):
            self.extremes = extremes.joined(self.extremes, ends)
            self.dtypes |= dtypes
        books = team.gather((self.book.labels, self.book.sizes))
        self.book = Codebook()
        self.group_draws = np.zeros(0)
        self._pooled_codes = pooled = [self._encode(*book) for book in books][team.rank]

        edges = offsets_of(np.array([sizes.sum() for _, sizes in books])).tolist()
        shares = list(map(slice, edges, edges[1:]))
        if edges[-1] < self.cleaner.n_rows:
            self.keep_row_numbers()
        shift = self.first_row - edges[team.rank]  # by the rows that others have dropped
        for rows in self.chunk_rows:
            moved = slice(rows.start - shift, rows.stop - shift)
            self.codes[moved] = pooled.take(self.codes[rows])
            for column in self.other_columns():
                column[moved] = column[rows]
        for column in self.codes, *self.other_columns():
            team.fill_in(column, shares)
        self.n_rows = edges[-1]

    def sample(self, pieces: list[Piece], stays: np.ndarray) -> tuple[GroupedRows, np.ndarray]:
        """Of the groups that `stay`, with its groups' codes. It is in the order of the draws."""

        def drawn(piece: Piece) -> Candidates:
            rows = Candidates(*piece)
            if self._pooled_codes is not None:
                rows = rows._replace(codes=self._pooled_codes[rows.codes])
            rows = rows.drawn(self.group_draws, self.book.sizes, self.rate)
            return rows.take(stays[rows.codes])

        found = chain.from_iterable(self.team.gather(list(map(drawn, pieces))))
        names = self.cleaner.plan.spec.feature_names
        return sampling.as_sample(
            Candidates.joined(found), self.group_draws, self.book.labels, names
        )
