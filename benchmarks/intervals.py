"""How often the 95% intervals hold the truth, and how wide they are.

python benchmarks/intervals.py [cavi] [svi] [gibbs] [sampler]

Two kinds have the weights 0.6, 0.3 and 0.1 on three populations, and the reverse.
"""

import os
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from common import run, show
from scipy.optimize import linear_sum_assignment

import torchsan as ts

WEIGHTS = np.array([[0.6, 0.3, 0.1], [0.1, 0.3, 0.6]])
RATES = np.array([[2.0, 12.0], [7.0, 7.0], [15.0, 2.0]])
AGREEING = np.array([[0.9] * 4 + [0.06] * 4, [0.9, 0.9, 0.15, 0.15] * 2, [0.06] * 4 + [0.9] * 4])
QUANTITIES = "means", "sds", "weights", "population means", "groups' shares", "kinds' shares"


class Setting(NamedTuple):
    apart: float = 2.5  # standard deviations between neighbouring populations
    n_features: int = 1
    kernel: str = "gaussian"
    n_groups: int = 20
    group_size: int = 100
    concentration: float | None = None  # of the Dirichlet by which groups scatter about their kind


SETTINGS = {
    "2.5 sd apart": Setting(),
    "4 sd apart": Setting(apart=4),
    "5 features": Setting(apart=4, n_features=5),
    "counts": Setting(kernel="poisson"),
    "categories": Setting(kernel="categorical"),
    "groups of 10": Setting(apart=4, n_groups=200, group_size=10),
    "groups of 1,000": Setting(n_groups=10, group_size=1000),
    "groups that scatter": Setting(apart=4, concentration=50),
}


class Truth(NamedTuple):
    data: ts.GroupedData
    means: np.ndarray  # (3, d)
    kinds: np.ndarray  # (J,)
    shares: np.ndarray  # (J, 3)


def simulate(setting: Setting, seed: int) -> Truth:
    rng = np.random.default_rng(seed)
    kinds = np.arange(setting.n_groups) % 2
    shares = WEIGHTS[kinds]
    if setting.concentration:
        shares = np.array([rng.dirichlet(setting.concentration * row) for row in shares])
    populations = np.concatenate([rng.choice(3, setting.group_size, p=row) for row in shares])
    if setting.kernel == "poisson":
        means = RATES
        values = rng.poisson(means[populations])
    elif setting.kernel == "categorical":
        means = AGREEING
        values = rng.binomial(1, means[populations])
    else:
        means = np.pad(setting.apart * np.arange(3)[:, None], ((0, 0), (0, setting.n_features - 1)))
        values = rng.normal(means[populations])
    groups = np.arange(setting.n_groups).repeat(setting.group_size)
    return Truth(ts.GroupedData(values, groups), means, kinds, shares)


def bounds_of(table: pl.DataFrame, prefix: str) -> np.ndarray:
    """(2, rows, columns)."""
    ends = (table.select(f"^{prefix}.*_{end}$") for end in ("lower", "upper"))
    return np.array([end.cast(pl.Float64).to_numpy() for end in ends])


def matched(table: pl.DataFrame, means: np.ndarray) -> np.ndarray:
    """The true population of each of the table's three rows."""
    found = table.select(r"^mean_y\d+$").to_numpy()
    return linear_sum_assignment(np.square(found[:, None] - means).sum(2))[1]


