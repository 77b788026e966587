"""Kinds and populations: their geometry against independent sums, answers, and interface."""

import json
import tracemalloc
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from conftest import ROOT
from drawing import cut_summary
from helpers import ari, events
from kernel_cases import CASES, make
from scipy import stats
from sklearn.cluster import AgglomerativeClustering
from sklearn.metrics import silhouette_samples

import torchsan as ts
from torchsan.kernels.family import Family
from torchsan.kernels.regression import RegressionFamily
from torchsan.metaclusters import checks, kinds, populations
from torchsan.metaclusters.geometry import Geometry
from torchsan.metaclusters.kind_builder import KindBuilder

SMALL = {"max_group_clusters": 12, "max_obs_clusters": 16}
BRIEF = ts.CAVI(effort=0.1)


def assert_found(fit, truth, least=0.95):
    assert ari(fit.group_metaclusters, truth.group_clusters) >= least
    assert ari(fit.obs_metaclusters, truth.obs_clusters) >= least


def normals(sizes, means, sds):
    means, sds = np.array(means, float), np.array(sds, float)
    return Geometry(np.array(sizes), means[:, None], sds[:, None, None] ** 2)


@pytest.fixture(scope="module")
def drawn():
    options = {"n_group_clusters": 3, "n_obs_clusters": 4, "n_features": 2, "group_shift": 0.4}
    return ts.simulate("realistic", seed=7, n_groups=24, group_size=400, **options)


@pytest.fixture(scope="module")
def fit(drawn):
    """Of the first 18 groups."""
    seen = drawn.groups < 18
    return ts.fit(ts.FiSAN(**SMALL), ts.GroupedData(drawn.values[seen], drawn.groups[seen]), BRIEF)


def test_the_realistic_design_breaks_the_model_in_each_way_that_it_says():
    plain = {"skew": 0, "tail_dof": 1e6, "weight_scatter": 0, "group_shift": 0}
    shape = {"n_features": 1, "n_group_clusters": 1, "n_obs_clusters": 2, "group_size": 2000}

    def measure(**change):
        truth = ts.simulate("realistic", **shape, **plain | change)
        first = truth.obs_clusters == 0
        values, groups = stats.zscore(truth.values[first, 0]), truth.groups[first]
        counts = np.bincount(groups)
        odds, shifts = np.log(counts / (2000 - counts)), np.bincount(groups, values) / counts
        return np.array([abs(stats.skew(values)), stats.kurtosis(values), odds.std(), shifts.std()])

    assert (abs(measure()) < 0.1).all()
    assert measure(skew=0.3)[0] == pytest.approx(stats.lognorm(0.3).stats("s"), rel=0.1)
    assert measure(tail_dof=10)[1] == pytest.approx(stats.t(10).stats("k"), rel=0.25)
    assert measure(weight_scatter=0.5)[2] == pytest.approx(0.5 * 2**0.5, rel=0.25)
    assert measure(group_shift=0.5)[3] == pytest.approx(0.5 / 1.25**0.5, rel=0.25)


def test_the_realistic_design_has_the_faults_of_an_instrument_on_request():
    plain = ts.simulate("realistic")
    spiked = ts.simulate("realistic", spike_share=0.3).values
    assert ((spiked > -0.2) & (spiked <= 0)).mean(0) == pytest.approx([0.3] * 3, abs=0.01)
    noisy = ts.simulate("realistic", n_noise_features=2).values
    assert np.array_equal(noisy[:, :3], plain.values)
    assert stats.kstest(noisy[plain.obs_clusters == 0, 3:].ravel(), "norm").pvalue > 0.01
    thrown = (ts.simulate("realistic", wild_share=0.02).values - plain.values) / plain.values.std(0)
    distances = np.linalg.norm(thrown, axis=1)
    assert np.mean(distances > 0) == pytest.approx(0.02, abs=0.005)
    assert distances[distances > 0].min() >= 15


