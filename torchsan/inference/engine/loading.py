"""Getting a process's rows onto the sweep's device, a block at a time."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData
from torchsan.inference.engine.tiles import Block, tile
from torchsan.inference.runtime.devices import ROWS_SHARE, Placement
from torchsan.inference.runtime.threads import spread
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
        read = spread(lambda chunk: checked_encoding(family, data, chunk, placement), chunks)
        for chunk, (values, gaps) in zip(chunks, read, strict=True):
            columns = slice(chunk.start - first, chunk.stop - first)
            encoded[:, columns] = placement.put(values)
            if empty is not None and gaps is not None:
                empty[:, columns] = placement.put(gaps > 0)
        return cls(first, encoded, empty)

    def places(self, rows: np.ndarray) -> np.ndarray:
        """The columns of `encoded` that hold these sorted rows."""
        return (rows if self.chosen is None else self.chosen[rows]) - self.first

    def gather(self, places: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        empty = None if self.empty is None else self.empty.index_select(1, places).to(dtype)
        return self.encoded.index_select(1, places).to(dtype), empty


class TiledRows(NamedTuple):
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
        self._layouts: dict[int, TiledRows] = {}

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, index: int) -> Block:
        """Thread-safe, as long as no two threads ask for the same block at once."""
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

    def _layout(self, rows: np.ndarray, real: np.ndarray, tile_groups: np.ndarray) -> TiledRows:
        def put(array: np.ndarray) -> Tensor:
            return self.placement.put(torch.from_numpy(array))

        places = put(self.resident.places(rows)) if self.resident else None
        return TiledRows(rows, real, put(tile_groups), put(self.data.weighted(rows, real)), places)

    def _block(self, index: int, layout: TiledRows, encoded: Tensor, empty: Tensor | None) -> Block:
        features, mask = self.family.features(encoded), layout.mask.to(self.placement.dtype)
        block = Block(features, layout.tile_groups, mask, layout.rows, layout.real, empty)
        if self.keep:
            self._kept[index] = block
        return block
