"""Whatever options are combined, `predict` puts the fitted rows where the fit put them."""

import warnings

import numpy as np
import polars as pl
import pytest
from helpers import QUICK
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsan as ts

TIED = 0.6
OPTIONS = {
    "weights": {"weights": "w"},
    "batch": {"batch": "day"},
    "gaps": {"missing": "marginalize"},
    "transform": {"transform": {"y": "log"}},
    "labels": {"labels": "known"},
    "describe": {"describe": ["extra"]},
    "category": {},
    "svi": {},
    "cut": {},
}


def table_of(chosen, seed):
    """Three populations that overlap, so that many rows are near a boundary."""
    rng, group = np.random.default_rng(seed), np.arange(12).repeat(50)
    shares = np.array([[0.6, 0.3, 0.1], [0.1, 0.3, 0.6]])[group % 2]
    population = (rng.random(600)[:, None] > shares.cumsum(1)).sum(1)
    day = group // 4
    x = rng.normal(3.5 * population + ("batch" in chosen) * day)
    columns = {
        "g": group,
        "x": np.where(rng.random(600) < 0.1 * ("gaps" in chosen), np.nan, x),
        "y": np.exp(rng.normal(2 + 0.5 * (population == 1), 0.25)),
        "c": np.where(rng.random(600) < 0.2 + 0.3 * population, "red", "blue"),
        "w": rng.uniform(0.3, 3, 600),
        "day": day,
        "known": np.where(rng.random(600) < 0.1, np.array(["a", "b", "c"])[population], None),
        "extra": rng.normal(size=600),
    }
    return pl.DataFrame({k: v.tolist() for k, v in columns.items()})[rng.permutation(600)]


def differences(chosen, seed):
    table, features = table_of(chosen, seed), ["x", "y", "c"][: 2 + ("category" in chosen)]
    options = {key: x for name in chosen for key, x in OPTIONS[name].items()}
    method = ts.SVI(effort=0.1, batch_rows=200) if "svi" in chosen else QUICK
    with warnings.catch_warnings(action="ignore", category=ts.FitWarning):
        fit = ts.fit(ts.FiSAN(), ts.read_table(table, "g", features, **options), method, seed=seed)
        fit = fit.cut(obs=2) if "cut" in chosen and fit.n_obs_metaclusters > 2 else fit
        again = fit.predict(table)
    # `predict` does not read the labels, and its density has slightly heavier tails than the fit's.
    free = table["known"].is_null().to_numpy() | ("labels" not in chosen)
    tied = (again.obs_probabilities < TIED) & (fit.obs_probabilities < TIED)
    tied &= again.obs_clusters != fit.obs_clusters
    rows = (again.obs_metaclusters != fit.obs_metaclusters) & free & ~tied
    kinds = again.groups()["group_metacluster"] != fit.groups()["group_metacluster"]
    return rows.sum(), kinds.sum()


@pytest.mark.slow
@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.sets(st.sampled_from(list(OPTIONS)), min_size=2), st.integers(0, 99))
def test_the_fitted_rows_are_predicted_as_they_were_fitted(chosen, seed):
    assert differences(chosen, seed) == (0, 0)


def test_a_row_is_in_the_merged_population_of_its_likeliest_atom(tmp_path):
    rng, centres = np.random.default_rng(0), np.array([[0, 0], [4, 0], [2, 3.5]])
    data = ts.GroupedData(list(rng.normal(centres[rng.integers(3, size=(10, 300))])))
    fit = ts.fit(ts.FiSAN(), data, QUICK).cut(obs=2)
    new = fit.predict(ts.GroupedData([rng.normal([2, 1.2], 0.3, (500, 2))]))
    fit.save(tmp_path)
    assert fit.n_obs_clusters == 3 and not (tmp_path / "pieces.npz").exists()
    of_atom = fit.atoms()["obs_metacluster"].to_numpy()
    np.testing.assert_array_equal(new.obs_metaclusters, of_atom[new.obs_clusters])


def test_held_out_rows_of_unnamed_groups_belong_to_the_fitted_groups():
    train, test = ts.GroupedData(list(np.random.default_rng(0).normal(size=(4, 50)))).split(0.2)
    fit = ts.fit(ts.FiSAN(), train, QUICK)
    assert fit.predict(test).known.all() and not fit.predict(train).known.any()
