"""A module's own copies of a fit's arrays, which training must leave alone."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


def buffer(values: Any) -> Tensor:
    """Floats become float64, and whole numbers int64."""
    array = np.asarray(values)
    return nn.Buffer(
        torch.from_numpy(array.astype(float if array.dtype.kind == "f" else np.int64, "C"))
    )


def parameter(values: Any) -> nn.Parameter:
    return nn.Parameter(torch.from_numpy(np.array(values.numpy(), float, order="C")))


def safe_log(values: Tensor) -> Tensor:
    """Finite, with a finite gradient, where they are 0."""
    return values.clamp(min=torch.finfo(values.dtype).tiny).log()


def sum_by_group(values: Tensor, groups: Tensor, n_groups: int) -> Tensor:
    """(N, X) → (J, X)."""
    return values.new_zeros(n_groups, values.shape[1]).index_add(0, groups, values)
