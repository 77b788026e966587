"""The nested models' Gibbs sampler. Its weight laws make it blocked, slice or telescoping."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsan.common.draws import Acceptance, draw_categorical
from torchsan.common.floors import NEVER, TINY
from torchsan.formats import posterior as keys
from torchsan.inference.engine.packing import Tensors
from torchsan.inference.methods.mcmc.rows import (
    Assignments,
    cluster_sizes,
    pool,
    take_columns,
    take_rows,
)
from torchsan.inference.methods.mcmc.sampler import Sampler, lump
from torchsan.inference.methods.mcmc.split_and_merge import GroupLevel, SplitMerge
from torchsan.inference.posterior.mixture import ClusteredWeights
from torchsan.weights.dirichlet import Telescoping
from torchsan.weights.law import WeightLaw


class NestedState(NamedTuple):
    rows: Assignments
    clusters: Tensor  # (C, J)
    group_hyper: Tensor  # (C, 2): the `hyper` of π's law
    obs_hyper: Tensor  # (C, 2): that of ω's
    log_pi: Tensor  # (C, K)
    log_omega: Tensor  # (C, K, L)


@dataclass
class NestedSampler(Sampler[NestedState]):
    """Ishwaran and James's (2001) blocked sampler on two levels, with two collapsed steps."""

    state_type = NestedState
    state_schema = keys.NESTED_STATE

    group_law: WeightLaw
    obs_law: WeightLaw

    def initial(self, rows: Assignments, clusters: Tensor) -> NestedState:
        rows = rows.resized(self.obs_law.width(self.obs_law.reach(rows.labels)))
        n_clusters = self.group_law.width(self.group_law.reach(clusters))
        return self._initial_state(rows, clusters, n_clusters, rows.counts.shape[2])

    def step(self, state: NestedState) -> tuple[NestedState, Acceptance]:
        group_law = self.group_law
        obs_law = self.obs_law
        state, acceptance = self._update_collapsed(state)
        group_reach = group_law.reach(state.clusters)
        row_reach = obs_law.reach(state.rows.labels)
        n_clusters = group_law.width(group_reach)
        n_atoms = obs_law.width(row_reach)
        rows = state.rows.resized(n_atoms)

        sizes = cluster_sizes(state.clusters, n_clusters)
        log_pi = group_law.draw_log_given(sizes, state.group_hyper)
        prior = (log_pi + group_law.offset(n_clusters)).expand(-1, state.clusters.shape[1], -1)
        if group_reach is not None:
            prior = prior.masked_fill(torch.arange(n_clusters) > group_reach[..., None], NEVER)
        by_cluster = self._move_one_group(rows.counts, state.clusters, prior, state.obs_hyper)
        log_omega = obs_law.draw_log_given(by_cluster, state.obs_hyper).clamp_(min=NEVER)
        clusters = draw_categorical(torch.baddbmm(prior, rows.counts, log_omega.mT))

        log_weights = take_rows(log_omega, clusters) + obs_law.offset(n_atoms)
        rows = self.draw_labels(rows, log_weights, row_reach)
        state = state._replace(rows=rows, clusters=clusters)
        return state._replace(log_pi=log_pi[:, 0], log_omega=log_omega), acceptance

    def split_or_merge(self, state: NestedState) -> tuple[NestedState, Acceptance]:
        # An untruncated level must still end in two empty labels after a split.
        if not self.obs_law.truncated:
            state = state._replace(rows=state.rows.resized(state.rows.counts.shape[2] + 1))
        if not self.group_law.truncated:
            state = state._replace(log_pi=pad(state.log_pi, (0, 1), value=NEVER))
        level = GroupLevel(state.clusters, state.log_pi.shape[1], self.group_law, state.group_hyper)
        move = SplitMerge(self.blocks, self.family(state.rows), self.obs_law, level)
        (rows, clusters, obs_hyper), acceptance = move.attempt(state.rows, state.obs_hyper)
        assert clusters is not None
        return state._replace(rows=rows, clusters=clusters, obs_hyper=obs_hyper), acceptance

    def _initial_state(
        self, rows: Assignments, clusters: Tensor, n_clusters: int, n_atoms: int
    ) -> NestedState:
        """The first step draws the weights, so only their shapes matter."""
        n_chains = len(clusters)
        group_hyper = self.group_law.initial_hyper(n_chains)
        obs_hyper = self.obs_law.initial_hyper(n_chains)
        log_omega = rows.counts.new_zeros(n_chains, n_clusters, n_atoms)
        return NestedState(rows, clusters, group_hyper, obs_hyper, log_omega[..., 0], log_omega)

    def _update_collapsed(self, state: NestedState) -> tuple[NestedState, Acceptance]:
        """Update the labels' order and each law's `hyper`, with all weights integrated out."""
        rows, clusters, group_hyper, obs_hyper, log_pi, log_omega = state
        n_clusters = log_pi.shape[1]
        order, group_swaps = self.group_law.relabel(
            cluster_sizes(clusters, n_clusters), group_hyper
        )
        if order is not None:
            clusters = order.argsort(1).gather(1, clusters)
        by_cluster = pool(rows.counts, clusters, n_clusters)
        order, obs_swaps = self.obs_law.relabel(by_cluster, obs_hyper)
        if order is not None:
            rows = rows.reordered(order)
            by_cluster = take_columns(by_cluster, order)
        sizes = cluster_sizes(clusters, n_clusters)
        group_hyper, group_walk = self.group_law.draw_hyper(sizes, group_hyper)
        obs_hyper, obs_walk = self.obs_law.draw_hyper(by_cluster, obs_hyper)
        acceptance = {f"group_{name}": x for name, x in (group_swaps | group_walk).items()}
        acceptance |= {f"obs_{name}": x for name, x in (obs_swaps | obs_walk).items()}
        return NestedState(rows, clusters, group_hyper, obs_hyper, log_pi, log_omega), acceptance

    def _move_one_group(
        self, counts: Tensor, clusters: Tensor, prior: Tensor, hyper: Tensor
    ) -> Tensor:
        """Redraw one group's cluster with ω integrated out, and return the counts by cluster.

        An empty group cluster's ω is a prior draw, which hardly ever suits a group of many rows, so
        without this step new group clusters would almost never appear.
        """
        group = int(torch.randint(clusters.shape[1], ()))
        mover = counts[:, group, None]
        others = pool(counts, clusters, prior.shape[2])
        others.scatter_add_(1, clusters[:, group, None, None].expand_as(mover), -mover)
        cluster = draw_categorical(prior[:, group] + self.obs_law.log_joining(others, mover, hyper))
        return others.scatter_add_(1, cluster[:, None, None].expand_as(mover), mover)

    def traced(self, state: NestedState) -> Tensors:
        sizes = cluster_sizes(state.clusters, state.log_pi.shape[1])[:, 0]
        traced = {"n_group_clusters": (sizes > 0).sum(1)}
        levels = (
            ("group", self.group_law, state.group_hyper),
            ("obs", self.obs_law, state.obs_hyper),
        )
        for name, law, hyper in levels:
            traced[f"{name}_concentration"] = hyper[:, 0]
            if isinstance(law, Telescoping):
                traced[f"n_{name}_components"] = hyper[:, 1]
        return traced

    def weights(self, state: NestedState, chain: int, atoms: Tensor) -> ClusteredWeights:
        """The empty group clusters are lumped into one, whose weights are their average."""
        pi = state.log_pi[chain].exp()
        omega = lump(state.log_omega[chain].exp(), atoms)
        labels = state.clusters[chain]
        occupied = labels.bincount(minlength=len(pi)) > 0
        others = (pi * ~occupied + TINY) @ omega
        return ClusteredWeights(
            omega=torch.cat([omega[occupied], others[None] / others.sum()]),
            pi=lump(pi, occupied),
            membership=(occupied.cumsum(0) - 1)[labels].short(),
        )
