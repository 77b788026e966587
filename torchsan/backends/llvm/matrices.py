"""Many small symmetric matrices at once, one in each lane: the atoms' update, and empty cells.

A matrix is packed as its upper triangle, row by row, which is also the order of a Gaussian's
features. LAPACK takes such matrices one at a time, and spends longer on the call than on the sums.
`torch.matrices` describes the three public functions.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.interface import LOG_2
from torchsan.backends.llvm.language import (
    Array,
    Operand,
    Value,
    Variable,
    log2,
    loop,
    maximum,
    minimum,
    when,
    where,
)
from torchsan.backends.llvm.machine import Compiled, lanes, rounded_up, workspace


def log_determinants(packed: np.ndarray, size: int, invert: bool = False) -> np.ndarray:
    flat = packed.reshape(-1, packed.shape[-1])
    result = np.empty(packed.shape[:-1])
    assert not invert or packed.flags.c_contiguous
    work = workspace((flat.shape[1] + size, lanes(np.float64)), np.float64)
    _log_determinants(flat, size, int(invert), result.reshape(-1), work)
    return result


def gap_log_densities(forms: Tensor, points: Tensor, empty: Tensor) -> Tensor:
    by_lane, work = _in_lanes(forms.numpy())
    logs = np.zeros((points.shape[1], len(by_lane) * work.shape[1]), by_lane.dtype)
    gaps = np.empty(len(points), np.int64)
    _gap_log_densities(by_lane, points.numpy(), empty.numpy(), gaps, work, logs)
    return torch.from_numpy(logs.T[: len(forms)])


def gap_moments(forms: Tensor, points: Tensor, empty: Tensor, weights: Tensor) -> Tensor:
    by_lane, work = _in_lanes(forms.numpy())
    by_row = np.zeros((points.shape[1], len(by_lane) * work.shape[1]), by_lane.dtype)
    by_row[:, : len(forms)] = weights.numpy().T
    halves = workspace(by_lane.shape, by_lane.dtype)
    gaps = np.empty(len(points), np.int64)
    _gap_moments(by_lane, points.numpy(), empty.numpy(), gaps, work, by_row, halves)
    halves = np.moveaxis(halves, 3, 1).reshape(-1, *forms.shape[1:])[: len(forms)]
    return torch.from_numpy(halves + halves.swapaxes(1, 2))


def _in_lanes(forms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The forms as (sets, c, c, lanes), the last repeated to fill a set; and room to work."""
    n, size, _ = forms.shape
    width = lanes(forms.dtype)
    by_lane = workspace((rounded_up(n, width) // width, size, size, width), forms.dtype)
    filled = forms[np.arange(len(by_lane) * width).clip(max=n - 1)]
    by_lane[:] = np.moveaxis(filled.reshape(-1, width, size, size), 1, 3)
    return by_lane, workspace((size * (size + 3) // 2, width), forms.dtype)


# From here on, all is written in `language`.


class Symmetric:
    """A packed matrix in each lane of `work`, which also has room for one column."""

    def __init__(self, work: Array, size: Value) -> None:
        self.column = work.with_width(work.lanes)
        self.entries = self.column.below(size)
        self.size = size

    def row(self, i: Operand) -> Array:
        """Its entries from the diagonal on, at their places in a whole row."""
        return self.entries.below(((self.size * 2 - i - 1) * i) >> 1)

    def at(self, i: Value, j: Value) -> Array:
        return self.row(minimum(i, j)).line(maximum(i, j))

    def eliminate(self, n_pivots: Value, invert: Value) -> Value:
        """Gaussian elimination of the leading block P, and its log₂ determinant.

        [[P, b], [bᵀ, c]] is left with c − bᵀP⁻¹b in its corner. If `invert`, this is the sweep
        operator (Goodnight, 1979), and the other blocks become −P⁻¹ and P⁻¹b.
        """
        column = self.column
        log_det = Variable(self.column.vector())
        for k in loop(0, n_pivots):
            first = where(invert > 0, 0, k + 1)
            pivot = self.row(k)[k, 0, ...]
            log_det.value += where(pivot > 0.0, log2(pivot), math.nan)
            inverse = 1.0 / where(pivot > 0.0, pivot, 1.0)
            for i in loop(first, self.size):
                column[i, 0, ...] = self.at(i, k)[0, ...]
            for i in loop(first, self.size):
                row = self.row(i)
                factor = column[i, 0, ...] * inverse
                for j in loop(i, self.size):
                    row[j, 0, ...] -= factor * column[j, 0, ...]
            with when(invert > 0):
                for i in loop(0, self.size):
                    self.at(i, k)[0, ...] = column[i, 0, ...] * inverse
                self.row(k)[k, 0, ...] = 0.0 - inverse
        return log_det.value


@Compiled
def _log_determinants(packed: Array, size: Value, invert: Value, out: Array, work: Array) -> None:
    matrix = Symmetric(work, size)
    n, width = packed.shape
    for first in loop(0, n, work.lanes):
        for lane in loop(0, work.lanes):
            for s in loop(0, width):
                matrix.entries[s, lane] = packed[minimum(first + lane, n - 1), s]
        matrix.column[0, 0, ...] = matrix.eliminate(size, invert) * LOG_2
        for lane in loop(0, minimum(n - first, work.lanes)):
            out[first + lane] = matrix.column[0, lane]
            for s in loop(0, width * invert):
                packed[first + lane, s] = matrix.entries[s, lane]


def _conditionals(
    forms: Array, points: Array, empty: Array, gaps: Array, work: Array
) -> Iterator[tuple[Value, Value, Symmetric]]:
    """For each row with gaps and each set of atoms: the gaps' precision, bordered by the slopes.

    `gaps` is filled with their places in x.
    """
    for row in loop(0, points.shape[1]):
        n_gaps = Variable(Value.index(0))
        for feature in loop(0, empty.shape[0]):
            gaps[n_gaps.value] = feature + 1
            n_gaps.value += where(empty[feature, row] > 0.0, Value.index(1), 0)
        k = n_gaps.value
        matrix = Symmetric(work, k + 1)
        for atoms in loop(0, where(k > 0, forms.shape[0], 0)):
            for i in loop(0, k):
                line = forms.line(atoms).line(gaps[i])
                slope = Variable(work.vector())
                for j in loop(i, k):
                    matrix.row(i)[j, 0, ...] = line[gaps[j], 0, ...] * -2.0
                for j in loop(0, points.shape[0]):
                    slope.value += line[j, 0, ...] * points[j, row]
                matrix.row(i)[k, 0, ...] = slope.value * 2.0
            matrix.row(k)[k, 0, ...] = 0.0
            yield row, atoms, matrix


@Compiled
def _gap_log_densities(
    forms: Array, points: Array, empty: Array, gaps: Array, work: Array, logs: Array
) -> None:
    for row, atoms, matrix in _conditionals(forms, points, empty, gaps, work):
        k = matrix.size - 1
        log_det = matrix.eliminate(k, Value.index(0)) * LOG_2
        logs[row, atoms * work.lanes, ...] = (matrix.row(k)[k, 0, ...] + log_det) * -0.5


@Compiled
def _gap_moments(
    forms: Array,
    points: Array,
    empty: Array,
    gaps: Array,
    work: Array,
    weights: Array,
    halves: Array,
) -> None:
    """The result is `halves` plus its transpose."""
    for row, atoms, matrix in _conditionals(forms, points, empty, gaps, work):
        k = matrix.size - 1
        matrix.eliminate(k, Value.index(1))
        weight = weights[row, atoms * work.lanes, ...]
        for i in loop(0, k):
            line = halves.line(atoms).line(gaps[i])
            mean = matrix.row(i)[k, 0, ...]
            for j in loop(0, points.shape[0]):
                line[j, 0, ...] += weight * mean * points[j, row]
            for j in loop(0, k):
                second = mean * matrix.row(j)[k, 0, ...] - matrix.at(i, j)[0, ...]
                line[gaps[j], 0, ...] += weight * 0.5 * second
