from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from conftest import ROOT
from drawing import main_figures
from helpers import MODELS, QUICK, ari, monte_carlo_elbo, started
from kernel_cases import CASES, K, make
from scipy import stats

import torchsan as ts
from torchsan.common.draws import seeded
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.sweep import accumulate
from torchsan.inference.runtime.devices import Placement
from torchsan.kernels import intervals
from torchsan.kernels.family import tensor

SMALL = {"max_group_clusters": 3, "max_obs_clusters": 5}
every_kernel = pytest.mark.parametrize("name", CASES)


@pytest.mark.slow
@every_kernel
@pytest.mark.parametrize("model", MODELS)
def test_the_elbo_never_falls(name, model):
    kernel, data, _, _ = make(name, size=20)
    state, blocks = started(model(kernel=kernel, **SMALL), data)
    for _ in range(25):
        previous, state = state, cavi.step(state, blocks)
        assert state.elbo >= previous.elbo - 1e-9 * abs(previous.elbo)


@pytest.mark.slow
@every_kernel
def test_the_elbo_is_pyros(name):
    kernel, data, _, _ = make(name, n_groups=4, size=8)
    fit = ts.fit(ts.CAM(kernel=kernel, **SMALL), data, QUICK.replace(tolerance=1e-10))
    estimate, error = monte_carlo_elbo(fit, kernel.admit(data), rounds=20)
    # Pyro's model integrates the rounded kernel's latent value out, which tightens the bound.
    slack = 4 if kernel.name == "rounded" else 1e-5
    assert error < 0.2 and -4 * error - 1e-5 < estimate - fit.elbo < 4 * error + slack


def test_the_rounded_elbo_matches_quadrature():
    """One atom and a covariate, with every expectation of the bound taken numerically."""
    counts, x, depth = (
        np.array([0, 0, 1, 3, 7]),
        np.array([0.0, 1, -1, 2, 3]),
        np.array([1, 2, 1, 1, 2]),
    )
    prior = {"mean": 1, "mean_precision": 0.5, "dof": 4, "scale": 3, "coefficient_variance": 2}
    kernel = K.Rounded(exposure="depth", covariates="x", **prior)
    data = ts.GroupedData(counts, [0] * 5, extras={"x": x, "depth": depth})
    model = ts.FSAN(max_group_clusters=1, max_obs_clusters=1, kernel=kernel)
    fit = ts.fit(model, data, ts.CAVI(tolerance=1e-13))
    factors = fit.pyro().factors
    mean, kappa, shape, rate = (float(value) for value in factors["atoms"].values())
    beta, beta_sd = (float(value) for value in factors["shared"].values())
    q = stats.gamma(shape, scale=1 / rate)
    elbo = q.expect(lambda lam: stats.gamma(2, scale=1 / 1.5).logpdf(lam) - q.logpdf(lam))
    elbo -= (0.5 / kappa + 0.5 * q.mean() * (mean - 1) ** 2 - 1 + np.log(kappa / 0.5)) / 2
    elbo -= ((beta**2 + beta_sd**2) / 2 - 1 - np.log(beta_sd**2 / 2)) / 2
    for z, u, gamma in zip(counts, x - x.mean(), depth, strict=True):
        y = np.linspace(z - 1 if z else -60, z, 200_001) / gamma
        squares = q.mean() * ((y - mean - beta * u) ** 2 + (u * beta_sd) ** 2) + 1 / kappa
        elbo += np.log(
            np.trapezoid(np.exp((q.expect(np.log) - np.log(2 * np.pi) - squares) / 2), y)
        )
    assert fit.elbo == pytest.approx(elbo, abs=1e-5)


@pytest.mark.slow
@every_kernel
@pytest.mark.parametrize(
    ("model", "method"),
    list(
        zip(MODELS, [QUICK, ts.SVI(effort=0.25, batch_rows=120, max_steps=30), QUICK], strict=True)
    ),
)
def test_simulated_clusters_are_recovered(name, model, method):
    kernel, data, clusters, atoms = make(name)
    fit = ts.fit(model(kernel=kernel), data, method)
    assert ari(fit.group_clusters, clusters) == 1 and ari(fit.obs_clusters, atoms) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("name", [x for x in CASES if x not in ("categorical", "mixed")])
