"""Kernels: the distribution of a row given its atom."""

from torchsan.kernels.settings import (
    Diagonal,
    FixedVariance,
    Gaussian,
    Kernel,
    Poisson,
    Regression,
    Rounded,
)

__all__ = ["Diagonal", "FixedVariance", "Gaussian", "Kernel", "Poisson", "Regression", "Rounded"]
