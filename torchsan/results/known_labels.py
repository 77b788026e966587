"""Remaking a fit's populations from the labels that some of its rows have."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.text import plural
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import LabelCodes
from torchsan.data.reading.other_columns import checked_labels
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.naming import Naming
from torchsan.metaclusters.populations import MOST_WEIGHTED_GROUPS
from torchsan.metaclusters.smooth import Points, likeliest
from torchsan.metaclusters.space import as_points, coordinates
from torchsan.metaclusters.supervised import Clusters, discriminant
from torchsan.results.counting import in_sorted_order
from torchsan.results.cutting import original_labels, with_consensus
from torchsan.results.result import FitResult

ROWS_PER_LABEL = 2000  # at most, to learn it from


def with_known_labels(fit: FitResult, data: GroupedData) -> FitResult:
    """`fit` has the automatic cut, which shows where rows resemble no label."""
    labels = _in_use(data)
    rng = np.random.default_rng(SUMMARY_SEED)
    inliers = fit.inliers
    space, points = as_points(fit.posterior, fit.sample.take(~fit.diagnosis.strays), rng)
    by_group, by_piece = _labelled_counts(fit, data, labels)
    by_label = by_piece.sum(1)

    index = _stratified_sample(data, labels, by_label, rng)
    codes = np.array(labels.codes[index])
    values = fit.posterior.family.comparable(data.rows(index))
    rows = coordinates(fit.posterior, values, in_sorted_order(data, fit.rows.atoms)[index])
    weights = (by_label / np.bincount(codes))[codes]
    labelled = Points(space.place(rows), np.zeros_like(codes), weights, points.least_variance)

    tree = [level.labels for level in fit.builder.populations.tree.levels]
    clusters = Clusters(inliers.pieces, fit.cuts.obs.of_piece, by_piece, tree)
    labelling_rates = (by_group / fit.groups.sizes)[inliers.groups]
    pieces, of_piece = discriminant(labelled, codes, points, labelling_rates, clusters, rng)

    n_pieces = len(of_piece)
    assigned = membership(likeliest(pieces.terms(), points.values), n_pieces)
    counts = (membership(points.groups).T @ assigned)[:MOST_WEIGHTED_GROUPS].toarray()
    no_steps = np.zeros(n_pieces, bool)
    no_repeats = np.zeros((1, 1, n_pieces))
    consensus = Consensus(space, pieces, of_piece, no_steps, counts, no_repeats)
    fit = with_consensus(fit, consensus, data, labels)
    return _named(fit, of_piece, labels.names, int(by_label.sum()))


def _in_use(data: GroupedData) -> LabelCodes:
    """The labels, less any whose rows have all been held out."""
    assert data.labels is not None
    column, names, old = data.labels
    used = np.setdiff1d(np.concatenate([np.unique(old[chunk]) for chunk in data.chunks()]), -1)
    if len(used) == len(names):
        return data.labels
    codes = data.allocate(np.int32)
    for chunk in data.chunks():
        codes[chunk] = np.where(old[chunk] < 0, -1, used.searchsorted(old[chunk]))
    return checked_labels(LabelCodes(column, [names[i] for i in used], codes))


def _named(
    fit: FitResult, of_piece: np.ndarray, labels: Sequence[str], n_labelled: int
) -> FitResult:
    """The first populations of the pieces (M,) are the labels, and any others get no name."""
    reason = f"The labels of {plural(n_labelled, 'row')} name {plural(len(labels), 'population')}."
    if n_unnamed := of_piece.max() + 1 - len(labels):
        reason += f" The rows that resemble no label form {n_unnamed} more."
    cut = fit.builder.populations.from_labels(of_piece, reason)
    names = tuple(labels[i] if i < len(labels) else "" for i in original_labels(cut, of_piece))
    naming = Naming.plain(len(cut), fixed=True)._replace(names=names)
    return fit.with_partition(cuts=fit.cuts._replace(obs=replace(cut, own_naming=naming)))


def _labelled_counts(
    fit: FitResult, data: GroupedData, labels: LabelCodes
) -> tuple[np.ndarray, np.ndarray]:
    """The labelled rows in each group (J,), and each label's rows at each piece (labels, M)."""
    by_group = np.zeros(fit.n_groups)
    by_piece = np.zeros((len(labels.names), len(fit.cuts.obs.of_piece)))
    for chunk in data.chunks():
        codes = labels.codes[data.positions_of(chunk)]
        known = codes >= 0
        np.add.at(by_group, fit.rows.groups[chunk][known], 1)
        np.add.at(by_piece, (codes[known], fit.rows.pieces[chunk][known]), 1)
    return by_group, by_piece


def _stratified_sample(
    data: GroupedData, labels: LabelCodes, sizes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Rows: about ROWS_PER_LABEL of each label, or all that it has."""
    rates = np.append(ROWS_PER_LABEL / sizes, 0)  # the last is for an unlabelled row
    chosen = []
    for chunk in data.chunks():
        codes = labels.codes[chunk]
        chosen.append(chunk.start + np.flatnonzero(rng.random(len(codes)) < rates[codes]))
    return np.concatenate(chosen)
