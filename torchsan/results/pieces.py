"""The last pass over the rows: each one's piece of a population, and whether it is a stray."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import Coded
from torchsan.inference.posterior.labels import in_input_order
from torchsan.inference.runtime.threads import spread, threaded
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.consensus import Consensus, find_consensus
from torchsan.metaclusters.space import coordinates
from torchsan.results.clustering import count_atoms
from torchsan.results.drift import score_some
from torchsan.results.gaps import ExpectedCounts, estimate_shares, labels_would_mislead
from torchsan.results.record import FitRecord, label_frequencies, with_pieces_of
from torchsan.results.sample import Described, Quantiles
from torchsan.results.summaries.traits import sum_by_group

FitT = TypeVar("FitT", bound=FitRecord)
# Sees each run of sorted rows with its pieces (n,) and their probabilities (M, n), on any thread.
PieceObserver = Callable[[slice, np.ndarray, np.ndarray], None]

CHUNK_ROWS = 1 << 16


@threaded()
def with_pieces(fit: FitT, data: GroupedData) -> FitT:
    """Add the pieces, strays and summaries to a fit. The atoms serve as pieces where they can."""
    if labels_would_mislead(fit, data):
        expected = ExpectedCounts.of(fit.posterior, data, fit.n_obs_clusters)
        fit = fit.changed(expected_counts=expected)
    elif fit.row_weights is not None:
        fit = fit.changed(expected_counts=_weights_at(fit, fit.obs_clusters, fit.n_obs_clusters))
    cutter, consensus = fit.cutter, None
    # The rows of a unit share an atom, and must share a population.
    if data.source is None and cutter.reads_sample and not cutter.atoms_are_populations:
        sample = fit.sample.take(~cutter.strays)
        consensus = find_consensus(
            fit.posterior, sample, fit.model.max_obs_clusters, fit.run_length, cutter.may_step
        )
    fit = _with_rows_labelled(fit, consensus, data)
    if fit.group_clusters is not None and (blank := fit.blank_groups).any():
        chances = np.array(fit.group_probabilities)
        chances[blank] = label_frequencies(fit.group_clusters[blank], fit.group_clusters[~blank])
        fit = fit.changed(group_probabilities=chances)
    if data.extras or data.group_extras or data.source:
        fit = fit.changed(stored_log_densities=score_some(fit, data, np.arange(data.n_groups)))
    with_pieces_of(fit, cutter)
    return fit.changed(group_moments=sum_by_group(fit, data.source or data))


@threaded()
def with_consensus(
    fit: FitT, consensus: Consensus, data: GroupedData, known: Coded | None = None
) -> FitT:
    """The fit with these pieces in place of its own, and not yet cut.

    A row with a `known` label takes a piece of the population with that number.
    """
    fit = _with_rows_labelled(fit, consensus, data, known)
    return replace(
        fit, stored_cuts=None
    )  # unlike `changed`, this forgets the old pieces' summaries


def _with_rows_labelled(
    fit: FitT, consensus: Consensus | None, data: GroupedData, known: Coded | None = None
) -> FitT:
    if consensus is None or known is None:
        pieces, strays = label_rows(fit, consensus, data, fit.obs_clusters)
    else:
        chances, joining = data.allocate(np.float32), membership(consensus.populations).T

        def record(chunk: slice, pieces: np.ndarray, probabilities: np.ndarray) -> None:
            own = consensus.populations[pieces], np.arange(len(pieces))
            chances[chunk] = (joining @ probabilities)[own].clip(max=1)

        pieces, strays = label_rows(fit, consensus, data, fit.obs_clusters, record, known.codes)
        fit = fit.changed(label_probabilities=in_input_order(data, chances))
    quantiles = Quantiles.of(data, row_pieces := fit.obs_clusters if pieces is None else pieces)
    fit = fit.changed(described=Described.of(data, row_pieces))
    fit = fit.changed(
        consensus=consensus, stored_pieces=pieces, strays=strays, stored_quantiles=quantiles
    )
    if labels_would_mislead(fit, data):
        return fit.changed(estimated_shares=estimate_shares(fit, data))
    if fit.row_weights is None:
        return fit
    totals = _weights_at(fit, row_pieces, len(consensus or ()) or fit.n_obs_clusters)
    return fit.changed(estimated_shares=totals / fit.group_totals[:, None])


def _weights_at(fit: FitRecord, labels: np.ndarray, n_labels: int) -> np.ndarray:
    return count_atoms(fit.row_groups, labels, (fit.n_groups, n_labels), fit.row_weights)


def in_sorted_order(data: GroupedData, labels: np.ndarray) -> np.ndarray:
    """Atoms or pieces (N,), moved from the order of the input to that of the sorted rows."""
    result = data.allocate(np.int16)
    for chunk in data.chunks():
        result[data.positions[chunk]] = labels[chunk]
    return result


def label_rows(
    fit: FitRecord,
    consensus: Consensus | None,
    data: GroupedData,
    atoms: np.ndarray,
    observer: PieceObserver | None = None,
    known: np.ndarray | None = None,
) -> tuple[np.ndarray | None, np.ndarray]:
    """Each row's piece if there is a consensus, and whether it is a stray: (N,) in input order.

    The rows' `atoms` (N,), in that order too, serve to fill in gaps. `known` (N,) gives some
    sorted rows' populations, and is −1 for the others.
    """
    data, fence, posterior = data.source or data, fit.fence, fit.posterior
    # A code is 2 × the piece, plus 1 for a stray: reordering one array is faster than two.
    codes = data.allocate(np.int16)
    # Without gaps the atoms are never read, so any array will do.
    sorted_atoms = in_sorted_order(data, atoms) if data.has_gaps and consensus else codes

    def label(chunk: slice) -> None:
        values = posterior.family.comparable(read := data.rows(chunk))
        codes[chunk] = fence.strays_among(read, values)
        if consensus is not None:
            rows = coordinates(posterior, values, sorted_atoms[chunk])
            chances = None if observer is None else np.empty((len(consensus), len(rows)))
            pieces = consensus.label(rows, chances)
            if known is not None and chances is not None:
                given = np.flatnonzero(known[chunk] >= 0)
                allowed = consensus.populations[:, None] == known[chunk][given]
                pieces[given] = np.where(allowed, chances[:, given], -1).argmax(0)
                chances[:, given] = np.eye(len(consensus))[:, pieces[given]]
            codes[chunk] += 2 * pieces
            if observer is not None and chances is not None:
                observer(chunk, pieces, chances)

    for _ in spread(label, data.chunks(CHUNK_ROWS)):
        pass  # each chunk writes to its own rows
    codes, strays = in_input_order(data, codes), data.allocate(np.bool_)
    for chunk in data.chunks():
        codes[chunk], strays[chunk] = codes[chunk] >> 1, codes[chunk] & 1
    return (None if consensus is None else codes), strays
