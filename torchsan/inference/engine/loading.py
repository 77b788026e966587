"""Getting a process's rows onto the sweep's device, a block at a time."""

import math
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.interface import SOFTMAX_WORK, Backend, Footprint, Layout, Span
from torchsan.common.errors import InputError
from torchsan.common.workers import ResultT
from torchsan.data.grouped import GroupedData
from torchsan.inference.runtime.devices import ROWS_SHARE, Placement
from torchsan.inference.runtime.threads import parallel_map
from torchsan.inference.runtime.uploads import Tensors, uploaded
from torchsan.kernels.family import Family, encode_around_gaps

FLOAT32_LIMIT = 1e3  # in the family's units; squaring larger values uses up float32's digits
LAYOUT_BYTES = 2 * 9  # a row's index and mask, in each of two precisions
UPLOADED_ROWS = 1 << 17  # at a time
MOST_CELLS = 1 << 30  # in a block's encoding, since a GPU's kernels count them in 32 bits
RUN_GROUPS = "run_groups"  # among the tensors of a layout, if the rows are unsorted
LOADING_COST = 10  # making a block costs about what scoring it under this many more atoms would


def encode(family: Family, data: GroupedData, rows: slice, placement: Placement) -> Tensors:
    """These sorted rows as "encoded" (c, n), and their gaps as "empty" (d, n) if they have any."""
    encoded, empty = encode_around_gaps(family, data.rows(rows))
    if placement.unguarded and encoded.abs().max() > FLOAT32_LIMIT:
        raise InputError(
            "Some values lie too far from the rest for a float32 sweep. Use "
            "inference.precision=float64, or shrink them with data.transform."
        )
    return {"encoded": encoded} if empty is None else {"encoded": encoded, "empty": empty > 0}


def span_of(data: GroupedData, rows: slice) -> Span:
    if data.unsorted is None:
        return Span.within(data.offsets, rows, data.weights_of(rows))
    return Span.unsorted(data.chunk_groups(rows), rows, data.weights_of(rows))


def n_coordinates(family: Family, data: GroupedData) -> int:
    return len(family.encode(data.rows(slice(0, 1))))


class Resident(NamedTuple):
    """Rows kept on the device, from `first` on. Their features would take d / 2 times the room."""

    first: int
    encoded: Tensor  # (c, n)
    empty: Tensor | None  # (d, n), true at each gap
    chosen: np.ndarray | None = None  # for a mini-batch: its rows' positions in the whole data

    @classmethod
    def upload(
        cls, data: GroupedData, family: Family, placement: Placement, share: slice
    ) -> "Resident | None":
        """All the rows if they fit, or else those of this process's `share`, or else none."""
        height = n_coordinates(family, data)
        row_bytes = height * placement.dtype.itemsize + LAYOUT_BYTES
        if data.has_gaps:
            row_bytes += data.n_features
        most = placement.room(ROWS_SHARE) // row_bytes
        # Only the mini-batches of sorted rows need those of other processes.
        rows = slice(0, data.n_rows) if data.n_rows <= most and data.unsorted is None else share
        n_rows = rows.stop - rows.start
        if n_rows > most:
            return None
        encoded = torch.empty(height, n_rows, dtype=placement.dtype, device=placement.device)
        empty = None
        if data.has_gaps:
            empty = encoded.new_zeros((data.n_features, n_rows), dtype=torch.bool)

        def read(chunk: slice) -> tuple[slice, Tensors]:
            columns = slice(chunk.start - rows.start, chunk.stop - rows.start)
            return columns, encode(family, data, chunk, placement)

        step = placement.block_rows(Footprint(UPLOADED_ROWS, 0, 8 * row_bytes))
        chunks = divide(rows, math.ceil(n_rows / step))
        for columns, tensors in uploaded(placement, read, chunks):
            encoded[:, columns] = tensors["encoded"]
            if empty is not None and "empty" in tensors:
                empty[:, columns] = tensors["empty"]
        return cls(rows.start, encoded, empty)

    def take(self, rows: slice, placement: Placement) -> tuple[Tensor, Tensor | None]:
        """The encoding and the gaps of these sorted rows."""
        columns: slice | Tensor = slice(rows.start - self.first, rows.stop - self.first)
        if self.chosen is not None:
            columns = placement.put(torch.from_numpy(self.chosen[rows] - self.first))
        return self.encoded[:, columns], None if self.empty is None else self.empty[:, columns]


