"""Coordinate ascent, and its acceleration."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from torch import Tensor

from torchsan.common.floors import TINY
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.fused import Watcher
from torchsan.inference.engine.layouts import initial_state
from torchsan.inference.engine.state import Factors, State

CYCLE = 3
SHRINK_LIMIT = 0.2


def step(
    state: State,
    blocks: Blocks,
    factors: Factors | None = None,
    observer: Watcher | None = None,
) -> State:
    """One iteration: ξ, then ρ, then every global factor. The ELBO never falls.

    If `factors` is given, ξ and ρ are updated from it, not from the state's own. The result is
    still a valid state with an exact ELBO, but that ELBO may be lower.
    """
    state = state.update_local_factors(blocks, factors or state.factors, observer)
    return state.with_updated_hyperparameters()


def infer_groups(q: Factors, blocks: Blocks) -> Tensor:
    """ρ (J, K') from the global factors alone, with ξ summed out."""
    if q.bound.obs_law.per_group:
        return q.sizes.new_ones(blocks.data.n_groups, 1)
    return q.infer_groups(blocks)


def adopt(q: Factors, blocks: Blocks, observer: Watcher | None = None) -> State:
    """The state of these rows under global factors that came from elsewhere."""
    if q.bound.obs_law.per_group:  # all these groups start at the mean weights
        q = replace(q, counts_by_cluster=q.counts_by_cluster.sum(0, keepdim=True))
    state = initial_state(q.bound, infer_groups(q, blocks), q.counts_by_cluster, q.statistics)
    return step(state, blocks, q, observer)


def accelerate(state: State, blocks: Blocks) -> Iterator[State]:
    """CAVI with SQUAREM (Varadhan and Roland, 2008), yielding after each cycle of CYCLE sweeps.

    Two steps show where the statistics are heading; a third starts from far along that path, and
    is kept only if its ELBO is higher.
    """
    longest = 4.0
    while True:
        first = step(state, blocks)
        second = step(first, blocks)
        velocity, curvature = map(_norm, _differences(*_along("held_counts", state, first, second)))
        length = min(max(velocity / (curvature + TINY), 1.0), longest)
        third = step(_extrapolate(state, first, second, length), blocks)
        if third.elbo >= second.elbo:
            state, longest = third, longest * 2 if length == longest else longest
        else:
            state, longest = second, max(length / 2, 2.0)
        yield state


def _norm(values: Tensor) -> float:
    return float(np.linalg.norm(values.numpy()) if values.is_cpu else values.norm())


def _along(name: str, *path: State) -> list[Tensor]:
    """One array of each of these states, on the device where the last one has it."""
    device = getattr(path[-1], name).device
    return [getattr(state, name).to(device) for state in path]


def _differences(x0: Tensor, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    velocity = x1 - x0
    return velocity, (x2 - x1).sub_(velocity)


def _extrapolate(origin: State, first: State, second: State, length: float) -> State:
    def ahead(name: str) -> Tensor:  # in place, since with many groups these are large
        path = _along(name, origin, first, second)
        velocity, curvature = _differences(*path)
        return curvature.mul_(length**2).add_(velocity, alpha=2 * length).add_(path[0])

    def held_up(values: Tensor, last: Tensor) -> Tensor:
        return values.div_(SHRINK_LIMIT).clamp_(min=last).mul_(SHRINK_LIMIT)

    # Limit how far anything shrinks in one jump: a weight that reaches zero never recovers.
    counts, statistics = ahead("held_counts"), ahead("statistics")
    rho = held_up(ahead("held_rho"), second.held_rho)
    possible = second.bound.family.evidence(statistics).isfinite()
    possible &= (counts.sum(0) > SHRINK_LIMIT * second.held_counts.sum(0)).cpu()
    return second.replace(
        rho=rho.div_(rho.sum(1, keepdim=True)),
        counts=held_up(counts, second.held_counts),
        statistics=statistics.where(possible[:, None], second.statistics),
    )


def converge(
    state: State, blocks: Blocks, least_gain: float, max_iterations: int
) -> tuple[State, bool]:
    """Accelerated CAVI until a cycle gains less than `least_gain`; and whether that happened."""
    for improved in islice(accelerate(state, blocks), -(-max_iterations // CYCLE)):
        gain, state = improved.elbo - state.elbo, improved
        if gain < least_gain:
            return state, True
    return state, False
