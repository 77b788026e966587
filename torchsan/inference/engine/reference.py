"""The papers' updates in their plainest form: dense, in float64, for the Gaussian kernel.

No fit runs this. It is here to be read, and the tests compare the engine with it. The steps
are those of Algorithm 1 (fiSAN) in D'Angelo and Denti (2024). Their Algorithm 2 (fSAN) has a
Dirichlet in step 4, and no step 6. CAM takes step 4's stick-breaking update on both levels.

Shapes: y (N, d), `groups` (N,) in 0..J − 1, ρ (J, K) and ξ (N, L).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Beta, Dirichlet, Gamma, Wishart, kl_divergence
from torch.nn.functional import pad


class NormalWishart(NamedTuple):
    """Λ ~ Wishart(dof, scale⁻¹) and μ | Λ ~ Normal(mean, (mean_precision Λ)⁻¹), for each atom."""

    mean: Tensor  # (L, d)
    mean_precision: Tensor  # (L,)
    dof: Tensor  # (L,)
    scale: Tensor  # (L, d, d)


class Sums(NamedTuple):
    """All that the global factors need of ρ and ξ."""

    sizes: Tensor  # (K,): Σⱼ ρⱼₖ
    counts: Tensor  # (K, L): Σⱼ ρⱼₖ Σᵢ ξᵢⱼₗ
    totals: Tensor  # (L, d): Σ ξ y
    squares: Tensor  # (L, d, d): Σ ξ y yᵀ


def sums(y: Tensor, groups: Tensor, rho: Tensor, xi: Tensor) -> Sums:
    return Sums(rho.sum(0), rho[groups].T @ xi, xi.T @ y, torch.einsum("nl,na,nb->lab", xi, y, y))


def update_rho(groups: Tensor, xi: Tensor, log_pi: Tensor, log_omega: Tensor) -> Tensor:
    """Step 1: ρⱼₖ ∝ exp(E log πₖ + Σᵢ Σₗ ξᵢⱼₗ E log ωₖₗ)."""
    counts = xi.new_zeros(int(groups.max()) + 1, xi.shape[1]).index_add(0, groups, xi)
    return (log_pi + counts @ log_omega.T).softmax(1)


def update_xi(groups: Tensor, rho: Tensor, log_omega: Tensor, log_densities: Tensor) -> Tensor:
    """Step 2: ξᵢⱼₗ ∝ exp(Σₖ ρⱼₖ E log ωₖₗ + E log p(yᵢⱼ | θₗ))."""
    return (rho[groups] @ log_omega + log_densities).softmax(1)


def update_dirichlet(counts: Tensor, concentration: float) -> Dirichlet:
    """Step 3 for each ωₖ, and Algorithm 2's step 4 for π."""
    return Dirichlet(concentration + counts)


def update_sticks(counts: Tensor, mean_concentration: float) -> Beta:
    """Step 4: vₖ ~ Beta(1 + nₖ, E α + Σ_{i>k} nᵢ). The last stick is 1, and has no factor.

    The paper prints this sum as ending at K − 1. The optimum needs the last count too.
    """
    beyond = counts.flip(-1).cumsum(-1).flip(-1)[..., 1:]
    return Beta(1 + counts[..., :-1], mean_concentration + beyond)


def update_atoms(total: Sums, prior: NormalWishart) -> NormalWishart:
    """Step 5: the conjugate update, with each row weighted by its ξ."""
    n = total.counts.sum(0)
    precision = prior.mean_precision + n
    mean = (prior.mean_precision[:, None] * prior.mean + total.totals) / precision[:, None]
    before = torch.einsum("l,la,lb->lab", prior.mean_precision, prior.mean, prior.mean)
    after = torch.einsum("l,la,lb->lab", precision, mean, mean)
    scale = prior.scale + total.squares + before - after
    return NormalWishart(mean, precision, prior.dof + n, scale)


def update_concentration(sticks: Beta, prior: Gamma) -> Gamma:
    """Step 6: α ~ Gamma(a + the number of sticks, b − Σ E log(1 − v))."""
    log_rest = _log_sticks(sticks)[1]
    return Gamma(prior.concentration + log_rest.numel(), prior.rate - log_rest.sum())


