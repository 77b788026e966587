"""Each row's most probable atom, and each group's most probable group cluster."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchsan.backends.interface import Assignment, Span
from torchsan.backends.torch.sweep import likeliest
from torchsan.common.workers import ordered_map
from torchsan.data.grouped import GroupedData
from torchsan.inference.engine.observers import SweepObserver
from torchsan.inference.runtime.devices import Downloads


class Labels(NamedTuple):
    """Numbered from 0 by falling size, with rows in input order. See `Clustering`."""

    group_clusters: np.ndarray | None
    group_probabilities: np.ndarray | None
    obs_clusters: np.ndarray
    obs_probabilities: np.ndarray
    streamed_counts: np.ndarray | None = None  # (J, L*): of all the rows of a stream


class RowLabels(SweepObserver):
    """Each sorted row's most probable atom, filled in a block at a time, such as by a sweep.

    What was recorded from a device is there only after `downloads.finish()`.
    """

    by_row = True

    def __init__(self, data: GroupedData) -> None:
        self.data = data
        self.clusters = data.allocate(np.int16)
        self.probabilities = data.allocate(np.float32)
        self.streamed_counts: np.ndarray | None = None  # (J, L)
        self.downloads = Downloads()

    def take(self, rows: slice, assigned: Assignment[np.ndarray]) -> None:
        self.clusters[rows] = assigned.labels
        self.probabilities[rows] = assigned.probabilities

    def count(self, span: Span, labels: np.ndarray, n_atoms: int) -> None:
        if self.streamed_counts is None:
            self.streamed_counts = np.zeros((self.data.n_groups, n_atoms), np.int64)
        np.add.at(self.streamed_counts.reshape(-1), span.row_groups() * n_atoms + labels, 1)

    def record(self, rows: slice, probabilities: Tensor) -> None:
        """`probabilities` is (L, n), and is overwritten."""

        def store(labels: Tensor, best: Tensor) -> None:
            self.clusters[rows] = labels.numpy()
            self.probabilities[rows] = best.numpy()

        self.downloads.later(store, *likeliest(probabilities))

    def renumber(self, n_clusters: int, past_rows: np.ndarray | None = None) -> np.ndarray:
        """Number the occupied atoms by falling size, and return their old numbers."""
        self.downloads.finish()
        chunks = list(self.data.chunks())

        def count(chunk: slice) -> np.ndarray:
            units = None if self.data.unit_sizes is None else self.data.unit_sizes[chunk]
            if self.data.weights is not None:  # a row without weight still keeps its atom in use
                units = self.data.weights[chunk] + 1e-12
            return np.bincount(self.clusters[chunk], units, n_clusters)

        sizes = np.asarray(sum(ordered_map(count, chunks)))
        if self.streamed_counts is not None:
            sizes = np.maximum(sizes, self.streamed_counts.sum(0))
        order, rank = rank_by_size(sizes + (0 if past_rows is None else past_rows))
        if self.streamed_counts is not None:
            self.streamed_counts = self.streamed_counts[:, order]
        new_numbers = rank.astype(np.int16)

        def relabel(chunk: slice) -> None:
            self.clusters[chunk] = new_numbers.take(self.clusters[chunk])

        list(ordered_map(relabel, chunks))
        return order

    def in_input_order(self) -> tuple[np.ndarray, np.ndarray]:
        """The labels and their probabilities."""
        self.downloads.finish()
        labels = in_input_order(self.data, self.clusters)
        return labels, in_input_order(self.data, self.probabilities)


def in_input_order(data: GroupedData, values: np.ndarray) -> np.ndarray:
    """A per-row array moved from the order in which the data is held to that of the input."""
    if data.unsorted is not None:
        return values
    rows = data.original_rows
    result = rows.allocate(values.dtype)

    def move(chunk: slice) -> None:
        result[chunk] = np.asarray(values).take(data.positions[chunk])

    list(ordered_map(move, rows.chunks()))
    return result


def rank_by_size(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The occupied labels by falling size, and each label's place in that list."""
    order = np.argsort(-sizes, kind="stable")
    return order[: np.count_nonzero(sizes)], np.argsort(order)
