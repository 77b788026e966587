"""The sweep by the compiled pass, on the CPU: its blocks of rows, its threads, and empty cells."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.llvm.sweep import Assigned, Scorer, Span, assign, score_groups
from torchsan.common.floors import TINY_32
from torchsan.common.workers import ResultT
from torchsan.data.grouped import GroupedData
from torchsan.inference.engine.loading import checked_encoding
from torchsan.inference.engine.tiles import Block
from torchsan.inference.runtime.devices import Placement
from torchsan.inference.runtime.threads import spread
from torchsan.kernels.family import Family
from torchsan.kernels.quadratic import times_one

SOFTMAX_WORK = 30  # the softmax costs as much as this many more features
# For each atom, in multiplications: about half a millisecond, beside which Python's share is small.
BLOCK_WORK = 1 << 21
NUMPY = {torch.float32: np.float32, torch.float64: np.float64}


class Watcher:
    """An observer of a sweep that needs only what the fused pass can report, and not all of ξ."""

    merges: np.ndarray | None = None  # (M, 2): pairs of atoms, for `Assigned.entropy_lost`
    by_row = False  # whether it needs each row's log-normaliser, label or probability

    def __call__(self, block: Block, xi: Tensor, rows: Tensor) -> Callable[[], object] | None:
        """As an `Observer`, for the sweep by torch."""
        raise NotImplementedError

    def take(self, rows: slice, groups: slice, assigned: Assigned) -> None:
        """Given each block's results in order, for the fused pass."""
        raise NotImplementedError


