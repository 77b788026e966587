"""Stochastic variational inference: mini-batch steps, and then a `review` of all the rows."""

import time
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsan.formats import checkpoint
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.minibatches import MiniBatch, MiniBatchSampler
from torchsan.inference.engine.packing import pack_factors, unpack_factors
from torchsan.inference.engine.state import Factors
from torchsan.inference.engine.sweep import Totals, group_log_likelihoods, sweep
from torchsan.inference.events import Progress, factor_scalars
from torchsan.inference.job import Job
from torchsan.inference.methods.review import groups_are_small, review
from torchsan.inference.posterior.variational import Optimum
from torchsan.inference.search import stages
from torchsan.inference.search.settings import SearchSettings
from torchsan.inference.settings import SVI
from torchsan.weights.shared_base import BaseOfGroups

# For the progress estimate only.
USUAL_STEPS = 40
USUAL_FULL_SWEEPS = 3
# Alternating updates of ξ with a small group's ρ, and with a group's own weights.
SMALL_GROUP_UPDATES = 3
OWN_WEIGHT_UPDATES = 4


@dataclass(frozen=True)
class SviPosition:
    tag = checkpoint.SVI
    step: int = 0
    idle_windows: int = 0  # in a row, without a gain
    rounds: int = 0  # of moves on all the rows
    running_elbo: float | None = None


def solve(job: Job, method: SVI) -> Optimum:
    data = job.blocks.data
    settings = SearchSettings.of(method)
    sizes = settings.stage_sizes(data.sample.n_rows)[: settings.svi_stages]
    step_rows = 2 * min(USUAL_STEPS, method.max_steps) * min(method.batch_rows, data.n_rows)
    progress = job.reporter.progress_estimate
    progress.plan([*stages.usual_rows(sizes, settings), step_rows, USUAL_FULL_SWEEPS * data.n_rows])
    job.resumer.expect(stages.SearchPosition, SviPosition)
    position, tensors = job.resumer.restore(SviPosition)
    if tensors:
        q = unpack_factors(tensors, job.bound_model())
    else:
        q = job.initial or stages.search_in_stages(job, sizes, settings).factors
        scale = data.total_weight / float(q.counts_by_cluster.sum())
        q = q.scaled_to(data.n_groups, data.total_weight).with_pseudo_counts(scale)
    batches = MiniBatchSampler(data, method.batch_rows)
    progress.enter(len(sizes), lambda: 2 * batches.rows_drawn)
    while True:
        job.resumer.offer(position, pack_factors(q))
        converged = position.idle_windows >= settings.svi_idle_windows
        out_of_steps = position.step >= method.max_steps
        if not (converged or out_of_steps):
            q, position = _run_window(job, method, settings.svi_window, batches, q, position)
            continue
        progress.enter(len(sizes) + 1, job.blocks.rows_swept)
        state, changed, labels = review(job, method, settings, q, position.rounds)
        position = replace(position, idle_windows=0, rounds=position.rounds + 1)
        if not changed or out_of_steps or position.rounds >= settings.svi_max_rounds:
            return Optimum(state, converged and not changed, rows=labels)
        q = state.factors


def _run_window(
    job: Job,
    method: SVI,
    n_steps: int,
    batches: MiniBatchSampler,
    q: Factors,
    position: SviPosition,
) -> tuple[Factors, SviPosition]:
    """Take some steps, and then compare the factors before and after on one fresh batch."""
    n_rows = job.blocks.data.total_weight
    own_weights = isinstance(q.bound.obs_law, BaseOfGroups)
    take_step = _own_weights_step if own_weights else _clustered_step
    score = _own_weights_score if own_weights else _clustered_score
    before = q
    running_elbo = position.running_elbo
    last = min(position.step + n_steps, method.max_steps)
    for step in range(position.step, last):
        began = time.perf_counter()
        batch = batches.draw(job.random.svi_batch(step))
        size = (step + method.delay) ** -method.forgetting
        q, elbo = take_step(q, batch, job.blocks.over_batch(batch), size)
        running_elbo = elbo if running_elbo is None else running_elbo + size * (elbo - running_elbo)
        scalars = {
            "elbo_per_row": running_elbo / n_rows,
            "svi/running_elbo": running_elbo,
            "svi/step_size": size,
            "svi/rows_per_second": len(batch.index) / (time.perf_counter() - began),
        }
        done = job.reporter.progress_estimate.read()
        job.reporter.report(Progress("mini-batches", scalars | factor_scalars(q), q, done=done))
    batch = batches.draw(job.random.svi_check(last))
    blocks = job.blocks.over_batch(batch)
    gain = score(q, batch, blocks) - score(before, batch, blocks)
    idle_windows = 0 if gain > method.tolerance * n_rows else position.idle_windows + 1
    return q, SviPosition(last, idle_windows, position.rounds, running_elbo)


def _clustered_step(
    q: Factors, batch: MiniBatch, blocks: Blocks, size: float
) -> tuple[Factors, float]:
    """The next factors, and the current ones' estimated ELBO."""
    rho = _group_logits(q, batch, blocks).softmax(1)
    for _ in range(SMALL_GROUP_UPDATES if groups_are_small(batch.whole) else 1):
        target, rho, elbo = estimate(q, batch, blocks, rho)
    return blend(q, target, size), elbo


def _clustered_score(q: Factors, batch: MiniBatch, blocks: Blocks) -> float:
    return float(_group_logits(q, batch, blocks).logsumexp(1) @ batch.group_scale)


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


def _own_weights_score(q: Factors, batch: MiniBatch, blocks: Blocks) -> float:
    return _own_weights_estimate(q, batch, blocks)[1]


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
