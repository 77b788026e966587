"""The Gibbs sampler of the nested models. Its two levels make it blocked, slice or telescoping."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsan.floors import NEVER, TINY
from torchsan.inference.engine.packing import Tensors
from torchsan.inference.methods.mcmc.levels import Level, Telescoping
from torchsan.inference.methods.mcmc.rows import draw_categorical
from torchsan.inference.methods.mcmc.sampler import Sampler, lump
from torchsan.inference.methods.mcmc.steps import reorder_atoms, resize_atoms


@dataclass
class NestedSampler(Sampler):
    upper: Level  # of π
    lower: Level  # of each ω

    def initial(self, start: Tensors) -> Tensors:
        n_chains = len(start["clusters"])
        state = resize_atoms(start, self.lower.width(self.lower.reach(start["labels"])))
        width = self.upper.width(self.upper.reach(start["clusters"]))
        return state | {
            "upper": self.upper.initial(n_chains),
            "lower": self.lower.initial(n_chains),
            "log_pi": torch.zeros(n_chains, width, dtype=torch.float64),
        }

    def step(self, state: Tensors) -> Tensors:
        state = self._update_collapsed(state)
        group_reach, row_reach = (
            self.upper.reach(state["clusters"]),
            self.lower.reach(state["labels"]),
        )
        n_clusters, n_atoms = self.upper.width(group_reach), self.lower.width(row_reach)
        state = resize_atoms(state, n_atoms)
        counts, clusters = state["counts"], state["clusters"]

        log_pi = self.upper.draw_log(_sizes(clusters, n_clusters), state["upper"])
        prior = (log_pi + self.upper.offset(n_clusters)).expand(-1, clusters.shape[1], -1)
        if group_reach is not None:
            prior = prior.masked_fill(torch.arange(n_clusters) > group_reach[..., None], NEVER)
        counts_by_cluster = self._move_one_group(state, prior)
        log_omega = self.lower.draw_log(counts_by_cluster, state["lower"]).clamp_(min=NEVER)
        clusters = draw_categorical(torch.baddbmm(prior, counts, log_omega.mT))

        own = log_omega.gather(1, clusters[..., None].expand_as(counts))
        state = self.draw_labels(state, own + self.lower.offset(n_atoms), row_reach)
        return state | {"clusters": clusters, "log_pi": log_pi[:, 0], "log_omega": log_omega}

    def _update_collapsed(self, state: Tensors) -> Tensors:
        """With all weights integrated out: the order of the labels, and each level's `hyper`."""
        n_clusters = state["log_pi"].shape[1]
        clusters, sizes = state["clusters"], _sizes(state["clusters"], n_clusters)
        if (order := self.upper.relabel(sizes, state["upper"])) is not None:
            clusters, sizes = order.argsort(1).gather(1, clusters), sizes.gather(2, order[:, None])
        counts_by_cluster = _pool(state["counts"], clusters, n_clusters)
        if (order := self.lower.relabel(counts_by_cluster, state["lower"])) is not None:
            state = reorder_atoms(state, order)
            counts_by_cluster = counts_by_cluster.gather(
                2, order[:, None].expand_as(counts_by_cluster)
            )
        return state | {
            "clusters": clusters,
            "upper": self.upper.update(sizes, state["upper"]),
            "lower": self.lower.update(counts_by_cluster, state["lower"]),
        }

    def _move_one_group(self, state: Tensors, prior: Tensor) -> Tensor:
        """Redraw one group's cluster with ω integrated out, and return the pooled counts.

        An empty cluster's ω is a prior draw, which hardly ever suits a group of many rows, so
        without this step new clusters would all but never open.
        """
        counts, clusters, n_clusters = state["counts"], state["clusters"], prior.shape[2]
        group = int(torch.randint(clusters.shape[1], ()))
        own = counts[:, group, None]
        counts_by_cluster = _pool(counts, clusters, n_clusters)
        counts_by_cluster.scatter_add_(1, clusters[:, group, None, None].expand_as(own), -own)
        joining = self.lower.log_joining(counts_by_cluster, own, state["lower"])
        cluster = draw_categorical(prior[:, group] + joining)
        return counts_by_cluster.scatter_add_(1, cluster[:, None, None].expand_as(own), own)

    def traced(self, state: Tensors) -> Tensors:
        sizes = _sizes(state["clusters"], state["log_pi"].shape[1])[:, 0]
        traced = {"n_group_clusters": (sizes > 0).sum(1)}
        for name, level, hyper in ("group", self.upper, "upper"), ("obs", self.lower, "lower"):
            traced[f"{name}_concentration"] = state[hyper][:, 0]
            if isinstance(level, Telescoping):
                traced[f"n_{name}_components"] = state[hyper][:, 1]
        return traced

    def weights(self, state: Tensors, chain: int, atoms: Tensor) -> Tensors:
        pi, omega = state["log_pi"][chain].exp(), lump(state["log_omega"][chain].exp(), atoms)
        labels = state["clusters"][chain]
        held = labels.bincount(minlength=len(pi)) > 0
        others = (pi * ~held + TINY) @ omega
        return {
            "pi": lump(pi, held),
            "omega": torch.cat([omega[held], others[None] / others.sum()]),
            "membership": (held.cumsum(0) - 1)[labels].short(),
        }


def _sizes(clusters: Tensor, n_clusters: int) -> Tensor:
    """(C, 1, K)."""
    return _pool(torch.ones(*clusters.shape, 1, dtype=torch.float64), clusters, n_clusters).mT


def _pool(counts: Tensor, clusters: Tensor, n_clusters: int) -> Tensor:
    """(C, K, L)."""
    counts_by_cluster = counts.new_zeros(len(counts), n_clusters, counts.shape[2])
    return counts_by_cluster.scatter_add_(1, clusters[..., None].expand_as(counts), counts)
