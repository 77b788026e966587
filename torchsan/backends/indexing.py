"""Reading and adding to the rows of a table with a line for each group, by a span's `groups`.

On a CPU, torch's own operators take several times as long for lines as short as these.
"""

import torch
from torch import Tensor

from torchsan.backends.llvm import kernels
from torchsan.backends.selection import setting


def rows_of(table: Tensor, groups: slice | Tensor) -> Tensor:
    """`table[groups]`: (B, X)."""
    if isinstance(groups, slice):
        return table[groups]
    if table.is_cpu and table.is_contiguous():
        return torch.from_numpy(table.numpy().take(groups.numpy(), axis=0))
    return table.index_select(0, groups)


def add_rows(total: Tensor, groups: slice | Tensor, terms: Tensor) -> None:
    """Add the terms (B, X) to their groups' lines of the `total` (J, X). A group may recur."""
    if isinstance(groups, slice):
        total[groups].add_(terms)
    elif total.is_cpu and setting.get() != "torch":
        kernels.add_rows(total.numpy(), groups.numpy(), terms.numpy())
    else:
        total.index_add_(0, groups, terms.to(total.dtype))