@pytest.mark.parametrize(
    ("sizes", "apart", "sd"), [((500, 500), 3, 1), ((900, 100), 5, 1), ((300, 700), 7, 2.5)]
)
def test_a_valley_is_the_dip_of_the_mixture_density(sizes, apart, sd):
    grid = np.linspace(-1, apart + 1, 20_001)
    density = sizes[0] * stats.norm.pdf(grid) + sizes[1] * stats.norm.pdf(grid, apart, sd)
    turns = density[1:-1][np.diff(np.sign(np.diff(density))) != 0]
    expected = 1 - turns[1] / min(turns[0], turns[2])
    levels = populations.build_tree(normals(sizes, [0, apart], [1, sd]), np.array([sizes]), True)
    assert levels[1].valleys == pytest.approx(expected, abs=0.01)


def test_atoms_that_tile_one_hill_are_joined_and_a_rare_one_beyond_a_valley_is_not():
    sizes = [3000, 4000, 2000, 600, 40]
    atoms = normals(sizes, [0, 1.5, 3.5, 6, 20], [0.8, 1, 1.4, 2, 1])
    levels = populations.build_tree(atoms, np.array([sizes]), True)
    assert [level.distinct for level in levels] == [True, True, False, False, False]
    assert levels[1].labels.tolist() == [0, 0, 0, 0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("side", [1, -1])
def test_atoms_on_a_floor_or_ceiling_stay_with_their_population(side):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(6), 500)
    true_populations = rng.integers(2, size=len(groups))
    values = rng.normal(size=(len(groups), 2)) + np.array([[0.3, 0], [0.3, 9]])[true_populations]
    values[:, 0] = side * values[:, 0].clip(0)
    found = ts.fit(ts.FiSAN(), ts.GroupedData(values, groups), ts.CAVI(effort=0.25))
    assert found.n_obs_clusters >= 4
    assert found.n_obs_metaclusters == 2 and ari(found.obs_metaclusters, true_populations) == 1


@pytest.mark.slow
@pytest.mark.parametrize("flags", [0, 1])
def test_a_population_cut_off_in_two_features_is_one_and_is_noted(flags):
    rng, groups = np.random.default_rng(0), np.arange(1000) % 20
    atoms = groups % 2 + rng.integers(2, size=1000)
    values = rng.normal(6.0 * atoms[:, None], 1, (1000, 2)).clip(0).round(2)
    values = np.c_[rng.integers(2, size=(1000, flags)), values]
    found = ts.fit(ts.FiSAN(), ts.GroupedData(values, groups), ts.CAVI(effort=0.25))
    assert found.n_obs_clusters > 3 and ari(found.obs_metaclusters, atoms) > 0.99
    assert found.n_obs_metaclusters == 3 and "% at 0)" in found.notes[-1]


def test_the_cuts_and_silhouettes_are_scikit_learns():
    points = np.random.default_rng(0).normal(size=(40, 3))
    tree = kinds.Tree(points, floor=0)
    for k in range(2, 12):
        labels = tree.labels(k)
        assert ari(labels, AgglomerativeClustering(k).fit_predict(points)) == 1
        assert tree.silhouettes(labels)[0] == pytest.approx(silhouette_samples(points, labels))


@pytest.mark.parametrize("n", [8, 30, 200])
def test_a_smooth_cloud_of_groups_is_seldom_cut(n):
    rng = np.random.default_rng(n)
    clouds = [
        draw(size=(n, d))
        for draw in (rng.normal, rng.uniform, rng.exponential)
        for d in [1, 2, 5] * 6
    ]
    assert np.mean([kinds.find_kinds(kinds.Tree(x, 0), 0).max() > 0 for x in clouds]) <= 0.1


def test_near_kinds_are_told_apart_beside_a_far_one_unless_that_is_noise():
    truth = np.repeat([0, 1, 2], 20)
    points = np.random.default_rng(0).normal(np.array([0, 0.1, 1])[truth], 0.01)[:, None]
    assert ari(kinds.find_kinds(kinds.Tree(points, 0), noise=0.01), truth) == 1
    assert ari(kinds.find_kinds(kinds.Tree(points, 0), noise=0.05), truth == 2) == 1


def test_scatter_is_zero_for_multinomial_counts_and_pearsons_excess_otherwise():
    rng, clusters = np.random.default_rng(0), np.zeros(300, int)
    alike = rng.multinomial(200, [0.5, 0.3, 0.2], 300)
    assert abs(checks.scatter_within_clusters(alike, clusters).score) < 3
    scattered = rng.multinomial(200, rng.dirichlet([50, 30, 20], 300))
    test = stats.chi2_contingency(scattered)
    found = checks.scatter_within_clusters(scattered, clusters)
    assert found.size == pytest.approx(test.statistic / test.dof - 1) and found.score > 6


