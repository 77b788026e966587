"""Populations where the atoms cut across them, and all that can mislead: strays, ties and order."""

import json
import re

import numpy as np
import polars as pl
import pytest
from drawing import cut_summary
from helpers import ari, events, outlines
from scipy import stats
from sklearn.mixture import GaussianMixture

import torchsan as ts
from torchsan.data.holding import content_order
from torchsan.data.holding.data_warnings import run_length
from torchsan.metaclusters import sample, smooth, stability
from torchsan.metaclusters.checks import OutlierBounds
from torchsan.metaclusters.dips import join_unless_dipped
from torchsan.metaclusters.space import spread_ties

SMALL = ts.FiSAN(max_group_clusters=8, max_obs_clusters=12)
BRIEF = ts.CAVI(effort=0.1)


def points_of(values):
    n, r = values.shape
    ones = np.ones(n, np.float32)
    return smooth.Points(values.astype(np.float32), np.zeros(n, int), ones, np.zeros((r, r)))


@pytest.fixture(scope="module")
def blood():
    """Five populations, each bright in its own markers. Elsewhere most are in a spike at 0."""
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(8), 750)
    bright = 3.5 * np.array([[1, 1, 0, 0], [1, 0, 1, 0], [0, 0, 1, 0], [0, 1, 0, 1], [0, 0, 0, 1]])
    shares = np.array([[0.4, 0.3, 0.2, 0.09, 0.01], [0.1, 0.2, 0.3, 0.39, 0.01]])
    cells = rng.multinomial(1, shares[groups % 2]).argmax(1)
    values = rng.normal(np.pad(bright, ((0, 0), (0, 3)))[cells], 0.6)
    values += rng.normal(0, 0.1, (8, 7))[groups]
    values = np.where(values > 0.1, values, rng.uniform(-0.1, 0, values.shape))
    values[:4] = rng.normal(0, 200, (4, 7))
    return values, groups, cells


@pytest.fixture(scope="module")
def fit(blood):
    return ts.fit(SMALL, ts.GroupedData(*blood[:2]), BRIEF)


def test_populations_are_found_that_no_merge_of_the_atoms_gives(blood):
    cells = blood[2]
    fit = ts.fit(SMALL.replace(max_obs_clusters=8), ts.GroupedData(*blood[:2]), BRIEF)
    best_merge = np.array([np.bincount(cells[fit.obs_clusters == k]).argmax() for k in range(8)])
    assert ari(best_merge[fit.obs_clusters], cells) < 0.9
    assert fit.n_obs_metaclusters == 5 and ari(fit.obs_metaclusters, cells) > 0.98
    assert ari(fit.group_metaclusters, np.arange(8) % 2) == 1
    assert np.flatnonzero(fit.observations()["stray"]).tolist() == [0, 1, 2, 3]


def test_every_table_is_of_those_populations(fit, blood):
    values, groups, _ = blood
    labels, table = fit.obs_metaclusters, fit.metaclusters(of="populations")
    assert table["n_rows"].to_list() == np.bincount(labels).tolist()
    assert table["stability"].min() > 0.85 and table["n_atoms"].sum() == fit.n_obs_clusters
    means = [values[4:][labels[4:] == k].mean(0) for k in range(5)]
    np.testing.assert_allclose(table.select("^mean_.*$"), means)
    medians = [np.median(values[labels == k], axis=0) for k in range(5)]
    np.testing.assert_allclose(fit.medians().select("^median_.*$"), medians)
    counts = stats.contingency.crosstab(groups, labels).count
    assert fit.composition()["count"].to_list() == counts.ravel().tolist()
    usual = [np.bincount(labels[fit.obs_clusters == k]).argmax() for k in range(12)]
    assert fit.atoms()["obs_metacluster"].to_list() == usual


