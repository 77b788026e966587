"""What the figures show, for the plots and the page alike: trees, heat maps, the map, and axes."""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.cluster.hierarchy import dendrogram, leaves_list, linkage
from scipy.spatial.distance import cdist, pdist

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.errors import InputError, need
from torchsan.common.text import decimals_for, digits_for, printable
from torchsan.data.described import described_units
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.space import as_points
from torchsan.report.bins import Bins, binned, round_edges
from torchsan.report.colours import GOLDEN_TURN
from torchsan.report.overview import feature_label
from torchsan.results.classes.tables import class_table
from torchsan.results.result import FitResult, for_all_cuts
from torchsan.results.summaries.disclosure import (
    FEWEST_ROWS,
    blunted,
    first_copies,
    rows_of,
    shown_levels,
    shown_rows,
)
from torchsan.results.summaries.facts import Fact, blocks_of
from torchsan.results.summaries.metaclusters import shares_by_group
from torchsan.results.summaries.traits import level_text, members_of, profiles_of, traits_of

FEW_TRAITS = 12  # these are easier to find in the user's own order
NOUNS = {"groups": "kind", "obs": "population"}
SCALE = 0.5, 2.5  # the least and most standard deviations that the colours span
FEWEST_MAPPED, MOST_MAPPED, LANDMARKS, STEPS = 10, 3000, 250, 40
PAGE = 4, 3  # the map is turned so as to fill a page of this shape
MOST_BARS, MOST_DESCRIBED = 200, 60
MOST_NAMED_DOTS = 20
SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
LINES_ACROSS, MARGIN, LETTER_WIDTH = 36, 4, 0.45  # of the map, in the height of a name
GAP = 0.75  # likewise, from a dot's centre to its name


class Dendrogram(NamedTuple):
    """Leaf i of `order` is at place i. Each of the k − 1 joins is a bracket through four points."""

    order: np.ndarray  # (k,)
    places: np.ndarray  # (k − 1, 4)
    heights: np.ndarray  # (k − 1, 4), from 0 to 1


def tree_of(fit: FitResult, level: str) -> Dendrogram:
    """Ward's tree of the kinds' centres; or how the coarser cuts join the populations."""
    if (k := len(getattr(fit.cuts, level))) == 1:
        return Dendrogram(np.zeros(1, int), np.zeros((0, 4)), np.zeros((0, 4)))
    if level == "groups":
        joins = linkage(fit.cuts.groups.centres, "ward", optimal_ordering=k <= 100)
    else:
        pieces = np.unique(fit.cuts.obs.of_piece, return_index=True)[1]
        paths = np.array([cut.labels[pieces] for cut in fit.builder.populations.tree.levels[:k]]).T
        joins = linkage(pdist(paths, "hamming"), "single")
    drawn = dendrogram(joins, no_plot=True)
    heights = np.array(drawn["dcoord"])
    places = (np.array(drawn["icoord"]) - 5) / 10
    return Dendrogram(np.array(drawn["leaves"]), places, heights / (heights.max() or 1))


@for_all_cuts
def trait_order(fit: FitResult) -> np.ndarray:
    """The heat map's order of columns. If many and all numeric, similar ones go side by side."""
    traits = traits_of(fit)
    if len(traits.names) <= FEW_TRAITS or not traits.numeric.all():
        return np.arange(len(traits.names))
    scores = traits.profiles(np.eye(fit.n_obs_clusters), np.ones(fit.n_obs_clusters)).scores
    weighted = np.nan_to_num(scores).T * np.sqrt(fit.groups.atom_sizes)
    return leaves_list(linkage(weighted, "average", optimal_ordering=True))


class Heat(NamedTuple):
    tree: Dendrogram
    columns: list[str]  # (T,)
    scores: np.ndarray  # (k, T), in standard deviations of the rows from the mean
    means: list[list[str]]  # (k, T), as text short enough for a cell
    shares: np.ndarray  # (k,) of the groups, or of the rows
    reach: float  # the score that takes the deepest colour


