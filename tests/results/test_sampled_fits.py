import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from exact_posterior import partitions
from helpers import QUICK, ari, events
from kernel_cases import CASES, K, make
from safetensors.numpy import load_file
from scipy import stats
from sklearn.metrics import mutual_info_score

import torchsan as ts
from torchsan.inference.methods.mcmc import chains
from torchsan.inference.posterior.agreement import split_r_hat
from torchsan.inference.posterior.partition import Draws
from torchsan.results.summaries.warnings import notes_about

SHORT = ts.Gibbs(chains=2, burn_in=50, draws=100, kept_draws=40, effort=0.25)
STEPS = {
    "fisan": {"group_swap"},
    "cam": {"group_swap", "obs_swap"},
    "fcam": {"group_concentration", "obs_concentration"},
    "hdp": {"global_weights"},
    "hmfm": {"obs_concentration"},
}
BRIEF = (
    "inference.burn_in=40",
    "inference.draws=80",
    "inference.kept_draws=40",
    "inference.effort=0.25",
)


@pytest.fixture(scope="module")
def truth():
    return ts.simulate("san")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "sampler"),
    [
        (ts.FiSAN(), "auto"),
        (ts.CAM(), "slice"),
        (ts.FCAM(), "auto"),
        (ts.HDP(), "auto"),
        (ts.HMFM(concentration_guess=0.05), "auto"),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_a_sampled_fit_answers_like_a_variational_one(model, sampler, truth, tmp_path):
    ts.fit(model, truth.data, SHORT.replace(sampler=sampler)).save(tmp_path / "fit")
    fit = ts.load(tmp_path / "fit")
    assert fit.elbo is None and ari(fit.obs_clusters, truth.obs_clusters) > 0.95
    rates = fit.acceptance_rates()
    levels = ["obs"] if fit.group_clusters is None else ["obs", "group", "joint"]
    assert set(rates) == STEPS[model.name] | {f"{level}_split_merge" for level in levels}
    assert all(0 < rates[step] < 1 for step in STEPS[model.name])
    atoms = fit.atoms(level=0.9).head(5)
    assert sorted(atoms["mean_y1"].round()) == [-5, -2, 0, 2, 5]
    assert all(atoms["mean_y1_lower"] < atoms["mean_y1"]) and all(
        atoms["mean_y1"] < atoms["mean_y1_upper"]
    )
    assert fit.cluster_counts().group_by("quantity").sum()[
        "probability"
    ].to_numpy() == pytest.approx(1)
    grid = np.linspace(-60, 60, 2401)
    assert np.trapezoid(
        np.exp(fit.predict(ts.GroupedData([grid])).log_density), grid
    ) == pytest.approx(1, abs=1e-3)
    new = ts.simulate("san", seed=1)
    predicted = fit.predict(new.data, all_new=True)
    assert (
        ari(predicted.obs_clusters, new.obs_clusters) > 0.95 and predicted.mean_log_density > -1.55
    )
    assert fit.similar_groups("0", n=1)["group"].item() == "1" and len(fit.simulate(2, 3)) == 6
    if model.name in ("hdp", "hmfm"):
        assert fit.group_clusters is None and predicted.group_clusters is None
        assert "no group clusters" in repr(fit) and fit.groups()["n_obs_clusters"].min() == 1
        with pytest.raises(ts.InputError, match="has no group clusters"):
            fit.coclustering()
    else:
        assert ari(fit.group_clusters, truth.group_clusters) == 1
        assert np.array_equal(predicted.group_clusters, fit.group_clusters)
        assert fit.coclustering()[0, 1] > 0.8 > 0.01 > fit.coclustering()[0, 2]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_kernel_can_be_sampled(name):
    kernel, data, clusters, atoms = make(name, size=40)
    fit = ts.fit(ts.FSAN(kernel=kernel, max_obs_clusters=8), data, SHORT)
    assert ari(fit.group_clusters, clusters) == 1 and ari(fit.obs_clusters, atoms) > 0.93
    assert np.isfinite(fit.predict(data).log_density).all()


@pytest.mark.slow
def test_dispersed_chains_come_together_and_stuck_ones_are_warned_about(truth):
    method = SHORT.replace(start="dispersed", burn_in=400, thin=2)
    fit = ts.fit(ts.FSAN(max_obs_clusters=12), truth.data, method)
    assert ari(fit.obs_clusters, truth.obs_clusters) > 0.9 and fit.traces()[
        "n_obs_clusters"
    ].shape == (2, 100)
    hasty = ts.fit(ts.FSAN(), truth.data, method.replace(burn_in=0, draws=10, chains=4))
    assert not hasty.converged and "inference.burn_in" in hasty.warnings[-1]


def test_a_narrow_atom_takes_no_width_from_a_broad_one_that_shares_its_rows():
    rng = np.random.default_rng(0)
    values = np.concatenate([rng.normal(0, 0.5, 400), rng.normal(30, 25, 400)])
    data = ts.GroupedData(values[:, None], np.arange(800) % 4)
    fit = ts.fit(ts.FiSAN(kernel=K.Gaussian(scale=0.5, dof=4)), data, SHORT)
    narrow, broad = fit.atoms().select("^sd_.*$").to_series().sort()
    assert narrow / broad == pytest.approx(0.5 / 25, rel=0.2)


def test_only_a_bounded_number_of_rows_is_tracked(truth, monkeypatch, tmp_path):
    monkeypatch.setattr(chains, "TRACKED_ROWS", 80)
    fit = ts.fit(ts.FiSAN(), truth.data, SHORT)
    fit.save(tmp_path)
    assert load_file(tmp_path / "posterior.safetensors")["mixture.0.atom_overlap"].sum() == 80
    assert ari(fit.obs_clusters, truth.obs_clusters) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_point_partition_minimises_expected_variation_of_information(seed):
    rng = np.random.default_rng(seed)
    labels = np.where(rng.random((12, 5)) < 0.35, rng.integers(4, size=(12, 5)), [0, 0, 1, 1, 2])

    def entropy(partition):
        return stats.entropy(np.bincount(partition))

    def expected(partition):
        return np.mean(
            [entropy(partition) + entropy(z) - 2 * mutual_info_score(partition, z) for z in labels]
        )

    assert expected(Draws(labels).best_partition()) == pytest.approx(
        min(map(expected, partitions(5)))
    )


@pytest.mark.slow
def test_hmfms_two_samplers_agree():
    data, method = ts.simulate("hmfm_2", group_size=12).data, SHORT.replace(chains=32, draws=150)
    model = ts.HMFM(kernel=K.Gaussian(dof=4, scale=4))
    first, second = (
        ts.fit(model, data, method.replace(sampler=s)).traces() for s in model.samplers
    )
    for name in "n_obs_clusters", "n_obs_components", "obs_concentration", "log_likelihood":
        a, b = first[name].mean(1), second[name].mean(1)
        assert abs(a.mean() - b.mean()) < 4 * np.sqrt((a.var() + b.var()) / 32)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "method"), [(ts.HMFM, SHORT), (ts.FSAN, QUICK)])