def test_realistic_data_has_extra_atoms_but_the_true_kinds_and_populations(fit, drawn):
    seen = drawn.groups < 18
    assert fit.n_group_clusters > 3 and fit.n_obs_clusters > 4
    assert (fit.n_group_metaclusters, fit.n_obs_metaclusters) == (3, 4)
    assert ari(fit.group_metaclusters, drawn.group_clusters[:18]) == 1
    assert ari(fit.obs_metaclusters, drawn.obs_clusters[seen]) > 0.95
    for of, size in ("kinds", "n_groups"), ("populations", "n_rows"):
        table = fit.metaclusters(of=of)
        assert table[size].is_sorted(descending=True) and table["separation"].min() > 0.4
    assert fit.metaclusters(of="populations")["mean_y1"].to_numpy() == pytest.approx(
        [drawn.values[seen][fit.obs_metaclusters == k, 0].mean() for k in range(4)], abs=0.1
    )
    summary = fit.summary()["metaclusters"]["groups"]
    assert "3 kinds" in summary["reason"] and summary["automatic"]["number"] == 3
    assert summary["automatic"]["support"] > 0.5 and 2 in [
        x["number"] for x in summary["runners_up"]
    ]


def test_where_the_model_holds_the_answer_is_its_group_clusters_and_atoms_rare_ones_too():
    rare = {"rare_cluster_share": 0.02, "rare_atom_share": 0.02, "separation": 3.5}
    fit = ts.fit(ts.FiSAN(), ts.simulate(n_groups=50, group_size=200, **rare).data, BRIEF)
    assert (fit.n_group_clusters, fit.n_obs_clusters) == (4, 6)
    assert np.array_equal(fit.group_metaclusters, fit.group_clusters)
    assert np.array_equal(fit.obs_metaclusters, fit.obs_clusters)
    assert "differ only by chance" in cut_summary(fit, "groups")["reason"]
    coarse = fit.cut(groups=2).groups()
    assert len(coarse.unique(["group_cluster", "group_metacluster"])) == 4


def test_no_structure_and_a_continuum_are_called_so():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(30), 60)
    noise = rng.normal(size=len(groups))
    flat = ts.fit(ts.FiSAN(), ts.GroupedData(noise, groups), BRIEF)
    assert "no structure" in cut_summary(flat, "groups")["reason"]
    assert "no structure" in cut_summary(flat, "obs")["reason"]
    assert flat.metaclusters()["separation"].to_list() == [None]
    sliding = ts.fit(ts.FiSAN(**SMALL), ts.GroupedData(noise + groups / 4, groups), BRIEF)
    assert sliding.n_group_clusters > 2 and sliding.n_obs_clusters > 2
    for level in "groups", "obs":
        assert cut_summary(flat, level)["structure"] == "none"
        assert cut_summary(sliding, level)["structure"] == "continuum"
    assert "steps" in cut_summary(sliding, "groups")["reason"]
    assert "steps" in cut_summary(sliding, "obs")["reason"]
    # Steps follow one another, and none is a mere end.
    along = sliding.obs_metaclusters[np.argsort(noise + groups / 4)]
    assert np.count_nonzero(np.diff(along)) == 4 and np.bincount(along).min() > 0.1 * len(along)
    changes = np.count_nonzero(np.diff(sliding.group_metaclusters))
    assert changes == sliding.n_group_metaclusters - 1 > 0
    assert (np.diff(sliding.cut(groups=3).group_metaclusters) != 0).sum() == 2


def test_a_continuum_of_weights_on_fixed_atoms_is_called_so():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(60), 300)
    values = rng.normal(8.0 * (rng.random(len(groups)) < groups / 60))
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, groups), BRIEF)
    assert fit.n_group_clusters > 3 and "continuum" in cut_summary(fit, "groups")["reason"]


