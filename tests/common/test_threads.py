import contextvars
import itertools
import os
import subprocess
import sys
import threading
import time
from collections import namedtuple
from unittest import mock

import joblib
import numpy as np
import psutil
import pytest
import torch
from helpers import QUICK, started

import torchsan as ts
from torchsan.common import workers
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.loading import Loader
from torchsan.inference.methods.mcmc.rows import Atoms, draw_rows
from torchsan.inference.posterior import predictive
from torchsan.inference.runtime import threads
from torchsan.kernels.gaussian import GaussianFamily
from torchsan.kernels.quadratic import batched

SMALL = ts.FiSAN(max_group_clusters=4, max_obs_clusters=6)


@pytest.fixture
def seen(monkeypatch):
    """The threads that score rows, each with torch's own number of threads there."""
    found = set()

    def watch(owner, name):
        def watched(*arguments, score=getattr(owner, name), **options):  # noqa: B008
            found.add((threading.current_thread().name, torch.get_num_threads()))
            return score(*arguments, **options)

        monkeypatch.setattr(owner, name, watched)

    watch(GaussianFamily, "add_log_density")
    watch(Loader, "_on_host")
    return found


@pytest.fixture
def eight_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "n_features"),
    [
        (QUICK, 2),
        (QUICK, 9),
        (ts.SVI(effort=0.25, batch_rows=1500, max_steps=10), 2),
        (ts.Gibbs(burn_in=3, draws=5, chains=2), 2),
    ],
)
def test_the_number_of_threads_changes_no_digit(method, n_features, seen, monkeypatch):
    monkeypatch.setattr(threads, "MIN_PARALLEL_WORK", 0)
    data = ts.simulate(n_groups=30, group_size=100, n_features=n_features).data
    one, three = (ts.fit(SMALL, data, method.replace(block_rows=700), threads=n) for n in (1, 3))
    assert len(seen) > 2 and {inner for _, inner in seen} == {1}
    assert one.history.equals(three.history)
    assert one.observations().equals(three.observations())


def test_predictions_are_the_same_on_any_threads(monkeypatch):
    monkeypatch.setattr(predictive, "CHUNK_CELLS", 1)
    data = ts.simulate(n_groups=30, group_size=40).data
    fit = ts.fit(SMALL, data, QUICK)
    alone = fit.predict(data, all_new=True)
    with threads.threaded(3):
        shared = fit.predict(data, all_new=True)
    assert alone.observations().equals(shared.observations())
    assert alone.groups().equals(shared.groups())


def test_each_block_of_a_sampler_draws_its_own_numbers():
    """Two blocks of the same rows would otherwise get the same labels."""
    data = ts.GroupedData([np.linspace(0, 1, 200)] * 3)
    _, blocks = started(SMALL, data)
    atoms = Atoms(blocks.family, torch.zeros(1, 2, 3, dtype=torch.float64))
    split = Blocks(data, blocks.family, block_rows=200)
    torch.manual_seed(0)
    labels = draw_rows(split, atoms, torch.zeros(1, 3, 2, dtype=torch.float64)).labels.view(3, -1)
    agreement = (labels[:, None] == labels).double().mean(2)
    assert (agreement.triu(1) < 0.65).all()


def test_small_work_stays_on_the_calling_thread(seen):
    ts.fit(SMALL, ts.simulate().data, QUICK.replace(block_rows=200), threads=3)
    assert seen == {(threading.current_thread().name, 1)}


@pytest.mark.parametrize("fails", [False, True])
def test_the_callers_setting_is_left_as_it_was(fails, seen):
    class Stop(ts.Monitor):
        def progress(self, event):
            if fails:
                raise KeyboardInterrupt

    running = threading.active_count()
    with threads.torch_threads(3):
        try:
            ts.fit(SMALL, ts.simulate("san").data, QUICK, monitors=[Stop()]).cut(groups=2)
        except KeyboardInterrupt:
            assert fails
        assert torch.get_num_threads() == 3
    assert {inner for _, inner in seen} == {1}
    assert threading.active_count() <= running


def test_results_keep_their_order_and_an_error_arrives():
    def task(item):
        time.sleep(0.003 * (item % 3 == 0))
        return 1 / (item - 9)

    got = []
    with workers.worker_pool(4), pytest.raises(ZeroDivisionError):
        for result in workers.ordered_map(task, range(20)):
            got.append(result)
    assert got == [1 / (item - 9) for item in range(9)]


def test_a_containers_quota_limits_the_cores(eight_cores, monkeypatch):
    quota = "/sys/fs/cgroup/cpu.max"
    with monkeypatch.context() as container:
        container.setattr(os.path, "exists", lambda path: path == quota)
        container.setattr("builtins.open", mock.mock_open(read_data="300000 100000"))
        cores = workers.usable_cores()
    assert cores == 3


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no affinity masks")
def test_the_affinity_mask_limits_the_cores():
    allowed = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, {min(allowed)})
        assert workers.usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)