def entropy_lost(xi: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """`Assigned.entropy_lost` (M,) by torch's operators, for ξ (P, L, n) and atoms a and b (M,)."""
    own = _x_log_x(xi)
    joined = _x_log_x(xi.index_select(1, a).add_(xi.index_select(1, b)))
    return joined - own[a] - own[b]


def _x_log_x(values: Tensor) -> Tensor:
    return values.clamp(min=TINY_32).log_().mul_(values).sum((0, 2))


class Loaded(NamedTuple):
    rows: slice
    groups: slice
    span: Span
    empty: Tensor | None  # (d, n): 1 at each gap, if there are any


class FusedRows:
    """The sorted rows from `first` to `last`. Their encoding is kept if it takes little memory."""

    def __init__(
        self,
        data: GroupedData,
        family: Family,
        placement: Placement,
        first: int,
        last: int,
        block_rows: int | None = None,
    ) -> None:
        self.data, self.family, self.placement = data, family, placement
        self.pairs = family.products()
        self.row_work = len(self.pairs) + SOFTMAX_WORK
        self.edges = _edges(first, last, block_rows or max(1024, BLOCK_WORK // self.row_work))
        self._kept: dict[int, Loaded] = {}

    @cached_property
    def _keeps(self) -> bool:
        size = 8 * self.pairs.max() * (self.edges[-1] - self.edges[0]) * (1 + self.data.has_gaps)
        return size <= self.placement.cache_bytes(
            0 if self.data.folder else self.data.values.nbytes
        )

    def _load(self, index: int) -> Loaded:
        if index in self._kept:
            return self._kept[index]
        rows = slice(*self.edges[index : index + 2])
        encoded, empty = checked_encoding(self.family, self.data, rows, self.placement)
        groups, offsets = groups_within(self.data.offsets, rows)
        loaded = Loaded(
            rows, groups, Span(encoded.numpy(), offsets, self.data.weights_of(rows)), empty
        )
        if self._keeps:
            self._kept[index] = loaded
        return loaded

    def _map(self, task: Callable[[Loaded], ResultT], n_atoms: int) -> Iterator[ResultT]:
        work = (self.edges[-1] - self.edges[0]) * self.row_work * (n_atoms + 10 * (not self._keeps))
        blocks = range(len(self.edges) - 1)
        return spread(lambda i: task(self._load(i)), blocks, 2 * work / max(len(blocks), 1))

    def accumulate(
        self, natural: Tensor, log_weights: Tensor, dtype: torch.dtype, watcher: Watcher | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Counts (J, L), statistics (L, S), and Σ log-normaliser − statistics · natural."""
        scorer, weights = Scorer(self.pairs, natural.numpy(), NUMPY[dtype]), log_weights.numpy()
        merges, by_row = (watcher.merges, watcher.by_row) if watcher else (None, False)

        def on_block(block: Loaded) -> tuple[Loaded, Assigned]:
            task = block.span, scorer, weights[block.groups]
            if block.empty is None:
                return block, assign(*task, merges=merges, by_row=by_row)
            gaps, xi = self.family.gaps(), np.empty((len(natural), block.span.n_rows))
            more = gaps.log_density(*(own := self._for_gaps(block, natural, dtype))).double()
            out = assign(*task, merges=merges, by_row=by_row, more_logits=more.numpy(), xi=xi)
            xi = self.data.weighted(block.rows, xi)
            out.statistics[:] += gaps.statistics(torch.from_numpy(xi).to(dtype), *own).numpy()
            return block, out

        counts, statistics, total = np.zeros(weights.shape), np.zeros(natural.shape), 0.0
        for block, out in self._map(on_block, len(natural)):
            out.counts[0] += counts[block.groups.start]  # the block before may share this group
            counts[block.groups] = out.counts
            statistics += out.statistics
            total += out.group_totals.sum()
            if watcher is not None:
                watcher.take(block.rows, block.groups, out)
        rest = np.array(total - np.vdot(statistics, scorer.as_used()))
        return torch.from_numpy(counts), torch.from_numpy(statistics), torch.from_numpy(rest)

    def group_log_likelihoods(
        self, natural: Tensor, log_omega: Tensor, dtype: torch.dtype
    ) -> Tensor:
        """(J, K), as `sweep.group_log_likelihoods`."""
        scorer, omega = Scorer(self.pairs, natural.numpy(), NUMPY[dtype]), log_omega.exp().numpy()

        def on_block(block: Loaded) -> tuple[slice, np.ndarray]:
            if block.empty is None:
                return block.groups, score_groups(block.span, scorer, omega)
            more = self.family.gaps().log_density(*self._for_gaps(block, natural, dtype))
            return block.groups, score_groups(block.span, scorer, omega, more.double().numpy())

        totals = np.zeros((self.data.n_groups, len(omega)))
        for groups, scores in self._map(on_block, len(natural)):
            totals[groups] += scores
        return torch.from_numpy(totals)

    def _for_gaps(
        self, block: Loaded, natural: Tensor, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor, Tensor]:
        assert block.empty is not None
        features = self.family.features(torch.from_numpy(block.span.encoded).to(dtype))
        return natural.to(dtype), features, block.empty.to(dtype)


def groups_within(offsets: np.ndarray, rows: slice) -> tuple[slice, np.ndarray]:
    """The groups that have any of these sorted rows, and their offsets among them."""
    first, last = offsets.searchsorted(rows.start, "right") - 1, offsets.searchsorted(rows.stop)
    return slice(first, last), offsets[first : last + 1].clip(rows.start, rows.stop) - rows.start


def _edges(first: int, last: int, step: int) -> list[int]:
    n_blocks = max(1, round((last - first) / step))
    return sorted({first + (last - first) * i // n_blocks for i in range(n_blocks + 1)})


def assign_groups(
    counts: Tensor, log_pi: Tensor, log_omega: Tensor
) -> tuple[Tensor, Tensor, Tensor, float]:
    """ρ (J, K), its sums (K,), ρᵀ counts (K, L) and its entropy, from the groups' counts (J, L).

    This is the same pass again, with groups for rows, counts for features and clusters for atoms.
    """
    (n_groups, n_atoms), rho = counts.shape, np.empty((len(counts), len(log_pi)))
    scorer = Scorer(times_one(range(1, n_atoms + 1)), log_omega.numpy(), np.float64)
    table, log_weights = counts.numpy(), log_pi.numpy()[None]
    edges = _edges(0, n_groups, step := BLOCK_WORK // (n_atoms + SOFTMAX_WORK))

    def on_block(index: int) -> Assigned:
        own = slice(*edges[index : index + 2])
        span = Span(table[own].T, np.array([0, own.stop - own.start]))
        return assign(span, scorer, log_weights, xi=rho[own].T)

    parts = list(spread(on_block, range(len(edges) - 1), step * log_omega.numel()))
    sizes, by_cluster, total = (
        np.sum(each, 0) for each in zip(*(x[:3] for x in parts), strict=True)
    )
    entropy = total[0] - np.vdot(sizes, log_weights) - np.vdot(by_cluster, scorer.as_used())
    return *map(torch.from_numpy, (rho, sizes[0], by_cluster)), float(entropy)  # type: ignore[return-value]
