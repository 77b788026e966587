"""Wild rows: far from the bulk of the data, and too few or too scattered to be a population."""

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from torchsan.data.holding.rows import Rows

BULK = 0.05, 0.95  # the quantiles of a feature between which its bulk lies
IN_QUARTILES = 2.44  # the width of a normal's bulk, over the distance between its quartiles
REACH = 1.5  # in widths of the bulk: five standard deviations of a normal feature
# Far rows are a population if so many lie within reach of one: in all, and as a share of the rows.
FEWEST_IN_A_CROWD, SMALLEST_CROWD = 5, 0.0005
MOST_FAR_ROWS = 500


class Fence(NamedTuple):
    """A row is a stray if it is out of reach of the bulk, and of every far population."""

    centre: np.ndarray  # (d,): of the bulk
    width: np.ndarray  # (d,): infinite for a feature that cannot make a stray
    far_rows: np.ndarray  # (m, d): some rows of the far populations, in widths from the centre

    @classmethod
    def around(cls, values: np.ndarray, numeric: list[int]) -> Self:
        """From a sample of the rows (n, d), of which only the `numeric` features count."""
        centre, width = np.zeros(values.shape[1]), np.full(values.shape[1], np.inf)
        for feature in numeric:
            if len(column := values[~np.isnan(values[:, feature]), feature]):
                low, high = np.quantile(column, BULK)
                centre[feature], distinct = (low + high) / 2, np.unique(column)
                # Where most rows share a few values, the distinct ones show the feature's scale.
                quartiles = np.quantile(distinct, [0.25, 0.75]) * (2 * len(distinct) < len(column))
                width[feature] = max(high - low, IN_QUARTILES * np.ptp(quartiles)) or np.inf
        _, far = cls(centre, width, values[:0])._beyond_the_bulk(values)
        some = far[:: 1 + len(far) // MOST_FAR_ROWS]
        near = KDTree(far).query_ball_point(some, REACH, p=np.inf, return_length=True)
        return cls(
            centre, width, some[near >= max(FEWEST_IN_A_CROWD, SMALLEST_CROWD * len(values))]
        )

    def strays(self, values: np.ndarray) -> np.ndarray:
        """(n,) for rows (n, d): whether each is one."""
        outside, far = self._beyond_the_bulk(values)
        if len(far) and len(self.far_rows):
            outside[outside] = KDTree(self.far_rows).query(far, p=np.inf)[0] > REACH
        return outside

    def strays_among(self, rows: Rows, comparable: np.ndarray) -> np.ndarray:
        """The same for rows with extras, given their values at the typical ones.

        Scaling a count up from a low exposure magnifies its noise, so its raw value counts too.
        """
        return self.strays(comparable) & (not rows.extras or self.strays(rows.values))

    def _beyond_the_bulk(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which rows are (n,), and those rows in widths from the centre, with a gap put at 0."""
        outside = np.zeros(len(values), bool)
        cells = np.flatnonzero(np.abs(values - self.centre) > (0.5 + REACH) * self.width)
        outside[cells // values.shape[1]] = True
        return outside, np.nan_to_num((values[outside] - self.centre) / self.width)
