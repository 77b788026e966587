"""Empty cells ("gaps") as latent values.

Such a value's factor is conditional on the atom, and proportional to exp(natural · features). It
integrates out, so ξ scores the cells that a row has, and the statistics are the expected ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.llvm.matrices import gap_log_densities, gap_moments
from torchsan.kernels.quadratic import Quadratic

CELLS_AT_ONCE = 1 << 20  # to stay in a CPU's cache
MOST_BITS = 62  # a pattern of gaps is packed into an int64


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


class Conditional(NamedTuple):
    """The gaps' conditional normal under each atom, for m rows that have k gaps each."""

    rows: Tensor  # (m,)
    places: Tensor  # (k, m): the gaps' indices in x = (1, y)
    mean: Tensor  # (k, m, L)
    covariance: Tensor  # (k, k, m, L)
    height: Tensor  # (m, L): the rise in xᵀ A x when the gaps go from 0 to that mean
    half_log_det: Tensor  # (m, L): of the covariance


def conditionals(forms: Tensor, points: Tensor, empty: Tensor) -> Iterator[Conditional]:
    """The gaps' conditionals under exp(xᵀ A x), for A (L, c, c) and x (c, n) with 0 at gaps."""
    (n_atoms, size, _), counts = forms.shape, empty.sum(0)
    forms = forms.permute(1, 2, 0).contiguous()
    # Larger batches on a GPU: launches are slow, and there is room for several rows × atoms arrays.
    cells = CELLS_AT_ONCE if points.is_cpu else max(CELLS_AT_ONCE, 4 * n_atoms * len(counts))
    for k in counts.unique().long().tolist():
        at_once = max(1, cells // (n_atoms * max(k * k, size)))
        for rows in (counts == k).nonzero()[:, 0].split(at_once) if k else ():
            places = empty[:, rows].T.nonzero()[:, 1].view(-1, k).T + 1
            patterns, which = _patterns(places, size)
            covariance, half_log_det = _inverted(-2 * forms[patterns[:, None], patterns])
            slopes = (points[:, rows].T @ forms.flatten(1)).view(-1, size, n_atoms)
            slopes = 2 * slopes[torch.arange(len(rows), device=rows.device), places]
            covariance = covariance.index_select(2, which)
            mean = (covariance * slopes).sum(1)
            height = (mean * slopes).sum(0) / 2
            yield Conditional(rows, places, mean, covariance, height, half_log_det[which])


def _patterns(places: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The distinct patterns of gaps, and each row's pattern, so that each is inverted once."""
    each = torch.arange(places.shape[1], device=places.device)
    if size > MOST_BITS:
        return places, each
    distinct, which = (1 << places).sum(0).unique(return_inverse=True)
    return places[:, torch.empty_like(distinct).scatter_(0, which, each)], which


def _inverted(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Inverses of (k, k, ...), and half their log-determinants. It overwrites its argument.

    This is Gauss-Jordan elimination, which on very many tiny matrices is far faster than LAPACK.
    """
    half_log_det = torch.zeros_like(matrices[0, 0])
    for i in range(len(matrices)):
        column = matrices[i].clone()
        row = column / column[i]
        matrices.addcmul_(column[:, None], row, value=-1)
        matrices[i], matrices[:, i], matrices[i, i] = row, row, -1 / column[i]
        half_log_det.sub_(column[i].log(), alpha=0.5)
    return matrices.neg_(), half_log_det


@dataclass(frozen=True)
class GaussianGaps(Gaps):
    """Features that are the products of (1, y) with itself; otherwise as `DiagonalGaps`."""

    form: Quadratic
    cell_variance: Tensor

    def log_density(self, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        forms = self.form.matrices(natural)
        logs = -empty.T @ (forms.diagonal(dim1=1, dim2=2)[:, 1:] * self.cell_variance.to(forms)).T
        points = features[: self.form.size]
        if natural.is_cpu:
            return logs.T + torch.from_numpy(gap_log_densities(*_arrays(forms, points, empty)))
        for own in conditionals(forms, points, empty):
            logs.index_add_(0, own.rows, own.height + own.half_log_det)
        return logs.T

    def statistics(
        self, weights: Tensor, natural: Tensor, features: Tensor, empty: Tensor
    ) -> Tensor:
        size, points = self.form.size, features[: self.form.size]
        if natural.is_cpu:
            outer = gap_moments(*_arrays(self.form.matrices(natural), points, empty, weights))
            return self._unrounded(torch.from_numpy(outer), weights @ empty.T)
        among, across = natural.new_zeros(2, size, size, len(natural))  # gap × gap, gap × observed
        for own in conditionals(self.form.matrices(natural), points, empty):
            weight = weights.T[own.rows]
            second = own.covariance.addcmul_(own.mean[:, None], own.mean).mul_(weight)
            entries = own.places[:, None] * size + own.places
            among.flatten(0, 1).index_add_(0, entries.flatten(), second.flatten(0, 2))
            means = weight.new_zeros(len(weight), size, len(natural))
            means[torch.arange(len(weight), device=weight.device), own.places] = own.mean * weight
            across.flatten(1).addmm_(points[:, own.rows], means.flatten(1))
        outer = (among + across + across.transpose(0, 1)).permute(2, 0, 1)
        return self._unrounded(outer, weights @ empty.T)

    def draw(self, labels: Tensor, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        points = features[: self.form.size]
        drawn = points.T.repeat(len(labels), 1, 1)  # (C, n, c)
        for own in conditionals(self.form.matrices(natural), points, empty):
            chosen = torch.arange(len(own.rows), device=labels.device), labels[:, own.rows]
            root = torch.linalg.cholesky_ex(own.covariance.permute(2, 3, 0, 1)[chosen]).L
            noise = (root @ torch.randn_like(root[..., :1]))[..., 0]
            drawn[:, own.rows[:, None], own.places.T] = own.mean.permute(1, 2, 0)[chosen] + noise
        outer = (drawn[..., None] * drawn[..., None, :]).flatten(0, 1)
        whole = self._unrounded(outer, empty.T.repeat(len(labels), 1))
        return whole.unflatten(0, labels.shape).mT - features

    def _unrounded(self, outer: Tensor, n_gaps: Tensor) -> Tensor:
        outer.diagonal(dim1=1, dim2=2)[:, 1:] -= n_gaps * self.cell_variance.to(outer)
        return self.form.statistics(outer)


class ProductGaps(Gaps):
    """For a product of families, each with its own columns and its own slice of the statistics."""

    def __init__(self, parts: list[Gaps], columns: list[list[int]], lengths: list[int]) -> None:
        self.parts, self.columns, self.lengths = parts, columns, lengths

    def log_density(self, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        each = [part.log_density(*own) for part, *own in self._split(natural, features, empty)]
        return torch.stack(each).sum(0)

    def statistics(
        self, weights: Tensor, natural: Tensor, features: Tensor, empty: Tensor
    ) -> Tensor:
        each = self._split(natural, features, empty)
        return torch.cat([part.statistics(weights, *own) for part, *own in each], 1)

    def draw(self, labels: Tensor, natural: Tensor, features: Tensor, empty: Tensor) -> Tensor:
        each = self._split(natural, features, empty)
        return torch.cat([part.draw(labels, *own) for part, *own in each], 1)

    def _split(
        self, natural: Tensor, features: Tensor, empty: Tensor
    ) -> Iterator[tuple[Gaps, Tensor, Tensor, Tensor]]:
        runs = natural.split(self.lengths, 1), features.split(self.lengths)
        return zip(self.parts, *runs, (empty[own] for own in self.columns), strict=True)


def _arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [x.numpy() for x in tensors]


def _after_zero(columns: Tensor) -> Tensor:
    """A gap adds nothing to the first statistic, which counts the rows."""
    return torch.nn.functional.pad(columns, (1, 0))
