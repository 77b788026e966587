"""Columns that are no features: batches, known labels, and facts about the groups."""

from pathlib import Path

import numpy as np
import polars as pl

from torchsan.common.errors import InputError, NoSuchColumn, suggest
from torchsan.common.text import some
from torchsan.data.holding.labels import named, natural_order, text_labels
from torchsan.data.holding.rows import Coded, SortedRows
from torchsan.data.holding.transforms import DOMAINS, undo
from torchsan.data.reading.cleaning import Cleaner, ReadAgain
from torchsan.data.reading.columns import finder
from torchsan.data.reading.sorting import MemorySpace
from torchsan.formats.store import FACTS_LABEL, VALUES

BLOCK_ROWS = 1 << 20
UNKNOWN = -1
MOST_LABELS = 200
FEWEST_REPEATS = 20  # rows beyond each group's first, to show that a column does not vary


def batches_of(data: SortedRows, name: str, optional: bool = False) -> Coded | None:
    """Each row's batch. If it is `optional`, data without that column has none."""
    assert data.recipe is not None
    spec, sheet = data.recipe.spec, [] if data.facts is None else data.facts.columns[1:]
    if name in spec.keep:
        batches = coded_rows(data, name)
    elif found := finder(sheet)(name):
        assert data.facts is not None
        label, column = data.facts[:, 0], text_labels(data.facts[found[0]])
        batches = _coded_groups(
            data, name, data.group_names.replace_strict(label, column, default=None)
        )
    elif (name,) == spec.group or (name == "group" and len(spec.group or ()) != 1):
        batches = _coded_groups(data, name, data.group_names)
    elif optional:
        return None
    elif not sheet and spec.sample_sheet and not Path(spec.sample_sheet).is_file():
        raise InputError(
            f"The sample sheet {spec.sample_sheet} is gone, and the batch {name!r} with it. Say "
            "where it is now with data.sample_sheet."
        )
    else:
        known = [*sheet, *spec.keep, *(spec.group or ["group"])]
        raise NoSuchColumn(
            f"data.batch={name} is a column of neither the table nor the sample sheet. "
            f"{suggest(name, known)}",
            known,
        )
    for chunk in data.chunks():
        if (empty := batches.codes[chunk] == UNKNOWN).any():
            groups = data.group_names.gather(np.unique(data.chunk_groups(chunk)[empty]))
            raise InputError(
                f"The batch {name!r} is empty for rows of {named(groups, 5)}. Fill it in; a group "
                "whose batch is unknown can have a batch of its own."
            )
    return batches


def checked_labels(labels: Coded) -> Coded:
    if not labels.names:
        raise InputError(
            f"No row has a label in {labels.column!r}. Check the column, or drop data.labels."
        )
    if len(labels.names) > MOST_LABELS:
        raise InputError(
            f"{labels.column!r} has {len(labels.names):,} different labels, and at most "
            f"{MOST_LABELS} populations can be named. Give data.labels a column of populations."
        )
    return labels


def with_batch_in_sheet(data: SortedRows) -> SortedRows:
    """If no group spans two batches, the table's column is a fact about the groups too."""
    assert data.batches is not None
    if ((of_group := data.batches.of_groups(data.offsets)) < 0).any():
        return data
    return with_facts(data, [pl.Series(data.batches.column, data.batches.names).gather(of_group)])


def with_facts(data: SortedRows, columns: list[pl.Series]) -> SortedRows:
    """These columns (J,) after those of any sample sheet, unless it has them already."""
    own = pl.DataFrame([data.group_names.alias(FACTS_LABEL), *columns])
    if data.facts is None:
        return data.replace(facts=own)
    sheet = own.select(FACTS_LABEL).join(data.facts, FACTS_LABEL, "left", maintain_order="left")
    return data.replace(facts=sheet.hstack([x for x in columns if x.name not in sheet]))


