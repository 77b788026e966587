"""Tracking populations and kinds from one fit to the next, so that they keep numbers and names.

The earlier fit labels the new data. Those "old" labels stand, except where the "fresh" ones of the
new fit's own cut clearly show something else: on real data, two automatic cuts never quite agree.

A "set" is a population or a kind, and its "members" are rows or groups. There are k old sets and
k' fresh ones.
"""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl
import torch
from scipy.spatial.distance import cdist

from torchsan.data.grouped import GroupedData
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.consensus import Consensus, consensus_within
from torchsan.metaclusters.cuts import Cut, GroupCut, RowCut
from torchsan.metaclusters.evidence import FEWEST_BESIDE_A_GAP, Evidence, Members
from torchsan.metaclusters.geometry import draw_rows, typical_rows
from torchsan.metaclusters.kinds import centres_of, place_groups
from torchsan.metaclusters.naming import MAJORITY, Naming, match_labels
from torchsan.metaclusters.sample import RowSample
from torchsan.metaclusters.settings import AUTO
from torchsan.metaclusters.space import coordinates
from torchsan.results.counting import cross_table, row_shares
from torchsan.results.cutting import original_labels, with_consensus
from torchsan.results.drift import centre_distances, reference_of, unlikely_below
from torchsan.results.labelled import COLUMNS
from torchsan.results.predicted import Predicted
from torchsan.results.prediction import predict
from torchsan.results.result import FitResult
from torchsan.results.summaries.similarity import FAR, group_points

CutT = TypeVar("CutT", bound=Cut)

SIMULATED_ROWS = 10_000
# What a fresh set needs to redraw the old ones, and what old ones need to merge.
LEAST_SEPARATION = 0.5
LEAST_STABILITY = 0.85
NOVEL_GROWTH = 10  # a part of an old population whose share grew this many times is a new one
FORGOTTEN_BELOW = 0.5  # a kind with fewer groups left, present or remembered, is dropped
MOST_REMEMBERED = 3  # groups in a kind's centre, which must keep up if the compositions drift
REASON = "The earlier fit's numbers and names are kept."
CHANGE_COLUMNS = {"of": str, "change": str, "before": int, "now": int, "name": str}
SHARE_COLUMNS = {"share_before": float, "share_now": float}


class Simulated(NamedTuple):
    """Rows like those that the earlier fit has seen, since it may hold none of them."""

    values: np.ndarray  # (m, d)
    weights: np.ndarray  # (m,): how many rows each stands for
    atoms: np.ndarray  # (m,) in the earlier fit
    pieces: np.ndarray  # (m,) likewise
    populations: np.ndarray  # (m,) likewise


class Earlier(NamedTuple):
    fit: FitResult
    predicted: Predicted  # its labels for the new data
    rows: Simulated
    keep: float  # the weight that its rows and groups still have


class Transitions(NamedTuple):
    """What becomes of members, by their old set and their fresh set. Each array is (k, k')."""

    counts: np.ndarray
    earlier_counts: np.ndarray  # how many of the earlier fit's members would fall there
    target: np.ndarray  # their set from now on
    linked: np.ndarray  # whether that set descends from their old one, and does not just border it
    user_cut: bool  # whether the user's labels or number made the fresh cut, which then stands

    def links(self, targets: np.ndarray) -> np.ndarray:
        """(k, len(targets)): the members that each old set gives to each of these sets.

        They are shared among its parts as its earlier members would be, so that the part most
        like it inherits its number, however small.
        """
        n_old, n_fresh = self.counts.shape
        old = np.indices(self.counts.shape)[0]
        now, before = np.zeros((2, n_old, n_old + n_fresh))
        np.add.at(now, (old, self.target), self.counts * self.linked)
        np.add.at(before, (old, self.target), self.earlier_counts * self.linked)
        # The new members count as one more, which settles a tie and keeps every link.
        likeness = np.where(now > 0, before, 0) + row_shares(now)
        links = now.sum(1, keepdims=True) * row_shares(likeness)
        if not self.user_cut:  # a set that is only remembered is still itself
            absent = np.flatnonzero(links.sum(1) == 0)
            links[absent, absent] = 1
        return links[:, targets]


