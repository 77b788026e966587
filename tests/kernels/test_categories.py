"""Categorical features, alone and beside numbers: reading, choosing a kernel, and the results."""

import itertools
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from conftest import ROOT
from drawing import main_figures
from helpers import QUICK, ari
from kernel_cases import K, make
from scipy import stats

import torchsan as ts
from torchsan.data.reading import source

COLOURS = np.array(["red", "green", "None", "b10", "b2"])
ONE_RUN = ts.CAVI(moves=False, starts=1)
SMALL = {"max_group_clusters": 5, "max_obs_clusters": 8}


def survey(n=900, seed=0):
    """Three populations in two kinds of group. `x` does not tell the first two apart."""
    rng, groups = np.random.default_rng(seed), np.arange(n) % 18
    atoms = groups % 2 + rng.integers(2, size=n)
    colour = np.where(atoms == 0, rng.integers(2, size=n), 2 + rng.integers(3, size=n))
    columns = {
        "g": groups,
        "x": rng.normal(9.0 * (atoms == 2)),
        "colour": COLOURS[colour],
        "smokes": rng.random(n) < np.array([0.02, 0.98, 0.5])[atoms],
        "visits": rng.poisson(np.array([1, 6, 3])[atoms]),
    }
    return pl.DataFrame(columns), atoms


@pytest.fixture(scope="module")
def fit():
    data = ts.read_table(survey()[0], "g", ["colour", "x", "smokes"], transform="standardize")
    return ts.fit(ts.FiSAN(**SMALL), data, QUICK)


def test_one_atoms_elbo_is_the_dirichlet_multinomial_evidence():
    values = np.array([[1, 5], [1, 7], [2, 5], [1, 9], [1, 5]])
    model = ts.FSAN(max_group_clusters=1, max_obs_clusters=1, kernel=K.Categorical(concentration=2))
    # Pólya's urn: each row's chance given those before it.
    expected = sum(
        np.log((2 + (column[:i] == column[i]).sum()) / (2 * len(set(column)) + i))
        for column in values.T
        for i in range(5)
    )
    assert ts.fit(model, ts.GroupedData(values, [0] * 5)).elbo == pytest.approx(expected)


def test_one_atoms_elbo_is_the_sum_of_its_parts():
    kernel, data, _, _ = make("mixed", size=5)
    model = ts.FSAN(max_group_clusters=1, max_obs_clusters=1)
    parts = kernel.poisson, K.Gaussian(), K.Categorical(), K.Diagonal()
    alone = [ts.GroupedData(x, [0] * 30, extras=data.extras) for x in data.values.T]
    each = [
        ts.fit(model.replace(kernel=k), rows, ONE_RUN).elbo
        for k, rows in zip(parts, alone, strict=True)
    ]
    assert ts.fit(model.replace(kernel=kernel), data, ONE_RUN).elbo == pytest.approx(sum(each))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["categorical", "mixed"])
def test_the_predictive_has_mass_one_and_survives_saving(name, tmp_path):
    kernel, data, _, _ = make(name, size=30)
    fit = ts.fit(ts.FiSAN(kernel=kernel, max_obs_clusters=3), data, QUICK)
    axes, cell = [[-1, 1, 3]] * 6 + [[0]], 1
    if name == "mixed":
        axes, cell = [range(40), np.arange(-25, 40, 0.8), [0, 1], np.arange(-12, 15, 0.8)], 0.64
    grid = np.array(list(itertools.product(*axes)))
    rows = ts.GroupedData(grid, [0] * len(grid), extras={"depth": np.full(len(grid), 1.3)})
    assert np.exp(fit.predict(rows).log_density).sum() * cell == pytest.approx(1, abs=2e-3)
    assert fit.group_densities(["0"], 2)["density"].sum() == pytest.approx(1)
    fit.save(tmp_path / "fit")
    loaded = ts.load(tmp_path / "fit")
    assert loaded.predict(data).observations().equals(fit.predict(data).observations())
    assert loaded.model == fit.model
    assert all(figure.axes for figure in main_figures(loaded).values())


def test_yes_or_no_items_are_latent_classes_by_default():
    rng, groups = np.random.default_rng(0), np.arange(600) % 20
    atoms = groups % 2 + rng.integers(2, size=600)
    chances = np.where(np.arange(12) % 3 == np.arange(3)[:, None], 0.9, 0.1)
    answers = rng.random((600, 12)) < chances[atoms]
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(answers, groups))
    assert fit.model.kernel == K.Categorical()
    assert (fit.n_group_clusters, fit.n_obs_clusters, fit.n_obs_metaclusters) == (2, 3, 3)
    known = stats.bernoulli(chances[:, None]).logpmf(answers).sum(2).argmax(0)
    assert ari(fit.obs_clusters, atoms) >= ari(known, atoms) - 0.01
    table = fit.atoms()
    for atom, mean, sd, share in table["obs_cluster", "mean_y1", "sd_y1", "share_y1=1"].rows():
        assert mean == share == pytest.approx(answers[fit.obs_clusters == atom, 0].mean(), abs=0.02)
        assert sd == pytest.approx((share * (1 - share)) ** 0.5)


