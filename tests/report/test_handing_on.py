"""The report and TensorBoard's files hold no row, and no path. Each test tries to recover one."""

import html
import json
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from drawing import Report, heat_map
from helpers import events
from scipy.integrate import trapezoid
from tables import QUICK

import torchsan as ts
from torchsan.cli import sweeps
from torchsan.results.summaries.densities import overall_densities

NUMBER = r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?"
PLANTED = {"a": 4321.987, "b": 8765.432, "dose": 7654.321}


def ordinary(n_rows=600):
    rng, places = np.random.default_rng(0), np.arange(n_rows)
    high = rng.random(n_rows) < np.where(places % 2, 0.8, 0.2)
    columns = {name: rng.normal(np.where(high, 380, 300), 10) for name in PLANTED}
    return pl.DataFrame({"g": [f"g{j}" for j in places % 12]} | columns)


def with_rows(rows, **cells):
    return pl.concat([rows, pl.DataFrame(cells)])


def fitted(rows, features=("a", "b"), **options):
    return ts.fit(ts.FiSAN(), ts.read_table(rows, "g", features, **options), QUICK)


def numbers_in(*texts):
    text = re.sub(r"#[0-9a-f]{6}|ELBO \S+", "", " ".join(texts))
    return np.array([float(x.replace(",", "")) for x in re.findall(NUMBER, text)])


def near_planted(numbers):
    return [x for x in numbers if any(abs(x / value - 1) < 0.03 for value in PLANTED.values())]


@pytest.mark.parametrize("features", [["a"], ["a", "b"]])
@pytest.mark.parametrize(("group", "copies"), [("g3", 1), ("alone", 1), ("g3", 3)])
def test_a_planted_row_cannot_be_recovered(features, group, copies, tmp_path):
    cells = {name: [value] * copies for name, value in PLANTED.items()}
    rows = with_rows(ordinary(), g=[group] * copies, **cells)
    data = ts.read_table(rows, "g", features, describe="dose")
    fit = ts.fit(ts.FiSAN(), data, QUICK, log_dir=tmp_path)
    report = Report.of(fit, tmp_path)
    logged = events(tmp_path).Tensors("summary/text_summary")[0].tensor_proto.string_val[0]
    assert not near_planted(numbers_in(*report, html.unescape(logged.decode())))
    for figure in ts.plots.scatter(fit), ts.plots.checks(fit), ts.plots.densities(fit):
        assert max(axes.dataLim.x1 for axes in figure.axes) < 500
    # A tiny overlap between two atoms would give the distance between them.
    vectors = np.loadtxt(tmp_path / "projector" / "vectors.tsv")
    blur = np.array(report.data["blur"])
    assert all(x[x > 0].min() >= 1e-6 for x in (vectors, blur))


def test_no_ordinary_row_is_in_the_page_or_its_pictures(tmp_path):
    rows = ordinary()
    fit = fitted(rows)
    report = Report.of(fit, tmp_path, row_map=True)
    found = numbers_in(*report)
    assert (np.abs(rows["a"].to_numpy()[:, None] - found).min(1) < 0.05).mean() < 0.2
    assert all("g3" not in json.dumps(report.data[x]) for x in ("rows", "rowMap"))
    for plot in ts.plots.scatter, ts.plots.row_map:
        assert len(plot(fit).axes[0].collections[0].get_offsets()) <= len(rows) / 5
    assert "holds the groups' names" in report.html


@pytest.mark.parametrize("features", [["a"], ["a", "b"]])
def test_bins_have_round_edges_and_five_rows_and_hold_nearly_all(features, tmp_path):
    rows = ordinary(120)
    (bins,) = Report.of(fitted(rows, features), tmp_path).data["rows"].values()
    lower, upper = np.array(bins["lower"]), np.array(bins["upper"])
    assert not (lower % 1).any() and not (upper % 1).any()
    left = rows[features].to_numpy()
    for place in np.argsort((upper - lower)[:, 0], kind="stable"):  # wider ones take what is left
        inside = ((lower[place] <= left) & (left < upper[place])).all(1)
        assert inside.sum() == bins["counts"][place] >= 5
        left = left[~inside]
    assert len(left) < 12


def test_one_row_with_a_large_weight_is_still_one_row(tmp_path):
    rows = with_rows(ordinary(), g=["g3"], **{name: [x] for name, x in PLANTED.items()})
    rows = rows.with_columns(w=np.r_[np.full(600, 1.5), 90.5])
    fit = fitted(rows, weights="w", describe="dose")
    assert not near_planted(numbers_in(*Report.of(fit, tmp_path)))


