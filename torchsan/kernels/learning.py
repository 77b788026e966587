"""Learning a normal-Wishart prior from the atoms that share it. docs/models.md has the method.

All is in standardized units. The prior's scale is dof × `covariance`, so that how strongly it
binds can change while what it expects stays put.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

MOST_TURNS = 6
LEAST_GAIN, LEAST_GAIN_A_ROW = 0.02, 1e-5  # in nats: the prior need not be at its very best
DOF_CHOICES = 12
# A fresh start leaves out atoms that are this many times as wide as the typical row's.
WIDEST = 4


class Prior(NamedTuple):
    covariance: Tensor  # (d, d)
    dof: float
    mean_precision: float
    charge: float  # nats, for having learned correlations


class Limits(NamedTuple):
    variance: float  # the least, in any direction
    dof: tuple[float, float]
    mean_precision: tuple[float, float]


class Atoms(NamedTuple):
    sizes: Tensor  # (L,)
    offsets: Tensor  # (L, d): of their rows' means from the prior's
    scatter: Tensor  # (L, d, d): about those means
    rival: Tensor  # (L,): their evidence under the fixed prior

    def squares(self, mean_precision: float) -> Tensor:
        """(L, d, d): what each adds to the prior's scale."""
        pull = mean_precision * self.sizes / (mean_precision + self.sizes)
        return self.scatter + (pull[:, None] * self.offsets)[..., None] * self.offsets[:, None]


class Trial(NamedTuple):
    """A prior, and the atoms in the axes where its covariance is the identity."""

    prior: Prior
    gain: float  # over the fixed prior alone
    members: Tensor  # (L,): whether the atom prefers it
    root: Tensor  # (d, d): of the covariance
    spreads: Tensor  # (L, d): the eigenvalues of each atom's squares
    axes: Tensor  # (L, d, d): their vectors


def learn(current: Prior, atoms: Atoms, limits: Limits) -> Prior | None:
    """The best prior that a few turns find, from this one and if need be afresh; or None."""
    best = _climb(_tried(current, atoms, limits), atoms, limits)
    if 2 * atoms.sizes[best.members].sum() < atoms.sizes.sum():
        fresh = _improved(_afresh(atoms, limits), atoms, limits)
        best = max(best, _climb(fresh, atoms, limits), key=lambda trial: trial.gain)
    same = best.prior.covariance is current.covariance and best.prior.dof == current.dof
    return None if same else best.prior


def _climb(trial: Trial, atoms: Atoms, limits: Limits) -> Trial:
    least_gain = max(LEAST_GAIN, LEAST_GAIN_A_ROW * float(atoms.sizes.sum()))
    for _ in range(MOST_TURNS if trial.members.any() else 0):
        after = _improved(trial, atoms, limits)
        if not (after.gain > trial.gain + least_gain and after.members.any()):
            break
        trial = after
    return trial


def _afresh(atoms: Atoms, limits: Limits) -> Trial:
    """The pooled variances of the ordinary atoms, so that no outlier has a say in the start."""
    squares = atoms.squares(limits.mean_precision[0]).diagonal(dim1=1, dim2=2)
    widths, order = (squares.mean(1) / atoms.sizes).sort()
    rows = atoms.sizes[order].cumsum(0)
    members = torch.empty_like(order, dtype=torch.bool)
    members[order] = widths <= WIDEST * widths[torch.searchsorted(rows, rows[-1] / 2)]
    variances = (squares[members].sum(0) / atoms.sizes[members].sum()).clamp(min=limits.variance)
    prior = Prior(variances.diag(), limits.dof[1], limits.mean_precision[0], 0.0)
    return _tried(prior, atoms, limits)._replace(prior=prior, members=members)


