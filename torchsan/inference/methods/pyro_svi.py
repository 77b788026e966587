"""Pyro's own SVI on the model and guide, for models extended beyond conjugacy."""

import importlib
import warnings
from collections.abc import Iterable
from contextlib import nullcontext, suppress
from typing import NamedTuple

import numpy as np
import pyro
import torch
from pyro.infer import SVI, TraceEnum_ELBO
from pyro.optim import ClippedAdam
from torch import Tensor

from torchsan.backends.target import out_of_memory
from torchsan.common.draws import seeded
from torchsan.common.errors import FitWarning, InputError
from torchsan.common.floors import TINY
from torchsan.common.workers import spare_threads
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import SMALL_CHUNK_ROWS
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.packing import Tensors, nest
from torchsan.inference.engine.state import State
from torchsan.inference.events import Progress
from torchsan.inference.job import Job
from torchsan.inference.posterior.labels import RowLabels
from torchsan.inference.posterior.trained import Origin, TrainedPosterior
from torchsan.inference.posterior.variational import report_by_size
from torchsan.inference.runtime.devices import Placement
from torchsan.inference.runtime.threads import torch_threads
from torchsan.inference.search import stages
from torchsan.inference.settings import CAVI, Pyro
from torchsan.kernels.family import score_rows, sum_rows, tensor
from torchsan.models.program import Program
from torchsan.models.sites import Batch, Globals

FINAL_DRAWS = 200
FINAL_RATE = 0.05  # of the first step's learning rate


class TrainedGuide(NamedTuple):
    """Where Pyro's SVI ended."""

    program: Program
    name: str | None
    origin: State  # the closed-form fit that it began from
    parameters: Tensors
    means: Globals  # under the guide
    elbos: list[float]
    assigned: State  # the sums over the rows under the program's own likelihood

    def posterior(self, blocks: Blocks) -> TrainedPosterior:
        origin = self.origin
        rows = RowLabels(blocks.data)
        for chunk in blocks.data.chunks(SMALL_CHUNK_ROWS):
            xi = _xi(self.program, self.means, self.assigned.rho, blocks.data, chunk)
            rows.record(chunk, xi)
        mixture, labels = report_by_size(self.assigned, rows)
        latents = nest("atoms", self.means.atoms) | nest("shared", self.means.shared)
        return TrainedPosterior(
            mixtures=[mixture],
            labels=labels,
            elbo=self.assigned.elbo,
            converged=_has_levelled_off(self.elbos),
            factors=self.assigned.factors,
            training=latents | {"elbo": tensor(self.elbos)},
            program_name=self.name,
            program_class=type(self.program),
            origin=Origin(origin.rho, origin.factors.counts_by_cluster, origin.statistics),
            parameters=self.parameters,
        )


def solve(job: Job, method: Pyro) -> TrainedGuide:
    program_class = _program_class(method.program)
    state = stages.solve(job, CAVI(effort=method.effort, tolerance=1e-6)).state
    counts = state.factors.counts_by_cluster
    program = program_class(*state.bound, state.rho, counts, state.statistics, trainable=True)
    place = job.blocks.placement.double()
    try:
        elbos, parameters, means = _train_guide(job, method, program, state, place)
    except (RuntimeError, TypeError) as error:
        # A user's program or kernel may have been written for the host alone.
        if place.on_host or out_of_memory(error):
            raise
        cause = str(error).splitlines()[0][:200]
        warnings.warn(f"Pyro's steps run on the CPU. On the GPU: {cause}", FitWarning, stacklevel=2)
        elbos, parameters, means = _train_guide(job, method, program, state, Placement())
    assigned = _assign(job, program, means, state)
    return TrainedGuide(program, method.program, state, parameters, means, elbos, assigned)


def _train_guide(
    job: Job, method: Pyro, program: Program, state: State, place: Placement
) -> tuple[list[float], Tensors, Globals]:
    """Each step's ELBO, the trained parameters and the guide's mean, all on the host."""
    store = pyro.get_param_store()
    with store.scope(), seeded(job.random.pyro_steps()), torch.enable_grad():
        elbos = _run_svi(job, method, program if place.on_host else program.moved(place.put), place)
        parameters = {name: value.detach().cpu() for name, value in store.items()}
        with torch.no_grad():
            return elbos, parameters, _posterior_mean(program.fixed_at(parameters), state)


def _program_class(name: str | None) -> type[Program]:
    if name and name not in Program.registry:
        with suppress(ModuleNotFoundError, ValueError):
            importlib.import_module(name.rpartition(".")[0])
    program_class = Program.named(name)
    if program_class is None:
        raise InputError(
            f"inference.program={name} is not an importable subclass of torchsan.Program. Give "
            "it as module.Class, with the module installed or in the working folder."
        )
    return program_class


