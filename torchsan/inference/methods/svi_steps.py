"""One stochastic step, for groups that fall into clusters and for groups with their own weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.inference.engine.batches import MiniBatch
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.state import Factors
from torchsan.inference.engine.sweep import Totals, group_log_likelihoods, sweep
from torchsan.weights.shared_base import BaseOfGroups

SMALL_GROUP_ROWS = 30  # below this a group's ρ is soft
# Of a group's own weights with its ξ. They start at the mean, and each turn closes most of the gap.
OWN_WEIGHT_TURNS = 4


class Stepper(NamedTuple):
    """`step` gives the next factors and an estimate of these ones' ELBO. `score` compares two."""

    step: Callable[[Factors, MiniBatch, Blocks, float], tuple[Factors, float]]
    score: Callable[[Factors, MiniBatch, Blocks], float]

    @classmethod
    def of(cls, q: Factors) -> "Stepper":
        if isinstance(q.bound.obs_law, BaseOfGroups):
            return cls(_own_weights_step, _own_weights_score)
        return cls(_clustered_step, _clustered_score)


def groups_are_small(data: GroupedData) -> bool:
    """A small group's ρ is soft, and needs more than one turn with ξ to settle."""
    return data.n_rows < SMALL_GROUP_ROWS * data.n_groups


def _clustered_step(
    q: Factors, batch: MiniBatch, blocks: Blocks, size: float
) -> tuple[Factors, float]:
    rho = _scores(q, batch, blocks).softmax(1)
    for _ in range(3 if groups_are_small(batch.whole) else 1):
        target, rho, elbo = estimate(q, batch, blocks, rho)
    return blend(q, target, size), elbo


def _clustered_score(q: Factors, batch: MiniBatch, blocks: Blocks) -> float:
    return float(_scores(q, batch, blocks).logsumexp(1) @ batch.group_scale)


def estimate(
    q: Factors, batch: MiniBatch, blocks: Blocks, rho: Tensor
) -> tuple[Factors, Tensor, float]:
    """Update ξ and then ρ on a batch: the factors that would follow, that ρ, and q's ELBO."""
    totals = sweep(blocks, q.bound.family, q.natural, rho @ q.log_omega)
    rho = q.assign_groups(totals.counts * batch.coverage)
    target = Factors(
        q.bound,
        batch.group_scale @ rho,
        batch.row_scale * rho.T @ totals.counts,
        batch.row_scale * totals.statistics,
    )
    elbo = scored_under(q, target) + batch.row_scale * (totals.entropy + blocks.log_base)
    return target, rho, elbo + float(batch.group_scale @ torch.special.entr(rho).sum(1))


def scored_under(q: Factors, other: Factors) -> float:
    """The ELBO's evidences for the other's statistics, if the global factors stayed at q."""
    exchanged = (
        ((other.sizes - q.sizes) * q.log_pi).sum()
        + ((other.counts_by_cluster - q.counts_by_cluster) * q.log_omega).sum()
        + ((other.statistics - q.statistics) * q.natural).sum()
    )
    return float(exchanged) + sum(q.evidence_parts().values())


def blend(q: Factors, target: Factors, size: float) -> Factors:
    """A natural-gradient step is a weighted average of statistics."""
    blended = [
        getattr(q, name).lerp(getattr(target, name), size)
        for name in ("sizes", "counts_by_cluster", "statistics")
    ]
    return Factors(q.bound.update(*blended), *blended)


def _scores(q: Factors, batch: MiniBatch, blocks: Blocks) -> Tensor:
    """log ρ (B, K') up to constants, with ξ summed out, as if each group were there whole."""
    rows = group_log_likelihoods(blocks, q.bound.family, q.natural, q.log_omega)
    return rows * batch.coverage + q.log_pi


def _own_weights_step(
    q: Factors, batch: MiniBatch, blocks: Blocks, size: float
) -> tuple[Factors, float]:
    """Between steps the factors hold only the sum of the groups' counts."""
    law, totals = q.bound.obs_law, _own_weights_totals(q, batch, blocks)
    assert isinstance(law, BaseOfGroups)
    target = law.stepped(totals.counts * batch.coverage, batch.group_scale)
    counts = q.counts_by_cluster.sum(0, True).lerp(
        batch.row_scale * totals.counts.sum(0, True), size
    )
    statistics = q.statistics.lerp(batch.row_scale * totals.statistics, size)
    bound = q.bound._replace(
        obs_law=law.blended(target, size), family=q.bound.family.update(statistics)
    )
    stepped = replace(q, bound=bound, counts_by_cluster=counts, statistics=statistics)
    return stepped, _own_weights_elbo(q, batch, blocks, totals)


def _own_weights_score(q: Factors, batch: MiniBatch, blocks: Blocks) -> float:
    return _own_weights_elbo(q, batch, blocks, _own_weights_totals(q, batch, blocks))


def _own_weights_totals(q: Factors, batch: MiniBatch, blocks: Blocks) -> Totals:
    law, family = q.bound.obs_law, q.bound.family
    log_weights = law.expected_log(q.counts_by_cluster.sum(0, True)).expand(len(batch.groups), -1)
    for turn in range(1, OWN_WEIGHT_TURNS + 1):
        totals = sweep(blocks, family, q.natural, log_weights)
        if turn < OWN_WEIGHT_TURNS:
            log_weights = law.expected_log(totals.counts * batch.coverage)
    return totals


def _own_weights_elbo(q: Factors, batch: MiniBatch, blocks: Blocks, totals: Totals) -> float:
    law, family = q.bound.obs_law, q.bound.family
    exchanged = ((batch.row_scale * totals.statistics - q.statistics) * q.natural).sum()
    weights = law.evidence(totals.counts * batch.coverage) @ batch.group_scale
    elbo = float(q.atom_evidence.sum() + exchanged + weights) + family.shared_term()
    return elbo + law.concentration_term() + batch.row_scale * (totals.entropy + blocks.log_base)
