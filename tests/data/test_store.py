import json
import os
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from conftest import ROOT
from helpers import QUICK

import torchsan as ts
from torchsan.common.workers import worker_pool
from torchsan.data.holding import rows, store
from torchsan.data.holding.spec import TableSpec
from torchsan.data.reading import decoding, sorting, source
from torchsan.formats.store import SPEC_DEFAULTS
from torchsan.inference.runtime import devices
from torchsan.results import labelled
from torchsan.results.rows import LabelledRows


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Shuffled rows in three files, with every buffer so small that all code paths stream."""
    monkeypatch.setattr(source, "BATCH_CELLS", 1)
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 9000)
    monkeypatch.setattr(rows, "CHUNK_CELLS", 2000)
    monkeypatch.setattr(labelled, "TABLE_BLOCK_ROWS", 700)
    table = ts.simulate(n_groups=30).table().sample(fraction=1, shuffle=True, seed=1)
    table = table.with_columns(pl.format("g{}", "group").alias("group"))
    (tmp_path / "parts").mkdir()
    table[:1500].write_parquet(tmp_path / "parts/part-2.parquet")
    table[1500:2100].write_csv(tmp_path / "parts/part-10.csv")
    table[2100:].write_ipc(tmp_path / "parts/part-11.arrow")
    return table


@pytest.mark.parametrize("pattern", ["parts", "parts/part-*"])
def test_a_store_holds_what_memory_would(table, tmp_path, pattern):
    options = {"keep": "true_cluster", "transform": "standardize", "extras": "true_group_cluster"}
    held = ts.read_table(table, "group", **options)
    mapped = ts.read_table(tmp_path / pattern, "group", store=tmp_path / "s", **options)
    assert isinstance(mapped.values, np.memmap) and mapped.group_names.equals(held.group_names)
    for name in "values", "offsets", "positions", "row_numbers":
        assert np.array_equal(getattr(mapped, name), getattr(held, name))
    assert np.array_equal(*(data.extras["true_group_cluster"] for data in (mapped, held)))
    assert mapped.kept.collect().cast(pl.Int64).equals(table.select("true_cluster"))


@pytest.mark.slow
def test_cavi_streams_from_a_store_to_the_same_fit(table, cli, monkeypatch):
    expected = ts.fit(ts.FiSAN(), ts.read_table(table, "group"), QUICK)
    monkeypatch.setattr(devices, "HOST_CACHE_BYTES", 0)
    monkeypatch.setattr(store, "LARGE_BYTES", 1000)
    arguments = (
        "data.path=parts",
        "data.group=group",
        "inference.effort=0.25",
        "output.report=false",
    )
    assert "Streaming from the store runs/stores/parts-" in cli("train", *arguments, "run_dir=a")[1]
    assert ts.load("a").elbo == pytest.approx(expected.elbo, rel=1e-12)
    written = pl.read_csv("a/observations.csv").drop("^.*probability$")
    assert written.equals(expected.observations().drop("^.*probability$"))


def test_a_store_is_reused_until_its_files_or_settings_change(table, tmp_path):
    def read(**options):
        return ts.read_table(tmp_path / "parts", "group", store=tmp_path / "s", **options)

    read()
    built = (tmp_path / "s/values.bin").stat().st_mtime_ns
    (tmp_path / "s/notes.txt").write_text("mine")
    assert read().n_rows == 3000 and (tmp_path / "s/values.bin").stat().st_mtime_ns == built
    assert read(features="y1").n_features == 1
    path = tmp_path / "parts/part-10.csv"
    status = path.stat()
    path.write_text(path.read_text().replace("g1,", "h1,"))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    with pytest.raises(ts.InputError, match="stale"):
        ts.read_table(tmp_path / "s")
    rebuilt = read(features="y1")
    assert "h1" in rebuilt.group_names and "stale" in rebuilt.notes[-1]
    assert (tmp_path / "s/notes.txt").read_text() == "mine"


@pytest.mark.slow
def test_prepare_makes_a_store_that_train_finds_or_is_given(table, cli):
    keys = "data.path=parts", "data.group=group"
    fast = "inference.effort=0.25", "output.report=false"
    assert "3,000 rows in 30 groups" in cli("prepare", *keys)[1]
    assert "Streaming" in cli("train", *keys, *fast, "run_dir=a")[1]
    cli("prepare", *keys, "data.store=s")
    assert cli("train", "data.path=s", *fast, "run_dir=b")[0] == 0
    assert ts.load("a").elbo == ts.load("b").elbo
    assert "prepared with data.features" in cli("train", "data.path=s", "data.features=[y1]")[1]
    assert "is not a store" in cli("prepare", *keys, "data.store=parts")[1]


def test_a_damaged_or_newer_store_is_refused(table, cli):
    cli("prepare", "data.path=parts", "data.group=group", "data.store=s")
    Path("s/values.bin").write_bytes(b"short")
    assert "The store s is damaged" in cli("train", "data.path=s")[1]
    Path("s/store.json").write_text(json.dumps({"format_version": 99}))
    assert "newer torchsan" in cli("train", "data.path=s")[1]


def test_partitioned_parquet_keeps_its_partition_column(table, tmp_path):
    import pyarrow.parquet

    pyarrow.parquet.write_to_dataset(table.to_arrow(), tmp_path / "set", partition_cols=["group"])
    data = ts.read_table(tmp_path / "set", "group")
    assert (data.n_rows, data.n_groups, data.feature_names) == (3000, 30, ("y1", "y2"))


def test_data_outlives_its_store(table, tmp_path):
    data = ts.read_table(tmp_path / "parts", "group", keep="true_cluster", store=tmp_path / "s")
    ts.read_table(tmp_path / "parts", "group", keep="y1", store=tmp_path / "s")
    assert data.kept.slice(5, 9).collect().cast(pl.Int64).equals(table.select("true_cluster")[5:14])


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("stored", [False, True])
def test_sorting_in_bands_is_a_stable_sort(stored, threads, tmp_path, monkeypatch):
    """With more groups than 16 bits can number, and with some groups left out."""
    monkeypatch.setattr(source, "BATCH_CELLS", 4 * 40_000)
    monkeypatch.setattr(sorting, "BAND_CELLS", 50_000)
    groups = np.random.default_rng(0).integers(80_000, size=200_000)
    table = pl.DataFrame({"g": groups}).with_row_index("a")
    table = table.with_columns(b=pl.col("a") / 7, e=pl.col("a") * 2, k=pl.col("a") + 1)
    table.write_parquet(tmp_path / "rows.parquet")
    options = {"extras": "e", "keep": "k", "min_group_size": 2}
    with worker_pool(threads):
        store = tmp_path / "s" if stored else None
        data = ts.read_table(tmp_path / "rows.parquet", "g", ["a", "b"], store=store, **options)
    left = table.filter(pl.len().over("g") >= 2)
    expected = left.sort("g", maintain_order=True)
    assert np.array_equal(data.values, expected["a", "b"].to_numpy())
    assert np.array_equal(data.extras["e"], expected["e"])
    assert np.array_equal(data.values[data.positions, 0], left["a"])
    assert np.array_equal(data.row_numbers, left["a"])
    assert np.array_equal(data.kept.collect()["k"], left["k"])
    assert np.array_equal(
        data.group_names.cast(int)[LabelledRows.of(data, None, None).groups], left["g"]
    )


@pytest.mark.parametrize(
    "chunk", [slice(None), slice(2, 3), slice(3, 4), slice(1, 5), slice(4, 4), slice(6, 9)]
)
def test_the_groups_of_a_run_of_rows(chunk):
    groups = [0, 0, 0, 1, 2, 2]
    assert ts.GroupedData(np.arange(6), groups).chunk_groups(chunk).tolist() == groups[chunk]


@pytest.mark.parametrize("kind", [pl.Int8, pl.UInt64])
def test_an_integer_is_the_same_group_as_its_text(kind, tmp_path):
    far = -3 if kind == pl.Int8 else 2**63 + 5
    parts = [["7", "x", "2"], [5, 2, None, 5, 9], [far, 7, 5], [127, 2, 5], ["5", str(far)]]
    for number, labels in enumerate(parts):
        groups = pl.Series("g", labels, pl.String if isinstance(labels[0], str) else kind)
        values = [np.nan if label == 9 else 1.0 for label in labels]
        pl.DataFrame([groups, pl.Series("y", values)]).write_parquet(tmp_path / f"{number}.parquet")
    data = ts.read_table(tmp_path, "g", missing="drop")
    sizes = list(zip(data.group_names, data.group_sizes, strict=True))
    assert sizes == [("7", 2), ("x", 1), ("2", 3), ("5", 5), (str(far), 2), ("127", 1)]
    assert "1 group lost every row: '9'." in data.notes


def edit_in_place(folder):
    before = (path := folder / "a.csv").stat()
    text = path.read_bytes()
    middle = text.index(b",1\n", len(text) // 2)
    path.write_bytes(text[:middle] + b",7\n" + text[middle + 3 :])
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


CHANGES = {
    "a.csv has changed": edit_in_place,
    "c.csv has been added": lambda folder: (folder / "c.csv").write_text("g,y\nc,6\n"),
    "b.csv has been removed": lambda folder: (folder / "b.csv").unlink(),
}


@pytest.mark.parametrize("pattern", ["", "*.csv"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_store_is_not_used_once_its_source_has_changed(tmp_path, change, pattern):
    (folder := tmp_path / "rows").mkdir()
    (folder / "a.csv").write_text("g,y\n" + "a,1\na,2\n" * 30_000)
    (folder / "b.csv").write_text("g,y\nb,5\n")
    read = partial(ts.read_table, folder / pattern, "g", "y")
    total = read(store=(store := tmp_path / "store")).values.sum()
    (folder / "a.csv").touch()  # the contents decide
    assert ts.read_table(store).values.sum() == total
    assert "stale" not in str(read(store=store).notes)
    read(store=(store := tmp_path / "fresh"))
    CHANGES[change](folder)
    with pytest.raises(ts.InputError, match=f"is stale: .*{change} since"):
        ts.read_table(store)
    assert read(store=store).values.sum() == read().values.sum() != total
    shutil.rmtree(folder)
    assert ts.read_table(store).values.sum() != total


def test_the_schema_holds_every_reading_option_with_its_default():
    """A new option, or a new default, needs its place in the format."""
    assert dict(TableSpec()) == SPEC_DEFAULTS


def test_a_recipe_is_stored_under_the_keys_of_earlier_releases(tmp_path):
    ts.simulate("san", n_features=2).table().write_csv(tmp_path / "rows.csv")
    options = {"transform": "standardize", "components": 1, "describe": "true_cluster"}
    data = ts.read_table(tmp_path / "rows.csv", "group", store=tmp_path / "s", **options)
    recipe = json.loads((tmp_path / "s/store.json").read_text())["recipe"]
    sample = json.loads((ROOT / "tests/formats/v3/store/store.json").read_text())["recipe"]
    assert recipe.keys() == {*sample, "described"} and recipe["_class"] == sample["_class"]
    assert recipe["spec"].keys() == {*sample["spec"], "keep_codes", "vectors", "vector_lengths"}
    assert recipe["transforms"][0].keys() == sample["transforms"][0].keys()
    assert data.recipe == ts.read_table(tmp_path / "rows.csv", "group", **options).recipe
