"""Whole fits on a device that is as strict as a GPU. See pretend.py."""

from functools import cache
from pathlib import Path

import numpy as np
import pretend
import pytest
import torch
import torchgen
import yaml
from helpers import ari, started
from kernel_cases import CASES, make
from pretend import pretending

import torchsan as ts
from torchsan.backends.interface import Backend
from torchsan.backends.torch import matrices
from torchsan.cli import checkup
from torchsan.inference.engine import cavi
from torchsan.inference.engine.packing import pack_state
from torchsan.inference.job import CheckpointWriter
from torchsan.inference.runtime import devices
from torchsan.inference.runtime.devices import Placement
from torchsan.metaclusters import smooth

pytestmark = [
    pytest.mark.skipif(not pretend.AVAILABLE, reason="this torch has no backends in Python"),
    pytest.mark.filterwarnings("error:Pyro's steps run on the CPU"),
]
SMALL = {"max_group_clusters": 3, "max_obs_clusters": 4}
PLAIN = ts.CAVI(moves=False, starts=1, max_iterations=3, block_rows=200)
GIBBS = ts.Gibbs(start="dispersed", chains=2, burn_in=2, draws=3, block_rows=200)
METHODS = {
    "cavi": ts.CAVI(effort=0.1, block_rows=200),
    "svi": ts.SVI(effort=0.1, batch_rows=150, max_steps=4, block_rows=200),
    "pyro": ts.Pyro(effort=0.1, steps=2),
}


@cache
def native_functions():
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in entries}


def has_kernel(name, backend):
    """By torch's own list."""
    entry = native_functions()[name]
    keys = " ".join(entry.get("dispatch", ())).replace(",", " ").split()
    if backend in keys or any(key.startswith("Composite") and "Nested" not in key for key in keys):
        return True
    if "structured_delegate" in entry:
        return has_kernel(entry["structured_delegate"], backend)
    return not keys or ("ufunc_inner_loop" in entry and backend == "CUDA")


def fit_there(*problem, has_double=True, capacity=1 << 34, **options):
    with pretending(capacity, has_double) as ledger:
        fit = ts.fit(*problem, device="cuda", **options)
    used = {op.__name__.removesuffix(".default") for op, count in ledger.launches.items() if count}
    assert used and not [x for x in used if not has_kernel(x, "CUDA" if has_double else "MPS")]
    return fit, ledger


def test_the_device_refuses_what_a_gpu_would():
    assert has_kernel("special_log_ndtr", "CUDA") and not has_kernel("special_log_ndtr", "MPS")
    with pretending(capacity=1000, has_double=False) as ledger:
        there = torch.ones(3).to(pretend.device())
        for mistake, error in (
            (lambda: there + torch.ones(3), RuntimeError),
            (lambda: torch.ones(3).add_(there), RuntimeError),
            (lambda: np.asarray(there), TypeError),
            (there.double, TypeError),
            (lambda: there.repeat(100), RuntimeError),
        ):
            with pytest.raises(error):
                mistake()
        assert float(there.sum()) == 3 and len(there[there > 0]) == 3
    assert ledger.waits.total() == 3 and ledger.uploads == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "has_double"),
    # The waiting times of the last span more than single precision does.
    [(name, has_double) for name in CASES for has_double in (True, False)][:-1],
)
def test_every_kernel_fits_samples_and_predicts(name, has_double):
    kernel, data, *_ = make(name)
    model = ts.FiSAN(kernel=kernel, **SMALL)
    here, there = (
        ts.fit(model, data, PLAIN),
        fit_there(model, data, PLAIN, has_double=has_double)[0],
    )
    assert there.elbo == pytest.approx(here.elbo, rel=1e-9 if has_double else 1e-3)
    sampled = fit_there(model, data, GIBBS, has_double=has_double)[0]
    for fit in here, sampled:
        with pretending(has_double=has_double):
            found = fit.predict(data, all_new=fit is here, device="cuda")
        expected = fit.predict(data, all_new=fit is here)
        np.testing.assert_allclose(found.log_density, expected.log_density, rtol=1e-9)
        assert np.array_equal(found.obs_metaclusters, expected.obs_metaclusters)
        assert np.array_equal(found.group_clusters, expected.group_clusters)


