"""The last pass: from a variational state to each row's and each group's most probable cluster."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import SMALL_CHUNK_ROWS
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.job import Solution
from torchsan.inference.engine.sweep import sweep
from torchsan.inference.engine.tiles import Block
from torchsan.results.clustering import in_input_order, rank_by_size
from torchsan.results.posterior import Posterior


class RowLabels:
    """Each sorted row's most probable cluster, filled in a block at a time."""

    def __init__(self, data: GroupedData) -> None:
        self.data = data
        self.clusters = data.allocate(np.int16)
        self.probabilities = data.allocate(np.float32)

    def record(self, rows: np.ndarray | slice, probabilities: Tensor, keep: Any = ...) -> None:
        """`probabilities` is (..., L, n), and is overwritten. `keep` picks among its rows."""
        best = probabilities.amax(-2, keepdim=True)
        # Three fast passes; torch's argmax along the slow axis takes far longer.
        places = torch.arange(probabilities.shape[-2], dtype=best.dtype, device=best.device)
        labels = probabilities.eq_(best).mul_(places[:, None]).amax(-2)
        self.clusters[rows] = labels.flatten().cpu().numpy()[keep]
        self.probabilities[rows] = best.flatten().clamp(max=1).cpu().numpy()[keep]

    def renumber(self, n_clusters: int) -> np.ndarray:
        """Number the occupied clusters by falling size, and return their old numbers."""
        chunks = list(self.data.chunks())
        units = self.data.unit_sizes
        sizes = sum(
            np.bincount(self.clusters[chunk], None if units is None else units[chunk], n_clusters)
            for chunk in chunks
        )
        order, rank = rank_by_size(np.asarray(sizes))
        for chunk in chunks:
            self.clusters[chunk] = rank[self.clusters[chunk]]
        return order

    def fields(self) -> dict[str, Any]:
        return {
            "obs_clusters": in_input_order(self.data, self.clusters),
            "obs_probabilities": in_input_order(self.data, self.probabilities),
        }


def label_solution(solution: Solution, blocks: Blocks) -> dict[str, Any]:
    """The fields of a Fit that come from a variational solution."""
    state, q = solution.state, solution.state.factors
    rows = RowLabels(blocks.data)

    def record(block: Block, xi: Tensor, _: Tensor) -> None:
        real = block.mask.cpu().numpy() > 0
        rows.record(block.rows[real], xi, real)

    if solution.responsibilities is None:
        sweep(blocks, q.bound.family, q.natural, state.rho @ q.log_omega, record)
    else:
        for chunk in blocks.data.chunks(SMALL_CHUNK_ROWS):
            rows.record(chunk, solution.responsibilities(chunk))
    atoms = rows.renumber(state.n_atoms)
    probabilities, labels = state.rho.max(1)
    clusters, rank = rank_by_size(labels.bincount(minlength=state.n_clusters).numpy())
    return {
        "posterior": Posterior.variational(
            q, state.rho, torch.from_numpy(clusters), torch.from_numpy(atoms)
        ),
        "elbo": state.elbo,
        "converged": solution.converged,
        "extras": solution.extras or {},
        "group_clusters": rank[labels.numpy()],
        "group_probabilities": probabilities.numpy(),
        **rows.fields(),
    }
