"""Pyro's own loop, a stream of batches, and a fit as a module, each beside its peer.

python benchmarks/in_torch.py [pyro] [stream] [module]
"""

import json
import subprocess
import sys
import threading
import time
import timeit
from collections.abc import Callable, Iterator
from itertools import islice, product

import numpy as np
import pyro
import torch
from common import megabytes, run, show, spotify
from pyro.infer import SVI, TraceEnum_ELBO
from pyro.optim import ClippedAdam
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from torch.utils.data import DataLoader

import torchsan as ts

STEPS = 300
BATCH_ROWS = 8192
N_GROUPS = 20_000


def pyro_loop() -> None:
    """In nats a row below CAVI's ELBO. A simulation's figures are means of three data sets."""
    show("model", "rows", "start", "Pyro's own estimate", "to_fit", "times CAVI's time")
    for model, size in product([ts.FiSAN(), ts.FSAN(), ts.CAM()], [50, 500]):
        simulated = (ts.simulate("san", group_size=size, seed=seed).data for seed in (11, 12, 13))
        figures = np.mean([_one_loop(model, data) for data in simulated], 0)
        show(model.name, 6 * size, *(f"{x:.3f}" for x in figures))
    songs = spotify()
    model = ts.FiSAN(max_group_clusters=6, max_obs_clusters=10)
    show("fisan, on Spotify", songs.n_rows, *(f"{x:.3f}" for x in _one_loop(model, songs, 32)))


def _one_loop(model: ts.FiSAN, data: ts.GroupedData, n_groups: int = 6) -> list[float]:
    exact = ts.fit(model, data)
    start = model.pyro(data).to_fit(data).elbo
    pyro.set_rng_seed(0)
    began = time.perf_counter()
    program = model.pyro(data)
    optimiser = ClippedAdam({"lr": 0.1, "lrd": 0.99})
    svi = SVI(program.model, program.guide, optimiser, TraceEnum_ELBO(max_plate_nesting=2))
    losses = list(map(svi.step, islice(program.batches(data, n_groups), STEPS)))
    elbos = np.array([start, -np.mean(losses[-50:]), program.to_fit(data).elbo])
    return [*(exact.elbo - elbos) / data.n_rows, (time.perf_counter() - began) / exact.fit_seconds]


class Rows(torch.utils.data.Dataset):
    """Indexed by whole batches, since collating 5M rows one by one would take all the time."""

    def __init__(self, n_rows: int) -> None:
        design = {"n_features": 3, "n_group_clusters": 8, "n_obs_clusters": 12, "separation": 3.0}
        self.truth = ts.simulate(n_groups=N_GROUPS, group_size=n_rows // N_GROUPS, **design)
        self.order = torch.randperm(n_rows)

    def __getitem__(self, index: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        return self.truth.values[index], self.truth.groups[index]

    def __iter__(self) -> Iterator[torch.Tensor]:
        """As the loader's sampler. It shuffles in place, so that a pass takes no more memory."""
        np.random.default_rng().shuffle(self.order.numpy())
        return iter(self.order.split(BATCH_ROWS))


def stream() -> None:
    show("rows", "method", "seconds", "MB more", "kinds' ARI", "populations' ARI")
    for n_rows, method in (5, "cavi"), (5, "stream"), (20, "stream"):
        command = [sys.executable, __file__, "one", str(n_rows * 10**6), method]
        show(f"{n_rows}M", method, *json.loads(subprocess.check_output(command)))


def one_fit(n_rows: int, method: str) -> None:
    """In a process of its own, for the sake of the peak memory."""
    rows = Rows(n_rows)
    truth = rows.truth
    ts.fit(ts.FiSAN(), ts.simulate().data, ts.SVI())  # for the imports
    peak = before = megabytes("RssAnon")
    done = threading.Event()

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.02):
            peak = max(peak, megabytes("RssAnon"))

    threading.Thread(target=watch).start()
    began = time.perf_counter()
    if method == "cavi":
        fit = ts.fit(ts.FiSAN(), truth.data, ts.CAVI())
    else:
        loader = DataLoader(rows, batch_size=None, sampler=rows)
        fit = ts.fit(ts.FiSAN(), ts.Stream(loader), ts.SVI(epochs=1))
    seconds = time.perf_counter() - began
    done.set()
    some = slice(None, None, 10)
    labels = fit.predict(ts.GroupedData(truth.values[some], truth.groups[some])).obs_metaclusters
    kinds = adjusted_rand_score(fit.group_metaclusters, truth.group_clusters)
    populations = adjusted_rand_score(labels, truth.obs_clusters[some])
    print(json.dumps([seconds, peak - before, f"{kinds:.3f}", f"{populations:.3f}"]))


def _milliseconds(call: Callable[[], object]) -> float:
    return min(timeit.repeat(call, number=100, repeat=7)) * 10


def module() -> None:
    """One new group of 50 rows. The peer has as many components as the fit has atoms."""
    show("rows", "atoms", "predict_proba, ms", "module / that", "predict / that")
    for d, is_skewed in (2, False), (5, True), (20, False):
        _one_module(d, is_skewed)


def _one_module(d: int, is_skewed: bool) -> None:
    truth = ts.simulate(n_groups=100, group_size=100, n_features=d)
    values = np.exp(truth.values / 4) if is_skewed else truth.values
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, truth.groups))
    peer = GaussianMixture(fit.n_obs_clusters, random_state=0).fit(values)
    net = fit.module()
    rows = values[:50]
    tensors = torch.tensor(rows), torch.zeros(50, dtype=torch.long)
    new = ts.GroupedData(rows, np.full(50, "new"))
    unit = _milliseconds(lambda: peer.predict_proba(rows))
    with torch.no_grad():
        of_module = _milliseconds(lambda: net(*tensors, 1))
    of_predict = _milliseconds(lambda: fit.predict(new))
    name = f"d = {d}" + ", skewed" * is_skewed
    show(name, fit.n_obs_clusters, unit, of_module / unit, of_predict / unit)


if __name__ == "__main__":
    if sys.argv[1:2] == ["one"]:
        one_fit(int(sys.argv[2]), sys.argv[3])
    else:
        run({"pyro": pyro_loop, "stream": stream, "module": module})
