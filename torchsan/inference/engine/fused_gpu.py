"""The sweep by the Triton pass: its blocks of rows, and what a `Watcher` gets from it."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.llvm.sweep import Assigned
from torchsan.data.grouped import GroupedData
from torchsan.inference.engine.fused import Watcher, entropy_lost, groups_within
from torchsan.inference.engine.loading import Resident, checked_encoding
from torchsan.inference.runtime.devices import BLOCK_SHARE, Downloads, Placement
from torchsan.inference.runtime.uploads import uploaded
from torchsan.kernels.family import Family

if TYPE_CHECKING:  # Triton may be absent
    from torchsan.backends.triton.sweep import Features, Plan, Rows

# The most rows in a block: if they are on the card, and if the host must read them meanwhile.
RESIDENT_ROWS, STREAMED_ROWS = 1 << 22, 1 << 18
# Arrays of atoms × rows that are alive at once, when a move has doubled the atoms to merge them.
COPIES_OF_XI = 12


class GpuBlock(NamedTuple):
    rows: slice
    groups: slice
    on_card: "Rows"


class GpuRows:
    """The sorted rows of `span`. Their blocks are kept as Triton takes them, if there is room."""

    def __init__(
        self,
        data: GroupedData,
        family: Family,
        place: Placement,
        span: tuple[int, int],
        block_rows: int | None,
        resident: Resident | None,
    ) -> None:
        self.data, self.family, self.place = data, family, place
        self.span, self.block_rows, self.resident = span, block_rows, resident
        self.pairs = family.products()
        self._kept: list[GpuBlock] | None = None

    @cached_property
    def features(self) -> "Features":
        from torchsan.backends.triton import sweep as gpu

        return gpu.Features(self.pairs, self.place.put)

    def accumulate(
        self, plan: "Plan", natural: Tensor, log_weights: Tensor, watcher: Watcher | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As `sweep.accumulate`."""
        from torchsan.backends.triton import sweep as gpu

        place, downloads = self.place, Downloads()
        counts, statistics = place.zeros(*log_weights.shape), place.zeros(*natural.shape)
        natural, log_weights, total = place.put(natural), place.put(log_weights), place.zeros()
        score = self.features.scorer(natural, plan.scoring)
        for block in self._blocks():
            rows = block.on_card
            xi = score(rows.x)
            log_normalisers, own_counts, totals = gpu.normalise(rows, xi, log_weights[block.groups])
            counts[block.groups].add_(own_counts)
            statistics += self.features.statistics(rows.x, xi, plan.summing)
            total += totals.sum()
            if watcher is not None:
                report = self._report(watcher, block, xi, log_normalisers)
                downloads.later(partial(_hand_over, watcher, *block[:2]), totals, *report)
        downloads.finish()
        return counts, statistics, total - (statistics * natural).sum()

    def _report(
        self, watcher: Watcher, block: GpuBlock, xi: Tensor, log_normalisers: Tensor
    ) -> tuple[Tensor, ...]:
        """The last four fields of `Assigned`."""
        lost = xi.new_zeros(0)
        if watcher.merges is not None:
            lost = entropy_lost(xi[None], *self.place.put(torch.from_numpy(watcher.merges.T)))
        n_rows = block.rows.stop - block.rows.start if watcher.by_row else 0
        probabilities, labels = xi[:, :n_rows].max(0)
        return lost, log_normalisers[:n_rows].clone(), labels.short(), probabilities.float()

    def group_log_likelihoods(
        self, plan: "Plan", natural: Tensor, log_omega: Tensor
    ) -> tuple[Tensor]:
        """This process's part (J, K) of `sweep.group_log_likelihoods`."""
        from torchsan.backends.triton import sweep as gpu

        scores = self.place.zeros(self.data.n_groups, len(log_omega))
        score = self.features.scorer(self.place.put(natural), plan.scoring)
        omega = self.place.put(log_omega.exp())
        for _, groups, rows in self._blocks():
            scores[groups].add_(gpu.score_groups(rows, score(rows.x), omega))
        return (scores,)

    def _blocks(self) -> Iterator[GpuBlock]:
        if self._kept is None and self._has_room_to_keep():
            self._kept = list(self._load())
        return self._load() if self._kept is None else iter(self._kept)

    def _has_room_to_keep(self) -> bool:
        row_bytes = self.place.dtype.itemsize * (self.features.n_coordinates + 1) + 4
        return (self.span[1] - self.span[0]) * row_bytes <= self.place.room(BLOCK_SHARE)

    @cached_property
    def _spans(self) -> list[slice]:
        from torchsan.backends.triton.sweep import SUMMED_ROWS

        n_lines = self.features.n_coordinates
        by_atom = COPIES_OF_XI * (1 + self.features.width / SUMMED_ROWS)
        row_bytes = 8 * (4 * n_lines + by_atom * self.place.n_scored)
        most = STREAMED_ROWS if self.resident is None else RESIDENT_ROWS
        most = min(most, 2**30 // n_lines)  # the kernels count cells in 32 bits
        step = min(self.block_rows or self.place.rows_that_fit(row_bytes, most), most)
        edges = [*range(*self.span, step), self.span[1]]
        return [slice(start, stop) for start, stop in pairwise(edges)]

    def _load(self) -> Iterator[GpuBlock]:
        from torchsan.backends.triton import sweep as gpu

        resident = self.resident
        for (rows, groups, largest), there in uploaded(self.place, self._read, self._spans):
            if resident is None:
                encoded = there["encoded"]
            elif resident.chosen is None:
                encoded = resident.encoded[:, rows.start - resident.first :]
                encoded = encoded[:, : rows.stop - rows.start]
            else:
                encoded = resident.encoded.index_select(1, there["places"])
            encoded = encoded.to(self.place.dtype)
            on_card = gpu.Rows.of(encoded, there["offsets"], there.get("weights"), largest)
            yield GpuBlock(rows, groups, on_card)

    def _read(self, rows: slice) -> tuple[tuple[slice, slice, int], dict[str, Tensor]]:
        """A block's rows, groups and largest group's size, and what the card lacks of it."""
        groups, offsets = groups_within(self.data.offsets, rows)
        needed = {"offsets": torch.tensor(offsets, dtype=torch.int32)}
        if (weights := self.data.weights_of(rows)) is not None:
            needed["weights"] = torch.tensor(weights)
        if self.resident is None:
            needed["encoded"], _ = checked_encoding(self.family, self.data, rows, self.place)
        elif self.resident.chosen is not None:
            places = self.resident.places(np.arange(rows.start, rows.stop))
            needed["places"] = torch.from_numpy(places)
        return (rows, groups, int(np.diff(offsets).max())), needed


def _hand_over(watcher: Watcher, rows: slice, groups: slice, *report: Tensor) -> None:
    nothing = np.empty(0)
    watcher.take(rows, groups, Assigned(nothing, nothing, *(each.numpy() for each in report)))
