"""Putting labels into the user's own table, after checking that it is the one that was read."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData, read_like
from torchsan.data.holding.labels import UNSEEN
from torchsan.data.holding.spec import FILE_VECTORS, Recipe
from torchsan.data.reading.anndata_files import is_anndata
from torchsan.results.counting import same_partition

FINGERPRINT_ROWS = 2000
FINGERPRINT_CELLS = 1 << 17
HINT = "Give the table as it was read, or label this one with fit.predict(table).label(table)."


class RowFingerprint(NamedTuple):
    """A sample of the rows as they were read, used to check that a table is the same one."""

    places: np.ndarray  # (m,) among the labelled rows, ascending
    values: np.ndarray  # (m, d); with no columns if only their groups are known

    @classmethod
    def of(cls, data: GroupedData) -> "RowFingerprint":
        places = cls.places_in(data)
        values = data.values if data.uncorrected is None else data.uncorrected
        return cls(places, np.asarray(values[np.array(data.positions[places])], np.float64))

    @classmethod
    def places_in(cls, data: GroupedData) -> np.ndarray:
        most = min(FINGERPRINT_ROWS, FINGERPRINT_CELLS // data.n_features + 2)
        return cls.evenly_spaced(data.n_rows, most)

    @staticmethod
    def evenly_spaced(n_rows: int, most: int = FINGERPRINT_ROWS) -> np.ndarray:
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
        table = table.iloc[rows] if hasattr(table, "iloc") else table[rows]
        rows = np.arange(len(rows))
    length = recipe.spec.vector_lengths.get(FILE_VECTORS)
    if length and FILE_VECTORS not in getattr(table, "columns", ()):
        options["vectors"] = np.full((len(table), length), 0.5)  # any will do: they are not checked
        values = values[:, :0]
    data = read_like(recipe, table, **options)
    index = data.positions[np.isin(data.row_numbers, rows)]
    # Names are ignored, since a table may hold codes where its file gave their labels.
    if len(index) == len(rows) and same_partition(data.groups_of(index), groups):
        now = data.values[index][:, : values.shape[1]]
        comparable = now != UNSEEN if recipe.levels else ...  # such as codes in place of labels
        if np.allclose(now[comparable], values[comparable], 1e-7, 1e-9, equal_nan=True):
            return
    raise InputError(f"This table's rows have been reordered, filtered or changed. {HINT}")


def check_texts(table: Any, rows: np.ndarray, kept: pl.DataFrame) -> None:
    """Refuse a table whose `rows` (m,) lack these kept texts. Vectors from a file show no order."""
    if is_anndata(table):
        return
    for column in kept.select(pl.col(pl.String)):
        if column.name in table.columns:
            pairs = zip(column, table[column.name].to_numpy()[rows], strict=True)
            if any(
                isinstance(now, str) and was and was.strip() != now.strip() for was, now in pairs
            ):
                raise InputError(f"This table's rows have been reordered or changed. {HINT}")


def rows_at(table: pl.LazyFrame, places: np.ndarray) -> pl.DataFrame:
    """These rows of a table that may be too large for memory."""
    distinct, order = np.unique(places, return_inverse=True)
    index = "__place__"
    wanted = pl.col(index).is_in(pl.Series(distinct, dtype=pl.get_index_type()).implode())
    return table.with_row_index(index).filter(wanted).collect().sort(index).drop(index)[order]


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
    for name in labels:
        codes[name][rows] = labels[name]
    if isinstance(table, pl.DataFrame):
        for name in codes:
            column = pl.Series(name, codes[name]).replace(-1, None)
            if name in texts:
                column = pl.Series(name, texts[name]).gather(column)
            table = table.with_columns(column)
        return table
    import pandas

    def for_pandas(name: str) -> Any:
        if name not in texts and not is_anndata(table):
            return pandas.arrays.IntegerArray(codes[name], codes[name] < 0)
        # Scanpy plots only text.
        levels = texts.get(name) or list(map(str, range(codes[name].max() + 1)))
        return pandas.Categorical.from_codes(codes[name], pandas.Index(levels, dtype=object))

    if not is_anndata(table):
        return table.assign(**{name: for_pandas(name) for name in codes})
    for name in codes:
        table.obs[name] = for_pandas(name)
    return table
