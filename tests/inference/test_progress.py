import re
import time

import numpy as np
import pytest
from helpers import Stop

import torchsan as ts
from torchsan.inference.engine import cavi
from torchsan.inference.search.settings import SearchSettings
from torchsan.report import screen


class Events(ts.Monitor):
    def __init__(self):
        self.events = []

    def progress(self, event):
        self.events.append(event)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [ts.CAVI(), ts.CAVI(moves=False, starts=3), ts.SVI(batch_rows=2000)], ids=repr
)
def test_a_fit_says_how_far_along_it_is(method):
    method = SearchSettings(first_stage_rows=1000).attached_to(method)
    data = ts.simulate("realistic", n_groups=30, group_size=300).data
    seen = Events()
    ts.fit(ts.FiSAN(max_obs_clusters=10), data, method, monitors=[seen])
    done = np.array([event.done for event in seen.events])
    assert (np.diff(done) >= 0).all() and len(set(done)) > 10
    assert 0 <= done[0] < 0.1 and 0.85 < done[-1] <= 1


def test_a_log_gets_a_line_now_and_then(cli, monkeypatch):
    table = ts.simulate("san").table()
    for part in range(2):
        table.write_csv(f"rows{part}.csv")
    keys = "data.path=rows*.csv", "data.group=group", "output.report=false", "inference.effort=0.1"
    assert "% done" not in cli("train", *keys)[1]
    monkeypatch.setattr(screen, "LINE_SECONDS", 0)
    printed = cli("train", *keys)[1]
    assert "reading, at row 300, about 50% done" in printed
    assert re.search(r"0:00:\d\d converging, about \d+% done, ELBO/row", printed)
    assert printed.index("sorting") < printed.index("labelling") < printed.index("writing")


def test_a_log_gets_lines_during_a_long_step(monkeypatch, capsys):
    monkeypatch.setattr(screen, "LINE_SECONDS", 0.05)
    monkeypatch.setattr(screen, "POLL_SECONDS", 0.01)
    printed = ""
    with screen.ProgressLine() as line:
        line.show("starts", 0.25)
        for _ in range(1000):
            time.sleep(0.01)
            printed += capsys.readouterr().err
            if printed.count("starts, about 25% done") > 1:
                break
    assert printed.count("starts, about 25% done") > 1


def test_a_fit_reports_after_its_first_sweeps(monkeypatch):
    steps = []
    step = cavi.step
    monkeypatch.setattr(cavi, "step", lambda *x, **how: steps.append(1) or step(*x, **how))
    with pytest.raises(KeyboardInterrupt):
        ts.fit(ts.FiSAN(), ts.simulate("san").data, monitors=[Stop(1)])
    assert len(steps) == 1


def test_a_terminal_shows_the_share(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with screen.ProgressLine() as line:
        line.show("searching", 0.42)
    assert "42%" in capsys.readouterr().err
