"""Kernels: the distribution of a row given its atom."""

from torchsan.kernels.settings import Gaussian, Kernel

__all__ = ["Gaussian", "Kernel"]
