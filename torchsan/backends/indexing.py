"""Reading and adding to the rows of a table with a line for each group, by a span's `groups`.

On a CPU, torch's own operators take several times as long for lines as short as these.
"""

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.llvm import kernels
from torchsan.backends.selection import setting


def rows_of(table: Tensor, groups: slice | Tensor) -> Tensor:
    """`table[groups]`: (B, X)."""
    if isinstance(groups, slice):
        return table[groups]
    if not _is_compiled_for(table):
        return table.index_select(0, groups)
    taken = np.empty((len(groups), table.shape[1]), table.numpy().dtype)
    kernels.take_rows(table.numpy(), groups.numpy(), taken)
    return torch.from_numpy(taken)


def add_rows(total: Tensor, groups: slice | Tensor, terms: Tensor) -> None:
    """Add the terms (B, X) to their groups' lines of the `total` (J, X). A group may recur."""
    if isinstance(groups, slice):
        total[groups].add_(terms)
    elif _is_compiled_for(total):
        kernels.add_rows(total.numpy(), groups.numpy(), terms.numpy())
    else:
        total.index_add_(0, groups, terms.to(total.dtype))


def _is_compiled_for(table: Tensor) -> bool:
    return table.is_cpu and setting.get() != "torch"