@pytest.mark.slow
def test_the_seed_the_method_and_the_units_do_not_change_them(fit, blood):
    data = ts.GroupedData(blood[0] * [1e4, 1, 1, 1e-3, 1, 1, 1] + 1e5, blood[1])
    other = ts.fit(ts.HDP(max_obs_clusters=12), data, ts.SVI(), seed=1)
    assert ari(other.obs_clusters, fit.obs_clusters) < 0.9
    assert ari(other.obs_metaclusters, fit.obs_metaclusters) > 0.995


def test_a_saved_fit_cuts_and_predicts_them_as_before(fit, blood, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = ts.load(tmp_path / "fit")
    assert loaded.observations().equals(fit.observations())
    assert (
        loaded.cut(obs=7)
        .metaclusters(of="populations")
        .equals(fit.cut(obs=7).metaclusters(of="populations"))
    )
    found = loaded.predict(ts.GroupedData(*blood[:2]), all_new=True)
    assert np.array_equal(found.obs_metaclusters, fit.obs_metaclusters)
    assert np.array_equal(found.strays, fit.strays)


def test_they_are_found_with_gaps_and_beside_a_category_that_says_nothing(blood):
    rng, (values, groups, cells) = np.random.default_rng(1), (x[4::2] for x in blood)
    values = np.c_[values, rng.integers(2, size=len(values))]
    values[rng.random(values.shape) < 0.03] = np.nan
    data = ts.GroupedData(values, groups, missing="marginalize")
    fit = ts.fit(SMALL, data, BRIEF)
    assert fit._result.consensus is not None and ari(fit.obs_metaclusters, cells) > 0.85
    assert ari(fit.predict(data).obs_metaclusters, fit.obs_metaclusters) > 0.99
    flagged = [np.nanmean(values[fit.obs_metaclusters == k, -1]) for k in range(4)]
    assert fit.metaclusters(of="populations")[:4, -2].to_list() == pytest.approx(flagged)


def test_they_are_found_in_counts_that_vary_more_than_poissons():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(10), 300)
    cells = rng.integers(3, size=3000)
    rates = np.array([[60, 4, 4], [4, 60, 4], [4, 4, 60]])[cells] * rng.gamma(12, 1 / 12, (3000, 3))
    counts = rng.poisson(rates * rng.lognormal(0, 0.1, (10, 3))[groups])
    fit = ts.fit(SMALL.replace(kernel=ts.kernels.Poisson()), ts.GroupedData(counts, groups), BRIEF)
    assert fit.n_obs_clusters > 6 and fit._result.consensus is not None
    assert ari(fit.obs_metaclusters, cells) > 0.99


def test_a_rare_population_is_found_among_many_rows():
    rare = {"n_features": 8, "rare_atom_share": 0.001, "n_obs_clusters": 7}
    truth = ts.simulate("realistic", seed=2, n_groups=20, group_size=2500, **rare)
    labels = ts.fit(SMALL, truth.data, BRIEF).obs_metaclusters
    assert ari(labels == labels.max(), truth.obs_clusters == 6) > 0.8


@pytest.mark.slow
def test_the_terminal_the_files_tensorboard_and_the_report_show_one_cut(cli, tmp_path):
    groups = np.arange(3000) % 30
    values = np.random.default_rng(0).normal(groups / 8)
    pl.DataFrame({"g": groups, "y": values}).write_csv("rows.csv")
    keys = "data.path=rows.csv", "data.group=g", "inference.effort=0.1", "model.max_obs_clusters=8"
    said = cli("train", *keys, "run_dir=a")[1]
    summary = json.loads((tmp_path / "a" / "summary.json").read_text())
    page, kinds = (tmp_path / "a" / "report.html").read_text(), summary["n_group_metaclusters"]
    assert not summary["warnings"] and 'byId("controls")' in page
    assert kinds > 1 and summary["metaclusters"]["obs"]["structure"] == "continuum"
    assert f"into {kinds} kinds" in said and f"{kinds} kinds of group among 30" in page
    assert events("a").Scalars("answer/obs_metaclusters")[0].value == 5
    sizes = pl.read_csv("a/observations.csv")["obs_metacluster"].value_counts(sort=True)["count"]
    assert re.findall(r"([\d,]+) rows \(", page) == [f"{size:,}" for size in sizes]


