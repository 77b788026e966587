"""p-values that hold however unbalanced the classes and however tied the values.

An ordinary design gets the usual large-sample test. Any other is tested by permutation: exactly
where that is cheap, and otherwise by random shuffles, with a cautious approximation beyond them.
"""

import math
from functools import lru_cache
from itertools import permutations

import numpy as np
from scipy import stats

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.floors import TINY
from torchsan.results.summaries.shuffling import ENOUGH_EXTREME, TIED, n_shuffles

# An ordinary design has this many groups in all and in each class, and at most this share of ties.
ORDINARY_SIZE = 30
ORDINARY_CLASS_SIZE = 10
ORDINARY_TIES = 0.25
LARGE = 100  # with this many groups expected in each class or cell, shuffles add nothing
NEARLY_PERFECT = 0.9  # beyond this ρ, Student's t runs off toward p = 0
MOST_SHUFFLES = 99_999
MOST_EXACT = 2000  # limit on the number of groups × the size of the smaller class
TABLES = 9999


def rank_test(values: np.ndarray, classes: np.ndarray) -> tuple[float, float]:
    """Kruskal and Wallis's, which for two classes is Mann and Whitney's.

    Returns the share of the ranks' variance that lies between the `classes` (n,), and p.
    """
    ranks = _ranks(values)
    members = classes[:, None] == np.unique(classes)
    sizes = members.sum(0)
    design = members / np.sqrt(sizes)
    explained = float(np.square(ranks @ design).sum() / (ranks @ ranks))
    if _is_ordinary(values) and sizes.min() >= ORDINARY_CLASS_SIZE:
        test = stats.mannwhitneyu if len(sizes) == 2 else stats.kruskal
        return explained, max(test(*(values[inside] for inside in members.T)).pvalue, TINY)
    if len(sizes) == 2 and len(ranks) * sizes.min() <= MOST_EXACT:
        return explained, _exact(ranks, members[:, sizes.argmin()])
    return explained, _by_shuffles(ranks, design)


def spearman(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """Spearman's ρ, and its two-sided p."""
    rho, p = stats.spearmanr(first, second)
    if _is_ordinary(first) and _is_ordinary(second) and abs(rho) < NEARLY_PERFECT:
        return rho, max(p, TINY)
    return rho, _by_shuffles(_ranks(first), _ranks(second)[:, None])


def chi_squared(counts: np.ndarray) -> tuple[float, float]:
    """Pearson's statistic of a table with no empty margin, and p among those with its margins."""
    expected = stats.contingency.expected_freq(counts)
    statistic = float((np.square(counts - expected) / expected).sum())
    p = 1.0
    if expected.min() < LARGE:
        tables = stats.random_table(counts.sum(1), counts.sum(0), seed=SUMMARY_SEED).rvs(TABLES)
        null = (np.square(tables - expected) / expected).sum((1, 2))
        extreme = int((null >= statistic * TIED).sum())
        p = (extreme + 1) / (TABLES + 1)
        if extreme or expected.min() < 5:
            return statistic, p
    # Far out, Pearson's approximation is too liberal for a large count, the G-test's for a small.
    tails = (stats.chi2_contingency(counts, lambda_=power).pvalue for power in (1, 0))
    return statistic, min(p, max(*tails, TINY))


def _is_ordinary(values: np.ndarray) -> bool:
    return len(values) >= ORDINARY_SIZE and _untied(values) >= (1 - ORDINARY_TIES) * len(values)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Centred on 0. Tied values share their mean rank."""
    return stats.rankdata(values) - (len(values) + 1) / 2


def _exact(ranks: np.ndarray, inside: np.ndarray) -> float:
    """The exact two-sided p of the rank sum of the class `inside` (n,)."""
    n = len(ranks)
    size = int(inside.sum())
    whole = np.round(2 * ranks + n - 1).astype(int)  # from 0, with a mean of n − 1
    ways = _ways_to_sum(tuple(np.sort(whole).tolist()), size)
    apart = np.abs(np.arange(len(ways)) - size * (n - 1))
    return float(ways[apart >= apart[whole[inside].sum()]].sum() / ways.sum())


@lru_cache(64)  # populations without ties all have the same ranks
def _ways_to_sum(numbers: tuple[int, ...], size: int) -> np.ndarray:
    """How many sets of this size have each sum from 0. The numbers ascend."""
    ways = np.zeros((size + 1, sum(numbers[-size:]) + 1))
    ways[0, 0] = 1
    for number in numbers:
        ways[1:, number:] += ways[:-1, : ways.shape[1] - number].copy()
    return ways[size]


def _by_shuffles(ranks: np.ndarray, design: np.ndarray) -> float:
    """The permutation p of ‖ranks @ design‖, for ranks (n,) and a design (n, k)."""
    n = len(ranks)
    if _untied(ranks) * min(map(_untied, design.T)) >= LARGE * n:
        return _approximate(ranks, design)
    observed = np.square(ranks @ design).sum()

    def count_extreme(orders: np.ndarray) -> int:
        return int((np.square(ranks[orders] @ design).sum(1) >= observed * TIED).sum())

    orders = _shuffles(n)
    if n < 10 and len(orders) == math.factorial(n):
        return count_extreme(orders) / len(orders)
    extreme = 0
    done = 0
    # Stopping at enough extreme ones keeps the test exact (Besag and Clifford, 1991).
    while done < len(orders) and extreme < ENOUGH_EXTREME:
        batch = orders[done : 4 * done + 2 * ENOUGH_EXTREME]
        extreme += count_extreme(batch)
        done += len(batch)
    p = (extreme + 1) / (done + 1)
    return p if extreme else min(p, _approximate(ranks, design))


def _untied(values: np.ndarray) -> int:
    """How many differ from the commonest."""
    return len(values) - int(np.unique(values, return_counts=True)[1].max())


@lru_cache(2)
def _shuffles(n: int) -> np.ndarray:
    """(count, n): every order of n things, or else random ones."""
    count = n_shuffles(n, MOST_SHUFFLES)
    if n < 10 and math.factorial(n) <= count:
        return np.array(list(permutations(range(n))))
    return np.random.default_rng(SUMMARY_SEED).permuted(np.tile(np.arange(n), (count, 1)), axis=1)


def _approximate(ranks: np.ndarray, design: np.ndarray) -> float:
    """The usual large-sample test, but with each column's sum corrected for skew and continuity.

    The sum is taken as a gamma with its first three moments under permutation.
    """
    n = len(ranks)
    columns = design - design.mean(0)
    variance = (ranks @ ranks) * np.square(columns).sum(0) / (n - 1)
    skew = (ranks**3).sum() * (columns**3).sum(0) * n / ((n - 1) * (n - 2)) / variance**1.5
    step = np.diff(np.sort(ranks)).max() * np.diff(np.sort(columns, 0), axis=0).max(0)
    scores = (np.abs(ranks @ columns) - step / 2).clip(0) / np.sqrt(variance)
    tails = (stats.pearson3.sf(scores, skew) + stats.pearson3.sf(scores, -skew)).clip(TINY, 1)
    if len(tails) <= 2:
        return float(tails[0])
    statistic = (1 - (design > 0).mean(0)) @ stats.chi2.isf(tails, 1)
    return max(float(stats.chi2.sf(statistic, len(tails) - 1)), TINY)