def test_the_default_keeps_within_every_limit_and_the_key_overrides_them(eight_cores, monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    assert workers.Workers(None, None).max_threads == 8
    assert workers.Workers(None, 5).max_threads == 5
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert workers.Workers(None, 5).max_threads == 4
    monkeypatch.setenv("OMP_NUM_THREADS", "3,1")
    assert workers.Workers(None, 5).max_threads == 3
    assert workers.Workers(6, 5).count() == 6


@pytest.mark.parametrize(("idle", "ours", "expected"), [(7, 1, 8), (0, 1.33, 1), (2.9, 2, 5)])
def test_free_cores_are_those_idle_or_ours(idle, ours, expected, eight_cores, monkeypatch):
    times = namedtuple("times", "user idle")

    def at(seconds):
        allowed = times(seconds * (1 - idle / 8), seconds * idle / 8)
        forbidden = times(seconds, 0)
        monkeypatch.setattr(psutil, "cpu_times", lambda percpu: [allowed] * 8 + [forbidden])
        monkeypatch.setattr(time, "monotonic", lambda: seconds)
        monkeypatch.setattr(time, "process_time", lambda: seconds * ours)

    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    at(0)
    pool = workers.Workers(None, None)
    assert pool.count() == 1
    at(1)
    assert pool.count() == expected


@pytest.mark.parametrize("bad", [0, -1, 1.5, "many"])
def test_a_bad_number_is_refused(bad, cli):
    with pytest.raises(ts.InputError, match="threads="):
        ts.fit(SMALL, ts.simulate("san").data, threads=bad)
    status, printed = cli("train", f"threads={bad}")
    assert status == 2 and "threads" in printed


@pytest.mark.slow
def test_the_key_reaches_each_commands_work(cli, monkeypatch):
    most, make = [], workers.Workers
    monkeypatch.setattr(workers, "Workers", lambda *x: most.append(x[0]) or make(*x))
    ts.simulate("san").table().write_csv("rows.csv")
    data = "data.path=rows.csv", "data.group=group", "threads=3"
    for command in (
        ("train", "run_dir=a", "output.report=false"),
        ("predict", "run=a"),
        ("prepare",),
        ("compare", "models=[fisan]"),
    ):
        most.clear()
        assert cli(*command, *data)[0] == 0
        assert set(most) - {1} == {3}  # a task that runs `meanwhile` has one of the three


def test_a_fresh_command_limits_polars_and_goes_on_collecting_garbage(tmp_path, monkeypatch):
    monkeypatch.delenv("POLARS_MAX_THREADS", raising=False)
    code = (
        "import gc; from torchsan.cli.main import main; "
        "main(['prepare', 'data.path=rows.csv', 'data.group=group', 'threads=3']); "
        "import polars; print(polars.thread_pool_size(), gc.isenabled(), gc.get_freeze_count() > 0)"
    )
    ts.simulate("san").table().write_csv(tmp_path / "rows.csv")
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.endswith("3 True True\n")


@pytest.mark.parametrize("counts", [[1], [2], [2, 2, 1], [1, 2]])
def test_items_made_ahead_all_arrive_as_the_free_cores_change(counts, monkeypatch):
    turns = itertools.cycle(counts)
    monkeypatch.setattr(workers.Workers, "count", lambda _: next(turns))
    with workers.worker_pool(2):
        made = list(workers.prefetch((i, threading.get_ident()) for i in range(9)))
    assert [i for i, _ in made] == list(range(9))
    assert (len({thread for _, thread in made}) > 1) == (2 in counts)


def test_a_users_program_is_scored_on_the_calling_thread(monkeypatch):
    monkeypatch.setattr(predictive, "CHUNK_CELLS", 1)
    data, method = (
        ts.simulate("san").data,
        ts.Pyro(steps=2, effort=0.1, program="examples.student_t.StudentT"),
    )
    fit, found, score = ts.fit(SMALL, data, method), set(), ts.Program.atom_log_likelihoods
    monkeypatch.setattr(
        ts.Program, "atom_log_likelihoods", lambda *x: found.add(threading.get_ident()) or score(*x)
    )
    with threads.threaded(3):
        fit.predict(data)
    assert found == {threading.get_ident()}


def test_overlapping_fits_leave_numpys_threads_as_they_were():
    def counts():
        return {pool["num_threads"] for pool in threads._blas().info()}

    if not counts():
        pytest.skip("this NumPy's BLAS has no pool to limit")
    with threads._blas().limit(limits=2):
        spans = [(contextvars.Context(), threads.threaded()) for _ in range(2)]
        for context, span in spans:
            context.run(span.__enter__)
        assert counts() == {1}
        for context, span in spans:
            context.run(span.__exit__, None, None, None)
        assert counts() == {2}


@pytest.mark.parametrize(("count", "from_numpy"), [(1, True), (2, False)])
def test_numpy_multiplies_only_where_torch_has_no_pool_to_fight(count, from_numpy, monkeypatch):
    calls, matmul, ones = [], np.matmul, torch.ones(2, 3, 3)
    monkeypatch.setattr(np, "matmul", lambda *pair: calls.append(pair) or matmul(*pair))
    with threads.torch_threads(count):
        assert batched(ones, ones).equal(3 * ones) and bool(calls) == from_numpy