def track_labels(
    earlier: FitResult, fit: FitResult, data: GroupedData, as_read: GroupedData, keep: float = 0.0
) -> FitResult:
    """`fit`, of this data, under the earlier one's numbers and names, with a table of changes.

    In an update it also stands for the earlier rows and groups, of which `keep` is remembered.
    """
    predicted = predict(earlier, as_read.original_rows, all_new=True)
    history = Earlier(earlier, predicted, _simulate(earlier), keep)
    fit, populations, population_links = _track_populations(history, fit, data)
    kinds, kind_links = _track_kinds(history, fit)
    fit = fit.with_partition(cuts=fit.cuts._replace(obs=populations, groups=kinds))
    changes = _changes(earlier, fit, "obs", population_links)
    changes += _changes(earlier, fit, "groups", kind_links)
    table = pl.DataFrame(changes, CHANGE_COLUMNS | SHARE_COLUMNS, orient="row")
    return fit.with_partition(changes=table.with_columns(pl.col("name").replace("", None)))


# Populations


def _track_populations(
    earlier: Earlier, fit: FitResult, data: GroupedData
) -> tuple[FitResult, RowCut, np.ndarray]:
    """The fit with any new pieces, their cut, and the links to it from the old populations."""
    cut = fit.cuts.obs
    inliers = fit.inliers
    numbers = np.array(earlier.predicted.populations[inliers.places])
    old = earlier.fit.cuts.obs.naming.places(numbers)
    fresh = cut.of_piece[inliers.pieces]
    counts = cross_table(old, fresh, (len(earlier.fit.cuts.obs), len(cut)))
    points = coordinates(fit.posterior, inliers.values, inliers.atoms)
    members = Members(points, np.full(len(old), inliers.weight), old, fresh)
    evidence = Evidence(members, _earlier_members(earlier, fit))
    past = earlier.rows
    past_atoms, past_pieces = _label(fit, past.values)
    novel = _novel_populations(earlier, fit, counts, evidence, past_atoms, past_pieces)
    moves = _transitions(earlier.fit, fit, "obs", counts, novel, evidence)
    if moves.user_cut:
        return fit, *_with_old_naming(earlier.fit, "obs", cut, moves, np.arange(len(cut)))

    # Each present row and each remembered one now has a population. Make the pieces follow those.
    cell = past.populations, cut.of_piece[past_pieces]
    past_labels = np.where(moves.linked[cell], moves.target[cell], past.populations)
    weights = np.concatenate([members.weights, earlier.keep * past.weights])
    kept = weights > 0
    weights = weights[kept]
    labels = np.concatenate([moves.target[old, fresh], past_labels])[kept]
    rows = RowSample(
        np.concatenate([inliers.values, past.values]),
        np.concatenate([inliers.groups, np.full(len(past_atoms), -1)]),
        np.concatenate([inliers.atoms, past_atoms]),
    ).take(kept)
    if data.before_units is not None or (fit.consensus is None and earlier.fit.consensus is None):
        shape = fit.n_obs_clusters, labels.max() + 1
        votes = cross_table(rows.obs_clusters, labels, shape, weights)
        fallback = moves.target[counts.argmax(0), np.arange(len(cut))][cut.of_piece]
        winners = np.where(votes.any(1), votes.argmax(1), fallback)
        targets, of_piece = np.unique(winners, return_inverse=True)
    else:
        # The earlier pieces are the start, so that the borders move little. New sets bring theirs.
        start = np.concatenate([inliers.pieces, past_pieces])[kept]
        if (predicted := earlier.predicted.rows.second_fit_pieces) is not None:
            old_pieces = np.concatenate([predicted[inliers.places], past.pieces])[kept]
            start = np.where(labels < len(counts), -1 - old_pieces, start)
        consensus = consensus_within(fit.diagnosis, rows, weights, labels, start)
        targets, of_piece = np.unique(consensus.populations, return_inverse=True)
        consensus = _with_stability(replace(consensus, populations=of_piece), fit, points)
        fit = with_consensus(fit, consensus, data)
    cut = fit.builder.populations.from_labels(of_piece, REASON)
    targets = targets[original_labels(cut, of_piece)]
    return fit, *_with_old_naming(earlier.fit, "obs", cut, moves, targets)


