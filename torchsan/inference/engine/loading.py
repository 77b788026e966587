"""Getting a process's rows onto the sweep's device, a block at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData
from torchsan.inference.engine.tiles import Block, tile
from torchsan.inference.runtime.devices import ROWS_SHARE, Placement
from torchsan.inference.runtime.uploads import Tensors, uploaded
from torchsan.kernels.family import Family, encode_around_gaps

FLOAT32_REACH = 1e3  # in the family's units; squaring larger values uses up float32's digits
LAYOUT_BYTES = 2 * 9  # a row's index and mask, in the exact blocks and in the search's


def checked_encoding(
    family: Family, data: GroupedData, rows: np.ndarray | slice, placement: Placement
) -> tuple[Tensor, Tensor | None]:
    encoded, empty = encode_around_gaps(family, data.rows(rows))
    if placement.unguarded and encoded.abs().max() > FLOAT32_REACH:
        raise InputError(
            "Some values lie too far from the rest for a float32 sweep. Use "
            "inference.precision=float64, or shrink them with data.transform."
        )
    return encoded, empty


class Resident(NamedTuple):
    """Rows kept on the device, from `first` on. Their features would take d / 2 times the room."""

    first: int
    encoded: Tensor  # (c, n)
    empty: Tensor | None  # (d, n), true at each gap
    chosen: np.ndarray | None = None  # for a batch: its rows' positions in the whole data

    @classmethod
    def upload(
        cls, data: GroupedData, family: Family, placement: Placement, span: tuple[int, int]
    ) -> "Resident | None":
        """All the rows if they fit, or else those of the span, or else none."""
        width = len(family.encode(data.rows(slice(0, 1))))
        row_bytes = (
            width * placement.dtype.itemsize + data.n_features * data.has_gaps + LAYOUT_BYTES
        )
        most = placement.room(ROWS_SHARE) // row_bytes
        first, last = (0, data.n_rows) if data.n_rows <= most else span
        if placement.on_host or last - first > most:
            return None
        encoded = torch.empty(width, last - first, dtype=placement.dtype, device=placement.device)
        empty = (
            encoded.new_zeros((data.n_features, last - first), dtype=torch.bool)
            if data.has_gaps
            else None
        )
        step = placement.block_rows(width) // 4
        chunks = [slice(start, min(start + step, last)) for start in range(first, last, step)]

        def read(chunk: slice) -> tuple[slice, Tensors]:
            values, gaps = checked_encoding(family, data, chunk, placement)
            columns = slice(chunk.start - first, chunk.stop - first)
            return columns, {"encoded": values} | ({} if gaps is None else {"empty": gaps > 0})

        for columns, there in uploaded(placement, read, chunks):
            encoded[:, columns] = there["encoded"]
            if empty is not None and "empty" in there:
                empty[:, columns] = there["empty"]
        return cls(first, encoded, empty)

    def places(self, rows: np.ndarray) -> np.ndarray:
        """The columns of `encoded` that hold these sorted rows."""
        return (rows if self.chosen is None else self.chosen[rows]) - self.first

    def gather(self, places: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        empty = None if self.empty is None else self.empty.index_select(1, places).to(dtype)
        return self.encoded.index_select(1, places).to(dtype), empty


class Tiles(NamedTuple):
    """What the host keeps of a block. See `Block`."""

    rows: np.ndarray
    real: np.ndarray


class Loader:
    """The blocks of the sorted rows in `span`.

    They are kept whole if that takes little memory. Otherwise each pass makes them again: from the
    `resident` rows on the device, or else from the data.
    """

    def __init__(
        self,
        data: GroupedData,
        family: Family,
        n_features: int,
        placement: Placement,
        span: tuple[int, int],
        block_rows: int | None,
        resident: Resident | None,
    ) -> None:
        self.data, self.family, self.placement, self.resident = data, family, placement, resident
        first, last = span
        blocks = (last - first) / (block_rows or placement.block_rows(n_features))
        n_blocks = max(1, round(blocks) if placement.on_host else int(np.ceil(blocks)))
        self.edges = np.unique(np.linspace(first, last, n_blocks + 1).astype(np.int64))
        size = (last - first) * ((n_features + 1) * placement.dtype.itemsize + 8)
        self.cache_bytes = placement.cache_bytes(0 if data.folder else data.values.nbytes)
        self.keep = size <= self.cache_bytes
        self._kept: dict[int, Block] = {}
        self._layouts: dict[int, tuple[Tiles, Tensors]] = {}

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, index: int) -> Block:
        """Thread-safe, as long as no two threads ask for the same block at once."""
        if index in self._kept:
            return self._kept[index]
        if (found := self._layouts.get(index)) is None:
            tiles, tensors = self._read(index)
            found = tiles, {name: self.placement.put(values) for name, values in tensors.items()}
        return self._block(index, *found)

    def __iter__(self) -> Iterator[Block]:
        indices = range(len(self))
        if self.placement.on_host or len(self) in (len(self._kept), len(self._layouts)):
            yield from map(self.__getitem__, indices)
            return
        for index, found in enumerate(uploaded(self.placement, self._read, indices)):
            yield self._block(index, *found)

    def _read(self, index: int) -> tuple[Tiles, Tensors]:
        """A block's tiles, and what the device lacks of it."""
        rows, real, groups = tile(self.data.offsets, *self.edges[index : index + 2])
        arrays = {"tile_groups": groups, "mask": self.data.weighted(rows, real)}
        tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
        if self.resident is not None:
            tensors["places"] = torch.from_numpy(self.resident.places(rows))
            return Tiles(rows, real), tensors
        tensors["encoded"], empty = checked_encoding(self.family, self.data, rows, self.placement)
        return Tiles(rows, real), tensors | ({} if empty is None else {"empty": empty})

    def _block(self, index: int, tiles: Tiles, there: Tensors) -> Block:
        dtype = self.placement.dtype
        if self.resident is None:
            encoded, empty = there["encoded"], there.get("empty")
        else:
            self._layouts[index] = tiles, there
            encoded, empty = self.resident.gather(there["places"], dtype)
        features = self.family.features(encoded)
        block = Block(features, there["tile_groups"], there["mask"].to(dtype), *tiles, empty)
        if self.keep:
            self._kept[index] = block
        return block
