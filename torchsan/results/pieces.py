"""The last pass over the rows: each one's piece of a population, and whether it is a stray."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import LabelCodes
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.posterior.labels import in_input_order
from torchsan.inference.runtime.threads import parallel_map
from torchsan.metaclusters.checks import OutlierBounds, membership
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.diagnosis import Diagnosis
from torchsan.metaclusters.space import coordinates
from torchsan.results.counting import CHUNK_ROWS, cross_table, in_sorted_order
from torchsan.results.gaps import estimate_shares
from torchsan.results.groups import GroupResults
from torchsan.results.quantiles import Described, Quantiles
from torchsan.results.rows import LabelledRows, RowResults

# Sees each run of sorted rows with its pieces (n,) and their probabilities (M, n), on any thread.
PieceObserver = Callable[[slice, np.ndarray, np.ndarray], None]


class PopulationProbabilities:
    """Keeps each row's probability of its own population, for the cut `of_piece` (M,)."""

    def __init__(self, data: GroupedData, of_piece: np.ndarray) -> None:
        self._data = data
        self._of_piece = of_piece
        self._joining = membership(of_piece).T.tocsr()
        self._sorted = data.allocate(np.float32)

    def record(self, chunk: slice, pieces: np.ndarray, probabilities: np.ndarray) -> None:
        """A `PieceObserver`."""
        own = self._of_piece[pieces], np.arange(len(pieces))
        self._sorted[chunk] = (self._joining @ probabilities)[own].clip(max=1)

    def in_input_order(self) -> np.ndarray:
        return in_input_order(self._data, self._sorted)


def assign_rows_to_pieces(
    rows: LabelledRows,
    data: GroupedData,
    diagnosis: Diagnosis,
    consensus: Consensus | None,
    known: LabelCodes | None = None,
    log_densities: np.ndarray | None = None,
) -> RowResults:
    """The rows with their pieces, strays and quantiles. With no `consensus`, a piece is an atom.

    A row with a `known` label takes a piece of the population with that number. The sorted rows'
    `log_densities` (N,) under the pieces are filled in.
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
        recorder.record if recorder else None,
        known and known.codes,
        log_densities,
    )
    rows = replace(rows, second_fit_pieces=pieces, strays=strays)
    summaries: dict[str, Any] = {
        "sample": diagnosis.sample,
        "quantiles": Quantiles.of(data, rows.pieces),
        "described": Described.of(data, rows.pieces),
        "population_probabilities": recorder and recorder.in_input_order(),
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


def label_rows(
    posterior: Posterior,
    outlier_bounds: OutlierBounds,
    consensus: Consensus | None,
    data: GroupedData,
    atoms: np.ndarray,
    observer: PieceObserver | None = None,
    known: np.ndarray | None = None,
    log_densities: np.ndarray | None = None,
) -> tuple[np.ndarray | None, np.ndarray]:
    """Each row's piece if there is a consensus, and whether it is a stray: (N,) in input order.

    The rows' `atoms` (N,), in that order too, serve to fill in gaps. `known` (N,) gives some
    sorted rows' populations, and is −1 for the others.
    """
    data = data.original_rows
    # A code is 2 × the piece, plus 1 for a stray: reordering one array is faster than two.
    codes = data.allocate(np.int16)
    # Without gaps the atoms are never read, so any array will do.
    sorted_atoms = in_sorted_order(data, atoms) if data.has_gaps and consensus else codes

    def label(chunk: slice) -> None:
        rows = data.rows(chunk)
        values = posterior.family.comparable(rows)
        codes[chunk] = outlier_bounds.strays_among(rows, values)
        if consensus is None:
            return
        points = coordinates(posterior, values, sorted_atoms[chunk])
        if observer is None:
            codes[chunk] += 2 * consensus.label(points)
            return
        probabilities = np.empty((len(consensus), len(points)))
        scores = None if log_densities is None else log_densities[chunk]
        pieces = consensus.label(points, probabilities, scores)
        if known is not None:
            given = np.flatnonzero(known[chunk] >= 0)
            allowed = consensus.populations[:, None] == known[chunk][given]
            pieces[given] = np.where(allowed, probabilities[:, given], -1).argmax(0)
            probabilities[:, given] = np.eye(len(consensus))[:, pieces[given]]
        codes[chunk] += 2 * pieces
        observer(chunk, pieces, probabilities)

    for _ in parallel_map(label, data.chunks(CHUNK_ROWS)):
        pass  # each chunk writes to its own rows
    codes = in_input_order(data, codes)
    strays = data.allocate(np.bool_)
    for chunk in data.chunks():
        strays[chunk] = codes[chunk] & 1
        codes[chunk] >>= 1
    return (None if consensus is None else codes), strays
