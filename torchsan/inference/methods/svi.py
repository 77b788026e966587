"""Stochastic variational inference: mini-batch steps, and then a `review` of all the rows."""

import math
import time
from dataclasses import dataclass, replace

from torchsan.data.grouped import GroupedData
from torchsan.formats import checkpoint
from torchsan.inference.engine.minibatches import MiniBatchSampler
from torchsan.inference.engine.packing import pack_factors, unpack_factors
from torchsan.inference.engine.state import Factors
from torchsan.inference.events import ELBO_PER_ROW, HELD_OUT
from torchsan.inference.job import Job
from torchsan.inference.methods.review import review
from torchsan.inference.methods.svi_steps import batch_score, take_step
from torchsan.inference.posterior.variational import Optimum
from torchsan.inference.search import stages
from torchsan.inference.search.settings import SearchSettings
from torchsan.inference.settings import SVI

# For the progress estimate only.
USUAL_STEPS = 40
USUAL_FULL_SWEEPS = 3


@dataclass(frozen=True)
class SviPosition:
    tag = checkpoint.SVI
    step: int = 0
    idle_windows: int = 0  # in a row, without a gain
    rounds: int = 0  # of moves on all the rows
    running_elbo: float | None = None
    best_held_out: float | None = None


def solve(job: Job, method: SVI) -> Optimum:
    data = job.blocks.data
    settings = SearchSettings.of(method)
    sizes = settings.stage_sizes(data.sample.n_rows)[: settings.svi_stages]
    most_steps = _most_steps(method, data)
    step_rows = 2 * min(USUAL_STEPS, most_steps) * min(method.batch_rows, data.n_rows)
    progress = job.reporter.progress_estimate
    progress.plan(
        [*stages.usual_rows(sizes, settings), step_rows, USUAL_FULL_SWEEPS * data.total_rows]
    )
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
        converged = position.idle_windows >= (method.patience or settings.svi_idle_windows)
        out_of_steps = position.step >= most_steps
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
    before = q
    running_elbo = position.running_elbo
    last = min(position.step + n_steps, _most_steps(method, job.blocks.data))
    for step in range(position.step, last):
        began = time.perf_counter()
        batch = batches.draw(job.random.svi_batch(step))
        size = method.step_size or (step + method.delay) ** -method.forgetting
        q, elbo = take_step(q, batch, job.blocks.over_batch(batch), size)
        running_elbo = elbo if running_elbo is None else running_elbo + size * (elbo - running_elbo)
        scalars = {
            ELBO_PER_ROW: running_elbo / n_rows,
            "svi/step_size": size,
            "svi/rows_per_second": len(batch.index) / (time.perf_counter() - began),
        }
        job.reporter.report_factors("mini-batches", scalars, q)
    position = replace(position, step=last, running_elbo=running_elbo)
    if method.patience is not None:
        return q, _judged_by_held_out_rows(job, method, q, position)
    batch = batches.draw(job.random.svi_check(last))
    blocks = job.blocks.over_batch(batch)
    gain = batch_score(q, batch, blocks) - batch_score(before, batch, blocks)
    idle_windows = 0 if gain > method.tolerance * n_rows else position.idle_windows + 1
    return q, replace(position, idle_windows=idle_windows)


def _judged_by_held_out_rows(
    job: Job, method: SVI, q: Factors, position: SviPosition
) -> SviPosition:
    score = job.reporter.measure(q)[HELD_OUT]
    best = position.best_held_out
    if best is None or score > best + method.tolerance:
        return replace(position, idle_windows=0, best_held_out=score)
    return replace(position, idle_windows=position.idle_windows + 1)


def _most_steps(method: SVI, data: GroupedData) -> int:
    if method.epochs is None:
        return method.max_steps
    n_rows = data.total_rows
    return min(method.max_steps, math.ceil(method.epochs * n_rows / min(method.batch_rows, n_rows)))
