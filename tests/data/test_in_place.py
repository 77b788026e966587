"""Rows that stay in their Parquet or Arrow files, against the same rows sorted in memory."""

import copy
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal

import torchsan as ts
from torchsan.data.holding import sampling
from torchsan.data.holding.counting_sort import sorted_by_group, spaced_rows_of
from torchsan.data.holding.data_warnings import data_warnings, run_length
from torchsan.data.holding.labels import distinct_values
from torchsan.data.reading import frames, in_place

N_ROWS = 9000


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(frames, "PART_CELLS", 1)  # which gives 1,024 rows


def table_of(seed=0):
    rng = np.random.default_rng(seed)
    groups = rng.integers(40, size=N_ROWS)
    return pl.DataFrame(
        {
            "g": [f"group {j}" for j in groups],
            "x": rng.normal(size=N_ROWS),
            "y": rng.lognormal(size=N_ROWS).astype(np.float32),
            "colour": rng.choice(["red", "blue", "green"], N_ROWS),
            "note": np.arange(N_ROWS),
            "age": groups * 1.5,
        }
    )


def write(table, folder, kind="parquet", row_group_size=2500):
    folder.mkdir(exist_ok=True)
    for i, shard in enumerate([table[:5000], table[:0], table[5000:]]):
        if kind == "parquet":
            shard.write_parquet(folder / f"{i}.parquet", row_group_size=row_group_size)
        elif kind == "arrow":
            shard.write_ipc(folder / f"{i}.arrow", compression="lz4")
        else:
            shard.write_ipc_stream(folder / f"{i}.arrow")
    return folder


def beside_values(data):
    columns = []
    data.other_columns(columns.append)
    return columns


def assert_same_rows(data, expected):
    ordered = sorted_by_group(data)
    for name in "values", "offsets", "positions", "row_numbers":
        np.testing.assert_allclose(getattr(ordered, name), getattr(expected, name), rtol=1e-12)
    for found, wanted in zip(beside_values(ordered), beside_values(expected), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9)
    assert data.group_names.to_list() == expected.group_names.to_list()
    assert (data.feature_names, data.notes) == (expected.feature_names, expected.notes)
    assert data.level_names == expected.level_names
    if expected.kept is not None:
        assert_frame_equal(data.kept.collect(), expected.kept.collect())
    if expected.facts is not None:
        assert_frame_equal(data.facts, expected.facts)


@pytest.mark.parametrize("kind", ["parquet", "arrow", "stream"])
@pytest.mark.parametrize(
    "options",
    [
        {"features": ["x", "y"]},
        {"features": ["y", "colour"], "keep": ["note"]},
        {"features": ["x", "y"], "transform": {"x": "standardize", "y": "log"}},
        {"features": ["x", "y"], "transform": {"x": "arcsinh", "y": "minmax_probit"}},
        {"features": ["x", "y"], "transform": {"x": "log"}, "missing": "drop", "keep": ["note"]},
        {"features": ["x"], "weights": "y", "extras": ["note"], "labels": "colour"},
        {"features": ["x"], "describe": ["y"], "transform": "standardize", "batch": "colour"},
        {"features": ["x"], "weights": "y", "transform": "log", "missing": "drop", "batch": "age"},
        {"keep": ["note"]},  # age never varies within a group
    ],
)
def test_the_rows_are_those_that_memory_would_hold(tmp_path, kind, options):
    folder = write(table_of(), tmp_path / "rows", kind)
    data = ts.read_table(folder, "g", in_place=True, **options)
    assert data.unsorted is not None
    assert_same_rows(data, ts.read_table(folder, "g", **options))
    assert {path.suffix for path in tmp_path.rglob("*.*")} <= {".parquet", ".arrow"}


@pytest.mark.parametrize(
    "options",
    [
        {"min_group_size": 225, "keep": ["note"], "describe": ["age"], "extras": ["note"]},
        {"components": 1},
    ],
)
def test_a_part_of_the_rows_or_their_components_are_sorted(tmp_path, options):
    folder = write(table_of(), tmp_path / "rows")
    data = ts.read_table(folder, "g", ["x", "y"], in_place=True, **options)
    expected = ts.read_table(folder, "g", ["x", "y"], **options)
    np.testing.assert_allclose(data.values, expected.values, atol=1e-5)
    assert_same_rows(data.replace(values=expected.values), expected)


def test_each_file_may_be_a_group_and_a_column_may_hold_vectors(tmp_path):
    vectors = np.random.default_rng(0).normal(size=(N_ROWS, 5)).astype(np.float32)
    folder = write(pl.DataFrame({"v": vectors}), tmp_path / "rows")
    data = ts.read_table(folder, layout="files", in_place=True)
    np.testing.assert_array_equal(data.values[:], vectors)
    assert_same_rows(data, ts.read_table(folder, layout="files"))


