"""The last climb: on all rows, with no moves and no shortcuts, so that its ELBO is exact."""

from itertools import islice
from typing import NamedTuple

from torchsan.inference.engine import cavi
from torchsan.inference.engine.job import Job
from torchsan.inference.engine.state import State
from torchsan.inference.posterior.variational import Optimum
from torchsan.inference.search import tuning
from torchsan.inference.search.budget import Budget
from torchsan.inference.search.local import climb
from torchsan.inference.settings import CAVI


class Polishing(NamedTuple):
    iterations: int = 0
    converged: bool = False


def polish(job: Job, state: State, position: Polishing, method: CAVI) -> Optimum:
    """Climb until an iteration gains less than `tolerance` a row, or less than it costs.

    The second applies only after some work, and a tolerance below the default tightens it too.
    """
    blocks = job.blocks
    least_gain = method.tolerance * blocks.data.n_rows
    price = Budget.of(blocks, method.effort).price(state)
    price *= min(1, method.tolerance / CAVI().tolerance)

    def after(sweeps: int, gain: float) -> Polishing:
        iterations = position.iterations + sweeps
        costly = iterations * blocks.work >= tuning.FREE_POLISH * method.effort**2
        return Polishing(iterations, gain < sweeps * max(least_gain, price * costly))

    if position.iterations == 0:
        searched, state = state, cavi.step(state.with_adapted_prior(), blocks)
        position = after(1, abs(state.elbo - searched.elbo))
        job.reporter.tell_state("converging", state, blocks)
    while not position.converged and position.iterations < method.max_iterations:
        job.resumer.offer_state(position, state)
        # Extrapolation begins afresh after each checkpoint, so a resumed run takes the same path.
        for improved in islice(climb(state, blocks), tuning.CYCLES_A_CHECKPOINT):
            position, state = after(cavi.CYCLE, improved.elbo - state.elbo), improved
            job.reporter.tell_state("converging", state, blocks)
            if position.converged or position.iterations >= method.max_iterations:
                break
    job.resumer.offer_state(position, state)
    return Optimum(state, position.converged)