def heat_of(fit: FitResult, level: str) -> Heat:
    tree, order, profiles = tree_of(fit, level), trait_order(fit), profiles_of(fit, level)
    traits = traits_of(fit, level)
    centre, spreads = (x[0, order] for x in traits.mixed(np.ones((1, traits.moments.shape[1]))))
    exact, cells = (x[tree.order][:, order] for x in (profiles.means, profiles.cells))
    means = blunted(exact, cells, spreads)
    scores = (means - centre) / np.where(spreads > 0, spreads, np.inf)
    if level == "groups":
        shares = np.bincount(fit.cuts.groups.labels, minlength=len(scores)) / fit.n_groups
    else:
        shares = fit.population_shares
    reach = np.clip(np.quantile(np.abs(np.nan_to_num(scores)), 0.99), *SCALE)
    numeric = traits.numeric[order]
    columns = [
        feature_label(fit, traits.features[i]) if traits.numeric[i] else traits.names[i]
        for i in order
    ]
    by_column = [
        _written(x, spread) if own else [f"{p:.0%}" for p in x.clip(0, 1)]
        for x, spread, own in zip(means.T, spreads, numeric, strict=True)
    ]
    written = np.where(np.isnan(means), "", np.array(by_column).T).tolist()
    return Heat(
        tree,
        columns,
        scores,
        written,
        shares[tree.order],
        float(reach),
    )


def _written(means: np.ndarray, spread: float) -> list[str]:
    """As text, to two or three digits of their range, or of the rows' spread if that is more."""
    known = means[np.isfinite(means)]
    largest = np.abs(known).max(initial=0)
    width = (np.fmax(np.ptp(known), spread) or largest or 1) if len(known) else 1
    places = max(0, decimals_for(width / 5, 2))
    if places > 5 or largest >= 1e6:
        # The limit keeps floating-point error from showing: 5.1 and not 5.0999999999999996.
        digits = min(12, digits_for(largest, width))
        return [f"{mean:.{digits}g}" for mean in means]
    return [f"{mean:z,.{places}f}" for mean in means]


class GroupMap(NamedTuple):
    groups: np.ndarray  # (n,), ascending: all, or a sample with some from every group cluster
    positions: np.ndarray  # (n, 2), in the units of `group_distances`
    faithfulness: float  # the share of the groups' variance that lies along two axes


@for_all_cuts
def map_of(fit: FitResult) -> GroupMap:
    """Metric scaling of some landmarks, by de Leeuw's majorization; the rest are then placed."""
    tree, rng = fit.builder.kinds.tree, np.random.default_rng(SUMMARY_SEED)
    groups = np.union1d(tree.chosen, rng.permutation(fit.n_groups)[:MOST_MAPPED])
    points = tree.points[groups] - tree.points[groups].mean(0)
    _, lengths, axes = np.linalg.svd(points, full_matrices=False)
    kept = np.square(lengths[:2]).sum() / np.square(lengths).sum() if lengths.any() else 1.0
    positions = np.pad(points @ axes[:2].T, ((0, 0), (0, 2 - len(axes[:2]))))
    landmarks = rng.permutation(len(groups))[:LANDMARKS]
    wanted, anchors = cdist(points, points[landmarks]), positions[landmarks]
    for _ in range(2 * STEPS):
        anchors = _drawn_toward(wanted[landmarks], anchors, anchors)
    for _ in range(STEPS):
        positions = _drawn_toward(wanted, positions, anchors)
    turns = [
        np.array([[np.cos(x), np.sin(x)], [-np.sin(x), np.cos(x)]])
        for x in np.arange(12) * np.pi / 12
    ]
    lying = min((positions @ turn for turn in turns), key=lambda x: (np.ptp(x, 0) / PAGE).max())
    return GroupMap(groups, lying, float(kept))


