"""Small steps that several samplers share."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsan.inference.engine.packing import Tensors


def walk_on_log_scale(value: Tensor, log_density: Callable[[Tensor], Tensor]) -> Tensor:
    """A Metropolis step on each positive entry. Step sizes vary widely, so none needs tuning."""
    jump = torch.randn_like(value) * (4 * torch.rand_like(value) - 3).exp()
    proposed = value * jump.exp()
    ratio = log_density(proposed) - log_density(value) + jump
    return proposed.where(torch.rand_like(value).log() < ratio, value)


def log_gamma_prior(value: Tensor, shape: float, rate: Tensor | float) -> Tensor:
    return (shape - 1) * value.log() - rate * value


def log_rising(base: Tensor, counts: Tensor) -> Tensor:
    """log Γ(base + counts) / Γ(base)."""
    return (base + counts).lgamma() - base.lgamma()


def occupied_first(sizes: Tensor) -> Tensor:
    """For sizes (C, n), the orders (C, n) that put the occupied components first."""
    return (sizes == 0).byte().argsort(dim=1, stable=True)


def reorder_atoms(state: Tensors, order: Tensor) -> Tensors:
    """The rows' labels and sums, with each chain's atoms put in this order (C, L)."""
    counts, statistics = state["counts"], state["statistics"]
    return state | {
        "labels": order.argsort(1).short().gather(1, state["labels"].long()),
        "counts": counts.gather(2, order[:, None].expand_as(counts)),
        "statistics": statistics.gather(1, order[..., None].expand_as(statistics)),
    }


def resize_atoms(state: Tensors, n_atoms: int) -> Tensors:
    """Add empty atoms at the end, or cut off those that are empty in every chain."""
    extra = n_atoms - state["counts"].shape[2]
    if not extra:
        return state
    return state | {
        "counts": pad(state["counts"], (0, extra)),
        "statistics": pad(state["statistics"], (0, 0, 0, extra)),
    }
