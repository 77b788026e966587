"""Sums over each group's rows, which the last pass takes: for its traits, and for its mean.

A trait is a numeric feature, or one level of a categorical one.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch

from torchsan.backends.indexing import add_rows
from torchsan.backends.interface import Span
from torchsan.common.floors import TINY
from torchsan.data.grouped import GroupedData
from torchsan.inference.runtime.processes import Processes
from torchsan.metaclusters.checks import OutlierBounds, membership
from torchsan.metaclusters.diagnosis import Diagnosis
from torchsan.results.last_pass import Addition, RowBlock
from torchsan.results.rows import MIN_DISCLOSED_ROWS, GroupMoments

MOST_TRAITS = 60
RAREST_LEVEL = 0.005


class TraitList(NamedTuple):
    """Each field is (T,)."""

    features: np.ndarray
    levels: np.ndarray  # NaN for a numeric feature
    centre: np.ndarray  # taken off before squaring, so that a timestamp keeps its digits

    @classmethod
    def of(cls, diagnosis: Diagnosis, sample_places: np.ndarray) -> Self:
        """The MOST_TRAITS that differ most between the atoms, in the features' order."""
        values, _, atoms = diagnosis.sample.take(~diagnosis.strays)
        candidates = _candidates(diagnosis, values, np.diff(sample_places, prepend=-1) > 0)
        traits = cls(*map(np.array, zip(*candidates, strict=True)))
        if len(traits.features) <= MOST_TRAITS:
            return traits
        n_cells, sums, squares = traits.moments(values, atoms, atoms.max() + 1)
        explained = (sums**2 / n_cells.clip(1)).sum(0) / squares.sum(0).clip(TINY)
        kept = np.sort(np.argsort(-explained, kind="stable")[:MOST_TRAITS])
        return cls(*(field[kept] for field in traits))

    def cells(self, values: np.ndarray) -> np.ndarray:
        """(T, n): the traits of rows (n, d), less the centre. NaN for an empty cell."""
        cells = values.T[self.features]
        for trait in np.flatnonzero(~np.isnan(self.levels)):
            line = cells[trait]
            cells[trait] = np.where(np.isnan(line), np.nan, line == self.levels[trait])
        cells -= self.centre[:, None]
        return cells

    def moments(self, values: np.ndarray, sets: np.ndarray, n_sets: int) -> np.ndarray:
        """(3, n_sets, T): the count, sum and sum of squares of rows (n, d) in these sets (n,)."""
        cells = self.cells(values).T
        members = membership(sets, n_sets).T
        filled = np.nan_to_num(cells)
        return np.array([members @ ~np.isnan(cells), members @ filled, members @ filled**2])


def _candidates(
    diagnosis: Diagnosis, inliers: np.ndarray, is_distinct: np.ndarray
) -> Iterator[tuple[int, float, float]]:
    """Each possible trait's feature, level and mean. A row with a weight recurs in the sample."""
    for feature, column in enumerate(inliers.T):
        n_cells = int(np.count_nonzero(~np.isnan(column)))
        levels = diagnosis.posterior.family.levels_of(feature)
        if levels is None:
            yield feature, np.nan, np.nansum(column) / max(n_cells, 1)
            continue
        distinct = diagnosis.sample.values[is_distinct, feature]
        may_be_named = (distinct[:, None] == levels).sum(0) >= MIN_DISCLOSED_ROWS
        if may_be_named.any():  # if none may, as in a tiny table, all are needed as traits
            levels = levels[may_be_named]
        for level in levels:
            count = np.count_nonzero(column == level)
            if count >= RAREST_LEVEL * n_cells:
                yield feature, level, count / max(n_cells, 1)


class SumsByGroup:
    """Each group's sums (J, T) of the first few powers of T cells, and its numbers of cells."""

    def __init__(self, data: GroupedData, n_cells: int, n_powers: int) -> None:
        self._n_powers = n_powers
        self._n_counts = n_cells if data.has_gaps else 1
        shape = data.n_groups, self._n_counts + n_powers * n_cells
        self._sums = np.asarray(data.allocate(np.float64, shape))
        self._sums[:] = 0

    def addition(self, span: Span, cells: np.ndarray, left_out: np.ndarray | None) -> Addition:
        """Of the rows' cells (T, n), but for the rows that are `left_out` (n,)."""
        terms = np.empty((self._sums.shape[1], span.n_rows))
        counts = terms[: self._n_counts]
        powers = terms[self._n_counts :].reshape(self._n_powers, *cells.shape)
        counts[:] = cells[: self._n_counts] == cells[: self._n_counts]
        powers[0] = cells if counts.all() else np.nan_to_num(cells)
        if left_out is not None and left_out.any():
            terms[:, left_out] = 0
        for power in range(1, self._n_powers):
            np.multiply(powers[power - 1], powers[0], out=powers[power])
        if span.weights is not None:
            terms *= span.weights
        if span.has_runs:
            terms = np.add.reduceat(terms, span.offsets[:-1], axis=1)
        return partial(
            add_rows, torch.from_numpy(self._sums), span.groups, torch.from_numpy(terms).T
        )

    def planes(self, processes: Processes) -> list[np.ndarray]:
        """The numbers of cells, which are (J, 1) without gaps, and then each power's sums."""
        sums = processes.sum(torch.from_numpy(self._sums))[0].numpy()
        powers = sums[:, self._n_counts :]
        return [sums[:, : self._n_counts], *np.split(powers, self._n_powers, axis=1)]


class MomentSums:
    """Each group's moments of the traits. Strays are left out, or a few would set the scale."""

    def __init__(self, data: GroupedData, traits: TraitList) -> None:
        self._data = data.original_rows
        self._traits = traits
        self._sums = SumsByGroup(self._data, len(traits.features), n_powers=2)

    def observe(self, block: RowBlock) -> Addition:
        return self._sums.addition(block.span, self._traits.cells(block.values), block.strays)

    def result(self, processes: Processes) -> GroupMoments:
        shape = 3, self._data.n_groups, len(self._traits.features)
        moments = self._data.allocate(np.float64, shape)
        moments[0], moments[1], moments[2] = self._sums.planes(processes)
        return GroupMoments(np.array(self._traits), moments)


class MeanSums:
    """Each group's mean, with wild values drawn in."""

    def __init__(self, data: GroupedData, bounds: OutlierBounds) -> None:
        self._bounds = bounds
        self._sums = SumsByGroup(data.original_rows, len(bounds.centre), n_powers=1)

    def observe(self, block: RowBlock) -> Addition:
        cells = (self._bounds.clipped(block.values) - self._bounds.centre).T
        return self._sums.addition(block.span, cells, None)

    def result(self, processes: Processes) -> np.ndarray:
        """(J, d). A feature that a group lacks is at its centre."""
        n_cells, sums = self._sums.planes(processes)
        return self._bounds.centre + sums / np.where(n_cells > 0, n_cells, 1)
