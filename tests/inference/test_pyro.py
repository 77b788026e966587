import pickle
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from helpers import MODELS, QUICK, ari
from kernel_cases import make
from pyro.infer import SVI, Predictive, TraceEnum_ELBO
from scipy import stats

import torchsan as ts
from examples.student_t import StudentT
from torchsan.common.draws import seeded
from torchsan.kernels.distributions import with_constraints
from torchsan.kernels.family import Family, tensor
from torchsan.kernels.fixed_variance import FixedVarianceFamily

SMALL = {"max_group_clusters": 3, "max_obs_clusters": 4}


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_pyros_svi_stays_near_the_closed_form_fit_and_leaves_no_trace(model):
    truth = ts.simulate("san", group_size=40)
    model, before = model(max_group_clusters=4, max_obs_clusters=6), torch.get_rng_state()
    fit = ts.fit(model, truth.data, ts.Pyro(effort=0.25, steps=60, batch_groups=3, group_rows=20))
    exact = ts.fit(model, truth.data, QUICK)
    assert ari(fit.obs_clusters, exact.obs_clusters) > 0.97
    assert fit.elbo == pytest.approx(exact.elbo, abs=3)
    assert float(fit.extras["elbo"].mean()) == pytest.approx(exact.elbo, rel=0.05)
    assert torch.equal(before, torch.get_rng_state()) and not pyro.get_param_store()


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kernel", ["gaussian", "rounded with extras"])
def test_the_prior_model_needs_no_fit(model, kernel):
    kernel, data, _, _ = make(kernel, n_groups=3, size=5)
    program = model(kernel=kernel, **SMALL).pyro(data)
    batch = program.batch(data)
    with seeded(0):
        drawn = Predictive(program.model, num_samples=7)(batch.unobserved())
        graph = pyro.render_model(program.model, (batch,)).source
    assert drawn["y"].shape == (7, 3, 5, data.n_features) and drawn["y"].std(0).max() > 0
    for edge in "group_cluster -> obs_cluster", "obs_cluster -> y", "mean -> y":
        assert edge in graph


def test_a_programs_batch_has_the_kernels_exposure():
    data = ts.GroupedData([3, 3000], [0, 0], extras={"depth": [1, 1000]})
    model = ts.FSAN(kernel=ts.kernels.Poisson(exposure="depth", shape=1e4), max_obs_clusters=1)
    for program in model.pyro(data), ts.fit(model, data, QUICK).pyro():
        with seeded(0):
            assert 2500 < program.model(program.batch(data).unobserved())[0, 1] < 3500


def tailed(dof, seed, d=1):
    rng = np.random.default_rng(seed)
    law = stats.multivariate_t(np.zeros(d), df=dof, seed=rng)
    return ts.GroupedData([centre + law.rvs(150) for centre in np.repeat([-15, 15], 4)])


TWO_ATOMS = ts.FiSAN(max_group_clusters=3, max_obs_clusters=2)
TRAINING = ts.Pyro(program=StudentT, effort=0.25, steps=150, learning_rate=0.12, group_rows=100)


@pytest.fixture(scope="module")
def student(tmp_path_factory):
    """A StudentT fit of heavy-tailed rows, and the folder that it is saved in."""
    fit, folder = ts.fit(TWO_ATOMS, tailed(2.5, 0), TRAINING), tmp_path_factory.mktemp("fit")
    fit.save(folder)
    return fit, folder


@pytest.mark.slow
def test_the_student_t_example_learns_heavy_tails(student):
    light = ts.fit(TWO_ATOMS, tailed(200, 0), TRAINING)
    assert 1.8 < student[0].extras["shared.tail_dof"] < 4.5 and light.extras["shared.tail_dof"] > 10
    assert ari(student[0].group_clusters, np.repeat([0, 1], 4)) == 1


@pytest.mark.slow
def test_a_trained_program_predicts_heavy_tails_as_the_truth_does(student):
    fit, test = ts.load(student[1]), tailed(2.5, 1)
    ours, gaussian = fit.predict(test), ts.fit(TWO_ATOMS, tailed(2.5, 0), QUICK).predict(test)
    truth = stats.t(2.5).logpdf(test.values[:, 0] - np.repeat([-15, 15], 600)).mean()
    assert ours.mean_log_density == pytest.approx(truth, abs=0.02)
    assert ours.mean_log_density > gaussian.mean_log_density + 0.1
    assert np.array_equal(ours.log_density, student[0].predict(test).log_density)
    assert ari(fit.predict(test, all_new=True).group_clusters, fit.group_clusters) == 1
    grid = np.linspace(-400, 400, 16_001)
    density = np.exp(fit.predict(ts.GroupedData([grid])).log_density)
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_a_trained_program_is_the_fits_pyro_model_and_simulates_its_tails(student):
    fit = ts.load(student[1])
    program, rows = fit.pyro(), fit.simulate(1, 20_000)
    with seeded(0):
        dofs = [program.draw_globals().shared["tail_dof"] for _ in range(100)]
    assert type(program) is StudentT and not pyro.get_param_store()
    assert np.mean(dofs) == pytest.approx(float(fit.extras["shared.tail_dof"]), rel=0.1)
    rows = rows.filter(obs_cluster=rows["obs_cluster"].mode()[0])["y1"].to_numpy()
    low, q1, q3, high = np.quantile(rows, [0.005, 0.25, 0.75, 0.995])
    assert (high - low) / (q3 - q1) > 6  # 3.8 for a normal, and 9.1 for the truth