def test_units_of_several_rows_with_coefficients_by_group(model, method):
    rng = np.random.default_rng(0)
    season, athlete = np.indices((3, 30, 8)).reshape(3, -1)[:2]
    level, woman = athlete % 2, athlete % 3 == 0
    marks = 15 + 3 * level - (1 + season) * woman + rng.normal(0, 0.8, len(level))
    columns = {
        "season": season,
        "athlete": athlete,
        "mark": marks,
        "gender": np.where(woman, "W", "M"),
    }
    table = pl.DataFrame(columns | {"level": level}).sample(fraction=0.9, shuffle=True, seed=0)
    data = ts.read_table(table, "season", "mark", keep="athlete", extras="gender:W")
    kernel = K.Regression(unit="athlete", covariates="gender:W")
    fit = ts.fit(model(kernel=kernel), data, method)
    assert fit.n_rows == len(table) and ari(fit.obs_clusters, table["level"]) > 0.95
    assert fit.observations().group_by("group", "athlete").n_unique()["obs_cluster"].max() == 1
    assert fit.coefficients()["coefficient"].to_numpy() == pytest.approx([-1, -2, -3], abs=0.3)
    assert fit.predict(table).mean_log_density == pytest.approx(
        stats.norm(0, 0.8).entropy() * -1 - 0.1, abs=0.08
    )


def test_a_units_predictive_is_the_joint_density_of_its_rows():
    kernel = K.Regression(unit="u", mean=0, mean_precision=0.5, dof=4, scale=3)
    y = np.array([0.3, 1.1, -0.4, 2.0, 0.7])
    data = ts.GroupedData(y, [0] * 5, extras={"u": [1, 2, 1, 2, 2]})
    fit = ts.fit(ts.FSAN(kernel=kernel, max_group_clusters=1, max_obs_clusters=1), data, QUICK)
    assert fit.elbo == pytest.approx(
        stats.multivariate_t(np.zeros(5), 0.75 * (np.eye(5) + 2), 4).logpdf(y)
    )
    both = stats.multivariate_t(np.zeros(10), 0.75 * (np.eye(10) + 2), 4).logpdf(np.r_[y, y])
    again = fit.predict(ts.GroupedData(y, [0] * 5, extras={"u": [1] * 5}))
    assert again.log_density.sum() == pytest.approx(both - fit.elbo)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["cam", "hdp"])
