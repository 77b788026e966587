"""Independent categorical features, each under a symmetric Dirichlet prior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

from torchsan.backends.interface import Term, Terms, linear_pairs
from torchsan.common.draws import draw_log_gamma
from torchsan.common.floors import LOG_SMALL
from torchsan.common.text import first_few
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.labels import distinct_values, refuse_identifier
from torchsan.data.holding.rows import Rows
from torchsan.data.holding.spec import MOST_LEVELS
from torchsan.kernels.family import Family, Parameters, Predictor, Put, tensor
from torchsan.kernels.gaps import Summed

if TYPE_CHECKING:
    from pyro.distributions import TorchDistribution

MIN_COUNT = 1e-6  # so that a probability of 0 has a logarithm, and can grow again


@dataclass(frozen=True)
class CategoricalFamily(Family):
    """The d features have T levels in all, side by side. Features (1, an indicator of each level).

    A value that is none of its feature's levels sets no indicator, and so is summed out.
    """

    discrete: ClassVar[bool] = True
    single_precision = takes_gaps = predicts_on_device = fuses = True
    parameter_constraints: ClassVar[Mapping[str, Any]] = {"concentration": constraints.positive}

    levels: Tensor  # (T,): each one's value, ascending within a feature
    sizes: Tensor  # (d,): each feature's number of levels
    named: Tensor  # (d,): 1 where the values are codes for text, and so have no mean
    concentration: Tensor  # ()

    @classmethod
    def from_data(cls, concentration: float, data: GroupedData) -> Self:
        levels = [distinct_values(data, i, MOST_LEVELS) for i in range(data.n_features)]
        for name, values in zip(data.feature_names, levels, strict=True):
            refuse_identifier(name, len(values), data.n_rows)
        return cls(
            levels=tensor(np.concatenate(levels)),
            sizes=tensor([len(values) for values in levels]),
            named=tensor([name in data.level_names for name in data.feature_names]),
            concentration=tensor(concentration),
        )

    def encode(self, rows: Rows) -> Tensor:
        return (tensor(rows.values.T)[self._feature_of] == self.levels[:, None]).double()

    def features(self, encoded: Tensor) -> Tensor:
        return pad(encoded, (0, 0, 1, 0), value=1.0)

    def products(self) -> np.ndarray:
        return linear_pairs(range(len(self.levels) + 1))

    def log_base(self, rows: Rows) -> Tensor:
        return self.levels.new_zeros(len(rows.values))

    def gaps(self) -> Summed:
        return Summed()

    def expected_natural(self, statistics: Tensor) -> Tensor:
        alpha = self._update(statistics)
        return pad(alpha.digamma() - self._totals(alpha).digamma()[..., self._feature_of], (1, 0))

    def evidence(self, statistics: Tensor) -> Tensor:
        prior = self.concentration.expand_as(self.levels)
        return self._log_beta(self._update(statistics)) - self._log_beta(prior)

    def draw(self, statistics: Tensor) -> Parameters:
        gammas = draw_log_gamma(self._update(statistics)).split(self._lengths, -1)
        logs = torch.cat([run.log_softmax(-1) for run in gammas], -1)
        return {"shares": logs.clamp_(min=LOG_SMALL).exp_()}

    def natural(self, atoms: Parameters) -> Tensor:
        return pad(atoms["shares"].log(), (1, 0))

    def predictor(self, statistics: Tensor, put: Put) -> Predictor:
        return put(self.point_estimate(statistics)["shares"].log()).matmul

    def predictive_terms(self, statistics: Tensor) -> Terms:
        return [Term(self.products(), self.natural(self.point_estimate(statistics)))]

    def impute(self, statistics: Tensor, rows: Rows, weights: Tensor) -> Tensor:
        """The likeliest level."""
        shares = (weights.T @ self.point_estimate(statistics)["shares"]).split(self._lengths, 1)
        runs = zip(self.levels.split(self._lengths), shares, strict=True)
        return torch.stack([levels[run.argmax(1)] for levels, run in runs], 1)

    def point_estimate(self, statistics: Tensor) -> Parameters:
        alpha = self._update(statistics)
        return {"shares": alpha / self._totals(alpha)[..., self._feature_of]}

    def describe(self, atoms: Parameters, names: Sequence[str]) -> Parameters:
        shares = atoms["shares"]
        means = self._totals(shares * self.levels)
        sds = self._totals(shares * (self.levels - means[..., self._feature_of]).square()).sqrt()
        numeric = [(i, name) for i, name in enumerate(names) if not self.named[i]]
        columns = {f"mean_{name}": means[..., i] for i, name in numeric}
        columns |= {f"sd_{name}": sds[..., i] for i, name in numeric}
        for i, (feature, level) in enumerate(zip(self._feature_of, self.levels, strict=True)):
            columns[share_column(names[feature], f"{level:.15g}")] = shares[..., i]
        return columns

    def marginal_density(self, atoms: Parameters, feature: int, grid: Tensor) -> Tensor:
        mask = self._feature_of == feature
        return atoms["shares"][..., mask] @ (self.levels[mask, None] == grid).double()

    def moments(self, atoms: Parameters) -> tuple[Tensor, Tensor]:
        """The shares are also the variances, which makes a Mahalanobis distance chi-squared."""
        return atoms["shares"], atoms["shares"]

    def levels_of(self, feature: int) -> np.ndarray:
        return self.levels[self._feature_of == feature].numpy()

    def notes(self, names: Sequence[str]) -> list[str]:
        listed = [f"{name!r} ({size})" for name, size in zip(names, self._lengths, strict=True)]
        return [f"Taken as categories, with their numbers of levels: {first_few(listed, 12)}."]

    def posterior(self, statistics: Tensor) -> Parameters:
        return {"concentration": self._update(statistics)}

    def pyro_atoms(self, parameters: Parameters) -> Parameters:
        import pyro
        import pyro.distributions as dist

        shares = [
            pyro.sample(f"shares_{i}", dist.Dirichlet(alpha)) if alpha.shape[-1] > 1 else None
            for i, alpha in enumerate(parameters["concentration"].split(self._lengths, -1))
        ]
        # Pyro may have added batch dimensions, which a feature of one level must match.
        like = next((x for x in shares if x is not None), parameters["concentration"])
        certain = torch.ones_like(like[..., :1])
        return {"shares": torch.cat([certain if x is None else x for x in shares], -1)}

    def pyro_likelihood(self, atoms: Parameters, extras: Parameters) -> "TorchDistribution":
        from torchsan.kernels.distributions import Levels

        return Levels(atoms["shares"], self.levels, self._lengths)

    def _update(self, statistics: Tensor) -> Tensor:
        return self.concentration + statistics[..., 1:]

    def _totals(self, by_level: Tensor) -> Tensor:
        """(..., T) → (..., d)."""
        totals = by_level.new_zeros(*by_level.shape[:-1], len(self.sizes))
        return totals.index_add_(-1, self._feature_of, by_level)

    def _log_beta(self, alpha: Tensor) -> Tensor:
        cells = alpha.where(alpha > 0, torch.nan).lgamma()
        return cells.sum(-1) - self._totals(alpha).lgamma().sum(-1)

    @cached_property
    def _lengths(self) -> list[int]:
        return self.sizes.long().tolist()

    @cached_property
    def _feature_of(self) -> Tensor:
        """(T,): each level's feature."""
        return torch.repeat_interleave(self.sizes.long())


def share_column(feature: str, level: str) -> str:
    return f"share_{feature}={level}"


class CategoriesWithoutPrior(CategoricalFamily):
    """With this family CAVI is EM, and the ELBO is the log-likelihood. It is never saved."""

    def expected_natural(self, statistics: Tensor) -> Tensor:
        counts = statistics[..., 1:] + MIN_COUNT
        return pad((counts / self._totals(counts)[..., self._feature_of]).log(), (1, 0))

    def evidence(self, statistics: Tensor) -> Tensor:
        return (statistics * self.expected_natural(statistics)).sum(-1)
