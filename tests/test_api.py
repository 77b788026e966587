import dataclasses
import gc
import pickle
import re
import weakref

import pytest
from conftest import ROOT
from helpers import QUICK

import torchsan as ts


@pytest.fixture(scope="module")
def fit():
    return ts.fit(ts.FiSAN(), ts.simulate("san", n_features=2).data, QUICK)


def test_the_manual_lists_exactly_the_public_members_of_a_fit(fit):
    manual = (ROOT / "docs" / "python.md").read_text()
    table = re.search(r"## A `Fit`\n\n(.*?)\n\n", manual, re.DOTALL)[1]
    listed = set(re.findall(r"`([a-z_]+)`", table))
    assert {name for name in dir(fit) if name[0] != "_"} == listed


def test_no_question_changes_a_fit(fit):
    before = fit.summary(), fit.groups(), fit.metaclusters(of="populations")
    fit.cut(groups=2, obs=3, names={0: "low"}).cut(split=0).medians()
    assert fit.summary() == before[0]
    assert fit.groups().equals(before[1])
    assert fit.metaclusters(of="populations").equals(before[2])
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit._result = None


def test_a_fit_is_freed_with_all_that_was_worked_out_for_it(tmp_path):
    fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, QUICK)
    ts.write_report(fit, tmp_path / "report.html")
    parts = [weakref.ref(part) for part in (fit._result.groups, fit._result.posterior)]
    del fit
    gc.collect()
    assert [part() for part in parts] == [None, None]


def test_a_pickled_fit_can_be_cut(fit):
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.cut(obs=2).composition().equals(fit.cut(obs=2).composition())


def test_arguments_in_the_wrong_order_or_of_the_wrong_type_are_named(fit, tmp_path):
    data = ts.simulate("san").data
    with pytest.raises(ts.InputError, match="got a GroupedData where it needs the model"):
        ts.fit(data, ts.FiSAN())
    with pytest.raises(ts.InputError, match="got the class FiSAN where it needs the model"):
        ts.fit(ts.FiSAN, data)
    with pytest.raises(ts.InputError, match=r"needs a fit, and got a str.*torchsan\.load"):
        ts.write_report("runs/a", tmp_path / "a.html")
    with pytest.raises(ts.InputError, match="needs a fit, and got a GroupedData"):
        ts.plots.scatter(data)


def test_an_export_is_refused_before_anything_is_drawn_or_written(fit, cli, tmp_path, recwarn):
    fit.save("export", rows=False)
    with pytest.raises(ts.InputError, match="without its rows"):
        ts.write_report(ts.load("export"), "a.html")
    assert not recwarn.list
    status, printed = cli("cut", "run=export", "run_dir=b")
    assert status == 2 and "without its rows" in printed
    assert not (tmp_path / "b").exists()
