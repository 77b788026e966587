"""Composition and medians, against a plain group-by on the labelled rows."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from conftest import ROOT
from polars.testing import assert_frame_equal
from tables import QUICK, table

import torchsan as ts
from torchsan.cli.run_folder import RESULTS
from torchsan.results import quantiles

ROWS = table(group_size=100).sample(fraction=1, shuffle=True, seed=0)


@pytest.fixture(scope="module")
def fit():
    return ts.fit(ts.FiSAN(), ts.read_table(ROWS, "g"), QUICK)


def test_composition_counts_the_labelled_rows(fit):
    k = fit.n_obs_metaclusters
    cases = [(fit, k), (fit.cut(obs=3), 3), (fit.predict(ROWS.filter(g="s0")), k)]
    for result, n_populations in cases:
        found = result.composition()
        assert len(found) == result.n_groups * n_populations
        counts = result.observations().group_by("group", "obs_metacluster").len("count")
        counts = counts.with_columns(share=pl.col("count") / 100)
        assert_frame_equal(
            found.filter(pl.col("count") > 0), counts, check_row_order=False, check_dtypes=False
        )


def labelled(fit, rows):
    labels = fit.observations()
    return labels.hstack(rows[labels["row"]].select("^y.$"))


def assert_exact(found, fit, rows):
    keys = [name for name in ("group", "obs_metacluster") if name in found]
    medians = pl.col("^y.$").median().name.prefix("median_")
    expected = labelled(fit, rows).group_by(keys).agg(pl.len().alias("n_rows"), medians)
    assert_frame_equal(found, expected, check_row_order=False, check_dtypes=False, rel_tol=1e-12)


@pytest.mark.slow
def test_a_run_and_its_cut_have_exact_medians_without_the_data(cli):
    gappy = ROWS.with_columns(
        pl.when(pl.col("g") != "s2", pl.col("y1") < 5).then("y2"), word=pl.lit("a")
    )
    gappy.write_parquet("rows.parquet")
    keys = (
        "data.group=g",
        "data.features=[y1,word,y2]",
        "data.missing=marginalize",
        "data.holdout=0.1",
    )
    quick = "inference.effort=0.1", "output.report=false"
    assert cli("train", "data.path=rows.parquet", *keys, *quick, "run_dir=run")[0] == 0
    Path("rows.parquet").unlink()
    assert cli("cut", "run=run", "metaclusters.obs=2", "run_dir=cut")[0] == 0
    for run in "run", "cut":
        assert pl.read_csv(f"{run}/composition.csv").equals(ts.load(run).composition())
        for name in "medians", "medians_by_group":
            assert_exact(pl.read_csv(f"{run}/{name}.csv"), ts.load(run), gappy)


def test_large_data_has_medians_within_a_64th_of_the_ranks(monkeypatch, tmp_path):
    monkeypatch.setattr(quantiles, "KEPT_CELLS", 6000)
    rows = table(group_size=2000)
    fit = ts.fit(ts.FiSAN(), ts.read_table(rows, "g"), QUICK).cut(obs=3)
    fit.save(tmp_path)
    assert len(np.load(tmp_path / "quantile_values.npy")) <= 3000
    for keys in ["obs_metacluster"], ["group", "obs_metacluster"]:
        joined = labelled(fit, rows).join(fit.medians(len(keys) > 1), keys)
        below = joined.group_by(keys).agg((pl.col("y2") < pl.col("median_y2")).mean(), pl.len())
        assert ((below["y2"] - 0.5).abs() <= 1 / 64 + 2 / below["len"]).all()


def test_very_many_groups_have_only_overall_medians(monkeypatch):
    monkeypatch.setattr(quantiles, "KEPT_CELLS", 100)
    monkeypatch.setattr(quantiles, "MOST_GROUPS", 5)
    fit = ts.fit(ts.FiSAN(), ts.read_table(ROWS, "g"), QUICK)
    assert_exact(fit.medians(), fit, ROWS)
    with pytest.raises(ts.InputError, match="no medians by group"):
        fit.medians(by_group=True)


def test_a_released_fit_has_them_from_its_sample():
    folder = ROOT / "tests" / "formats" / "v1"
    fit, rows = (
        ts.load(folder / "fisan_gaussian"),
        pl.read_csv(folder / "rows.csv").select(y1="y"),
    )
    assert_exact(
        fit.medians(by_group=True).rename({"median_y": "median_y1"}).drop("median_x"), fit, rows
    )


def test_every_name_that_a_run_writes_is_guarded_against_overwriting(cli):
    ROWS.write_csv("rows.csv")
    pl.DataFrame({"g": [f"s{j}" for j in range(6)], "age": range(6)}).write_csv("sheet.csv")
    keys = "data.path=rows.csv", "data.group=g", "data.components=2", "data.sample_sheet=sheet.csv"
    assert cli("train", *keys, "inference.effort=0.1", "output.report=false", "run_dir=a")[0] == 0
    assert {path.stem for path in Path("a").glob("*.csv")} <= set(RESULTS)


def test_of_names_a_level_in_plain_words():
    fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, QUICK)
    assert fit.metaclusters(of="kinds").columns[0] == "group_metacluster"
    assert fit.metaclusters(of="populations").columns[0] == "obs_metacluster"
    assert len(fit.descriptions(of="populations")) == fit.n_obs_metaclusters
    with pytest.raises(ts.InputError, match="give 'kinds' or 'populations'"):
        fit.metaclusters(of="atoms")
