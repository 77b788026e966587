"""An empty cell is the same in a feature, a label, a group, a batch and a sample sheet."""

import numpy as np
import polars as pl
import pytest
from tables import table

import torchsan as ts

ROWS = table()
N = len(ROWS)
EMPTY = [("NA", {}), ("null", {}), ("#N/A", {}), ("-9", {"missing_codes": [-9]})]
each_spelling = pytest.mark.parametrize(("cell", "keys"), EMPTY)


@pytest.fixture
def saved(tmp_path):
    def save(rows, name="rows.csv"):
        rows.write_csv(tmp_path / name)
        return tmp_path / name

    return save


def every_third(cell, *others):
    return pl.Series([cell, *others][: len(others) + 1] * N)[:N]


@each_spelling
def test_in_labels_and_levels(cell, keys, saved):
    path = saved(ROWS.with_columns(kind=every_third(cell, "T", "B")))
    labels = ts.read_table(path, "g", labels="kind", **keys).labels
    assert labels.names == ["B", "T"] and (labels.codes < 0).sum() == N // 3
    data = ts.read_table(path, "g", ["kind"], missing="marginalize", **keys)
    assert data.level_names == {"kind": ["B", "T"]} and np.isnan(data.values).sum() == N // 3


@each_spelling
def test_in_groups_and_batches(cell, keys, saved):
    path = saved(ROWS.with_columns(day=every_third(cell, "a", "b")))
    with pytest.raises(ts.InputError, match="40 with an empty group"):
        ts.read_table(path, "day", **keys)
    assert ts.read_table(path, "day", missing="drop", **keys).group_names.to_list() == ["a", "b"]
    with pytest.raises(ts.InputError, match="The batch 'day' is empty"):
        ts.read_table(path, "g", batch="day", **keys)
    assert ts.read_table(path, "day", keep_na=True).n_groups == 3


@each_spelling
def test_in_a_sample_sheet(cell, keys, saved):
    sheet = {
        "g": ROWS["g"].unique().sort(),
        "ill": [cell, "y", "n"] * 2,
        "age": [cell, "7", "30"] * 2,
    }
    path = saved(pl.DataFrame(sheet), "sheet.csv")
    facts = ts.read_table(ROWS, "g", sample_sheet=path, **keys).facts
    assert facts["ill"].to_list() == [None, "y", "n"] * 2
    assert facts["age"].to_list() == [None, 7, 30] * 2


@pytest.mark.parametrize("store", [None, "store"])
def test_namibia_among_countries_is_a_group_even_in_a_file_of_its_own(saved, tmp_path, store):
    (tmp_path / "rows").mkdir()
    for i, country in enumerate(["NA", "ZA", "BW", "DE"]):
        saved(ROWS.with_columns(g=pl.lit(country)), f"rows/{i}.csv")
    sheet = saved(pl.DataFrame({"g": ["NA", "ZA"], "coast": ["y", "NA"]}), "sheet.csv")
    data = ts.read_table(
        tmp_path / "rows", "g", sample_sheet=sheet, store=store and tmp_path / store
    )
    assert data.group_names.to_list() == ["NA", "ZA", "BW", "DE"]
    assert data.facts.rows() == [("NA", "y"), ("ZA", None)]


def test_na_among_states_is_empty(saved):
    with pytest.raises(ts.InputError, match=r"empty group.*keep_na=true"):
        ts.read_table(saved(ROWS.with_columns(g=every_third("NA", "CA", "GA", "TX", "PA"))), "g")


def test_a_code_within_a_numbering_is_a_label():
    rows = ROWS.with_columns(g=every_third(98, 99, 100))
    assert ts.read_table(rows, "g", missing_codes=[99]).n_groups == 3


def test_typed_text_is_text():
    assert ts.read_table(ROWS.with_columns(g=every_third("NA", "a", "b")), "g").n_groups == 3


def test_known_labels_that_look_the_same_are_named():
    rows = ROWS.with_columns(known=np.resize(["NK", "nk", "T"], N))
    assert (
        "different populations: 'NK' and 'nk'" in ts.read_table(rows, "g", labels="known").notes[-1]
    )