@pytest.mark.parametrize("name", CASES)
def test_every_kernel_has_metaclusters(name):
    kernel, data, clusters, atoms = make(name)
    fit = ts.fit(ts.FiSAN(kernel=kernel), data, BRIEF)
    assert ari(fit.group_metaclusters, clusters) == 1 and ari(fit.obs_metaclusters, atoms) > 0.9
    assert fit.cut(groups=3, obs=2).n_obs_metaclusters == 2


def test_a_users_kernel_needs_no_typical_extras_for_its_metaclusters(monkeypatch):
    kernel, data, clusters, atoms = make("regression")
    monkeypatch.setattr(RegressionFamily, "typical_extras", Family.typical_extras)
    fit = ts.fit(ts.FiSAN(kernel=kernel), data, BRIEF)
    assert ari(fit.group_metaclusters, clusters) == 1 and ari(fit.obs_metaclusters, atoms) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (ts.CAM(), ts.SVI()),
        (ts.FSAN(), ts.Gibbs(chains=1, burn_in=40, draws=40)),
        (ts.HDP(), ts.Gibbs(chains=1, burn_in=60, draws=40)),
        (ts.HMFM(), ts.Gibbs(chains=1, burn_in=60, draws=40)),
    ],
    ids=["cam-svi", "fsan-gibbs", "hdp", "hmfm"],
)
def test_models_and_methods_have_metaclusters_even_without_group_clusters(model, method):
    truth = ts.simulate("san", n_groups=12, n_features=2)
    fit = ts.fit(model, truth.data, method)
    assert_found(fit, truth)
    assert np.array_equal(
        fit.predict(truth.data, all_new=True).group_metaclusters, fit.group_metaclusters
    )


def test_any_cut_leaves_the_fit_and_the_other_level_alone(fit):
    for k in 1, 2, 5, 18:
        cut = fit.cut(groups=k)
        assert cut.n_group_metaclusters == len(set(cut.group_metaclusters)) == k
        assert np.array_equal(cut.obs_metaclusters, fit.obs_metaclusters) and cut.elbo == fit.elbo
    coarse, fine = (fit.cut(obs=k).obs_metaclusters for k in (2, 6))
    assert len(set(zip(coarse, fine, strict=True))) == 6
    again = fit.cut(groups=5, obs=2).cut(groups="auto")
    assert (again.n_group_metaclusters, again.n_obs_metaclusters) == (3, 2)


def test_a_cut_that_cannot_be_made_is_explained(fit):
    too_fine = fit.cut(obs=99)
    assert too_fine.n_obs_metaclusters == len(fit._result.consensus) < 99
    assert any("metaclusters.obs=99" in text for text in too_fine.warnings)
    assert too_fine.cut(obs="auto").warnings == fit.warnings
    for wrong in 0, 2.5, True, "many":
        with pytest.raises(ts.InputError, match="auto, or a whole number"):
            fit.cut(groups=wrong)


def test_new_groups_and_rows_get_their_metaclusters_with_probabilities(fit, drawn):
    found = fit.predict(drawn.data)
    assert_found(found, drawn)
    assert np.array_equal(found.group_metaclusters[:18], fit.group_metaclusters)
    assert found.groups()["metacluster_probability"].min() > 0.9
    assert np.array_equal(found.obs_metaclusters[: fit.n_rows], fit.obs_metaclusters)
    rows = found.observations()
    assert rows["metacluster_probability"].mean() > 0.97 > rows["probability"].mean()
    first, second = (
        drawn.values[drawn.groups == np.argmax(fit.group_metaclusters == k)] for k in (0, 1)
    )
    blends = [np.vstack([first[:n], second[n:]]) for n in range(0, 401, 4)]
    between = fit.predict(ts.GroupedData(np.vstack(blends), np.arange(100, 201).repeat(400)))
    assert between.group_metaclusters[[0, -1]].tolist() == [1, 0]
    assert between.group_metacluster_probabilities.min() < 0.9


