"""Stochastic variational inference: mini-batch steps, then a "review" by moves on all the rows."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.formats import checkpoint
from torchsan.inference.engine import cavi
from torchsan.inference.engine.batches import Batches, MiniBatch
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.packing import pack_factors, unpack_factors
from torchsan.inference.engine.state import Factors, State
from torchsan.inference.engine.sweep import Totals, group_log_likelihoods, sweep
from torchsan.inference.events import Progress, summarise
from torchsan.inference.job import Job
from torchsan.inference.posterior.variational import Optimum
from torchsan.inference.search import stages
from torchsan.inference.search.local import Budget, Search
from torchsan.inference.search.moves.proposal import is_crowded
from torchsan.inference.search.schedule import CLUSTER_MOVES, REVIEW_MOVES
from torchsan.inference.settings import SVI
from torchsan.weights.shared_base import BaseOfGroups

WINDOW = 10  # steps between checks of the stopping rule
QUIET_WINDOWS = 2  # one alone may be a batch's noise
START_STAGES = 2  # of the search; a third would cost as much as the steps
MOST_REVIEWS = 10  # each takes several passes over all rows
USUAL_STEPS, USUAL_REVIEW = 40, 7  # steps, and passes a review; for the progress estimate only
SMALL_GROUP_ROWS = 30  # below this a group's ρ is soft
# Alternating updates of a group's own weights and its ξ. They converge fast from the mean weights.
OWN_WEIGHT_TURNS = 4


@dataclass(frozen=True)
class Stepping:
    step: int = 0
    quiet: int = 0  # windows in a row without a gain
    reviews: int = 0
    running_elbo: float | None = None

    tag = checkpoint.SVI


def solve(job: Job, method: SVI) -> Optimum:
    data = job.blocks.data
    job.resumer.expect(stages.Searching, Stepping)
    position, tensors = job.resumer.restore(Stepping)
    sizes = stages.stage_sizes(data.n_rows, method.effort)[:START_STAGES]
    progress, batch_rows = job.reporter.progress_estimate, min(method.batch_rows, data.n_rows)
    usual = 2 * min(USUAL_STEPS, method.max_steps) * batch_rows, USUAL_REVIEW * data.n_rows
    progress.plan([*stages.usual_rows(sizes, method.effort), *usual])
    if tensors:
        q = unpack_factors(tensors, job.bound_model())
    else:
        q = job.initial or stages.search_in_stages(job, sizes, method.effort).factors
        q = q.scaled_to(data.n_groups, data.total_weight).reopened(
            data.total_weight / float(q.counts_by_cluster.sum())
        )
    batches = Batches(data, method.batch_rows)
    progress.enter(len(sizes), lambda: 2 * batches.rows_drawn)
    while True:
        job.resumer.offer(position, pack_factors(q))
        if position.quiet < QUIET_WINDOWS and position.step < method.max_steps:
            q, position = _window(job, method, batches, q, position)
            continue
        progress.enter(len(sizes) + 1, job.blocks.rows_swept)
        state, changed = _review(job, method, q, position.reviews)
        if not changed or position.reviews + 1 >= MOST_REVIEWS or position.step >= method.max_steps:
            return Optimum(state, position.quiet >= QUIET_WINDOWS and not changed)
        q, position = state.factors, replace(position, quiet=0, reviews=position.reviews + 1)


def _window(
    job: Job, method: SVI, batches: Batches, q: Factors, position: Stepping
) -> tuple[Factors, Stepping]:
    """WINDOW steps; then the factors before and after are compared on one fresh batch."""
    data, before, running = job.blocks.data, q, position.running_elbo
    last, stepper = min(position.step + WINDOW, method.max_steps), Stepper.of(q)
    for step in range(position.step, last):
        began = time.perf_counter()
        batch = batches.draw(job.random.svi_batch(step))
        size = (step + method.delay) ** -method.forgetting
        q, elbo = stepper.step(q, batch, job.blocks.over_batch(batch), size)
        running = elbo if running is None else running + size * (elbo - running)
        scalars = {
            "elbo_per_row": running / data.total_weight,
            "svi/running_elbo": running,
            "svi/step_size": size,
            "svi/rows_per_second": len(batch.index) / (time.perf_counter() - began),
        }
        job.reporter.tell(
            Progress(
                "mini-batches",
                scalars | summarise(q),
                q,
                done=job.reporter.progress_estimate.read(),
            )
        )
    batch = batches.draw(job.random.svi_check(last))
    blocks = job.blocks.over_batch(batch)
    old, new = (stepper.score(x, batch, blocks) for x in (before, q))
    gained = new - old > method.tolerance * data.total_weight
    return q, Stepping(last, 0 if gained else position.quiet + 1, position.reviews, running)


def _review(job: Job, method: SVI, q: Factors, turn: int) -> tuple[State, bool]:
    """The state of all rows after the promising moves, and whether the steps should resume."""
    blocks, least_gain = job.blocks, method.tolerance * job.blocks.data.total_weight
    state, budget = cavi.adopt(q, blocks), Budget.of(blocks, method.effort)
    if is_crowded(state):  # the ELBO then never stops rising, so a pass must earn its price
        price = budget.price(state) * min(1, method.tolerance / SVI().tolerance)
        least_gain = max(least_gain, price)
    job.reporter.tell_state("reviewing all rows", state, blocks)
    if _may_gain(q, state, least_gain) or groups_are_small(blocks.data):
        adopted, state = state, cavi.step(state, blocks)
        if state.elbo - adopted.elbo > least_gain:
            state, _ = cavi.converge(state, blocks, least_gain, 30)
        job.reporter.tell_state("reviewing all rows", state, blocks)
    state = state.with_adapted_prior()
    search = Search(job, blocks, "reviewing all rows", patience=0, cycles=2, budget=budget)
    if groups_are_small(blocks.data) or is_crowded(state):  # any move may then seem to gain
        search.least_gain = least_gain
    kinds, classes = job.model.fixed_numbers()
    moves = [move for move in REVIEW_MOVES if not (kinds if move in CLUSTER_MOVES else classes)]
    moved = search.round(state, moves, job.random.svi_review(turn))
    changed = (moved.cluster_ids, moved.atom_ids) != (state.cluster_ids, state.atom_ids)
    return moved, changed and not budget.hurries(moved)


def _may_gain(q: Factors, adopted: State, least_gain: float) -> bool:
    """Whether another pass is worthwhile: only if the full data moved the batches' factors much.

    Always, if groups have their own weights: SVI does not keep those, and one pass is too few.
    """
    if q.bound.obs_law.per_group:
        return True
    found = adopted.factors
    return sum(found.evidence_parts().values()) - scored_under(q, found) > least_gain


class Stepper(NamedTuple):
    """`step` gives the next factors and the current ones' estimated ELBO. `score` ranks factors."""

    step: Callable[[Factors, MiniBatch, Blocks, float], tuple[Factors, float]]
    score: Callable[[Factors, MiniBatch, Blocks], float]

    @classmethod
    def of(cls, q: Factors) -> "Stepper":
        if isinstance(q.bound.obs_law, BaseOfGroups):
            return cls(_own_weights_step, _own_weights_score)
        return cls(_clustered_step, _clustered_score)


