"""Counting plainly separate clusters, which may be too many for the usual limits."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from torchsan.common.kmeans import kmeans, nearest
from torchsan.metaclusters.checks import membership

CELLS = 300
MOST_CELLS = 1000
ROWS_A_CELL = 15
GAP_SDS = 6  # between the centres of two cells that do not touch. Slices of one cloud have 3.5
FEWEST_ROWS = 5  # in an island
OF_ONE_GROUP = 0.9  # an island with this share of its rows from one group is that group's quirk


def find_islands(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each row's island (n,): a set of k-means cells that touch each other, and no others."""
    n_cells = min(CELLS, max(len(values) // ROWS_A_CELL, 1))
    labels = _connected(values, n_cells, rng)
    more = min(3 * (labels.max() + 1), len(values) // ROWS_A_CELL, MOST_CELLS)
    return _connected(values, more, rng) if more > n_cells else labels


def count_shared(islands: np.ndarray, groups: np.ndarray) -> int:
    """How many islands recur in several groups, if most do. With under three groups, all count."""
    table = membership(islands).T @ membership(groups)
    is_shared = table.max(1).toarray().ravel() < OF_ONE_GROUP * np.bincount(islands)
    if table.shape[1] < 3:
        return len(is_shared)
    return int(is_shared.sum()) if is_shared.mean() > 0.5 else 0


def _connected(values: np.ndarray, n_cells: int, rng: np.random.Generator) -> np.ndarray:
    cells = nearest(values, kmeans(values, n_cells, rng))
    members = membership(cells).T.astype(values.dtype)
    sizes = np.bincount(cells)
    centres = members @ values / sizes[:, None].astype(values.dtype)
    squares = np.square(centres).sum(1)
    distances = np.sqrt((squares[:, None] + squares - 2 * centres @ centres.T).clip(1e-12))
    # Each cell's variance along the line to each other. A small cell borrows from the rest.
    offsets = (values - centres[cells]) @ centres.T
    offsets -= offsets[np.arange(len(cells)), cells, None]
    scatters = members @ np.square(offsets) / np.square(distances)
    usual = np.median(scatters / sizes[:, None])
    sds = np.sqrt((scatters + FEWEST_ROWS * usual) / (sizes[:, None] - 1 + FEWEST_ROWS))
    islands = connected_components(distances < GAP_SDS * (sds + sds.T) / 2)[1]
    island_sizes = np.bincount(islands, sizes)
    is_large = island_sizes[islands] >= min(FEWEST_ROWS, island_sizes.max())
    islands = islands[is_large][distances[:, is_large].argmin(1)]
    return np.unique(islands, return_inverse=True)[1][cells]
