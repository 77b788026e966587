"""Tests of a sample sheet's columns against the kinds and populations, with groups as the units."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.errors import InputError
from torchsan.common.floors import TINY
from torchsan.common.text import rounded
from torchsan.data.described import described_units
from torchsan.data.holding.transforms import fitted_name
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.settings import Design
from torchsan.results.quantiles import Described
from torchsan.results.result import FitResult, cached_across_cuts
from torchsan.results.summaries import regressions
from torchsan.results.summaries.kind_tests import of_kinds
from torchsan.results.summaries.regressions import Outcome, Units
from torchsan.results.summaries.sheet_columns import (
    FEWEST_GROUPS,
    SheetColumn,
    blocks_of,
    sheet_columns_of,
    sheet_of,
)

MOST_INDICATORS = 20  # of one covariate's levels
MOST_TESTED = 20_000  # groups
MOST_BATCHES = 200  # that can be a covariate
ROWS_FOR_A_MEDIAN = 5
SIZES_DIFFER = 0.05  # a p-value
SCHEMA: Any = {"column": str, "test": str, "effect": float, "finding": str, "p": float}
ESTIMATES: Any = {"feature": str, "estimate": float, "lower": float, "upper": float}
ESTIMATES |= {"n_groups": int, "measure": str}  # the feature on the scale of its test: `log_price`

Row = dict[str, Any]  # of the table. A column that it lacks is null


class Test(NamedTuple):
    name: str
    effect: float
    finding: str
    p: float


def association_table(fit: FitResult, level: str) -> pl.DataFrame:
    """`q` is Benjamini and Hochberg's: over the tests of shares, and over those of columns."""
    if fit.groups.sheet is None:
        raise InputError("This fit has no sample sheet to test. Give data.sample_sheet.")
    from scipy.stats import false_discovery_control  # slow to import

    if level == "groups":
        table = pl.DataFrame(list(_kind_tests(fit)), SCHEMA)
        of_shares = np.ones(len(table), bool)
    else:
        rows = []
        for population in range(fit.n_obs_metaclusters):
            pieces = tuple(np.flatnonzero(fit.cuts.obs.of_piece == population).tolist())
            tests = _population_tests(fit, fit.partition.design, pieces)
            rows += [{"obs_metacluster": population} | row for row in tests]
        table = pl.DataFrame(rows, {"obs_metacluster": int} | SCHEMA | ESTIMATES)
        of_shares = table["feature"].is_null().to_numpy()
    q = np.zeros(len(table))
    for family in filter(np.any, (of_shares, ~of_shares)):
        q[family] = false_discovery_control(table["p"].to_numpy()[family])
    table = table.insert_column(table.get_column_index("p") + 1, pl.Series("q", q))
    return table.sort("p", maintain_order=True)


def share_tests(fit: FitResult) -> pl.DataFrame:
    return association_table(fit, "obs").filter(pl.col("feature").is_null())


def kind_by_level_counts(fit: FitResult, fact: SheetColumn) -> np.ndarray:
    """(kinds, levels): how many groups."""
    known = ~np.isnan(fact.values) & ~fit.groups.blank
    counts = np.zeros((fit.n_group_metaclusters, len(fact.levels or ())), int)
    np.add.at(counts, (fit.cuts.groups.labels[known], fact.values[known].astype(int)), 1)
    return counts


def _kind_tests(fit: FitResult) -> Iterator[Row]:
    for comparison in _comparisons(fit, fit.partition.design, by_batch=False):
        fact, groups, *_ = comparison
        present, kinds = np.unique(fit.cuts.groups.labels[groups], return_inverse=True)
        if len(present) < 2:
            continue
        row = {"column": fact.name, "finding": _kinds_in_words(fit, fact, groups)}
        if not comparison.how:
            test, effect, p = _without_design(fit, fact, groups)
            yield row | {"test": test, "effect": effect, "p": p}
            continue
        ones = np.ones(len(groups))
        merged = [comparison.merged(column, ones) for column in np.eye(len(present))[kinds].T]
        shares, sizes = zip(*merged, strict=True)
        if outcome := of_kinds(np.column_stack(shares), sizes[0], comparison.units):
            effect, p = outcome
            yield row | {"test": f"permutation{comparison.how}", "effect": effect, "p": p}


