"""Rows sorted by group, in memory or memory-mapped."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import polars as pl

from torchsan.data.holding.labels import label_text, look_alike_notes, text_labels
from torchsan.errors import InputError
from torchsan.files import temporary_array

if TYPE_CHECKING:
    from torchsan.data.holding.spec import Recipe

CHUNK_CELLS = 1 << 21
SMALL_CHUNK_ROWS = 1 << 13  # for work that takes a number for each row and atom


class Rows(NamedTuple):
    """Some rows' features (n, d), and their other numeric columns by name, each (n,)."""

    values: np.ndarray
    extras: dict[str, np.ndarray]


class GroupedData:
    """N rows of d features in J groups.

    `GroupedData(values, groups)` takes an (N,) or (N, d) array or tensor and N labels;
    `GroupedData([a, b, ...])` takes one array per group. `extras` holds further numeric columns
    that a kernel may name, such as an exposure. Groups are numbered in numeric order if their
    labels are all plain integers, and otherwise in order of first appearance.
    """

    values: np.ndarray  # (N, d), sorted by group
    offsets: np.ndarray  # (J + 1,): group j owns the sorted rows offsets[j]:offsets[j + 1]
    group_names: pl.Series  # (J,) text
    feature_names: tuple[str, ...]
    extras: dict[str, np.ndarray]  # each (N,), sorted like `values`
    group_extras: dict[str, np.ndarray]  # each (J,): extras that are constant within a group
    positions: np.ndarray  # (N,) in input order: where each row went in `values`
    row_numbers: np.ndarray  # (N,) in input order: its position among the input's data rows
    kept: pl.LazyFrame | None  # N rows in input order: columns to carry into the results
    recipe: "Recipe | None"  # how the table was read, so that new data can be read alike
    notes: tuple[str, ...]  # what the reader did that the user should hear about
    folder: Path | None  # the store, if the arrays are mapped from one
    # Set where a kernel has joined rows into units: each entry of `values` is then a unit,
    # and `positions` gives each input row's.
    source: "GroupedData | None" = None
    unit_sizes: np.ndarray | None = None

    def __init__(
        self,
        values: Any,
        groups: Any = None,
        *,
        feature_names: Sequence[str] | None = None,
        extras: Mapping[str, Any] | None = None,
    ) -> None:
        if groups is None:
            values, groups = _concatenate(values)
        if feature_names is None and hasattr(values, "columns"):
            feature_names = [str(name) for name in values.columns]
        matrix = _as_matrix(values, "values")
        labels = _as_labels(groups)
        columns = {name: _as_matrix(x, name)[:, 0] for name, x in (extras or {}).items()}
        lengths = {"groups": len(labels)} | {name: len(x) for name, x in columns.items()}
        for name, length in lengths.items():
            if length != len(matrix):
                raise InputError(
                    f"There are {len(matrix):,} rows of values but {length:,} of {name}. "
                    "Give one for each row."
                )
        if feature_names is None:
            feature_names = [f"y{i + 1}" for i in range(matrix.shape[1])]
        if len(set(feature_names)) != matrix.shape[1] or len(feature_names) != matrix.shape[1]:
            raise InputError(f"Give {matrix.shape[1]} distinct feature_names, one per column.")
        names = labels.unique(maintain_order=True)
        names = names.gather(group_order(names.cast(pl.String)))
        codes = labels.replace_strict(names, np.arange(len(names))).to_numpy()
        order = np.argsort(codes, kind="stable")
        positions = np.empty_like(order)
        positions[order] = np.arange(len(order))
        self._fill(
            values=matrix[order],
            offsets=offsets_of(np.bincount(codes)),
            group_names=names.cast(pl.String),
            feature_names=tuple(feature_names),
            extras={name: column[order] for name, column in columns.items()},
            positions=positions,
            notes=tuple(look_alike_notes(names.cast(pl.String))),
        )

    @classmethod
    def from_frame(cls, frame: Any, group: str | Sequence[str], **options: Any) -> "GroupedData":
        """From a pandas or Polars data frame, with the options of `read_table`."""
        from torchsan.data.reading.reader import read_table

        return read_table(frame, group=group, **options)

    @classmethod
    def from_sorted(cls, **fields: Any) -> Self:
        """Adopt arrays that are already sorted by group and checked, without copying them."""
        data = cls.__new__(cls)
        data._fill(**fields)
        return data

    def _fill(self, **fields: Any) -> None:
        self.extras, self.group_extras, self.notes = {}, {}, ()
        self.kept = self.recipe = self.folder = None
        vars(self).update(fields)
        for name in {"positions", "row_numbers"} - fields.keys():
            setattr(self, name, np.arange(self.n_rows))

    def replace(self, **fields: Any) -> Self:
        """A shallow copy with some fields changed."""
        data = copy.copy(self)
        vars(data).update(fields)
        return data

    @property
    def n_rows(self) -> int:
        return len(self.values)

    @property
    def n_groups(self) -> int:
        return len(self.offsets) - 1

    @property
    def n_features(self) -> int:
        return self.values.shape[1]

    @property
    def group_sizes(self) -> np.ndarray:
        return np.diff(self.offsets)

    def groups_of(self, index: np.ndarray) -> np.ndarray:
        """The group of each of these sorted rows."""
        return np.searchsorted(self.offsets, index, side="right") - 1

    def rows(self, index: np.ndarray | slice) -> Rows:
        """These sorted rows, with their groups' extras spread over them."""
        extras = {name: np.asarray(column[index]) for name, column in self.extras.items()}
        if isinstance(index, slice):
            values = np.asarray(self.values[index])
        else:
            values = np.asarray(self.values).take(index, axis=0)
        if self.group_extras:
            groups = self.chunk_groups(index) if isinstance(index, slice) else self.groups_of(index)
            extras |= {name: column[groups] for name, column in self.group_extras.items()}
        return Rows(values, extras)

    def chunk_groups(self, chunk: slice) -> np.ndarray:
        """The group of each row in a run of sorted rows."""
        return self.groups_of(np.arange(*chunk.indices(self.n_rows)))

    def chunks(self, most_rows: int = CHUNK_CELLS) -> Iterator[slice]:
        """Slices that cover the rows in pieces of bounded memory."""
        step = max(1, min(most_rows, CHUNK_CELLS // max(self.n_features, 4)))
        for start in range(0, self.n_rows, step):
            yield slice(start, min(start + step, self.n_rows))

    def allocate(self, dtype: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """An uninitialised array, by default (N,). If the data is on disk, so is the array."""
        if self.folder is None:
            return np.empty(shape or self.n_rows, dtype)
        return temporary_array(self.folder, dtype, shape or (self.n_rows,))

    def split(self, fraction: float, seed: int = 0) -> tuple["GroupedData", "GroupedData"]:
        """Training rows, and a random `fraction` held out. Every group keeps a training row."""
        from torchsan.data.holding.splitting import split

        return split(self, fraction, seed)

    def take(self, index: np.ndarray) -> tuple["GroupedData", np.ndarray]:
        """The subset of these sorted rows (ascending), and which groups it holds."""
        groups, sizes = np.unique(self.groups_of(index), return_counts=True)
        values, extras = self.rows(index)
        subset = GroupedData.from_sorted(
            values=values,
            offsets=offsets_of(sizes),
            group_names=self.group_names.gather(groups),
            feature_names=self.feature_names,
            extras=extras,
            recipe=self.recipe,
        )
        return subset, groups

    def __repr__(self) -> str:
        features = ", ".join(self.feature_names[:6]) + (", ..." if self.n_features > 6 else "")
        return f"GroupedData({self.n_rows:,} rows in {self.n_groups:,} groups; {features})"


def offsets_of(sizes: np.ndarray) -> np.ndarray:
    """Where each of these consecutive runs starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def group_order(names: pl.Series) -> np.ndarray:
    """Indices that put distinct labels, given by first appearance, in their final order."""
    numbers = names.cast(pl.Int64, strict=False)
    if numbers.null_count() == 0 and (numbers.cast(pl.String) == names).all():
        return np.argsort(numbers.to_numpy(), kind="stable")
    return np.arange(len(names))


def _as_array(values: Any) -> np.ndarray:
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = values.double() if values.is_floating_point() else values
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values)


def _as_matrix(values: Any, name: str) -> np.ndarray:
    try:
        if (array := _as_array(values)).dtype.kind in "Mmc":
            raise TypeError(f"convert {array.dtype} first")
        matrix = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers ({error}).") from None
    if matrix.ndim not in (1, 2) or matrix.size == 0:
        raise InputError(f"{name} has shape {matrix.shape}. Give N numbers or an N×d array.")
    matrix = matrix.reshape(len(matrix), -1)
    bad = np.flatnonzero(~np.isfinite(matrix).all(1))
    if len(bad):
        raise InputError(
            f"{name} is missing or infinite in {len(bad):,} rows, first in row {bad[0]}. Remove "
            "them, or use GroupedData.from_frame(..., missing='drop')."
        )
    return matrix


def _as_labels(groups: Any) -> pl.Series:
    if not isinstance(groups, pl.Series):
        array = np.array(groups, dtype=object) if isinstance(groups, list | tuple) else None
        array = _as_array(groups) if array is None else array
        if array.ndim != 1:
            raise InputError(f"groups has shape {array.shape}. Give one label for each row.")
        if array.dtype.kind in "OMm":
            groups = pl.Series([label_text(label) for label in array], dtype=pl.String)
        else:
            groups = pl.Series(array)
    labels = groups if groups.dtype.is_integer() else text_labels(groups)
    if labels.null_count():
        raise InputError(
            f"{labels.null_count():,} rows have no group, first row "
            f"{labels.is_null().arg_true()[0]}. Label them or remove them."
        )
    return labels


def _concatenate(arrays: Any) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(arrays, list | tuple) or not arrays:
        raise InputError("Give the groups: GroupedData(values, groups), or one array per group.")
    parts = [_as_matrix(part, f"Group {j}") for j, part in enumerate(arrays)]
    if len({part.shape[1] for part in parts}) > 1:
        raise InputError("The groups' arrays differ in width. Give each the same features.")
    return np.concatenate(parts), np.repeat(np.arange(len(parts)), [len(part) for part in parts])
