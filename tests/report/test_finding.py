"""What the report says of a fit, against data that was made to have it."""

import re
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from drawing import Report, heat_map
from scipy import stats
from scipy.spatial.distance import pdist, squareform
from tables import QUICK

import torchsan as ts
from torchsan.metaclusters import sample
from torchsan.report.maps import name_sides
from torchsan.results.summaries.traits import level_text, profiles_of
from torchsan.results.summaries.words import _of_level

RNG = np.random.default_rng(0)
# Three kinds of artist, each with mostly its own population of songs. Artist 0 has a unique mix.
SONGS = np.array([[6, 0, 0, 0], [0, 0, 0, 6], [0, 0, 0, 0]])
ARTISTS = np.repeat(np.arange(36), 60)
KINDS = np.array([0] * 15 + [1] * 12 + [2] * 9)
MIXES = np.where(np.eye(3), 0.8, 0.1)[KINDS]
MIXES[0] = 0.6, 0.4, 0
VALUES = SONGS[RNG.multinomial(1, MIXES[ARTISTS]).argmax(1)] + RNG.normal(size=(2160, 4))
VALUES[777, 2] = 9
ROWS = pl.DataFrame(VALUES, ["energy", "year", "key", "speech"]).with_columns(artist=ARTISTS)
SHEET = pl.DataFrame(
    {
        "artist": range(36),
        "label": np.where(KINDS == 1, "rap", "pop"),
        "coin": RNG.permutation(36) % 2,
        "fame": KINDS + RNG.normal(0, 0.3, 36),
        "name": [f"n{i}" for i in range(36)],
    }
)


@pytest.fixture(scope="module")
def fit():
    data = ts.read_table(ROWS, "artist", sample_sheet=SHEET)
    return ts.fit(ts.FiSAN(), data, QUICK).cut(groups=3, obs=3)


def test_kinds_and_populations_are_described_in_the_features_words(fit):
    assert fit.descriptions() == [
        "high energy, slightly low speech",
        "high speech, low energy",
        "low energy, low speech",
    ]
    assert "very high speech, low energy" in fit.descriptions(of="populations")
    assert "high energy, slightly low speech" in repr(fit) and "high speech" in fit._repr_html_()


def test_spread_and_levels_are_described_where_means_say_nothing():
    rng = np.random.default_rng(1)
    groups = np.arange(1200) % 12
    wide = np.where(groups < 4, rng.choice([-6, 6], 1200), 0) + rng.normal(size=1200)
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(wide, groups), QUICK)
    assert fit.descriptions() == ["middling y1", "varied y1"]
    rows = {
        "g": groups,
        "y": rng.normal(5 * (groups < 4)),
        "pet": np.where(groups < 4, "cat", "dog"),
    }
    fit = ts.fit(ts.FiSAN(), ts.read_table(rows, "g", ["y", "pet"]), QUICK)
    assert "pet mostly “cat”" in fit.descriptions()[1]


def test_a_strong_trait_is_named_beside_a_far_stronger_and_a_bare_majority_is_not_most():
    rng, rows = np.random.default_rng(0), np.arange(4000)
    rare = rows < 100
    table = {
        "g": rows % 8,
        "shake": rng.normal(40 * rare),
        "pressure": rng.normal(-1.5 * rare),
    }
    fit = ts.fit(ts.FiSAN(), ts.read_table(table, "g", ["shake", "pressure"]), QUICK)
    assert fit.descriptions(of="populations")[1] == "very high shake, very low pressure"
    assert _of_level("q = yes", 0.5, 0.51)[1] == "q more often “yes”"


def test_two_that_would_read_alike_get_the_figure_in_which_they_differ_most():
    rng, rows = np.random.default_rng(0), np.arange(6000)
    speech = rng.normal(np.select([rows < 120, rows < 420], [60, 20]))
    table = {"g": rows % 8, "energy": rng.normal(-20 * (rows < 420)), "speech": speech}
    fit = ts.fit(ts.FiSAN(), ts.read_table(table, "g", ["energy", "speech"]), QUICK)
    near, far = (np.mean(x - speech.mean()) / speech.std() for x in (speech[120:420], speech[:120]))
    assert fit.descriptions(of="populations") == [
        "slightly high energy, slightly low speech",
        f"very high speech ({near:+.1f} sd), very low energy",
        f"very high speech ({far:+.1f} sd), very low energy",
    ]


