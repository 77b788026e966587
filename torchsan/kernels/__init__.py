"""Kernels: the distribution of a row given its atom."""

from torchsan.kernels.settings import (
    Categorical,
    Diagonal,
    FixedVariance,
    Gaussian,
    Kernel,
    Mixed,
    Poisson,
    Regression,
    Rounded,
)

__all__ = [
    "Categorical",
    "Diagonal",
    "FixedVariance",
    "Gaussian",
    "Kernel",
    "Mixed",
    "Poisson",
    "Regression",
    "Rounded",
]
