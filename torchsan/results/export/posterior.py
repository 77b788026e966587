"""The posterior of an export: one mixture, with no atom or group of a few rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchsan.inference.engine.state import Factors
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.posterior.mixture import (
    ClusteredWeights,
    GroupWeights,
    Mixture,
    Weights,
    shares,
)
from torchsan.inference.posterior.variational import VariationalPosterior, mean_mixture
from torchsan.kernels.family import Family, tensor
from torchsan.kernels.regression import RegressionFamily
from torchsan.results.export.atoms import without_strays
from torchsan.results.export.priors import Rebound, normal_parts, rebound
from torchsan.results.export.rule import shared_out
from torchsan.results.result import FitResult
from torchsan.results.rows import MIN_DISCLOSED_ROWS
from torchsan.results.summaries.disclosure import tiny_groups

# Kept atoms that span less than this share of the prior's spread show that other rows have set it.
LEAST_SPREAD = 0.5


def exported_posterior(fit: FitResult, kept: np.ndarray) -> Posterior:
    """An atom that is not `kept` (atoms,) keeps its number, but is empty and labels no row."""
    old = fit.posterior
    mixtures = [_with_residuals(mixture) for mixture in old.mixtures]
    mixture = mixtures[0] if isinstance(old, VariationalPosterior) else _averaged(old, mixtures)
    retained = mixture.atom_overlap @ tensor(kept) > 0  # (L,): `kept`, in the mixture's order
    mixture = _with_retained_atoms(fit, mixture, kept, retained)
    weights = mixture.weights
    if not isinstance(old, VariationalPosterior):
        retained[-1] = True  # the empty atom, which stands for all new ones
        omega = _retained_counts(fit, weights.omega, retained)
        return replace(old, mixtures=[replace(mixture, weights=replace(weights, omega=omega))])

    counts = _retained_counts(fit, old.factors.counts_by_cluster, retained[:-1])
    bound = old.factors.bound._replace(family=mixture.family)
    q = Factors(bound, old.factors.sizes, counts, mixture.statistics[:-1])
    if not torch.equal(counts, old.factors.counts_by_cluster):
        none = torch.zeros(0, dtype=torch.long)
        omega = mean_mixture(q, counts[:0], none, none).weights.omega
        mixture = replace(mixture, weights=replace(weights, omega=omega))
    # What Pyro trained includes each atom's mean.
    result = replace(old, mixtures=[mixture], factors=q, training={})
    return _with_guide_kept(result, retained[:-1]) if old.kind == "trained" else result


def _with_retained_atoms(
    fit: FitResult, mixture: Mixture, kept: np.ndarray, retained: Tensor
) -> Mixture:
    """Without strays or tiny groups, and with its prior set again if withheld rows had set it."""
    cleaned = _with_residuals(replace(mixture, statistics=without_strays(fit, mixture, kept)))
    statistics = cleaned.statistics * retained[:, None]
    new = rebound(mixture.family, fit.model.kernel, statistics)
    if torch.equal(statistics, mixture.statistics) and not _narrower(mixture.family, new.family):
        new = Rebound(mixture.family, statistics)
    family = _without_coefficients(new.family, tiny_groups(fit))
    weights = _with_hard_labels(mixture.weights, tiny_groups(fit))
    return Mixture(family, new.statistics, weights, mixture.atom_overlap * retained[:, None])


def with_family(posterior: Posterior, family: Family) -> Posterior:
    """An export's posterior, with a family that has the same statistics."""
    posterior = replace(posterior, mixtures=[replace(posterior.mixtures[0], family=family)])
    if not isinstance(posterior, VariationalPosterior):
        return posterior
    q = posterior.factors
    return replace(posterior, factors=replace(q, bound=q.bound._replace(family=family)))


def _narrower(old: Family, new: Family) -> bool:
    pairs = zip(normal_parts(old), normal_parts(new), strict=True)
    return any((b.spread < LEAST_SPREAD * a.spread).any() for (a, _), (b, _) in pairs)


