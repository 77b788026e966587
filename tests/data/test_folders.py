"""Folders in which each file is a group."""

import os
from pathlib import Path

import polars as pl
import pytest
from tables import QUICK, assert_same_fit, by_row, one_file_a_group, table

import torchsan as ts

ROWS = table()


@pytest.fixture
def folder(tmp_path):
    return one_file_a_group(ROWS, tmp_path / "samples")


@pytest.mark.parametrize("store", [None, "store"])
def test_a_folder_gives_the_fit_of_one_table(folder, tmp_path, store):
    other = pl.read_csv(folder / "s3.csv").select(pl.col("y2").alias(" Y2"), "y1", note=pl.lit("a"))
    other.write_parquet(folder / "s3.parquet")
    (folder / "s3.csv").unlink()
    data = ts.read_table(folder, layout="files", store=store and tmp_path / store)
    assert_same_fit(data, ts.read_table(ROWS, "g"))
    assert data.kept.collect()["file_row"].to_list() == [*range(20)] * 6


def test_equal_stems_stay_apart(tmp_path):
    names = ["x/day1/a.csv", "y/day1/a.csv", "x/day1/b.1.csv", "x/c.csv", "x/c.tsv", "x/Total.csv"]
    names += ["x/day1/d.csv", "x/day2/d.csv"]
    for number, name in enumerate(names):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"y\n{number}\n")
    labels, values = by_row(ts.read_table(tmp_path, layout="files"))
    expected = ["x/day1/a", "y/day1/a", "b.1", "c.csv", "c.tsv", "Total", "day1/d", "day2/d"]
    assert [labels[values.index([number])] for number in range(8)] == expected


@pytest.mark.parametrize("odd", ["s0", "s4"])
def test_a_mismatch_is_named_whichever_file_comes_first(folder, odd):
    rows = pl.read_csv(path := folder / f"{odd}.csv")
    rows.drop("y2").write_csv(path)
    with pytest.raises(ts.InputError, match=rf"{odd}.csv lacks 'y2', which s\d.csv has"):
        ts.read_table(folder, layout="files")
    rows.with_columns(y3=0.5).write_csv(path)
    with pytest.raises(ts.InputError, match=f"lacks 'y3', which {odd}.csv has"):
        ts.read_table(folder, layout="files")
    assert ts.read_table(folder, features=["y1", "y2"], layout="files").n_rows == len(ROWS)


def test_a_file_with_no_rows_is_named(folder):
    (folder / "s0.csv").write_text("y1,y2\n")
    data = ts.read_table(folder, layout="files")
    assert data.n_groups == 5 and "no rows, so they are left out: s0.csv" in " ".join(data.notes)


def test_the_layouts_do_not_mix(folder):
    for source, options in (folder, {"group": "y1", "layout": "files"}), (folder, {}):
        with pytest.raises(ts.InputError, match=r"data\.layout=files"):
            ts.read_table(source, **options)
    with pytest.raises(ts.InputError, match="for a folder or a glob"):
        ts.read_table(ROWS, layout="files")


def test_a_fit_of_either_layout_predicts_the_other(folder):
    by_file = ts.fit(
        ts.FiSAN(), ts.read_table(folder, layout="files", transform="standardize"), QUICK
    )
    long = ts.fit(ts.FiSAN(), ts.read_table(ROWS, "g", transform="standardize"), QUICK)
    expected = long.predict(ROWS).log_density
    for found in (
        by_file.predict(folder),
        by_file.predict(ROWS, group="g"),
        long.predict(folder, layout="files"),
    ):
        assert found.known.all() and found.log_density == pytest.approx(expected)


@pytest.mark.slow
def test_every_command_takes_a_folder(folder, cli):
    assert cli("prepare", f"data.path={folder}", "data.layout=files", "data.store=store")[0] == 0
    quick = "inference.effort=0.1", "output.report=false"
    assert cli("train", "data.path=store", *quick, "run_dir=run")[0] == 0
    assert cli("predict", "run=run", f"data.path={folder}/s2.csv", "run_dir=new")[0] == 0
    rows = pl.read_csv(Path("new/observations.csv"))
    assert set(rows["group"]) == {"s2"} and rows["file_row"].to_list() == [*range(20)]


def test_names_that_are_not_utf8_stay_apart(tmp_path):
    for name in b"\xe9.csv", b"\xe8.csv":
        (tmp_path / os.fsdecode(name)).write_text("y\n1\n")
    assert ts.read_table(tmp_path, layout="files").group_names.to_list() == [r"\xe8", r"\xe9"]
