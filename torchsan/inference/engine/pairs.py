"""Pairs of row and atom, gathered by atom so that each atom scores only its own rows.

They lie in C runs of RUN pairs, each run for one atom. Rows are held as offsets from their atom's
centre, so single precision loses nothing to cancellation, however tight the atom.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchsan.kernels.products import batched

RUN = 128


class Pairs(NamedTuple):
    points: Tensor  # (C, c, RUN): x = (1, y − centre), and all zero on padding
    atoms: Tensor  # (C,)
    rows: Tensor  # (C × RUN,); padding has a spare row, n
    cells: Tensor  # (C × RUN,): each pair's place in a flat (L, J) table
    mask: Tensor  # (C × RUN,): 1 for a pair, 0 for padding
    n_rows: int

    @classmethod
    def gather(
        cls, chosen: np.ndarray, points: Tensor, groups: np.ndarray, centres: Tensor, n_groups: int
    ) -> Self:
        """Those `chosen` (L, n) of points (c, n + 1) in groups (n + 1,), about centres (L, c)."""
        by_atom, n_rows = [row.nonzero()[0] for row in chosen], chosen.shape[1]
        n_runs = np.array([-(-len(rows) // RUN) for rows in by_atom])
        rows = np.full(n_runs.sum() * RUN, n_rows)
        for start, own in zip((n_runs.cumsum() - n_runs) * RUN, by_atom, strict=True):
            rows[start : start + len(own)] = own
        atoms = np.repeat(np.arange(len(chosen)), n_runs)
        cells = groups[rows] + np.repeat(atoms * n_groups, RUN)
        taken = torch.from_numpy(points.numpy().take(rows, 1, mode="clip"))
        taken = taken.view(len(points), len(atoms), RUN)
        taken[1:].addcmul_(centres[atoms, 1:].T[:, :, None].to(taken.dtype), taken[:1], value=-1)
        taken = taken.float()
        by_run, by_pair, in_table = map(torch.from_numpy, (atoms, rows, cells))
        return cls(taken.movedim(1, 0), by_run, by_pair, in_table, taken[0].flatten(), n_rows)

    def scores(self, forms: Tensor) -> Tensor:
        """xᵀ A x for each pair, with its atom's centred form from (L, c, c): (C × RUN,)."""
        return batched(forms[self.atoms], self.points).mul_(self.points).sum(1).flatten()

    def add_counts(self, weights: Tensor, counts: Tensor) -> None:
        """Add pairs of these weights to the counts (L, J)."""
        counts.view(-1).scatter_add_(0, self.cells, weights.double())

    def outer(self, weights: Tensor, n_atoms: int) -> Tensor:
        """Each atom's sum of x xᵀ over pairs of these weights: (L, c, c)."""
        by_run = batched(self.points * weights.view(-1, 1, RUN), self.points.mT).double()
        return by_run.new_zeros(n_atoms, *by_run.shape[1:]).index_add_(0, self.atoms, by_run)

    def over_row(self, values: Tensor, reduction: str) -> Tensor:
        """For each pair, the "sum" or the "amax" of these values over its row's pairs."""
        totals = values.new_full((self.n_rows + 1,), 0 if reduction == "sum" else -torch.inf)
        return totals.scatter_reduce_(0, self.rows, values, reduction).index_select(0, self.rows)


def peaks(forms: Tensor) -> Tensor:
    """(0, y) where each form (L, c, c) is highest: (L, c)."""
    peak = torch.linalg.solve_ex(forms[:, 1:, 1:], -forms[:, 1:, 0]).result
    return torch.nn.functional.pad(peak.nan_to_num(0, 0, 0), (1, 0))


def centred(forms: Tensor, centres: Tensor) -> Tensor:
    """Forms in x (L, c, c), rewritten in place as forms in x − centre."""
    forms[:, 0] += (centres[:, :, None] * forms).sum(1)
    forms[:, :, 0] += (forms * centres[:, None]).sum(2)
    return forms


def uncentred(outer: Tensor, centres: Tensor) -> Tensor:
    """Sums of outer products of x − centre (L, c, c), rewritten in place as those of x."""
    outer.addcmul_(centres[:, :, None], outer[:, :1].clone())
    return outer.addcmul_(outer[:, :, :1].clone(), centres[:, None])
