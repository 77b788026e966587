"""Distributions that Pyro lacks or samples poorly."""

from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints


class Wishart(dist.TorchDistribution):
    """Wishart(dof, T Tᵀ), drawn by Bartlett's decomposition.

    torch's own sampler reports sound draws as singular, warns, and draws again.
    """

    arg_constraints: ClassVar[dict] = {}
    support = constraints.positive_definite
    has_rsample = True

    def __init__(self, dof: Tensor, scale_tril: Tensor) -> None:
        self.dof, self.scale_tril = dof, scale_tril
        super().__init__(dof.shape, scale_tril.shape[-2:], validate_args=False)

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:  # type: ignore[override]
        steps = torch.arange(self.event_shape[0], device=self.dof.device)
        diagonal = dist.Chi2(self.dof[..., None] - steps).rsample(sample_shape).sqrt().diag_embed()
        root = self.scale_tril @ (diagonal + torch.randn_like(diagonal).tril(-1))
        product = root @ root.mT
        return (product + product.mT) / 2

    def log_prob(self, value: Tensor) -> Tensor:
        wishart = torch.distributions.Wishart(
            self.dof, scale_tril=self.scale_tril, validate_args=False
        )
        return wishart.log_prob(value)
