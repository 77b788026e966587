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

MOST_TURNS = 6
LEAST_GAIN, LEAST_GAIN_A_ROW = 0.02, 1e-5  # nats; learning stops when a step gains less
DOF_CHOICES = 12
# A restart leaves out atoms whose variance is over this many times that of the median row's atom.
WIDEST = 4
# The learned dof exceeds the fixed one by at most this much for each entry of the covariance. That
# lets atoms share a covariance, yet with few features an atom's own rows still decide its own.
ROWS_AN_ENTRY = 2
MOST_MEAN_PRECISION = 1.0  # the prior mean is the data's own, so it counts for at most one row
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


class Atoms(NamedTuple):
    sizes: Tensor  # (L,)
    offsets: Tensor  # (L, d): each atom's sample mean minus the prior mean
    scatter: Tensor  # (L, d, d): about those means
    rival: Tensor  # (L,): their evidence under the fixed prior

    def squares(self, mean_precision: float) -> Tensor:
        """(L, d, d): what each adds to the prior's scale."""
        pull = mean_precision * self.sizes / (mean_precision + self.sizes)
        return self.scatter + (pull[:, None] * self.offsets)[..., None] * self.offsets[:, None]


class Trial(NamedTuple):
    """A prior, and the atoms in the axes where its covariance is the identity."""

    prior: Prior
    gain: float  # in evidence, over using only the fixed prior
    members: Tensor  # (L,): whether the atom prefers this prior to the fixed one
    root: Tensor  # (d, d): the covariance's Cholesky factor
    spreads: Tensor  # (L, d): the eigenvalues of each atom's squares
    axes: Tensor  # (L, d, d): their eigenvectors


def learn(current: Prior, atoms: Atoms, limits: Limits) -> Prior | None:
    """A better prior, or None. Also tries a restart if the result suits under half of the rows."""
    best = _climb(_score_prior(current, atoms, limits), atoms, limits)
    if 2 * atoms.sizes[best.members].sum() < atoms.sizes.sum():
        fresh = _improve(_restart(atoms, limits), atoms, limits)
        best = max(best, _climb(fresh, atoms, limits), key=lambda trial: trial.gain)
    same = best.prior.covariance is current.covariance and best.prior.dof == current.dof
    return None if same else best.prior


def _climb(trial: Trial, atoms: Atoms, limits: Limits) -> Trial:
    least_gain = max(LEAST_GAIN, LEAST_GAIN_A_ROW * float(atoms.sizes.sum()))
    for _ in range(MOST_TURNS if trial.members.any() else 0):
        after = _improve(trial, atoms, limits)
        if not (after.gain > trial.gain + least_gain and after.members.any()):
            break
        trial = after
    return trial


def _restart(atoms: Atoms, limits: Limits) -> Trial:
    """Start from the atoms' pooled variances, leaving out the wide atoms that hold outliers."""
    squares = atoms.squares(limits.mean_precision[0]).diagonal(dim1=1, dim2=2)
    widths, order = (squares.mean(1) / atoms.sizes).sort()
    rows = atoms.sizes[order].cumsum(0)
    members = torch.empty_like(order, dtype=torch.bool)
    members[order] = widths <= WIDEST * widths[torch.searchsorted(rows, rows[-1] / 2)]
    variances = (squares[members].sum(0) / atoms.sizes[members].sum()).clamp(min=limits.variance)
    prior = Prior(variances.diag(), limits.dof[1], limits.mean_precision[0], 0.0)
    return _score_prior(prior, atoms, limits)._replace(prior=prior, members=members)


def _score_prior(prior: Prior, atoms: Atoms, limits: Limits) -> Trial:
    """Score a prior at its best dof on a grid. Each atom may take the fixed prior instead."""
    root, d = torch.linalg.cholesky(prior.covariance), len(prior.covariance)
    whiten = torch.linalg.inv(root)
    spreads, axes = torch.linalg.eigh(whiten @ atoms.squares(prior.mean_precision) @ whiten.T)
    spreads, sizes = spreads.clamp_(min=0), atoms.sizes
    dof = d + _geometric(limits.dof[0] - d, limits.dof[1] - d, DOF_CHOICES)[:, None]
    evidence = _evidence(dof, dof, sizes, spreads) - sizes * root.diagonal().log().sum()
    evidence -= d / 2 * (sizes / prior.mean_precision).log1p()
    gains = (evidence - atoms.rival).clamp_(min=0)
    best = gains.sum(1).argmax()
    gain = float(gains[best].sum()) - prior.correlation_penalty
    return Trial(prior._replace(dof=float(dof[best])), gain, gains[best] > 0, root, spreads, axes)


