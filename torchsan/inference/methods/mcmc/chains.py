"""The chain driver: burn-in, thinning, traces, kept draws and checkpoints.

Every draw leaves a few numbers in the traces. Only `kept_draws` of them are kept whole, with the
labels of at most TRACKED_ROWS rows, so memory does not grow as draws × rows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import pad

from torchsan.common.draws import Acceptance, seeded
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.events import Progress
from torchsan.inference.engine.job import Job
from torchsan.inference.engine.packing import Tensors, nest, pack_prior, unnest, unpack_prior
from torchsan.inference.methods.mcmc.nested import NestedSampler
from torchsan.inference.methods.mcmc.sampler import ChainState, Sampler
from torchsan.inference.methods.mcmc.starts import starting_labels, starting_states
from torchsan.inference.posterior.sampled import ChainOutput, KeptDraw
from torchsan.inference.posterior.weights import pack_weights, unpack_weights
from torchsan.inference.settings import Gibbs
from torchsan.models.settings import Model, TwoLevelModel

TRACKED_ROWS = 10_000
SEGMENT = 50  # iterations between points to resume from
MOST_REPORTS = 500


class ChainPosition(NamedTuple):
    iteration: int = 0
    n_kept: int = 0


@dataclass
class Record:
    """What the chains have left so far."""

    traces: Tensors
    acceptance: Acceptance
    kept: list[KeptDraw]

    @classmethod
    def unpack(cls, stored: Tensors, n_kept: int) -> "Record":
        kept = [
            KeptDraw(own["statistics"], own["labels"], unpack_weights(own), unnest("shared", own))
            for own in (unnest(f"kept.{i}", stored) for i in range(n_kept))
        ]
        return cls(unnest("traces", stored), unnest("acceptance", stored), kept)

    def pack(self, first_kept: int) -> Tensors:
        """Kept draws never change, so those before `first_kept` need not be packed again."""
        packed = nest("traces", self.traces) | nest("acceptance", self.acceptance)
        for i, draw in enumerate(self.kept[first_kept:], first_kept):
            own = {"statistics": draw.statistics, "labels": draw.labels}
            packed |= nest(
                f"kept.{i}", own | pack_weights(draw.weights) | nest("shared", draw.shared)
            )
        return packed

    def extend_traces(self, draws: list[Tensors]) -> None:
        for name in draws[0] if draws else ():
            new = torch.stack([values[name] for values in draws], 1).double()
            self.traces[name] = torch.cat([self.traces.get(name, new[:, :0]), new], 1)


def make_sampler(model: Model, name: str, blocks: Blocks) -> Sampler:
    if (own := model.own_sampler(name, blocks)) is not None:
        return own
    assert isinstance(model, TwoLevelModel)
    return NestedSampler(blocks, *model.sampled_laws(name))


def solve(job: Job, method: Gibbs) -> ChainOutput:
    sampler = make_sampler(job.model, method.sampler, job.blocks)
    n_rows, total = job.blocks.data.n_rows, method.burn_in + method.draws * method.thin
    rng = job.random.tracked_rows()
    tracked = np.sort(rng.choice(n_rows, min(n_rows, TRACKED_ROWS), replace=False))
    per_chain = min(method.draws, -(-method.kept_draws // method.chains))
    to_keep = set(np.linspace(method.draws - 1, 0, per_chain).round().astype(int).tolist())

    job.resumer.expect(ChainPosition)
    position, stored = job.resumer.restore(ChainPosition)
    record = Record.unpack(stored, position.n_kept)
    with seeded(job.random.chain_start()):
        if resumed := unnest("state", stored):
            state = sampler.unpack(resumed)
        else:
            starts = starting_states(job, method)
            state = sampler.initial(*starting_labels(job, starts))
            stored = pack_prior(starts[0].bound.family.for_sampler())
    job.blocks.family = unpack_prior(stored, job.blocks.family)  # which samplers and draws read
    for first in range(position.iteration, total, SEGMENT):
        # A segment has its own seed, so a checkpoint needs no generator state.
        with seeded(job.random.chain_segment(first)):
            draws = []
            for iteration in range(first, min(first + SEGMENT, total)):
                state, acceptance = advance(sampler, state, iteration, method.split_merge_every)
                for name, counted in acceptance.items() if iteration >= method.burn_in else ():
                    record.acceptance[name] = record.acceptance.get(name, 0) + counted
                draw, off_beat = divmod(iteration + 1 - method.burn_in, method.thin)
                if draw > 0 and not off_beat:
                    draws.append(_traced(sampler, state))
                    if draw - 1 in to_keep:
                        record.kept += [
                            _keep(sampler, state, c, tracked) for c in range(method.chains)
                        ]
                if iteration % -(-total // MOST_REPORTS) == 0:
                    scalars = _scalars(_traced(sampler, state), record.acceptance, n_rows)
                    phase = "burn-in" if iteration < method.burn_in else "sampling"
                    job.reporter.tell(Progress(phase, scalars, done=iteration / total))
        record.extend_traces(draws)
        stored = stored | nest("state", sampler.pack(state)) | record.pack(position.n_kept)
        position = ChainPosition(min(first + SEGMENT, total), len(record.kept))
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


def _keep(sampler: Sampler, state: ChainState, chain: int, tracked: np.ndarray) -> KeptDraw:
    rows = state.rows
    atoms = rows.counts[chain].sum(0) > 0
    return KeptDraw(
        statistics=pad(rows.statistics[chain, atoms], (0, 0, 0, 1)),
        labels=(atoms.cumsum(0) - 1)[rows.labels[chain, tracked].long()].short(),
        weights=sampler.weights(state, chain, atoms),
        shared={name: x[chain].clone() for name, x in rows.shared.items()},
    )


TAGS = {
    "n_group_clusters": "clusters/groups",
    "n_obs_clusters": "clusters/observations",
    "group_concentration": "concentration/groups",
    "obs_concentration": "concentration/observations",
}


def _scalars(traced: Tensors, acceptance: Acceptance, n_rows: int) -> dict[str, float]:
    """Means over the chains, each chain's own log-likelihood, and the acceptance rates so far."""
    fits = traced["log_likelihood"].tolist()
    scalars = {
        TAGS.get(name, f"sampler/{name}"): float(x.double().mean()) for name, x in traced.items()
    }
    scalars |= {f"chains/{chain}": fit for chain, fit in enumerate(fits[:8])}
    scalars |= {f"acceptance/{name}": float(x[0] / x[1]) for name, x in acceptance.items() if x[1]}
    return scalars | {"log_likelihood_per_row": sum(fits) / len(fits) / n_rows}
