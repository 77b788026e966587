"""The chain driver: burn-in, thinning, traces, kept draws and checkpoints.

Every draw leaves a few numbers in the traces. Only `kept_draws` of them are kept whole, with the
labels of at most TRACKED_ROWS rows, so memory does not grow as draws × rows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsan.common.draws import Acceptance, draw_categorical, seeded
from torchsan.common.floors import NEVER
from torchsan.formats import checkpoint
from torchsan.formats import posterior as keys
from torchsan.inference.engine import cavi
from torchsan.inference.engine.packing import (
    Tensors,
    nest,
    pack_prior,
    pack_shared,
    unnest,
    unpack_prior,
)
from torchsan.inference.engine.starts import kmeans_start
from torchsan.inference.engine.state import BoundModel, State
from torchsan.inference.events import Progress, StopFit
from torchsan.inference.job import Job, Resumer
from torchsan.inference.methods.mcmc.rows import Assignments, Atoms, draw_rows
from torchsan.inference.methods.mcmc.sampler import ChainState, Sampler
from torchsan.inference.posterior.sampled import ChainOutput, KeptDraw, rates_of
from torchsan.inference.posterior.storage import pack_weights, unpack_weights
from torchsan.inference.search import stages
from torchsan.inference.search.local import Search
from torchsan.inference.search.schedule import DISTANT_STARTS
from torchsan.inference.settings import CAVI, Gibbs
from torchsan.kernels.family import Family

TRACKED_ROWS = 10_000
SEGMENT = 50  # iterations between points to resume from
MAX_REPORTS = 500
APART_ROUNDS = 4  # of the search, for a chain that starts at another optimum
# The monitors' names for what is traced. Anything else is `sampler/name`.
SCALAR_NAMES = {
    "n_group_clusters": "clusters/groups",
    "n_obs_clusters": "clusters/observations",
    "group_concentration": "concentration/groups",
    "obs_concentration": "concentration/observations",
}


@dataclass(frozen=True)
class ChainPosition:
    tag = checkpoint.SAMPLING
    iteration: int = 0
    n_kept: int = 0


@dataclass
class Record:
    """The chains' output so far."""

    traces: Tensors
    acceptance: Acceptance
    kept: list[KeptDraw]

    @classmethod
    def unpack(cls, stored: Tensors, n_kept: int) -> "Record":
        kept = []
        for i in range(n_kept):
            tensors = unnest(f"{keys.KEPT_DRAW}.{i}", stored)
            weights = unpack_weights(tensors)
            shared = unnest(keys.SHARED, tensors)
            kept.append(KeptDraw(weights=weights, shared=shared, **keys.KEPT_ATOMS.load(tensors)))
        return cls(unnest(keys.TRACES, stored), unnest(keys.ACCEPTANCE, stored), kept)

    def pack(self, first_kept: int) -> Tensors:
        """Kept draws never change, so those before `first_kept` need not be packed again."""
        packed = nest(keys.TRACES, self.traces) | nest(keys.ACCEPTANCE, self.acceptance)
        for i, draw in enumerate(self.kept[first_kept:], first_kept):
            tensors = keys.KEPT_ATOMS.dump(draw) | pack_weights(draw.weights)
            packed |= nest(f"{keys.KEPT_DRAW}.{i}", tensors | nest(keys.SHARED, draw.shared))
        return packed

    def count(self, acceptance: Acceptance) -> None:
        for name, counts in acceptance.items():
            self.acceptance[name] = self.acceptance.get(name, 0) + counts

    def extend_traces(self, draws: list[Tensors]) -> None:
        if not draws:
            return
        for name in draws[0]:
            new = torch.stack([values[name] for values in draws], 1).double()
            self.traces[name] = torch.cat([self.traces.get(name, new[:, :0]), new], 1)


def solve(job: Job, method: Gibbs, sampler: Sampler) -> ChainOutput:
    n_rows = job.blocks.data.n_rows
    n_iterations = method.burn_in + method.draws * method.thin
    report_every = math.ceil(n_iterations / MAX_REPORTS)
    rng = job.random.tracked_rows()
    tracked = np.sort(rng.choice(n_rows, min(n_rows, TRACKED_ROWS), replace=False))
    kept_per_chain = min(method.draws, math.ceil(method.kept_draws / method.chains))
    to_keep = set(np.linspace(method.draws - 1, 0, kept_per_chain).round().astype(int).tolist())

    job.resumer.expect(ChainPosition)
    position, stored = job.resumer.restore(ChainPosition)
    record = Record.unpack(stored, position.n_kept)
    with seeded(job.random.chain_start()):
        if resumed := unnest(keys.CHAIN_STATE, stored):
            state = sampler.unpack(resumed)
        else:
            starts = starting_states(job, method)
            state = sampler.initial(*starting_labels(job, starts))
            stored = pack_prior(starts[0].bound.family.for_sampler())
    job.blocks.family = unpack_prior(stored, job.blocks.family)  # the samplers read it from here
    for start in range(position.iteration, n_iterations, SEGMENT):
        stop = min(start + SEGMENT, n_iterations)
        draws = []
        # A segment has its own seed, so a checkpoint needs no generator state.
        with seeded(job.random.chain_segment(start)):
            for iteration in range(start, stop):
                state, acceptance = advance(sampler, state, iteration, method.split_merge_every)
                if iteration >= method.burn_in:
                    record.count(acceptance)
                    draw, since_last = divmod(iteration - method.burn_in, method.thin)
                    if since_last == method.thin - 1:
                        draws.append(_traced(sampler, state))
                        if draw in to_keep:
                            record.kept += _kept_draws(sampler, state, tracked)
                if iteration % report_every == 0:
                    scalars = _scalars(_traced(sampler, state), record.acceptance, n_rows)
                    phase = "burn-in" if iteration < method.burn_in else "sampling"
                    try:
                        job.reporter.report(Progress(phase, scalars, done=iteration / n_iterations))
                    except StopFit:  # the chains end here, and this draw is their last
                        record.extend_traces([*draws, _traced(sampler, state)])
                        record.kept += _kept_draws(sampler, state, tracked)
                        return ChainOutput(record.traces, record.acceptance, record.kept, tracked)
        record.extend_traces(draws)
        stored = stored | nest(keys.CHAIN_STATE, sampler.pack(state)) | record.pack(position.n_kept)
        position = ChainPosition(stop, len(record.kept))
        job.resumer.offer(position, stored)
    return ChainOutput(record.traces, record.acceptance, record.kept, tracked)


