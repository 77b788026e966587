"""From a guide that Pyro has trained to labels for every group and row."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyro
import torch
from torch import Tensor

from torchsan.common.draws import SUMMARY_SEED, seeded
from torchsan.common.errors import InputError
from torchsan.common.floors import TINY
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import SMALL_CHUNK_ROWS
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.packing import Tensors, nest
from torchsan.inference.engine.state import BoundModel, State
from torchsan.inference.posterior.base import Solution
from torchsan.inference.posterior.labels import RowLabels
from torchsan.inference.posterior.trained import TrainedPosterior
from torchsan.inference.posterior.variational import Optimum, report_by_size
from torchsan.kernels.family import score_rows, sum_rows, tensor
from torchsan.models.program import Program
from torchsan.models.sites import Batch, Globals

FINAL_DRAWS = 200
LEAST_COUNT = 0.5  # the last atoms and group clusters are dropped if they have fewer members


class TrainedGuide(NamedTuple):
    """Where Pyro's SVI ended."""

    program: Program  # on the host
    parameters: Tensors
    means: Globals  # under the guide
    elbos: Sequence[float]  # of each step, if the loop was ours
    assigned: State  # the sums over the rows under the program's own likelihood

    @classmethod
    def of(cls, program: Program, elbos: Sequence[float], blocks: Blocks) -> "TrainedGuide":
        parameters = program.trained_parameters()
        fixed = on_host(program, parameters)
        means = _mean_of(fixed.draw_globals).first(*fixed.origin.counts_by_cluster.shape)
        means, assigned = _assign(fixed, means, blocks)
        return cls(fixed, parameters, means, elbos, assigned)

    def posterior(self, blocks: Blocks) -> TrainedPosterior:
        rows = RowLabels(blocks.data)
        for chunk in blocks.data.chunks(SMALL_CHUNK_ROWS):
            xi = _xi(self.program, self.means, self.assigned.rho, blocks.data, chunk)
            rows.record(chunk, xi)
        mixture, labels = report_by_size(self.assigned, rows)
        latents = nest("atoms", self.means.atoms) | nest("shared", self.means.shared)
        kind = type(self.program)
        return TrainedPosterior(
            mixtures=[mixture],
            labels=labels,
            elbo=self.assigned.elbo,
            converged=not self.elbos or _has_levelled_off(self.elbos),
            factors=self.assigned.factors,
            training=latents | {"elbo": tensor(self.elbos)},
            program_name=kind.dotted_name(),
            program_class=kind,
            origin=self.program.origin,
            parameters=self.parameters,
        )


def of_own_loop(program: Program, guide: Callable | None, blocks: Blocks) -> Solution:
    """For a program that the user has trained, with its own guide or another."""
    if guide is None:
        return TrainedGuide.of(program, (), blocks)
    if not program.is_conjugate:
        raise InputError(
            "A fit keeps a likelihood of your own only with the program's own guide. Train "
            "`program.guide`, or take your guide's draws with pyro.infer.Predictive."
        )
    batch = Batch.of(blocks.data, np.zeros(1, int)).moved(program.put)

    def draw() -> Globals:
        trace = pyro.poutine.trace(guide).get_trace(batch)
        return pyro.poutine.replay(program.sample_prior, trace)()

    fixed = on_host(program, program.trained_parameters())
    return Optimum(_assign(fixed, _mean_of(draw), blocks)[1], converged=True)


def on_host(program: Program, parameters: Tensors) -> Program:
    """A copy that later training leaves alone."""
    laws = program.group_law, program.obs_law
    return type(program)(*laws, program.host_family, *program.origin).trained_to(parameters)


def _has_levelled_off(elbos: Sequence[float]) -> bool:
    """Whether the last quarter of the steps is within noise of the quarter before it."""
    if len(elbos) < 20:
        return False
    earlier, later = np.array_split(elbos, 4)[2:]
    return bool(later.mean() - earlier.mean() < 3 * later.std() * np.sqrt(2 / len(later)))


@torch.no_grad()
def _mean_of(draw: Callable[[], Globals]) -> Globals:
    """On the host."""
    with seeded(SUMMARY_SEED):
        log_pi, log_omega, atoms, shared = zip(*(draw() for _ in range(FINAL_DRAWS)), strict=True)

    def mean(parts: Iterable[Tensor]) -> Tensor:
        return torch.stack(list(parts)).mean(0).to("cpu", torch.float64)

    return Globals(
        mean(log_pi),
        mean(log_omega),
        {name: mean(each[name] for each in atoms) for name in atoms[0]},
        {name: mean(each[name] for each in shared) for name in shared[0]},
    )


@torch.no_grad()
def _assign(program: Program, means: Globals, blocks: Blocks) -> tuple[Globals, State]:
    """Assign every group and row under the program's own likelihood, and sum up as a sweep does.

    The `means` come back without the group clusters and atoms that the state does not hold.
    """
    data = blocks.data
    scores = means.log_pi.repeat(data.n_groups, 1)
    for chunk in data.chunks(SMALL_CHUNK_ROWS):
        likelihoods = program.score_rows(means, data.rows(chunk)).softmax(1)
        by_cluster = (likelihoods @ means.log_omega.exp().T).clamp_(min=TINY).log()
        scores.index_add_(0, torch.from_numpy(data.chunk_groups(chunk)), by_cluster)
    n_clusters = _up_to_last_occupied(scores.softmax(1).sum(0))
    rho = scores[:, :n_clusters].softmax(1)
    means = means.first(n_clusters, means.log_omega.shape[1])

    chunks = list(data.chunks(SMALL_CHUNK_ROWS))
    sizes = torch.stack([_xi(program, means, rho, data, chunk).sum(1) for chunk in chunks]).sum(0)
    n_atoms = _up_to_last_occupied(sizes)
    means = means.first(n_clusters, n_atoms)

    family = program.host_family
    origin = program.origin.statistics
    statistics = origin.new_zeros(n_atoms, origin.shape[1])
    natural = family.expected_natural(torch.cat([origin, statistics])[:n_atoms])
    counts = rho.new_zeros(data.n_groups, n_atoms)
    entropy = 0.0
    for chunk in chunks:
        xi = _xi(program, means, rho, data, chunk)
        rows = data.rows(chunk)
        counts.index_add_(0, torch.from_numpy(data.chunk_groups(chunk)), xi.T)
        statistics += sum_rows(family, natural, rows, xi)
        entropy += float((torch.special.entr(xi) + xi * score_rows(family, natural, rows)).sum())
    # Log-density minus natural · statistics is the entropy of the kernel's latent values.
    entropy -= float((natural * statistics).sum())
    bound = BoundModel(program.group_law, program.obs_law, family)
    state = State.initial(bound, rho, counts, statistics)
    state = state.replace(row_entropy=entropy, log_base=blocks.log_base)
    return means, state


def _up_to_last_occupied(sizes: Tensor) -> int:
    return int((sizes >= sizes.max().clamp(max=LEAST_COUNT)).nonzero().max()) + 1


@torch.no_grad()
def _xi(program: Program, means: Globals, rho: Tensor, data: GroupedData, chunk: slice) -> Tensor:
    """(L', n) for a run of sorted rows."""
    log_weights = rho[data.chunk_groups(chunk)] @ means.log_omega
    return (program.score_rows(means, data.rows(chunk)) + log_weights).softmax(1).T
