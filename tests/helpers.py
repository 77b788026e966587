import numpy as np
import torch
from pyro.infer import TraceEnum_ELBO
from sklearn.metrics import adjusted_rand_score
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsan as ts
from torchsan import Monitor
from torchsan.common.draws import seeded
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.starts import kmeans_start
from torchsan.inference.engine.state import BoundModel
from torchsan.models.sites import Batch

ari = adjusted_rand_score

MODELS = [ts.FiSAN, ts.FSAN, ts.CAM]
QUICK = ts.CAVI(effort=0.25)


def bind(model, data, **options):
    data = model.kernel.admit(data)
    family = model.kernel.bind(data)
    return BoundModel(*model.laws(), family), Blocks(data, family, **options)


def started(model, data, steps=1, seed=0, **options):
    """A state with every cluster and atom live, a few steps from k-means, and its blocks."""
    bound, blocks = bind(model, data, **options)
    sizes = bound.group_law.size, model.max_obs_clusters
    state = kmeans_start(bound, blocks, *sizes, np.random.default_rng(seed))
    for _ in range(steps):
        state = cavi.step(state, blocks)
    return state, blocks


def assert_same_state(a, b, tolerance=1e-9):
    for name in ("rho", "counts", "statistics"):
        torch.testing.assert_close(
            getattr(a, name), getattr(b, name), rtol=tolerance, atol=tolerance
        )
    assert abs(a.elbo - b.elbo) <= tolerance * abs(a.elbo)


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()


def monte_carlo_elbo(fit, data, rounds=20, particles=100):
    """Pyro's estimate, and its standard error."""
    program, batch = fit.pyro(), Batch.of(data)
    estimator = TraceEnum_ELBO(particles, max_plate_nesting=2, vectorize_particles=True)
    with seeded(0):
        draws = [-estimator.loss(program.model, program.guide, batch) for _ in range(rounds)]
    return np.mean(draws), np.std(draws, ddof=1) / np.sqrt(rounds)


def outlines():
    """Groups that are a ring, a cross, a plus or two bars, a little sheared; and which each is."""
    rng, kinds = np.random.default_rng(0), np.arange(60) % 4
    t, side = rng.uniform(-1, 1, (60, 150)), rng.choice([-1, 1], (60, 150))
    shapes = [
        (np.cos(np.pi * t), np.sin(np.pi * t)),
        (t, side * t),
        (t * (side > 0), t * (side < 0)),
        (0.7 * side, t),
    ]
    clouds = np.array(shapes)[kinds, :, np.arange(60)].transpose(0, 2, 1)
    clouds = clouds @ rng.normal(np.eye(2), 0.12, (60, 2, 2)) + rng.normal(0, 0.06, clouds.shape)
    return ts.GroupedData(list(clouds)), kinds


class Stop(Monitor):
    """Interrupts the fit at its n-th step, and counts the steps."""

    def __init__(self, at=None):
        self.at, self.steps = at, 0

    def progress(self, event):
        self.steps += 1
        if self.steps == self.at:
            raise KeyboardInterrupt
