"""Random draws that torch lacks or gets wrong, and seeded use of its global generator."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

# Draws that only describe a fit (intervals, samples of rows) use this seed, so they never vary.
SUMMARY_SEED = 0
# For each Metropolis or rejection step, by name: how many proposals were accepted, and of how many.
Acceptance = dict[str, Tensor]


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw from `seed`, and leave the caller's generators as they were.

    CUDA's are included only if it has started already, so that a fit on the CPU never starts it.
    """
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(devices=gpus, device_type="cuda"):
        torch.default_generator.manual_seed(int(seed))
        if gpus:
            torch.cuda.manual_seed_all(int(seed))
        yield


def tally(accepted: Tensor, offered: Tensor | None = None) -> Tensor:
    """The counts (accepted, offered), (2,), from masks. By default every entry was offered."""
    offered = torch.ones_like(accepted) if offered is None else offered
    return torch.stack([(accepted & offered).sum(), offered.sum()])


def draw_gamma(shape: Tensor) -> Tensor:
    """Gamma(shape, 1) draws, without the cost of building a distribution object."""
    return torch._standard_gamma(shape)


def draw_log_gamma(shape: Tensor) -> Tensor:
    """Logarithms of Gamma(shape, 1) draws, exact where the draws themselves would underflow."""
    return draw_gamma(shape + 1).log_().addcdiv_(torch.rand_like(shape).neg_().log1p_(), shape)


def draw_categorical(logits: Tensor) -> Tensor:
    """Draws (...) from logits (..., n)."""
    cumulative = logits.softmax(-1).cumsum(-1)
    threshold = torch.rand_like(cumulative[..., -1:]) * cumulative[..., -1:]
    return (cumulative[..., :-1] <= threshold).sum(-1)


def draw_bartlett(dof: Tensor, d: int, normals: Tensor | None = None) -> Tensor:
    """A triangular A (..., d, d) with A Aᵀ ~ Wishart(dof, I), differentiable in `dof` (...).

    This is Bartlett's (1933) decomposition. `normals` may supply the entries below the diagonal.
    """
    chi_squares = 2 * draw_gamma((dof[..., None] - torch.arange(d, device=dof.device)) / 2)
    diagonal = chi_squares.sqrt().diag_embed()
    return diagonal + (torch.randn_like(diagonal) if normals is None else normals).tril(-1)


def metropolis_log_step(
    value: Tensor, log_density: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """A Metropolis step on each positive entry, and its `tally`.

    The step sizes vary at random from 0.05 to 2.7, so that none needs tuning.
    """
    jump = torch.randn_like(value) * (4 * torch.rand_like(value) - 3).exp()
    proposed = value * jump.exp()
    ratio = log_density(proposed) - log_density(value) + jump
    accepted = torch.rand_like(value).log() < ratio
    return proposed.where(accepted, value), tally(accepted)


def log_gamma_prior(value: Tensor, shape: float, rate: Tensor | float) -> Tensor:
    """The log-density of Gamma(shape, rate), up to a constant."""
    return (shape - 1) * value.log() - rate * value


def log_rising(base: Tensor, counts: Tensor) -> Tensor:
    """log Γ(base + counts) / Γ(base)."""
    return (base + counts).lgamma() - base.lgamma()
