"""A CAVI iteration beside scikit-learn's and beside this core's peak; working memory.

python benchmarks/speed.py [iteration] [diagonal] [fits] [draws] [memory]
"""

import itertools
import multiprocessing
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from common import (
    SPOTIFY_MODEL,
    bind,
    megabytes,
    ratio,
    run,
    seconds,
    show,
    sklearn_iteration,
    spotify,
)

import torchsan as ts
from torchsan.backends.llvm.language import Array, Value, Variable, loop
from torchsan.backends.llvm.machine import Compiled, lanes, workspace
from torchsan.data.simulate import simulate
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.starts import kmeans_start
from torchsan.inference.engine.state import State
from torchsan.inference.engine.sweep import sweep
from torchsan.inference.job import Job
from torchsan.inference.methods.dispatch import make_sampler
from torchsan.inference.methods.mcmc.chains import (
    advance,
    starting_labels,
    starting_states,
)
from torchsan.inference.methods.mcmc.sampler import ChainState, Sampler
from torchsan.inference.runtime.devices import Placement
from torchsan.inference.runtime.threads import threaded


def all_live(model: ts.FiSAN, data: ts.GroupedData) -> tuple[State, Blocks]:
    bound, blocks = bind(model, data)
    sizes = model.max_group_clusters, model.max_obs_clusters
    state = cavi.step(kmeans_start(bound, blocks, *sizes, np.random.default_rng(0)), blocks)
    assert state.n_atoms == model.max_obs_clusters and state.counts.sum(0).min() > 1
    return state, blocks


def iterator(state: State, blocks: Blocks) -> Callable[[], float]:
    """Each call is the next whole iteration, with its ELBO. No atom is ever dropped."""

    def iterate() -> float:
        nonlocal state
        state = cavi.step(state, blocks)
        return state.elbo

    return iterate


@Compiled
def multiply_and_add(work: Array, times: Value) -> None:
    """Twelve independent sums keep every unit busy."""
    sums = [Variable(work[i, 0, ...]) for i in range(12)]
    factor = work[0, 0, ...]
    for _ in loop(0, times):
        for total in sums:
            total.value = total.value * factor + factor
    for i, total in enumerate(sums):
        work[i, 0, ...] = total.value


def peak(dtype: str) -> float:
    """The core's floating-point operations a second, with nothing to load or store."""
    work, times = workspace((12, lanes(dtype)), dtype), 10_000_000
    return 2 * work.size * times / seconds(partial(multiply_and_add, work, times))


