"""Getting a process's rows onto the sweep's device, a block at a time."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.errors import InputError
from torchsan.inference.engine.devices import Placement
from torchsan.inference.engine.tiles import Block, tile
from torchsan.kernels.family import Family, encode_around_gaps

FLOAT32_REACH = 1e3  # in the family's units; the squares of more leave float32 no digits


class Loader:
    """The blocks of the sorted rows in `span`: kept if they fit in memory, else made every pass."""

    def __init__(
        self,
        data: GroupedData,
        family: Family,
        placement: Placement,
        span: tuple[int, int],
        block_rows: int | None,
    ) -> None:
        self.data, self.family, self.placement = data, family, placement
        n_features, (first, last) = family.width(data), span
        block_rows = block_rows or _default_rows(self.placement, n_features)
        n_blocks = max(1, round((last - first) / block_rows))
        self.edges = np.unique(np.linspace(first, last, n_blocks + 1).astype(np.int64))
        size = (last - first) * ((n_features + 1) * self.placement.dtype.itemsize + 8)
        self.cache_bytes = placement.cache_bytes(0 if data.folder else data.values.nbytes)
        self.keep = size <= self.cache_bytes
        self._kept: dict[int, Block] = {}

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, index: int) -> Block:
        """Any thread may ask for a block that no other is asking for."""
        return self._kept.get(index) or self._upload(index, *self._read(index))

    def __iter__(self) -> Iterator[Block]:
        if self.placement.device.type == "cpu" or len(self._kept) == len(self):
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

    def _read(self, index: int) -> tuple[Tensor, Tensor | None, np.ndarray, np.ndarray, np.ndarray]:
        rows, mask, tile_groups = tile(self.data.offsets, *self.edges[index : index + 2])
        encoded, empty = encode_around_gaps(self.family, self.data.rows(rows))
        if self.placement.unguarded and encoded.abs().max() > FLOAT32_REACH:
            raise InputError(
                "Some values lie too far from the rest for a float32 sweep. Use "
                "inference.precision=float64, or tame them with data.transform."
            )
        return encoded, empty, tile_groups, mask, rows

    def _upload(
        self,
        index: int,
        encoded: Tensor,
        empty: Tensor | None,
        tile_groups: np.ndarray,
        mask: np.ndarray,
        rows: np.ndarray,
    ) -> Block:
        put = self.placement.put
        block = Block(
            features=self.family.features(put(encoded)),
            tile_groups=put(torch.from_numpy(tile_groups)),
            mask=put(torch.from_numpy(mask)).to(self.placement.dtype),
            rows=rows,
            empty=None if empty is None else put(empty),
        )
        if self.keep:
            self._kept[index] = block
        return block


def _default_rows(placement: Placement, n_features: int) -> int:
    """Rows a block: few enough to stay in a CPU's cache, or enough to fill a GPU."""
    rows, cells = (1 << 15, 1 << 21) if placement.device.type == "cpu" else (1 << 19, 1 << 26)
    return max(64, min(rows, cells // n_features))
