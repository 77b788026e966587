"""Triton's pass in its interpreter, on the pretend device. `test_gpu` gives these a process."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from helpers import ari, assert_same_state, started
from inference import test_reference
from kernel_cases import make
from pretend import interpreting, pretending
from torch.testing import assert_close

import torchsan as ts
from torchsan.backends.interface import WRONG_SUMS
from torchsan.backends.torch.sweep import TorchBackend
from torchsan.backends.triton import checks
from torchsan.backends.triton import sweep as gpu
from torchsan.cli import checkup
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.minibatches import MiniBatchSampler
from torchsan.inference.engine.sweep import accumulate, backend_for, group_log_likelihoods, sweep
from torchsan.inference.runtime.devices import Placement
from torchsan.inference.search.moves.clusters import GroupTotals
from torchsan.inference.search.moves.fewer_atoms import merge_gains
from torchsan.inference.search.moves.more_atoms import WorstRows
from torchsan.inference.search.settings import SearchSettings

SMALL = {"max_obs_clusters": 4, "max_group_clusters": 3}
PLAIN = ts.CAVI(moves=False, starts=1, max_iterations=2, backend="fused")


@pytest.fixture(autouse=True)
def launches(request):
    with pretending(), interpreting(getattr(request, "param", None)) as counted:
        yield counted


def on_card(blocks, precision="float64", backend="fused", block_rows=700):
    place = Placement.choose("cuda", precision, backend)
    return Blocks(blocks.data, blocks.family, place, block_rows)


def uneven(n_features=3, weighted=False):
    sizes = [1] * 25 + [600, 2, 130, 64, 7]
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    values = rng.normal(size=(len(groups), n_features)) + rng.integers(3, size=(len(groups), 1))
    weights = rng.uniform(0.1, 3, len(groups)) if weighted else None
    return ts.GroupedData(values, groups, weights=weights)


@pytest.mark.parametrize("model", [ts.FiSAN(), ts.CAM()], ids=repr)
def test_each_step_is_the_papers(model, launches, monkeypatch):
    monkeypatch.setattr(
        test_reference, "Placement", lambda backend: Placement.choose("cuda", backend=backend)
    )
    test_reference.test_each_step_of_cavi_is_the_papers(model, "fused")
    test_reference.test_each_step_of_svi_is_hoffmans(type(model), "fused")
    assert launches["sum_features"] > 4


@pytest.mark.parametrize(
    "name", ["uneven", "weighted", "diagonal", "poisson", "categorical", "mixed"]
)
@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-9), ("float32", 3e-3)])
def test_every_kernel_sweeps_as_on_the_cpu(name, precision, tolerance):
    kernel, data = ts.kernels.Gaussian(), uneven(6, name == "weighted")
    if name not in ("uneven", "weighted"):
        kernel, data, *_ = make(name, size=32)
    state, plain = started(
        ts.FiSAN(kernel=kernel, max_obs_clusters=19, max_group_clusters=18), data
    )
    blocks, q = on_card(plain, precision), state.factors
    assert_same_state(cavi.step(state, blocks), cavi.step(state, plain), tolerance)
    scores = (group_log_likelihoods(x, x.family, q.natural, q.log_omega) for x in (blocks, plain))
    assert_close(*scores, rtol=tolerance, atol=tolerance)
    assert blocks.passes == 2 and not blocks.placement.notes


@pytest.mark.parametrize(
    ("n_features", "n_atoms"), [(3, 35), (20, 16), (33, 3), (33, 70), (2, 130)]
)
def test_every_shape_of_tile_gives_the_cpus_sums(n_features, n_atoms, launches):
    state, plain = started(ts.FiSAN(max_obs_clusters=n_atoms), uneven(n_features))
    task = plain.family, state.factors.natural, state.log_weights(np.arange(30))
    blocks = on_card(plain)
    counts, statistics, _ = accumulate(blocks, *task, backend=gpu.TritonBackend(blocks.placement))
    assert_close((counts.cpu(), statistics.cpu()), sweep(plain, *task)[:2])
    assert bool(launches["score_forms"]) == (n_features >= 33)


def test_a_large_group_and_long_chunks_add_up(monkeypatch):
    monkeypatch.setattr(gpu, "PROGRAMS", 3)
    data = ts.simulate(n_groups=2, group_size=9000, n_group_clusters=2).data
    state, plain = started(ts.FiSAN(**SMALL), data)
    assert_same_state(cavi.step(state, on_card(plain, block_rows=None)), cavi.step(state, plain))


@pytest.mark.parametrize("resident", [True, False])
def test_rows_on_the_card_or_streamed_and_their_mini_batches(resident, monkeypatch):
    if not resident:
        monkeypatch.setattr(Placement, "room", lambda *_: 0)
    state, plain = started(ts.FiSAN(**SMALL), data := uneven(weighted=True))
    blocks, batch = on_card(plain), MiniBatchSampler(data, 200).draw(np.random.default_rng(0))
    task = plain.family, state.factors.natural, state.log_weights(batch.groups)
    assert_close(*(sweep(x.over_batch(batch), *task) for x in (blocks, plain)))
    assert_same_state(cavi.step(state, blocks), cavi.step(state, plain))
    assert (blocks.resident is not None) == resident and not blocks.placement.notes


@pytest.mark.parametrize("weighted", [False, True])
def test_the_moves_observe_it_as_they_do_the_cpu(weighted, launches):
    state, plain = started(ts.FiSAN(**SMALL), uneven(weighted=weighted))

    def watched(blocks):
        totals, worst = GroupTotals(blocks), WorstRows(blocks, SearchSettings(birth_max_rows=20))
        for observer in totals, worst:
            state.sweep(blocks, state.factors, observer)
        gains = merge_gains(state, blocks, torch.tensor([0, 1]), torch.tensor([2, 3]))[1]
        return totals.total(), worst.found(), gains

    assert_close(watched(on_card(plain)), watched(plain))
    assert launches["normalise"] == 1 + 3 * 2  # the check, and two blocks for each


@pytest.mark.parametrize("name", ["gaussian", "diagonal", "categorical", "weighted"])
def test_it_labels_and_predicts(name, launches):
    kernel, data = (
        (ts.kernels.Gaussian(), uneven(2, True)) if name == "weighted" else make(name)[:2]
    )
    model = ts.FiSAN(kernel=kernel, **SMALL)
    here, there = (ts.fit(model, data, PLAIN, device=device) for device in ("cpu", "cuda"))
    assert np.array_equal(there.obs_clusters, here.obs_clusters)
    np.testing.assert_allclose(there.obs_probabilities, here.obs_probabilities, rtol=1e-5)
    for all_new in False, True:
        launches.clear()
        found, expected = (here.predict(data, all_new, device=x) for x in ("cuda", "cpu"))
        assert launches["normalise"] and launches["mix"] >= all_new
        np.testing.assert_allclose(found.log_density, expected.log_density, rtol=1e-9)
        np.testing.assert_allclose(found.group_probabilities, expected.group_probabilities)
        assert np.array_equal(found.obs_clusters, expected.obs_clusters)


@pytest.mark.parametrize("torch_wins", [False, True])
def test_by_default_only_long_sweeps_are_compiled_and_only_if_that_is_faster(
    torch_wins, monkeypatch, launches
):
    def best_seconds(work):
        before = launches.total()
        work()
        is_compiled = launches.total() > before
        return 2 if is_compiled == torch_wins else 1

    monkeypatch.setattr(checks, "best_seconds", best_seconds)
    monkeypatch.setattr("torchsan.inference.engine.sweep.WORTH_COMPILING", 20_000)
    for n_rows in 200, 1000:
        data = ts.simulate(n_groups=10, group_size=n_rows // 10, n_features=3).data
        state, plain = started(ts.FiSAN(**SMALL), data)
        blocks = on_card(plain, backend="auto", block_rows=None)
        backend = backend_for(blocks, state.factors.natural)
        is_long = n_rows == 1000
        assert bool(launches) == is_long
        assert isinstance(backend, TorchBackend) == (torch_wins or not is_long)
        assert ("faster than the compiled" in str(blocks.placement.notes)) == (
            is_long and torch_wins
        )


def in_tf32(kernel, launch):
    """A launch whose inputs have been rounded to TF32's ten bits."""

    def rounded(own, grid, first, *arguments, **options):
        if own.__name__ == kernel:
            first = first.half().to(first.dtype)
        launch(own, grid, first, *arguments, **options)

    return rounded


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("fault", ["score_features", "sum_features", "mix", "no compiler"])
def test_a_wrong_or_broken_pass_falls_back_with_a_note(fault, precision, monkeypatch):
    def without_compiler(*_, **__):
        raise RuntimeError("Failed to find C compiler.")

    broken = fault == "no compiler"
    monkeypatch.setattr(gpu, "launch", without_compiler if broken else in_tf32(fault, gpu.launch))
    problem, method = (ts.FiSAN(**SMALL), make("gaussian")[1]), PLAIN.replace(precision=precision)
    fit, plain = (
        ts.fit(*problem, method.replace(backend=x), device="cuda") for x in ("fused", "torch")
    )
    said = "C compiler" if broken else "wrong sums"
    assert fit.elbo == pytest.approx(plain.elbo, rel=1e-12)  # the host, too, rounds by its backend
    assert sum(said in note for note in fit.notes) == 1


