"""Coordinate ascent, and its acceleration."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from torch import Tensor

from torchsan.common.floors import TINY
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.layouts import initial_state
from torchsan.inference.engine.observers import SweepObserver
from torchsan.inference.engine.state import Factors, State

CYCLE = 3  # sweeps in a cycle of SQUAREM
SHRINK_LIMIT = 0.2  # an extrapolation leaves at least this share of any count or probability


def step(
    state: State,
    blocks: Blocks,
    factors: Factors | None = None,
    observer: SweepObserver | None = None,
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


def init_from_globals(
    q: Factors, blocks: Blocks, observer: SweepObserver | None = None, rho: Tensor | None = None
) -> State:
    """The state of these rows under global factors from elsewhere, and ρ from `infer_groups`."""
    if q.bound.obs_law.per_group:  # all these groups start at the mean weights
        q = replace(q, counts_by_cluster=q.counts_by_cluster.sum(0, keepdim=True))
    if rho is None:
        rho = infer_groups(q, blocks)
    state = initial_state(q.bound, rho, q.counts_by_cluster, q.statistics)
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
        velocity, curvature = _differences(
            [state.counts_on_device, first.counts_on_device, second.counts_on_device]
        )
        length = min(max(_norm(velocity) / (_norm(curvature) + TINY), 1.0), longest)
        del velocity, curvature  # with many groups they are large
        third = step(_extrapolate([state, first, second], length), blocks)
        if third.elbo >= second.elbo:
            state = third
            if length == longest:
                longest *= 2
        else:
            state = second
            longest = max(length / 2, 2.0)
        yield state


def _norm(values: Tensor) -> float:
    return float(np.linalg.norm(values.numpy()) if values.is_cpu else values.norm())


def _differences(path: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The first and second differences of three values, on the device of the last."""
    x0, x1, x2 = (x.to(path[-1].device) for x in path)
    velocity = x1 - x0
    return velocity, (x2 - x1).sub_(velocity)


def _extrapolate(states: list[State], length: float) -> State:
    """SQUAREM's step from three successive states. It works in place, since ρ may be large."""

    def extrapolated(path: list[Tensor]) -> Tensor:
        velocity, curvature = _differences(path)
        origin = path[0].to(velocity.device)
        return curvature.mul_(length**2).add_(velocity, alpha=2 * length).add_(origin)

    def limited(values: Tensor, last: Tensor) -> Tensor:
        """A weight that reached zero would never recover."""
        return values.div_(SHRINK_LIMIT).clamp_(min=last).mul_(SHRINK_LIMIT)

    last = states[-1]
    counts = extrapolated([state.counts_on_device for state in states])
    statistics = extrapolated([state.statistics for state in states])
    rho = limited(extrapolated([state.rho_on_device for state in states]), last.rho_on_device)
    is_possible = last.bound.family.evidence(statistics).isfinite()
    is_possible &= (counts.sum(0) > SHRINK_LIMIT * last.counts_on_device.sum(0)).cpu()
    return last.replace(
        rho=rho.div_(rho.sum(1, keepdim=True)),
        counts=limited(counts, last.counts_on_device),
        statistics=statistics.where(is_possible[:, None], last.statistics),
    )


def converge(
    state: State, blocks: Blocks, least_gain: float, max_iterations: int
) -> tuple[State, bool]:
    """Accelerated CAVI until a cycle gains less than `least_gain`; and whether that happened."""
    for improved in islice(accelerate(state, blocks), -(-max_iterations // CYCLE)):
        if improved.elbo - state.elbo < least_gain:
            return improved, True
        state = improved
    return state, False
