"""The report in a real browser."""

import base64
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from drawing import Report, cut_summary
from helpers import outlines
from matplotlib.image import imread
from playwright.sync_api import sync_playwright
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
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
CATCH_DOWNLOAD = """() => { window.caught = new Promise((resolve, reject) => {
    const reader = new FileReader(), link = URL.createObjectURL;
    let blob;
    setTimeout(reject, 30000, "nothing was saved");
    URL.createObjectURL = (made) => link((blob = made));
    HTMLAnchorElement.prototype.click = function () {
        reader.onload = () => resolve([this.download, reader.result]);
        reader.readAsDataURL(blob);
    };
}) }"""
NAMES = [*MARKUP, "Zoë", "JAY-Z", "AC/DC", *(f"g{j}" for j in range(7, 24))]
BROWSERS = {"chromium": ("chromium", "google-chrome"), "firefox": ("firefox-esr", "firefox")}
TRUTH = ts.simulate("realistic", n_groups=24, group_size=80, n_features=2)
ARMS = [f"Treatment group {x}, first dose" for x in "AB"]


@pytest.fixture(scope="module")
def playwright():
    with sync_playwright() as driver:
        yield driver


@pytest.fixture(scope="module", params=BROWSERS)
def browser(request, playwright):
    if not (path := next(filter(None, map(shutil.which, BROWSERS[request.param])), None)):
        pytest.skip(f"there is no {request.param} on PATH; .ci/run installs it")
    # This channel drives an ordinary Firefox, by WebDriver BiDi.
    channel = "moz-firefox" if request.param == "firefox" else None
    launched = getattr(playwright, request.param).launch(executable_path=path, channel=channel)
    yield launched
    launched.close()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    rows = pl.DataFrame(TRUTH.values, ["<i>x</i>", "y"]).with_columns(
        g=np.array(NAMES)[TRUTH.groups]
    )
    sheet = {"g": NAMES, "<u>side</u>": np.array(MARKUP)[np.arange(24) % 4], "age": range(24)}
    sheet |= {"arm": [*ARMS, None] * 8, "site": [f"s{j % 15}" for j in range(24)]}
    fit = ts.fit(ts.FiSAN(), ts.read_table(rows, "g", sample_sheet=sheet), QUICK)
    fit.save((folder := tmp_path_factory.mktemp("a run")) / "fit")
    ts.write_report(fit, folder / "report.html", run=folder, row_map=True)
    return folder


@pytest.fixture
def visit(browser):
    """Opens a page, which must then log nothing and ask the network for nothing."""
    faults, contexts = [], []

    def visit(path, scripts=True, width=1200):
        contexts.append(
            browser.new_context(
                java_script_enabled=scripts,
                offline=True,
                viewport={"width": width, "height": 800},
            )
        )
        page = contexts[-1].new_page()
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on(
            "request",
            lambda x: x.url.startswith(("file:", "data:", "blob:")) or faults.append(x.url),
        )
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
    page.fill("#cut_groups", "7")
    page.fill("#cut_obs", "2")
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
    key = page.locator("#composition_key li")
    assert key.all_inner_texts() == [
        f"{i}: {x}" for i, x in enumerate(cut.descriptions(of="populations"))
    ]
    assert bars["marker"]["color"] in key.first.get_attribute("style")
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
    assert Report.read(tmp_path / "report.html").data["byPieces"]
    assert kinds == fit.group_metaclusters.tolist()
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


def test_without_scripts_it_still_reads_and_on_a_phone_it_fits(visit, run, browser):
    if browser.browser_type.name == "firefox":
        pytest.skip("its scripts cannot be turned off from here")
    page = visit(run / "report.html", scripts=False)
    picture = page.locator("#map img")
    assert picture.bounding_box()["width"] == picture.evaluate("image => image.naturalWidth")
    assert page.locator("#kinds b").all_inner_texts() == ts.load(run).descriptions()
    assert page.locator("figure img:visible").count() == 7 and page.is_hidden("#controls")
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


def test_the_words_follow_the_cut_which_lasts_through_a_reload(visit, run):
    page, fit = visit(run / "report.html"), ts.load(run)
    assert page.inner_text("#status").strip() == "This is the cut in the result files."
    assert page.input_value("#cut_obs") == str(fit.n_obs_metaclusters)
    page.fill("#cut_obs", "2")
    page.reload()
    said = settled(page).inner_text("body")
    assert "This is not the cut in the result files" in said and f"run={run}" in said
    reason = cut_summary(fit, "obs")["reason"]
    assert cut_summary(fit.cut(obs=2), "obs")["reason"] in said and reason not in said
    page.click("#undo")
    assert reason in settled(page).inner_text("#populations_reason")
    for level, cards in ("groups", "kinds"), ("obs", "populations"):
        shares = (
            re.findall(r"\(([\d.]+%)\)", page.inner_text(x))
            for x in (f"#{cards}", f"#heat_{level}")
        )
        assert sorted(next(shares)) == sorted(next(shares)) != []


