"""After a transform, a figure is in the user's units or has the transform in its name."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from tables import QUICK

import torchsan as ts
from torchsan.report import overview, sections

RNG = np.random.default_rng(0)
DEAR = np.arange(480) // 8 % 2 == 1
ROWS = pl.DataFrame(
    {
        "g": np.arange(480) % 8,
        "price": np.exp(RNG.normal(np.where(DEAR, 5, 4), 0.2)).round(),
        "x": RNG.normal(12 * DEAR),
        "tax": np.exp(RNG.normal(np.where(DEAR, 3, 1), 0.3)).round(1),
        "day": np.arange(480) % 2,
    }
)


def fitted(rows=ROWS, features=("price", "x"), **options):
    return ts.fit(ts.FiSAN(), ts.read_table(rows, "g", features, **options), QUICK)


def assert_true_medians(fit, rows, columns):
    rows = rows.with_columns(pl.col("g").cast(pl.String).alias("group"))
    rows = rows.with_columns(obs_metacluster=fit.obs_metaclusters.astype(np.int64))
    for keys in ["obs_metacluster"], ["group", "obs_metacluster"]:
        true = rows.group_by(keys).agg(pl.col(columns).median().name.prefix("median_"))
        found = fit.medians(by_group=len(keys) == 2).select(true.columns)
        assert_frame_equal(found, true, check_row_order=False, rel_tol=1e-11, abs_tol=0)


@pytest.fixture(scope="module")
def logged():
    return fitted(transform={"price": "log", "tax": "log"}, describe="tax")


@pytest.mark.parametrize("transform", ["log", "log1p", "standardize", "minmax_probit", "arcsinh"])
def test_medians_are_those_of_the_users_table(transform):
    assert_true_medians(fitted(transform={"price": transform}), ROWS, ["price", "x"])


@pytest.mark.parametrize("transform", ["minmax_probit", "standardize"])
def test_a_median_at_the_floor_is_the_floor(transform):
    rows = ROWS.with_columns(price=pl.col("price") * DEAR)
    assert_true_medians(fitted(rows, transform={"price": transform}), rows, ["price"])


@pytest.mark.parametrize(
    "options", [{"transform": {"TAX": "log"}}, {"cofactor": 3}, {"transform": "arcsinh"}]
)
def test_described_medians_are_too(options, tmp_path):
    fitted(describe="tax", **options).save(tmp_path / "fit")
    assert_true_medians(ts.load(tmp_path / "fit"), ROWS, ["tax"])


@pytest.mark.parametrize("transform", ["arcsinh", "log", "standardize", "minmax_probit"])
def test_described_medians_stay_so_in_an_update(transform):
    fit = fitted(describe="tax", transform={"tax": transform})
    assert_true_medians(fit, ROWS, ["tax"])
    assert_true_medians(fit.update(ROWS, describe="tax"), ROWS, ["tax"])
    untransformed = ts.read_table(ROWS, "g", ["price", "x"], describe="tax")
    assert_true_medians(fit.update(untransformed), ROWS, ["tax"])


def test_the_report_has_described_medians_in_the_users_units(logged):
    true = [ROWS["tax"].filter(logged.obs_metaclusters == i).median() for i in range(2)]
    assert [float(row[0][0]) for row in sections.described(logged._result)[1]] == pytest.approx(
        true, abs=0.06
    )


def test_a_described_column_whose_scale_was_not_recorded_says_so():
    fit = fitted(describe="tax", transform="standardize")
    result = fit._result
    preprocessing = replace(result.preprocessing, recipe=result.recipe.replace(described={}))
    fit = ts.Fit(replace(result, preprocessing=preprocessing))
    assert fit.medians().columns[2:] == ["median_price", "median_x", "median_standardized_tax"]


def test_odd_rows_and_simulated_ones_are_in_the_users_units(logged):
    for row, _, _, feature, value in logged.misfits(of="populations").head(20).rows():
        assert value == pytest.approx(ROWS[feature][row])
    assert 40 < logged.simulate()["price"].median() < 200


def test_a_note_quotes_a_value_as_it_was_read():
    rows = ROWS.with_columns(pl.col("price").clip(upper_bound=160))
    assert "% at 160)" in " ".join(fitted(rows, transform={"price": "log"}).notes)


def test_what_is_on_the_fitted_scale_says_so(logged):
    names = ["mean_log_price", "mean_x", "sd_log_price", "sd_x", "corr_log_price_x"]
    assert logged.atoms().columns[2:7] == names
    assert "mean_log_price_lower" in logged.atoms(0.9)
    assert sorted(logged.metaclusters(of="populations")["mean_log_price"]) == pytest.approx(
        [4, 5], abs=0.05
    )
    assert logged.corrected(ROWS).columns == ["row", "group", "log_price", "x"]
    assert logged.cluster_densities("price").columns[1] == "log_price"
    assert logged.group_densities("0", "x").columns[1] == "x"
    assert overview.atom_table(logged._result, 9, 2).header[3:] == ["mean log_price", "mean x"]
    axes = ts.plots.scatter(logged).axes[0]
    assert axes.get_xlabel() == "log_price" and len(axes.patches) == 2
    assert ts.plots.densities(logged).get_supxlabel() == "log_price"


def test_offsets_loadings_and_coefficients_say_so():
    batched = fitted(transform={"x": "standardize"}, batch="day")
    assert batched.batch_offsets().columns[2:] == ["offset_price", "offset_standardized_x"]
    reduced = fitted(cofactor={"price": 5}, components=2)
    assert reduced.loadings()["feature"].to_list() == ["arcsinh_price", "x"]
    assert reduced.corrected(ROWS).columns[2:] == ["PC1", "PC2"]
    data = ts.read_table(ROWS, "g", "price", extras="x", transform="log")
    fit = ts.fit(ts.FSAN(kernel=ts.kernels.Regression(covariates="x")), data, QUICK)
    assert fit.coefficients().columns[-3:] == ["coefficient_log_price", "lower", "upper"]


def test_a_fitted_name_gives_way_to_a_column_that_has_it():
    rows = ROWS.rename({"x": "log_price"})
    fit = fitted(rows, ["price", "log_price"], transform={"price": "log"})
    assert fit.atoms().columns[2:4] == ["mean_log_price_", "mean_log_price"]
