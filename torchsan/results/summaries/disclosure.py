"""What may be shown of the rows in anything that is handed on.

A figure about one row is that row, and one about a few comes close. So no value is shown of a set
of fewer than MIN_DISCLOSED_ROWS. Counts of rows are shown.
"""

import numpy as np

from torchsan.results.result import FitResult, cached_across_cuts
from torchsan.results.rows import MIN_DISCLOSED_ROWS

# However tiny, the overlap of two atoms gives their distance, and a far atom may be one row.
OVERLAP_DECIMALS = 6


@cached_across_cuts
def distinct_sample_rows(fit: FitResult) -> np.ndarray:
    """(m,): False where the sample repeats a row for its weight. That is still only one row."""
    return np.diff(fit.rows.sample_places, prepend=-1) > 0


@cached_across_cuts
def shown_rows(fit: FitResult) -> np.ndarray:
    """(m,): the sample's rows that may go into bins. A small piece's colour would mark its rows."""
    sizes = fit.groups.piece_counts.sum(0)
    return ~fit.diagnosis.strays & (sizes[fit.rows.sample_pieces] >= MIN_DISCLOSED_ROWS)


def strays_by_atom(fit: FitResult) -> np.ndarray:
    """(L,). A fit from before format 3 marked none, but its sample shows them."""
    if not fit.has_rows:
        return np.zeros(fit.n_obs_clusters, int)
    if fit.rows.strays is None:
        atoms = fit.sample.obs_clusters[fit.diagnosis.strays]
    else:
        atoms = fit.rows.atoms[fit.rows.strays]
    return np.bincount(atoms, minlength=fit.n_obs_clusters)


@cached_across_cuts
def shown_atoms(fit: FitResult) -> np.ndarray:
    """(L,): whether an atom's parameters may be shown.

    Its mean counts its strays and its population's does not, so the two would give a few away.
    """
    strays = strays_by_atom(fit)
    return (fit.groups.atom_sizes >= MIN_DISCLOSED_ROWS) & (
        (strays == 0) | (strays >= MIN_DISCLOSED_ROWS)
    )


def atoms_with_values(fit: FitResult, feature: int) -> np.ndarray:
    """(L,): the `shown_atoms`, less those that gaps leave with too few cells of this feature."""
    empty = np.isnan(fit.sample.values[:, feature])
    if not empty.any():
        return shown_atoms(fit)
    filled = fit.sample.obs_clusters[~empty & distinct_sample_rows(fit)]
    return shown_atoms(fit) & (
        np.bincount(filled, minlength=fit.n_obs_clusters) >= MIN_DISCLOSED_ROWS
    )


def tiny_groups(fit: FitResult) -> np.ndarray:
    """(J,): which have too few rows to be described."""
    return fit.groups.sizes < MIN_DISCLOSED_ROWS


def rows_by_level(fit: FitResult, feature: int) -> np.ndarray:
    """(levels,): the sample's distinct rows at each level of a categorical feature."""
    column = fit.sample.values[distinct_sample_rows(fit), feature]
    return (column[:, None] == fit.posterior.family.levels_of(feature)).sum(0)


def shown_levels(fit: FitResult, feature: int) -> np.ndarray:
    """(levels,): which levels enough rows have for them to be named."""
    return rows_by_level(fit, feature) >= MIN_DISCLOSED_ROWS


def rows_of(fit: FitResult, level: str) -> np.ndarray:
    """(k,): the number of rows in each kind or population, whatever their weights."""
    if level == "obs":
        return fit.set_sizes(level)
    return np.bincount(fit.cuts.groups.labels, fit.groups.sizes, fit.n_group_metaclusters)


def round_number(least: np.ndarray | float) -> np.ndarray:
    """The first of ..., 0.5, 1, 2, 5, 10, ... that reaches each of these positive numbers."""
    power = 10.0 ** np.floor(np.log10(least))
    steps = np.array([1, 2, 5, 10])
    return power * steps[steps[:-1].searchsorted(least / power)]


def rounded_for_disclosure(means: np.ndarray, cells: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Means (k, T) of so many cells (k, T), to the nearest 2 sd / cells or a little coarser.

    Two cuts may differ by one row, which their exact means would give by subtraction. These give
    it no closer than about one of the standard deviations `spreads` (T,).
    """
    varies = spreads > 0
    steps = round_number(2 * np.where(varies, spreads, 1) / cells.clip(1))
    return np.where(varies, np.round(means / steps) * steps, means)
