"""Faster sweeps for the search: single precision and shortlists, used while safe and useful."""

from functools import cached_property

import torch
from torch import Tensor

from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.shortlist import Shortlist, pair_work
from torchsan.legacy import OldNames

# Below this much work the global updates dominate a step, so a faster sweep gains nothing.
LEAST_WORK = 2e5
# Bounds on rounding error, in nats: for each row of a dense sweep, where it enters the ELBO, and
# for each of an atom's own rows, where it could spoil the atom's scores or its scatter.
ROW_ERROR, ATOM_ERROR = 3e-4, 0.05
# Building a shortlist costs a dense sweep, so a sweep on it must cost at most this share of one.
SHARE = 0.6
# With fewer features, rows have too many candidate atoms for a shortlist to save time.
LEAST_WIDTH = 40
# After a shortlist turns out too long, wait this many sweeps before building another.
PAUSE = 6


def quicken(blocks: Blocks) -> Blocks:
    """Quick blocks of the same rows if they are allowed and worth having, or else these."""
    allowed = blocks.family.single_precision and not blocks.data.has_gaps
    enabled = allowed and blocks.placement.shortcuts
    return QuickBlocks(blocks) if enabled and blocks.work >= LEAST_WORK else blocks


class QuickBlocks(Blocks, OldNames):
    """These depend on earlier sweeps, so call `forget` before each checkpoint."""

    def __init__(self, exact: Blocks) -> None:
        single = exact.placement.single()
        super().__init__(
            exact.data, exact.family, single, exact.requested_rows, exact.processes, exact.resident
        )
        self.exact = exact
        # Shortlists are built on the CPU, and several processes would disagree on when to rebuild.
        suited = single.on_host and self.processes.size == 1
        self.form = self.family.quadratic() if suited and self.width >= LEAST_WIDTH else None
        self.forget()

    def forget(self) -> None:
        self._listed: Shortlist | None = None
        self._listed_for: object = None
        self._pause, self.rounding = 0, 0.0
        self.place(self.exact.placement.single())

    @cached_property
    def log_base(self) -> float:
        return self.exact.log_base

    def shortlist(self, natural: Tensor, log_weights: Tensor, atoms: object) -> Shortlist | None:
        """A list to sweep these atoms on, or None if a dense sweep is cheaper.

        `atoms` is the state's tuple of atom identifiers. Editing the atoms makes a new tuple.
        """
        if self._listed and atoms is self._listed_for and self._listed.is_fresh_for(natural):
            self.passes += 1
            return self._listed
        self._listed, self._pause = None, self._pause - 1
        if self.form is None or self._pause > 0:
            return None
        dense = len(natural) * self.work / self.data.n_rows
        worthwhile = SHARE * dense / pair_work(self.width)
        room = self.cache_bytes / self.data.n_rows / (4 * self.form.size + 20)
        listed = Shortlist(self.form, natural, self)
        if listed.draw(log_weights, min(worthwhile, room)):
            self._listed, self._listed_for = listed, atoms
        else:
            self._pause = PAUSE
        return self._listed

    def check_rounding(self, natural: Tensor, statistics: Tensor, dense: bool) -> bool:
        """Whether a sweep's rounding was harmless. If not, the next ones are in double precision.

        The terms of a tight atom's log-density are large and cancel, and so lose their digits.
        """
        if self.placement == self.exact.placement:
            return True
        errors = (natural * statistics).norm(dim=1) * torch.finfo(torch.float32).eps / 2
        rounding = float(errors.norm()) if dense else 0.0
        atoms_are_sound = bool((errors <= ATOM_ERROR * (statistics[:, 0] + 1)).all())
        if atoms_are_sound and rounding <= ROW_ERROR * self.data.n_rows:
            self.rounding = rounding
            return True
        self.rounding = 0.0
        self._listed = None
        self.place(self.exact.placement)
        return False
