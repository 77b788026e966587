"""The blocked Gibbs sampler of the nested DP (Rodríguez, Dunson and Gelfand, 2008).

Atom l of group cluster k is number k L + l. Slice sampling (Walker, 2007) leaves only a few group
clusters active, so that a step need not score the rows under all K L atoms.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchsan.backends.interface import LOG_2
from torchsan.backends.torch.segments import Block
from torchsan.backends.torch.sweep import exponentiate, log2_joint
from torchsan.common.draws import Acceptance, draw_categorical
from torchsan.common.floors import NEVER
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.methods.mcmc.nested import NestedSampler, NestedState
from torchsan.inference.methods.mcmc.rows import (
    Assignments,
    Atoms,
    cluster_sizes,
    draw_rows,
    pool,
    put_columns,
    take_rows,
)
from torchsan.inference.methods.mcmc.split_and_merge import SplitMerge
from torchsan.inference.posterior.mixture import ClusteredWeights
from torchsan.inference.runtime.devices import Total
from torchsan.weights.law import LabelPrior, WeightLaw


@dataclass
class OwnAtomsSampler(NestedSampler):
    """`obs_law` is the law of one group cluster's weights on its own L atoms."""

    @property
    def shape(self) -> tuple[int, int]:
        """K and L."""
        return self.group_law.size, self.obs_law.size

    def initial(self, rows: Assignments, clusters: Tensor) -> NestedState:
        """The start's atoms come in any order, each with the rows of one group cluster."""
        n_clusters, n_own = self.shape
        in_cluster = pool(rows.counts, clusters, n_clusters) > 0
        targets = n_own * torch.arange(n_clusters)[:, None] + in_cluster.cumsum(2) - 1
        rows = rows.relabelled((targets * in_cluster).amax(1), n_clusters * n_own)
        return self._initial_state(rows, clusters, n_clusters, n_own)

    def step(self, state: NestedState) -> tuple[NestedState, Acceptance]:
        (rows, clusters, group_hyper, obs_hyper, _, _), acceptance = self._update_collapsed(state)
        n_clusters, n_own = self.shape
        sizes = cluster_sizes(clusters, n_clusters)
        log_pi = self.group_law.draw_log_given(sizes, group_hyper)[:, 0]
        log_omega = self.obs_law.draw_log_given(self._own_counts(rows), obs_hyper).clamp_(min=NEVER)

        # Only the group clusters whose weight is above some group's slice are active.
        slices = log_pi.gather(1, clusters) + torch.rand(clusters.shape, dtype=log_pi.dtype).log()
        n_active = int((log_pi >= slices.amin(1, keepdim=True)).sum(1).max())
        active_log_pi, active = log_pi.topk(n_active)
        active_atoms = self._atoms_of(active)
        active_omega = take_rows(log_omega, active)
        atoms = self.draw_atoms(rows._replace(statistics=take_rows(rows.statistics, active_atoms)))

        scores = _log_likelihoods(self.blocks, atoms, active_omega)
        scores.masked_fill_(active_log_pi[:, None] < slices[..., None], NEVER)
        chosen = draw_categorical(scores)
        elsewhere = one_hot(chosen, n_active)[..., None] == 0
        log_weights = active_omega[:, None].masked_fill(elsewhere, NEVER).flatten(2)
        rows = draw_rows(self.blocks, atoms, log_weights)
        rows = rows.relabelled(active_atoms, n_clusters * n_own)
        clusters = active.gather(1, chosen)
        return NestedState(rows, clusters, group_hyper, obs_hyper, log_pi, log_omega), acceptance

    def split_or_merge(self, state: NestedState) -> tuple[NestedState, Acceptance]:
        """Split or merge atoms, within the group cluster of a random group."""
        rows = state.rows
        n_own = self.obs_law.size
        cluster = state.clusters[:, int(torch.randint(state.clusters.shape[1], ())), None]
        atoms = self._atoms_of(cluster)
        first_atom = (n_own * cluster).short()
        inside = rows.labels // n_own == cluster
        local = rows.selected(atoms, (rows.labels - first_atom).where(inside, -1))
        move = SplitMerge(self.blocks, self.family(rows), _OneCluster(self.obs_law))
        (local, _, _), acceptance = move.attempt(local, state.obs_hyper)
        rows = rows._replace(
            labels=(local.labels + first_atom).where(inside, rows.labels),
            counts=put_columns(rows.counts, atoms, local.counts),
            statistics=put_columns(rows.statistics.mT, atoms, local.statistics.mT).mT,
        )
        return state._replace(rows=rows), acceptance

    def weights(self, state: NestedState, chain: int, atoms: Tensor) -> ClusteredWeights:
        on_all_atoms = torch.block_diag(*state.log_omega[chain].exp()).log()
        state = state._replace(log_omega=on_all_atoms.expand(chain + 1, -1, -1))
        return super().weights(state, chain, atoms)

    def _update_collapsed(self, state: NestedState) -> tuple[NestedState, Acceptance]:
        """Reorder the group clusters, which take their atoms along, and the atoms within each."""
        rows, clusters, group_hyper, obs_hyper, log_pi, log_omega = state
        n_clusters, n_own = self.shape
        counts = self._own_counts(rows)
        order, group_swaps = self.group_law.relabel(
            cluster_sizes(clusters, n_clusters), group_hyper
        )
        hyper_by_cluster = obs_hyper.repeat_interleave(n_clusters, 0)
        within, obs_swaps = self.obs_law.relabel(counts.flatten(0, 1)[:, None], hyper_by_cluster)
        assert order is not None and within is not None
        atoms = within.view(counts.shape) + n_own * torch.arange(n_clusters)[:, None]
        rows = rows.reordered(atoms.flatten(1).gather(1, self._atoms_of(order)))
        clusters = order.argsort(1).gather(1, clusters)
        group_hyper, _ = self.group_law.draw_hyper(cluster_sizes(clusters, n_clusters), group_hyper)
        obs_hyper, _ = self.obs_law.draw_hyper(self._own_counts(rows), obs_hyper)
        acceptance = {"group_swap": group_swaps["swap"], "obs_swap": obs_swaps["swap"]}
        return NestedState(rows, clusters, group_hyper, obs_hyper, log_pi, log_omega), acceptance

    def _own_counts(self, rows: Assignments) -> Tensor:
        """(C, K, L): each group cluster's counts at its own atoms."""
        return rows.counts.sum(1).unflatten(1, self.shape)

    def _atoms_of(self, clusters: Tensor) -> Tensor:
        """The atoms (C, n L) of these group clusters (C, n)."""
        n_own = self.obs_law.size
        return (n_own * clusters[..., None] + torch.arange(n_own)).flatten(1)


