"""Latent class analysis: against StepMix, and how often the intervals cover the truth."""

import time
import warnings

import numpy as np
import polars as pl
from common import run
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

import torchsan as ts
from torchsan.data import simulate_survey as truth

ITEMS = [f"q{i + 1}" for i in range(8)]
REPEATS = 100
DESIGNS = {
    "30 regions of 100": {},
    "the same, overdrawn 3 times, 15% skipped": {"overdrawn": 3, "skipped": 0.15},
    "12 regions of 80": {"n_regions": 12, "region_size": 80},
    "150 regions of 15": {"n_regions": 150, "region_size": 15},
}


def fitted(table, classes=3, kinds=2, **options):
    weights = "weight" if table["weight"].n_unique() > 1 else None
    data = ts.read_table(table, "region", ITEMS, missing="marginalize", weights=weights, **options)
    with warnings.catch_warnings(action="ignore", category=ts.FitWarning):
        return ts.fit(ts.FSAN(classes=classes, kinds=kinds), data)


def agreeing(fit, column="probability"):
    """(classes, items)."""
    return fit.item_probabilities().filter(level="agree")[column].to_numpy().reshape(-1, len(ITEMS))


def matching(ours, theirs):
    """For each of their classes, ours."""
    return linear_sum_assignment(np.square(theirs[:, None] - ours).sum(2))[1]


def stepmix():
    """One kind, and 20 starts each. Our time includes the intervals and the descriptions."""
    from stepmix import StepMix

    print("| data | k | log-likelihood less theirs | sizes differ by | items by | time ratio |")
    fitted(ts.simulate_survey(5, 50))
    cases = {"plain": {}, "gaps": {"skipped": 0.15}, "weights": {"overdrawn": 3}}
    for name, design in (cases | {"both": cases["gaps"] | cases["weights"]}).items():
        table = ts.simulate_survey(**design, seed=1)
        codes = table.select(pl.col(ITEMS).replace_strict(truth.ANSWERS[1], range(3))).to_numpy()
        weights = (table["weight"] / table["weight"].mean()).to_numpy()
        for k in 2, 3:
            began = time.perf_counter()
            fit, between = fitted(table, k, 1), time.perf_counter()
            peer = StepMix(
                k, measurement="categorical_nan", n_init=20, random_state=0, progress_bar=0
            )
            peer.fit(codes, sample_weight=weights)
            ratio = (between - began) / (time.perf_counter() - between)
            found = peer.get_parameters()
            theirs = found["measurement"]["pis"].reshape(k, len(ITEMS), -1)[..., 0]
            order = matching(agreeing(fit), theirs)
            gap = fit.criteria()["log_likelihood"] - len(codes) * peer.score(
                codes, sample_weight=weights
            )
            sizes = np.abs(fit._result.population_shares[order] - found["weights"]).max()
            items = np.abs(agreeing(fit)[order] - theirs).max()
            print(f"| {name} | {k} | {gap:+.3f} | {sizes:.4f} | {items:.4f} | {ratio:.2f} |")


def three_step():
    """Log odds ratios against StepMix's three-step ML estimates, and against no correction."""
    from stepmix import StepMix

    table = ts.simulate_survey(100, 100, seed=1)
    fit = fitted(table, 3, 1, covariates=["age", "degree"])
    codes = table.select(pl.col(ITEMS).replace_strict(truth.ANSWERS[1], range(3))).to_numpy()
    x = table.select((pl.col("age") - 49) / 10, pl.col("degree") == "yes").to_numpy().astype(float)
    ours = np.log(fit.class_effects()["odds_ratio"].to_numpy().reshape(2, 2)) * [10, 1]
    print("| estimate | ten years and a degree, for each of two classes |")
    print(f"| ours | {ours.ravel().round(3)} |")
    newton = {"method": "newton-raphson", "max_iter": 5}
    for correction in "ML", None:
        options = {"structural": "covariate", "structural_params": newton, "correction": correction}
        peer = StepMix(
            3, n_steps=3, measurement="categorical", random_state=0, progress_bar=0, **options
        )
        found = peer.fit(codes, x).get_parameters()
        order = matching(found["measurement"]["pis"].reshape(3, 8, -1)[..., 0], agreeing(fit))
        slopes = found["structural"]["beta"][order, 1:]
        print(f"| StepMix, correction={correction} | {(slopes[1:] - slopes[0]).ravel().round(3)} |")


def coverage():
    """Of the 95% intervals. The sizes' truth is that of all regions, not only those drawn."""
    people = (np.arange(18, 81) - 49)[:, None] * truth.OF_AGE
    shares = sum(
        part / 2 * softmax(kind + people + degree * truth.OF_DEGREE, axis=1).mean(0)
        for kind in truth.INTERCEPTS
        for degree, part in enumerate((0.65, 0.35))
    )
    ratios = np.exp(np.column_stack([truth.OF_AGE, truth.OF_DEGREE])[1:])
    print("| design | odds ratios | class sizes | item probabilities | largest bias of a share |")
    for name, design in DESIGNS.items():
        covered, errors = [], []
        for seed in range(REPEATS):
            fit = fitted(ts.simulate_survey(**design, seed=seed), covariates=["age", "degree"])
            order = matching(agreeing(fit), truth.AGREEING)
            effects = fit.class_effects(int(order[0]))
            effects = pl.concat(effects.filter(obs_metacluster=k) for k in order[1:])
            sizes = fit.class_sizes()[order]
            checks = (
                (ratios.ravel(), effects["lower"], effects["upper"]),
                (shares, sizes["lower"], sizes["upper"]),
                (truth.AGREEING, *(agreeing(fit, x)[order] for x in ("lower", "upper"))),
            )
            covered.append([np.mean((np.array(a) <= x) & (x <= np.array(b))) for x, a, b in checks])
            errors.append(sizes["share"].to_numpy() - shares)
        figures = " | ".join(f"{x:.1%}" for x in np.mean(covered, 0))
        print(f"| {name} | {figures} | {np.abs(np.mean(errors, 0)).max():.3f} |", flush=True)


if __name__ == "__main__":
    run({"stepmix": stepmix, "three_step": three_step, "coverage": coverage})
