import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from helpers import MODELS, QUICK, ari, started

import torchsan as ts
from torchsan.data.simulate import SIMULATORS
from torchsan.inference.engine import cavi
from torchsan.inference.job import Job
from torchsan.inference.search import local as search
from torchsan.inference.search.moves import clusters
from torchsan.inference.search.moves.fewer_atoms import merge_gains
from torchsan.inference.search.moves.proposal import Context, Move, Proposal
from torchsan.inference.search.settings import SearchSettings


def assert_recovered(fit, truth, rows=0.97):
    assert ari(fit.group_clusters, truth.group_clusters) == 1
    assert fit.n_obs_clusters == len(set(truth.obs_clusters))
    assert ari(fit.obs_clusters, truth.obs_clusters) > rows


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("d", "seed"), [(1, 0), (1, 1), (10, 2)])
def test_one_default_run_recovers_the_papers_design(model, d, seed):
    truth = ts.simulate("san", n_features=d, seed=seed)
    fit = ts.fit(model(), truth.data, seed=seed)
    assert_recovered(fit, truth)
    assert fit.converged and not fit.warnings


@pytest.mark.slow
def test_the_search_beats_the_plain_algorithm():
    data = ts.simulate("san", group_size=200).data
    plain = ts.fit(ts.FiSAN(), data, ts.CAVI(moves=False, starts=3, tolerance=1e-6))
    assert (
        set(plain.history["start"].drop_nulls()) == {0, 1, 2}
        and plain.history["move"].is_null().all()
    )
    assert plain.elbo == pytest.approx(plain.history["value"].max() * data.n_rows)
    assert ts.fit(ts.FiSAN(), data, QUICK).elbo > plain.elbo + 3


@pytest.mark.slow
def test_rare_clusters_missed_by_the_first_stage_are_found_later():
    rare = {"rare_cluster_share": 0.002, "rare_atom_share": 0.002, "separation": 6}
    truth = ts.simulate(n_groups=1000, group_size=80, n_group_clusters=3, **rare)
    assert_recovered(ts.fit(ts.FiSAN(), truth.data), truth)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_no_structure_gives_one_cluster_on_each_level(model):
    truth = ts.simulate(n_groups=20, n_group_clusters=1, n_obs_clusters=1)
    fit = ts.fit(model(), truth.data)  # less effort leaves out the start from one atom
    assert (fit.n_group_clusters, fit.n_obs_clusters) == (1, 1)


@pytest.mark.slow
def test_units_and_row_order_do_not_matter():
    truth = ts.simulate(n_groups=20, group_size=60)
    fit = ts.fit(ts.FiSAN(), truth.data, QUICK)
    moved = ts.fit(
        ts.FiSAN(), ts.GroupedData(truth.values * [1e6, 1] + [1e9, 0], truth.groups), QUICK
    )
    assert np.array_equal(fit.obs_clusters, moved.obs_clusters)
    assert np.array_equal(fit.group_clusters, moved.group_clusters)
    assert moved.elbo == pytest.approx(fit.elbo - 1200 * np.log(1e6), abs=1e-3)
    order = np.random.default_rng(0).permutation(1200)
    shuffled = ts.fit(ts.FiSAN(), ts.GroupedData(truth.values[order], truth.groups[order]), QUICK)
    assert ari(fit.obs_clusters[order], shuffled.obs_clusters) > 0.99


@pytest.mark.parametrize("model", MODELS)
def test_a_merges_gain_is_exact(model):
    data = ts.simulate(n_groups=8, group_size=30, separation=2).data
    state, blocks = started(model(max_group_clusters=3, max_obs_clusters=5), data, steps=2)
    after, gains = merge_gains(state, blocks, torch.tensor([1]), torch.tensor([3]))
    q, family = state.factors, blocks.family
    logits = family.log_density(q.natural, family.features(family.encode(data.rows(slice(None)))))
    xi = (logits + (state.rho @ q.log_omega).repeat_interleave(30, 0).T).softmax(0)
    entropy = torch.special.entr(torch.stack([xi[0], xi[1] + xi[3], xi[2], xi[4]])).sum()
    merged = after.merge_atoms([(1, 3)]).replace(row_entropy=float(entropy))
    assert merged.elbo - after.elbo == pytest.approx(float(gains[0]), abs=1e-8)


def test_reordering_raises_the_elbo_under_stick_breaking_only():
    data = ts.simulate(n_groups=12, group_size=40).data
    cam, fsan = (started(model(), data, steps=5)[0] for model in (ts.CAM, ts.FSAN))
    assert search.reorder(cam).elbo > cam.elbo + 10
    assert search.reorder(fsan) is fsan


