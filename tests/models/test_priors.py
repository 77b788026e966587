import numpy as np
import pyro
import pytest
from exact_posterior import partitions, prior_labels
from scipy import stats

import torchsan as ts
from torchsan import priors
from torchsan.common.draws import seeded

DRAWS = 20_000
SIZES = {"max_group_clusters": 20, "max_obs_clusters": 4}
MODELS = [
    ts.FiSAN(**SIZES, group_concentration=1.5, obs_concentration=0.3),
    ts.FiSAN(**SIZES, group_concentration_prior=(2, 2)),
    ts.FSAN(
        max_group_clusters=3, max_obs_clusters=4, group_concentration=0.7, obs_concentration=0.3
    ),
    ts.CAM(
        max_group_clusters=12, max_obs_clusters=12, group_concentration=0.8, obs_concentration=0.6
    ),
]


def prior_trace(model, n_groups, n_rows):
    """Draws from the Pyro model itself."""
    data = ts.GroupedData(list(np.eye(n_groups, n_rows)))
    program = model.pyro(data)
    batch = program.batch(data).unobserved()
    with seeded(0), pyro.plate("draws", DRAWS, dim=-3):
        nodes = pyro.poutine.trace(program.model).get_trace(batch).nodes
    return nodes["group_cluster"]["value"][..., 0].numpy(), nodes["obs_cluster"]["value"].numpy()


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_formulas_match_the_pyro_model(model):
    clusters, atoms = prior_trace(model, 3, 2)
    across, within = atoms[:, 0, 0] == atoms[:, 1, 0], atoms[:, 0, 0] == atoms[:, 0, 1]
    assert priors.group_coclustering(model) == pytest.approx(
        np.mean(clusters[:, 0] == clusters[:, 1]), abs=0.012
    )
    assert priors.obs_coclustering(model) == pytest.approx(across.mean(), abs=0.012)
    # Cov(G(A), G'(A)) is H(A)(1 − H(A)) times the chance of a tie, and likewise the variance.
    assert priors.correlation(model) == pytest.approx(across.mean() / within.mean(), abs=0.02)
    counts = priors.cluster_counts(model, [2, 2, 2], draws=2000).mean().row(0)
    distinct = [np.mean([len(np.unique(draw)) for draw in labels]) for labels in (clusters, atoms)]
    assert counts == pytest.approx(distinct, abs=0.08)
    if not isinstance(model, ts.CAM):
        pattern = within & across & (atoms[:, 1, 1] != atoms[:, 1, 0])
        assert priors.peppf(model, [2, 0], [1, 1]) == pytest.approx(pattern.mean(), abs=0.007)


def test_the_papers_correlations():
    sizes = {"max_group_clusters": 20, "max_obs_clusters": 25}
    assert priors.correlation(ts.FSAN(**sizes)) == pytest.approx(0.5657, abs=5e-5)
    assert priors.correlation(ts.FiSAN(**sizes)) == pytest.approx(0.6309, abs=5e-4)
    assert priors.correlation(ts.CAM()) == pytest.approx(0.8914, abs=5e-4)


def test_ndp_and_hhdp_correlations_match_simulation():
    rng, alpha, beta, beta0 = np.random.default_rng(0), 1.3, 2.0, 0.8

    def beta_draw(strength, mean):
        return rng.beta(strength * mean + 1e-12, strength * (1 - mean) + 1e-12)

    def simulated(base):
        first, other = beta_draw(beta, base), beta_draw(beta, base)
        together = rng.random(len(base)) < rng.beta(1, alpha, len(base))
        return np.corrcoef(first, np.where(together, first, other))[0, 1]

    base = np.full(200_000, 0.4)
    assert priors.ndp_correlation(alpha) == pytest.approx(simulated(base), abs=0.01)
    hidden = simulated(beta_draw(beta0, base))
    assert priors.hhdp_correlation(alpha, beta, beta0) == pytest.approx(hidden, abs=0.01)


