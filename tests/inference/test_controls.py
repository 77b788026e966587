"""Budgets, step sizes, stopping early, and the curves that show a fit's progress."""

import numpy as np
import pytest
from helpers import QUICK, ari, events

import torchsan as ts
from torchsan.inference.search.settings import SearchSettings

TRUTH = ts.simulate(n_groups=120, group_size=100, n_features=2, separation=5.0)
SMALL = {"max_group_clusters": 6, "max_obs_clusters": 10}
IN_STAGES = SearchSettings(first_stage_rows=600)


def svi(**keys):
    return IN_STAGES.attached_to(ts.SVI(effort=0.25, batch_rows=1000, **keys))


class Steps(ts.Monitor):
    def __init__(self, phase="mini-batches", stop_after=None):
        self.phase = phase
        self.stop_after = stop_after
        self.seen = []

    def progress(self, event):
        if event.phase.startswith(self.phase):
            self.seen.append(event)
            if len(self.seen) == self.stop_after:
                raise ts.StopFit


def test_epochs_bound_the_steps_and_a_step_size_stays_constant():
    steps = Steps()
    ts.fit(ts.FiSAN(**SMALL), TRUTH.data, svi(epochs=0.5, step_size=0.25), monitors=[steps])
    assert [event.scalars["svi/step_size"] for event in steps.seen] == [0.25] * 6


@pytest.mark.parametrize("patience", [1, 4])
def test_patience_counts_the_checks_since_the_held_out_rows_last_gained(patience):
    train, test = TRUTH.data.split(0.2)
    steps = Steps()
    method = svi(patience=patience, tolerance=0.5)  # so that only the first check is a gain
    fit = ts.fit(ts.FiSAN(**SMALL), train, method, held_out=test, monitors=[steps])
    assert len(steps.seen) == 10 * (1 + patience)
    score = steps.seen[-1].measure()["heldout/log_density"]
    assert score == pytest.approx(fit.predict(test).mean_log_density, abs=0.01)
    with pytest.raises(ts.InputError, match=r"data\.holdout"):
        ts.fit(ts.FiSAN(), train, method)


def test_held_out_groups_may_be_new():
    rows = TRUTH.groups < 100
    train, test = (ts.GroupedData(TRUTH.values[x], TRUTH.groups[x]) for x in (rows, ~rows))
    steps = Steps("converging")
    fit = ts.fit(ts.FiSAN(**SMALL), train, QUICK, held_out=test, monitors=[steps])
    score = steps.seen[-1].measure()["heldout/log_density"]
    assert score == pytest.approx(fit.predict(test).mean_log_density, abs=1e-3)


@pytest.mark.parametrize(
    ("model", "method", "phase"),
    [
        (ts.FiSAN(**SMALL), svi(), "mini-batches"),
        (ts.CAM(**SMALL), IN_STAGES.attached_to(QUICK), "searching"),
        (ts.NDP(**SMALL), IN_STAGES.attached_to(QUICK), "starts"),
        (ts.HDP(max_obs_clusters=10), svi(), "mini-batches"),
        (ts.FSAN(classes=6), QUICK, ""),
        (ts.FiSAN(**SMALL), ts.Pyro(effort=0.1), "Pyro"),
        (ts.FiSAN(**SMALL), ts.Gibbs(effort=0.1, chains=1), "burn-in"),
        (ts.FiSAN(**SMALL), ts.Gibbs(effort=0.1, chains=1), "starts"),
    ],
    ids=lambda x: getattr(x, "name", x),
)
def test_a_monitor_stops_a_fit_and_still_gets_it(tmp_path, model, method, phase):
    steps = Steps(phase, stop_after=1 if phase == "searching" else 3)
    fit = ts.fit(model, TRUTH.data, method, monitors=[steps])
    assert len(steps.seen) == steps.stop_after and not fit.converged
    assert ari(fit.obs_metaclusters, TRUTH.obs_clusters) > 0.7
    fit.save(tmp_path / "fit")
    assert ts.load(tmp_path / "fit").observations().equals(fit.observations())


@pytest.mark.parametrize("model", [ts.FiSAN(**SMALL), ts.NDP(**SMALL), ts.HDP(max_obs_clusters=9)])
def test_on_few_rows_the_curve_ends_at_the_exact_elbo(model):
    steps = Steps("converging")
    fit = ts.fit(model, ts.simulate("san").data, QUICK, monitors=[steps])
    assert steps.seen[-1].measure()["elbo"] == pytest.approx(fit.elbo, abs=0.5)


@pytest.mark.parametrize(
    "method",
    [IN_STAGES.attached_to(QUICK), svi(), ts.Pyro(effort=0.25, steps=20)],
    ids=lambda method: method.name,
)
def test_each_curve_runs_from_the_first_step_to_the_last_without_a_drop(
    tmp_path, monkeypatch, method
):
    monkeypatch.setattr("torchsan.report.tensorboard.MEASURING_SHARE", np.inf)
    train, test = TRUTH.data.split(0.2)
    fit = ts.fit(ts.FiSAN(**SMALL), train, method, held_out=test, log_dir=tmp_path)
    logged = events(tmp_path)
    last = logged.Scalars("answer/obs_metaclusters")[0].step - 1
    ends = {"elbo_per_row": fit.elbo / train.n_rows}
    ends["heldout/log_density"] = fit.predict(test).mean_log_density
    for tag, end in ends.items():
        points = logged.Scalars(tag)
        values = np.array([point.value for point in points])
        assert [point.step for point in points] == list(range(1, last + 1))
        assert (np.maximum.accumulate(values) - values).max() < 0.05  # 600 rows overfit
        assert values[0] < values[-1] == pytest.approx(end, abs=0.01)
