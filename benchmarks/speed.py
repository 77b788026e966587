"""A CAVI iteration beside scikit-learn's and beside this machine's floor; working memory.

python benchmarks/speed.py [iteration] [memory]
"""

import multiprocessing
from functools import partial

import numpy as np
import torch
from common import SPOTIFY_MODEL, bind, megabytes, run, seconds, show, sklearn_iteration, spotify

import torchsan as ts
from torchsan.data.simulate import simulate
from torchsan.inference import cavi
from torchsan.inference.blocks import Blocks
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
    run({"iteration": iteration, "memory": memory})
