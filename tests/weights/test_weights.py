import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import digamma

from torchsan.common.draws import seeded
from torchsan.kernels.family import tensor
from torchsan.weights.dirichlet import Dirichlet
from torchsan.weights.stick import StickBreaking

LAWS = [Dirichlet(4, 0.7), StickBreaking(4, 1.6)]


def prior_draws(law, n=400_000):
    rng = np.random.default_rng(0)
    if isinstance(law, Dirichlet):
        return rng.dirichlet([law.concentration] * law.size, n)
    sticks = np.c_[rng.beta(1, law.concentration, (n, law.size - 1)), np.ones(n)]
    return sticks * np.c_[np.ones(n), np.cumprod(1 - sticks[:, :-1], 1)]


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("counts", [[2, 0.5, 1, 1], [1.5, 2]])
def test_closed_forms_match_importance_sampling_from_the_prior(law, counts):
    draws, counts = prior_draws(law), tensor(counts)
    logs = np.log(draws[:, : len(counts)])
    likelihood = np.exp(logs @ counts.numpy())
    weights = likelihood / likelihood.sum()
    assert law.evidence(counts) == pytest.approx(np.log(likelihood.mean()), abs=0.01)
    assert law.expected_log(counts).numpy() == pytest.approx(weights @ logs, abs=0.015)
    assert law.mean(counts).numpy() == pytest.approx(weights @ draws, abs=0.003)
    with seeded(0):
        drawn = law.draw_log(counts.expand(100_000, -1)).exp().mean(0)
    assert drawn.numpy() == pytest.approx(weights @ draws, abs=0.004)


def test_tiny_concentrations_are_drawn_without_underflow():
    law, counts = Dirichlet(3, 0.001), tensor([5, 0, 0])
    with seeded(0):
        logs = law.draw_log(counts.expand(50_000, -1))
    assert logs[:, 1].mean() == pytest.approx(digamma(0.001) - digamma(5.003), rel=0.02)


def test_the_concentration_step_ends_at_the_textbook_fixed_point():
    law, counts = (
        StickBreaking(6, 5.0, prior=(2.0, 1.5), n_vectors=2),
        tensor([[9, 4, 1], [0, 7, 2]]),
    )
    for _ in range(60):
        law = law.update(counts)
    stopped, passed = (part.numpy() for part in law.stick_counts(law.pad(counts)))
    b = passed + law.concentration
    rate = 1.5 - (digamma(b) - digamma(b + stopped + 1)).sum()
    assert law.concentration == pytest.approx((2.0 + 10) / rate)


def test_the_concentration_term_matches_quadrature():
    law = StickBreaking(5, 0.8, prior=(2.0, 1.5))
    q, prior = stats.gamma(6, scale=0.8 / 6), stats.gamma(2, scale=1 / 1.5)
    expected = q.expect(lambda a: 4 * np.log(a / 0.8) + prior.logpdf(a) - q.logpdf(a))
    assert law.concentration_term() == pytest.approx(expected)


def test_the_best_order_beats_sorting_by_size():
    law, counts = StickBreaking(9, 0.5), tensor([[100, 3, 0, 1], [0, 9, 0, 5], [0, 8, 20, 4]])
    evidence = {p: law.evidence(counts[:, p]).sum() for p in itertools.permutations(range(4))}
    found = evidence[tuple(law.best_order(counts).tolist())]
    assert found > evidence[tuple(torch.argsort(-counts.sum(0)).tolist())]
    assert found == pytest.approx(max(evidence.values()))
