"""Tests in blocks and with covariates: against statsmodels, under the null, and as users ask."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from helpers import QUICK
from scipy.special import expit
from scipy.stats import binomtest, fisher_exact

import torchsan as ts
from torchsan.results.summaries import regressions
from torchsan.results.summaries.kind_tests import of_kinds
from torchsan.results.summaries.regressions import Units


def units_of(tested, blocks=None, adjusted=None):
    n = len(tested)
    return Units(
        np.array(tested, float).reshape(n, -1),
        np.zeros((n, 0)) if adjusted is None else adjusted.reshape(n, -1),
        np.zeros(n, int) if blocks is None else blocks,
    )


def test_medians_are_tested_as_by_statsmodels():
    rng, blocks = np.random.default_rng(0), np.arange(30) // 3
    levels, age, sizes = (
        np.eye(3)[np.arange(30) % 3, 1:],
        rng.normal(size=30),
        rng.integers(5, 200, 30),
    )
    medians = rng.normal(size=10)[blocks] + levels @ [0.5, -0.2] + age + rng.normal(size=30)
    ours = regressions.of_medians(medians, sizes, units_of(levels, blocks, age))
    design = np.column_stack([levels, age, np.eye(10)[blocks]])
    peer = sm.WLS(medians, design, sizes / (sizes + regressions.HALF_WEIGHT_ROWS)).fit()
    assert ours.p == pytest.approx(peer.f_test(np.eye(13)[:2]).pvalue)
    np.testing.assert_allclose(ours.coefficients, peer.params[:2])
    np.testing.assert_allclose(ours.covariance, peer.cov_params()[:2, :2])
    one = regressions.of_medians(medians, sizes, units_of(age, blocks, levels))
    np.testing.assert_allclose(one.contrast(np.ones(1))[1:], peer.conf_int()[2])


def test_without_overdispersion_shares_are_estimated_as_by_a_logistic_regression():
    rng, blocks, arm = np.random.default_rng(0), np.arange(40) // 2, np.arange(40) % 2
    sizes = rng.integers(2000, 9000, 40)
    counts = (sizes * expit(rng.normal(-1, 0.5, 20)[blocks] + 0.4 * arm)).round()
    ours = regressions.of_counts(counts, sizes, units_of(arm, blocks))
    design = np.column_stack([arm, np.eye(20)[blocks]])
    peer = sm.GLM(np.column_stack([counts, sizes - counts]), design, sm.families.Binomial()).fit()
    assert ours.coefficients[0] == pytest.approx(peer.params[0], rel=2e-3)
    assert ours.covariance[0, 0] ** 0.5 == pytest.approx(peer.bse[0], rel=1e-2)


ARM = np.arange(16) % 2
DESIGNS = {  # the tested column, the blocks, the groups' sizes, and the logit of the share
    "paired": (ARM, np.arange(16) // 2, [500, 5000] * 8, -2),
    "three pairs": (ARM[:6], np.arange(6) // 2, [2000] * 6, -2),
    "paired and sparse": (ARM, np.arange(16) // 2, [200] * 16, -6),
    "unbalanced": (np.arange(30) < 3, None, [1000] * 30, -3),
    "unbalanced and sparse": (np.arange(30) < 3, None, [100] * 30, -6),
    "one arm has small groups": (np.arange(24) % 2, None, [40, 4000] * 12, -5),
    "a covariate": (np.arange(20) >= 10, None, [1000] * 20, -2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_under_the_null_each_test_holds_its_level(name, monkeypatch):
    monkeypatch.setattr(regressions, "n_shuffles", lambda n_groups: 999)  # for speed
    (tested, blocks, sizes, base), rng = DESIGNS[name], np.random.default_rng(1)
    sizes, age, results = np.array(sizes), np.linspace(-1, 1, len(tested)), []
    units = units_of(tested, blocks, age if name == "a covariate" else None)
    for _ in range(600):
        shared = rng.normal(0, 1 * (blocks is not None), len(tested))[
            units.blocks
        ] + units.adjusted.sum(1)
        counts = rng.binomial(sizes, expit(base + shared + rng.normal(0, 0.6, len(sizes))))
        medians = shared + rng.standard_t(5, len(sizes)) * np.sqrt(0.06 + 1.6 / sizes)
        outcomes = (
            regressions.of_counts(counts, sizes, units),
            regressions.of_medians(medians, sizes, units),
        )
        results.append([x.p if x else 1 for x in outcomes])
    for level, allowed in (0.05, 0.075), (0.01, 0.022):  # 2.8 standard errors above
        assert ((np.array(results) < level).mean(0) <= allowed).all()


@pytest.mark.slow
def test_the_interval_of_an_odds_ratio_covers_it():
    rng, blocks, sizes, covered = (
        np.random.default_rng(0),
        np.arange(16) // 2,
        np.full(16, 1000),
        [],
    )
    for _ in range(300):
        counts = rng.binomial(
            sizes, expit(rng.normal(-2, 1, 8)[blocks] + ARM + rng.normal(0, 0.4, 16))
        )
        _, lower, upper = regressions.of_counts(counts, sizes, units_of(ARM, blocks)).contrast(
            np.ones(1)
        )
        covered.append(lower < 1 < upper)
    assert 0.91 < np.mean(covered) < 0.985


@pytest.fixture(scope="module")
def paired():
    """Patients differ far more than the drug does. It raises `signal` in the high population."""
    rng, groups = np.random.default_rng(0), np.arange(16).repeat(600)
    patient, drug = groups // 2, groups % 2
    high = rng.random(len(groups)) < expit(np.linspace(-2.5, 1, 8)[patient] + 0.4 * drug)
    signal = rng.normal(2 + rng.normal(0, 0.5, 8)[patient] + 0.5 * drug * high, 0.5)
    columns = {
        "x": rng.normal(1 + 3 * high, 0.25),
        "signal": signal,
        "idle": rng.normal(2, 0.3, len(groups)),
    }
    table = pl.DataFrame({name: 5 * np.sinh(x) for name, x in columns.items()} | {"g": groups})
    table[0, "idle"] = None
    sheet = {"g": range(16), "patient": np.arange(16) // 2, "drug": ["no", "yes"] * 8}
    sheet |= {"sex": ["f"] * 8 + ["m"] * 8, "age": rng.uniform(20, 70, 16)}
    return table, pl.DataFrame(sheet), high


def fitted(table, sheet):
    options = {"describe": ["signal", "idle"], "transform": "arcsinh", "sample_sheet": sheet}
    return ts.fit(ts.FiSAN(), ts.read_table(table, "g", **options), QUICK)


def test_described_columns_are_transformed_and_summarised_but_not_fitted(paired, tmp_path):
    table, sheet, _ = paired
    fitted(table, sheet).save(tmp_path / "fit")
    fit = ts.load(tmp_path / "fit")
    assert fit.feature_names == ("x",) and fit.n_rows == len(table)
    rows = fit.label(table)
    expected = rows.group_by("g", "obs_metacluster").median().sort("g", "obs_metacluster")
    found = fit.medians(by_group=True)
    np.testing.assert_allclose(found["median_signal", "median_idle"], expected["signal", "idle"])


def test_pairing_finds_what_the_unpaired_tests_miss(paired):
    table, sheet, high = paired
    fit = fitted(table, sheet)
    population = int(fit.obs_metaclusters[high][0])
    plain, within = (
        fit.associations(block=block).filter(column="drug", obs_metacluster=population)
        for block in (None, "patient")
    )
    assert plain["q"].min() > 0.05 and within.filter(pl.col("q") < 0.01)["feature"].to_list() == [
        "signal",
        None,
    ]
    for row, truth in zip(within[:2].rows(named=True), [0.5, np.exp(0.4)], strict=True):
        assert row["lower"] < truth < row["upper"] and "in yes against no" in row["finding"]
    assert within["measure"][0] == "arcsinh_signal" and "arcsinh_signal +" in within["finding"][0]
    tests = (
        fit.cut(block="patient", adjust="age").associations().filter(pl.col("feature").is_null())
    )
    assert dict(tests["column", "test"].rows()) == {
        "drug": "logistic, within blocks, adjusted",
        "age": "logistic, within blocks",
        "sex": "logistic, between blocks, adjusted",
    }
    assert tests.filter(column="sex")["n_groups"][0] == 8
    for design, said in (
        ({"block": "patinet"}, "Did you mean 'patient'"),
        ({"block": "age"}, "no two"),
    ):
        with pytest.raises(ts.InputError, match=said):
            fit.cut(**design)


def test_small_groups_in_one_arm_are_no_finding():
    rng, sizes = np.random.default_rng(0), np.array([25, 2500] * 12)
    rare = rng.random(sizes.sum()) < 0.008
    table = pl.DataFrame({"g": np.arange(24).repeat(sizes), "x": rng.normal(12.0 * rare)})
    data = ts.read_table(table, "g", sample_sheet={"g": range(24), "arm": ["a", "b"] * 12})
    tests = ts.fit(ts.FiSAN(), data, QUICK).associations()
    assert {*tests["test"]} == {"logistic"} and tests["p"].min() > 0.05


@pytest.mark.slow
def test_cut_and_report_change_the_design_with_no_refit(paired, cli, tmp_path):
    paired[0].write_csv("rows.csv")
    paired[1].write_csv("sheet.csv")
    keys = "data.path=rows.csv", "data.group=g", "data.sample_sheet=sheet.csv", "data.cofactor=5"
    keys += "data.describe=[signal,idle]", "inference.effort=0.25"
    status, printed = cli("train", *keys, "tests.block=nobody", "run_dir=a")
    assert status == 2 and "tests.block names 'nobody'" in printed and not (tmp_path / "a").exists()
    assert cli("train", *keys, "tests.block=patient", "run_dir=a")[0] == 0
    assert cli("cut", "run=a", "tests.block=none", "output.report=false", "run_dir=b")[0] == 0
    assert cli("report", "run=b", "tests.block=patient")[0] == 2
    assert cli("report", "run=b", "tests.block=patient", "run_dir=c")[0] == 0
    a, b, c = (pl.read_csv(f"{run}/associations.csv") for run in "abc")
    assert a.equals(c) and not b["test"].str.contains("blocks").any()
    page = (tmp_path / "c" / "report.html").read_text()
    assert "compared within each patient" in page and "signal · drug" in page


def sheet_tests(kinds, sheet, **design):
    """The tests of the kinds, for groups of 60 rows that are far apart by their kind."""
    groups = np.arange(len(kinds)).repeat(60)
    x = np.random.default_rng(0).normal(10.0 * np.asarray(kinds)[groups])
    data = ts.read_table({"g": groups, "x": x}, "g", sample_sheet={"g": range(len(kinds))} | sheet)
    tests = ts.fit(ts.FiSAN(), data, QUICK).cut(groups=2, **design).associations(of="kinds")
    return {row["column"]: row for row in tests.rows(named=True)}


def test_the_kinds_of_repeated_samples_are_tested_with_patients_as_the_units():
    patient = np.arange(8).repeat(6)
    sheet = {"patient": patient, "sex": np.array([*"fffmfmmm"])[patient]}
    tests = sheet_tests(patient // 4, sheet, block="patient")
    assert list(tests) == ["sex"] and tests["sex"]["test"] == "permutation, between blocks"
    assert tests["sex"]["p"] == pytest.approx(fisher_exact([[3, 1], [1, 3]]).pvalue, abs=0.06)
    assert tests["sex"]["effect"] == pytest.approx(0.5)


def test_the_kinds_of_pairs_are_tested_as_by_mcnemar():
    before, after = [0] * 9 + [1] + [0] * 3 + [1] * 3, [1] * 9 + [0] + [0] * 3 + [1] * 3
    units = units_of(np.repeat([0.0, 1], 16), np.tile(np.arange(16), 2))
    _, p = of_kinds(np.eye(2)[before + after], np.ones(32), units)
    assert p == pytest.approx(binomtest(9, 10).pvalue, rel=0.25)


def test_a_column_that_only_follows_a_covariate_is_no_finding_for_the_kinds():
    rng, found = np.random.default_rng(0), []
    for _ in range(60):
        age = rng.normal(size=200)
        ill, kinds = rng.random((2, 200)) < expit(3 * age)
        units = units_of(ill.astype(float), adjusted=age[:, None])
        found.append(of_kinds(np.eye(2)[kinds.astype(int)], np.ones(200), units)[1])
    assert np.mean(np.less(found, 0.05)) < 0.12 and 0.35 < np.median(found) < 0.7
    sheet = {"age": age[:60], "ill": ill[:60]}
    plain, adjusted = (sheet_tests(kinds[:60], sheet, adjust=x)["ill"] for x in ((), "age"))
    assert plain["p"] < 0.01 < adjusted["p"]


def test_the_last_column_of_a_wide_sheet_is_tested():
    rng, kinds = np.random.default_rng(0), np.arange(20) % 2
    sheet = {f"noise{i}": rng.normal(size=20) for i in range(15)} | {"ill": kinds}
    tests = sheet_tests(kinds, sheet)
    assert len(tests) == 16 and tests["ill"]["q"] < 0.01


@pytest.mark.parametrize("block", [None, "patient"])
def test_a_described_column_that_only_follows_the_batch_is_no_finding(block):
    rng, groups = np.random.default_rng(0), np.arange(40).repeat(50)
    day, ill = np.arange(40) // 20, np.repeat([0, 1, 0, 1], [16, 4, 4, 16])
    signal = rng.normal(3 * day + rng.normal(0, 0.3, 40), size=(50, 40)).T.ravel()
    table = {"g": groups, "x": rng.normal(size=2000), "signal": signal}
    sheet = {"g": range(40), "day": day, "ill": ill, "patient": np.arange(40) // 2}
    data = ts.read_table(table, "g", describe=["signal"], sample_sheet=sheet, batch="day")
    tests = ts.fit(ts.FiSAN(), data, QUICK).associations(block=block)
    assert tests.filter(column="ill", feature="signal")["p"].item() > 0.05


def test_a_covariate_of_many_levels_is_absorbed_with_the_same_result(monkeypatch):
    rng = np.random.default_rng(0)
    table = ts.simulate(n_groups=150, group_size=200, n_group_clusters=1, n_obs_clusters=3).table()
    sheet = {"group": range(150), "site": np.arange(150) % 30, "age": rng.normal(size=150)}
    sheet = pl.DataFrame(sheet).with_columns(pl.format("s{}", "site").alias("site"))
    data = ts.GroupedData.from_frame(table, "group", features="y*", sample_sheet=sheet)
    widths = []
    basis = regressions.basis
    monkeypatch.setattr(
        regressions, "basis", lambda x, scale: widths.append(x.shape[1]) or basis(x, scale)
    )

    def tested():
        found = ts.fit(ts.FiSAN(), data, QUICK).cut(adjust=["site"]).associations()
        return found.filter(column="age").sort("obs_metacluster").drop_nulls("obs_metacluster")

    absorbed = tested()
    n_wide = sum(width >= 29 for width in widths)
    monkeypatch.setattr("torchsan.results.summaries.associations.MOST_INDICATORS", 100)
    widths.clear()
    np.testing.assert_allclose(absorbed["p"], tested()["p"], rtol=0.1)
    assert len(absorbed) == 3 and n_wide < sum(width >= 29 for width in widths) / 2
