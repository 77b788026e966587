"""`GroupedData`, and the ways to make one: from arrays, data frames and files."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.data.holding.counting_sort import sorted_by_group
from torchsan.data.holding.holdout import split
from torchsan.data.holding.labels import label_text, look_alike_notes, text_labels
from torchsan.data.holding.row_weights import with_weights
from torchsan.data.holding.rows import GroupedRows, group_order, offsets_of
from torchsan.data.holding.spec import Recipe, TableSpec, WeightType
from torchsan.data.holding.store import Store
from torchsan.data.reading import reader
from torchsan.data.reading.by_recipe import read_by_recipe
from torchsan.data.reading.other_columns import checked_labels, coded_labels


class GroupedData(GroupedRows):
    """N rows of d features in J groups.

    Groups are numbered in numeric order if their labels are all plain integers, and otherwise
    in order of first appearance.

    Parameters
    ----------
    values : (N,) or (N, d) array or tensor
        Or, without `groups`, a list with one array for each group.
    groups : (N,) labels, optional
        Of any type. They are kept as text.
    feature_names : list of str, optional
        By default a data frame's own, or y1, y2, ...
    extras : dict of (N,) arrays, optional
        Further numeric columns that a kernel may name, such as an exposure.
    missing : "refuse" or "marginalize", default "refuse"
        With the second, a NaN is an empty cell, and its row is scored on the others.
    batch : (N,) labels, optional
        Each row's batch, whose offsets the fit then removes.
    describe : dict of (N,) arrays, optional
        Columns that get medians and tests, and are not fitted.
    labels : (N,) labels, optional
        Known populations, with None, NaN or "" for a row that has none.
    weights : (N,) array, optional
        Sampling weights or frequencies.
    weight_type : "auto", "sampling" or "frequency", default "auto"
        Weights with fractions are sampling weights. For whole numbers you must say which.

    Attributes
    ----------
    n_rows, n_groups, n_features : int
        N, J and d.
    group_names, group_sizes : (J,)
        Each group's label, and its number of rows.
    level_names : dict of lists
        For each text feature, its levels. The feature's values are indices into that list.

    Examples
    --------
    >>> ts.GroupedData([1.0, 2.0, 9.0], ["a", "a", "b"])
    GroupedData(3 rows in 2 groups; y1)
    """

    def __init__(
        self,
        values: Any,
        groups: Any = None,
        *,
        feature_names: Sequence[str] | None = None,
        extras: Mapping[str, Any] | None = None,
        missing: str = "refuse",
        batch: Any = None,
        describe: Mapping[str, Any] | None = None,
        labels: Any = None,
        weights: Any = None,
        weight_type: WeightType = "auto",
    ) -> None:
        if missing not in ("refuse", "marginalize"):
            raise InputError(
                f"missing={missing!r} is not for arrays. Give 'marginalize', or remove the rows."
            )
        gaps = missing == "marginalize"
        has_names = groups is not None
        if groups is None:
            values, groups = _concatenate(values, gaps)
        if feature_names is None and hasattr(values, "columns"):
            feature_names = [str(name) for name in values.columns]
        matrix = as_matrix(values, "values", gaps)
        n_rows = len(matrix)
        groups = _check_length(as_labels(groups), "groups", n_rows)
        if feature_names is None:
            feature_names = [f"y{i + 1}" for i in range(matrix.shape[1])]
        if len(set(feature_names)) != matrix.shape[1] or len(feature_names) != matrix.shape[1]:
            raise InputError(f"Give {matrix.shape[1]} distinct feature_names, one per column.")
        names = groups.unique(maintain_order=True)
        names = names.gather(group_order(names.cast(pl.String)))
        codes = groups.replace_strict(names, np.arange(len(names))).to_numpy()
        order = np.argsort(codes, kind="stable")
        positions = np.empty_like(order)
        positions[order] = np.arange(n_rows)

        def sorted_column(column: Any, name: str, gaps: bool = False) -> np.ndarray:
            matrix = _check_length(as_matrix(column, name, gaps), name, n_rows)
            return matrix[order, 0].astype(np.float64, copy=False)

        self._fill(
            values=matrix[order],
            offsets=offsets_of(np.bincount(codes)),
            group_names=names.cast(pl.String),
            feature_names=tuple(feature_names),
            extras={name: sorted_column(x, name) for name, x in (extras or {}).items()},
            positions=positions,
            has_names=has_names,
            has_gaps=gaps and bool(np.isnan(matrix).any()),
            notes=tuple(look_alike_notes(names.cast(pl.String))),
        )
        if describe:
            columns = [sorted_column(x, name, gaps=True) for name, x in describe.items()]
            self.described = np.column_stack(columns)
            self.described_names = tuple(describe)
        if batch is not None:
            batch = _check_length(as_labels(batch, "batch"), "batch", n_rows)
            self.batches = coded_labels("batch", batch.cast(pl.String)[order])
        if labels is not None:
            labels = _check_length(text_labels(_as_series(labels, "known")), "labels", n_rows)
            self.labels = checked_labels(coded_labels("labels", labels[order]))
        if weights is not None:
            weights = sorted_column(weights, "weights")
            if weights.min() < 0:
                row = order[weights.argmin()]
                raise InputError(f"Row {row} has a negative weight. Give 0 or more.")
            kind = TableSpec(weight_type=weight_type).weight_type
            weighted, _ = with_weights(self, weights, "weights", kind)
            self._fill(**vars(weighted))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle or a copy holds the rows themselves, and not the means to decode their files."""
        return vars(sorted_by_group(self))

    @classmethod
    def from_frame(cls, frame: Any, group: str | Sequence[str], **options: Any) -> "GroupedData":
        """From a pandas or Polars data frame.

        Parameters
        ----------
        frame : data frame
            With a row for each observation.
        group : str or list of str
            The column or columns that form the group.
        **options
            Those of `read_table`.

        Examples
        --------
        >>> ts.GroupedData.from_frame(ts.simulate("san").table(), "group")
        GroupedData(300 rows in 6 groups; y1)
        """
        return read_table(frame, group=group, **options)

    def split(self, fraction: float, seed: int = 0) -> tuple[Self, Self]:
        """Training rows, and rows held out. Every group keeps a training row.

        Parameters
        ----------
        fraction : float
            The chance, between 0 and 1, that a row is held out.
        seed : int, default 0
            The same seed holds out the same rows.

        Examples
        --------
        >>> train, test = ts.simulate("san").data.split(0.2)
        >>> train.n_rows + test.n_rows
        300
        """
        return split(self, fraction, seed)


