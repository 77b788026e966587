"""A folder gives one table, whatever the order, format and column types of its files."""

import datetime
import json

import numpy as np
import polars as pl
import pyarrow.parquet
import pytest
from tables import by_row, table

import torchsan as ts

ROWS = table()
HALVES = ROWS[:60], ROWS[60:]
WRITERS = {"csv": "write_csv", "parquet": "write_parquet", "arrow": "write_ipc_stream"}
each_order = pytest.mark.parametrize("order", [1, -1])
each_format = pytest.mark.parametrize("suffix", WRITERS)


def shards(folder, parts, suffix="parquet"):
    folder.mkdir(parents=True, exist_ok=True)
    for i, part in enumerate(parts):
        getattr(part, WRITERS[suffix])(folder / f"part-{i}.{suffix}")
    return folder


@each_order
@each_format
@pytest.mark.parametrize("named", [None, ["y1", "y2"]])
@pytest.mark.parametrize("how", ["absent", "null"])
def test_a_column_that_one_shard_lacks_has_gaps_there(tmp_path, order, suffix, named, how):
    short = HALVES[0].drop("y2") if how == "absent" else HALVES[0].with_columns(y2=None)
    shards(tmp_path, [short, HALVES[1]][::order], suffix)
    with pytest.raises(ts.InputError, match="60 with a missing or infinite 'y2'"):
        ts.read_table(tmp_path, "g", named)
    data = ts.read_table(tmp_path, "g", named, missing="marginalize")
    assert data.feature_names == ("y1", "y2") and np.isnan(data.values).sum(0).tolist() == [0, 60]
    assert np.nansum(data.values[:, 1]) == pytest.approx(HALVES[1]["y2"].sum())


@each_order
def test_text_that_one_shard_lacks_is_still_text(tmp_path, order):
    shards(tmp_path, [HALVES[0], HALVES[1].with_columns(pay=pl.lit("card"), note=1)][::order])
    data = ts.read_table(tmp_path, "g", ["y1", "pay"], keep=["note"], missing="marginalize")
    assert data.level_names == {"pay": ["card"]} and data.kept.collect()["note"].sum() == 60
    with pytest.raises(ts.InputError, match="has no column 'y3'"):
        ts.read_table(tmp_path, "g", ["y3"])


@each_order
def test_whole_numbers_name_one_group_however_they_are_spelt(tmp_path, order):
    rows = ROWS.with_columns(g=pl.int_range(len(ROWS)) % 4 + 100)
    shards(tmp_path, [rows[:60], rows[60:].cast({"g": float})][::order], "csv")
    assert ts.read_table(tmp_path, "g").group_names.to_list() == ["100", "101", "102", "103"]


@each_order
def test_a_version_number_keeps_its_point(tmp_path, order):
    parts = [ROWS.with_columns(g=pl.lit(version)) for version in ("1.0", "1", "1.1")]
    data = ts.read_table(shards(tmp_path, parts[::order], "csv"), "g")
    assert sorted(data.group_names) == ["1", "1.0", "1.1"]


@pytest.mark.parametrize(
    "ids", [pl.Series([2.0**53]), pl.Series([2.0**24], dtype=pl.Float32), pl.Series(["1.577E+18"])]
)
def test_identifiers_that_were_rounded_are_refused(ids):
    with pytest.raises(ts.InputError, match="may have merged"):
        ts.read_table(ROWS.with_columns(g=pl.lit(ids).first()), "g")


@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_shard_with_no_columns_has_no_rows(tmp_path, place):
    parts = [*HALVES[:place], pl.DataFrame(), *HALVES[place:]]
    assert by_row(ts.read_table(shards(tmp_path, parts), "g")) == by_row(ts.read_table(ROWS, "g"))


@each_format
def test_partitions_add_a_column_in_any_format(tmp_path, suffix):
    for (name,), part in ROWS.group_by("g"):
        shards(tmp_path / f"g={name}", [part.drop("g")], suffix)
    assert by_row(ts.read_table(tmp_path, "g")) == by_row(ts.read_table(ROWS, "g"))
    shards(tmp_path / "g=__HIVE_DEFAULT_PARTITION__", [ROWS.drop("g")], suffix)
    with pytest.raises(ts.InputError, match=r"empty group.*g=__HIVE_DEFAULT_PARTITION__/part-0"):
        ts.read_table(tmp_path, "g")


def test_sparks_far_dates_are_kept(tmp_path):
    rows = ROWS.with_columns(until=(end := datetime.datetime(9999, 12, 31))).to_arrow()
    pyarrow.parquet.write_table(
        rows, tmp_path / "a.parquet", use_deprecated_int96_timestamps=True, store_schema=False
    )
    assert set(ts.read_table(tmp_path, "g", keep=["until"]).kept.collect()["until"]) == {end}


def test_a_row_of_dashes_for_units_is_skipped(tmp_path):
    header, body = ROWS.write_csv().split("\n", 1)
    (tmp_path / "a.csv").write_text(f"{header}\n,-,-\n{body}")
    assert by_row(ts.read_table(tmp_path, "g")) == by_row(ts.read_table(ROWS, "g"))


def saved_dataset(folder):
    shards(folder, HALVES, "arrow")
    ROWS.write_ipc_stream(folder / "cache-709de291.arrow")
    files = [{"filename": f"part-{i}.arrow"} for i in range(2)]
    (folder / "state.json").write_text(json.dumps({"_data_files": files}))
    (folder / "dataset_info.json").write_text("{}")


def test_a_hugging_face_dataset_is_its_listed_files_of_one_split(tmp_path):
    for splits in ["train"], ["train", "test"]:
        saved_dataset(tmp_path / splits[-1])
        (tmp_path / "dataset_dict.json").write_text(json.dumps({"splits": splits}))
        assert ts.read_table(tmp_path / splits[-1], "g").n_rows == len(ROWS)
        assert len(splits) > 1 or ts.read_table(tmp_path, "g").n_rows == len(ROWS)
    with pytest.raises(ts.InputError, match=r"2 splits.*data.path=\S*train or data.path=\S*test"):
        ts.read_table(tmp_path, "g")


def test_the_splits_of_a_dataset_from_the_hub_are_not_merged(tmp_path):
    about = {"info": {"features": {"label": {"names": ["a", "b"], "_type": "ClassLabel"}}}}
    rows = ROWS.with_columns(label=pl.int_range(len(ROWS)) % 2).to_arrow()
    rows = rows.replace_schema_metadata({"huggingface": json.dumps(about)})
    (tmp_path / "data").mkdir()
    for split in "train", "test":
        pyarrow.parquet.write_table(rows, tmp_path / "data" / f"{split}-00000-of-00001.parquet")
    with pytest.raises(ts.InputError, match="2 splits") as asked:
        ts.read_table(tmp_path, "g")
    data = ts.read_table(str(asked.value).split("data.path=")[-1].rstrip(".'"), "g")
    assert (data.n_rows, data.feature_names) == (len(ROWS), ("y1", "y2"))


def test_a_folders_key_is_a_feature_only_if_it_is_named(tmp_path):
    for day in 1, 2:
        shards(tmp_path / f"day={day}", [ROWS])
    data = ts.read_table(tmp_path, "g")
    assert data.feature_names == ts.read_table(ROWS, "g").feature_names
    assert "keys of folders: day" in " ".join(data.notes) and "day=2/" in " ".join(data.notes)
    assert set(ts.read_table(tmp_path, "g", "day").values[:, 0]) == {1, 2}