def test_the_predictive_has_mass_one_and_survives_saving(name, tmp_path):
    kernel, data, _, _ = make(name, size=30)
    fit = ts.fit(ts.FiSAN(kernel=kernel, max_obs_clusters=3), data, QUICK)
    discrete = fit._result.posterior.family.discrete
    axis = (
        np.arange(300.0)
        if discrete
        else np.arange(-20, 90, 0.25)
        if data.n_features > 1
        else np.arange(-900, 900, 0.25)
    )
    cell = np.gradient(axis := np.geomspace(1e-6, 1e11, 9000) if name == "exponential" else axis)
    grid = np.stack(np.meshgrid(*[axis] * data.n_features), -1).reshape(-1, data.n_features)
    extras = {"x": np.full(len(grid), 0.7), "depth": np.full(len(grid), 1.3)}
    density = np.exp(
        fit.predict(ts.GroupedData(grid, np.zeros(len(grid), int), extras=extras)).log_density
    )
    assert density @ (
        cell if data.n_features == 1 else np.outer(cell, cell).ravel()
    ) == pytest.approx(1, abs=1e-3)
    curve = fit.group_densities(["0"], grid=axis)["density"].to_numpy()
    assert curve @ cell == pytest.approx(1, abs=1e-3)
    fit.save(tmp_path / "fit")
    loaded = ts.load(tmp_path / "fit")
    assert loaded.predict(data).observations().equals(fit.predict(data).observations())
    assert len(loaded.simulate(3, 4)) == 12
    assert all(figure.axes for figure in main_figures(loaded, features=1).values())


@every_kernel
def test_draws_average_to_the_expected_natural_parameters(name):
    kernel, data, _, _ = make(name, size=10)
    state, _ = started(ts.FSAN(kernel=kernel, **SMALL), data, steps=3)
    family, statistics = state.bound.family, state.statistics[:2]
    with seeded(0):
        draws = family.natural(family.draw(statistics.expand(20_000, -1, -1)))
    error = draws.std(0) / 20_000**0.5 + 1e-9
    assert ((draws.mean(0) - family.expected_natural(statistics)).abs() < 4.5 * error).all()


@every_kernel
def test_the_sweep_runs_on_another_device(name):
    kernel, data, _, _ = make(name, size=10)
    state, host = started(ts.FSAN(kernel=kernel, **SMALL), data)
    blocks, q = Blocks(host.data, host.family, Placement(torch.device("meta"))), state.factors
    assert accumulate(blocks, q.bound.family, q.natural, state.rho @ q.log_omega)[1].is_meta


@pytest.mark.parametrize("name", ["poisson", "rounded with extras", "regression"])
def test_pyros_svi_takes_kernels_with_extras(name):
    kernel, data, _, atoms = make(name, size=30)
    fit = ts.fit(ts.FiSAN(kernel=kernel, **SMALL), data, ts.Pyro(effort=0.25, steps=20))
    assert ari(fit.obs_clusters, atoms) > 0.95


def test_coefficients_are_recovered():
    kernel, data, _, _ = make("rounded with extras", size=150)
    table = ts.fit(ts.FiSAN(kernel=kernel), data, QUICK).coefficients()
    assert table["coefficient"].item() == pytest.approx(2, abs=0.3) and "group" not in table
    kernel, data, _, _ = make("regression", size=150)
    table = ts.fit(ts.FiSAN(kernel=kernel), data, QUICK).coefficients()
    assert table["coefficient"].to_numpy() == pytest.approx([-1, 0, 1] * 2, abs=0.25)


@pytest.mark.parametrize(
    ("lower", "upper"), [(-1, 2), (-45, -3), (38, 39), (-200.1, -200), (1, 1.00001)]
)
def test_truncated_normals_hold_in_the_far_tails(lower, upper):
    t = np.linspace(lower, upper, 400_001)
    top = (-(t**2) / 2).max()
    height = np.exp(-(t**2) / 2 - top)
    mass = np.trapezoid(height, t)
    mean = np.trapezoid(t * height, t) / mass
    variance = np.trapezoid((t - mean) ** 2 * height, t) / mass
    ends = tensor(lower), tensor(upper)
    assert intervals.log_probability(*ends) == pytest.approx(
        np.log(mass / (2 * np.pi) ** 0.5) + top
    )
    assert intervals.moments(*ends) == pytest.approx((mean, variance), abs=1e-6)
    with seeded(0):
        drawn = intervals.draw(*(end.expand(20_000) for end in ends))
    assert abs(drawn.mean() - mean) < 4 * (variance / 20_000) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [K.Rounded(), K.Rounded(exposure="group_mean"), K.Poisson()])
