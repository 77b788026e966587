"""What the normal families share: centred, scaled rows, and features recorded in steps.

Examples of steps are whole years and a scale of 1 to 5. Such a value stands for its whole rounding
cell. Treated as a point, each repeated value would attract an atom of zero width.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchsan.common.text import first_few, rounded
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import Rows
from torchsan.kernels.family import Family, Parameters, per_feature, tensor

if TYPE_CHECKING:
    from pyro.distributions import TorchDistribution

LOG_2PI = math.log(2 * math.pi)
DEFAULT_MEAN_PRECISION = 0.01

# Each square y² counts as y²(1 + JITTER). That is far below any real variance, and keeps a
# scatter matrix positive definite when rounding would not.
JITTER = 1e-12
STEP_ROWS = 4000  # sampled to find the steps
# In standard deviations. Ignore finer grids: they cannot attract atoms.
MIN_STEP = 0.02
# How far off the grid a value may be, in steps, so that 0.33 and 0.67 count as thirds.
GRID_TOLERANCE = 0.05
# This share of neighbouring values must be whole steps apart. Codes or imputed means may not be.
ON_THE_GRID = 0.8
# Any two values lie on some grid, so values must also appear this many times on average.
MIN_REPEATS = 2


@dataclass(frozen=True)
class Standardized(Family):
    """Second moments cancel badly far from the origin, so rows become (y − centre) / spread."""

    has_constant_base: ClassVar[bool] = True

    centre: Tensor  # (d,)
    spread: Tensor  # (d,)

    @property
    def n_features(self) -> int:
        return len(self.centre)

    def encode(self, rows: Rows) -> Tensor:
        columns = torch.from_numpy(np.array(rows.values.T, np.float64, order="C"))
        return columns.sub_(self.centre[:, None]).div_(self.spread[:, None])

    def log_base(self, rows: Rows) -> Tensor:
        empty = np.isnan(rows.values)
        if empty.any():
            return tensor(~empty) @ (-self.spread.log() - LOG_2PI / 2)
        constant = -self.spread.log().sum() - self.n_features * LOG_2PI / 2
        return constant.expand(len(rows.values))

    def impute(self, statistics: Tensor, rows: Rows, weights: Tensor) -> Tensor:
        return weights.T @ self.point_estimate(statistics)["mean"]

    def displace(self, name: str, value: Tensor, offset: Tensor) -> Tensor:
        if name == "mean":
            return value + offset * self.spread / 10  # an atom is narrower than the data
        if name.endswith("_tril"):
            return value @ (offset.tril(-1) + offset.diagonal(dim1=-2, dim2=-1).exp().diag_embed())
        return super().displace(name, value, offset)


@dataclass(frozen=True)
class Stepped(Standardized):
    """A row is scored by the mean of its log-density over the cell that it was rounded into.

    For a normal atom, that adds step² / 12 to each square, which is done on the statistics.
    """

    # (d,) in the data's units, or one 0 for all.
    step: Tensor = field(default_factory=lambda: tensor(0), kw_only=True)

    @cached_property
    def cell_variance(self) -> Tensor:
        """(d,), in standardized units."""
        return (self.step / self.spread).square() / 12

    def notes(self, names: Sequence[str]) -> list[str]:
        steps = self.step.expand(len(names)).tolist()
        stepped = [
            f"{name!r} ({rounded(step)})" for name, step in zip(names, steps, strict=True) if step
        ]
        if not stepped:
            return []
        return [
            "The fit allows for rounding, as these features seem to be recorded in steps: "
            f"{first_few(stepped[:8], 8, len(stepped))}. Set the steps with kernel.step, or turn "
            "this off with kernel.step=0."
        ]

    def over_cells(self, normal: "TorchDistribution", precisions: Tensor) -> "TorchDistribution":
        """Pyro's likelihood, given the diagonal (..., d) of its precision in the data's units."""
        from torchsan.kernels.distributions import OverCell

        if not self.step.any():
            return normal
        return OverCell(normal, precisions * self.step.square() / 24)


def normal_density(grid: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Normal densities (..., G) for means and variances (...)."""
    variance = variance[..., None]
    return torch.exp(-((grid - mean[..., None]) ** 2 / variance + variance.log() + LOG_2PI) / 2)


def mean_and_sd_columns(mean: Tensor, sd: Tensor, names: Sequence[str]) -> Parameters:
    columns = {f"mean_{name}": mean[..., i] for i, name in enumerate(names)}
    return columns | {f"sd_{name}": sd[..., i] for i, name in enumerate(names)}


def steps_of(kernel: Any, data: GroupedData, spread: Tensor) -> Tensor:
    """(d,) in the data's units: the kernel's `step`, or else what the rows show; 0 for none."""
    d = data.n_features
    asked = getattr(kernel, "step", 0)
    if asked is not None:
        return per_feature("step", asked, 0, d)
    data = data.sample
    # Sample at random: every k-th row could coincide with a period in the data.
    chosen = np.random.default_rng(0).choice(
        data.n_rows, min(data.n_rows, STEP_ROWS), replace=False
    )
    sample = data.rows(np.sort(chosen)).values
    steps = np.array([find_step(column[~np.isnan(column)]) for column in sample.T])
    return per_feature("step", np.where(steps >= MIN_STEP * spread.numpy(), steps, 0), 0, d)


def find_step(values: np.ndarray) -> float:
    """The spacing of the grid that these values (n,) lie on, or 0."""
    distinct, counts = np.unique(values, return_counts=True)
    # The commonest value is not counted: one spike among continuous values is not a grid.
    if len(distinct) < 2 or len(values) - counts.max() < MIN_REPEATS * (len(distinct) - 1):
        return 0.0
    spacings = np.diff(distinct)
    # The typical spacing, weighted by rows. The smallest may be an accident, and tails skip steps.
    order = np.argsort(spacings)
    weights = np.minimum(counts[:-1], counts[1:])
    rows = weights[order].cumsum()
    usual = spacings[order][np.searchsorted(rows, rows[-1] / 3)]
    multiples = (spacings / usual).round()
    errors = np.abs(spacings / usual - multiples)
    on_grid = (multiples >= 1) & (errors <= GRID_TOLERANCE * multiples**0.5)
    if np.average(on_grid, weights=weights) < ON_THE_GRID:
        return 0.0
    return float(spacings[on_grid & (multiples == 1)].mean())