def test_a_continuum_beside_a_small_population_is_stepped_if_groups_lie_along_it():
    rng, groups = np.random.default_rng(0), np.arange(4000) % 40
    far = rng.random(4000) < 0.02
    for slope, expected in (1 / 8, (6, "continuum")), (1 / 100, (2, "separate")):
        values = rng.normal(np.c_[groups * slope, 12 * far])
        fit = ts.fit(SMALL, ts.GroupedData(values, groups), BRIEF)
        assert (fit.n_obs_metaclusters, cut_summary(fit, "obs")["structure"]) == expected
        assert np.array_equal(fit.obs_metaclusters == expected[0] - 1, far)
        assert ("5 of the 6 populations are steps" in cut_summary(fit, "obs")["reason"]) == (
            expected[0] == 6
        )


@pytest.mark.slow
@pytest.mark.parametrize("draw", ["uniform", "lognormal", "laplace"])
def test_one_hill_of_any_shape_that_all_groups_share_is_no_structure(draw):
    values = getattr(np.random.default_rng(0), draw)(size=(3000, 2))
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, np.arange(3000) % 15))
    assert fit.n_obs_clusters > 1
    assert (fit.n_group_metaclusters, fit.n_obs_metaclusters) == (1, 1)
    assert cut_summary(fit, "groups")["structure"] == cut_summary(fit, "obs")["structure"] == "none"


def test_unsmoothed_the_pieces_are_scikit_learns_mixture(monkeypatch):
    for name, value in {"BORROWED_ROWS": 0, "OWN_SHAPE": 1, "ROUND_SHAPE": 0}.items():
        monkeypatch.setattr(smooth, name, value)
    values = ts.simulate(n_groups=10, n_obs_clusters=3).values
    peer = GaussianMixture(3, reg_covar=smooth.LEAST_VARIANCE, tol=1e-9, random_state=0).fit(values)
    pieces = smooth.fit_components(points_of(values), peer.predict(values), 60)[0]
    np.testing.assert_allclose(pieces.means, peer.means_, atol=2e-3)
    np.testing.assert_allclose(pieces.covariances, peer.covariances_, atol=2e-3)
    smooth.likeliest(pieces.terms(), values, probabilities := np.empty((3, len(values))))
    np.testing.assert_allclose(probabilities.T, peer.predict_proba(values), atol=5e-3)


def test_slices_of_a_long_cloud_are_joined_and_a_hill_beside_it_is_not():
    rng = np.random.default_rng(0)
    along = np.r_[rng.normal(size=3000), rng.normal(5, 0.4, 200)]
    values = along[:, None] + rng.normal(0, 0.1, (3200, 6))
    joined = join_unless_dipped(points_of(values), np.digitize(along, [-1, -0.3, 0.3, 1, 3.7]))
    assert ari(joined, along > 3.7) == 1


def test_stability_is_the_mean_of_the_best_jaccard_indices():
    # The first repeat finds {0, 1} and {2, 3}; the second {0, 1, 2} and {3}.
    sets = [[[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1]], [[1, 1, 1, 1], [1, 1, 1, 0], [0, 0, 0, 1]]]
    found = stability.of_sets(np.array(sets) * [10, 10, 5, 15], np.array([0, 0, 1, 1]))
    assert found == pytest.approx([(1 + 20 / 25) / 2, (1 + 15 / 20) / 2])


