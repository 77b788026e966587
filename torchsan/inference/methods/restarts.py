"""The papers' algorithm: run CAVI from several starts and keep the best."""

from dataclasses import dataclass, replace

from torchsan.formats import checkpoint
from torchsan.inference.engine import cavi
from torchsan.inference.engine.packing import Tensors, nest, pack_state, unnest, unpack_state
from torchsan.inference.engine.starts import kmeans_start
from torchsan.inference.engine.state import State
from torchsan.inference.job import Job
from torchsan.inference.posterior.variational import Optimum
from torchsan.inference.settings import CAVI

DEFAULT_STARTS = 10
ADAPT_EVERY = 5  # iterations
USUAL_ITERATIONS = 100  # used only for the progress estimate


@dataclass(frozen=True)
class RestartPosition:
    tag = checkpoint.RESTARTS
    start: int = 0
    iteration: int = 0
    best_converged: bool = False


def solve(job: Job, method: CAVI) -> Optimum:
    job.resumer.expect(RestartPosition)
    position, tensors = job.resumer.restore(RestartPosition)
    best = _unpack("best", tensors, job)
    state = _unpack("current", tensors, job)
    n_starts = 1 if job.initial else method.starts or max(1, round(DEFAULT_STARTS * method.effort))
    job.reporter.progress_estimate.plan([USUAL_ITERATIONS * job.blocks.data.n_rows] * n_starts)
    while position.start < n_starts:
        job.reporter.progress_estimate.enter(position.start, job.blocks.rows_swept)
        previous = state or _start(job, position.start)
        state = cavi.step(previous, job.blocks)
        if position.iteration % ADAPT_EVERY == 0:
            state = state.with_adapted_prior()
        job.reporter.report_state("starts", state, job.blocks, start=position.start)
        position = replace(position, iteration=position.iteration + 1)
        converged = state.elbo - previous.elbo < method.tolerance * job.blocks.data.total_rows
        if converged or position.iteration >= method.max_iterations:
            if best is None or state.elbo > best.elbo:
                best = state
                position = replace(position, best_converged=converged)
            state = None
            position = replace(position, start=position.start + 1, iteration=0)
        job.resumer.offer(position, _pack("best", best) | _pack("current", state))
    assert best is not None
    job.reporter.report_state("best start", best, job.blocks)
    return Optimum(best, position.best_converged)


def _pack(name: str, state: State | None) -> Tensors:
    return nest(name, pack_state(state)) if state else {}


def _unpack(name: str, tensors: Tensors, job: Job) -> State | None:
    stored = unnest(name, tensors)
    return unpack_state(stored, job.bound_model()) if stored else None


def _start(job: Job, start: int) -> State:
    if job.initial is not None:
        return cavi.init_from_globals(job.initial, job.blocks)
    bound = job.bound_model()
    rng = job.random.restart(start)
    return kmeans_start(bound, job.blocks, bound.group_law.size, bound.obs_law.size, rng)
