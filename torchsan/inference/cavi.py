"""Coordinate ascent, and its acceleration."""

from collections.abc import Iterator

import torch

from torchsan.inference.blocks import Blocks
from torchsan.inference.state import Factors, State
from torchsan.inference.sweep import Observer, group_log_likelihoods, sweep


def step(
    state: State,
    blocks: Blocks,
    factors: Factors | None = None,
    observer: Observer | None = None,
) -> State:
    """One iteration: ξ, then ρ, then every global factor. The ELBO never falls.

    Other `factors` than the state's own may set ξ and ρ. The result is still a valid state with
    an exact ELBO, which may then be lower.
    """
    q = factors or state.factors
    totals = sweep(blocks, q.priors.family, q.natural, state.rho @ q.log_omega, observer)
    return state.replace(
        rho=q.assign_groups(totals.counts),
        counts=totals.counts,
        statistics=totals.statistics,
        row_entropy=float(totals.entropy),
        log_base=blocks.log_base,
    ).with_updated_priors()


def infer_groups(q: Factors, blocks: Blocks) -> torch.Tensor:
    """ρ (J, K') from the global factors alone, with ξ summed out."""
    scores = group_log_likelihoods(blocks, q.priors.family, q.natural, q.log_omega)
    return scores.add_(q.log_pi).softmax(1)


def adopt(q: Factors, blocks: Blocks, observer: Observer | None = None) -> State:
    """The state of these rows under global factors that came from elsewhere."""
    rho = infer_groups(q, blocks)
    return step(State.initial(q.priors, rho, q.pooled, q.statistics), blocks, q, observer)


def iterate(state: State, blocks: Blocks) -> Iterator[State]:
    """Plain CAVI, without end."""
    while True:
        state = step(state, blocks)
        yield state
