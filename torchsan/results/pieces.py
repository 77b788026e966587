"""The rows' pieces of populations, and what is counted and summed up by them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import LabelCodes
from torchsan.inference.posterior.labels import in_input_order
from torchsan.inference.runtime.processes import Processes
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.diagnosis import Diagnosis
from torchsan.results.counting import cross_table
from torchsan.results.gaps import estimate_shares
from torchsan.results.groups import GroupResults
from torchsan.results.last_pass import HOST_ALONE, Hardware, RowBlock, RowObserver, label_rows
from torchsan.results.quantiles import Described, Quantiles
from torchsan.results.rows import LabelledRows, RowResults


class PopulationProbabilities:
    """Keeps each row's probability of its own population, for the cut `of_piece` (M,)."""

    def __init__(self, data: GroupedData, of_piece: np.ndarray) -> None:
        self._data = data
        self._of_piece = of_piece
        self._joining = membership(of_piece).T.toarray().astype(np.float32)
        self._sorted = data.allocate(np.float32)

    def record(self, chunk: slice, pieces: np.ndarray, probabilities: np.ndarray) -> None:
        """From some rows' pieces (n,), and their probabilities (M, n) of each."""
        own = self._of_piece.take(pieces) * len(pieces) + np.arange(len(pieces))
        self._sorted[chunk] = (self._joining @ probabilities).take(own).clip(max=1)

    def observe(self, block: RowBlock) -> None:
        self.record(block.span.rows, block.pieces, block.probabilities)

    def in_input_order(self, processes: Processes | None = None) -> np.ndarray:
        if processes is not None:
            processes.fill_in(self._sorted)
        return in_input_order(self._data, self._sorted)


def assign_rows_to_pieces(
    rows: LabelledRows,
    data: GroupedData,
    diagnosis: Diagnosis,
    consensus: Consensus | None,
    known: LabelCodes | None = None,
    observers: Sequence[RowObserver] = (),
    hardware: Hardware = HOST_ALONE,
) -> RowResults:
    """The rows with their pieces, strays and quantiles. With no `consensus`, a piece is an atom.

    A row with a `known` label takes a piece of the population with that number. See
    `label_rows`.
    """
    bounds = diagnosis.outlier_bounds
    if isinstance(rows, RowResults) and rows.rare is not None:
        bounds = bounds.with_crowds(rows.rare.values)
    of_piece = None if consensus is None else consensus.populations
    recorder = None if of_piece is None else PopulationProbabilities(data.original_rows, of_piece)
    pieces, strays = label_rows(
        diagnosis.posterior,
        bounds,
        consensus,
        data,
        rows.atoms,
        [*observers, recorder.observe] if recorder else observers,
        known and known.codes,
        hardware,
    )
    rows = replace(rows, second_fit_pieces=pieces, strays=strays)
    summaries: dict[str, Any] = {
        "sample": diagnosis.sample,
        "quantiles": Quantiles.of(data, rows.pieces),
        "described": Described.of(data, rows.pieces),
        "population_probabilities": recorder and recorder.in_input_order(hardware.processes),
        "scored_cut": of_piece,
    }
    if isinstance(rows, RowResults):
        return replace(rows, **summaries)
    return RowResults(**vars(rows), **summaries)


def count_pieces_by_group(
    groups: GroupResults,
    rows: RowResults,
    data: GroupedData,
    diagnosis: Diagnosis,
    consensus: Consensus | None,
) -> GroupResults:
    """The groups with their counts of the rows' pieces, and any estimated shares."""
    shape = groups.atom_counts.shape
    counts = None
    shares = None
    if consensus is not None:
        shape = len(groups), len(consensus)
        counts = cross_table(rows.groups, rows.pieces, shape)
    if data.has_gaps or diagnosis.fixed_classes:
        shares = estimate_shares(diagnosis.posterior, consensus, groups, data)
    elif rows.weights is not None:
        shares = cross_table(rows.groups, rows.pieces, shape, rows.weights) / groups.totals[:, None]
    return replace(groups, second_fit_counts=counts, estimated_shares=shares)
