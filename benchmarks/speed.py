"""A CAVI iteration beside scikit-learn's and beside this machine's floor; working memory.

python benchmarks/speed.py [iteration] [diagonal] [fits] [draws] [memory]
"""

import itertools
import multiprocessing
from functools import partial

import numpy as np
import torch
from common import SPOTIFY_MODEL, bind, megabytes, run, seconds, show, sklearn_iteration, spotify

import torchsan as ts
from torchsan.data.simulate import simulate
from torchsan.inference import cavi
from torchsan.inference.blocks import Blocks
from torchsan.inference.job import Job
from torchsan.inference.mcmc.choice import make_sampler
from torchsan.inference.mcmc.starts import starting_labels
from torchsan.inference.starts import kmeans_start
from torchsan.inference.state import State
from torchsan.inference.sweep import sweep


def all_live(model: ts.FiSAN, data: ts.GroupedData) -> tuple[State, Blocks]:
    priors, blocks = bind(model, data)
    sizes = model.max_group_clusters, model.max_obs_clusters
    state = cavi.step(kmeans_start(priors, blocks, *sizes, np.random.default_rng(0)), blocks)
    assert state.n_atoms == model.max_obs_clusters and state.counts.sum(0).min() > 1
    return state, blocks


def iterate(state: State, blocks: Blocks) -> float:
    """A whole iteration: the global factors are worked out afresh, and so is the ELBO."""
    return cavi.step(state.replace(), blocks).elbo


def floor(state: State, blocks: Blocks) -> None:
    """The sweep's two matrix products and one exponential for each row and atom."""
    natural = state.factors.natural * 0.01  # keeps the exponentials in their fast range
    for block in blocks:
        out = blocks.scratch(len(natural), len(block.mask))
        torch.mm(natural, block.features, out=out).exp2_() @ block.features.T


def synthetic(n_rows: int, d: int) -> ts.GroupedData:
    return simulate(n_groups=n_rows // 250, group_size=250, n_features=d, n_obs_clusters=12).data


def iteration() -> None:
    model = ts.FiSAN(max_group_clusters=20, max_obs_clusters=25)
    cases = {
        "Spotify, L=35": lambda: (SPOTIFY_MODEL, spotify()),
        "1M rows, d=1, L=25": lambda: (model, synthetic(1_000_000, 1)),
        "200k rows, d=10, L=25": lambda: (model, synthetic(200_000, 10)),
    }
    show("data", "scikit-learn ms", "torchsan ms", "times faster", "sweep / floor")
    for name, make in cases.items():
        chosen, data = make()
        peer = sklearn_iteration(data.values, chosen.max_obs_clusters)
        state, blocks = all_live(chosen, data)
        q, repeats = state.factors, 300 if data.n_rows < 1e5 else 15
        ours = seconds(partial(iterate, state, blocks), repeats)
        one_sweep = partial(sweep, blocks, blocks.family, q.natural, state.rho @ q.log_omega)
        ratio = seconds(one_sweep, repeats) / seconds(partial(floor, state, blocks), repeats)
        show(name, f"{peer * 1e3:.0f}", f"{ours * 1e3:.2f}", f"{peer / ours:.1f}", f"{ratio:.2f}")


def diagonal() -> None:
    data = synthetic(200_000, 200)
    peer = sklearn_iteration(data.values, 25, "diag")
    model = ts.FiSAN(max_group_clusters=20, max_obs_clusters=25, kernel=ts.kernels.Diagonal())
    ours = seconds(partial(iterate, *all_live(model, data)))
    show(
        "200k rows, d=200, L=25",
        f"{peer * 1e3:.0f} ms",
        f"{ours * 1e3:.0f} ms",
        f"{peer / ours:.1f}×",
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
        "ns a row",
        "times faster than the authors' on 3,000",
    )
    for model, n_rows in itertools.product(models, (3000, 100_002, 1_000_002)):
        _, blocks = bind(models[0], simulate("san", group_size=n_rows // 6).data)
        sampler = make_sampler(model, "auto", blocks)
        start = starting_labels(Job(model, blocks, 0), ts.Gibbs(start="dispersed"))
        state = sampler.step(sampler.initial(start))
        ours = seconds(partial(sampler.step, state), 200 if n_rows < 1e4 else 3) / 4
        ratio = f"{authors / ours:.1f}" if (model.name, n_rows) == ("fisan", 3000) else ""
        show(model.name, f"{n_rows:,}", ours * 1e3, f"{ours / n_rows * 1e9:.0f}", ratio)


def _peak_megabytes(n_rows: int, n_atoms: int) -> float:
    data = synthetic(n_rows, 1)
    iterate(*all_live(ts.FiSAN(max_obs_clusters=n_atoms), data))
    return megabytes("VmHWM")


def memory() -> None:
    show("rows", "L", "peak MB of a fresh process", "MB that ξ alone would take")
    for n_rows in 500_000, 2_000_000:
        for n_atoms in 10, 100:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                peak = pool.apply(_peak_megabytes, (n_rows, n_atoms))
            show(f"{n_rows:,}", n_atoms, f"{peak:.0f}", n_rows * n_atoms * 8 >> 20)


if __name__ == "__main__":
    run(
        {
            "iteration": iteration,
            "diagonal": diagonal,
            "fits": fits,
            "draws": draws,
            "memory": memory,
        }
    )
