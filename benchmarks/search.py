"""How good one default run is.

python benchmarks/search.py [case ...], with the cases named at the end of this file
"""

import itertools
import time
from functools import partial

import numpy as np
from common import (
    LARGE_CASES,
    SPOTIFY_MODEL,
    agreement,
    ari,
    from_the_truth,
    replicates,
    run,
    show,
    sklearn_iteration,
    spotify,
)
from metaclusters import Labelled

import torchsan as ts
from torchsan.data.simulate import simulate
from torchsan.inference.search.settings import SearchSettings

# The authors' row ARI: fiSAN and fSAN by CAVI, best of 50 starts.
SAN_ROWS = {
    "san_d1_n10": (0.941, 0.932),
    "san_d1_n50": (0.992, 0.992),
    "san_d1_n500": (0.992, 0.992),
    "san_d2_n50": (1.0, None),
    "san_d2_n500": (1.0, None),
    "san_d5_n50": (1.0, None),
    "san_d10_n50": (0.999, None),
}


def on_spotify() -> None:
    data = spotify()
    show("seed", "ELBO", "clusters", "atoms", "seconds", "scikit-learn iterations")
    fits = []
    for seed in range(8):
        fit = ts.fit(SPOTIFY_MODEL, data, seed=seed)
        fits.append(fit)
        peer = sklearn_iteration(data.values, 35)  # each time, since the machine's speed drifts
        times = [f"{fit.fit_seconds:.1f}", round(fit.fit_seconds / peer)]
        show(seed, f"{fit.elbo:.1f}", fit.n_group_clusters, fit.n_obs_clusters, *times)
    show("spread", f"{np.ptp([fit.elbo for fit in fits]):.1f}")
    for level in "group_clusters", "obs_clusters":
        labels = [getattr(fit, level) for fit in fits]
        pairs = [ari(a, b) for a, b in itertools.combinations(labels, 2)]
        show(f"mean ARI between seeds, {level}", np.mean(pairs))


def held_out() -> None:
    train, test = spotify().split(0.2, seed=0)
    show(
        "held-out log-density a row", ts.fit(SPOTIFY_MODEL, train).predict(test).log_density.mean()
    )


def plain() -> None:
    fit = ts.fit(SPOTIFY_MODEL, spotify(), ts.CAVI(moves=False))
    show("the best of 10 plain starts", f"{fit.elbo:.1f}", f"{fit.fit_seconds:.1f} s")


def stopping() -> None:
    """What each rule for stopping saves, and what it loses. Means over two seeds."""
    variants = {
        "default": SearchSettings(),
        "no guesses": SearchSettings(patience=0),
        "no brief search": SearchSettings(saturated_cost=0),
        "no costs": SearchSettings().without_costs(),
    }
    show("data", "search", "ELBO a row", "kinds' ARI", "CPU seconds of the whole fit")
    for name in "hillenbrand_vowels", "japanese_vowels":
        table = Labelled.read(name)
        data = ts.GroupedData(table.values, table.groups)
        for variant, settings in variants.items():
            results = []
            for seed in range(2):
                began = time.process_time()
                fit = ts.fit(ts.FiSAN(), data, settings.attached_to(ts.CAVI()), seed=seed)
                seconds = time.process_time() - began
                kinds = table.score_groups(fit.group_metaclusters, fit._result.rows.groups)
                results.append([fit.elbo / fit.n_rows, kinds, seconds])
            show(name, variant, *np.mean(results, 0))


def san(paper_prior: bool, most: int | None = None) -> None:
    show("data", "fiSAN groups, rows", "fSAN groups, rows", "CAM groups, rows", "authors' rows")
    for name, theirs in SAN_ROWS.items():
        sets = list(replicates(name, most))
        d = sets[0].values.shape[1]
        options = {}
        if paper_prior:
            kernel = ts.kernels.Gaussian(
                mean=0, mean_precision=0.01, dof=d + 5, scale=4 if d == 1 else 1
            )
            options = {"kernel": kernel, "max_group_clusters": 20, "max_obs_clusters": 25}
        means = [
            np.mean([agreement(ts.fit(model(**options), truth.data), truth) for truth in sets], 0)
            for model in (ts.FiSAN, ts.FSAN, ts.CAM)
        ]
        show(name, *(f"{groups:.3f}, {rows:.4f}" for groups, rows in means), theirs)


def large() -> None:
    show("data", "seed", "rows", "clusters", "atoms", "ELBO a row over the truth's", "seconds")
    for (name, options), seed in itertools.product(LARGE_CASES.items(), range(3)):
        truth = simulate(seed=seed, **options)
        fit = ts.fit(ts.FiSAN(), truth.data, seed=seed)
        gap = (fit.elbo - from_the_truth(fit.model, truth).elbo) / fit.n_rows
        show(
            name,
            seed,
            f"{fit.n_rows:,}",
            fit.n_group_clusters,
            fit.n_obs_clusters,
            f"{gap:+.1e}",
            f"{fit.fit_seconds:.1f}",
        )


def invariance() -> None:
    truth = simulate(n_groups=100, n_features=3, n_obs_clusters=8, separation=3.0)
    fit = ts.fit(ts.FiSAN(), truth.data)
    values = truth.values * [1e6, 1, 1] + [1e9, 0, 0]
    moved = ts.fit(ts.FiSAN(), ts.GroupedData(values, truth.groups))
    order = np.random.default_rng(0).permutation(len(values))
    shuffled = ts.fit(ts.FiSAN(), ts.GroupedData(truth.values[order], truth.groups[order]))
    show("change", "group ARI with the first fit", "row ARI", "ELBO difference")
    for name, other, rows, jacobian in (
        ("×1e6, +1e9", moved, fit.obs_clusters, len(values) * np.log(1e6)),
        ("shuffled", shuffled, fit.obs_clusters[order], 0),
    ):
        group_ari = ari(fit.group_clusters, other.group_clusters)
        show(name, group_ari, ari(rows, other.obs_clusters), other.elbo + jacobian - fit.elbo)


if __name__ == "__main__":
    run(
        {
            "spotify": on_spotify,
            "held_out": held_out,
            "plain": plain,
            "stopping": stopping,
            "san": partial(san, paper_prior=False),
            "san_paper_prior": partial(san, paper_prior=True, most=8),
            "large": large,
            "invariance": invariance,
        }
    )
