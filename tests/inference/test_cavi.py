import itertools
import json
from dataclasses import replace

import numpy as np
import pyro
import pytest
import torch
from exact_posterior import log_marginal, log_weight_moment
from helpers import MODELS, QUICK, assert_same_state, bind, monte_carlo_elbo, started
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

import torchsan as ts
from torchsan import simulate
from torchsan.inference.engine import cavi
from torchsan.inference.engine.state import Factors, State
from torchsan.kernels.family import tensor


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=25)
@given(
    sizes=st.lists(st.integers(1, 40), min_size=1, max_size=8),
    d=st.integers(1, 4),
    n_clusters=st.integers(1, 5),
    n_atoms=st.integers(1, 7),
    concentration=st.none() | st.floats(0.01, 5),
    seed=st.integers(0, 1000),
)
def test_the_elbo_never_falls(model, sizes, d, n_clusters, n_atoms, concentration, seed):
    rng = np.random.default_rng(seed)
    data = ts.GroupedData([rng.standard_t(3, (n, d)) + rng.integers(3, size=d) * 3 for n in sizes])
    fixed = {"group_concentration": concentration, "obs_concentration": concentration}
    model = model(
        max_group_clusters=n_clusters, max_obs_clusters=n_atoms, **(fixed if concentration else {})
    )
    state, blocks = started(model, data, seed=seed)
    for _ in range(15):
        previous, state = state, cavi.step(state, blocks)
        assert state.elbo >= previous.elbo - 1e-9 * abs(previous.elbo)


def reference_state(public, name):
    """The authors' factors, turned back into the statistics that give them."""
    stored = json.loads((public / "reference" / f"{name}.json").read_text())
    prior = stored["prior"]
    group = "artist" if name.startswith("spotify") else "group"
    data = ts.read_table(public / stored["data"], group, stored["features"])
    model = {"fisan": ts.FiSAN, "fsan": ts.FSAN, "cam": ts.CAM}[stored["model"]](
        max_group_clusters=stored["K"],
        max_obs_clusters=stored["L"],
        kernel=ts.kernels.Gaussian(
            **{key: prior[key] for key in ("mean", "mean_precision", "dof", "scale")}
        ),
    )
    bound, blocks = bind(model, data)
    family, d = bound.family, data.n_features
    mean = (tensor(stored["atom_mean"]) - family.centre) / family.spread
    precision = tensor(stored["atom_mean_precision"])
    scale = tensor(stored["atom_scale"]) / family.spread.outer(family.spread)
    total = precision[:, None] * family.features(mean.T).T
    total[:, 1 + d :] += scale[:, *torch.triu_indices(d, d)]
    statistics = total - family._prior_statistics
    names = [str(name) for name in stored["groups"]]
    rho = tensor(stored["rho"])[[names.index(name) for name in data.group_names]]
    if "omega_dirichlet" in stored:
        counts_by_cluster = tensor(stored["omega_dirichlet"]) - prior["b"]
    else:
        counts_by_cluster = tensor(stored["omega_stick_a"]) - 1
        rest = rho.T @ tensor(data.group_sizes) - counts_by_cluster.sum(1)
        counts_by_cluster = torch.cat([counts_by_cluster, rest[:, None].clamp(min=0)], 1)
    for level, key in ("group_law", "alpha_gamma"), ("obs_law", "beta_gamma"):
        if key in stored:
            law = replace(getattr(bound, level), concentration=stored[key][0] / stored[key][1])
            assert law.shape == stored[key][0]
            bound = bound._replace(**{level: law})
    factors = Factors(bound, rho.sum(0), counts_by_cluster, statistics)
    return stored, factors, State.initial(bound, rho, counts_by_cluster, statistics), blocks


