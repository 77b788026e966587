"""The sweep on NVIDIA's GPUs: the backend, and the tiles that it launches `kernels` with.

A block of rows takes three steps. `Features.scorer` gives its logits, `normalise` turns them into
ξ and the groups' counts, and `Features.statistics` sums the features under ξ. Only the logits pass
through the card's memory. Apart, each step fits in the registers whatever the number of features.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from triton import cdiv, next_power_of_2

from torchsan.backends.interface import (
    LEAST_EXPONENT,
    NOT_ASKED_FOR,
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
from torchsan.backends.target import Target
from torchsan.backends.torch.sweep import entropy_lost
from torchsan.backends.triton import kernels

MOST_ATOMS = 255  # a row's logits must fit in the registers
LEAST_XI = {dtype: 2**exponent for dtype, exponent in LEAST_EXPONENT.items()}
SMALLEST_TILE = 16  # that a matrix product takes
PADDED_TO = 128  # rows and features, so that every tile of them is whole
# The main and extra tiles that a product may take its atoms in. More would spill registers.
ATOM_TILES = (16, 0), (16, 8), (32, 0), (32, 8), (32, 16)
SUMMED_ROWS = 4096  # the most that are added up in the sweep's precision, and not in float64
MOST_WARPS = 8
PROGRAMS = 4096  # several for each multiprocessor of a large card
SOFTMAX_ROWS = 32
SOFTMAX_BYTES = 4096  # of logits, for each warp
FEW_COORDINATES = 32  # with more, scoring by quadratic forms is faster than making the features
# The most rows in a block: if they are on the card, and if the host must read them meanwhile.
RESIDENT_ROWS = 1 << 22
STREAMED_ROWS = 1 << 18
# Arrays of atoms × rows that are alive at once, when a move has doubled the atoms to merge them.
COPIES_OF_XI = 12


class Tiling(NamedTuple):
    """How one matrix product divides its work."""

    rows: int
    slab: int  # features or coordinates at a time
    warps: int
    stages: int  # over 1, later tiles are fetched while this one is multiplied

    def options(self, main: int, extra: int) -> dict[str, int]:
        tiles = {"ROWS": self.rows, "SLAB": self.slab, "MAIN": main, "EXTRA": extra}
        return tiles | _options(self.warps, self.stages)


# These tilings were the fastest on an H100, for 3 to 128 features. They are fixed, since compiling
# others during a fit takes longer than they could save. `make gpu-check` times similar ones.
SCORING = {torch.float32: Tiling(64, 16, 1, 1), torch.float64: Tiling(64, 16, 4, 1)}
SCORING_FORMS = {torch.float32: Tiling(64, 16, 1, 3), torch.float64: Tiling(64, 16, 4, 3)}
SUMMING = {torch.float32: Tiling(32, 64, 2, 3), torch.float64: Tiling(16, 64, 4, 3)}


class TritonBackend(Backend):
    cache_share = 1 / 4  # its blocks hold no features, so they are worth more room

    def footprint(self, n_coordinates: int, width: int, n_atoms: int, resident: bool) -> Footprint:
        by_atom = COPIES_OF_XI * (1 + width / SUMMED_ROWS)
        return Footprint(
            most_rows=RESIDENT_ROWS if resident else STREAMED_ROWS,
            kept_bytes=self.target.dtype.itemsize * (n_coordinates + 2) + 4,
            working_bytes=8 * (4 * (n_coordinates + 1) + by_atom * n_atoms),
        )

    def layout(self, span: Span) -> Layout:
        tensors = {"offsets": torch.tensor(span.offsets, dtype=torch.int32)}
        if span.weights is not None:
            tensors["weights"] = torch.tensor(span.weights)
        return Layout(span, int(np.diff(span.offsets).max()), tensors)

    def block(
        self, layout: Layout, encoded: Tensor, empty: Tensor | None, kernel: Kernel | None
    ) -> "Rows":
        assert empty is None
        offsets = layout.tensors["offsets"]
        weights = layout.tensors.get("weights")
        return Rows.of(encoded.to(self.target.dtype), offsets, weights, layout.on_host)

    def scorer(
        self, terms: Terms, kernel: Kernel | None = None, nesting: Nesting | None = None
    ) -> Scorer:
        assert nesting is None
        return TritonScorer(self.target, terms)


class TritonScorer(Scorer):
    def __init__(self, target: Target, terms: Terms) -> None:
        self.target = target
        naturals = [target.put(term.coefficients) for term in terms]
        features = [Features(term.pairs, target.put) for term in terms]
        self.natural = naturals[0]
        self.features = features[0]
        self.powers = [None if term.power is None else target.put(term.power) for term in terms]
        self.scorers = list(map(Features.scorer, features, naturals))

    def assign(
        self,
        block: "Rows",
        log_weights: Tensor,
        request: Request,
        extra_logits: Tensor | None = None,
    ) -> Assignment[Tensor]:
        sums, merges, by_row, xi, lines = request
        if lines is not None:
            log_weights = log_weights.index_select(0, lines)
        weighted = self._logits(block, extra_logits)
        log_normalisers, counts, totals = normalise(block, weighted, log_weights.to(weighted.dtype))
        statistics = lost = by_rows = labels = probabilities = NOT_ASKED_FOR
        if sums:
            statistics = self.features.statistics(block.x, weighted)
        if merges is not None:
            lost = entropy_lost(weighted[None], *self.target.put(torch.from_numpy(merges.T)))
        if xi is not None:
            xi.copy_(weighted[:, : block.n_rows])
        if by_row:
            best = weighted[:, : block.n_rows].max(0)
            by_rows = log_normalisers[: block.n_rows]
            labels = best.indices.short()
            probabilities = best.values.float()
        return Assignment(counts, statistics, totals, lost, by_rows, labels, probabilities)

    def score_groups(
        self, block: "Rows", omega: Tensor, extra_logits: Tensor | None = None
    ) -> Tensor:
        return score_groups(block, self._logits(block, extra_logits), omega.to(self.target.dtype))

    def _logits(self, block: "Rows", extra_logits: Tensor | None) -> Tensor:
        """(L, padded)."""
        logits = None
        for score, power in zip(self.scorers, self.powers, strict=True):
            term = score(block.x)
            if power is not None:
                term.clamp_(min=0).log1p_().mul_(power[:, None])
            logits = term if logits is None else logits.add_(term)
        assert logits is not None
        if extra_logits is not None:
            logits[:, : block.n_rows].add_(extra_logits)
        return logits


def launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **options: Any) -> None:
    # Triton launches on the current card, wherever its arguments are.
    with torch.cuda.device_of(arguments[0]):
        kernel[grid](*arguments, **options)


def _options(warps: int, stages: int = 1) -> dict[str, int]:
    return {"num_warps": warps, "num_stages": stages, "enable_fp_fusion": True}


class Rows(NamedTuple):
    """A block on the card, padded to whole tiles. Its rows are sorted by group."""

    x: Tensor  # (c + 1, padded): a line of ones, and then the encoded rows
    groups: Tensor  # (padded,): counted from the block's first
    weights: Tensor  # (padded,): 0 for padding
    offsets: Tensor  # (B + 1,): where each group begins, and then the number of rows
    largest_group: int
    n_rows: int

    @classmethod
    def of(
        cls, encoded: Tensor, offsets: Tensor, weights: Tensor | None, largest_group: int
    ) -> "Rows":
        """From tensors on the card: `encoded` (c, n), `offsets` in int32, and `weights` (n,)."""
        n_rows = encoded.shape[1]
        x = encoded.new_zeros(len(encoded) + 1, _rounded_up(n_rows, PADDED_TO))
        x[0, :n_rows].fill_(1)
        x[1:, :n_rows] = encoded
        places = torch.arange(x.shape[1], dtype=torch.int32, device=x.device)
        groups = torch.searchsorted(offsets[1:-1], places, right=True, out_int32=True)
        weights = x[0] if weights is None else pad(weights, (0, x.shape[1] - n_rows))
        return cls(x, groups, weights, offsets, largest_group, n_rows)


class Features:
    """Features that are each a product of two coordinates of x, by `pairs` (S, 2)."""

    def __init__(self, pairs: np.ndarray, put: Callable[[Tensor], Tensor]) -> None:
        self.width = len(pairs)
        self.n_coordinates = int(pairs.max()) + 1
        ordered = torch.from_numpy(np.sort(pairs)).int()
        self.pairs = put(pad(ordered, (0, 0, 0, -len(pairs) % PADDED_TO)).contiguous())

    def scorer(self, natural: Tensor) -> Callable[[Tensor], Tensor]:
        """A function from `Rows.x` to logits (L, padded), under atoms (L, S) on the card."""
        n_atoms = len(natural)
        n_tiles, main, extra = atom_tiles(n_atoms)
        padded = pad(natural, (0, 0, 0, n_tiles * (main + extra) - n_atoms))
        is_quadratic = self.width >= self.n_coordinates**2 / 4
        if is_quadratic and self.n_coordinates > FEW_COORDINATES:
            kernel = kernels.score_forms
            tiling = SCORING_FORMS[natural.dtype]
            size = _rounded_up(self.n_coordinates, tiling.slab)
            inputs = [self._forms(padded, size)]
            sizes = [size, self.n_coordinates, n_atoms]
        else:
            kernel = kernels.score_features
            tiling = SCORING[natural.dtype]
            width = _rounded_up(self.width, tiling.slab)
            inputs = [self.pairs, pad(padded, (0, width - self.width)).contiguous()]
            sizes = [width, n_atoms]

        def score(x: Tensor) -> Tensor:
            stride = x.shape[1]
            logits = x.new_empty(n_atoms, stride)
            grid = stride // tiling.rows, n_tiles
            launch(kernel, grid, x, *inputs, logits, stride, *sizes, **tiling.options(main, extra))
            return logits

        return score

    def _forms(self, natural: Tensor, size: int) -> Tensor:
        """Coefficients (L, S) by the larger and the smaller coordinate of a pair: (c, L, size)."""
        smaller, larger = self.pairs[: self.width].T
        forms = natural.new_zeros(len(natural), self.n_coordinates * size)
        forms.index_add_(1, larger * size + smaller, natural)
        return forms.view(len(natural), -1, size).transpose(0, 1).contiguous()

    def statistics(self, x: Tensor, xi: Tensor) -> Tensor:
        """ξ @ featuresᵀ (L, S) in float64, for `Rows.x` and ξ (L, padded)."""
        n_atoms, stride = xi.shape
        n_tiles, main, extra = atom_tiles(n_atoms)
        tiling = SUMMING[xi.dtype]
        if (slab := _tile_for(self.width)) < tiling.slab:
            tiling = tiling._replace(slab=slab, warps=1)
        n_slabs = cdiv(self.width, tiling.slab)
        row_tiles = stride // tiling.rows
        chunk_tiles = min(cdiv(row_tiles * n_slabs * n_tiles, PROGRAMS), SUMMED_ROWS // tiling.rows)
        n_chunks = cdiv(row_tiles, chunk_tiles)
        sums = xi.new_empty(n_chunks, self.width, n_atoms)
        arguments = x, self.pairs, xi, sums, stride, self.width, n_atoms, chunk_tiles
        # Programs that start together read the same rows, and so find them in the cache.
        grid = n_slabs, n_tiles, n_chunks
        launch(kernels.sum_features, grid, *arguments, **tiling.options(main, extra))
        return sums.sum(0, dtype=torch.float64).T


def normalise(rows: Rows, logits: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Turn `logits` into ξ × the rows' weights, in place, under the groups' `log_weights` (B, L).

    Returns each row's log-normaliser (padded,), and by group the counts (B, L) and the sum of
    those log-normalisers (B,).
    """
    n_atoms, stride = logits.shape
    tiles = softmax_tiles(n_atoms, logits.dtype)
    log_normalisers = logits.new_empty(stride)
    n_programs = stride // tiles["ROWS"]
    subtotals = logits.new_empty(len(log_weights) + n_programs, n_atoms + 1)
    # A copy even if it is contiguous, since Triton compiles again for an array that is not aligned.
    by_atom = log_weights.T.clone(memory_format=torch.contiguous_format)
    inputs = logits, by_atom, rows.groups, rows.weights
    sizes = stride, n_atoms, len(log_weights)
    launch(kernels.normalise, (n_programs,), *inputs, log_normalisers, subtotals, *sizes, **tiles)
    by_group = _by_group(rows, subtotals, tiles["ROWS"])
    return log_normalisers, by_group[:, :-1], by_group[:, -1]