@dataclass(frozen=True)
class _OneCluster(LabelPrior):
    """All the groups that have any counts share one vector of sticks."""

    ordered: ClassVar[bool] = True

    sticks: WeightLaw

    def log_labels(self, counts: Tensor, hyper: Tensor) -> Tensor:
        return self.sticks.log_labels(counts.sum(1, keepdim=True), hyper)


def _log_likelihoods(blocks: Blocks, atoms: Atoms, log_omega: Tensor) -> Tensor:
    """(C, J, K): each group under each group cluster's weights (C, K, L), atoms summed out."""
    place = blocks.placement
    n_groups = blocks.data.n_groups
    natural = place.put(atoms.natural.flatten(0, 1))
    log2_weights = place.put(log_omega.reshape(-1, 1) / LOG_2).expand(-1, n_groups)
    totals = Total(place.zeros(log_omega.shape[:2].numel(), n_groups))

    def score(_: int, block: Block) -> tuple[Block, Tensor]:
        logits = log2_joint(block, atoms.family, natural, log2_weights)
        densities, log2_scale = exponentiate(logits.unflatten(1, (-1, log_omega.shape[2])))
        rows = densities.sum(2).log_().add_(log2_scale, alpha=LOG_2)
        return block, block.by_segment(rows.mul_(block.parts(block.mask[None])))

    for block, by_segment in blocks.map(score, len(natural)):
        block.add_by_group(totals, by_segment)
    return blocks.processes.collect(totals.sum)[0].unflatten(0, log_omega.shape[:2]).mT
