"""The two-dimensional maps: of the groups by multidimensional scaling, and of the rows by t-SNE."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.errors import InputError, require_module
from torchsan.common.text import printable
from torchsan.metaclusters.space import as_points
from torchsan.report.bins import Bins, binned, round_edges
from torchsan.report.colours import GOLDEN_ANGLE
from torchsan.report.overview import feature_label
from torchsan.results.result import FitResult, cached_across_cuts
from torchsan.results.rows import MIN_DISCLOSED_ROWS
from torchsan.results.summaries.disclosure import distinct_sample_rows, shown_levels, shown_rows
from torchsan.results.summaries.sheet_columns import SheetColumn
from torchsan.results.summaries.traits import level_text

FEWEST_MAPPED_ROWS = 10
MOST_MAPPED = 3000
MOST_NAMED_DOTS = 20
LANDMARKS = 250
SMACOF_STEPS = 40
SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
# For placing names. The unit is the height of a name.
MAP_WIDTH = 36
MAP_MARGIN = 4
LETTER_WIDTH = 0.45
DOT_TO_NAME = 0.75


class GroupMap(NamedTuple):
    groups: np.ndarray  # (n,), ascending: all, or a sample with some from every group cluster
    positions: np.ndarray  # (n, 2), in the units in which the kinds were found
    explained_variance: float  # the share that lies along the first two principal axes


@cached_across_cuts
def group_map_of(fit: FitResult) -> GroupMap:
    """Metric scaling of some landmarks by SMACOF, from principal components. The rest follow."""
    rng = np.random.default_rng(SUMMARY_SEED)
    tree = fit.builder.kinds.tree
    groups = np.union1d(tree.chosen, rng.permutation(fit.n_groups)[:MOST_MAPPED])
    points = tree.points[groups] - tree.points[groups].mean(0)
    _, singular_values, axes = np.linalg.svd(points, full_matrices=False)
    variances = np.square(singular_values)
    explained = variances[:2].sum() / variances.sum() if variances.any() else 1.0
    positions = np.pad(points @ axes[:2].T, ((0, 0), (0, 2 - len(axes[:2]))))

    landmarks = rng.permutation(len(groups))[:LANDMARKS]
    distances = cdist(points, points[landmarks])
    anchors = positions[landmarks]
    for _ in range(2 * SMACOF_STEPS):
        anchors = _smacof_step(anchors, anchors, distances[landmarks])
    for _ in range(SMACOF_STEPS):
        positions = _smacof_step(positions, anchors, distances)
    return GroupMap(groups, _rotated_to_landscape(positions), float(explained))


def _smacof_step(positions: np.ndarray, anchors: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Move positions (n, 2) toward these distances (n, m) from the anchors (m, 2)."""
    current = cdist(positions, anchors)
    ratios = distances / np.where(current > 1e-12, current, np.inf)
    return anchors.mean(0) + (ratios.sum(1)[:, None] * positions - ratios @ anchors) / len(anchors)


