"""The command on files that count as large: where they lie, by SVI, and in several processes."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import torchsan as ts
from torchsan.cli import config
from torchsan.data.holding import store
from torchsan.data.reading import in_place
from torchsan.inference import pairing
from torchsan.inference.runtime import launch

KEYS = "data.path=rows", "data.group=group", "data.features=[y1,y2]", "inference.effort=0.25"
QUIET = "output.report=false", "output.format=parquet"
# It also says how many rows this process decoded.
WITH_FEW_AS_MANY = """
import atexit, sys
import torchsan.data.holding.spec as spec
spec.MANY_ROWS = 1000
from torchsan.data.holding import file_values, sampling
from torchsan.data.reading import frames
frames.PART_CELLS = 1
sampling.SAMPLE_ROWS = 8000, 8000
decoded, converted = [], frames.ArrowSource.converted
frames.ArrowSource.converted = lambda *x: decoded.append(len(x[1])) or converted(*x)
atexit.register(lambda: print("decoded", sum(decoded), file=sys.stderr))
from torchsan.cli.main import main
main(["train", *sys.argv[1:]])
"""


def write_rows(change=lambda table: table, n_groups=200):
    design = {"n_features": 2, "n_group_clusters": 3, "n_obs_clusters": 4, "separation": 6.0}
    table = ts.simulate(n_groups=n_groups, group_size=100, **design).table()
    table = change(table.sample(fraction=1, shuffle=True, seed=0).with_row_index())
    Path("rows").mkdir()
    for i, shard in enumerate(table.iter_slices(len(table) // 20)):
        shard.write_parquet(f"rows/{i:02}.parquet")
    return table


@pytest.fixture
def few_as_many(monkeypatch):
    for module in config, in_place, pairing:
        monkeypatch.setattr(module, "MANY_ROWS", 1000)
    monkeypatch.setattr(store, "LARGE_BYTES", 1000)


@pytest.mark.usefixtures("few_as_many")
@pytest.mark.parametrize(
    ("keys", "method", "has_store"),
    [
        ((), "svi", False),
        (("inference=cavi",), "cavi", True),
        (("inference.starts=1",), "cavi", True),
        (("data.in_place=false",), "svi", True),
        (("inference=cavi", "data.in_place=true"), "cavi", False),
        (("data.holdout=0.1",), "svi", False),
        (("data.missing=marginalize",), "svi", True),
    ],
)
def test_large_files_get_svi_and_no_store_unless_something_needs_one(cli, keys, method, has_store):
    table = write_rows(n_groups=40)
    cli("train", *KEYS, *QUIET, *keys, "run_dir=a")
    assert ts.load("a").method.name == method
    assert Path("runs/stores").exists() == has_store
    rows = pl.read_parquet("a/observations.parquet")
    assert rows["group"].to_list() == table["group"].gather(rows["row"]).cast(pl.String).to_list()


@pytest.mark.usefixtures("few_as_many")
def test_a_run_in_place_is_resumed_unless_a_file_has_changed(cli, monkeypatch):
    table = write_rows(n_groups=40)
    cli("train", *KEYS, *QUIET, "run_dir=whole")
    with monkeypatch.context() as patch:

        def interrupt(*_):
            raise KeyboardInterrupt

        patch.setattr("torchsan.pipeline.cluster", interrupt)
        cli("train", *KEYS, *QUIET, "run_dir=a")
    last = table.tail(len(table) // 20)
    last.with_columns(pl.col("y1") + (pl.col("index") == len(table) - 1)).write_parquet(
        "rows/19.parquet"
    )
    assert "the rows have changed" in cli("train", "resume=a")[1]
    last.write_parquet("rows/19.parquet")
    cli("train", "resume=a")
    assert_frame_equal(*(pl.read_parquet(f"{run}/observations.parquet") for run in ("a", "whole")))


def run_in_processes(count, *keys):
    """What each printed to stderr."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": "lo"}
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", WITH_FEW_AS_MANY, *KEYS, *keys, "data.in_place=true"],
            env=os.environ | shared | {"WORLD_SIZE": str(count), "RANK": str(rank)},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(count)
    ]
    return [process.communicate(timeout=200)[1] for process in processes]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_three_processes_share_the_rows_and_agree_with_one(cli, suffix):
    def skewed_with_gaps(table):
        table = table.with_columns(
            (pl.col("^y.*$") / 6).exp(), pl.format("g{}", "group").alias("group")
        )
        return table.with_columns(y1=pl.when(pl.col("index") % 1000 > 0).then("y1"))

    write_rows(skewed_with_gaps if suffix == "csv" else lambda table: table)
    keys = "output.report=false", f"output.format={suffix}", "data.missing=drop"
    keys += ("data.describe=[index]",)
    keys += ("inference.precision=float64",)  # in float32, the search depends on the blocks
    (alone,) = run_in_processes(1, *keys, "run_dir=one")
    for said in run_in_processes(3, *keys, "run_dir=three"):
        assert int(said.split()[-1]) < 0.8 * int(alone.split()[-1])
    assert Path(f"three/observations.{suffix}").is_dir() == (suffix == "parquet")
    read = getattr(pl, f"read_{suffix}")
    # Among atoms that only tile skewed rows, the search magnifies the order of its sums.
    unsettled = ["obs_cluster", "probability", "separation"] if suffix == "csv" else []
    for name in "observations", "groups", "composition", "group_metaclusters", "medians":
        tables = [read(f"{run}/{name}.{suffix}") for run in ("three", "one")]
        assert_frame_equal(*(x.drop(unsettled, strict=False) for x in tables), abs_tol=1e-3)
    one, three = (json.loads(Path(run, "summary.json").read_text()) for run in ("one", "three"))
    assert three["notes"] == one["notes"]
    assert (ts.load("three")._result.consensus is not None) == (suffix == "csv")


@pytest.mark.slow
def test_a_fault_in_one_share_is_reported_by_every_process(cli):
    write_rows(lambda x: x.with_columns(y2=pl.when(pl.col("index") != 19_990).then("y2")))
    for said in run_in_processes(2):
        assert "first in row 990 of 19.parquet" in said


def test_a_process_takes_its_share_of_the_cores_unless_the_user_set_a_number(monkeypatch):
    for name, value in {
        "WORLD_SIZE": "4",
        "LOCAL_WORLD_SIZE": "4",
        "TORCHELASTIC_RUN_ID": "a",
    }.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("joblib.cpu_count", lambda: 24)
    for torchruns_own, expected in ({}, 6), ({"OMP_NUM_THREADS": "1"}, None):
        monkeypatch.setattr("psutil.Process.environ", lambda _, found=torchruns_own: found)
        assert launch.own_cores() == expected
