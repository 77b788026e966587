"""Many small symmetric matrices at once: the atoms' update, and a Gaussian's empty cells.

Shapes for empty cells: the atoms' quadratic `forms` A (L, c, c); `points` x = (1, y) as (c, n),
with 0 at the gaps; and `empty` (c − 1, n), which is 1 there.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

CELLS_AT_ONCE = 1 << 20  # to stay in a CPU's cache
MOST_BITS = 62  # a pattern of gaps is packed into an int64


def log_determinants(packed: np.ndarray, size: int, invert: bool = False) -> np.ndarray:
    """Of matrices packed (..., S) as their upper triangles, or NaN if not positive definite.

    With `invert`, each matrix M is overwritten by −M⁻¹.
    """
    row, column = np.triu_indices(size)
    matrices = np.empty((*packed.shape[:-1], size, size))
    matrices[..., row, column] = matrices[..., column, row] = packed
    roots, failures = torch.linalg.cholesky_ex(torch.from_numpy(matrices))
    roots[failures > 0] = torch.nan
    if invert:
        packed[...] = -torch.cholesky_inverse(roots).numpy()[..., row, column]
    return 2 * roots.diagonal(dim1=-2, dim2=-1).log().sum(-1).numpy()


def gap_log_densities(forms: Tensor, points: Tensor, empty: Tensor) -> Tensor:
    """What integrating exp(xᵀ A x) over the gaps adds to its log, less log 2π / 2 each: (L, n)."""
    logs = forms.new_zeros(points.shape[1], len(forms))
    for gaps in conditionals(forms, points, empty):
        logs.index_add_(0, gaps.rows, gaps.height + gaps.half_log_det)
    return logs.T


def gap_moments(forms: Tensor, points: Tensor, empty: Tensor, weights: Tensor) -> Tensor:
    """What the gaps add to Σ weights (L, n) × E x xᵀ: (L, c, c)."""
    n_atoms, size, _ = forms.shape
    gap_by_gap, gap_by_observed = forms.new_zeros(2, size, size, n_atoms)
    for gaps in conditionals(forms, points, empty):
        weight = weights.T[gaps.rows]
        second = gaps.covariance.addcmul_(gaps.mean[:, None], gaps.mean).mul_(weight)
        entries = gaps.places[:, None] * size + gaps.places
        gap_by_gap.flatten(0, 1).index_add_(0, entries.flatten(), second.flatten(0, 2))
        means = weight.new_zeros(len(weight), size, n_atoms)
        means[torch.arange(len(weight), device=weight.device), gaps.places] = gaps.mean * weight
        gap_by_observed.flatten(1).addmm_(points[:, gaps.rows], means.flatten(1))
    return (gap_by_gap + gap_by_observed + gap_by_observed.transpose(0, 1)).permute(2, 0, 1)


class Conditional(NamedTuple):
    """The gaps' conditional normal under each atom, for m rows that have k gaps each."""

    rows: Tensor  # (m,)
    places: Tensor  # (k, m): the gaps' indices in x = (1, y)
    mean: Tensor  # (k, m, L)
    covariance: Tensor  # (k, k, m, L)
    height: Tensor  # (m, L): the rise in xᵀ A x when the gaps go from 0 to that mean
    half_log_det: Tensor  # (m, L): of the covariance


def conditionals(forms: Tensor, points: Tensor, empty: Tensor) -> Iterator[Conditional]:
    """The gaps' conditionals under exp(xᵀ A x), for the rows with one gap, then two, and so on."""
    n_atoms, size, _ = forms.shape
    counts = empty.sum(0)
    forms = forms.permute(1, 2, 0).contiguous()
    # Larger batches on a GPU: launches are slow, and there is room for several rows × atoms arrays.
    cells = CELLS_AT_ONCE if points.is_cpu else max(CELLS_AT_ONCE, 4 * n_atoms * len(counts))
    for k in counts.unique().long().tolist():
        if k == 0:
            continue
        at_once = max(1, cells // (n_atoms * max(k * k, size)))
        for rows in (counts == k).nonzero()[:, 0].split(at_once):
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
        matrices[i] = matrices[:, i] = row
        matrices[i, i] = -1 / column[i]
        half_log_det.sub_(column[i].log(), alpha=0.5)
    return matrices.neg_(), half_log_det
