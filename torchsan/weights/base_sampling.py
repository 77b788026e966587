"""The Gibbs steps of weights that are Dirichlet(t), where t is a concentration times a base.

`hyper` is (C, 2 + L): the concentration, L, and then t.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsan.common.draws import Acceptance, draw_gamma, draw_log_gamma, log_rising
from torchsan.common.floors import SMALL, SMALLEST_SHAPE
from torchsan.weights.law import WeightLaw


@dataclass(frozen=True)
class SampledBase(WeightLaw):
    """The base is Dirichlet(`base_concentration` / L, ...). `prior` is the concentration's."""

    base_concentration: float
    prior: tuple[float, float] | None = None

    @property
    def cell(self) -> float:
        return self.base_concentration / self.size

    @property
    def hyperprior(self) -> tuple[float, float] | None:
        return self.prior

    def hyper_of(self, t: Tensor, concentration: Tensor | None = None) -> Tensor:
        """From t (C, L), and its sums (C, 1) if they are known."""
        total = t.sum(1, keepdim=True) if concentration is None else concentration
        return torch.cat([total, torch.full_like(total, self.size), t.clamp(SMALLEST_SHAPE)], 1)

    def initial_hyper(self, n_chains: int) -> Tensor:
        total = super().initial_hyper(n_chains)[:, :1]
        return self.hyper_of((total / self.size).expand(-1, self.size), total)

    def draw_hyper(self, counts: Tensor, hyper: Tensor) -> tuple[Tensor, Acceptance]:
        """Through the tables of the Chinese restaurant franchise (Teh et al., 2006)."""
        tables, total = _draw_tables(counts, hyper[:, 2:]), hyper[:, :1]
        if self.prior is not None:
            sizes = counts.sum(2)
            shapes = torch.stack([total.expand_as(sizes), sizes.clamp(min=1)])
            log_shares = (draw_log_gamma(shapes).log_softmax(0)[0] * (sizes > 0)).sum(1, True)
            total = draw_gamma(self.prior[0] + tables.sum(1, True)) / (self.prior[1] - log_shares)
            total.clamp_(min=SMALL)
        return self.hyper_of(total * draw_log_gamma(self.cell + tables).softmax(1), total), {}

    def draw_log_given(self, counts: Tensor, hyper: Tensor) -> Tensor:
        return draw_log_gamma(counts + hyper[:, None, 2:]).log_softmax(-1)

    def log_joining(self, counts: Tensor, newcomer: Tensor, hyper: Tensor) -> Tensor:
        cells = log_rising(counts + hyper[:, None, 2:], newcomer).sum(-1)
        return cells - log_rising(counts.sum(-1) + hyper[:, :1], newcomer.sum(-1))

    def log_labels(self, counts: Tensor, hyper: Tensor) -> Tensor:
        used = counts.sum((0, 1)) > 0
        cells = log_rising(hyper[:, None, 2:][..., used], counts[..., used]).sum((1, 2))
        return cells - log_rising(hyper[:, :1], counts.sum(2)).sum(1)

    def share_out(
        self, counts: Tensor, hyper: Tensor, pair: Tensor, proposed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The pair keeps its sum, and divides it about as its tables would have it."""
        t, sizes = hyper.gather(1, pair + 2), counts.sum(1, keepdim=True)
        total = t.sum(1, keepdim=True)
        guess = (total[:, None] * sizes / sizes.sum(2, keepdim=True).clamp(min=1)).clamp(
            SMALLEST_SHAPE
        )
        tables = (guess * ((guess + counts).digamma() - guess.digamma())).sum(1)
        shapes = self.cell + tables
        logs = draw_log_gamma(shapes).log_softmax(1).where(proposed[:, None], (t / total).log())
        log_weight = (shapes.lgamma() - tables * logs).sum(1) - shapes.sum(1).lgamma()
        drawn = (total * logs.exp()).clamp(min=SMALLEST_SHAPE).where(proposed[:, None], t)
        return hyper.scatter(1, pair + 2, drawn), log_weight


def _draw_tables(counts: Tensor, t: Tensor) -> Tensor:
    """(C, L). Of a cell's rows, the one that comes after i others opens a table at odds t : i."""
    sizes = counts.flatten().round().long()
    cells = torch.repeat_interleave(sizes)
    earlier = torch.arange(len(cells)) - (sizes.cumsum(0) - sizes)[cells]
    own = t[:, None].expand_as(counts).flatten()[cells]
    opens = torch.rand_like(own) * (own + earlier) <= own
    return cells[opens].bincount(minlength=len(sizes)).view(counts.shape).sum(1).double()
