"""The LLVM backend against torch's operators, which `test_reference` holds to the papers too."""

import numpy as np
import pytest
import torch
from helpers import QUICK, ari, assert_same_state, started
from kernel_cases import make
from torch.testing import assert_close

import torchsan as ts
from torchsan.backends.interface import Request, Span, Term
from torchsan.backends.llvm import kernels, machine
from torchsan.backends.llvm.sweep import LlvmBackend
from torchsan.backends.selection import using
from torchsan.backends.target import Target
from torchsan.backends.torch.sweep import TorchBackend
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.sweep import backend_for, group_log_likelihoods
from torchsan.inference.posterior.labels import RowLabels
from torchsan.inference.runtime.devices import Placement
from torchsan.inference.search.moves.clusters import GroupTotals
from torchsan.inference.search.moves.fewer_atoms import EntropyLost
from torchsan.inference.search.moves.more_atoms import WorstRows
from torchsan.inference.search.settings import SearchSettings

KERNELS = "gaussian in steps", "diagonal in steps", "poisson", "categorical", "mixed"
BRIEF = ts.CAVI(moves=False, starts=1, max_iterations=6)


def with_gaps(data):
    empty = np.random.default_rng(0).random(data.values.shape) < 0.2
    values = np.where(empty, np.nan, data.values)
    return ts.GroupedData(
        values, data.chunk_groups(slice(None)), extras=data.extras, missing="marginalize"
    )


def both(data, kernel=None, dtype=torch.float64, n_atoms=7, **options):
    """A state, its blocks for torch in float64, and fused ones."""
    model = ts.FiSAN(kernel=kernel or ts.kernels.Gaussian(), max_obs_clusters=n_atoms)
    state, plain = started(model, data, placement=Placement(backend="torch"))
    fused = Blocks(plain.data, plain.family, Placement(dtype=dtype), **options)
    kinds = [type(backend_for(blocks, state.factors.natural)) for blocks in (plain, fused)]
    assert kinds == [TorchBackend, LlvmBackend]
    return state, plain, fused


def assert_same_sweeps(state, plain, fused, tolerance=1e-9):
    with using("torch"):
        expected = cavi.step(state, plain)
    assert_same_state(cavi.step(state, fused), expected, tolerance)
    q = state.factors
    scores = (group_log_likelihoods(x, x.family, q.natural, q.log_omega) for x in (fused, plain))
    assert_close(*scores, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 3e-3)])
def test_every_kernel_sweeps_as_by_torch(name, gaps, dtype, tolerance):
    kernel, data, *_ = make(name, n_groups=9, size=70)
    assert_same_sweeps(*both(with_gaps(data) if gaps else data, kernel, dtype), tolerance)


def uneven(d=9):
    return ts.simulate(
        n_groups=40, group_size=1, max_group_size=700, n_features=d, separation=1.5
    ).data


@pytest.mark.parametrize("block_rows", [1, 255, 256, 257, 10**6])
@pytest.mark.parametrize("n_atoms", [1, 4, 17])
def test_groups_and_blocks_may_end_anywhere(block_rows, n_atoms):
    data = uneven()
    data = data.take(np.arange(1024 if block_rows > 1 else 40))[0]
    assert_same_sweeps(*both(data, n_atoms=n_atoms, block_rows=block_rows))


@pytest.mark.slow
@pytest.mark.parametrize(("width", "registers"), [(16, 16), (16, 32), (32, 16), (64, 32)])
def test_other_processors_vectors_give_the_same(width, registers, monkeypatch):
    other = machine.processor()._replace(vector_bytes=width, registers=registers)
    for module in machine, kernels:
        monkeypatch.setattr(module, "processor", lambda: other)
    assert_same_sweeps(*both(with_gaps(uneven())))
    assert_same_sweeps(*both(uneven(), dtype=torch.float32), 3e-3)


@pytest.mark.parametrize("weighted", [False, True])
def test_observers_see_the_same(weighted):
    data = uneven()
    if weighted:
        data = data.replace(weights=np.random.default_rng(0).uniform(0.1, 3, data.n_rows))
    state, plain, fused = both(data, block_rows=900)
    a, b = torch.triu_indices(state.n_atoms, state.n_atoms, 1)

    def seen(blocks):
        lost = EntropyLost(blocks, a, b)
        totals = GroupTotals(blocks)
        worst = WorstRows(blocks, SearchSettings(birth_max_rows=30))
        labels = RowLabels(blocks.data)
        for observer in lost, totals, worst, labels:
            state.sweep(blocks, state.factors, observer)
        atoms, probabilities = labels.in_input_order()
        return lost.total(), totals.total(), worst.found(), atoms, () if weighted else probabilities

    assert_close(seen(fused), seen(plain))


