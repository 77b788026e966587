"""The manual's commands and snippets run, in order, and its links lead somewhere."""

import re

import polars as pl
import pytest
from conftest import ROOT
from manual import blocks_of, pages_of, run_blocks

import torchsan as ts
from torchsan import estimator

PAGES = pages_of(ROOT)
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.mark.slow
@every_page
def test_commands_and_snippets_run(page, cli):
    if page.name == "README.md":  # its Python must run as typed, in an empty folder
        exec(re.search(r"```python\n(.*?)```", page.read_text(), re.DOTALL)[1], {})
    namespace = run_blocks(blocks_of(page), cli, ROOT / "examples")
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
