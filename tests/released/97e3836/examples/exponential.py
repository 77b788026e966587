"""A kernel of your own: waiting times y ~ Exponential(λ), with λ ~ Gamma(shape, rate).

torchsan train --config-dir examples/conf kernel=exponential data.path=... data.group=...
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import torchsan as ts
from torchsan.data.holding.rows import Rows
from torchsan.kernels.family import Family, Parameters, tensor


class Exponential(ts.kernels.Kernel):
    """The settings. The prior is set by the short waits, or it would swamp their data."""

    shape: float = 1.0

    def admit(self, data: ts.GroupedData, fitted: object = None) -> ts.GroupedData:
        if data.n_features != 1 or data.values.min() <= 0:
            raise ts.InputError("kernel=exponential takes one feature, with values above 0.")
        return data

    def bind(self, data: ts.GroupedData) -> Family:
        short_wait = np.quantile(data.values, 0.1)
        return ExponentialFamily(tensor(self.shape), tensor(self.shape * short_wait))


@dataclass(frozen=True)
class ExponentialFamily(Family):
    """log p(y | λ) = (log λ, −λ) · (1, y)."""

    shape: Tensor
    rate: Tensor

    def encode(self, rows: Rows) -> Tensor:
        return tensor(rows.values.T)

    def features(self, encoded: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(encoded), encoded])

    def log_base(self, rows: Rows) -> Tensor:
        return torch.zeros(len(rows.values), dtype=torch.float64)

    def coordinates(self, encoded: Tensor) -> Tensor:
        return encoded.log()

    def posterior(self, statistics: Tensor) -> Parameters:
        return {"shape": self.shape + statistics[..., 0], "rate": self.rate + statistics[..., 1]}

    def expected_natural(self, statistics: Tensor) -> Tensor:
        shape, rate = self.posterior(statistics).values()
        return torch.stack([shape.digamma() - rate.log(), -shape / rate], -1)

    def evidence(self, statistics: Tensor) -> Tensor:
        shape, rate = self.posterior(statistics).values()
        prior = self.shape.lgamma() - self.shape * self.rate.log()
        return shape.lgamma() - shape * rate.log() - prior

    def draw(self, statistics: Tensor) -> Parameters:
        return {"rate": dist.Gamma(*self.posterior(statistics).values()).sample()}

    def natural(self, atoms: Parameters) -> Tensor:
        return torch.stack([atoms["rate"].log(), -atoms["rate"]], -1)

    def point_estimate(self, statistics: Tensor) -> Parameters:
        shape, rate = self.posterior(statistics).values()
        return {"rate": shape / rate}

    def describe(self, atoms: Parameters, names: Sequence[str]) -> Parameters:
        return {f"mean_{names[0]}": 1 / atoms["rate"]}

    def marginal_density(self, atoms: Parameters, feature: int, grid: Tensor) -> Tensor:
        rate = atoms["rate"][..., None]
        return rate * (-rate * grid.abs()).exp() * (grid >= 0)

    def pyro_atoms(self, parameters: Parameters) -> Parameters:
        return {"rate": pyro.sample("rate", dist.Gamma(parameters["shape"], parameters["rate"]))}

    def pyro_likelihood(self, atoms: Parameters, extras: Parameters) -> dist.TorchDistribution:
        return dist.Exponential(atoms["rate"][..., None]).to_event(1)
