"""The Pyro program in a training loop of the user's own."""

import copy

import numpy as np
import polars as pl
import pretend
import pyro
import pytest
import torch
from helpers import MODELS, QUICK, ari
from pyro.infer import SVI, Trace_ELBO, TraceEnum_ELBO, autoguide
from pyro.nn import PyroParam
from pyro.optim import Adam, ClippedAdam
from torch.distributions import biject_to, constraints

import torchsan as ts
from examples.student_t import StudentT
from torchsan.common.draws import seeded
from torchsan.kernels.distributions import Wishart

SMALL = {"max_group_clusters": 4, "max_obs_clusters": 6}
TRUTH = ts.simulate("san", n_features=2)
DATA = TRUTH.data


@pytest.fixture(autouse=True)
def own_store_and_seed():
    with pyro.get_param_store().scope(), seeded(0):
        yield


def train(program, steps, guide=None, loss=None, batches=None, optimiser=None):
    """The ELBO of each step, for each row."""
    loss = loss or TraceEnum_ELBO(max_plate_nesting=2)
    svi = SVI(program.model, guide or program.guide, optimiser or Adam({"lr": 0.05}), loss)
    batches = batches or program.batches(DATA)
    return np.array([-svi.step(next(batches)) for _ in range(steps)]) / DATA.n_rows


def with_means_moved(program):
    with torch.no_grad():
        program.offsets.atoms.mean[:5] += 1.5
    return program


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_from_a_fresh_start_it_comes_within_two_hundredths_of_cavi(model):
    data = ts.simulate("san").data
    program = model().pyro(data)
    optimiser = ClippedAdam({"lr": 0.1, "lrd": 0.99})
    elbos = train(program, 250, batches=program.batches(data), optimiser=optimiser)
    exact, fit = ts.fit(model(), data), program.to_fit(data)
    assert elbos[-50:].mean() == pytest.approx(exact.elbo / 300, abs=0.02)
    assert fit.elbo / 300 == pytest.approx(exact.elbo / 300, abs=0.02)
    assert ari(fit.group_metaclusters, exact.group_metaclusters) == 1


@pytest.mark.parametrize(
    "loss",
    [
        Trace_ELBO(),
        TraceEnum_ELBO(max_plate_nesting=2, num_particles=2, vectorize_particles=True),
    ],
    ids=["sampled labels", "particles"],
)
def test_steps_on_subsampled_plates_undo_a_bad_start(loss):
    program = with_means_moved(ts.FiSAN(**SMALL).pyro(DATA))
    before = program.guide_parameters()["atoms"]["mean"].detach().clone()
    train(program, 45, loss=loss, batches=program.batches(DATA, 4, most_rows=30))
    target = program.factors["atoms"]["mean"]
    after = program.guide_parameters()["atoms"]["mean"]
    assert (after - target).norm() < 0.4 * (before - target).norm()


def test_a_second_program_trains_its_own_parameters():
    fit = ts.fit(ts.FiSAN(**SMALL), DATA, QUICK)
    first, second = fit.pyro(trainable=True), fit.pyro(trainable=True)
    train(first, 1)
    trained = copy.deepcopy(first.state_dict())
    train(second, 2)
    torch.testing.assert_close(first.state_dict(), trained)
    assert all(x.any() for name, x in second.named_parameters() if "atoms" in name)
    assert not list(fit.pyro().parameters())


class Widened(ts.Program):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.width = PyroParam(torch.tensor(3.0).double(), constraints.positive)

    def likelihood(self, theta, extras):
        return pyro.distributions.Normal(theta["mean"], self.width).to_event(1)


@pytest.mark.parametrize("kind", [StudentT, Widened])
def test_a_saved_fit_keeps_what_was_trained_and_can_train_on(tmp_path, kind):
    def own_value(program):
        return next(x for name, x in program.trained_parameters().items() if name[0] in "tw")

    program = ts.FiSAN(**SMALL).pyro(DATA, kind)
    untrained = own_value(program)
    train(program, 5)
    trained = own_value(program)
    fit = program.to_fit(DATA)
    fit.save(tmp_path / "fit")
    train(program, 2)  # which must not reach the fit
    loaded = ts.load(tmp_path / "fit")
    assert trained != untrained and own_value(fit.pyro()) == own_value(loaded.pyro()) == trained
    assert loaded.predict(DATA).mean_log_density == fit.predict(DATA).mean_log_density
    again = loaded.pyro(trainable=True)
    assert own_value(again) == trained
    train(again, 1)
    assert abs(own_value(again) - trained) == pytest.approx(0.05, rel=0.01)  # Adam's first step


