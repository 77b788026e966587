"""The test of the groups' kinds against a column of the sheet, in blocks and with covariates.

The statistic is Pillai's trace, which without a design is Pearson's χ² over the number of groups.
Shuffling within blocks gives its null exactly. Covariates leave residuals whose variance differs
from group to group, which shuffles ignore, so the residuals' signs are then flipped too (Hemerik,
Goeman and Finos, 2020), and the larger p is taken.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, gammaincc

from torchsan.common.draws import SUMMARY_SEED
from torchsan.results.summaries.regressions import (
    MOST_SHUFFLES,
    SHUFFLED_CELLS,
    Units,
    basis,
    logistic,
)

BATCH = 199  # draws from the null
ENOUGH = 400  # draws that are as extreme; p is then known to a twentieth of itself
SMALLEST = 1e-300


def of_kinds(shares: np.ndarray, sizes: np.ndarray, units: Units) -> tuple[float, float] | None:
    """Cramér's V and p, for each unit's shares of the kinds (n, K) among its groups (n,).

    None if the design leaves nothing of the column to test.
    """
    tested = _directions(units.tested, units)
    if not tested.shape[1]:
        return None
    is_adjusted = units.adjusted.shape[1] > 0
    kinds = _directions(shares - _expected(shares, sizes, units) if is_adjusted else shares, units)
    if not kinds.shape[1]:
        return 0.0, 1.0
    trace = float(np.square(tested.T @ kinds).sum())
    order = units.blocks.argsort(kind="stable")
    blocks, tested, kinds = units.blocks[order], tested[order], kinds[order]
    random, shape = np.random.default_rng(SUMMARY_SEED), (BATCH, len(blocks))

    def shuffled() -> np.ndarray:
        return kinds[(blocks + random.random(shape)).argsort(1)]

    def flipped() -> np.ndarray:
        # A block's residuals sum to zero, so they are not independent and flip together.
        within = blocks if blocks.max() else np.arange(len(blocks))
        return kinds * random.choice([-1, 1], shape)[:, within, None]

    nulls = (shuffled, flipped) if is_adjusted else (shuffled,)
    p = max(_p_value(trace, tested, draw) for draw in nulls)
    return (trace / min(tested.shape[1], kinds.shape[1])) ** 0.5, p


def _directions(columns: np.ndarray, units: Units) -> np.ndarray:
    """Orthonormal (n, rank): what the blocks and covariates leave of the columns (n, k)."""
    residuals, _ = units.residuals(columns, np.ones(len(columns)))
    return basis(residuals, np.abs(columns).max(initial=0))


def _expected(shares: np.ndarray, sizes: np.ndarray, units: Units) -> np.ndarray:
    """(n, K): the shares that the covariates predict. A straight line would leave a bend."""
    null = units._replace(tested=units.tested[:, :0])
    expected = expit(np.column_stack([logistic(x * sizes, sizes, null)[3] for x in shares.T]))
    return expected / expected.sum(1, keepdims=True)


def _p_value(trace: float, tested: np.ndarray, draw: Callable[[], np.ndarray]) -> float:
    """From draws (BATCH, n, rank) of the kinds. Past the last, a gamma with their moments."""
    most = min(SHUFFLED_CELLS // len(tested), MOST_SHUFFLES)
    null, extreme = np.zeros(0), 0
    while not len(null) or (len(null) < most and extreme < ENOUGH):
        null = np.r_[null, np.square(tested.T @ draw()).sum((1, 2))]
        extreme = int((null >= trace * (1 - 1e-9)).sum())
    p = (extreme + 1) / (len(null) + 1)
    if extreme:
        return p
    scale = null.var() / null.mean()
    return float(np.clip(gammaincc(null.mean() / scale, trace / scale), SMALLEST, p))
