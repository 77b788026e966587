import numpy as np
import polars as pl
import pytest
import torch
from scipy import stats

import torchsan as ts

WEIGHTS = np.array([[0.6, 0.3, 0.1], [0.1, 0.3, 0.6]])
QUICK = ts.CAVI(effort=0.25)
Z = stats.norm.ppf(0.975)


def simulate(apart, n_groups=20, size=100, concentration=None, seed=0):
    rng = np.random.default_rng(seed)
    shares = WEIGHTS[np.arange(n_groups) % 2]
    if concentration:
        shares = np.array([rng.dirichlet(concentration * row) for row in shares])
    labels = np.concatenate([rng.choice(3, size, p=row) for row in shares])
    return ts.GroupedData(rng.normal(apart * labels), np.arange(n_groups).repeat(size)), shares


def errors(table, name):
    return (table[f"{name}_upper"] - table[f"{name}_lower"]).to_numpy() / (2 * Z)


def log_likelihood(parameters, data):
    """Of the means, log sds and both kinds' logits, with the labels of the rows summed out."""
    means, log_sds, logits = parameters.split([3, 3, 4])
    log_weights = torch.nn.functional.pad(logits.view(2, 2), (1, 0)).log_softmax(1)
    densities = torch.distributions.Normal(means, log_sds.exp()).log_prob(torch.tensor(data.values))
    return (densities + log_weights[data.groups_of(slice(None)) % 2]).logsumexp(1).sum()


@pytest.fixture(scope="module")
def overlapping():
    data, _ = simulate(3.0)
    return data, ts.fit(ts.FiSAN(), data, QUICK)