def limits_of(kind):
    return {key: SMALL[key] for key in SMALL.keys() & kind.model_fields.keys()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method", "name", "has_double"),
    [
        (ts.FiSAN, "cavi", "gaussian", True),
        (ts.FSAN, "cavi", "rounded with extras", False),
        (ts.CAM, "svi", "mixed", True),
        (ts.FiSAN, "svi", "regression", False),
        (ts.NDP, "cavi", "gaussian", True),
        (ts.HHDP, "cavi", "mixed", False),
        (ts.HDP, "cavi", "gaussian", False),
        (ts.HDP, "svi", "mixed", True),
        (ts.CAM, "pyro", "gaussian in steps", True),
        (ts.FSAN, "pyro", "mixed", True),
        (ts.FiSAN, "pyro", "regression", True),
    ],
)
def test_whole_fits_equal_the_hosts(kind, method, name, has_double):
    kernel, data, *_ = make(name)
    problem = kind(kernel=kernel, **limits_of(kind)), data, METHODS[method]
    here, there = ts.fit(*problem), fit_there(*problem, has_double=has_double)[0]
    assert there.elbo == pytest.approx(here.elbo, rel=1e-8 if has_double else 1e-4)
    assert np.mean(there.obs_clusters == here.obs_clusters) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ts.FiSAN, ts.FSAN, ts.CAM, ts.FCAM, ts.HHDP, ts.HDP, ts.HMFM])
def test_every_models_sampler_finds_the_atoms(kind):
    _, data, _, atoms = make("gaussian")
    method = GIBBS.replace(start="variational", effort=0.1, draws=8, block_rows=None)
    start = ts.fit(ts.FiSAN(**SMALL), data, METHODS["cavi"])
    fit = fit_there(kind(**limits_of(kind)), data, method, init_from=start)[0]
    assert ari(fit.obs_clusters, atoms) > 0.95


def test_the_nested_dps_sampler_finds_the_clusters():
    _, data, clusters, _ = make("gaussian")
    method = GIBBS.replace(start="variational", effort=0.1, draws=8, block_rows=None)
    assert ari(fit_there(ts.NDP(**SMALL), data, method)[0].group_clusters, clusters) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "mixed"])
def test_rows_with_gaps_fit_there_too(name):
    kernel, data, *_ = make(name)
    values = np.where(np.random.default_rng(0).random(data.values.shape) < 0.1, np.nan, data.values)
    problem = ts.FiSAN(kernel=kernel, **SMALL), data.replace(values=values, has_gaps=True)
    method = PLAIN.replace(block_rows=None, max_iterations=1)
    assert fit_there(*problem, method)[0].elbo == pytest.approx(ts.fit(*problem, method).elbo)
    sampled = fit_there(*problem, GIBBS.replace(block_rows=None, chains=1))[0]
    assert np.isfinite(sampled.traces()["log_likelihood"]).all()


def test_gaps_take_no_more_launches_in_a_larger_block(monkeypatch):
    monkeypatch.setattr(matrices, "CELLS_AT_ONCE", 100)
    launches = []
    for n in 200, 2000:
        empty = (torch.arange(n) % 3 == torch.arange(2)[:, None]).double()
        problem = -torch.eye(3).double().repeat(4, 1, 1), torch.ones(3, n).double(), empty
        with pretending() as ledger:
            assert list(matrices.conditionals(*(x.to(pretend.device()) for x in problem)))
        launches.append(ledger.launches.total())
    assert launches[0] == launches[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [PLAIN, METHODS["cavi"], METHODS["svi"], GIBBS], ids=lambda method: method.name
)
def test_more_blocks_take_no_more_waits(method):
    problem = ts.FiSAN(**SMALL), make("gaussian")[1]
    few, many = (fit_there(*problem, method.replace(block_rows=n))[1] for n in (400, 120))
    assert many.waits == few.waits and many.launches.total() > 1.5 * few.launches.total()


def test_prediction_waits_no_more_for_more_rows():
    fit, waits = ts.fit(ts.FiSAN(**SMALL), make("gaussian")[1], PLAIN), []
    for n_groups in 6, 60:
        with pretending(said_to_be_free=500_000) as ledger:
            fit.predict(make("gaussian", n_groups)[1], all_new=True, device="cuda")
        waits.append(ledger.waits.total())
    assert 0 < waits[0] == waits[1]


