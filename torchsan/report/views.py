"""What the figures of the kinds and populations show, for the plots and the page alike."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.cluster.hierarchy import dendrogram, leaves_list, linkage
from scipy.spatial.distance import pdist

from torchsan.common.errors import InputError
from torchsan.common.text import decimals_for, digits_for
from torchsan.data.described import described_units
from torchsan.report.overview import feature_label
from torchsan.results.classes.tables import class_table
from torchsan.results.result import FitResult, cached_across_cuts
from torchsan.results.rows import MIN_DISCLOSED_ROWS
from torchsan.results.summaries.disclosure import rounded_for_disclosure, rows_of, shown_levels
from torchsan.results.summaries.sheet_columns import blocks_of
from torchsan.results.summaries.traits import level_text, members_of, profiles_of, traits_of

FEW_COLUMNS = 12  # so few are easier to find in the user's own order
MOST_COLUMNS = 60
MOST_BARS = 200


class Dendrogram(NamedTuple):
    """Leaf i of `order` is at position i. Each merge is a bracket through four points."""

    order: np.ndarray  # (k,)
    positions: np.ndarray  # (k − 1, 4)
    heights: np.ndarray  # (k − 1, 4), from 0 to 1


def dendrogram_of(fit: FitResult, level: str) -> Dendrogram:
    """Ward's tree of the kinds' centres; or how the coarser cuts merge the populations."""
    k = len(getattr(fit.cuts, level))
    if k == 1:
        return Dendrogram(np.zeros(1, int), np.zeros((0, 4)), np.zeros((0, 4)))
    if level == "groups":
        merges = linkage(pdist(fit.cuts.groups.centres), "ward", optimal_ordering=k <= 100)
    else:
        pieces = np.unique(fit.cuts.obs.of_piece, return_index=True)[1]
        paths = np.array([cut.labels[pieces] for cut in fit.builder.populations.tree.levels[:k]]).T
        merges = linkage(pdist(paths, "hamming"), "single")
    layout = dendrogram(merges, no_plot=True)
    heights = np.array(layout["dcoord"])
    positions = (np.array(layout["icoord"]) - 5) / 10  # SciPy's leaves are at 5, 15, ...
    return Dendrogram(np.array(layout["leaves"]), positions, heights / (heights.max() or 1))


class HeatMap(NamedTuple):
    tree: Dendrogram
    columns: list[str]  # (T,)
    scores: np.ndarray  # (k, T), in standard deviations of the rows from the mean
    means: list[list[str]]  # (k, T), as text short enough for a cell
    shares: np.ndarray  # (k,) of the groups, or of the rows
    limit: float  # the score that takes the deepest colour


def heat_map_of(fit: FitResult, level: str) -> HeatMap:
    tree = dendrogram_of(fit, level)
    order = _column_order(fit)
    traits = traits_of(fit, level)
    profiles = profiles_of(fit, level)
    (overall_means,), (sds,) = traits.mixed(np.ones((1, traits.moments.shape[1])))
    means = rounded_for_disclosure(profiles.means, profiles.cells, sds)[tree.order]
    scores = ((means - overall_means) / np.where(sds > 0, sds, np.inf))[:, order]
    limit = float(np.clip(np.quantile(np.abs(np.nan_to_num(scores)), 0.99), 0.5, 2.5))
    columns = []
    texts = []
    for i in order:
        if traits.numeric[i]:
            columns.append(feature_label(fit, traits.features[i]))
            texts.append(_mean_texts(means[:, i], sds[i]))
        else:
            columns.append(traits.names[i])
            texts.append([f"{share:.0%}" for share in means[:, i].clip(0, 1)])
    cells = np.where(np.isnan(means[:, order]), "", np.array(texts).T).tolist()
    if level == "groups":
        shares = np.bincount(fit.cuts.groups.labels, minlength=len(scores)) / fit.n_groups
    else:
        shares = fit.population_shares
    return HeatMap(tree, columns, scores, cells, shares[tree.order], limit)


@cached_across_cuts
def _column_order(fit: FitResult) -> np.ndarray:
    """If the heat map's columns are many and all numeric, similar ones go side by side."""
    traits = traits_of(fit)
    if len(traits.names) <= FEW_COLUMNS or not traits.numeric.all():
        return np.arange(len(traits.names))
    scores = traits.profiles(np.eye(fit.n_obs_clusters), np.ones(fit.n_obs_clusters)).scores
    weighted = np.nan_to_num(scores).T * np.sqrt(fit.groups.atom_sizes)
    return leaves_list(linkage(weighted, "average", optimal_ordering=True))


