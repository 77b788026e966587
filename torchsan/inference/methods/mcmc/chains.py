"""The chain driver: burn-in, thinning, traces, kept draws and checkpoints.

Every draw leaves a few numbers in the traces. Only `kept_draws` of them are kept whole, with the
labels of at most TRACKED_ROWS rows, so memory does not grow as draws × rows.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsan.inference.engine.events import Progress
from torchsan.inference.engine.job import Job
from torchsan.inference.engine.packing import Tensors, nest, unnest
from torchsan.inference.methods.mcmc.choice import make_sampler
from torchsan.inference.methods.mcmc.sampler import Sampler
from torchsan.inference.methods.mcmc.starts import starting_labels
from torchsan.inference.settings import Gibbs
from torchsan.randomness import seeded

TRACKED_ROWS = 10_000
SEGMENT = 50  # iterations between points to resume from
MOST_REPORTS = 500


class ChainPosition(NamedTuple):
    iteration: int = 0
    n_kept: int = 0


class ChainOutput(NamedTuple):
    traces: Tensors  # each (chains, draws)
    kept: list[Tensors]  # a Mixture's own tensors, `shared.*`, and the tracked rows' `labels`
    tracked: np.ndarray  # sorted rows


def solve(job: Job, method: Gibbs) -> ChainOutput:
    sampler = make_sampler(job.model, method.sampler, job.blocks)
    n_rows, total = job.blocks.data.n_rows, method.burn_in + method.draws * method.thin
    tracked = np.sort(
        job.random.tracked_rows().choice(n_rows, min(n_rows, TRACKED_ROWS), replace=False)
    )
    per_chain = min(method.draws, -(-method.kept_draws // method.chains))
    to_keep = set(np.linspace(method.draws - 1, 0, per_chain).round().astype(int).tolist())

    job.resumer.expect(ChainPosition)
    position, stored = job.resumer.restore(ChainPosition)
    state, traces = unnest("state", stored), unnest("traces", stored)
    kept = [unnest(f"kept.{i}", stored) for i in range(position.n_kept)]
    if not state:
        with seeded(job.random.chain_start()):
            state = sampler.initial(starting_labels(job, method))
    for first in range(position.iteration, total, SEGMENT):
        # A segment has its own seed, so a checkpoint needs no generator state.
        with seeded(job.random.chain_segment(first)):
            recorded = []
            for iteration in range(first, min(first + SEGMENT, total)):
                state = sampler.step(state)
                draw, off_beat = divmod(iteration + 1 - method.burn_in, method.thin)
                if draw > 0 and not off_beat:
                    recorded.append(_traced(sampler, state))
                    if draw - 1 in to_keep:
                        kept += [_keep(sampler, state, c, tracked) for c in range(method.chains)]
                if iteration % -(-total // MOST_REPORTS) == 0:
                    _report(job, _traced(sampler, state), iteration, total, method.burn_in)
        for name in recorded[0] if recorded else ():
            new = torch.stack([values[name] for values in recorded], 1).double()
            traces = traces | {name: torch.cat([traces.get(name, new[:, :0]), new], 1)}
        stored = stored | nest("state", state) | nest("traces", traces)
        for i in range(position.n_kept, len(kept)):
            stored |= nest(f"kept.{i}", kept[i])
        position = ChainPosition(min(first + SEGMENT, total), len(kept))
        job.resumer.offer(position, stored)
    return ChainOutput(traces, kept, tracked)


def _traced(sampler: Sampler, state: Tensors) -> Tensors:
    n_atoms = (state["counts"].sum(1) > 0).sum(1)
    return {"log_likelihood": state["log_likelihood"], "n_obs_clusters": n_atoms} | sampler.traced(
        state
    )


def _keep(sampler: Sampler, state: Tensors, chain: int, tracked: np.ndarray) -> Tensors:
    """One chain's state on its occupied atoms, and one empty atom that stands for the rest."""
    atoms = state["counts"][chain].sum(0) > 0
    return {
        "statistics": pad(state["statistics"][chain, atoms], (0, 0, 0, 1)),
        "labels": (atoms.cumsum(0) - 1)[state["labels"][chain, tracked].long()].short(),
        **sampler.weights(state, chain, atoms),
        **nest("shared", {name: x[chain].clone() for name, x in unnest("shared", state).items()}),
    }


TAGS = {
    "n_group_clusters": "clusters/groups",
    "n_obs_clusters": "clusters/observations",
    "group_concentration": "concentration/groups",
    "obs_concentration": "concentration/observations",
}


def _report(job: Job, traced: dict[str, Tensor], iteration: int, total: int, burn_in: int) -> None:
    """Means over the chains, and each chain's own log-likelihood."""
    fits = traced["log_likelihood"].tolist()
    scalars = {
        TAGS.get(name, f"sampler/{name}"): float(x.double().mean()) for name, x in traced.items()
    }
    scalars |= {f"chains/{chain}": fit for chain, fit in enumerate(fits[:8])}
    scalars["log_likelihood_per_row"] = sum(fits) / len(fits) / job.blocks.data.n_rows
    job.reporter.tell(
        Progress("burn-in" if iteration < burn_in else "sampling", scalars, done=iteration / total)
    )