def _simulate(fit: FitResult) -> Simulated:
    """Small atoms get more than their share of the rows, and so lower weights."""
    posterior = fit.posterior
    counts = posterior.starting_factors().counts_by_cluster.sum(0)
    sizes = (counts @ posterior.mixtures[0].atom_overlap[:-1]).numpy()
    n_draws = np.ceil(SIMULATED_ROWS * np.sqrt(sizes) / np.sqrt(sizes).sum()).astype(int)
    atoms = np.repeat(np.arange(len(sizes)), n_draws)
    estimate = posterior.family.point_estimate(posterior.reported_statistics())
    draws = draw_rows(posterior.family, {name: each[atoms] for name, each in estimate.items()}, 1)
    if draws is None:
        values, _, atoms = fit.sample.take(~np.isnan(fit.sample.values).any(1))
    else:
        values = draws[0].double().numpy()
    pieces = atoms if fit.consensus is None else _label(fit, values)[1]
    weights = sizes[atoms] / np.bincount(atoms)[atoms]
    return Simulated(values, weights, atoms, pieces, fit.cuts.obs.of_piece[pieces])


def _label(fit: FitResult, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The atoms and pieces (m,) of rows (m, d) that belong to no group."""
    family = fit.posterior.family
    rows = family.encode(typical_rows(family, values))
    log_likelihoods = family.log_predictive(fit.posterior.reported_statistics(), rows)
    log_sizes = torch.tensor(fit.groups.atom_sizes + 1.0).log()
    atoms = (log_likelihoods + log_sizes[:, None]).argmax(0).numpy()
    if fit.consensus is None:
        return atoms, atoms
    return atoms, fit.consensus.label(coordinates(fit.posterior, values, atoms))


def _earlier_members(earlier: Earlier, fit: FitResult) -> Members:
    """Its real rows where it has enough. Simulated ones lack any gap that lies within an atom."""
    values, weights, _, _, old = earlier.rows
    if earlier.fit.has_rows:
        cut = earlier.fit.cuts.obs
        real = earlier.fit.inliers
        real_old = cut.of_piece[real.pieces]
        needed = np.bincount(real_old, minlength=len(cut))[old] < FEWEST_BESIDE_A_GAP
        values = np.concatenate([real.values, values[needed]])
        weights = np.concatenate([np.full(len(real_old), real.weight), weights[needed]])
        old = np.concatenate([real_old, old[needed]])
    atoms, pieces = _label(fit, values)
    points = coordinates(fit.posterior, values, atoms)
    return Members(points, weights, old, fit.cuts.obs.of_piece[pieces])


def _novel_populations(
    earlier: Earlier,
    fit: FitResult,
    counts: np.ndarray,
    evidence: Evidence,
    past_atoms: np.ndarray,
    past_pieces: np.ndarray,
) -> np.ndarray:
    """(k',): which have grown much, or are mostly rows that the earlier fit finds unlikely."""
    weights = earlier.rows.weights
    if fit.consensus is None:  # an outlier atom joins a population only for lack of rows
        weights = weights * ~fit.diagnosis.outlier_atoms[past_atoms]
    past_fresh = fit.cuts.obs.of_piece[past_pieces]
    before = cross_table(earlier.rows.populations, past_fresh, counts.shape, weights)
    sources = counts.argmax(0)
    main_cells = sources, np.arange(len(sources))
    novel = NOVEL_GROWTH * row_shares(before)[main_cells] < row_shares(counts)[main_cells]
    training = reference_of(earlier.fit).log_densities
    if len(training):
        log_density = np.array(earlier.predicted.log_density[fit.inliers.places])
        unlikely = log_density < unlikely_below(training)
        novel |= np.bincount(evidence.now.fresh, unlikely, len(sources)) > MAJORITY * counts.sum(0)
    for fresh in np.flatnonzero(novel & counts.any(0)).tolist():
        novel[fresh] = evidence.of_novelty(sources[fresh], fresh)
    return novel


def _with_stability(consensus: Consensus, fit: FitResult, points: np.ndarray) -> Consensus:
    """The repeats of the fit's own second fit serve the new pieces too. `points`: its inliers."""
    if fit.consensus is None:
        return consensus
    shape = len(fit.consensus), len(consensus)
    moved = cross_table(fit.inliers.pieces, consensus.label(points), shape)
    return replace(consensus, overlaps=fit.consensus.overlaps @ row_shares(moved))


# Kinds


def _track_kinds(earlier: Earlier, fit: FitResult) -> tuple[GroupCut, np.ndarray]:
    """The cut into kinds, and the links to it from the old kinds."""
    old_cut = earlier.fit.cuts.groups
    cut = fit.cuts.groups
    old = old_cut.naming.places(earlier.predicted.kinds)
    counts = cross_table(old, cut.labels, (len(old_cut), len(cut)))
    points = earlier.predicted.points
    old_points = group_points(earlier.fit)
    nearest_fresh = cdist(old_points, centres_of(points, cut.labels)).argmin(1)
    evidence = Evidence(
        Members(points, np.ones(len(points)), old, cut.labels),
        Members(old_points, np.ones(len(old_points)), old_cut.labels, nearest_fresh),
    )
    novel = _novel_kinds(earlier, cut, counts)
    moves = _transitions(earlier.fit, fit, "groups", counts, novel, evidence)
    if moves.user_cut:
        return _with_old_naming(earlier.fit, "groups", cut, moves, np.arange(len(cut)))

    labels = moves.target[old, cut.labels]
    n_targets = len(old_cut) + len(cut)
    past_sizes, past_points, past_mixes = _remembered_groups(earlier, fit, moves, n_targets)
    members = membership(labels, n_targets).T
    sums = members @ group_points(fit) + past_sizes * past_points
    sizes = members.sum(1)[:, None] + past_sizes
    targets = np.flatnonzero(sizes >= FORGOTTEN_BELOW)
    centres = sums[targets] / sizes[targets]
    mixes = (past_mixes + _mixes(fit, labels, n_targets))[targets]
    # A kind that the user merged keeps the fresh kinds as its parts.
    merged = np.array(_naming(earlier.fit, "groups").fixed)[old] & _is_firm(cut)[cut.labels]
    parts = np.where(merged, cut.labels, 0)
    kinds = fit.builder.kinds.from_labels(targets.searchsorted(labels), centres, parts, REASON)
    kinds = replace(fit.builder.with_base_rates_for_blank_groups(kinds), mixes=mixes)
    return _with_old_naming(earlier.fit, "groups", kinds, moves, targets)


def _remembered_groups(
    earlier: Earlier, fit: FitResult, moves: Transitions, n_targets: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each target kind: its earlier groups' number (n, 1), centre (n, L) and `mixes` (n, L).

    They go where their kind goes, and are counted in the new fit's atoms.
    """
    old_cut = earlier.fit.cuts.groups
    cut = fit.cuts.groups
    heirs = moves.links(np.arange(n_targets)).argmax(1)
    old_mixes = old_cut.mixes
    if not len(old_mixes):
        old_mixes = _mixes(earlier.fit, old_cut.labels, len(old_cut))
    mixes = membership(heirs, n_targets).T @ (earlier.keep * old_mixes)

    def in_terms_of(labels: np.ndarray, n_labels: int) -> np.ndarray:
        shape = earlier.fit.n_obs_clusters, n_labels
        return mixes @ row_shares(cross_table(earlier.rows.atoms, labels, shape))

    atoms, pieces = _label(fit, earlier.rows.values)
    compared = in_terms_of(pieces if cut.by_pieces else atoms, len(cut.blur))
    sizes = mixes.sum(1, keepdims=True).clip(max=MOST_REMEMBERED)
    by_means = None
    if cut.means is not None and old_cut.means is not None:
        inherited = membership(heirs, n_targets).T.toarray() * old_mixes.sum(1)
        old_points = row_shares(inherited) @ old_cut.centres[:, len(old_cut.blur) :]
        by_means = cut.means.from_other(old_cut.means, old_points)
    elif cut.means is not None:  # the earlier fit knows only where its atoms lie
        rows = earlier.rows
        of_rows = (rows.values - cut.means.centre) @ cut.means.axes
        by_means = row_shares(in_terms_of(np.arange(len(of_rows)), len(of_rows))) @ of_rows
    points = place_groups(compared + 1e-12, cut.blur, by_means)
    return sizes, points, in_terms_of(atoms, fit.n_obs_clusters)


def _mixes(fit: FitResult, labels: np.ndarray, n_kinds: int) -> np.ndarray:
    """(n_kinds, L): the shares of the atoms, summed over each kind's groups."""
    return membership(labels, n_kinds).T @ row_shares(fit.groups.effective_atom_counts)


def _novel_kinds(earlier: Earlier, cut: GroupCut, counts: np.ndarray) -> np.ndarray:
    """(k',): which lie far from every old kind.

    All kinds may have drifted. So the one nearest to an old kind is still that kind, unless it
    has gone farther than that kind lay from the next.
    """
    old_cut = earlier.fit.cuts.groups
    centres = old_cut.parts if len(old_cut.parts) else old_cut.centres
    usual = np.median(cdist(group_points(earlier.fit), centres).min(1))
    by_group = cdist(earlier.predicted.points, centres).min(1)
    distances = np.array([np.median(by_group[cut.labels == kind]) for kind in range(len(cut))])
    sources = counts.argmax(0)
    is_nearest = distances == [distances[sources == source].min() for source in sources]
    to_next = centre_distances(old_cut).min(1)[sources]
    return _is_firm(cut) & (distances > FAR * usual) & (~is_nearest | (distances > to_next))


# Both levels


def _transitions(
    earlier: FitResult,
    fit: FitResult,
    level: str,
    counts: np.ndarray,
    novel: np.ndarray,
    evidence: Evidence,
) -> Transitions:
    """From the new members' `counts` (k, k'), and which fresh sets are `novel` (k',)."""
    cut = fit.cut_of(level)
    earlier_counts = evidence.before.table(counts.shape)
    old, fresh = np.meshgrid(*map(np.arange, counts.shape), indexing="ij")
    n_fixed = fit.n_fixed_classes if level == "obs" else fit.n_fixed_kinds
    if cut.own_naming or n_fixed or getattr(fit.cuts.asked, level) != AUTO:
        large = (counts > MAJORITY * counts.sum(0)) | (
            counts > MAJORITY * counts.sum(1, keepdims=True)
        )
        return Transitions(counts, earlier_counts, fresh, large & ~novel, user_cut=True)
    fixed = np.array(_naming(earlier, level).fixed)
    # Fewer members than before, or fewer values of any feature, may be too few to show a gap.
    n_members = counts.sum(1) * fit.set_sizes(level).sum() / counts.sum()
    n_values = fit.n_rows * np.isfinite(fit.sample.values).mean(0).min()
    enough = (2 * n_members >= earlier.set_sizes(level)) & (2 * n_values >= earlier.n_rows)
    may_merge = _is_firm(earlier.cut_of(level)) & enough & ~fixed
    target, redrawn = match_labels(counts, _is_firm(cut), novel, may_merge, fixed, evidence)
    return Transitions(counts, earlier_counts, target, redrawn | (target == old), user_cut=False)


def _with_old_naming(
    earlier: FitResult, level: str, cut: CutT, moves: Transitions, targets: np.ndarray
) -> tuple[CutT, np.ndarray]:
    """The cut, whose sets are these `targets`, with inherited numbers and names; and its links."""
    links = moves.links(targets)
    order, naming = _naming(earlier, level).inherited(links, fixed=moves.user_cut)
    known_labels = [cut.naming.names[i] for i in order]
    # A known label replaces an inherited name, and takes it from any other set.
    inherited = ["" if name in known_labels else name for name in naming.names]
    names = tuple(label or name for label, name in zip(known_labels, inherited, strict=True))
    return cut.renamed(order, naming._replace(names=names)), links[:, order]


def _changes(earlier: FitResult, fit: FitResult, level: str, links: np.ndarray) -> list[tuple]:
    """This level's rows of the table of changes."""
    old = earlier.namings[level]
    new = fit.namings[level]
    before = row_shares(earlier.set_sizes(level))
    now = row_shares(fit.set_sizes(level))
    linked = links > 0
    rows: list[tuple] = []
    for n, (number, name) in enumerate(zip(new.numbers, new.names, strict=True)):
        sources = np.flatnonzero(linked[:, n])
        if not len(sources):
            rows.append(("appeared", None, number, name, None, now[n]))
        for source in sources:
            if len(sources) > 1:
                change = "merged"
            elif linked[source].sum() > 1:
                change = "split"
            else:
                change = "kept" if now[n] else "absent"
            rows.append((change, old.numbers[source], number, name, before[source], now[n]))
    for gone in np.flatnonzero(~linked.any(1)):
        rows.append(("vanished", old.numbers[gone], None, old.names[gone], before[gone], None))
    return [(COLUMNS[level].noun, *row) for row in rows]


def _naming(fit: FitResult, level: str) -> Naming:
    """If the user asked for their number, all the sets are fixed."""
    naming = fit.namings[level]
    if getattr(fit.cuts.asked, level) == AUTO or any(naming.fixed):
        return naming
    return naming._replace(fixed=(True,) * len(naming.fixed))


def _is_firm(cut: Cut) -> np.ndarray:
    """(k,): which sets are distinct and stable. A single one is: several may have merged."""
    are_group_clusters = isinstance(cut, GroupCut) and len(cut.of_cluster) > 0
    distinct = np.where(np.isnan(cut.separation), len(cut) == 1, cut.separation >= LEAST_SEPARATION)
    unstable = cut.stability < LEAST_STABILITY
    return ((distinct & ~unstable) | are_group_clusters) & (cut.structure != "continuum")
