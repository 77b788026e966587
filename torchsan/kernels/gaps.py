"""Empty cells ("gaps") as latent values.

Such a value's factor is conditional on the atom, and proportional to exp(natural · features). It
integrates out, so ξ scores the cells that a row has, and the statistics are the expected ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsan.backends.selection import small_matrices
from torchsan.backends.torch.matrices import conditionals
from torchsan.kernels.quadratic import Quadratic


class Gaps(ABC):
    """Corrections to a sweep that encoded empty cells as 0. They run on the device.

    Shapes: `natural` (L, S), `features` (S, n), and `empty` (d, n), which is 1 at a gap.
    """

    @abstractmethod
    def log_density(self, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        """(L, n)."""

    @abstractmethod
    def statistics(
        self, weights: Tensor, natural: Tensor, features: Tensor, empty: Tensor
    ) -> Tensor:
        """(L, S), for rows with these weights (L, n) on the atoms."""

    @abstractmethod
    def draw(self, labels: Tensor, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        """(C, S, n), with each gap drawn from the atom that its row's label (C, n) names."""


class Summed(Gaps):
    """For a family whose features already leave an empty cell out."""

    def log_density(self, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        return features.new_zeros(len(natural), features.shape[1])

    def statistics(
        self, weights: Tensor, natural: Tensor, features: Tensor, empty: Tensor
    ) -> Tensor:
        return torch.zeros_like(natural)

    def draw(self, labels: Tensor, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        return torch.zeros_like(features).expand(len(labels), -1, -1)


class PoissonGaps(Gaps):
    """Features (exposure, y)."""

    def log_density(self, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        return natural[:, 1:].exp() @ (empty * features[0])

    def statistics(
        self, weights: Tensor, natural: Tensor, features: Tensor, empty: Tensor
    ) -> Tensor:
        return _after_zero(natural[:, 1:].exp() * (weights @ (empty * features[0]).T))

    def draw(self, labels: Tensor, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        return _after_zero(torch.poisson(natural[labels, 1:].exp() * (empty * features[0]).T)).mT


class FixedVarianceGaps(Gaps):
    """Features (1, y), over a standard normal base."""

    def log_density(self, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        return natural[:, 1:].square() @ empty / 2

    def statistics(
        self, weights: Tensor, natural: Tensor, features: Tensor, empty: Tensor
    ) -> Tensor:
        return _after_zero(natural[:, 1:] * (weights @ empty.T))

    def draw(self, labels: Tensor, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        mean = natural[labels, 1:]
        return _after_zero((mean + torch.randn_like(mean)) * empty.T).mT


@dataclass(frozen=True)
class DiagonalGaps(Gaps):
    """Features (1, y, y²). A gap was never rounded, so its `cell_variance` (d,) is taken off."""

    cell_variance: Tensor

    def log_density(self, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        mean, variance = self._moments(natural)
        return (
            ((mean.square() + self.cell_variance.to(mean)) / variance + variance.log()) @ empty / 2
        )

    def statistics(
        self, weights: Tensor, natural: Tensor, features: Tensor, empty: Tensor
    ) -> Tensor:
        return self._sums(*self._moments(natural), weights @ empty.T)

    def draw(self, labels: Tensor, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        mean, variance = self._moments(natural[labels])
        return self._sums(mean + variance.sqrt() * torch.randn_like(mean), 0 * mean, empty.T).mT

    def _moments(self, natural: Tensor) -> tuple[Tensor, Tensor]:
        linear, square = natural[..., 1:].chunk(2, -1)
        return linear / (-2 * square), -0.5 / square

    def _sums(self, mean: Tensor, variance: Tensor, counts: Tensor) -> Tensor:
        squares = mean.square() + variance - self.cell_variance.to(mean)
        return _after_zero(torch.cat([counts * mean, counts * squares], -1))


@dataclass(frozen=True)
class GaussianGaps(Gaps):
    """Features that are the products of (1, y) with itself; otherwise as `DiagonalGaps`."""

    form: Quadratic
    cell_variance: Tensor

    def log_density(self, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        forms = self.form.matrices(natural)
        rounding = forms.diagonal(dim1=1, dim2=2)[:, 1:] * self.cell_variance.to(forms)
        logs = small_matrices(forms.device).gap_log_densities(forms, self._points(features), empty)
        return (logs - rounding @ empty).contiguous()

    def statistics(
        self, weights: Tensor, natural: Tensor, features: Tensor, empty: Tensor
    ) -> Tensor:
        forms = self.form.matrices(natural)
        matrices = small_matrices(forms.device)
        outer = matrices.gap_moments(forms, self._points(features), empty, weights)
        return self._unrounded(outer, weights @ empty.T)

    def draw(self, labels: Tensor, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        points = self._points(features)
        drawn = points.T.repeat(len(labels), 1, 1)  # (C, n, c)
        for gaps in conditionals(self.form.matrices(natural), points, empty):
            chosen = torch.arange(len(gaps.rows), device=labels.device), labels[:, gaps.rows]
            root = torch.linalg.cholesky_ex(gaps.covariance.permute(2, 3, 0, 1)[chosen]).L
            noise = (root @ torch.randn_like(root[..., :1]))[..., 0]
            drawn[:, gaps.rows[:, None], gaps.places.T] = gaps.mean.permute(1, 2, 0)[chosen] + noise
        outer = (drawn[..., None] * drawn[..., None, :]).flatten(0, 1)
        whole = self._unrounded(outer, empty.T.repeat(len(labels), 1))
        return whole.unflatten(0, labels.shape).mT - features

    def _points(self, features: Tensor) -> Tensor:
        """x = (1, y), as (c, n)."""
        return features[: self.form.size]

    def _unrounded(self, outer: Tensor, n_gaps: Tensor) -> Tensor:
        outer.diagonal(dim1=1, dim2=2)[:, 1:] -= n_gaps * self.cell_variance.to(outer)
        return self.form.statistics(outer)


class ProductGaps(Gaps):
    """For a product of families, each with its own columns and its own slice of the statistics."""

    def __init__(self, parts: list[Gaps], columns: list[list[int]], lengths: list[int]) -> None:
        self.parts = parts
        self.columns = columns
        self.lengths = lengths

    def log_density(self, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        parts = self._split(natural, features, empty)
        each = [part.log_density(*arguments) for part, *arguments in parts]
        return torch.stack(each).sum(0)

    def statistics(
        self, weights: Tensor, natural: Tensor, features: Tensor, empty: Tensor
    ) -> Tensor:
        parts = self._split(natural, features, empty)
        return torch.cat([part.statistics(weights, *arguments) for part, *arguments in parts], 1)

    def draw(self, labels: Tensor, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        parts = self._split(natural, features, empty)
        return torch.cat([part.draw(labels, *arguments) for part, *arguments in parts], 1)

    def _split(
        self, natural: Tensor, features: Tensor, empty: Tensor
    ) -> Iterator[tuple[Gaps, Tensor, Tensor, Tensor]]:
        """Each part, with its share of the three arguments."""
        masks = [empty[columns] for columns in self.columns]
        naturals = natural.split(self.lengths, 1)
        return zip(self.parts, naturals, features.split(self.lengths), masks, strict=True)


def _after_zero(columns: Tensor) -> Tensor:
    """A gap adds nothing to the first statistic, which counts the rows."""
    return torch.nn.functional.pad(columns, (1, 0))
