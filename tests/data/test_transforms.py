"""arcsinh and principal components. The reader's tests have the other transforms."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.integrate import trapezoid
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale
from tables import QUICK, table

import torchsan as ts
from torchsan.data.holding import components, rows

ROWS = table().with_columns(pl.col("^y.*$").sinh() * 5)
RAW = ROWS.drop("g").to_numpy()


@pytest.mark.parametrize(
    ("options", "cofactors", "noted"),
    [
        ({"transform": "arcsinh"}, [5, 5], True),
        ({"transform": "asinh", "cofactor": 150}, [150, 150], False),
        ({"cofactor": 2}, [2, 2], False),
        ({"transform": "arcsinh", "cofactor": {"Y2": 0.5}}, [5, 0.5], True),
        ({"cofactor": {"y2": 3}}, [np.nan, 3], False),
        ({"transform": {"y1": "arcsinh"}, "cofactor": 3}, [3, np.nan], False),
    ],
)
def test_arcsinh_takes_one_cofactor_or_one_each(options, cofactors, noted):
    data = ts.read_table(ROWS, "g", **options)
    expected = np.where(np.isnan(cofactors), RAW, np.arcsinh(RAW / cofactors))
    np.testing.assert_allclose(data.values, expected)
    assert ("150 or more" in " ".join(data.notes)) == noted


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cofactor": 0}, "data.cofactor=0"),
        ({"cofactor": {"y3": 5}}, "not a feature"),
        ({"cofactor": 5, "transform": "standardize"}, "is for arcsinh"),
        ({"cofactor": {"y1": 5, "y2": 5}, "transform": {"y1": "arcsinh"}}, "does not give 'y2'"),
    ],
)
def test_a_cofactor_that_would_do_nothing_is_refused(options, cause):
    with pytest.raises(ts.InputError, match=cause):
        ts.read_table(ROWS, "g", **options)


def test_a_saved_fit_keeps_its_cofactor(tmp_path):
    data = ts.read_table(ROWS.filter(pl.col("y1").abs() < 99), "g", "y1", cofactor=20)
    ts.fit(ts.FiSAN(), data, QUICK).save(tmp_path / "fit")
    fit, grid = ts.load(tmp_path / "fit"), 20 * np.sinh(np.linspace(-9, 9, 4001))
    found = fit.predict({"g": ["s0"] * len(grid), "y1": grid}, impute=True)
    assert trapezoid(np.exp(found.raw_log_density), grid) == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(found.imputed[:, 0], grid, atol=1e-9)
    arrays = fit.predict(ts.GroupedData(grid, ["s0"] * len(grid)))
    np.testing.assert_allclose(arrays.log_density, found.log_density)
    with pytest.raises(ts.InputError, match=r"data\.cofactor differs"):
        fit.predict(ROWS, cofactor=5)


@pytest.mark.parametrize(
    "keys",
    [
        ["data.cofactor={CD4 (PE):0.5,y2:1e2}"],
        ["data.cofactor={'CD4 (PE)':0.5}", "+data.cofactor.y2=100"],
    ],
)
def test_cofactors_on_the_command_line(cli, keys):
    ROWS.rename({"y1": "CD4 (PE)"}).write_csv("rows.csv")
    assert cli("prepare", "data.path=rows.csv", "data.group=g", "data.store=store", *keys)[0] == 0
    np.testing.assert_allclose(ts.read_table(Path("store")).values, np.arcsinh(RAW / [0.5, 100]))


def wide_table(width=60):
    rng = np.random.default_rng(0)
    values = table().drop("g").to_numpy() @ rng.normal(size=(2, width))
    values += 9 + rng.normal(size=values.shape)
    return pl.DataFrame(values).with_columns(ROWS["g"]), values


@pytest.mark.parametrize("most_exact", [10, 100])
def test_components_are_those_of_scikit_learn(monkeypatch, most_exact):
    monkeypatch.setattr(components, "MOST_EXACT", most_exact)
    monkeypatch.setattr(rows, "CHUNK_CELLS", 3000)
    frame, values = wide_table()
    data, peer = ts.read_table(frame, "g", transform="standardize", components=2), PCA(2)
    np.testing.assert_allclose(data.values, peer.fit_transform(scale(values)), atol=1e-6)
    assert f"hold {peer.explained_variance_ratio_.sum():.0%} of the variance" in data.notes[-1]


@pytest.mark.slow
def test_new_rows_take_the_fitted_components_by_every_way_in(cli):
    frame, values = wide_table()
    frame.write_parquet("wide.parquet")
    frame[:30, ::-1].write_csv("new.csv")
    keys = "data.components=2", "data.cofactor=9", "data.store=store", "data.holdout=0.1"
    quick = "inference.effort=0.1", "run_dir=run"
    assert cli("train", "data.path=wide.parquet", "data.group=g", *keys, *quick)[0] == 0
    assert Path("store/values.bin").stat().st_size == 120 * 2 * 8
    fit, loadings = ts.load("run"), pl.read_csv("run/loadings.csv")
    scores = (np.arcsinh(values / 9) - loadings["centre"].to_numpy()) @ loadings[
        "PC1", "PC2"
    ].to_numpy()
    stored = ts.read_table("store")
    np.testing.assert_allclose(stored.values, scores, atol=1e-12)
    expected = fit.predict(stored).log_density[:30]
    for new in (
        "new.csv",
        ts.read_table("new.csv", "g"),
        ts.GroupedData(values[:30], ROWS["g"][:30]),
    ):
        found = fit.predict(new)
        assert found.log_density == pytest.approx(expected) and found.raw_log_density is None
    assert cli("train", "init_from=run", "data.path=new.csv", "output.report=false")[0] == 0
    with pytest.raises(ts.InputError, match="components of its own"):
        fit.predict(ts.read_table("new.csv", "g", cofactor=9, components=2))


@pytest.mark.parametrize(
    ("y3", "cause"),
    [
        (pl.col("y1") * 2, "only 2 directions"),
        (pl.lit("word"), "'y3' is text"),
        (pl.col("y1").shift(), "data.missing=drop"),
    ],
)
def test_components_that_cannot_be_found_are_refused(y3, cause):
    with pytest.raises(ts.InputError, match=cause):
        ts.read_table(
            table().with_columns(y3=y3),
            "g",
            ["y1", "y2", "y3"],
            components=3,
            missing="marginalize",
        )
