"""Rows with their groups: in memory, mapped from a store, or left in the files that they came from.

The first two are sorted by group. The third are `Unsorted`, and lack what needs that order.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import polars as pl

from torchsan.common.files import temporary_array
from torchsan.common.workers import ordered_map
from torchsan.data.holding.file_values import FileValues, Index
from torchsan.data.holding.spec import Recipe

CHUNK_CELLS = 1 << 21
SMALL_CHUNK_ROWS = 1 << 13  # for work that takes a number for each row and atom
UNSORTED_CHUNK_CELLS = 1 << 19  # such a chunk is decoded, and not merely mapped
RowsT = TypeVar("RowsT", bound="GroupedRows")


class Rows(NamedTuple):
    """Some rows' features (n, d), and their other numeric columns by name, each (n,)."""

    values: np.ndarray
    extras: dict[str, np.ndarray]


class LabelCodes(NamedTuple):
    """A column of labels, such as the batch, as indices into its `names`."""

    column: str
    names: list[str]
    codes: np.ndarray  # (N,) for the sorted rows

    def of_groups(self, data: "GroupedRows") -> np.ndarray:
        """(J,): each group's code, or −1 if its rows have several."""
        low = data.by_group(np.minimum, self.codes, initial=len(self.names))
        high = data.by_group(np.maximum, self.codes, initial=-1)
        return np.where(low == high, low, -1)


class _Columns:
    """Some columns of an (N, d) array that may be too large to copy. Index it by rows."""

    def __init__(self, whole: np.ndarray, columns: list[int]) -> None:
        self.whole = whole
        self.columns = columns
        self.shape = (len(whole), len(columns))

    def __len__(self) -> int:
        return len(self.whole)

    def __getitem__(self, rows: np.ndarray | slice) -> np.ndarray:
        return self.whole[rows][:, self.columns]


class Counting:
    """`np.arange(n)`, without its memory."""

    def __init__(self, n: int) -> None:
        self.n = n

    def __len__(self) -> int:
        return self.n

    def __getitem__(self, index: Any) -> np.ndarray:
        if isinstance(index, slice):
            return np.arange(*index.indices(self.n))
        return np.asarray(index, np.int64)

    def searchsorted(self, numbers: np.ndarray) -> np.ndarray:
        return numbers

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.arange(self.n, dtype=dtype)


class Unsorted(NamedTuple):
    """What the first pass found out about rows that stay in the order of their files."""

    groups: np.ndarray  # (N,)
    sizes: np.ndarray  # (J,)
    # In memory, and sorted. Every row had the same chance to be in it, but they come in groups.
    sample: "GroupedRows"
    sampled_rows: np.ndarray  # (n',): which rows those are, in its sorted order
    sampled_groups: np.ndarray  # (J',): which groups the sample has
    chances: np.ndarray  # (J',): that each had of being there
    # (m, d): each feature's lowest and highest distinct values, and so all of a category's.
    extremes: np.ndarray

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Unsorted":
        sample = self.sample.replace(values=change(self.sample.values.copy()))
        return self._replace(sample=sample, extremes=change(self.extremes.copy()))


