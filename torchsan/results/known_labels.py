"""Remaking a fit's populations from the labels that some of its rows have."""

from dataclasses import replace

import numpy as np

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.text import plural
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import Coded
from torchsan.data.reading.carried import checked_labels
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.naming import Naming
from torchsan.metaclusters.populations import MOST_OWNERS
from torchsan.metaclusters.smooth import Points, likeliest
from torchsan.metaclusters.space import as_points, coordinates
from torchsan.metaclusters.supervised import Clusters, discriminant
from torchsan.results.cutting import with_consensus
from torchsan.results.pieces import in_sorted_order
from torchsan.results.result import FitResult

ROWS_A_LABEL = 2000  # at most, to learn it from


def with_known_labels(fit: FitResult, data: GroupedData) -> FitResult:
    """`fit` has the automatic cut, which shows where rows resemble no label."""
    labels = _in_use(data)
    rng, sample = (
        np.random.default_rng(SUMMARY_SEED),
        fit.sample.take(tame := ~fit.diagnosis.strays),
    )
    space, points = as_points(fit.posterior, sample, rng)
    by_group, by_piece = _counts(fit, data, labels)
    by_label = by_piece.sum(1)
    index = _some_of_each(data, labels, by_label, rng)
    codes, values = np.array(labels.codes[index]), fit.posterior.family.comparable(data.rows(index))
    rows = coordinates(fit.posterior, values, in_sorted_order(data, fit.rows.atoms)[index])
    weights = (by_label / np.bincount(codes))[codes]
    known = Points(space.place(rows), 0 * codes, weights, points.least_variance)
    tree = [level.labels for level in fit.builder.populations.tree.levels]
    clusters = Clusters(fit.rows.sample_pieces[tame], fit.cuts.obs.of_piece, by_piece, tree)
    rates = (by_group / fit.groups.sizes)[sample.groups]
    pieces, of_piece = discriminant(known, codes, points, rates, clusters, rng)

    found = membership(likeliest(pieces.scorer(), points.values), len(of_piece))
    counts = (membership(points.groups).T @ found)[:MOST_OWNERS].toarray()
    no_repeats, no_steps = np.zeros((1, 1, len(of_piece))), np.zeros(len(of_piece), bool)
    consensus = Consensus(space, pieces, of_piece, no_steps, counts, no_repeats)
    return _named(with_consensus(fit, consensus, data, labels), labels, int(by_label.sum()))


def _in_use(data: GroupedData) -> Coded:
    """The labels, less any whose rows have all been held out."""
    assert data.labels is not None
    column, names, old = data.labels
    used = np.setdiff1d(np.concatenate([np.unique(old[chunk]) for chunk in data.chunks()]), -1)
    if len(used) == len(names):
        return data.labels
    codes = data.allocate(np.int32)
    for chunk in data.chunks():
        codes[chunk] = np.where(old[chunk] < 0, -1, used.searchsorted(old[chunk]))
    return checked_labels(Coded(column, [names[i] for i in used], codes))


def _named(fit: FitResult, labels: Coded, n_labelled: int) -> FitResult:
    assert fit.consensus is not None
    of_piece, k = fit.consensus.populations, len(labels.names)
    reason = f"The labels of {plural(n_labelled, 'row')} name {plural(k, 'population')}."
    if new := of_piece.max() + 1 - k:
        reason += f" The rows that resemble no label form {new} more."
    cut = fit.builder.populations.from_labels(of_piece, reason)
    origins = of_piece[np.unique(cut.of_piece, return_index=True)[1]]
    names = tuple(labels.names[i] if i < k else "" for i in origins)
    naming = Naming.plain(len(cut), fixed=True)._replace(names=names)
    return fit.with_partition(cuts=fit.cuts._replace(obs=replace(cut, own_naming=naming)))


def _counts(fit: FitResult, data: GroupedData, labels: Coded) -> tuple[np.ndarray, np.ndarray]:
    """The labelled rows in each group (J,), and each label's rows at each piece (labels, M)."""
    by_group = np.zeros(fit.n_groups)
    by_piece = np.zeros((len(labels.names), len(fit.cuts.obs.of_piece)))
    for chunk in data.chunks():
        known = (codes := labels.codes[data.positions[chunk]]) >= 0
        np.add.at(by_group, fit.rows.groups[chunk][known], 1)
        np.add.at(by_piece, (codes[known], fit.rows.pieces[chunk][known]), 1)
    return by_group, by_piece


def _some_of_each(
    data: GroupedData, labels: Coded, sizes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Sorted rows: about ROWS_A_LABEL of each label, or all that it has."""
    chances, chosen = np.r_[ROWS_A_LABEL / sizes, 0], []  # the last is for an unlabelled row
    for chunk in data.chunks():
        codes = labels.codes[chunk]
        chosen.append(chunk.start + np.flatnonzero(rng.random(len(codes)) < chances[codes]))
    return np.concatenate(chosen)