def read_table(
    source: Any,
    group: str | Sequence[str] | None = None,
    features: str | Sequence[str] | None = None,
    *,
    store: Store = None,
    in_place: bool | None = None,
    **options: Any,
) -> GroupedData:
    """Read grouped data from a file, a folder or glob of files, a store, or a data frame.

    Parameters
    ----------
    source : path, data frame, AnnData or Hugging Face dataset
        CSV, TSV, Parquet, Arrow, xlsx, JSON Lines, FCS, h5ad, SPSS, Stata, SAS or R.
    group : str or list of str
        The column or columns that form the group. With `layout="files"`, each file is one.
    features : str or list of str, optional
        Names, or patterns such as "y*". By default the one column of vectors, or else the other
        numeric columns. A column of text is categorical.
    store : path, optional
        A folder to stream the rows into. It is reused while the files stay the same.
    in_place : bool, optional
        Whether to leave the rows of Parquet or Arrow files where they lie, and decode them in each
        pass of a fit. By default that is done if they would take a quarter of the memory.
    **options
        The other `data.*` keys of the command line: keep, extras, layout, missing, missing_codes,
        transform, cofactor, components, sample_sheet (also a data frame), sample_column,
        min_group_size, max_group_size, encoding, delimiter, decimal, sheet, compensate, matrix,
        value_labels, batch, describe, labels, keep_na, keep_codes, weights, weight_type,
        covariates and vectors (also an array or a tensor).

    Examples
    --------
    >>> ts.simulate("san", n_features=2).table().write_csv("rows.csv")
    >>> ts.read_table("rows.csv", "group", transform="standardize")
    GroupedData(300 rows in 6 groups; y1, y2)
    """
    options |= {"group": group, "features": features}
    beside = {key: options.pop(key, None) for key in reader.BESIDE_THE_TABLE}
    rows = reader.read(source, TableSpec(**options), store, **beside, in_place=in_place)
    return GroupedData.from_fields(**vars(rows))


