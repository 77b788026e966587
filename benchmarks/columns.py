"""Wide tables, tables with gaps, and categorical ones, each beside a peer that is told the answer.

python benchmarks/columns.py [case ...], with the cases named at the end of this file

`categories` needs `pip install stepmix`.
"""

import itertools
import time

import numpy as np
from common import ari, run, show
from scipy.stats import multivariate_normal
from sklearn.mixture import GaussianMixture

import torchsan as ts

N_GROUPS, SEEDS = 20, range(3)
GRID = list(itertools.product((2, 5, 10, 20, 50, 100), (100, 300, 1000, 10_000)))


def design(n_rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Groups and atoms (N,). Even groups have atoms 0 and 1, and odd ones 1 and 2."""
    groups = np.arange(n_rows) % N_GROUPS
    return groups, groups % 2 + rng.integers(2, size=n_rows)


def normal_atoms(
    d: int, apart: float, correlation: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Three means (3, d), on a triangle with sides of `apart` standard deviations, and Σ (d, d)."""
    angles = 2 * np.pi * np.arange(3) / 3
    plane = np.linalg.qr(rng.normal(size=(d, 2))).Q.T
    covariance = correlation ** np.abs(np.subtract.outer(range(d), range(d)))
    return np.c_[np.cos(angles), np.sin(angles)] @ plane * apart / 3**0.5, covariance


def grid() -> None:
    """Atoms that differ in every feature, and atoms whose distance does not grow with d."""
    show("atoms", "correlation", "peer reaches 0.95", "of those, 3 atoms", "silent ones", "misses")
    for name, correlation in (
        ("3 apart in each", 0),
        ("3 apart in each", 0.7),
        ("8 apart in all", 0),
    ):
        reached, misses, silent = 0, [], 0
        for seed, (d, n_rows) in enumerate(GRID):
            rng = np.random.default_rng(seed)
            apart = max(8, 3 * d**0.5) if "each" in name else 8
            (groups, atoms), (means, sigma) = (
                design(n_rows, rng),
                normal_atoms(d, apart, correlation, rng),
            )
            values = means[atoms] + rng.multivariate_normal(np.zeros(d), sigma, n_rows)
            fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, groups))
            silent += fit.n_obs_clusters == 1 and not fit.warnings
            if ari(GaussianMixture(3, random_state=0).fit_predict(values), atoms) >= 0.95:
                reached += 1
                misses += [(d, n_rows, fit.n_obs_clusters)] * (fit.n_obs_clusters != 3)
        show(name, correlation, f"{reached} of {len(GRID)}", reached - len(misses), silent, misses)


def no_structure() -> None:
    show("correlation", "1 and 1", "others")
    for correlation in 0, 0.7:
        others = []
        for seed, (d, n_rows) in enumerate(GRID):
            rng = np.random.default_rng(seed)
            sigma = normal_atoms(d, 0, correlation, rng)[1]
            values = rng.multivariate_normal(np.zeros(d), sigma, n_rows)
            fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, design(n_rows, rng)[0]))
            found = fit.n_group_clusters, fit.n_obs_clusters
            others += [(d, n_rows, found)] * (found != (1, 1))
        show(correlation, f"{len(GRID) - len(others)} of {len(GRID)}", others)


def gaps() -> None:
    """A fifth of the cells are missing at random."""
    show(
        "rows",
        "d",
        "correlation",
        "row ARI",
        "the true parameters'",
        "times the whole table's time",
    )
    for n_rows, d, apart, correlation in (
        (2000, 3, 4, 0),
        (600, 10, 5, 0),
        (5000, 10, 3, 0.7),
        (2000, 30, 4, 0.7),
    ):
        scores = []
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            (groups, atoms), (means, sigma) = (
                design(n_rows, rng),
                normal_atoms(d, apart, correlation, rng),
            )
            values = means[atoms] + rng.multivariate_normal(np.zeros(d), sigma, n_rows)
            seen = rng.random(values.shape) > 0.2
            holed = ts.GroupedData(np.where(seen, values, np.nan), groups, missing="marginalize")
            fit, whole = (ts.fit(ts.FiSAN(), x) for x in (holed, ts.GroupedData(values, groups)))
            best = groups % 2
            for i in np.flatnonzero(seen.any(1)):
                margin = multivariate_normal(cov=sigma[np.ix_(seen[i], seen[i])])
                best[i] += margin.logpdf(
                    (values[i] - means[best[i] : best[i] + 2])[:, seen[i]]
                ).argmax()
            slower = fit.fit_seconds / whole.fit_seconds
            scores.append((ari(fit.obs_clusters, atoms), ari(best, atoms), slower))
        show(n_rows, d, correlation, *np.mean(scores, 0))


def categories() -> None:
    """Latent classes whose shares in a group depend on its kind, or are the same in all."""
    from stepmix import StepMix

    show(
        "rows",
        "items",
        "levels",
        "classes",
        "kinds",
        "found",
        "row ARI",
        "StepMix",
        "seconds",
        "its",
    )
    designs = (600, 12, 2, 3, 2), (3000, 8, 4, 5, 3), (3000, 20, 2, 4, 1), (10_000, 10, 5, 8, 4)
    for n_rows, n_items, n_levels, n_classes, n_kinds in designs:
        found, scores = [], []
        for seed in SEEDS:
            rng, groups = np.random.default_rng(seed), np.arange(n_rows) % (n_rows // 50)
            weights = rng.dirichlet(np.full(n_classes, 3 / n_kinds), n_kinds)
            classes = rng.multinomial(1, weights[groups % n_kinds]).argmax(1)
            shares = rng.dirichlet(np.full(n_levels, 0.6), (n_classes, n_items))
            answers = rng.multinomial(1, shares[classes]).argmax(2)
            fit = ts.fit(ts.FiSAN(kernel=ts.kernels.Categorical()), ts.GroupedData(answers, groups))
            began = time.perf_counter()
            quiet = {"verbose": 0, "progress_bar": 0}
            peer = StepMix(n_classes, measurement="categorical", n_init=10, random_state=0, **quiet)
            labels = peer.fit(answers).predict(answers)
            times = fit.fit_seconds, time.perf_counter() - began
            found.append(fit.n_obs_metaclusters)
            scores.append((ari(fit.obs_metaclusters, classes), ari(labels, classes), *times))
        show(n_rows, n_items, n_levels, n_classes, n_kinds, found, *np.mean(scores, 0))


if __name__ == "__main__":
    run({"grid": grid, "no_structure": no_structure, "gaps": gaps, "categories": categories})