def without_group_constants(data: SortedRows, cleaner: Cleaner, space: MemorySpace) -> SortedRows:
    """Default features that never vary within a group become columns of the sample sheet.

    Fitted, each of their values would make a kind of its own.
    """
    assert cleaner.announce is not None
    names, facts = np.array(data.feature_names), []
    varies, of_groups = _variation(data, np.isin(names, cleaner.spec.transformed_by_name))
    for i in np.flatnonzero(~varies):
        transform, given = cleaner.transforms[i], of_groups[:, i]
        given = undo(transform, given) if transform.name in DOMAINS else given
        if (column := pl.Series(names[i], given, nan_to_null=True)).drop_nulls().n_unique() > 1:
            facts.append(column.cast(pl.Int64) if (column == column.round()).all() else column)
    # A gene that is zero throughout does the components no harm, and dropping it takes a copy.
    if not varies.any() or (cleaner.spec.components and not (facts or cleaner.spared)):
        varies[:] = True
    if gappy := cleaner.spared & {*names[varies].tolist()}:
        cleaner.varying |= gappy  # their gaps were let pass, and they are features after all
        raise ReadAgain
    if varies.all():
        return data
    values = kept = space.scratch((data.n_rows, int(varies.sum())))
    for chunk in data.chunks():
        kept[chunk] = data.values[chunk][:, varies]
    if not cleaner.spec.components:
        values = space.array(VALUES, np.float64, kept.shape)  # this replaces a store's old file
        values[:] = kept
    old, new = (cleaner.announce(x.tolist()) for x in (names, names[varies]))
    note = (
        f"Left out, since they never vary within a group: {some(names[~varies].tolist(), 8)}."
        + " Those that differ between groups are in groups.csv, and are tested." * bool(facts)
        + " To fit them, name them in data.features."
    )
    notes = [x for own in data.notes for x in ((new, note) if own == old else (own,))]
    cleaner.spec = cleaner.spec.replace(features=names[varies].tolist())
    data = data.replace(values=values, feature_names=cleaner.feature_names, notes=tuple(notes))
    return with_facts(data, facts) if facts else data


def _variation(data: SortedRows, exempt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which features (d,) vary within some group, and each group's value (J, d) of the others.

    An empty cell is no variation. The features that are `exempt` (d,) count as varying.
    """
    varies = exempt | (data.n_rows - data.n_groups < FEWEST_REPEATS)
    lowest = np.full((data.n_groups, data.n_features), np.nan)
    for chunk in data.chunks():
        if varies.all():
            break
        groups, starts = np.unique(data.chunk_groups(chunk), return_index=True)
        low, high = (x.reduceat(data.values[chunk], starts) for x in (np.fmin, np.fmax))
        high, lowest[groups] = np.fmax(high, lowest[groups]), np.fmin(low, lowest[groups])
        varies |= (high > lowest[groups]).any(0)
    return varies, lowest


def coded_rows(data: SortedRows, name: str) -> Coded:
    """From a kept column. An empty cell is UNKNOWN."""
    assert data.kept is not None
    column, codes = data.kept.select(name), data.allocate(np.int32)
    distinct = text_labels(column.unique().collect().to_series()).drop_nulls().unique()
    names = natural_order(distinct.to_list())
    for start in range(0, data.n_rows, BLOCK_ROWS):
        labels = text_labels(column.slice(start, BLOCK_ROWS).collect().to_series())
        codes[data.positions[start : start + BLOCK_ROWS]] = _codes(labels, names)
    return Coded(name, names, codes)


def coded_labels(name: str, labels: pl.Series) -> Coded:
    names = natural_order(labels.drop_nulls().unique().to_list())
    return Coded(name, names, _codes(labels, names))


def _coded_groups(data: SortedRows, name: str, labels: pl.Series) -> Coded:
    (_, names, of_group), codes = coded_labels(name, labels), data.allocate(np.int32)
    for chunk in data.chunks():
        codes[chunk] = of_group[data.chunk_groups(chunk)]
    return Coded(name, names, codes)


def _codes(labels: pl.Series, names: list[str]) -> np.ndarray:
    numbers = range(len(names))
    return labels.replace_strict(names, numbers, default=UNKNOWN, return_dtype=pl.Int32).to_numpy()
