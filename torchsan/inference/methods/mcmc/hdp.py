"""The blocked sampler of the hierarchical Dirichlet process, by Das et al. (2024, Algorithm 1).

tₗ ~ Gamma(γ / L, b₀) are the unnormalised global weights, and group j has weights Dirichlet(t).
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsan.common.draws import (
    Acceptance,
    draw_categorical,
    draw_log_gamma,
    tally,
)
from torchsan.common.floors import SMALLEST_SHAPE
from torchsan.formats import posterior as keys
from torchsan.inference.engine.packing import Tensors
from torchsan.inference.methods.mcmc.rows import Assignments
from torchsan.inference.methods.mcmc.sampler import Sampler, group_weights
from torchsan.inference.methods.mcmc.split_and_merge import SplitMerge
from torchsan.inference.posterior.mixture import GroupWeights
from torchsan.kernels.family import tensor
from torchsan.models.hierarchical import HDP

KNOTS = tensor([-1.6, -0.5, 0.5, 1.6])  # in standard deviations from the mode
MODE_STEPS = 8  # of Newton's method
PROPOSALS = 4  # for each entry, in a round of rejection


class HDPState(NamedTuple):
    rows: Assignments
    base: Tensor  # (C, L): t
    log_weights: Tensor  # (C, J, L)


@dataclass
class HDPSampler(Sampler[HDPState]):
    state_type = HDPState
    state_schema = keys.HDP_STATE

    model: HDP

    def initial(self, rows: Assignments, clusters: Tensor) -> HDPState:
        n_atoms = self.model.max_obs_clusters
        rows = rows.resized(n_atoms)
        # Each atom starts with the share of the groups that use it.
        base = (rows.counts > 0).double().mean(1) + self.model.concentration / n_atoms / n_atoms
        return HDPState(rows, base, torch.zeros_like(rows.counts))

    def step(self, state: HDPState) -> tuple[HDPState, Acceptance]:
        t = state.base
        n_groups = self.blocks.data.n_groups
        log_weights = draw_log_gamma(state.rows.counts + t[:, None]).log_softmax(-1)
        log_u = draw_log_gamma(t.sum(1, keepdim=True).expand(-1, n_groups))
        tilt = self.model.concentration_rate - log_weights.sum(1) - log_u.sum(1, keepdim=True)
        t, accepted = draw_tilted_gamma(n_groups, self.model.concentration / t.shape[1], tilt)
        t.clamp_(min=SMALLEST_SHAPE)
        rows = self.draw_labels(state.rows, log_weights)
        return HDPState(rows, t, log_weights), {"global_weights": accepted}

    def split_or_merge(self, state: HDPState) -> tuple[HDPState, Acceptance]:
        _, law = self.model.laws()
        move = SplitMerge(self.blocks, self.family(state.rows), law)
        moved, acceptance = move.attempt(state.rows, law.hyper_of(state.base))
        return state._replace(rows=moved.rows, base=moved.hyper[:, 2:]), acceptance

    def traced(self, state: HDPState) -> Tensors:
        return {"obs_concentration": state.base.sum(1)}

    def weights(self, state: HDPState, chain: int, atoms: Tensor) -> GroupWeights:
        return group_weights(state.log_weights[chain], state.base[chain], atoms)


def draw_tilted_gamma(n_groups: int, a: float, b: Tensor) -> tuple[Tensor, Tensor]:
    """Exact draws from f(x) ∝ x^(a − 1) e^(−bx) / Γ(x)^J, one for each entry of `b` (of any sign).

    f is log-concave, so its tangents make an envelope for rejection (Das et al., 2024). They are
    placed by the curvature at the mode: f narrows like 1/√J, so knots at fixed fractions of the
    mode would accept almost nothing with thousands of groups. Also returns the acceptance `tally`.
    """
    power = n_groups + a - 1
    tilt = b.reshape(-1, 1)

    # Γ(x) = Γ(x + 1) / x keeps these finite for the smallest x.
    def log_density(x: Tensor) -> Tensor:
        return power * x.log() - n_groups * (x + 1).lgamma() - tilt * x

    def slope(x: Tensor) -> Tensor:
        return power / x - n_groups * (x + 1).digamma() - tilt

    def curvature(x: Tensor) -> Tensor:
        """−x² times the second derivative."""
        return power + n_groups * x**2 * (x + 1).polygamma(1)

    mode = torch.where(tilt > n_groups, power / tilt, (-tilt / n_groups).exp() + 0.5)
    for _ in range(MODE_STEPS):
        mode = mode * (mode * slope(mode) / curvature(mode)).clamp(-2, 2).exp()
    steps = KNOTS / curvature(mode).sqrt()
    knots = mode * torch.where(steps < 0, 1 / (1 - steps), 1 + steps)
    heights = log_density(knots)
    slopes = slope(knots)

    # Piece i runs from where tangent i meets the one before to where it meets the next.
    meets = knots[:, :-1] + (heights.diff() - slopes[:, 1:] * knots.diff()) / -slopes.diff()
    starts = torch.cat([torch.zeros_like(mode), meets], 1)
    lengths = torch.cat([starts.diff(), torch.full_like(mode, torch.inf)], 1)
    tops = torch.where(slopes > 0, starts + lengths, starts)  # each piece's higher end
    falls = -(-slopes.abs() * lengths).expm1()
    log_areas = heights + slopes * (tops - knots) + falls.log() - slopes.abs().log()

    drawn = torch.full_like(mode, torch.nan)
    counted = torch.zeros(2, dtype=torch.long)
    while drawn.isnan().any():
        piece = draw_categorical(log_areas[:, None].expand(-1, PROPOSALS, -1))
        top, fall, rise, knot, height = (
            table.gather(1, piece) for table in (tops, falls, slopes, knots, heights)
        )
        x = top + torch.log1p(-torch.rand_like(top) * fall) / rise
        accepted = torch.rand_like(x).log() < log_density(x) - height - rise * (x - knot)
        counted += tally(accepted)
        first = x.where(accepted, torch.nan).gather(1, accepted.byte().argmax(1, keepdim=True))
        drawn = drawn.where(~drawn.isnan(), first)
    return drawn.view_as(b), counted