def _tried(prior: Prior, atoms: Atoms, limits: Limits) -> Trial:
    """With the best of a range of dof, each atom being free to take the fixed prior instead."""
    root, d = torch.linalg.cholesky(prior.covariance), len(prior.covariance)
    whiten = torch.linalg.inv(root)
    spreads, axes = torch.linalg.eigh(whiten @ atoms.squares(prior.mean_precision) @ whiten.T)
    spreads, sizes = spreads.clamp_(min=0), atoms.sizes
    dof = d + _geometric(limits.dof[0] - d, limits.dof[1] - d, DOF_CHOICES)[:, None]
    evidence = _evidence(dof, dof, sizes, spreads) - sizes * root.diagonal().log().sum()
    evidence -= d / 2 * (sizes / prior.mean_precision).log1p()
    gains = (evidence - atoms.rival).clamp_(min=0)
    best = gains.sum(1).argmax()
    gain = float(gains[best].sum()) - prior.charge
    return Trial(prior._replace(dof=float(dof[best])), gain, gains[best] > 0, root, spreads, axes)


def _improved(trial: Trial, atoms: Atoms, limits: Limits) -> Trial:
    """A fixed-point step that is exact both for a prior that binds fully and for a weak one."""
    dof, mean_precision, own = trial.prior.dof, trial.prior.mean_precision, trial.members
    sizes, spreads, axes = atoms.sizes[own], trial.spreads[own], trial.axes[own]
    weights = dof / (dof + spreads)
    seen, expected = (
        (axes * (weights * x)[:, None] @ axes.mT).sum(0) for x in (spreads, sizes[:, None])
    )
    values, vectors = torch.linalg.eigh(expected)
    back = trial.root @ (vectors * values.clamp(min=1e-12).rsqrt()) @ vectors.T
    worth = float((sizes * dof / (sizes + dof)).sum())
    covariance, charge = _shrunk(back @ seen @ back.T, worth, limits.variance)

    # The mean precision's step is EM's: the atoms' expected squared distances from the prior mean.
    offsets = atoms.offsets[own] * (sizes / (mean_precision + sizes))[:, None]
    whitened = torch.linalg.solve_triangular(trial.root, offsets.T, upper=False).T
    distances = (dof + sizes) * ((whitened[:, None] @ axes)[:, 0].square() * weights / dof).mean(1)
    least, most = limits.mean_precision
    mean_precision = float(
        (1 / (distances + 1 / (mean_precision + sizes)).mean()).clamp(least, most)
    )
    return _tried(Prior(covariance, dof, mean_precision, charge), atoms, limits)


def _shrunk(covariance: Tensor, n_rows: float, least: float) -> tuple[Tensor, float]:
    """With only as much correlation as that many rows bear out, and the charge for it.

    The charge is what integrating the correlations out, under their best prior, would have cost.
    """
    sd, d = covariance.diagonal().clamp(min=least).sqrt(), len(covariance)
    spreads, axes = torch.linalg.eigh(covariance / sd.outer(sd))
    spreads, n = spreads.clamp_(min=0), sd.new_tensor(n_rows)
    dof = d + _geometric(1, 100 * d, DOF_CHOICES)[:, None]
    scale = dof * _geometric(1e-3, 1, 2 * DOF_CHOICES)
    evidence = _evidence(dof, scale, n, n * spreads)
    if evidence.max() <= -n * spreads.sum() / 2:
        return sd.square().diag(), 0.0
    shrunk = n * spreads + scale.flatten()[evidence.argmax()]
    shrunk *= (spreads / shrunk).mean().clamp(min=least / float(shrunk.max()))
    charge = -n * (shrunk.log() + spreads / shrunk).sum() / 2 - evidence.max()
    values, vectors = torch.linalg.eigh(axes * shrunk @ axes.T * sd.outer(sd))
    return vectors * values.clamp(min=least) @ vectors.T, max(float(charge), 0.0)


def _evidence(dof: Tensor, scale: Tensor, sizes: Tensor, spreads: Tensor) -> Tensor:
    """Of rows about a known mean, under InverseWishart(dof, scale × I). The arguments broadcast.

    `spreads` (..., d) are the eigenvalues of the rows' squares.
    """
    d = spreads.shape[-1]
    half = (dof[..., None] - torch.arange(d)) / 2
    gammas = ((half + sizes[..., None] / 2).lgamma() - half.lgamma()).sum(-1)
    fit = (spreads / scale[..., None]).log1p().sum(-1)
    return gammas - sizes * d / 2 * (scale / 2).log() - (dof + sizes) / 2 * fit


def _geometric(first: float, last: float, n: int) -> Tensor:
    return torch.logspace(math.log10(first), math.log10(last), n, dtype=torch.float64)