@pytest.mark.parametrize(
    "name", ["univariate_fisan", "univariate_fsan", "univariate_cam", "spotify_fisan"]
)
def test_the_authors_fixed_points_stay_put(public, name):
    stored, factors, start, blocks = reference_state(public, name)
    state = first = cavi.step(start, blocks, factors)
    for _ in range(5):
        state = cavi.step(state, blocks)
    tolerance = 0.005 if name.startswith("spotify") else 1e-4
    atoms = state.bound.family.posterior(state.statistics)
    assert (atoms["mean"] - tensor(stored["atom_mean"])).abs().max() < tolerance
    moved = (
        state.factors.counts_by_cluster - factors.counts_by_cluster
    ) / factors.counts_by_cluster.sum(1, keepdim=True).clamp(1)
    assert moved.abs().max() < tolerance
    assert (state.rho - start.rho).abs().max() < tolerance
    for law, before in zip(state.bound[:2], factors.bound[:2], strict=True):
        assert law.concentration == pytest.approx(before.concentration, rel=1e-4)
    if "elbo" in stored:
        assert first.elbo == pytest.approx(-10533.83, abs=0.01)
        assert state.elbo == pytest.approx(-10533.83, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("moves", [False, True])
@pytest.mark.parametrize(
    "model",
    [ts.FiSAN(), ts.FSAN(), ts.CAM(), ts.CAM(group_concentration=2, obs_concentration=0.7)],
    ids=["fisan", "fsan", "cam", "cam-fixed"],
)
def test_the_closed_form_elbo_is_pyros(model, moves):
    simulation = simulate(n_groups=6, max_group_size=14, group_size=4, separation=2.5)
    data = ts.GroupedData(simulation.values * [30, 0.1] + [500, -2], simulation.groups)
    model = model.replace(max_group_clusters=3, max_obs_clusters=5)
    fit = ts.fit(model, data, ts.CAVI(moves=moves, starts=1, tolerance=1e-11))
    estimate, error = monte_carlo_elbo(fit, data)
    assert error < 0.1
    assert abs(estimate - fit.elbo) < 4 * error + 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("size", [1, 2])
def test_the_elbo_is_below_the_enumerated_evidence_and_tight_for_one_atom(model, size):
    y, groups = np.array([-2.1, -1.7, 2.0, 2.4, -1.9, 0.3]), np.array([0, 0, 1, 1, 2, 2])
    sticks = model is not ts.FSAN, model is ts.CAM
    terms = []
    for atoms in map(np.array, itertools.product(range(size), repeat=6)):
        likelihood = sum(log_marginal(y[atoms == atom]) for atom in range(size))
        for clusters in map(np.array, itertools.product(range(size), repeat=3)):
            prior = log_weight_moment(np.bincount(clusters, minlength=size), 0.8, sticks[0])
            for k in range(size):
                counts = np.bincount(atoms[clusters[groups] == k], minlength=size)
                prior += log_weight_moment(counts, 0.6, sticks[1])
            terms.append(prior + likelihood)
    model = model(
        max_group_clusters=size,
        max_obs_clusters=size,
        group_concentration=0.8,
        obs_concentration=0.6,
        kernel=ts.kernels.Gaussian(mean=0, mean_precision=0.5, dof=4, scale=3),
    )
    gap = logsumexp(terms) - ts.fit(model, ts.GroupedData(y, groups)).elbo
    assert abs(gap) < 1e-9 if size == 1 else 0 < gap < 3


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("block_rows", [1, 37, 500])
def test_block_size_changes_nothing(model, block_rows):
    data = simulate(n_groups=12, max_group_size=150).data
    model = model(max_group_clusters=4, max_obs_clusters=6)
    whole, _ = started(model, data, steps=3)
    assert_same_state(whole, started(model, data, steps=3, block_rows=block_rows)[0])


def test_long_blocks_in_several_parts_change_nothing():
    data = ts.simulate(n_groups=40, max_group_size=1500).data
    model = ts.CAM(max_group_clusters=4, max_obs_clusters=6)
    whole, blocks = started(model, data, steps=3)
    assert all(len(block.segment_groups) > 1 for block in blocks)
    assert_same_state(whole, started(model, data, steps=3, block_rows=500)[0])


def test_a_seed_fixes_the_answer_and_global_state_is_left_alone():
    data = simulate(n_groups=12, group_size=30).data
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, again, other = (ts.fit(ts.FiSAN(), data, QUICK, seed=seed) for seed in (3, 3, 4))
    assert first.elbo == again.elbo
    assert np.array_equal(first.obs_probabilities, again.obs_probabilities)
    assert first.history["value"][0] != other.history["value"][0]
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])
    assert not pyro.get_param_store()
