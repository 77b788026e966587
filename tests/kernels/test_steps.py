"""Features that were recorded in steps."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import QUICK, ari
from kernel_cases import K
from scipy import stats

import torchsan as ts
from torchsan.data.holding.rows import Rows
from torchsan.kernels.family import tensor
from torchsan.kernels.standardized import find_step

NORMAL = np.random.default_rng(0).normal(size=600)


@pytest.mark.parametrize(
    ("values", "step"),
    [
        (NORMAL, 0),
        (NORMAL.clip(0), 0),  # a spike is not a grid
        (np.repeat(NORMAL[:100], 5), 0),  # nor are repeated rows
        (np.zeros(50), 0),
        (np.arange(50.0), 0),
        ((NORMAL > 0.8) * 1.0, 1),
        (1e6 + 0.1 * (4 * NORMAL).round(), 0.1),
        ((5 * (3 * NORMAL).round() + 2.5).astype(np.float32) / 7, 5 / 7),
        (((3 * NORMAL).round() / 3).round(2), 1 / 3),
        (np.r_[(2 * NORMAL).round(), [-999] * 6, [0.4137] * 5], 1),
        (np.exp(1 + NORMAL).round(), 1),
    ],
)
def test_a_grid_is_found_and_nothing_else_is(values, step):
    assert find_step(values) == pytest.approx(step, rel=0.01)


@pytest.mark.parametrize("kernel", [K.Gaussian, K.Diagonal])
def test_a_row_is_scored_by_its_mean_log_density_over_its_cell(kernel):
    data = ts.GroupedData(NORMAL.reshape(-1, 2) * [3, 0.5] + 7, [0] * 300)
    family, row = kernel(step=[2, 0.5]).bind(data), Rows(np.array([[9.0, 6.5]]), {})
    between = 0.3 if kernel is K.Gaussian else 0
    covariance = np.array([[1.5, between], [between, 0.2]])
    precision = tensor(np.linalg.inv(covariance))
    precision = precision if kernel is K.Gaussian else precision.diagonal()
    atom = {"mean": tensor([[8, 7]]), "precision": precision[None]}
    ticks = (np.arange(400) + 0.5) / 400 - 0.5
    cell = np.stack(np.meshgrid(9 + 2 * ticks, 6.5 + 0.5 * ticks), -1)
    expected = stats.multivariate_normal([8, 7], covariance).logpdf(cell).mean()
    ours = family.log_density(family.natural(atom), family.features(family.encode(row)))
    assert float(ours + family.log_base(row)) == pytest.approx(expected, abs=1e-5)
    by_pyro = family.pyro_likelihood(atom, {}).log_prob(torch.from_numpy(row.values))
    assert float(by_pyro) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("kernel", [K.Gaussian, K.Diagonal])
def test_the_elbo_bounds_the_probability_of_the_recorded_cells(kernel):
    """One atom, with its two parameters integrated out on a grid."""
    values, step = np.array([0.0] * 8 + [0.5]), 0.5
    prior = {"mean": 0, "mean_precision": 1, "dof": 3, "scale": 0.02}
    data, model = ts.GroupedData(values, [0] * 9), ts.FSAN(max_group_clusters=1, max_obs_clusters=1)
    ours, as_points = (
        ts.fit(model.replace(kernel=kernel(step=s, **prior)), data) for s in (step, 0)
    )
    levels = (np.arange(600) + 0.5) / 600
    sd = stats.gamma(1.5, scale=1 / 0.01).ppf(levels)[:, None] ** -0.5
    mean, y = sd * stats.norm.ppf(levels), values[:, None, None]
    cells = stats.norm.cdf(y + step / 2, mean, sd) - stats.norm.cdf(y - step / 2, mean, sd)
    exact = np.log((cells / step).prod(0).mean())
    assert exact - 5 < ours.elbo < exact and as_points.elbo > ours.elbo + 1


def table(case, seed):
    """Three populations in two kinds of group, recorded as `case` says."""
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(20), 50)
    atoms = groups % 2 + rng.integers(2, size=1000)
    values = rng.normal(np.array([[0, 0], [7, 0], [0, 7]])[atoms])
    if case == "whole numbers":
        values = values.round()
    elif case == "coin flips":
        values = np.c_[values, rng.integers(2, size=(1000, 3))]
    else:
        items = np.array([[2, 2, 2, 4, 4], [4, 4, 2, 2, 2], [2, 4, 4, 4, 2]])
        values = rng.normal(items[atoms], 0.6).round().clip(1, 5)
    return ts.GroupedData(values, groups), atoms


@pytest.mark.parametrize("case", ["whole numbers", "coin flips", "five-point items"])
@pytest.mark.parametrize("kernel", [K.Gaussian, K.Diagonal])
def test_rounding_does_not_shatter_the_atoms(case, kernel):
    data, atoms = table(case, seed=0)
    fit = ts.fit(ts.FiSAN(kernel=kernel()), data, QUICK)
    assert (fit.n_group_clusters, fit.n_obs_clusters) == (2, 3)
    assert ari(fit.obs_clusters, atoms) > 0.95 and "in steps" in fit.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        ts.SVI(effort=0.25, batch_rows=400),
        ts.Gibbs(burn_in=50, draws=50, chains=2),
        ts.Pyro(effort=0.25, steps=10),
    ],
    ids=lambda method: method.name,
)
def test_every_method_takes_the_steps_and_saves_them(method, tmp_path):
    data, atoms = table("whole numbers", seed=1)
    fit = ts.fit(ts.FiSAN(max_group_clusters=5, max_obs_clusters=8), data, method)
    assert fit.n_obs_clusters == 3 and ari(fit.obs_clusters, atoms) > 0.95
    fit.save(tmp_path / "fit")
    loaded = ts.load(tmp_path / "fit")
    assert loaded._result.posterior.family.step.tolist() == [1, 1] and loaded.notes == fit.notes
    assert np.array_equal(loaded.predict(data).log_density, fit.predict(data).log_density)


def test_units_do_not_matter_and_a_fine_step_is_left_alone():
    data, _ = table("whole numbers", seed=2)
    groups = data.chunk_groups(slice(None))
    moved = ts.GroupedData(data.values * [1e-3, 2.54] + 100, groups)
    first, second = (ts.fit(ts.FiSAN(), rows, QUICK) for rows in (data, moved))
    assert ari(first.obs_clusters, second.obs_clusters) == 1
    assert second.elbo + 1000 * np.log(2.54e-3) == pytest.approx(first.elbo, abs=0.01)
    fine = ts.GroupedData(np.tile(np.arange(500.0), 2), groups)
    assert find_step(fine.values[:, 0]) == 1 and not K.Gaussian().bind(fine).step.any()


@pytest.mark.slow
def test_the_command_reports_the_steps_and_the_key_overrides_them(cli):
    drawn = ts.simulate("san").table()
    drawn.with_columns(drawn["y1"].round()).write_csv("rows.csv")
    keys = "data.path=rows.csv", "data.group=group", "output.report=false", "inference.effort=0.1"
    assert "in steps: 'y1' (1)." in cli("train", *keys, "run_dir=a")[1]
    assert "in steps" in json.loads(Path("a/summary.json").read_text())["notes"][-1]
    assert "in steps" not in cli("train", *keys, "kernel.step=0")[1]
    assert "kernel.step has 2 entries" in cli("train", *keys, "kernel.step=[1,2]")[1]
    assert "kernel.step=-1 cannot be used" in cli("train", *keys, "kernel.step=-1")[1]
