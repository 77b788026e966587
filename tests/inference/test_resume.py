import errno
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import safetensors.torch
import torch
import yaml
from conftest import ROOT
from helpers import QUICK, Stop, ari

import torchsan as ts
from torchsan.cli.writing import RunWriter
from torchsan.data.holding import content_order
from torchsan.inference.runtime import processes
from torchsan.inference.runtime.processes import Processes, own_device
from torchsan.inference.search.settings import SearchSettings

TRAIN = [sys.executable, str(ROOT / "train.py"), "output.report=false"]
SLOW = ["inference.moves=false", "inference.starts=3", "inference.max_iterations=120"]
TWO_STAGES = SearchSettings(first_stage_rows=500)
METHODS = {
    "search": TWO_STAGES.attached_to(QUICK),
    "plain": ts.CAVI(moves=False, starts=3, max_iterations=15),
    "svi": TWO_STAGES.attached_to(ts.SVI(effort=0.25, batch_rows=600)),
    "gibbs": ts.Gibbs(sampler="slice", chains=2, burn_in=60, draws=100, kept_draws=20, effort=0.1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_a_fit_interrupted_anywhere_ends_where_it_would_have(name, tmp_path):
    problem = (
        ts.CAM(max_obs_clusters=10),
        ts.simulate(n_groups=15, separation=3).data,
        METHODS[name],
    )
    whole = ts.fit(*problem, monitors=[counter := Stop()])
    for at in np.linspace(1, counter.steps, 4).astype(int)[1:]:
        path = tmp_path / f"{at}.safetensors"
        with pytest.raises(KeyboardInterrupt):
            ts.fit(*problem, checkpoint=path, monitors=[Stop(at)])
        resumed = ts.fit(*problem, checkpoint=path, monitors=[again := Stop()])
        assert resumed.elbo == (whole.elbo and pytest.approx(whole.elbo, rel=1e-12))
        assert name != "gibbs" or resumed.acceptance_rates() == whole.acceptance_rates()
        assert np.array_equal(resumed.obs_clusters, whole.obs_clusters)
        assert resumed.obs_probabilities == pytest.approx(whole.obs_probabilities)
    assert again.steps < counter.steps / 2


def header_of(checkpoint):
    with safetensors.safe_open(checkpoint, "pt") as file:
        return json.loads(file.metadata()["torchsan"])


def test_a_search_that_an_earlier_version_stopped_goes_on_in_the_order_of_the_input(
    tmp_path, monkeypatch
):
    problem = ts.FiSAN(), ts.simulate(n_groups=15, separation=3).data, METHODS["search"]
    path = tmp_path / "checkpoint.safetensors"
    with monkeypatch.context() as earlier:
        earlier.setattr(content_order, "MOST_ROWS", 0)
        whole = ts.fit(*problem, monitors=[counter := Stop()])
        with pytest.raises(KeyboardInterrupt):
            ts.fit(*problem, checkpoint=path, monitors=[Stop(counter.steps - 10)])
    header = header_of(path)
    del header["position"]["in_content_order"]
    tensors = safetensors.torch.load_file(path)
    path.write_bytes(safetensors.torch.save(tensors, {"torchsan": json.dumps(header)}))
    assert ts.fit(*problem, checkpoint=path).elbo == pytest.approx(whole.elbo, rel=1e-12)


SEARCH_KEYS = {"stage", "round", "quiet", "in_content_order"}
STORED_POSITIONS = {
    "search": {"Searching": SEARCH_KEYS, "Polishing": {"iterations", "converged"}},
    "plain": {"Starting": {"start", "iteration", "best_converged"}},
    "svi": {
        "Searching": SEARCH_KEYS,
        "Stepping": {"step", "quiet", "reviews", "running_elbo", "best_held_out"},
    },
    "gibbs": {"Sampling": {"iteration", "n_kept"}},
}


@pytest.mark.parametrize("name", METHODS)
def test_snapshots_and_checkpoints_have_the_formats_tags_and_keys(name, tmp_path):
    snapshots = []
    monitor = ts.Monitor()
    monitor.snapshot = snapshots.append
    problem = ts.CAM(max_obs_clusters=3), ts.simulate("san").data, METHODS[name]
    ts.fit(*problem, checkpoint=tmp_path / "c", monitors=[monitor])
    assert {each.kind: set(each.position) for each in snapshots} == STORED_POSITIONS[name]
    header = header_of(tmp_path / "c")
    assert (header["kind"], header["position"]) == (snapshots[-1].kind, snapshots[-1].position)
    settings = {"model", "inference", "seed", "init_from"}
    data = {"data", "extra column", "all rows", "batch", "weights", "computed"}
    assert set(header["problem"]) == settings | data


@pytest.mark.parametrize("name", METHODS)
def test_a_checkpoint_from_an_unknown_step_is_refused(name, tmp_path):
    problem = ts.CAM(max_obs_clusters=3), ts.simulate("san").data
    path = tmp_path / "c"
    ts.fit(*problem, METHODS[name], checkpoint=path)
    header = header_of(path)
    tensors = safetensors.torch.load(path.read_bytes())
    for change in {"kind": "Annealing"}, {"position": {"temperature": 3}}:
        safetensors.torch.save_file(tensors, path, {"torchsan": json.dumps(header | change)})
        with pytest.raises(ts.InputError, match=r"stopped at a step.*Upgrade"):
            ts.fit(*problem, METHODS[name], checkpoint=path)
        assert header_of(path) == header | change


def test_resume_keeps_every_key_that_is_not_typed_again(cli):
    keys = "device=cpu", "timeout_seconds=77", "checkpoint_seconds=5", "output.report=false"
    cli("train", *keys, "model.max_obs_clusters=3", "inference.effort=0.1", "run_dir=a")
    Path("a/summary.json").unlink()
    assert "holds no checkpoint" in cli("train", "resume=a", "checkpoint_seconds=9", "run_dir=b")[1]
    before, after = (yaml.safe_load(Path(run, "config.yaml").read_text()) for run in "ab")
    assert after == before | {"resume": "a", "run_dir": "b", "checkpoint_seconds": 9}


def stop(*_):
    raise KeyboardInterrupt


def stop_before_the_summary(cli, monkeypatch):
    ts.simulate("san", n_groups=9).table().write_csv("rows.csv")
    keys = "data.path=rows.csv", "data.group=group", "inference.effort=0.1", "output.report=false"
    with monkeypatch.context() as patch:
        patch.setattr(RunWriter, "finish", stop)
        assert cli("train", *keys, "run_dir=a")[0] == 130 and Path("a/groups.csv").exists()


def test_a_run_that_is_resumed_with_another_cut_has_only_that_cut(cli, monkeypatch):
    stop_before_the_summary(cli, monkeypatch)
    before = {path: path.read_bytes() for path in Path("a").glob("*.*")}
    assert "different seed" in cli("train", "resume=a", "seed=1", "output.format=parquet")[1]
    assert before == {path: path.read_bytes() for path in Path("a").glob("*.*")}
    assert cli("train", "resume=a", "metaclusters.groups=2", "output.format=parquet")[0] == 0
    config = yaml.safe_load(Path("a/config.yaml").read_text())
    assert config["metaclusters"]["groups"] == ts.load("a").n_group_metaclusters == 2
    assert pl.read_parquet("a/groups.parquet").equals(ts.load("a").groups())
    assert [path.name for path in Path("a").glob("*.csv")] == ["names.csv"]
    assert pl.read_csv("a/names.csv")["group_metacluster"].drop_nulls().to_list() == [0, 1]
    assert config["resume"] is None


def test_a_folder_never_mixes_two_data_sets(cli, monkeypatch):
    stop_before_the_summary(cli, monkeypatch)
    Path("a/checkpoint.safetensors").unlink()
    for name in "rows.csv", "other.csv":
        ts.simulate("san", n_groups=6).table().write_csv(name)
    assert "fit with a different data" in cli("train", "resume=a", "data.path=other.csv")[1]
    assert ts.load("a").n_groups == len(pl.read_csv("a/groups.csv")) == 9
    assert "The data has changed" in cli("train", "resume=a")[1]
    assert ts.load("a").n_groups == len(pl.read_csv("a/groups.csv")) == 9
    assert cli("train", "resume=a", "run_dir=b")[0] == 0 and ts.load("b").n_groups == 6


def test_resuming_a_stopped_cut_finishes_it_and_keeps_its_fit(cli, monkeypatch):
    stop_before_the_summary(cli, monkeypatch)
    merged = pl.when(pl.col("obs_metacluster") < 2).then(pl.lit("same"))
    names = ts.load("a").names().with_columns(name=merged)
    names.write_csv("names.csv")
    with monkeypatch.context() as patch:
        patch.setattr(RunWriter, "fcs", stop)
        assert cli("cut", "run=a", "names=names.csv", "run_dir=b")[0] == 130
    before = ts.load("b")
    assert before.n_obs_metaclusters < ts.load("a").n_obs_metaclusters
    status, said = cli("train", "resume=b")
    assert status == 0 and "holds its finished fit" in said and Path("b/summary.json").exists()
    after = ts.load("b")
    assert after.names().equals(before.names()) and after.fit_seconds == before.fit_seconds
    assert after.observations().equals(before.observations())


def wait_for(path, process):
    deadline = time.monotonic() + 90
    while not Path(path).exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)


SIGNAL_AT_A_STEP = """
import itertools, os, sys
from torchsan.cli.main import main
from torchsan.report.terminal import ProgressBar

steps, how = itertools.count(1), int(sys.argv[1])
ProgressBar.progress = lambda *_: next(steps) == 20 and os.kill(os.getpid(), how)
main(["train", "output.report=false", *sys.argv[2:]])
"""


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_run_resumes_from_the_command_line(cli, how):
    every = "checkpoint_seconds=0" if how == signal.SIGKILL else "checkpoint_seconds=999"
    command = [sys.executable, "-c", SIGNAL_AT_A_STEP, str(int(how)), *SLOW, every, "run_dir=a"]
    process = subprocess.run(command, stderr=subprocess.PIPE, text=True)
    errors = process.stderr
    assert header_of("a/checkpoint.safetensors")["position"]["iteration"] == 19
    assert process.returncode != 0 and not Path("a/summary.json").exists()
    if how == signal.SIGTERM:
        assert "resume=a" in errors and "Traceback" not in errors
        assert "different seed" in cli("train", "resume=a", "seed=5")[1]
    assert cli("train", "resume=a", "checkpoint_seconds=60")[0] == 0
    cli("train", *SLOW, "output.report=false", "run_dir=b")
    assert Path("a/observations.csv").read_bytes() == Path("b/observations.csv").read_bytes()
    assert not Path("a/checkpoint.safetensors").exists()
    assert "already finished" in cli("train", "resume=a")[1]


def test_a_full_disk_is_a_clear_error_that_leaves_the_last_checkpoint_whole(cli, monkeypatch):
    write, written = Path.write_bytes, []

    def fill_up(path, content):
        if len(written) == 3:
            write(path, content[:100])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        written.append(content)
        return write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fill_up)
        status, printed = cli("train", *SLOW, "checkpoint_seconds=0", "run_dir=a")
    assert status == 1 and "disk is full" in printed and "checkpoint.safetensors" in printed
    assert Path("a/checkpoint.safetensors").read_bytes() == written[-1]
    assert not list(Path("a").glob(".*"))
    Path("a/checkpoint.safetensors").write_bytes(written[-1][:-1] + b"!")
    assert "is damaged" in cli("train", "resume=a")[1]