@pytest.mark.parametrize("items", [False, True], ids=["numbers", "categories"])
def test_stability_is_high_for_what_is_there_and_low_for_an_arbitrary_cut(items):
    rng, groups = np.random.default_rng(0), np.arange(2400) % 40
    classes = np.where(rng.random(2400) < 0.85, groups % 2, 1 - groups % 2)
    values = (
        rng.random((2400, 8)) < 0.15 + 0.7 * classes[:, None] if items else rng.normal(5 * classes)
    )
    fit = ts.fit(SMALL, ts.GroupedData(values, groups), BRIEF)
    for of in "kinds", "populations":
        table = fit.metaclusters(of=of)
        assert len(table) == 2 and min(table["stability"].min(), table["separation"].min()) > 0.6
    assert fit.metaclusters(of="populations")["stability"].min() > 0.95
    assert fit.cut(groups=6).metaclusters(of="kinds")["stability"].mean() < 0.7


def test_a_few_wild_rows_take_neither_the_cut_nor_the_words():
    rng, groups = np.random.default_rng(0), np.arange(1800) % 12
    cells = (groups % 2 + rng.integers(2, size=1800)) % 3
    values = rng.normal(np.array([[0, 0, 0], [6, 0, 0], [0, 6, 0]])[cells])
    clean = ts.fit(ts.FiSAN(), ts.GroupedData(values, groups), ts.CAVI(effort=0.25))
    values[:6] = rng.normal(0, 300, (6, 3))
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, groups), ts.CAVI(effort=0.25))
    assert fit.n_obs_clusters > 3 and fit._result.consensus is None and fit.n_obs_metaclusters == 3
    assert ari(fit.cut(obs=3).obs_metaclusters[6:], cells[6:]) > 0.98
    assert sorted(fit.descriptions(of="populations")) == sorted(
        clean.descriptions(of="populations")
    )
    assert np.flatnonzero(fit.strays).tolist() == list(range(6)) and not clean.strays.any()
    assert "6 rows" in fit.notes[-1]
    assert fit.metaclusters(of="populations")["mean_y3"].abs().max() < 0.2


def test_a_far_crowd_is_a_population_and_a_gap_or_a_sparse_feature_makes_no_stray():
    values = np.random.default_rng(0).normal(size=(4000, 3))
    values[:20, 0] += 60
    values[20:23, 1] = [-90, 70, 500]
    values[23, 0], values[100:, 2] = np.nan, 0
    outlier_bounds = OutlierBounds.around(values, [0, 1, 2])
    assert np.flatnonzero(outlier_bounds.strays(values)).tolist() == [20, 21, 22]
    assert outlier_bounds.strays(np.array([[61.0, 0, 0], [30, 0, 0]])).tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("transform", [np.log1p, np.sqrt, np.arcsinh])
def test_a_transformed_count_is_not_a_population_for_each_value(transform):
    rng, groups = np.random.default_rng(0), np.arange(600) % 6
    values = np.c_[rng.normal(6.0 * (groups % 2)), transform(rng.poisson(3, 600))]
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, groups), ts.CAVI(effort=0.25))
    assert fit.n_obs_clusters > 6 and fit.n_obs_metaclusters == 2
    assert ari(fit.obs_metaclusters, groups % 2) > 0.97


def test_nor_is_it_in_a_small_table_with_one_population():
    rng = np.random.default_rng(0)
    values = np.c_[rng.normal(size=200), np.log1p(rng.poisson(4, 200))]
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, np.arange(200) % 4), ts.CAVI(effort=0.25))
    assert fit.n_obs_clusters > 4 and fit.n_obs_metaclusters == 1


def test_ties_are_spread_to_their_neighbours_but_not_across_a_real_gap():
    column = np.repeat([0.0, 1, 2, 50, 51], 400)
    spread = spread_ties(column, np.random.default_rng(0))
    assert stats.kstest(spread[:800], stats.uniform(-0.5, 2).cdf).pvalue > 0.01
    assert np.abs(spread - column).max() <= 1