def test_the_rows_go_up_once_and_their_features_are_not_kept():
    data = ts.simulate(n_groups=8, group_size=2500, n_features=20).data
    with pretending(capacity=8 * data.values.nbytes) as ledger:
        placement = Placement.choose("cuda")
        state, blocks = started(ts.FiSAN(**SMALL), data, placement=placement)
        before = ledger.bytes_moved
        cavi.step(state, blocks)
    assert (
        ledger.bytes_moved - before < data.values.nbytes / 50
        and ledger.held < 1.5 * data.values.nbytes
    )


@pytest.mark.parametrize("capacity", [1 << 34, 1 << 22], ids=["roomy", "tight"])
def test_the_groups_tables_stay_on_the_device_if_there_is_room(capacity):
    data = ts.simulate(n_groups=4000, group_size=3).data
    expected = next(cavi.accelerate(*started(ts.FiSAN(**SMALL), data)))
    with pretending(capacity) as ledger:
        state, blocks = started(ts.FiSAN(**SMALL), data, placement=Placement.choose("cuda"))
        before = ledger.bytes_moved
        state = next(cavi.accelerate(state, blocks)).with_adapted_prior()
        assert pack_state(state) and state.elbo >= expected.elbo - 1e-6
        moved = ledger.bytes_moved - before
        torch.testing.assert_close((state.rho, state.counts), (expected.rho, expected.counts))
    assert (moved < expected.rho.nbytes / 10) == (capacity > 1 << 22)


def test_rows_that_do_not_fit_are_streamed_in_small_blocks():
    problem = ts.FiSAN(**SMALL), ts.simulate(n_groups=8, group_size=2500).data
    method, capacity = (
        PLAIN.replace(block_rows=None, max_iterations=1),
        problem[1].values.nbytes * 3,
    )
    fit, ledger = fit_there(*problem, method, capacity=capacity)
    assert fit.elbo == pytest.approx(ts.fit(*problem, method).elbo) and ledger.peak < capacity / 2


def test_regression_takes_no_memory_for_rows_by_groups():
    data = ts.simulate("san", n_groups=600, group_size=5).data
    ledger = fit_there(
        ts.FiSAN(kernel=ts.kernels.Regression(), **SMALL), data, PLAIN.replace(block_rows=None)
    )[1]
    assert ledger.peak < 3000 * 600


@pytest.mark.slow
@pytest.mark.parametrize("has_double", [True, False])
def test_a_fit_that_runs_out_of_memory_goes_on_with_less(has_double):
    problem = (
        ts.FiSAN(**SMALL),
        ts.simulate(n_groups=8, group_size=500).data,
        PLAIN.replace(block_rows=None),
    )
    with pretending(300_000, has_double, said_to_be_free=30_000_000) as ledger:
        fit = ts.fit(*problem, device="cuda")
    assert ledger.refusals and fit.elbo == pytest.approx(ts.fit(*problem).elbo, rel=1e-4)


@pytest.mark.slow
def test_one_that_cannot_go_on_says_so_and_keeps_its_checkpoint(cli, monkeypatch):
    def crowd_out(self, snapshot):
        written(self, snapshot)
        ledger.capacity = 0

    written = CheckpointWriter.snapshot
    quick = "inference.effort=0.1", "output.report=false"
    with pretending() as ledger, monkeypatch.context() as patch:
        patch.setattr(CheckpointWriter, "snapshot", crowd_out)
        status, said = cli("train", *quick, "device=cuda", "run_dir=a")
    assert status == 1 and "GPU ran out of memory" in said and "Traceback" not in said
    assert (
        Path("a/checkpoint.safetensors").exists() and cli("train", "resume=a", "device=cpu")[0] == 0
    )


def test_auto_leaves_small_data_on_the_host(monkeypatch):
    problem = ts.FiSAN(**SMALL), make("gaussian")[1], PLAIN
    with pretending() as ledger:
        ts.fit(*problem).predict(problem[1])
        assert not ledger.launches
        monkeypatch.setattr(devices, "WORTH_A_GPU", 1000)
        ts.fit(*problem)
        assert ledger.launches


