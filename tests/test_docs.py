"""The manual's commands and snippets run, in order, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from conftest import ROOT

import torchsan as ts
from torchsan import estimator

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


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
    Path("examples").symlink_to(ROOT / "examples")


def shortened(arguments):
    """The same command with less work, unless it sets the amount itself."""
    command, text = arguments[0], " ".join(arguments)
    if command not in ("train", "compare") or "--help" in text or "resume=" in text:
        return arguments
    less = ["inference.effort=0.1"] + ["output.report=false"] * (command == "train")
    if command == "compare" or "inference=gibbs" in text:
        less += ["inference.burn_in=5", "inference.draws=10"]
    if "inference=pyro" in text:
        less += ["model.max_group_clusters=4", "model.max_obs_clusters=6"]
    return arguments + less


@pytest.mark.slow
@every_page
def test_commands_and_snippets_run(page, cli):
    if page.name == "README.md":  # its Python must run as typed, in an empty folder
        exec(re.search(r"```python\n(.*?)```", page.read_text(), re.DOTALL)[1], {})
    write_the_tables_that_the_manual_mentions()
    namespace = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(code, namespace)
        elif language == "yaml":
            Path("my_configs/data").mkdir(parents=True)
            Path("my_configs/data/mine.yaml").write_text(code)
        for line in code.replace("\\\n", " ").splitlines():
            if language == "sh" and line.startswith(("python examples/", "python -c")):
                subprocess.run([sys.executable, *shlex.split(line)[1:]], check=True)
            if language == "sh" and line.startswith("torchsan "):
                status, printed = cli(*shortened(shlex.split(line)[1:]))
                assert status == 0, f"{line}\n{printed}"
    if page.name == "weekly.md":
        assert namespace["changes"].filter(change="appeared")["now"].to_list() == [3, 2]
        assert namespace["changes"]["change"].to_list().count("kept") == 5
        assert (namespace["latest"].group_metaclusters == 2).sum() == 8
        medians = (
            namespace["model"].predict("pumps/week1.csv").label(pl.read_csv("pumps/week1.csv"))
        )
        assert medians.filter(population="idle")["flow"].median() < 5
    if page.name == "cytometry.md":  # what it says was found
        assert namespace["fit"].n_obs_metaclusters == 6
        assert len(namespace["samples"].unique(["condition", "group_metacluster"])) == 2
        assert namespace["changes"]["feature"].to_list().count(None) == 4
        assert namespace["changes"].drop_nulls()["obs_metacluster"].to_list() == [3]
        unpaired = namespace["fit"].associations(block="").filter(column="condition")
        assert unpaired.drop_nulls()["q"].min() > 0.05


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub("[,?]", "", x).lower().replace(" ", "-") for x in headings]


def test_everything_exported_is_documented():
    manual = "".join(page.read_text() for page in PAGES)
    for module in ts, estimator, ts.kernels, ts.priors, ts.plots:
        for name in module.__all__:
            assert getattr(module, name) and re.search(rf"[`.]{name}\b", manual), name
