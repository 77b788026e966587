"""Labels for groups and rows: as arrays, as tables, and back in the user's own table."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData, read_like
from torchsan.data.holding.labels import UNSEEN
from torchsan.data.holding.row_weights import group_weights
from torchsan.data.holding.rows import slices
from torchsan.data.holding.spec import Recipe, transforms_of
from torchsan.data.holding.transforms import fitted_names
from torchsan.data.reading.annotated import is_anndata
from torchsan.inference.posterior.labels import in_input_order
from torchsan.metaclusters.naming import Naming

WITNESS_ROWS, WITNESS_CELLS = 2000, 1 << 17
CURE = "Give the table as it was read, or label this one with fit.predict(table).label(table)."
TABLE_BLOCK_ROWS = 1 << 20
# Each level's columns of numbers and of names.
COLUMNS = {"groups": ("group_metacluster", "kind"), "obs": ("obs_metacluster", "population")}


class RowFingerprint(NamedTuple):
    """A sample of the rows as they were read, used to check that a table is the same one."""

    places: np.ndarray  # (m,) among the labelled rows, ascending
    values: np.ndarray  # (m, d); with no columns if only their groups are known

    @classmethod
    def of(cls, data: GroupedData) -> "RowFingerprint":
        places = cls.spread(data.n_rows, min(WITNESS_ROWS, WITNESS_CELLS // data.n_features + 2))
        values = data.values if data.uncorrected is None else data.uncorrected
        return cls(places, np.asarray(values[np.array(data.positions[places])]))

    @staticmethod
    def spread(n_rows: int, most: int = WITNESS_ROWS) -> np.ndarray:
        return np.linspace(0, n_rows - 1, min(n_rows, most)).round().astype(np.int64)


def check_rows(
    table: Any,
    rows: np.ndarray,
    groups: np.ndarray,
    values: np.ndarray,
    recipe: Recipe,
    options: dict[str, Any],
) -> None:
    """Refuse a table whose `rows` (m,) do not have these groups (m,) and values (m, d)."""
    if recipe.spec.layout != "long":
        raise InputError(
            f"Rows read with layout={recipe.spec.layout!r} are not those of one table. Join "
            "`observations` to yours."
        )
    missing = "marginalize" if np.isnan(values).any() or not values.size else "drop"
    options = {"keep": (), "extras": (), "missing": missing} | options
    if getattr(table, "isbacked", False) is not True:  # one on disk is streamed whole
        table, rows = (
            table.iloc[rows] if hasattr(table, "iloc") else table[rows],
            np.arange(len(rows)),
        )
    found = read_like(recipe, table, **options)
    index = found.positions[np.isin(found.row_numbers, rows)]
    if len(index) == len(rows) and _same_partition(found.groups_of(index), groups):
        own = found.values[index][:, : values.shape[1]]
        comparable = own != UNSEEN if recipe.levels else ...  # such as codes in place of labels
        if np.allclose(own[comparable], values[comparable], 1e-7, 1e-9, equal_nan=True):
            return
    raise InputError(f"This table's rows have been reordered, filtered or changed. {CURE}")


def _same_partition(first: np.ndarray, second: np.ndarray) -> bool:
    """Names are ignored, since a table may hold codes where its file gave their labels."""
    codes = [np.unique(labels, return_inverse=True)[1] for labels in (first, second)]
    return len(np.unique(codes, axis=1)[0]) == codes[0].max() + 1 == codes[1].max() + 1


def length_of(table: Any) -> int:
    if not (is_anndata(table) or hasattr(table, "iloc") or isinstance(table, pl.DataFrame)):
        raise InputError(
            f"A {type(table).__name__} cannot be labelled. Give a pandas or Polars data frame, or "
            "an AnnData."
        )
    return len(table)


def with_labels(
    table: Any, rows: np.ndarray, labels: dict[str, np.ndarray], texts: dict[str, list[str]]
) -> Any:
    """A frame's copy, or the AnnData itself. `labels` are for `rows`; other rows get none.

    The labels of a column that has `texts` are places in that list.
    """
    if not is_anndata(table) and (taken := [name for name in labels if name in table.columns]):
        raise InputError(f"The table has a column {taken[0]!r} already. Drop it, or give a prefix.")
    codes = {name: np.full(len(table), -1) for name in labels}
    for name, own in labels.items():
        codes[name][rows] = own
    if isinstance(table, pl.DataFrame):
        columns = (pl.Series(name, x).replace(-1, None) for name, x in codes.items())
        return table.with_columns(
            pl.Series(x.name, texts[x.name]).gather(x) if x.name in texts else x for x in columns
        )
    import pandas

    def column(name: str, own: np.ndarray) -> Any:
        if name not in texts and not is_anndata(table):
            return pandas.arrays.IntegerArray(own, own < 0)
        levels = texts.get(name) or list(map(str, range(own.max() + 1)))  # scanpy plots only text
        return pandas.Categorical.from_codes(own, pandas.Index(levels, dtype=object))

    if not is_anndata(table):
        return table.assign(**{name: column(name, own) for name, own in codes.items()})
    for name, own in codes.items():
        table.obs[name] = column(name, own)
    return table


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Clustering:
    """Group arrays follow `group_names`; row arrays are in input order.

    A model without group clusters has None for `group_clusters` and `group_probabilities`.
    """

    group_names: pl.Series  # (J,)
    group_sizes: np.ndarray  # (J,)
    group_clusters: np.ndarray | None  # (J,)
    group_probabilities: np.ndarray | None  # (J,)
    row_numbers: np.ndarray  # (N,): position among the input's data rows
    row_groups: np.ndarray  # (N,): index into `group_names`
    obs_clusters: np.ndarray  # (N,)
    obs_probabilities: np.ndarray  # (N,)
    kept: pl.LazyFrame | None  # the input columns carried along
    facts: pl.DataFrame | None = None  # from a sample sheet: groups' labels, then its columns
    recipe: Recipe | None = None  # how the table was read
    witnesses: RowFingerprint | None = None
    row_weights: np.ndarray | None = None  # (N,)
    group_weights: np.ndarray | None = None  # (2, J): `group_totals` and `effective_sizes`

    @property
    def group_totals(self) -> np.ndarray:
        """(J,): of the rows' weights, which are 1 by default."""
        return self.group_sizes if self.group_weights is None else self.group_weights[0]

    @property
    def effective_sizes(self) -> np.ndarray:
        """(J,): how many unweighted rows would say as much about each group."""
        return self.group_sizes if self.group_weights is None else self.group_weights[1]

    @property
    def n_rows(self) -> int:
        return int(self.group_sizes.sum())

    @property
    def namings(self) -> dict[str, Naming]:
        """The numbers and names of the kinds ("groups") and populations ("obs")."""
        return {}

    def _named(self, table: pl.DataFrame) -> pl.DataFrame:
        """With a last column of names for each column of numbers, if that level has names."""
        for level, naming in self.namings.items():
            numbers, names = COLUMNS[level]
            if numbers in table and any(naming.names):
                texts = table[numbers].replace_strict(naming.numbers, naming.texts(), default=None)
                table = table.rename({names: f"input_{names}"}, strict=False)
                table = table.with_columns(texts.cast(pl.String).alias(names))
        return table

    def _shown(self, table: pl.DataFrame) -> pl.DataFrame:
        """A table whose kinds and populations are places in their cut, as the user knows them."""
        for level, naming in self.namings.items():
            if (column := COLUMNS[level][0]) in table:
                numbers, places = pl.Series(naming.numbers), {column, "nearest"} & {*table.columns}
                table = table.with_columns(numbers.gather(table[x]).alias(x) for x in places)
        return self._named(table)

    @property
    def n_groups(self) -> int:
        return len(self.group_names)

    def groups(self) -> pl.DataFrame:
        """A row for each group, with its group cluster, its kind and any sample sheet's columns.

        A model without group clusters leaves `group_cluster` empty, and its fit adds
        `n_obs_clusters`: how many atoms each group uses.

        Examples
        --------
        >>> fit.groups().columns[:5]
        ['group', 'n_rows', 'group_cluster', 'probability', 'group_metacluster']
        """
        empty = [None] * self.n_groups if self.group_clusters is None else []
        table = pl.DataFrame(
            [
                self.group_names.alias("group"),
                pl.Series("n_rows", self.group_sizes, pl.Int64),
                pl.Series("group_cluster", empty or self.group_clusters, pl.Int64),
                pl.Series("probability", empty or self.group_probabilities, pl.Float64),
            ]
        ).with_columns(pl.Series(name, x) for name, x in self._more_group_columns().items())
        if self.facts is None:
            return self._named(table)
        names = ["group"]
        for name in self.facts.columns[1:]:
            while name in table or name in names:
                name = f"input_{name}"
            names.append(name)
        facts = self.facts.rename(dict(zip(self.facts.columns, names, strict=True)))
        return self._named(table.join(facts, "group", "left", maintain_order="left"))

    def _more_group_columns(self) -> dict[str, np.ndarray]:
        return {}

    def observations(self) -> pl.DataFrame:
        """A row for each input row, with its atom and any kept columns.

        Examples
        --------
        >>> fit.observations().columns[:4]
        ['row', 'group', 'obs_cluster', 'probability']
        """
        return pl.concat(self.observation_blocks())

    def observation_blocks(self) -> Iterator[pl.DataFrame]:
        """`observations` in blocks of about a million rows, for tables larger than memory.

        Examples
        --------
        >>> sum(len(block) for block in fit.observation_blocks())
        300
        """
        for start in range(0, self.n_rows, TABLE_BLOCK_ROWS):
            part = slice(start, start + TABLE_BLOCK_ROWS)
            block, last = map(pl.DataFrame, (self._row_columns(part), self._last_row_columns(part)))
            if self.kept is not None:
                kept = self.kept.slice(start, TABLE_BLOCK_ROWS).collect()
                clashes = {n: f"input_{n}" for n in kept.columns if n in block or n in last}
                block = block.hstack(kept.rename(clashes))
            yield self._named(block.hstack(last))

    def label(self, table: Any, prefix: str = "", **options: Any) -> Any:
        """The table that was read, with each row's atom, population, group cluster and kind.

        A pandas or Polars frame is copied, and keeps its index. An AnnData gets them in its `obs`,
        in place. A row that was dropped or held out has none.

        Parameters
        ----------
        table : data frame or AnnData
            With its rows in the order that they were read in. That is checked on a sample of them,
            unless the fit was made from arrays.
        prefix : str, default ""
            Put before the new columns' names.
        **options
            Those that `predict` was given for this table.

        Examples
        --------
        >>> fit.label(ts.simulate("san", n_features=2).table()).columns[-4:]
        ['obs_cluster', 'obs_metacluster', 'group_cluster', 'group_metacluster']
        """
        if (length := length_of(table)) <= self.row_numbers.max():
            raise InputError(f"This table has only {length:,} rows, fewer than were read. {CURE}")
        if self.recipe is not None:
            places = RowFingerprint.spread(self.n_rows)
            places, values = self.witnesses or (places, np.zeros((len(places), 0)))
            groups = np.array(self.row_groups[places])
            check_rows(
                table, np.array(self.row_numbers[places]), groups, values, self.recipe, options
            )
        labels = {
            "obs_cluster": self.obs_clusters,
            "obs_metacluster": self._last_row_columns(slice(None))["obs_metacluster"],
        }
        by_group = self.groups()
        for name in "group_cluster", "group_metacluster":
            if not by_group[name].null_count():
                labels[name] = by_group[name].to_numpy()[self.row_groups]
        texts = {}
        for level, naming in self.namings.items():
            if any(naming.names):
                numbers, name = COLUMNS[level]
                labels[name], texts[prefix + name] = naming.places(labels[numbers]), naming.texts()
        labels = {prefix + name: own for name, own in labels.items()}
        return with_labels(table, self.row_numbers, labels, texts)

    def _last_row_columns(self, part: slice) -> dict[str, Any]:
        """Columns that go after the kept ones, so that the released order of columns holds."""
        return {}

    def _row_columns(self, part: slice) -> dict[str, Any]:
        return {
            "row": np.array(self.row_numbers[part], dtype=np.int64),
            "group": self.group_names.gather(np.array(self.row_groups[part])),
            "obs_cluster": np.array(self.obs_clusters[part], dtype=np.int64),
            "probability": np.array(self.obs_probabilities[part]),
        }


