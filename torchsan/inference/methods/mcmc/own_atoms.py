"""The blocked Gibbs sampler of the nested DP (Rodríguez, Dunson and Gelfand, 2008).

Atom l of group cluster k is number k L + l. Slice sampling (Walker, 2007) leaves only a few group
clusters in play, so that a step need not score the rows under all K L atoms.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchsan.common.draws import Acceptance, draw_categorical
from torchsan.common.floors import NEVER
from torchsan.inference.engine.blocks import LOG_2, Blocks, exponentiate, log2_joint
from torchsan.inference.engine.tiles import Block
from torchsan.inference.methods.mcmc.nested import NestedSampler, NestedState
from torchsan.inference.methods.mcmc.rows import Assignments, Atoms, cluster_sizes, draw_rows, pool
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
        (n_clusters, n_own), n_chains = self.shape, len(clusters)
        owned = pool(rows.counts, clusters, n_clusters) > 0
        places = n_own * torch.arange(n_clusters)[:, None] + owned.cumsum(2) - 1
        rows = rows.relabelled((places * owned).amax(1), n_clusters * n_own)
        hyper = self.group_law.initial_hyper(n_chains), self.obs_law.initial_hyper(n_chains)
        log_omega = rows.counts.new_zeros(n_chains, *self.shape)
        return NestedState(rows, clusters, *hyper, log_omega[..., 0], log_omega)

    def step(self, state: NestedState) -> tuple[NestedState, Acceptance]:
        (rows, clusters, upper, lower, _, _), acceptance = self._update_collapsed(state)
        n_clusters, n_own = self.shape
        log_pi = self.group_law.draw_log_given(cluster_sizes(clusters, n_clusters), upper)[:, 0]
        log_omega = self.obs_law.draw_log_given(self._own_counts(rows), lower).clamp_(min=NEVER)

        slices = log_pi.gather(1, clusters) + torch.rand(clusters.shape, dtype=log_pi.dtype).log()
        n_in_play = int((log_pi >= slices.amin(1, keepdim=True)).sum(1).max())
        heights, in_play = log_pi.topk(n_in_play)
        their_atoms = self._atoms_of(in_play)
        their_omega = log_omega.gather(1, in_play[..., None].expand(-1, -1, n_own))
        statistics = rows.statistics.gather(
            1, their_atoms[..., None].expand(-1, -1, rows.statistics.shape[2])
        )
        atoms = self.draw_atoms(rows._replace(statistics=statistics))

        scores = _log_likelihoods(self.blocks, atoms, their_omega)
        chosen = draw_categorical(scores.masked_fill_(heights[:, None] < slices[..., None], NEVER))
        elsewhere = one_hot(chosen, n_in_play)[..., None] == 0
        log_weights = their_omega[:, None].masked_fill(elsewhere, NEVER).flatten(2)
        rows = draw_rows(self.blocks, atoms, log_weights).relabelled(
            their_atoms, n_clusters * n_own
        )
        return NestedState(
            rows, in_play.gather(1, chosen), upper, lower, log_pi, log_omega
        ), acceptance

    def split_or_merge(self, state: NestedState) -> tuple[NestedState, Acceptance]:
        """Split or merge atoms, within the group cluster of a random group."""
        rows, n_own = state.rows, self.obs_law.size
        cluster = state.clusters[:, int(torch.randint(state.clusters.shape[1], ())), None]
        atoms, first = self._atoms_of(cluster), (n_own * cluster).short()
        by_group = atoms[:, None].expand(-1, rows.counts.shape[1], -1)
        by_atom = atoms[..., None].expand(-1, -1, rows.statistics.shape[2])
        inside = rows.labels // n_own == cluster
        own = rows._replace(
            labels=(rows.labels - first).where(inside, -1),
            counts=rows.counts.gather(2, by_group),
            statistics=rows.statistics.gather(1, by_atom),
        )
        move = SplitMerge(self.blocks, self.family(rows), _OneCluster(self.obs_law))
        (own, _, _), acceptance = move.attempt(own, state.lower)
        rows = rows._replace(
            labels=(own.labels + first).where(inside, rows.labels),
            counts=rows.counts.scatter(2, by_group, own.counts),
            statistics=rows.statistics.scatter(1, by_atom, own.statistics),
        )
        return state._replace(rows=rows), acceptance

    def weights(self, state: NestedState, chain: int, atoms: Tensor) -> ClusteredWeights:
        log_omega = torch.block_diag(*state.log_omega[chain].exp()).log()
        return super().weights(
            state._replace(log_omega=log_omega.expand(chain + 1, -1, -1)), chain, atoms
        )

    def _update_collapsed(self, state: NestedState) -> tuple[NestedState, Acceptance]:
        """Reorder the group clusters, which take their atoms along, and the atoms within each."""
        (n_clusters, n_own), own = self.shape, self._own_counts(state.rows)
        order, group_swaps = self.group_law.relabel(
            cluster_sizes(state.clusters, n_clusters), state.upper
        )
        each = state.lower.repeat_interleave(n_clusters, 0)
        within, obs_swaps = self.obs_law.relabel(own.flatten(0, 1)[:, None], each)
        assert order is not None and within is not None
        atoms = within.view(own.shape) + n_own * torch.arange(n_clusters)[:, None]
        rows = state.rows.reordered(atoms.flatten(1).gather(1, self._atoms_of(order)))
        clusters = order.argsort(1).gather(1, state.clusters)
        upper, _ = self.group_law.draw_hyper(cluster_sizes(clusters, n_clusters), state.upper)
        lower, _ = self.obs_law.draw_hyper(self._own_counts(rows), state.lower)
        acceptance = {"group_swap": group_swaps["swap"], "obs_swap": obs_swaps["swap"]}
        return state._replace(rows=rows, clusters=clusters, upper=upper, lower=lower), acceptance

    def _own_counts(self, rows: Assignments) -> Tensor:
        """(C, K, L)."""
        return rows.counts.sum(1).unflatten(1, self.shape)

    def _atoms_of(self, clusters: Tensor) -> Tensor:
        """(C, n L) for clusters (C, n)."""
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
    place, n_groups = blocks.placement, blocks.data.n_groups
    natural = place.put(atoms.natural.flatten(0, 1))
    log2_weights = place.put(log_omega.reshape(-1, 1) / LOG_2).expand(-1, n_groups)
    totals = Total(place.zeros(log_omega.shape[:2].numel(), n_groups))

    def score(block: Block) -> tuple[Block, Tensor]:
        logits = log2_joint(blocks, block, atoms.family, natural, log2_weights)
        densities, log2_scale = exponentiate(logits.unflatten(1, (-1, log_omega.shape[2])))
        rows = densities.sum(2).log_().add_(log2_scale, alpha=LOG_2)
        return block, block.by_tile(rows.mul_(block.parts(block.mask[None])))

    for block, by_tile in blocks.map(score, len(natural)):
        block.add_by_group(totals, by_tile)
    return blocks.processes.collect(totals.sum)[0].unflatten(0, log_omega.shape[:2]).mT
