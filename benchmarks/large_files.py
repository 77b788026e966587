"""The whole command on large, shuffled Parquet files, beside release 0.1.0 and PyArrow.

python benchmarks/large_files.py [hundred] [skewed] [cores] [billion]
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet
from common import ROOT, as_installed, megabytes, released, run, show

from torchsan.data.designs import Design
from torchsan.data.simulate import draw_mixture, nested_parameters

FIRST_RELEASE = "97e3836"
SHARD_ROWS = 1_000_000
TORCHRUN = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]


class Outcome(NamedTuple):
    seconds: float
    megabytes: float  # of anonymous memory
    found: tuple[int, int]  # kinds and populations


def write_shards(folder: Path, n_rows: int, n_groups: int, d: int, skew: float) -> None:
    """Each holds rows of all groups, in random order. There are 8 kinds and 12 populations."""
    rng = np.random.default_rng(0)
    design = Design(n_features=d, n_group_clusters=8, n_obs_clusters=12, separation=3.0)
    parameters = nested_parameters(design, rng)
    clusters = rng.integers(8, size=n_groups)
    folder.mkdir()
    for part in range(n_rows // SHARD_ROWS):
        sizes = np.bincount(rng.integers(n_groups, size=SHARD_ROWS), minlength=n_groups)
        truth = draw_mixture(rng, *parameters, clusters, sizes)
        if skew:
            centres = parameters[1][truth.obs_clusters]
            values = 2 * centres + np.expm1(skew * (truth.values - centres)) / skew
            truth = truth._replace(values=values)
        table = truth.table().drop(pl.col("^true_.*$"))
        table.sample(fraction=1, shuffle=True, seed=part).write_parquet(folder / f"{part}.parquet")


@contextmanager
def shards(n_rows: int, n_groups: int, d: int = 3, skew: float = 0) -> Iterator[Path]:
    """A folder with them in `rows`."""
    with tempfile.TemporaryDirectory() as scratch:
        write_shards(Path(scratch) / "rows", n_rows, n_groups, d, skew)
        yield Path(scratch)


def train(folder: Path, *keys: str, code: Path = ROOT, processes: int = 1) -> Outcome:
    launcher = [*TORCHRUN, f"--nproc-per-node={processes}"] if processes > 1 else []
    command = [sys.executable, *launcher, as_installed(code) / "train.py", "run_dir=run"]
    command += ["data.path=rows", "data.group=group", "output.format=parquet", *keys]
    os.sync()
    began = time.perf_counter()
    peak = 0.0
    quiet = subprocess.DEVNULL
    process = subprocess.Popen(command, cwd=folder, stdout=quiet, stderr=quiet)
    while process.poll() is None:
        peak = max(peak, megabytes("RssAnon", process.pid))
        time.sleep(0.05)
    seconds = time.perf_counter() - began
    summary = json.loads((folder / "run" / "summary.json").read_text())
    for made in "run", "runs":
        shutil.rmtree(folder / made, ignore_errors=True)
    return Outcome(seconds, peak, (summary["n_group_metaclusters"], summary["n_obs_metaclusters"]))


def pyarrow_seconds(folder: Path) -> float:
    """To read the rows and write a table with the same columns as `observations`."""
    rng = np.random.default_rng(0)
    labels = rng.integers(12, size=SHARD_ROWS)
    chances = rng.random(SHARD_ROWS, np.float32)
    columns = {"obs_cluster": labels, "probability": chances, "obs_metacluster": labels}
    columns |= {"stray": labels < 0, "metacluster_probability": chances}
    began = time.perf_counter()
    writer = None
    for number, file in enumerate(sorted((folder / "rows").iterdir())):
        groups = pyarrow.parquet.read_table(file)["group"].cast(pa.string())
        rows = np.arange(number * SHARD_ROWS, (number + 1) * SHARD_ROWS)
        table = pa.table({"row": rows, "group": groups} | columns)
        writer = writer or pyarrow.parquet.ParquetWriter(folder / "labels.parquet", table.schema)
        writer.write_table(table)
    writer.close()
    seconds = time.perf_counter() - began
    (folder / "labels.parquet").unlink()
    return seconds


def hundred() -> None:
    """The release is given `inference=svi`, as its manual advised. Its default is slower."""
    with shards(100_000_000, 400_000) as folder:
        new = train(folder)
        show("100M × 3", *new, "times PyArrow's time:", new.seconds / pyarrow_seconds(folder))
        old = train(folder, "inference=svi", code=released(FIRST_RELEASE))
        show("0.1.0", *old, "times our time:", old.seconds / new.seconds)
    with shards(10_000_000, 400_000) as folder:
        show("10M × 3, in as many groups", *train(folder))


def skewed() -> None:
    """These rows fill all 35 atoms, and a second fit gives the populations."""
    with shards(100_000_000, 400_000, skew=0.15) as folder:
        show("100M × 3, skewed", *train(folder))


def cores() -> None:
    show("rows × d", "seconds on one thread", "times faster on two", "and in two processes")
    for n_rows, d in (30_000_000, 3), (10_000_000, 20):
        with shards(n_rows, n_rows // 250, d) as folder:
            one, two = (train(folder, f"threads={n}").seconds for n in (1, 2))
            shared = train(folder, "threads=1", processes=2).seconds
        show(f"{n_rows:,} × {d}", one, one / two, one / shared)


def billion() -> None:
    """It needs about 75 GB of disk."""
    with shards(1_000_000_000, 400_000) as folder:
        show("1,000M × 3", *train(folder))


if __name__ == "__main__":
    run({"hundred": hundred, "skewed": skewed, "cores": cores, "billion": billion})
