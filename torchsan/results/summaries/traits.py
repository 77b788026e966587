"""What the kinds and populations are like in the data's own terms, whatever the kernel.

A trait is a numeric feature, or one level of a categorical one. Strays are left out, or a few of
them would set the scale. A kind's means are of all its rows, and a population's of the sample's.
"""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from torchsan.common.floors import TINY
from torchsan.common.text import printable
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.transforms import undo
from torchsan.inference.runtime.threads import spread
from torchsan.kernels.categorical import share_column
from torchsan.metaclusters.checks import membership
from torchsan.results.result import FitResult, for_all_cuts
from torchsan.results.rows import GroupMoments
from torchsan.results.summaries.disclosure import FEWEST_ROWS, rows_of, shown_levels
from torchsan.results.summaries.tables import atoms_of

MOST_TRAITS = 60
CHUNK_ROWS = 1 << 16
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
        seen, first, second = (weights @ own for own in self.moments)
        with np.errstate(invalid="ignore", divide="ignore"):
            means = first / seen
            return means + self.centre, np.sqrt((second / seen - means**2).clip(0))

    def profiles(self, weights: np.ndarray, whole: np.ndarray) -> Profiles:
        (means, spreads), (centre, sd) = self.mixed(weights), self.mixed(whole[None])
        sd = np.where(sd > 0, sd, np.inf)
        return Profiles(means, (means - centre) / sd, spreads / sd, weights @ self.moments[0])

    def sums(
        self, values: np.ndarray, sets: np.ndarray, n_sets: int, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """The `moments` (3, n_sets, T) of rows (n, d) that are in these sets (n,)."""
        moments, members = np.empty((3, n_sets, len(self.names))), membership(sets, n_sets).T
        members = members if weights is None else members @ sparse.diags_array(weights)
        for trait, column in enumerate(values.T[self.features]):
            empty, level = np.isnan(column), self.levels[trait]
            cells = (column if np.isnan(level) else column == level) - self.centre[trait]
            cells[empty] = 0
            moments[:, :, trait] = members @ ~empty, members @ cells, members @ cells**2
        return moments


def traits_of(fit: FitResult, sets: str = "atoms") -> Traits:
    """With the moments of the "atoms", of the "groups", or for "obs" of the pieces."""
    traits, of_pieces = _traits(fit)
    if sets == "groups":
        return _of_groups(fit)
    return traits if sets == "atoms" else traits._replace(moments=of_pieces)


@for_all_cuts
def _traits(fit: FitResult) -> tuple[Traits, np.ndarray]:
    """The MOST_TRAITS that differ most between the atoms, in the features' order."""
    tame, n_atoms = ~fit.diagnosis.strays, fit.n_obs_clusters
    sample, n_sets = fit.sample.values[tame], n_atoms + fit.groups.piece_counts.shape[1]
    # `summing` @ a column of the sample gives its sum in each atom, and then in each piece.
    labels = np.concatenate([fit.sample.obs_clusters[tame], n_atoms + fit.rows.sample_pieces[tame]])
    rows = np.arange(len(labels)) % len(sample)
    summing = sparse.csr_array((np.ones(len(rows)), (labels, rows)), (n_sets, len(sample)))
    listed, moments = [], []
    model = atoms_of(fit) if fit.model.fixed_numbers()[1] else pl.DataFrame()
    for feature, name in enumerate(fit.feature_names):
        levels = fit.posterior.family.levels_of(feature)
        seen = ~np.isnan(sample[:, feature])
        for level in [np.nan] if levels is None else _named_levels(fit, feature, levels):
            values, label = np.nan_to_num(sample[:, feature]), printable(name, 40)
            if levels is not None:
                values = ((values == level) & seen).astype(float)
                label += LEVEL_MARK + level_text(fit, feature, level)
                if values.sum() < RAREST_LEVEL * seen.sum():
                    continue
            centre = values.sum() / max(seen.sum(), 1)
            moments.append([summing @ (seen * (values - centre) ** power) for power in range(3)])
            if levels is not None and (column := _share_column(fit, feature, level)) in model:
                # Classes overlap, so their likeliest rows would exaggerate their differences.
                sizes, p = np.tile(fit.piece_totals, 2), np.tile(model[column], 2)
                powers = (p * (1 - centre) ** i + (1 - p) * (-centre) ** i for i in range(3))
                moments[-1] = [len(sample) * sizes / sizes.sum() * 2 * x for x in powers]
            listed.append((label, feature, level, centre))
    stacked, of_pieces = np.split(np.array(moments).transpose(1, 2, 0), [n_atoms], axis=1)
    between = (stacked[1] ** 2 / stacked[0].clip(1)).sum(0) / stacked[2].sum(0).clip(TINY)
    kept = np.sort(np.argsort(-between, kind="stable")[:MOST_TRAITS])
    names, *columns = zip(*(listed[i] for i in kept), strict=True)
    features, own_levels, centres = map(np.array, columns)
    traits = Traits(list(names), features, own_levels, centres, stacked[..., kept])
    return traits, of_pieces[..., kept]


def _named_levels(fit: FitResult, feature: int, levels: np.ndarray) -> np.ndarray:
    """The levels that may be shown. If none may, as in a tiny table, all are needed as traits."""
    return levels[shown] if (shown := shown_levels(fit, feature)).any() else levels


def sum_by_group(fit: FitResult, data: GroupedData) -> GroupMoments:
    """Each group's moments, from all its rows and not only the sample."""
    traits = traits_of(fit)
    moments = data.allocate(np.float64, (3, data.n_groups, len(traits.names)))
    moments[:] = 0

    def sums(chunk: slice) -> tuple[slice, np.ndarray]:
        groups = data.chunk_groups(chunk)
        values = fit.posterior.family.comparable(read := data.rows(chunk))
        if (strays := fit.diagnosis.fence.strays_among(read, values)).any():
            values = np.where(strays[:, None], np.nan, values)
        first, last = groups[0], groups[-1] + 1
        return slice(first, last), traits.sums(
            values, groups - first, last - first, data.weights_of(chunk)
        )

    for groups, own in spread(sums, data.chunks(CHUNK_ROWS)):
        moments[:, groups] += own
    return GroupMoments(np.array([traits.features, traits.levels, traits.centre]), moments)


@for_all_cuts
def _of_groups(fit: FitResult) -> Traits:
    """A fit that an earlier release saved has only its sample to go by."""
    traits, stored = traits_of(fit), fit.rows.group_moments
    if stored and np.array_equal(stored.traits[:2], [traits.features, traits.levels], True):
        return traits._replace(centre=np.array(stored.traits[2]), moments=stored.moments)
    sample = fit.sample.take(~fit.diagnosis.strays)
    return traits._replace(moments=traits.sums(sample.values, sample.groups, fit.n_groups))


def _share_column(fit: FitResult, feature: int, level: float) -> str:
    """As in `atoms`."""
    texts = fit.preprocessing.level_names.get(fit.feature_names[feature])
    return share_column(
        fit.preprocessing.fitted_names[feature], texts[int(level)] if texts else f"{level:.15g}"
    )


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
    return membership(labels, len(getattr(fit.cuts, level))).T


def profiles_of(fit: FitResult, level: str) -> Profiles:
    """NaN also where the filled cells are too few to be shown."""
    members = members_of(fit, level)
    *figures, cells = traits_of(fit, level).profiles(members, np.ones(members.shape[1]))
    cells = np.minimum(cells, rows_of(fit, level)[:, None])  # a row's weight is not more rows
    means, scores, spreads = (np.where(cells >= FEWEST_ROWS, x, np.nan) for x in figures)
    return Profiles(means, scores, spreads, cells)
