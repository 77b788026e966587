"""Remove this once cli/checkup.py and cli/compare.py import from `models.nested`."""

from torchsan.models.nested import FSAN, FiSAN

__all__ = ["FSAN", "FiSAN"]