@pytest.mark.slow
def test_init_from_goes_on_with_new_data_and_finds_what_is_new(cli):
    truth = ts.simulate("san", n_groups=9, group_size=60)
    table = truth.table()
    table.filter(table["true_group_cluster"] < 2).write_csv("old.csv")
    table.write_csv("all.csv")
    reading = "data.group=group", "data.transform=standardize", "model=fsan"
    cli("train", "data.path=old.csv", *reading, "output.report=false", "run_dir=a")
    assert (
        cli("train", "init_from=a", "data.path=all.csv", "output.report=false", "run_dir=b")[0] == 0
    )
    old, new = ts.load("a"), ts.load("b")
    assert (old.n_obs_clusters, new.n_obs_clusters, new.model.name) == (4, 5, "fsan")
    assert ari(new.group_clusters, truth.group_clusters) == 1
    assert new._result.recipe.transforms == old._result.recipe.transforms
    assert new.history["start"].is_null().all()
    assert "data.transform differs" in cli("train", "init_from=a", "data.transform=log1p")[1]
    assert "data.path" in cli("train", "init_from=a/fit")[1]
    assert "at least 4" in cli("train", "init_from=a", "model.max_obs_clusters=2")[1]


def launch(arguments):
    """Two processes on loopback, as torchrun would start them, but with no supervisor."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    shared = {**os.environ, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": "2"}
    return [
        subprocess.Popen(
            [*TRAIN, *arguments],
            env=shared | {"RANK": rank, "GLOO_SOCKET_IFNAME": "lo"},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]


@pytest.mark.slow
def test_a_sweep_by_two_processes_equals_one_and_outlives_a_bad_job(cli):
    ts.simulate(n_groups=15, max_group_size=400).table().write_csv("rows.csv")
    arguments = ["data.path=rows.csv", "data.store=s", "inference.effort=0.25"]
    arguments += ["output.report=false", "inference.block_rows=500"]
    sweep = "--multirun", "data.group=absent,group", "inference=cavi,svi"
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    command = [*torchrun, TRAIN[1], *sweep, *arguments]
    said = subprocess.run(command, timeout=200, env=environment, capture_output=True, text=True)
    assert "2 of 4 jobs failed" in said.stderr and "no column 'absent'" in said.stderr
    (folder,) = Path("runs").iterdir()
    for job, method in ("2", "cavi"), ("3", "svi"):
        cli("train", *arguments, "data.group=group", f"inference={method}", f"run_dir={method}")
        together, alone = ts.load(folder / job), ts.load(method)
        assert together.elbo == pytest.approx(alone.elbo, rel=1e-9)
        assert np.array_equal(together.obs_clusters, alone.obs_clusters)


@pytest.mark.parametrize(
    ("name", "gpus", "expected"),
    [
        ("auto", 2, "cuda:1"),
        ("cuda", 2, "cuda:1"),
        ("auto", 1, "cpu"),
        ("cuda", 1, "2 processes need a GPU each, and torch sees 1"),
        ("cuda:0", 2, "every process on one GPU"),
    ],
)
def test_each_process_gets_a_gpu_of_its_own_or_none(monkeypatch, name, gpus, expected):
    for key, value in {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "LOCAL_RANK": "1"}.items():
        monkeypatch.setenv(key, value)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    try:
        assert own_device(name) == expected
    except ts.InputError as error:
        assert " " in expected and expected in str(error)


@pytest.mark.parametrize(("local_ranks", "expected"), [("00", "cuda:0"), ("01", "cpu")])
def test_virtual_local_ranks_are_told_from_one_gpu_for_all(monkeypatch, local_ranks, expected):
    for key, value in {
        "WORLD_SIZE": "2",
        "LOCAL_WORLD_SIZE": "2",
        "CUDA_VISIBLE_DEVICES": "0",
    }.items():
        monkeypatch.setenv(key, value)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(processes, "failure_of", lambda _: None)
    told = []
    monkeypatch.setattr(Processes, "gather", lambda _, value: told.append(value) or told)
    for rank in reversed(local_ranks):  # so that the first hears from both
        monkeypatch.setenv("LOCAL_RANK", rank)
        assert processes.agreed_device("auto", own_device("auto"), Processes(0, 2))[0] == expected


@pytest.mark.parametrize(("size", "said"), [("2", "RANK is not set"), ("two", "whole number")])
def test_half_of_torchruns_variables_are_a_clear_error(cli, monkeypatch, size, said):
    monkeypatch.setenv("WORLD_SIZE", size)
    status, printed = cli("train")
    assert status == 2 and said in printed and "WORLD_SIZE" in printed


def test_a_failing_process_gets_its_error_out_though_leaving_blocks(monkeypatch):
    released, left = threading.Event(), []
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(processes, "LEAVING_SECONDS", 0.01)
    monkeypatch.setattr(processes, "_left", threading.Event())
    monkeypatch.setattr(Processes, "current", Processes)
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(
        torch.distributed, "destroy_process_group", lambda: left.append(released.wait(10))
    )
    with pytest.raises(ZeroDivisionError), processes.joined(torch.device("cpu"), 1):
        raise ZeroDivisionError
    assert processes._left.wait(10) and not left
    released.set()


def test_a_failure_to_communicate_gives_its_cause(monkeypatch):
    def refuse(_):
        raise RuntimeError("Duplicate GPU detected")

    monkeypatch.setattr(torch.distributed, "all_reduce", refuse)
    with pytest.raises(RuntimeError, match="could not communicate: Duplicate GPU detected"):
        Processes(0, 2).sum(torch.zeros(1))


@pytest.mark.slow
def test_when_one_process_dies_the_other_ends_with_an_error(cli):
    leader, follower = launch(["inference.moves=false", "inference.starts=500", "run_dir=a"])
    try:
        wait_for("a/checkpoint.safetensors", leader)
        follower.kill()
        errors = leader.communicate(timeout=30)[1]
    finally:
        for process in leader, follower:
            process.kill()
            process.communicate()
    assert leader.returncode == 1 and "Another process" in errors and "Traceback" not in errors


def test_a_checkpoint_is_refused_for_other_extras(tmp_path):
    def fit(depth):
        data = ts.GroupedData([1, 5, 2, 8], [0, 0, 1, 1], extras={"depth": depth})
        ts.fit(
            ts.FSAN(kernel=ts.kernels.Poisson(exposure="depth")),
            data,
            QUICK,
            checkpoint=tmp_path / "c",
        )

    fit([1, 1, 1, 1])
    with pytest.raises(ts.InputError, match="different extra column"):
        fit([1, 5, 2, 8])


@pytest.mark.slow
@pytest.mark.parametrize("column", ["y", "depth"])
def test_a_checkpoint_knows_every_row(column, tmp_path):
    columns = {"y": np.random.default_rng(0).poisson(5, 30_000), "depth": np.ones(30_000)}

    def fit():
        data = ts.GroupedData(columns["y"], [0] * 30_000, extras={"depth": columns["depth"]})
        model = ts.FSAN(max_obs_clusters=2, kernel=ts.kernels.Poisson(exposure="depth"))
        method = ts.CAVI(moves=False, starts=1, max_iterations=2)
        return ts.fit(model, data, method, checkpoint=tmp_path / "c")

    assert fit().elbo == pytest.approx(fit().elbo, rel=1e-12)
    columns[column][-2] += 1
    with pytest.raises(ts.InputError, match="rows have changed"):
        fit()


def test_a_checkpoint_knows_the_fit_that_it_started_from(tmp_path):
    problem = ts.FiSAN(), ts.simulate("san").data, QUICK
    first, second = (ts.fit(ts.FiSAN(max_obs_clusters=n), *problem[1:]) for n in (2, 3))
    for _ in range(2):
        ts.fit(*problem, init_from=first, checkpoint=tmp_path / "c")
    with pytest.raises(ts.InputError, match="different init_from"):
        ts.fit(*problem, init_from=second, checkpoint=tmp_path / "c")


def test_a_monitor_that_raises_at_a_snapshot_leaves_that_checkpoint(tmp_path):
    class Refuse(ts.Monitor):
        def snapshot(self, snapshot):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ts.fit(ts.CAM(), ts.simulate("san").data, checkpoint=tmp_path / "c", monitors=[Refuse()])
    assert (tmp_path / "c").exists()


def test_a_checkpoint_of_transformed_rows_allows_for_another_processors_rounding(tmp_path):
    table = {"g": np.arange(300) % 3, "y": np.random.default_rng(0).lognormal(size=300)}
    data = ts.read_table(table, "g", transform="log")

    def fit(values):
        method = ts.CAVI(moves=False, starts=1, max_iterations=2)
        return ts.fit(ts.FSAN(), data.replace(values=values), method, checkpoint=tmp_path / "c")

    assert fit(data.values).elbo == pytest.approx(fit(np.nextafter(data.values, 0)).elbo, rel=1e-9)
    with pytest.raises(ts.InputError, match="rows have changed"):
        fit(data.values + 1e-4 * (np.arange(300) == 7)[:, None])