def test_the_run_folder_of_a_sampled_fit(cli, truth, model):
    truth.table().write_csv("rows.csv")
    keys = "data.path=rows.csv", "data.group=group", f"model={model}", "inference=gibbs"
    assert cli("train", *keys, *BRIEF, "run_dir=a")[0] == 0
    summary = json.loads(Path("a/summary.json").read_text())
    assert summary["elbo"] is None and summary["n_group_clusters"] == {"cam": 3, "hdp": None}[model]
    assert ("no group clusters" in Path("a/report.html").read_text()) == (model == "hdp")
    assert pl.read_csv("a/groups.csv")["group_cluster"].is_null().all() == (model == "hdp")
    row = pl.read_csv("a/diagnostics.csv").filter(quantity="log_likelihood").row(0, named=True)
    trace = ts.load("a").traces()["log_likelihood"]
    assert row["mean"] == pytest.approx(trace.mean()) and 1 < row["ess"] < 2 * trace.size
    assert row["r_hat"] == pytest.approx(split_r_hat(torch.tensor(trace)), rel=0.25)
    assert ts.load("a").to_arviz().posterior["n_obs_clusters"].shape == (4, 80)
    assert {"chains/0", "chains/3", "clusters/observations"} <= set(events("a").Tags()["scalars"])
    assert cli("predict", "run=a", "data.path=rows.csv", "all_new=true", "run_dir=b")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("model=fcam", "Use inference=gibbs; fisan, fsan, cam, ndp, hhdp and hdp go with cavi"),
        ("model=ndp inference=svi", "Use inference=cavi or gibbs"),
        ("model=fsan inference=gibbs inference.sampler=slice", "Its samplers are: blocked"),
    ],
)
def test_a_model_and_method_that_do_not_go_together_are_refused(cli, arguments, expected):
    status, printed = cli("train", *arguments.split())
    assert status == 2 and expected in printed


@pytest.mark.slow
def test_compare_prefers_own_weights_when_every_group_has_them(cli):
    rng = np.random.default_rng(0)
    atoms = np.concatenate([rng.choice(6, 60, p=rng.dirichlet([0.4] * 6)) for _ in range(20)])
    pl.DataFrame({"g": np.arange(1200) // 60, "y": rng.normal(atoms * 6)}).write_csv("rows.csv")
    keys = "data.path=rows.csv", "data.group=g", "models=[fsan,hdp]", "max_group_clusters=2"
    assert cli("compare", *keys, *BRIEF, "run_dir=a")[0] == 0
    best, other = pl.read_csv("a/comparison.csv").rows(named=True)
    assert (best["model"], best["difference"], best["n_group_clusters"]) == ("hdp", 0, None)
    assert other["difference"] < -2 * other["standard_error"] and ts.load("a/fsan").elbo < 0


@pytest.mark.slow
def test_classes_whose_rows_are_in_doubt_are_not_merged():
    rng, groups = np.random.default_rng(0), np.arange(1200) % 20
    chances = np.array(
        [[0, 0, 0, 0, 0, 0], [1, 1, 1, 0, 0, 1], [0, 1, 1, 1, 1, 0], [1, 0, 0, 1, 1, 1]]
    )
    classes = rng.integers(4, size=1200)
    answers = 1.0 * (rng.random((1200, 6)) < 0.15 + 0.7 * chances[classes])
    answers[rng.random(answers.shape) < 0.4] = np.nan
    data = ts.GroupedData(answers, groups, missing="marginalize")
    fit = ts.fit(ts.FiSAN(max_obs_clusters=4), data, ts.Gibbs(burn_in=50, draws=50, effort=0.25))
    assert (fit.traces()["n_obs_clusters"] == 4).all() and fit.n_obs_clusters == 4
    means = fit.atoms().select("^mean_.*$").to_numpy()
    assert sorted(means.round().tolist()) == sorted(chances.tolist())


def test_a_note_says_when_the_draws_have_more_atoms_than_the_labels():
    fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.Gibbs(burn_in=10, draws=10, effort=0.1))
    traces = fit._result.posterior.chain_traces
    traces["n_obs_clusters"] = torch.full_like(traces["n_obs_clusters"], fit.n_obs_clusters)
    assert "Most draws" not in str(list(notes_about(fit._result)))
    traces["n_obs_clusters"] += 2
    said = (
        f"Most draws have {fit.n_obs_clusters + 2} atoms, and the labels use {fit.n_obs_clusters}"
    )
    assert said in str(list(notes_about(fit._result)))