def test_torchs_own_optimiser_trains_it_in_single_precision():
    program = with_means_moved(ts.FSAN(**SMALL).pyro(DATA)).float()
    optimiser = torch.optim.Adam(program.parameters(), 0.1)
    elbo = TraceEnum_ELBO(max_plate_nesting=2)
    losses = []
    for _ in range(15):
        optimiser.zero_grad()
        losses.append(elbo.differentiable_loss(program.model, program.guide, program.batch(DATA)))
        losses[-1].backward()
        optimiser.step()
    assert losses[0].dtype == torch.float32 and losses[-1] < losses[0] - 100
    assert ari(program.to_fit(DATA).obs_clusters, TRUTH.obs_clusters) > 0.95


@pytest.mark.skipif(not pretend.AVAILABLE, reason="this torch has no backends in Python")
@pytest.mark.parametrize("trainable", [True, False])
def test_it_trains_on_a_device(trainable):
    program = ts.fit(ts.FiSAN(**SMALL), DATA, QUICK).pyro(trainable)
    on_host = train(copy.deepcopy(program), 3).mean()
    with pretend.pretending() as ledger:
        assert train(program.to(pretend.device()), 3).mean() == pytest.approx(on_host, abs=0.05)
        assert ledger.launches and program.to_fit(DATA).n_obs_clusters == 5


@pytest.mark.parametrize("name", ["AutoNormal", "AutoDelta", "AutoLowRankMultivariateNormal"])
def test_an_autoguide_trains_with_the_labels_enumerated_and_becomes_a_fit(name):
    program = ts.CAM(**SMALL).pyro(DATA)
    guide = getattr(autoguide, name)(program.sample_prior, init_loc_fn=program.init_loc)
    assert np.isfinite(train(program, 5, guide, batches=program.batches(DATA, 4))).all()
    assert ari(program.to_fit(DATA, guide).obs_clusters, TRUTH.obs_clusters) > 0.95

    labels = ["group_cluster", "obs_cluster"]
    plain = getattr(autoguide, name)(pyro.poutine.block(program.model, hide=labels))
    pyro.clear_param_store()
    elbos = train(program, 20, plain)
    assert elbos[-3:].mean() > elbos[:3].mean() + 1


def test_the_transform_of_a_precision_has_the_jacobian_that_autograd_finds():
    transform = biject_to(Wishart.support)
    x = torch.randn(6, dtype=torch.float64)
    lower = tuple(torch.tril_indices(3, 3))
    jacobian = torch.autograd.functional.jacobian(lambda x: transform(x)[lower], x)
    torch.testing.assert_close(transform.log_abs_det_jacobian(x, transform(x)), jacobian.logdet())
    torch.testing.assert_close(transform.inv(transform(x).clone()), x)


@pytest.mark.parametrize("model", [ts.FiSAN(), ts.NDP(**SMALL), ts.HDP(), ts.FSAN(classes=5)])
def test_an_unfitted_guide_has_a_finite_loss(model):
    program = model.pyro(DATA)
    loss = TraceEnum_ELBO(max_plate_nesting=2).loss(
        program.model, program.guide, program.batch(DATA)
    )
    assert 400 < loss < 900


def test_a_batch_has_the_rows_that_were_fitted():
    table = TRUTH.table().with_columns(pl.col("y1").exp())
    data = ts.read_table(table, "group", "y*", transform={"y1": "log"})
    program = ts.fit(ts.FiSAN(**SMALL), data, QUICK).pyro()
    raw = ts.read_table(table, "group", "y*")
    torch.testing.assert_close(program.batch(raw).values, program.batch(data).values)


def test_a_step_or_a_fit_that_would_learn_nothing_is_pointed_out():
    fit = ts.fit(ts.FiSAN(**SMALL), DATA, QUICK)
    with pytest.warns(UserWarning, match="trainable=True"):
        train(fit.pyro(), 1)
    with pytest.warns(ts.FitWarning, match="taken no step"):
        fit.pyro(trainable=True).to_fit(DATA)


def test_what_cannot_train_or_be_kept_is_refused():
    with pytest.raises(ts.InputError, match="Drop trainable"):
        ts.fit(ts.NDP(**SMALL), DATA, QUICK).pyro(trainable=True)
    program = ts.FiSAN(**SMALL).pyro(DATA, StudentT)
    with pytest.raises(ts.InputError, match="program's own guide"):
        program.to_fit(DATA, autoguide.AutoNormal(program.sample_prior))
