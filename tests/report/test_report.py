import io
import json
import re
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
import torch
from conftest import ROOT
from drawing import cut_summary, main_figures
from helpers import QUICK, events
from matplotlib import font_manager
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams.backend_context import Context

import torchsan as ts
from torchsan.metaclusters.cuts import Candidate
from torchsan.report import style
from torchsan.report.style import font_advice
from torchsan.report.tensorboard import TensorBoard


@pytest.mark.slow
def test_the_report_is_one_page_with_everything_in_it(cli):
    cli("train", "model.max_obs_clusters=4", "inference.effort=0.25", "run_dir=a")
    page = Path("a/report.html").read_text()
    assert page.count('src="data:image/png') == 7 and not re.search(r"https?://", page)
    parts = "kinds of group", "Typical:", "is made of", "All 4 atoms", "Group cluster 3"
    places = [page.index(part) for part in parts]
    assert places == sorted(places) and "could not be drawn" not in page
    shown = {"finding/map", "finding/kinds", "finding/populations", "finding/composition", "checks"}
    assert shown <= set(events("a").Tags()["images"])
    Path("a/report.html").unlink()
    assert cli("report", "run=a")[0] == 0 and Path("a/report.html").read_text() == page
    assert "holds no saved fit" in cli("report", "run=nowhere")[1]


def test_ellipses_hold_four_fifths_of_an_atom():
    truth = ts.simulate("san", n_features=2, group_size=400)
    fit = ts.fit(ts.FiSAN(), truth.data, QUICK)
    axes = ts.plots.scatter(fit, group_cluster=int(fit.group_clusters[-1])).axes[0]
    (ellipse,) = axes.patches
    inside = ellipse.contains_points(axes.transData.transform(truth.values[-800:]), radius=0)
    assert inside.mean() == pytest.approx(0.8, abs=0.04)


@pytest.mark.slow
def test_plots_stay_small_with_many_groups():
    truth = ts.simulate("san", n_groups=20_000, group_size=3)
    fit = ts.fit(
        ts.FiSAN(max_obs_clusters=5), truth.data, ts.CAVI(moves=False, starts=1, max_iterations=3)
    )
    assert np.shape(ts.plots.coclustering(fit).axes[0].images[0].get_array()) == (400, 400)
    assert len(ts.plots.densities(fit).axes) == fit.n_group_clusters


@pytest.mark.slow
def test_the_flights_example_is_found_without_importing_its_package(cli):
    brief = "inference.moves=false", "inference.starts=1", "inference.max_iterations=2"
    status, printed = cli("train", "data=flights", *brief, "output.report=false", "run_dir=a")
    assert status == 0 and "air_time, arr_delay" in printed and "nycflights13" not in sys.modules
    assert "NA" not in ts.load("a").group_names and "No file is called" not in printed
    assert "pip install" in cli("train", "data.path=package:absent/a.csv", "data.group=g")[1]


@pytest.mark.parametrize("sizes", [[10, np.nextafter(10, 11)], [10] * 9 + [10 + 1e-11, 1e6], [7]])
def test_sizes_that_tie_are_logged(tmp_path, sizes):
    sizes = torch.tensor(sizes, dtype=torch.float64)
    factors = SimpleNamespace(sizes=sizes, counts_by_cluster=sizes[None])
    event = ts.Progress("test", {"clusters/groups": len(sizes)}, factors)
    with closing(TensorBoard(tmp_path)) as board:
        for _ in range(10):
            board.progress(event)
    (logged,) = events(tmp_path).Histograms("sizes/groups")
    (atoms,) = events(tmp_path).Histograms("sizes/observations")
    assert sum(logged.histogram_value.bucket) == sum(atoms.histogram_value.bucket) == len(sizes)


@pytest.mark.slow
@pytest.mark.parametrize(
    "culprit",
    [
        "report.tensorboard.SummaryWriter",
        "report.tensorboard.SummaryWriter.add_scalar",
        "report.tensorboard.SummaryWriter.add_image",
        "report.plots.scatter",
        "report.html._data_url",
        "inference.methods.fixed_rows.FixedRows.held_out_score",
    ],
)
def test_a_failure_in_showing_a_fit_does_not_cost_it(cli, monkeypatch, culprit):
    def fail(*_, **__):
        raise MemoryError("injected")

    monkeypatch.setattr(f"torchsan.{culprit}", fail)
    ts.simulate("san", group_size=20).table().write_csv("rows.csv")
    arguments = "data.path=rows.csv", "data.group=group", "data.holdout=0.2", "run_dir=a"
    status, printed = cli("train", *arguments, "inference.effort=0.1")
    (warning,) = json.loads(Path("a/summary.json").read_text())["warnings"]
    assert status == 0 and "injected" in warning and warning in printed
    assert ts.load("a").n_group_clusters == 3 and Path("a/heldout.csv").exists()
    if "plots" in culprit:
        assert Path("a/report.html").read_text().count("could not be drawn") == 1