@pytest.mark.slow
def test_kinds_that_differ_in_a_category_beside_a_number_have_gaps():
    rng, groups = np.random.default_rng(0), np.arange(1800) % 30
    levels = np.where(rng.random(1800) < 0.65, groups % 3, rng.integers(3, size=1800))
    rows = {
        "g": groups,
        "c": np.array([*"ABC"])[levels],
        "x": rng.normal(rng.normal(0, 0.25, 30)[groups]),
    }
    fit = ts.fit(ts.FiSAN(), ts.read_table(rows, "g", ["c", "x"]), ts.CAVI(effort=0.25))
    assert ari(fit.group_metaclusters, np.arange(30) % 3) == 1
    assert (
        cut_summary(fit, "groups")["structure"] == "separate"
        and fit.metaclusters(of="populations")["separation"].min() > 0.2
    )


def test_populations_that_lie_elsewhere_in_each_pair_of_groups_are_whole():
    rng, groups = np.random.default_rng(0), np.arange(2400) % 8
    cells = (groups % 2 + rng.integers(2, size=2400)) % 3
    values = rng.normal(np.c_[14 * np.eye(3)[cells], 2.4 * (groups // 4)])
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, groups), ts.CAVI(effort=0.25))
    assert fit.n_obs_clusters == 6 and ari(fit.obs_metaclusters, cells) == 1


def drifting(rng, correlation, shape=(8, 300, 2)):
    values = rng.normal(size=shape)
    for step in range(1, shape[1]):
        values[:, step] = (
            correlation * values[:, step - 1] + (1 - correlation**2) ** 0.5 * values[:, step]
        )
    return values


@pytest.mark.slow
@pytest.mark.parametrize("held", [False, True], ids=["drifting", "held"])
def test_serial_dependence_is_named_and_gives_no_populations(held):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(8, 20, 2)).repeat(15, 1) if held else drifting(rng, 0.98)
    fit = ts.fit(SMALL, ts.GroupedData(list(values)), BRIEF)
    assert fit.n_obs_clusters > 6 and "serial_dependence" in fit.warning_codes
    assert (fit.n_group_metaclusters, fit.n_obs_metaclusters) == (1, 1)


def test_drifting_rows_keep_the_kinds_and_populations_that_they_have():
    values = drifting(np.random.default_rng(0), 0.9, (12, 300, 2))
    values[::2] += 9
    fit = ts.fit(SMALL, ts.GroupedData(list(values)), BRIEF)
    assert "serial_dependence" in fit.warning_codes
    assert ari(fit.group_metaclusters, np.arange(12) % 2) == 1
    assert ari(fit.obs_metaclusters, np.arange(12).repeat(300) % 2) == 1