class GroupedRows:
    """The arrays of `GroupedData`, without its constructors. The reader and the store make it."""

    values: np.ndarray  # (N, d), in the precision of the source. See `rows`
    offsets: np.ndarray  # (J + 1,): group j owns the sorted rows offsets[j]:offsets[j + 1]
    unsorted: Unsorted | None = None  # in place of the offsets. `values` are then `FileValues`
    # For a stream, whose `values` are only a sample: one pass over all its rows and their groups.
    read_again: Callable[[], Iterator[tuple[np.ndarray, np.ndarray]]] | None = None
    group_names: pl.Series  # (J,) text
    feature_names: tuple[str, ...]
    extras: dict[str, np.ndarray]  # each (N,), sorted like `values`
    group_extras: dict[str, np.ndarray]  # each (J,): extras that are constant within a group
    positions: np.ndarray  # (N,) in input order: where each row went in `values`
    row_numbers: np.ndarray  # (N,) in input order: its position among the input's data rows
    kept: pl.LazyFrame | None  # N rows in input order: columns to carry into the results
    facts: pl.DataFrame | None = None  # from a sample sheet: groups' labels, then its columns
    recipe: Recipe | None  # how the table was read, so that new data can be read alike
    notes: tuple[str, ...]  # what the reader did that the user should hear about
    reading_warnings: tuple[str, ...] = ()  # that it was read differently from the fitted data
    folder: Path | None  # the store, or where else arrays of N rows go; None if in memory
    weights: np.ndarray | None = None  # (N,), sorted like `values`: see `row_weights`
    batches: LabelCodes | None = None
    labels: LabelCodes | None = None  # known populations, with −1 for a row that has none
    described: np.ndarray | None = None  # (N, m), sorted like `values`: columns that are not fitted
    described_names: tuple[str, ...] = ()
    uncorrected: np.ndarray | None = None  # `values` as read, if batch offsets have been taken off
    has_names = True  # false if the groups came as a list of arrays, and are only numbered
    from_stream = False  # then the order of the input may be one that nobody can repeat
    has_gaps = False  # whether `values` may hold NaN, for an empty cell
    # Set where a kernel has joined rows into units. Each entry of `values` is then a unit, and
    # `positions` gives each input row's unit.
    before_units: Self | None = None
    unit_sizes: np.ndarray | None = None

    @property
    def original_rows(self) -> Self:
        """The rows as they were, if a kernel has joined them into units; otherwise these."""
        return self.before_units or self

    @classmethod
    def from_fields(cls, **fields: Any) -> Self:
        """From arrays that have been checked, without copying them."""
        data = cls.__new__(cls)
        data._fill(**fields)
        return data

    def _fill(self, **fields: Any) -> None:
        self.extras = {}
        self.group_extras = {}
        self.notes = ()
        self.kept = self.recipe = self.folder = None
        vars(self).update(fields)
        for name in {"positions", "row_numbers"} - fields.keys():
            setattr(self, name, np.arange(self.n_rows))

    def replace(self, **fields: Any) -> Self:
        """A shallow copy with some fields changed."""
        data = type(self).__new__(type(self))
        vars(data).update(vars(self) | fields)
        return data

    def noting(self, *notes: str) -> Self:
        return self.replace(notes=(*self.notes, *notes))

    @property
    def n_rows(self) -> int:
        return len(self.values)

    @property
    def total_rows(self) -> int:
        """`n_rows`, and any rows of a stream that are not held."""
        return self.n_rows if self.read_again is None else int(self.group_sizes.sum())

    def parts(self) -> Iterator[Self]:
        """All the rows: these, or a stream's, a few at a time and with every group in each part."""
        if self.read_again is None:
            yield self
            return
        assert self.unsorted is not None
        for values, groups in self.read_again():
            yield self.replace(
                values=values,
                unsorted=self.unsorted._replace(groups=groups),
                read_again=None,
                positions=Counting(len(groups)),
                row_numbers=Counting(len(groups)),
            )

    @property
    def total_weight(self) -> float:
        return self.total_rows if self.weights is None else float(self.weights.sum())

    def weights_of(self, index: np.ndarray | slice) -> np.ndarray | None:
        return None if self.weights is None else np.asarray(self.weights[index])

    def weighted(self, index: np.ndarray | slice, values: np.ndarray) -> np.ndarray:
        """These rows' values (..., n), times any weights."""
        return values if self.weights is None else values * self.weights[index]

    @property
    def n_groups(self) -> int:
        return len(self.offsets) - 1 if self.unsorted is None else len(self.unsorted.sizes)

    @property
    def n_features(self) -> int:
        return self.values.shape[1]

    @property
    def group_sizes(self) -> np.ndarray:
        return np.diff(self.offsets) if self.unsorted is None else self.unsorted.sizes

    @property
    def sample(self) -> Self:
        """Sorted rows to draw from: these, or else a sample that stands for them."""
        if self.unsorted is None:
            return self
        groups = self.unsorted.sampled_groups
        rows = self.unsorted.sampled_rows
        return self.from_fields(**vars(self.unsorted.sample)).replace(
            **self.other_columns(lambda column: np.asarray(column)[rows]),
            feature_names=self.feature_names,
            recipe=self.recipe,
            group_extras={name: column[groups] for name, column in self.group_extras.items()},
        )

    def other_columns(self, move: Callable[[np.ndarray], np.ndarray]) -> dict[str, Any]:
        """The fields that lie row for row beside `values`, each after `move`."""
        return {
            "extras": {name: move(column) for name, column in self.extras.items()},
            "weights": None if self.weights is None else move(self.weights),
            "described": None if self.described is None else move(self.described),
            "batches": self.batches and self.batches._replace(codes=move(self.batches.codes)),
            "labels": self.labels and self.labels._replace(codes=move(self.labels.codes)),
        }

    def by_group(self, combine: np.ufunc, column: np.ndarray, initial: int = 0) -> np.ndarray:
        """(J,): a column (N,) reduced over each group's rows, such as by `np.add`."""
        if self.unsorted is None:
            return combine.reduceat(column, self.offsets[:-1])
        result = np.full(self.n_groups, initial, column.dtype)
        for chunk in self.chunks():
            combine.at(result, self.unsorted.groups[chunk], np.asarray(column[chunk]))
        return result

    def positions_of(self, chunk: slice) -> Index:
        """Where some consecutive rows of the input are in `values`."""
        return np.array(self.positions[chunk]) if self.unsorted is None else chunk

    def of_sample(self, groups: np.ndarray) -> np.ndarray:
        """These groups of the `sample`, by their numbers here."""
        return groups if self.unsorted is None else self.unsorted.sampled_groups[groups]

    def expect(self, index: np.ndarray) -> None:
        """Say that these rows will be asked for, so that no file need be decoded just for them."""
        if isinstance(self.values, FileValues):
            self.values.expect(index)

    @property
    def level_names(self) -> dict[str, list[str]]:
        """For each text feature, its levels. The feature's values are indices into that list."""
        return self.recipe.levels if self.recipe else {}

    def columns(self, features: list[int]) -> Self:
        """The data with only these features, which are read from it as they are needed."""
        names = tuple(self.feature_names[i] for i in features)
        if self.unsorted is not None:
            return self.mapped(lambda values: values[:, features]).replace(feature_names=names)
        return self.replace(values=_Columns(self.values, features), feature_names=names)

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        """The data with each block of values (n, d) changed. `change` may overwrite its argument.

        Rows that are held whole are changed in place, so for them it must do so.
        """
        if (read := self.read_again) is not None and self.unsorted is not None:
            return self.replace(
                values=change(self.values.copy()),
                unsorted=self.unsorted.mapped(change),
                read_again=lambda: ((change(values), groups) for values, groups in read()),
            )
        if not isinstance(self.values, FileValues):
            list(ordered_map(lambda chunk: change(np.asarray(self.values)[chunk]), self.chunks()))
            return self
        assert self.unsorted is not None
        values = self.values.then(lambda values, _: change(values))
        return self.replace(values=values, unsorted=self.unsorted.mapped(change))

    def less(self, offsets: Callable[[Index], np.ndarray]) -> Self:
        """The data with `offsets(rows)` (n, d) taken off, and these values as `uncorrected`."""
        if self.unsorted is None:
            values = self.allocate(np.float64, self.values.shape)
            for chunk in self.chunks():
                values[chunk] = self.values[chunk] - offsets(chunk)
            return self.replace(values=values, uncorrected=self.values)
        assert isinstance(self.values, FileValues)
        sample = self.unsorted.sample
        sample = sample.replace(values=sample.values - offsets(self.unsorted.sampled_rows))
        return self.replace(
            values=self.values.then(lambda values, rows: values - offsets(rows)),
            unsorted=self.unsorted._replace(sample=sample),
            uncorrected=self.values,
        )

    def groups_of(self, index: Index) -> np.ndarray:
        """The group of each of these rows."""
        if isinstance(index, slice):
            return self.chunk_groups(index)
        if self.unsorted is not None:
            return self.unsorted.groups[index].astype(np.int64)
        return np.searchsorted(self.offsets, index, side="right") - 1

    def rows(self, index: np.ndarray | slice) -> Rows:
        """These rows, in double precision. A row's extras include those of its group."""
        extras = {name: np.asarray(column[index]) for name, column in self.extras.items()}
        if isinstance(index, slice) or not isinstance(self.values, np.ndarray):
            values = np.asarray(self.values[index])
        else:
            values = np.asarray(self.values).take(index, axis=0)
        if self.group_extras:
            groups = self.groups_of(index)
            extras |= {name: column[groups] for name, column in self.group_extras.items()}
        return Rows(in_double(values), extras)

    def chunk_groups(self, chunk: slice) -> np.ndarray:
        """The group of each of some consecutive rows."""
        if self.unsorted is not None:
            return self.unsorted.groups[chunk]
        start, stop, _ = chunk.indices(self.n_rows)
        first, last = self.groups_of(np.array([start, max(start, stop - 1)]))
        sizes = np.diff(self.offsets[first : last + 2].clip(start, stop))
        return np.repeat(np.arange(first, first + len(sizes)), sizes)

    def chunks(self, most_rows: int = CHUNK_CELLS, within: slice | None = None) -> Iterator[slice]:
        """Slices that cover the rows, or those `within` a slice, in pieces of bounded memory."""
        cells = CHUNK_CELLS if self.unsorted is None else UNSORTED_CHUNK_CELLS
        step = max(1, min(most_rows, cells // max(self.n_features, 4)))
        start, stop, _ = (within or slice(None)).indices(self.n_rows)
        # Threads that take different parts of the files need not wait for each other.
        edges = self.values.part_edges if isinstance(self.values, FileValues) else []
        inner = edges[bisect_right(edges, start) : bisect_left(edges, stop)]
        for first, last in pairwise([start, *inner, stop]):
            yield from (slice(x, min(x + step, last)) for x in range(first, last, step))

    def allocate(self, dtype: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """An uninitialised array, by default (N,). If the data is on disk, so is the array."""
        if self.folder is None:
            return np.empty(shape or self.n_rows, dtype)
        return temporary_array(self.folder, dtype, shape or (self.n_rows,))

    def take(self, index: np.ndarray) -> tuple[Self, np.ndarray]:
        """The subset of these rows, given group by group, and which groups it holds."""
        of_rows = self.groups_of(index)
        starts = np.flatnonzero(np.diff(of_rows, prepend=-1))
        groups = of_rows[starts]
        values, extras = self.rows(index)
        subset = self.from_fields(
            values=values,
            offsets=np.append(starts, len(index)),
            group_names=self.group_names.gather(groups),
            feature_names=self.feature_names,
            extras=extras,
            weights=self.weights_of(index),
            recipe=self.recipe,
            has_gaps=self.has_gaps,
        )
        return subset, groups

    def __repr__(self) -> str:
        features = ", ".join(self.feature_names[:6]) + (", ..." if self.n_features > 6 else "")
        size = f"{self.n_rows:,} rows in {self.n_groups:,} groups"
        return f"{type(self).__name__}({size}; {features})"


def in_double(values: np.ndarray) -> np.ndarray:
    if values.dtype == np.float16:
        values = values.astype(np.float32)  # NumPy takes five times as long to go straight there
    return values.astype(np.float64, copy=False)


def slices(length: int, step: int = CHUNK_CELLS) -> Iterator[slice]:
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def are_frequencies(weights: np.ndarray) -> bool:
    return not any((weights[part] % 1).any() for part in slices(len(weights)))


def rows_at(places: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The rows that would be at these places (ascending) if each were repeated by its weight."""
    if weights is None:
        return places
    rows = np.zeros(len(places), np.int64)
    done = 0.0
    for part in slices(len(weights)):
        ends = done + weights[part].cumsum()
        rows += ends.searchsorted(places + 0.5)
        done = ends[-1]
    return rows.clip(max=len(weights) - 1)


def offsets_of(sizes: np.ndarray) -> np.ndarray:
    """Where each of these consecutive runs starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def group_order(names: pl.Series) -> np.ndarray:
    """Indices that put distinct labels, given by first appearance, in their final order."""
    numbers = names.cast(pl.Int64, strict=False)
    if numbers.null_count() == 0 and (numbers.cast(pl.String) == names).all():
        return np.argsort(numbers.to_numpy(), kind="stable")
    return np.arange(len(names))