@pytest.mark.slow
def test_a_closed_pipe_does_not_end_the_run(tmp_path):
    command = [sys.executable, ROOT / "train.py", "inference.effort=0.1", "output.report=false"]
    with subprocess.Popen([*command, f"run_dir={tmp_path}"], stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 0 and (tmp_path / "summary.json").exists()


@pytest.mark.slow
def test_the_hparams_table_has_the_columns_of_every_run(cli):
    brief = "inference.effort=0.1", "model.max_obs_clusters=4", "output.report=false"
    cli("train", *brief, "run_dir=runs/a")
    cli("train", *brief, "model=hdp", "inference=gibbs", "inference.draws=4", "run_dir=runs/b")
    logs = EventMultiplexer().AddRunsFromDirectory("runs").Reload()
    context = Context(TBContext(data_provider=MultiplexerDataProvider(logs, "runs")))
    request = RequestContext()
    metadata = (
        context.hparams_metadata(request, ""),
        context.hparams_from_data_provider(request, "", 0),
    )
    table = context.experiment_from_metadata(request, "", True, *metadata)
    keys = {"model.obs_concentration", "model.concentration", "inference.moves", "inference.chains"}
    assert keys <= {column.name for column in table.hparam_infos}
    assert "result/elbo" in {column.name.tag for column in table.metric_infos}


@pytest.mark.slow
@pytest.mark.filterwarnings("error:Glyph")
@pytest.mark.parametrize("installed", [False, True])
def test_names_in_any_script_are_drawn_without_boxes(monkeypatch, installed):
    # Matplotlib's own STIX fonts have の and its usual font has not, so they stand for a CJK one.
    stix = Path(matplotlib.get_data_path(), "fonts/ttf/STIXGeneral.ttf")
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(stix)] * installed)
    for name in "_family_with", "_fonts":
        monkeypatch.setattr(style, name, cache(getattr(style, name).__wrapped__))
    truth = ts.simulate("san", n_features=2, group_size=10)
    data = ts.GroupedData(truth.values, [f"の{j}" for j in truth.groups], feature_names="éの")
    fit = ts.fit(ts.FiSAN(), data, QUICK)
    figures = main_figures(fit)
    for figure in figures.values():
        figure.savefig(io.BytesIO())
    spelt = "の" if installed else "no"
    assert figures["atoms"].axes[0].get_ylabel() == spelt
    assert figures["coclustering"].axes[0].get_yticklabels()[0].get_text()[:-1] == spelt
    assert (font_advice(fit._result) is None) == installed


def test_python_users_get_warnings_the_bar_and_tensorboard(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")  # as on a terminal
    problem = ts.FiSAN(max_obs_clusters=2), ts.simulate("san").data
    method = ts.CAVI(moves=False, starts=1, max_iterations=2)
    with pytest.warns(ts.FitWarning) as raised:
        fit = ts.fit(*problem, method, progress=True, log_dir=tmp_path)
    assert tuple(str(w.message) for w in raised) == fit.warnings and raised[0].filename == __file__
    assert "ELBO/row" in capsys.readouterr().err
    assert events(tmp_path).Scalars("result/elbo")[0].value == pytest.approx(fit.elbo)
    ts.fit(*problem, method)
    assert not capsys.readouterr().err


def test_the_number_that_was_asked_for_is_not_offered_as_another():
    fit = ts.fit(ts.FiSAN(), ts.simulate(n_groups=24).data, QUICK)
    other = cut_summary(fit, "groups")["runners_up"][0]["number"]
    assert f"Also plausible: {other} kinds" in str(fit)
    assert f"Also plausible: {other} kinds" not in str(fit.cut(groups=other))


def test_numbers_that_are_far_worse_or_that_the_model_rules_out_are_not_offered():
    result = ts.fit(ts.FiSAN(), ts.simulate(n_groups=24).data, QUICK)._result
    rivals = Candidate(7, 0.8), Candidate(8, 0.5), Candidate(9, 0.15)
    cuts = result.cuts._replace(groups=replace(result.cuts.groups, candidates=rivals))
    result = result.with_partition(cuts=cuts)
    assert "Also plausible: 8 kinds (separation 0.50).\n" in str(ts.Fit(result))
    assert "8 kinds (separation" not in str(ts.Fit(result.with_run(model=ts.FiSAN(kinds=3))))
