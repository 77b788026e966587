"""The pass over the rows that the variational methods share. ξ exists only a block at a time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.common.floors import EXPONENT_UNSHIFTED
from torchsan.inference.engine.blocks import (
    FLOOR,
    LOG_2,
    Blocks,
    exponentiate,
    log2_joint,
    weights_by_tile,
)
from torchsan.inference.engine.quick import QuickBlocks
from torchsan.inference.engine.tiles import Block
from torchsan.inference.runtime.devices import Total, to_host
from torchsan.kernels.family import Family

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
    atom_ids: tuple[int, ...] | None = None,
    nesting: Nesting | None = None,
) -> Totals:
    """The update of ξ: ξᵢₗ ∝ exp(log_weights[group of i, l] + E log p(yᵢ | θₗ)), summed over rows.

    `natural` is (L, S) and `log_weights` is (J, L). With `atom_ids`, quick blocks may keep ξ to a
    shortlist. An observer must see all of ξ exactly once, so its sweep is dense and never redone.
    """
    if observer is not None or not isinstance(blocks, QuickBlocks):
        return _dense(blocks, family, natural, log_weights, observer, nesting)
    while True:
        listed = blocks.shortlist(natural, log_weights, atom_ids) if atom_ids else None
        if listed is None:
            totals = _dense(blocks, family, natural, log_weights, nesting=nesting)
        else:
            totals = Totals(*listed.sweep(natural, log_weights))
        if blocks.check_rounding(natural, totals.statistics, dense=listed is None):
            return totals


def _dense(
    blocks: Blocks,
    family: Family,
    natural: Tensor,
    log_weights: Tensor,
    observer: Observer | None = None,
    nesting: Nesting | None = None,
) -> Totals:
    task = blocks, family, natural, log_weights
    shift = blocks.needs_shift or observer is not None or nesting is not None
    own = accumulate(*task, shift, observer, nesting)
    counts, *sums, out_of_range = _summed(blocks, log_weights, own)
    if not shift and (out_of_range or not math.isfinite(sums[1])):
        blocks.needs_shift = True
        counts, *sums, _ = _summed(blocks, log_weights, accumulate(*task, shift=True))
    # log ξ = logit − log normaliser, and the logits are linear in what was just summed.
    statistics, log_normaliser, weighted = sums
    as_used = natural.to(blocks.placement.dtype).numpy()  # so that its rounding cancels
    logits = float(weighted) + np.einsum("ls,ls->", statistics.numpy(), as_used)
    return Totals(counts, statistics, float(log_normaliser) - float(logits))


def _summed(blocks: Blocks, log_weights: Tensor, own: tuple[Tensor, ...]) -> list[Tensor]:
    """`accumulate`'s results over all processes, with Σ counts × log weights before the last."""
    if log_weights.is_cpu:
        counts, statistics, log_normaliser, out_of_range = blocks.processes.collect(*own)
        counts = counts.T.contiguous()
        weighted = torch.tensor(np.einsum("jl,jl->", counts.numpy(), log_weights.numpy()))
        return [counts, statistics, log_normaliser, weighted, out_of_range]
    counts, statistics, log_normaliser, out_of_range = blocks.processes.sum(*own)
    weighted = (counts.T * log_weights).sum()
    return [counts.T.contiguous(), *to_host(statistics, log_normaliser, weighted, out_of_range)]


def accumulate(
    blocks: Blocks,
    family: Family,
    natural: Tensor,
    log_weights: Tensor,
    shift: bool,
    observer: Observer | None = None,
    nesting: Nesting | None = None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The sweep's work on the device, which never waits for the host.

    Returns counts (L, J), statistics (L, S), the sum of the rows' log-normalisers, and a number
    that is positive if a row's density underflowed. Subtracting each row's largest logit (`shift`)
    costs two more passes, and float64 seldom needs it, so it is optional.
    """
    place = blocks.placement
    counts, out_of_range = Total(place.zeros(*log_weights.T.shape)), place.zeros()
    statistics, log_normaliser = Total(place.zeros(*natural.shape)), Total(place.zeros())
    natural, log2_weights = place.put(natural), place.put(log_weights.T.contiguous() / LOG_2)
    if nesting is not None:  # a ρ this small would only make ξ denormal
        rho = torch.threshold(nesting.rho, 2 ** FLOOR[place.dtype], 0.0)
        nesting = Nesting(place.put(nesting.owners), place.put(rho))

    def assign(block: Block) -> tuple[Block, Tensor, Tensor, Tensor, Callable[[], object] | None]:
        logits = log2_joint(blocks, block, family, natural, log2_weights)
        xi, rows = nesting.normalise(logits, block) if nesting else _normalise(logits, block, shift)
        sums = family.statistics(xi, block.parts(block.features), natural)
        if block.empty is not None:
            weights = xi.transpose(0, 1).flatten(1)
            sums = sums + family.gaps().statistics(weights, natural, block.features, block.empty)
        return block, rows, block.by_tile(xi), sums, observer(block, xi, rows) if observer else None

    for block, rows, by_tile, own_statistics, observed in blocks.map(assign, len(natural)):
        if not shift:
            out_of_range += rows.amin() < (EXPONENT_UNSHIFTED - FLOOR[torch.float64]) * LOG_2
        block.add_by_group(counts, by_tile)
        statistics.add(own_statistics)
        log_normaliser.add(rows.sum(dtype=counts.sum.dtype))
        if observed is not None:
            observed()
    return counts.sum, statistics.sum, log_normaliser.sum, out_of_range


def _normalise(logits: Tensor, block: Block, shift: bool) -> tuple[Tensor, Tensor]:
    """ξ in place of base-2 logits (P, L, n), and the rows' log-normalisers (P, n)."""
    xi, scale = (
        exponentiate(logits) if shift else (logits.clamp_(min=EXPONENT_UNSHIFTED).exp2_(), None)
    )
    total, mask = xi.sum(1), block.parts(block.mask)
    xi *= (mask / total)[:, None]
    rows = total.log_().mul_(mask)
    if scale is not None:
        rows.addcmul_(scale, mask, value=LOG_2)
    return xi, rows


def weights_by_group(blocks: Blocks, rho: Tensor, log_omega: Tensor) -> Tensor:
    """A sweep's `log_weights` (J, L), worked out on the device if it has float64."""
    put = blocks.placement.double().put
    return put(rho) @ put(log_omega)


def group_log_likelihoods(
    blocks: Blocks, family: Family, natural: Tensor, log_omega: Tensor, stay: bool = False
) -> Tensor:
    """Σᵢ log Σₗ exp(log_omega[k, l] + E log p(yᵢ | θₗ)) for each group and cluster: (J, K).

    Summing ξ out removes the bias towards the group cluster that a group's ξ was fitted to. With
    `stay`, the result stays on a device that has float64.
    """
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
    if stay and not place.double().on_host:
        return blocks.processes.sum(totals.sum)[0].T.contiguous()
    return blocks.processes.collect(totals.sum)[0].T.contiguous()