def test_the_map_keeps_its_zoom(visit, run):
    page, view = (
        visit(run / "report.html"),
        "document.querySelector('#map .canvas')._fullLayout.xaxis.range",
    )
    whole, box = page.evaluate(view), page.locator("#map .nsewdrag").bounding_box()
    page.mouse.move(box["x"] + 60, box["y"] + 60)
    page.mouse.down()
    page.mouse.move(box["x"] + 220, box["y"] + 200, steps=4)
    page.mouse.up()
    page.wait_for_function(f"{view}[1] < {whole[1]} - 1e-3")
    zoomed = page.evaluate(view)
    search(page, "zoe")
    page.fill("#cut_groups", "3")
    assert settled(page).evaluate(view) == pytest.approx(zoomed)


def test_a_doubtful_group_is_listed_and_said_to_be(visit, tmp_path):
    fit = ts.fit(ts.FiSAN(), ts.simulate(n_groups=160, group_size=4, n_features=1).data, QUICK)
    ts.write_report(fit, tmp_path / "report.html", {})
    page = visit(tmp_path / "report.html")
    dots = traces(page, "map")[0]
    assert len(np.unique(fit.group_distances().round(9), axis=0)) < 100
    assert pdist(np.c_[dots["x"], dots["y"]]).min() > 1e-4
    for cut in fit, fit.cut(groups=fit.n_group_metaclusters + 3):
        page.fill("#cut_groups", str(cut.n_group_metaclusters))
        name, chance = (
            cut.groups()
            .sort("metacluster_probability", maintain_order=True)[
                "group", "metacluster_probability"
            ]
            .row(0)
        )
        settled(page).locator(f"#odd_groups button[data-group='{name}']").last.click()
        said = settled(page).inner_text("#found_text")
        assert said.startswith(f"{name} is in doubt, with a probability of {int(100 * chance)}%")


def test_levels_stay_apart_and_no_column_or_gap_goes_unmentioned(visit, run):
    page = visit(run / "report.html")
    assert "Not tested or drawn: 'site'" in page.inner_text("body")
    page.select_option("#colour_by", "arm")
    page.select_option("#fact", "arm")
    assert settled(page).locator("#map .legendtext").all_text_contents() == ["unknown", *ARMS]
    assert len(set(page.locator("#differences .x6tick").all_text_contents()) - {""}) == 2
    assert search(page, "jay z").startswith("JAY-Z") and search(page, "acdc").startswith("AC/DC")


def saved(page, selector, folder):
    """Firefox does not tell of a download, so this takes the file on its way out."""
    page.evaluate(CATCH_DOWNLOAD)
    page.click(selector)
    name, content = page.evaluate("window.caught")
    (path := folder / name).write_bytes(base64.b64decode(content.partition(",")[2]))
    return path


def test_figures_are_saved_on_white_with_their_legends(visit, run, tmp_path):
    page, fit = visit(run / "report.html"), ts.load(run)
    svg = saved(page, "#composition_tools button:text('SVG')", tmp_path)
    assert svg.name == "composition.svg" and "share of the group" in svg.read_text()
    titles = 2
    assert svg.read_text().count("legendtext") == titles + fit.names().height
    pixels = imread(png := saved(page, "#map_tools button:text('PNG')", tmp_path))
    assert png.name == "group_map.png" and pixels.shape[1] > 2000 and pixels[0, 0].min() == 1


def test_names_that_are_typed_reach_the_figures_and_the_saved_cut(visit, run, cli):
    page = visit(run / "report.html")
    page.fill("#cut_obs", "3")
    page.click("#naming")
    page.fill("#populations li[data-number='1'] input", '-"B", cells')
    page.fill("#kinds li[data-number='0'] input", "well")
    saved(page, "#save_names", Path())
    assert '1 -"B", cells' in settled(page).inner_text("#heat_obs")
    assert (
        cli(*shlex.split(page.inner_text("#command"))[1:], "output.report=false", "run_dir=cut")[0]
        == 0
    )
    assert ts.load("cut").names()["name"][:4].to_list() == [None, '-"B", cells', None, "well"]


