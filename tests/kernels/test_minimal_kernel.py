import json

import numpy as np
import polars as pl
import pytest
from drawing import main_figures
from helpers import QUICK, ari
from minimal_kernel import Waits, WaitsFamily

import torchsan as ts
from torchsan.kernels.family import tensor

KINDS = np.arange(12) % 2


def waits():
    rng = np.random.default_rng(0)
    return [rng.exponential([0.1, 30][kind], 60) for kind in KINDS]


def test_five_methods_are_enough_for_a_whole_run(cli, tmp_path):
    table = pl.DataFrame({"group": np.arange(12).repeat(60), "wait": np.concatenate(waits())})
    table.write_csv(tmp_path / "waits.csv")
    (tmp_path / "conf/kernel").mkdir(parents=True)
    (tmp_path / "conf/kernel/waits.yaml").write_text("_target_: minimal_kernel.Waits\n")
    status, said = cli(
        *("train", "--config-dir", str(tmp_path / "conf"), "kernel=waits", "data.group=group"),
        *(f"data.path={tmp_path / 'waits.csv'}", f"run_dir={tmp_path / 'run'}"),
    )
    assert status == 0, said
    assert json.loads((tmp_path / "run/summary.json").read_text())["warnings"] == []
    assert (tmp_path / "run/report.html").exists()
    fit = ts.load(tmp_path / "run")
    assert ari(fit.group_metaclusters, KINDS) == 1
    assert sorted(-1 / fit.atoms()["natural_1"]) == pytest.approx([0.1, 30], rel=0.15)
    assert ari(fit.predict(table, all_new=True).group_metaclusters, KINDS) == 1
    assert "weights" in main_figures(fit)


@pytest.mark.parametrize(
    ("method", "lacking"), [(ts.Gibbs(), "`draw`.*samplers"), (ts.Pyro(), "`posterior`.*pyro")]
)
def test_a_method_that_needs_more_names_what_is_missing(method, lacking):
    data = ts.GroupedData(waits())
    assert ts.fit(ts.FiSAN(kernel=Waits()), data, QUICK).n_obs_clusters == 2
    with pytest.raises(ts.InputError, match=f"WaitsFamily has no {lacking}"):
        ts.fit(ts.FiSAN(kernel=Waits()), data, method)


def test_parameters_of_ones_own_need_describing(monkeypatch):
    fit = ts.fit(ts.FiSAN(kernel=Waits()), ts.GroupedData(waits()), QUICK)
    monkeypatch.setattr(WaitsFamily, "point_estimate", lambda _, sums: {"rate": sums[..., 0]})
    with pytest.raises(ts.InputError, match="WaitsFamily has no `describe`"):
        fit.atoms()


@pytest.mark.parametrize(
    "step", ["pipeline.clustering.find_consensus", "metaclusters.checks.shift_between_groups"]
)
def test_a_bug_is_not_taken_for_something_that_the_kernel_lacks(step, monkeypatch):
    monkeypatch.setattr(f"torchsan.{step}", lambda *_: {}["planted"])
    with pytest.raises(KeyError, match="planted"):
        ts.fit(ts.FiSAN(max_obs_clusters=12), ts.simulate("realistic", n_groups=12).data, QUICK)


def test_a_kernel_may_read_a_column_that_it_has_no_typical_value_of(monkeypatch):
    monkeypatch.setattr(WaitsFamily, "encode", lambda _, x: tensor(x.values.T * x.extras["rate"]))
    values, groups = np.concatenate(waits()), np.arange(12).repeat(60)
    data = ts.GroupedData(values, groups, extras={"rate": np.ones(720)})
    fit = ts.fit(ts.FiSAN(kernel=Waits()), data, QUICK)
    assert ari(fit.predict(data).group_metaclusters, KINDS) == 1 and fit.n_obs_metaclusters == 2


class Narrow(ts.kernels.Kernel):
    def bind(self, data):
        return ts.kernels.FixedVariance(variance=0.36).bind(data)


def test_a_kernel_that_wraps_one_of_ours_is_saved_but_not_exported(tmp_path):
    fit = ts.fit(ts.FiSAN(kernel=Narrow()), ts.simulate("san").data, ts.CAVI(effort=0.1))
    fit.save(tmp_path / "whole")
    assert ts.load(tmp_path / "whole").atoms().equals(fit.atoms())
    with pytest.raises(ts.InputError, match="which parts of its prior came from the rows"):
        fit.save(tmp_path / "export", rows=False)
