"""A variant of the model, trained by Pyro's own loop: counts of which some are lost.

python examples/pyro_loop.py
"""

from itertools import islice

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, TraceEnum_ELBO
from pyro.optim import ClippedAdam
from torch import Tensor

import torchsan as ts

LOST = 0.2  # the share of the simulated counts that are recorded as 0
STEPS = 300


class ZeroInflated(ts.Program):
    """Each count is 0 with a probability g ~ Uniform(0, 1), and is otherwise Poisson."""

    def extend(self, in_guide: bool) -> dict[str, Tensor]:
        shapes = torch.ones(2, dtype=torch.float64)
        if in_guide:
            shapes = pyro.param("gate.shapes", 50 * shapes, dist.constraints.positive)
        return {"gate": pyro.sample("gate", dist.Beta(*shapes))}

    def likelihood(
        self, theta: dict[str, Tensor], extras: dict[str, Tensor]
    ) -> dist.TorchDistribution:
        return dist.ZeroInflatedPoisson(theta["rate"], gate=theta["gate"]).to_event(1)


def simulate() -> tuple[ts.GroupedData, np.ndarray]:
    """Counts in 40 groups of two kinds, and each row's true population."""
    rng = np.random.default_rng(0)
    rates = 5 + 25 * np.eye(3).repeat(3, axis=1)
    shares = np.array([[0.7, 0.2, 0.1], [0.1, 0.2, 0.7]])
    populations = np.concatenate([rng.choice(3, 50, p=shares[j % 2]) for j in range(40)])
    counts = rng.poisson(rates[populations])
    counts[rng.random(counts.shape) < LOST] = 0
    return ts.GroupedData(counts, np.arange(40).repeat(50)), populations


def train(data: ts.GroupedData) -> ts.Fit:
    pyro.set_rng_seed(0)
    model = ts.FiSAN(kernel=ts.kernels.Poisson(), max_group_clusters=5, max_obs_clusters=3)
    program = model.pyro(data, ZeroInflated)
    optimiser = ClippedAdam({"lr": 0.1, "lrd": 0.995})
    svi = SVI(program.model, program.guide, optimiser, TraceEnum_ELBO(max_plate_nesting=2))
    for step, batch in enumerate(islice(program.batches(data, n_groups=10), STEPS)):
        loss = svi.step(batch)
        if step % 50 == 0:
            print(f"step {step}: ELBO for each row {-loss / data.n_rows:.2f}")
    return program.to_fit(data)


if __name__ == "__main__":
    fit = train(simulate()[0])
    print(fit)
    print(f"Lost counts: {fit.extras['shared.gate']:.1%}, and in truth {LOST:.0%}")
