"""The bounds of the HDP, the hidden HDP and the nested DP, against Pyro and enumeration."""

import itertools

import numpy as np
import pytest
import torch
from exact_posterior import log_marginal, log_weight_moment
from helpers import assert_same_state, monte_carlo_elbo, started
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import gammaln, logsumexp

import torchsan as ts
from torchsan.inference.engine import cavi
from torchsan.inference.search.moves.fewer_atoms import merge_gains
from torchsan.kernels.family import tensor
from torchsan.weights.shared_base import SharedBase

MODELS = [ts.HDP, ts.HHDP, ts.NDP]
Y, GROUPS = np.array([-2.1, -1.7, 2.0, 2.4, -1.9, 0.3]), np.array([0, 0, 1, 1, 2, 2])
KERNEL = ts.kernels.Gaussian(mean=0, mean_precision=0.5, dof=4, scale=3)


def sized(cls, n_clusters, n_atoms, **more):
    limits = {} if cls is ts.HDP else {"max_group_clusters": n_clusters}
    return cls(max_obs_clusters=n_atoms, **limits, **more)


@pytest.mark.slow
@pytest.mark.parametrize("cls", MODELS)
@settings(max_examples=20)
@given(
    sizes=st.lists(st.integers(1, 40), min_size=1, max_size=8),
    d=st.integers(1, 3),
    n_clusters=st.integers(1, 5),
    n_atoms=st.integers(1, 7),
    concentration=st.none() | st.floats(0.01, 5),
    seed=st.integers(0, 1000),
)
def test_the_elbo_never_falls(cls, sizes, d, n_clusters, n_atoms, concentration, seed):
    rng = np.random.default_rng(seed)
    data = ts.GroupedData([rng.standard_t(3, (n, d)) + rng.integers(3, size=d) * 3 for n in sizes])
    fixed = {"concentration" if cls is ts.HDP else "obs_concentration": concentration}
    model = sized(cls, n_clusters, n_atoms, **(fixed if concentration else {}))
    state, blocks = started(model, data, seed=seed)
    for _ in range(15):
        previous, state = state, cavi.step(state, blocks)
        assert state.elbo >= previous.elbo - 1e-9 * abs(previous.elbo)


@pytest.mark.slow
@pytest.mark.parametrize("moves", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        ts.HDP(max_obs_clusters=4, concentration=4, concentration_rate=1),
        sized(ts.HHDP, 3, 4, base_concentration=4, obs_concentration_prior=(6, 1)),
        sized(ts.HHDP, 3, 4, base_concentration=3, obs_concentration=5),
        sized(ts.NDP, 3, 4),
        sized(ts.NDP, 3, 4, group_concentration=2, obs_concentration=0.7),
    ],
    ids=["hdp", "hhdp", "hhdp-fixed", "ndp", "ndp-fixed"],
)
def test_the_closed_form_elbo_is_pyros(model, moves):
    truth = ts.simulate(n_groups=6, max_group_size=14, group_size=4, separation=2.5)
    data = ts.GroupedData(truth.values * [30, 0.1] + [500, -2], truth.groups)
    fit = ts.fit(model, data, ts.CAVI(moves=moves, starts=1, tolerance=1e-11))
    estimate, error = monte_carlo_elbo(fit, data)
    assert error < 0.1
    assert abs(estimate - fit.elbo) < 4 * error + 1e-3


def labellings(size, n):
    return map(np.array, itertools.product(range(size), repeat=n))


def log_about_a_base(counts, totals, chances, cell):
    """Log evidence of counts (V, 1 or 2) under Dirichlet(total × base), by quadrature."""
    if counts.shape[1] == 1:
        return 0.0
    first = stats.beta(cell, cell).ppf((np.arange(200) + 0.5) / 200)
    t = totals[:, None, None, None] * np.stack([first, 1 - first], 1)[:, None]
    logs = (gammaln(t + counts) - gammaln(t)).sum(-1)
    logs += gammaln(t.sum(-1)) - gammaln(t.sum(-1) + counts.sum(1))
    return logsumexp(logs.sum(-1), b=chances[:, None] / 200)


