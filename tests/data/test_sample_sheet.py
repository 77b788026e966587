from pathlib import Path

import pandas as pd
import polars as pl
import pytest
from tables import QUICK, one_file_a_group, table

import torchsan as ts

ROWS = table()
SHEET = """\
group;sample;age;code;probability
ill;s5;61,5;007;a
ill;s1;40;12;b
well;s0;;3;c
well;s0;;3;c
well;s9;33;4;d
"""


def facts(data):
    return {label: tuple(rest) for label, *rest in data.facts.rows()}


@pytest.mark.slow
def test_its_columns_follow_the_results_through_every_command(cli):
    folder = one_file_a_group(ROWS, Path("samples"))
    (folder / "sheet.csv").write_text(SHEET)
    keys = "data.path=samples", "data.layout=files", "data.sample_sheet=samples/sheet.csv"
    status, said = cli("prepare", *keys, "data.store=store")
    assert status == 0 and "no row for 3 groups: 's2', 's3', 's4'" in said and "of it: 's9'" in said
    (folder / "sheet.csv").write_text(SHEET.replace("40", "41"))
    quick = "inference.effort=0.1", "data.holdout=0.1", "run_dir=run"
    assert cli("train", "data.path=store", *quick)[0] == 0
    assert (
        cli("cut", "run=run", "metaclusters.groups=2", "output.report=false", "run_dir=cut")[0] == 0
    )
    assert cli("predict", "run=run", *keys, "run_dir=new")[0] == 0
    for run in "run", "cut", "new":
        groups = pl.read_csv(f"{run}/groups.csv", schema_overrides={"code": pl.String})
        assert groups.columns[-4:] == ["input_group", "age", "code", "input_probability"]
        assert groups["age"].to_list() == [None, 41, None, None, None, 61.5]
        assert groups["code"].to_list() == ["3", "12", None, None, None, "007"]


def test_files_may_be_named_with_their_suffixes_and_folders(tmp_path):
    for day in "day1", "day2":
        one_file_a_group(ROWS[:20], tmp_path / day)
    one_file_a_group(ROWS[20:40], tmp_path)
    sheet = {"n": [1, 2, 3], "file": ["C:\\lab\\day2\\s0.csv", "day1/s0", "s1.fcs"]}
    data = ts.read_table(tmp_path, layout="files", sample_sheet=sheet)
    assert facts(data) == {"day2/s0": (1,), "day1/s0": (2,), "s1": (3,)}


def test_a_group_of_several_columns_and_an_index_are_keys():
    rows = {"site": ["a", "a", "b"], "unit": [1, 2, 1], "y": [0.5, 1.5, 2.5]}
    sheet = pd.DataFrame({"Unit": [1.0, 1.0], "site": ["b", "a"], "age": [5, 6]}).set_index("site")
    data = ts.read_table(rows, ["site", "unit"], sample_sheet=sheet)
    assert ts.fit(ts.FiSAN(), data, QUICK).groups()["age"].to_list() == [6, None, 5]


@pytest.mark.parametrize(
    ("sheet", "cause"),
    [
        ({"g": ["s0", "s0"], "age": [1, 2]}, "rows that differ for 's0'"),
        ({"id": ["S0", "S1"], "age": [1, 2]}, "groups are 's0'.* holds 'S0', 'S1'"),
        ({"id": ["s0", "s1"], "twin": ["s1", "s0"]}, r"sample_column: \['id', 'twin'\]"),
        ({"id": []}, "has no rows"),
        ("absent.csv", "no file absent.csv"),
    ],
)
def test_a_join_in_doubt_is_refused(sheet, cause):
    with pytest.raises(ts.InputError, match=cause):
        ts.read_table(ROWS, "g", sample_sheet=sheet)


def test_the_column_of_labels_can_be_named():
    sheet = {"id": ["s0", "s1"], "twin": ["s1", "s0"]}
    data = ts.read_table(ROWS, "g", sample_sheet=sheet, sample_column="twin")
    assert facts(data) == {"s1": ("s0",), "s0": ("s1",)}


def test_accents_in_file_names_match_however_they_are_composed(tmp_path):
    ROWS.drop("g").write_csv(tmp_path / "Zoe\u0308.csv")
    data = ts.read_table(tmp_path, layout="files", sample_sheet={"id": ["Zo\u00eb"], "age": [9]})
    assert facts(data) == {"Zoe\u0308": (9,)}


def test_a_file_of_another_folder_is_not_taken_for_one_of_its_name(tmp_path):
    one_file_a_group(ROWS[:40], tmp_path / "day1")
    for names, expected in (
        (["day1/s0.csv", "day2/s1.csv"], {"s0": (0,)}),
        (["day2/s1.csv", "day1/s1.csv"], {"s1": (1,)}),
        (["D:/old/s0.csv", "D:/old/s1.csv"], {"s0": (0,), "s1": (1,)}),
    ):
        sheet = {"file": names, "n": [0, 1]}
        assert facts(ts.read_table(tmp_path, layout="files", sample_sheet=sheet)) == expected


def test_row_names_are_labels_in_a_frame_and_in_its_file(tmp_path):
    sheet = pd.DataFrame({"state": ["well", "ill", "ill"]}, ["s0", "s1", "s2"])
    sheet.to_csv(path := tmp_path / "sheet.csv")
    for given in sheet, path:
        data = ts.read_table(
            one_file_a_group(ROWS, tmp_path / "s"), layout="files", sample_sheet=given
        )
        assert facts(data) == {"s0": ("well",), "s1": ("ill",), "s2": ("ill",)}


def test_no_name_is_given_twice():
    data = ts.read_table(ROWS, "g", sample_sheet={"g": ["s0"], "group": [1], "input_group": [2]})
    groups = ts.fit(ts.FiSAN(), data, QUICK).groups()
    assert groups["input_group", "input_input_group"].row(0) == (1, 2)