def test_the_reported_elbo_never_falls_after_the_starts():
    fit = ts.fit(ts.CAM(), ts.simulate(n_groups=30, separation=2).data, ts.CAVI(starts=1))
    assert fit.history["move"].is_not_null().any()
    assert fit.history["value"].diff().min() > -1e-6


def test_extrapolation_shortens_the_flat_tail():
    data = ts.simulate(n_groups=10, group_size=300, separation=1.5).data
    state, blocks = started(ts.FiSAN(max_group_clusters=4, max_obs_clusters=6), data)
    fast, _ = cavi.converge(state, blocks, 0, 60)
    for _ in range(120):
        state = cavi.step(state, blocks)
    assert fast.elbo > state.elbo


def test_full_limits_and_no_convergence_are_warned_about(cli):
    limits = "model.max_group_clusters=2", "model.max_obs_clusters=3", "output.report=false"
    brief = "inference.moves=false", "inference.starts=1", "inference.max_iterations=2"
    _, printed = cli("train", *limits, *brief, "run_dir=a")
    summary = json.loads(Path("a/summary.json").read_text())
    assert not summary["converged"]
    assert summary["warning_codes"] == ["full_limit", "full_limit", "not_converged"]
    assert "3 atoms are in use, and the rows form 6 populations" in summary["warnings"][1]
    keys = "model.max_group_clusters", "model.max_obs_clusters", "inference.max_iterations"
    for key, warning in zip(keys, summary["warnings"], strict=True):
        assert key in warning and warning in printed


@pytest.mark.parametrize("design", SIMULATORS)
def test_every_design_is_written_with_its_labels(cli, design):
    assert cli("simulate", f"design={design}", "n_groups=7", "seed=3", "run_dir=s")[0] == 0
    table = pl.read_csv("s/simulation.csv")
    assert table.equals(ts.simulate(design, n_groups=7, seed=3).table())
    assert table.group_by("group").n_unique()["true_group_cluster"].to_list() == [1] * 7


@pytest.mark.parametrize(
    ("name", "design", "options"),
    [
        ("san_d1_n500", "san", {}),
        ("san_d5_n50", "san", {"n_features": 5}),
        ("cam_scenario_1a", "cam_1a", {}),
        ("cam_scenario_2", "cam_2", {}),
    ],
)
def test_designs_have_the_moments_of_the_authors_data(public, name, design, options):
    theirs = pl.read_csv(public / "simulations" / f"{name}.csv.gz")
    ours = ts.simulate(design, group_size=5000, **options).table()

    def moments(table):
        atoms = [part.select(r"^y\d*$").to_numpy() for part in table.partition_by("true_cluster")]
        atoms.sort(key=np.mean)
        return np.concatenate([[*x.mean(0), *np.ravel(np.cov(x.T))] for x in atoms])

    assert moments(ours) == pytest.approx(moments(theirs), abs=0.06)


def test_an_option_that_a_design_fixes_is_refused():
    with pytest.raises(ts.InputError, match="cam_2 fixes n_features"):
        ts.simulate("cam_2", n_features=3)


def curved(seed):
    """Rows on a bent sheet, which no number of atoms fits, in groups that are all different."""
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(16), 500)
    hidden = rng.normal(size=(8000, 4)) + rng.normal(size=(16, 4))[groups] * 0.5
    values = np.sin(hidden @ rng.normal(size=(4, 6)) * 0.7) + 0.05 * rng.normal(size=(8000, 6))
    return ts.GroupedData(values, groups).split(0.2)


@pytest.mark.slow
def test_the_search_stops_when_its_gains_no_longer_matter():
    def outcome(seed, settings):
        train, test = curved(seed)
        fit = ts.fit(ts.FiSAN(max_obs_clusters=12), train, settings.attached_to(ts.CAVI()))
        assert fit.converged
        return len(fit.history), fit.elbo, fit.predict(test).mean_log_density

    default = np.array([outcome(seed, SearchSettings()) for seed in range(4)])
    thorough = np.array([outcome(seed, SearchSettings(max_cost=0)) for seed in range(4)])
    more_steps, more_elbo, more_held_out = (thorough - default).T
    assert (more_steps > 0).all()
    assert more_elbo.mean() > 0 and more_held_out.mean() < 0.1


def unconverged_search(settings):
    state, blocks = started(ts.FiSAN(), ts.simulate(n_groups=10, separation=2).data)
    searcher = search.Search(Job.of(ts.FiSAN(), blocks), blocks, "test", 2, settings=settings)
    return cavi.step(state.select_atoms(range(5)), blocks), searcher


