"""What the metaclusters are like in the data's own terms, whatever the kernel.

A trait is a numeric feature, or one level of a categorical one. All comes from the fit's sample.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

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


def traits_of(fit: FitRecord, level: str = "groups") -> Traits:
    """The moments are of the atoms, which make up the groups; for "obs", of the pieces."""
    traits, of_pieces = _traits(fit)
    return traits if level == "groups" else traits._replace(moments=of_pieces)


@for_all_cuts
def _traits(fit: FitRecord) -> tuple[Traits, np.ndarray]:
    """The MOST_TRAITS that differ most between the atoms, in the features' order.

    Strays are left out, or a few of them would set the scale.
    """
    tame, n_atoms = ~fit.cutter.strays, fit.n_obs_clusters
    sample, n_sets = fit.sample.values[tame], n_atoms + fit.group_piece_counts.shape[1]
    # `averaging` @ a column of the sample gives its mean in each atom, and then in each piece.
    labels = np.concatenate([fit.sample.obs_clusters[tame], n_atoms + fit.sample_pieces[tame]])
    sizes, rows = np.bincount(labels, minlength=n_sets), np.arange(len(labels)) % len(sample)
    averaging = sparse.csr_array((1 / sizes[labels], (labels, rows)), (n_sets, len(sample)))
    listed, moments = [], []
    for feature, name in enumerate(fit.feature_names):
        levels = fit.posterior.family.levels_of(feature)
        seen = ~np.isnan(sample[:, feature])
        for level in [np.nan] if levels is None else levels:
            values, label = np.nan_to_num(sample[:, feature]), printable(name, 40)
            if levels is not None:
                values = ((values == level) & seen).astype(float)
                label += LEVEL_MARK + level_text(fit, feature, level)
                if values.sum() < RAREST_LEVEL * seen.sum():
                    continue
            centre = values.sum() / max(seen.sum(), 1)
            moments.append([averaging @ (seen * (values - centre) ** power) for power in range(3)])
            listed.append((label, feature, level, centre))
    stacked, of_pieces = np.split(np.array(moments).transpose(1, 2, 0), [n_atoms], axis=1)
    sizes = sizes[:n_atoms]
    between = sizes @ (stacked[1] ** 2 / stacked[0].clip(TINY)) / (sizes @ stacked[2]).clip(TINY)
    kept = np.sort(np.argsort(-between, kind="stable")[:MOST_TRAITS])
    names, *columns = zip(*(listed[i] for i in kept), strict=True)
    features, own_levels, centres = map(np.array, columns)
    return Traits(list(names), features, own_levels, centres, stacked[..., kept]), of_pieces[
        ..., kept
    ]


def level_text(fit: FitRecord, feature: int, level: float) -> str:
    """As the table had it, before any transform."""
    if texts := fit.level_names.get(fit.feature_names[feature]):
        return printable(texts[int(level)], 30)
    raw = undo(fit.recipe.of_features()[feature], np.array(level)) if fit.recipe else level
    return f"{round(float(raw), 9):zg}"


def atom_weights(fit: FitRecord, level: str) -> np.ndarray:
    """(k, L): each metacluster's rows at each atom or piece. In a kind, a group counts as one."""
    if level == "obs":
        return membership(fit.cuts.obs.of_piece).T.toarray() * fit.cutter.piece_sizes
    return membership(fit.group_metaclusters).T @ (fit.group_atom_counts / fit.group_sizes[:, None])


def profiles_of(fit: FitRecord, level: str) -> Profiles:
    weights = atom_weights(fit, level)
    return traits_of(fit, level).profiles(weights, weights.sum(0))
