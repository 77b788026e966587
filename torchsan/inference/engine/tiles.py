"""Rows cut into blocks of tiles, the layout that makes the sweep fast.

A tile is `width` rows of one group, padded at the group's end. A block is P parts of t tiles, and
within a part the tile index varies fastest. Adding a group's weights is then a broadcast, and its
counts are a sum, both along contiguous memory even when the tiles are one row wide.

Work on a block has the shape (P, L, width × t). With the part outermost, every operation divides
it between threads in the same way, so each core keeps its share in its own cache.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchsan.data.holding.rows import offsets_of
from torchsan.inference.runtime.devices import Total

WIDTHS = np.array([1, 2, 3, 4, 5, 8, 10, 16, 25, 32, 64])
LONG_BLOCK, PARTS = 4096, 16
TILE_COST = 2.0  # in rows: gathering a tile's weights and scattering its counts


class Block(NamedTuple):
    features: Tensor  # (S, n)
    tile_groups: Tensor  # (P, t)
    mask: Tensor  # (n,): 1 for a row, or its weight; 0 for padding
    rows: np.ndarray  # (n,) on the host: each column's sorted row; padding repeats a real one
    real: np.ndarray  # (n,) on the host: false for padding
    empty: Tensor | None = None  # (d, n): 1 at each gap, if there are any

    def parts(self, values: Tensor) -> Tensor:
        """(..., n) viewed as (P, ..., n / P)."""
        return values.view(*values.shape[:-1], self.tile_groups.shape[0], -1).movedim(-2, 0)

    def tiles(self, values: Tensor) -> Tensor:
        """(P, ..., n / P) viewed as (P, ..., width, t)."""
        return values.view(*values.shape[:-1], -1, self.tile_groups.shape[1])

    def groups(self) -> np.ndarray:
        """Each column's group (n,), for a block on the host."""
        width = len(self.rows) // self.tile_groups.numel()
        return np.tile(self.tile_groups.numpy(), width).ravel()

    def by_tile(self, values: Tensor) -> Tensor:
        """Values (P, X, n / P) summed over each tile's rows: (X, P × t)."""
        return self.tiles(values).sum(2).transpose(0, 1).flatten(1)

    def add_by_group(self, totals: Total, by_tile: Tensor) -> None:
        """Add the tiles' sums (X, P × t) to their groups' totals (X, J)."""
        totals.scatter(self.tile_groups.flatten().expand_as(by_tile), by_tile)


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
