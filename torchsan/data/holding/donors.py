"""Rough values for gaps, where only the rows' general shape matters: starts and checks."""

import numpy as np

from torchsan.data.holding.rows import Rows

DONORS, NEAREST = 512, 6


def filled(rows: Rows) -> Rows:
    """Each gap takes its value from one of the most similar rows, if any row has that feature.

    A feature's mean would do worse: it lies between the clusters, and would make new ones.
    """
    seen = ~np.isnan(rows.values)
    if seen.all():
        return rows
    values, counts = np.where(seen, rows.values, 0), seen.sum(0).clip(1)
    points = (values - values.sum(0) / counts) * seen
    points /= np.sqrt(np.square(points).sum(0) / counts).clip(1e-300)
    donors = np.random.default_rng(0).permutation(len(values))[:DONORS]
    (takers,) = (~seen.all(1)).nonzero()
    x, y, has_x, has_y = points[takers], points[donors], 1.0 * seen[takers], 1.0 * seen[donors]
    squares = np.hstack([x**2, has_x, -2 * x]) @ np.hstack([has_y, y**2, y]).T
    # One more shared cell, at the usual distance, keeps rows that share few from seeming near.
    distances = (squares + 2) / (has_x @ has_y.T + 1)
    nearest = donors[distances.argpartition(min(NEAREST, len(donors) - 1))[:, :NEAREST]]
    result, first = rows.values.copy(), rows.values[seen.argmax(0), np.arange(seen.shape[1])]
    for donor in nearest.T:
        own = result[takers]
        result[takers] = np.where(np.isnan(own), rows.values[donor], own)
    return rows._replace(values=np.where(np.isnan(result), first, result))
