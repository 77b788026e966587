"""The variational HDP, the hidden HDP and the nested DP, as a user meets them."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import QUICK, Stop, ari, events
from kernel_cases import CASES, make

import torchsan as ts
from torchsan.inference.search.settings import SearchSettings

SVI = ts.SVI(effort=0.25, batch_rows=600)
GIBBS = ts.Gibbs(chains=2, burn_in=30, draws=40, kept_draws=20, effort=0.25)
PAIRS = {
    "hdp cavi": (ts.HDP(), QUICK),
    "hdp svi": (ts.HDP(), SVI),
    "hhdp cavi": (ts.HHDP(), QUICK),
    "hhdp svi": (ts.HHDP(), SVI),
    "hhdp gibbs": (ts.HHDP(), GIBBS),
    "ndp cavi": (ts.NDP(), QUICK),
    "ndp gibbs": (ts.NDP(), GIBBS),
}
VARIATIONAL = [name for name in PAIRS if "gibbs" not in name]
pytestmark = pytest.mark.filterwarnings("ignore:The fit has not converged")


def own_mixes(n_groups, size, seed=0):
    """Five atoms, of which every group has its own mix. Gives the data, the atoms and the mixes."""
    rng = np.random.default_rng(seed)
    mixes = rng.dirichlet([1.2, 1, 0.6, 0.4, 0.3], n_groups)
    atoms = np.concatenate([rng.choice(5, size, p=mix) for mix in mixes])
    return ts.GroupedData(rng.normal(7 * atoms), np.arange(len(atoms)) // size), atoms, mixes


@pytest.mark.slow
@pytest.mark.parametrize("name", PAIRS)
def test_a_saved_fit_predicts_simulates_and_draws_its_densities(name, tmp_path):
    truth, new = ts.simulate("san"), ts.simulate("san", seed=1)
    fresh = ts.fit(PAIRS[name][0], truth.data, PAIRS[name][1])
    fresh.save(tmp_path / "fit")
    fit, grid = ts.load(tmp_path / "fit"), np.linspace(-60, 60, 2401)
    assert ari(fit.obs_metaclusters, truth.obs_clusters) > 0.95
    predicted = fit.predict(new.data, all_new=True)
    assert ari(predicted.obs_clusters, new.obs_clusters) > 0.95
    assert predicted.mean_log_density == fresh.predict(new.data, all_new=True).mean_log_density
    assert predicted.mean_log_density > -1.55
    density = np.exp(fit.predict(ts.GroupedData([grid])).log_density)
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=1e-3)
    curve = fit.group_densities(groups=["0"], grid=grid)
    assert np.trapezoid(curve["density"], grid) == pytest.approx(1, abs=0.03)
    assert (curve["upper"] - curve["lower"]).max() > 0.05
    simulated = fit.simulate(60, 20)["y1"].to_numpy()
    assert np.mean(np.abs(simulated[:, None] - [-5, -2, 0, 2, 5]).min(1) < 2) > 0.85
    if not name.startswith("hdp"):
        assert ari(fit.group_clusters, truth.group_clusters) == 1
        assert np.array_equal(predicted.group_clusters, fit.group_clusters)


@pytest.mark.slow
@pytest.mark.parametrize("method", [ts.CAVI(), SVI], ids=["cavi", "svi"])
def test_the_hdp_recovers_each_groups_own_mix_from_a_store_too(method, tmp_path):
    data, atoms, mixes = own_mixes(60, 100)
    fit = ts.fit(ts.HDP(), data, method)
    assert fit.n_obs_clusters == 5 and ari(fit.obs_clusters, atoms) > 0.99 and fit.converged
    weights = fit.weights().pivot("obs_cluster", index="group").drop("group").to_numpy()
    assert np.abs(weights[:, fit.atoms()["mean_y1"].arg_sort()] - mixes).mean() < 0.04
    assert fit._result.posterior.factors.bound.obs_law.concentration == pytest.approx(3.5, rel=0.25)
    table = pl.DataFrame({"g": np.arange(6000) // 100, "y1": data.values[:, 0]})
    table.write_parquet(tmp_path / "rows.parquet")
    store = ts.read_table(tmp_path / "rows.parquet", "g", store=tmp_path / "store")
    assert ts.fit(ts.HDP(), store, method).elbo == pytest.approx(fit.elbo, abs=0.05)


@pytest.mark.slow
def test_the_hidden_hdp_learns_how_near_its_group_clusters_are_to_the_base():
    def learned(concentration):
        rng = np.random.default_rng(0)
        mixes = rng.dirichlet(concentration * np.array([0.4, 0.3, 0.15, 0.1, 0.05]), 8)
        groups = [rng.normal(7 * rng.choice(5, 400, p=mix)) for mix in mixes.repeat(2, 0)]
        model = ts.HHDP(obs_concentration_prior=(1, 0.05), max_obs_clusters=10)
        return ts.fit(model, ts.GroupedData(groups), QUICK)._result.posterior.factors.bound.obs_law

    assert 1 < learned(2).concentration < 4 and 10 < learned(20).concentration < 40


@pytest.mark.slow
@pytest.mark.parametrize("method", [ts.CAVI(), GIBBS], ids=["cavi", "gibbs"])
def test_the_nested_dp_copies_a_shared_atom_and_its_populations_join_the_copies(method):
    rng, kinds = np.random.default_rng(0), np.arange(10) % 2
    atoms = np.concatenate([rng.choice([0, 1 + kind], 80) for kind in kinds])
    data = ts.GroupedData(rng.normal(np.array([0, -8, 8])[atoms]), np.arange(800) // 80)
    fit = ts.fit(ts.NDP(), data, method)
    assert ari(fit.group_clusters, kinds) == 1
    assert ari(fit.obs_clusters, atoms + 3 * kinds.repeat(80)) > 0.98
    assert ari(fit.obs_metaclusters, atoms) > 0.98


def test_the_nested_dps_limit_is_on_each_group_clusters_atoms():
    data = ts.simulate("san").data
    roomy = ts.fit(ts.NDP(max_obs_clusters=3), data, QUICK)  # with five atoms in all
    assert not roomy.notes and not roomy.warnings
    full = ts.fit(ts.NDP(max_obs_clusters=2), data, QUICK)
    assert full.n_obs_clusters == 5 and "max_obs_clusters" in full.warnings[0]
    with pytest.raises(ts.InputError, match=r"Lower model\.max_obs_clusters"):
        ts.NDP(max_obs_clusters=500, max_group_clusters=500)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ts.HDP, ts.HHDP, ts.NDP])
def test_no_structure_gives_one_atom(kind):
    data = ts.simulate(n_groups=20, n_group_clusters=1, n_obs_clusters=1).data
    fit = ts.fit(kind(), data, ts.CAVI())
    assert (fit.n_group_clusters or 1, fit.n_obs_clusters) == (1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("kind", [ts.HDP, ts.NDP])
def test_every_kernel_fits(kind, name):
    kernel, data, clusters, atoms = make(name, size=40)
    fit = ts.fit(kind(kernel=kernel, max_obs_clusters=8), data, QUICK)
    copies = atoms + (atoms.max() + 1) * clusters.repeat(40) * (kind is ts.NDP)
    assert ari(fit.obs_clusters, copies) > 0.9
    assert np.isfinite(fit.predict(data).log_density).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", PAIRS)
def test_an_interrupted_fit_ends_where_it_would_have(name, tmp_path):
    model, method = PAIRS[name]
    if isinstance(method, ts.CAVI | ts.SVI):
        method = SearchSettings(first_stage_rows=500).attached_to(method)
    problem = model.replace(max_obs_clusters=8), ts.simulate(n_groups=12, separation=3).data, method
    whole = ts.fit(*problem, monitors=[counter := Stop()])
    with pytest.raises(KeyboardInterrupt):
        ts.fit(*problem, checkpoint=tmp_path / "c", monitors=[Stop(counter.steps - 2)])
    resumed = ts.fit(*problem, checkpoint=tmp_path / "c", monitors=[again := Stop()])
    assert again.steps < counter.steps / 2
    assert resumed.obs_probabilities == pytest.approx(whole.obs_probabilities)


@pytest.fixture(scope="module")
def earlier():
    data = ts.simulate("san").data
    return {kind: ts.fit(kind(), data, QUICK) for kind in (ts.FiSAN, ts.HDP, ts.NDP)}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*VARIATIONAL, "fisan"])
@pytest.mark.parametrize("source", [ts.FiSAN, ts.HDP, ts.NDP])
def test_a_fit_starts_from_that_of_any_model(source, name, earlier):
    new, (model, method) = ts.simulate("san", seed=1), PAIRS.get(name, (ts.FiSAN(), QUICK))
    fit = ts.fit(model, new.data, method, init_from=earlier[source])
    assert ari(fit.obs_clusters, new.obs_clusters) > 0.95
    assert fit.group_clusters is None or ari(fit.group_clusters, new.group_clusters) == 1


@pytest.mark.slow
@pytest.mark.parametrize("keys", ["model=ndp", "model=hhdp", "model=hdp inference=cavi"])
def test_the_command_writes_its_tables_and_report(cli, keys):
    ts.simulate("san").table().write_csv("rows.csv")
    data = "data.path=rows.csv", "data.group=group", "data.features=[y1]", "data.holdout=0.2"
    assert cli("train", *data, *keys.split(), "inference.effort=0.25", "run_dir=a")[0] == 0
    summary = json.loads(Path("a/summary.json").read_text())
    assert summary["n_obs_clusters"] == 5 and summary["elbo"] < 0
    assert "5 populations" in Path("a/report.html").read_text()
    assert ("clusters/groups" in events("a").Tags()["scalars"]) == ("=hdp" not in keys)
    assert cli("predict", "run=a", "data.path=rows.csv", "run_dir=b")[0] == 0


@pytest.mark.slow
def test_compare_takes_them_all(cli):
    data = own_mixes(20, 60)[0]
    pl.DataFrame({"g": np.arange(1200) // 60, "y": data.values[:, 0]}).write_csv("rows.csv")
    keys = "data.path=rows.csv", "data.group=g", "models=[ndp,hhdp,hdp]", "max_group_clusters=2"
    assert cli("compare", *keys, "inference=cavi", "inference.effort=0.25", "run_dir=a")[0] == 0
    assert pl.read_csv("a/comparison.csv")["model"][0] == "hdp" and ts.load("a/hdp").elbo < 0
