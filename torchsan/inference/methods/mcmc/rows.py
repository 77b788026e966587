"""The sweep as a Gibbs step: each row draws one atom, in place of averaging over them."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsan.backends.interface import LOG_2
from torchsan.backends.torch.segments import Block
from torchsan.backends.torch.sweep import exponentiate, log2_joint
from torchsan.common.floors import NEVER
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.packing import Tensors, pack_shared
from torchsan.inference.runtime.devices import Downloads, Placement, Total
from torchsan.kernels.family import Family


class Assignments(NamedTuple):
    """The rows' part of every sampler's state."""

    labels: Tensor  # (C, N)
    counts: Tensor  # (C, J, L)
    statistics: Tensor  # (C, L, S)
    shared: Tensors  # the family's shared fields, each (C, ...)
    log_likelihood: Tensor  # (C,): of the rows under their own atoms

    @classmethod
    def scored(
        cls, labels: Tensor, counts: Tensor, statistics: Tensor, atoms: "Atoms", log_base: float
    ) -> "Assignments":
        log_likelihood = (statistics * atoms.natural).sum((1, 2)) + log_base
        return cls(labels, counts, statistics, pack_shared(atoms.family), log_likelihood)

    @property
    def n_occupied(self) -> Tensor:
        """(C,): the number of atoms that have rows."""
        return (self.counts.sum(1) > 0).sum(1)

    def reordered(self, order: Tensor) -> "Assignments":
        """With each chain's atoms put in this order (C, L)."""
        return self.selected(order, order.argsort(1).short().gather(1, self.labels.long()))

    def selected(self, atoms: Tensor, labels: Tensor) -> "Assignments":
        """With only these atoms (C, L'), and the rows' labels among them."""
        counts = take_columns(self.counts, atoms)
        statistics = take_rows(self.statistics, atoms)
        return self._replace(labels=labels, counts=counts, statistics=statistics)

    def relabelled(self, targets: Tensor, n_atoms: int | None = None) -> "Assignments":
        """Relabel each atom as its target (C, L) among `n_atoms`. Atoms with one target merge.

        A negative label, of a row that is left out, stays as it is.
        """
        n_atoms = n_atoms or targets.shape[1]
        counts = pool(self.counts.mT, targets, n_atoms).mT
        labels = targets.short().gather(1, self.labels.long().clamp_(min=0))
        labels = labels.where(self.labels >= 0, self.labels)
        statistics = pool(self.statistics, targets, n_atoms)
        return self._replace(labels=labels, counts=counts, statistics=statistics)

    def resized(self, n_atoms: int) -> "Assignments":
        """With empty atoms added at the end, or those that are empty in every chain cut off."""
        extra = n_atoms - self.counts.shape[2]
        if not extra:
            return self
        return self._replace(
            counts=pad(self.counts, (0, extra)), statistics=pad(self.statistics, (0, 0, 0, extra))
        )


class Atoms(NamedTuple):
    """A draw of the atoms, and of the family's shared fields."""

    family: Family
    natural: Tensor  # (C, L, S)


def take_rows(tables: Tensor, index: Tensor) -> Tensor:
    """The rows `index` (C, k) of each chain's table (C, m, n): (C, k, n)."""
    return tables.gather(1, index[..., None].expand(-1, -1, tables.shape[2]))


def take_columns(tables: Tensor, index: Tensor) -> Tensor:
    """The same for columns: (C, m, k)."""
    return tables.gather(2, index[:, None].expand(-1, tables.shape[1], -1))


def put_columns(tables: Tensor, index: Tensor, columns: Tensor) -> Tensor:
    """A copy of the tables with those columns replaced."""
    return tables.scatter(2, index[:, None].expand_as(columns), columns)


def pool(counts: Tensor, clusters: Tensor, n_clusters: int) -> Tensor:
    """Counts (C, J, L) summed within each chain's clusters (C, J): (C, K, L)."""
    counts_by_cluster = counts.new_zeros(len(counts), n_clusters, counts.shape[2])
    return counts_by_cluster.scatter_add_(1, clusters[..., None].expand_as(counts), counts)