def test_subtracting_the_means_of_two_cuts_does_not_give_the_row_between_them():
    rng, errors = np.random.default_rng(0), []
    for value in rng.uniform(330, 350, 4):
        rows = with_rows(ordinary(48), g=["alone"], a=[value], b=[value], dose=[0.0])
        heat = heat_map(fitted(rows).cut(groups=1), "kinds")
        without = rows["a"][:48].sum()  # as if another cut gave this exactly
        errors.append(49 * float(heat.texts[0, 0]) - without - value)
    assert np.abs(errors).mean() > 10


def test_a_kind_of_one_row_has_no_figure_and_no_word():
    rows = with_rows(ordinary(), g=["alone"], a=[300.0], b=[380.0], dose=[0.0])
    fit = fitted(rows).cut(groups=3)
    kind = fit.group_metaclusters[fit.group_names.index_of("alone")]
    assert (fit.group_metaclusters == kind).sum() == 1
    heat = heat_map(fit, "kinds")
    place = heat.order.index(kind)
    assert heat.texts[place].tolist() == ["", ""] and np.isnan(heat.scores[place]).all()
    assert fit.descriptions()[kind] == "too few rows to describe"


def test_a_column_that_few_rows_have_gets_no_median_or_mean(tmp_path):
    rare = np.where(np.arange(600) < 3, 7654.321, np.nan)
    rows = ordinary().with_columns(dose=rare, c=rare + np.arange(600))
    fit = fitted(rows, ["a", "b", "c"], describe="dose", missing="marginalize")
    report = Report.of(fit, tmp_path)
    assert {row[1] for row in report.table("population")} == {""}
    assert {row[-1] for row in report.table("atom")} == {""}
    assert set(heat_map(fit, "populations").texts[:, 2]) == {""}


@pytest.mark.parametrize("model", [ts.FiSAN(), ts.FSAN(classes=2, kinds=1)])
def test_an_answer_that_one_row_gave_is_not_named(model, tmp_path):
    places = np.arange(120)
    rows = {name: np.where(places % 2, "yes", "no").astype(object) for name in "pqr"}
    rows["p"][7] = "ferret"
    table = pl.DataFrame({name: list(x) for name, x in rows.items()}).with_columns(g=places % 6)
    fit = ts.fit(model, ts.read_table(table, "g", list("pqr")), QUICK)
    assert "ferret" not in "".join(Report.of(fit, tmp_path, row_map=True))
    for figure in ts.plots.checks(fit), ts.plots.scatter(fit):
        ticks = (x for axes in figure.axes for x in axes.get_xticklabels() + axes.get_yticklabels())
        assert "ferret" not in "".join(tick.get_text() for tick in ticks)


def test_no_path_is_handed_on(cli, tmp_path):
    (folder := tmp_path / "my secret").mkdir()
    ordinary().write_csv(folder / "rows.csv")
    paths = f"data.path={folder}/row?.csv", f"data.store={folder}/store", f"run_dir={folder}/run"
    assert cli("train", *paths, "data.group=g", "inference.effort=0.1")[0] == 0
    assert "secret" not in "".join(Report.read(folder / "run" / "report.html"))
    for file in *folder.glob("run/events.*"), *folder.glob("run/projector*/*.tsv"):
        assert b"secret" not in file.read_bytes()


def test_a_sweeps_jobs_are_not_named_for_paths(monkeypatch):
    monkeypatch.setattr(sweeps, "in_sweep", lambda: True)
    monkeypatch.setattr(
        sweeps, "swept_overrides", lambda: "data.path='/home/my secret/a.csv' seed=1"
    )
    assert sweeps.log_folder(Path("job")) == Path("job/data.path=a.csv_,seed=1")


def test_the_checks_draw_the_fitted_density_without_a_lone_rows_bump(tmp_path):
    fit = fitted(with_rows(ordinary(120), g=["g3"], a=[340.0], b=[900.0], dose=[0.0]))
    sizes = fit.atoms()["size"].to_numpy()
    (lone,) = np.flatnonzero(sizes == 1)
    axes = ts.plots.checks(fit).axes[0]
    x, density = axes.lines[0].get_data()
    assert trapezoid(density, x) == pytest.approx(1, abs=0.04)
    assert sum(bar.get_width() * bar.get_height() for bar in axes.patches) > 0.9
    assert Report.of(fit, tmp_path).table("atom")[lone][3:] == ["", ""]
    # The plot ends long before the lone row, so ask for the density there.
    problem = fit._result.posterior, fit._result.sample.groups, {1: np.array([900.0])}
    (without,) = overall_densities(*problem, sizes < 5)[1]["density"]
    (whole,) = overall_densities(*problem, sizes < 0)[1]["density"]
    assert without < whole / 2
