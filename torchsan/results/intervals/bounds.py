"""From an estimate and its variance to an interval, on the scale that suits the quantity."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtri

from torchsan.common.floors import TINY

# With fewer effective rows on one side than this, the interval reaches that end. Otherwise a share
# of exactly 0 would never be covered (Brown, Cai and DasGupta, 2001).
FEWEST_ROWS = 1.5


class Interval(NamedTuple):
    """NaN where there is none."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def columns(self, name: str) -> dict[str, np.ndarray]:
        names = name, f"{name}_lower", f"{name}_upper"
        return dict(zip(names, map(np.ravel, self), strict=True))

    def only_where(self, is_known: np.ndarray, otherwise: np.ndarray) -> "Interval":
        """Elsewhere it has the estimates `otherwise`, and no bounds."""
        is_known = is_known & ~np.isnan(self.lower)
        return Interval(
            np.where(is_known, self.estimate, otherwise),
            np.where(is_known, self.lower, np.nan),
            np.where(is_known, self.upper, np.nan),
        )


def normal(estimate: np.ndarray, variance: np.ndarray, level: float) -> Interval:
    half = ndtri((1 + level) / 2) * np.sqrt(variance)
    return Interval(estimate, estimate - half, estimate + half)


def positive(estimate: np.ndarray, variance: np.ndarray, level: float) -> Interval:
    """Normal in the logarithm."""
    estimate = estimate.clip(TINY)
    return Interval(*map(np.exp, normal(np.log(estimate), variance / estimate**2, level)))


def correlation(estimate: np.ndarray, variance: np.ndarray, level: float) -> Interval:
    """Normal in Fisher's z."""
    scores = normal(np.arctanh(estimate), variance / (1 - estimate**2) ** 2, level)
    return Interval(*map(np.tanh, scores))


def binomial(share: np.ndarray, n_rows: np.ndarray, level: float) -> Interval:
    """Jeffreys's interval, for a share of so many effective rows (Korn and Graubard, 1998)."""
    inside = n_rows * share
    outside = n_rows - inside
    lower = betaincinv(inside + 0.5, outside + 0.5, (1 - level) / 2)
    upper = betaincinv(inside + 0.5, outside + 0.5, (1 + level) / 2)
    return Interval(
        share, np.where(inside < FEWEST_ROWS, 0, lower), np.where(outside < FEWEST_ROWS, 1, upper)
    )


def bounded(
    estimate: np.ndarray,
    raw: np.ndarray,
    variance: np.ndarray,
    limits: tuple[float, float],
    level: float,
) -> Interval:
    """For a mean between two limits, as a share of the way. `raw` is free of the prior."""
    low, high = limits
    span = max(high - low, TINY)
    n_rows = (estimate - low) * (high - estimate) / variance.clip(TINY)
    shares = binomial(((raw - low) / span).clip(0, 1), n_rows, level)
    return Interval(*(low + span * share for share in shares))
