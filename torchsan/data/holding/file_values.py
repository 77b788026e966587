"""An array of rows that stay in their files, and are decoded whenever they are asked for."""

import bisect
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from torchsan.common.team import Team
from torchsan.common.workers import ordered_map

Columns = list[np.ndarray]  # each (n,), or (n, k) for a column of vectors
Index = np.ndarray | slice
# Takes some rows' values (n, d) and their index in the data, and gives the changed values.
Change = Callable[[np.ndarray, Index], np.ndarray]
RECENT_BATCHES = 16  # enough for the threads that are at work on neighbouring rows


@dataclass
class Part:
    """Rows that can be decoded without those before them, such as a row group of Parquet."""

    start: int  # among all the files' rows
    batches: Callable[[], Iterator[Columns]]
    lock: threading.Lock = field(default_factory=threading.Lock)
    unread: Iterator[Columns] | None = None
    next_row: int = 0  # of `unread`


class Batch(NamedTuple):
    start: int
    columns: Columns

    @property
    def stop(self) -> int:
        return self.start + len(self.columns[0])


def stacked(columns: Columns, dtype: Any = None) -> np.ndarray:
    """(n, d). Each column stays in one piece, unless they are vectors, which each do."""
    if any(column.ndim > 1 for column in columns):
        return np.column_stack(columns).astype(dtype or np.result_type(*columns), copy=False)
    return np.array(columns, dtype).T


