"""The default normal kernel: each atom takes a prior learned from them all, or a fixed one.

The learned prior lets wide or small data share a covariance. The fixed one is there for an atom
that is like no other, such as outliers, a code or a pile-up, which so has no say in the first.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.kernels import learning
from torchsan.kernels.family import Parameters, Predictor, Put, tensor
from torchsan.kernels.gaussian import DEFAULT_SCALE, LOG_2, GaussianFamily, NormalWishart
from torchsan.kernels.prior_settings import NormalPrior

# The learned prior is worth at most this many more rows for each entry of a covariance. That is
# enough to share one, and with few features it leaves an atom's uncertainty to its own rows.
ROWS_AN_ENTRY = 2
MOST_MEAN_PRECISION = 1.0  # the prior mean is the data's own, so it counts for at most one row
TIE = 1e-9  # nats; an empty atom takes the fixed prior


@dataclass(frozen=True)
class AdaptiveGaussianFamily(GaussianFamily):
    """The inherited fields are the fixed prior."""

    single_precision = takes_gaps = predicts_on_device = True
    adapts: ClassVar[bool] = True

    learned_mean_precision: Tensor  # ()
    learned_dof: Tensor  # ()
    learned_scale: Tensor  # (d, d)
    charge: Tensor  # (): nats, for the learned correlations
    most_mean_precision: Tensor  # ()
    at_even_odds: Tensor  # (): 1 where an atom's prior is the mixture of both, not the better one

    @classmethod
    def from_data(cls, kernel: NormalPrior, data: GroupedData) -> Self:
        fixed = GaussianFamily.from_data(kernel, data)
        return cls(
            **fixed.stored(),
            learned_mean_precision=fixed.mean_precision,
            learned_dof=fixed.dof,
            learned_scale=fixed.scale,
            charge=tensor(0),
            most_mean_precision=tensor(kernel.mean_precision or MOST_MEAN_PRECISION),
            at_even_odds=tensor(0),
        )

    def adapt(self, statistics: Tensor) -> Self:
        atoms, d, dof = self._atoms(statistics), self.n_features, float(self.dof)
        if not len(atoms.sizes):
            return self
        limits = learning.Limits(
            variance=DEFAULT_SCALE / dof,
            dof=(dof, dof + ROWS_AN_ENTRY * d * (d + 1) / 2),
            mean_precision=(float(self.mean_precision), float(self.most_mean_precision)),
        )
        numbers = map(float, (self.learned_dof, self.learned_mean_precision, self.charge))
        current = learning.Prior(self.learned_scale / self.learned_dof, *numbers)
        if (found := learning.learn(current, atoms, limits)) is None:
            return self
        adapted = replace(
            self,
            learned_mean_precision=tensor(found.mean_precision),
            learned_dof=tensor(found.dof),
            learned_scale=found.dof * (found.covariance + found.covariance.T) / 2,
            charge=tensor(found.charge),
        )
        before, after = (x.evidence(statistics).sum() + x.shared_term() for x in (self, adapted))
        return adapted if after > before else self

    def for_sampler(self) -> Self:
        return replace(self, at_even_odds=tensor(1))

    def shared_term(self) -> float:
        return -float(self.charge)

    def draw(self, statistics: Tensor) -> Parameters:
        if not self.at_even_odds:
            return super().draw(statistics)
        both, _, odds = self._both(statistics)
        return self._draw(_picked(both, torch.rand_like(odds) < odds.sigmoid()))

    def log_predictive(self, statistics: Tensor, encoded: Tensor) -> Tensor:
        if not self.at_even_odds:
            return super().log_predictive(statistics, encoded)
        odds = self._both(statistics)[2][..., None]
        fixed, learned = (prior.log_predictive(statistics, encoded) for prior in self._priors)
        return torch.logaddexp(fixed, learned + odds) - torch.logaddexp(0 * odds, odds)

    def predictor(self, statistics: Tensor, put: Put) -> Predictor:
        if not self.at_even_odds:
            return super().predictor(statistics, put)
        odds = put(self._both(statistics)[2][..., None])
        fixed, learned = (prior.predictor(statistics, put) for prior in self._priors)
        total = torch.logaddexp(0 * odds, odds)
        return lambda rows: torch.logaddexp(fixed(rows), learned(rows) + odds) - total

    def priors(self, statistics: Tensor) -> Parameters:
        chosen = self._both(statistics)[2] > TIE
        fixed, learned = (prior.priors(statistics) for prior in self._priors)
        return {name: _pick(torch.stack([x, learned[name]]), chosen) for name, x in fixed.items()}

    def shared_parameters(self, prior: bool) -> Parameters:
        return {"charge": self.charge} if prior and self.charge > 0 else {}

    def pyro_shared(self, parameters: Parameters) -> Parameters:
        import pyro

        if "charge" in parameters:
            pyro.factor("learned_correlations", -parameters["charge"])
        return {}

    def evidence(self, statistics: Tensor) -> Tensor:
        return self._combined(self._both(statistics)[1])

    def _update(self, statistics: Tensor) -> NormalWishart:
        return self._scored(statistics)[0]

    def _scored(self, statistics: Tensor) -> tuple[NormalWishart, Tensor]:
        both, evidences, odds = self._both(statistics)
        return _picked(both, odds > TIE), self._combined(evidences)

    def _combined(self, evidences: Tensor) -> Tensor:
        return evidences.logsumexp(0) - LOG_2 if self.at_even_odds else evidences.amax(0)

    def _both(self, statistics: Tensor) -> tuple[NormalWishart, Tensor, Tensor]:
        """Posteriors and evidences (2, ...), the fixed prior's first, and the other's log-odds."""
        batch = [1] * (statistics.dim() - 1)
        pseudo, dof, normaliser = (x.view(2, *batch, *x.shape[1:]) for x in self._stacked)
        both = self._conjugate(statistics, pseudo, dof)
        evidences = self._log_normaliser(both) - normaliser
        return both, evidences, evidences[1] - evidences[0]

    @cached_property
    def _stacked(self) -> list[Tensor]:
        """Both priors' constants, so that one run of small operations serves the two."""
        own = ((x._prior_statistics, x.dof, x._prior_log_normaliser) for x in self._priors)
        return [torch.stack(pair) for pair in zip(*own, strict=True)]

    def _atoms(self, statistics: Tensor) -> learning.Atoms:
        """Those that hold half a row or more. The others have nothing to say."""
        statistics, d = statistics[statistics[:, 0] >= 0.5], self.n_features
        rival = self._priors[0].evidence(statistics)
        statistics, rival = statistics[rival.isfinite()], rival[rival.isfinite()]
        sizes, sums = statistics[:, 0], statistics[:, 1 : 1 + d]
        means = sums / sizes[:, None]
        squares = (statistics * self._jitter)[:, self._square_index].unflatten(1, (d, d))
        scatter = squares - sums[..., None] * means[:, None]
        scatter.diagonal(dim1=1, dim2=2).addcmul_(sizes[:, None], self.cell_variance)
        return learning.Atoms(sizes, means - self.mean, scatter, rival)

    @cached_property
    def _priors(self) -> tuple[GaussianFamily, GaussianFamily]:
        fixed = GaussianFamily(**{x.name: getattr(self, x.name) for x in fields(GaussianFamily)})
        learned = {
            name: getattr(self, f"learned_{name}") for name in ("mean_precision", "dof", "scale")
        }
        return fixed, replace(fixed, **learned)


def _pick(both: Tensor, second: Tensor) -> Tensor:
    """(2, ..., *) → (..., *), by a mask (...)."""
    return both[1].where(
        second.view(*second.shape, *[1] * (both.dim() - 1 - second.dim())), both[0]
    )


def _picked(both: NormalWishart, second: Tensor) -> NormalWishart:
    return NormalWishart(*(_pick(x, second) for x in both))