def spread_out(positions: np.ndarray) -> np.ndarray:
    """Positions (n, 2), with those that coincide set in a small spiral so that each can be seen."""
    step = (np.ptp(positions, axis=0).max() or 1) * min(0.06, 0.22 / len(positions) ** 0.5)
    cells = np.unique(np.round(3 * positions / step), axis=0, return_inverse=True)[1].ravel()
    order, turns = cells.argsort(kind="stable"), np.empty(len(cells))
    turns[order] = np.arange(len(cells)) - cells[order].searchsorted(cells[order])
    offsets = step * np.sqrt(turns) * np.exp(2j * np.pi * GOLDEN_TURN * turns)
    return positions + np.column_stack([offsets.real, offsets.imag])


def name_sides(positions: np.ndarray, names: list[str]) -> np.ndarray:
    """For each dot (n, 2), the side (n, 2) from SIDES on which its name covers least.

    Names and dots are boxes, measured in the height of a name. Each name in turn moves to the side
    where the area that it overlaps, or that the map's edge cuts off, is least.
    """
    points = positions * LINES_ACROSS / (np.ptp(positions, axis=0).max() or 1)
    halves = np.array([(LETTER_WIDTH * len(name) / 2, 0.5) for name in names])  # of width, height
    options = points[:, None] + SIDES * (halves[:, None] + GAP)  # (n, sides, 2): the name's centre
    middle = (points[:, 0].min() + points[:, 0].max()) / 2
    cut_off = (np.abs(options[..., 0] - middle) + halves[:, :1] - LINES_ACROSS / 2 - MARGIN).clip(0)
    radii, chosen = np.vstack([halves, np.full_like(halves, 0.5)]), np.zeros(len(names), int)
    for i in np.tile(np.arange(len(names)), 4):  # one move may make room for another
        boxes = np.vstack([options[np.arange(len(names)), chosen], points])
        overlaps = (halves[i] + radii - np.abs(options[i, :, None] - boxes)).clip(0, 2 * halves[i])
        chosen[i] = (np.delete(overlaps.prod(2), i, 1).sum(1) + cut_off[i]).round(6).argmin()
    return SIDES[chosen]


def pairs_of(fit: FitResult, groups: np.ndarray) -> list[np.ndarray]:
    """The places in `groups` of each two that make up a block of the design."""
    if not fit.partition.design.block:
        return []
    blocks = blocks_of(fit)[groups]
    codes, sizes = np.unique(blocks, return_counts=True, equal_nan=False)
    return [np.flatnonzero(blocks == code) for code in codes[sizes == 2]]


@for_all_cuts
def row_map_of(fit: FitResult) -> Bins:
    """Some of the sample's rows, without strays, in bins of their places by t-SNE.

    It sees the features on the scales on which the populations are found.
    """
    tsne, rng = (
        need("sklearn.manifold", "The map of the rows").TSNE,
        np.random.default_rng(SUMMARY_SEED),
    )
    rows = rng.permutation(np.flatnonzero(shown_rows(fit)))[:MOST_MAPPED]
    if len(rows) < FEWEST_MAPPED:
        raise InputError(f"A map needs {FEWEST_MAPPED} rows. For fewer, use plots.scatter.")
    points = as_points(fit.posterior, fit.sample.take(rows), rng)[1].values
    points = np.pad(points, ((0, 0), (0, 1)))  # its start needs two columns
    mapper = tsne(perplexity=min(30, len(rows) / 4), max_iter=500, random_state=SUMMARY_SEED)
    places = np.full((len(fit.sample.groups), 2), np.nan)
    places[rows] = mapper.fit_transform(points)
    return binned(places, [round_edges(x, 2) for x in places.T], first_copies(fit))


def feature_on_map(fit: FitResult, feature: int) -> Fact:
    """A feature of the bins of `row_map_of`, to colour by."""
    values, name = fit.sample.values[:, feature], feature_label(fit, feature)
    if (levels := fit.posterior.family.levels_of(feature)) is None:
        return _on_map(fit, Fact(name, values, None))
    levels = levels[shown_levels(fit, feature)]
    codes = np.where(np.isin(values, levels), levels.searchsorted(values), np.nan)
    texts = [level_text(fit, feature, level, None) for level in levels]
    return _on_map(fit, Fact(printable(fit.feature_names[feature], 40), codes, texts))


