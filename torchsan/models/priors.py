"""What a model's prior implies, to help in choosing its concentrations.

The formulas are those of the untruncated models. Where a concentration is learned, they are
averaged over its prior, as in the SAN paper.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import polars as pl
import torch
from scipy import stats

from torchsan.common.draws import draw_log_gamma, seeded
from torchsan.common.errors import InputError
from torchsan.common.floors import SMALL
from torchsan.common.torch_state import on_host
from torchsan.models.hierarchical import HDP, HMFM
from torchsan.models.settings import Model, NestedModel
from torchsan.weights.dirichlet import Dirichlet
from torchsan.weights.law import WeightLaw
from torchsan.weights.stick import StickBreaking

__all__ = [
    "cluster_counts",
    "correlation",
    "group_coclustering",
    "hhdp_correlation",
    "hmfm_cluster_distribution",
    "hmfm_correlation",
    "ndp_correlation",
    "obs_coclustering",
    "peppf",
    "truncation_error",
]


@on_host()
def group_coclustering(model: NestedModel) -> float:
    """The probability that two groups share a group cluster.

    Parameters
    ----------
    model : FiSAN, FSAN, CAM, NDP or HHDP
        A learned concentration is averaged over its prior.

    References
    ----------
    D'Angelo and Denti (2024), A finite-infinite shared atoms nested model for the Bayesian
    analysis of large grouped data.

    Examples
    --------
    >>> ts.priors.group_coclustering(ts.FiSAN(group_concentration=3))
    0.25
    """
    law, _ = _nested(model).laws()
    return _average(law, law.tie_within)


@on_host()
def obs_coclustering(model: NestedModel) -> float:
    """The probability that rows of two different groups share an atom.

    Parameters
    ----------
    model : FiSAN, FSAN, CAM, NDP or HHDP
        A learned concentration is averaged over its prior.

    References
    ----------
    D'Angelo and Denti (2024), A finite-infinite shared atoms nested model for the Bayesian
    analysis of large grouped data.

    Examples
    --------
    >>> round(ts.priors.obs_coclustering(ts.CAM(group_concentration=1, obs_concentration=1)), 3)
    0.417
    """
    together = group_coclustering(model)
    _, law = model.laws()
    return _average(
        law,
        lambda beta: together * law.tie_within(beta) + (1 - together) * law.tie_across(beta),
    )


@on_host()
def correlation(model: Model) -> float:
    """Corr(Gⱼ(A), Gⱼ′(A)) between two groups' mixing measures; it is the same for every set A.

    Parameters
    ----------
    model : FiSAN, FSAN, CAM, NDP, HHDP or HMFM
        For HMFM it is taken at Λ = Λ₀ and γ = γ₀.

    References
    ----------
    D'Angelo and Denti (2024), A finite-infinite shared atoms nested model for the Bayesian
    analysis of large grouped data.

    Examples
    --------
    >>> round(ts.priors.correlation(ts.CAM(group_concentration=1, obs_concentration=1)), 3)
    0.833
    """
    if isinstance(model, HMFM):
        guess = model.concentration_guess
        return hmfm_correlation(model.components_mean, guess, guess)
    nested = _nested(model)
    together = group_coclustering(nested)
    _, law = nested.laws()
    apart = _average(law, lambda beta: law.tie_across(beta) / law.tie_within(beta))
    return together + (1 - together) * apart


def ndp_correlation(alpha: float) -> float:
    """`correlation` for the nested Dirichlet process, whose group clusters share no atoms.

    Parameters
    ----------
    alpha : float
        The concentration of the group clusters.

    References
    ----------
    Rodríguez, Dunson and Gelfand (2008), The nested Dirichlet process.

    Examples
    --------
    >>> ts.priors.ndp_correlation(1)
    0.5
    """
    return 1 / (1 + alpha)


def hhdp_correlation(alpha: float, beta: float, beta0: float) -> float:
    """`correlation` for the hidden hierarchical Dirichlet process.

    Parameters
    ----------
    alpha, beta, beta0 : float
        The concentrations of the group clusters, of each one's weights, and of their shared
        base.

    References
    ----------
    Lijoi, Prünster and Rebaudo (2023), Flexible clustering via hidden hierarchical Dirichlet
    priors.

    Examples
    --------
    >>> ts.priors.hhdp_correlation(1, 1, 2)
    0.75
    """
    return 1 - alpha * beta0 / ((1 + alpha) * (1 + beta + beta0))


def hmfm_correlation(rate: float, first: float, second: float) -> float:
    """`correlation` for HMFM, given its hyperparameters.

    Parameters
    ----------
    rate : float
        Λ.
    first, second : float
        The two groups' concentrations γ.

    References
    ----------
    Colombi, Argiento, Camerlenghi and Paci (2024), Hierarchical mixture of finite mixtures.

    Examples
    --------
    >>> 0 < ts.priors.hmfm_correlation(5, 0.5, 0.5) < 1
    True
    """
    sizes, probabilities = _component_counts(rate)
    within = [probabilities @ ((1 + gamma) / (1 + sizes * gamma)) for gamma in (first, second)]
    return float(probabilities @ (1 / sizes) / np.sqrt(np.prod(within)))


def hmfm_cluster_distribution(
    group_sizes: Sequence[int], rate: float, concentrations: float | Sequence[float]
) -> pl.DataFrame:
    """HMFM's exact prior `probability` of each global `n_obs_clusters`.

    Parameters
    ----------
    group_sizes : (J,) ints
        Rows in each group.
    rate : float
        Λ.
    concentrations : float or (J,)
        Each group's γ.

    References
    ----------
    Colombi, Argiento, Camerlenghi and Paci (2024), Hierarchical mixture of finite mixtures.

    Examples
    --------
    >>> round(ts.priors.hmfm_cluster_distribution([5, 5], 3, 0.5)["probability"].sum(), 6)
    1.0
    """
    sizes, probabilities = _component_counts(rate)
    size = sizes[:, None]
    used = np.arange(sizes[-1] + 1)
    # Each table has a row for each M, with the distribution of the number of atoms in use.
    none_used = np.outer(np.ones(len(sizes)), used == 0)
    overall = none_used
    gammas = np.broadcast_to(concentrations, len(group_sizes))
    for n_rows, gamma in zip(group_sizes, gammas, strict=True):
        in_group = none_used.copy()
        for earlier_rows in range(n_rows):  # Pólya's urn
            new_atom = in_group * (size - used).clip(0) * gamma / (size * gamma + earlier_rows)
            in_group += np.roll(new_atom, 1, axis=1) - new_atom
        # The group's atoms are a random subset of the M, so add them one at a time.
        union = overall
        overall = overall * in_group[:, :1]
        for k in range(1, min(n_rows, used[-1]) + 1):
            new_atom = union * ((size - used).clip(0) / (size - k + 1).clip(1)).clip(0, 1)
            union = union + np.roll(new_atom, 1, axis=1) - new_atom
            overall += union * in_group[:, k, None]
    return pl.DataFrame({"n_obs_clusters": used[1:], "probability": (probabilities @ overall)[1:]})


def _component_counts(rate: float) -> tuple[np.ndarray, np.ndarray]:
    """The values of M = 1 + Poisson(rate) that matter, and their probabilities."""
    extra = np.arange(stats.poisson(rate).isf(1e-14) + 1).astype(int)
    return extra + 1, stats.poisson(rate).pmf(extra)


@on_host()
def peppf(model: NestedModel, first: Sequence[int], second: Sequence[int]) -> float:
    """The probability of one partition of two groups' rows.

    Parameters
    ----------
    model : FiSAN or FSAN
        Only these have a closed form.
    first, second : list of int
        Each group's count at each of the same atoms.

    References
    ----------
    D'Angelo and Denti (2024), A finite-infinite shared atoms nested model for the Bayesian
    analysis of large grouped data.

    Examples
    --------
    >>> round(ts.priors.peppf(ts.FSAN(max_obs_clusters=1), [2], [3]), 6)
    1.0
    """
    if not isinstance(model, NestedModel) or not isinstance(model.laws()[1], Dirichlet):
        raise InputError("The pEPPF has a closed form only for FiSAN and FSAN.")
    if len(first) != len(second) or min([*first, *second]) < 0:
        raise InputError("Give each group one count, from 0, for each of the same atoms.")
    counts = torch.tensor([first, second], dtype=torch.float64)
    counts = counts[:, counts.sum(0) > 0]
    _, law = model.laws()
    together = group_coclustering(model)
    if counts.shape[1] > law.size:
        return 0.0
    log_labellings = math.lgamma(law.size + 1) - math.lgamma(law.size - counts.shape[1] + 1)
    pooled = law.evidence(counts.sum(0))
    separate = law.evidence(counts).sum()
    return float(
        together * (log_labellings + pooled).exp()
        + (1 - together) * (log_labellings + separate).exp()
    )


@on_host()
def truncation_error(model: NestedModel, n_rows: int | None = None) -> float:
    """A bound on the total variation that is lost by truncating at K and L.

    Parameters
    ----------
    model : CAM
        With the limits to judge.
    n_rows : int, optional
        Bound the error in the joint law of this many rows, not in one group's mixing measure.

    References
    ----------
    Denti, Camerlenghi, Guindani and Mira (2023), A common atoms model for the Bayesian
    nonparametric analysis of nested data.

    Examples
    --------
    >>> ts.priors.truncation_error(ts.CAM(group_concentration=1, obs_concentration=1)) < 1e-8
    True
    """
    if not all(isinstance(law, StickBreaking) for law in _nested(model).laws()):
        raise InputError("The truncation bounds are for CAM.")
    clusters, atoms = map(_tail_mass, model.laws())
    return (1 - clusters) * atoms + clusters if n_rows is None else n_rows * (clusters + atoms)


@on_host()
def cluster_counts(
    model: Model, group_sizes: Sequence[int], draws: int = 1000, seed: int = 0
) -> pl.DataFrame:
    """Prior draws of `n_group_clusters` and `n_obs_clusters`.

    Parameters
    ----------
    model : Model
        Any but FCAM.
    group_sizes : (J,) ints
        Rows in each group.
    draws : int, default 1000
        The number of draws.
    seed : int, default 0
        The same seed gives the same draws.

    Examples
    --------
    >>> ts.priors.cluster_counts(ts.FiSAN(), [50] * 6, draws=20).shape
    (20, 2)
    """
    rng = np.random.default_rng(seed)
    sizes = np.asarray(group_sizes)
    clusters = []
    atoms = []
    with seeded(seed):
        for _ in range(draws):
            if isinstance(model, HDP | HMFM):
                rows = sizes
                omega = _draw_group_weights(model, len(sizes), rng)
            else:
                group_law, obs_law = _nested(model).laws()
                labels = rng.choice(group_law.size, len(sizes), p=group_law.draw_prior(1)[0])
                rows = np.bincount(labels, sizes)
                rows = rows[rows > 0].astype(np.int64)
                omega = obs_law.draw_prior(len(rows)).numpy()
                clusters.append(len(rows))
            atoms.append(np.count_nonzero(rng.multinomial(rows, omega).sum(0)))
    return pl.DataFrame({"n_group_clusters": clusters or [None] * draws, "n_obs_clusters": atoms})


def _draw_group_weights(model: HDP | HMFM, n_groups: int, rng: np.random.Generator) -> np.ndarray:
    """A prior draw of every group's weights: (J, L)."""
    if isinstance(model, HDP):
        size = model.max_obs_clusters
        shapes = rng.gamma(model.concentration / size, 1 / model.concentration_rate, (1, size))
    else:
        rate_shape, rate_rate, gamma_shape, gamma_rate = model.hyperprior(n_groups)
        rate = rng.gamma(rate_shape, 1 / rate_rate)
        gamma = rng.gamma(gamma_shape, 1 / (gamma_rate * rate), (n_groups, 1))
        shapes = gamma.repeat(1 + rng.poisson(rate), 1)
    return draw_log_gamma(torch.tensor(shapes + SMALL).expand(n_groups, -1)).softmax(1).numpy()


def _nested(model: Model) -> NestedModel:
    if not isinstance(model, NestedModel):
        raise InputError(
            f"This property is for FiSAN, FSAN, CAM, NDP and HHDP, not {type(model).__name__}."
        )
    return model


def _tail_mass(law: WeightLaw) -> float:
    return _average(law, lambda concentration: (concentration / (1 + concentration)) ** law.size)


def _average(law: WeightLaw, function: Callable[[float], float]) -> float:
    """The mean of a function of the concentration, under its prior if it has one."""
    if law.prior is None:
        return function(law.concentration)
    shape, rate = law.prior
    return float(stats.gamma(shape, scale=1 / rate).expect(function))
