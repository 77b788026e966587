"""What a Pyro program takes, and what it draws."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import Rows
from torchsan.kernels.family import Parameters, Put, tensor


class Batch(NamedTuple):
    """B groups with m rows each, padded."""

    groups: Tensor  # (B,)
    values: Tensor | None  # (B, m, d); None to simulate them
    extras: Parameters  # each (B, m)
    mask: Tensor  # (B, m): False on padding
    scale: Tensor  # (B, 1): a group's rows over those in the batch

    @classmethod
    def of(
        cls,
        data: GroupedData,
        groups: np.ndarray | None = None,
        most_rows: int | None = None,
        rng: np.random.Generator | None = None,
    ) -> "Batch":
        """These groups (default: all), any longer than `most_rows` sampled with replacement."""
        groups = np.arange(data.n_groups) if groups is None else groups
        sizes = data.group_sizes[groups, None]
        width = min(int(sizes.max()), most_rows or data.n_rows)
        within = np.minimum(np.arange(width), sizes - 1)
        if (sizes > width).any():
            drawn = (rng or np.random.default_rng()).integers(sizes, size=within.shape)
            within = np.where(sizes > width, drawn, within)
        values, extras = data.rows((data.offsets[groups, None] + within).ravel())
        return cls(
            groups=torch.from_numpy(groups),
            values=tensor(values).view(*within.shape, -1),
            extras={name: tensor(column).view(within.shape) for name, column in extras.items()},
            mask=torch.from_numpy(np.arange(width) < sizes),
            scale=tensor(np.maximum(sizes / width, 1)),
        )

    @classmethod
    def blank(cls, n_groups: int, n_rows: int, extras: dict[str, float] | None = None) -> "Batch":
        """Groups whose rows the model is to draw, each extra held at one value."""
        shape = n_groups, n_rows
        return cls(
            groups=torch.arange(n_groups),
            values=None,
            extras={name: tensor(value).expand(shape) for name, value in (extras or {}).items()},
            mask=torch.ones(shape, dtype=torch.bool),
            scale=torch.ones(n_groups, 1, dtype=torch.float64),
        )

    def moved(self, put: Put) -> "Batch":
        """With its tensors where `put` sends them."""
        extras = {name: put(column) for name, column in self.extras.items()}
        values = None if self.values is None else put(self.values)
        return Batch(put(self.groups), values, extras, put(self.mask), put(self.scale))

    def unobserved(self) -> "Batch":
        """The same groups and extras, for the model to draw the rows of."""
        return self._replace(groups=torch.arange(len(self.groups)), values=None)

    def rows(self) -> Rows:
        assert self.values is not None
        extras = {name: column.flatten().numpy() for name, column in self.extras.items()}
        return Rows(self.values.flatten(0, 1).numpy(), extras)


class Globals(NamedTuple):
    """One draw of everything that the groups share."""

    log_pi: Tensor  # (K,)
    log_omega: Tensor  # (K, L)
    atoms: Parameters  # each (L, ...)
    shared: Parameters  # belongs to all atoms
