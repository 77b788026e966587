"""Keeping the rows that the pieces explain worst, in which rare populations are then sought."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from torchsan.data.grouped import GroupedData
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.runtime.processes import Processes
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.diagnosis import Diagnosis
from torchsan.metaclusters.rare import WORST_ROWS, WorstRows, with_rare_populations
from torchsan.metaclusters.space import coordinates
from torchsan.results.last_pass import Addition, RowBlock
from torchsan.results.rows import RareRows

ROWS_OF_RARE = 2000  # at most so many are kept to describe them


def may_have_rare(diagnosis: Diagnosis) -> bool:
    """Otherwise each rare combination of categories, or episode of a series, would count as one."""
    only_numbers = len(diagnosis.numeric) == diagnosis.sample.values.shape[1]
    return only_numbers and diagnosis.run_length <= 1


class Scored(NamedTuple):
    places: np.ndarray  # (m,), as the data holds its rows
    scores: np.ndarray  # (m,)
    values: np.ndarray  # (m, d)

    def take(self, rows: np.ndarray) -> "Scored":
        return Scored(*(field[rows] for field in self))


class WorstExplained:
    """The rows whose log-density is lower than all but WORST_ROWS of them have."""

    def __init__(self, data: GroupedData, processes: Processes) -> None:
        self._data = data
        self._processes = processes
        self._limit = np.inf
        self._parts = [
            Scored(np.zeros(0, int), np.zeros(0, np.float32), np.zeros((0, data.n_features)))
        ]
        self._n_kept = 0

    def observe(self, block: RowBlock) -> Addition:
        scores = block.log_densities.astype(np.float32)
        # Another thread may lower the limit meanwhile. A stale one only lets in extra candidates.
        low = np.flatnonzero(scores < self._limit)
        return partial(
            self._keep, Scored(block.span.rows.start + low, scores[low], block.values[low])
        )

    def _keep(self, part: Scored) -> None:
        self._parts.append(part)
        self._n_kept += len(part.places)
        if self._n_kept > 1.5 * WORST_ROWS:
            self._lowest()

    def _lowest(self) -> Scored:
        rows = Scored(*map(np.concatenate, zip(*self._parts, strict=True)))
        rows = rows.take(rows.scores < self._limit)
        if len(rows.places) >= WORST_ROWS:
            self._limit = float(np.partition(rows.scores, WORST_ROWS - 1)[WORST_ROWS - 1])
            rows = rows.take(rows.scores < self._limit)
        self._parts = [rows]
        self._n_kept = len(rows.places)
        return rows

    def populations(
        self, consensus: Consensus, posterior: Posterior
    ) -> tuple[Consensus, RareRows] | None:
        """If there are rare ones among these rows: pieces for them too, and some of their rows."""
        of_each = self._processes.gather((self._lowest(), self._limit))
        self._parts = [part for part, _ in of_each]
        self._limit = min(limit for _, limit in of_each)
        rows = self._lowest()
        rows = rows.take(~np.isnan(rows.values).any(1))
        # The values settle ties, so that the input's order decides nothing.
        index, _, values = rows.take(np.lexsort((rows.values.sum(1), rows.scores)))
        if not len(index):
            return None
        data = self._data
        placed = coordinates(posterior, values, index)
        points = consensus.space.reaching(placed).place(placed)
        worst = WorstRows(points, consensus.label(placed), self._limit, data.n_rows)
        consensus, members = with_rare_populations(consensus, worst)
        if not len(members):
            return None
        members = members[:: 1 + len(members) // ROWS_OF_RARE]
        members = members[index[members].argsort()]
        consensus = replace(consensus, space=consensus.space.reaching(placed[members]))
        places = _input_places(data, index[members])
        in_input_order = index[members].searchsorted(data.positions[places])
        return consensus, RareRows(values[members][in_input_order], places)


def _input_places(data: GroupedData, index: np.ndarray) -> np.ndarray:
    """Where these of the data's rows (ascending) are in the input, ascending."""
    if data.unsorted is not None:
        return index
    found = (x.start + np.flatnonzero(np.isin(data.positions[x], index)) for x in data.chunks())
    return np.concatenate(list(found))