def _run_svi(job: Job, method: Pyro, program: Program, place: Placement) -> list[float]:
    data = job.blocks.data
    rng = job.random.pyro_batches()
    optimiser = ClippedAdam({"lr": method.learning_rate, "lrd": FINAL_RATE ** (1 / method.steps)})
    svi = SVI(program.model, program.guide, optimiser, TraceEnum_ELBO(max_plate_nesting=2))
    elbos = []
    for step in range(method.steps):
        groups = rng.choice(data.n_groups, min(method.batch_groups, data.n_groups), replace=False)
        batch = Batch.of(data, groups, method.group_rows, rng).moved(place.put)
        # Whatever tensors the program makes go to the device too.
        default_device = nullcontext() if place.on_host else place.device
        try:
            with torch_threads(spare_threads()), default_device:  # a step cannot be cut into pieces
                elbos.append(-svi.step(batch))
            if not np.isfinite(elbos[-1]):
                raise ValueError("The ELBO is not finite.")
        except (ValueError, torch.linalg.LinAlgError) as error:
            raise InputError(
                f"Pyro failed at step {step}: {str(error).splitlines()[0][:200]} Lower "
                "inference.learning_rate, remove extreme values, or check your program."
            ) from error
        scalars = {"pyro/elbo": elbos[-1], "elbo_per_row": np.mean(elbos[-25:]) / data.n_rows}
        job.reporter.report(Progress("Pyro's SVI", scalars, done=step / method.steps))
    return elbos


def _has_levelled_off(elbos: list[float]) -> bool:
    """Whether the last quarter of the steps is within noise of the quarter before it."""
    if len(elbos) < 20:
        return False
    earlier, later = np.array_split(elbos, 4)[2:]
    return bool(later.mean() - earlier.mean() < 3 * later.std() * np.sqrt(2 / len(later)))


def _posterior_mean(program: Program, state: State) -> Globals:
    """The guide's mean of each global, for the group clusters and atoms that the state holds."""
    draws = [program.draw_globals() for _ in range(FINAL_DRAWS)]
    log_pi, log_omega, atoms, shared = zip(*draws, strict=True)

    def mean(parts: Iterable[Tensor]) -> Tensor:
        return torch.stack(list(parts)).mean(0)

    return Globals(
        mean(log_pi)[: state.n_clusters],
        mean(log_omega)[: state.n_clusters, : state.n_atoms],
        {name: mean(draw[name] for draw in atoms)[: state.n_atoms] for name in atoms[0]},
        {name: mean(draw[name] for draw in shared) for name in shared[0]},
    )


@torch.no_grad()
def _assign(job: Job, program: Program, means: Globals, state: State) -> State:
    """Assign every group and row under the program's own likelihood, and sum up as a sweep does."""
    data = job.blocks.data
    family = state.bound.family
    natural = state.factors.natural
    scores = means.log_pi.repeat(data.n_groups, 1)
    for chunk in data.chunks(SMALL_CHUNK_ROWS):
        likelihoods = program.score_rows(means, data.rows(chunk)).softmax(1)
        by_cluster = (likelihoods @ means.log_omega.exp().T).clamp_(min=TINY).log()
        scores.index_add_(0, torch.from_numpy(data.chunk_groups(chunk)), by_cluster)
    rho = scores.softmax(1)

    counts = torch.zeros_like(state.counts)
    statistics = torch.zeros_like(state.statistics)
    entropy = 0.0
    for chunk in data.chunks(SMALL_CHUNK_ROWS):
        xi = _xi(program, means, rho, data, chunk)
        rows = data.rows(chunk)
        counts.index_add_(0, torch.from_numpy(data.chunk_groups(chunk)), xi.T)
        statistics += sum_rows(family, natural, rows, xi)
        entropy += float((torch.special.entr(xi) + xi * score_rows(family, natural, rows)).sum())
    # Log-density minus natural · statistics is the entropy of the kernel's latent values.
    entropy -= float((natural * statistics).sum())
    assigned = state.replace(rho=rho, counts=counts, statistics=statistics, row_entropy=entropy)
    job.reporter.report_state("Pyro's SVI", assigned, job.blocks)
    return assigned


@torch.no_grad()
def _xi(program: Program, means: Globals, rho: Tensor, data: GroupedData, chunk: slice) -> Tensor:
    """(L', n) for a run of sorted rows."""
    log_weights = rho[data.chunk_groups(chunk)] @ means.log_omega
    return (program.score_rows(means, data.rows(chunk)) + log_weights).softmax(1).T
