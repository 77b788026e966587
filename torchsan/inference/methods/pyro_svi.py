"""Pyro's own SVI on the model and guide, for models extended beyond conjugacy."""

import importlib
import warnings
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer import SVI, TraceEnum_ELBO
from pyro.optim import ClippedAdam

from torchsan.backends.target import out_of_memory
from torchsan.common.draws import SUMMARY_SEED, seeded
from torchsan.common.errors import FitWarning, InputError
from torchsan.common.floors import TINY
from torchsan.common.workers import spare_threads
from torchsan.inference.events import ELBO_PER_ROW, Progress, StopFit
from torchsan.inference.job import Job
from torchsan.inference.methods.fixed_rows import FixedRows
from torchsan.inference.methods.pyro_results import TrainedGuide, on_host
from torchsan.inference.posterior.trained import ProgramMixture
from torchsan.inference.runtime.threads import torch_threads
from torchsan.inference.search import stages
from torchsan.inference.settings import CAVI, Pyro
from torchsan.models.program import Program

PHASE = "Pyro's SVI"
FINAL_RATE = 0.05  # of the first step's learning rate
MEASURED_DRAWS = 2  # from the guide, for each point of the curves


def solve(job: Job, method: Pyro, fixed_rows: FixedRows) -> TrainedGuide:
    program_class = _program_class(method.program)
    state = stages.solve(job, CAVI(effort=method.effort, tolerance=1e-6)).state
    origin = state.rho, state.factors.counts_by_cluster, state.statistics

    def train(device: torch.device) -> TrainedGuide:
        with pyro.get_param_store().scope(), seeded(job.random.pyro_steps()), torch.enable_grad():
            program = program_class(*state.bound, *origin, trainable=True).to(device)
            elbos = _run_svi(job, method, program, fixed_rows)
            return TrainedGuide.of(program, elbos, job.blocks)

    place = job.blocks.placement.double()
    try:
        return train(place.device)
    except (RuntimeError, TypeError) as error:
        # A user's program or kernel may have been written for the host alone.
        if place.on_host or out_of_memory(error):
            raise
        cause = str(error).splitlines()[0][:200]
    warnings.warn(f"Pyro's steps run on the CPU. On the GPU: {cause}", FitWarning, stacklevel=2)
    return train(torch.device("cpu"))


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


def _run_svi(job: Job, method: Pyro, program: Program, fixed_rows: FixedRows) -> list[float]:
    """Each step's ELBO."""
    data = job.blocks.data
    optimiser = ClippedAdam({"lr": method.learning_rate, "lrd": FINAL_RATE ** (1 / method.steps)})
    svi = SVI(program.model, program.guide, optimiser, TraceEnum_ELBO(max_plate_nesting=2))
    rng = job.random.pyro_batches()
    batches = program.batches(data, method.batch_groups, method.group_rows, rng)
    elbos = []
    for step, batch in enumerate(islice(batches, method.steps)):
        try:
            with torch_threads(spare_threads()):  # a step cannot be cut into pieces
                elbos.append(-svi.step(batch))
            if not np.isfinite(elbos[-1]):
                raise ValueError("The ELBO is not finite.")
        except (ValueError, torch.linalg.LinAlgError) as error:
            raise InputError(
                f"Pyro failed at step {step}: {str(error).splitlines()[0][:200]} Lower "
                "inference.learning_rate, remove extreme values, or check your program."
            ) from error
        scalars = {ELBO_PER_ROW: np.mean(elbos[-25:]) / data.n_rows}
        measure = partial(_measure, program, fixed_rows)
        try:
            job.reporter.report(Progress(PHASE, scalars, done=step / method.steps, measure=measure))
        except StopFit:
            break
    return elbos


@torch.no_grad()
def _measure(program: Program, fixed_rows: FixedRows) -> dict[str, float]:
    """From draws whose noise is the same at every step, and which leave the steps' own alone."""
    batch = fixed_rows.batch
    rows = batch.data.rows(slice(None))
    groups = torch.from_numpy(batch.data.groups_of(slice(None)))
    with pyro.get_param_store().scope(), seeded(SUMMARY_SEED):
        fixed = on_host(program, program.trained_parameters())
        traces = [pyro.poutine.trace(fixed.draw_globals).get_trace() for _ in range(MEASURED_DRAWS)]
        priors = [
            pyro.poutine.trace(pyro.poutine.replay(fixed.sample_prior, trace)).get_trace()
            for trace in traces
        ]
    elbos = []
    mixtures = []
    for guide, prior in zip(traces, priors, strict=True):
        drawn: Any = guide.nodes["_RETURN"]["value"]
        logs = fixed.score_rows(drawn, rows)
        largest = logs.amax(1, keepdim=True)
        by_cluster = ((logs - largest).exp() @ drawn.log_omega.exp().T).clamp(min=TINY).log()
        totals = logs.new_zeros(len(batch.groups), len(drawn.log_pi))
        totals.index_add_(0, groups, by_cluster + largest)
        of_groups = (totals * batch.coverage + drawn.log_pi).logsumexp(1) @ batch.group_scale
        elbos.append(float(of_groups + prior.log_prob_sum() - guide.log_prob_sum()))
        mixtures.append(ProgramMixture.of(fixed, drawn))
    return fixed_rows.elbo_scores(float(np.mean(elbos))) | fixed_rows.held_out_score(mixtures)
