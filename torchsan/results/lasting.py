"""Populations and kinds that keep their numbers and names from one fit to the next.

The earlier fit labels the new data. Its labels stand, except where the new fit's own cut clearly
shows something else: on real data, two automatic cuts never quite agree.
"""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl
import torch
from scipy.spatial.distance import cdist

from torchsan.data.grouped import GroupedData
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.consensus import consensus_within
from torchsan.metaclusters.cuts import Cut, GroupCut, RowCut
from torchsan.metaclusters.evidence import FEWEST, Evidence, Members
from torchsan.metaclusters.geometry import draw_rows, typical_rows
from torchsan.metaclusters.kinds import centres_of, place_groups
from torchsan.metaclusters.naming import MOST, Naming, steadied
from torchsan.metaclusters.sample import RowSample
from torchsan.metaclusters.settings import AUTO
from torchsan.metaclusters.space import coordinates
from torchsan.results.counting import cross_table
from torchsan.results.cutting import with_consensus
from torchsan.results.drift import reference_of, unlikely_below
from torchsan.results.labelled import COLUMNS
from torchsan.results.predicted import Predicted
from torchsan.results.prediction import predict
from torchsan.results.result import FitResult
from torchsan.results.summaries.similarity import FAR, group_points

CutT = TypeVar("CutT", bound=Cut)

PAST_ROWS = 10_000
# The separation and stability of a set that may redraw the old ones, or of old ones that may merge.
DISTINCT, STABLE = 0.5, 0.85
GROWTH = 10  # a part of an old population that has grown this many times over is a new one
# A kind is forgotten with under half a group left. Its past counts as at most a few groups in its
# centre, which must keep up if the mixes drift.
FORGOTTEN, PAST_GROUPS = 0.5, 3
KEPT = "The earlier fit's numbers and names are kept."


class Past(NamedTuple):
    """Rows like those that the earlier fit has seen. They are simulated, since it may hold none."""

    values: np.ndarray  # (m, d)
    weights: np.ndarray  # (m,): how many rows each stands for
    atoms: np.ndarray  # (m,) in the earlier fit
    pieces: np.ndarray  # (m,) likewise

    @classmethod
    def of(cls, fit: FitResult) -> "Past":
        family, overlap = fit.posterior.family, fit.posterior.mixtures[0].atom_overlap
        sizes = (fit.posterior.starting_factors().counts_by_cluster.sum(0) @ overlap[:-1]).numpy()
        drawn = np.ceil(PAST_ROWS * np.sqrt(sizes) / np.sqrt(sizes).sum()).astype(int)
        atoms = np.repeat(np.arange(len(sizes)), drawn)
        estimate = family.point_estimate(fit.posterior.reported_statistics())
        drawn_rows = draw_rows(family, {name: x[atoms] for name, x in estimate.items()}, 1)
        if drawn_rows is None:
            values, _, atoms = fit.sample.take(~np.isnan(fit.sample.values).any(1))
        else:
            values = drawn_rows[0].double().numpy()
        pieces = atoms if fit.consensus is None else _labelled(fit, values)[1]
        weights = sizes[atoms] / np.bincount(atoms)[atoms]
        return cls(values, weights, atoms, pieces)


