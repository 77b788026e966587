"""Rows cut into blocks of tiles, the layout that makes the sweep fast.

A tile is `width` rows of one group, padded at the group's end. A block is P parts of t tiles, and
within a part the tile is the fastest axis. A group's term is then a broadcast and its counts a
sum, both along contiguous memory even when the tiles are one row wide.

Work on a block has the shape (P, L, width × t). With the part outermost, every operation divides
it between threads in the same way, so each core keeps its share in its own cache.
"""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import offsets_of
from torchsan.errors import InputError
from torchsan.inference.engine.devices import Placement
from torchsan.inference.engine.processes import Processes
from torchsan.kernels.family import Family

WIDTHS = np.array([1, 2, 3, 4, 5, 8, 10, 16, 25, 32, 64])
LONG_BLOCK, PARTS = 4096, 16
FLOAT32_REACH = 1e3
TILE_COST = 2.0  # in rows: gathering a tile's weights and scattering its counts


class Block(NamedTuple):
    features: Tensor  # (S, n)
    tile_groups: Tensor  # (P, t)
    mask: Tensor  # (n,): 1 for a row, 0 for padding
    rows: np.ndarray  # (n,) on the host: each column's sorted row; padding repeats a real one

    def parts(self, values: Tensor) -> Tensor:
        """(..., n) viewed as (P, ..., n / P)."""
        return values.view(*values.shape[:-1], self.tile_groups.shape[0], -1).movedim(-2, 0)

    def tiles(self, values: Tensor) -> Tensor:
        """(P, ..., n / P) viewed as (P, ..., width, t)."""
        return values.view(*values.shape[:-1], -1, self.tile_groups.shape[1])

    def add_by_group(self, totals: Tensor, values: Tensor) -> None:
        """Sum values (P, X, n / P) over each group's rows, into totals (X, J)."""
        sums = self.tiles(values).sum(2).transpose(0, 1).flatten(1).to(totals.dtype)
        totals.scatter_add_(1, self.tile_groups.flatten().expand_as(sums), sums)


