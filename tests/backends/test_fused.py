"""The fused pass against torch's operators, which `test_reference` holds to the papers too."""

import numpy as np
import pytest
import torch
from helpers import QUICK, assert_same_state, started
from kernel_cases import make
from torch.testing import assert_close

import torchsan as ts
from torchsan.backends.llvm import machine, sweep
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.sweep import group_log_likelihoods
from torchsan.inference.posterior.labels import RowLabels
from torchsan.inference.runtime.devices import Placement
from torchsan.inference.search.moves.clusters import GroupTotals
from torchsan.inference.search.moves.fewer_atoms import EntropyLost
from torchsan.inference.search.moves.more_atoms import WorstRows

KERNELS = "gaussian in steps", "diagonal in steps", "poisson", "categorical", "mixed"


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
    assert fused.fused and not plain.fused
    return state, plain, fused


def assert_same_sweeps(state, plain, fused, tolerance=1e-9):
    assert_same_state(cavi.step(state, fused), cavi.step(state, plain), tolerance)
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
    for module in machine, sweep:
        monkeypatch.setattr(module, "processor", lambda: other)
    assert_same_sweeps(*both(with_gaps(uneven())))
    assert_same_sweeps(*both(uneven(), dtype=torch.float32), 3e-3)


def test_watchers_see_the_same():
    state, plain, fused = both(uneven(), block_rows=900)
    a, b = torch.triu_indices(state.n_atoms, state.n_atoms, 1)

    def seen(blocks):
        watchers = EntropyLost(blocks, a, b), GroupTotals(blocks), WorstRows(blocks, 30)
        for watcher in *watchers, (labels := RowLabels(blocks.data)):
            state.sweep(blocks, state.factors, watcher)
        lost, totals, worst = watchers
        return lost.total(), totals.total(), worst.found(), labels.in_input_order()

    assert_close(seen(fused), seen(plain))


def test_a_weight_counts_as_that_many_copies_of_its_row():
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(size=(2, 600)), rng.integers(4, size=600)
    scorer = sweep.Scorer(np.column_stack(np.triu_indices(3)), rng.normal(size=(5, 6)), np.float64)
    offsets, log_weights = np.array([0, 100, 600]), rng.normal(size=(2, 5))
    copies = sweep.Span(rows.repeat(weights, 1), np.r_[0, weights.cumsum()][offsets])
    found, expected = (
        (
            *sweep.assign(span, scorer, log_weights, merges=np.array([[0, 3]]))[:4],
            sweep.score_groups(span, scorer, np.exp(log_weights)),
        )
        for span in (sweep.Span(rows, offsets, 1.0 * weights), copies)
    )
    assert_close(found, expected)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("all_new", [False, True])
def test_prediction_is_as_by_torch(name, all_new):
    kernel, data, *_ = make(name)
    fit = ts.fit(ts.FiSAN(kernel=kernel), data, QUICK)
    plain = fit.changed(method=fit.method.replace(backend="torch"))
    found, expected = (x.predict(data, all_new=all_new) for x in (fit, plain))
    for column in "log_density", "obs_clusters", "obs_probabilities", "group_probabilities":
        assert_close(getattr(found, column), getattr(expected, column))


def test_the_backend_is_obeyed_or_refused(monkeypatch):
    monkeypatch.setattr(sweep, "_assign", None)
    kernel, data, *_ = make("gaussian")
    ts.fit(ts.FiSAN(kernel=kernel), data, QUICK.replace(backend="torch")).predict(data)
    with pytest.raises(TypeError):
        ts.fit(ts.FiSAN(kernel=kernel), data, QUICK)
    with pytest.raises(ts.InputError, match=r"does not serve kernel=fixed_variance.*backend=auto"):
        ts.fit(ts.FiSAN(kernel=ts.kernels.FixedVariance()), data, QUICK.replace(backend="fused"))
