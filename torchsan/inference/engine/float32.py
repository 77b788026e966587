"""Sweeps in single precision, for as long as their rounding is harmless."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.interface import Backend
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.loading import Loader

# Below this much work the global updates dominate a step, so a faster sweep gains nothing.
LEAST_FLOAT32_WORK = 1e5
# Bounds on rounding error, in nats.
ROW_ERROR = 3e-4  # for each row, where it enters the ELBO
ATOM_ERROR = 0.05  # for each of an atom's own rows, where it could spoil its scores or its scatter


def use_float32(blocks: Blocks) -> Blocks:
    """The same rows in float32 if that is allowed and worth having, or else these blocks."""
    if not (blocks.family.single_precision and blocks.placement.allows_float32):
        return blocks
    if blocks.data.has_gaps and not (blocks.placement.on_host and blocks.family.fuses):
        return blocks
    return Float32Blocks(blocks) if blocks.work >= LEAST_FLOAT32_WORK else blocks


class Float32Blocks(Blocks):
    """Their precision depends on earlier sweeps, so call `forget` before each checkpoint."""

    def __init__(self, exact: Blocks) -> None:
        single = exact.placement.single()
        super().__init__(
            exact.data, exact.family, single, exact.requested_rows, exact.processes, exact.resident
        )
        self.exact = exact

    def loader(self, backend: Backend) -> Loader:
        if backend.block_dtype == torch.float64:
            return self.exact.loader(backend)
        return super().loader(backend)

    def reset_precision(self) -> None:
        self.rounding = 0.0
        self.placement = self.exact.placement.single()

    @cached_property
    def log_base(self) -> float:
        return self.exact.log_base

    def check_rounding(self, natural: Tensor, statistics: Tensor) -> bool:
        """If it was not harmless, the next sweeps are in double precision.

        The terms of a tight atom's log-density are large and cancel, and so lose their digits.
        """
        if self.placement == self.exact.placement:
            return True
        sums = statistics.numpy()
        errors = np.linalg.norm(natural.numpy() * sums, axis=1) * np.finfo(np.float32).eps / 2
        self.rounding = float(np.linalg.norm(errors))
        atoms_are_sound = (errors <= ATOM_ERROR * (sums[:, 0] + 1)).all()
        if atoms_are_sound and self.rounding <= ROW_ERROR * self.data.total_rows:
            return True
        self.rounding = 0.0
        self.placement = self.exact.placement
        self._loaders.clear()
        return False