class Blocks:
    """This process's share of the rows, as blocks on the sweep's device.

    The blocks are kept when they fit in memory, and otherwise rebuilt at every pass.
    """

    def __init__(
        self,
        data: GroupedData,
        family: Family,
        placement: Placement | None = None,
        block_rows: int | None = None,
        processes: Processes | None = None,
    ) -> None:
        self.data, self.family = data, family
        self.placement = placement or Placement()
        self.processes = processes or Processes()
        self.requested_rows = block_rows
        n_features = family.width(data)
        first, last = self.processes.share(data.n_rows)
        block_rows = block_rows or _default_rows(self.placement, n_features)
        n_blocks = max(1, round((last - first) / block_rows))
        self.edges = np.unique(np.linspace(first, last, n_blocks + 1).astype(np.int64))
        size = (last - first) * ((n_features + 1) * self.placement.dtype.itemsize + 8)
        self.keep = size <= self.placement.cache_bytes(0 if data.folder else data.values.nbytes)
        self.needs_shift = self.placement.dtype != torch.float64  # see sweep.accumulate
        self.passes = 0
        self._kept: list[Block] | None = None
        self._scratch = torch.empty(0, dtype=self.placement.dtype, device=self.placement.device)

    def over(self, data: GroupedData) -> "Blocks":
        """Blocks of other rows, set up like these."""
        return Blocks(data, self.family, self.placement, self.requested_rows, self.processes)

    def alone(self) -> "Blocks":
        """All the rows, for one process to go through by itself."""
        if self.processes.size == 1:
            return self
        return Blocks(self.data, self.family, self.placement, self.requested_rows)

    def __iter__(self) -> Iterator[Block]:
        self.passes += 1
        if not self.keep:
            return self._stream()
        if self._kept is None:
            self._kept = list(self._stream())
        return iter(self._kept)

    @cached_property
    def log_base(self) -> float:
        """Σ log_base over the rows of all processes."""
        parts = (self.family.log_base(self.data.rows(chunk)).sum() for chunk in self.data.chunks())
        return float(sum(parts))

    def scratch(self, *shape: int) -> Tensor:
        """Uninitialised space that every block reuses, so that it stays in cache."""
        size = math.prod(shape)
        if self._scratch.shape[0] < size:
            self._scratch = self._scratch.new_empty(size)
        return self._scratch[:size].view(shape)

    def collect(self, *totals: Tensor) -> list[Tensor]:
        """Sums from the device, added over the processes, on the host in float64."""
        return [total.cpu().double() for total in self.processes.sum(*totals)]

    def _stream(self) -> Iterator[Block]:
        spans = list(zip(self.edges[:-1], self.edges[1:], strict=True))
        if self.placement.device.type == "cpu" or not spans:
            yield from (self._upload(*self._read(*span)) for span in spans)
            return
        # The host reads the next block while the device works on this one.
        with ThreadPoolExecutor(1) as reader:
            upcoming = reader.submit(self._read, *spans[0])
            for span in spans[1:]:
                current, upcoming = upcoming.result(), reader.submit(self._read, *span)
                yield self._upload(*current)
            yield self._upload(*upcoming.result())

    def _read(self, start: int, stop: int) -> tuple[Tensor, np.ndarray, np.ndarray, np.ndarray]:
        rows, mask, tile_groups = tile(self.data.offsets, start, stop)
        encoded = self.family.encode(self.data.rows(rows))
        if self.placement.dtype == torch.float32 and encoded.abs().max() > FLOAT32_REACH:
            raise InputError(
                "Some values lie too far from the rest for a float32 sweep. Use "
                "inference.precision=float64, or tame them with data.transform."
            )
        return encoded, tile_groups, mask, rows

    def _upload(
        self, encoded: Tensor, tile_groups: np.ndarray, mask: np.ndarray, rows: np.ndarray
    ) -> Block:
        put = self.placement.put
        return Block(
            features=self.family.features(put(encoded)),
            tile_groups=put(torch.from_numpy(tile_groups)),
            mask=put(torch.from_numpy(mask)).to(self.placement.dtype),
            rows=rows,
        )


def tile(offsets: np.ndarray, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows (n,), mask (n,) and tile groups (P, t) of rows start:stop, at the cheapest width."""
    first = np.searchsorted(offsets, start, side="right") - 1
    bounds = np.clip(offsets[first : np.searchsorted(offsets, stop) + 1], start, stop)
    tiles_by_width = -(-np.diff(bounds) // WIDTHS[:, None])
    best = np.argmin(tiles_by_width.sum(1) * (WIDTHS + TILE_COST))
    width, n_tiles = WIDTHS[best], tiles_by_width[best]
    group = np.repeat(np.arange(len(n_tiles)), n_tiles)
    within = np.arange(len(group)) - offsets_of(n_tiles)[group]
    rows = bounds[group] + within * width + np.arange(width)[:, None]
    last = bounds[group + 1] - 1
    n_parts = PARTS if rows.size >= LONG_BLOCK else 1
    spare = -len(group) % n_parts  # whole tiles of padding
    rows = np.pad(rows, ((0, 0), (0, spare)), constant_values=stop)
    rows = rows.reshape(width, n_parts, -1).transpose(1, 0, 2)
    groups, ends = (np.pad(x, (0, spare), "edge").reshape(n_parts, 1, -1) for x in (group, last))
    return np.minimum(rows, ends).ravel(), (rows <= ends).ravel(), groups[:, 0] + first


def _default_rows(placement: Placement, n_features: int) -> int:
    """Rows a block: few enough to stay in a CPU's cache, or enough to fill a GPU."""
    rows, cells = (1 << 15, 1 << 21) if placement.device.type == "cpu" else (1 << 19, 1 << 26)
    return max(64, min(rows, cells // n_features))