def cluster_sizes(clusters: Tensor, n_clusters: int) -> Tensor:
    """The number of groups in each group cluster, as one vector of counts: (C, 1, K)."""
    return pool(torch.ones(*clusters.shape, 1, dtype=torch.float64), clusters, n_clusters).mT


def draw_rows(
    blocks: Blocks, atoms: Atoms, log_weights: Tensor, reach: Tensor | None = None
) -> Assignments:
    """Draw each row's atom under `log_weights` (C, J, L), up to its slice's `reach` (C, N)."""
    family, natural = atoms
    place = blocks.placement
    n_rows = blocks.data.n_rows
    n_chains, n_groups, n_atoms = log_weights.shape
    counts = Total(place.zeros(n_chains, n_groups * n_atoms))
    statistics = Total(place.zeros(n_chains, natural.shape[-1], n_atoms))
    downloads = Downloads()
    labels = torch.empty(n_chains, n_rows + 1, dtype=torch.int16)  # padding lands in the last
    natural = place.put(natural)
    log2_weights = place.put(log_weights.mT.contiguous() / LOG_2)
    atom_numbers = place.put(torch.arange(n_atoms))[:, None]
    # Each later block has a generator of its own, so that threads may take them in any order.
    seeds = torch.randint(1 << 31, (len(blocks) - 1,)).tolist()
    generators: list[torch.Generator | None] = [None] * len(blocks)
    if place.on_host:
        generators[1:] = [torch.Generator().manual_seed(seed) for seed in seeds]

    def draw(number: int, block: Block) -> tuple[Block, Tensor, Tensor]:
        logits = log2_joint(block, family, natural.flatten(0, 1), log2_weights.flatten(0, 1))
        logits = logits.unflatten(1, (n_chains, n_atoms))  # (P, C, L, n)
        if reach is not None:
            farthest = place.put(reach[:, None, torch.from_numpy(block.rows)])
            logits.masked_fill_(atom_numbers > block.parts(farthest), NEVER)
        drawn = _draw_by_inversion(exponentiate(logits)[0], place, generators[number])
        cells = block.segments(drawn) + n_atoms * block.segment_groups[:, None, None]
        return block, drawn.transpose(0, 1).flatten(1), cells.transpose(0, 1).flatten(1)

    for block, drawn, cells in blocks.map(draw, n_chains * n_atoms):
        counts.scatter(cells, block.mask.expand_as(cells))
        features = family.draw_features(block.features, natural, drawn)
        if block.empty is not None:
            among_all = drawn + place.put(n_atoms * torch.arange(n_chains))[:, None]
            features = features + family.gaps().draw(
                among_all, natural.flatten(0, 1), block.features, block.empty
            )
        if place.on_host:
            features = (features * block.mask).double()
            statistics.sum.scatter_add_(2, drawn[:, None].expand_as(features), features)
        else:  # a GPU's threads would queue to add to the same few cells
            statistics.add(features @ ((drawn[:, None] == atom_numbers) * block.mask).mT)
        rows = torch.from_numpy(np.where(block.real, block.rows, n_rows))
        downloads.later(partial(labels.index_copy_, 1, rows), drawn.short())
    downloads.finish()
    by_group, by_atom = blocks.processes.collect(counts.sum, statistics.sum)
    by_group = by_group.view(n_chains, n_groups, n_atoms)
    by_atom = by_atom.mT.contiguous()
    return Assignments.scored(labels[:, :-1], by_group, by_atom, atoms, blocks.log_base)


def _draw_by_inversion(
    weights: Tensor, place: Placement, generator: torch.Generator | None
) -> Tensor:
    """Categorical draws (..., n) from unnormalised weights (..., L, n), which are overwritten."""
    if place.on_host:  # where torch's cumsum is several times slower along this axis
        for below, layer in pairwise(weights.unbind(-2)):
            layer += below
    else:
        weights = weights.cumsum(-2)
    total = weights[..., -1:, :]
    uniform = torch.rand(total.shape, dtype=place.dtype, device=place.device, generator=generator)
    return weights[..., :-1, :].le_(uniform * total).sum(-2).long()