def _mean_texts(means: np.ndarray, sd: float) -> list[str]:
    """To two or three digits of the means' range, or of the rows' `sd` if that is more."""
    known = means[np.isfinite(means)]
    largest = np.abs(known).max(initial=0)
    width = (np.fmax(np.ptp(known), sd) or largest or 1) if len(known) else 1
    decimals = max(0, decimals_for(width / 5, 2))
    if decimals > 5 or largest >= 1e6:
        # The limit keeps floating-point error from showing: 5.1 and not 5.0999999999999996.
        digits = min(12, digits_for(largest, width))
        return [f"{mean:.{digits}g}" for mean in means]
    return [f"{mean:z,.{decimals}f}" for mean in means]


def paired_groups(fit: FitResult, groups: np.ndarray) -> list[np.ndarray]:
    """The indices in `groups` of each two that make up a block of the design."""
    if not fit.partition.design.block:
        return []
    blocks = blocks_of(fit)[groups]
    codes, sizes = np.unique(blocks, return_counts=True, equal_nan=False)
    return [np.flatnonzero(blocks == code) for code in codes[sizes == 2]]


def scatter_views(fit: FitResult, count: int = 3) -> list[tuple[int, ...]]:
    """Pairs of numeric features. Each best separates the populations that earlier pairs did not.

    Two populations overlap in a view as two normals with independent features would.
    If there is no pair, the only view is of one feature.
    """
    traits = traits_of(fit, "obs")
    members = members_of(fit, "obs").toarray()
    if len(members) == 1:  # then separate its pieces
        members = np.eye(members.shape[1])
    sizes = members @ fit.builder.populations.piece_sizes
    means, sds = (np.nan_to_num(moment[:, traits.numeric]) for moment in traits.mixed(members))
    a, b = np.triu_indices(len(means), 1)
    variances = sds[a] ** 2 + sds[b] ** 2 + 1e-6 * means.var(0) + 1e-300
    overlaps = np.exp(-((means[a] - means[b]) ** 2) / (4 * variances))  # (pairs of sets, features)
    unresolved = np.sqrt(sizes[a] * sizes[b])
    features = traits.features[traits.numeric].tolist()
    candidates = list(combinations(range(len(features)), 2))
    views: list[tuple[int, ...]] = []
    while len(views) < count and candidates:
        joint_overlaps = overlaps.T * unresolved @ overlaps
        i, j = min(candidates, key=lambda pair: joint_overlaps[pair])
        candidates.remove((i, j))
        views.append((features[i], features[j]))
        unresolved = unresolved * (overlaps[:, i] * overlaps[:, j] + 0.01)
    numeric = traits_of(fit).features[traits_of(fit).numeric]
    return views or [(int(feature),) for feature in numeric[:1]]


