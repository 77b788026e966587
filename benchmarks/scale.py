"""SVI on millions of rows, and the whole command from Parquet to labels.

python benchmarks/scale.py [svi] [hdp] [spotify] [disk] [skewed] [growth]
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from common import (
    RELEASE,
    ROOT,
    SPOTIFY_MODEL,
    agreement,
    ari,
    from_the_truth,
    megabytes,
    released,
    run,
    show,
    sklearn_iteration,
    spotify,
)

import torchsan as ts
from torchsan.data.designs import Design
from torchsan.data.simulate import draw_mixture, nested_parameters

DESIGN = {"n_features": 3, "n_group_clusters": 8, "n_obs_clusters": 12, "separation": 3.0}


def svi() -> None:
    show("groups × rows", "group ARI", "row ARI", "found", "ELBO a row over the truth's", "seconds")
    for n_groups, size in (20_000, 250), (20, 250_000), (1_000_000, 5):
        truth = ts.simulate(n_groups=n_groups, group_size=size, **DESIGN)
        if n_groups == 20:
            order = np.lexsort((truth.values[:, 0], truth.groups))
            truth = truth._replace(
                values=truth.values[order], obs_clusters=truth.obs_clusters[order]
            )
        fit = ts.fit(ts.FiSAN(), truth.data, ts.SVI())
        gap = (fit.elbo - from_the_truth(fit.model, truth).elbo) / fit.n_rows
        found = fit.n_group_clusters, fit.n_obs_clusters
        show(
            f"{n_groups:,} × {size:,}",
            *agreement(fit, truth),
            found,
            f"{gap:+.1e}",
            fit.fit_seconds,
        )
    show("a scikit-learn iteration on 5M rows, seconds", sklearn_iteration(truth.values, 25))


def hdp() -> None:
    """On 5M rows, in groups that fall into clusters and in groups that each have their own mix."""
    show(
        "groups × rows", "mixes", "method", "fiSAN: seconds, atoms, ARI", "the HDP's", "time ratio"
    )
    rng = np.random.default_rng(0)
    for n_groups, size, own in (20_000, 250, False), (20_000, 250, True), (100, 50_000, True):
        truth = ts.simulate(n_groups=n_groups, group_size=size, **DESIGN)
        if own:
            weights, *atoms = nested_parameters(Design(**DESIGN), rng)
            mixes = rng.dirichlet(6 * weights.mean(0) + 0.05, n_groups)
            truth = draw_mixture(rng, mixes, *atoms, np.arange(n_groups), np.full(n_groups, size))
        for method in ts.CAVI(), ts.SVI():
            fits = [ts.fit(model, truth.data, method) for model in (ts.FiSAN(), ts.HDP())]
            scores = [ari(x.obs_clusters, truth.obs_clusters) for x in fits]
            cells = (
                f"{x.fit_seconds:.1f}, {x.n_obs_clusters}, {score:.3f}"
                for x, score in zip(fits, scores, strict=True)
            )
            times = fits[1].fit_seconds / fits[0].fit_seconds
            show(
                f"{n_groups:,} × {size:,}", "own" if own else "8 kinds", method.name, *cells, times
            )


def on_spotify() -> None:
    for batch_rows in ts.SVI().batch_rows, 4096:
        fit = ts.fit(SPOTIFY_MODEL, spotify(), ts.SVI(batch_rows=batch_rows))
        show(f"batch_rows={batch_rows}", f"ELBO {fit.elbo:.1f}")


def write_parquet(folder: Path, n_rows: int, n_groups: int, skew: float = 0) -> None:
    """Files of a million rows, each holding rows of all groups in random order."""
    rng = np.random.default_rng(0)
    parameters = nested_parameters(Design(**DESIGN), rng)
    clusters = rng.integers(DESIGN["n_group_clusters"], size=n_groups)
    folder.mkdir()
    for part, start in enumerate(range(0, n_rows, 1_000_000)):
        sizes = np.bincount(
            rng.integers(n_groups, size=min(1_000_000, n_rows - start)), minlength=n_groups
        )
        truth = draw_mixture(rng, *parameters, clusters, sizes)
        if skew:
            centres = parameters[1][truth.obs_clusters]
            truth = truth._replace(
                values=2 * centres + np.expm1(skew * (truth.values - centres)) / skew
            )
        table = truth.table().drop(pl.col("^true_.*$"))
        table.sample(fraction=1, shuffle=True, seed=part).write_parquet(folder / f"{part}.parquet")


def command(folder: Path, code: Path, *arguments: str) -> tuple[float, float, float, str]:
    """`train` on the folder's rows: seconds in all, seconds fitting, anonymous MB, and findings."""
    keys = ["data.path=rows", "data.group=group", "output.format=parquet", "run_dir=run"]
    os.sync()
    began, peak = time.perf_counter(), 0.0
    process = subprocess.Popen(
        [sys.executable, code / "train.py", *keys, *arguments],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    while process.poll() is None:
        peak = max(peak, megabytes("RssAnon", process.pid))
        time.sleep(0.05)
    elapsed = time.perf_counter() - began
    summary = json.loads((folder / "run" / "summary.json").read_text())
    for made in "run", "runs", "store":
        shutil.rmtree(folder / made, ignore_errors=True)
    found = [value for key, value in summary.items() if re.fullmatch("n_.*clusters", key)]
    return elapsed, summary["fit_seconds"], peak, str(found)


def beside_the_release(
    n_rows: int,
    n_groups: int,
    *arguments: str,
    repeats: int = 1,
    skew: float = 0,
) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        write_parquet(Path(scratch) / "rows", n_rows, n_groups, skew)
        turns = [
            [command(Path(scratch), code, *arguments) for code in (released(), ROOT)]
            for _ in range(repeats)
        ]
    old, new = sorted(turns, key=lambda turn: turn[1][0] / turn[0][0])[repeats // 2]
    show(f"{n_rows:,}", f"{n_groups:,}", *new, f"{RELEASE}:", *old, "ratio:", new[0] / old[0])


def disk() -> None:
    for n_rows in 10_000_000, 100_000_000:
        beside_the_release(n_rows, n_rows // 250, "inference=svi", "data.store=store")


def skewed() -> None:
    """The model fails on these rows, so a second fit and another pass give the populations."""
    keys = "inference=svi", "data.store=store"
    beside_the_release(100_000_000, 400_000, *keys, skew=0.15)


def growth() -> None:
    beside_the_release(2000, 20, repeats=3)
    for n_rows, n_groups in (100_000, 400), (1_000_000, 4000), (1_000_000, 40_000):
        beside_the_release(n_rows, n_groups)


if __name__ == "__main__":
    run(
        {
            "svi": svi,
            "hdp": hdp,
            "spotify": on_spotify,
            "disk": disk,
            "skewed": skewed,
            "growth": growth,
        }
    )