def test_the_distance_between_groups_knows_which_atoms_are_near():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(6), 200)
    data = ts.GroupedData(rng.normal(np.array([0, 5, 60])[groups // 2]), groups)
    fit = ts.fit(ts.FiSAN(kernel=ts.kernels.FixedVariance(variance=1)), data, BRIEF)
    distances = fit.group_distances()
    assert distances[0, 1] < 0.05 and 0.3 < distances[0, 2] < 0.8 and distances[0, 4] > 0.99
    near = fit.similar_groups("4", by="distribution")
    assert near["group"][0] == "5" and near["distribution_distance"].is_sorted()


def test_metaclusters_do_not_depend_on_the_features_units(fit, drawn):
    seen = drawn.groups < 18
    data = ts.GroupedData(drawn.values[seen] * [2.0**20, 1], drawn.groups[seen])
    assert ts.fit(fit.model, data, BRIEF).group_distances() == pytest.approx(
        fit.group_distances(), abs=1e-3
    )


def test_many_groups_need_no_matrix_of_all_pairs(fit):
    rng, copies = np.random.default_rng(0), np.arange(60_000) % 18
    counts = rng.poisson(fit._result.groups.atom_counts[copies])
    few = fit._result.diagnosis
    clusters = few.posterior.labels._replace(
        group_clusters=fit.group_clusters[copies], group_probabilities=None
    )
    many = replace(few, posterior=replace(few.posterior, labels=clusters), counts=counts)
    tracemalloc.start()
    labels = KindBuilder(many, counts, batches=None).cut(3).labels
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * counts.nbytes and ari(labels, fit.group_metaclusters[copies]) > 0.99


def test_a_cut_is_saved_with_its_fit(fit, drawn, tmp_path):
    (cut := fit.cut(groups=5, obs=3)).save(tmp_path / "fit")
    loaded = ts.load(tmp_path / "fit")
    assert loaded.summary() == cut.summary() and loaded.groups().equals(cut.groups())
    assert loaded.predict(drawn.data).groups().equals(cut.predict(drawn.data).groups())


def test_a_full_limit_and_one_cluster_a_group_are_notes():
    truth = ts.simulate("realistic", n_groups=6, group_size=1500, weight_scatter=0.6)
    fit = ts.fit(ts.FiSAN(max_obs_clusters=8), truth.data, BRIEF)
    assert not fit.warnings and "All 8 atoms" in fit.notes[0]
    assert "cluster of its own" in fit.notes[1]


def test_fewer_atoms_than_populations_are_warned_of():
    truth = ts.simulate("realistic", n_groups=6, group_size=300)
    fit = ts.fit(ts.FiSAN(max_obs_clusters=2), truth.data, BRIEF)
    assert fit.n_obs_metaclusters > 2 and "full_limit" in fit.warning_codes


@pytest.mark.slow
def test_the_cut_command_writes_a_whole_run_without_the_data(cli, drawn, tmp_path):
    drawn.table().drop("^true_.*$").write_csv(table := tmp_path / "rows.csv")
    keys = "data.path=rows.csv", "data.group=group", "inference.effort=0.1", "data.holdout=0.1"
    status, said = cli("train", *keys, "metaclusters.obs=3", "output.report=false", "run_dir=a")
    assert status == 0 and "into 3 kinds" in said and "into 3 populations" in said
    table.unlink()
    assert cli("cut", "run=a", "metaclusters.groups=5", "metaclusters.obs=2", "run_dir=b")[0] == 0
    a, b = tmp_path / "a", tmp_path / "b"
    assert {p.name for p in a.glob("[!e]*")} == {p.name for p in b.glob("[!e]*")}
    summary = json.loads((b / "summary.json").read_text())
    assert (summary["n_group_metaclusters"], summary["n_obs_metaclusters"]) == (5, 2)
    assert events(b).Scalars("answer/group_metaclusters")[0].value == 5
    assert pl.read_csv(b / "groups.csv")["group_metacluster"].n_unique() == 5
    coarse = ts.load(b).predict(drawn.data).obs_metaclusters
    for name in "observations.csv", "heldout.csv":
        before, after = pl.read_csv(a / name), pl.read_csv(b / name)
        assert after["obs_cluster"].equals(before["obs_cluster"])
        assert after["obs_metacluster"].to_list() == coarse[after["row"]].tolist()
    status, said = cli("cut", "run=a", "metaclusters.groups=0", "run_dir=c")
    assert status and "auto, or a whole number" in said and not (tmp_path / "c").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fisan_gaussian", "hdp_poisson"])
def test_a_fit_of_format_1_can_be_cut(cli, name, tmp_path):
    old = ROOT / "tests" / "formats" / "v1" / name
    assert (
        cli("cut", f"run={old}", "metaclusters.groups=2", "output.report=false", "run_dir=new")[0]
        == 0
    )
    new = ts.load(tmp_path / "new")
    assert new.n_group_metaclusters == 2 and np.array_equal(
        new.obs_clusters, ts.load(old).obs_clusters
    )


@pytest.mark.parametrize("spread", [0, 0.25])
def test_groups_in_one_cluster_differ_by_chance_only_if_they_pass_the_test(spread):
    rng = np.random.default_rng(0)
    shares = 0.5 + np.linspace(-spread, spread, 12)
    data = ts.GroupedData([rng.normal(10 * (rng.random(200) < share)) for share in shares])
    fit = ts.fit(ts.FiSAN(max_group_clusters=1, max_obs_clusters=4), data, BRIEF)
    assert fit.n_group_metaclusters == (2 if spread else 1)
    assert ("no clear differences" in cut_summary(fit, "groups")["reason"]) == (spread == 0)


def groups_apart(seed):
    """Each group has a place of its own. The kinds differ in a direction where rows vary little."""
    rng, groups = np.random.default_rng(seed), np.arange(720) // 15
    noise = rng.normal(size=(720, 6))
    places = np.c_[rng.normal(0, 3, (48, 5)), 1.0 * (np.arange(48) % 2)]
    values = places[groups] + noise * [1, 1, 1, 1, 1, 0.05]
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6))).Q
    return ts.GroupedData(values @ mixing, groups + 100 * seed)