def test_vectors_may_lie_in_a_file_beside_the_table(tmp_path):
    vectors = np.random.default_rng(0).normal(size=(N_ROWS, 5)).astype(np.float32)
    np.save(tmp_path / "v.npy", vectors)
    folder = write(table_of(), tmp_path / "rows")
    data = ts.read_table(folder, "g", vectors=tmp_path / "v.npy", in_place=True)
    assert data.unsorted is not None
    np.testing.assert_array_equal(data.values[:], vectors)
    assert_same_rows(data, ts.read_table(folder, "g", vectors=tmp_path / "v.npy"))


@pytest.mark.parametrize(
    "options", [{}, {"weights": "y"}, {"weights": "note", "weight_type": "frequency"}]
)
def test_the_same_rows_are_held_out_and_the_others_stay_in_place(tmp_path, monkeypatch, options):
    monkeypatch.setattr(sampling, "SAMPLE_ROWS", (3000, 3000))
    folder = write(table_of().with_columns(pl.col("note") % 3), tmp_path / "rows")
    found, expected = (
        ts.read_table(folder, "g", ["x"], keep=["colour"], in_place=x, **options).split(0.3)
        for x in (True, False)
    )
    for data, wanted in zip(found, expected, strict=True):
        assert_same_rows(data, wanted)
    training = found[0]
    rows = training.unsorted.sampled_rows
    np.testing.assert_array_equal(training.sample.values, training.values[rows])
    groups = training.of_sample(training.sample.groups_of(slice(None)))
    np.testing.assert_array_equal(groups, training.groups_of(rows))


def test_spaced_rows_are_those_that_sorting_would_give(tmp_path):
    data = ts.read_table(write(table_of(), tmp_path / "rows"), "g", ["x"], in_place=True)
    found, expected = (
        x.values[spaced_rows_of(x, np.array([0, 7, 39]), 50)] for x in (data, sorted_by_group(data))
    )
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("row_group_size", [100, 2500, 10**6])
def test_any_rows_can_be_read_in_any_order_on_any_thread(tmp_path, row_group_size):
    table = table_of().with_columns(x=pl.when(pl.col("note") % 7 > 0).then("x"))
    folder = write(table, tmp_path / "rows", row_group_size=row_group_size)
    values = ts.read_table(folder, "g", ["x", "y"], missing="drop", in_place=True).values
    expected = table.drop_nulls().select("x", "y").to_numpy()
    rng = np.random.default_rng(0)
    asked = [slice(x, x + 700) for x in rng.integers(len(expected), size=40)]
    asked += [rng.integers(len(expected), size=50) for _ in range(10)]
    with ThreadPoolExecutor(4) as pool:
        for rows, found in zip(asked, pool.map(values.__getitem__, asked), strict=True):
            np.testing.assert_array_equal(found, expected[rows])


def test_a_file_that_changes_is_refused(tmp_path):
    folder = write(table_of(), tmp_path / "rows")
    data = ts.read_table(folder, "g", ["x"], in_place=True)
    table_of(seed=1)[5000:].write_parquet(folder / "2.parquet")
    os.utime(folder / "2.parquet", ns=(0, 0))
    with pytest.raises(ts.InputError, match=r"2\.parquet has changed since it was first read"):
        ts.fit(ts.FiSAN(), data)


def test_what_needs_sorted_rows_is_named(tmp_path):
    folder = write(table_of(), tmp_path / "rows")
    table_of().write_csv(tmp_path / "rows.csv")
    for path, options, reason in (
        (folder, {"missing": "marginalize"}, "marginalize needs the rows sorted"),
        (tmp_path / "rows.csv", {}, "neither Parquet nor Arrow"),
    ):
        data = ts.read_table(path, "g", ["x"], in_place=True, **options)
        assert data.unsorted is None
        assert reason in " ".join(data.notes)
    with pytest.raises(ts.InputError, match="Drop one"):
        ts.read_table(folder, "g", ["x"], in_place=True, store=tmp_path / "store")


def test_by_default_only_files_that_would_fill_the_memory_stay_in_place(tmp_path, monkeypatch):
    folder = write(table_of(), tmp_path / "rows")
    monkeypatch.setattr(in_place, "MANY_ROWS", 1000)
    assert ts.read_table(folder, "g", ["x"]).unsorted is None
    small = type("Memory", (), {"total": 100_000})
    monkeypatch.setattr(in_place.psutil, "virtual_memory", lambda: small)
    assert ts.read_table(folder, "g", ["x"]).unsorted is not None