def divide(rows: slice, n_blocks: int) -> list[slice]:
    """Into runs of nearly equal length, of which none is empty."""
    n_rows = rows.stop - rows.start
    n_blocks = min(max(n_blocks, 1), n_rows)
    edges = [rows.start + n_rows * i // n_blocks for i in range(n_blocks)]
    return list(map(slice, edges, [*edges[1:], rows.stop]))


class Source(NamedTuple):
    """The rows that a process sweeps."""

    data: GroupedData
    family: Family
    share: slice  # of the sorted rows
    block_rows: int | None  # as `inference.block_rows`
    resident: Resident | None


class Loader:
    """A source's rows in one backend's blocks.

    The blocks are kept if that takes little memory. Otherwise each sweep makes them again: from the
    resident rows on the device, or else from the data.
    """

    def __init__(self, source: Source, width: int, placement: Placement, backend: Backend) -> None:
        self.source = source
        self.width = width
        self.placement = placement
        self.backend = backend
        data = source.data
        height = n_coordinates(source.family, data)
        n_rows = source.share.stop - source.share.start
        is_resident = source.resident is not None
        footprint = backend.footprint(height, width, placement.n_scored, is_resident)
        step = min(source.block_rows or placement.block_rows(footprint), MOST_CELLS // (height + 1))
        n_blocks = round(n_rows / step) if placement.on_host else math.ceil(n_rows / step)
        self.runs = divide(source.share, n_blocks)
        if data.unsorted is not None and placement.on_host and not source.block_rows:
            self.runs = list(data.chunks(4 * step, source.share))  # as its files are decoded
        row_bytes = footprint.kept_bytes + (8 * data.n_features if data.has_gaps else 0)
        in_memory = 0 if data.folder else data.values.nbytes
        self.keeps = n_rows * row_bytes <= placement.cache_bytes(in_memory, backend.cache_share)
        if data.unsorted is not None and placement.on_host:  # they are to take no memory
            self.keeps = False
        self._kept: dict[int, tuple[Span, Any]] = {}
        self._layouts: dict[int, Layout] = {}  # of resident rows

    def __len__(self) -> int:
        return len(self.runs)

    def map(self, task: Callable[[int, Span, Any], ResultT], n_atoms: int) -> Iterator[ResultT]:
        """`task(number, span, block)` for each block in order, on several threads if that pays."""
        numbers = range(len(self))
        if not self.placement.on_host:
            return (task(i, *loaded) for i, loaded in zip(numbers, self._on_device(), strict=True))
        block_rows = (self.source.share.stop - self.source.share.start) / max(len(self), 1)
        cost = n_atoms if self.keeps else n_atoms + LOADING_COST
        work = 2 * block_rows * (self.width + SOFTMAX_WORK) * cost
        return parallel_map(lambda i: task(i, *self._on_host(i)), numbers, work)

    def _on_host(self, number: int) -> tuple[Span, Any]:
        """Thread-safe, as long as no two threads ask for the same block at once."""
        if number in self._kept:
            return self._kept[number]
        return self._block(number, *self._read(number))

    def _on_device(self) -> Iterator[tuple[Span, Any]]:
        numbers = range(len(self))
        if len(self._kept) == len(self):
            return (self._kept[i] for i in numbers)
        if len(self._layouts) == len(self):
            return (self._block(i, self._layouts[i], self._layouts[i].tensors) for i in numbers)
        sent = uploaded(self.placement, self._read, numbers)
        return (self._block(i, layout, tensors) for i, (layout, tensors) in enumerate(sent))

    def _read(self, number: int) -> tuple[Layout, Tensors]:
        """A block's layout, and all that the device lacks of it."""
        data, family, _, _, resident = self.source
        rows = self.runs[number]
        span = span_of(data, rows)
        layout = self.backend.layout(span)
        if isinstance(span.groups, Tensor):
            layout.tensors[RUN_GROUPS] = span.groups
        if resident is not None:
            return layout, layout.tensors
        return layout, layout.tensors | encode(family, data, rows, self.placement)

    def _block(self, number: int, layout: Layout, tensors: Tensors) -> tuple[Span, Any]:
        layout = layout._replace(tensors={name: tensors[name] for name in layout.tensors})
        if RUN_GROUPS in tensors:
            layout = layout._replace(span=layout.span._replace(groups=tensors[RUN_GROUPS]))
        if self.source.resident is None:
            encoded = tensors["encoded"]
            empty = tensors.get("empty")
        else:
            self._layouts[number] = layout
            encoded, empty = self.source.resident.take(layout.span.rows, self.placement)
        loaded = layout.span, self.backend.block(layout, encoded, empty, self.source.family)
        if self.keeps:
            self._kept[number] = loaded
        return loaded


class StreamLoader(Loader):
    """Each sweep reads the stream again, and keeps none of its blocks."""

    def map(self, task: Callable[[int, Span, Any], ResultT], n_atoms: int) -> Iterator[ResultT]:
        def sweep_part(part: GroupedData) -> list[ResultT]:
            source = self.source._replace(data=part, share=slice(0, part.n_rows))
            return list(Loader(source, self.width, self.placement, self.backend).map(task, n_atoms))

        # The calling thread takes the next batches, while others sweep those that it has taken.
        each = parallel_map if self.placement.on_host else map
        return chain.from_iterable(each(sweep_part, self.source.data.parts()))
