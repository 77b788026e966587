"""The groups' means, as further coordinates among the kinds.

Shares of the atoms cannot see where a group lies within them, and two groups that share no atom are
equally far apart wherever they lie. So the less the groups overlap, the more their means count.
"""

from typing import NamedTuple, Self

import numpy as np

from torchsan.metaclusters.diagnosis import Diagnosis

# The means' weight is the mean squared Hellinger distance between groups, within these limits.
# Under LEAST_WEIGHT the means are left out: such small shifts usually come from the instrument.
LEAST_WEIGHT = 0.25
MOST_WEIGHT = 0.9
# Two normals that lie one standard deviation apart have this Hellinger distance. Means never count
# for more, so that their sampling noise stays as small as that of the shares.
MOST_UNIT = 8**-0.5
MOST_FEATURES = 64  # with more, the sample cannot show their covariance
RIDGE = 1e-6


class GroupMeans(NamedTuple):
    """A group's r coordinates are (its mean − `centre`) @ `axes`."""

    centre: np.ndarray  # (d,)
    axes: np.ndarray  # (d, r), with zeros for a category
    unit: np.ndarray  # (): the coordinates' standard deviation among one group's rows
    points: np.ndarray  # (J, r): of the fitted groups

    @staticmethod
    def weight(diagnosis: Diagnosis, by_shares: np.ndarray) -> float:
        """How much the means count beside the groups' points `by_shares` (J, L). Often 0."""
        weight = min(2 * by_shares.var(0).sum(), MOST_WEIGHT)
        are_few = 0 < len(diagnosis.numeric) <= MOST_FEATURES
        return weight if weight >= LEAST_WEIGHT and are_few and diagnosis.shifted else 0.0

    @classmethod
    def of(cls, means: np.ndarray, diagnosis: Diagnosis, by_shares: np.ndarray) -> Self:
        """From the fitted groups' means (J, d), which have some `weight`."""
        spread = by_shares.var(0).sum()
        weight = cls.weight(diagnosis, by_shares)
        numeric = diagnosis.numeric
        bounds = diagnosis.outlier_bounds
        values, groups, _ = diagnosis.sample
        residuals = np.nan_to_num(bounds.clipped(values) - means[groups])[:, numeric]
        within = residuals.T @ residuals / len(residuals)
        total = np.diag(within) + means[:, numeric].var(0)
        # Few rows cannot show many directions, so some of each feature's own variance is added.
        dof = max(len(groups) - len(np.unique(groups)), 1)
        within += np.diag(np.where(total > 0, total, 1) * (RIDGE + (len(numeric) / dof) ** 2))
        axes = np.zeros((values.shape[1], len(numeric)))
        axes[numeric] = np.linalg.inv(np.linalg.cholesky(within)).T
        points = (means - bounds.centre) @ axes
        balanced = np.sqrt(weight / (1 - weight) * spread / max(points.var(0).sum(), RIDGE))
        unit = np.minimum(balanced, MOST_UNIT)
        return cls(bounds.centre, unit * axes, unit, unit * points)

    def place(self, means: np.ndarray) -> np.ndarray:
        """(J, r) for any groups' means (J, d)."""
        return (means - self.centre) @ self.axes

    def from_other(self, other: "GroupMeans", points: np.ndarray) -> np.ndarray:
        """Points (n, r) in another fit's coordinates, in ours."""
        return (points @ np.linalg.pinv(other.axes) + other.centre - self.centre) @ self.axes