def _retained_counts(fit: FitResult, counts: Tensor, retained: Tensor) -> Tensor:
    """Counts or weights (V, L), by group cluster or by group, on the `retained` atoms (L,)."""
    sets = None
    if isinstance(fit.posterior, VariationalPosterior) and fit.posterior.clustered:
        n_rows = counts.sum(1).numpy()
    elif isinstance(fit.posterior.mixtures[0].weights, ClusteredWeights):
        n_rows = np.bincount(fit.clusters_or_refuse(), fit.groups.sizes)
    else:
        n_rows = fit.groups.sizes
        sets = fit.cuts.groups.labels
    enough = n_rows >= MIN_DISCLOSED_ROWS
    if enough.all() and retained.all():
        return counts
    return tensor(shared_out(counts.numpy(), retained.numpy(), enough, sets))


def _averaged(posterior: Posterior, draws: list[Mixture]) -> Mixture:
    """A sampler's mean mixture. Two draws may differ by one row, which their difference gives."""

    def mean(each: Any) -> Tensor:
        return torch.stack(list(each)).mean(0)

    def on_reported_atoms(weights: Tensor, draw: Mixture) -> Tensor:
        """(..., L* + 1). The last atom is empty, and has the weight of all that match none."""
        matched = weights @ shares(draw.atom_overlap)
        rest = weights @ (draw.atom_overlap.sum(1) == 0).double()
        return torch.cat([matched, rest[..., None]], -1)

    omega = mean(on_reported_atoms(x.weights.of_owners(), x) for x in draws)
    each: list[Any] = [x.weights for x in draws]
    weights: Weights
    if posterior.clustered:
        pi = shares(mean(x.pi @ shares(x.cluster_overlap) for x in each))
        labels = torch.tensor(posterior.labels.group_clusters)
        weights = ClusteredWeights(omega, pi, labels, torch.eye(len(pi), dtype=pi.dtype))
    else:
        prior = mean(on_reported_atoms(x.new_group_prior, draws[i]) for i, x in enumerate(each))
        weights = GroupWeights(omega, prior)
    family = posterior.family
    shared = {name: mean(getattr(x.family, name) for x in draws) for name in family.shared_fields}
    statistics = pad(mean(x.reported_statistics() for x in draws), (0, 0, 0, 1))
    overlap = torch.eye(len(statistics), len(statistics) - 1, dtype=statistics.dtype)
    return Mixture(replace(family, **shared), statistics, weights, overlap)


def _with_residuals(mixture: Mixture) -> Mixture:
    """A regression sums each group's rows at each atom apart, and may have just one there."""
    if not isinstance(mixture.family, RegressionFamily):
        return mixture
    residuals = mixture.family.of_residuals(mixture.statistics)
    return replace(mixture, statistics=pad(residuals, (0, mixture.statistics.shape[1] - 3)))


def _without_coefficients(family: Family, tiny: np.ndarray) -> Family:
    """The `tiny` groups (J,) get the prior's, as does the last block, which is for new groups."""
    if not isinstance(family, RegressionFamily) or not family.n_covariates:
        return family
    unknown = torch.tensor(np.append(tiny, True))[:, None]
    prior = (1 / family.beta_prior_precision).diag()
    return replace(
        family,
        beta=family.beta.where(~unknown, family.beta[-1]),
        beta_covariance=family.beta_covariance.where(~unknown[..., None], prior),
    )


def _with_hard_labels(weights: Weights, tiny: np.ndarray) -> Weights:
    """The exact probabilities of a `tiny` group (J,) could be solved for its rows."""
    if not isinstance(weights, ClusteredWeights) or weights.membership.dim() == 1:
        return weights
    rho = weights.membership
    certain = one_hot(rho.argmax(1), rho.shape[1]).double()
    return replace(weights, membership=certain.where(torch.tensor(tiny)[:, None], rho))


def _with_guide_kept(posterior: Any, retained: Tensor) -> Posterior:
    """The guide with offsets only for the `retained` atoms (L',), measured from their factors.

    Its own origin is a second set of sums, which may differ from those by one row.
    """
    q = posterior.factors
    origin = posterior.origin._replace(
        rho=posterior.mixtures[0].weights.membership[:, :-1],
        counts_by_cluster=q.counts_by_cluster,
        statistics=q.statistics,
    )
    parameters = dict(posterior.parameters)
    for name in [name for name in parameters if name.startswith("atoms.")]:
        parameters[name] = parameters[name].index_fill(0, (~retained).nonzero()[:, 0], 0)
    return replace(posterior, origin=origin, parameters=parameters)