def test_levels_that_would_read_alike_get_their_shares_unless_those_are_equal():
    rng, rows = np.random.default_rng(0), np.arange(2400)
    groups, place = rows // 100, rows % 100

    def described(cats):
        pets = np.where(place < np.repeat(cats, [16, 4, 4])[groups], "cat", "dog")
        table = {"g": groups, "pet": pets, "y": rng.normal(size=2400)}
        table["y"] += np.repeat([0, 8, 16], [16, 4, 4])[groups] * (-1) ** rows
        fit = ts.fit(ts.FiSAN(), ts.read_table(table, "g", ["pet", "y"]), QUICK).cut(groups=3)
        return sorted(text.split(", ")[0] for text in fit.descriptions()[1:])

    assert described([5, 75, 100]) == ["pet mostly “cat” (100%)", "pet mostly “cat” (75%)"]
    assert described([5, 90, 90]) == ["pet mostly “cat”"] * 2


def test_large_numbers_are_written_out_and_keep_their_differences(tmp_path):
    rng, groups = np.random.default_rng(0), np.arange(1200) % 12
    late = groups < 6
    table = {
        "g": groups,
        "year": rng.normal(np.where(late, 2014, 2006)),
        "code": np.where(late, 4200001, 4200002),
        "glow": np.where(late, 31_250, 125),
    }
    table["code"][::7] = 4200003
    sheet = {"g": range(12), "pupils": np.r_[1711:1722:2, 331:342:2]}
    data = ts.read_table(table, "g", ["year", "code"], sample_sheet=sheet, describe=["glow"])
    model = ts.FiSAN(kernel=ts.kernels.Mixed(columns={"year": "gaussian", "code": "categorical"}))
    fit = ts.fit(model, data, QUICK).cut(groups=2, obs=2)
    assert re.match(
        r"median 1,716 in kind \d against 336", fit.associations(of="kinds")["finding"][0]
    )
    assert {"31,250", "125"} == set(re.findall(r"rgba.*?>(.*?)<", Report.of(fit, tmp_path).html))
    assert {x.get_text() for x in ts.plots.described(fit).axes[0].texts} == {"31,250", "125"}
    ticks = ts.plots.checks(fit).axes[1].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["4200001", "4200002", "4200003"]
    with pytest.warns(ts.FitWarning, match=r"median 2,100 in 100% of the rows; fitted 2,00\d to"):
        fit.predict({"g": [0] * 50, "year": [2100] * 50, "code": [4200001] * 50})


def test_a_level_that_was_held_in_single_precision_reads_as_it_was_typed(fit):
    assert level_text(fit._result, 0, np.float32(0.1)) == "0.1"


def test_names_on_the_map_keep_off_each_other_and_the_edge():
    positions = np.array([[0, 0], [0.48, 0.3], [0.52, 0.3], [1, 0]])
    left, first, second, right = name_sides(positions, ["a name of 20 letters"] * 4).tolist()
    assert first != second and left[0] == 1 and right[0] == -1


def test_a_name_leaves_room_for_the_dot_above_it():
    lower, upper = name_sides(np.array([[0, 0], [0, 2.1], [-18, 0], [18, 0]]), ["a"] * 4)[:2]
    assert lower.tolist() == [0, -1] and upper.tolist() == [0, 1]


def test_lines_join_the_two_groups_of_each_block():
    sheet = SHEET.with_columns(pair=pl.col("artist") % 18, late=pl.col("artist") >= 18)
    fit = ts.fit(ts.FiSAN(), ts.read_table(ROWS, "artist", sample_sheet=sheet), QUICK)
    assert not ts.plots.differences(fit, "late").axes[0].lines
    fit = fit.cut(block="pair")
    axes = ts.plots.differences(fit, "late").axes[0]
    population = int(axes.get_title().split()[1].rstrip(":"))
    shares = fit.composition().filter(obs_metacluster=population)["share"].to_numpy()
    np.testing.assert_allclose([x.get_ydata() for x in axes.lines], shares.reshape(2, 18).T)