def _kinds_in_words(fit: FitResult, fact: SheetColumn, groups: np.ndarray) -> str:
    if fact.levels is None:
        names = [f"kind {title}" for title in fit.cuts.groups.naming.titles()]
        kinds = fit.cuts.groups.labels[groups]
        return _medians_in_words(fact.values[groups], kinds, names, rounded)
    counts = kind_by_level_counts(fit, fact)
    agree = counts.max(1).sum() / counts.sum()
    blind = counts.sum(0).max() / counts.sum()
    return f"the kind predicts it for {agree:.0%} of the groups, a blind guess for {blind:.0%}"


def _without_design(
    fit: FitResult, fact: SheetColumn, groups: np.ndarray
) -> tuple[str, float, float]:
    """The name, effect and p of a test in which any two of the groups (n,) could change places."""
    from torchsan.results.summaries import permutations  # slow to import

    if fact.levels is None:
        return _between(fact.values[groups], fit.cuts.groups.labels[groups])
    counts = kind_by_level_counts(fit, fact)
    counts = counts[counts.any(1)][:, counts.any(0)]
    statistic, p = permutations.chi_squared(counts)
    sparse = counts.sum(0).min() * counts.sum(1).min() < permutations.LARGE * counts.sum()
    cramer = np.sqrt(statistic / counts.sum() / (min(counts.shape) - 1))
    return "χ² by permutation" if sparse else "χ²", cramer, p


@cached_across_cuts
def _population_tests(fit: FitResult, design: Design, pieces: tuple[int, ...]) -> list[Row]:
    """For the population of these pieces. Most populations recur in many cuts."""
    rows = []
    if fit.n_obs_metaclusters > 1:
        shares = fit.group_shares[:, fit.cuts.obs.of_piece[pieces[0]]]
        for comparison in _comparisons(fit, design, by_batch=False):
            if row := _share_test(fit, shares, comparison):
                rows.append(row)
    described = fit.rows.described
    if described is not None and described.quantiles.by_group:
        # Described columns keep their batches' offsets, so their tests must allow for those.
        comparisons = _comparisons(fit, design, by_batch=_shares_batches(fit))
        rows += _median_tests(fit, described, np.array(pieces), comparisons)
    return rows


def _shares_batches(fit: FitResult) -> bool:
    """Whether there are several batches, and fewer than the groups or the blocks."""
    if fit.preprocessing.group_batches is None:
        return False
    n_batches = len(np.unique(fit.preprocessing.group_batches))
    if fit.partition.design.block:
        return 1 < n_batches < min(len(np.unique(blocks_of(fit))), MOST_BATCHES)
    return 1 < n_batches < fit.n_groups


