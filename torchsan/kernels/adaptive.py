"""The default normal kernel: each atom takes either a learned prior or a fixed one.

The learned prior lets atoms share a covariance, which helps with many features or few rows. The
fixed one takes unusual atoms (outliers, a code such as -999, a spike), so that they cannot distort
the learned one. Everything is in standardized units.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.interface import LOG_2, Terms
from torchsan.data.grouped import GroupedData
from torchsan.kernels.empirical_bayes import AtomMoments, Limits, Prior, learn
from torchsan.kernels.family import Parameters, Predictor, Put, tensor
from torchsan.kernels.gaussian import DEFAULT_SCALE, GaussianFamily, NormalWishart, PriorRows
from torchsan.kernels.prior_settings import NormalPrior
from torchsan.kernels.standardized import JITTER

# The learned dof exceeds the fixed one by at most this much for each entry of the covariance. That
# lets atoms share a covariance, yet with few features an atom's own rows still decide its own.
DOF_PER_ENTRY = 2
MAX_MEAN_PRECISION = 1.0  # the prior mean is the data's own, so it counts for at most one row
TIE = 1e-9  # nats; in a tie, as for an empty atom, the fixed prior wins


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
        log_odds = self._log_odds(statistics)
        return self._draw(self._under(statistics, torch.rand_like(log_odds) < log_odds.sigmoid()))

    def log_predictive(self, statistics: Tensor, encoded: Tensor) -> Tensor:
        if not self.mixes_priors:
            return super().log_predictive(statistics, encoded)
        log_odds = self._log_odds(statistics)[..., None]
        fixed, learned = (prior.log_predictive(statistics, encoded) for prior in self._priors)
        return _mix(fixed, learned, log_odds)

    def predictor(self, statistics: Tensor, put: Put) -> Predictor:
        if not self.mixes_priors:
            return super().predictor(statistics, put)
        log_odds = put(self._log_odds(statistics)[..., None])
        fixed, learned = (prior.predictor(statistics, put) for prior in self._priors)
        return lambda rows: _mix(fixed(rows), learned(rows), log_odds)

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


def _mix(fixed: Tensor, learned: Tensor, log_odds: Tensor) -> Tensor:
    """The mixture of two log-densities, with these log-odds of the second."""
    log_total = torch.logaddexp(torch.zeros_like(log_odds), log_odds)
    return torch.logaddexp(fixed, learned + log_odds) - log_total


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