def described_medians(fit: FitResult) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Names (m,), each population's medians (k, m), and those from −1 to 1 within each column."""
    assert fit.rows.described is not None
    units = described_units(fit.recipe, fit.rows.described.names.tolist()[:MOST_COLUMNS])
    names, transforms = map(list, zip(*units, strict=True))
    columns = list(range(len(names)))
    cache = _median_cache(fit)
    medians = np.full((fit.n_obs_metaclusters, len(names)), np.nan)
    for population in range(len(medians)):
        pieces = np.flatnonzero(fit.cuts.obs.of_piece == population)
        key = tuple(pieces.tolist())
        if key not in cache:
            quantiles = fit.rows.described.quantiles.of_pieces(pieces)
            if not len(quantiles.runs):
                continue
            pooled = quantiles.medians(np.zeros_like(quantiles.runs[:, 0]), columns, transforms)[1]
            n_filled = (~np.isnan(quantiles.values[:, columns])).sum(0)
            cache[key] = np.where(n_filled >= MIN_DISCLOSED_ROWS, pooled[:, 0], np.nan)
        medians[population] = cache[key]
    low = np.fmin.reduce(medians)
    high = np.fmax.reduce(medians)
    return names, medians, (2 * medians - low - high) / np.where(high > low, high - low, 1)


@cached_across_cuts
def _median_cache(fit: FitResult) -> dict[tuple[int, ...], np.ndarray]:
    """By a population's pieces: most populations recur in many cuts."""
    return {}


class ClassProfiles(NamedTuple):
    answers: list[str]  # (T,): an item and its level
    lines: list[np.ndarray]  # the answers to join: items of two levels, or the levels of one item
    probabilities: np.ndarray  # (k, 3, T): each class's estimates, lower bounds and upper bounds


def shown_items(fit: FitResult) -> pl.DataFrame:
    """`item_probabilities` without rare answers, and with NaN for a class of a few rows."""
    common = [
        (name, level_text(fit, feature, level, None))
        for feature, name in enumerate(fit.feature_names)
        if (levels := fit.posterior.family.levels_of(feature)) is not None
        for level in levels[shown_levels(fit, feature)]
    ]
    answers = pl.DataFrame(common, {"item": pl.String, "level": pl.String}, orient="row")
    table = class_table(fit, "item_probabilities")
    table = table.join(answers, answers.columns, "semi", maintain_order="left")
    large = np.array(fit.cuts.obs.naming.numbers)[rows_of(fit, "obs") >= MIN_DISCLOSED_ROWS]
    shown = pl.when(pl.col("obs_metacluster").is_in(large.tolist()))
    return table.with_columns(shown.then(pl.col("probability", "lower", "upper")).otherwise(np.nan))


def has_profiles(fit: FitResult) -> bool:
    return fit.has_classes and len(shown_items(fit)) > 0


def class_profiles(fit: FitResult) -> ClassProfiles:
    table = shown_items(fit)
    if not len(table):
        raise InputError("A profile plot needs categories. For numbers, use plots.heatmap.")
    numbers = table["probability", "lower", "upper"].to_numpy()
    estimates = numbers.reshape(fit.n_obs_metaclusters, -1, 3)
    answers = table[: estimates.shape[1]].with_columns(binary=pl.len().over("item") <= 2)
    # Of two levels, show the one that means yes: by custom, 1 or the first in the alphabet.
    means_yes = pl.col("level").str.to_lowercase().is_in(["1", "true", "yes"])
    is_chosen = pl.int_range(pl.len()).over("item") == means_yes.arg_max().over("item")
    shown = np.flatnonzero(answers.select(~pl.col("binary") | is_chosen).to_series())
    sds = np.nan_to_num(estimates[:, shown, 0]).std(0)
    shown = np.sort(shown[np.argsort(-sds)[:MOST_COLUMNS]])

    items = answers["item"].to_numpy()[shown]
    binary = answers["binary"].to_numpy()[shown]
    breaks = np.flatnonzero((items[1:] != items[:-1]) & ~(binary[1:] & binary[:-1])) + 1
    names = [f"{item} = {level}" for item, level in answers[shown]["item", "level"].rows()]
    lines = np.split(np.arange(len(shown)), breaks)
    return ClassProfiles(names, lines, estimates[:, shown].transpose(0, 2, 1))
