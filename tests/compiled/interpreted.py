"""Triton's pass on the CPU, in its interpreter. `test_gpu` runs these in a process of their own."""

import numpy as np
import pytest
import torch
from helpers import QUICK, assert_same_state, started
from inference import test_reference
from kernel_cases import make
from torch.testing import assert_close

import torchsan as ts
from torchsan.compiled import gpu
from torchsan.inference.engine import cavi, fused_gpu
from torchsan.inference.engine.batches import Batches
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.loading import Resident
from torchsan.inference.engine.sweep import group_log_likelihoods, sweep
from torchsan.inference.runtime.devices import Placement


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(fused_gpu, "verdicts", {})
    monkeypatch.setattr(Placement, "runs_triton", property(lambda self: self.backend != "torch"))
    monkeypatch.setattr("torchsan.inference.engine.blocks.FusedRows", lambda *_: None)
    monkeypatch.setattr(Placement, "block_rows", lambda *_: 700)


def used():
    return list(fused_gpu.verdicts.values()) and not any(fused_gpu.verdicts.values())


@pytest.mark.parametrize("model", [ts.FiSAN(), ts.CAM()], ids=repr)
def test_each_step_is_the_papers(model):
    test_reference.test_each_step_of_cavi_is_the_papers(model, "fused")
    test_reference.test_each_step_of_svi_is_hoffmans(type(model), "fused")
    assert used()


@pytest.mark.parametrize("name", ["wide", "diagonal", "poisson", "categorical", "mixed"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 3e-3)])
def test_kernels_and_uneven_groups_sweep_as_by_torch(name, dtype, tolerance):
    sizes = {"n_groups": 14, "group_size": 1, "max_group_size": 600, "n_features": 6}
    kernel, data = (
        (ts.kernels.Gaussian(), ts.simulate(**sizes).data)
        if name == "wide"
        else make(name, size=32)[:2]
    )
    model = ts.FiSAN(kernel=kernel, max_obs_clusters=19, max_group_clusters=3)
    state, plain = started(model, data, placement=Placement(backend="torch"))
    blocks, q = (
        Blocks(plain.data, plain.family, Placement(dtype=dtype, backend="fused")),
        state.factors,
    )
    assert_same_state(cavi.step(state, blocks), cavi.step(state, plain), tolerance)
    scores = (group_log_likelihoods(x, x.family, q.natural, q.log_omega) for x in (blocks, plain))
    assert_close(*scores, rtol=tolerance, atol=tolerance)
    assert used() and blocks.passes == 2


def test_resident_rows_and_their_mini_batches():
    data = ts.simulate(n_groups=10).data
    state, plain = started(ts.FiSAN(max_obs_clusters=5), data, placement=Placement(backend="torch"))
    resident = Resident(0, plain.family.encode(data.rows(slice(None))), None)
    blocks = Blocks(data, plain.family, Placement(backend="fused"), resident=resident)
    batch = Batches(data, 200).draw(np.random.default_rng(0))
    task = plain.family, state.factors.natural, state.log_weights(batch.groups)
    assert_close(*(sweep(x.over_batch(batch), *task) for x in (blocks, plain)))
    assert_same_state(cavi.step(state, blocks), cavi.step(state, plain))
    assert used()


def off_by_a_little(*arguments, run=gpu.run, **options):
    statistics, total = run(*arguments, **options)
    arguments[4].mul_(1.01)
    return statistics, total


@pytest.mark.parametrize(
    ("run", "backend", "said"),
    [
        (gpu.run, "auto", "they are faster than the fused pass"),  # than the interpreter
        (off_by_a_little, "fused", "gave other sums"),
        (lambda *_, **__: 1 / 0, "fused", "cannot run here (ZeroDivisionError"),
    ],
)
def test_a_slow_wrong_or_broken_pass_falls_back_with_a_note(run, backend, said, monkeypatch):
    monkeypatch.setattr(gpu, "run", run)
    model, data = ts.FiSAN(max_obs_clusters=7, max_group_clusters=4), ts.simulate("san").data
    fit, plain = (ts.fit(model, data, QUICK.replace(backend=x)) for x in (backend, "torch"))
    assert fit.elbo == plain.elbo and sum(said in note for note in fit.notes) == 1