def test_the_heat_map_has_the_rows_own_means_in_the_trees_order(fit):
    heat = heat_map(fit, "populations")
    values = np.delete(VALUES, 777, 0)  # a stray
    labels = np.delete(fit.obs_metaclusters, 777)
    means = np.array([values[labels == i].mean(0) for i in heat.order])
    np.testing.assert_allclose(heat.scores, (means - values.mean(0)) / values.std(0), atol=0.005)
    np.testing.assert_allclose(heat.texts.astype(float), means, atol=0.05)


def test_the_heat_map_adds_no_decimals_to_show_a_trivial_difference():
    rng, groups = np.random.default_rng(0), np.arange(2000) % 10
    values = rng.normal(np.outer(groups % 2, [8, 0]))
    for side in 0, 1:
        values[groups % 2 == side, 1] += 0.23 + side / 500 - values[groups % 2 == side, 1].mean()
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, groups), QUICK)
    assert heat_map(fit, "kinds").texts[:, 1].tolist() == ["0.23", "0.23"]


@pytest.mark.parametrize(
    ("means", "written"),
    [
        ([5_200_100, 5_200_900], ["5.2001e+06", "5.2009e+06"]),
        ([1.00001, 1.00004], ["1.00001", "1.00004"]),
        ([2e9, 6e9], ["2e+09", "6e+09"]),
        ([2e-9, 6e-9], ["2e-09", "6e-09"]),
    ],
)
def test_the_heat_map_tells_means_apart_at_any_scale(means, written):
    noise = stats.zscore(np.random.default_rng(0).normal(size=(12, 50)), axis=1)
    values = np.tile(means, 6)[:, None] + np.ptp(means) / 10 * noise
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values.reshape(-1, 1), np.arange(600) // 50), QUICK)
    assert sorted(heat_map(fit, "kinds").texts[:, 0]) == written


@pytest.mark.parametrize("saved_by", ["this release", "an earlier one"])
def test_a_kinds_mean_is_that_of_its_rows(saved_by, monkeypatch, tmp_path):
    """The atoms' means would not do here: two atoms cannot follow the groups' shifts."""
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 300 if saved_by == "this release" else 9999)
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(12), np.arange(12) * 9 + 40)
    values = rng.normal(np.c_[7 * (groups % 2), groups % 3])
    ts.fit(ts.FiSAN(max_obs_clusters=2), ts.GroupedData(values, groups), QUICK).save(tmp_path / "a")
    fit = ts.load(tmp_path / "a").cut(groups=4)
    if saved_by != "this release":
        rows = replace(fit._result.rows, group_moments=None)
        fit = ts.Fit(replace(fit._result, row_results=rows))
    means = [
        values[fit.group_metaclusters[groups] == i].mean(0) for i in range(fit.n_group_metaclusters)
    ]
    np.testing.assert_allclose(profiles_of(fit._result, "groups").means, means, atol=1e-9)


def test_a_feature_with_no_filled_cell_gets_no_word_and_no_mean():
    rng, groups = np.random.default_rng(0), np.arange(600) % 12
    values = rng.normal(np.outer(groups % 3, [6, 0, 5]))
    values[groups % 3 == 0, 2] = np.nan
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, groups, missing="marginalize"), QUICK)
    kind, population = fit.group_metaclusters[0], fit.obs_metaclusters[0]
    assert "y3" not in fit.descriptions()[kind] + fit.descriptions(of="populations")[population]
    assert "y3" in fit.descriptions()[fit.group_metaclusters[2]]
    assert fit.metaclusters(of="populations")["mean_y3"].is_null().to_list() == [
        i == population for i in range(3)
    ]
    heat = heat_map(fit, "kinds")
    assert heat.texts[heat.order.index(kind), 2] == ""


