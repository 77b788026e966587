"""Rules for expectations under Gamma and Beta factors, many at once.

They are Gauss-Hermite rules carried through each factor's quantile function. Unlike Gauss-Laguerre
they stay accurate for the logarithms that Dirichlet evidences have near zero.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, gammaincinv, ndtr

from torchsan.common.floors import SMALLEST_SHAPE

# With Q nodes, a factor of this shape leaves an error of about shape ** (1 − Q) nats.
ERROR = 1e-4
MIN_NODES = 2
MAX_NODES = 9


class Rule(NamedTuple):
    """E f(xᵢ) is f(points) @ weights[:, i], for n variables. Each point belongs to one of them."""

    points: np.ndarray  # (M,)
    variables: np.ndarray  # (M,)
    weights: np.ndarray  # (M, n)

    @classmethod
    def constant(cls, value: float) -> "Rule":
        return cls(np.array([value]), np.zeros(1, int), np.ones((1, 1)))

    def times(self, other: "Rule") -> "Rule":
        """The rule for each variable times `other`'s single variable, independent of them."""
        points = np.outer(other.points, self.points).ravel().clip(SMALLEST_SHAPE)
        return Rule(
            points, np.tile(self.variables, len(other.points)), np.kron(other.weights, self.weights)
        )


def gamma_rule(shapes: np.ndarray, rate: float) -> Rule:
    levels, variables, weights = _normal_rule(shapes)
    points = gammaincinv(shapes[variables], levels) / rate
    return Rule(points.clip(SMALLEST_SHAPE), variables, weights)


def beta_rule(shapes: np.ndarray, total: float) -> Rule:
    """For entries of a Dirichlet whose parameters sum to `total`."""
    levels, variables, weights = _normal_rule(shapes)
    shapes = shapes[variables]
    points = betaincinv(shapes, (total - shapes).clip(SMALLEST_SHAPE), levels)
    return Rule(points, variables, weights)


def _normal_rule(shapes: np.ndarray) -> Rule:
    """Gauss-Hermite rules with their nodes mapped to probabilities by the normal CDF."""
    needed = np.ceil(1 - np.log(ERROR) / np.log(shapes.clip(2)))
    orders = needed.clip(MIN_NODES, MAX_NODES).astype(int)
    levels, weights = np.concatenate([_hermite(order) for order in orders.tolist()], axis=1)
    variables = np.repeat(np.arange(len(shapes)), orders)
    return Rule(levels, variables, np.eye(len(shapes))[variables] * weights[:, None])


@cache
def _hermite(order: int) -> np.ndarray:
    scores, weights = np.polynomial.hermite_e.hermegauss(order)
    return np.stack([ndtr(scores), weights / weights.sum()])
