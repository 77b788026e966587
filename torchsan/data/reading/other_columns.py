"""Columns that are no features: batches, known labels, and facts about the groups."""

from pathlib import Path

import numpy as np
import polars as pl

from torchsan.common.errors import InputError, NoSuchColumn, suggest
from torchsan.data.holding.labels import look_alike_notes, named, natural_order, text_labels
from torchsan.data.holding.row_weights import with_weights
from torchsan.data.holding.rows import GroupedRows, LabelCodes
from torchsan.data.holding.spec import MOST_LEVELS, TableSpec, WeightType
from torchsan.data.reading.columns import matches
from torchsan.formats.store import FACTS_LABEL

BLOCK_ROWS = 1 << 20
UNKNOWN = -1


def with_known_labels(data: GroupedRows) -> GroupedRows:
    assert data.recipe is not None
    if not data.recipe.spec.labels:
        return data
    labels = checked_labels(_coded_rows(data, data.recipe.spec.labels))
    notes = look_alike_notes(pl.Series(labels.names, dtype=pl.String), "population")
    return data.replace(labels=labels).noting(*notes)


def with_row_weights(data: GroupedRows, weight_type: WeightType) -> GroupedRows:
    """The weights were read as one of the extras. A store remembers their column and type."""
    assert data.recipe is not None
    recipe = data.recipe
    name = recipe.spec.weights
    if not name:
        return data
    if weight_type == "auto":
        weight_type = recipe.spec.weight_type
    data, weight_type = with_weights(data, data.extras[name], name, weight_type)
    return data.replace(
        extras={extra: data.extras[extra] for extra in recipe.spec.extras},
        recipe=recipe.replace(spec=recipe.spec.replace(weight_type=weight_type)),
    )


def with_batches(data: GroupedRows, name: str | None, optional: bool) -> GroupedRows:
    """A store remembers the batch's `name`. If it is `optional`, data may lack that column."""
    assert data.recipe is not None
    name = name or data.recipe.spec.batch
    if not name:
        return data
    recipe = data.recipe.replace(spec=data.recipe.spec.replace(batch=name))
    batches = _batches(data, recipe.spec, name, optional)
    data = data.replace(recipe=recipe, batches=batches)
    if batches is None or name not in recipe.spec.keep:
        return data
    # If no group spans two batches, the table's column is a fact about the groups too.
    of_groups = batches.of_groups(data)
    if (of_groups < 0).any():
        return data
    return with_facts(data, [pl.Series(name, batches.names).gather(of_groups)])


def _batches(data: GroupedRows, spec: TableSpec, name: str, optional: bool) -> LabelCodes | None:
    sheet = [] if data.facts is None else data.facts.columns[1:]
    if name in spec.keep:
        batches = _coded_rows(data, name)
    elif found := matches(name, sheet):
        assert data.facts is not None
        cells = text_labels(data.facts[found[0]])
        of_groups = data.group_names.replace_strict(data.facts[FACTS_LABEL], cells, default=None)
        batches = _coded_groups(data, name, of_groups)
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
        empty = batches.codes[chunk] == UNKNOWN
        if empty.any():
            groups = data.group_names.gather(np.unique(data.chunk_groups(chunk)[empty]))
            raise InputError(
                f"The batch {name!r} is empty for rows of {named(groups, 5)}. Fill it in; a group "
                "whose batch is unknown can have a batch of its own."
            )
    return batches


def checked_labels(labels: LabelCodes) -> LabelCodes:
    if not labels.names:
        raise InputError(
            f"No row has a label in {labels.column!r}. Check the column, or drop data.labels."
        )
    if len(labels.names) > MOST_LEVELS:
        raise InputError(
            f"{labels.column!r} has {len(labels.names):,} different labels, and at most "
            f"{MOST_LEVELS} populations can be named. Give data.labels a column of populations."
        )
    return labels


def with_facts(data: GroupedRows, columns: list[pl.Series]) -> GroupedRows:
    """These columns (J,) after those of any sample sheet, unless it has them already."""
    facts = pl.DataFrame([data.group_names.alias(FACTS_LABEL), *columns])
    if data.facts is None:
        return data.replace(facts=facts)
    sheet = facts.select(FACTS_LABEL).join(data.facts, FACTS_LABEL, "left", maintain_order="left")
    return data.replace(facts=sheet.hstack([x for x in columns if x.name not in sheet]))


def _coded_rows(data: GroupedRows, name: str) -> LabelCodes:
    """From a kept column. An empty cell is UNKNOWN."""
    assert data.kept is not None
    column = data.kept.select(name)
    codes = data.allocate(np.int32)
    distinct = text_labels(column.unique().collect().to_series()).drop_nulls().unique()
    names = natural_order(distinct.to_list())
    for start in range(0, data.n_rows, BLOCK_ROWS):
        labels = text_labels(column.slice(start, BLOCK_ROWS).collect().to_series())
        codes[data.positions[start : start + BLOCK_ROWS]] = _codes(labels, names)
    return LabelCodes(name, names, codes)


def coded_labels(name: str, labels: pl.Series) -> LabelCodes:
    names = natural_order(labels.drop_nulls().unique().to_list())
    return LabelCodes(name, names, _codes(labels, names))


def _coded_groups(data: GroupedRows, name: str, labels: pl.Series) -> LabelCodes:
    _, names, of_group = coded_labels(name, labels)
    codes = data.allocate(np.int32)
    for chunk in data.chunks():
        codes[chunk] = of_group[data.chunk_groups(chunk)]
    return LabelCodes(name, names, codes)


def _codes(labels: pl.Series, names: list[str]) -> np.ndarray:
    numbers = range(len(names))
    return labels.replace_strict(names, numbers, default=UNKNOWN, return_dtype=pl.Int32).to_numpy()