def read_like(recipe: Recipe, source: Any, store: Store = None, **options: Any) -> GroupedData:
    """Read new data with the columns and the fitted transforms of an earlier table."""
    return GroupedData.from_fields(**vars(read_by_recipe(recipe, source, store, options)))


def _check_length(column: Any, name: str, n_rows: int) -> Any:
    if len(column) != n_rows:
        raise InputError(
            f"There are {n_rows:,} rows of values but {len(column):,} of {name}. Give one for "
            "each row."
        )
    return column


def as_array(values: Any) -> np.ndarray:
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        is_not_numpy = str(values.dtype).startswith(("torch.bfloat", "torch.float8"))
        values = values.float() if is_not_numpy else values
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values)


def as_matrix(values: Any, name: str, gaps: bool = False) -> np.ndarray:
    try:
        array = as_array(values)
        if array.dtype.kind in "Mmc":
            raise TypeError(f"convert {array.dtype} first")
        if array.dtype == object and array.ndim == 1 and array.size and np.ndim(array[0]):
            array = np.stack(list(array))  # a data frame's column of vectors
        is_narrow = array.dtype in (np.float16, np.float32)
        matrix = array if is_narrow else array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers ({error}).") from None
    if matrix.ndim not in (1, 2) or matrix.size == 0:
        raise InputError(f"{name} has shape {matrix.shape}. Give N numbers or an N×d array.")
    matrix = matrix.reshape(len(matrix), -1)
    bad = np.flatnonzero((np.isinf(matrix) if gaps else ~np.isfinite(matrix)).any(1))
    if len(bad):
        raise InputError(
            f"{name} is missing or infinite in {len(bad):,} rows, first in row {bad[0]}. Remove "
            "them, or use GroupedData.from_frame(..., missing='drop'). To keep rows with "
            "gaps, pass missing='marginalize'."
        )
    return matrix


def _as_series(labels: Any, noun: str) -> pl.Series:
    if isinstance(labels, pl.Series):
        return labels
    array = np.array(labels, object) if isinstance(labels, list | tuple) else as_array(labels)
    if array.ndim != 1:
        raise InputError(
            f"The {noun} labels have shape {array.shape}. Give one label for each row."
        )
    if array.dtype.kind in "OMm":
        return pl.Series([label_text(label) for label in array], dtype=pl.String)
    return pl.Series(array)


def as_labels(given: Any, noun: str = "group") -> pl.Series:
    groups = _as_series(given, noun)
    labels = groups if groups.dtype.is_integer() else text_labels(groups)
    if labels.null_count():
        raise InputError(
            f"{labels.null_count():,} rows have no {noun}, first row "
            f"{labels.is_null().arg_true()[0]}. Label them or remove them."
        )
    return labels


def _concatenate(arrays: Any, gaps: bool) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(arrays, list | tuple) or not arrays:
        raise InputError("Give the groups: GroupedData(values, groups), or one array per group.")
    parts = [as_matrix(part, f"Group {j}", gaps) for j, part in enumerate(arrays)]
    if len({part.shape[1] for part in parts}) > 1:
        raise InputError("The groups' arrays differ in width. Give each the same features.")
    return np.concatenate(parts), np.repeat(np.arange(len(parts)), [len(part) for part in parts])
