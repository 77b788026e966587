"""A sweep in which each row chooses among the few atoms that could take it.

A ξ that is zero elsewhere is still in the variational family, so its ELBO is exact. A row with
one such atom is added up once, and costs the later sweeps nothing.
"""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchsan.common.floors import EXPONENT_32
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.pairs import Pairs, centred, peaks, uncentred
from torchsan.inference.engine.scoring import LOG_2, log2_joint, weights_by_tile
from torchsan.inference.engine.tiles import Block
from torchsan.inference.runtime.threads import spread
from torchsan.kernels.quadratic import Quadratic

# An atom is listed if it is within this many nats of the row's best.
MARGIN = 7.0
# A list goes stale when the atoms have moved by this many nats a row, or after this many sweeps.
DRIFT, AGE = 0.05, 12
# Rows are gathered in sections that stay in cache.
SECTION_CELLS = 1 << 19
# A listed pair costs this many times its share of a dense sweep, plus this much for its gathers.
PAIR_COST, PAIR_WORK = 2.0, 200


def pair_work(width: int) -> float:
    """What a listed pair costs a sweep, in multiplications."""
    return PAIR_COST * width + PAIR_WORK


class Shortlist:
    """Each row's candidates under these atoms (L, S). `draw` fills it, and `sweep` uses it."""

    def __init__(self, form: Quadratic, natural: Tensor, blocks: Blocks) -> None:
        self.form, self.natural, self.blocks = form, natural, blocks
        self.centres = peaks(form.matrices(natural)).to(blocks.placement.dtype).double()
        self.contested: list[Pairs] = []
        # Of the rows that have one candidate.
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
            lost = float(log_xi.mul_(xi.mul_(pairs.mask)).sum(dtype=torch.float64))
            return pairs, xi, pairs.outer(xi, len(forms)), -lost

        work = len(self.contested[0].rows) * pair_work(self.blocks.width)
        for pairs, xi, own_outer, own_entropy in spread(assign, self.contested, work):
            pairs.add_counts(xi, counts)
            outer += own_outer
            entropy += own_entropy
        self.age += 1
        self.statistics = self.form.statistics(uncentred(outer, self.centres))
        return counts.T.contiguous(), self.statistics, entropy

    def is_fresh_for(self, natural: Tensor) -> bool:
        """Whether these atoms still score their own rows much as those of the draw did."""
        drift = (self.statistics * (natural - self.natural)).sum(1).abs().sum()
        return self.age < AGE and bool(drift <= DRIFT * self.blocks.data.n_rows)
