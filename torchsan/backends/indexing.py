"""Adding to the lines of a table that has one for each group."""

from torch import Tensor

from torchsan.backends.llvm import kernels
from torchsan.backends.selection import setting


def add_rows(total: Tensor, groups: slice | Tensor, terms: Tensor) -> None:
    """Add the terms (B, X) to their groups' lines of the `total` (J, X). A group may recur."""
    if isinstance(groups, slice):
        total[groups].add_(terms)
    elif total.is_cpu and setting.get() != "torch":  # torch's own takes ten times as long
        kernels.add_rows(total.numpy(), groups.numpy(), terms.numpy())
    else:
        total.index_add_(0, groups, terms.to(total.dtype))
