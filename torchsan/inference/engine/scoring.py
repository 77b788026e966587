"""The one place where a block of rows is scored under every atom."""

import math

import torch
from torch import Tensor

from torchsan.common.floors import EXPONENT_32, EXPONENT_64
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.tiles import Block
from torchsan.kernels.family import Family

LOG_2 = math.log(2)
FLOOR = {torch.float64: EXPONENT_64, torch.float32: EXPONENT_32}


def log2_joint(
    blocks: Blocks, block: Block, family: Family, natural: Tensor, log2_weights: Tensor
) -> Tensor:
    """log₂ of weights (L, J) × densities: (P, L, n). exp2 is the cheaper exponential.

    This thread's next block overwrites the result.
    """
    n_parts, n_atoms = block.tile_groups.shape[0], natural.shape[0]
    logits = blocks.scratch((n_parts, n_atoms, block.mask.shape[0] // n_parts))
    block.tiles(logits).copy_(weights_by_tile(block, log2_weights))
    if block.empty is not None:
        gaps = family.gaps().log_density(natural, block.features, block.empty)
        logits.add_(block.parts(gaps), alpha=1 / LOG_2)
    return family.add_log_density(logits, natural, block.parts(block.features), 1 / LOG_2)


def weights_by_tile(block: Block, weights: Tensor) -> Tensor:
    """(L, J) → (P, L, 1, t), to broadcast over the block's tiles."""
    groups = block.tile_groups[:, None].expand(-1, len(weights), -1)
    return weights.expand(len(groups), -1, -1).gather(2, groups)[:, :, None]


def exponentiate(logits: Tensor) -> tuple[Tensor, Tensor]:
    """2 ** (logits − scale) in place, and that scale (..., n), each row's largest logit."""
    scale = logits.amax(-2, keepdim=True)
    return logits.sub_(scale).clamp_(min=FLOOR[logits.dtype]).exp2_(), scale.squeeze(-2)
