"""Stochastic variational inference, with a review of the clustering on all rows between runs."""

import time
from typing import NamedTuple

import torch
from torch import Tensor

from torchsan.inference.engine import cavi
from torchsan.inference.engine.batches import Batches, MiniBatch
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.events import Progress, summarise
from torchsan.inference.engine.job import Job
from torchsan.inference.engine.packing import pack_factors, unpack_factors
from torchsan.inference.engine.state import Factors, State
from torchsan.inference.engine.sweep import group_log_likelihoods, sweep
from torchsan.inference.posterior.variational import Optimum
from torchsan.inference.search import stages
from torchsan.inference.search.local import Search
from torchsan.inference.search.schedule import REVIEW_MOVES
from torchsan.inference.settings import SVI

WINDOW = 10  # steps between checks of the stopping rule
QUIET_WINDOWS = 2  # one alone may be a batch's noise
START_STAGES = 2  # of the search; a third would cost as much as the steps
SMALL_GROUP_ROWS = 30  # below this a group's ρ is soft
MOST_REVIEWS = 10  # each takes several passes over all rows
USUAL_STEPS, USUAL_REVIEW = 40, 7  # the second in passes; only the gauge reads these


class Stepping(NamedTuple):
    step: int = 0
    quiet: int = 0  # windows in a row without a gain
    reviews: int = 0
    running_elbo: float | None = None


def solve(job: Job, method: SVI) -> Optimum:
    data = job.blocks.data
    job.resumer.expect(stages.Searching, Stepping)
    position, tensors = job.resumer.restore(Stepping)
    sizes = stages.stage_sizes(data.n_rows, method.effort)[:START_STAGES]
    gauge, batch_rows = job.reporter.gauge, min(method.batch_rows, data.n_rows)
    usual = 2 * min(USUAL_STEPS, method.max_steps) * batch_rows, USUAL_REVIEW * data.n_rows
    gauge.plan([*stages.usual_rows(sizes, method.effort), *usual])
    if tensors:
        q = unpack_factors(tensors, job.bound_model())
    else:
        q = job.initial or stages.search_in_stages(job, sizes, method.effort).factors
        q = q.scaled_to(data.n_groups, data.n_rows).reopened(
            data.n_rows / float(q.counts_by_cluster.sum())
        )
    batches = Batches(data, method.batch_rows)
    gauge.enter(len(sizes), lambda: 2 * batches.rows_drawn)
    while True:
        job.resumer.offer(position, pack_factors(q))
        if position.quiet < QUIET_WINDOWS and position.step < method.max_steps:
            q, position = _window(job, method, batches, q, position)
            continue
        gauge.enter(len(sizes) + 1, job.blocks.rows_swept)
        state, changed = _review(job, method, q, position.reviews)
        if not changed or position.reviews + 1 >= MOST_REVIEWS or position.step >= method.max_steps:
            return Optimum(state, position.quiet >= QUIET_WINDOWS and not changed)
        q, position = state.factors, position._replace(quiet=0, reviews=position.reviews + 1)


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
    elbo = _scored_under(q, target) + batch.row_scale * (totals.entropy + blocks.log_base)
    return target, rho, elbo + float(batch.group_scale @ torch.special.entr(rho).sum(1))


def _scored_under(q: Factors, other: Factors) -> float:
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


def _groups_are_small(job: Job) -> bool:
    """A small group's ρ is soft, and needs more than one turn with ξ to settle."""
    return job.blocks.data.n_rows < SMALL_GROUP_ROWS * job.blocks.data.n_groups


def _window(
    job: Job, method: SVI, batches: Batches, q: Factors, position: Stepping
) -> tuple[Factors, Stepping]:
    """WINDOW steps; then the factors before and after are compared on one fresh batch."""
    data, before, running = job.blocks.data, q, position.running_elbo
    last = min(position.step + WINDOW, method.max_steps)
    for step in range(position.step, last):
        began = time.perf_counter()
        batch = batches.draw(job.random.svi_batch(step))
        blocks = job.blocks.over_batch(batch)
        rho = _scores(q, batch, blocks).softmax(1)
        for _ in range(3 if _groups_are_small(job) else 1):
            target, rho, elbo = estimate(q, batch, blocks, rho)
        size = (step + method.delay) ** -method.forgetting
        q = blend(q, target, size)
        running = elbo if running is None else running + size * (elbo - running)
        scalars = {
            "elbo_per_row": running / data.n_rows,
            "svi/running_elbo": running,
            "svi/step_size": size,
            "svi/rows_per_second": len(batch.index) / (time.perf_counter() - began),
        }
        job.reporter.tell(
            Progress("mini-batches", scalars | summarise(q), q, done=job.reporter.gauge.read())
        )
    batch = batches.draw(job.random.svi_check(last))
    blocks = job.blocks.over_batch(batch)
    old, new = (_scores(x, batch, blocks).logsumexp(1) @ batch.group_scale for x in (before, q))
    gained = new - old > method.tolerance * data.n_rows
    return q, Stepping(last, 0 if gained else position.quiet + 1, position.reviews, running)


def _review(job: Job, method: SVI, q: Factors, turn: int) -> tuple[State, bool]:
    """The exact state of all rows after the moves that its statistics promise; and if any won."""
    blocks, least_gain = job.blocks, method.tolerance * job.blocks.data.n_rows
    state = cavi.adopt(q, blocks)
    job.reporter.tell_state("reviewing all rows", state, blocks)
    # If all the rows left the factors where the batches had them, another pass would gain little.
    correction = sum(state.factors.evidence_parts().values()) - _scored_under(q, state.factors)
    if correction > least_gain or _groups_are_small(job):
        adopted, state = state, cavi.step(state, blocks)
        if state.elbo - adopted.elbo > least_gain:
            state, _ = cavi.converge(state, blocks, least_gain, 30)
        job.reporter.tell_state("reviewing all rows", state, blocks)
    state = state.with_adapted_prior()
    search = Search(job, blocks, "reviewing all rows", patience=0, cycles=2)
    moved = search.round(state, REVIEW_MOVES, job.random.svi_review(turn))
    return moved, (moved.cluster_ids, moved.atom_ids) != (state.cluster_ids, state.atom_ids)