def sampled(table, path, monkeypatch, size=4000, **options):
    monkeypatch.setattr(sampling, "SAMPLE_ROWS", (size, size))
    monkeypatch.setattr(sampling, "GROUP_ROWS", 20)
    table.write_parquet(path)
    return ts.read_table(path, "g", in_place=True, **options)


def groups_of_three_sizes(rng):
    sizes = np.repeat([10, 200, 20_000], [2000, 100, 1])
    groups = np.repeat(np.arange(len(sizes)), sizes)
    return pl.DataFrame({"g": groups, "x": rng.normal(size=len(groups))})


@pytest.mark.parametrize("decimals", [8, 0])
def test_the_sample_gives_rows_equal_chances_and_keeps_small_groups_whole(
    tmp_path, monkeypatch, decimals
):
    table = groups_of_three_sizes(np.random.default_rng(0)).with_columns(
        pl.col("x").round(decimals)
    )
    data = sampled(
        table.sample(fraction=1, shuffle=True, seed=0), tmp_path / "a.parquet", monkeypatch
    )
    sample = data.sample
    full_sizes = data.group_sizes[data.unsorted.sampled_groups]
    for size in 10, 200, 20_000:  # each has a third of the rows
        assert sample.group_sizes[full_sizes == size].sum() == pytest.approx(4000 / 3, rel=0.2)
    assert (sample.group_sizes[full_sizes == 10] == 10).all()
    assert sample.group_sizes[full_sizes == 200].mean() == pytest.approx(20, rel=0.1)
    assert (1 / data.unsorted.chances).sum() == pytest.approx(data.n_groups, rel=0.2)
    assert sample.values.std() == pytest.approx(table["x"].std(), rel=0.05)


def test_the_sample_is_the_same_for_any_order_of_the_rows(tmp_path, monkeypatch):
    table = groups_of_three_sizes(np.random.default_rng(0)).cast({"g": pl.String})
    first = sampled(table, tmp_path / "a.parquet", monkeypatch).sample
    shuffled = table.sample(fraction=1, shuffle=True, seed=0)
    second = sampled(shuffled, tmp_path / "b.parquet", monkeypatch).sample
    np.testing.assert_array_equal(first.values, second.values)
    assert first.group_names.to_list() == second.group_names.to_list()


def test_a_level_or_a_wild_value_that_the_sample_lacks_is_still_seen(tmp_path, monkeypatch):
    last = pl.col("note") == N_ROWS - 1
    table = table_of().with_columns(
        flag=pl.when(last).then(2).otherwise(pl.col("note") % 2),
        wild=pl.when(last).then(1e200).otherwise("x"),
    )
    data = sampled(table, tmp_path / "a.parquet", monkeypatch, 300, features=["flag", "wild"])
    assert data.sample.values.max() < 100
    assert distinct_values(data, 0, 5).tolist() == [0, 1, 2]
    with pytest.raises(ts.InputError, match="'wild' are too extreme"):
        ts.fit(ts.FiSAN(), data)


@pytest.mark.parametrize("n_groups", [4, 400])
def test_serial_dependence_is_seen_in_groups_that_take_turns(tmp_path, monkeypatch, n_groups):
    walks = np.random.default_rng(0).normal(size=(40_000 // n_groups, n_groups)).cumsum(0)
    table = pl.DataFrame({"g": np.arange(walks.size) % n_groups, "x": walks.ravel()})
    assert run_length(sampled(table, tmp_path / "a.parquet", monkeypatch)) > 20
    shuffled = table.sample(fraction=1, shuffle=True, seed=0)
    assert run_length(sampled(shuffled, tmp_path / "b.parquet", monkeypatch)) == 1


def test_copies_of_the_rows_are_seen(tmp_path, monkeypatch):
    table = table_of().select("g", "x")
    data = sampled(pl.concat([table] * 3), tmp_path / "a.parquet", monkeypatch)
    assert any("appear 3 times" in warning for warning in data_warnings(data))


def test_arrow_columns_in_dictionaries_are_read_again_alike(tmp_path):
    table = table_of().select("g", "x", "colour").to_arrow()
    table = table.set_column(2, "colour", table["colour"].dictionary_encode())
    pa.parquet.write_table(table, tmp_path / "a.parquet", row_group_size=1500)
    both = [
        ts.read_table(tmp_path / "a.parquet", "g", ["x", "colour"], in_place=x)
        for x in (True, False)
    ]
    assert_same_rows(*both)


def test_such_rows_can_be_split_pickled_and_copied(tmp_path):
    folder = write(table_of(), tmp_path / "rows")
    data, expected = (ts.read_table(folder, "g", ["x"], in_place=x) for x in (True, False))
    assert_same_rows(data.split(0.2)[1], expected.split(0.2)[1])
    assert_same_rows(pickle.loads(pickle.dumps(data)), expected)
    assert_same_rows(copy.deepcopy(data), expected)