@pytest.mark.slow
def test_the_ndp_and_hhdp_models_have_those_correlations():
    fixed = {"group_concentration": 1.3, "obs_concentration": 2.0, "max_group_clusters": 16}
    for model, formula in [
        (ts.NDP(**fixed, max_obs_clusters=16), priors.ndp_correlation(1.3)),
        (
            ts.HHDP(**fixed, max_obs_clusters=60, base_concentration=0.8),
            priors.hhdp_correlation(1.3, 2.0, 0.8),
        ),
    ]:
        clusters, atoms = prior_trace(model, 2, 2)
        if isinstance(model, ts.NDP):
            atoms = atoms + 16 * clusters[..., None]
        across, within = atoms[:, 0, 0] == atoms[:, 1, 0], atoms[:, 0, 0] == atoms[:, 0, 1]
        assert across.mean() / within.mean() == pytest.approx(formula, abs=0.02)
        assert priors.correlation(model) == pytest.approx(formula)


@pytest.mark.parametrize(
    "model", [MODELS[0], pytest.param(MODELS[1], marks=pytest.mark.slow), MODELS[2]]
)
def test_the_peppf_sums_to_one(model):
    total = sum(
        priors.peppf(model, *(np.bincount(part, minlength=6).tolist() for part in (p[:2], p[2:])))
        for p in partitions(6)
    )
    assert total == pytest.approx(1)


def test_the_truncation_bound_is_the_chance_of_leaving_the_truncation():
    wide = MODELS[3]
    model = wide.replace(max_group_clusters=2, max_obs_clusters=3)
    clusters, atoms = prior_trace(wide, 2, 2)
    outside = (clusters[..., None] >= 2) | (atoms >= 3)
    assert priors.truncation_error(model) == pytest.approx(outside.mean(), abs=0.01)
    assert outside.any((1, 2)).mean() < priors.truncation_error(model, n_rows=4)
    tails = stats.geom(1 / 1.8).sf(2) + stats.geom(1 / 1.6).sf(3)
    assert priors.truncation_error(model, n_rows=4) == pytest.approx(4 * tails)


def test_hmfm_formulas_match_the_paper_and_simulation():
    rate, gammas, rng = 2.5, np.array([0.3, 1.2]), np.random.default_rng(0)
    x = np.linspace(0, 1, 100_001)
    integrals = [
        np.trapezoid((1 + rate * x) * np.exp(-rate * (1 - x)) * (1 - x ** (1 / g)), x)
        for g in gammas
    ]
    within = np.sqrt(np.prod((gammas + 1) * integrals))
    assert priors.hmfm_correlation(rate, *gammas) == pytest.approx(-np.expm1(-rate) / rate / within)
    present = np.arange(20) <= rng.poisson(rate, (100_000, 1, 1))
    weights = rng.gamma(gammas[:, None], size=(100_000, 2, 20)) * present
    weights /= weights.sum(2, keepdims=True)
    measure = (weights * (rng.random((100_000, 1, 20)) < 0.3)).sum(2)
    assert priors.hmfm_correlation(rate, *gammas) == pytest.approx(
        np.corrcoef(measure.T)[0, 1], abs=0.01
    )
    used = (rng.multinomial([4, 6], weights).sum(1) > 0).sum(1)
    exact = priors.hmfm_cluster_distribution([4, 6], rate, gammas)["probability"].to_numpy()
    assert exact[:8] == pytest.approx(np.bincount(used, minlength=9)[1:9] / 100_000, abs=0.005)


@pytest.mark.parametrize("model", [ts.HDP(max_obs_clusters=6), ts.HMFM()], ids=["hdp", "hmfm"])
def test_hierarchical_cluster_counts_match_an_independent_simulation(model):
    atoms = np.sort(prior_labels(model)[0])
    counts = priors.cluster_counts(model, [2, 1, 1], draws=3000)
    assert counts["n_group_clusters"].is_null().all()
    assert counts["n_obs_clusters"].mean() == pytest.approx(
        1 + (np.diff(atoms) > 0).sum(1).mean(), abs=0.05
    )
