"""The papers' algorithm: run CAVI from several starts and keep the best."""

from itertools import islice

from torchsan.inference import cavi
from torchsan.inference.job import Job, Solution
from torchsan.inference.settings import CAVI
from torchsan.inference.starts import kmeans_start

DEFAULT_STARTS = 10


def solve(job: Job, method: CAVI) -> Solution:
    best = None
    for start in range(method.starts or max(1, round(DEFAULT_STARTS * method.effort))):
        solution = _run(job, method, start)
        if best is None or solution.state.elbo > best.state.elbo:
            best = solution
    assert best is not None
    return best


def _run(job: Job, method: CAVI, start: int) -> Solution:
    priors, blocks = job.priors(), job.blocks
    state = kmeans_start(priors, blocks, priors.group_law.size, priors.obs_law.size, job.rng(start))
    for improved in islice(cavi.iterate(state, blocks), method.max_iterations):
        gain, state = improved.elbo - state.elbo, improved
        job.report_state("starts", state, blocks, start=start)
        if gain < method.tolerance * blocks.data.n_rows:
            return Solution(state, converged=True)
    return Solution(state, converged=False)