def test_the_run_length_is_the_autoregressions_and_sorted_rows_have_none():
    rng = np.random.default_rng(0)
    found = run_length(ts.GroupedData(list(drifting(rng, 0.9, (20, 1000, 2)))))
    assert found == pytest.approx(1.9 / 0.1, rel=0.15)
    by_population = rng.normal(10 * (np.arange(40) // 8), size=(50, 40))
    rare_events = 1.0 * (rng.random((10, 500)) < 0.1)
    for values in (
        by_population,
        np.sort(by_population),
        rare_events,
        ts.simulate("cam_3").values.reshape(10, -1),
    ):
        assert run_length(ts.GroupedData(list(values))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("components", [None, 3])
def test_raw_counts_of_unequal_depth_are_noted_and_normalized_ones_are_not(components):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.lognormal(0, 0.7, (300, 1)) * rng.gamma(2, 4, 12))
    for values, raw in (counts, True), (np.log1p(100 * counts / counts.sum(1)[:, None]), False):
        data = ts.read_table(
            pl.DataFrame(values).with_columns(g=np.arange(300) % 4), "g", components=components
        )
        notes = ts.fit(SMALL, data, BRIEF).notes
        assert sum("raw counts" in note and "data.matrix" in note for note in notes) == raw


def test_groups_with_an_atom_each_hide_their_shifts_and_their_populations():
    rng, groups = np.random.default_rng(0), np.arange(1500) // 250
    cells = rng.integers(3, size=1500)
    values = rng.normal(rng.normal(0, 0.4, (6, 120))[groups] + 7 * np.eye(120)[cells])
    fit = ts.fit(ts.FiSAN(kernel=ts.kernels.Diagonal()), ts.GroupedData(values, groups), BRIEF)
    assert ari(fit.obs_clusters, groups) > 0.9 and ari(fit.cut(obs=3).obs_metaclusters, cells) > 0.9


def test_no_steps_are_claimed_of_groups_that_share_one_atom():
    rng, groups = np.random.default_rng(0), np.arange(3000) // 250
    values = rng.normal(rng.normal(0, 0.1, (12, 6))[groups])
    fit = ts.fit(SMALL, ts.GroupedData(values, groups), BRIEF)
    assert fit._result.diagnosis.shifted and fit.n_obs_clusters == 1
    assert cut_summary(fit, "groups")["automatic"]["number"] == 1
    assert cut_summary(fit, "groups")["structure"] == "none"


def test_atoms_with_no_valley_between_any_are_not_called_separate():
    groups = np.arange(3000) % 10
    fit = ts.fit(SMALL, ts.GroupedData(np.random.default_rng(0).normal(groups % 2), groups), BRIEF)
    assert np.array_equal(fit.obs_metaclusters, fit.obs_clusters) and fit.n_obs_clusters == 2
    assert cut_summary(fit, "obs")["structure"] == "continuum"


def test_a_low_exposure_makes_no_stray_and_a_wild_count_does():
    rng = np.random.default_rng(0)
    exposure = rng.lognormal(0, 1.2, 3000)
    counts = rng.poisson(exposure[:, None] * np.full(3, 20))
    counts[5, 0] = 100_000
    data = ts.GroupedData(counts, np.arange(3000) % 12, extras={"e": exposure})
    fit = ts.fit(SMALL.replace(kernel=ts.kernels.Poisson(exposure="e")), data, BRIEF)
    assert np.flatnonzero(fit.strays).tolist() == [5]


def test_a_tail_is_joined_to_its_hill_and_a_far_shoulder_is_not():
    tail = np.random.default_rng(0).exponential(size=3000)
    assert not join_unless_dipped(points_of(tail[:, None]), (tail > 3.7).astype(int)).any()
    shoulder = np.r_[np.random.default_rng(0).normal(size=3000), np.linspace(2.5, 6, 150)]
    assert join_unless_dipped(points_of(shoulder[:, None]), (shoulder > 2.8).astype(int)).any()


def test_groups_that_are_shapes_are_told_apart_by_the_fit_and_by_predict(tmp_path):
    data, kinds = outlines()
    ts.fit(ts.FiSAN(), data, BRIEF).save(tmp_path / "fit")
    fit = ts.load(tmp_path / "fit").cut(groups=4)
    assert fit._result.cuts.groups.by_pieces and ari(fit.group_metaclusters, kinds) > 0.95
    assert ari(fit.predict(data, all_new=True).group_metaclusters, kinds) > 0.95
    assert not kinds[fit.group_distances()[0].argsort()[:10]].any()


def on_curves(rng, shape):
    """4,000 rows, and their populations."""
    cells, noise = rng.integers(2, size=4000), rng.normal(0, 0.05, (4000, 2))
    if shape == "hours":
        angles = np.round(rng.normal(5 + 10 * cells, 1.4)) * np.pi / 12
        return np.c_[np.sin(angles), np.cos(angles)], cells
    angles = rng.uniform(0, np.pi if shape == "moons" else 2 * np.pi, 4000)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    if shape == "rings":
        return circle * (1 + cells[:, None]) / 2 + noise, cells
    return np.where(cells[:, None], [1, 0.5] - circle, circle) + noise, cells


@pytest.mark.parametrize("shape", ["moons", "rings", "hours"])
@pytest.mark.parametrize("seed", [1, *(pytest.param(x, marks=pytest.mark.slow) for x in (2, 3, 4))])
def test_curves_stay_whole_and_ties_along_one_make_no_populations(shape, seed):
    values, cells = on_curves(np.random.default_rng(seed), shape)
    fit = ts.fit(SMALL, ts.GroupedData(values, np.arange(4000) % 10), BRIEF)
    assert fit.n_obs_metaclusters == 2 and ari(fit.obs_metaclusters, cells) > 0.98


def test_money_is_compared_on_a_log_scale_also_in_an_export(tmp_path):
    rng = np.random.default_rng(1)
    cells = rng.integers(3, size=2400)
    money = (np.array([0, 20, 900])[cells] * rng.lognormal(0, 0.5, 2400)).round(2)
    data = ts.GroupedData(money, np.arange(2400) % 12)
    fit = ts.fit(SMALL, data, BRIEF)
    assert fit.n_obs_metaclusters == 3 and ari(fit.obs_metaclusters, cells) > 0.98
    fit.save(tmp_path / "export", rows=False)
    assert ari(ts.load(tmp_path / "export").predict(data).obs_metaclusters, cells) > 0.98


def in_two_orders(values, groups):
    """Two fits, each with its rows' places in the fit's order and its groups' by name."""
    for seed in 0, 1:
        order = np.random.default_rng(seed).permutation(len(values))
        data = ts.GroupedData(
            values[order], [f"g{j}" for j in groups[order]], missing="marginalize"
        )
        fit = ts.fit(SMALL, data, BRIEF)
        yield fit, order.argsort(), np.argsort(fit.group_names)


@pytest.mark.parametrize(("decimals", "gaps"), [(3, 0), (12, 0), (12, 0.1)])
def test_the_same_rows_in_any_order_give_the_same_fit(decimals, gaps, blood):
    values = blood[0].round(decimals)
    values[np.random.default_rng(0).random(values.shape) < gaps] = np.nan
    (one, rows, groups), (other, other_rows, other_groups) = in_two_orders(values, blood[1])
    assert one.elbo == pytest.approx(other.elbo)
    assert ari(one.obs_clusters[rows], other.obs_clusters[other_rows]) == 1
    distances = one.group_distances()[groups][:, groups]
    assert other.group_distances()[other_groups][:, other_groups] == pytest.approx(
        distances, abs=1e-5
    )
    one, other = (fit.cut(obs=12, groups=5) for fit in (one, other))
    assert ari(one.obs_metaclusters[rows], other.obs_metaclusters[other_rows]) == 1
    assert ari(one.group_metaclusters[groups], other.group_metaclusters[other_groups]) == 1


def test_rows_that_are_too_many_to_sort_give_the_same_populations_in_any_order(blood, monkeypatch):
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 3000)
    monkeypatch.setattr(content_order, "MOST_ROWS", 5000)
    fits = in_two_orders(*blood[:2])
    assert ari(*(fit.cut(obs=12).obs_metaclusters[rows] for fit, rows, _ in fits)) == 1


def test_a_sample_by_content_gives_copies_and_weights_their_shares():
    values = np.repeat([0.0, 1, 2], [7000, 2000, 1000])
    copies = ts.GroupedData(values, [0] * 10_000)
    weighted = ts.GroupedData(
        [0, 1, 2], [0] * 3, weights=[7000, 2000, 1000], weight_type="frequency"
    )
    for data in copies, weighted:
        drawn = data.rows(content_order.rows_by_content(data, 500)).values[:, 0]
        assert np.bincount(drawn.astype(int)).tolist() == [350, 100, 50]


@pytest.mark.parametrize("n_rare", [0, 60])
def test_a_population_too_rare_for_the_sample_is_found_described_and_kept(
    n_rare, tmp_path, monkeypatch
):
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 3000)
    truth = ts.simulate("realistic", n_groups=20, group_size=5000, n_features=6, seed=0)
    rng, values = np.random.default_rng(0), truth.values.copy()
    is_rare = rng.permutation(len(values)) < n_rare
    values[is_rare] = rng.normal([40, 0, 0, 0, 0, 0], size=(n_rare, 6))
    data = ts.GroupedData(values, truth.groups)
    ts.fit(SMALL, data, ts.CAVI(moves=False, starts=1, max_iterations=3)).save(tmp_path / "fit")
    fit = ts.load(tmp_path / "fit")
    assert fit.n_obs_metaclusters == 6 + (n_rare > 0)
    if not n_rare:
        return
    assert ari(fit.obs_metaclusters == 6, is_rare) > 0.95 and not fit.strays[is_rare].any()
    assert fit.metaclusters(of="populations")["mean_y1"][6] == pytest.approx(40, abs=0.5)
    assert fit.descriptions(of="populations")[6].startswith("very high y1")
    assert "0.06%" in str(fit)
    assert is_rare[fit.examples().filter(obs_metacluster=6)["row"]].sum() == 5
    fit.save(tmp_path / "export", rows=False)
    for predictor in fit, ts.load(tmp_path / "export"):
        found = predictor.predict(data)
        assert ari(found.obs_metaclusters == 6, is_rare) > 0.95 and not found.strays[is_rare].any()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3])
