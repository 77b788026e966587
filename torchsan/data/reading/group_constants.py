"""Default features that never vary within a group become columns of the sample sheet.

Fitted, each of their values would make a kind of its own.
"""

import numpy as np
import polars as pl

from torchsan.common.text import first_few
from torchsan.data.holding.counting_sort import stable_order
from torchsan.data.holding.rows import GroupedRows
from torchsan.data.holding.transforms import DOMAINS, undo
from torchsan.data.reading.cells import integers_if_whole
from torchsan.data.reading.chunks import ReadAgain
from torchsan.data.reading.cleaning import Cleaner
from torchsan.data.reading.other_columns import with_facts
from torchsan.data.reading.spaces import MemorySpace
from torchsan.formats.store import VALUES

FEWEST_REPEATS = 20  # rows beyond each group's first, to show that a column does not vary


def without_group_constants(data: GroupedRows, cleaner: Cleaner, space: MemorySpace) -> GroupedRows:
    plan = cleaner.plan
    assert plan.defaults is not None
    names = np.array(data.feature_names)
    varies, group_values = _variation(data, np.isin(names, plan.spec.transformed_by_name))
    transforms = plan.transforms().features
    facts = []
    for i in np.flatnonzero(~varies):
        as_read = group_values[:, i]
        if transforms[i].name in DOMAINS:
            as_read = undo(transforms[i], as_read)
        column = integers_if_whole(pl.Series(names[i], as_read))
        if column.drop_nulls().n_unique() > 1:
            facts.append(column)
    # A gene that is zero throughout does the components no harm, and dropping it takes a copy.
    is_harmless = plan.spec.components and not (facts or cleaner.filter.maybe_constant)
    if is_harmless or not varies.any():
        varies[:] = True
    features = names[varies].tolist()
    if with_gaps := cleaner.filter.maybe_constant.intersection(features):
        cleaner.filter.varying |= with_gaps  # their gaps were let pass, and they are features
        raise ReadAgain
    if varies.all():
        return data
    data = _with_features(data, np.flatnonzero(varies).tolist(), space, bool(plan.spec.components))
    note = (
        f"Left out, since they never vary within a group: {first_few(names[~varies].tolist(), 8)}."
    )
    if facts:
        note += " Those that differ between groups are in groups.csv, and are tested."
    note += " To fit them, name them in data.features."
    notes = list(data.notes)
    at = notes.index(plan.defaults.note(plan.defaults.chosen))
    notes[at : at + 1] = [plan.defaults.note(features), note]
    plan.spec = plan.spec.replace(features=features)
    data = data.replace(notes=tuple(notes))
    return with_facts(data, facts) if facts else data


def _with_features(
    data: GroupedRows, features: list[int], space: MemorySpace, is_temporary: bool
) -> GroupedRows:
    narrow = data.columns(features)
    if data.unsorted is not None:
        return narrow
    values = copied = space.scratch(data.values.dtype, narrow.values.shape)
    for chunk in data.chunks():
        copied[chunk] = narrow.values[chunk]
    if not is_temporary:
        values = space.array(VALUES, copied.dtype, copied.shape)  # it replaces a store's old file
        values[:] = copied
    return narrow.replace(values=values)


def _variation(data: GroupedRows, exempt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which features (d,) vary within some group, and each group's value (J, d) of the others.

    An empty cell is no variation. The features that are `exempt` (d,) count as varying.
    """
    varies = exempt | (data.n_rows - data.n_groups < FEWEST_REPEATS)
    if data.unsorted is not None:  # its sample usually settles every feature
        varies = varies | _variation(data.sample, exempt)[0]
    lowest = np.full((data.n_groups, data.n_features), np.nan)
    for chunk in data.chunks():
        if varies.all():
            break
        values = data.values[chunk]
        of_rows = data.chunk_groups(chunk)
        if data.unsorted is not None:
            order = stable_order(of_rows)
            values = values[order]
            of_rows = of_rows[order]
        groups, starts = np.unique(of_rows, return_index=True)
        highest = np.fmax(np.fmax.reduceat(values, starts), lowest[groups])
        lowest[groups] = np.fmin(np.fmin.reduceat(values, starts), lowest[groups])
        varies |= (highest > lowest[groups]).any(0)
    return varies, lowest
