"""One natural-gradient step on a mini-batch, and the ELBO that a mini-batch estimates."""

import torch
from torch import Tensor

from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.minibatches import MiniBatch
from torchsan.inference.engine.state import Factors
from torchsan.inference.engine.sweep import Totals, group_log_likelihoods, sweep
from torchsan.inference.methods.review import groups_are_small
from torchsan.weights.shared_base import BaseOfGroups

# Alternating updates of ξ with a small group's ρ, and with a group's own weights.
SMALL_GROUP_UPDATES = 3
OWN_WEIGHT_UPDATES = 4


def take_step(q: Factors, batch: MiniBatch, blocks: Blocks, size: float) -> tuple[Factors, float]:
    """The next factors, and the current ones' estimated ELBO."""
    step = _own_weights_step if q.bound.obs_law.per_group else _clustered_step
    return step(q, batch, blocks, size)


def batch_score(q: Factors, batch: MiniBatch, blocks: Blocks) -> float:
    """How well the factors explain the batch, scaled up to all rows. Higher is better."""
    if q.bound.obs_law.per_group:
        return _own_weights_estimate(q, batch, blocks)[1]
    return float(_group_logits(q, batch, blocks).logsumexp(1) @ batch.group_scale)


def batch_elbo(q: Factors, batch: MiniBatch, blocks: Blocks) -> float:
    """The ELBO of all rows under these factors, with each row's label given its group's."""
    if q.bound.obs_law.per_group:
        return batch_score(q, batch, blocks)
    no_rows = Factors(q.bound, *map(torch.zeros_like, (q.sizes, q.counts_by_cluster, q.statistics)))
    minus_kl = q.evidence_of(no_rows)
    return batch_score(q, batch, blocks) + batch.row_scale * blocks.log_base + minus_kl


def _clustered_step(
    q: Factors, batch: MiniBatch, blocks: Blocks, size: float
) -> tuple[Factors, float]:
    rho = _group_logits(q, batch, blocks).softmax(1)
    for _ in range(SMALL_GROUP_UPDATES if groups_are_small(batch.whole) else 1):
        target, rho, elbo = estimate(q, batch, blocks, rho)
    return blend(q, target, size), elbo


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
    elbo = q.evidence_of(target) + batch.row_scale * (totals.entropy + blocks.log_base)
    return target, rho, elbo + float(batch.group_scale @ torch.special.entr(rho).sum(1))


def blend(q: Factors, target: Factors, size: float) -> Factors:
    """The SVI step (`reference.svi_step`): a natural-gradient step averages the statistics."""
    sizes = q.sizes.lerp(target.sizes, size)
    counts = q.counts_by_cluster.lerp(target.counts_by_cluster, size)
    statistics = q.statistics.lerp(target.statistics, size)
    return Factors(q.bound.update(sizes, counts, statistics), sizes, counts, statistics)


def _group_logits(q: Factors, batch: MiniBatch, blocks: Blocks) -> Tensor:
    """log ρ (B, K') up to constants, with ξ summed out, scaled up to each group's full size."""
    rows = group_log_likelihoods(blocks, q.bound.family, q.natural, q.log_omega)
    return rows * batch.coverage + q.log_pi


def _own_weights_step(
    q: Factors, batch: MiniBatch, blocks: Blocks, size: float
) -> tuple[Factors, float]:
    """Between steps the factors hold only the sum of the groups' counts."""
    _, law, family = q.bound
    assert isinstance(law, BaseOfGroups)
    totals, elbo = _own_weights_estimate(q, batch, blocks)
    target = law.stepped(totals.counts * batch.coverage, batch.group_scale)
    batch_counts = batch.row_scale * totals.counts.sum(0, keepdim=True)
    counts = q.counts_by_cluster.sum(0, keepdim=True).lerp(batch_counts, size)
    statistics = q.statistics.lerp(batch.row_scale * totals.statistics, size)
    bound = q.bound._replace(obs_law=law.blended(target, size), family=family.update(statistics))
    return Factors(bound, q.sizes, counts, statistics), elbo


def _own_weights_estimate(q: Factors, batch: MiniBatch, blocks: Blocks) -> tuple[Totals, float]:
    """Update ξ and the groups' weights in turn, from the mean weights: ξ's sums, and q's ELBO."""
    _, law, family = q.bound
    counts = q.counts_by_cluster.sum(0, keepdim=True)
    for _ in range(OWN_WEIGHT_UPDATES):
        log_weights = law.expected_log(counts).expand(len(batch.groups), -1)
        totals = sweep(blocks, family, q.natural, log_weights)
        counts = totals.counts * batch.coverage
    change = ((batch.row_scale * totals.statistics - q.statistics) * q.natural).sum()
    elbo = float(q.atom_evidence.sum() + change + law.evidence(counts) @ batch.group_scale)
    elbo += family.shared_term() + law.concentration_term()
    return totals, elbo + batch.row_scale * (totals.entropy + blocks.log_base)