@pytest.mark.slow
@pytest.mark.parametrize("d", [1, 2])
def test_a_trained_programs_densities_have_its_shape(student, d):
    fit = student[0] if d == 1 else ts.fit(TWO_ATOMS, tailed(2.5, 0, d), TRAINING)
    grid = np.array([0.0, 1, 2, 4])
    density = fit.group_densities("7", grid=15 + grid)["density"].to_numpy()
    assert density == pytest.approx(stats.t(2.5).pdf(grid), rel=0.3)


@pytest.mark.slow
def test_a_trained_fit_opens_without_its_program_and_says_what_to_import(student):
    code = "import sys, torchsan as ts; fit = ts.load(sys.argv[1]); fit.atoms(); fit.simulate()"
    done = subprocess.run([sys.executable, "-c", code, student[1]], capture_output=True, text=True)
    assert "imports=[examples.student_t]" in done.stderr.splitlines()[-1]


@dataclass(frozen=True)
class Located(FixedVarianceFamily):
    """A kernel as a user would write one: its own names, and no word on `displace`."""

    displace = Family.displace

    def posterior(self, statistics):
        mean, sd = super().posterior(statistics).values()
        return {"where": mean, "half_where": mean / 2, "width": sd, "variance": sd**2}

    def pyro_atoms(self, parameters):
        where, half_where, width, variance = parameters.values()
        first = pyro.sample("first", dist.Normal(where, width).to_event(1))
        second = pyro.sample("second", dist.Normal(2 * half_where, variance.sqrt()).to_event(1))
        return {"mean": (first + second) / 2}


def test_a_custom_kernels_location_can_change_sign_and_its_scale_cannot():
    family = Located(*(tensor([1.0]) for _ in range(4)))
    parameters = family.posterior(tensor([[5, 2], [5, 9]]))
    family = with_constraints(family, parameters, {})
    moved = {name: family.displace(name, x, 0 * x - 90) for name, x in parameters.items()}
    assert [bool((x < 0).all()) for x in moved.values()] == [True, True, False, False]
    for name, value in parameters.items():
        assert family.displace(name, value, 0 * value) == pytest.approx(value)


@pytest.mark.slow
def test_training_moves_a_custom_location_across_zero():
    class Plain(ts.kernels.FixedVariance):
        def bind(self, data):
            return Located.from_data(self, data)

    class Shifted(ts.Program):
        def likelihood(self, theta, extras):
            return dist.Normal(theta["mean"] + 1, 1).to_event(1)

    data = ts.GroupedData([0.3 + stats.norm.ppf(np.linspace(0.01, 0.99, 100))])
    model = ts.FSAN(kernel=Plain(), max_group_clusters=1, max_obs_clusters=1)
    method = ts.Pyro(program=Shifted, steps=200, learning_rate=0.3, group_rows=100)
    assert ts.fit(model, data, method).extras["atoms.mean"].item() == pytest.approx(-0.7, abs=0.15)


class Widened(ts.Program):
    """Its atoms are widened by a network, which starts far too wide."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.net = torch.nn.Linear(1, 1, bias=False, dtype=torch.float64)
        torch.nn.init.constant_(self.net.weight, 2.0)

    def likelihood(self, theta, extras):
        width = pyro.module("net", self.net)(torch.ones(1, dtype=torch.float64)).exp()
        return dist.Normal(theta["mean"], width).to_event(1)


@pytest.mark.slow
def test_a_programs_network_keeps_its_trained_weights(tmp_path):
    data = ts.simulate("san").data
    method = ts.Pyro(program=Widened, effort=0.1, steps=30, learning_rate=0.3)
    ts.fit(ts.FiSAN(), data, method).save(tmp_path / "fit")
    # The untrained width would give under -2.9.
    assert ts.load(tmp_path / "fit").predict(data).mean_log_density > -2.3


def test_a_fit_keeps_its_program_when_the_class_is_defined_again():
    def define(scale):
        class Flat(ts.Program):
            def likelihood(self, theta, extras):
                return dist.Laplace(theta["mean"], scale).to_event(1)

        return Flat

    fit = ts.fit(
        ts.FiSAN(),
        ts.simulate("san").data,
        ts.Pyro(program=(first := define(1.0)), effort=0.1, steps=2),
    )
    define(30.0)
    assert type(fit.pyro()) is first


def test_the_built_in_program_scores_outliers_as_cavi_does_and_can_be_pickled_and_stepped():
    data, outlier = ts.simulate("san").data, ts.GroupedData([300.0], [0])
    closed, trained = (ts.fit(ts.FiSAN(), data, m) for m in (QUICK, ts.Pyro(effort=0.25, steps=3)))
    expected = closed.predict(outlier).mean_log_density
    assert trained.predict(outlier).mean_log_density == pytest.approx(expected, rel=0.05)
    trained.cluster_densities()
    assert pickle.loads(pickle.dumps(trained)).groups().equals(trained.groups())
    for fit in closed, trained:
        program = pickle.loads(pickle.dumps(fit.pyro()))
        loss = TraceEnum_ELBO(max_plate_nesting=2)
        with seeded(0):
            step = SVI(program.model, program.guide, pyro.optim.Adam({}), loss).step(
                program.batch(data)
            )
        assert -step == pytest.approx(fit.elbo, rel=0.05)
