"""Which atoms an export keeps, and their statistics without the strays."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchsan.common.errors import InputError
from torchsan.common.floors import TINY
from torchsan.inference.posterior.mixture import Mixture
from torchsan.inference.posterior.predictive import responsibilities
from torchsan.inference.posterior.variational import VariationalPosterior
from torchsan.kernels.family import sum_rows, tensor
from torchsan.metaclusters.geometry import typical_rows
from torchsan.results.result import FitResult
from torchsan.results.rows import MIN_DISCLOSED_ROWS
from torchsan.results.summaries.disclosure import distinct_sample_rows, strays_by_atom

# If up to four strays make more than this share of an atom's sum of squares in a feature, its
# variance gives their values away. Statistical offices call this the dominance rule.
DOMINANCE = 0.8


def past_rows(fit: FitResult) -> np.ndarray:
    """(atoms,): what each holds besides the rows that it labels, such as before an update."""
    if not isinstance(fit.posterior, VariationalPosterior):
        return np.zeros(fit.n_obs_clusters)
    sizes = fit.posterior.factors.counts_by_cluster.sum(0)
    if sizes.sum() < fit.groups.totals.sum() + 1:
        return np.zeros(fit.n_obs_clusters)
    sizes = sizes @ fit.posterior.mixtures[0].atom_overlap[:-1]
    return (sizes.numpy() - _present_rows(fit)).clip(0)


def kept_atoms(fit: FitResult) -> np.ndarray:
    """(atoms,) bool: those with enough rows that are not strays."""
    past = past_rows(fit)
    dominated = dominated_atoms(fit)
    rows = fit.groups.atom_sizes + past - strays_by_atom(fit)
    if dominated.any() and not past.any():  # `without_strays` has only the sample's rows for these
        once = distinct_sample_rows(fit) & ~fit.diagnosis.strays
        sampled = np.bincount(fit.sample.obs_clusters[once], minlength=len(rows))
        rows = np.where(dominated, sampled, rows)
    kept = rows >= MIN_DISCLOSED_ROWS
    if not kept.any():
        raise InputError(
            f"This fit cannot be exported: every atom has under {MIN_DISCLOSED_ROWS} rows, and so "
            "would show them. Fit more rows."
        )
    return kept


def withholds_no_row(fit: FitResult, kept: np.ndarray) -> bool:
    """Whether all the atoms are `kept` (atoms,), and no row is known to be a stray."""
    if not fit.has_rows or fit.rows.strays is None:
        return False
    return bool(kept.all()) and not fit.rows.strays.any()


def dominated_atoms(fit: FitResult) -> np.ndarray:
    """(atoms,) bool: those whose scatter may be that of a few strays, and so would show them."""
    strays = strays_by_atom(fit)
    if not strays.any():
        return strays > 0
    values, _, atoms = fit.sample.take(distinct_sample_rows(fit))
    far = fit.diagnosis.strays[distinct_sample_rows(fit)]
    dominated = strays > np.bincount(atoms[far], minlength=len(strays))  # the sample lacks some
    for atom in np.unique(atoms[far]):
        rows = np.ma.masked_invalid(values[atoms == atom][:, fit.diagnosis.numeric])
        squares = ((rows - np.ma.median(rows, 0)) ** 2).filled(0)
        largest = np.sort(squares[far[atoms == atom]], 0)[1 - MIN_DISCLOSED_ROWS :]
        dominated[atom] |= (largest.sum(0) > DOMINANCE * squares.sum(0)).any()
    return dominated


def without_strays(fit: FitResult, mixture: Mixture, kept: np.ndarray) -> Tensor:
    """The mixture's statistics (L, S), with no strays in the dominated atoms that are `kept`.

    Those are summed again from the sample's other rows. After an update these would not stand for
    the earlier rows, so the sample's strays are subtracted.
    """
    family = mixture.family
    statistics = mixture.statistics
    overlap = mixture.atom_overlap
    dominated = kept & dominated_atoms(fit)
    with_strays = overlap @ tensor(dominated) > 0
    cannot_score = fit.model.kernel.extra_columns and not family.typical_extras()
    if cannot_score or not with_strays.any():
        return statistics
    natural = family.expected_natural(statistics)
    if past_rows(fit).any():
        once = distinct_sample_rows(fit) & fit.diagnosis.strays & dominated[fit.sample.obs_clusters]
        values, _, atoms = fit.sample.take(once)
        places = fit.rows.sample_places[once]
        weights = np.array(fit.rows.probabilities[places], float)
        if fit.rows.weights is not None:
            weights *= fit.rows.weights[places]
        xi = overlap @ one_hot(torch.tensor(atoms).long(), len(kept)).T.double() * tensor(weights)
        return statistics - sum_rows(family, natural, typical_rows(family, values), xi)
    values, groups, _ = fit.sample.take(~fit.diagnosis.strays)
    rows = typical_rows(family, values)
    xi = responsibilities(mixture, rows, groups)
    xi *= (overlap @ tensor(_present_rows(fit)) / xi.sum(1).clamp(min=TINY))[:, None]
    return sum_rows(family, natural, rows, xi).where(with_strays[:, None], statistics)


def _present_rows(fit: FitResult) -> np.ndarray:
    """(atoms,): the weight of the rows that the fit labels."""
    expected = fit.groups.expected_counts
    return fit.groups.atom_sizes if expected is None else expected.sum(0)
