"""Running a manual's examples, today's or a release's."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl

import torchsan as ts


def pages_of(root):
    return [root / "README.md", *sorted((root / "docs").glob("*.md"))]


def blocks_of(page):
    """Each block's language and code. A command that goes on over several lines is put on one."""
    blocks = re.findall(r"```(sh|python|yaml)\n(.*?)```", page.read_text(), re.DOTALL)
    return [(language, code.replace("\\\n", " ")) for language, code in blocks]


def write_the_tables_that_the_manual_mentions():
    table = ts.simulate("san", n_features=2, group_size=20).table()
    songs = table.select(artist="group", duration=pl.col("y1").exp(), energy="y2")
    songs[:80].write_csv("songs.csv")
    songs.write_csv("songs_to_july.csv")
    rng = np.random.default_rng(0)
    pl.DataFrame(rng.poisson(2, (15, 4))).write_csv("taxa.csv")
    season, athlete = np.indices((2, 10, 3)).reshape(3, -1)[:2]
    marks = {"season": season, "athlete": athlete, "mark": rng.normal(17, 1, 60)}
    pl.DataFrame(marks | {"gender": np.where(athlete % 2, "W", "M")}).write_csv("marks.csv")
    table.select("y1", sample="group", pS6="y2").write_csv("cells.csv")
    sheet = {"sample": range(6), "day": [1, 1, 1, 1, 2, 2], "patient": list("aabbcc")}
    pl.DataFrame(sheet | {"age": [30, 31, 50, 52, 44, 47]}).write_csv("samples.csv")


def shortened(arguments):
    """The same command with less work, unless it sets the amount itself."""
    command = arguments[0]
    text = " ".join(arguments)
    if command not in ("train", "compare") or "--help" in text or "resume=" in text:
        return arguments
    less = ["inference.effort=0.1"]
    if command == "train":
        less.append("output.report=false")
    if command == "compare" or "inference=gibbs" in text:
        less += ["inference.burn_in=5", "inference.draws=10"]
    if "inference=pyro" in text:
        less += ["model.max_group_clusters=4", "model.max_obs_clusters=6"]
    return arguments + less


def run_blocks(blocks, cli, examples):
    """Run a page's blocks in order, in the working folder, and return its Python variables."""
    write_the_tables_that_the_manual_mentions()
    Path("examples").symlink_to(examples)
    namespace = {}
    for language, code in blocks:
        if language == "python":
            exec(code, namespace)
        elif language == "yaml":
            Path("my_configs/data").mkdir(parents=True)
            Path("my_configs/data/mine.yaml").write_text(code)
        else:
            for line in code.splitlines():
                if line.startswith(("python examples/", "python -c")):
                    subprocess.run([sys.executable, *shlex.split(line)[1:]], check=True)
                elif line.startswith("torchsan "):
                    status, printed = cli(*shortened(shlex.split(line)[1:]))
                    assert status == 0, f"{line}\n{printed}"
    return namespace