def test_counts_in_the_millions_beside_zeros(kernel):
    rng, large = np.random.default_rng(0), np.arange(200) % 2
    counts = np.where(large, rng.poisson(5e6, 200), 0)
    data = ts.GroupedData(counts, np.arange(200) // 50)
    fit = ts.fit(ts.CAM(kernel=kernel), data, QUICK.replace(max_iterations=30))
    assert ari(fit.obs_clusters, large) == 1 and -7 < fit.elbo / 200 < -4
    assert np.isfinite(fit.predict(ts.GroupedData([[0, 10**9, 17]])).log_density).all()


@pytest.mark.slow
def test_library_size_scaling_ignores_depth():
    rng = np.random.default_rng(0)
    rates = [np.tile([1, 9], 30), np.tile([5, 5], 30)]
    data = ts.GroupedData([rng.poisson(rates[j % 2] * 10 * (1 + j // 2)) for j in range(8)])
    for kernel in K.Poisson, K.Rounded:
        fit = ts.fit(ts.FiSAN(kernel=kernel(exposure="group_mean")), data, QUICK)
        assert ari(fit.group_clusters, np.arange(8) % 2) == 1


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["poisson", "rounded"])
@pytest.mark.parametrize("value", ["-1", "2.5"])
def test_bad_counts_are_refused_with_row_and_column(cli, kernel, value):
    Path("long.csv").write_text(f"g,reads\nb,1\na,2\nb,{value}\na,{value}\n")
    Path("wide.csv").write_text(f"taxon,s1,s2\nx,1,2\ny,3,{value}\n")
    printed = cli("train", f"kernel={kernel}", "data.path=long.csv", "data.group=g")[1]
    assert f"row 2 of column 'reads' holds {value}" in printed
    printed = cli("train", f"kernel={kernel}", "data.path=wide.csv", "data.layout=wide")[1]
    assert f"row 1 of column 's2' holds {value}" in printed


@pytest.mark.slow
def test_extra_columns_come_from_the_table_for_train_and_predict(cli):
    _, data, _, atoms = make("rounded with extras")
    pl.DataFrame({"g": np.repeat(range(6), 60), "z": data.values[:, 0], **data.extras}).write_csv(
        "a.csv"
    )
    kernel = "kernel=rounded", "kernel.exposure=depth", "kernel.covariates=[x]"
    assert (
        cli(
            "train",
            "data.path=a.csv",
            "data.group=g",
            *kernel,
            "data.holdout=0.1",
            "inference.effort=0.25",
            "run_dir=a",
        )[0]
        == 0
    )
    assert ts.load("a").feature_names == ("z",) and Path("a/coefficients.csv").exists()
    assert cli("predict", "run=a", "data.path=a.csv", "run_dir=b")[0] == 0
    assert ari(pl.read_csv("b/observations.csv")["obs_cluster"], atoms) > 0.95


@pytest.mark.slow
def test_a_kernel_of_ones_own_runs_from_the_command_line(cli):
    _, data, clusters, _ = make("exponential")
    pl.DataFrame({"g": np.repeat(range(6), 60), "wait": data.values[:, 0]}).write_csv("a.csv")
    own = "--config-dir", ROOT / "examples/conf", "kernel=exponential", "kernel.shape=0.3"
    assert cli("train", *own, "data.path=a.csv", "data.group=g", "run_dir=a")[0] == 0
    assert ari(pl.read_csv("a/groups.csv")["group_cluster"], clusters) == 1


@pytest.mark.parametrize(("kernel", "d"), [(K.Gaussian(), 100), (K.Diagonal(), 500)])
def test_many_features_keep_blocks_small(kernel, d):
    rng, atoms = np.random.default_rng(0), np.arange(2000) % 2
    data = ts.GroupedData(rng.normal(atoms[:, None], 1, (2000, d)), np.arange(2000) % 10)
    state, blocks = started(ts.FiSAN(kernel=kernel, max_obs_clusters=2), data, steps=2)
    assert max(block.features.numel() for block in blocks) < 4e6
    assert state.counts.sum(0).tolist() == pytest.approx([1000, 1000], abs=1)