def is_result_of(result: Clustering, data: GroupedData) -> bool:
    """Whether these are its groups and rows, as far as their counts and a sample can tell."""
    data = data.source or data
    if not np.array_equal(result.group_sizes, data.group_sizes):
        return False
    if result.group_names.to_list() != data.group_names.to_list():
        return False
    return result.witnesses is None or np.array_equal(
        result.witnesses.values, RowFingerprint.of(data).values, equal_nan=True
    )


def identify(data: GroupedData) -> dict[str, Any]:
    """The fields of a Clustering that come from the data alone."""
    data = data.source or data
    groups = data.allocate(np.int32)
    for chunk in data.chunks():
        groups[chunk] = data.chunk_groups(chunk)
    return {
        "group_names": data.group_names,
        "group_sizes": data.group_sizes,
        "row_numbers": data.row_numbers,
        "row_groups": in_input_order(data, groups),
        "kept": data.kept,
        "facts": data.facts,
        "recipe": data.recipe,
        "witnesses": RowFingerprint.of(data),
        "row_weights": None if data.weights is None else in_input_order(data, data.weights),
        "group_weights": group_weights(data),
    }


def feature_blocks(data: GroupedData) -> Iterator[pl.DataFrame]:
    """The rows' features in input order, after their numbers, groups and any batches."""
    names = fitted_names(data.feature_names, transforms_of(data.recipe, data.n_features))
    for chunk in data.chunks():
        index = np.array(data.positions[chunk])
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


def count_atoms(
    row_groups: np.ndarray,
    atoms: np.ndarray,
    shape: tuple[int, int],
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """(J, L): how many of each group's rows carry each atom's label, or their total weight."""
    counts = np.zeros(shape, np.int64 if weights is None else np.float64)
    for part in slices(len(atoms), TABLE_BLOCK_ROWS):
        cells = row_groups[part] * np.int64(shape[1]) + atoms[part]
        np.add.at(counts.reshape(-1), cells, 1 if weights is None else weights[part])
    return counts


def in_whole_rows(expected: np.ndarray) -> np.ndarray:
    """Counts (J, L), each rounded up or down without bias. Every group keeps its total."""
    offsets = np.random.default_rng(SUMMARY_SEED).uniform(0.001, 0.999, (len(expected), 1))
    return np.diff(np.floor(expected.cumsum(1) + offsets).astype(np.int64), prepend=0)
