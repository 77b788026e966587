"""Principal components, found and applied a block of rows at a time."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from torchsan.common.errors import InputError
from torchsan.common.files import release_pages
from torchsan.common.workers import ordered_map
from torchsan.data.holding.counting_sort import sorted_by_group
from torchsan.data.holding.rows import GroupedRows, RowsT, in_double
from torchsan.data.holding.spec import Projection, Recipe

T = TypeVar("T")
MOST_EXACT = 2048  # columns; with more, the covariance matrix is not formed
BLOCK_ROWS = 1024  # few enough to stay in cache
POWER_ITERATIONS = 8
OVERSAMPLING = 20
NO_VARIANCE = 1e-12  # as a share of the first component's
SCALE_DIGITS = 3  # more would tell an export's reader about single rows


def find(data: GroupedRows, count: int, standardize: bool = False) -> Projection:
    """The first `count` principal components, or fewer if the rows span fewer directions."""
    width = data.n_features
    origin = data.rows(slice(0, 1)).values[0]  # squares about a row keep a timestamp's digits

    def moments(rows: np.ndarray) -> np.ndarray:
        sums = [np.ones(len(rows)) @ rows, np.einsum("ij,ij->j", rows, rows)]
        return np.vstack([*sums, rows.T @ rows] if width <= MOST_EXACT else sums)

    totals = np.asarray(sum(_over_rows(data, origin, moments))) / data.n_rows
    mean = totals[0]
    variances = (totals[1] - mean**2).clip(0)
    scale = np.ones(width)
    if standardize:
        scale = np.array([float(f"{sd:.{SCALE_DIGITS}g}") or 1.0 for sd in np.sqrt(variances)])
    if width <= MOST_EXACT:
        covariance = (totals[2:] - np.outer(mean, mean)) / np.outer(scale, scale)
        eigenvalues, directions = np.linalg.eigh(covariance)
    else:
        eigenvalues, directions = _by_subspace_iteration(data, origin + mean, scale, count)
    count = min(count, int((eigenvalues > NO_VARIANCE * eigenvalues[-1]).sum()))
    loadings = directions.T[::-1][:count]
    # A direction's sign is arbitrary, so its largest loading is made positive.
    loadings = loadings * np.sign(loadings[np.arange(count), np.abs(loadings).argmax(1)])[:, None]
    return Projection(
        centre=(origin + mean).tolist(),
        loadings=loadings.tolist(),
        shares=(eigenvalues[::-1][:count] / (variances / scale**2).sum()).tolist(),
        scale=scale.tolist() if standardize else None,
    )


def _by_subspace_iteration(
    data: GroupedRows, centre: np.ndarray, scale: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The scaled covariance's largest eigenvalues (r,), ascending, and their vectors (d, r)."""

    def times_covariance(basis: np.ndarray) -> np.ndarray:
        scaled = basis / scale[:, None]
        products = _over_rows(data, centre, lambda rows: rows.T @ (rows @ scaled))
        return np.asarray(sum(products)) / scale[:, None] / data.n_rows

    image = np.random.default_rng(0).normal(size=(data.n_features, 2 * count + OVERSAMPLING))
    for _ in range(POWER_ITERATIONS):
        basis = np.linalg.qr(image).Q
        image = times_covariance(basis)
    eigenvalues, rotation = np.linalg.eigh(basis.T @ image)
    return eigenvalues, basis @ rotation


def projected(data: RowsT, recipe: Recipe, into: np.ndarray | None = None) -> RowsT:
    """The rows as scores on the recipe's components, which may go `into` an (N, k) array."""
    projection = recipe.projection
    assert projection is not None
    weights = (np.array(projection.loadings) / projection.units).T
    if data.read_again is not None:
        centre = np.array(projection.centre)
        data = data.mapped(lambda rows: (rows - centre) @ weights)
        return data.replace(feature_names=projection.names, recipe=recipe)
    if into is None:
        into = data.allocate(projection.dtype, (data.n_rows, len(projection.shares)))
    start = 0
    for scores in _over_rows(data, np.array(projection.centre), lambda rows: rows @ weights):
        into[start : start + len(scores)] = scores
        start += len(scores)
    return sorted_by_group(data.replace(values=into, feature_names=projection.names, recipe=recipe))


def _over_rows(
    data: GroupedRows, centre: np.ndarray, work: Callable[[np.ndarray], T]
) -> Iterator[T]:
    """`work` on each block of rows (n, d), less the `centre`, in double precision."""
    if data.has_gaps:
        raise InputError("Principal components need every cell of a row. Set data.missing=drop.")

    def on_block(block: slice) -> T:
        rows = in_double(data.values[block]) - centre
        release_pages(data.values)
        return work(rows)

    return ordered_map(on_block, data.chunks(BLOCK_ROWS))