def test_text_beside_numbers_is_fitted_and_named(fit):
    table, atoms = survey()
    assert fit.model.kernel == K.Mixed() and (fit.n_group_clusters, fit.n_obs_clusters) == (2, 3)
    assert ari(fit.obs_clusters, atoms) > 0.97
    levels = "b2", "b10", "green", "None", "red"
    assert fit.atoms().columns[2:11] == [
        *(f"{x}_standardized_{name}" for x in ("mean", "sd") for name in ("x", "smokes")),
        *(f"share_colour={level}" for level in levels),
    ]
    first = fit.obs_clusters[np.argmax(atoms == 0)]
    assert fit.atoms()["share_colour=red"][int(first)] == pytest.approx(0.5, abs=0.08)
    assert "share_colour=red" in fit.metaclusters(of="populations") and "smokes mostly “0”" in repr(
        fit.cut(obs=3)
    )
    curve = fit.group_densities(["0"], "colour")
    assert curve["level"].to_list() == list(levels)
    red = (table.filter(pl.col("g") % 2 == 0)["colour"] == "red").mean()
    assert curve["density"][4] == pytest.approx(red, abs=0.02)
    drawn = fit.simulate(20, 100).filter(obs_cluster=int(first))
    assert drawn["colour"].is_in(["red", "green"]).mean() > 0.93


def test_new_rows_are_read_with_the_fitted_levels_however_they_come(fit, tmp_path):
    table = survey()[0]
    some = table.filter(pl.col("colour") != "b2")
    expected = fit.predict(table).log_density[(table["colour"] != "b2").to_numpy()]
    some.rename({"colour": "hue"}).write_parquet(tmp_path / "renamed.parquet")
    for new, options in (
        (some.with_columns(pl.col("colour").cast(pl.Categorical)), {}),
        (ts.read_table(some, "g", ["x", "smokes", "colour"]), {}),
        (tmp_path / "renamed.parquet", {"features": ["hue", "x", "smokes"]}),
    ):
        assert fit.predict(new, **options).log_density == pytest.approx(expected)
    with pytest.raises(ts.InputError, match="'colour' held text"):
        fit.predict(ts.GroupedData(np.zeros((2, 3)), [0, 0]))


def test_an_unseen_level_is_summed_out_with_a_warning(fit):
    rows = pl.DataFrame({"g": 0, "colour": [*COLOURS, "mauve"], "x": 0.3, "smokes": True})
    with pytest.warns(ts.FitWarning, match="In 1 row, 'colour' has a level"):
        density = np.exp(fit.predict(rows).log_density)
    assert density[-1] == pytest.approx(density[:-1].sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (ts.FiSAN(**SMALL), ts.SVI(effort=0.25, batch_rows=300)),
        (ts.FiSAN(**SMALL), ts.Pyro(effort=0.25, steps=10)),
        (ts.CAM(**SMALL), ts.Gibbs(burn_in=30, draws=30, chains=2)),
        (ts.HDP(max_obs_clusters=8), ts.Gibbs(burn_in=30, draws=30, chains=2)),
    ],
    ids=lambda settings: settings.name,
)
def test_every_method_takes_a_mixed_table(model, method, tmp_path):
    table, atoms = survey()
    model = model.replace(kernel=K.Mixed(columns={"visits": "poisson"}))
    ts.fit(model, ts.read_table(table, "g", table.columns[1:]), method).save(tmp_path / "fit")
    fit = ts.load(tmp_path / "fit")
    assert ari(fit.predict(table).obs_clusters, atoms) > 0.98 and len(fit.simulate(2, 3)) == 6
    assert sorted(fit.atoms(0.9)["mean_visits"][:3]) == pytest.approx([1, 3, 6], abs=0.4)


@pytest.mark.slow
def test_a_given_kernel_or_program_stops_the_automatic_choice(tmp_path):
    table = survey(200)[0]
    flags, text = (ts.read_table(table, "g", ["x", name]) for name in ("smokes", "colour"))
    assert ts.FiSAN().replace(max_obs_clusters=4).suited_to(flags).kernel == K.Mixed()
    given = ts.FiSAN(kernel=K.Gaussian(), **SMALL)
    assert "corr_x_smokes" in ts.fit(given, flags, QUICK, checkpoint=tmp_path / "c").atoms()
    resumed = ts.fit(ts.FiSAN(**SMALL), flags, QUICK, checkpoint=tmp_path / "c")
    program = ts.Pyro(effort=0.1, steps=2, program="examples.student_t.StudentT")
    assert resumed.model == ts.fit(ts.FiSAN(**SMALL), flags, program).model == given
    with pytest.raises(ts.InputError, match="kernel=gaussian takes numbers, and 'colour' is text"):
        ts.fit(given, text)


