"""Where a guide starts. It is apart from `program` since a saved fit opens without Pyro."""

from typing import NamedTuple

from torch import Tensor


class Origin(NamedTuple):
    """The closed-form fit that the guide's learned offsets are measured from, on the host."""

    rho: Tensor  # (J, K')
    counts_by_cluster: Tensor  # (K', L')
    statistics: Tensor  # (L', S)
