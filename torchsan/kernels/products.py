"""Batches of narrow matrix products, which are most of a sweep's arithmetic."""

import numpy as np
import torch
from torch import Tensor


def batched(left: Tensor, right: Tensor) -> Tensor:
    """(P, a, b) @ (P, b, c). On the host, NumPy's BLAS is up to twice as fast as torch's.

    Outside a fit each library may have a pool of threads, and the two would fight for the cores.
    """
    alone = left.is_cpu and torch.get_num_threads() == 1
    if not alone or left.requires_grad or right.requires_grad:
        return torch.bmm(left, right)
    with np.errstate(all="ignore"):  # as silent as torch; the sweep checks its own sums
        return torch.from_numpy(np.matmul(left.numpy(), right.numpy()))