def _improve(trial: Trial, atoms: Atoms, limits: Limits) -> Trial:
    """A fixed-point step that is exact in both limits: a very strong prior and a very weak one."""
    dof, mean_precision, own = trial.prior.dof, trial.prior.mean_precision, trial.members
    sizes, spreads, axes = atoms.sizes[own], trial.spreads[own], trial.axes[own]
    weights = dof / (dof + spreads)
    seen, expected = (
        (axes * (weights * x)[:, None] @ axes.mT).sum(0) for x in (spreads, sizes[:, None])
    )
    values, vectors = torch.linalg.eigh(expected)
    back = trial.root @ (vectors * values.clamp(min=1e-12).rsqrt()) @ vectors.T
    n_rows = float((sizes * dof / (sizes + dof)).sum())
    covariance, penalty = _shrink_correlations(back @ seen @ back.T, n_rows, limits.variance)

    # The mean precision's step is EM's: the atoms' expected squared distances from the prior mean.
    offsets = atoms.offsets[own] * (sizes / (mean_precision + sizes))[:, None]
    whitened = torch.linalg.solve_triangular(trial.root, offsets.T, upper=False).T
    distances = (dof + sizes) * ((whitened[:, None] @ axes)[:, 0].square() * weights / dof).mean(1)
    least, most = limits.mean_precision
    mean_precision = float(
        (1 / (distances + 1 / (mean_precision + sizes)).mean()).clamp(least, most)
    )
    return _score_prior(Prior(covariance, dof, mean_precision, penalty), atoms, limits)


