"""Rows with empty cells are scored on the cells that they have."""

import itertools
from pathlib import Path

import numpy as np
import polars as pl
import pyro.distributions as dist
import pytest
import torch
from helpers import QUICK, ari, monte_carlo_elbo, started
from kernel_cases import make
from scipy import stats

import torchsan as ts
from torchsan.backends.selection import using
from torchsan.backends.torch import matrices
from torchsan.common.draws import seeded
from torchsan.data.holding.rows import Rows
from torchsan.inference.engine import cavi
from torchsan.inference.engine.starts import filled
from torchsan.kernels.distributions import Margin
from torchsan.kernels.family import encode_around_gaps, score_rows, sum_rows, tensor

SMALL = {"max_group_clusters": 3, "max_obs_clusters": 5}
NAMES = ["gaussian", "gaussian in steps", "diagonal in steps", "fixed_variance", "poisson"]
every_kernel = pytest.mark.parametrize("name", [*NAMES, "categorical", "mixed"])


def with_gaps(data, share=0.2):
    values = np.where(
        np.random.default_rng(1).random(data.values.shape) < share, np.nan, data.values
    )
    groups = data.chunk_groups(slice(None))
    return ts.GroupedData(values, groups, extras=data.extras, missing="marginalize")


def correlated(n_rows=900, d=5, seed=0):
    """Values, groups, atoms, means and the covariance shared by three overlapping atoms."""
    rng, groups = np.random.default_rng(seed), np.arange(n_rows) % 18
    atoms, means = groups % 2 + rng.integers(2, size=n_rows), rng.normal(0, 1.5, (3, d))
    covariance = 0.8 ** np.abs(np.subtract.outer(range(d), range(d)))
    values = means[atoms] + rng.multivariate_normal(np.zeros(d), covariance, n_rows)
    return values, groups, atoms, means, covariance


@pytest.mark.slow
@every_kernel
def test_the_elbo_never_falls(name):
    kernel, data, _, _ = make(name, size=20)
    state, blocks = started(ts.CAM(kernel=kernel, **SMALL), with_gaps(data))
    for _ in range(15):
        previous, state = state, cavi.step(state, blocks)
        assert state.elbo >= previous.elbo - 1e-9 * abs(previous.elbo)


@every_kernel
def test_the_elbo_is_just_under_pyros(name):
    """Pyro's model integrates the gaps out first, which gains about 1 / n nats for each."""
    kernel, data, _, _ = make(name, n_groups=4, size=25)
    data = with_gaps(data, 0.05)
    fit = ts.fit(ts.FSAN(kernel=kernel, **SMALL), data, QUICK.replace(tolerance=1e-10))
    estimate, error = monte_carlo_elbo(fit, kernel.admit(data), rounds=10, particles=40)
    slack = 1e-5 if name == "categorical" else 1
    assert error < 0.3 and -4 * error - 1e-5 < estimate - fit.elbo < 4 * error + slack


@pytest.mark.parametrize("name", NAMES)
def test_a_gap_is_integrated_out_as_quadrature_would(name):
    kernel, data, _, _ = make(name, size=20)
    state, _ = started(ts.FSAN(kernel=kernel, **SMALL), data, steps=3)
    family, q, first = state.bound.family, state.factors, kernel.admit(data).rows(slice(1))
    axis = np.arange(400.0) if family.discrete else np.arange(30, 70, 0.01)
    extras = {key: np.repeat(x, len(axis)) for key, x in first.extras.items()}
    line = Rows(np.c_[np.full(len(axis), first.values[0, 0]), axis], extras)
    features = family.features(family.encode(line))
    heights = (q.natural @ features + family.log_base(line)).exp() * (axis[1] - axis[0])
    row = Rows(np.array([[first.values[0, 0], np.nan]]), first.extras)

    scores = score_rows(family, q.natural, row)[:, 0] + family.log_base(row)
    torch.testing.assert_close(scores, heights.sum(1).log())
    expected = heights @ features.T / heights.sum(1, keepdim=True)
    torch.testing.assert_close(sum_rows(family, q.natural, row, 1 + 0 * scores[:, None]), expected)

    encoded, empty = (x.expand(-1, 20_000) for x in encode_around_gaps(family, row))
    with seeded(0):
        own, labels = family.features(encoded), torch.zeros(1, 20_000, dtype=torch.long)
        drawn = own + family.gaps().draw(labels, q.natural, own, empty)[0]
    assert ((drawn.mean(1) - expected[0]).abs() < 4 * drawn.std(1) / 20_000**0.5 + 1e-9).all()


