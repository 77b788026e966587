"""Whole fits and whole commands, each in a fresh process, beside the last release and the peers.

python benchmarks/whole.py [case ...], with the cases named at the end of this file

It needs a git checkout, to take the release from. `labelled` needs `pip install flowsom`, here or
for the interpreter that FLOWSOM_PYTHON names.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

import polars as pl
from common import ROOT, as_installed, flowsom, public, released, run, show
from metaclusters import Labelled, sets

import torchsan as ts

HELD_OUT = 0.2
ONE_THREAD = {"OMP_NUM_THREADS": "1"}


def start_fit(code: Path, file: Path, seed: int = 0, held_out: float = 0, **env: str) -> Any:
    script = [sys.executable, "-W", "ignore", ROOT / "benchmarks" / "one_fit.py"]
    environment = os.environ | {"PYTHONPATH": str(code)} | env
    return subprocess.Popen(
        [*script, file, str(seed), str(held_out)], stdout=subprocess.PIPE, env=environment
    )


def figures(process: Any) -> dict[str, Any]:
    return json.loads(process.communicate()[0])


def labelled() -> None:
    """On one thread. This release has three seeds: two before the old one's fit, and one after."""
    heading = "seconds", "the release's", "times faster", "held-out", "the release's"
    show("data", *heading, "FlowSOM's seconds", "times those")
    for name in sets():
        file, data = public(f"labelled/{name}.parquet"), Labelled.read(name)
        turns = (ROOT, 0), (ROOT, 1), (released(), 0), (ROOT, 2)
        *new, old, last = (
            figures(start_fit(code, file, s, HELD_OUT, **ONE_THREAD)) for code, s in turns
        )
        new.append(last)
        seconds = median(fit["seconds"] for fit in new)
        values = data.values[
            ts.GroupedData(data.values, data.groups).split(HELD_OUT)[0].row_numbers
        ]
        som = flowsom(values, 10, seed=0, repeats=1, **ONE_THREAD, NUMBA_NUM_THREADS="1")[1]
        held_out = median(fit["log_density"] for fit in new)
        against = seconds, old["seconds"], old["seconds"] / seconds, held_out, old["log_density"]
        show(name, *against, som, seconds / som)


def small_command() -> None:
    """600 rows with the report, over `import torch`, in turns."""

    def timed(*arguments: str | Path) -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, *arguments], cwd=scratch, capture_output=True, check=True)
        return time.perf_counter() - began

    with tempfile.TemporaryDirectory() as scratch:
        table = ts.simulate("san", group_size=100).table().drop(pl.col("^true_.*$"))
        table.write_csv(Path(scratch) / "rows.csv")
        command = as_installed(ROOT) / "train.py", "data.path=rows.csv", "data.group=group"
        turns = [(timed(*command), timed("-c", "import torch")) for _ in range(7)]
    show("seconds", median(a for a, _ in turns), "over torch's", median(a / b for a, b in turns))


def wide() -> None:
    """The whole command on tables of many features, on one thread."""
    show("rows", "d", "kernel", "seconds", "the release's")
    for size, d, kernel in (10, 256, "auto"), (20, 3000, "diagonal"):
        with tempfile.TemporaryDirectory() as scratch:
            file, seconds = simulated(Path(scratch), size, n_groups=10, n_features=d), []
            for code in ROOT, released():
                keys = f"data.path={file}", "data.group=g", f"kernel={kernel}"
                began, command = time.perf_counter(), [sys.executable, code / "train.py", *keys]
                own = os.environ | ONE_THREAD | {"PYTHONPATH": str(code)}
                subprocess.run(command, cwd=scratch, env=own, capture_output=True, check=True)
                seconds.append(time.perf_counter() - began)
        show(10 * size, d, kernel, *seconds)


def threads() -> None:
    """A million rows on two threads and on one, in turns."""
    show("data", "seconds on two", "times faster than on one")
    with tempfile.TemporaryDirectory() as scratch:
        for d in 3, 10:
            file = simulated(Path(scratch), n_groups=4000, n_features=d)
            turns = [
                [figures(start_fit(ROOT, file, OMP_NUM_THREADS=n))["seconds"] for n in "12"]
                for _ in range(3)
            ]
            show(file.stem, median(two for _, two in turns), median(a / b for a, b in turns))


@contextmanager
def busy_core() -> Iterator[None]:
    process = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        yield
    finally:
        process.kill()
        process.wait()


def shared() -> None:
    """With the default threads, on two cores. The turns alternate, since the speed drifts."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    show("data", "seconds alone", "on one thread", "beside a busy core", "two at once")
    with tempfile.TemporaryDirectory() as scratch:
        small = simulated(Path(scratch), n_groups=400, n_features=3)
        hipc = public("labelled/hipc_tcell.parquet")
        for file in small, hipc:
            turns, code = [], ROOT
            for _ in range(3):
                alone = figures(start_fit(code, file))["seconds"]
                single = figures(start_fit(code, file, **ONE_THREAD))["seconds"]
                with busy_core():
                    beside = figures(start_fit(code, file))["seconds"]
                pair = max(figures(p)["seconds"] for p in [start_fit(code, file) for _ in "ab"])
                turns.append((alone, single / alone, beside / alone, pair / alone))
            show(file.stem, *map(median, zip(*turns, strict=True)))


def simulated(folder: Path, group_size: int = 250, **design: Any) -> Path:
    truth = ts.simulate(n_group_clusters=8, n_obs_clusters=12, group_size=group_size, **design)
    table = truth.table().drop(pl.col("^true_.*$")).rename({"group": "g"})
    table.write_parquet(file := folder / f"{len(table)}x{table.width - 1}.parquet")
    return file


def growth() -> None:
    """On one thread. A row's arithmetic is the (d + 1)(d + 2) / 2 terms of its log-density."""
    show("rows", "groups", "d", "found", "seconds", "MB", "over the first: time", "arithmetic")
    designs = [(200, 250, d) for d in (10, 30, 100)]
    designs += [(2000, 250, 10), (200, 2500, 10), (2000, 25, 10)]
    first = None
    for n_groups, size, d in designs:
        with tempfile.TemporaryDirectory() as scratch:
            file = simulated(Path(scratch), size, n_groups=n_groups, n_features=d)
            fit = figures(start_fit(ROOT, file, **ONE_THREAD))
        cost = fit["seconds"], n_groups * size * (d + 1) * (d + 2) / 2
        first = first or cost
        over = (a / b for a, b in zip(cost, first, strict=True))
        show(n_groups * size, n_groups, d, fit["found"], fit["seconds"], fit["megabytes"], *over)


if __name__ == "__main__":
    run(
        {
            "labelled": labelled,
            "command": small_command,
            "wide": wide,
            "threads": threads,
            "shared": shared,
            "growth": growth,
        }
    )
