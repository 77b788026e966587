"""Each row's most probable atom, and each group's most probable group cluster."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.llvm.sweep import Assigned
from torchsan.common.workers import in_order
from torchsan.data.grouped import GroupedData
from torchsan.inference.engine.fused import Watcher
from torchsan.inference.engine.tiles import Block
from torchsan.inference.runtime.devices import Downloads


class Labels(NamedTuple):
    """Numbered from 0 by falling size, with rows in input order. See `Clustering`."""

    group_clusters: np.ndarray | None
    group_probabilities: np.ndarray | None
    obs_clusters: np.ndarray
    obs_probabilities: np.ndarray


class RowLabels(Watcher):
    """Each sorted row's most probable atom, filled in a block at a time, such as by a sweep.

    What was recorded from a device is there only after `downloads.finish()`.
    """

    by_row = True

    def __init__(self, data: GroupedData) -> None:
        self.data = data
        self.clusters = data.allocate(np.int16)
        self.probabilities = data.allocate(np.float32)
        self.downloads = Downloads()

    def __call__(self, block: Block, xi: Tensor, rows: Tensor) -> None:
        self.record(block.rows[block.real], xi, block.real)

    def take(self, rows: slice, groups: slice, assigned: Assigned) -> None:
        self.clusters[rows], self.probabilities[rows] = assigned.labels, assigned.probabilities

    def record(self, rows: np.ndarray | slice, probabilities: Tensor, keep: Any = ...) -> None:
        """`probabilities` is (..., L, n), and is overwritten. `keep` picks among its rows."""
        best = probabilities.amax(-2, keepdim=True)
        # Three fast passes; torch's argmax along the slow axis takes far longer.
        places = torch.arange(probabilities.shape[-2], dtype=best.dtype, device=best.device)
        labels = probabilities.eq_(best).mul_(places[:, None]).amax(-2)

        def store(labels: Tensor, best: Tensor) -> None:
            self.clusters[rows] = labels.flatten().numpy()[keep]
            self.probabilities[rows] = best.flatten().numpy()[keep]

        self.downloads.later(store, labels.short(), best.clamp_(max=1).float())

    def renumber(self, n_clusters: int, past_rows: np.ndarray | None = None) -> np.ndarray:
        """Number the occupied atoms by falling size, and return their old numbers."""
        self.downloads.finish()
        chunks = list(self.data.chunks())
        # A row without weight still keeps its atom in use.
        units = self.data.unit_sizes if self.data.weights is None else self.data.weights + 1e-12
        sizes = sum(
            np.bincount(self.clusters[chunk], None if units is None else units[chunk], n_clusters)
            for chunk in chunks
        )
        order, rank = rank_by_size(np.asarray(sizes) + (0 if past_rows is None else past_rows))
        for chunk in chunks:
            self.clusters[chunk] = rank[self.clusters[chunk]]
        return order

    def in_input_order(self) -> tuple[np.ndarray, np.ndarray]:
        """The labels and their probabilities."""
        self.downloads.finish()
        return in_input_order(self.data, self.clusters), in_input_order(
            self.data, self.probabilities
        )


def in_input_order(data: GroupedData, by_group: np.ndarray) -> np.ndarray:
    """A per-row array moved from sorted order to the order of the input."""
    rows = data.source or data
    result = rows.allocate(by_group.dtype)
    chunks = list(rows.chunks())
    moved = in_order(lambda chunk: np.asarray(by_group).take(data.positions[chunk]), chunks)
    for chunk, values in zip(chunks, moved, strict=True):
        result[chunk] = values
    return result


def rank_by_size(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The occupied labels by falling size, and each label's place in that list."""
    order = np.argsort(-sizes, kind="stable")
    return order[: np.count_nonzero(sizes)], np.argsort(order)
