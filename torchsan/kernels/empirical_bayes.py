"""Learning a normal-Wishart prior from the atoms, for `adaptive`. docs/models.md has the method."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

MAX_STEPS = 6
# Learning stops when a step gains less than either of these, in nats.
MIN_GAIN = 0.02
MIN_GAIN_PER_ROW = 1e-5
GRID_POINTS = 12
ROUNDING = 1e-9  # of an atom's evidence
# A restart leaves out atoms whose variance is over this many times that of the median row's atom.
MAX_VARIANCE_RATIO = 4


class Prior(NamedTuple):
    """A normal-Wishart prior of scale dof × `covariance`, so that dof sets only its strength."""

    covariance: Tensor  # (d, d)
    dof: float
    mean_precision: float
    correlation_penalty: float  # nats, for having learned correlations


class Limits(NamedTuple):
    variance: float  # the least, in any direction
    dof: tuple[float, float]
    mean_precision: tuple[float, float]


class AtomMoments(NamedTuple):
    sizes: Tensor  # (L,)
    offsets: Tensor  # (L, d): each atom's sample mean minus the prior mean
    scatter: Tensor  # (L, d, d): about those means
    fixed_evidence: Tensor  # (L,): their evidence under the fixed prior

    def squares(self, mean_precision: float) -> Tensor:
        """(L, d, d): what each adds to the prior's scale."""
        pull = mean_precision * self.sizes / (mean_precision + self.sizes)
        return self.scatter + (pull[:, None] * self.offsets)[..., None] * self.offsets[:, None]


class Candidate(NamedTuple):
    """A prior, and the atoms in the axes where its covariance is the identity."""

    prior: Prior
    gain: float  # in evidence, over using only the fixed prior
    members: Tensor  # (L,): whether the atom prefers this prior to the fixed one
    root: Tensor  # (d, d): the covariance's Cholesky factor
    eigenvalues: Tensor  # (L, d): of each atom's squares
    axes: Tensor  # (L, d, d): their eigenvectors


def learn(current: Prior, atoms: AtomMoments, limits: Limits) -> Prior | None:
    """A better prior, or None. Also tries a restart if the result suits under half of the rows."""
    best = _optimise(_score_prior(current, atoms, limits), atoms, limits)
    if 2 * atoms.sizes[best.members].sum() < atoms.sizes.sum():
        fresh = _improve(_restart(atoms, limits), atoms, limits)
        best = max(best, _optimise(fresh, atoms, limits), key=lambda candidate: candidate.gain)
    same = best.prior.covariance is current.covariance and best.prior.dof == current.dof
    return None if same else best.prior


def _optimise(candidate: Candidate, atoms: AtomMoments, limits: Limits) -> Candidate:
    min_gain = max(MIN_GAIN, MIN_GAIN_PER_ROW * float(atoms.sizes.sum()))
    if not candidate.members.any():
        return candidate
    for _ in range(MAX_STEPS):
        after = _improve(candidate, atoms, limits)
        if not (after.gain > candidate.gain + min_gain and after.members.any()):
            break
        candidate = after
    return candidate


def _restart(atoms: AtomMoments, limits: Limits) -> Candidate:
    """Start from the atoms' pooled variances, leaving out the wide atoms that hold outliers."""
    squares = atoms.squares(limits.mean_precision[0]).diagonal(dim1=1, dim2=2)
    widths, order = (squares.mean(1) / atoms.sizes).sort()
    rows = atoms.sizes[order].cumsum(0)
    members = torch.empty_like(order, dtype=torch.bool)
    members[order] = widths <= MAX_VARIANCE_RATIO * widths[torch.searchsorted(rows, rows[-1] / 2)]
    variances = (squares[members].sum(0) / atoms.sizes[members].sum()).clamp(min=limits.variance)
    prior = Prior(variances.diag(), limits.dof[1], limits.mean_precision[0], 0.0)
    return _score_prior(prior, atoms, limits)._replace(prior=prior, members=members)


def _score_prior(prior: Prior, atoms: AtomMoments, limits: Limits) -> Candidate:
    """Score a prior at its best dof on a grid. Each atom may take the fixed prior instead."""
    d = len(prior.covariance)
    root = torch.linalg.cholesky(prior.covariance)
    whiten = torch.linalg.inv(root)
    eigenvalues, axes = torch.linalg.eigh(whiten @ atoms.squares(prior.mean_precision) @ whiten.T)
    eigenvalues.clamp_(min=0)
    sizes = atoms.sizes
    dof = d + _geometric(limits.dof[0] - d, limits.dof[1] - d, GRID_POINTS)[:, None]
    evidence = _evidence(dof, dof, sizes, eigenvalues) - sizes * root.diagonal().log().sum()
    evidence -= d / 2 * (sizes / prior.mean_precision).log1p()
    gains = (evidence - atoms.fixed_evidence).clamp_(min=0)
    best = gains.sum(1).argmax()
    prior = prior._replace(dof=float(dof[best]))
    gain = float(gains[best].sum()) - prior.correlation_penalty
    # At first the two priors are equal, and rounding must not choose the members.
    members = gains[best] > ROUNDING * (1 + atoms.fixed_evidence.abs())
    return Candidate(prior, gain, members, root, eigenvalues, axes)


