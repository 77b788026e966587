"""Chains that start apart, moves that bring them together, and the verdict if they stay apart."""

import numpy as np
import polars as pl
import pytest
import torch
from helpers import ari, bind
from pyro.ops.stats import split_gelman_rubin

import torchsan as ts
from torchsan.common.draws import seeded
from torchsan.inference.job import Job
from torchsan.inference.methods.mcmc import chains, divisions
from torchsan.inference.posterior import agreement

SHORT = ts.Gibbs(burn_in=60, draws=120, kept_draws=80, effort=0.25)


def test_split_r_hat_is_pyros():
    trace = torch.from_numpy(np.random.default_rng(0).normal([[0], [0.5], [2]], size=(3, 41)))
    assert agreement.split_r_hat(trace) == pytest.approx(float(split_gelman_rubin(trace)))


def test_a_count_may_be_constant_or_stray_briefly_but_not_differ():
    counts = torch.full((4, 200), 3.0, dtype=torch.float64)
    assert agreement.split_r_hat(counts, agreement.VARIANCE_FLOOR) == 1
    counts[0, :25] = 4
    assert agreement.split_r_hat(counts, agreement.VARIANCE_FLOOR) < agreement.R_HAT_LIMIT
    counts[0] = 4
    assert agreement.split_r_hat(counts, agreement.VARIANCE_FLOOR) > 2


def test_partitions_of_one_size_can_disagree_and_their_names_do_not_matter():
    rng, usual, other = np.random.default_rng(0), np.arange(12) // 4, np.arange(12) % 3

    def r_hat(chosen):
        drawn = [rng.permutation(3)[chosen(chain)] for _ in range(40) for chain in range(4)]
        return agreement.coclustering_r_hat(list(map(torch.from_numpy, drawn)), 4)

    assert r_hat(lambda chain: usual) == 1
    assert r_hat(lambda chain: usual if rng.random() < 0.5 else other) < 1.05
    assert r_hat(lambda chain: usual if chain else other) > 2


def merged_start(job, method):
    """Every chain has one cluster and one atom."""
    state = chains.kmeans_start(job.bound_model(), job.blocks, 1, 1, np.random.default_rng(0))
    return [state] * method.chains


@pytest.mark.slow
@pytest.mark.parametrize("model", [ts.FiSAN, ts.CAM, ts.HDP, ts.HMFM])
def test_splits_find_what_single_rows_cannot(model, monkeypatch):
    """In twelve features, no draw of an atom from its prior comes near a row."""
    monkeypatch.setattr(chains, "starting_states", merged_start)
    monkeypatch.setattr(divisions, "LAUNCH_ROWS", 200)
    monkeypatch.setattr(divisions, "CELLS_AT_ONCE", 100_000)
    rng, groups = np.random.default_rng(0), np.arange(600) // 100
    atoms = (rng.random(600) < 0.6) * (groups % 2)
    data = ts.GroupedData(rng.normal(size=(600, 12)) + 4 * atoms[:, None], groups)
    model = model(kernel=ts.kernels.Gaussian(dof=20, scale=8), max_obs_clusters=6)
    method = SHORT.replace(chains=2, draws=20)
    stuck, free = (ts.fit(model, data, method.replace(split_merge_every=n)) for n in (None, 1))
    assert stuck.n_obs_clusters == 1 and ari(free.obs_clusters, atoms) == 1
    assert free.group_clusters is None or ari(free.group_clusters, np.arange(6) % 2) == 1


@pytest.mark.slow
def test_chains_that_stay_in_two_modes_are_named(tmp_path, monkeypatch):
    def two_modes(job, method):
        return [*real(job, method)[:-1], merged_start(job, method)[0]]

    real, data = chains.starting_states, ts.simulate("san", n_features=6).data
    assert ts.fit(ts.FiSAN(), data, SHORT).converged
    monkeypatch.setattr(chains, "starting_states", two_modes)
    ts.fit(ts.FiSAN(), data, SHORT.replace(split_merge_every=None)).save(tmp_path / "fit")
    fit = ts.load(tmp_path / "fit").cut(groups=2)
    assert not fit.converged and "the number of atoms (R-hat" in fit.warnings[-1]
    assert "which groups go together" in fit.warnings[-1]
    assert fit.diagnostics().filter(quantity="group_coclustering")["r_hat"].item() > 1.1


@pytest.mark.slow
def test_half_the_chains_start_at_other_optima():
    data = ts.simulate("realistic", n_groups=12, group_size=200).data
    job = Job.of(model := ts.FiSAN(), bind(model, data)[1])
    with seeded(0):
        elbos = [state.elbo for state in chains.starting_states(job, SHORT)]
        together = [state.elbo for state in chains.starting_states(job, SHORT.replace(apart=0))]
    assert len(set(elbos)) == 3 and together == elbos[:1] * 4 and elbos[0] == elbos[1]
    with pytest.raises(ts.InputError, match=r"more than inference\.chains"):
        ts.Gibbs(chains=2, apart=3)


@pytest.mark.slow
def test_two_modes_of_the_cam_papers_counts_are_not_called_converged(public):
    table = pl.read_csv(public / "simulations" / "cam_scenario_3.csv.gz")
    table = table.filter(setting=3, replicate=28)
    y = table["y"].to_numpy()
    kernel = ts.kernels.Rounded(mean=y.mean(), mean_precision=1 / y.var(ddof=1), dof=6, scale=2)
    sizes = {"max_group_clusters": 15, "max_obs_clusters": 15}
    model = ts.CAM(kernel=kernel, group_concentration=1, obs_concentration=1, **sizes)
    fit = ts.fit(model, ts.GroupedData(y, table["group"].to_numpy()), SHORT.replace(effort=0.5))
    assert not fit.converged and "the number of group clusters" in fit.warnings[-1]
