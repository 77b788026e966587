"""The papers' experiments beside their published figures.

python benchmarks/papers.py [case ...], with the cases named at the end of this file
"""

from functools import partial
from typing import Any

import numpy as np
import polars as pl
from common import agreement, ari, public, replicates, run, show

import torchsan as ts

K = ts.kernels
GIBBS = ts.Gibbs(burn_in=300, draws=500, kept_draws=200)
SAN = {
    "max_group_clusters": 20,
    "max_obs_clusters": 25,
    "kernel": K.Gaussian(mean=0, mean_precision=0.01, dof=6, scale=4),
}
# The authors' samplers: group and row ARI by setting.
CAM_SCENARIOS = {
    "1a": [(0.531, 0.953), (0.817, 0.976), (0.931, 0.984)],
    "1b": [(0.321, 0.915), (0.682, 0.966), (0.991, 0.972)],
    "2": [
        (None, 0.617),
        (0.959, 0.686),
        (1.0, 0.719),
        (0.996, 0.722),
        (1.0, 0.762),
        (0.996, 0.757),
    ],
    "3": [
        (0.3, 0.979),
        (0.496, 0.974),
        (0.848, 0.976),
        (0.994, 0.967),
        (1.0, 0.956),
        (0.992, 0.926),
    ],
}
# The CAM paper's Table 1: the largest setting, and group and row ARI of the nDP and of CAM.
CAM_TABLE_1 = {
    "1b": (3, (0.718, 0.353), (1.0, 0.964)),
    "2": (6, (1.0, 0.092), (1.0, 0.768)),
    "3": (6, (0.0, 0.534), (1.0, 0.937)),
}


def cam_prior(values: np.ndarray) -> dict[str, Any]:
    return {"mean": values.mean(), "mean_precision": 1 / values.var(ddof=1), "dof": 6, "scale": 2}


def cam_model(scenario: str, truth: Any, kind: Any = ts.CAM) -> Any:
    kernel = (K.Rounded if scenario == "3" else K.Gaussian)(**cam_prior(truth.values))
    sizes = {"max_group_clusters": 15, "max_obs_clusters": 15}
    return kind(kernel=kernel, group_concentration=1, obs_concentration=1, **sizes)


def cam(method: Any, most: int) -> None:
    show(
        "scenario",
        "setting",
        "group ARI",
        "row ARI",
        "the authors' sampler",
        f"({most} replicates)",
    )
    for name, settings in CAM_SCENARIOS.items():
        for setting, published in enumerate(settings, 1):
            results = [
                agreement(ts.fit(cam_model(name, truth), truth.data, method), truth)
                for truth in replicates(f"cam_scenario_{name}", most, setting)
            ]
            show(name, setting, *np.mean(results, 0), published)


def ndp() -> None:
    """Group and row ARI on five replicates of each scenario's largest setting."""
    show("scenario", "method", "nDP", "its rows' metaclusters", "CAM", "the paper's nDP", "its CAM")
    for name, (setting, *published) in CAM_TABLE_1.items():
        for method in ts.CAVI(), GIBBS:
            results = []
            for truth in replicates(f"cam_scenario_{name}", 5, setting):
                nested, shared = (
                    ts.fit(cam_model(name, truth, kind), truth.data, method)
                    for kind in (ts.NDP, ts.CAM)
                )
                joined = ari(nested.obs_metaclusters, truth.obs_clusters)
                results.append([*agreement(nested, truth), joined, *agreement(shared, truth)])
            means = np.mean(results, 0).round(3)
            show(name, method.name, means[:2], means[2], means[3:], *published)


def two_modes() -> None:
    """Scenario 3's small settings, beside the authors' sampler and a long independent one."""
    show("setting", "group ARI", "row ARI", "converged", "the authors'", "the independent one's")
    for setting, independent in enumerate((0.34, 0.37, 0.44), 1):
        results = []
        for truth in replicates("cam_scenario_3", None, setting):
            fit = ts.fit(cam_model("3", truth), truth.data, GIBBS)
            results.append([*agreement(fit, truth), fit.converged])
        show(setting, *np.mean(results, 0), CAM_SCENARIOS["3"][setting - 1][0], independent)


