"""Some of the rows, held as all of them are, and with all that belongs to them."""

from functools import partial
from typing import Any

import numpy as np
import polars as pl

from torchsan.data.holding.counting_sort import sorted_by_group
from torchsan.data.holding.file_values import FileValues
from torchsan.data.holding.rows import Counting, GroupedRows, RowsT, Unsorted, offsets_of, slices


def select(data: RowsT, wanted: np.ndarray) -> RowsT:
    """The rows where `wanted` (N,) is true. They keep their order, and their numbers."""
    sizes = np.zeros(data.n_groups, np.int64)
    in_input_order = data.allocate(bool)
    for chunk in data.chunks():
        in_input_order[chunk] = wanted[data.positions_of(chunk)]
        np.add.at(sizes, data.chunk_groups(chunk)[wanted[chunk]], 1)
    present = np.flatnonzero(sizes)
    compress = partial(_compress, data, wanted)
    subset = data.replace(
        **data.other_columns(compress),
        uncorrected=None,
        group_names=data.group_names.gather(present),
        group_extras={name: column[present] for name, column in data.group_extras.items()},
        row_numbers=_compress(data, in_input_order, data.row_numbers),
        kept=None if data.kept is None else data.kept.filter(pl.Series(np.array(in_input_order))),
    )
    if data.unsorted is None:
        return subset.replace(
            values=compress(data.values),
            offsets=offsets_of(sizes[present]),
            positions=_new_positions(data, wanted, in_input_order),
        )
    index = compress(data.positions)
    values: Any = data.values
    is_in_files = isinstance(values, FileValues)
    values = values.subset(index, subset.row_numbers) if is_in_files else compress(values)
    unsorted = _unsorted_subset(data, data.unsorted, wanted, index, sizes)
    subset = subset.replace(values=values, positions=Counting(len(index)), unsorted=unsorted)
    return subset if unsorted.sample.n_rows else sorted_by_group(subset)


def _compress(data: GroupedRows, wanted: np.ndarray, column: np.ndarray) -> np.ndarray:
    first = column[:1]
    result = data.allocate(first.dtype, (int(np.count_nonzero(wanted)), *first.shape[1:]))
    done = 0
    for chunk in data.chunks():
        part = column[chunk][wanted[chunk]]
        result[done : done + len(part)] = part
        done += len(part)
    return result


def _new_positions(data: GroupedRows, wanted: np.ndarray, in_input_order: np.ndarray) -> np.ndarray:
    among_wanted = data.allocate(np.int64)
    done = 0
    for chunk in data.chunks():
        among_wanted[chunk] = done + wanted[chunk].cumsum() - 1
        done += int(wanted[chunk].sum())
    positions = _compress(data, in_input_order, data.positions)
    for part in slices(len(positions)):
        positions[part] = among_wanted[positions[part]]
    return positions


def _unsorted_subset(
    data: GroupedRows, old: Unsorted, wanted: np.ndarray, index: np.ndarray, sizes: np.ndarray
) -> Unsorted:
    """For the `wanted` rows (N,), which are at this `index` (m,) and have these `sizes` (J,)."""
    new_numbers = (np.cumsum(sizes > 0) - 1).astype(np.int32)
    groups = np.asarray(_compress(data, wanted, old.groups))
    for part in slices(len(groups)):
        groups[part] = new_numbers[groups[part]]
    is_sampled = wanted[old.sampled_rows]
    stays = old.sample.by_group(np.logical_or, is_sampled)
    return old._replace(
        groups=groups,
        sizes=sizes[sizes > 0],
        sample=select(old.sample, is_sampled),
        sampled_rows=index.searchsorted(old.sampled_rows[is_sampled]),
        sampled_groups=new_numbers[old.sampled_groups[stays]].astype(np.int64),
        chances=old.chances[stays],
    )