def _improve(candidate: Candidate, atoms: AtomMoments, limits: Limits) -> Candidate:
    """A fixed-point step that is exact in both limits: a very strong prior and a very weak one."""
    dof = candidate.prior.dof
    mean_precision = candidate.prior.mean_precision
    sizes = atoms.sizes[candidate.members]
    eigenvalues = candidate.eigenvalues[candidate.members]
    axes = candidate.axes[candidate.members]
    weights = dof / (dof + eigenvalues)
    observed = (axes * (weights * eigenvalues)[:, None] @ axes.mT).sum(0)
    expected = (axes * (weights * sizes[:, None])[:, None] @ axes.mT).sum(0)
    values, vectors = torch.linalg.eigh(expected)
    unwhiten = candidate.root @ (vectors * values.clamp(min=1e-12).rsqrt()) @ vectors.T
    n_rows = float((sizes * dof / (sizes + dof)).sum())
    covariance = unwhiten @ observed @ unwhiten.T
    covariance, penalty = _shrink_correlations(covariance, n_rows, limits.variance)

    # The mean precision's step is EM's: the atoms' expected squared distances from the prior mean.
    offsets = atoms.offsets[candidate.members] * (sizes / (mean_precision + sizes))[:, None]
    whitened = torch.linalg.solve_triangular(candidate.root, offsets.T, upper=False).T
    distances = (dof + sizes) * ((whitened[:, None] @ axes)[:, 0].square() * weights / dof).mean(1)
    estimate = 1 / (distances + 1 / (mean_precision + sizes)).mean()
    mean_precision = float(estimate.clamp(*limits.mean_precision))
    return _score_prior(Prior(covariance, dof, mean_precision, penalty), atoms, limits)


def _shrink_correlations(covariance: Tensor, n_rows: float, floor: float) -> tuple[Tensor, float]:
    """The covariance with its correlations shrunk to what `n_rows` rows support, and a penalty.

    The penalty is what integrating the correlations out, under their best prior, would have cost.
    """
    d = len(covariance)
    sd = covariance.diagonal().clamp(min=floor).sqrt()
    eigenvalues, axes = torch.linalg.eigh(covariance / sd.outer(sd))
    eigenvalues.clamp_(min=0)
    n = sd.new_tensor(n_rows)
    dof = d + _geometric(1, 100 * d, GRID_POINTS)[:, None]
    scale = dof * _geometric(1e-3, 1, 2 * GRID_POINTS)
    evidence = _evidence(dof, scale, n, n * eigenvalues)
    if evidence.max() <= -n * eigenvalues.sum() / 2:
        return sd.square().diag(), 0.0
    shrunk = n * eigenvalues + scale.flatten()[evidence.argmax()]
    shrunk *= (eigenvalues / shrunk).mean().clamp(min=floor / float(shrunk.max()))
    penalty = -n * (shrunk.log() + eigenvalues / shrunk).sum() / 2 - evidence.max()
    values, vectors = torch.linalg.eigh(axes * shrunk @ axes.T * sd.outer(sd))
    return vectors * values.clamp(min=floor) @ vectors.T, max(float(penalty), 0.0)


def _evidence(dof: Tensor, scale: Tensor, sizes: Tensor, eigenvalues: Tensor) -> Tensor:
    """Log evidence of rows with a known mean, under InverseWishart(dof, scale × I).

    `eigenvalues` (..., d) are the eigenvalues of the rows' scatter matrix. The arguments broadcast.
    """
    d = eigenvalues.shape[-1]
    half = (dof[..., None] - torch.arange(d)) / 2
    gammas = ((half + sizes[..., None] / 2).lgamma() - half.lgamma()).sum(-1)
    fit = (eigenvalues / scale[..., None]).log1p().sum(-1)
    return gammas - sizes * d / 2 * (scale / 2).log() - (dof + sizes) / 2 * fit


def _geometric(first: float, last: float, n: int) -> Tensor:
    return torch.logspace(math.log10(first), math.log10(last), n, dtype=torch.float64)
