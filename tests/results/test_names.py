"""Names, the merges that equal names make, and splits."""

import re

import numpy as np
import polars as pl
import pytest
from helpers import QUICK, ari

import torchsan as ts
from torchsan.metaclusters.naming import Naming

NAMES = {"populations": {0: "T cells", 1: "B cells", 3: "T cells"}, "kinds": {0: "ill", 2: "ill"}}


@pytest.fixture(scope="module", params=["nested", "realistic"])
def table(request):
    """The first is made of atoms, and the second of the second fit's pieces."""
    return ts.simulate(request.param, n_groups=24, group_size=250, n_features=3).table()


@pytest.fixture(scope="module")
def fit(table):
    sheet = {"group": range(24), "kind": ["a", "b"] * 12}
    return ts.fit(ts.FiSAN(), ts.read_table(table, "group", sample_sheet=sheet), QUICK)


@pytest.fixture(scope="module")
def named(fit):
    return fit.cut(names=NAMES)


def test_equal_names_merge_and_the_others_keep_their_numbers(fit, named):
    before = fit.obs_metaclusters
    np.testing.assert_array_equal(named.obs_metaclusters, np.where(before == 3, 0, before))
    before = fit.group_metaclusters
    np.testing.assert_array_equal(named.group_metaclusters, np.where(before == 2, 0, before))
    assert named.n_obs_metaclusters == fit.n_obs_metaclusters - 1
    sizes = named.metaclusters(of="populations")
    assert sizes["n_rows"].to_list() == [
        (named.obs_metaclusters == number).sum() for number in sizes["obs_metacluster"]
    ]
    assert set(sizes["nearest"]) <= set(sizes["obs_metacluster"])


def test_names_reach_every_table(named, table):
    texts = {0: "T cells", 1: "B cells", 2: "unnamed 2", 4: "unnamed 4", 5: "unnamed 5"}
    prediction = named.predict(table)
    for own in (
        *(named.observations(), named.composition(), named.medians(), named.medians(True)),
        *(named.atoms(), named.metaclusters(of="populations"), named.associations()),
        *(prediction.observations(), prediction.composition(), named.label(table)),
        pl.from_pandas(prediction.label(table.to_pandas())),
    ):
        assert own["population"].to_list() == [texts[x] for x in own["obs_metacluster"]]
    for own in named.groups(), prediction.groups(), named.similar_groups("0", 30):
        assert own.columns[-1] == "kind"
        assert (own["kind"] == "ill").to_list() == (own["group_metacluster"] == 0).to_list()
    assert named.groups()["input_kind"].to_list() == ["a", "b"] * 12
    assert named.associations()["n_groups"].max() == 24
    assert "0 T cells" in repr(named) and "0 ill" in named._repr_html_()


def test_a_saved_fit_keeps_them_and_places_new_groups_in_a_merged_kind(named, table, tmp_path):
    named.save(tmp_path)
    found = ts.load(tmp_path).predict(table, all_new=True)
    assert found.groups()["kind"].equals(named.groups()["kind"])
    assert ari(found.obs_metaclusters, named.obs_metaclusters) > 0.99


def test_names_reach_the_figures(named):
    for figure in ts.plots.heatmap(named), ts.plots.composition(named):
        texts = figure.findobj(lambda artist: hasattr(artist, "get_text"))
        assert any("T cells" in text.get_text() for text in texts)


def test_a_split_leaves_the_others_alone(fit, named):
    split = named.cut(split="T cells")
    moved = split.obs_metaclusters != named.obs_metaclusters
    # The number that the merge gave up is not used again.
    assert set(split.obs_metaclusters[moved]) == {fit.n_obs_metaclusters}
    np.testing.assert_array_equal(moved, fit.obs_metaclusters == 3)
    assert split.names()["name"].drop_nulls()[:3].to_list() == ["T cells", "B cells", "T cells 2"]


def test_another_cut_keeps_the_numbers_and_names_that_still_apply(fit, named):
    again = named.cut(obs="auto")
    assert ari(again.obs_metaclusters, fit.obs_metaclusters) == 1
    assert again.observations().filter(fit.obs_metaclusters == 1)["population"][0] == "B cells"


def test_a_set_that_holds_two_named_ones_has_both_names():
    old = Naming((0, 2, 5), ("a", "b", "c"), (False,) * 3, 7)
    order, new = old.inherited(np.array([[0, 0, 9.0], [0, 0, 4], [1, 6, 0]]))
    assert order.tolist() == [2, 1, 0]
    assert new[:2] == ((0, 5, 7), ("a + b", "c", "c 2")) and new.issued == 8


@pytest.mark.parametrize(
    "text",
    [
        "obs_metacluster,name\n0,T\n3,T\n",
        "obs_metacluster;population\r\n0; T \r\n3;T\r\n",
        "Population,Name\n0,T\n3,T\n1,\n",
    ],
)
def test_tables_of_names_as_people_write_them(fit, text, tmp_path):
    (tmp_path / "mine.csv").write_text(text)
    named = fit.cut(names=tmp_path / "mine.csv").observations()
    assert (named["population"] == "T").to_list() == np.isin(fit.obs_metaclusters, [0, 3]).tolist()


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"names": {17: "x"}}, "no population 17 to name"),
        ({"names": {"kinds": {"first": "x"}}}, "not the number"),
        ({"names": pl.DataFrame({"a": [0], "b": ["x"]})}, "needs a column `name`"),
        ({"names": pl.DataFrame({"obs_metacluster": [0, 0], "name": ["x", "y"]})}, "two names"),
        ({"names": "nowhere.csv"}, "no file nowhere.csv"),
        ({"split": "T cell"}, "Did you mean 'T cells'"),
    ],
)
def test_what_cannot_be_done_is_refused(named, changes, said):
    with pytest.raises(ts.InputError, match=re.escape(said)):
        named.cut(**changes)


def test_one_atom_cannot_be_split():
    with pytest.raises(ts.InputError, match="single distribution"):
        ts.fit(ts.FiSAN(), ts.simulate("san").data, QUICK).cut(split=0)


@pytest.mark.slow
def test_the_runs_own_table_is_ready_to_edit(cli, tmp_path):
    assert cli("train", "inference.effort=0.1", "data.holdout=0.1", "run_dir=a")[0] == 0
    table = pl.read_csv("a/names.csv")
    assert table["name"].null_count() == len(table) == 6 + 4
    table.with_columns(name=pl.Series([*"xyxzzz", *"pqrs"])).write_csv("my names.csv")
    status, printed = cli("cut", "run=a", "names=my names.csv", "split=x", "run_dir=b")
    assert status == 0 and "1 y" in printed, printed
    for name in "observations", "heldout", "composition", "obs_metaclusters":
        rows = pl.read_csv(f"b/{name}.csv")["obs_metacluster", "population"]
        assert set(rows.rows()) == {(0, "x"), (1, "y"), (3, "z"), (6, "x 2")}
    assert "<b>x 2</b>" in (tmp_path / "b" / "report.html").read_text()
