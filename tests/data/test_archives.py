"""Partitioned folders, loggers' files, and text that only looks like an empty cell."""

import polars as pl
import pyarrow as pa
import pytest
from tables import by_row, table

import torchsan as ts

ROWS = table()


def test_partitions_count_only_below_the_path_and_are_unescaped(tmp_path):
    rows = pl.DataFrame({"site id": ["a/b", "c d", "c d"], "x": [1.5, 2.5, 3.5]})
    folder = tmp_path / "lr=0.01" / "rows"
    # Some writers escape the key, and some do not.
    for name, part in ("site id=a%2Fb", rows[:1]), ("site%20id=c%20d", rows[1:]):
        (folder / name).mkdir(parents=True)
        part.select("x").write_parquet(folder / name / "part-0.parquet")
    data = ts.read_table(folder, "site id")
    assert data.feature_names == ("x",)
    assert sorted(zip(*by_row(data), strict=True)) == [(g, [x]) for g, x in rows.rows()]


@pytest.mark.parametrize("log", ["_delta_log/0.json", ".hoodie/0", "metadata/v1.metadata.json"])
@pytest.mark.parametrize("path", ["", "*/*.parquet"])
def test_a_table_whose_log_removes_files_is_refused(tmp_path, log, path):
    for file in tmp_path / log, tmp_path / "data" / "a.parquet":
        file.parent.mkdir()
        ROWS.write_parquet(file)
    with pytest.raises(ts.InputError, match="rows that have been deleted"):
        ts.read_table(tmp_path / path, "g")


def test_a_loggers_files_are_known_by_their_first_bytes_and_lose_their_units(tmp_path):
    head = '"TOA5","site","CR1000"\n"y1","y2"\n"Deg C","%"\n"Avg","Smp"\n'
    for (name,), part in ROWS.group_by("g"):
        (tmp_path / f"{name}.dat").write_text(head + part.drop("g").write_csv(include_header=False))
    data = ts.read_table(tmp_path, layout="files")
    assert by_row(data) == by_row(ts.read_table(ROWS, "g"))
    assert any("Skipped the 2 rows of units" in note for note in data.notes)


def test_a_first_row_with_a_stray_word_is_no_row_of_units(tmp_path):
    (path := tmp_path / "a.csv").write_text("g,y\na,high\n" + "a,1.5\n" * 9)
    with pytest.raises(ts.InputError, match=r"high.*row 0"):
        ts.read_table(path, "g")


def test_files_of_an_unknown_suffix_are_named_with_a_glob_that_works(tmp_path):
    ROWS.write_csv(tmp_path / "a.out")
    with pytest.raises(ts.InputError, match=r"a.out.*data.path=.*\*.out"):
        ts.read_table(tmp_path, "g")
    assert ts.read_table(tmp_path / "*.out", "g").n_rows == len(ROWS)


def test_namibia_is_a_level_in_a_typed_file_and_by_a_key_in_text(tmp_path):
    rows = pl.DataFrame({"g": "a", "born": ["NA", "ZA", "NA"]})
    rows.write_parquet(tmp_path / "a.parquet")
    rows.write_csv(tmp_path / "a.csv")
    for name, options in ("a.parquet", {}), ("a.csv", {"keep_na": True}):
        data = ts.read_table(tmp_path / name, "g", "born", **options)
        assert data.level_names == {"born": ["NA", "ZA"]}
    data = ts.read_table(tmp_path / "a.csv", "g", "born", missing="marginalize")
    assert data.level_names == {"born": ["ZA"]} and "data.keep_na" in " ".join(data.notes)


def test_a_nul_character_is_named_with_its_row(tmp_path):
    (path := tmp_path / "a.csv").write_text("g,y\na,1.5\nb\0,2.5\na,3.5\n")
    with pytest.raises(ts.InputError, match=r"row 1 of a.csv holds a NUL"):
        ts.read_table(path, "g")


def test_zstandard_is_unpacked(tmp_path):
    with pa.CompressedOutputStream(str(path := tmp_path / "a.csv.zst"), "zstd") as file:
        file.write(ROWS.write_csv().encode())
    assert by_row(ts.read_table(tmp_path, "g")) == by_row(ts.read_table(ROWS, "g"))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ts.InputError, match=r"a.csv.zst"):
        ts.read_table(path, "g")
