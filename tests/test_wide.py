"""The default for wide data, and an answer that a person can read."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import ari
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

import torchsan as ts
from torchsan.estimator import GroupedMixture

BRIEF = ts.CAVI(effort=0.1)
WORDS = np.array(["goal striker", "election senate", "<b>guitar</b> album"])


def documents(seed, width=100):
    """Thirty groups of two kinds. Each row is on one of three topics."""
    rng, groups = np.random.default_rng(seed), np.arange(900) % 30
    topics = np.where(rng.random(900) < 0.3, 2, groups % 2)
    centres = np.random.default_rng(0).normal(size=(3, width))
    vectors = (centres[topics] + rng.normal(size=(900, width))).astype(np.float16)
    texts = [f"the {WORDS[topic]} was in row{seed}x{i}" for i, topic in enumerate(topics)]
    return pl.DataFrame({"g": groups + 100 * seed, "x": vectors, "text": texts}), topics


@pytest.fixture(scope="module")
def fit():
    return ts.fit(ts.FiSAN(), ts.read_table(documents(0)[0], "g", keep="text"), BRIEF)


def test_it_fits_scikit_learns_components_of_the_standardized_features_and_says_so(fit):
    table, topics = documents(0)
    assert fit.model.kernel.name == "diagonal" and len(fit.feature_names) == 30
    assert sum("principal components" in note and "ELBO" in note for note in fit.notes) == 1
    assert ari(fit.obs_metaclusters, topics) == ari(fit.group_metaclusters, np.arange(30) % 2) == 1
    expected = PCA(2).fit_transform(scale(table["x"].to_numpy().astype(float)))
    np.testing.assert_allclose(
        abs(fit.corrected(table)["PC1", "PC2"].to_numpy()), abs(expected), 0.01, 0.1
    )


def test_arrays_in_any_units_give_the_same_answer_and_predict_alike(fit):
    table, new = documents(0)[0], documents(1)[0]
    units = 2.0 ** np.arange(-50, 50)
    data = ts.GroupedData(table["x"].to_numpy() * units, table["g"])
    other = ts.fit(ts.FiSAN(), data, BRIEF)
    assert np.array_equal(other.obs_metaclusters, fit.obs_metaclusters)
    found = other.predict(ts.GroupedData(new["x"].to_numpy() * units, new["g"]))
    assert np.array_equal(found.obs_metaclusters, fit.predict(new).obs_metaclusters)
    assert all(" y" in text and "PC" not in text for text in other.descriptions(of="populations"))
    assert other.label(table)["obs_metacluster"].to_list() == other.obs_metaclusters.tolist()
    with pytest.raises(ts.InputError, match="made from arrays"):
        other.predict(new)


def test_a_kernel_or_components_of_the_users_are_obeyed():
    table = documents(0, 70)[0]
    given = ts.fit(ts.FiSAN(kernel=ts.kernels.Diagonal()), ts.read_table(table, "g"), BRIEF)
    assert len(given.feature_names) == 70
    asked = ts.fit(ts.FiSAN(), ts.read_table(table, "g", components=3), BRIEF)
    assert asked.model.kernel.name == "gaussian" and len(asked.feature_names) == 3


@pytest.mark.parametrize("case", ["components already", "gaps"])
def test_features_that_cannot_be_reduced_are_fitted_as_they_are(case):
    table, topics = documents(0, 70)
    values = table["x"].to_numpy().astype(float)
    if case == "gaps":
        values[::9, 3] = np.nan
    else:
        values = PCA().fit_transform(values)
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, table["g"], missing="marginalize"), BRIEF)
    assert fit.model.kernel.name == "diagonal" and len(fit.feature_names) == 70
    assert ari(fit.obs_metaclusters, topics) > 0.98


def test_examples_are_distinct_rows_of_their_sets_with_the_words_that_mark_them(fit):
    table, topics = documents(0)
    examples = fit.examples(4)
    assert examples["text"].equals(table["text"].gather(examples["row"]))
    of_rows = examples.drop_nulls("obs_metacluster")
    assert len(of_rows) == of_rows["row"].n_unique() == 12
    assert of_rows["obs_metacluster"].to_list() == fit.obs_metaclusters[of_rows["row"]].tolist()
    expected = ["goal, striker", "election, senate", "album, guitar"]
    assert of_rows["words"].to_list() == [expected[topic] for topic in topics[of_rows["row"]]]
    assert sorted(fit.descriptions(of="kinds")) == sorted(expected[:2])
    with pytest.raises(ts.InputError, match="n=0"):
        fit.examples(0)


def test_the_first_example_is_central_and_the_others_vary():
    values = np.r_[np.random.default_rng(0).normal(size=500), np.zeros(40)]
    fit = ts.fit(ts.FiSAN(max_obs_clusters=1), ts.GroupedData(values, np.arange(540) % 5), BRIEF)
    chosen = values[fit.examples(3).drop_nulls("obs_metacluster")["row"]]
    assert abs(chosen[0] - values.mean()) < 0.01 and abs(chosen).max() < 0.2
    assert np.diff(np.sort(chosen)).min() > 0.02


@pytest.mark.parametrize(("design", "obs"), [("nested", 6), ("nested", 3), ("realistic", 4)])
def test_a_rows_probability_of_its_population_is_the_one_that_predict_gives(design, obs, cli):
    table = ts.simulate(design, n_groups=16, separation=2.5).table()
    table.write_csv("rows.csv")
    keys = "data.path=rows.csv data.group=group inference.effort=0.1 output.report=false"
    assert cli("train", *keys.split(), f"metaclusters.obs={obs}", "run_dir=a")[0] == 0
    found = pl.read_csv("a/observations.csv")["metacluster_probability"]
    expected = ts.load("a").predict(table).observations()["metacluster_probability"]
    assert found.min() < 0.7 and (found - expected).abs().mean() < 0.005


@pytest.mark.slow
def test_every_command_follows_and_texts_are_handed_on_only_on_request(cli):
    for seed in 0, 1:
        table = documents(seed)[0]
        table.drop("x").write_csv(f"{seed}.csv")
        np.save(f"{seed}.npy", table["x"].to_numpy())
    keys = "data.path=0.csv data.vectors=0.npy data.group=g data.keep=text data.holdout=0.1"
    status, said = cli("train", *keys.split(), "inference.effort=0.1", "run_dir=a")
    assert status == 0 and "goal, striker" in said and "the goal striker was in" in said
    assert not json.loads(Path("a/summary.json").read_text())["warnings"]
    assert cli("cut", "run=a", "output.examples=true", "run_dir=quoting")[0] == 0
    for run in "a", "quoting":
        for file in Path(run, "report.html"), *Path(run).glob("events.*"):
            assert (b"striker" in file.read_bytes()) == (run == "quoting")
    assert "<b>guitar" not in Path("quoting/report.html").read_text()
    assert cli("export", "run=a", "run_dir=model")[0] == 0
    new = "data.path=1.csv", "data.vectors=1.npy"
    commands = ["predict", "run=a"], ["predict", "run=model"], ["update", "run=a"]
    for i, command in enumerate([*commands, ["train", "init_from=a", "data.holdout=null"]]):
        status, said = cli(*command, *new, f"run_dir={i}")
        assert status == 0, said
        assert ari(pl.read_csv(f"{i}/observations.csv")["obs_metacluster"], documents(1)[1]) == 1


def test_the_estimator_takes_a_column_of_vectors_and_predicts_from_it():
    (table, topics), (new, new_topics) = documents(0), documents(1)
    estimator = GroupedMixture(group="g", effort=0.1).fit(table["g", "x"])
    assert ari(estimator.labels_, topics) == ari(estimator.predict(new["g", "x"]), new_topics) == 1


def test_a_table_whose_vectors_came_from_a_file_is_known_by_its_texts():
    table = documents(0, 4)[0].sort("g")
    data = ts.read_table(table.drop("x"), "g", vectors=table["x"].to_numpy(), keep="text")
    fit = ts.fit(ts.FiSAN(), data, BRIEF)
    assert fit.label(table)["obs_metacluster"].to_list() == fit.obs_metaclusters.tolist()
    with pytest.raises(ts.InputError, match="reordered"):
        fit.label(table.sort("g", "text"))