def _rotated_to_landscape(positions: np.ndarray) -> np.ndarray:
    """Of twelve rotations, the one that can be drawn largest in a frame of 4 by 3."""
    angles = np.arange(12) * np.pi / 12
    rotated = [positions @ [[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
    return min(rotated, key=lambda points: (np.ptp(points, 0) / (4, 3)).max())


def spread_out(positions: np.ndarray) -> np.ndarray:
    """Positions (n, 2), with those that coincide set in a small spiral so that each can be seen."""
    step = (np.ptp(positions, axis=0).max() or 1) * min(0.06, 0.22 / len(positions) ** 0.5)
    cells = np.unique(np.round(3 * positions / step), axis=0, return_inverse=True)[1].ravel()
    order = cells.argsort(kind="stable")
    rank_in_cell = np.empty(len(cells))
    rank_in_cell[order] = np.arange(len(cells)) - cells[order].searchsorted(cells[order])
    offsets = step * np.sqrt(rank_in_cell) * np.exp(2j * np.pi * GOLDEN_ANGLE * rank_in_cell)
    return positions + np.column_stack([offsets.real, offsets.imag])


def name_sides(positions: np.ndarray, names: list[str]) -> np.ndarray:
    """For each dot (n, 2), the side (n, 2) from SIDES on which its name covers least.

    Names and dots are boxes. Each name in turn moves to the side where the area that it overlaps,
    or that the map's edge cuts off, is least.
    """
    n = len(names)
    dots = positions * MAP_WIDTH / (np.ptp(positions, axis=0).max() or 1)
    name_radii = np.array([(LETTER_WIDTH * len(name) / 2, 0.5) for name in names])
    radii = np.vstack([name_radii, np.full((n, 2), 0.5)])  # half of each box's width and height
    options = dots[:, None] + SIDES * (name_radii[:, None] + DOT_TO_NAME)  # centres (n, sides, 2)
    middle = (dots[:, 0].min() + dots[:, 0].max()) / 2
    extent = np.abs(options[..., 0] - middle) + name_radii[:, :1]
    cut_off = (extent - MAP_WIDTH / 2 - MAP_MARGIN).clip(0)
    sides = np.zeros(n, int)
    for i in list(range(n)) * 4:  # one move may make room for another
        centres = np.vstack([options[np.arange(n), sides], dots])
        overlaps = (radii[i] + radii - np.abs(options[i, :, None] - centres)).clip(0, 2 * radii[i])
        covered = np.delete(overlaps.prod(2), i, 1).sum(1)
        sides[i] = (covered + cut_off[i]).round(6).argmin()
    return SIDES[sides]


@cached_across_cuts
def row_map_of(fit: FitResult) -> Bins:
    """Some of the sample's rows, without strays, in bins of their positions by t-SNE.

    It sees the features on the scales on which the populations are found.
    """
    manifold = require_module("sklearn.manifold", "The map of the rows")
    rng = np.random.default_rng(SUMMARY_SEED)
    rows = rng.permutation(np.flatnonzero(shown_rows(fit)))[:MOST_MAPPED]
    if len(rows) < FEWEST_MAPPED_ROWS:
        raise InputError(f"A map needs {FEWEST_MAPPED_ROWS} rows. For fewer, use plots.scatter.")
    points = as_points(fit.posterior, fit.sample.take(rows), rng)[1].values
    points = np.pad(points, ((0, 0), (0, 1)))  # t-SNE's start needs two columns
    tsne = manifold.TSNE(perplexity=min(30, len(rows) / 4), max_iter=500, random_state=SUMMARY_SEED)
    positions = np.full((len(fit.sample.groups), 2), np.nan)
    positions[rows] = tsne.fit_transform(points)
    return binned(
        positions, [round_edges(axis, 2) for axis in positions.T], distinct_sample_rows(fit)
    )


def feature_by_bin(fit: FitResult, feature: int) -> SheetColumn:
    """A feature's value in each bin of the map of the rows."""
    values = fit.sample.values[:, feature]
    levels = fit.posterior.family.levels_of(feature)
    if levels is None:
        return _by_bin(fit, SheetColumn(feature_label(fit, feature), values, None))
    levels = levels[shown_levels(fit, feature)]
    codes = np.where(np.isin(values, levels), levels.searchsorted(values), np.nan)
    texts = [level_text(fit, feature, level, None) for level in levels]
    return _by_bin(fit, SheetColumn(printable(fit.feature_names[feature], 40), codes, texts))


def fact_by_bin(fit: FitResult, fact: SheetColumn) -> SheetColumn:
    """The same for a column of the sheet."""
    return _by_bin(fit, fact._replace(values=fact.values[fit.sample.groups]))


def _by_bin(fit: FitResult, fact: SheetColumn) -> SheetColumn:
    """From the sample's values (m,), each bin's mean or commonest level; NaN if few are known."""
    bins = row_map_of(fit)
    known = (bins.of_row >= 0) & ~np.isnan(fact.values)
    bins = bins._replace(of_row=np.where(known, bins.of_row, -1))
    n_bins = len(bins.lower)
    if fact.levels is None:
        values = np.bincount(bins.of_row[known], fact.values[known], n_bins) / bins.counts.clip(1)
    else:
        values = bins.commonest(np.nan_to_num(fact.values).astype(int))
    enough = (
        np.bincount(bins.of_row[known & distinct_sample_rows(fit)], minlength=n_bins)
        >= MIN_DISCLOSED_ROWS
    )
    return fact._replace(values=np.where(enough, values, np.nan))
