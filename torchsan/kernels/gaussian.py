"""The normal kernel with a full covariance, under a normal-Wishart prior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import torch
from scipy.special import digamma, gammaln
from torch import Tensor

from torchsan.backends.interface import LOG_2, Term, Terms, linear_pairs
from torchsan.backends.selection import small_matrices
from torchsan.backends.torch.matrices import conditionals
from torchsan.common.draws import draw_bartlett
from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import Rows
from torchsan.data.holding.scales import measure_scales
from torchsan.kernels.family import Parameters, Predictor, Put, per_feature, tensor
from torchsan.kernels.gaps import GaussianGaps
from torchsan.kernels.prior_settings import NormalPrior
from torchsan.kernels.quadratic import Quadratic
from torchsan.kernels.standardized import (
    DEFAULT_MEAN_PRECISION,
    JITTER,
    Stepped,
    mean_and_sd_columns,
    normal_density,
    steps_of,
)

if TYPE_CHECKING:
    from pyro.distributions import TorchDistribution

DEFAULT_SCALE = 0.1  # of each feature's variance
DEFAULT_EXTRA_DOF = 5
MANY_FEATURES = 64
MAX_FEATURES = 256


class NormalWishart(NamedTuple):
    """Λ ~ Wishart(dof, scale⁻¹) and μ | Λ ~ Normal(mean, (mean_precision Λ)⁻¹)."""

    mean: Tensor  # (..., d)
    mean_precision: Tensor  # (...)
    dof: Tensor  # (...)
    scale_tril: Tensor  # (..., d, d): the Cholesky factor of scale
    half_log_det: Tensor  # (...): log |scale| / 2, NaN if scale is not positive definite


class PriorRows(NamedTuple):
    """A prior as the statistics of imaginary rows. Several may be stacked, along `...`."""

    statistics: np.ndarray  # (..., S)
    dof: np.ndarray  # (...)
    log_normaliser: np.ndarray  # (...)


@dataclass(frozen=True)
class GaussianFamily(Stepped):
    """Features (1, y, upper triangle of yyᵀ). The prior is held in standardized units."""

    single_precision = takes_gaps = predicts_on_device = fuses = True

    mean: Tensor  # (d,)
    mean_precision: Tensor  # ()
    dof: Tensor  # ()
    scale: Tensor  # (d, d)

    @classmethod
    def from_data(cls, kernel: NormalPrior, data: GroupedData) -> Self:
        d = data.n_features
        if d > MAX_FEATURES:
            raise InputError(
                f"kernel=gaussian takes up to {MAX_FEATURES} features and the data has {d:,}. "
                "Use kernel=diagonal, or choose fewer with data.features."
            )
        dof = kernel.dof or d + DEFAULT_EXTRA_DOF
        if dof <= d - 1:
            raise InputError(f"kernel.dof={dof:g} must be above {d - 1} for {d} features.")
        centre, spread, _ = map(tensor, measure_scales(data))
        return cls(
            centre=centre,
            spread=spread,
            mean=(per_feature("mean", kernel.mean, centre.numpy(), d) - centre) / spread,
            mean_precision=tensor(kernel.mean_precision or DEFAULT_MEAN_PRECISION),
            dof=tensor(dof),
            scale=_scale_matrix(kernel.scale, spread) / spread.outer(spread),
            step=steps_of(kernel, data, spread),
        )

    def features(self, encoded: Tensor) -> Tensor:
        d, n = encoded.shape
        features = encoded.new_empty(1 + d + d * (d + 1) // 2, n)
        features[0] = 1
        features[1 : 1 + d] = encoded
        start = 1 + d
        for i in range(d):
            torch.mul(encoded[i], encoded[i:], out=features[start : start + d - i])
            start += d - i
        return features

    def quadratic(self) -> Quadratic:
        return Quadratic(self.n_features + 1)

    def products(self) -> np.ndarray:
        return np.column_stack(np.triu_indices(self.n_features + 1))

    def gaps(self) -> GaussianGaps:
        return GaussianGaps(self.quadratic(), self.cell_variance)

    def expected_natural(self, statistics: Tensor) -> Tensor:
        return self.evidence_and_natural(statistics)[1]

    def evidence(self, statistics: Tensor) -> Tensor:
        return torch.as_tensor(self._scored(statistics.numpy(), self._prior_rows)[0])

    def evidence_and_natural(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        evidence, natural = self._scored(statistics.numpy(), self._prior_rows, with_natural=True)
        return torch.as_tensor(evidence), torch.from_numpy(natural)

    def draw(self, statistics: Tensor) -> Parameters:
        return self._draw(self._update(statistics))

    def _draw(self, q: NormalWishart) -> Parameters:
        # Bartlett: Λ = T⁻ᵀ A Aᵀ T⁻¹, where T Tᵀ is the scale and A is triangular.
        bartlett = draw_bartlett(q.dof, self.n_features, torch.randn_like(q.scale_tril))
        root = torch.linalg.solve_triangular(q.scale_tril.mT, bartlett, upper=True)
        noise = torch.randn_like(q.mean)[..., None] / q.mean_precision.sqrt()[..., None, None]
        offset = q.scale_tril @ torch.linalg.solve_triangular(bartlett.mT, noise, upper=True)
        return self._in_data_units(q.mean + offset[..., 0], root @ root.mT)

    def natural(self, atoms: Parameters) -> Tensor:
        precision = atoms["precision"] * self.spread.outer(self.spread)
        constant = torch.linalg.slogdet(precision).logabsdet / 2 - self._cell_cost(precision)
        return self._pack(constant, (atoms["mean"] - self.centre) / self.spread, precision)

    def log_predictive(self, statistics: Tensor, encoded: Tensor) -> Tensor:
        """The multivariate Student-t with dof − d + 1 degrees of freedom, or its margin."""
        form, power, constant = self._student(statistics)
        empty = encoded.isnan()
        features = self.features(encoded.masked_fill(empty, 0))
        distance = (form @ features).mul_(-2)
        if empty.any():
            power = power - empty.sum(0) / 2
            constant = constant - empty.sum(0).double() * LOG_2 / 2
            points = features[: self.n_features + 1]
            for gaps in conditionals(self.quadratic().matrices(form), points, empty):
                distance[:, gaps.rows] -= 2 * gaps.height.T
                constant[:, gaps.rows] += gaps.half_log_det.T
        return distance.clamp_(min=0).log1p_().mul_(-power).add_(constant + power.lgamma())

    def predictor(self, statistics: Tensor, put: Put) -> Predictor:
        form, power, constant = map(put, self._student(statistics))
        form = -2 * form
        constant = constant + power.lgamma()
        return lambda rows: constant - power * (form @ self.features(rows)).clamp_(min=0).log1p_()

    def predictive_terms(self, statistics: Tensor) -> Terms | None:
        form, power, constant = self._student(statistics)
        distance = Term(self.products(), -2 * form, -power[:, 0])
        return [distance, Term(linear_pairs(range(1)), constant + power.lgamma())]

    def _student(self, statistics: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The predictive's quadratic form (L, S), power (L, 1), and constant less log Γ(power)."""
        q = self._update(statistics)
        d = self.n_features
        shrink = q.mean_precision / (q.mean_precision + 1)
        power = ((q.dof + 1) / 2)[..., None]
        inverse = _inverse(q.scale_tril) * shrink[..., None, None]
        constant = (d / 2 * (2 * shrink).log() - q.half_log_det)[..., None]
        form = self._pack(torch.zeros_like(shrink), q.mean, inverse)
        return form, power, constant - (power - d / 2).lgamma()

    def impute(self, statistics: Tensor, rows: Rows, weights: Tensor) -> Tensor:
        points = torch.nn.functional.pad(self.encode(rows), (0, 0, 1, 0), value=1.0)
        forms = self.quadratic().matrices(self.expected_natural(statistics))
        empty = points[1:].isnan()
        for gaps in conditionals(forms, points.nan_to_num(0), empty):
            points[gaps.places, gaps.rows] = (gaps.mean * weights.T[gaps.rows]).sum(2)
        return self.centre + self.spread * points[1:].T

    def point_estimate(self, statistics: Tensor) -> Parameters:
        q = self._update(statistics)
        precision = _inverse(q.scale_tril) * q.dof[..., None, None]
        return self._in_data_units(q.mean, precision)

    def describe(self, atoms: Parameters, names: Sequence[str]) -> Parameters:
        covariance = self._covariance(atoms)
        sd = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        columns = mean_and_sd_columns(atoms["mean"], sd, names)
        first, second = torch.triu_indices(len(names), len(names), 1)
        correlations = covariance[..., first, second] / (sd[..., first] * sd[..., second])
        pairs = (f"corr_{a}_{b}" for a, b in combinations(names, 2))
        columns |= zip(pairs, correlations.unbind(-1), strict=True)
        return columns

    def notes(self, names: Sequence[str]) -> list[str]:
        if len(names) <= MANY_FEATURES:
            return super().notes(names)
        slow = (
            f"A full covariance of {len(names)} features is slow, and takes many rows to learn. "
            "kernel=diagonal, or data.components=30, is much quicker."
        )
        return [*super().notes(names), slow]

    def marginal_density(self, atoms: Parameters, feature: int, grid: Tensor) -> Tensor:
        variance = self._covariance(atoms)[..., feature, feature]
        return normal_density(grid, atoms["mean"][..., feature], variance)

    def moments(self, atoms: Parameters) -> tuple[Tensor, Tensor]:
        return atoms["mean"], self._covariance(atoms)

    def posterior(self, statistics: Tensor) -> Parameters:
        q = self._update(statistics)
        inverse_scale = _inverse(q.scale_tril)
        return {
            "mean": self.centre + self.spread * q.mean,
            "mean_precision": q.mean_precision,
            "excess_dof": q.dof - (self.n_features - 1),
            "wishart_tril": torch.linalg.cholesky(inverse_scale) / self.spread[:, None],
        }

    def pyro_atoms(self, parameters: Parameters) -> Parameters:
        import pyro
        import pyro.distributions as dist

        from torchsan.kernels.distributions import Wishart

        dof = parameters["excess_dof"] + (self.n_features - 1)
        precision = pyro.sample("precision", Wishart(dof, parameters["wishart_tril"]))
        of_mean = parameters["mean_precision"][..., None, None] * precision
        mean = pyro.sample(
            "mean", dist.MultivariateNormal(parameters["mean"], precision_matrix=of_mean)
        )
        return {"mean": mean, "precision": precision}

    def pyro_likelihood(self, atoms: Parameters, extras: Parameters) -> "TorchDistribution":
        import pyro.distributions as dist

        normal = dist.MultivariateNormal(atoms["mean"], precision_matrix=atoms["precision"])
        return self.over_cells(normal, atoms["precision"].diagonal(dim1=-2, dim2=-1))

    def _update(self, statistics: Tensor) -> NormalWishart:
        return self._conjugate(statistics, self._prior_rows)

    def _totals(self, statistics: np.ndarray, prior: PriorRows) -> np.ndarray:
        """The atoms' update (`reference.update_atoms`): add the prior's rows to an atom's own.

        As a matrix, the result (..., S) is M = [[κ, κ mᵀ], [κ m, scale + κ m mᵀ]].
        """
        totals = np.add(statistics, prior.statistics, order="C")
        squares = self._squares
        cells = statistics[..., :1] * self.cell_variance.numpy()
        totals[..., squares] += JITTER * statistics[..., squares] + cells
        return totals

    def _conjugate(self, statistics: Tensor, prior: PriorRows) -> NormalWishart:
        d = self.n_features
        total = torch.from_numpy(self._totals(statistics.numpy(), prior))
        mean_precision = total[..., 0]
        weighted_sum = total[..., 1 : 1 + d]
        mean = weighted_sum / mean_precision[..., None]
        squares = total.index_select(-1, self._square_index).unflatten(-1, (d, d))
        scale = squares.addcmul_(weighted_sum[..., None], mean[..., None, :], value=-1)
        tril, failed = torch.linalg.cholesky_ex(scale)
        half_log_det = tril.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        if failed.any():
            half_log_det[failed > 0] = math.nan
            tril[failed > 0] = torch.eye(d, dtype=tril.dtype)
        dof = tensor(prior.dof) + statistics[..., 0]
        return NormalWishart(mean, mean_precision, dof, tril, half_log_det)

    @np.errstate(invalid="ignore", divide="ignore", over="ignore")  # impossible statistics give NaN
    def _scored(
        self, statistics: np.ndarray, prior: PriorRows, with_natural: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The evidence, and if asked for, the expected natural parameters.

        Both follow from M: |M| = κ |scale|, and xᵀ M⁻¹ x = 1 / κ + (y − m)ᵀ scale⁻¹ (y − m).
        """
        d = self.n_features
        matrix = self._totals(statistics, prior)
        kappa = matrix[..., 0].copy()
        dof = prior.dof + statistics[..., 0]
        log_det = small_matrices().log_determinants(matrix, d + 1, invert=with_natural)
        log_scale = log_det - np.log(kappa)
        half_dofs = (dof[..., None] - np.arange(d)) / 2
        log_volume = (d * LOG_2 - log_scale) / 2
        log_normaliser = gammaln(half_dofs).sum(-1) + dof * log_volume - d / 2 * np.log(kappa)
        if with_natural:  # the matrix is now −M⁻¹
            matrix *= dof[..., None] * self._half_multiplicities
            matrix[..., 0] += digamma(half_dofs).sum(-1) / 2 + log_volume + (dof - d) / (2 * kappa)
            matrix[..., 0] += (matrix[..., self._squares] * self.cell_variance.numpy()).sum(-1)
            matrix[..., self._squares] *= 1 + JITTER
        return log_normaliser - prior.log_normaliser, matrix

    def _cell_cost(self, precision: Tensor) -> Tensor:
        return precision.diagonal(dim1=-2, dim2=-1) @ self.cell_variance / 2

    def _pack(self, constant: Tensor, mean: Tensor, precision: Tensor) -> Tensor:
        """Coefficients on the features of constant − (y − mean)ᵀ precision (y − mean) / 2."""
        linear = (precision * mean[..., None, :]).sum(-1)
        constant = constant.sub((linear * mean).sum(-1), alpha=0.5)
        index, factor = self._triangle
        quadratic = precision.flatten(-2).index_select(-1, index).mul_(factor)
        return torch.cat([constant[..., None], linear, quadratic], -1)

    def _in_data_units(self, mean: Tensor, precision: Tensor) -> Parameters:
        return {
            "mean": self.centre + self.spread * mean,
            "precision": precision / self.spread.outer(self.spread),
        }

    def _covariance(self, atoms: Parameters) -> Tensor:
        units = self.spread.outer(self.spread)
        return torch.linalg.inv_ex(atoms["precision"] * units).inverse * units

    @cached_property
    def _triangle(self) -> tuple[Tensor, Tensor]:
        """Where the upper triangle lies in a flat matrix, and its factors in −yᵀΛy / 2."""
        row, column = torch.triu_indices(self.n_features, self.n_features)
        factor = torch.where(row == column, tensor(-(1 + JITTER) / 2), tensor(-1))
        return row * self.n_features + column, factor

    @cached_property
    def _square_index(self) -> Tensor:
        """For each entry of a flat d×d matrix, the statistic that holds it."""
        return self.quadratic().feature_of_entry[1:, 1:].flatten()

    @cached_property
    def _squares(self) -> np.ndarray:
        """(d,): the statistics that hold a feature's square."""
        return self._square_index[:: self.n_features + 1].numpy().copy()

    @cached_property
    def _half_multiplicities(self) -> np.ndarray:
        """(S,): half the number of M's entries that each statistic stands for."""
        row, column = self.products().T
        return np.where(row == column, 0.5, 1.0)

    @cached_property
    def _prior_statistics(self) -> Tensor:
        pseudo = self.mean_precision * self.features(self.mean[:, None])[:, 0]
        pseudo[1 + self.n_features :] += self.scale.flatten()[self._triangle[0]]
        return pseudo

    @cached_property
    def _prior_rows(self) -> PriorRows:
        pseudo = self._prior_statistics
        prior = PriorRows(pseudo.numpy(), self.dof.numpy(), np.zeros(()))
        return prior._replace(log_normaliser=self._scored(np.zeros((1, len(pseudo))), prior)[0][0])


def _inverse(tril: Tensor) -> Tensor:
    """(T Tᵀ)⁻¹. On many small matrices this is faster than torch.cholesky_inverse."""
    identity = torch.eye(tril.shape[-1], dtype=tril.dtype)
    root = torch.linalg.solve_triangular(tril, identity, upper=False)
    return root.mT @ root


def _scale_matrix(scale: float | list | None, spread: Tensor) -> Tensor:
    d = len(spread)
    if not (isinstance(scale, list) and scale and isinstance(scale[0], list)):
        return per_feature("scale", scale, DEFAULT_SCALE * spread.numpy() ** 2, d).diag()
    if [len(row) for row in scale] == [d] * d:
        matrix = tensor(scale)
        if torch.allclose(matrix, matrix.T, atol=0) and not torch.linalg.cholesky_ex(matrix).info:
            return matrix
    raise InputError(f"kernel.scale must be a symmetric positive definite {d}×{d} matrix.")
