"""The nested models' Gibbs sampler. Its weight laws make it blocked, slice or telescoping."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsan.common.draws import Acceptance, draw_categorical
from torchsan.common.floors import NEVER, TINY
from torchsan.inference.engine.packing import Tensors
from torchsan.inference.methods.mcmc.rows import Assignments, cluster_sizes, pool
from torchsan.inference.methods.mcmc.sampler import Sampler, lump
from torchsan.inference.methods.mcmc.split_and_merge import Clustering, SplitMerge
from torchsan.inference.posterior.mixture import ClusteredWeights
from torchsan.weights.dirichlet import Telescoping
from torchsan.weights.law import WeightLaw


class NestedState(NamedTuple):
    rows: Assignments
    clusters: Tensor  # (C, J)
    upper: Tensor  # (C, 2): the `hyper` of π's law
    lower: Tensor  # (C, 2): that of ω's
    log_pi: Tensor  # (C, K)
    log_omega: Tensor  # (C, K, L)


@dataclass
class NestedSampler(Sampler[NestedState]):
    """Ishwaran and James's (2001) blocked sampler on two levels, with two collapsed steps."""

    state_type = NestedState

    group_law: WeightLaw
    obs_law: WeightLaw

    def initial(self, rows: Assignments, clusters: Tensor) -> NestedState:
        rows = rows.resized(self.obs_law.width(self.obs_law.reach(rows.labels)))
        n_chains, n_clusters = len(clusters), self.group_law.width(self.group_law.reach(clusters))
        hyper = self.group_law.initial_hyper(n_chains), self.obs_law.initial_hyper(n_chains)
        log_omega = rows.counts.new_zeros(n_chains, n_clusters, rows.counts.shape[2])
        return NestedState(rows, clusters, *hyper, log_omega[..., 0], log_omega)

    def step(self, state: NestedState) -> tuple[NestedState, Acceptance]:
        group_law, obs_law = self.group_law, self.obs_law
        (rows, clusters, upper, lower, _, _), acceptance = self._update_collapsed(state)
        group_reach, row_reach = group_law.reach(clusters), obs_law.reach(rows.labels)
        n_clusters, n_atoms = group_law.width(group_reach), obs_law.width(row_reach)
        rows = rows.resized(n_atoms)

        log_pi = group_law.draw_log_given(cluster_sizes(clusters, n_clusters), upper)
        prior = (log_pi + group_law.offset(n_clusters)).expand(-1, clusters.shape[1], -1)
        if group_reach is not None:
            prior = prior.masked_fill(torch.arange(n_clusters) > group_reach[..., None], NEVER)
        by_cluster = self._move_one_group(rows.counts, clusters, prior, lower)
        log_omega = obs_law.draw_log_given(by_cluster, lower).clamp_(min=NEVER)
        clusters = draw_categorical(torch.baddbmm(prior, rows.counts, log_omega.mT))

        own = log_omega.gather(1, clusters[..., None].expand_as(rows.counts))
        rows = self.draw_labels(rows, own + obs_law.offset(n_atoms), row_reach)
        return NestedState(rows, clusters, upper, lower, log_pi[:, 0], log_omega), acceptance

    def split_or_merge(self, state: NestedState) -> tuple[NestedState, Acceptance]:
        # An untruncated level must still end in two empty labels after a split.
        rows = state.rows.resized(state.rows.counts.shape[2] + (not self.obs_law.truncated))
        log_pi = pad(state.log_pi, (0, int(not self.group_law.truncated)), value=NEVER)
        upper = Clustering(state.clusters, log_pi.shape[1], self.group_law, state.upper)
        move = SplitMerge(self.blocks, self.family(rows), self.obs_law, upper)
        (rows, clusters, lower), acceptance = move.attempt(rows, state.lower)
        assert clusters is not None
        return state._replace(rows=rows, clusters=clusters, lower=lower, log_pi=log_pi), acceptance

    def _update_collapsed(self, state: NestedState) -> tuple[NestedState, Acceptance]:
        """Update the labels' order and each law's `hyper`, with all weights integrated out."""
        rows, clusters, n_clusters = state.rows, state.clusters, state.log_pi.shape[1]
        sizes = cluster_sizes(clusters, n_clusters)
        order, group_swaps = self.group_law.relabel(sizes, state.upper)
        if order is not None:
            clusters, sizes = order.argsort(1).gather(1, clusters), sizes.gather(2, order[:, None])
        by_cluster = pool(rows.counts, clusters, n_clusters)
        order, obs_swaps = self.obs_law.relabel(by_cluster, state.lower)
        if order is not None:
            rows = rows.reordered(order)
            by_cluster = by_cluster.gather(2, order[:, None].expand_as(by_cluster))
        upper, group_walk = self.group_law.draw_hyper(sizes, state.upper)
        lower, obs_walk = self.obs_law.draw_hyper(by_cluster, state.lower)
        acceptance = {f"group_{name}": x for name, x in (group_swaps | group_walk).items()}
        acceptance |= {f"obs_{name}": x for name, x in (obs_swaps | obs_walk).items()}
        return state._replace(rows=rows, clusters=clusters, upper=upper, lower=lower), acceptance

    def _move_one_group(
        self, counts: Tensor, clusters: Tensor, prior: Tensor, hyper: Tensor
    ) -> Tensor:
        """Redraw one group's cluster with ω integrated out, and return the counts by cluster.

        An empty group cluster's ω is a prior draw, which hardly ever suits a group of many rows, so
        without this step new group clusters would almost never appear.
        """
        group = int(torch.randint(clusters.shape[1], ()))
        own, others = counts[:, group, None], pool(counts, clusters, prior.shape[2])
        others.scatter_add_(1, clusters[:, group, None, None].expand_as(own), -own)
        cluster = draw_categorical(prior[:, group] + self.obs_law.log_joining(others, own, hyper))
        return others.scatter_add_(1, cluster[:, None, None].expand_as(own), own)

    def traced(self, state: NestedState) -> Tensors:
        sizes = cluster_sizes(state.clusters, state.log_pi.shape[1])[:, 0]
        traced = {"n_group_clusters": (sizes > 0).sum(1)}
        levels = ("group", self.group_law, state.upper), ("obs", self.obs_law, state.lower)
        for name, law, hyper in levels:
            traced[f"{name}_concentration"] = hyper[:, 0]
            if isinstance(law, Telescoping):
                traced[f"n_{name}_components"] = hyper[:, 1]
        return traced

    def weights(self, state: NestedState, chain: int, atoms: Tensor) -> ClusteredWeights:
        """The empty group clusters are lumped into one, whose weights are their average."""
        pi, omega = state.log_pi[chain].exp(), lump(state.log_omega[chain].exp(), atoms)
        labels = state.clusters[chain]
        held = labels.bincount(minlength=len(pi)) > 0
        others = (pi * ~held + TINY) @ omega
        return ClusteredWeights(
            omega=torch.cat([omega[held], others[None] / others.sum()]),
            pi=lump(pi, held),
            membership=(held.cumsum(0) - 1)[labels].short(),
        )