def _labelled(fit: FitResult, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The atoms and pieces (m,) of rows that belong to no group."""
    family, statistics = fit.posterior.family, fit.posterior.reported_statistics()
    logs = family.log_predictive(statistics, family.encode(typical_rows(family, values)))
    atoms = (logs + torch.tensor(fit.groups.atom_sizes + 1.0).log()[:, None]).argmax(0).numpy()
    if fit.consensus is None:
        return atoms, atoms
    return atoms, fit.consensus.label(coordinates(fit.posterior, values, atoms))


def carried_over(
    earlier: FitResult, fit: FitResult, data: GroupedData, as_read: GroupedData, keep: float = 0.0
) -> FitResult:
    """`fit`, of this data, under the earlier one's numbers and names, with a table of changes.

    In an update it also stands for the earlier rows and groups, of which `keep` is remembered.
    """
    seen, past = predict(earlier, as_read.source or as_read, all_new=True), Past.of(earlier)
    fit, rows, row_links = _populations(earlier, fit, data, seen, past, keep)
    kinds, kind_links = _kinds(earlier, fit, seen, past, keep)
    fit = fit.with_partition(cuts=fit.cuts._replace(obs=rows, groups=kinds))
    changes = _changes(earlier, fit, "obs", row_links), _changes(earlier, fit, "groups", kind_links)
    return fit.with_partition(changes=pl.concat(changes))


class Verdict(NamedTuple):
    """What becomes of members, by their old set and their set in the fresh cut. Each is (k, k')."""

    table: np.ndarray  # how many there are
    target: np.ndarray  # their set now
    linked: np.ndarray  # whether that set comes from their old one, and does not just border it
    given: bool  # whether the user's labels or number made the fresh cut, which then stands
    before: np.ndarray  # how many of the earlier members would fall there

    @classmethod
    def of(
        cls,
        earlier: FitResult,
        fit: FitResult,
        level: str,
        table: np.ndarray,
        novel: np.ndarray,
        evidence: Evidence,
    ) -> "Verdict":
        old, new = (getattr(x.cuts, level) for x in (earlier, fit))
        earlier_table = evidence.before.table(table.shape)
        fixed_number = fit.model.fixed_numbers()[level == "obs"]
        if new.own_naming or fixed_number or getattr(fit.cuts.asked, level) != AUTO:
            large = (table > MOST * table.sum(0)) | (table > MOST * table.sum(1, keepdims=True))
            return cls(table, np.indices(table.shape)[1], large & ~novel, True, earlier_table)
        before: np.ndarray = _sizes(earlier, level)
        now = table.sum(1) * _sizes(fit, level).sum() / table.sum()
        fixed = np.array(_naming(earlier, level).fixed)
        # Fewer members than before, or fewer values of any feature, may be too few to show a gap.
        values = fit.n_rows * np.isfinite(fit.sample.values).mean(0).min()
        loose = _firm(old) & (2 * now >= before) & (2 * values >= earlier.n_rows) & ~fixed
        target, redrawn = steadied(table, _firm(new), novel, loose, fixed, evidence)
        linked = redrawn | (target == np.indices(table.shape)[0])
        return cls(table, target, linked, False, earlier_table)

    def links(self, used: np.ndarray) -> np.ndarray:
        """(k, len(used)): the members that each old set gives to each of these sets.

        They are shared among its parts as its earlier members would be, so that the part most
        like it is its heir, however small.
        """
        links, alike = np.zeros((2, len(self.table), len(self.table) + self.table.shape[1]))
        old = np.indices(self.table.shape)[0]
        np.add.at(links, (old, self.target), self.table * self.linked)
        np.add.at(alike, (old, self.target), self.before * self.linked)
        # The new members count as one more, which settles a tie and keeps every link.
        alike = alike * (links > 0) + _row_shares(links)
        links = links.sum(1, keepdims=True) * _row_shares(alike)
        if not self.given:  # a set that is only remembered is still itself
            own = np.flatnonzero(links.sum(1) == 0)
            links[own, own] = 1
        return links[:, used]


def _populations(
    earlier: FitResult, fit: FitResult, data: GroupedData, seen: Predicted, past: Past, keep: float
) -> tuple[FitResult, RowCut, np.ndarray]:
    """The fit with any new pieces, their cut, and its links (k, k') to the earlier populations."""
    tame, cut = ~fit.diagnosis.strays, fit.cuts.obs
    places = fit.rows.sample_places[tame]
    old = earlier.cuts.obs.naming.places(np.array(seen.populations[places]))
    fresh, shape = cut.of_piece[fit.rows.sample_pieces[tame]], (len(earlier.cuts.obs), len(cut))
    past_atoms, past_pieces = _labelled(fit, past.values)
    past_old, past_fresh = earlier.cuts.obs.of_piece[past.pieces], cut.of_piece[past_pieces]
    # A wild atom is in a population only for lack of rows, so it says nothing about that one.
    sure = np.ones(len(past_atoms)) if fit.consensus else ~fit.diagnosis.wild_atoms[past_atoms]
    table = cross_table(old, fresh, shape)
    before = cross_table(past_old, past_fresh, shape, past.weights * sure)
    mains = table.argmax(0), np.arange(len(cut))
    novel = GROWTH * _row_shares(before)[mains] < _row_shares(table)[mains]
    if len(training := reference_of(earlier).log_densities):
        unlikely = np.array(seen.log_density[places]) < unlikely_below(training)
        novel |= np.bincount(fresh, unlikely, len(cut)) > MOST * table.sum(0)
    evidence = Evidence(_new_rows(fit, old, fresh), _earlier_rows(earlier, fit, past))
    for n in np.flatnonzero(novel & table.any(0)).tolist():
        novel[n] = evidence.of_novelty(mains[0][n], n)
    verdict = Verdict.of(earlier, fit, "obs", table, novel, evidence)
    if verdict.given:
        return fit, *_inheriting(earlier, "obs", cut, verdict, np.arange(len(cut)))

    own = past_old, past_fresh
    labels = verdict.target[old, fresh], np.where(verdict.linked[own], verdict.target[own], own[0])
    weights = np.full(len(old), fit.groups.totals.sum() / len(tame)), keep * past.weights
    sample = fit.sample.take(tame), RowSample(past.values, 0 * past_atoms - 1, past_atoms)
    remembered = np.concatenate(weights) > 0
    rows = RowSample(*map(np.concatenate, zip(*sample, strict=True))).take(remembered)
    label, weight = (np.concatenate(x)[remembered] for x in (labels, weights))
    if data.source is not None or (fit.consensus is None and earlier.consensus is None):
        votes = cross_table(rows.obs_clusters, label, (fit.n_obs_clusters, label.max() + 1), weight)
        homes = verdict.target[mains][cut.of_piece]
        used, of_piece = np.unique(
            np.where(votes.any(1), votes.argmax(1), homes), return_inverse=True
        )
    else:
        # The earlier pieces are the start, so that the borders move little. New sets bring theirs.
        pieces = np.r_[fit.rows.sample_pieces[tame], past_pieces][remembered]
        if seen.rows.second_fit_pieces is not None:
            earlier_pieces = np.r_[seen.rows.second_fit_pieces[places], past.pieces][remembered]
            pieces = np.where(label < shape[0], -1 - earlier_pieces, pieces)
        consensus = consensus_within(fit.posterior, rows, weight, label, pieces)
        used, of_piece = np.unique(consensus.populations, return_inverse=True)
        consensus = replace(consensus, populations=of_piece)
        if fit.consensus is not None:  # the fresh cut's repeats show the new pieces' stability too
            new = consensus.label(
                coordinates(fit.posterior, sample[0].values, sample[0].obs_clusters)
            )
            moved = cross_table(
                fit.rows.sample_pieces[tame], new, (len(fit.consensus), len(consensus))
            )
            consensus = replace(consensus, overlaps=fit.consensus.overlaps @ _row_shares(moved))
        fit = with_consensus(fit, consensus, data)
    cut = fit.builder.populations.from_labels(of_piece, KEPT)
    used = used[of_piece[np.unique(cut.of_piece, return_index=True)[1]]]
    return fit, *_inheriting(earlier, "obs", cut, verdict, used)


def _new_rows(fit: FitResult, old: np.ndarray, fresh: np.ndarray) -> Members:
    """The fit's sample without its strays, which have these populations (m,)."""
    values, _, atoms = fit.sample.take(~fit.diagnosis.strays)
    weights = np.full(len(values), fit.groups.totals.sum() / len(fit.sample.values))
    return Members(coordinates(fit.posterior, values, atoms), weights, old, fresh)


def _earlier_rows(earlier: FitResult, fit: FitResult, past: Past) -> Members:
    """Its own rows where it has enough. Simulated ones lack any gap that lies within an atom."""
    of_piece = earlier.cuts.obs.of_piece
    values, weights, old = past.values, past.weights, of_piece[past.pieces]
    if earlier.has_rows:
        tame = ~earlier.diagnosis.strays
        own = of_piece[earlier.rows.sample_pieces[tame]]
        simulated = np.bincount(own, minlength=len(earlier.cuts.obs))[old] < FEWEST
        each = earlier.groups.totals.sum() / len(tame)
        values = np.vstack([earlier.sample.values[tame], values[simulated]])
        weights = np.r_[np.full(len(own), each), weights[simulated]]
        old = np.r_[own, old[simulated]]
    atoms, pieces = _labelled(fit, values)
    points = coordinates(fit.posterior, values, atoms)
    return Members(points, weights, old, fit.cuts.obs.of_piece[pieces])


def _groups_of_both(
    earlier: FitResult, points: np.ndarray, old: np.ndarray, cut: GroupCut
) -> Evidence:
    """From the new groups' `points` (J, L) and kinds (J,) in the earlier fit."""
    before = group_points(earlier)
    fresh = cdist(before, centres_of(points, cut.labels)).argmin(1)
    return Evidence(
        Members(points, np.ones(len(points)), old, cut.labels),
        Members(before, np.ones(len(before)), earlier.cuts.groups.labels, fresh),
    )


def _kinds(
    earlier: FitResult, fit: FitResult, seen: Predicted, past: Past, keep: float
) -> tuple[GroupCut, np.ndarray]:
    was, cut = earlier.cuts.groups, fit.cuts.groups
    old = was.naming.places(seen.kinds)
    table = cross_table(old, cut.labels, (len(was), len(cut)))
    novel = _novel_kinds(earlier, cut, seen.points, table)
    evidence = _groups_of_both(earlier, seen.points, old, cut)
    verdict = Verdict.of(earlier, fit, "groups", table, novel, evidence)
    if verdict.given:
        return _inheriting(earlier, "groups", cut, verdict, np.arange(len(cut)))
    labels, k = verdict.target[old, cut.labels], len(was) + len(cut)
    # The remembered groups go where their kind goes, and are counted in the new fit's atoms.
    heirs = verdict.links(np.arange(k)).argmax(1)
    mixes = was.mixes if len(was.mixes) else _mixes(earlier, was.labels, len(was))
    mixes = membership(heirs, k).T @ (keep * mixes)
    atoms, pieces = _labelled(fit, past.values)
    shape = earlier.n_obs_clusters, fit.n_obs_clusters
    to_atoms = to_places = _row_shares(cross_table(past.atoms, atoms, shape))
    if cut.by_pieces:
        to_places = _row_shares(cross_table(past.atoms, pieces, (shape[0], len(cut.blur))))
    members, remembered = membership(labels, k).T, mixes.sum(1)[:, None].clip(max=PAST_GROUPS)
    sums = members @ group_points(fit) + remembered * place_groups(
        mixes @ to_places + 1e-12, cut.blur
    )
    sizes = members.sum(1)[:, None] + remembered
    used = np.flatnonzero(sizes >= FORGOTTEN)
    mixes = (mixes @ to_atoms + _mixes(fit, labels, k))[used]
    labels = used.searchsorted(labels)
    merged = np.array(_naming(earlier, "groups").fixed)[old] & _firm(cut)[cut.labels]
    new = fit.builder.kinds.from_labels(labels, sums[used] / sizes[used], merged * cut.labels, KEPT)
    new = replace(fit.builder.in_doubt_if_blank(new), mixes=mixes)
    return _inheriting(earlier, "groups", new, verdict, used)


def _novel_kinds(
    earlier: FitResult, cut: GroupCut, points: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """(k',): which lie far from every earlier kind. `points` are the groups' places among those.

    All kinds may have drifted. So the one nearest to an earlier kind is still that kind, unless it
    has gone farther than that kind lay from the next.
    """
    was, sources = earlier.cuts.groups, table.argmax(0)
    centres = was.parts if len(was.parts) else was.centres
    apart = cdist(points, centres).min(1)
    moved = np.array([np.median(apart[cut.labels == n]) for n in range(len(cut))])
    usual = np.median(cdist(group_points(earlier), centres).min(1))
    nearest = np.array([moved[sources == source].min() for source in sources]) == moved
    gaps = (cdist(was.centres, was.centres) + np.diag([np.inf] * len(was))).min(1)[sources]
    return _firm(cut) & (moved > FAR * usual) & (~nearest | (moved > gaps))


def _inheriting(
    earlier: FitResult, level: str, cut: CutT, verdict: Verdict, used: np.ndarray
) -> tuple[CutT, np.ndarray]:
    """The cut, whose sets are the verdict's `used` ones, with the old naming; and its links."""
    links = verdict.links(used)
    order, naming = _naming(earlier, level).inherited(links, fixed=verdict.given)
    if any(labels := [cut.naming.names[i] for i in order]):  # known labels come first
        pairs = zip(labels, naming.names, strict=True)
        naming = naming._replace(names=tuple(x or old * (old not in labels) for x, old in pairs))
    return cut.renamed(order, naming), links[:, order]


def _changes(earlier: FitResult, fit: FitResult, level: str, links: np.ndarray) -> pl.DataFrame:
    old, new = earlier.namings[level], fit.namings[level]
    before, now = (_row_shares(_sizes(x, level)[None])[0] for x in (earlier, fit))
    linked = links > 0
    rows: list[tuple[object, ...]] = []
    for n, number in enumerate(new.numbers):
        for i in np.flatnonzero(linked[:, n]):
            change = "kept" if now[n] else "absent"
            change = (
                "merged" if linked[:, n].sum() > 1 else "split" if linked[i].sum() > 1 else change
            )
            rows.append((change, old.numbers[i], number, new.names[n], before[i], now[n]))
        if not linked[:, n].any():
            rows.append(("appeared", None, number, new.names[n], None, now[n]))
    for i in np.flatnonzero(~linked.any(1)):
        rows.append(("vanished", old.numbers[i], None, old.names[i], before[i], None))
    schema = {"change": str, "before": int, "now": int, "name": str}
    table = pl.DataFrame(rows, schema | {"share_before": float, "share_now": float}, orient="row")
    return table.select(pl.lit(COLUMNS[level][1]).alias("of"), pl.all()).with_columns(
        pl.col("name").replace("", None)
    )


def _naming(earlier: FitResult, level: str) -> Naming:
    """If the user asked for their number, all the sets are fixed."""
    naming = earlier.namings[level]
    asked = getattr(earlier.cuts.asked, level) != AUTO and not any(naming.fixed)
    return naming._replace(fixed=(True,) * len(naming.fixed)) if asked else naming


def _firm(cut: Cut) -> np.ndarray:
    """(k,). A single set is firm too, since it may be several that have merged."""
    model_holds = isinstance(cut, GroupCut) and len(cut.of_cluster) > 0
    distinct = np.nan_to_num(cut.separation, nan=len(cut) == 1) >= DISTINCT
    distinct &= ~(cut.stability < STABLE)
    return (distinct | model_holds) & (cut.structure != "continuum")


def _sizes(fit: FitResult, level: str) -> np.ndarray:
    if level == "obs":
        return fit.group_population_counts.sum(0)
    return np.bincount(fit.cuts.groups.labels, minlength=fit.n_group_metaclusters)


def _mixes(fit: FitResult, labels: np.ndarray, k: int) -> np.ndarray:
    return membership(labels, k).T @ _row_shares(fit.groups.effective_atom_counts)


def _row_shares(table: np.ndarray) -> np.ndarray:
    return table / table.sum(1, keepdims=True).clip(1e-300)
