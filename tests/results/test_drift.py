"""`predict` says when new data is unlike the fitted data, and only then."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import QUICK
from kernel_cases import CASES, make

import torchsan as ts

TRUTH = ts.simulate(n_groups=24, group_size=120, n_features=3)
ROWS = TRUTH.table().select("group", "y1", "y2", "y3")
FITTED, NEW = ROWS[::2], ROWS[1::2]


@pytest.fixture(scope="module")
def fit():
    return ts.fit(ts.FiSAN(), ts.read_table(FITTED, "group"), QUICK)


def only_warning(prediction, code):
    assert [warning.code for warning in prediction.warnings] == [code]
    return prediction.warnings[0]


def test_other_units_are_named_with_the_training_figure(fit, cli):
    fit.save("run")
    NEW.with_columns(pl.col("y2") * 1000).write_csv("new.csv")
    said = cli("predict", "run=run", "data.path=new.csv", "run_dir=p")[1]
    training = fit.predict(FITTED).mean_log_density
    assert f"against {training:.4f}" in said and "24 groups" in said
    assert "'y2' (median" in said and "'y1' (median" not in said
    summary = json.loads(Path("p/summary.json").read_text())
    assert summary["warning_codes"] == ["far_from_fit"]
    assert summary["training_log_density"] == pytest.approx(training)


def test_one_far_group_is_named_and_one_wild_row_is_not(fit):
    shifted = NEW.with_columns(pl.col("y3") + 99 * (pl.col("group") == 7))
    said = only_warning(fit.predict(shifted), "far_from_fit")
    assert "1 group ('7')" in said and "'y3'" in said
    assert not fit.predict(
        pl.concat([NEW.filter(pl.col("group") != 7), shifted.filter(group=7)[0]])
    ).warnings


@pytest.mark.parametrize(("size", "far", "warned"), [(60, 12, True), (60, 5, False), (3, 3, True)])
def test_a_group_is_named_if_a_good_part_of_it_is_new(fit, size, far, warned):
    own = NEW.filter(group=7).head(size).with_columns(pl.col("y3") + 99 * (pl.row_index() < far))
    found = fit.predict(pl.concat([NEW.filter(pl.col("group") != 7), own]), all_new=True)
    assert ["Many rows of 1 group ('7')" in x for x in found.warnings] == [True] * warned
    assert all(f"in {far / size:.0%} of the rows; fitted" in x for x in found.warnings)


def test_a_feature_on_a_smaller_scale_is_named_though_it_is_likely():
    rows = ROWS.with_columns(y3=np.random.default_rng(0).normal(0, 50, len(ROWS)))
    fit = ts.fit(ts.FiSAN(), ts.read_table(rows, "group"), QUICK)
    found = fit.predict(rows.with_columns(pl.col("y3") / 50))
    assert found.mean_log_density > found.training_log_density
    assert "vary far less" in (said := only_warning(found, "far_from_fit")) and "in 'y3'." in said


def test_a_known_group_whose_rows_are_of_another_kind_gets_that_kind(fit):
    kinds = fit.group_metaclusters
    other = int(np.argmax(kinds != kinds[0]))
    moved = NEW.filter(pl.col("group") != 0).with_columns(pl.col("group").replace(other, 0))
    said = only_warning(found := fit.predict(moved), "changed_kind")
    assert found.group_metaclusters[0] == kinds[other] and found.known.all()
    assert f"'0' (kind {kinds[0]}, now {kinds[other]})" in said and "1 known group " in said
    assert not fit.predict(moved, all_new=True).warnings and not fit.predict(NEW).warnings


@pytest.mark.parametrize("name", CASES)
def test_every_kernel_knows_its_own_rows(name, tmp_path):
    kernel, data, *_ = make(name)
    ts.fit(ts.FiSAN(kernel=kernel), data, ts.CAVI(effort=0.1)).save(tmp_path / "fit")
    found = ts.load(tmp_path / "fit").predict(data)
    assert (
        found.training_log_density == pytest.approx(found.mean_log_density) and not found.warnings
    )


def test_small_groups_and_single_squeezed_ones_are_named(fit):
    six = NEW.group_by("group", maintain_order=True).head(6)
    far = six.with_columns(pl.col("y1") + 999 * (pl.col("group") < 3))
    assert "3 groups ('0', '1', '2')" in only_warning(fit.predict(far), "far_from_fit")
    narrow = NEW.with_columns(pl.when(group=5).then(pl.col("y2") / 1000).otherwise("y2"))
    assert "1 group ('5') vary far less" in only_warning(fit.predict(narrow), "far_from_fit")


def test_rows_are_judged_by_the_cells_that_they_have():
    truth, rng = ts.simulate(n_groups=8, group_size=150, n_features=10), np.random.default_rng(0)
    whole, some = 50 * truth.values, rng.random(truth.values.shape) < 0.3

    def data(values):
        return ts.GroupedData(values, truth.groups, missing="marginalize")

    model, gappy = ts.FiSAN(kernel=ts.kernels.Diagonal()), np.where(some, whole, np.nan)
    for fitted, new in (gappy, whole), (whole, gappy), (whole / 5000, gappy / 5000):
        fit = ts.fit(model, data(fitted), ts.CAVI(effort=0.1))
        assert not fit.predict(data(new), all_new=True).warnings
        scaled = np.where(rng.random((len(new), 1)) < 0.6, np.nan, 100 * new)
        assert "8 groups" in only_warning(fit.predict(data(scaled)), "far_from_fit")