def test_groups_that_share_few_atoms_are_placed_by_their_means_too(tmp_path):
    model = ts.FiSAN(kernel=ts.kernels.Diagonal())
    ts.fit(model, groups_apart(0), ts.CAVI(effort=0.1)).save(tmp_path / "fit")
    fit = ts.load(tmp_path / "fit").cut(groups=2)
    assert ari(fit.group_metaclusters, np.arange(48) % 2) == 1
    assert fit.group_distances().max() <= 1 + 1e-9
    fit.save(tmp_path / "export", rows=False)
    for predictor in fit, ts.load(tmp_path / "export"):
        assert ari(predictor.predict(groups_apart(1)).group_metaclusters, np.arange(48) % 2) > 0.9


def test_many_kinds_with_gaps_are_found_despite_noise_in_many_dimensions():
    truth = np.arange(420) % 14
    points = np.random.default_rng(0).normal(7 * np.eye(40)[truth])
    tree = kinds.Tree(points, 0)
    assert tree.silhouettes(truth)[0].mean() < kinds.WEAK_SILHOUETTE
    assert ari(kinds.find_kinds(tree, 0), truth) > 0.98


def test_a_gap_beside_a_continuum_of_groups_is_said_and_only_that_kind_is_stable():
    rng, groups = np.random.default_rng(0), np.arange(20_000) // 50
    mixes = np.c_[rng.dirichlet([2, 2, 2], 400), np.zeros(400)]
    mixes[:20] = [0.2, 0.2, 0.2, 0.4]
    cells = rng.multinomial(1, mixes[groups]).argmax(1)
    fit = ts.fit(ts.FiSAN(**SMALL), ts.GroupedData(rng.normal(8 * cells), groups), BRIEF)
    apart = fit.group_metaclusters[0]
    assert np.array_equal(fit.group_metaclusters == apart, np.arange(400) < 20)
    assert cut_summary(fit, "groups")["structure"] == "separate"
    stability = fit.metaclusters(of="kinds")["stability"].to_numpy()
    assert stability[apart] > 0.9 and np.delete(stability, apart).max() < 0.8


@pytest.mark.parametrize("seed, size", [(1, 100), (2, 1000)])
def test_a_few_groups_at_the_edge_of_a_kind_are_no_kind_of_their_own(seed, size):
    truth = ts.simulate("realistic", seed=100 + seed, n_groups=32, group_size=size)
    fit = ts.fit(ts.FiSAN(), truth.data, seed=seed)
    assert ari(fit.group_metaclusters, truth.group_clusters) == 1