def score_groups(rows: Rows, logits: Tensor, omega: Tensor) -> Tensor:
    """Σᵢ log Σₗ omega[k, l] exp(logits[l, i]), by group and line of `omega` (K, L): (B, K)."""
    n_atoms, stride = logits.shape
    tiles = softmax_tiles(n_atoms, logits.dtype)
    n_programs = stride // tiles["ROWS"]
    subtotals = logits.new_empty(len(rows.offsets) + n_programs, len(omega))
    inputs = logits, omega.clamp(min=LEAST_XI[logits.dtype]).contiguous(), rows.groups, rows.weights
    launch(kernels.mix, (n_programs,), *inputs, subtotals, stride, n_atoms, len(omega), **tiles)
    return _by_group(rows, subtotals, tiles["ROWS"])


def _by_group(rows: Rows, subtotals: Tensor, tile_rows: int) -> Tensor:
    n_groups = len(rows.offsets) - 1
    n_columns = subtotals.shape[1]
    sums = subtotals.new_empty(n_groups, n_columns, dtype=torch.float64)
    # One program adds up a whole group, so for a large one it must take many lines at a time.
    lines, warps = (128, 4) if rows.largest_group > 64 * tile_rows else (8, 1)
    arguments = subtotals, rows.offsets, sums, n_columns, tile_rows
    grid = n_groups, cdiv(n_columns, SMALLEST_TILE)
    launch(kernels.add_subtotals, grid, *arguments, LINES=lines, **_options(warps))
    return sums


def atom_tiles(n_atoms: int) -> tuple[int, int, int]:
    """The fewest tiles that hold this many atoms, and their main and extra sizes."""
    n_tiles = cdiv(n_atoms, sum(ATOM_TILES[-1]))
    return n_tiles, *next(sizes for sizes in ATOM_TILES if n_tiles * sum(sizes) >= n_atoms)


def softmax_tiles(n_atoms: int, dtype: torch.dtype) -> dict[str, Any]:
    atoms = _tile_for(n_atoms + 1)
    warps = max(1, SOFTMAX_ROWS * atoms * dtype.itemsize // SOFTMAX_BYTES)
    return {
        "ROWS": SOFTMAX_ROWS,
        "ATOMS": atoms,
        "LEAST_EXPONENT": math.log(LEAST_XI[dtype]),
        **_options(min(warps, MOST_WARPS)),
    }


def _tile_for(number: int) -> int:
    return max(SMALLEST_TILE, next_power_of_2(number))


def _rounded_up(number: int, multiple: int) -> int:
    return cdiv(number, multiple) * multiple
