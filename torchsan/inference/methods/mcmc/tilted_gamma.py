"""Exact draws from the tilted gamma density, f(x) ∝ x^(A − 1) e^(−Bx) / Γ(x)^J.

It is log-concave, so its tangents make an envelope for rejection (Das et al., 2024). They are
placed by the curvature at the mode: the density narrows like 1/√J, and an envelope with knots at
fixed fractions of the mode would accept almost nothing with thousands of groups.
"""

import torch
from torch import Tensor

from torchsan.common.draws import draw_categorical, tally
from torchsan.kernels.family import tensor

KNOTS = tensor([-1.6, -0.5, 0.5, 1.6])  # in standard deviations from the mode
NEWTON_STEPS = 8
CANDIDATES = 4


def draw_tilted_gamma(n_groups: int, a: float, b: Tensor) -> tuple[Tensor, Tensor]:
    """A draw for each entry of `b`, which may have either sign, and the candidates' `tally`."""
    power, tilt = n_groups + a - 1, b.reshape(-1, 1)

    # Γ(x) = Γ(x + 1) / x keeps these finite for the smallest x.
    def log_density(x: Tensor) -> Tensor:
        return power * x.log() - n_groups * (x + 1).lgamma() - tilt * x

    def slope(x: Tensor) -> Tensor:
        return power / x - n_groups * (x + 1).digamma() - tilt

    def bend(x: Tensor) -> Tensor:
        """−x² times the second derivative."""
        return power + n_groups * x**2 * (x + 1).polygamma(1)

    mode = torch.where(tilt > n_groups, power / tilt, (-tilt / n_groups).exp() + 0.5)
    for _ in range(NEWTON_STEPS):
        mode = mode * (mode * slope(mode) / bend(mode)).clamp(-2, 2).exp()
    steps = KNOTS / bend(mode).sqrt()
    knots = mode * torch.where(steps < 0, 1 / (1 - steps), 1 + steps)
    heights, slopes = log_density(knots), slope(knots)

    # Piece i runs from where tangent i meets the one before to where it meets the next.
    meets = knots[:, :-1] + (heights.diff() - slopes[:, 1:] * knots.diff()) / -slopes.diff()
    starts = torch.cat([torch.zeros_like(mode), meets], 1)
    lengths = torch.cat([starts.diff(), torch.full_like(mode, torch.inf)], 1)
    tops = torch.where(slopes > 0, starts + lengths, starts)  # each piece's higher end
    falls = -(-slopes.abs() * lengths).expm1()
    log_areas = heights + slopes * (tops - knots) + falls.log() - slopes.abs().log()

    drawn, counted = torch.full_like(mode, torch.nan), torch.zeros(2, dtype=torch.long)
    while drawn.isnan().any():
        piece = draw_categorical(log_areas[:, None].expand(-1, CANDIDATES, -1))
        top, fall, rise, knot, height = (
            x.gather(1, piece) for x in (tops, falls, slopes, knots, heights)
        )
        x = top + torch.log1p(-torch.rand_like(top) * fall) / rise
        accepted = torch.rand_like(x).log() < log_density(x) - height - rise * (x - knot)
        counted += tally(accepted)
        first = x.where(accepted, torch.nan).gather(1, accepted.byte().argmax(1, keepdim=True))
        drawn = drawn.where(~drawn.isnan(), first)
    return drawn.view_as(b), counted
