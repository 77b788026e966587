"""A sweep in which each row chooses among the few atoms that could take it.

A ξ that is zero on the other atoms is still in the variational family, so its ELBO is exact. A row
with only one candidate is added up once, and costs the later sweeps nothing.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchsan.common.floors import EXPONENT_32
from torchsan.inference.engine.blocks import LOG_2, Blocks, log2_joint, weights_by_tile
from torchsan.inference.engine.tiles import Block
from torchsan.inference.runtime.threads import spread
from torchsan.kernels.quadratic import Quadratic, batched

RUN = 128
# An atom is listed if it is within this many nats of the row's best.
MARGIN = 7.0
# A list goes stale when the atoms have moved by this many nats a row, or after this many sweeps.
DRIFT, AGE = 0.05, 12
# Rows are gathered in sections that stay in cache.
SECTION_CELLS = 1 << 19
# A listed pair costs this many times its share of a dense sweep, plus this much for its gathers.
PAIR_COST, PAIR_WORK = 2.0, 200


class Pairs(NamedTuple):
    """(row, atom) pairs in C runs of RUN, one atom to a run, so an atom scores only its own rows.

    Rows are offsets from their atom's centre, so float32 loses no digits even for a tight atom.
    """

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
        """The pairs in mask `chosen` (L, n): points (c, n + 1), groups (n + 1,), centres (L, c)."""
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


def pair_work(width: int) -> float:
    """What a listed pair costs a sweep, in multiplications."""
    return PAIR_COST * width + PAIR_WORK


class Shortlist:
    """Each row's candidates under these atoms (L, S). `draw` fills it, and `sweep` uses it."""

    def __init__(self, form: Quadratic, natural: Tensor, blocks: Blocks) -> None:
        self.form, self.natural, self.blocks = form, natural, blocks
        self.centres = peaks(form.matrices(natural)).to(blocks.placement.dtype).double()
        self.contested: list[Pairs] = []
        # Sums over the rows that have only one candidate.
        self.counts = natural.new_zeros(len(natural), blocks.data.n_groups)
        self.outer = natural.new_zeros(len(natural), form.size, form.size)
        self.age, self.statistics = 0, torch.zeros_like(natural)  # of the last sweep

    def draw(self, log_weights: Tensor, most_pairs: float) -> bool:
        """Score every row under every atom. False if rows have more than `most_pairs` each."""
        blocks, put = self.blocks, self.blocks.placement.put
        natural, log2_weights = put(self.natural), put(log_weights.T.contiguous() / LOG_2)
        # A group may change its cluster, so each weight counts as at least the atom's average.
        floor = (log_weights.logsumexp(0) - np.log(len(log_weights))) / LOG_2
        lift = (put(floor)[:, None] - log2_weights).clamp_(min=0)

        def listed(block: Block) -> tuple[Block, np.ndarray]:
            logits = log2_joint(blocks, block, blocks.family, natural, log2_weights)
            least = logits.amax(1).sub_(MARGIN / LOG_2)
            least.masked_fill_(block.parts(block.mask) == 0, torch.inf)
            block.tiles(logits).add_(weights_by_tile(block, lift))
            chosen = logits.numpy() >= least.numpy()[:, None]
            points = block.features[: self.form.size].clone()  # so that the rest may be freed
            return block._replace(features=points), np.hstack([*chosen])

        def gather(_: int, run: Iterable[Block]) -> tuple[Pairs, Tensor, Pairs] | None:
            return self._gather([listed(block) for block in run], most_pairs)

        n_sections = math.ceil(blocks.data.n_rows * self.form.size / SECTION_CELLS)
        for section in blocks.map_runs(gather, len(natural), max(1, len(blocks) // n_sections)):
            if section is None:
                return False
            settled, outer, contested = section
            settled.add_counts(settled.mask, self.counts)
            self.outer += outer
            self.contested.append(contested)
        return True

    def _gather(
        self, section: list[tuple[Block, np.ndarray]], most_pairs: float
    ) -> tuple[Pairs, Tensor, Pairs] | None:
        """The pairs of the rows that have one candidate, their sums, and the other pairs."""
        listed = np.hstack([chosen for _, chosen in section])
        candidates = listed.sum(0, dtype=np.uint16)
        alone = candidates == 1
        if candidates.sum() - alone.sum() > most_pairs * len(alone):
            return None
        blocks = [block for block, _ in section]
        spare = blocks[0].features.new_zeros(self.form.size, 1)
        points = torch.cat([*(block.features for block in blocks), spare], 1)
        groups = np.concatenate([*(block.groups() for block in blocks), [0]])
        settled, contested = (
            Pairs.gather(listed & rows, points, groups, self.centres, self.blocks.data.n_groups)
            for rows in (alone, ~alone)
        )
        return settled, settled.outer(settled.mask, len(listed)), contested

    def sweep(self, natural: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor, float]:
        """Counts (J, L), statistics (L, S) and entropy, with ξ kept to the candidates."""
        forms = centred(self.form.matrices(natural), self.centres).float()
        weights = log_weights.T.contiguous().float().view(-1)
        counts, outer, entropy = self.counts.clone(), self.outer.clone(), 0.0

        def assign(pairs: Pairs) -> tuple[Pairs, Tensor, Tensor, float]:
            logits = pairs.scores(forms).add_(weights.index_select(0, pairs.cells))
            xi = logits.sub_(pairs.over_row(logits, "amax")).clamp_(min=EXPONENT_32 * LOG_2).exp_()
            log_xi = xi.div_(pairs.over_row(xi, "sum")).log()
            xi_log_xi = float(log_xi.mul_(xi.mul_(pairs.mask)).sum(dtype=torch.float64))
            return pairs, xi, pairs.outer(xi, len(forms)), -xi_log_xi

        work = len(self.contested[0].rows) * pair_work(self.blocks.width)
        for pairs, xi, own_outer, own_entropy in spread(assign, self.contested, work):
            pairs.add_counts(xi, counts)
            outer += own_outer
            entropy += own_entropy
        self.age += 1
        self.statistics = self.form.statistics(uncentred(outer, self.centres))
        return counts.T.contiguous(), self.statistics, entropy

    def is_fresh_for(self, natural: Tensor) -> bool:
        """Whether these atoms still score their own rows much as when the list was built."""
        drift = (self.statistics * (natural - self.natural)).sum(1).abs().sum()
        return self.age < AGE and bool(drift <= DRIFT * self.blocks.data.n_rows)
