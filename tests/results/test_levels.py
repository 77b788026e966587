"""The sample sheet's tests hold their significance levels, in unbalanced and sparse designs too."""

import math
from itertools import combinations

import numpy as np
import polars as pl
import pytest
from helpers import QUICK
from scipy import stats

import torchsan as ts
from torchsan.results.summaries import permutations
from torchsan.results.summaries.permutations import chi_squared, rank_test, spearman

DRAWS = 100_000
LEVELS = 0.05, 0.01, 0.001


def sparse(n, present):
    """Shares that are 0 in all but some groups."""
    return np.r_[np.zeros(n - present), 1 + np.arange(present)]


def assert_holds_its_levels(statistics, p_of):
    """Under the null, the share of arrangements with p ≤ a level must not much exceed it."""
    order = np.argsort(-statistics)
    for level in LEVELS:
        allowed = stats.binom.ppf(0.999, len(order), 1.15 * level)
        assert p_of(order[int(allowed)]) > level
    # And the test is no use unless it can tell the most extreme one.
    assert p_of(order[0]) < max(0.003, 2 * np.mean(statistics >= statistics.max() - 1e-9))


def shuffled(values):
    return np.random.default_rng(1).permuted(np.tile(stats.rankdata(values), (DRAWS, 1)), axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "present"),
    [
        ([2, 28], 1),
        ([1, 39], 2),
        ([4, 4], 8),
        ([10, 20], 23),
        ([20, 130], 6),
        ([2, 3, 35], 4),
        ([3, 3, 3], 9),
        ([10, 10, 80], 76),
        ([2, 49, 49], 10),
        ([5] * 12, 8),
    ],
    ids=str,
)
def test_a_rank_test(sizes, present):
    classes, draws = np.repeat(range(len(sizes)), sizes), shuffled(sparse(sum(sizes), present))
    between = sum(draws[:, classes == i].sum(1) ** 2 / size for i, size in enumerate(sizes))
    assert_holds_its_levels(between, lambda i: rank_test(draws[i], classes)[1])


@pytest.mark.parametrize(
    ("n", "present", "known"), [(6, 6, 6), (11, 11, 11), (30, 30, 30), (30, 23, 23), (80, 3, 5)]
)
def test_spearmans(n, present, known):
    fact, draws = sparse(n, known), shuffled(sparse(n, present))
    products = np.abs(draws @ (stats.rankdata(fact) - (n + 1) / 2))
    assert_holds_its_levels(products, lambda i: spearman(draws[i], fact)[1])


@pytest.mark.parametrize(
    "margins",
    [([2, 28], [1, 29]), ([12, 12], [11, 13]), ([50, 450], [50, 50, 400]), ([200] * 2, [200] * 2)],
    ids=str,
)
def test_the_chi_squared_test(margins):
    law = stats.random_table(*margins, seed=1)
    tables = law.rvs(DRAWS)
    pearson = (np.square(tables - law.mean()) / law.mean()).sum((1, 2))
    assert_holds_its_levels(pearson, lambda i: chi_squared(tables[i])[1])


@pytest.mark.parametrize("values", [[0, 0, 0, 0, 0, 1, 1, 4, 0, 7], [3, 1, 4, 5, 9, 2, 6, 8, 7, 0]])
def test_two_classes_have_the_p_of_enumeration(values):
    ranks = stats.rankdata(values) - 5.5
    sums = np.abs([sum(some) for some in combinations(ranks, 3)])
    p = rank_test(np.array(values), np.arange(10) >= 7)[1]
    assert p == pytest.approx(np.mean(sums >= abs(ranks[7:].sum())))


@pytest.mark.parametrize(("n", "size", "present"), [(400, 12, 15), (600, 20, 200), (3000, 3, 4)])
def test_the_approximation_beyond_the_shuffles_is_cautious(n, size, present):
    for shared in range(1, min(size, present) + 1):
        inside = np.zeros(n, bool)
        inside[: size - shared] = inside[n - shared :] = True
        ranks = permutations._ranks(sparse(n, present))
        if (exact := permutations._exact(ranks, inside)) < 0.01:
            assert exact < permutations._approximate(ranks, 1.0 * inside[:, None]) < 20 * exact**0.3


def test_perfect_agreement_has_a_p_that_is_small_and_possible():
    assert spearman(np.arange(6), np.arange(6))[1] == pytest.approx(2 / 720)
    for n in 11, 40:
        assert 2 / math.factorial(n) < spearman(np.arange(n), np.arange(n))[1] < 1e-4


def test_a_population_in_one_group_is_no_finding():
    rng, groups = np.random.default_rng(0), np.arange(1500) // 50
    rows = pl.DataFrame({"g": groups, "x": rng.normal(40 * (np.arange(1500) < 20))})
    sheet = {"g": range(30), "site": ["small"] * 2 + ["large"] * 28}
    fit = ts.fit(ts.FiSAN(), ts.read_table(rows, "g", sample_sheet=sheet), QUICK)
    tests = fit.associations()
    assert tests["p"].to_list() == pytest.approx([2 / 30] * 2)
    assert (tests["lower"] <= 1).all() and (tests["upper"] >= 1).all()
