"""A standard normal restricted to an interval, accurate far into the tails."""

import math

import torch
from scipy.special import ndtri_exp
from torch import Tensor

LOG_SQRT_2PI = math.log(2 * math.pi) / 2
FAR = 40.0  # standard deviations that stand for infinity
REMOTE = 1000.0  # beyond this many, the density is taken as exponential
TAIL = 6.0  # beyond this many, log Φ comes from its asymptotic series
LOG_OF_TAIL = -5.0  # below this, the inverse of log Φ comes from Newton's method
INVERSE_STEPS = 4


def log_ndtr(x: Tensor) -> Tensor:
    """log Φ. Apple's GPU lacks torch's own, and works only in single precision."""
    if x.is_cpu or x.dtype == torch.float64:
        return torch.special.log_ndtr(x)
    return log_ndtr_from_erfc(x)


def log_ndtr_from_erfc(x: Tensor) -> Tensor:
    """Good to single precision. The tail takes the asymptotic series of Mills's ratio."""
    beyond = torch.erfc(x.abs() * math.sqrt(0.5)) / 2
    far = x.clamp(max=-TAIL)
    step = far**-2
    series = 1 - step * (1 - 3 * step * (1 - 5 * step * (1 - 7 * step)))
    tail = (series / -far).log() - far.square() / 2 - LOG_SQRT_2PI
    return tail.where(x < -TAIL, beyond.log().where(x < 0, (-beyond).log1p()))


def inverse_log_ndtr(logs: Tensor) -> Tensor:
    """SciPy's `ndtri_exp` without a copy to the host. The tail uses Newton's method."""
    far = logs.clamp(max=LOG_OF_TAIL)
    tail = -(-2 * far - (-4 * math.pi * far).log()).sqrt()
    for _ in range(INVERSE_STEPS):
        tail = tail + (log_ndtr(tail) - far) / (tail + 1 / (tail + 2 / tail))  # Φ′ / Φ, nearly
    return tail.where(logs < LOG_OF_TAIL, math.sqrt(2) * torch.erfinv(2 * logs.exp() - 1))


def open_below(lower: Tensor, upper: Tensor, where: Tensor) -> Tensor:
    """`lower`, moved far into the tail where the interval has no lower end."""
    return torch.where(where, upper.clamp(max=0) - FAR, lower)


def mirrored(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The interval or its mirror image, whichever lies lower: log Φ is more precise there."""
    return lower.minimum(-upper), upper.minimum(-lower)


def log_probability(lower: Tensor, upper: Tensor) -> Tensor:
    low, high = map(log_ndtr, mirrored(lower, upper))
    return high + (-(low - high).expm1()).clamp(min=torch.finfo(high.dtype).tiny).log()


def moments(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance."""
    low, high = mirrored(lower, upper)
    width = high - low
    log_mass = log_probability(low, high) + LOG_SQRT_2PI
    at_low, at_high = ((-end.square() / 2 - log_mass).clamp_(max=50).exp_() for end in (low, high))
    mean = at_low - at_high
    variance = 1 + (low - mean) * at_low - (high - mean) * at_high
    # Very far out those ratios lose all precision, and the density is almost exponential.
    remote = high < -REMOTE
    fall = -high * width
    mean = mean.where(~remote, high + 1 / high + width / fall.expm1()).clamp_(low, high)
    variance = variance.where(~remote, high**-2).clamp_(0, 1).minimum(width.square_() / 4)
    return mean.where(lower + upper <= 0, -mean), variance


def draw(lower: Tensor, upper: Tensor) -> Tensor:
    """Draw by inverting the distribution function in log space."""
    ends = mirrored(lower, upper)
    low, high = (log_ndtr(end.double() if end.is_cpu else end) for end in ends)
    log_cdf = high + torch.log1p(torch.rand_like(high) * (low - high).expm1())
    if lower.is_cpu:
        drawn = torch.from_numpy(ndtri_exp(log_cdf.numpy())).to(lower)
    else:
        drawn = inverse_log_ndtr(log_cdf)
    return drawn.where(lower + upper <= 0, -drawn).clamp_(lower, upper)
