"""Features that were recorded in steps, such as whole years or a scale of 1 to 5.

A recorded value stands for its whole cell. Left as a point, it would earn an atom of no width.
"""

from typing import Any

import numpy as np
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.kernels.family import per_feature

SAMPLE_ROWS = 4000
# In standard deviations. An atom spans more steps that are finer than this than L could take apart.
FINEST = 0.02
# In steps. Thirds that were printed to two places are a step of a third.
TOLERANCE = 0.05
# Of the gaps between neighbouring values. A code or a filled-in mean may lie off the grid.
ON_THE_GRID = 0.8
# Two values are a grid whatever they are, so the repeats must be the evidence.
LEAST_REPEATS = 2


def steps_of(kernel: Any, data: GroupedData, spread: Tensor) -> Tensor:
    """(d,) in the data's units: the kernel's `step`, or else what the rows show; 0 for none."""
    asked, d = getattr(kernel, "step", 0), data.n_features
    if asked is not None:
        return per_feature("step", asked, 0, d)
    # At random, since a stride could fall in with a period in the rows.
    chosen = np.random.default_rng(0).choice(data.n_rows, min(data.n_rows, SAMPLE_ROWS), False)
    sample = data.rows(np.sort(chosen)).values
    found = np.array([find_step(column[~np.isnan(column)]) for column in sample.T])
    return per_feature("step", np.where(found >= FINEST * spread.numpy(), found, 0), 0, d)


def find_step(values: np.ndarray) -> float:
    """The spacing of the grid that these values (n,) lie on, or 0."""
    distinct, counts = np.unique(values, return_counts=True)
    # One pile among continuous values repeats a lot, so it is left out of the evidence.
    if len(distinct) < 2 or len(values) - counts.max() < LEAST_REPEATS * (len(distinct) - 1):
        return 0.0
    gaps = np.diff(distinct)
    # The usual gap, where the rows are: the smallest may be a stray, and a tail skips steps.
    order, weights = np.argsort(gaps), np.minimum(counts[:-1], counts[1:])
    rows = weights[order].cumsum()
    usual = gaps[order][np.searchsorted(rows, rows[-1] / 3)]
    multiples = (gaps / usual).round()
    on_grid = (multiples >= 1) & (np.abs(gaps / usual - multiples) <= TOLERANCE * multiples**0.5)
    if np.average(on_grid, weights=weights) < ON_THE_GRID:
        return 0.0
    return float(gaps[on_grid & (multiples == 1)].mean())
