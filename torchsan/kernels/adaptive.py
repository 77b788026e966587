"""The default normal kernel: each atom takes either a learned prior or a fixed one.

The learned prior lets atoms share a covariance, which helps with many features or few rows. The
fixed one takes unusual atoms (outliers, a code such as -999, a spike), so that they cannot distort
the learned one. Everything is in standardized units. docs/models.md has the method.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.kernels.family import Parameters, Predictor, Put, tensor
from torchsan.kernels.gaussian import DEFAULT_SCALE, LOG_2, GaussianFamily, NormalWishart, PriorRows
from torchsan.kernels.prior_settings import NormalPrior
from torchsan.kernels.quadratic import Terms
from torchsan.kernels.standardized import JITTER

MAX_STEPS = 6
# Learning stops when a step gains less than either of these, in nats.
MIN_GAIN = 0.02
MIN_GAIN_PER_ROW = 1e-5
GRID_POINTS = 12
# A restart leaves out atoms whose variance is over this many times that of the median row's atom.
MAX_VARIANCE_RATIO = 4
# The learned dof exceeds the fixed one by at most this much for each entry of the covariance. That
# lets atoms share a covariance, yet with few features an atom's own rows still decide its own.
DOF_PER_ENTRY = 2
MAX_MEAN_PRECISION = 1.0  # the prior mean is the data's own, so it counts for at most one row
TIE = 1e-9  # nats; in a tie, as for an empty atom, the fixed prior wins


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
    eigenvalues: Tensor  # (L, d): the eigenvalues of each atom's squares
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
    gain = float(gains[best].sum()) - prior.correlation_penalty
    return Candidate(
        prior._replace(dof=float(dof[best])), gain, gains[best] > 0, root, eigenvalues, axes
    )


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


@dataclass(frozen=True)
class AdaptiveGaussianFamily(GaussianFamily):
    """The inherited fields are the fixed prior."""

    single_precision = takes_gaps = predicts_on_device = fuses = True
    adapts: ClassVar[bool] = True

    learned_mean_precision: Tensor  # ()
    learned_dof: Tensor  # ()
    learned_scale: Tensor  # (d, d)
    correlation_penalty: Tensor  # (): as in `Prior`
    max_mean_precision: Tensor  # ()
    mixes_priors: Tensor  # (): 1 if atoms take an equal mixture of both priors, not the better

    @classmethod
    def from_data(cls, kernel: NormalPrior, data: GroupedData) -> Self:
        fixed = GaussianFamily.from_data(kernel, data)
        return cls(
            **_fixed_prior(fixed),
            **unlearned_prior(fixed),
            max_mean_precision=tensor(kernel.mean_precision or MAX_MEAN_PRECISION),
        )

    def adapt(self, statistics: Tensor) -> Self:
        atoms = self._atoms(statistics)
        if not len(atoms.sizes):
            return self
        d = self.n_features
        dof = float(self.dof)
        limits = Limits(
            variance=DEFAULT_SCALE / dof,
            dof=(dof, dof + DOF_PER_ENTRY * d * (d + 1) / 2),
            mean_precision=(float(self.mean_precision), float(self.max_mean_precision)),
        )
        current = Prior(
            covariance=self.learned_scale / self.learned_dof,
            dof=float(self.learned_dof),
            mean_precision=float(self.learned_mean_precision),
            correlation_penalty=float(self.correlation_penalty),
        )
        better = learn(current, atoms, limits)
        if better is None:
            return self
        adapted = replace(
            self,
            learned_mean_precision=tensor(better.mean_precision),
            learned_dof=tensor(better.dof),
            learned_scale=better.dof * (better.covariance + better.covariance.T) / 2,
            correlation_penalty=tensor(better.correlation_penalty),
        )
        before, after = (x.evidence(statistics).sum() + x.shared_term() for x in (self, adapted))
        return adapted if after > before else self

    def for_sampler(self) -> Self:
        return replace(self, mixes_priors=tensor(1))

    def shared_term(self) -> float:
        return -float(self.correlation_penalty)

    def draw(self, statistics: Tensor) -> Parameters:
        if not self.mixes_priors:
            return super().draw(statistics)
        odds = self._log_odds(statistics)
        return self._draw(self._under(statistics, torch.rand_like(odds) < odds.sigmoid()))

    def log_predictive(self, statistics: Tensor, encoded: Tensor) -> Tensor:
        if not self.mixes_priors:
            return super().log_predictive(statistics, encoded)
        odds = self._log_odds(statistics)[..., None]
        fixed, learned = (prior.log_predictive(statistics, encoded) for prior in self._priors)
        return torch.logaddexp(fixed, learned + odds) - torch.logaddexp(0 * odds, odds)

    def predictor(self, statistics: Tensor, put: Put) -> Predictor:
        if not self.mixes_priors:
            return super().predictor(statistics, put)
        odds = put(self._log_odds(statistics)[..., None])
        fixed, learned = (prior.predictor(statistics, put) for prior in self._priors)
        total = torch.logaddexp(0 * odds, odds)
        return lambda rows: torch.logaddexp(fixed(rows), learned(rows) + odds) - total

    def predictive_terms(self, statistics: Tensor) -> Terms | None:
        return None if self.mixes_priors else super().predictive_terms(statistics)

    def priors(self, statistics: Tensor) -> Parameters:
        chosen = self._log_odds(statistics) > TIE
        fixed, learned = (prior.priors(statistics) for prior in self._priors)
        for name, value in fixed.items():
            fixed[name] = value.clone()
            fixed[name][chosen] = learned[name][chosen]
        return fixed

    def shared_parameters(self, prior: bool) -> Parameters:
        penalty = self.correlation_penalty
        return {"correlation_penalty": penalty} if prior and penalty > 0 else {}

    def pyro_shared(self, parameters: Parameters) -> Parameters:
        import pyro

        if "correlation_penalty" in parameters:
            pyro.factor("learned_correlations", -parameters["correlation_penalty"])
        return {}

    def evidence(self, statistics: Tensor) -> Tensor:
        return self._combined(self._under_both(statistics)[0])

    def evidence_and_natural(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        evidences, (fixed, learned) = self._under_both(statistics, with_natural=True)
        natural = np.where((evidences[1] - evidences[0] > TIE)[..., None], learned, fixed)
        return self._combined(evidences), torch.from_numpy(natural)

    def _update(self, statistics: Tensor) -> NormalWishart:
        return self._under(statistics, self._log_odds(statistics) > TIE)

    def _under(self, statistics: Tensor, learned: Tensor) -> NormalWishart:
        """Each atom's posterior under the learned prior where `learned` is set, else the fixed."""
        chosen = PriorRows(*(x[learned.long().numpy()] for x in self._stacked))
        return self._conjugate(statistics, chosen)

    def _combined(self, evidences: np.ndarray) -> Tensor:
        both = torch.from_numpy(evidences)
        return both.logsumexp(0) - LOG_2 if self.mixes_priors else both.amax(0)

    def _log_odds(self, statistics: Tensor) -> Tensor:
        """Each atom's log-odds of the learned prior."""
        fixed, learned = self._under_both(statistics)[0]
        return torch.as_tensor(learned - fixed)

    def _under_both(
        self, statistics: Tensor, with_natural: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """`_scored` under both priors in one batch (2, ...), the fixed one first."""
        batch = [1] * (statistics.dim() - 1)
        priors = PriorRows(*(x.reshape(2, *batch, *x.shape[1:]) for x in self._stacked))
        return self._scored(statistics.numpy(), priors, with_natural)

    @cached_property
    def _stacked(self) -> PriorRows:
        return PriorRows(*map(np.stack, zip(*(x._prior_rows for x in self._priors), strict=True)))

    def _atoms(self, statistics: Tensor) -> AtomMoments:
        """The atoms to learn from: those that hold at least half a row."""
        d = self.n_features
        statistics = statistics[statistics[:, 0] >= 0.5]
        fixed_evidence = self._priors[0].evidence(statistics)
        statistics = statistics[fixed_evidence.isfinite()]
        fixed_evidence = fixed_evidence[fixed_evidence.isfinite()]
        sizes = statistics[:, 0]
        sums = statistics[:, 1 : 1 + d]
        means = sums / sizes[:, None]
        squares = statistics[:, self._square_index].unflatten(1, (d, d))
        squares.diagonal(dim1=1, dim2=2).mul_(1 + JITTER)
        scatter = squares - sums[..., None] * means[:, None]
        scatter.diagonal(dim1=1, dim2=2).addcmul_(sizes[:, None], self.cell_variance)
        return AtomMoments(sizes, means - self.mean, scatter, fixed_evidence)

    @cached_property
    def _priors(self) -> tuple[GaussianFamily, GaussianFamily]:
        fixed = GaussianFamily(**_fixed_prior(self))
        learned = replace(
            fixed,
            mean_precision=self.learned_mean_precision,
            dof=self.learned_dof,
            scale=self.learned_scale,
        )
        return fixed, learned


def unlearned_prior(family: GaussianFamily) -> Parameters:
    """An adaptive family's fields before it learns, when its learned prior is the fixed one."""
    return {
        "learned_mean_precision": family.mean_precision,
        "learned_dof": family.dof,
        "learned_scale": family.scale,
        "correlation_penalty": tensor(0),
        "mixes_priors": tensor(0),
    }


def _fixed_prior(family: GaussianFamily) -> Parameters:
    return {field.name: getattr(family, field.name) for field in fields(GaussianFamily)}