def groups_are_small(data: GroupedData) -> bool:
    """A small group's ρ is soft, and needs several alternating updates with ξ to converge."""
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
    change = (
        ((other.sizes - q.sizes) * q.log_pi).sum()
        + ((other.counts_by_cluster - q.counts_by_cluster) * q.log_omega).sum()
        + ((other.statistics - q.statistics) * q.natural).sum()
    )
    return float(change) + sum(q.evidence_parts().values())


def blend(q: Factors, target: Factors, size: float) -> Factors:
    """The SVI step (`reference.svi_step`): a natural-gradient step averages the statistics."""
    blended = [
        getattr(q, name).lerp(getattr(target, name), size)
        for name in ("sizes", "counts_by_cluster", "statistics")
    ]
    return Factors(q.bound.update(*blended), *blended)


def _scores(q: Factors, batch: MiniBatch, blocks: Blocks) -> Tensor:
    """log ρ (B, K') up to constants, with ξ summed out, scaled up to each group's full size."""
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
    change = ((batch.row_scale * totals.statistics - q.statistics) * q.natural).sum()
    weights = law.evidence(totals.counts * batch.coverage) @ batch.group_scale
    elbo = float(q.atom_evidence.sum() + change + weights) + family.shared_term()
    return elbo + law.concentration_term() + batch.row_scale * (totals.entropy + blocks.log_base)
