"""`label` puts each label on the right row of the user's own table."""

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from conftest import ROOT
from scipy import sparse
from tables import QUICK, table

import torchsan as ts

ROWS = table().sample(fraction=1, shuffle=True, seed=0)
ROWS[7, "y1"] = None
FRAME = ROWS.to_pandas().set_axis([f"cell{i // 2}" for i in range(120, 0, -1)])
NAMES = ["obs_cluster", "obs_metacluster", "group_cluster", "group_metacluster"]


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    data = ts.read_table(FRAME, "g", missing="drop", transform="standardize")
    ts.fit(ts.FiSAN(), data, QUICK).cut(obs=2).save(path := tmp_path_factory.mktemp("fit"))
    return ts.load(path)


def expected(result):
    """For every row of the table."""
    rows = result.observations().join(result.groups(), "group")
    return ROWS.with_row_index("row").join(rows, "row", "left", maintain_order="left")[NAMES]


def test_frames_keep_their_rows_and_index(fit):
    labelled = fit.label(FRAME)
    assert labelled.index.equals(FRAME.index) and list(FRAME) == ["g", "y1", "y2"]
    assert pl.from_pandas(labelled[NAMES]).equals(expected(fit))
    assert fit.label(ROWS).equals(ROWS.hstack(expected(fit)))
    assert expected(fit).row(7) == (None,) * 4


@pytest.mark.filterwarnings("ignore:Observation names are not unique", "ignore:The 'mode.chained")
def test_an_anndata_gets_them_in_its_obs(fit):
    cells = anndata.AnnData(
        FRAME[["y1", "y2"]].to_numpy(), FRAME[["g"]], pd.DataFrame(index=["y1", "y2"])
    )
    assert fit.label(cells, prefix="san_") is cells
    for name in NAMES:
        assert cells.obs[f"san_{name}"].dtype == "category"
        np.testing.assert_equal(
            cells.obs[f"san_{name}"].astype(float).to_numpy(), expected(fit)[name].to_numpy()
        )


def test_a_table_that_is_not_the_one_read_is_refused(fit):
    within_groups = ROWS.with_columns(pl.col("y1", "y2").reverse().over("g"))
    for other in FRAME.sort_values("g"), FRAME[1:], within_groups, ROWS.with_columns(g=pl.lit("a")):
        with pytest.raises(ts.InputError, match=r"fit\.predict\(table\)\.label"):
            fit.label(other)
    with pytest.raises(ts.InputError, match="'obs_cluster' already"):
        fit.label(fit.label(ROWS))
    with pytest.raises(ts.InputError, match="cannot be labelled"):
        fit.label("rows.csv")


def test_a_prediction_labels_its_own_table(fit):
    new = ROWS.rename({"g": "site", "y1": "a", "y2": "b"})
    found = fit.predict(new, impute=True, group="site", features=["a", "b"])
    assert found.label(new, features=["a", "b"])[NAMES].equals(expected(found))


def test_a_released_fit_checks_the_groups():
    folder = ROOT / "tests" / "formats" / "v1"
    fit, rows = ts.load(folder / "hdp_poisson"), pl.read_csv(folder / "rows.csv")
    labelled = fit.label(rows)
    assert "group_cluster" not in labelled and np.array_equal(
        labelled["obs_cluster"], fit.obs_clusters
    )
    with pytest.raises(ts.InputError, match="reordered"):
        fit.label(rows.sample(fraction=1, shuffle=True, seed=0))


def test_an_anndata_on_disk_is_labelled(tmp_path):
    with pd.option_context("future.infer_string", False):
        cells = anndata.AnnData(sparse.csr_matrix(table().drop("g")), {"g": table()["g"].to_list()})
        cells.write_h5ad(path := tmp_path / "cells.h5ad")
    fit = ts.fit(ts.FiSAN(), ts.read_table(path, "g").split(0.2)[0], QUICK)
    labels = fit.label(anndata.read_h5ad(path, backed="r")).obs["obs_cluster"]
    assert np.array_equal(labels.dropna().astype(int), fit.obs_clusters)


def test_a_survey_is_labelled_with_its_codes_in_place(tmp_path):
    codes = pd.DataFrame(
        {"g": np.arange(60) // 20, "vote": np.arange(60) % 2, "y": table()["y1"][:60]}
    )
    names = {"g": dict(enumerate("abc")), "vote": {0: "no", 1: "yes"}}
    pyreadstat.write_sav(codes, path := tmp_path / "a.sav", variable_value_labels=names)
    fit = ts.fit(ts.FiSAN(), ts.read_table(path, "g", ["vote", "y"]), QUICK)
    assert np.array_equal(fit.label(codes)["obs_cluster"], fit.obs_clusters)