def test_the_errors_are_those_of_the_likelihoods_own_curvature(overlapping):
    data, fit = overlapping
    logits = np.log(WEIGHTS[:, 1:] / WEIGHTS[:, :1]).ravel()
    best = torch.tensor([0, 3, 6, 0, 0, 0, *logits], requires_grad=True)
    optimiser = torch.optim.LBFGS([best], max_iter=200, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (value := -log_likelihood(best, data)).backward()
        return value

    optimiser.step(loss)
    best = best.detach()
    curvature = torch.autograd.functional.hessian(lambda x: -log_likelihood(x, data), best)
    expected = curvature.inverse().diag().sqrt().numpy()
    atoms = fit.atoms(0.95).sort("mean_y1")
    assert atoms["mean_y1"].to_numpy() == pytest.approx(best[:3].numpy(), abs=0.03)
    assert errors(atoms, "mean_y1") == pytest.approx(expected[:3], rel=0.12)
    sds = best[3:6].exp().numpy()
    assert errors(atoms, "sd_y1") == pytest.approx(sds * expected[3:6], rel=0.15)
    with_known_labels = sds / np.sqrt(atoms["size"].to_numpy())
    assert all(expected[:3] > 1.25 * with_known_labels)


def test_with_sure_labels_a_groups_share_has_jeffreyss_interval():
    fit = ts.fit(ts.FiSAN(), simulate(12.0)[0], QUICK)
    table = fit.composition(0.9).filter(pl.col("count") > 1)
    counts = table["count"].to_numpy()
    expected = stats.beta.interval(0.9, counts + 0.5, 100 - counts + 0.5)
    assert (
        pytest.approx(np.array(expected), abs=2e-3)
        == table.select("share_lower", "share_upper").to_numpy().T
    )


def test_with_sure_labels_a_kinds_share_has_students_interval():
    fit = ts.fit(ts.FiSAN(), simulate(12.0, concentration=80)[0], QUICK)
    shares = fit.composition().filter(obs_metacluster=0)["share"].to_numpy()
    shares = shares[fit.group_metaclusters == 0]
    expected = stats.ttest_1samp(shares, 0).confidence_interval(0.95)
    found = fit.metaclusters("kinds", 0.95).select("share_0_lower", "share_0_upper").row(0)
    assert found == pytest.approx(expected, abs=2e-3)


def test_groups_shares_cover_where_many_labels_are_wrong():
    data, shares = simulate(2.5, n_groups=60, concentration=50)
    fit = ts.fit(ts.FiSAN(), data, QUICK).cut(obs=3)
    order = fit.metaclusters("populations")["mean_y1"].rank().cast(int).to_numpy() - 1
    table = fit.composition(0.95)
    true = pl.Series(shares[:, order].ravel())
    assert ((table["share_lower"] <= true) & (true <= table["share_upper"])).mean() > 0.88


def test_groups_that_scatter_widen_their_clusters_weights():
    model = ts.FiSAN(max_group_clusters=2)
    fit = ts.fit(model, simulate(12.0, n_groups=40, size=200, concentration=60)[0], QUICK)
    shares = fit.composition()["share"].to_numpy().reshape(40, 3)
    shares = [shares[fit.group_clusters == k] for k in range(2)]
    by_groups = np.sort([stats.sem(x) for x in shares], None)
    assert np.sort(errors(fit.weights(0.95), "weight")) == pytest.approx(by_groups, rel=0.15)


def test_a_level_that_no_row_has_is_inside_its_interval():
    rng = np.random.default_rng(0)
    chances = np.array([[0.0, 0.9, 0.9, 0.9, 0.1, 0.1], [0.8, 0.1, 0.1, 0.1, 0.9, 0.9]])
    answers = rng.binomial(1, chances[rng.integers(2, size=600)])
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(answers, np.arange(600) // 60), QUICK)
    never = fit.atoms(0.95).sort("mean_y1").row(0, named=True)
    assert never["mean_y1_lower"] == 0 and 0.005 < never["mean_y1_upper"] < 0.05


@pytest.mark.parametrize(
    ("model", "method"),
    [(ts.FiSAN(), ts.SVI(effort=0.25)), (ts.HDP(), QUICK), (ts.CAM(), QUICK)],
    ids=["svi", "hdp", "cam"],
)
def test_other_fits_of_the_same_rows_give_the_same_intervals(overlapping, model, method):
    data, fit = overlapping
    expected, found = (x.atoms(0.95).sort("mean_y1") for x in (fit, ts.fit(model, data, method)))
    ratios = errors(found, "mean_y1") / errors(expected, "mean_y1")
    most = 1.35 if model.name == "hdp" else 1.1  # each group's own weights leave more unknown
    assert all(ratios > 0.9) and all(ratios < most)


def test_the_samplers_weights_are_no_surer_than_if_the_labels_were_known():
    fit = ts.fit(ts.FiSAN(), simulate(4.0)[0], ts.Gibbs(chains=2, draws=100, burn_in=100))
    table = fit.weights(0.95)
    weights = table["weight"].to_numpy()
    assert len(table) == 6
    assert all(errors(table, "weight") > np.sqrt(weights * (1 - weights) / 1000))


def test_many_rows_have_intervals_from_the_sample():
    data, shares = simulate(4.0, n_groups=60, size=2000)
    fit = ts.fit(ts.FiSAN(), data, QUICK)
    atoms = fit.atoms(0.999).sort("mean_y1")
    true = pl.Series([0, 4, 8])
    assert all(atoms["mean_y1_lower"] < true) and all(true < atoms["mean_y1_upper"])
    assert errors(atoms, "mean_y1").max() < 0.025
    order = fit.metaclusters("populations")["mean_y1"].rank().cast(int).to_numpy() - 1
    table = fit.composition(0.95)
    true = pl.Series(shares[:, order].ravel())
    assert ((table["share_lower"] <= true) & (true <= table["share_upper"])).mean() > 0.9


def test_atoms_that_tile_a_skewed_population_have_none_but_the_population_has():
    values = np.random.default_rng(0).lognormal(0, 0.6, 3000)
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, np.arange(3000) // 100), QUICK)
    assert fit.n_obs_clusters > fit.n_obs_metaclusters == 1
    with pytest.warns(ts.FitWarning, match="only tile"):
        assert fit.atoms(0.95)["mean_y1_lower"].is_null().all()
    found = errors(fit.metaclusters("populations", 0.95), "mean_y1")
    assert found == pytest.approx([stats.sem(values)], rel=0.25)


def test_an_export_says_why_it_has_none(overlapping, tmp_path):
    overlapping[1].save(tmp_path / "export", rows=False)
    with pytest.warns(ts.FitWarning, match="holds no rows"):
        assert ts.load(tmp_path / "export").weights(0.9)["weight_upper"].is_null().all()


@pytest.mark.parametrize("level", [0, 1.0, 95, "0.95", float("nan")])
def test_a_level_must_be_a_probability(overlapping, level):
    with pytest.raises(ts.InputError, match=r"such as 0\.95"):
        overlapping[1].composition(level)


@pytest.mark.parametrize("skipped", [0, 0.2])
def test_an_item_that_is_estimated_at_0_among_unsure_classes_has_a_wide_interval(skipped):
    chances = np.array([[0.06, 0.3, 0.3, 0.3, 0.3], [0.95, 0.7, 0.7, 0.7, 0.7]])
    covered = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        answers = rng.binomial(1, chances[rng.integers(2, size=300)]).astype(float)
        answers[rng.random(answers.shape) < skipped] = np.nan
        data = ts.GroupedData(answers, np.arange(300) % 6, missing="marginalize")
        fit = ts.fit(ts.FiSAN(classes=2, kinds=1), data, QUICK)
        table = fit.item_probabilities().filter(item="y1", level="1").sort("probability")
        for (p, lower, upper), true in zip(table[:, 3:6].rows(), chances[:, 0], strict=True):
            covered += [lower <= true <= upper] * (min(p, 1 - p) < 0.01)
    assert len(covered) >= 4 and all(covered)


def test_a_sampled_fit_falls_back_on_its_draws_where_the_method_does_not_reach():
    counts = np.random.default_rng(0).normal(20, 3, 400).round()
    model = ts.FiSAN(kernel=ts.kernels.Rounded())
    data = ts.GroupedData(counts, np.arange(400) % 4)
    atoms = ts.fit(model, data, ts.Gibbs(chains=2, draws=100, burn_in=100)).atoms(0.95)
    assert atoms["mean_y1_lower"][0] < 20 < atoms["mean_y1_upper"][0]
    assert 0.8 * stats.sem(counts) < errors(atoms, "mean_y1")[0] < 1