@pytest.mark.parametrize(
    ("options", "kernel", "message"),
    [
        ({"features": ["x", "id"]}, K.Mixed(), "'id' has too many different values"),
        ({"features": ["x"]}, K.Categorical(), "'x' has too many different values"),
        ({"transform": {"colour": "log"}}, K.Mixed(), "'colour', which is text"),
        ({}, K.Mixed(columns={"colour": "poisson"}), "'colour' is text"),
        ({}, K.Mixed(columns={"color": "categorical"}), "names 'color'.*colour"),
        ({}, K.Mixed(columns={"x": "poisson"}), "row 0 of column 'x'"),
        ({"features": ["gaps"]}, K.Mixed(), "1 with a missing or infinite 'gaps'"),
    ],
)
@pytest.mark.parametrize("n", [60, 300])
def test_what_cannot_be_a_category_is_refused_by_name(options, kernel, message, n):
    table = survey(n)[0].with_columns(
        id=pl.format("p{}", pl.int_range(n)), gaps=pl.Series(["", "NA", *["a", "?"] * (n // 2 - 1)])
    )
    with pytest.raises(ts.InputError, match=message):
        data = ts.read_table(table, "g", **{"features": ["x", "colour"]} | options)
        ts.fit(ts.FiSAN(kernel=kernel), data)


def test_levels_do_not_depend_on_the_files_or_the_order_of_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BATCH_CELLS", 1)
    table = survey(3000)[0].sort("colour", descending=True)
    table = table.with_columns(pl.col("smokes").cast(pl.String))
    table[:2500].write_parquet(tmp_path / "a.parquet")
    table[2500:].with_columns(pl.col("smokes").str.to_uppercase()).write_csv(tmp_path / "b.csv")
    data = ts.read_table(tmp_path / "[ab].*", "g", ["smokes", "colour"], store=tmp_path / "s")
    assert data.level_names["smokes"] == ["false", "true"]
    for codes, name in zip(data.values[data.positions].T, data.feature_names, strict=True):
        assert np.array(data.level_names[name])[codes.astype(int)].tolist() == table[name].to_list()
    odd = ts.read_table(pl.DataFrame({"g": 0, "a": ["Yes", "yes", "no"]}), "g", "a")
    assert odd.notes == ("Some levels of 'a' look the same. If they are, make them equal.",)


def test_a_version_2_store_opens_with_its_levels():
    data = ts.read_table(ROOT / "tests" / "formats" / "v2" / "store")
    assert data.level_names == {"answer": ["no", "yes"]}
    assert data.values.tolist() == [[1, 0.5], [0, 2.5], [0, 1.5]]


@pytest.mark.slow
def test_the_commands_choose_a_kernel_report_it_and_reuse_it(cli):
    table, atoms = survey()
    table.write_csv("rows.csv")
    table.with_columns(pl.col("colour").replace("red", "pink")).write_csv("new.csv")
    keys = "data.path=rows.csv", "data.group=g", "data.features=[x,colour,visits]"
    keys += "inference.effort=0.25", "output.report=false"
    status, printed = cli("train", *keys, "data.holdout=0.1", "run_dir=a")
    assert (
        status == 0 and "levels: 'colour' (5)" in printed and "gaussian: 'x', 'visits'" in printed
    )
    assert json.loads(Path("a/summary.json").read_text())["warnings"] == []
    assert "'colour' has a level" in cli("predict", "run=a", "data.path=new.csv")[1]
    assert cli("train", "init_from=a", "output.report=false")[0] == 0
    own = "kernel=mixed", "kernel.columns={visits:poisson}", "kernel.gaussian.dof=4"
    assert "poisson: 'visits'" in cli("train", *keys, *own, "run_dir=b")[1]
    assert (
        ts.load("b").model.kernel.gaussian.dof == 4 and ari(ts.load("b").obs_clusters, atoms) > 0.98
    )
    for explicit in "kernel=gaussian", "kernel.dof=9":
        assert "'colour' is text" in cli("train", *keys, explicit)[1]


def test_latent_classes_that_overlap_are_not_joined():
    rng, classes = np.random.default_rng(0), np.arange(3000) % 2
    answers = rng.random((3000, 10)) < np.where(classes, 0.66, 0.34)[:, None]
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(answers, np.arange(3000) // 100), QUICK)
    assert fit.n_obs_clusters == fit.n_obs_metaclusters == 2