def synthetic(n_rows: int, d: int) -> ts.GroupedData:
    return simulate(n_groups=n_rows // 250, group_size=250, n_features=d, n_obs_clusters=12).data


def iteration() -> None:
    model = ts.FiSAN(max_group_clusters=20, max_obs_clusters=25)
    cases = {
        "Spotify, L=35": lambda: (SPOTIFY_MODEL, spotify()),
        "1M rows, d=1, L=25": lambda: (model, synthetic(1_000_000, 1)),
        "200k rows, d=10, L=25": lambda: (model, synthetic(200_000, 10)),
    }
    heading = "ms", "times faster", "than by torch", "the sweep's share of the peak"
    show("data", "precision", "scikit-learn ms", *heading)
    for name, make in cases.items():
        chosen, data = make()
        state, exact = all_live(chosen, data)
        q, repeats = state.factors, 100 if data.n_rows < 1e5 else 9
        for precision in "float64", "float32":
            blocks, plain = (
                Blocks(exact.data, exact.family, Placement.choose("cpu", precision, backend))
                for backend in ("fused", "torch")
            )
            # The machine's speed drifts, so time the two in turns and take the middle pair.
            pairs = [
                (
                    sklearn_iteration(data.values, state.n_atoms),
                    threaded(1)(seconds)(iterator(state, blocks), repeats),
                )
                for _ in range(5 if data.n_rows < 1e5 else 1)
            ]
            peer, ours = sorted(pairs, key=lambda pair: pair[0] / pair[1])[len(pairs) // 2]
            gain = threaded(1)(ratio)(iterator(state, plain), iterator(state, blocks), 5)
            one_sweep = partial(sweep, blocks, blocks.family, q.natural, state.rho @ q.log_omega)
            speed = 4 * data.n_rows * q.natural.numel() / threaded(1)(seconds)(one_sweep, repeats)
            figures = ours * 1e3, peer / ours, gain, speed / peak(precision)
            show(name, precision, f"{peer * 1e3:.0f}", *figures)
    show("the peak in GFLOP/s", peak("float64") / 1e9, peak("float32") / 1e9)


def diagonal() -> None:
    data = synthetic(200_000, 200)
    peer = sklearn_iteration(data.values, 25, "diag")
    model = ts.FiSAN(max_group_clusters=20, max_obs_clusters=25, kernel=ts.kernels.Diagonal())
    state, blocks = all_live(model, data)
    for precision in "float64", "float32":
        blocks = Blocks(data, blocks.family, Placement.choose("cpu", precision))
        ours = threaded()(seconds)(iterator(state, blocks))
        show(
            f"200k rows, d=200, {precision}",
            f"{peer * 1e3:.0f} ms",
            f"{ours * 1e3:.0f} ms",
            peer / ours,
        )


def fits() -> None:
    """Whole default fits, in scikit-learn iterations."""
    small = simulate("san").data
    ours, peer = seconds(lambda: ts.fit(ts.FiSAN(), small)), sklearn_iteration(spotify().values, 35)
    show("300 rows", f"{ours:.2f} s", f"{ours / peer:.1f} iterations on Spotify")
    design = {"n_group_clusters": 8, "n_obs_clusters": 12, "n_features": 3, "separation": 3}
    data = simulate(n_groups=4000, group_size=250, **design).data
    fit, peer = ts.fit(ts.FiSAN(), data), sklearn_iteration(data.values, 25)
    found = fit.n_group_clusters, fit.n_obs_clusters
    show(
        "1M rows",
        f"{fit.fit_seconds:.1f} s",
        f"{fit.fit_seconds / peer:.1f} iterations on them",
        found,
    )


def iterate(sampler: Sampler, state: ChainState, n: int, split_merge_every: int | None) -> None:
    """Each time from the same state, so that its atoms stay in use."""
    for iteration in range(n):
        advance(sampler, state, iteration, split_merge_every)


def draws() -> None:
    """The authors' sampler took 4.4 ms a draw where a scikit-learn iteration took 106 ms."""
    authors = 4.4 / 106 * sklearn_iteration(spotify().values, 35)
    models = (
        ts.FiSAN(max_group_clusters=20, max_obs_clusters=25),
        ts.HDP(max_obs_clusters=25),
        ts.HMFM(),
    )
    show(
        "model",
        "rows",
        "ms a draw, 4 chains",
        "without splits and merges",
        "times faster than the authors' on 3,000",
    )
    for model, n_rows in itertools.product(models, (3000, 100_002, 1_000_002)):
        _, blocks = bind(models[0], simulate("san", group_size=n_rows // 6).data)
        sampler = make_sampler(model, "auto", blocks)
        job = Job.of(model, blocks)
        start = starting_labels(job, starting_states(job, ts.Gibbs(start="dispersed")))
        state, _ = sampler.step(sampler.initial(*start))
        n = 400 if n_rows < 1e4 else 20
        ours, plain = (
            threaded()(seconds)(partial(iterate, sampler, state, n, every), 1) / n / 4
            for every in (ts.Gibbs().split_merge_every, None)
        )
        faster = f"{authors / ours:.1f}" if (model.name, n_rows) == ("fisan", 3000) else ""
        show(model.name, f"{n_rows:,}", ours * 1e3, plain * 1e3, faster)


def _peak_megabytes(n_rows: int, n_atoms: int) -> float:
    data = synthetic(n_rows, 1)
    iterator(*all_live(ts.FiSAN(max_obs_clusters=n_atoms), data))()
    return megabytes("VmHWM")


def memory() -> None:
    show("rows", "L", "peak MB of a fresh process", "MB that ξ alone would take")
    for n_rows in 500_000, 2_000_000:
        for n_atoms in 10, 100:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                peak = pool.apply(_peak_megabytes, (n_rows, n_atoms))
            show(f"{n_rows:,}", n_atoms, f"{peak:.0f}", n_rows * n_atoms * 8 >> 20)


if __name__ == "__main__":
    with torch.inference_mode():  # as `fit` runs
        run(
            {
                "iteration": iteration,
                "diagonal": diagonal,
                "fits": fits,
                "draws": draws,
                "memory": memory,
            }
        )
