"""Whole fits on a GPU, beside the same fits on all the cores of its host.

python benchmarks/device.py [sizes] [methods]

The first fit also pays for CUDA's start, and for compiling the CPU's pass.
"""

import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from common import run, show

import torchsan as ts

GROUP_ROWS = 250


def simulated(n_rows: int, n_features: int) -> ts.GroupedData:
    design = {"n_group_clusters": 8, "n_obs_clusters": 12, "group_size": GROUP_ROWS}
    return ts.simulate(n_groups=n_rows // GROUP_ROWS, n_features=n_features, **design).data


def compare(title: str, work: Callable[[str], Any]) -> None:
    """`work(device)` gives a fit or a prediction."""
    cells = []
    for device in "cuda", "cpu":
        began = time.perf_counter()
        result = work(device)
        cells += [time.perf_counter() - began, len(np.unique(result.obs_metaclusters))]
    show(title, *cells)


def fitting(data: ts.GroupedData, method: Any = None) -> Callable[[str], ts.Fit]:
    return lambda device: ts.fit(ts.FiSAN(), data, method, device=device)


@cache
def start() -> None:
    show("fit", "GPU s", "populations", "CPU s", "populations")
    compare("the first, 20,000 × 3", fitting(simulated(20_000, 3)))


def sizes() -> None:
    start()
    for n_rows, n_features in (20_000, 3), (50_000, 20), (1_000_000, 3), (100_000, 60):
        compare(f"{n_rows:,} × {n_features}", fitting(simulated(n_rows, n_features)))


def methods() -> None:
    start()
    data = simulated(5_000_000, 20)
    compare("CAVI, 5M × 20", fitting(data))
    compare("SVI, 5M × 20", fitting(data, ts.SVI()))
    fit = fitting(simulated(50_000, 20))("cuda")
    compare("predict, 5M × 20", lambda device: fit.predict(data, all_new=True, device=device))

    data = simulated(200_000, 5)
    compare("Gibbs, 100 sweeps, 200,000 × 5", fitting(data, ts.Gibbs(burn_in=50, draws=50)))
    compare("Pyro, 100 steps, 200,000 × 5", fitting(data, ts.Pyro(steps=100)))
    is_empty = np.random.default_rng(0).random(data.values.shape) < 0.05
    with_gaps = data.replace(values=np.where(is_empty, np.nan, data.values), has_gaps=True)
    compare("CAVI, 5% gaps, 200,000 × 5", fitting(with_gaps))


if __name__ == "__main__":
    run({"sizes": sizes, "methods": methods})