def test_below_the_limit_cavi_converges_however_costly_its_sweeps():
    """Or else a needless split could take the credit for what CAVI had still to gain."""
    settings = SearchSettings(cost_of_work=1, max_cost=0.01, trial_cycles=200)
    state, searcher = unconverged_search(settings)
    state = searcher.converge(state)
    gain = next(cavi.accelerate(state, searcher.blocks)).elbo - state.elbo
    assert gain < searcher.min_gain < searcher.cost(state, 1)


@pytest.mark.parametrize(("max_cost", "costly"), [(0, False), (100, True)])
def test_a_guess_that_gains_less_than_it_costs_is_kept_but_counts_as_a_failure(max_cost, costly):
    settings = SearchSettings(cost_of_work=1, max_cost=max_cost, trial_cycles=1, min_gain=0)
    state, searcher = unconverged_search(settings)
    tried = []
    guess = Proposal(-1.0, lambda state: tried.append(1) or state)
    move = Move("nothing", lambda *_: iter([guess] * 4))
    assert searcher.try_moves(state, [move], np.random.default_rng(0)).elbo > state.elbo
    assert len(tried) == (searcher.patience if costly else 4)


def test_attached_settings_reach_the_search_and_are_not_saved(tmp_path):
    method = SearchSettings(first_stage_rows=100).attached_to(QUICK)
    fit = ts.fit(ts.FiSAN(), ts.simulate(n_groups=10, group_size=50).data, method)
    assert len({phase for phase in fit.history["phase"] if "searching" in phase}) == 2
    fit.save(tmp_path / "fit")
    assert ts.load(tmp_path / "fit").method == QUICK


@pytest.mark.slow
def test_saturated_atoms_are_searched_briefly_and_true_atoms_are_still_found():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(8), 500)
    hidden = rng.normal(size=(4000, 3)) + rng.normal(size=(8, 3))[groups] * 0.5
    curved = np.sin(hidden @ rng.normal(size=(3, 5))) + 0.02 * rng.normal(size=(4000, 5))
    model, data = ts.FiSAN(max_obs_clusters=20), ts.GroupedData(curved, groups)
    brief, full = (ts.fit(model, data, ts.CAVI(effort=effort)) for effort in (1, 1.01))
    assert (brief.history["start"].max(), full.history["start"].max()) == (1, 3)
    assert brief.elbo > full.elbo - 0.05 * data.values.size
    truth = ts.simulate(n_groups=40, n_features=6, n_obs_clusters=30, n_group_clusters=6)
    assert ts.fit(ts.FiSAN(), truth.data).n_obs_clusters == 30


def test_a_sample_of_many_groups_shows_how_a_cluster_divides():
    truth = ts.simulate(n_groups=300, n_group_clusters=2, group_size=40)
    model = ts.FiSAN(max_group_clusters=1, max_obs_clusters=8)
    state, blocks = started(model, truth.data, steps=5)

    def split(settings):
        context = Context(blocks, settings, np.random.default_rng(0))
        return clusters.best_split(
            state, state.bound.obs_law, state.counts, state.rho[:, 0], context
        )

    whole, _ = split(SearchSettings())
    gain, leaving = split(SearchSettings(cluster_split_groups=60))
    assert gain == pytest.approx(whole, rel=0.2) and ari(leaving > 0.5, truth.group_clusters) > 0.95


def test_a_wide_table_starts_with_few_atoms_and_is_told_of_the_diagonal_kernel():
    data = ts.GroupedData(np.random.default_rng(0).normal(size=(40, 70)), np.arange(40) % 4)
    atoms = []
    watch = ts.Monitor()
    watch.progress = lambda event: atoms.append(len(event.factors.statistics))
    fit = ts.fit(ts.FiSAN(), data, QUICK, monitors=[watch])
    assert max(atoms) <= 4 and any("kernel=diagonal" in note for note in fit.notes)


def test_the_first_guess_after_a_promising_proposal_is_tried():
    state, searcher = unconverged_search(SearchSettings(trial_cycles=1, min_gain=0).without_costs())
    tried = []
    promising = Proposal(1e9, lambda state: tried.append("promising") or state)
    guess = Proposal(-1.0, lambda state: tried.append("guess") or state)
    move = Move("nothing", lambda *_: iter([promising, guess]))
    searcher.try_moves(state, [move], np.random.default_rng(0))
    assert tried == ["promising", "guess"]