def test_a_hundred_rows_beside_a_heavy_tail_in_ten_dimensions_are_found(seed):
    rng = np.random.default_rng(seed)
    values = rng.standard_t(10, (300_000, 10))
    values[:100] = rng.normal(size=(100, 10)) + 10 * np.eye(10)[0]
    data = ts.GroupedData(values, np.arange(len(values)) % 20)
    fit = ts.fit(SMALL, data, ts.CAVI(moves=False, starts=1, max_iterations=2))
    assert ari(fit.obs_metaclusters, np.arange(len(values)) < 100) > 0.85


def test_the_default_limits_grow_for_many_separate_clusters_and_a_given_one_is_kept():
    rng, cells = np.random.default_rng(0), np.arange(5400) % 45
    values = rng.normal(rng.normal(0, 20, (45, 4))[cells])
    data = ts.GroupedData(values, np.arange(5400) % 135)  # three groups at each place
    fit = ts.fit(ts.FiSAN(), data, BRIEF)
    assert fit.n_obs_clusters == fit.n_obs_metaclusters == 45 and fit.n_group_clusters > 30
    assert sum("separate clusters" in note for note in fit.notes) == 2
    assert ts.fit(ts.FiSAN(), data, BRIEF, init_from=fit).n_obs_clusters == 45
    limited = ts.fit(SMALL, data, BRIEF)
    assert limited.n_obs_clusters <= 12 and ari(limited.obs_metaclusters, cells) == 1


