"""What `init_from` and `resume` take from the earlier run."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import QUICK, ari

import torchsan as ts

FAST = "inference.effort=0.25", "output.report=false"


def months():
    """June has two kinds of group. July adds a third, which differs only by a new level."""
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(18), 40)
    kinds = groups // 6
    levels = np.where(kinds == 2, "NEW", rng.choice(["u", "v", "w"], len(groups)))
    rows = pl.DataFrame({"g": groups, "a": rng.normal(6 * (kinds == 1)), "cat": levels})
    return rows.filter(kinds < 2), rows, np.arange(18) // 6


@pytest.mark.parametrize("method", [QUICK, ts.SVI(effort=0.25)])
def test_a_new_level_is_fitted(method):
    june, july, kinds = months()
    earlier = ts.fit(ts.FiSAN(), ts.read_table(june, "g", ["a", "cat"]), method)
    fit = ts.fit(ts.FiSAN(), ts.read_table(july, "g", ["a", "cat"]), method, init_from=earlier)
    assert fit.level_names == {"cat": ["u", "v", "w", "NEW"]} and "values of 'cat'" in str(
        fit.notes
    )
    assert ari(fit.group_metaclusters, kinds) == 1 and not fit.predict(july).warnings
    assert earlier.predict(july).warnings[0].code == "unseen_level"


@pytest.mark.slow
@pytest.mark.parametrize("store", ["data.store=null", "data.store=s"])
def test_the_command_line_reads_a_new_level(cli, store):
    june, july, kinds = months()
    june.write_csv("june.csv")
    july.rename({"cat": "renamed"}).write_csv("july.csv")
    cli("train", "data.path=june.csv", "data.group=g", "data.features=[a,cat]", *FAST, "run_dir=a")
    new = "data.path=july.csv", "data.features=[a,renamed]", store
    assert "has not seen" in cli("predict", "run=a", *new)[1]
    assert cli("train", "init_from=a", *new, *FAST, "run_dir=b")[0] == 0
    fit = ts.load("b")
    assert fit.level_names["cat"][3] == "NEW" and ari(fit.group_metaclusters, kinds) == 1


@pytest.mark.slow
@pytest.mark.parametrize("features", [["a", "flag"], ["flag"]])
def test_a_column_of_two_values_that_gains_others_is_a_number(features):
    _, july, kinds = months()
    rng, is_new = np.random.default_rng(1), july["g"].to_numpy() >= 12
    flag = np.where(is_new, rng.normal(9, 1, len(july)), july["g"].to_numpy() // 6)
    july = july.with_columns(flag=flag)
    earlier = ts.fit(ts.FiSAN(), ts.read_table(july.filter(~is_new), "g", features), QUICK)
    fit = ts.fit(ts.FiSAN(), data := ts.read_table(july, "g", features), QUICK, init_from=earlier)
    assert fit._result.posterior.family.levels_of(len(features) - 1) is None
    assert ari(fit.cut(groups=3).group_metaclusters, kinds) == 1
    assert fit.elbo == pytest.approx(ts.fit(ts.FiSAN(), data, QUICK).elbo)


def test_categories_that_were_asked_for_stay_categories():
    codes = np.random.default_rng(0).integers(3, size=(200, 2))
    model, groups = ts.FiSAN(kernel=ts.kernels.Categorical()), np.arange(200) % 5
    earlier = ts.fit(model, ts.GroupedData(codes, groups), QUICK)
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(codes + 1, groups), QUICK, init_from=earlier)
    assert fit._result.posterior.family.levels_of(0).tolist() == [1, 2, 3]


@pytest.mark.slow
def test_svi_goes_on_as_svi_unless_told_otherwise(cli):
    cli("train", "inference=svi", "inference.batch_rows=700", *FAST, "run_dir=a")
    assert cli("train", "init_from=a", "inference.max_steps=10", *FAST, "run_dir=b")[0] == 0
    assert ts.load("b").method == ts.SVI(effort=0.25, batch_rows=700, max_steps=10)
    for typed in "inference=cavi", "inference.moves=false":
        assert (
            "used inference=svi, and this one cavi" in cli("train", "init_from=a", typed, *FAST)[1]
        )
    earlier = ts.load("b")
    assert ts.fit(ts.FiSAN(), ts.simulate().data, init_from=earlier).method == earlier.method


@pytest.mark.slow
def test_keys_are_those_of_the_earlier_runs_choices(cli):
    chosen = "model=hdp", "kernel=mixed", "kernel.gaussian.dof=9", "model.max_obs_clusters=8"
    cli("train", *chosen, *FAST, "run_dir=a")
    typed = "model.concentration=2", "kernel.gaussian.scale=3"
    assert cli("train", "init_from=a", typed[0], *FAST, "run_dir=b")[0] == 0
    assert (ts.load("b").model.name, ts.load("b").model.concentration) == ("hdp", 2)
    assert "Did you mean 'concentration'" in cli("train", "init_from=a", "model.concentraton=2")[1]
    Path("a/summary.json").unlink()
    assert cli("train", "resume=a", *typed, "run_dir=c")[0] == 0
    assert ts.load("c").model.kernel.gaussian == ts.kernels.Gaussian(dof=9, scale=3)