def test_the_map_of_the_rows_is_coloured_as_asked(visit, run):
    page, fit = visit(run / "report.html"), ts.load(run)
    (dots,) = traces(page, "row_map")
    colours, places = np.array(dots["marker"]["color"]), np.c_[dots["x"], dots["y"]]
    assert len(set(colours)) == fit.n_obs_metaclusters
    assert np.mean(colours[KDTree(places).query(places, 2)[1][:, 1]] == colours) > 0.85
    page.select_option("#colour_rows", "y")
    (dots,) = traces(settled(page), "row_map")
    counts = [int(text.split()[0]) for text in dots["hovertext"]]
    assert np.average(dots["marker"]["color"], weights=counts) == pytest.approx(
        TRUTH.values[:, 1].mean(), abs=0.2
    )


def test_a_feature_far_from_zero_keeps_its_shades_on_the_map_of_the_rows(visit, tmp_path):
    rng, groups = np.random.default_rng(0), np.arange(200) % 4
    rows = {"g": groups, "x": rng.normal(size=200), "mass": rng.normal(5000, 1, 200)}
    fit = ts.fit(ts.FiSAN(), ts.read_table(rows, "g", ["x", "mass"]), QUICK)
    ts.write_report(fit, tmp_path / "report.html", {}, row_map=True)
    page = visit(tmp_path / "report.html")
    page.select_option("#colour_rows", "mass")
    shades = np.sort(traces(settled(page), "row_map")[0]["marker"]["color"])
    assert len(set(shades)) > 0.8 * len(shades) > 8
    assert 4997 < shades[0] < 4999.2 and 5000.8 < shades[-1] < 5003


def test_nothing_is_cut_off_on_a_phone_or_on_paper(visit, run, browser):
    page = visit(run / "report.html", width=380)
    assert page.locator("#differing .scroll").evaluate("x => x.scrollWidth <= x.clientWidth")
    assert not page.locator(".modebar-btn").count()
    if browser.browser_type.name == "chromium":  # Firefox cannot be told to lay out for print
        page = visit(run / "report.html")
        page.emulate_media(media="print")
        widths = "all => all.map(x => x.getBoundingClientRect().width)"
        assert max(page.locator(".main-svg").evaluate_all(widths)) <= 681
        assert (
            page.evaluate("getComputedStyle(document.querySelector('.number')).printColorAdjust")
            == "exact"
        )


def test_the_profile_plot_has_each_classes_probabilities(visit, tmp_path):
    data = ts.read_table(ts.simulate_survey(), "region", ["q1", "q2", "q4", "q5"], covariates="age")
    fit = ts.fit(ts.FSAN(classes=2, kinds=1), data, QUICK)
    ts.write_report(fit, tmp_path / "report.html", {})
    page, agree = visit(tmp_path / "report.html"), fit.item_probabilities().filter(level="agree")
    assert [y for x in traces(page, "profiles") for y in x["y"]] == agree["probability"].to_list()
    assert f"{fit.class_effects()['odds_ratio'][0]:.3g} (" in page.inner_text("#classes")
    assert "gibbs" not in page.inner_text("#checks")  # which this model refuses


def test_pairs_are_joined_and_a_few_dots_are_named_within_the_map(visit, tmp_path):
    rows = (
        ts.simulate(n_groups=12)
        .table()
        .with_columns(pl.format("a long sample {}", "group").alias("group"))
    )
    names = [f"a long sample {j}" for j in range(12)]
    sheet = {"group": names, "late": [False] * 6 + [True] * 6, "donor": list("abcdef") * 2}
    data = ts.read_table(rows, "group", ["y1", "y2"], sample_sheet=sheet)
    ts.write_report(ts.fit(ts.FiSAN(), data, QUICK).cut(block="donor"), tmp_path / "a.html")
    page = visit(tmp_path / "a.html")
    above, kinds = page.inner_text("body").split("Do its columns line up with the kinds?")
    assert "within each donor" in above and "groups as independent" not in kinds
    page.select_option("#fact", "late")
    drawn = traces(settled(page), "differences")
    lines, dots = drawn[0], drawn[len(drawn) // 2]
    shares = dict(zip(dots["customdata"], dots["y"], strict=True))
    assert lines["y"] == [y for j in range(6) for y in (shares[j], shares[j + 6], None)]
    assert sorted(page.locator("#composition .xtick text:visible").all_text_contents()) == sorted(
        names
    )
    frame = page.locator("#map .canvas").bounding_box()
    boxes = [x.bounding_box() for x in page.locator("#map .textpoint").all()]
    assert len(boxes) == 12
    assert all(0 <= x["x"] - frame["x"] <= frame["width"] - x["width"] for x in boxes)
