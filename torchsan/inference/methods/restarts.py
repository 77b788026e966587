"""The papers' algorithm: run CAVI from several starts and keep the best."""

from dataclasses import dataclass, replace

from torchsan.formats import checkpoint
from torchsan.inference.engine import cavi
from torchsan.inference.engine.packing import nest, pack_state, unnest, unpack_state
from torchsan.inference.engine.starts import kmeans_start
from torchsan.inference.engine.state import State
from torchsan.inference.job import Job
from torchsan.inference.posterior.variational import Optimum
from torchsan.inference.settings import CAVI

DEFAULT_STARTS = 10
ADAPT_EVERY = 5  # iterations
USUAL_ITERATIONS = 100  # used only for the progress estimate


@dataclass(frozen=True)
class Starting:
    start: int = 0
    iteration: int = 0
    best_converged: bool = False

    tag = checkpoint.RESTARTS


def solve(job: Job, method: CAVI) -> Optimum:
    job.resumer.expect(Starting)
    position, tensors = job.resumer.restore(Starting)
    best, state = (
        unpack_state(stored, job.bound_model()) if (stored := unnest(name, tensors)) else None
        for name in ("best", "current")
    )
    n_starts = 1 if job.initial else method.starts or max(1, round(DEFAULT_STARTS * method.effort))
    job.reporter.progress_estimate.plan([USUAL_ITERATIONS * job.blocks.data.n_rows] * n_starts)
    while position.start < n_starts:
        job.reporter.progress_estimate.enter(position.start, job.blocks.rows_swept)
        previous = state or _start(job, position.start)
        state = cavi.step(previous, job.blocks)
        if position.iteration % ADAPT_EVERY == 0:
            state = state.with_adapted_prior()
        job.reporter.tell_state("starts", state, job.blocks, start=position.start)
        position = replace(position, iteration=position.iteration + 1)
        converged = state.elbo - previous.elbo < method.tolerance * job.blocks.data.n_rows
        if converged or position.iteration >= method.max_iterations:
            if best is None or state.elbo > best.elbo:
                best, position = state, replace(position, best_converged=converged)
            state, position = None, replace(position, start=position.start + 1, iteration=0)
        held = {"best": best, "current": state}
        tensors = {
            k: v for name, s in held.items() if s for k, v in nest(name, pack_state(s)).items()
        }
        job.resumer.offer(position, tensors)
    assert best is not None
    job.reporter.tell_state("best start", best, job.blocks)
    return Optimum(best, position.best_converged)


def _start(job: Job, start: int) -> State:
    if job.initial is not None:
        return cavi.adopt(job.initial, job.blocks)
    bound = job.bound_model()
    sizes = bound.group_law.size, bound.obs_law.size
    return kmeans_start(bound, job.blocks, *sizes, job.random.restart(start))
