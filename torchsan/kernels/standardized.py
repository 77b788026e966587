"""What the normal families share: they work on centred, scaled rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsan.data.holding.rows import Rows
from torchsan.kernels.family import Family, Parameters

LOG_2PI = math.log(2 * math.pi)
DEFAULT_MEAN_PRECISION = 0.01

# Each square y² counts as y²(1 + JITTER). That is far below any real variance, and keeps a
# scatter matrix positive definite when rounding would not.
JITTER = 1e-12


@dataclass(frozen=True)
class Standardized(Family):
    """Second moments cancel badly far from the origin, so rows become (y − centre) / spread."""

    centre: Tensor  # (d,)
    spread: Tensor  # (d,)

    @property
    def n_features(self) -> int:
        return len(self.centre)

    def encode(self, rows: Rows) -> Tensor:
        columns = torch.from_numpy(np.array(rows.values.T, np.float64, order="C"))
        return columns.sub_(self.centre[:, None]).div_(self.spread[:, None])

    def log_base(self, rows: Rows) -> Tensor:
        constant = -self.spread.log().sum() - self.n_features * LOG_2PI / 2
        return constant.expand(len(rows.values))

    def displace(self, name: str, value: Tensor, offset: Tensor) -> Tensor:
        if name == "mean":
            return value + offset * self.spread / 10  # an atom is narrower than the data
        if name.endswith("_tril"):
            return value @ (offset.tril(-1) + offset.diagonal(dim1=-2, dim2=-1).exp().diag_embed())
        return super().displace(name, value, offset)


def normal_density(grid: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Normal densities (..., G) for means and variances (...)."""
    variance = variance[..., None]
    return torch.exp(-((grid - mean[..., None]) ** 2 / variance + variance.log() + LOG_2PI) / 2)


def mean_and_sd_columns(mean: Tensor, sd: Tensor, names: Sequence[str]) -> Parameters:
    columns = {f"mean_{name}": mean[..., i] for i, name in enumerate(names)}
    return columns | {f"sd_{name}": sd[..., i] for i, name in enumerate(names)}