def three_clusters() -> None:
    """The replicates of setting 3 on which the independent sampler favours three clusters."""
    show("replicate", "P(K ≥ 3) by chain", "clusters", "converged")
    every = list(replicates("cam_scenario_3", None, 3))
    for replicate in 8, 23, 26, 28:
        truth = every[replicate - 1]
        fit = ts.fit(cam_model("3", truth), truth.data, ts.Gibbs())
        chances = (fit.traces()["n_group_clusters"] >= 3).mean(1).round(2).tolist()
        show(replicate, chances, fit.n_group_clusters, fit.converged)


def easy() -> None:
    """How often the default sampler says that it has converged, where the answer is plain."""
    show("data", "model", "converged, of 4", "disputed", "seconds")
    cases = [(f"san_d{size}", None) for size in ("1_n50", "1_n500", "2_n50", "5_n50", "10_n50")]
    cases += [("cam_scenario_1a", 3), ("cam_scenario_1b", 3), ("cam_scenario_2", 6)]
    for name, setting in cases:
        fits = [
            ts.fit(cam_model("1", x) if setting else ts.FiSAN(), x.data, ts.Gibbs())
            for x in replicates(name, 4, setting)
        ]
        doubts = [fit._result.posterior.convergence_details() for fit in fits if not fit.converged]
        seconds = np.median([fit.fit_seconds for fit in fits])
        show(name, fits[0].model.name, len(fits) - len(doubts), doubts, seconds)


def san_gibbs() -> None:
    published = {
        "san_d1_n10": (0.981, 0.981, 0.946, 0.964),
        "san_d1_n50": (0.992, 0.992, 0.986, 0.991),
    }
    show("data", "model", "group ARI", "row ARI", "the authors' row ARI", "(15 replicates)")
    for name, figures in published.items():
        for model, figure in zip((ts.FiSAN, ts.FSAN, ts.CAM, ts.FCAM), figures, strict=True):
            results = [
                agreement(ts.fit(model(**SAN), x.data, GIBBS), x) for x in replicates(name, 15)
            ]
            show(name, model.name, *np.mean(results, 0), figure)


def dietswap() -> None:
    data = ts.read_table(public("dietswap.csv"), layout="wide")
    samples = pl.read_csv(public("dietswap_samples.csv"))
    samples = data.group_names.to_frame("sample").join(samples, on="sample", maintain_order="left")
    kernel = K.Rounded(exposure="group_mean", **cam_prior(data.values))
    model = ts.CAM(
        kernel=kernel,
        group_concentration_prior=(3, 3),
        obs_concentration_prior=(3, 3),
        max_obs_clusters=20,
    )
    show(
        "fit",
        "group clusters",
        "ARI with the published partition",
        "subjects with their nationality",
    )
    fits = {
        "CAVI, the paper's prior": (model, ts.CAVI()),
        "CAVI, the default prior": (ts.CAM(kernel=K.Rounded(exposure="group_mean")), ts.CAVI()),
        "Gibbs, the paper's prior": (model, GIBBS.replace(burn_in=1000, draws=2000)),
    }
    for name, (chosen, method) in fits.items():
        labels = ts.fit(chosen, data, method).group_clusters
        cells = samples.with_columns(cluster=labels).group_by("cluster", "nationality").len()
        majority = cells.group_by("cluster").agg(pl.max("len"))["len"].sum()
        show(
            name,
            np.bincount(labels).tolist(),
            ari(labels, samples["published_cluster"]),
            f"{majority} of 38",
        )


