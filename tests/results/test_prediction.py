import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import MODELS, QUICK, ari, events
from scipy import stats

import torchsan as ts


@pytest.fixture(scope="module")
def truth():
    return ts.simulate("san", n_features=2, n_groups=9)


@pytest.fixture(scope="module")
def fit(truth):
    return ts.fit(ts.FiSAN(), ts.read_table(truth.table(), "group"), QUICK)


def test_with_one_atom_the_predictive_is_the_textbook_student_t():
    y = np.random.default_rng(0).normal(size=(7, 2)) * [3, 0.1] + [100, 0]
    kernel = ts.kernels.Gaussian(mean=[99, 0], mean_precision=0.5, dof=4, scale=[2, 0.1])
    fit = ts.fit(ts.FiSAN(max_obs_clusters=1, kernel=kernel), ts.GroupedData([y]), QUICK)
    gap = y.mean(0) - [99, 0]
    scale = np.diag([2, 0.1]) + 6 * np.cov(y.T) + 0.5 * 7 / 7.5 * np.outer(gap, gap)
    exact = stats.multivariate_t(y.mean(0) - gap * 0.5 / 7.5, scale * 8.5 / 7.5 / 10, df=10)
    assert fit.predict(ts.GroupedData([y + 1])).log_density == pytest.approx(exact.logpdf(y + 1))


@pytest.mark.parametrize("model", MODELS)
def test_the_predictive_integrates_to_one_in_fitted_and_in_raw_units(model):
    table = ts.simulate("san", group_size=15).table().with_columns(pl.col("y1").truediv(4).exp())
    fit = ts.fit(model(), ts.read_table(table, "group", transform="log"), QUICK)
    grid = np.linspace(-25, 25, 20_001)
    predicted = fit.predict(pl.DataFrame({"group": 0, "y1": np.exp(grid)}))
    assert np.trapezoid(np.exp(predicted.log_density), grid) == pytest.approx(1, abs=1e-5)
    assert np.trapezoid(np.exp(predicted.raw_log_density), np.exp(grid)) == pytest.approx(
        1, abs=1e-5
    )


def test_unseen_groups_get_their_true_cluster_and_an_odd_one_stands_out(fit, truth):
    new = ts.simulate("san", n_features=2, n_groups=30, group_size=10, seed=5)
    values = np.r_[new.values, np.tile([9.0, -9.0], (5, 1))]
    predicted = fit.predict(ts.GroupedData(values, np.r_[new.groups + 100, [999] * 5]))
    numbering = dict(zip(truth.group_clusters, fit.group_clusters, strict=True))
    assert list(predicted.group_clusters[:-1]) == [numbering[k] for k in new.group_clusters]
    assert ari(predicted.obs_clusters[:-5], new.obs_clusters) == 1
    assert not predicted.known.any() and predicted.group_probabilities[:-1].min() > 0.99
    assert predicted.group_log_density[-1] < predicted.group_log_density[:-1].min() - 3


def test_a_known_group_keeps_its_kind_unless_enough_rows_contradict_it(fit, truth):
    few, many = (ts.GroupedData(truth.values[-n:], ["0"] * n) for n in (2, 20))
    assert fit.predict(few).group_clusters[0] == fit.group_clusters[0] != fit.group_clusters[-1]
    known, unseen = fit.predict(many), fit.predict(many, all_new=True)
    assert known.group_clusters[0] == unseen.group_clusters[0] == fit.group_clusters[-1]
    assert known.mean_log_density == unseen.mean_log_density
    unnamed = fit.predict(ts.GroupedData([truth.values[-2:]]))
    assert not unnamed.known[0] and unnamed.group_clusters[0] != fit.group_clusters[0]
    assert np.array_equal(fit.predict(truth.table()).obs_clusters, fit.obs_clusters)


def test_prediction_is_identical_after_save_and_load(fit, tmp_path):
    fit.save(tmp_path / "fit")
    new = ts.simulate("san", n_features=2, n_groups=12, seed=2).table()
    before, after = fit.predict(new), ts.load(tmp_path / "fit").predict(new)
    assert before.observations().equals(after.observations()) and before.groups().equals(
        after.groups()
    )


def test_new_data_takes_the_fits_transforms_and_column_order(truth):
    table = truth.table().rename({"y1": "a", "y2": "b"}).with_columns(pl.col("b").exp())
    transform = {"a": "standardize", "b": "log"}
    fit = ts.fit(ts.FiSAN(), ts.read_table(table, "group", transform=transform), QUICK)
    expected, part = fit.predict(table).log_density[:60], table[:60]
    for new in (
        part,
        ts.read_table(part, "group", ["b", "a"]),
        ts.GroupedData(part["a", "b"], part["group"]),
    ):
        assert fit.predict(new).log_density == pytest.approx(expected)
    with pytest.raises(ts.InputError, match="transformed differently"):
        fit.predict(ts.read_table(part, "group", transform=transform))
    with pytest.raises(ts.InputError, match="has the features"):
        fit.predict(ts.read_table(part, "group", "a"))


def test_densities_and_intervals_cover_the_truth(fit, truth):
    table = fit.group_densities(["8"], "y2")
    true = pl.Series(stats.norm(0, 0.2**0.5).pdf(table["x"]))
    assert np.trapezoid(table["density"], table["x"]) == pytest.approx(1, abs=0.01)
    assert ((table["lower"] - 1e-3 < true) & (true < table["upper"] + 1e-3)).mean() > 0.9
    cluster = fit.cluster_densities("y2").filter(group_cluster=fit.group_clusters[8])
    assert cluster["density"].to_numpy() == pytest.approx(table["density"].to_numpy(), abs=0.01)
    atoms = fit.atoms(level=0.999).sort("mean_y1")
    assert all(atoms["mean_y1_lower"] < pl.Series([-5, -2, 0, 2, 5]))
    assert all(atoms["mean_y1_upper"] > pl.Series([-5, -2, 0, 2, 5]))
    half = fit.weights(level=0.95).filter(pl.col("weight").is_between(0.3, 0.7))
    widths = (half["weight_upper"] - half["weight_lower"]).to_numpy()
    assert widths == pytest.approx([2 * 1.96 * (0.25 / 150) ** 0.5] * 4, rel=0.15)


