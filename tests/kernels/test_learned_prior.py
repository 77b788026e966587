"""The default normal prior is learned from the data, and unusual atoms do not affect it."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import QUICK, ari, bind, monte_carlo_elbo
from scipy import optimize

import torchsan as ts
from torchsan.inference.engine.starts import hard_statistics
from torchsan.kernels.family import tensor

SMALL = {"max_group_clusters": 3, "max_obs_clusters": 6}


def table(d, n_rows, apart=2.0, correlation=0.0):
    """Values, groups and atoms. Even groups have atoms 0 and 1, and odd ones 1 and 2."""
    rng, groups = np.random.default_rng(d), np.arange(n_rows) % 10
    atoms = groups % 2 + rng.integers(2, size=n_rows)
    covariance = correlation ** np.abs(np.subtract.outer(range(d), range(d)))
    noise = rng.multivariate_normal(np.zeros(d), covariance, n_rows)
    return rng.normal(0, apart, (3, d))[atoms] + noise, groups, atoms


def learned_variances(fit):
    family = fit._result.posterior.family
    return (family.learned_scale.diagonal() / family.learned_dof * family.spread**2).numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("d", "n_rows", "correlation"), [(15, 200, 0), (50, 100, 0), (30, 150, 0.8)]
)
def test_wide_tables_get_their_atoms_and_noise_gets_none(d, n_rows, correlation):
    values, groups, atoms = table(d, n_rows, correlation=correlation)
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, groups), QUICK)
    assert fit.n_group_clusters == 2 and ari(fit.obs_clusters, atoms) == 1
    assert (fit._result.posterior.family.correlation_penalty > 0) == (correlation > 0)
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(*table(d, n_rows, 0, correlation)[:2]), QUICK)
    assert (fit.n_group_clusters, fit.n_obs_clusters) == (1, 1)
    assert fit.warnings[0].startswith("One atom describes all the rows, but")


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        ts.CAVI(moves=False, starts=2),
        ts.SVI(effort=0.25, batch_rows=100, max_steps=20),
        ts.Gibbs(effort=0.25, chains=2, burn_in=10, draws=20),
        ts.Gibbs(effort=0.25, chains=2, burn_in=80, draws=20, start="dispersed"),
        ts.Pyro(effort=0.25, steps=3),
    ],
    ids=lambda method: method.name,
)
def test_every_method_uses_and_saves_the_learned_prior(method, tmp_path):
    values, groups, atoms = table(20, 300)
    fit = ts.fit(ts.FiSAN(**SMALL), data := ts.GroupedData(values, groups), method)
    assert ari(fit.obs_metaclusters, atoms) > 0.95
    assert np.median(learned_variances(fit)) == pytest.approx(1, abs=0.15)
    fit.save(tmp_path / "fit")
    assert (
        ts.load(tmp_path / "fit")
        .predict(data)
        .observations()
        .equals(fit.predict(data).observations())
    )


@pytest.mark.slow
def test_outliers_and_codes_do_not_affect_the_prior():
    values, groups, atoms = table(20, 500)
    clean = ts.fit(ts.FiSAN(), ts.GroupedData(values, groups), QUICK)
    values[:12, 3], values[12:18] = -999, 30 * values[12:18]
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, groups), QUICK)
    assert ari(fit.obs_clusters[18:], atoms[18:]) == 1
    assert learned_variances(fit) == pytest.approx(learned_variances(clean), rel=0.15)


@pytest.mark.slow
def test_units_do_not_matter_beside_a_category():
    values, groups, atoms = table(15, 200, correlation=0.7)
    units, flag = np.geomspace(1e-4, 1e5, 15), np.arange(200) // 100
    one, other = (
        ts.fit(ts.FiSAN(), ts.GroupedData(np.c_[x, flag], groups), QUICK)
        for x in (values, values * units + 7 * units)
    )
    assert ari(one.obs_clusters, atoms) == ari(other.obs_clusters, atoms) == 1
    assert other.elbo + 200 * np.log(units).sum() == pytest.approx(one.elbo, abs=0.01)


@pytest.mark.parametrize("given", [{"dof": 9}, {"scale": 2}, {"mean_precision": 0.3}])
def test_what_is_given_is_used_as_given(given):
    data, kernel = ts.GroupedData(*table(4, 200)[:2]), ts.kernels.Gaussian(**given)
    fit = ts.fit(ts.FiSAN(kernel=kernel, **SMALL), data, QUICK)
    used, asked = (
        fit.pyro().prior["atoms"],
        kernel.bind(data).posterior(torch.zeros(6, 15).double()),
    )
    for name in given if "mean_precision" in given else asked:
        torch.testing.assert_close(used[name], asked[name])


def test_the_learned_prior_is_the_optimum_that_scipy_finds():
    rng, atoms = np.random.default_rng(0), np.arange(1500) % 12
    sds = np.exp(rng.normal(0, 0.25, (12, 3))) * [1, 2, 3]
    values = rng.normal(0, 6, (12, 3))[atoms] + sds[atoms] * rng.normal(size=(1500, 3))
    bound, blocks = bind(ts.FiSAN(), ts.GroupedData(values, 0 * atoms))
    family, weights = bound.family, tensor(atoms == np.arange(12)[:, None])
    statistics = hard_statistics(family, family.encode(blocks.data.rows(slice(None))), weights)

    def loss(logs):
        kappa, dof, *scale = np.exp(logs)
        learned = {
            "mean_precision": tensor(kappa),
            "dof": tensor(dof),
            "scale": tensor(scale).diag(),
        }
        tried = replace(family, **{f"learned_{name}": x for name, x in learned.items()})
        return -float(tried.evidence(statistics).sum())

    limits = np.log([(0.01, 1), (8, 20), *[(0.1, 50)] * 3])
    best = -optimize.minimize(loss, limits.mean(1), bounds=limits).fun
    learned = family.adapt(statistics)
    assert best > family.evidence(statistics).sum() + 50
    assert learned.evidence(statistics).sum() + learned.shared_term() == pytest.approx(
        best, abs=0.5
    )


def test_the_elbo_is_pyros_with_both_priors_in_use_and_never_falls():
    values, groups, _ = table(4, 120, correlation=0.9)
    values[:15] = np.random.default_rng(0).normal(9, 0.01, (15, 4))
    data = ts.GroupedData(values, groups)
    fit = ts.fit(ts.FSAN(**SMALL), data, QUICK.replace(tolerance=1e-10))
    dofs = fit.pyro().prior["atoms"]["excess_dof"][: fit.n_obs_clusters]
    assert fit._result.posterior.family.correlation_penalty > 3 and len(dofs.unique()) == 2
    estimate, error = monte_carlo_elbo(fit, data, rounds=10, particles=40)
    assert error < 0.3 and abs(estimate - fit.elbo) < 4 * error + 1e-5
    for _, course in fit.history.group_by("start"):
        assert course["value"].diff().min() > -1e-9


@pytest.mark.parametrize("n_far", [1, 12, 60])
def test_far_rows_do_not_merge_the_populations_of_the_others(n_far):
    rng = np.random.default_rng(0)
    truth = rng.integers(3, size=720)
    values = rng.normal(np.array([[10, 0], [18, 0], [10, 8]])[truth])
    values[:n_far, 0] += 4000
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, np.arange(720) % 12), QUICK)
    assert ari(fit.obs_metaclusters[n_far:], truth[n_far:]) > 0.99


def test_rounding_does_not_decide_where_learning_starts():
    """At first the learned prior is the fixed one, so every atom's gain from it is zero."""
    data = ts.simulate(n_groups=8, group_size=250, n_features=10).data
    method = ts.CAVI(moves=False, starts=1, max_iterations=3, precision="float64")
    one, other = (ts.fit(ts.FiSAN(), data, method.replace(backend=x)) for x in ("fused", "torch"))
    assert one.elbo == pytest.approx(other.elbo, abs=1e-6)
