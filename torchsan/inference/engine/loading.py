"""Getting a process's rows onto the sweep's device, a block at a time."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.inference.engine.resident import Resident, checked_encoding
from torchsan.inference.engine.tiles import Block, tile
from torchsan.inference.runtime.devices import Placement
from torchsan.kernels.family import Family


class Layout(NamedTuple):
    """A block without its values. The tensors are on the device."""

    rows: np.ndarray
    real: np.ndarray
    tile_groups: Tensor
    mask: Tensor
    places: Tensor | None  # among the resident rows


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
        self._layouts: dict[int, Layout] = {}

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, index: int) -> Block:
        """Any thread may ask for a block that no other is asking for."""
        if index in self._kept:
            return self._kept[index]
        if self.resident is None:
            return self._upload(index, *self._read(index))
        if index not in self._layouts:
            self._layouts[index] = self._layout(*self._tiles(index))
        layout = self._layouts[index]
        assert layout.places is not None
        return self._block(
            index, layout, *self.resident.gather(layout.places, self.placement.dtype)
        )

    def __iter__(self) -> Iterator[Block]:
        if self.placement.on_host or self.resident or len(self._kept) == len(self):
            yield from map(self.__getitem__, range(len(self)))
            return
        # The host reads the next block while the device works on this one.
        with ThreadPoolExecutor(1) as reader:
            upcoming = reader.submit(self._read, 0)
            for index in range(len(self)):
                current = upcoming.result()
                if index + 1 < len(self):
                    upcoming = reader.submit(self._read, index + 1)
                yield self._upload(index, *current)

    def _tiles(self, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return tile(self.data.offsets, *self.edges[index : index + 2])

    def _read(self, index: int) -> tuple[tuple[np.ndarray, ...], Tensor, Tensor | None]:
        tiles = self._tiles(index)
        return tiles, *checked_encoding(self.family, self.data, tiles[0], self.placement)

    def _upload(
        self, index: int, tiles: tuple[np.ndarray, ...], encoded: Tensor, empty: Tensor | None
    ) -> Block:
        put = self.placement.put
        return self._block(
            index, self._layout(*tiles), put(encoded), None if empty is None else put(empty)
        )

    def _layout(self, rows: np.ndarray, real: np.ndarray, tile_groups: np.ndarray) -> Layout:
        def put(array: np.ndarray) -> Tensor:
            return self.placement.put(torch.from_numpy(array))

        places = put(self.resident.places(rows)) if self.resident else None
        return Layout(rows, real, put(tile_groups), put(real), places)

    def _block(self, index: int, layout: Layout, encoded: Tensor, empty: Tensor | None) -> Block:
        features, mask = self.family.features(encoded), layout.mask.to(self.placement.dtype)
        block = Block(features, layout.tile_groups, mask, layout.rows, layout.real, empty)
        if self.keep:
            self._kept[index] = block
        return block