@pytest.mark.parametrize("name", ["gaussian in steps", "diagonal in steps"])
def test_a_gap_is_not_charged_for_rounding(name):
    kernel, data, _, _ = make(name, size=20)
    state, _ = started(ts.FSAN(kernel=kernel, **SMALL), data)
    family, row = state.bound.family, Rows(np.full((1, 2), np.nan), {})
    natural = family.natural(family.point_estimate(state.statistics))
    assert score_rows(family, natural, row).abs().max() < 1e-8


@pytest.mark.parametrize("most_bits", [62, 0])
def test_every_pattern_of_gaps_matches_scipy(most_bits, monkeypatch):
    monkeypatch.setattr(matrices, "MOST_BITS", most_bits)
    monkeypatch.setattr(matrices, "CELLS_AT_ONCE", 200)
    values, groups, *_ = correlated(60, 4)
    state, _ = started(ts.FSAN(**SMALL), ts.GroupedData(values, groups), steps=2)
    family, statistics = state.bound.family, state.statistics
    seen = np.array([*itertools.product([True, False], repeat=4)][:-1] * 2)
    rows = Rows(np.where(seen, values[:30], np.nan), {})
    atoms, posterior = family.point_estimate(statistics), family.posterior(statistics)
    mean, covariance = atoms["mean"][0].numpy(), atoms["precision"][0].inverse().numpy()
    dof, kappa = float(posterior["excess_dof"][0]), float(posterior["mean_precision"][0])
    shape = covariance * (dof + 3) * (1 + 1 / kappa) / dof
    normal, student, means = [], [], rows.values.copy()
    for row, own in zip(means, seen, strict=True):
        inner = np.ix_(own, own)
        normal.append(stats.multivariate_normal(mean[own], covariance[inner]).logpdf(row[own]))
        student.append(stats.multivariate_t(mean[own], shape[inner], dof).logpdf(row[own]))
        row[:] = mean + covariance[:, own] @ np.linalg.solve(covariance[inner], (row - mean)[own])

    base, first = family.log_base(rows), torch.eye(len(statistics))[:, [0] * 30].double()
    for backend in "fused", "torch":
        with using(backend):
            logs = score_rows(family, family.natural(atoms), rows)[0]
        np.testing.assert_allclose(logs + base, normal)
    predictive = family.log_predictive(statistics, family.encode(rows))[0] + base
    np.testing.assert_allclose(predictive, student)
    np.testing.assert_allclose(family.impute(statistics, rows, first), means)
    for whole, expected in (
        (dist.MultivariateNormal(tensor(mean), tensor(covariance)), normal),
        (
            dist.MultivariateStudentT(dof, tensor(mean), torch.linalg.cholesky(tensor(shape))),
            student,
        ),
    ):
        np.testing.assert_allclose(Margin(whole).log_prob(tensor(rows.values)), expected)


@pytest.mark.parametrize("name", NAMES)
def test_the_predictive_of_a_partial_row_is_the_whole_ones_margin(name):
    kernel, data, _, _ = make(name, size=30)
    fit = ts.fit(ts.FiSAN(kernel=kernel, max_obs_clusters=3), data, QUICK)
    axis = np.arange(900.0) if name == "poisson" else np.arange(-100, 200, 0.1)
    values = np.c_[np.r_[axis, np.nan], np.full(len(axis) + 1, data.values[0, 1])]
    extras, groups = {"depth": np.full(len(values), 1.3)}, np.zeros(len(values), int)
    new = ts.GroupedData(values, groups, extras=extras, missing="marginalize")
    found = fit.predict(new, impute=True)
    mass = np.exp(found.log_density[:-1]) * (axis[1] - axis[0])
    assert found.log_density[-1] == pytest.approx(np.log(mass.sum()), abs=1e-3)
    assert found.imputed[-1, 0] == pytest.approx(mass @ axis / mass.sum(), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (ts.FiSAN(), QUICK),
        (ts.FiSAN(), ts.SVI(effort=0.25, batch_rows=300, max_steps=20)),
        (ts.FiSAN(**SMALL), ts.Gibbs(effort=0.25, chains=2, burn_in=10, draws=30)),
        (ts.FiSAN(**SMALL), ts.Pyro(effort=0.25, steps=5)),
    ],
)
def test_labels_are_about_as_good_as_the_true_parameters_give(model, method):
    values, groups, atoms, means, covariance = correlated()
    seen = np.random.default_rng(1).random(values.shape) > 0.2
    fit = ts.fit(
        model, ts.GroupedData(np.where(seen, values, np.nan), groups, missing="marginalize"), method
    )
    best = []
    for row, own, kind in zip(values, seen, groups % 2, strict=True):
        apart = (row - means[kind : kind + 2])[:, own]
        best.append(
            kind
            + (apart * np.linalg.solve(covariance[np.ix_(own, own)], apart.T).T).sum(1).argmin()
        )
    assert ari(fit.group_metaclusters, np.arange(18) % 2) == 1 and fit.n_obs_metaclusters == 3
    assert ari(fit.obs_clusters, atoms) > ari(best, atoms) - 0.03