def svi_step(old: Sums, of_batch: Sums, batches: float, size: float) -> Sums:
    """Hoffman et al. (2013), Figure 4, for a batch that holds 1 / `batches` of the groups.

    The global factors' natural parameters are linear in the sums, so the sums take the step.
    """
    return Sums(*((1 - size) * a + size * batches * b for a, b in zip(old, of_batch, strict=True)))


def expected_log_weights(q: Dirichlet | Beta) -> Tensor:
    if isinstance(q, Dirichlet):
        return q.concentration.digamma() - q.concentration.sum(-1, keepdim=True).digamma()
    log_stop, log_rest = _log_sticks(q)
    return pad(log_stop, (0, 1)) + pad(log_rest.cumsum(-1), (1, 0))


def expected_log_densities(y: Tensor, q: NormalWishart) -> Tensor:
    """E log Normal(y | μ, Λ⁻¹): (N, L)."""
    d = y.shape[1]
    deviation = y[:, None] - q.mean
    half_dofs = (q.dof[:, None] - torch.arange(d)) / 2
    log_det = half_dofs.digamma().sum(1) + d * math.log(2) - q.scale.logdet()
    distance = q.dof * torch.einsum("nla,lab,nlb->nl", deviation, q.scale.inverse(), deviation)
    return (log_det - d * math.log(2 * math.pi) - d / q.mean_precision - distance) / 2


def elbo(
    y: Tensor,
    groups: Tensor,
    local: tuple[Tensor, Tensor],
    weights: tuple[Dirichlet | Beta, Dirichlet | Beta],
    atoms: NormalWishart,
    divergence: Tensor,
) -> Tensor:
    """Supplement C.3, for (ρ, ξ) and (q(π), q(ω)). `divergence` sums the global factors' KLs."""
    rho, xi = local
    log_pi, log_omega = map(expected_log_weights, weights)
    rows = xi * (rho[groups] @ log_omega + expected_log_densities(y, atoms))
    entropy = torch.special.entr(xi).sum() + torch.special.entr(rho).sum()
    return rows.sum() + (rho * log_pi).sum() + entropy - divergence


def kl_weights(q: Dirichlet | Beta, concentration: float | Gamma) -> Tensor:
    """KL(q ‖ prior), averaged over q(α) if the concentration α is learned."""
    mean, mean_log = _moments(concentration)
    if isinstance(q, Dirichlet):
        return kl_divergence(q, Dirichlet(torch.full_like(q.concentration, mean))).sum()
    return -(q.entropy() + mean_log + (mean - 1) * _log_sticks(q)[1]).sum()


def kl_atoms(q: NormalWishart, prior: NormalWishart) -> Tensor:
    d = q.mean.shape[1]
    ratio = prior.mean_precision / q.mean_precision
    deviation = q.mean - prior.mean
    distance = q.dof * torch.einsum("la,lab,lb->l", deviation, q.scale.inverse(), deviation)
    of_means = (d * (ratio - 1 - ratio.log()) + prior.mean_precision * distance) / 2
    factor, before = (Wishart(x.dof, precision_matrix=x.scale) for x in (q, prior))
    # E log p(Λ) is linear in Λ and in log |Λ|, so it is the value at the mean, corrected.
    gap = ((q.dof[:, None] - torch.arange(d)) / 2).digamma().sum(1) - d * (q.dof / 2).log()
    expected_log_prior = before.log_prob(factor.mean) + (prior.dof - d - 1) / 2 * gap
    return (of_means - factor.entropy() - expected_log_prior).sum()


def _moments(concentration: float | Gamma) -> tuple[float, float]:
    """E α and E log α."""
    if not isinstance(concentration, Gamma):
        return concentration, math.log(concentration)
    shape = concentration.concentration
    rate = concentration.rate
    return float(shape / rate), float(shape.digamma() - rate.log())


def _log_sticks(q: Beta) -> tuple[Tensor, Tensor]:
    """E log v and E log(1 − v)."""
    total = (q.concentration1 + q.concentration0).digamma()
    return q.concentration1.digamma() - total, q.concentration0.digamma() - total
