"""Where the chains start: at a variational fit and at other optima, or far apart."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsan.common.draws import draw_categorical
from torchsan.common.floors import NEVER
from torchsan.inference.engine import cavi
from torchsan.inference.engine.job import Job
from torchsan.inference.engine.packing import pack_shared
from torchsan.inference.engine.resuming import Resumer
from torchsan.inference.engine.starts import kmeans_start
from torchsan.inference.engine.state import BoundModel, State
from torchsan.inference.methods.mcmc.rows import Assignments, Atoms, draw_rows
from torchsan.inference.search import stages
from torchsan.inference.search.local import Search
from torchsan.inference.search.schedule import APART_STARTS
from torchsan.inference.settings import CAVI, Gibbs
from torchsan.kernels.family import Family

APART_ROUNDS = 4


def starting_states(job: Job, method: Gibbs) -> list[State]:
    """A variational state for each chain. A prior that is learned is learned here, once for all."""
    job = replace(job, resumer=Resumer())  # the start is quick, and is made again on resuming
    bound = job.bound_model()
    if method.start == "variational" or bound.family.adapts:
        best = stages.solve(job, CAVI(effort=method.effort, tolerance=1e-6)).state
        if method.start == "variational":
            n_apart = method.chains // 2 if method.apart is None else method.apart
            apart = [_apart_from(best, job, turn) for turn in range(n_apart)]
            return [best] * (method.chains - n_apart) + apart
        bound = bound._replace(family=best.bound.family)
    states = (_dispersed(job, bound, chain, method.chains) for chain in range(method.chains))
    return [_with_family(state, bound.family) for state in states]


def starting_labels(job: Job, states: list[State]) -> tuple[Assignments, Tensor]:
    """Each chain's own draw, from its state, of the rows' and the groups' labels."""
    n_atoms = max(state.n_atoms for state in states)
    clusters = torch.stack([draw_categorical(state.rho.log()) for state in states])
    natural, log_weights = [], []
    for state, own in zip(states, clusters, strict=True):
        q, missing = state.factors, n_atoms - state.n_atoms
        natural.append(torch.cat([q.natural, q.natural[:1].expand(missing, -1)]))
        log_weights.append(pad(state.log_weights_in(own), (0, missing), value=NEVER))
    family = states[0].bound.family
    shared = {name: x.expand(len(states), *x.shape) for name, x in pack_shared(family).items()}
    rows = draw_rows(job.blocks, Atoms(family, torch.stack(natural)), torch.stack(log_weights))
    return rows._replace(shared=shared), clusters


def _dispersed(job: Job, bound: BoundModel, chain: int, n_chains: int) -> State:
    """k-means, with as many clusters as are allowed in the first chain and fewer in each next."""
    share = 1 - chain / n_chains
    sizes = (max(1, round(share * law.size)) for law in (bound.group_law, bound.obs_law))
    return kmeans_start(
        bound, job.blocks, next(sizes), next(sizes), job.random.dispersed_start(chain)
    )


def _apart_from(best: State, job: Job, turn: int) -> State:
    """Another optimum: by merges from twice the clusters and atoms, or by splits from half of them.

    Without those moves a chain would start in no mode at all, and spend its length leaving.
    """
    bound, (factor, moves) = best.bound, APART_STARTS[turn % 2]
    sizes = (
        min(law.size, math.ceil(factor * n))
        for law, n in ((bound.group_law, best.n_clusters), (bound.obs_law, best.n_atoms))
    )
    rng, search = job.random.dispersed_start(turn), Search(job, job.blocks, "starts", 1, turn + 1)
    state = kmeans_start(bound, job.blocks, next(sizes), next(sizes), rng)
    state = search.settle(cavi.step(_with_family(state, bound.family), job.blocks))
    for _ in range(APART_ROUNDS):
        before, state = state, search.round(state, moves, rng)
        if state.counts.shape + state.rho.shape == before.counts.shape + before.rho.shape:
            break
    return _with_family(state, bound.family)


def _with_family(state: State, family: Family) -> State:
    """All the chains must have the same prior on the atoms."""
    return state.replace(bound=state.bound._replace(family=family))
