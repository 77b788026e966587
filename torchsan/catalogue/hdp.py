"""The hierarchical Dirichlet process, and the blocked sampler of Das et al. (2024, Algorithm 1).

tₗ ~ Gamma(γ / L, b₀) are the unnormalised global weights, and group j has weights Dirichlet(t).
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.catalogue.nested import fisan_like
from torchsan.common.draws import (
    Acceptance,
    draw_log_gamma,
)
from torchsan.common.floors import SMALLEST_SHAPE
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.packing import Tensors
from torchsan.inference.methods.mcmc.rows import Assignments
from torchsan.inference.methods.mcmc.sampler import Sampler, own_weights
from torchsan.inference.methods.mcmc.split_and_merge import SplitMerge
from torchsan.inference.methods.mcmc.tilted_gamma import draw_tilted_gamma
from torchsan.inference.posterior.weights import GroupWeights
from torchsan.models.settings import Concentration, NestedModel, VariationalModel, dirichlet
from torchsan.weights.law import WeightLaw
from torchsan.weights.shared_base import BaseOfGroups


class HDP(VariationalModel):
    """The hierarchical Dirichlet process, truncated at L atoms. It has no group clusters.

    Each group's weights scatter about global ones. `fit` samples it unless it is given `CAVI` or
    `SVI`, which are far quicker.

    Parameters
    ----------
    kernel : Kernel, default Gaussian()
        The distribution of a row, given its atom. Left out, text and two-valued features are
        categorical.
    max_obs_clusters : int, default 35
        L, the most atoms. The fit finds how many it needs.
    concentration : float, default 1
        γ, of the global weights.
    concentration_rate : float, default 0.1
        b₀. The groups' concentration is Gamma(γ, b₀).

    References
    ----------
    Teh, Jordan, Beal and Blei (2006), Hierarchical Dirichlet processes.

    Das, Niu, Ni, Mallick and Pati (2024), Blocked Gibbs sampler for hierarchical Dirichlet
    processes.

    Examples
    --------
    >>> fit = ts.fit(ts.HDP(), ts.simulate("san").data, ts.CAVI())
    >>> fit.weights().columns
    ['group', 'obs_cluster', 'weight']
    """

    name: ClassVar[str] = "hdp"
    methods: ClassVar[tuple[str, ...]] = ("gibbs", "cavi", "svi")
    concentration: Concentration = 1.0
    concentration_rate: Concentration = 0.1

    def nearest_nested(self) -> NestedModel:
        return fisan_like(self)

    def laws(self) -> tuple[WeightLaw, BaseOfGroups]:
        """All the groups are in one cluster, which has no weights of its own."""
        gamma, rate = self.concentration, self.concentration_rate
        return dirichlet(1, 1.0), BaseOfGroups(
            self.max_obs_clusters, gamma / rate, gamma, (gamma, rate)
        )

    def own_sampler(self, name: str, blocks: Blocks) -> "HDPSampler":
        return HDPSampler(blocks, self)

    def draw_group_priors(self, n_groups: int, rng: np.random.Generator) -> np.ndarray:
        size = self.max_obs_clusters
        return rng.gamma(self.concentration / size, 1 / self.concentration_rate, (1, size))


class HDPState(NamedTuple):
    rows: Assignments
    base: Tensor  # (C, L): t
    log_weights: Tensor  # (C, J, L)


@dataclass
class HDPSampler(Sampler[HDPState]):
    state_type = HDPState

    model: HDP

    def initial(self, rows: Assignments, clusters: Tensor) -> HDPState:
        n_atoms = self.model.max_obs_clusters
        rows = rows.resized(n_atoms)
        # Each atom starts with the share of the groups that use it.
        base = (rows.counts > 0).double().mean(1) + self.model.concentration / n_atoms / n_atoms
        return HDPState(rows, base, torch.zeros_like(rows.counts))

    def step(self, state: HDPState) -> tuple[HDPState, Acceptance]:
        t, n_groups = state.base, self.blocks.data.n_groups
        log_weights = draw_log_gamma(state.rows.counts + t[:, None]).log_softmax(-1)
        log_u = draw_log_gamma(t.sum(1, keepdim=True).expand(-1, n_groups))
        tilt = self.model.concentration_rate - log_weights.sum(1) - log_u.sum(1, keepdim=True)
        t, counted = draw_tilted_gamma(n_groups, self.model.concentration / t.shape[1], tilt)
        rows = self.draw_labels(state.rows, log_weights)
        return HDPState(rows, t.clamp_(min=SMALLEST_SHAPE), log_weights), {
            "global_weights": counted
        }

    def split_or_merge(self, state: HDPState) -> tuple[HDPState, Acceptance]:
        prior = self.model.laws()[1]
        move = SplitMerge(self.blocks, self.family(state.rows), prior)
        (rows, _, hyper), acceptance = move.attempt(state.rows, prior.hyper_of(state.base))
        return state._replace(rows=rows, base=hyper[:, 2:]), acceptance

    def traced(self, state: HDPState) -> Tensors:
        return {"obs_concentration": state.base.sum(1)}

    def weights(self, state: HDPState, chain: int, atoms: Tensor) -> GroupWeights:
        return own_weights(state.log_weights[chain], state.base[chain], atoms)