@pytest.mark.parametrize(
    ("method", "on_card"),
    [(METHODS["cavi"], True), (GIBBS, False), (GIBBS.replace(precision="float32"), True)],
)
def test_auto_keeps_float64_off_a_card_that_is_slow_in_it(monkeypatch, method, on_card):
    def seconds(device, dtype):
        return 100 if device.type == "cpu" else {torch.float32: 5, torch.float64: 320}[dtype]

    monkeypatch.setattr(devices, "WORTH_A_GPU", 1000)
    monkeypatch.setattr(devices, "_seconds", seconds)
    with pretending() as ledger:
        fit = ts.fit(ts.FiSAN(**SMALL), make("gaussian")[1], method)
    assert (ledger.launches.total() > 10) == on_card != ("float64" in str(fit.notes))


class HostBound(ts.Program):
    def likelihood(self, theta, extras):
        shift = torch.from_numpy(np.zeros(2))
        return super().likelihood(theta | {"mean": theta["mean"] + shift}, extras)


def test_a_program_that_is_bound_to_the_host_runs_there():
    method = METHODS["pyro"].replace(program=HostBound)
    with pytest.warns(ts.FitWarning, match="Pyro's steps run on the CPU"):
        assert fit_there(ts.FiSAN(**SMALL), make("gaussian")[1], method)[0].n_obs_clusters == 3


@pytest.mark.slow
def test_the_doctor_passes_a_sound_device_and_fails_one_that_rounds(cli, monkeypatch):
    monkeypatch.setattr(checkup, "CHECKS", ("cavi", "predict", "speed"))
    monkeypatch.setattr(checkup, "TIMED_STEPS", 3)
    with pretending():
        status, said = cli("doctor", "devices=[cuda]", "rows=1000")
        assert (
            status == 0
            and torch.__version__ in said
            and said.count("times the CPU's speed") == said.count("float32") == 2
        )
        put = Placement.put
        monkeypatch.setattr(
            Placement,
            "put",
            lambda self, x, *dtype: put(
                self, x if self.on_host or not x.is_floating_point() else x.half(), *dtype
            ),
        )
        status, said = cli("doctor", "devices=[cuda]", "rows=1000")
    assert status == 1 and "| cpu | cavi | ok" in said and "| cuda | predict | FAILED" in said


@pytest.mark.slow
def test_looking_for_the_worst_rows_keeps_no_block_on_the_device(monkeypatch):
    monkeypatch.setattr(Backend, "cache_share", 0)
    data = ts.simulate(n_groups=20, group_size=1000, n_features=12).data
    with pretending() as ledger:
        ts.fit(ts.FiSAN(), data, ts.CAVI(effort=0.1, block_rows=500), device="cuda")
    all_features = data.n_rows * 91 * 8
    assert ledger.peak < 0.4 * all_features


@pytest.mark.parametrize("has_double", [True, False])
def test_unsorted_rows_go_up_once_and_get_their_populations_there(
    tmp_path, monkeypatch, has_double
):
    monkeypatch.setattr("torchsan.inference.methods.review.MANY_ROWS", 1000)
    truth = ts.simulate("realistic", n_groups=12, group_size=300)
    table = truth.table().sample(fraction=1, shuffle=True, seed=0)
    table.write_parquet(tmp_path / "rows.parquet")
    data = ts.read_table(tmp_path / "rows.parquet", "group", "y*", in_place=True)
    problem = ts.FiSAN(max_obs_clusters=8), data, ts.SVI(effort=0.1, batch_rows=500, max_steps=4)
    label, devices_used = smooth.Labeller._label, set()

    def watched(labeller, *arguments):
        devices_used.add(labeller._target.on_host)
        return label(labeller, *arguments)

    here = ts.fit(*problem)
    monkeypatch.setattr(smooth.Labeller, "_label", watched)
    there, _ = fit_there(*problem, has_double=has_double)
    assert False in devices_used
    assert there.elbo == pytest.approx(here.elbo, rel=1e-3)
    assert ari(there.obs_metaclusters, here.obs_metaclusters) > 0.99