def test_a_start_fills_a_gap_from_similar_rows():
    rng = np.random.default_rng(0)
    values = rng.normal(20 * (np.arange(900)[:, None] % 3), 1, (900, 6))
    guessed = filled(Rows(np.where(rng.random(values.shape) < 0.2, np.nan, values), {})).values
    assert np.mean(np.abs(guessed - values) > 8) < 0.002


@pytest.fixture
def table(tmp_path):
    rng, kind = np.random.default_rng(0), np.arange(300) % 2
    size = rng.normal(4 * kind, 0.5)
    columns = {"size": np.exp(size), "twin": size + rng.normal(0, 0.1, 300)}
    whole = pl.DataFrame(
        {"g": np.arange(300) % 10, **columns, "colour": np.array(["red", "blue"])[kind]}
    )
    row = pl.int_range(300)
    holes = [
        pl.when(row % 7 != i).then(name).alias(name) for i, name in enumerate(whole.columns[1:])
    ]
    whole.with_columns(holes).write_csv(tmp_path / "gaps.csv")
    return whole, tmp_path / "gaps.csv"


@pytest.mark.slow
@pytest.mark.parametrize("store", [[], ["data.store=store"]])
def test_a_table_with_gaps_is_fitted_and_filled_in(cli, table, store):
    whole, path = table
    keys = f"data.path={path}", "data.group=g", "data.features=[size,twin,colour]"
    assert "data.missing=marginalize" in cli("train", *keys)[1]
    more = "data.missing=marginalize", "data.transform={size:log,twin:standardize}"
    code, printed = cli("train", *keys, *more, *store, "data.holdout=0.1", "run_dir=a")
    assert code == 0 and "without their empty cells: 'size' (43)" in printed
    fit = ts.load("a")
    assert fit.n_obs_clusters == 2 and Path("a/report.html").exists()
    assert [warning[:51] for warning in fit.warnings] == [
        "Some features never vary within a group: 'colour'. "
    ]
    assert cli("predict", "run=a", keys[0], "impute=true", "run_dir=b")[0] == 0
    rows = pl.read_csv("b/observations.csv")
    assert (
        rows["imputed_colour"].equals(whole["colour"]) and rows["raw_log_density"].is_finite().all()
    )
    assert (rows["imputed_size"] / whole["size"]).log().abs().max() < 0.4
    assert (rows["imputed_twin"] - whole["twin"]).abs().median() < 1e-12


def test_a_fit_of_whole_rows_predicts_partial_ones(table):
    whole, path = table
    fit = ts.fit(ts.FiSAN(), ts.read_table(whole, "g", transform={"size": "log"}), QUICK)
    with pytest.raises(ts.InputError, match="marginalize"):
        fit.predict(path)
    assert ari(fit.predict(path, missing="marginalize").obs_clusters, whole["colour"]) == 1


def test_a_row_with_no_cells_keeps_its_place_and_scores_nothing():
    _, data, _, _ = make("gaussian")
    data = with_gaps(data, 0.4)
    found, bare = ts.fit(ts.FiSAN(), data, QUICK).predict(data), np.isnan(data.values).all(1)
    assert bare.any() and np.abs(found.log_density[bare]).max() < 1e-9


@pytest.mark.parametrize("name", ["rounded", "regression", "exponential"])
def test_a_kernel_that_cannot_take_gaps_says_so(name):
    kernel, data, _, _ = make(name)
    with pytest.raises(ts.InputError, match=r"data\.missing=drop"):
        ts.fit(ts.FiSAN(kernel=kernel), with_gaps(data))
    with pytest.raises(ts.InputError, match=r"data\.missing=drop"):
        ts.fit(ts.FiSAN(kernel=kernel), data, QUICK).predict(with_gaps(data))


def test_gaps_that_cannot_be_integrated_out_are_refused_or_dropped():
    data = ts.GroupedData([[1, np.nan], [2, np.nan]], [0, 1], missing="marginalize")
    with pytest.raises(ts.InputError, match="Every cell of 'y2' is empty"):
        ts.fit(ts.FiSAN(), data)
    with pytest.raises(ts.InputError, match="sampler=conditional"):
        ts.fit(ts.HMFM(), with_gaps(make("gaussian")[1]), ts.Gibbs(sampler="marginal"))
    frame = pl.DataFrame({"g": ["a", None, "b", "b"], "x": [1.0, 2, np.inf, None]})
    read = ts.read_table(frame, "g", missing="marginalize")
    assert read.row_numbers.tolist() == [0, 3] and any("Dropped 2 rows" in x for x in read.notes)