def test_coclustering_and_similar_groups(fit, truth):
    same = truth.group_clusters[:, None] == truth.group_clusters
    assert fit.coclustering() == pytest.approx(same.astype(float), abs=1e-6)
    assert set(fit.similar_groups("4", n=2)["group"]) == {"3", "5"}
    with pytest.raises(ts.InputError, match="no group '44'"):
        fit.similar_groups("44")


def test_simulated_groups_look_like_the_data(fit):
    table = fit.simulate(n_groups=60, n_rows=20, seed=1)
    assert table.equals(fit.simulate(n_groups=60, n_rows=20, seed=1)) and len(table) == 1200
    means = table.drop_nulls().group_by("obs_cluster").agg(pl.col("y1").mean()).sort("obs_cluster")
    assert means["y1"].to_numpy() == pytest.approx(fit.atoms()["mean_y1"].to_numpy(), abs=0.3)


def test_a_fit_prints_well(fit):
    assert "3 group clusters" in repr(fit) and "main populations" in str(fit)
    assert "<table" in fit._repr_html_()


def test_predict_on_the_command_line(cli, fit):
    fit.save("a")
    new = ts.simulate("san", n_features=2, n_groups=12, seed=2).table().reverse()
    new.rename({"y1": "Y1 "}).write_csv("new.csv", separator=";", decimal_comma=True)
    assert cli("predict", "run=a", "data.path=new.csv", "run_dir=b")[0] == 0
    rows = pl.read_csv("b/observations.csv")
    assert rows.columns[:5] == ["row", "group", "obs_cluster", "probability", "log_density"]
    assert rows.columns[5:] == ["obs_metacluster", "metacluster_probability", "stray"]
    assert rows["log_density"].to_numpy() == pytest.approx(fit.predict(new).log_density)
    assert pl.read_csv("b/groups.csv")["known"].sum() == 9
    assert "run is required" in cli("predict", "data.path=new.csv")[1]
    new.drop("y2").write_csv("short.csv")
    assert "no column 'y2'" in cli("predict", "run=a", "data.path=short.csv")[1]


@pytest.mark.parametrize("store", ["null", "s"])
def test_held_out_rows_are_left_out_and_scored(cli, truth, store):
    table = truth.table().sample(fraction=1, shuffle=True, seed=0)
    table.write_csv("rows.csv")
    keys = (
        "data.path=rows.csv",
        "data.group=group",
        "data.keep=[true_cluster]",
        f"data.store={store}",
    )
    cli("train", *keys, "data.holdout=0.2", "output.report=false", "run_dir=a")
    fitted, held = pl.read_csv("a/observations.csv"), pl.read_csv("a/heldout.csv")
    assert sorted([*fitted["row"], *held["row"]]) == list(range(450)) and 60 < len(held) < 120
    for part in fitted, held:
        assert part["true_cluster"].equals(table["true_cluster"].gather(part["row"]))
        assert ari(part["obs_cluster"], part["true_cluster"]) == 1
    score = json.loads(Path("a/summary.json").read_text())["heldout_log_density"]
    assert score == pytest.approx(held["log_density"].mean())
    curve = [event.value for event in events("a").Scalars("heldout/log_density")]
    assert len(curve) > 1 and curve[-1] == pytest.approx(score, abs=0.02)
    assert events("a").Scalars("result/heldout_log_density")[0].value == pytest.approx(score)


def test_features_are_matched_by_name_in_files_and_stores(cli, fit, truth):
    fit.save("a")
    truth.table().with_columns(u="y1", v="y2").write_csv("rows.csv")
    table = "data.path=rows.csv", "data.group=group"
    cli("prepare", *table, "data.features=[v,y2,y1]", "data.store=s")
    expected = fit.predict("rows.csv").log_density
    same = ["data.path=s"], [*table, "data.features=[y2,y1]"], [*table, "data.features=[u,v]"]
    for i, keys in enumerate(same):
        assert cli("predict", "run=a", *keys, f"run_dir=2024_0{i}")[0] == 0
        assert pl.read_csv(f"2024_0{i}/observations.csv")[
            "log_density"
        ].to_numpy() == pytest.approx(expected)
    assert "in that order" in cli("predict", "run=a", *table, "data.features=[y2,u]")[1]
    cli("prepare", "data.path=rows.csv", "data.group=true_cluster", "data.store=other")
    assert "prepared with data.group" in cli("predict", "run=a", "data.path=other")[1]


def test_prediction_reads_a_file_as_the_fit_was_told_to(tmp_path):
    text = "g\ty\n" + "".join(f"Łódź\t{i}.234\n" for i in range(1, 9))
    (tmp_path / "a.tsv").write_text(text, encoding="cp1250")
    (tmp_path / "b.tsv").write_text(text, encoding="utf-8")
    data = ts.read_table(tmp_path / "a.tsv", "g", decimal="comma", encoding="cp1250")
    fit = ts.fit(ts.FiSAN(), data, QUICK)
    for name in "a.tsv", "b.tsv":
        assert fit.predict(tmp_path / name).groups().equals(fit.predict(data).groups())
