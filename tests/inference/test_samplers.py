"""Each sampler targets the right posterior, and the test can tell when it does not."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from exact_posterior import GROUPS, cells, exact_posterior
from helpers import Stop
from safetensors.numpy import load_file
from scipy.special import gammaln

import torchsan as ts
from torchsan.common.draws import metropolis_log_step, seeded
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.job import Job
from torchsan.inference.methods.dispatch import make_sampler
from torchsan.inference.methods.mcmc import hdp, hmfm, own_atoms, split_and_merge
from torchsan.inference.methods.mcmc.chains import (
    advance,
    starting_labels,
    starting_states,
)
from torchsan.inference.methods.mcmc.divisions import Allocation
from torchsan.inference.methods.mcmc.hdp import draw_tilted_gamma
from torchsan.inference.methods.mcmc.rows import Assignments, Atoms, draw_rows
from torchsan.kernels.family import tensor
from torchsan.weights import dirichlet, shared_base
from torchsan.weights.dirichlet import Dirichlet
from torchsan.weights.shared_base import SampledBase
from torchsan.weights.stick import SlicedSticks, StickBreaking

K = ts.kernels
CHAINS, BURN_IN, STEPS = 800, 30, 120
TOLERANCE = 0.02  # in total variation
PRIOR = {"mean": 1, "mean_precision": 0.5, "dof": 4, "scale": 2}
SMALL = {"max_group_clusters": 3, "max_obs_clusters": 4, "kernel": K.Gaussian(**PRIOR)}
LEARNED = {"group_concentration_prior": (3, 3), "obs_concentration_prior": (3, 3)}
FSAN = ts.FSAN(**SMALL, group_concentration=0.5, obs_concentration=0.4)
HMFM = ts.HMFM(
    kernel=SMALL["kernel"], components_mean=2.5, components_variance=1, concentration_guess=0.6
)
SAMPLERS = {
    "fsan": (FSAN, "blocked"),
    "fisan": (ts.FiSAN(**SMALL, **LEARNED, obs_concentration=0.4), "blocked"),
    "fisan slice": (ts.FiSAN(**SMALL, **LEARNED, obs_concentration=0.4), "slice"),
    "cam": (ts.CAM(**SMALL, **LEARNED), "blocked"),
    "cam slice": (ts.CAM(**SMALL, **LEARNED), "slice"),
    "ndp": (ts.NDP(**SMALL, **LEARNED), "blocked"),
    "hhdp": (ts.HHDP(**SMALL, **LEARNED, base_concentration=1.5), "blocked"),
    "fcam": (ts.FCAM(**SMALL, **LEARNED), "telescoping"),
    "hdp": (
        ts.HDP(kernel=SMALL["kernel"], max_obs_clusters=4, concentration=2, concentration_rate=1),
        "blocked",
    ),
    "hmfm": (HMFM, "conditional"),
    "hmfm marginal": (HMFM, "marginal"),
}
REGRESSION = K.Regression(**PRIOR, covariates="x", coefficient_variance=0.5)


class TwoPriors(K.Kernel):
    def bind(self, data):
        learned = {"learned_dof": tensor(5), "learned_scale": tensor([[6]])}
        return replace(
            K.Gaussian(step=0).bind(data), **learned, learned_mean_precision=tensor(1)
        ).for_sampler()


KERNELS = {
    "two priors": (FSAN.replace(kernel=TwoPriors()), "blocked"),
    "two priors marginal": (HMFM.replace(kernel=TwoPriors()), "marginal"),
    "gaussian 2d": (FSAN.replace(kernel=K.Gaussian(**PRIOR)), "blocked"),
    "diagonal 2d": (FSAN.replace(kernel=K.Diagonal(**PRIOR)), "blocked"),
    "fixed_variance": (FSAN.replace(kernel=K.FixedVariance(variance=0.7)), "blocked"),
    "poisson": (FSAN.replace(kernel=K.Poisson(exposure="depth")), "blocked"),
    "rounded": (
        FSAN.replace(kernel=K.Rounded(**PRIOR, exposure="depth", covariates="x")),
        "blocked",
    ),
    "categorical 2d": (FSAN.replace(kernel=K.Categorical(concentration=0.3)), "blocked"),
    "mixed 2d": (
        FSAN.replace(kernel=K.Mixed(columns={"y2": "categorical"}, gaussian=PRIOR | {"step": 1})),
        "blocked",
    ),
    "gaussian 2d with gaps": (FSAN.replace(kernel=K.Gaussian(**PRIOR)), "blocked"),
    "mixed 2d with gaps": (
        FSAN.replace(kernel=K.Mixed(columns={"y1": "poisson", "y2": "diagonal"}, diagonal=PRIOR)),
        "blocked",
    ),
    "regression": (FSAN.replace(kernel=REGRESSION), "blocked"),
    "regression marginal": (HMFM.replace(kernel=REGRESSION), "marginal"),
}
CASES = SAMPLERS | KERNELS


def tiny_data(name):
    values = np.array([[0, 1], [2, 1], [3, 2], [0, 0]])[:, : 2 if "2d" in name else 1]
    if "gaps" in name:
        values = values + np.array([[0, np.nan], [0, 0], [np.nan, 0], [0, 0]])
    extras = {"x": [0, 1, -1, 0.5], "depth": [1, 1, 2, 0.5]}
    return ts.GroupedData(values, GROUPS, extras=extras, missing="marginalize")


@cache
def exact(name):
    model, sampler = CASES[name]
    return exact_posterior(model, tiny_data(name), sliced=sampler == "slice")


def many(four_chains):
    if isinstance(four_chains, dict):
        return {name: many(values) for name, values in four_chains.items()}
    return four_chains.repeat_interleave(CHAINS // 4, 0)


def iteration(sampler, state, step):
    return advance(sampler, state, step, ts.Gibbs().split_merge_every)[0]


def distance_from_exact(name, advance=iteration, steps=STEPS):
    model, sampler_name = CASES[name]
    data = model.kernel.admit(tiny_data(name))
    blocks = Blocks(data, model.kernel.bind(data))
    sampler = make_sampler(model, sampler_name, blocks)
    if sampler_name == "marginal":
        sampler = replace(sampler, look_ahead=3)  # fewer than the rows
    visits = np.zeros(512)
    with seeded(0), torch.inference_mode():
        job = Job.of(model, blocks)
        rows, clusters = starting_labels(job, starting_states(job, ts.Gibbs(start="dispersed")))
        state = sampler.initial(Assignments(*map(many, rows)), many(clusters))
        for _ in range(BURN_IN):
            state, _ = sampler.step(state)
        for step in range(steps):
            state = advance(sampler, state, step)
            clusters = state.clusters.numpy() if "clusters" in state._fields else None
            visits += np.bincount(cells(state.rows.labels.numpy(), clusters), minlength=512)
    return np.abs(visits / visits.sum() - exact(name)).sum() / 2


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_sampler_targets_the_posterior(name):
    assert distance_from_exact(name) < TOLERANCE


def plain_step(sampler, state, step):
    return sampler.step(state)[0]


def ignoring_counts(draw_log):
    return lambda self, counts, concentration: draw_log(self, counts / 2, concentration)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "owner", "attribute", "spoil"),
    [
        ("fsan", Dirichlet, "draw_log", ignoring_counts),
        ("fisan", Dirichlet, "draw_log", ignoring_counts),
        ("cam", StickBreaking, "swap_gains", lambda f: lambda *args: -3 * f(*args)),
        ("cam slice", SlicedSticks, "offset", lambda f: lambda *args: 0.5 * f(*args)),
        ("fisan slice", SlicedSticks, "offset", lambda f: lambda *args: 0.5 * f(*args)),
        ("ndp", own_atoms, "_log_likelihoods", lambda f: lambda *args: 2 * f(*args)),
        ("hhdp", shared_base, "_draw_tables", lambda f: lambda *args: 3 * f(*args)),
        ("fcam", dirichlet, "draw_categorical", lambda f: lambda scores: f(3 * scores)),
        ("hdp", hdp, "draw_tilted_gamma", lambda f: lambda j, a, b: f(j, a + 0.5, b)),
        ("hmfm", hmfm.HMFMSampler, "_draw_log_psi", lambda f: lambda *args: 2 * f(*args)),
        ("hmfm marginal", hmfm.HMFMSampler, "_draw_log_psi", lambda f: lambda *args: 2 * f(*args)),
    ],
)
def test_a_wrong_conditional_is_caught(name, owner, attribute, spoil, monkeypatch):
    exact(name)
    monkeypatch.setattr(owner, attribute, spoil(getattr(owner, attribute)))
    assert distance_from_exact(name, plain_step, STEPS // 2) > 1.5 * TOLERANCE


def mostly_splits_and_merges(sampler, state, step):
    """An ordinary step now and then renews what the moves leave alone, such as concentrations."""
    return sampler.step(state)[0] if step % 8 == 7 else sampler.split_or_merge(state)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("fsan", "cam", "fisan slice", "fcam", "ndp", "hhdp", "hdp", "hmfm"),
        *("rounded", "gaussian 2d with gaps"),
    ],
)
def test_splits_and_merges_keep_the_posterior(name):
    assert distance_from_exact(name, mostly_splits_and_merges, 2 * STEPS) < 1.5 * TOLERANCE


def doubting(log_proposal):
    return property(lambda allocation: log_proposal.fget(allocation) / 2)


def without_weight(propose_pair):
    return lambda *args: (propose_pair(*args)[0], 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind", "owner", "attribute", "spoil"),
    [
        ("fsan", split_and_merge.OBS, Allocation, "log_proposal", doubting),
        ("cam", split_and_merge.GROUP, Allocation, "log_proposal", doubting),
        ("fsan", split_and_merge.JOINT, Allocation, "log_proposal", doubting),
        ("hdp", split_and_merge.OBS, SampledBase, "propose_pair", without_weight),
    ],
)
def test_a_wrong_split_or_merge_is_caught(name, kind, owner, attribute, spoil, monkeypatch):
    monkeypatch.setattr(split_and_merge, "KINDS", [kind])
    monkeypatch.setattr(owner, attribute, spoil(getattr(owner, attribute)))
    assert distance_from_exact(name, mostly_splits_and_merges, STEPS // 2) > 3 * TOLERANCE


@pytest.mark.parametrize("n_groups", [1, 3, 50, 5000])
@pytest.mark.parametrize("a", [0.02, 0.9, 3.0])
def test_tilted_gamma_draws_match_quadrature(n_groups, a):
    tilts = n_groups * np.array([-8, -1, -0.01, 0, 0.5, 1.01, 40, 1e15])
    with seeded(0):
        draws = draw_tilted_gamma(n_groups, a, tensor(tilts).expand(4000, -1).contiguous())[
            0
        ].numpy()
    for b, logs in zip(tilts, np.sort(np.log(draws.T)), strict=True):
        grid = np.linspace(logs[0] - 5 * logs.std(), logs[-1] + 5 * logs.std(), 50_000)
        log_density = a * grid - n_groups * gammaln(np.exp(grid)) - b * np.exp(grid)
        cdf = np.exp(log_density - log_density.max()).cumsum()
        kolmogorov = np.abs(np.interp(logs, grid, cdf / cdf[-1]) - np.arange(4000) / 4000).max()
        assert kolmogorov < 2.2 / 4000**0.5


@pytest.mark.parametrize("block_rows", [400, 10_000])
def test_drawn_labels_and_their_sums_agree_across_blocks(block_rows):
    data = ts.simulate(n_groups=7, group_size=500, max_group_size=1500).data
    family = K.Gaussian().bind(data)
    features = family.features(family.encode(data.rows(slice(None))))
    with seeded(0):
        natural = family.natural(family.draw(features.T[:6].view(2, 3, -1)))
        blocks = Blocks(data, family, block_rows=block_rows)
        drawn = draw_rows(blocks, Atoms(family, natural), torch.zeros(2, 7, 3).double())
    member = torch.nn.functional.one_hot(drawn.labels.long(), 3).double()
    torch.testing.assert_close(drawn.statistics, (features @ member).mT)
    by_group = [part.sum(1) for part in member.split(data.group_sizes.tolist(), 1)]
    torch.testing.assert_close(drawn.counts, torch.stack(by_group, 1))


def test_a_tally_counts_the_entries_that_moved():
    start = torch.ones(2000, dtype=torch.float64)
    with seeded(0):
        walked, counted = metropolis_log_step(start, lambda x: -20 * x.log() ** 2)
    assert counted.tolist() == [int((walked != start).sum()), 2000] and 500 < counted[0] < 1500


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("cam", "clusters upper lower log_pi log_omega"),
        ("hdp", "base log_weights"),
        ("hmfm", "gamma rate size log_psi log_weights base"),
    ],
)
def test_a_checkpoint_keeps_the_keys_of_a_chains_state(name, keys, tmp_path):
    method = ts.Gibbs(chains=1, burn_in=60, draws=1, start="dispersed", split_merge_every=None)
    path = tmp_path / "checkpoint"
    with pytest.raises(KeyboardInterrupt):
        ts.fit(SAMPLERS[name][0], tiny_data(name), method, checkpoint=path, monitors=[Stop(55)])
    expected = f"labels counts statistics log_likelihood {keys}".split()
    assert set(load_file(path)) == {f"state.{key}" for key in expected}
