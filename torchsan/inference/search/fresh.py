"""A start for training by gradients, which cannot merge or split as the search does."""

import numpy as np
import torch
from torch.nn.functional import one_hot

from torchsan.common.floors import TINY
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.layouts import surrogate
from torchsan.inference.engine.minibatches import subsample
from torchsan.inference.engine.starts import from_surrogate, kmeans, kmeans_start
from torchsan.inference.engine.state import BoundModel, State
from torchsan.inference.job import Streams
from torchsan.inference.search.local import reorder
from torchsan.inference.search.settings import SearchSettings
from torchsan.models.settings import Model

TRIED_NUMBERS = 16  # of atoms, and of group clusters, from 1 to their limit
CONCENTRATION_STEPS = 20  # they take no sweep
REPEATS = 3  # of k-means, for each number


def fresh_start(model: Model, blocks: Blocks, seed: int) -> State:
    """The k-means partition of rows and groups with the highest ELBO, over many numbers of each."""
    bound = BoundModel(*model.variational().laws(), blocks.family)
    shared = surrogate(bound)
    rng = Streams(seed).start(0)
    sample = blocks.over(subsample(blocks.data, SearchSettings().first_stage_rows, rng))
    best: State | None = None
    for n_atoms in _numbers(min(shared.obs_law.size, sample.data.n_rows)):
        state = cavi.step(kmeans_start(shared, sample, 1, n_atoms, rng), sample)
        state = _with_best_clusters(state, sample, rng)
        if best is None or state.elbo > best.elbo:
            best = state
    assert best is not None
    if shared is not bound:
        return from_surrogate(best, bound, blocks)
    state = reorder(cavi.init_from_globals(best.factors, blocks).with_adapted_prior())
    for _ in range(CONCENTRATION_STEPS):
        state = state.with_updated_hyperparameters()
    return state


def _with_best_clusters(state: State, blocks: Blocks, rng: np.random.Generator) -> State:
    if state.bound.obs_law.per_group:
        return state
    roots = (state.counts / state.counts.sum(1, keepdim=True).clamp(min=TINY)).sqrt()
    states = []
    for n_clusters in np.unique(_numbers(min(state.bound.group_law.size, len(roots)))):
        rho = one_hot(kmeans(roots, n_clusters, rng)).to(torch.float64)
        states.append(state.select_clusters([0] * rho.shape[1], rho))
    return cavi.step(reorder(max(states, key=lambda state: state.elbo)), blocks)


def _numbers(most: int) -> list[int]:
    return (
        np.unique(np.geomspace(1, most, TRIED_NUMBERS).round().astype(int)).repeat(REPEATS).tolist()
    )