@pytest.mark.parametrize("dtype", [None, torch.float32, torch.float64])
def test_the_doctor_fails_wrong_sums_in_either_precision(dtype, cli, monkeypatch):
    sound = gpu.launch
    wrong = in_tf32("score_features", sound)
    monkeypatch.setattr(
        gpu, "launch", lambda *x, **how: (wrong if x[2].dtype == dtype else sound)(*x, **how)
    )
    monkeypatch.setattr(checkup, "CHECKS", ("fused pass",))
    monkeypatch.setattr(checkup, "TIMED_STEPS", 2)
    status, said = cli("doctor", "devices=[cuda]", "rows=1000")
    assert status == (dtype is not None)
    assert ("| cuda | fused pass | FAILED" in said) == ("wrong sums" in said) == bool(status)


@pytest.mark.parametrize("check", ["cavi", "svi, diagonal", "predict", "resume"])
def test_no_check_passes_by_falling_back(check, monkeypatch):
    monkeypatch.setattr(checks, "fault_of", lambda *_: WRONG_SUMS)
    passed, remark = checkup.Checkup(1000).check(check, "cuda")
    assert not passed and "wrong sums" in remark


@pytest.mark.parametrize("launches", [2048], indirect=True)
def test_the_command_finds_the_cpus_populations_in_real_data(public, cli, launches):
    cells = pl.read_parquet(public / "labelled" / "gvhd.parquet").drop("row_label")
    cells.sample(4000, seed=0).write_parquet("cells.parquet")
    keys = "data.path=cells.parquet", "data.group=g", "inference.effort=0.25", "output.report=false"
    for device in "cpu", "cuda":
        keys_here = *keys, "inference.backend=fused", f"device={device}", f"run_dir={device}"
        status, said = cli("train", *keys_here)
        assert status == 0 and "torch's operators" not in said
    here, there = (ts.load(Path(device)) for device in ("cpu", "cuda"))
    assert launches["sum_features"] > 50 and here.n_obs_metaclusters > 1
    assert ari(there.obs_metaclusters, here.obs_metaclusters) > 0.99
    assert there.elbo == pytest.approx(here.elbo, abs=0.05 * here.n_rows)


@pytest.mark.parametrize("run", [1, 20])
def test_unsorted_rows_give_the_sums_of_the_host(tmp_path, launches, run):
    groups = np.random.default_rng(0).integers(9, size=300 // run).repeat(run)
    values = np.random.default_rng(1).normal(size=300)
    pl.DataFrame({"g": groups, "y": values}).write_parquet(tmp_path / "rows.parquet")
    data = ts.read_table(tmp_path / "rows.parquet", "g", in_place=True)
    q = ts.fit(ts.FiSAN(**SMALL), data, PLAIN, device="cpu")._result.posterior.factors
    blocks = Blocks(data, q.bound.family)
    here, there = (cavi.init_from_globals(q, x) for x in (blocks, on_card(blocks)))
    torch.testing.assert_close(there.counts, here.counts, rtol=1e-6, atol=1e-6)
    assert there.elbo == pytest.approx(here.elbo, rel=1e-7) and launches["sum_features"]
