"""Sweeps in single precision, for as long as their rounding is harmless."""

from functools import cached_property

import numpy as np
from torch import Tensor

from torchsan.inference.engine.blocks import Blocks

# Below this much work the global updates dominate a step, so a faster sweep gains nothing.
LEAST_WORK = 1e5
# Bounds on rounding error, in nats: for each row, where it enters the ELBO, and for each of an
# atom's own rows, where it could spoil the atom's scores or its scatter.
ROW_ERROR, ATOM_ERROR = 3e-4, 0.05


def quicken(blocks: Blocks) -> Blocks:
    """Quick blocks of the same rows if they are allowed and worth having, or else these."""
    allowed = blocks.family.single_precision and (blocks.fused or not blocks.data.has_gaps)
    enabled = allowed and blocks.placement.shortcuts
    return QuickBlocks(blocks) if enabled and blocks.work >= LEAST_WORK else blocks


class QuickBlocks(Blocks):
    """These depend on earlier sweeps, so call `forget` before each checkpoint."""

    def __init__(self, exact: Blocks) -> None:
        single = exact.placement.single()
        super().__init__(
            exact.data, exact.family, single, exact.requested_rows, exact.processes, exact.resident
        )
        self.exact, self.fused = exact, exact.fused

    def forget(self) -> None:
        self.rounding = 0.0
        self.place(self.exact.placement.single())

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
        if atoms_are_sound and self.rounding <= ROW_ERROR * self.data.n_rows:
            return True
        self.rounding = 0.0
        self.place(self.exact.placement)
        return False