def compare(
    fit: ts.Fit, truth: Truth, setting: Setting
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each quantity's bounds and true values, where the fit has the true number of such sets."""
    found = {}

    def true_weights(labels: np.ndarray) -> np.ndarray:
        return WEIGHTS[[np.bincount(truth.kinds[labels == k]).argmax() for k in range(2)]]

    if fit.n_obs_clusters == 3:
        atoms = fit.atoms(0.95)
        order = matched(atoms, truth.means)
        found["means"] = bounds_of(atoms, "mean_"), truth.means[order]
        if setting.kernel == "gaussian":
            found["sds"] = bounds_of(atoms, "sd_"), np.ones(truth.means.shape)
        if fit.n_group_clusters == 2:
            true = true_weights(fit.group_clusters)[:, order]
            found["weights"] = bounds_of(fit.weights(0.95), "weight"), true.reshape(-1, 1)
    if fit.n_obs_metaclusters == 3:
        populations = fit.metaclusters("populations", 0.95)
        order = matched(populations, truth.means)
        found["population means"] = bounds_of(populations, "mean_"), truth.means[order]
        shares = truth.shares[:, order].reshape(-1, 1)
        found["groups' shares"] = bounds_of(fit.composition(0.95), "share"), shares
        if fit.n_group_metaclusters == 2:
            true = true_weights(fit.group_metaclusters)[:, order]
            found["kinds' shares"] = bounds_of(fit.metaclusters("kinds", 0.95), "share_"), true
    return found


def coverage(method: ts.CAVI | ts.SVI | ts.Gibbs, n_simulations: int) -> None:
    """Each cell has the coverage, the mean width, and how many simulations gave intervals."""
    show("setting", *QUANTITIES)
    warnings.simplefilter("ignore", ts.FitWarning)
    for name, setting in SETTINGS.items():
        kernel = {"poisson": ts.kernels.Poisson()}.get(setting.kernel)
        model = ts.FiSAN(kernel=kernel) if kernel else ts.FiSAN()
        results = defaultdict(list)
        for seed in range(int(os.environ.get("SIMULATIONS", n_simulations))):
            truth = simulate(setting, seed)
            fit = ts.fit(model, truth.data, method, seed=seed)
            for quantity, ((lower, upper), true) in compare(fit, truth, setting).items():
                if (given := ~np.isnan(lower)).any():
                    covers = (lower <= true) & (true <= upper)
                    results[quantity].append([covers[given].mean(), (upper - lower)[given].mean()])
        show(name, *(_cell(results[quantity]) for quantity in QUANTITIES))


def _cell(results: list[list[float]]) -> str:
    if not results:
        return ""
    covers, width = np.mean(results, 0)
    return f"{covers:.0%}, {width:.2f} ({len(results)})"


def long_chain(truth: Truth, n_steps: int = 20_000) -> dict[str, np.ndarray]:
    """A plain Gibbs sampler that is told the kinds and that there are three populations.

    It shares no code with torchsan. Its priors are flat, and it gives the intervals' widths.
    """
    rng = np.random.default_rng(0)
    y = truth.data.values[:, 0]
    kinds = truth.kinds[truth.data.groups_of(slice(None))]
    means, sds, weights = truth.means[:, 0], np.ones(3), WEIGHTS
    draws = []
    for _ in range(n_steps):
        densities = np.exp(-np.square((y[:, None] - means) / sds) / 2) / sds
        chances = (weights[kinds] * densities).cumsum(1)
        labels = (chances < rng.random((len(y), 1)) * chances[:, -1:]).sum(1)
        sizes = np.bincount(labels, minlength=3)
        centres = np.bincount(labels, y, 3) / sizes
        sds = np.sqrt(np.bincount(labels, (y - centres[labels]) ** 2, 3) / rng.chisquare(sizes - 1))
        means = rng.normal(centres, sds / np.sqrt(sizes))
        gammas = rng.gamma(1 + np.bincount(3 * kinds + labels, minlength=6)).reshape(2, 3)
        weights = gammas / gammas.sum(1, keepdims=True)
        draws.append(np.r_[means, sds, weights.ravel()])
    widths = np.ptp(np.quantile(draws, [0.025, 0.975], axis=0), axis=0)
    return dict(zip(("means", "sds", "weights"), np.split(widths, [3, 6]), strict=True))


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def sampler() -> None:
    """Medians over five simulations."""
    show("setting", "width / the chain's: means", "sds", "weights", "time / our sampler's")
    for name in "2.5 sd apart", "4 sd apart":
        figures = []
        for seed in range(5):
            truth = simulate(SETTINGS[name], seed)
            fit = ts.fit(ts.FiSAN(), truth.data)
            began = time.perf_counter()
            found = compare(fit, truth, SETTINGS[name])
            seconds = time.perf_counter() - began
            if seed == 0:
                unit = _seconds(partial(ts.fit, ts.FiSAN(), truth.data, ts.Gibbs()))
            widths = long_chain(truth)
            ratios = [np.ptp(found[x][0], axis=0).mean() / widths[x].mean() for x in widths]
            figures.append([*ratios, seconds / unit])
        show(name, *np.nanmedian(figures, 0))


if __name__ == "__main__":
    run(
        {
            "cavi": partial(coverage, ts.CAVI(effort=0.25), 200),
            "svi": partial(coverage, ts.SVI(effort=0.25), 200),
            "gibbs": partial(coverage, ts.Gibbs(), 20),
            "sampler": sampler,
        }
    )
