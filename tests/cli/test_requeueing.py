"""A job that a scheduler warns, stops and starts again with the same command."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from conftest import ROOT

import torchsan as ts
from torchsan.cli import reading
from torchsan.inference.job import CheckpointWriter
from torchsan.results.history import History

DATA = "data.path=rows.csv", "data.group=group", "data.features=[a, b,y2]"
JOB = "train", *DATA, "inference.effort=0.1", "output.report=false", "resume=auto"


@pytest.fixture(autouse=True)
def rows(cli):
    ts.simulate("san", n_features=2).table().rename({"y1": "a, b"}).write_csv("rows.csv")


def after(monkeypatch, kind, method, nth, action):
    calls, original = [], getattr(kind, method)

    def hooked(*arguments, **options):
        result = original(*arguments, **options)
        calls.append(1)
        if len(calls) == nth:
            action()
        return result

    monkeypatch.setattr(kind, method, hooked)


def terminate():
    signal.raise_signal(signal.SIGTERM)


@pytest.mark.parametrize("command", ["train", "update"])
def test_one_command_starts_goes_on_and_finds_the_run_finished(command, cli, monkeypatch):
    job = JOB
    if command == "update":
        cli(*JOB, "run_dir=first")
        job = "update", "run=first", "data.path=rows.csv", "output.report=false", "resume=auto"
    assert cli(*job, "run_dir=whole")[0] == 0
    for kind, method, said in (
        (History, "progress", "Stopped before the first checkpoint"),
        (CheckpointWriter, "snapshot", "Stopped, with the latest checkpoint saved"),
    ):
        with monkeypatch.context() as patch:
            after(patch, kind, method, 1, terminate)
            status, printed = cli(*job, "run_dir=job")
        assert status == 130 and said in printed
        assert Path("job/checkpoint.safetensors").exists() == (kind is CheckpointWriter)
    status, printed = cli(*job, "run_dir=job")
    assert status == 0 and "Going on from the checkpoint" in printed
    assert ts.load("job").elbo == pytest.approx(ts.load("whole").elbo, rel=1e-12)
    written = Path("job/summary.json").stat().st_mtime_ns
    status, printed = cli(*job, "run_dir=job")
    assert status == 0 and "already finished" in printed
    status, printed = cli(*job, "run_dir=job", "seed=1")
    assert status == 2 and "different seed" in printed
    assert "different output" in cli(*job, "run_dir=job", "output.format=parquet")[1]
    cli(*job, "run_dir=other", "seed=1")
    assert "different seed" in cli(*job, "run_dir=other")[1]
    assert Path("job/summary.json").stat().st_mtime_ns == written


def test_it_needs_a_folder_of_its_own(cli):
    assert "needs run_dir" in cli(*JOB)[1]
    assert "cannot go on with a sweep" in cli(*JOB, "seed=0,1", "run_dir=sweep", "--multirun")[1]
    cli("simulate", "run_dir=other")
    assert cli(*JOB, "run_dir=other")[0] == 2


def test_the_warning_signal_saves_the_latest_point_and_the_run_goes_on(cli, monkeypatch):
    saved = []

    def warn():
        saved.append(Path("job/checkpoint.safetensors").read_bytes())
        signal.raise_signal(signal.SIGUSR1)
        saved.append(Path("job/checkpoint.safetensors").read_bytes())

    after(monkeypatch, CheckpointWriter, "snapshot", 2, warn)
    after(monkeypatch, reading, "read", 1, lambda: signal.raise_signal(signal.SIGUSR1))
    assert cli(*JOB, "run_dir=job")[0] == 0 and saved[0] != saved[1]
    signal.raise_signal(signal.SIGUSR1)  # a run that has ended is not killed by it


@pytest.mark.slow
def test_a_job_that_is_warned_and_killed_finishes_when_requeued(cli):
    job = *JOB, "run_dir=job", "inference=gibbs", "inference.draws=300", "inference.chains=1"
    with subprocess.Popen([sys.executable, ROOT / "train.py", *job[1:]], stderr=-1) as process:
        while not Path("job/checkpoint.safetensors").exists() and process.poll() is None:
            time.sleep(0.01)
        os.kill(process.pid, signal.SIGUSR1)
        assert any(b"The latest checkpoint is saved" in line for line in process.stderr)
        process.kill()
    status, printed = cli(*job)
    assert status == 0 and "afresh" not in printed and "already" not in printed
