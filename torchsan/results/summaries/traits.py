"""What the kinds and populations are like in the data's own terms, whatever the kernel.

A trait is a numeric feature, or one level of a categorical one. Strays are left out, or a few of
them would set the scale. A kind's means are of all its rows, and a population's of the sample's.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torchsan.common.floors import TINY
from torchsan.common.text import printable
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.transforms import undo
from torchsan.inference.runtime.threads import parallel_map
from torchsan.kernels.categorical import share_column
from torchsan.metaclusters.checks import membership
from torchsan.results.counting import CHUNK_ROWS
from torchsan.results.result import FitResult, cached_across_cuts
from torchsan.results.rows import GroupMoments
from torchsan.results.summaries.disclosure import MIN_DISCLOSED_ROWS, rows_of, shown_levels
from torchsan.results.summaries.tables import atoms_of

MOST_TRAITS = 60
RAREST_LEVEL = 0.005
LEVEL_MARK = " = "  # between a feature and its level, in a trait's name


class Profiles(NamedTuple):
    """Of k sets of rows: each (k, T). NaN where all their cells are empty."""

    means: np.ndarray
    scores: np.ndarray  # the means, in standard deviations from the overall mean
    spreads: np.ndarray  # standard deviations, divided by the overall one
    cells: np.ndarray  # how many filled cells each is based on


class Traits(NamedTuple):
    names: list[str]
    features: np.ndarray  # (T,)
    levels: np.ndarray  # (T,): NaN for a numeric feature
    centre: np.ndarray  # (T,): taken off before squaring, so that a timestamp keeps its digits
    moments: np.ndarray  # (3, L, T): each of L sets' count of cells, sum, and sum of squares

    @property
    def numeric(self) -> np.ndarray:
        return np.isnan(self.levels)

    def mixed(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and standard deviations (k, T) under weights (k, L) on the sets."""
        n_cells, sums, squares = (weights @ moment for moment in self.moments)
        with np.errstate(invalid="ignore", divide="ignore"):
            means = sums / n_cells
            return means + self.centre, np.sqrt((squares / n_cells - means**2).clip(0))

    def profiles(self, weights: np.ndarray, whole: np.ndarray) -> Profiles:
        """Under `weights` (k, L) on the sets, against the `whole` (L,)."""
        means, spreads = self.mixed(weights)
        mean, sd = self.mixed(whole[None])
        sd = np.where(sd > 0, sd, np.inf)
        return Profiles(means, (means - mean) / sd, spreads / sd, weights @ self.moments[0])

    def sums(
        self, values: np.ndarray, sets: np.ndarray, n_sets: int, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """The `moments` (3, n_sets, T) of rows (n, d) that are in these sets (n,)."""
        moments = np.empty((3, n_sets, len(self.names)))
        members = membership(sets, n_sets).T
        if weights is not None:
            members = members @ sparse.diags_array(weights)
        for trait, feature in enumerate(self.features):
            column = values[:, feature]
            empty = np.isnan(column)
            level = self.levels[trait]
            cells = (column if np.isnan(level) else column == level) - self.centre[trait]
            cells[empty] = 0
            moments[:, :, trait] = members @ ~empty, members @ cells, members @ cells**2
        return moments


@cached_across_cuts
def traits_of(fit: FitResult, sets: str = "atoms") -> Traits:
    """With the moments of the "atoms", of the "groups", or for "obs" of the pieces."""
    if sets == "atoms":
        return _chosen_traits(fit)
    traits = traits_of(fit)
    stored = fit.rows.group_moments
    if sets == "obs":
        rows = fit.described_rows
        return _with_moments(
            traits, fit, rows.values, rows.pieces, fit.groups.piece_counts.shape[1]
        )
    if stored and np.array_equal(stored.traits[:2], [traits.features, traits.levels], True):
        return traits._replace(centre=np.array(stored.traits[2]), moments=stored.moments)
    rows = fit.inliers  # a fit that an earlier release saved has only these to go by
    return traits._replace(moments=traits.sums(rows.values, rows.groups, fit.n_groups))


def _chosen_traits(fit: FitResult) -> Traits:
    """The MOST_TRAITS that differ most between the atoms, in the features' order."""
    rows = fit.inliers
    names, features, levels, centres = zip(*_candidates(fit, rows.values), strict=True)
    traits = Traits(list(names), *map(np.array, (features, levels, centres, ())))
    traits = _with_moments(traits, fit, rows.values, rows.atoms, fit.n_obs_clusters)
    n_cells, sums, squares = traits.moments
    explained = (sums**2 / n_cells.clip(1)).sum(0) / squares.sum(0).clip(TINY)
    kept = np.sort(np.argsort(-explained, kind="stable")[:MOST_TRAITS])
    return Traits([names[i] for i in kept], *(array[..., kept] for array in traits[1:]))


def _candidates(fit: FitResult, values: np.ndarray) -> Iterator[tuple[str, int, float, float]]:
    """Each possible trait's name, feature, level and mean among these rows (m, d)."""
    for feature, column in enumerate(values.T):
        name = printable(fit.feature_names[feature], 40)
        n_cells = int(np.count_nonzero(~np.isnan(column)))
        levels = fit.posterior.family.levels_of(feature)
        if levels is None:
            yield name, feature, np.nan, np.nansum(column) / max(n_cells, 1)
            continue
        shown = shown_levels(fit, feature)
        if shown.any():  # if none is, as in a tiny table, all are needed as traits
            levels = levels[shown]
        for level in levels:
            count = np.count_nonzero(column == level)
            if count >= RAREST_LEVEL * n_cells:
                label = name + LEVEL_MARK + level_text(fit, feature, level)
                yield label, feature, level, count / max(n_cells, 1)


def _with_moments(
    traits: Traits, fit: FitResult, values: np.ndarray, sets: np.ndarray, n_sets: int
) -> Traits:
    """With those of the atoms or the pieces, for some rows (m, d) in these sets (m,).

    Latent classes overlap, so their likeliest rows would exaggerate their differences. They get
    the moments that their item probabilities imply.
    """
    moments = traits.sums(values, sets, n_sets)
    if fit.n_fixed_classes:
        sizes = len(sets) * fit.piece_totals / fit.piece_totals.sum()
        for trait in np.flatnonzero(~traits.numeric):
            column = _share_column(fit, traits.features[trait], traits.levels[trait])
            if column in atoms_of(fit):
                p = atoms_of(fit)[column].to_numpy()
                centre = traits.centre[trait]
                powers = [p * (1 - centre) ** i + (1 - p) * (-centre) ** i for i in range(3)]
                moments[:, :, trait] = sizes * powers
    return traits._replace(moments=moments)


def sum_by_group(fit: FitResult, data: GroupedData) -> GroupMoments:
    """Each group's moments, from all its rows and not only the sample."""
    traits = traits_of(fit)
    moments = data.allocate(np.float64, (3, data.n_groups, len(traits.names)))
    moments[:] = 0

    def sums(chunk: slice) -> tuple[slice, np.ndarray]:
        groups = data.chunk_groups(chunk)
        rows = data.rows(chunk)
        values = fit.posterior.family.comparable(rows)
        strays = fit.diagnosis.outlier_bounds.strays_among(rows, values)
        if strays.any():
            values = np.where(strays[:, None], np.nan, values)
        n_groups = groups[-1] + 1 - groups[0]
        part = traits.sums(values, groups - groups[0], n_groups, data.weights_of(chunk))
        return slice(groups[0], groups[-1] + 1), part

    for groups, part in parallel_map(sums, data.chunks(CHUNK_ROWS)):
        moments[:, groups] += part
    return GroupMoments(np.array([traits.features, traits.levels, traits.centre]), moments)


def _share_column(fit: FitResult, feature: int, level: float) -> str:
    """As in `atoms`."""
    texts = fit.preprocessing.level_names.get(fit.feature_names[feature])
    text = texts[int(level)] if texts else f"{level:.15g}"
    return share_column(fit.preprocessing.fitted_names[feature], text)


def level_text(fit: FitResult, feature: int, level: float, most: int | None = 30) -> str:
    """As the table had it, before any transform."""
    if texts := fit.preprocessing.level_names.get(fit.feature_names[feature]):
        return printable(texts[int(level)], most)
    raw = float(undo(fit.preprocessing.transforms[feature], np.array(level)))
    # `g` keeps six digits, so a float32's 0.100000001 reads as 0.1. A number of seven digits or
    # more is written in full, or the codes 4200001 and 4200002 would get the same label.
    return f"{raw:.0f}" if abs(raw) >= 1e6 else f"{round(raw, 9):zg}"


def members_of(fit: FitResult, level: str) -> Any:
    """(k, sets), sparse: 1 for each kind's groups, or for each population's pieces."""
    labels = fit.cuts.obs.of_piece if level == "obs" else fit.cuts.groups.labels
    return membership(labels, len(fit.cut_of(level))).T


def profiles_of(fit: FitResult, level: str) -> Profiles:
    """NaN also where the filled cells are too few to be shown."""
    members = members_of(fit, level)
    *figures, cells = traits_of(fit, level).profiles(members, np.ones(members.shape[1]))
    cells = np.minimum(cells, rows_of(fit, level)[:, None])  # a row's weight is not more rows
    means, scores, spreads = (np.where(cells >= MIN_DISCLOSED_ROWS, x, np.nan) for x in figures)
    return Profiles(means, scores, spreads, cells)
