"""The pass over the rows that the variational methods share. ξ exists only a block at a time.

It is done by `fused` or `fused_gpu` where they can, and otherwise by torch's operators here.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.inference.engine import gpu_trials
from torchsan.inference.engine.blocks import (
    FLOOR,
    LOG_2,
    Blocks,
    exponentiate,
    log2_joint,
    weights_by_tile,
)
from torchsan.inference.engine.fused import Watcher
from torchsan.inference.engine.tiles import Block
from torchsan.inference.runtime.devices import Total, to_host
from torchsan.kernels.family import Family
from torchsan.kernels.quadratic import batched

if TYPE_CHECKING:  # Triton may be absent
    from torchsan.backends.triton.sweep import Plan

# Sees each block with its ξ (P, L, n) and its rows' log-normalisers (P, n), both zero on padding.
# It may run on any thread. A function that it returns is called on the sweep's, in block order.
Observer = Callable[[Block, Tensor, Tensor], Callable[[], object] | None]


class Totals(NamedTuple):
    """What a sweep returns. All of it adds up over blocks, batches and processes."""

    counts: Tensor  # (J, L): Σ ξ over each group's rows, on the device of the weights
    statistics: Tensor  # (L, S)
    entropy: float  # of ξ, and of any latent value in the kernel


class Nesting(NamedTuple):
    """For the nested DP: over each group cluster's own atoms, ξ sums to the group's ρ."""

    owners: Tensor  # (L,)
    rho: Tensor  # (J, K)

    def normalise(self, logits: Tensor, block: Block) -> tuple[Tensor, Tensor]:
        """ξ in place of base-2 logits (P, L, n), and each row's Σₖ ρₖ log Zₖ (P, n)."""
        owners, shape = self.owners, (len(logits), self.rho.shape[1], logits.shape[2])
        rho, each = logits.new_empty(shape), owners[:, None].expand_as(logits)
        block.tiles(rho).copy_(weights_by_tile(block, self.rho.T))
        rho *= block.parts(block.mask)[:, None]
        top = logits.new_zeros(shape).scatter_reduce_(1, each, logits, "amax", include_self=False)
        xi = logits.sub_(top.index_select(1, owners)).clamp_(min=FLOOR[logits.dtype]).exp2_()
        totals = logits.new_zeros(shape).index_add_(1, owners, xi)
        xi *= (rho / totals).index_select(1, owners)
        return xi, totals.log_().add_(top, alpha=LOG_2).mul_(rho).sum(1)


def sweep(
    blocks: Blocks,
    family: Family,
    natural: Tensor,
    log_weights: Tensor,
    observer: Observer | None = None,
    nesting: Nesting | None = None,
) -> Totals:
    """The update of ξ: ξᵢₗ ∝ exp(log_weights[group of i, l] + E log p(yᵢ | θₗ)), summed over rows.

    `natural` is (L, S) and `log_weights` is (J, L). An observer must see each row exactly once, so
    its sweep is never redone.
    """
    while True:
        totals = _totals(blocks, family, natural, log_weights, observer, nesting)
        if observer is not None or blocks.check_rounding(natural, totals.statistics):
            return totals


def _totals(
    blocks: Blocks,
    family: Family,
    natural: Tensor,
    log_weights: Tensor,
    observer: Observer | None,
    nesting: Nesting | None,
) -> Totals:
    """log ξ = logit − log-normaliser, and the logits are linear in the counts and statistics.

    So the entropy needs no logarithm for each row and atom.
    """
    place, passes = blocks.placement, blocks.passes + 1
    watcher = observer if isinstance(observer, Watcher) else None
    fuses = nesting is None and observer is watcher
    if fuses and blocks.fused:
        own = blocks.fused.accumulate(natural, log_weights, place.dtype, watcher)
    elif fuses and blocks.on_gpu and (plan := gpu_plan(blocks, natural)):
        own = blocks.on_gpu.accumulate(plan, natural, log_weights, watcher)
    else:
        own = accumulate(blocks, family, natural, log_weights, observer, nesting)
    blocks.passes = passes  # one, whichever did it, so that all processes' budgets agree
    if log_weights.is_cpu:
        counts, statistics, rest = blocks.processes.collect(*own)
        weighted = np.einsum("jl,jl->", counts.numpy(), log_weights.numpy())
        return Totals(counts.contiguous(), statistics, float(rest) - float(weighted))
    counts, statistics, rest = blocks.processes.sum(*own)
    statistics, entropy = to_host(statistics, rest - (counts * log_weights).sum())
    return Totals(counts.contiguous(), statistics, float(entropy))


def gpu_plan(blocks: Blocks, natural: Tensor) -> "Plan | None":
    """How Triton is to sweep these blocks under atoms (L, S), unless torch's operators should."""
    assert blocks.on_gpu is not None
    n_rows = blocks.own_rows
    if blocks.resident is None:  # the host's reading then sets the pace, so tuning gains nothing
        n_rows = min(n_rows, gpu_trials.FEWEST_ROWS)

    def make_trial() -> gpu_trials.Trial:
        return sweep_by(blocks.head(min(n_rows, gpu_trials.TUNED_ROWS)), natural)

    problem = blocks.placement, blocks.on_gpu.pairs, len(natural)
    return gpu_trials.choose_plan(*problem, make_trial, n_rows)