def advance(
    sampler: Sampler, state: ChainState, iteration: int, split_merge_every: int | None
) -> tuple[ChainState, Acceptance]:
    moves: Acceptance = {}
    if split_merge_every and iteration % split_merge_every == 0:
        state, moves = sampler.split_or_merge(state)
    state, steps = sampler.step(state)
    return state, moves | steps


def _traced(sampler: Sampler, state: ChainState) -> Tensors:
    common = {"log_likelihood": state.rows.log_likelihood, "n_obs_clusters": state.rows.n_occupied}
    return common | sampler.traced(state)


def _kept_draws(sampler: Sampler, state: ChainState, tracked: np.ndarray) -> Iterator[KeptDraw]:
    """Each chain's state, on its occupied atoms."""
    rows = state.rows
    for chain, occupied in enumerate(rows.counts.sum(1) > 0):
        yield KeptDraw(
            statistics=pad(rows.statistics[chain, occupied], (0, 0, 0, 1)),
            labels=(occupied.cumsum(0) - 1)[rows.labels[chain, tracked].long()].short(),
            weights=sampler.weights(state, chain, occupied),
            shared={name: value[chain].clone() for name, value in rows.shared.items()},
        )


def _scalars(traced: Tensors, acceptance: Acceptance, n_rows: int) -> dict[str, float]:
    """Means over the chains, each chain's own log-likelihood, and the acceptance rates so far."""
    scalars = {
        SCALAR_NAMES.get(name, f"sampler/{name}"): float(values.double().mean())
        for name, values in traced.items()
    }
    by_chain = traced["log_likelihood"].tolist()
    scalars |= {f"chains/{chain}": value for chain, value in enumerate(by_chain[:8])}
    scalars |= {f"acceptance/{name}": rate for name, rate in rates_of(acceptance).items()}
    return scalars | {"log_likelihood_per_row": sum(by_chain) / len(by_chain) / n_rows}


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
    natural = []
    log_weights = []
    for state, chain_clusters in zip(states, clusters, strict=True):
        missing = n_atoms - state.n_atoms
        atoms = state.factors.natural
        natural.append(torch.cat([atoms, atoms[:1].expand(missing, -1)]))
        log_weights.append(pad(state.log_weights_in(chain_clusters), (0, missing), value=NEVER))
    family = states[0].bound.family
    shared = {name: x.expand(len(states), *x.shape) for name, x in pack_shared(family).items()}
    rows = draw_rows(job.blocks, Atoms(family, torch.stack(natural)), torch.stack(log_weights))
    return rows._replace(shared=shared), clusters


def _dispersed(job: Job, bound: BoundModel, chain: int, n_chains: int) -> State:
    """k-means, with the most group clusters and atoms in chain 0, and fewer in each later one."""
    share = 1 - chain / n_chains
    n_clusters = max(1, round(share * bound.group_law.size))
    n_atoms = max(1, round(share * bound.obs_law.size))
    return kmeans_start(bound, job.blocks, n_clusters, n_atoms, job.random.dispersed_start(chain))


def _apart_from(best: State, job: Job, turn: int) -> State:
    """Another optimum: merge down from twice the best fit's K and L, or split up from half.

    Without those moves a chain would start far from any mode, and spend its whole run finding one.
    """
    bound = best.bound
    factor, moves = DISTANT_STARTS[turn % 2]
    n_clusters = min(bound.group_law.size, math.ceil(factor * best.n_clusters))
    n_atoms = min(bound.obs_law.size, math.ceil(factor * best.n_atoms))
    rng = job.random.dispersed_start(turn)
    search = Search(job, job.blocks, "starts", 1, turn + 1)
    state = kmeans_start(bound, job.blocks, n_clusters, n_atoms, rng)
    state = search.converge(cavi.step(_with_family(state, bound.family), job.blocks))
    for _ in range(APART_ROUNDS):
        before = state
        state = search.try_moves(state, moves, rng)
        if (state.n_clusters, state.n_atoms) == (before.n_clusters, before.n_atoms):
            break
    return _with_family(state, bound.family)


def _with_family(state: State, family: Family) -> State:
    """All the chains must have the same prior on the atoms."""
    return state.replace(bound=state.bound._replace(family=family))