def log_evidence(cls, size):
    terms, weights = [], {}
    if cls is ts.HDP:
        totals, chances = stats.gamma(3, scale=2).ppf((np.arange(100) + 0.5) / 100), [0.01] * 100
        partitions = [(np.arange(3), 0.0)]
    else:
        totals, chances = [2.0], [1.0]
        partitions = [
            (z, log_weight_moment(np.bincount(z, minlength=size), 0.8, True))
            for z in labellings(size, 3)
        ]
    for (clusters, prior), atoms in itertools.product(partitions, labellings(size, 6)):
        counts = np.zeros((3, size))
        np.add.at(counts, (clusters[GROUPS], atoms), 1)
        if cls is ts.NDP:
            prior += sum(log_weight_moment(own, 2.0, True) for own in counts)
            atoms = atoms + size * clusters[GROUPS]
        else:
            if (key := counts.tobytes()) not in weights:
                weights[key] = log_about_a_base(counts, *map(np.array, (totals, chances)), 3 / size)
            prior += weights[key]
        terms.append(prior + sum(log_marginal(Y[atoms == atom]) for atom in set(atoms)))
    return logsumexp(terms)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize(
    ("cls", "prior"),
    [
        (ts.HDP, {"concentration": 3, "concentration_rate": 0.5}),
        (ts.HHDP, {"group_concentration": 0.8, "obs_concentration": 2, "base_concentration": 3}),
        (ts.NDP, {"group_concentration": 0.8, "obs_concentration": 2}),
    ],
)
def test_the_elbo_is_below_the_enumerated_evidence_and_tight_for_one_atom(cls, prior, size):
    fit = ts.fit(
        sized(cls, size, size, kernel=KERNEL, **prior), ts.GroupedData(Y, GROUPS), ts.CAVI()
    )
    gap = log_evidence(cls, size) - fit.elbo
    # With one atom the HDP's concentration keeps its prior, which its factor cannot match exactly.
    assert -1e-9 < gap < (4 if size > 1 else 0.3 if cls is ts.HDP else 1e-9)


@pytest.mark.parametrize("tables", [0.01, 0.7, 5, 400])
def test_the_quadrature_over_the_base_is_accurate(tables):
    law = SharedBase(4, 3.0, 1.0, tables=np.array([tables, 6.0]))
    counts, total = np.array([2 * tables, 50]), 1 + tables + 6

    def expected(count, shape):
        def rising(level):
            t = 3 * stats.beta.ppf(level, shape, total - shape)
            return gammaln(t + count) - gammaln(t)

        return integrate.quad(rising, 0, 1, limit=200)[0]

    cells = sum(map(expected, counts, 0.25 + law.tables))
    exact = cells - gammaln(3 + counts.sum()) + gammaln(3)
    assert float(law.evidence(tensor(counts))) == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("cls", MODELS)
def test_block_size_changes_nothing(cls):
    data, model = ts.simulate(n_groups=12, max_group_size=150).data, sized(cls, 4, 6)
    whole, _ = started(model, data, steps=3)
    assert_same_state(whole, started(model, data, steps=3, block_rows=37)[0], 1e-7)


@pytest.mark.parametrize("cls", MODELS)
def test_a_merges_predicted_gain_is_exact(cls):
    data = ts.simulate(n_groups=8, group_size=30, separation=2).data
    state, blocks = started(sized(cls, 3, 5), data, steps=2)
    after = cavi.step(state, blocks)
    family = state.bound.family
    features = family.features(family.encode(data.rows(slice(None))))
    logits = family.log_density(state.factors.natural, features).T
    groups = data.chunk_groups(slice(None))
    if cls is ts.NDP:  # over each cluster's own atoms, ξ sums to the group's new ρ
        scaled = (logits + state.factors.log_omega.amax(0)).softmax(1)
        totals = scaled @ (state.owners[:, None] == state.owners).double()
        xi = scaled / totals * after.rho[groups][:, state.owners]
    else:
        xi = (logits + state.log_weights(groups)).softmax(1)
    first, second = xi[:, :2].unbind(1)
    entr = torch.special.entr
    entropy = after.row_entropy + (entr(first + second) - entr(first) - entr(second)).sum()
    merged = after.merge_atoms([(0, 1)]).replace(row_entropy=float(entropy))
    gain = merge_gains(state, blocks, torch.tensor([0]), torch.tensor([1]))[1]
    assert merged.elbo - after.elbo == pytest.approx(float(gain), abs=1e-7)
