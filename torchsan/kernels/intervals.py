"""A standard normal restricted to an interval, accurate far into the tails."""

import math

import torch
from scipy.special import ndtri_exp
from torch import Tensor
from torch.special import log_ndtr

LOG_SQRT_2PI = math.log(2 * math.pi) / 2
FAR = 40.0  # standard deviations that stand for infinity
REMOTE = 1000.0


def open_below(lower: Tensor, upper: Tensor, where: Tensor) -> Tensor:
    """`lower`, moved out of reach where the interval has no lower end."""
    return torch.where(where, upper.clamp(max=0) - FAR, lower)


def _mirrored(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The interval or its mirror image, whichever lies lower: log Φ keeps its digits there."""
    return lower.minimum(-upper), upper.minimum(-lower)


def log_probability(lower: Tensor, upper: Tensor) -> Tensor:
    low, high = map(log_ndtr, _mirrored(lower, upper))
    return high + (-(low - high).expm1()).clamp(min=torch.finfo(high.dtype).tiny).log()


def moments(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance."""
    low, high = _mirrored(lower, upper)
    width, log_mass = high - low, log_probability(low, high) + LOG_SQRT_2PI
    at_low, at_high = ((-end.square() / 2 - log_mass).clamp_(max=50).exp_() for end in (low, high))
    mean = at_low - at_high
    variance = 1 + (low - mean) * at_low - (high - mean) * at_high
    # Very far out those ratios have no digits left, and the density is all but exponential.
    remote, fall = high < -REMOTE, -high * width
    mean = mean.where(~remote, high + 1 / high + width / fall.expm1()).clamp_(low, high)
    variance = variance.where(~remote, high**-2).clamp_(0, 1).minimum(width.square_() / 4)
    return mean.where(lower + upper <= 0, -mean), variance


def draw(lower: Tensor, upper: Tensor) -> Tensor:
    """By inverting the distribution function in log space."""
    low, high = (log_ndtr(end.cpu().double()) for end in _mirrored(lower, upper))
    log_cdf = high + torch.log1p(torch.rand_like(high) * (low - high).expm1())
    drawn = torch.from_numpy(ndtri_exp(log_cdf.numpy())).to(lower)
    return drawn.where(lower + upper <= 0, -drawn).clamp_(lower, upper)
