"""What the kinds and populations are like in the data's own terms, whatever the kernel.

Strays are left out. A kind's means are of all its rows, and a population's of the sample's.
"""

from typing import Any, NamedTuple

import numpy as np

from torchsan.common.text import printable
from torchsan.data.holding.transforms import undo
from torchsan.kernels.categorical import share_column
from torchsan.metaclusters.checks import membership
from torchsan.results.moments import TraitList
from torchsan.results.result import FitResult, cached_across_cuts
from torchsan.results.rows import MIN_DISCLOSED_ROWS
from torchsan.results.summaries.disclosure import rows_of
from torchsan.results.summaries.tables import atoms_of

LEVEL_MARK = " = "  # between a feature and its level, in a trait's name


class Profiles(NamedTuple):
    """Of k sets of rows: each (k, T). NaN where all their cells are empty."""

    means: np.ndarray
    scores: np.ndarray  # the means, in standard deviations from the overall mean
    spreads: np.ndarray  # standard deviations, divided by the overall one
    cells: np.ndarray  # how many filled cells each is based on


class Traits(NamedTuple):
    names: list[str]
    features: np.ndarray  # (T,). This and the next two are those of a `TraitList`
    levels: np.ndarray
    centre: np.ndarray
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

    def sums(self, values: np.ndarray, sets: np.ndarray, n_sets: int) -> np.ndarray:
        """The `moments` (3, n_sets, T) of rows (n, d) that are in these sets (n,)."""
        return TraitList(self.features, self.levels, self.centre).moments(values, sets, n_sets)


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
    chosen = TraitList.of(fit.diagnosis, fit.rows.sample_places)
    names = []
    for feature, level in zip(chosen.features, chosen.levels, strict=True):
        name = printable(fit.feature_names[feature], 40)
        names.append(
            name if np.isnan(level) else name + LEVEL_MARK + level_text(fit, feature, level)
        )
    rows = fit.inliers
    traits = Traits(names, *chosen, moments=np.empty(0))
    return _with_moments(traits, fit, rows.values, rows.atoms, fit.n_obs_clusters)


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
