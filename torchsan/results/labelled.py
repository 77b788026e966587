"""The tables of labels that a fit and a prediction both give."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.common.workers import ordered_map
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.spec import FILE_VECTORS, Recipe, transforms_of
from torchsan.data.holding.transforms import fitted_names
from torchsan.metaclusters.naming import Naming
from torchsan.results import user_tables
from torchsan.results.groups import Groups
from torchsan.results.rows import LabelledRows
from torchsan.results.user_tables import RowFingerprint

TABLE_BLOCK_ROWS = 1 << 18


class LevelColumns(NamedTuple):
    numbers: str
    noun: str  # also the column of names


COLUMNS = {
    "groups": LevelColumns("group_metacluster", "kind"),
    "obs": LevelColumns("obs_metacluster", "population"),
}


class Labelled(ABC):
    """Groups and rows with their labels. In tables, kinds and populations have the user's names."""

    groups: Groups

    @property
    @abstractmethod
    def rows(self) -> LabelledRows: ...

    @property
    @abstractmethod
    def recipe(self) -> Recipe | None:
        """How the table was read. None for arrays."""

    @property
    @abstractmethod
    def namings(self) -> dict[str, Naming]:
        """The numbers and names of the kinds ("groups") and populations ("obs")."""

    @abstractmethod
    def more_group_columns(self) -> dict[str, np.ndarray]:
        """The columns of `group_table` between the group clusters and the sample sheet."""

    @abstractmethod
    def last_row_columns(self, part: slice) -> dict[str, Any]:
        """The columns of `row_blocks` after the kept ones."""

    @abstractmethod
    def composition(self) -> pl.DataFrame: ...

    @property
    def n_groups(self) -> int:
        return len(self.groups)

    @property
    def n_rows(self) -> int:
        return int(self.groups.sizes.sum())

    def with_names(self, table: pl.DataFrame) -> pl.DataFrame:
        """With a last column of names for each column of numbers, if that level has names."""
        for level, naming in self.namings.items():
            numbers, names = COLUMNS[level]
            if numbers in table and any(naming.names):
                texts = table[numbers].replace_strict(naming.numbers, naming.texts(), default=None)
                table = table.rename({names: f"input_{names}"}, strict=False)
                table = table.with_columns(texts.cast(pl.String).alias(names))
        return table

    def with_numbers(self, table: pl.DataFrame) -> pl.DataFrame:
        """A table whose kinds and populations are places in their cut, as the user knows them."""
        for level, naming in self.namings.items():
            if (column := COLUMNS[level].numbers) in table:
                numbers = pl.Series(naming.numbers)
                names = {column, "nearest"} & set(table.columns)
                table = table.with_columns(
                    numbers.gather(table[name]).alias(name) for name in names
                )
        return self.with_names(table)

    def group_table(self) -> pl.DataFrame:
        groups = self.groups
        table = pl.DataFrame({"group": groups.names, "n_rows": groups.sizes}).with_columns(
            group_cluster=groups.clusters, probability=groups.probabilities
        )
        table = table.cast({"n_rows": pl.Int64, "group_cluster": pl.Int64, "probability": float})
        table = table.with_columns(**self.more_group_columns())
        return self.with_names(table.hstack(groups.sheet_columns(table.columns)))

    def first_row_columns(self, part: slice) -> dict[str, Any]:
        return {
            "row": np.array(self.rows.numbers[part], dtype=np.int64),
            "group": self.groups.names.gather(np.array(self.rows.groups[part])),
            "obs_cluster": np.array(self.rows.atoms[part], dtype=np.int64),
            "probability": np.array(self.rows.probabilities[part]),
        }

    def row_blocks(self, within: slice | None = None) -> Iterator[pl.DataFrame]:
        start, stop, _ = (within or slice(None)).indices(len(self.rows.numbers))
        starts = range(start, stop, TABLE_BLOCK_ROWS)
        return ordered_map(
            self._row_block, (slice(x, min(x + TABLE_BLOCK_ROWS, stop)) for x in starts)
        )

    def _row_block(self, part: slice) -> pl.DataFrame:
        first = pl.DataFrame(self.first_row_columns(part))
        last = pl.DataFrame(self.last_row_columns(part))
        if self.rows.kept is not None:
            kept = self.rows.kept.slice(part.start, len(first)).collect()
            clashes = [name for name in kept.columns if name in first or name in last]
            first = first.hstack(kept.rename({name: f"input_{name}" for name in clashes}))
        return self.with_names(first.hstack(last))

    def label(self, table: Any, prefix: str, options: dict[str, Any]) -> Any:
        """The user's table with four columns of labels, and any names."""
        self._check_table(table, options)
        labels = {
            "obs_cluster": self.rows.atoms,
            "obs_metacluster": self.last_row_columns(slice(None))["obs_metacluster"],
        }
        by_group = self.group_table()
        for name in "group_cluster", "group_metacluster":
            if not by_group[name].null_count():
                labels[name] = by_group[name].to_numpy()[self.rows.groups]
        texts = {}
        for level, naming in self.namings.items():
            if any(naming.names):
                numbers, name = COLUMNS[level]
                labels[name] = naming.places(labels[numbers])
                texts[prefix + name] = naming.texts()
        labels = {prefix + name: column for name, column in labels.items()}
        return user_tables.with_labels(table, np.asarray(self.rows.numbers), labels, texts)

    def _check_table(self, table: Any, options: dict[str, Any]) -> None:
        rows = self.rows
        if rows.from_stream:
            raise InputError(
                "These rows came from a Stream, whose order may not be the table's. Label it with "
                "fit.predict(GroupedData(values, groups)).label(table)."
            )
        length = user_tables.length_of(table)
        if length <= rows.numbers[np.array([len(rows.numbers) - 1])][0]:
            raise InputError(
                f"This table has only {length:,} rows, fewer than were read. {user_tables.HINT}"
            )
        if self.recipe is None or self.recipe.is_of_arrays:
            return
        places = RowFingerprint.evenly_spaced(len(rows.numbers))
        places, values = rows.fingerprint or (places, np.zeros((len(places), 0)))
        numbers = np.array(rows.numbers[places])
        groups = np.array(rows.groups[places])
        user_tables.check_rows(table, numbers, groups, values, self.recipe, options)
        if FILE_VECTORS in self.recipe.spec.vector_lengths and rows.kept is not None:
            user_tables.check_texts(table, numbers, user_tables.rows_at(rows.kept, places))

    def is_of(self, data: GroupedData) -> bool:
        """Whether these are its groups and rows, as far as their counts and a sample can tell."""
        data = data.original_rows
        if not np.array_equal(self.groups.sizes, data.group_sizes):
            return False
        if self.groups.names.to_list() != data.group_names.to_list():
            return False
        if (fingerprint := self.rows.fingerprint) is None:
            return True
        return np.array_equal(fingerprint.values, RowFingerprint.of(data).values, equal_nan=True)


