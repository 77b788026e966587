"""The report and TensorBoard's files hold no row, and no path. Each test tries to recover one."""

import base64
import html
import json
import re
import zlib
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import events
from scipy.integrate import trapezoid
from tables import QUICK

import torchsan as ts
from torchsan.cli import sweeps
from torchsan.report import overview, story
from torchsan.report.views import heat_of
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


def opened(path):
    """A page's words and its unpacked data."""
    page = Path(path).read_text()
    packed = re.search(r'id="packed_story">(.*?)<', page)[1]
    words = re.sub(r"<(script|style).*?</\1>|data:image[^\"]*", "", page, flags=re.DOTALL)
    return html.unescape(words), zlib.decompress(base64.b64decode(packed)).decode()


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
    ts.write_report(fit, tmp_path / "report.html", {})
    logged = events(tmp_path).Tensors("summary/text_summary")[0].tensor_proto.string_val[0]
    assert not near_planted(
        numbers_in(*opened(tmp_path / "report.html"), html.unescape(logged.decode()))
    )
    for figure in ts.plots.scatter(fit), ts.plots.checks(fit), ts.plots.densities(fit):
        assert max(axes.dataLim.x1 for axes in figure.axes) < 500
    # A tiny overlap between two atoms would give the distance between them.
    vectors = np.loadtxt(tmp_path / "projector" / "vectors.tsv")
    blur = np.array(json.loads(opened(tmp_path / "report.html")[1])["blur"])
    assert all(x[x > 0].min() >= 1e-6 for x in (vectors, blur))


def test_no_ordinary_row_is_in_the_page_or_its_pictures(tmp_path):
    fit = fitted(rows := ordinary())
    ts.write_report(fit, tmp_path / "report.html", {}, row_map=True)
    words, packed = opened(tmp_path / "report.html")
    found = numbers_in(words, packed)
    assert (np.abs(rows["a"].to_numpy()[:, None] - found).min(1) < 0.05).mean() < 0.2
    assert all("g3" not in json.dumps(json.loads(packed)[x]) for x in ("rows", "rowMap"))
    for plot in ts.plots.scatter, ts.plots.row_map:
        assert len(plot(fit).axes[0].collections[0].get_offsets()) <= len(rows) / 5
    assert "holds the groups' names" in words


@pytest.mark.parametrize("features", [["a"], ["a", "b"]])
def test_bins_have_round_edges_and_five_rows_and_hold_nearly_all(features, tmp_path):
    rows = ordinary(120)
    ts.write_report(fitted(rows, features), tmp_path / "report.html", {})
    (bins,) = json.loads(opened(tmp_path / "report.html")[1])["rows"].values()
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
    ts.write_report(fitted(rows, weights="w", describe="dose"), tmp_path / "report.html", {})
    assert not near_planted(numbers_in(*opened(tmp_path / "report.html")))


def test_subtracting_the_means_of_two_cuts_does_not_give_the_row_between_them():
    rng, errors = np.random.default_rng(0), []
    for value in rng.uniform(330, 350, 4):
        rows = with_rows(ordinary(48), g=["alone"], a=[value], b=[value], dose=[0.0])
        heat = heat_of(fitted(rows).cut(groups=1)._result, "groups")
        without = rows["a"][:48].sum()  # as if another cut gave this exactly
        errors.append(49 * float(heat.means[0][0]) - without - value)
    assert np.abs(errors).mean() > 10


def test_a_kind_of_one_row_has_no_figure_and_no_word():
    rows = with_rows(ordinary(), g=["alone"], a=[300.0], b=[380.0], dose=[0.0])
    fit = fitted(rows).cut(groups=3)
    kind = fit.group_metaclusters[fit.group_names.index_of("alone")]
    assert (fit.group_metaclusters == kind).sum() == 1
    heat = heat_of(fit._result, "groups")
    place = heat.tree.order.tolist().index(kind)
    assert heat.means[place] == ["", ""] and np.isnan(heat.scores[place]).all()
    assert fit.descriptions()[kind] == "too few rows to describe"


def test_a_column_that_few_rows_have_gets_no_median_or_mean():
    rare = np.where(np.arange(600) < 3, 7654.321, np.nan)
    rows = ordinary().with_columns(dose=rare, c=rare + np.arange(600))
    fit = fitted(rows, ["a", "b", "c"], describe="dose", missing="marginalize")
    assert {text for row in story.described(fit._result)[1] for text, _ in row} == {""}
    assert {row[-1] for row in overview.atom_table(fit._result, 9, 3).rows} == {""}
    assert {row[2] for row in heat_of(fit._result, "obs").means} == {""}


@pytest.mark.parametrize("model", [ts.FiSAN(), ts.FSAN(classes=2, kinds=1)])
def test_an_answer_that_one_row_gave_is_not_named(model, tmp_path):
    places = np.arange(120)
    rows = {name: np.where(places % 2, "yes", "no").astype(object) for name in "pqr"}
    rows["p"][7] = "ferret"
    table = pl.DataFrame({name: list(x) for name, x in rows.items()}).with_columns(g=places % 6)
    fit = ts.fit(model, ts.read_table(table, "g", list("pqr")), QUICK)
    ts.write_report(fit, tmp_path / "report.html", {}, row_map=True)
    assert "ferret" not in "".join(opened(tmp_path / "report.html"))
    for figure in ts.plots.checks(fit), ts.plots.scatter(fit):
        ticks = (x for axes in figure.axes for x in axes.get_xticklabels() + axes.get_yticklabels())
        assert "ferret" not in "".join(tick.get_text() for tick in ticks)


def test_no_path_is_handed_on(cli, tmp_path):
    (folder := tmp_path / "my secret").mkdir()
    ordinary().write_csv(folder / "rows.csv")
    paths = f"data.path={folder}/row?.csv", f"data.store={folder}/store", f"run_dir={folder}/run"
    assert cli("train", *paths, "data.group=g", "inference.effort=0.1")[0] == 0
    assert "secret" not in "".join(opened(folder / "run" / "report.html"))
    for file in *folder.glob("run/events.*"), *folder.glob("run/projector*/*.tsv"):
        assert b"secret" not in file.read_bytes()


def test_a_sweeps_jobs_are_not_named_for_paths(monkeypatch):
    monkeypatch.setattr(sweeps, "in_sweep", lambda: True)
    monkeypatch.setattr(sweeps, "own_overrides", lambda: "data.path='/home/my secret/a.csv' seed=1")
    assert sweeps.log_folder(Path("job")) == Path("job/data.path=a.csv_,seed=1")


def test_the_checks_draw_the_fitted_density_without_a_lone_rows_bump():
    fit = fitted(with_rows(ordinary(120), g=["g3"], a=[340.0], b=[900.0], dose=[0.0]))
    (lone,) = np.flatnonzero(fit._result.groups.atom_sizes == 1)
    axes = ts.plots.checks(fit).axes[0]
    x, density = axes.lines[0].get_data()
    assert trapezoid(density, x) == pytest.approx(1, abs=0.04)
    assert sum(bar.get_width() * bar.get_height() for bar in axes.patches) > 0.9
    assert overview.atom_table(fit._result, 9, 2).rows[lone][3:] == ["", ""]
    small, grid = fit.obs_cluster_sizes < 5, {1: np.array([900.0])}
    (without,), (whole,) = (
        overall_densities(fit.posterior, fit.sample.groups, grid, hidden)[1]["density"]
        for hidden in (small, ~np.ones_like(small))
    )
    assert without < whole / 2