class Decoder:
    """The files' rows by their numbers, for any thread. It is fastest in their order."""

    def __init__(self, parts: list[Part], n_rows: int, dtype: np.dtype) -> None:
        self.parts = parts
        self.edges = [*(part.start for part in parts), n_rows]
        self.dtype = dtype
        self._recent: deque[Batch] = deque(maxlen=RECENT_BATCHES)
        self._lock = threading.Lock()  # for `_expected`
        self._expected = np.zeros(0, np.int64)  # ascending
        self._held: list[tuple[np.ndarray, np.ndarray]] = []  # rows' numbers, and their values
        self._n_exchanged = 0  # of those

    def between(self, start: int, stop: int) -> np.ndarray:
        """(stop − start, d)."""
        pieces = []
        while start < stop:
            batch = self._batch_with(start)
            pieces.append([x[start - batch.start : stop - batch.start] for x in batch.columns])
            start = batch.stop
        if len(pieces) == 1:
            return stacked(pieces[0], self.dtype)
        return stacked(list(map(np.concatenate, zip(*pieces, strict=True))), self.dtype)

    def take(self, numbers: np.ndarray) -> np.ndarray:
        """(m, d), for rows in any order. It decodes each part that has one which is not held."""
        found = self._held.copy()
        held = np.concatenate([numbers[:0], *(x for x, _ in found)])
        missing = np.sort(numbers[~_is_among(numbers, np.sort(held))])
        by_part = np.split(missing, missing.searchsorted(self.edges[1:-1]))
        found += ordered_map(self._pick_from_part, filter(len, by_part))
        if not found:
            return self.between(0, 1)[:0]
        known, values = map(np.concatenate, zip(*found, strict=True))
        order = known.argsort()
        return values[order[known[order].searchsorted(numbers)]]

    def expect(self, numbers: np.ndarray) -> None:
        """Hold these rows' values: now if they are at hand, or else when they are next decoded."""
        for batch in self._recent.copy() if len(numbers) else ():
            is_inside = (numbers >= batch.start) & (numbers < batch.stop)
            if is_inside.any():
                self._held.append((numbers[is_inside], self._pick(batch, numbers[is_inside])))
                numbers = numbers[~is_inside]
        if len(numbers):
            with self._lock:
                self._expected = np.sort(np.append(self._expected, numbers))

    def exchange(self, team: Team) -> None:
        """After it, every process holds the rows that any did."""
        new = team.gather(self._held[self._n_exchanged :])
        self._held[self._n_exchanged :] = chain.from_iterable(new)
        self._n_exchanged = len(self._held)

    def _pick_from_part(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These rows (ascending), with their values."""
        picked = []
        done = 0
        while done < len(numbers):
            batch = self._batch_with(int(numbers[done]))
            some = numbers[done : numbers.searchsorted(batch.stop)]
            picked.append(self._pick(batch, some))
            done += len(some)
        return numbers, np.concatenate(picked)

    def _pick(self, batch: Batch, numbers: np.ndarray) -> np.ndarray:
        return stacked([column[numbers - batch.start] for column in batch.columns], self.dtype)

    def _hold_expected(self, batch: Batch) -> None:
        with self._lock:
            inside = slice(*self._expected.searchsorted([batch.start, batch.stop]))
            if len(numbers := self._expected[inside].copy()):
                self._held.append((numbers, self._pick(batch, numbers)))
                self._expected = np.delete(self._expected, inside)

    def _recent_with(self, row: int) -> Batch | None:
        return next((x for x in self._recent.copy() if x.start <= row < x.stop), None)

    def _batch_with(self, row: int) -> Batch:
        if batch := self._recent_with(row):
            return batch
        number = bisect.bisect_right(self.edges, row) - 1
        with self.parts[number].lock:
            batch = self._recent_with(row)  # another thread may have decoded it meanwhile
            while batch is None or batch.stop <= row:
                batch = self._decode_next(number, row)
        return batch

    def _decode_next(self, number: int, row: int) -> Batch:
        """The part's next batch on the way to this row. The caller holds its lock."""
        part = self.parts[number]
        unread, part.unread = part.unread, None  # after an error, it starts again
        if unread is None or part.next_row > row:
            unread = part.batches()
            part.next_row = part.start
        batch = Batch(part.next_row, next(unread))
        part.next_row = batch.stop
        if batch.stop < self.edges[number + 1]:  # otherwise its file is closed
            part.unread = unread
        self._recent.append(batch)
        self._hold_expected(batch)
        return batch


def _is_among(numbers: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    return ascending.searchsorted(numbers, "right") > ascending.searchsorted(numbers)


@dataclass(frozen=True, eq=False)
class FileValues:
    """(N, d): the usable rows, after some `changes`. Index it by rows."""

    decoder: Decoder
    numbers: np.ndarray  # (N,), ascending: each one's place among the files' rows
    changes: Sequence[Change]
    checksums: Callable[[], list[int]]  # of the files

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self), self[:1].shape[1]

    @cached_property
    def dtype(self) -> np.dtype:
        return self[:1].dtype

    @cached_property
    def part_edges(self) -> list[int]:
        """The first row of each of the files' parts."""
        if not isinstance(self.numbers, np.ndarray):
            return self.decoder.edges
        return np.unique(self.numbers.searchsorted(self.decoder.edges)).tolist()

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Index) -> np.ndarray:
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(len(self))
            first, last = self.numbers[np.array([start, stop - 1])].tolist()
            if last - first > 2 * (stop - start):  # most rows between them are left out
                return self[np.arange(start, stop)]
            values = self.decoder.between(first, last + 1)
            if len(values) > stop - start:
                values = values[self.numbers[rows] - first]
        else:
            values = self.decoder.take(np.asarray(self.numbers[rows]))
        return self._changed(values, rows)

    def _changed(self, values: np.ndarray, rows: Index) -> np.ndarray:
        for change in self.changes:
            values = change(values, rows)
        return values

    def expect(self, rows: np.ndarray) -> None:
        self.decoder.expect(np.asarray(self.numbers[rows]))

    def then(self, change: Change) -> "FileValues":
        return replace(self, changes=(*self.changes, change))

    def subset(self, index: np.ndarray, numbers: np.ndarray) -> "FileValues":
        """These rows (m,), ascending, whose `numbers` the caller has at hand."""
        changes = [lambda values, rows: self._changed(values, index[rows])]
        return replace(self, numbers=numbers, changes=changes)
