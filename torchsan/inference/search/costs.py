"""What a sweep must gain to be worth its time, since on real data the ELBO never stops rising.

Work is counted, never timed, so that a seed fixes the answer.
"""

from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.state import State
from torchsan.inference.search.settings import SearchSettings


def sweep_cost(state: State, blocks: Blocks, settings: SearchSettings) -> float:
    """In nats. It is low on small data, which is thus searched fully."""
    if is_saturated(state, settings):
        per_value = settings.saturated_cost
    else:
        per_value = min(settings.cost_of_work * blocks.work * state.n_atoms, settings.max_cost)
    return per_value * blocks.data.total_rows * blocks.data.n_features / settings.effort**2


def is_near_limit(state: State, settings: SearchSettings) -> bool:
    """Whether the limit L, more than the data, sets the number of atoms."""
    return state.n_atoms > max(1, settings.full_share * state.bound.obs_law.size)


def is_saturated(state: State, settings: SearchSettings) -> bool:
    """Whether the search should be brief, because the atoms only approximate the density.

    One arrangement of them is then as good as another. Extra effort asks for the full search, and
    discrete kernels always get it: their atoms are latent classes, which are the answer.
    """
    if settings.effort > 1 or settings.saturated_cost == 0 or state.bound.family.discrete:
        return False
    n_rows = float(state.factors.counts_by_cluster.sum())
    return (
        is_near_limit(state, settings)
        and settings.saturated_atoms <= state.n_atoms <= n_rows / settings.saturated_rows
        and state.statistics.shape[1] >= settings.saturated_statistics
    )
