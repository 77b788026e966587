"""Principal components, found and applied a chunk of rows at a time."""

from collections.abc import Iterator

import numpy as np

from torchsan.common.errors import InputError
from torchsan.common.text import plural
from torchsan.data.holding.rows import SortedRows
from torchsan.data.holding.spec import Projection

MOST_EXACT = 2048  # columns; with more, the covariance matrix is not formed
POWER_ITERATIONS = 8
OVERSAMPLING = 20
NO_VARIANCE = 1e-12  # as a share of the first component's


def find(data: SortedRows, count: int) -> Projection:
    """The first `count` principal components of the centred, unscaled columns."""
    _refuse_gaps(data)
    width = data.n_features
    values = np.asarray(data.values)
    centre = sum(values[chunk].sum(0) for chunk in data.chunks()) / np.float64(data.n_rows)

    def centred() -> Iterator[np.ndarray]:
        return (values[chunk] - centre for chunk in data.chunks())

    total = sum(np.vdot(rows, rows) for rows in centred())
    if width <= MOST_EXACT:
        eigenvalues, directions = np.linalg.eigh(sum(rows.T @ rows for rows in centred()))
    else:  # subspace iteration
        image = np.random.default_rng(0).normal(size=(width, 2 * count + OVERSAMPLING))
        for _ in range(POWER_ITERATIONS):
            basis = np.linalg.qr(image).Q
            image = np.asarray(sum(rows.T @ (rows @ basis) for rows in centred()))
        eigenvalues, rotation = np.linalg.eigh(basis.T @ image)
        directions = basis @ rotation
    rank = int((eigenvalues > NO_VARIANCE * eigenvalues[-1]).sum())
    if count > rank:
        raise InputError(
            f"data.components={count} is too many: the features vary in only "
            f"{plural(rank, 'direction')}. Ask for fewer."
        )
    loadings = directions.T[::-1][:count]
    # A direction's sign is arbitrary, so its largest loading is made positive.
    loadings = loadings * np.sign(loadings[np.arange(count), np.abs(loadings).argmax(1)])[:, None]
    shares = eigenvalues[::-1][:count] / total
    return Projection(
        centre=np.ravel(centre).tolist(), loadings=loadings.tolist(), shares=shares.tolist()
    )


def project(data: SortedRows, projection: Projection, into: np.ndarray) -> None:
    """Write the rows' scores into an (N, k) array."""
    _refuse_gaps(data)
    centre = np.array(projection.centre)
    loadings = np.array(projection.loadings)
    for chunk in data.chunks():
        into[chunk] = (data.values[chunk] - centre) @ loadings.T


def _refuse_gaps(data: SortedRows) -> None:
    if data.has_gaps:
        raise InputError("data.components needs every cell of a row. Set data.missing=drop.")