def test_topics_with_no_valley_between_them_are_parted_by_their_groups():
    rng, groups = np.random.default_rng(0), np.arange(6000) // 20
    topics = groups % 4
    values = rng.normal(1.9 * np.eye(12)[topics] + rng.normal(0, 0.25, (300, 12))[groups])
    fit = ts.fit(SMALL, ts.GroupedData(values, groups), BRIEF)
    best = ari(values[:, :4].argmax(1), topics)
    assert fit.n_obs_metaclusters == 4 and ari(fit.obs_metaclusters, topics) > 0.8 * best


def test_groups_that_only_the_fit_tells_apart_are_of_one_kind():
    values = np.random.default_rng(3).normal(size=(20_000, 3))
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, np.arange(20_000) % 200), ts.CAVI(effort=0.25))
    assert fit.n_group_clusters > 5
    assert (fit.n_group_metaclusters, fit.n_obs_metaclusters) == (1, 1)


def test_no_other_number_of_kinds_is_offered_where_the_groups_are_alike():
    rng = np.random.default_rng(0)
    data = ts.GroupedData(rng.standard_cauchy((6000, 3)), rng.integers(30, size=6000))
    (line,) = re.findall("Kinds: .*", str(ts.fit(SMALL, data, BRIEF)))
    assert "no structure" in line and "Also plausible" not in line