def test_every_coarser_cut_is_a_run_of_the_trees_leaves():
    fit = ts.fit(ts.FiSAN(), ts.simulate(n_groups=20, n_obs_clusters=8).data, QUICK).cut(obs=8)
    rows = [np.argmax(fit.obs_metaclusters == leaf) for leaf in heat_map(fit, "populations").order]
    for k in range(2, 8):
        assert np.count_nonzero(np.diff(fit.cut(obs=k).obs_metaclusters[rows])) == k - 1


def test_the_map_keeps_the_distances_and_the_first_view_the_populations(fit):
    positions = ts.plots.group_map(fit).axes[0].collections[0].get_offsets()
    wanted = squareform(fit.group_distances(), checks=False)
    assert np.square(pdist(positions) - wanted).sum() < 0.01 * np.square(wanted).sum()
    first = ts.plots.scatter(fit).axes[0]
    assert (first.get_xlabel(), first.get_ylabel()) == ("energy", "speech")


def test_the_map_says_how_much_two_axes_hold(tmp_path):
    fit = ts.fit(
        ts.FiSAN(), ts.simulate(n_groups=30, n_group_clusters=5, n_obs_clusters=8).data, QUICK
    )
    centring = np.eye(30) - 1 / 30  # classical scaling, from the distances alone
    variances = np.linalg.eigvalsh(-centring @ fit.group_distances() ** 2 @ centring / 2)
    percent = int(100 * variances[-2:].sum() / variances.sum())
    assert percent < 95
    assert f"two axes can show {percent}% of the variance" in Report.of(fit, tmp_path).html


def test_the_planted_misfits_are_named_alone_and_first(fit):
    assert fit.misfits()["group"].to_list() == ["0"]
    assert fit.misfits(of="populations").drop("below_typical").row(0) == (777, "12", "key", 9)


def test_a_small_group_is_not_odd_for_its_noise():
    truth = ts.simulate(n_groups=200, group_size=5, max_group_size=2000)
    assert len(ts.fit(ts.FiSAN(), truth.data, QUICK).misfits()) <= 2


def test_the_sheet_is_tested_with_groups_as_units(fit):
    tests, kinds = fit.associations(), fit.associations(of="kinds")
    assert set(tests.filter(pl.col("q") < 0.05)["column"]) == {"label", "fame"}
    assert kinds.filter(pl.col("q") < 0.05)["column"].sort().to_list() == ["fame", "label"]
    shares = fit.composition().filter(obs_metacluster=1)["share"].to_numpy()
    p = dict(tests.filter(obs_metacluster=1)["column", "p"].rows())
    assert p["label"] == stats.mannwhitneyu(shares[KINDS == 1], shares[KINDS != 1]).pvalue
    assert p["fame"] == stats.spearmanr(shares, SHEET["fame"]).pvalue
    adjusted = np.minimum.accumulate((tests["p"].to_numpy() * 9 / np.arange(1, 10))[::-1])[::-1]
    np.testing.assert_allclose(tests["q"], adjusted)


def test_the_permutation_test_agrees_with_fishers():
    truth = ts.simulate(n_groups=10, n_group_clusters=2)
    ill = truth.group_clusters.copy()
    ill[0] = 1 - ill[0]
    data = ts.read_table(truth.table(), "group", sample_sheet={"group": range(10), "ill": ill})
    exact = stats.fisher_exact(stats.contingency.crosstab(truth.group_clusters, ill).count).pvalue
    assert ts.fit(ts.FiSAN(), data, QUICK).associations(of="kinds")["p"][0] == pytest.approx(
        exact, rel=0.15
    )


@pytest.mark.slow
def test_a_continuum_is_shown_in_steps_and_called_so(tmp_path):
    groups = np.arange(4000) % 40
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(np.random.default_rng(0).normal(groups / 8), groups))
    steps = f"{fit.n_group_metaclusters} kinds of group among 40, as steps along a continuum"
    report = Report.of(fit, tmp_path)
    assert f">{steps}</h1>" in report.html
    assert fit.metaclusters()["separation"].min() > 0.5
    assert report.html.count("· borders on kind") == fit.n_group_metaclusters
    title = report.data["cuts"]["obs"]["2"]["parts"]["populations_title"]
    assert title == "The 4,000 rows in 2 populations; the fit finds 5"
