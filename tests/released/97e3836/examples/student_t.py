"""Beyond conjugacy: atoms with heavy tails, whose degrees of freedom are learned.

torchsan train inference=pyro inference.program=examples.student_t.StudentT
"""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import torchsan as ts


class StudentT(ts.Program):
    """yᵢⱼ ~ Student-t(ν, μ, Λ⁻¹) in place of the normal, with ν ~ LogNormal(2, 1)."""

    def extend(self, in_guide: bool) -> dict[str, Tensor]:
        loc, log_scale = torch.tensor([2.0, 0.0], dtype=torch.float64)
        if in_guide:
            loc = pyro.param("tail_dof.loc", loc.clone())
            log_scale = pyro.param("tail_dof.log_scale", log_scale - 2)
        return {"tail_dof": pyro.sample("tail_dof", dist.LogNormal(loc, log_scale.exp()))}

    def likelihood(
        self, theta: dict[str, Tensor], extras: dict[str, Tensor]
    ) -> dist.TorchDistribution:
        scale_tril = torch.linalg.cholesky(torch.linalg.inv(theta["precision"]))
        return dist.MultivariateStudentT(theta["tail_dof"], theta["mean"], scale_tril)
