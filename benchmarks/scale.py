"""SVI on millions of rows in memory.

python benchmarks/scale.py [svi] [hdp] [spotify]
"""

import numpy as np
from common import (
    SPOTIFY_MODEL,
    agreement,
    ari,
    from_the_truth,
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


if __name__ == "__main__":
    run({"svi": svi, "hdp": hdp, "spotify": on_spotify})