class Comparison(NamedTuple):
    """A column of the sheet under the design."""

    fact: SheetColumn
    groups: np.ndarray  # (n,): those whose every column is known
    units: Units
    # (n,) if the column is the same throughout each block. The blocks are then the units.
    merged_by: np.ndarray | None
    how: str  # the design, in words
    by_ranks: bool  # if there is no design, and the groups' sizes do not follow the column

    def merged(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The units' weighted means and total weights, from the groups' (n,)."""
        if self.merged_by is None:
            return values, weights
        totals = np.bincount(self.merged_by, weights)
        return np.bincount(self.merged_by, values * weights) / totals.clip(TINY), totals

    def contrast(self, outcome: Outcome, kept: np.ndarray) -> tuple[str, tuple[float, ...]]:
        """What is compared among the `kept` units, in words, and the estimate with its interval."""
        levels = self.fact.levels
        if levels is None:
            return "for each unit more", outcome.contrast(np.ones(1))
        tested = self.units.tested[kept]
        has_baseline = (tested.sum(1) == 0).any()
        present = np.flatnonzero([has_baseline, *tested.any(0)])
        # Of two levels the second is set against the first, so that all rows read the same way.
        if len(present) != 2:
            present = present[np.append(0, outcome.coefficients)[present].argsort()]
        low, high = present[[0, -1]]
        weights = np.eye(len(levels))[high] - np.eye(len(levels))[low]
        return f"in {levels[high]} against {levels[low]}", outcome.contrast(weights[1:])


@cached_across_cuts
def _comparisons(fit: FitResult, design: Design, by_batch: bool) -> list[Comparison]:
    """With `by_batch` the batches are the blocks, or a covariate if the design has blocks."""
    sheet = sheet_of(fit)
    blocks = blocks_of(fit)
    block_noun = "blocks" if design.block else None
    covariates = {sheet[name].name: SheetColumn.of(sheet[name]).columns() for name in design.adjust}
    if by_batch and design.block:
        batches = np.asarray(fit.preprocessing.group_batches)
        covariates[""] = batches[:, None] == np.unique(batches)[1:]
    elif by_batch:
        blocks = np.asarray(fit.preprocessing.group_batches, float)
        block_noun = "batches"
    comparisons = []
    for fact in sheet_columns_of(fit):
        if design.block and fact.name == sheet[design.block].name:
            continue
        others = [columns for name, columns in covariates.items() if name != fact.name]
        if comparison := _comparison(fit, fact, others, blocks, block_noun):
            comparisons.append(comparison)
    return comparisons


def _comparison(
    fit: FitResult,
    fact: SheetColumn,
    covariates: list[np.ndarray],
    blocks: np.ndarray,
    block_noun: str | None,
) -> Comparison | None:
    """None if the column does not vary, or no group has all that the design needs."""
    groups = np.flatnonzero(~np.isnan(fact.values) & ~fit.groups.blank)
    if len(groups) > MOST_TESTED:
        groups = np.random.default_rng(SUMMARY_SEED).choice(groups, MOST_TESTED, replace=False)
    if len(groups) <= 2 or not np.ptp(fact.values[groups]):
        return None
    widest = max(covariates, key=lambda columns: columns.shape[1], default=None)
    if widest is not None and widest.shape[1] > MOST_INDICATORS and not block_noun:
        # Blocks give the same model as so many indicators, and take no time to fit.
        blocks = widest @ np.arange(1.0, widest.shape[1] + 1)
        covariates = [x[:, :0] if x is widest else x for x in covariates]
    adjusted = np.hstack([np.zeros((fit.n_groups, 0)), *covariates])
    groups = groups[~np.isnan(blocks + adjusted.sum(1))[groups]]
    if not len(groups):
        return None
    adjusted = (adjusted - adjusted[groups].mean(0)) / adjusted[groups].std(0).clip(TINY)
    units = Units(fact.columns(), adjusted, blocks).take(groups)
    merged_by = None
    how = ""
    if block_noun:
        how = f", within {block_noun}"
        members = membership(units.blocks).T
        sizes = np.bincount(units.blocks)[:, None]
        block_means = members @ units.tested / sizes
        if np.allclose(units.tested, block_means[units.blocks], 1e-12, 0):
            how = f", between {block_noun}"
            merged_by = units.blocks
            units = Units(block_means, members @ units.adjusted / sizes, np.zeros(len(sizes), int))
    if covariates:
        how += ", adjusted"
    by_ranks = not how and _by_ranks(fit.groups.effective_sizes, fact, groups).p > SIZES_DIFFER
    return Comparison(fact, groups, units, merged_by, how, by_ranks)


def _share_test(fit: FitResult, shares: np.ndarray, comparison: Comparison) -> Row | None:
    """For the groups' shares (J,) of one population."""
    fact, groups, *_ = comparison
    sizes = fit.groups.effective_sizes[groups].astype(float)
    unit_shares, sizes = comparison.merged(shares[groups], sizes)
    row: Row = {"column": fact.name, "n_groups": len(sizes)}
    # Where any two groups could change places, a rank test is exact.
    test = _by_ranks(shares, fact, groups) if comparison.by_ranks else None
    if outcome := regressions.of_counts(unit_shares * sizes, sizes, comparison.units):
        if test:
            outcome = outcome._replace(p=test.p)
        words, logs = comparison.contrast(outcome, np.ones(len(sizes), bool))
        odds, lower, upper = np.exp(np.clip(logs, -700, 700)).tolist()
        row |= {"estimate": odds, "lower": lower, "upper": upper}
        finding = f"odds {odds:.3g} times ({lower:.3g} to {upper:.3g}) {words}"
        test = test or Test(f"logistic{comparison.how}", outcome.explained**0.5, finding, outcome.p)
    if test is None:
        return None
    return row | {"test": test.name, "effect": test.effect, "finding": test.finding, "p": test.p}


def _median_tests(
    fit: FitResult, described: Described, pieces: np.ndarray, comparisons: list[Comparison]
) -> Iterator[Row]:
    """For the groups' medians of each described column, in the population of these pieces."""
    quantiles = described.quantiles.of_pieces(pieces)
    if not len(quantiles.runs) or not comparisons:
        return
    names = described.names.tolist()
    run_groups, _, run_sizes, _ = quantiles.runs.T
    medians = np.full((len(names), fit.n_groups), np.nan)
    medians[:, np.unique(run_groups)] = quantiles.medians(run_groups, list(range(len(names))))[1]
    n_rows = np.bincount(run_groups, run_sizes, fit.n_groups)
    if fit.groups.weights is not None:  # the runs then hold weights
        totals = np.bincount(described.runs[:, 0], described.runs[:, 2], fit.n_groups)
        n_rows = n_rows * fit.groups.effective_sizes / totals.clip(1)
    measures = [fitted_name(*unit) for unit in described_units(fit.recipe, names)]
    columns = zip(names, measures, medians, strict=True)
    for (name, measure, column), comparison in product(columns, comparisons):
        groups = comparison.groups
        sizes = np.where(np.isnan(column) | (n_rows < ROWS_FOR_A_MEDIAN), 0, n_rows)
        values, sizes = comparison.merged(np.nan_to_num(column)[groups], sizes[groups])
        kept = sizes > 0
        if kept.sum() < FEWEST_GROUPS:
            continue
        outcome = regressions.of_medians(values[kept], sizes[kept], comparison.units.take(kept))
        if outcome is None:
            continue
        words, (change, lower, upper) = comparison.contrast(outcome, kept)
        subject = "median" if measure == name else f"median {measure}"
        figures = f"{rounded(change, sign='+')} ({rounded(lower)} to {rounded(upper)})"
        yield {
            "column": comparison.fact.name,
            "test": f"linear{comparison.how}",
            "effect": outcome.explained**0.5,
            "finding": f"{subject} {figures} {words}",
            "p": outcome.p,
            "feature": name,
            "estimate": change,
            "lower": lower,
            "upper": upper,
            "n_groups": int(kept.sum()),
            "measure": measure,
        }


def _by_ranks(shares: np.ndarray, fact: SheetColumn, groups: np.ndarray) -> Test:
    from torchsan.results.summaries.permutations import spearman

    shares = shares[groups]
    if fact.levels is not None:
        classes = fact.values[groups].astype(int)
        test, effect, p = _between(shares, classes)
        finding = _medians_in_words(shares, classes, fact.levels, "{:.1%}".format)
        return Test(test, effect, finding, p)
    if not np.ptp(shares):
        return Test("Spearman", 0.0, "no difference", 1.0)
    rho, p = spearman(shares, fact.values[groups])
    return Test("Spearman", rho, f"{'rises' if rho > 0 else 'falls'} with it (ρ = {rho:.2f})", p)


def _between(values: np.ndarray, classes: np.ndarray) -> tuple[str, float, float]:
    """A rank test. The effect is the root of the share of the ranks' variance between classes."""
    from torchsan.results.summaries.permutations import rank_test

    if not np.ptp(values):
        return "Kruskal–Wallis", 0.0, 1.0
    explained, p = rank_test(values, classes)
    test = "Mann–Whitney" if len(np.unique(classes)) == 2 else "Kruskal–Wallis"
    return test, np.sqrt(explained), p


def _medians_in_words(
    values: np.ndarray, classes: np.ndarray, names: list[str], write: Callable[[float], str]
) -> str:
    """The classes with the highest median and the lowest."""
    if not np.ptp(values):
        return "no difference"
    parts = {i: values[classes == i] for i in np.unique(classes)}
    ranked = sorted(((np.median(x), x.mean(), i) for i, x in parts.items()), reverse=True)
    ends = (f"{write(median)} in {names[i]}" for median, _, i in (ranked[0], ranked[-1]))
    return "median {} against {}".format(*ends)