def hmfm() -> None:
    experiments = [
        ("hmfm_1", 300, (5, 5, 0.5), (0.72, 0.72)),
        ("hmfm_2", 25, (10, 2, 0.01), (0.60, 0.30)),
        ("hmfm_2", 50, (10, 2, 0.01), (0.74, 0.48)),
        ("hmfm_2", 100, (10, 2, 0.01), (0.90, 0.73)),
    ]
    show(
        "experiment",
        "n",
        "HMFM's ARI",
        "HDP's ARI",
        "HDP's, γ = b₀ = 3",
        "the paper's",
        "(15 replicates; ± a standard error)",
    )
    for design, size, (mean, variance, guess), published in experiments:
        results = []
        for seed in range(15):
            truth = ts.simulate(design, group_size=size, seed=seed)
            kernel = K.Gaussian(mean_precision=1 / np.ptp(truth.values) ** 2, dof=4, scale=2)
            models = (
                ts.HMFM(
                    kernel=kernel,
                    components_mean=mean,
                    components_variance=variance,
                    concentration_guess=guess,
                ),
                ts.HDP(kernel=kernel, max_obs_clusters=15),
                ts.HDP(kernel=kernel, max_obs_clusters=15, concentration=3, concentration_rate=3),
            )
            results.append(
                [ari(ts.fit(m, truth.data, GIBBS).obs_clusters, truth.obs_clusters) for m in models]
            )
        cells = (
            f"{x.mean():.2f} ± {x.std(ddof=1) / len(x) ** 0.5:.2f}" for x in np.transpose(results)
        )
        show(design, 2 * size, *cells, published)


def hdp() -> None:
    """The paper shows box plots only, so the yardstick is the rule that knows the true model."""
    from scipy.stats import norm

    model = ts.HDP(kernel=K.FixedVariance(mean=0, mean_precision=1), max_obs_clusters=10)
    weights = np.array([[0.5, 0.5, 0, 0], [0.25] * 4, [0, 0.1, 0.6, 0.3]])
    show(
        "design",
        "n",
        "ARI by Gibbs",
        "by CAVI",
        "by SVI",
        "knowing the true model",
        "mean squared density error",
        "(10 replicates)",
    )
    for design, gap in ("hdp_overlapping", 1), ("hdp_separated", 2):
        atoms = norm(gap * np.array([[-3], [-1], [1], [3]]))
        for size in 50, 100, 200:
            results = []
            for truth in (ts.simulate(design, group_size=size, seed=seed) for seed in range(10)):
                fit = ts.fit(model, truth.data, GIBBS)
                y = truth.values[:, 0]
                oracle = (weights[truth.groups] * atoms.pdf(y).T).argmax(1)
                grid = np.linspace(y.min() - 1, y.max() + 1, 100)
                error = (
                    fit.group_densities(grid=grid)["density"].to_numpy()
                    - (weights @ atoms.pdf(grid)).ravel()
                )
                quick = (ts.fit(model, truth.data, m).obs_clusters for m in (ts.CAVI(), ts.SVI()))
                scores = (ari(x, truth.obs_clusters) for x in (fit.obs_clusters, *quick, oracle))
                results.append([*scores, np.mean(error**2)])
            means = np.mean(results, 0)
            show(design, size, *means[:-1], f"{means[-1]:.1e}")


def shotput() -> None:
    data = ts.read_table(public("shotput.csv"), "season", "mark", keep="athlete", extras="gender:W")
    kernel = K.Regression(
        unit="athlete",
        covariates="gender:W",
        centre_groups=True,
        mean=0,
        mean_precision=1 / np.ptp(data.values) ** 2,
        dof=4,
        scale=40,
        coefficient_mean=-2,
        coefficient_variance=1,
    )
    model = ts.HMFM(
        kernel=kernel, components_mean=25, components_variance=3, concentration_guess=0.00027
    )
    fit = ts.fit(model, data, ts.Gibbs(burn_in=2000, draws=2000))
    counts = fit.cluster_counts()
    women = fit.coefficients()
    show("clusters in the point partition", fit.n_obs_clusters, "the paper's: 13")
    show("posterior mode", counts.sort("probability")["count"][-1], "the paper's: 15")
    show("women's coefficient by season", women["coefficient"].round(2).to_list())
    show("seasons whose 95% interval is below 0", f"{(women['upper'] < 0).sum()} of {len(women)}")
    show("converged", fit.converged, f"{fit.fit_seconds:.0f} s")


if __name__ == "__main__":
    run(
        {
            "cam_cavi": partial(cam, ts.CAVI(), 8),
            "cam_gibbs": partial(cam, GIBBS, 5),
            "ndp": ndp,
            "two_modes": two_modes,
            "three_clusters": three_clusters,
            "easy": easy,
            "san_gibbs": san_gibbs,
            "dietswap": dietswap,
            "hmfm": hmfm,
            "hdp": hdp,
            "shotput": shotput,
        }
    )