@pytest.mark.parametrize("kind", [LlvmBackend, TorchBackend])
def test_a_weight_counts_as_that_many_copies_of_its_row(kind):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(2, 600))
    weights = rng.integers(4, size=600)
    natural = torch.from_numpy(rng.normal(size=(5, 6)))
    log_weights = torch.from_numpy(rng.normal(size=(2, 5)))
    offsets = np.array([0, 100, 600])
    backend = kind(Target())
    scorer = backend.scorer([Term(np.column_stack(np.triu_indices(3)), natural)])

    def sums(span, rows):
        block = backend.prepare(span, torch.from_numpy(rows))
        assigned = scorer.assign(block, log_weights, Request(merges=np.array([[0, 3]])))
        return assigned, scorer.score_groups(block, log_weights.exp())

    copies = Span.whole(np.r_[0, weights.cumsum()][offsets])
    weighted = Span.whole(offsets, 1.0 * weights)
    assert_close(sums(weighted, rows), sums(copies, rows.repeat(weights, 1)))


def test_many_groups_are_assigned_as_by_the_formula():
    state, _, blocks = both(ts.simulate(n_groups=1500, group_size=3).data)
    q = state.factors
    stepped = state.update_local_factors(blocks, q)
    assert stepped.known_sums is not None
    assert_same_state(stepped, stepped.replace(rho=q.assign_groups(stepped.counts)))


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_prediction_is_the_kernels_own_predictive(name, backend):
    kernel, data, *_ = make(name)
    fit = ts.fit(ts.FiSAN(kernel=kernel), data, BRIEF.replace(backend=backend))
    (mixture,) = fit._result.posterior.mixtures
    logs, log_base = mixture.log_densities(kernel.admit(data).rows(slice(None)))
    groups = torch.from_numpy(data.chunk_groups(slice(None)))
    given_group = (logs + mixture.weights.of_groups(groups).log().T).logsumexp(0) + log_base
    assert_close(fit.predict(data).log_density, given_group.numpy()[data.positions])

    by_cluster = (logs + mixture.weights.omega.log()[..., None]).logsumexp(1).T
    scores = torch.zeros(data.n_groups, by_cluster.shape[1], dtype=torch.float64)
    rho = (scores.index_add_(0, groups, by_cluster) + mixture.weights.pi.log()).softmax(1)
    if_new = (by_cluster + rho[groups].log()).logsumexp(1) + log_base
    assert_close(fit.predict(data, all_new=True).log_density, if_new.numpy()[data.positions])


def skewed_table():
    """It has batches and empty cells, and its populations need the second fit."""
    rng = np.random.default_rng(0)
    groups = np.arange(1800) % 12
    values = np.array([[0, 0], [9, 0], [0, 9]])[rng.integers(3, size=1800)]
    values = values + rng.gamma(1.2, size=values.shape) + (groups // 4)[:, None]
    values[::11, 0] = np.nan
    return ts.GroupedData(values, groups, batch=groups // 4, missing="marginalize")


def test_with_the_torch_backend_no_compiled_code_runs(monkeypatch):
    data = skewed_table()
    calls = []
    call = machine.Compiled.__call__
    monkeypatch.setattr(
        machine.Compiled, "__call__", lambda *given: calls.append(given[0]) or call(*given)
    )

    def fit_and_predict(backend):
        fit = ts.fit(ts.FiSAN(), data, QUICK.replace(backend=backend), threads=2)
        assert any("Removed the offsets" in note for note in fit.notes)
        return fit.predict(data, all_new=True, impute=True)

    by_torch = fit_and_predict("torch")
    assert not calls
    by_llvm = fit_and_predict("auto")
    assert len(set(calls)) == 5
    assert ari(by_torch.obs_metaclusters, by_llvm.obs_metaclusters) > 0.99


def test_a_kernel_without_a_compiled_form_refuses_to_be_fused():
    model = ts.FiSAN(kernel=ts.kernels.FixedVariance())
    with pytest.raises(ts.InputError, match=r"does not serve kernel=fixed_variance.*backend=auto"):
        ts.fit(model, make("gaussian")[1], QUICK.replace(backend="fused"))
