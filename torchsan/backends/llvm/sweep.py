"""The backend for the CPU: it hands NumPy's arrays to the compiled `kernels`."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.interface import (
    LEAST_EXPONENT,
    LOG_2,
    NOT_ASKED_FOR,
    SOFTMAX_WORK,
    Assignment,
    Backend,
    Footprint,
    Kernel,
    Layout,
    Nesting,
    Request,
    Scorer,
    Span,
    Terms,
)
from torchsan.backends.llvm import kernels
from torchsan.backends.llvm.kernels import CHUNK, SLAB, TILE
from torchsan.backends.llvm.machine import lanes, rounded_up, workspace

# Multiplications for each atom in a block: enough that Python's share of the time is small.
BLOCK_WORK = 1 << 21
NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}
# The compiled functions take an empty array for an argument that is left out.
NO_VECTOR = np.empty(0)
NO_MATRIX = np.empty((0, 0))
NO_OFFSETS = np.empty(0, np.int64)
NO_LINES = np.empty(0, np.int32)
NO_MERGES = np.empty((0, 2), np.int64)


class Rows(NamedTuple):
    span: Span
    encoded: np.ndarray  # (c, n)
    first_groups: np.ndarray  # the group of each chunk's first row, and then the last group
    empty: Tensor | None


class LlvmBackend(Backend):
    @property
    def block_dtype(self) -> torch.dtype:
        """The rows are rounded to the sweep's precision as each chunk is loaded."""
        return torch.float64

    def footprint(self, n_coordinates: int, width: int, n_atoms: int, resident: bool) -> Footprint:
        return Footprint(max(1024, BLOCK_WORK // (width + SOFTMAX_WORK)), 8 * n_coordinates)

    def layout(self, span: Span) -> Layout:
        starts = np.minimum(np.arange(0, span.n_rows + CHUNK, CHUNK), span.n_rows - 1)
        return Layout(span, span.offsets.searchsorted(starts, "right") - 1, {})

    def block(
        self, layout: Layout, encoded: Tensor, empty: Tensor | None, kernel: Kernel | None
    ) -> Rows:
        return Rows(layout.span, np.asarray(encoded.numpy(), np.float64), layout.on_host, empty)

    def scorer(
        self, terms: Terms, kernel: Kernel | None = None, nesting: Nesting | None = None
    ) -> Scorer:
        assert nesting is None
        return LlvmScorer(terms, self.target.dtype, kernel)


class LlvmScorer(Scorer):
    """The terms side by side, padded to whole tiles. Those with a logarithm come first.

    Term t of those has the features from bounds[t] to bounds[t + 1]. The rest are linear.
    """

    def __init__(self, terms: Terms, dtype: torch.dtype, kernel: Kernel | None) -> None:
        self.terms = terms
        self.dtype = dtype
        self.kernel = kernel
        self.n_atoms = terms[0].coefficients.shape[0]
        self.width = sum(len(term.pairs) for term in terms)
        self.pairs = np.zeros((rounded_up(self.width, TILE), 2), np.int64)
        shape = rounded_up(self.n_atoms, TILE), len(self.pairs)
        self.coefficients = np.zeros(shape, NUMPY_TYPES[dtype])
        bounds = [0]
        powers = []
        start = 0
        for pairs, coefficients, power in sorted(terms, key=lambda term: term.power is None):
            stop = start + len(pairs)
            self.pairs[start:stop] = pairs
            unit = LOG_2 if power is None else 1.0  # a logarithm is taken in base 2 already
            self.coefficients[: self.n_atoms, start:stop] = coefficients.numpy() / unit
            if power is not None:
                bounds.append(stop)
                powers.append(power.numpy())
            start = stop
        self.bounds = np.array(bounds, np.int64)
        self.powers = np.array(powers) if powers else NO_MATRIX
        rounded = self.coefficients[: self.n_atoms, : self.width].astype(np.float64)
        self.natural = torch.from_numpy(rounded * LOG_2)

    def assign(
        self, block: Rows, log_weights: Tensor, request: Request, extra_logits: Tensor | None = None
    ) -> Assignment[Tensor]:
        sums, merges, by_row, xi, lines = request
        span = block.span
        if lines is None and not span.has_runs:
            lines = torch.arange(span.n_rows, dtype=torch.int32)
        gaps = self._gap_arguments(block)
        if gaps and xi is None:
            xi = torch.empty(self.n_atoms, span.n_rows, dtype=torch.float64)
        height, width = self.coefficients.shape
        wide = kernels.tile_width()
        n_rows = span.n_rows if by_row else 0
        counts = np.zeros((0, self.n_atoms))
        if sums:  # a single row's ξ needs few digits, and moving it is much of the time
            counts = _sums_by_group(span, self.n_atoms, np.float64 if span.has_runs else np.float32)
        tiles = np.zeros((height // TILE if sums else 0, width // wide, TILE * wide))
        totals = _sums_by_group(span, 1)
        lost = NO_VECTOR if merges is None else np.zeros(len(merges))
        by_rows = np.empty(n_rows), np.empty(n_rows, np.int16), np.empty(n_rows, np.float32)
        kernels.assign(
            log_weights.numpy(),
            NO_LINES if lines is None else lines.numpy(),
            NO_MERGES if merges is None else merges,
            NO_MATRIX if xi is None else xi.numpy(),
            counts,
            tiles,
            totals,
            lost,
            *by_rows,
            *self._chunk_arguments(block, gaps, extra_logits, n_spare=height),
        )
        padded = tiles.reshape(-1, width // wide, TILE, wide).swapaxes(1, 2).reshape(-1, width)
        statistics = torch.from_numpy(padded[: self.n_atoms, : self.width])
        if gaps and sums:
            assert self.kernel is not None and xi is not None
            weighted = xi if span.weights is None else xi * torch.tensor(span.weights)
            statistics += self.kernel.gaps().statistics(weighted.to(self.dtype), *gaps)
        return Assignment(
            torch.from_numpy(counts),
            statistics,
            torch.from_numpy(totals[:, 0] * LOG_2),
            NOT_ASKED_FOR if merges is None else torch.from_numpy(lost * LOG_2),
            *(torch.from_numpy(values) if by_row else NOT_ASKED_FOR for values in by_rows),
        )

    def score_groups(
        self, block: Rows, omega: Tensor, extra_logits: Tensor | None = None
    ) -> Tensor:
        padded = np.ones((rounded_up(len(omega), TILE), self.n_atoms), self.coefficients.dtype)
        padded[: len(omega)] = omega.numpy().clip(min=2 ** LEAST_EXPONENT[self.dtype])
        scores = _sums_by_group(block.span, len(omega))
        n_spare = len(padded) + len(self.coefficients)
        arguments = self._chunk_arguments(block, self._gap_arguments(block), extra_logits, n_spare)
        kernels.score_groups(padded, scores, *arguments)
        scores *= LOG_2
        return torch.from_numpy(scores)

    def _gap_arguments(self, block: Rows) -> tuple[Tensor, ...]:
        """What the kernel's `Gaps` take, if the block has any."""
        if block.empty is None:
            return ()
        assert self.kernel is not None
        features = self.kernel.features(torch.from_numpy(block.encoded).to(self.dtype))
        return self.terms[0].coefficients.to(self.dtype), features, block.empty.to(self.dtype)

    def _chunk_arguments(
        self, block: Rows, gaps: tuple[Tensor, ...], extra_logits: Tensor | None, n_spare: int
    ) -> tuple[np.ndarray | int, ...]:
        """Those of `kernels.Chunk`."""
        if gaps:
            assert self.kernel is not None
            of_gaps = self.kernel.gaps().log_density(*gaps).double()
            extra_logits = of_gaps if extra_logits is None else extra_logits + of_gaps
        dtype = self.coefficients.dtype
        height = len(block.encoded) + 4 + SLAB + len(self.coefficients) + n_spare
        return (
            # One vector more in each line lets a write run over, and spreads lines over the cache.
            workspace((height, CHUNK + lanes(dtype)), dtype),
            block.encoded,
            block.span.offsets if block.span.has_runs else NO_OFFSETS,
            block.first_groups,
            NO_VECTOR if block.span.weights is None else block.span.weights,
            NO_MATRIX if extra_logits is None else extra_logits.numpy(),
            self.pairs,
            self.coefficients,
            self.bounds,
            self.powers,
            self.n_atoms,
        )


def _sums_by_group(span: Span, width: int, dtype: type = np.float64) -> np.ndarray:
    return (np.zeros if span.has_runs else np.empty)((span.n_groups, width), dtype)
