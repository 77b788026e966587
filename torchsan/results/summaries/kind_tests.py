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
from torchsan.common.floors import TINY
from torchsan.results.summaries.regressions import Units, basis, logistic
from torchsan.results.summaries.shuffling import ENOUGH_EXTREME, FEWEST_SHUFFLES, TIED, n_shuffles


def of_kinds(shares: np.ndarray, sizes: np.ndarray, units: Units) -> tuple[float, float] | None:
    """Cramér's V and p, for each unit's shares of the kinds (n, K) among its groups (n,).

    None if the design leaves nothing of the column to test.
    """
    tested = _directions(units.tested, units)
    if not tested.shape[1]:
        return None
    is_adjusted = units.adjusted.shape[1] > 0
    if is_adjusted:
        shares = shares - _expected(shares, sizes, units)
    kinds = _directions(shares, units)
    if not kinds.shape[1]:
        return 0.0, 1.0
    trace = float(np.square(tested.T @ kinds).sum())
    order = units.blocks.argsort(kind="stable")
    blocks = units.blocks[order]
    kinds = kinds[order]
    rng = np.random.default_rng(SUMMARY_SEED)
    shape = FEWEST_SHUFFLES, len(blocks)

    def shuffled() -> np.ndarray:
        return kinds[(blocks + rng.random(shape)).argsort(1)]

    def flipped() -> np.ndarray:
        # A block's residuals sum to zero, so they are not independent and flip together.
        within = blocks if blocks.max() else np.arange(len(blocks))
        return kinds * rng.choice([-1, 1], shape)[:, within, None]

    nulls = (shuffled, flipped) if is_adjusted else (shuffled,)
    p = max(_p_value(trace, tested[order], draw) for draw in nulls)
    return (trace / min(tested.shape[1], kinds.shape[1])) ** 0.5, p


def _directions(columns: np.ndarray, units: Units) -> np.ndarray:
    """Orthonormal (n, rank): what the blocks and covariates leave of the columns (n, k)."""
    residuals, _ = units.residuals(columns, np.ones(len(columns)))
    return basis(residuals, np.abs(columns).max(initial=0))


def _expected(shares: np.ndarray, sizes: np.ndarray, units: Units) -> np.ndarray:
    """(n, K): the shares that the covariates predict. A straight line would leave a bend."""
    fits = (logistic(share * sizes, sizes, units.null()) for share in shares.T)
    expected = expit(np.column_stack([fit.logits for fit in fits]))
    return expected / expected.sum(1, keepdims=True)


def _p_value(trace: float, tested: np.ndarray, draw: Callable[[], np.ndarray]) -> float:
    """From batches of draws (·, n, rank) of the kinds. Past all, a gamma with their moments."""
    null = np.zeros(0)
    extreme = 0
    while len(null) < n_shuffles(len(tested)) and extreme < ENOUGH_EXTREME:
        null = np.append(null, np.square(tested.T @ draw()).sum((1, 2)))
        extreme = int((null >= trace * TIED).sum())
    p = (extreme + 1) / (len(null) + 1)
    if extreme:
        return p
    scale = null.var() / null.mean()
    return float(np.clip(gammaincc(null.mean() / scale, trace / scale), TINY, p))
