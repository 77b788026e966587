"""Vectors give the same rows however they are stored, and faulty ones are named."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
import safetensors.torch
import torch

import torchsan as ts
from torchsan.data.grouped import read_like
from torchsan.data.reading import frames

N = 60
MATRIX = np.random.default_rng(0).integers(-40, 40, (N, 5)) / 16  # exact in any precision
GROUPS = (np.arange(N) % 4).tolist()
LISTS = MATRIX.tolist()


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def in_input_order(data):
    return data.values[data.positions]


def table_with(vectors):
    return pa.table({"g": GROUPS, "n_tokens": np.arange(N) % 7 / 3, "x": vectors})


def spark(row, sparse):
    if not sparse:
        return {"type": 1, "values": row}
    indices = np.flatnonzero(row).tolist()
    return {"type": 0, "size": len(row), "indices": indices, "values": [row[i] for i in indices]}


SPARK = [spark(row, i % 3 == 0) for i, row in enumerate(LISTS)]
COLUMNS = {
    "float16": pa.FixedSizeListArray.from_arrays(MATRIX.astype(np.float16).ravel(), 5),
    "float32": pa.array(LISTS, pa.list_(pa.float32())),
    "float64": pa.array(LISTS, pa.large_list(pa.float64())),
    "float32 tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(MATRIX.astype(np.float32)),
    "float64 spark": pa.array(SPARK),
}


@pytest.mark.parametrize("name", COLUMNS)
@pytest.mark.parametrize("form", ["parquet", "arrow", "table", "store"])
def test_a_column_of_vectors_is_the_default_and_keeps_its_precision(name, form, monkeypatch):
    monkeypatch.setattr(frames, "VECTOR_CELLS", 64 * 25)  # several parts, across the row groups
    source = table = table_with(COLUMNS[name])
    if form == "arrow":
        pyarrow.feather.write_feather(table, source := "rows.arrow", chunksize=7)
    elif form != "table":
        pyarrow.parquet.write_table(table, source := "rows.parquet", row_group_size=16)
    data = ts.read_table(source, "g", store="store" if form == "store" else None)
    assert np.array_equal(in_input_order(data), MATRIX) and data.values.dtype == name.split()[0]
    assert data.feature_names == ("x_1", "x_2", "x_3", "x_4", "x_5")
    assert "Left out: n_tokens" in data.notes[0]


def as_json_lines(cells):
    lines = (json.dumps({"g": g, "x": x}) for g, x in zip(GROUPS, cells, strict=True))
    with open("rows.jsonl", "w") as file:  # noqa: PTH123
        file.write("\n".join(lines))
    return "rows.jsonl"


def as_csv(cells):
    pd.DataFrame({"g": GROUPS, "x": cells}).to_csv("rows.csv")
    return "rows.csv"


@pytest.mark.parametrize(
    "make",
    [
        lambda: as_json_lines(LISTS),
        lambda: as_json_lines(SPARK),
        lambda: as_csv(LISTS),
        lambda: as_csv(list(MATRIX)),
        lambda: pd.DataFrame({"g": GROUPS, "x": LISTS}),
        lambda: pd.DataFrame({"g": GROUPS, "x": list(MATRIX.astype(np.float32))}),
        lambda: pd.DataFrame({"g": GROUPS, "x": list(torch.tensor(MATRIX))}),
        lambda: pl.DataFrame({"g": GROUPS, "x": MATRIX}),
        lambda: pl.DataFrame({"g": GROUPS, "x": LISTS, "tokens": [[7] * (1 + g) for g in GROUPS]}),
    ],
)
def test_other_ways_to_store_them_give_the_same_rows(make):
    assert np.array_equal(in_input_order(ts.read_table(make(), "g")), MATRIX)


def test_a_file_for_each_group_may_hold_nothing_else(tmp_path):
    for name, rows in ("a", MATRIX[:20]), ("b", MATRIX[20:]):
        pl.DataFrame({"x": rows}).write_parquet(f"{name}.parquet")
    assert np.array_equal(ts.read_table(tmp_path, layout="files").values, MATRIX)


def test_they_go_beside_other_features_weights_and_transforms():
    table = pl.DataFrame({"g": GROUPS, "x": MATRIX.astype(np.float32) + 3, "w": 0.1, "y": 1 / 3})
    data = ts.read_table(table, "g", ["y", "x"], transform={"x": "log"})
    assert np.array_equal(in_input_order(data), np.c_[[1 / 3] * N, np.log(MATRIX + 3)])
    assert ts.read_table(table, "g", weights="w").values.dtype == np.float32


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ([1.5, 2.0], r"'x' has 2 numbers in row 9 of rows.jsonl, and should have 5"),
        ([], r"1 with a missing or infinite 'x', first in row 9"),
        (None, r"1 with a missing or infinite 'x', first in row 9"),
        ([1.5, None, 0, 0, 0], r"1 with a missing or infinite 'x', first in row 9"),
    ],
)
def test_a_ragged_or_empty_vector_is_named(cell, message):
    path = as_json_lines([*LISTS[:9], cell, *LISTS[10:]])
    with pytest.raises(ts.InputError, match=message):
        ts.read_table(path, "g")
    if "missing" in message:
        kept = ts.read_table(path, "g", missing="drop")
        assert np.array_equal(in_input_order(kept), np.delete(MATRIX, 9, 0))


def test_what_is_ambiguous_or_was_cut_short_is_refused():
    with pytest.raises(ts.InputError, match=r"data.features=x or data.features=z"):
        ts.read_table(pl.DataFrame({"g": GROUPS, "x": MATRIX, "z": MATRIX}), "g")
    with pytest.raises(ts.InputError, match=r"printed with '...'"):
        ts.read_table(as_csv(list(np.tile(MATRIX, 400))), "g")


SAVERS = {
    "v.npy": lambda path: np.save(path, np.asfortranarray(MATRIX, np.float16)),
    "v.pt": lambda path: torch.save(torch.tensor(MATRIX).bfloat16(), path),
    "v.pth": lambda path: torch.save({"ids": torch.arange(N), "x": torch.tensor(MATRIX)}, path),
    "v.safetensors": lambda path: safetensors.torch.save_file({"x": torch.tensor(MATRIX)}, path),
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_matrix_file_is_matched_to_the_rows_of_all_shards_before_any_is_dropped(name):
    SAVERS[name](name)
    table = pl.DataFrame({"g": [None, *GROUPS[1:]], "n_tokens": np.arange(N) % 7 / 3})
    table[:25].write_csv("part1.csv")
    table[25:].write_csv("part2.csv")
    data = ts.read_table("part*.csv", "g", vectors=name, missing="drop")
    assert np.array_equal(in_input_order(data), MATRIX[1:])


def test_a_matrix_must_suit_its_table_and_a_store_follows_it():
    pl.DataFrame({"g": GROUPS}).write_csv("rows.csv")
    faults = {"59 vectors": MATRIX[1:], "has 60 rows": np.tile(MATRIX, (2, 1)), "shape": MATRIX[0]}
    for message, matrix in faults.items():
        with pytest.raises(ts.InputError, match=message):
            ts.read_table("rows.csv", "g", vectors=matrix)
    for matrix in MATRIX, -MATRIX:
        np.save("v.npy", matrix)
        data = ts.read_table("rows.csv", "g", vectors="v.npy", store="store")
        assert np.array_equal(in_input_order(data), matrix)
    with pytest.raises(ts.InputError, match=r"with data.vectors"):
        read_like(data.recipe, "rows.csv")


def test_new_vectors_may_come_in_another_way_but_not_in_another_length():
    recipe = ts.read_table(pl.DataFrame({"g": GROUPS, "x": MATRIX}), "g").recipe
    renamed = read_like(recipe, pl.DataFrame({"g": GROUPS, "z": LISTS}), features="z")
    beside = read_like(recipe, pl.DataFrame({"g": GROUPS}), vectors=MATRIX)
    for data in renamed, beside:
        assert np.array_equal(in_input_order(data), MATRIX) and data.feature_names[0] == "x_1"
    with pytest.raises(ts.InputError, match="has 10 numbers in row 0"):
        read_like(recipe, pl.DataFrame({"g": GROUPS, "x": np.tile(MATRIX, 2)}))
    with pytest.raises(ts.InputError, match="the fit has vectors of 5"):
        read_like(recipe, pl.DataFrame({"g": GROUPS}), vectors=MATRIX[:, :4])


def test_a_pattern_names_the_columns_that_have_no_other_use():
    table = pl.DataFrame(MATRIX, ["y[1]", "y[2]", "y3", "z*", "zz"]).with_columns(
        year=pl.Series(GROUPS)
    )
    table.write_csv("rows.csv")
    expected = {"y*": ("y[1]", "y[2]", "y3"), "y[?]": ("y[1]", "y[2]"), "z*": ("z*",)}
    for pattern, names in expected.items():
        data = ts.read_table("rows.csv", "year", pattern, store="store")
        assert data.feature_names == ts.read_table("store", "year", pattern).feature_names == names
        assert read_like(data.recipe, table, features=pattern).feature_names == names
    with pytest.raises(ts.InputError, match=r"no column 'q\*'"):
        ts.read_table(table, "year", "q*")


def test_lists_that_are_no_default_are_named_if_there_is_nothing_else():
    with pytest.raises(ts.InputError, match="'x' is kept"):
        ts.read_table(pl.DataFrame({"g": GROUPS, "x": MATRIX}), "g", keep="x")
    with pytest.raises(ts.InputError, match=r"'x' holds .* one flat list"):
        ts.read_table(as_json_lines(MATRIX[:, None].tolist()), "g")
