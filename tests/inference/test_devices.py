import numpy as np
import pytest
import torch
from helpers import QUICK, assert_same_state, started
from scipy.special import log_ndtr

import torchsan as ts
from torchsan.common.torch_state import full_precision
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.sweep import accumulate, sweep
from torchsan.inference.runtime import devices
from torchsan.inference.runtime.devices import Placement, Total
from torchsan.kernels import intervals

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
by_backend = pytest.mark.skipif(
    not hasattr(torch.backends, "fp32_precision"), reason="this torch has one precision setting"
)
SMALL = ts.FiSAN(max_group_clusters=4, max_obs_clusters=6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("cache_bytes", [0, 1 << 30])
def test_the_sweep_stays_on_its_device_and_never_waits_for_it(dtype, cache_bytes, monkeypatch):
    """On `meta`, mixing in a host tensor fails, and so does reading any value back."""
    monkeypatch.setattr(Placement, "cache_bytes", lambda *_: cache_bytes)
    state, host = started(SMALL, ts.simulate(max_group_size=300).data)
    blocks = Blocks(host.data, host.family, Placement(torch.device("meta"), dtype), block_rows=500)
    q = state.factors
    sums = accumulate(blocks, host.family, q.natural, state.rho @ q.log_omega)
    assert all(total.is_meta and total.dtype == torch.float64 for total in sums)
    assert all(block.features.is_meta and block.features.dtype == dtype for block in blocks)
    rows = np.concatenate([np.unique(block.rows) for block in blocks])
    assert np.array_equal(rows, np.arange(host.data.n_rows))


@pytest.mark.slow
@pytest.mark.parametrize("method", [QUICK, ts.SVI(effort=0.25, batch_rows=2000)])
def test_float32_gives_the_same_partition(method):
    data = ts.simulate(n_groups=30).data
    double, single = (
        ts.fit(ts.FiSAN(), data, method.replace(precision=p)) for p in ("auto", "float32")
    )
    assert np.array_equal(double.group_clusters, single.group_clusters)
    assert (double.obs_clusters == single.obs_clusters).mean() > 0.999
    assert single.elbo == pytest.approx(double.elbo, rel=1e-5)


def test_float32_refuses_what_it_would_get_wrong():
    data = ts.GroupedData(np.r_[np.arange(99.0), 1e12], np.arange(100) % 3)
    with pytest.raises(ts.InputError, match=r"inference\.precision=float64"):
        ts.fit(SMALL, data, QUICK.replace(precision="float32"))


@by_backend
@pytest.mark.parametrize("way", ["older", "newer", "autocast"])
def test_a_fit_holds_full_precision_and_gives_the_callers_back(way):
    def setting():
        return torch.backends.cuda.matmul.fp32_precision, torch.is_autocast_enabled("cpu")

    class Watch(ts.Monitor):
        def progress(self, event):
            seen.add((*setting(), torch.get_float32_matmul_precision()))

    seen = set()
    with full_precision(), torch.autocast("cpu", enabled=way == "autocast"):
        if way == "older":
            torch.set_float32_matmul_precision("medium")
        elif way == "newer":
            torch.backends.cuda.matmul.fp32_precision = "tf32"
        before = setting()
        ts.fit(SMALL, ts.simulate("san").data, ts.CAVI(effort=0.1), monitors=[Watch()])
        assert setting() == before != ("ieee", False) and seen == {("ieee", False, "highest")}
        assert way != "older" or torch.get_float32_matmul_precision() == "medium"


@by_backend
@pytest.mark.parametrize("parent", [torch.backends, torch.backends.cudnn])
def test_an_inherited_precision_stays_inherited(parent):
    with full_precision():  # which puts all back after this test
        torch.backends.cuda.matmul.fp32_precision = "none"
        parent.fp32_precision = "tf32"
        with full_precision():
            assert torch.backends.cuda.matmul.fp32_precision == "ieee"
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
        parent.fp32_precision = "none"
        assert torch.backends.cuda.matmul.fp32_precision == "none"


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-5), (torch.float64, 2e-6)])
def test_a_devices_own_normal_tails_match_scipy(dtype, tolerance):
    x = torch.cat([-torch.logspace(4, -3, 300), torch.linspace(0, 3, 30)]).to(dtype)
    logs = log_ndtr(x.double().numpy())
    np.testing.assert_allclose(intervals.log_ndtr_from_erfc(x), logs, rtol=tolerance)
    found = intervals.inverse_log_ndtr(torch.tensor(logs, dtype=dtype))
    np.testing.assert_allclose(found, x, rtol=tolerance, atol=tolerance)


def test_totals_without_float64_do_not_drift():
    total = Total(torch.zeros((), dtype=torch.float32))
    for _ in range(20_000):
        total.add(torch.tensor(0.1))
    assert float(total.sum) == pytest.approx(2000, rel=1e-7)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_sweep_is_unmoved_by_a_huge_offset_in_every_logit(backend):
    data, placement = ts.simulate(n_groups=8).data, Placement(backend=backend)
    state, blocks = started(SMALL, data, placement=placement)
    q = state.factors
    expected = sweep(blocks, blocks.family, q.natural, state.rho @ q.log_omega)
    for offset in -2000, 2000:
        found = sweep(blocks, blocks.family, q.natural, state.rho @ q.log_omega + offset)
        torch.testing.assert_close(found, expected)


@pytest.mark.skipif(torch.backends.mps.is_available(), reason="this machine has mps")
def test_an_absent_device_is_a_clear_error():
    with pytest.raises(ts.InputError, match=r"device=mps is not available.*device=cpu"):
        ts.fit(SMALL, ts.simulate().data, device="mps")


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine's card works")
def test_a_card_that_cannot_compute_is_passed_over_or_refused(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(devices, "WORTH_A_GPU", 1)
    fit = ts.fit(SMALL, data := ts.simulate("san").data, QUICK)
    for result in fit, fit.predict(data):
        assert "Using the CPU, since the GPU cannot be used" in str(result.notes)
    with pytest.raises(ts.InputError, match="device=cuda cannot be used by torch"):
        ts.fit(SMALL, data, QUICK, device="cuda")


@needs_cuda
@pytest.mark.parametrize("cache_bytes", [0, 1 << 30])
def test_cuda_steps_equal_the_cpus(cache_bytes, monkeypatch):
    monkeypatch.setattr(Placement, "cache_bytes", lambda *_: cache_bytes)
    data, cuda = ts.simulate(max_group_size=300).data, Placement.choose("cuda")
    on_gpu, _ = started(SMALL, data, steps=3, placement=cuda, block_rows=500)
    assert_same_state(started(SMALL, data, steps=3)[0], on_gpu, 1e-7)


@needs_cuda
@pytest.mark.parametrize("method", [QUICK, ts.SVI(effort=0.25, precision="float32")])
def test_a_fit_made_on_cuda_loads_on_the_cpu(method, tmp_path):
    ts.fit(ts.FiSAN(), ts.simulate().data, method, device="cuda").save(tmp_path / "fit")
    loaded = ts.load(tmp_path / "fit")
    assert (loaded.n_group_clusters, loaded.n_obs_clusters) == (4, 6)
    assert loaded._result.posterior.factors.statistics.is_cpu