def sweep_by(blocks: Blocks, natural: Tensor) -> gpu_trials.Trial:
    """A sweep under even weights, by any of Triton's plans or by torch's operators."""
    log_weights = blocks.placement.zeros(blocks.data.n_groups, len(natural))

    def trial(plan: "Plan | None") -> tuple[Tensor, ...]:
        if plan is None or blocks.on_gpu is None:
            return accumulate(blocks, blocks.family, natural, log_weights)
        return blocks.on_gpu.accumulate(plan, natural, log_weights)

    return trial


def accumulate(
    blocks: Blocks,
    family: Family,
    natural: Tensor,
    log_weights: Tensor,
    observer: Observer | None = None,
    nesting: Nesting | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The sweep by torch's operators, for any kernel and device. It never waits for the host.

    Returns counts (J, L), statistics (L, S), and Σ log-normaliser − statistics · natural.
    """
    place = blocks.placement
    counts = Total(place.zeros(*log_weights.T.shape))
    statistics, log_normaliser = Total(place.zeros(*natural.shape)), Total(place.zeros())
    natural, log2_weights = place.put(natural), place.put(log_weights.T.contiguous() / LOG_2)
    if nesting is not None:  # a ρ this small would only make ξ denormal
        rho = torch.threshold(nesting.rho, 2 ** FLOOR[place.dtype], 0.0)
        nesting = Nesting(place.put(nesting.owners), place.put(rho))

    def assign(block: Block) -> tuple[Block, Tensor, Tensor, Tensor, Callable[[], object] | None]:
        logits = log2_joint(blocks, block, family, natural, log2_weights)
        xi, rows = nesting.normalise(logits, block) if nesting else _normalise(logits, block)
        sums = family.statistics(xi, block.parts(block.features), natural)
        if block.empty is not None:
            weights = xi.transpose(0, 1).flatten(1)
            sums = sums + family.gaps().statistics(weights, natural, block.features, block.empty)
        return block, rows, block.by_tile(xi), sums, observer(block, xi, rows) if observer else None

    for block, rows, by_tile, own_statistics, observed in blocks.map(assign, len(natural)):
        block.add_by_group(counts, by_tile)
        statistics.add(own_statistics)
        log_normaliser.add(
            rows.sum(dtype=counts.sum.dtype) - (own_statistics.to(counts.sum.dtype) * natural).sum()
        )
        if observed is not None:
            observed()
    return counts.sum.T, statistics.sum, log_normaliser.sum


def _normalise(logits: Tensor, block: Block) -> tuple[Tensor, Tensor]:
    """ξ in place of base-2 logits (P, L, n), and the rows' log-normalisers (P, n)."""
    xi, scale = exponentiate(logits)
    total, mask = xi.sum(1), block.parts(block.mask)
    xi *= (mask / total)[:, None]
    return xi, total.log_().add_(scale, alpha=LOG_2).mul_(mask)


def weights_by_group(blocks: Blocks, rho: Tensor, log_omega: Tensor) -> Tensor:
    """A sweep's `log_weights` (J, L), worked out on the device if it has float64."""
    place = blocks.placement
    if place.on_host:
        return batched(rho[None], log_omega[None])[0]
    return place.double().put(rho) @ place.double().put(log_omega)


def group_log_likelihoods(
    blocks: Blocks, family: Family, natural: Tensor, log_omega: Tensor, stay: bool = False
) -> Tensor:
    """Σᵢ log Σₗ exp(log_omega[k, l] + E log p(yᵢ | θₗ)) for each group and cluster: (J, K).

    Summing ξ out removes the bias towards the group cluster that a group's ξ was fitted to. With
    `stay`, the result stays on a device that has float64.
    """
    place, passes = blocks.placement, blocks.passes + 1
    if blocks.fused:
        own = blocks.fused.group_log_likelihoods(natural, log_omega, place.dtype)
    elif blocks.on_gpu and (plan := gpu_plan(blocks, natural)):
        (own,) = blocks.on_gpu.group_log_likelihoods(plan, natural, log_omega)
    else:
        (own,) = _score_groups(blocks, family, natural, log_omega)
    blocks.passes = passes
    stays = stay and not place.double().on_host
    return (blocks.processes.sum if stays else blocks.processes.collect)(own)[0].contiguous()


def _score_groups(
    blocks: Blocks, family: Family, natural: Tensor, log_omega: Tensor
) -> tuple[Tensor]:
    place = blocks.placement
    totals = Total(place.zeros(len(log_omega), blocks.data.n_groups))
    omega = place.put(log_omega.clamp(min=FLOOR[place.dtype] * LOG_2).exp())
    natural = place.put(natural)
    no_weights = natural.new_zeros(()).expand(len(natural), blocks.data.n_groups)

    def score(block: Block) -> tuple[Block, Tensor]:
        densities, log2_scale = exponentiate(log2_joint(blocks, block, family, natural, no_weights))
        rows = torch.bmm(omega.expand(len(densities), -1, -1), densities).log_()
        rows.add_(log2_scale[:, None], alpha=LOG_2).mul_(block.parts(block.mask[None]))
        return block, block.by_tile(rows)

    for block, by_tile in blocks.map(score, len(natural)):
        block.add_by_group(totals, by_tile)
    return (totals.sum.T,)