def _shrink_correlations(covariance: Tensor, n_rows: float, least: float) -> tuple[Tensor, float]:
    """The covariance with its correlations shrunk to what `n_rows` rows support, and a penalty.

    The penalty is what integrating the correlations out, under their best prior, would have cost.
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
    penalty = -n * (shrunk.log() + spreads / shrunk).sum() / 2 - evidence.max()
    values, vectors = torch.linalg.eigh(axes * shrunk @ axes.T * sd.outer(sd))
    return vectors * values.clamp(min=least) @ vectors.T, max(float(penalty), 0.0)


def _evidence(dof: Tensor, scale: Tensor, sizes: Tensor, spreads: Tensor) -> Tensor:
    """Log evidence of rows with a known mean, under InverseWishart(dof, scale × I).

    `spreads` (..., d) are the eigenvalues of the rows' scatter matrix. The arguments broadcast.
    """
    d = spreads.shape[-1]
    half = (dof[..., None] - torch.arange(d)) / 2
    gammas = ((half + sizes[..., None] / 2).lgamma() - half.lgamma()).sum(-1)
    fit = (spreads / scale[..., None]).log1p().sum(-1)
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
            learned_mean_precision=fixed.mean_precision,
            learned_dof=fixed.dof,
            learned_scale=fixed.scale,
            correlation_penalty=tensor(0),
            max_mean_precision=tensor(kernel.mean_precision or MOST_MEAN_PRECISION),
            mixes_priors=tensor(0),
        )

    def adapt(self, statistics: Tensor) -> Self:
        atoms, d, dof = self._atoms(statistics), self.n_features, float(self.dof)
        if not len(atoms.sizes):
            return self
        limits = Limits(
            variance=DEFAULT_SCALE / dof,
            dof=(dof, dof + ROWS_AN_ENTRY * d * (d + 1) / 2),
            mean_precision=(float(self.mean_precision), float(self.max_mean_precision)),
        )
        numbers = map(
            float, (self.learned_dof, self.learned_mean_precision, self.correlation_penalty)
        )
        current = Prior(self.learned_scale / self.learned_dof, *numbers)
        if (found := learn(current, atoms, limits)) is None:
            return self
        adapted = replace(
            self,
            learned_mean_precision=tensor(found.mean_precision),
            learned_dof=tensor(found.dof),
            learned_scale=found.dof * (found.covariance + found.covariance.T) / 2,
            correlation_penalty=tensor(found.correlation_penalty),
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
        odds = self._odds(statistics)
        return self._draw(self._under(statistics, torch.rand_like(odds) < odds.sigmoid()))

    def log_predictive(self, statistics: Tensor, encoded: Tensor) -> Tensor:
        if not self.mixes_priors:
            return super().log_predictive(statistics, encoded)
        odds = self._odds(statistics)[..., None]
        fixed, learned = (prior.log_predictive(statistics, encoded) for prior in self._priors)
        return torch.logaddexp(fixed, learned + odds) - torch.logaddexp(0 * odds, odds)

    def predictor(self, statistics: Tensor, put: Put) -> Predictor:
        if not self.mixes_priors:
            return super().predictor(statistics, put)
        odds = put(self._odds(statistics)[..., None])
        fixed, learned = (prior.predictor(statistics, put) for prior in self._priors)
        total = torch.logaddexp(0 * odds, odds)
        return lambda rows: torch.logaddexp(fixed(rows), learned(rows) + odds) - total

    def predictive_terms(self, statistics: Tensor) -> Terms | None:
        return None if self.mixes_priors else super().predictive_terms(statistics)

    def priors(self, statistics: Tensor) -> Parameters:
        chosen = self._odds(statistics) > TIE
        fixed, learned = (prior.priors(statistics) for prior in self._priors)
        return {name: _pick(torch.stack([x, learned[name]]), chosen) for name, x in fixed.items()}

    def shared_parameters(self, prior: bool) -> Parameters:
        return (
            {"correlation_penalty": self.correlation_penalty}
            if prior and self.correlation_penalty > 0
            else {}
        )

    def pyro_shared(self, parameters: Parameters) -> Parameters:
        import pyro

        if "correlation_penalty" in parameters:
            pyro.factor("learned_correlations", -parameters["correlation_penalty"])
        return {}

    def evidence(self, statistics: Tensor) -> Tensor:
        return self._combined(self._both(statistics)[0])

    def evidence_and_natural(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        evidences, (fixed, learned) = self._both(statistics, with_natural=True)
        natural = np.where((evidences[1] - evidences[0] > TIE)[..., None], learned, fixed)
        return self._combined(evidences), torch.from_numpy(natural)

    def _update(self, statistics: Tensor) -> NormalWishart:
        return self._under(statistics, self._odds(statistics) > TIE)

    def _under(self, statistics: Tensor, learned: Tensor) -> NormalWishart:
        """Each atom's posterior under the learned prior where `learned` is set, else the fixed."""
        chosen = PriorRows(*(x[learned.long().numpy()] for x in self._stacked))
        return self._conjugate(statistics, chosen)

    def _combined(self, evidences: np.ndarray) -> Tensor:
        both = torch.from_numpy(evidences)
        return both.logsumexp(0) - LOG_2 if self.mixes_priors else both.amax(0)

    def _odds(self, statistics: Tensor) -> Tensor:
        """Each atom's log-odds of the learned prior."""
        fixed, learned = self._both(statistics)[0]
        return torch.as_tensor(learned - fixed)

    def _both(
        self, statistics: Tensor, with_natural: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """`_scored` under both priors in one batch (2, ...), the fixed one first."""
        batch = [1] * (statistics.dim() - 1)
        priors = PriorRows(*(x.reshape(2, *batch, *x.shape[1:]) for x in self._stacked))
        return self._scored(statistics.numpy(), priors, with_natural)

    @cached_property
    def _stacked(self) -> PriorRows:
        return PriorRows(*map(np.stack, zip(*(x._prior_rows for x in self._priors), strict=True)))

    def _atoms(self, statistics: Tensor) -> Atoms:
        """The atoms to learn from: those that hold at least half a row."""
        statistics, d = statistics[statistics[:, 0] >= 0.5], self.n_features
        rival = self._priors[0].evidence(statistics)
        statistics, rival = statistics[rival.isfinite()], rival[rival.isfinite()]
        sizes, sums = statistics[:, 0], statistics[:, 1 : 1 + d]
        means = sums / sizes[:, None]
        squares = statistics[:, self._square_index].unflatten(1, (d, d))
        squares.diagonal(dim1=1, dim2=2).mul_(1 + JITTER)
        scatter = squares - sums[..., None] * means[:, None]
        scatter.diagonal(dim1=1, dim2=2).addcmul_(sizes[:, None], self.cell_variance)
        return Atoms(sizes, means - self.mean, scatter, rival)

    @cached_property
    def _priors(self) -> tuple[GaussianFamily, GaussianFamily]:
        fixed = GaussianFamily(**_fixed_prior(self))
        learned = {
            name: getattr(self, f"learned_{name}") for name in ("mean_precision", "dof", "scale")
        }
        return fixed, replace(fixed, **learned)


def _fixed_prior(family: GaussianFamily) -> Parameters:
    return {field.name: getattr(family, field.name) for field in fields(GaussianFamily)}


def _pick(both: Tensor, second: Tensor) -> Tensor:
    """(2, ..., *) → (..., *): `both[1]` where the mask `second` (...) is set, else `both[0]`."""
    return both[1].where(
        second.view(*second.shape, *[1] * (both.dim() - 1 - second.dim())), both[0]
    )
