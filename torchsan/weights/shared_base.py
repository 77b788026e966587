"""Dirichlet weights about a base that they all share: the lower level of the HDP and hidden HDP."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsan.draws import draw_log_gamma, log_rising
from torchsan.floors import SMALLEST_SHAPE
from torchsan.weights.labels import LabelPrior


@dataclass(frozen=True)
class BaseLabels(LabelPrior):
    """Each vector is Dirichlet(t), with t / Σt ~ Dirichlet(`cell`, ...). `hyper` is (Σt, L, t)."""

    cell: float

    @staticmethod
    def hyper_of(t: Tensor) -> Tensor:
        """(C, 2 + L) from t (C, L)."""
        total = t.sum(1, keepdim=True)
        return torch.cat(
            [total, torch.full_like(total, t.shape[1]), t.clamp(min=SMALLEST_SHAPE)], 1
        )

    def log_labels(self, counts: Tensor, hyper: Tensor) -> Tensor:
        used = counts.sum((0, 1)) > 0
        return log_rising(hyper[:, None, 2:][..., used], counts[..., used]).sum((1, 2))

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