def fact_on_map(fit: FitResult, fact: Fact) -> Fact:
    """The same for a column of the sheet."""
    return _on_map(fit, fact._replace(values=fact.values[fit.sample.groups]))


def _on_map(fit: FitResult, fact: Fact) -> Fact:
    """From the sample's values (m,), each bin's mean or commonest level; NaN if few are known."""
    bins = row_map_of(fit)
    known = (bins.of_row >= 0) & ~np.isnan(fact.values)
    bins = bins._replace(of_row=np.where(known, bins.of_row, -1))
    n_bins = len(bins.lower)
    if fact.levels is None:
        values = np.bincount(bins.of_row[known], fact.values[known], n_bins) / bins.counts.clip(1)
    else:
        values = bins.commonest(np.nan_to_num(fact.values).astype(int))
    enough = np.bincount(bins.of_row[known & first_copies(fit)], minlength=n_bins) >= FEWEST_ROWS
    return fact._replace(values=np.where(enough, values, np.nan))


def _drawn_toward(wanted: np.ndarray, positions: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """One step of positions (n, 2) toward the distances (n, m) from the anchors (m, 2)."""
    present = cdist(positions, anchors)
    ratios = wanted / np.where(present > 1e-12, present, np.inf)
    return anchors.mean(0) + (ratios.sum(1)[:, None] * positions - ratios @ anchors) / len(anchors)


def bar_order(fit: FitResult) -> np.ndarray:
    """Up to MOST_BARS groups, by their kinds' tree and then by the kind's largest population."""
    groups = map_of(fit).groups
    kinds, shares = fit.cuts.groups.labels[groups], shares_by_group(fit, groups)
    largest = (membership(kinds).T @ shares).argmax(1)[kinds]
    rank = np.argsort(tree_of(fit, "groups").order)[kinds]
    ordered = groups[np.lexsort((-shares[np.arange(len(groups)), largest], rank))]
    return ordered[np.linspace(0, len(ordered) - 1, min(len(ordered), MOST_BARS)).astype(int)]


def best_views(fit: FitResult, count: int = 3) -> list[tuple[int, int]]:
    """Pairs of numeric features. Each best separates the populations that earlier pairs did not.

    Two populations overlap in a view as two normals with independent features would.
    """
    traits = traits_of(fit, "obs")
    weights = members_of(fit, "obs").toarray()
    weights = np.eye(weights.shape[1]) if len(weights) == 1 else weights
    sizes = weights @ fit.builder.populations.piece_sizes
    means, spreads = (np.nan_to_num(x[:, traits.numeric]) for x in traits.mixed(weights))
    a, b = np.triu_indices(len(means), 1)
    widths = spreads[a] ** 2 + spreads[b] ** 2 + 1e-6 * means.var(0) + 1e-300
    overlaps = np.exp(-((means[a] - means[b]) ** 2) / (4 * widths))
    left = np.sqrt(sizes[a] * sizes[b])
    features = traits.features[traits.numeric]
    pairs = [(i, j) for i in range(len(features)) for j in range(i + 1, len(features))]
    views: list[tuple[int, int]] = []
    while len(views) < count and pairs:
        together = overlaps.T * left @ overlaps
        views.append(best := min(pairs, key=together.__getitem__))
        left = left * (overlaps[:, best].prod(1) + 0.01)
        pairs.remove(best)
    return [(int(features[i]), int(features[j])) for i, j in views]


def row_views(fit: FitResult, count: int = 3) -> list[tuple[int, ...]]:
    """The `best_views`; or else the only numeric feature, if there is one."""
    traits = traits_of(fit)
    return [*best_views(fit, count)] or [(int(x),) for x in traits.features[traits.numeric][:1]]


def described_medians(fit: FitResult) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Names (m,), each population's medians (k, m), and those from −1 to 1 within each column."""
    assert fit.rows.described is not None
    own = fit.rows.described.quantiles
    units = described_units(fit.recipe, fit.rows.described.names.tolist()[:MOST_DESCRIBED])
    names, transforms = map(list, zip(*units, strict=True))
    medians, done = np.full((fit.n_obs_metaclusters, len(names)), np.nan), _medians_done(fit)
    for population in range(len(medians)):
        pieces = np.flatnonzero(fit.cuts.obs.of_piece == population)
        if (key := tuple(pieces.tolist())) not in done and len(
            (inside := own.of_pieces(pieces)).runs
        ):
            columns = list(range(len(names)))
            found = inside.medians(0 * inside.runs[:, 0], columns, transforms)[1][:, 0]
            filled = (~np.isnan(inside.values[:, columns])).sum(0)
            done[key] = np.where(filled >= FEWEST_ROWS, found, np.nan)
        medians[population] = done.get(key, np.nan)
    low, high = np.fmin.reduce(medians), np.fmax.reduce(medians)
    return names, medians, (2 * medians - low - high) / np.where(high > low, high - low, 1)


@for_all_cuts
def _medians_done(fit: FitResult) -> dict[tuple[int, ...], np.ndarray]:
    """By a population's pieces: most populations recur in many cuts."""
    return {}


class Profiles(NamedTuple):
    answers: list[str]  # (T,): an item and its level
    lines: list[np.ndarray]  # the answers to join: items of two levels, or the levels of one item
    figures: np.ndarray  # (k, 3, T): each class's probabilities, and their bounds


def shown_items(fit: FitResult) -> pl.DataFrame:
    """`item_probabilities` without rare answers, and with NaN for a class of a few rows."""
    named = [
        (name, level_text(fit, feature, level, None))
        for feature, name in enumerate(fit.feature_names)
        if (levels := fit.posterior.family.levels_of(feature)) is not None
        for level in levels[shown_levels(fit, feature)]
    ]
    answers = pl.DataFrame(named, {"item": pl.String, "level": pl.String}, orient="row")
    table = class_table(fit, "item_probabilities").join(
        answers, answers.columns, "semi", maintain_order="left"
    )
    large = np.array(fit.cuts.obs.naming.numbers)[rows_of(fit, "obs") >= FEWEST_ROWS]
    shown = pl.when(pl.col("obs_metacluster").is_in(large.tolist()))
    return table.with_columns(shown.then(pl.col("probability", "lower", "upper")).otherwise(np.nan))


def profile_of(fit: FitResult) -> Profiles:
    if not len(table := shown_items(fit)):
        raise InputError("A profile plot needs categories. For numbers, use plots.heatmap.")
    figures = (
        table["probability", "lower", "upper"].to_numpy().reshape(fit.n_obs_metaclusters, -1, 3)
    )
    answers = table[: figures.shape[1]].with_columns(n=pl.len().over("item"))
    # Of two levels, show the one that means yes: by custom, 1 or the first in the alphabet.
    yes = pl.col("level").str.to_lowercase().is_in(["1", "true", "yes"])
    first = pl.int_range(pl.len()).over("item") == yes.arg_max().over("item")
    shown = np.flatnonzero(answers.select((pl.col("n") > 2) | first).to_series())
    shown = np.sort(shown[np.argsort(-np.nan_to_num(figures[:, shown, 0]).std(0))[:MOST_DESCRIBED]])
    items, alone = answers["item"].to_numpy()[shown], answers["n"].to_numpy()[shown] <= 2
    breaks = np.flatnonzero((items[1:] != items[:-1]) & ~(alone[1:] & alone[:-1])) + 1
    names = [f"{item} = {level}" for item, level in answers[shown]["item", "level"].rows()]
    return Profiles(
        names, np.split(np.arange(len(shown)), breaks), figures[:, shown].transpose(0, 2, 1)
    )
