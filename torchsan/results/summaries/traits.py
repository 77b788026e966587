"""What the metaclusters are like in the data's own terms, whatever the kernel.

A trait is a numeric feature, or one level of a categorical one. All comes from the fit's sample.
"""

from typing import NamedTuple

import numpy as np

from torchsan.data.holding.transforms import undo
from torchsan.floors import TINY
from torchsan.metaclusters.checks import membership
from torchsan.results.record import FitRecord
from torchsan.results.summaries.memo import for_all_cuts
from torchsan.text import printable

MOST_TRAITS = 60
RAREST_LEVEL = 0.005
LEVEL_MARK = " = "  # between a feature and its level, in a trait's name


class Profiles(NamedTuple):
    """Of k mixtures of the atoms: each (k, T). NaN where the sample has none of their cells."""

    means: np.ndarray
    scores: np.ndarray  # the means, in standard deviations from the whole's
    spreads: np.ndarray  # standard deviations, over the whole's


class Traits(NamedTuple):
    names: list[str]
    features: np.ndarray  # (T,)
    levels: np.ndarray  # (T,): NaN for a numeric feature
    centre: np.ndarray  # (T,): taken off before squaring, so that a timestamp keeps its digits
    moments: np.ndarray  # (3, L, T): each atom's share of seen cells, their sum and their squares

    @property
    def numeric(self) -> np.ndarray:
        return np.isnan(self.levels)

    def mixed(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and standard deviations (k, T) under weights (k, L) on the atoms."""
        seen, first, second = weights @ self.moments
        with np.errstate(invalid="ignore", divide="ignore"):
            means = first / seen
            return means + self.centre, np.sqrt((second / seen - means**2).clip(0))

    def profiles(self, weights: np.ndarray, whole: np.ndarray) -> Profiles:
        (means, spreads), (centre, spread) = self.mixed(weights), self.mixed(whole[None])
        spread = np.where(spread > 0, spread, np.inf)
        return Profiles(means, (means - centre) / spread, spreads / spread)


@for_all_cuts
def traits_of(fit: FitRecord) -> Traits:
    """The MOST_TRAITS that differ most between the atoms, in the features' order."""
    atoms, sample = fit.sample.obs_clusters, fit.sample.values
    sizes = np.bincount(atoms, minlength=fit.n_obs_clusters).clip(1)
    listed, moments = [], []
    for feature, name in enumerate(fit.feature_names):
        levels = fit.posterior.family.levels_of(feature)
        seen = ~np.isnan(sample[:, feature])
        for level in [np.nan] if levels is None else levels:
            values, label = sample[seen, feature], printable(name, 40)
            if levels is not None:
                values = (values == level).astype(float)
                label += LEVEL_MARK + level_text(fit, feature, level)
                if values.sum() < RAREST_LEVEL * len(values):
                    continue
            centre = values.sum() / max(len(values), 1)
            powers = ((values - centre) ** power for power in range(3))
            moments.append([np.bincount(atoms[seen], x, len(sizes)) / sizes for x in powers])
            listed.append((label, feature, level, centre))
    stacked = np.array(moments).transpose(1, 2, 0)
    between = sizes @ (stacked[1] ** 2 / stacked[0].clip(TINY)) / (sizes @ stacked[2]).clip(TINY)
    kept = np.sort(np.argsort(-between, kind="stable")[:MOST_TRAITS])
    names, *columns = zip(*(listed[i] for i in kept), strict=True)
    features, own_levels, centres = map(np.array, columns)
    return Traits(list(names), features, own_levels, centres, stacked[..., kept])


def level_text(fit: FitRecord, feature: int, level: float) -> str:
    """As the table had it, before any transform."""
    if texts := fit.level_names.get(fit.feature_names[feature]):
        return printable(texts[int(level)], 30)
    raw = undo(fit.recipe.of_features()[feature], np.array(level)) if fit.recipe else level
    return f"{round(float(raw), 9):zg}"


def atom_weights(fit: FitRecord, level: str) -> np.ndarray:
    """(k, L): each metacluster's rows at each atom. In a kind, every group counts as one row."""
    if level == "obs":
        return membership(fit.cuts.obs.labels).T.toarray() * fit.obs_cluster_sizes
    return membership(fit.group_metaclusters).T @ (fit.group_atom_counts / fit.group_sizes[:, None])


def profiles_of(fit: FitRecord, level: str) -> Profiles:
    weights = atom_weights(fit, level)
    return traits_of(fit).profiles(weights, weights.sum(0))
