"""arcsinh and principal components. The reader's tests have the other transforms."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.integrate import trapezoid
from tables import QUICK, table

import torchsan as ts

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
        ["data.cofactor.CD4 (PE)=0.5", "data.cofactor.y2=100"],
    ],
)
def test_cofactors_on_the_command_line(cli, keys):
    ROWS.rename({"y1": "CD4 (PE)"}).write_csv("rows.csv")
    assert cli("prepare", "data.path=rows.csv", "data.group=g", "data.store=store", *keys)[0] == 0
    np.testing.assert_allclose(ts.read_table(Path("store")).values, np.arcsinh(RAW / [0.5, 100]))
