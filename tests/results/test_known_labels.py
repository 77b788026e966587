"""Populations that take their names, and their borders, from some labelled rows."""

import numpy as np
import polars as pl
import pytest
from helpers import QUICK, ari
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import torchsan as ts

N = 6000
# The first two touch, so that only labels can part them.
CENTRES = np.array([[0, 0, 0], [2, 0, 0], [0, 9, 0], [0, 0, 9], [9, 9, 9]])
NAMES = np.array(["naive", "memory", "B", "NK", "mono"])


def cells(shares=(0.3, 0.25, 0.2, 0.15, 0.1), seed=0):
    rng = np.random.default_rng(seed)
    truth = rng.choice(5, N, p=shares)
    return CENTRES[truth] + rng.normal(size=(N, 3)), rng.integers(10, size=N), NAMES[truth]


def fitted(values, groups, labels, **options):
    return ts.fit(ts.FiSAN(), ts.GroupedData(values, groups, labels=labels, **options), QUICK)


def populations(result):
    return result.observations()["population"].to_numpy().astype(str)


def test_two_labelled_groups_label_the_others_as_well_as_a_discriminant_analysis(tmp_path):
    values, groups, truth = cells()
    known = groups < 2
    fit = fitted(values, groups, np.where(known, truth, ""))
    found, chances = populations(fit), fit.observations()["metacluster_probability"].to_numpy()
    assert (found[known] == truth[known]).all() and (chances[known] == 1).all()
    peer = LinearDiscriminantAnalysis().fit(values[known], truth[known])
    right = (found == truth)[~known]
    assert right.mean() > peer.score(values[~known], truth[~known]) - 0.01
    assert chances[~known].mean() == pytest.approx(right.mean(), abs=0.02)
    fit.save(tmp_path)
    assert (loaded := ts.load(tmp_path)).observations().equals(fit.observations())
    values, groups, truth = cells(seed=1)
    assert np.mean(populations(loaded.predict(ts.GroupedData(values, groups))) == truth) > 0.89


@pytest.mark.parametrize("absent", ["NK", "mono"])
def test_a_population_with_no_labels_comes_back_unnamed(absent):
    values, groups, truth = cells()
    known = (np.arange(N) % 30 == 0) & (truth != absent)
    found = populations(fitted(values, groups, np.where(known, truth, None)))
    assert len(set(found)) == 5
    assert ari(np.char.startswith(found, "unnamed"), truth == absent) > 0.99


def test_ten_labels_of_each_do_not_make_a_large_population_look_unlabelled():
    values, groups, truth = cells((0.02, 0.02, 0.9, 0.03, 0.03))
    known = pl.DataFrame({"x": truth}).select(pl.int_range(pl.len()).over("x") < 10).to_series()
    found = populations(fitted(values, groups, np.where(known, truth, "")))
    assert set(found) == set(NAMES) and np.mean(found == truth) > 0.98


def test_one_label_may_cover_two_hills_with_another_between():
    rng = np.random.default_rng(0)
    hills = rng.integers(3, size=N)
    truth, values = np.where(hills == 1, "middle", "ends"), 8.0 * hills + rng.normal(size=N)
    fit = fitted(values, np.arange(N) % 5, np.where(np.arange(N) < 600, truth, ""))
    assert np.mean(populations(fit) == truth) > 0.99
    unknown = fit.cut(split="ends").observations()["metacluster_probability"].is_null()
    assert np.array_equal(unknown, populations(fit) == "ends")


def test_with_gaps_and_a_category():
    values, groups, truth = cells()
    values = np.column_stack([values, truth == "memory"])
    values[::7, 1] = np.nan
    fit = fitted(values, groups, np.where(groups < 2, truth, ""), missing="marginalize")
    assert np.mean(populations(fit) == truth) > 0.95


@pytest.mark.parametrize(
    ("labels", "said"), [([""] * N, "No row has a label"), (range(N), "6,000 different labels")]
)
def test_useless_labels_are_refused(labels, said):
    with pytest.raises(ts.InputError, match=said):
        ts.GroupedData(*cells()[:2], labels=list(labels))


@pytest.mark.slow
def test_a_folder_in_which_only_some_files_were_gated(cli, tmp_path):
    values, groups, truth = cells()
    table = pl.DataFrame(values, list("abc")).with_columns(
        gate=np.searchsorted(sorted(NAMES), truth)
    )
    (tmp_path / "samples").mkdir()
    for group in range(10):
        own = table.filter(groups == group)
        (own if group in (3, 4) else own.drop("gate")).write_csv(f"samples/{group}.csv")
    keys = "data.path=samples", "data.layout=files", "data.labels=gate", "data.store=store"
    status, printed = cli("train", *keys, "data.holdout=0.1", "inference.effort=0.1", "run_dir=a")
    assert status == 0 and "features: a, b, c\n" in printed, printed
    rows = pl.read_csv("a/observations.csv").drop_nulls("gate")
    assert set(rows["group"]) == {3, 4} and (rows["gate"].cast(int) == rows["population"]).all()
    assert cli("predict", "run=a", "data.path=samples/0.csv", "run_dir=b")[0] == 0
    found = pl.read_csv("b/observations.csv")["population"].cast(int)
    assert (found == table.filter(groups == 0)["gate"]).mean() > 0.88
