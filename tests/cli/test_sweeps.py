"""A sweep names its jobs, ranks them, and gives each one's score to the sweeper."""

import json
from pathlib import Path

import polars as pl
import pytest
from helpers import events
from hydra.experimental.callback import Callback

import torchsan as ts

pytestmark = pytest.mark.slow
BRIEF = "data.path=rows.csv", "data.group=group", "inference.effort=0.1", "output.report=false"


@pytest.fixture
def sweep(cli):
    ts.simulate("san", n_features=2, group_size=100).table().write_csv("rows.csv")
    return lambda *keys: cli("train", *BRIEF, *keys, "run_dir=s", "--multirun")


class Returned(Callback):
    def on_job_end(self, config, job_return, **_):
        print(f"returned {job_return.return_value!r}")


def test_jobs_are_ranked_among_those_of_the_same_data(sweep):
    keys = "data.features=[y1],[y1,y2]", "model.max_obs_clusters=2,8", "data.holdout=0.3"
    status, printed = sweep(*keys, f"+hydra.callbacks.spy._target_={__name__}.Returned")
    assert status == 0 and "Job 1: data.features=[y1] model.max_obs_clusters=8\n" in printed
    table = pl.read_csv("s/leaderboard.csv")
    assert table["comparable", "rank", "job"].rows() == [(0, 1, 1), (0, 2, 0), (1, 1, 3), (1, 2, 2)]
    summaries = [json.loads(Path(f"s/{job}/summary.json").read_text()) for job in range(4)]
    assert all(f"returned {x['heldout_log_density']!r}" in printed for x in summaries)
    assert table.sort("job")["elbo"].to_list() == [summary["elbo"] for summary in summaries]
    worse, best = (pl.read_csv(f"s/{job}/heldout.csv")["log_density"] for job in (0, 1))
    gaps = best - worse
    assert table["behind_best"][1] == pytest.approx(gaps.mean())
    assert table["behind_best_error"][1] == pytest.approx(gaps.std(0) / len(gaps) ** 0.5)
    assert table["population_stability"][0] > 0.9
    assert "elbo" in events("s/1/data.features=_y1_,model.max_obs_clusters=8").Tags()["scalars"]


def test_without_held_out_rows_it_is_the_elbo_and_a_failure_loses_no_other_job(sweep):
    status, printed = sweep("model.max_obs_clusters=2,0,8")
    assert status == 2 and "add data.holdout" in printed
    assert pl.read_csv("s/leaderboard.csv")["job"].to_list() == [2, 0]
