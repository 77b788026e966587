"""The blocked Gibbs sampler for the hierarchical Dirichlet process (Das et al., Algorithm 1).

tₗ ~ Gamma(γ / L, b₀) are the unnormalised global weights, and group j has πⱼ ~ Dirichlet(t).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsan.floors import SMALLEST_SHAPE
from torchsan.inference.engine.packing import Tensors
from torchsan.inference.methods.mcmc.sampler import Sampler, lump
from torchsan.inference.methods.mcmc.steps import resize_atoms
from torchsan.inference.methods.mcmc.tilted_gamma import draw_tilted_gamma
from torchsan.models.settings import HDP
from torchsan.weights.law import draw_log_gamma


@dataclass
class HierarchicalSampler(Sampler):
    """A state also has each group's `log_weights` (C, J, L), and their prior `base` (C, L)."""

    def weights(self, state: Tensors, chain: int, atoms: Tensor) -> Tensors:
        return {
            "pi": torch.zeros(0, dtype=torch.float64),
            "omega": lump(state["log_weights"][chain].exp(), atoms),
            "membership": torch.arange(self.blocks.data.n_groups, dtype=torch.int32),
            "new_group_prior": lump(state["base"][chain], atoms),
        }


@dataclass
class HDPSampler(HierarchicalSampler):
    model: HDP

    def initial(self, start: Tensors) -> Tensors:
        state = resize_atoms(start, self.model.max_obs_clusters)
        # Each atom starts with the share of the groups that use it.
        used = (state["counts"] > 0).double().mean(1)
        return state | {
            "base": used + self.model.concentration / self.model.max_obs_clusters / used.shape[1]
        }

    def step(self, state: Tensors) -> Tensors:
        t, n_groups = state["base"], self.blocks.data.n_groups
        log_weights = draw_log_gamma(state["counts"] + t[:, None]).log_softmax(-1)
        log_u = draw_log_gamma(t.sum(1, keepdim=True).expand(-1, n_groups))
        tilt = self.model.concentration_rate - log_weights.sum(1) - log_u.sum(1, keepdim=True)
        t = draw_tilted_gamma(n_groups, self.model.concentration / t.shape[1], tilt)
        drawn = {"base": t.clamp_(min=SMALLEST_SHAPE), "log_weights": log_weights}
        return self.draw_labels(state, log_weights) | drawn

    def traced(self, state: Tensors) -> Tensors:
        return {"obs_concentration": state["base"].sum(1)}
