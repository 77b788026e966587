"""A sample sheet with more columns than can be drawn."""

import numpy as np
import pytest
from drawing import Report
from tables import QUICK

import torchsan as ts
from torchsan.report import sheet
from torchsan.results.editing import recut


@pytest.fixture(scope="module")
def fit():
    truth, rng = ts.simulate("san", n_groups=18, group_size=30), np.random.default_rng(0)
    columns = {"group": range(18)} | {f"noise{i}": rng.normal(size=18) for i in range(23)}
    columns["ill"] = truth.group_clusters + rng.normal(0, 0.1, 18)
    return ts.fit(ts.FiSAN(), ts.read_table(truth.table(), "group", sample_sheet=columns), QUICK)


def test_the_dozen_with_the_smallest_p_are_drawn_and_the_rest_listed(fit, tmp_path):
    data = Report.of(fit, tmp_path).data
    tests = [
        row for of in ("kinds", "populations") for row in fit.associations(of)["p", "column"].rows()
    ]
    strongest = list(dict.fromkeys(column for _, column in sorted(tests)))[:12]
    assert {fact["name"] for fact in data["facts"]} == set(strongest) and "ill" in strongest
    shown = data["cuts"]["groups"][str(fit.n_group_metaclusters)]["parts"]["alignments"]
    assert shown.count("with the kinds:") == 12 and all(f"noise{i}" in shown for i in range(23))
    assert data["cuts"]["groups"]["2"]["parts"]["alignments"].count("noise") == 11


def test_another_cut_tests_only_those_and_is_no_surer_for_it(fit):
    drawn = [fact.name for fact in sheet.drawn_facts(fit._result)]
    few = recut(sheet.with_drawn_columns(fit._result, drawn), obs=2)
    whole = fit.cut(obs=2).associations()
    both = sheet.tests_of(few, "obs", 24).join(whole, ["obs_metacluster", "column"])
    assert both["column"].n_unique() == 12 and both["p"].equals(both["p_right"])
    assert (both["q"] >= both["q_right"] - 1e-12).all()
    assert both["q"].min() == pytest.approx(whole["q"].min())
