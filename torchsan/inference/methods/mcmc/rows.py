"""The sweep as a Gibbs step: each row draws one atom, in place of averaging over them."""

from itertools import pairwise

import torch
from torch import Tensor

from torchsan.floors import NEVER
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.devices import Placement
from torchsan.inference.engine.packing import Tensors
from torchsan.inference.engine.sweep import LOG_2, exponentiate, log2_joint
from torchsan.kernels.family import Family


def draw_rows(
    blocks: Blocks,
    family: Family,
    natural: Tensor,
    log_weights: Tensor,
    reach: Tensor | None = None,
) -> Tensors:
    """Draw `labels` (C, N), and sum them into `counts` (C, J, L) and `statistics` (C, L, S).

    `natural` is (C, L, S) and `log_weights` (C, J, L). A row takes no atom beyond its `reach`.
    """
    place, n_rows = blocks.placement, blocks.data.n_rows
    n_chains, n_groups, n_atoms = log_weights.shape
    counts = place.zeros(n_chains, n_groups * n_atoms)
    statistics = place.zeros(n_chains, natural.shape[-1], n_atoms)
    labels = torch.empty(n_chains, n_rows + 1, dtype=torch.int16)  # padding lands in the last
    natural, log2_weights = place.put(natural), place.put(log_weights.mT.contiguous() / LOG_2)
    places = place.put(torch.arange(n_atoms))[:, None]
    for block in blocks:
        rows = torch.from_numpy(block.rows)
        logits = log2_joint(
            blocks, block, family, natural.flatten(0, 1), log2_weights.flatten(0, 1)
        )
        logits = logits.unflatten(1, (n_chains, n_atoms))  # (P, C, L, n)
        if reach is not None:
            logits.masked_fill_(places > block.parts(place.put(reach[:, None, rows])), NEVER)
        drawn = _invert(exponentiate(logits)[0], place)
        cells = block.tiles(drawn) + n_atoms * block.tile_groups[:, None, None]
        drawn, cells = (x.transpose(0, 1).flatten(1) for x in (drawn, cells))
        counts.scatter_add_(1, cells, block.mask.to(counts.dtype).expand_as(cells))
        features = family.draw_features(block.features, natural, drawn) * block.mask
        statistics.scatter_add_(2, drawn[:, None].expand_as(features), features.to(counts.dtype))
        labels.index_copy_(1, rows.where(block.mask.cpu() > 0, n_rows), drawn.cpu().short())
    counts, statistics = blocks.processes.collect(counts, statistics)
    return {
        "labels": labels[:, :-1],
        "counts": counts.view(n_chains, n_groups, n_atoms),
        "statistics": statistics.mT.contiguous(),
    }


def _invert(weights: Tensor, place: Placement) -> Tensor:
    """Categorical draws (..., n) from unnormalised weights (..., L, n), which are overwritten."""
    for below, layer in pairwise(weights.unbind(-2)):
        layer += below  # torch's cumsum is several times slower along this axis
    total = weights[..., -1:, :]
    uniform = place.put(torch.rand(total.shape, dtype=place.dtype))
    return weights[..., :-1, :].le_(uniform * total).sum(-2).long()


def draw_categorical(logits: Tensor) -> Tensor:
    """Draws (...) from logits (..., n)."""
    cumulative = logits.softmax(-1).cumsum(-1)
    threshold = torch.rand_like(cumulative[..., -1:]) * cumulative[..., -1:]
    return (cumulative[..., :-1] <= threshold).sum(-1)
