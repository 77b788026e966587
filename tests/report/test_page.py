"""The report in a real browser."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import outlines
from playwright.sync_api import sync_playwright
from tables import QUICK, shares_of, survey

import torchsan as ts
from torchsan.report import payload

pytestmark = pytest.mark.slow
MARKUP = [
    "<img src=x onerror=window.harmed=1>",
    "</script><script>window.harmed=1</script>",
    '<a href="http://localhost/">a</a> &amp; <b>b</b>',
    "%{x} $y$ {{ 1 }} \\ '",
]
HOVER = """dot => Plotly.Fx.hover(
    document.querySelector('#map .canvas'), [{curveNumber: 0, pointNumber: dot}])"""
NAMES = [*MARKUP, "Zoë", *(f"g{j}" for j in range(5, 24))]


@pytest.fixture(scope="module")
def browser():
    if not (path := next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)):
        pytest.skip("there is no Chromium on PATH; .ci/run installs it")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    truth = ts.simulate("realistic", n_groups=24, group_size=80, n_features=2)
    rows = pl.DataFrame(truth.values, ["<i>x</i>", "y"]).with_columns(
        g=np.array(NAMES)[truth.groups]
    )
    sheet = {"g": NAMES, "<u>side</u>": np.array(MARKUP)[np.arange(24) % 4], "age": range(24)}
    fit = ts.fit(ts.FiSAN(), ts.read_table(rows, "g", sample_sheet=sheet), QUICK)
    fit.save((folder := tmp_path_factory.mktemp("a run")) / "fit")
    ts.write_report(fit, folder / "report.html", run=folder)
    return folder


@pytest.fixture
def visit(browser):
    """Opens a page, which must then log nothing and ask the network for nothing."""
    faults, contexts = [], []

    def visit(path, scripts=True, width=1200):
        contexts.append(
            browser.new_context(
                java_script_enabled=scripts, offline=True, viewport={"width": width, "height": 800}
            )
        )
        page = contexts[-1].new_page()
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda x: x.url.startswith(("file:", "data:")) or faults.append(x.url))
        page.goto(Path(path).absolute().as_uri())
        return settled(page) if scripts else page

    yield visit
    for context in contexts:
        context.close()
    assert not faults


def settled(page):
    page.wait_for_selector("body[aria-busy=false]")
    return page


def traces(page, figure):
    return page.evaluate(
        f"JSON.parse(JSON.stringify(document.querySelector('#{figure} .canvas').data))"
    )


def search(page, text):
    page.fill("#search", text)
    page.press("#search", "Enter")
    return settled(page).inner_text("#found_text")


def test_the_pictures_follow_the_cut_that_its_command_saves(visit, run, cli):
    page, before = visit(run / "report.html"), ts.load(run)
    page.fill("#cut_groups", "6")
    page.fill("#cut_obs", "1")
    command = shlex.split(settled(page).inner_text("#command"))
    assert cli(*command[1:], "output.report=false", "run_dir=cut")[0] == 0
    cut = ts.load("cut")
    assert (cut.n_group_metaclusters, cut.n_obs_metaclusters) == (7, 2)
    assert before.n_group_metaclusters != 7 and before.n_obs_metaclusters != 2
    assert page.locator("#kinds b").all_inner_texts() == cut.descriptions()
    dots = traces(page, "map")[0]
    assert [
        int(x.split("kind ")[1][0]) for x in dots["hovertext"]
    ] == cut.group_metaclusters.tolist()
    assert len(set(dots["marker"]["color"])) == 7
    assert [len(traces(page, f"heat_{level}")[0]["z"]) for level in ("groups", "obs")] == [7, 2]
    assert len(set(traces(page, "rows")[0]["marker"]["color"])) == 2
    bars = next(x for x in traces(page, "composition") if "population 0" in x["hovertext"][0])
    shares = cut.composition().filter(obs_metacluster=0)["share"].gather(bars["customdata"])
    np.testing.assert_allclose(bars["y"], shares)
    assert len(traces(page, "differences")) == 2


def test_a_search_gives_the_groups_place_composition_and_neighbours(visit, run):
    page, fit = visit(run / "report.html"), ts.load(run)
    said = search(page, "zoe")
    assert said.startswith(f"Zoë is of kind {fit.group_metaclusters[4]}") and "age: 4" in said
    nearest = fit.similar_groups("Zoë", 5, by="distribution")["group"].to_list()
    assert page.locator("#found_text button").all_inner_texts() == nearest
    shares = fit.composition().filter(group="Zoë")["share"]
    assert sorted(bar["x"][0] for bar in traces(page, "found_plot")) == pytest.approx(
        sorted(shares)
    )
    assert traces(page, "map")[-1]["customdata"] == [4]
    page.click("#found_text button")
    assert settled(page).inner_text("#found_text").startswith(nearest[0])
    assert "No group's name contains" in search(page, "nobody")


def test_groups_that_are_shapes_have_the_fits_kinds_neighbours_and_shares(visit, tmp_path):
    fit = ts.fit(ts.FiSAN(), outlines()[0], ts.CAVI(effort=0.1))
    ts.write_report(fit, tmp_path / "report.html", pictures={})
    page = visit(tmp_path / "report.html")
    kinds = [int(x.split("kind ")[1][0]) for x in traces(page, "map")[0]["hovertext"]]
    assert fit.cuts.groups.by_pieces and kinds == fit.group_metaclusters.tolist()
    search(page, "59")
    nearest = fit.similar_groups("59", 5, by="distribution")["group"].to_list()
    assert page.locator("#found_text button").all_inner_texts() == nearest
    shares = [share for share in fit.composition().filter(group="59")["share"] if share]
    drawn = [bar["x"][0] for bar in traces(page, "found_plot") if bar["x"][0]]
    assert sorted(drawn) == pytest.approx(sorted(shares))


def test_labels_that_look_like_markup_stay_text(visit, run):
    page = visit(run / "report.html")
    page.select_option("#colour_by", "<u>side</u>")
    assert [
        x[:20] for x in settled(page).locator("#map .legendtext").all_text_contents()
    ] == sorted(x[:20] for x in MARKUP)
    assert "<i>x</i>" in page.locator("#heat_obs .x2tick").all_text_contents()
    page.select_option("#colour_by", "kind")
    for dot, name in enumerate(MARKUP):
        assert search(page, name).startswith(name)
        page.evaluate(HOVER, dot)
        page.wait_for_function(
            "name => document.querySelector('#map .hovertext')?.textContent.startsWith(name)",
            arg=name,
        )
    assert page.evaluate("window.harmed") is None
    assert not page.locator("i, u, img[src=x], a[href^=http], svg a").count()


def test_without_scripts_it_still_reads_and_on_a_phone_it_fits(visit, run):
    page = visit(run / "report.html", scripts=False)
    assert page.locator("#kinds b").all_inner_texts() == ts.load(run).descriptions()
    assert page.locator("figure img:visible").count() == 6 and page.is_hidden("#controls")
    assert (
        visit(run / "report.html", width=380).evaluate("document.documentElement.scrollWidth")
        == 380
    )


@pytest.mark.parametrize("case", ["one group", "one atom", "categories"])
def test_plain_fits_draw_without_a_fault(visit, tmp_path, case):
    rng = np.random.default_rng(0)
    classes = rng.integers(2, size=300)
    rows = {"g": np.arange(300) % (1 if case == "one group" else 6)}
    if case == "categories":
        rows |= {name: np.where(classes ^ (rng.random(300) < 0.05), "yes", "no") for name in "abcd"}
    else:
        rows["a"] = rng.normal(classes * 8 * (case == "one group"))
    fit = ts.fit(ts.FiSAN(), ts.read_table(rows, "g", list(rows)[1:]), QUICK)
    ts.write_report(fit, tmp_path / "report.html", {})
    page = visit(tmp_path / "report.html")
    assert len(traces(page, "heat_obs")[0]["z"]) == (1 if case == "one atom" else 2)
    assert search(page, "0").startswith("0 is of kind 0")


def test_a_page_with_no_room_for_every_group_says_so(visit, tmp_path, monkeypatch):
    for name, value in ("GROUP_BYTES", 2000), ("TRIAL_GROUPS", 500), ("MOST_KINDS", 2):
        monkeypatch.setattr(payload, name, value)
    method = ts.CAVI(moves=False, starts=1, max_iterations=5)
    fit = ts.fit(
        ts.FiSAN(max_obs_clusters=4), ts.simulate("san", n_groups=6000, group_size=4).data, method
    )
    ts.write_report(fit, tmp_path / "report.html", {})
    page = visit(tmp_path / "report.html")
    said = search(page, "59")
    name = said.split()[0]
    assert (
        f"is of kind {fit.group_metaclusters[int(name)]}" in said and "groups.csv has all" in said
    )


def test_with_gaps_the_bars_are_the_estimated_shares(visit, tmp_path):
    fit = ts.fit(ts.FiSAN(), survey([0.7] * 6, answered=0), QUICK)
    ts.write_report(fit, tmp_path / "report.html", pictures={})
    page = visit(tmp_path / "report.html")
    bars = next(x for x in traces(page, "composition") if "population 0" in x["hovertext"][0])
    np.testing.assert_allclose(
        bars["y"], np.nan_to_num(shares_of(fit))[bars["customdata"]], atol=1e-4
    )
    assert traces(page, "differences")[0]["customdata"] == list(range(5))
    assert "it has no shares" in search(page, "5")
