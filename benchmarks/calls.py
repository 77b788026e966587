"""Every command and every main Python call, on a small and a large table.

python benchmarks/calls.py [commands] [python]

The table is the `realistic` design with skewed populations, which no setting was chosen on.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from common import ROOT, as_installed, run, show

import torchsan as ts

SIZES = (20, 100), (1200, 1000)  # groups, and rows in each
NEW_ROWS = 256


def write_tables(n_groups: int, group_size: int) -> None:
    """rows.parquet, a few other rows in new.parquet, and sheet.csv."""
    truth = ts.simulate("realistic", n_groups=n_groups, group_size=group_size, seed=7)
    table = truth.table().drop(pl.col("^true_.*$")).sample(fraction=1, shuffle=True, seed=0)
    table.slice(NEW_ROWS).write_parquet("rows.parquet")
    table.head(NEW_ROWS).with_columns(pl.col("group").cast(int) % 8).write_parquet("new.parquet")
    rng = np.random.default_rng(0)
    sites = [f"site {i}" for i in rng.integers(n_groups // 3, size=n_groups)]
    sheet = {"group": range(n_groups), "site": sites, "age": rng.normal(50, 10, n_groups)}
    pl.DataFrame(sheet).write_csv("sheet.csv")


def timed(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def on_both_sizes(measure: Callable[[], dict[str, float]]) -> None:
    columns = []
    for size in SIZES:
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            write_tables(*size)
            columns.append(measure())
    show("seconds", *(f"{groups * rows:,} rows" for groups, rows in SIZES))
    for name in columns[0]:
        show(name, *(column[name] for column in columns))


def time_commands() -> dict[str, float]:
    rows = "data.path=rows.parquet data.group=group"
    commands = [
        f"train {rows} data.sample_sheet=sheet.csv run_dir=a",
        "cut run=a metaclusters.obs=3",
        "report run=a",
        "predict run=a data.path=rows.parquet",
        "update run=a data.path=new.parquet",
        "export run=a",
        f"prepare {rows} data.store=store",
        f"compare {rows} models=[fisan,cam]",
        "simulate",
    ]
    as_installed(ROOT)
    main = [sys.executable, "-c", "from torchsan.cli.main import main; main()"]
    return {
        f"`{command.split()[0]}`": timed(
            lambda command=command: subprocess.run(
                [*main, *command.split()], capture_output=True, check=True
            )
        )
        for command in commands
    }


def time_python() -> dict[str, float]:
    def read() -> ts.GroupedData:
        return ts.read_table("rows.parquet", "group", sample_sheet="sheet.csv")

    data = read()
    fit = ts.fit(ts.FiSAN(), data)
    table = pl.read_parquet("rows.parquet")
    new = pl.read_parquet("new.parquet")
    calls = {
        "`read_table`": read,
        "`fit`": lambda: ts.fit(ts.FiSAN(), data),
        "`predict`": lambda: fit.predict(data),
        f"`predict`, {NEW_ROWS} rows": lambda: fit.predict(new),
        f"`update`, {NEW_ROWS} rows": lambda: fit.update(new),
        "`cut`": lambda: fit.cut(obs=3, groups=2),
        "`observations`": fit.observations,
        "`label`": lambda: fit.label(table),
        "`medians`, by group": lambda: fit.medians(by_group=True),
        "`associations`": fit.associations,
        "`associations`, adjusted for sites": lambda: fit.cut(adjust=["site"]).associations(),
        "`save`": lambda: fit.save("fit"),
        "`load`": lambda: ts.load("fit"),
        "`write_report`": lambda: ts.write_report(fit, Path("report.html")),
    }
    return {name: timed(call) for name, call in calls.items()}


if __name__ == "__main__":
    run(
        {
            "commands": lambda: on_both_sizes(time_commands),
            "python": lambda: on_both_sizes(time_python),
        }
    )