def feature_blocks(data: GroupedData) -> Iterator[pl.DataFrame]:
    """The rows' features in input order, after their numbers, groups and any batches."""
    names = fitted_names(data.feature_names, transforms_of(data.recipe, data.n_features))
    for chunk in data.chunks():
        index = data.positions_of(chunk)
        groups = data.group_names.gather(data.groups_of(index))
        block = pl.DataFrame({"row": np.array(data.row_numbers[chunk]), "group": groups})
        if data.batches is not None:
            batches = pl.Series(data.batches.names).gather(data.batches.codes[index])
            block = block.with_columns(batch=batches)
        yield block.with_columns(
            pl.Series(f"input_{name}" if name in block else name, values, nan_to_null=True)
            for name, values in zip(names, data.rows(index).values.T, strict=True)
        )


def vector_table(groups: pl.Series, points: np.ndarray) -> pl.DataFrame:
    """From the groups' points (J, L)."""
    columns = {f"x{i}": column for i, column in enumerate(points.T)}
    return pl.DataFrame({"group": groups} | columns)


def composition_table(groups: pl.Series, counts: np.ndarray, shares: np.ndarray) -> pl.DataFrame:
    """From each group's counts and shares (J, k) of the populations."""
    group, population = np.indices(counts.shape).reshape(2, -1)
    return pl.DataFrame(
        {
            "group": groups.gather(group),
            "obs_metacluster": population,
            "count": counts.ravel().astype(np.int64),
            "share": shares.ravel(),
        },
        nan_to_null=True,
    )
