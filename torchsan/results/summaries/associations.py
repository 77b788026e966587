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
from torchsan.results.result import FitResult, for_all_cuts
from torchsan.results.summaries import regressions
from torchsan.results.summaries.facts import FEWEST_GROUPS, Fact, blocks_of, facts_of, sheet_of
from torchsan.results.summaries.kind_tests import of_kinds
from torchsan.results.summaries.regressions import Outcome, Units

MOST_GROUPS = 20_000
MOST_BATCHES = 200  # that can be a covariate
FEWEST_FOR_A_MEDIAN = 5  # rows
SCHEMA: Any = {"column": str, "test": str, "effect": float, "finding": str, "p": float}
ESTIMATES: Any = {
    "feature": str,
    "estimate": float,
    "lower": float,
    "upper": float,
    "n_groups": int,
    "measure": str,  # a described column's name on the scale of its test, as `log_price`
}
SIZES_DIFFER = 0.05  # a p-value
UNKNOWN = None, None, None


def association_table(fit: FitResult, level: str) -> pl.DataFrame:
    """`q` is Benjamini and Hochberg's: over the tests of shares, and over those of columns."""
    if fit.groups.sheet is None:
        raise InputError("This fit has no sample sheet to test. Give data.sample_sheet.")
    from scipy.stats import false_discovery_control  # slow to import

    if level == "groups":
        table = pl.DataFrame(list(_with_kinds(fit)), SCHEMA, orient="row")
    else:
        schema = {"obs_metacluster": int} | SCHEMA | ESTIMATES
        table = pl.DataFrame(list(_with_populations(fit)), schema, orient="row")
    p, q = table["p"].to_numpy(), np.zeros(len(table))
    of_shares = table["feature"].is_null().to_numpy() if level == "obs" else np.ones(len(q), bool)
    for family in filter(np.any, (of_shares, ~of_shares)):
        q[family] = false_discovery_control(p[family])
    table = table.insert_column(table.get_column_index("p") + 1, pl.Series("q", q))
    return table.sort("p", maintain_order=True)


def share_tests(fit: FitResult) -> pl.DataFrame:
    return association_table(fit, "obs").filter(pl.col("feature").is_null())


def cross_table(fit: FitResult, fact: Fact) -> np.ndarray:
    """(kinds, levels): how many groups."""
    known = ~np.isnan(fact.values) & ~fit.groups.blank
    counts = np.zeros((fit.n_group_metaclusters, len(fact.levels or ())), int)
    np.add.at(counts, (fit.cuts.groups.labels[known], fact.values[known].astype(int)), 1)
    return counts


def _with_kinds(fit: FitResult) -> Iterator[tuple[Any, ...]]:
    for comparison in _comparisons_done(fit):
        fact, groups, units, _, how, _ = comparison
        present, kinds = np.unique(fit.cuts.groups.labels[groups], return_inverse=True)
        if len(present) < 2:
            continue
        finding = _kinds_in_words(fit, fact, groups)
        if not how:
            test, effect, p = _without_design(fit, fact, groups)
            yield fact.name, test, effect, finding, p
            continue
        merged = [comparison.merged(x, np.ones(len(groups))) for x in np.eye(len(present))[kinds].T]
        shares, sizes = np.column_stack([x for x, _ in merged]), merged[0][1]
        if outcome := of_kinds(shares, sizes, units):
            effect, p = outcome
            yield fact.name, f"permutation{how}", effect, finding, p


def _kinds_in_words(fit: FitResult, fact: Fact, groups: np.ndarray) -> str:
    if fact.levels is None:
        names = [f"kind {title}" for title in fit.cuts.groups.naming.titles()]
        kinds = fit.cuts.groups.labels[groups]
        return _medians_in_words(fact.values[groups], kinds, names, rounded)
    counts = cross_table(fit, fact)
    agree, blind = counts.max(1).sum() / counts.sum(), counts.sum(0).max() / counts.sum()
    return f"the kind predicts it for {agree:.0%} of the groups, a blind guess for {blind:.0%}"


def _without_design(fit: FitResult, fact: Fact, groups: np.ndarray) -> tuple[str, float, float]:
    """The name, effect and p of a test in which any two of the groups (n,) could change places."""
    from torchsan.results.summaries import permutations  # slow to import

    if fact.levels is None:
        return _between(fact.values[groups], fit.cuts.groups.labels[groups])
    counts = cross_table(fit, fact)
    counts = counts[counts.any(1)][:, counts.any(0)]
    statistic, p = permutations.chi_squared(counts)
    sparse = counts.sum(0).min() * counts.sum(1).min() < permutations.LARGE * counts.sum()
    cramer = np.sqrt(statistic / counts.sum() / (min(counts.shape) - 1))
    return "χ² by permutation" if sparse else "χ²", cramer, p


def _with_populations(fit: FitResult) -> Iterator[tuple[Any, ...]]:
    done, comparisons = _tests_done(fit), _comparisons_done(fit)
    # Described columns keep their batches' offsets, so their tests must allow for those.
    of_medians = _comparisons_done(
        fit, by_batch=fit.rows.described is not None and _shares_batches(fit)
    )
    for population in range(fit.n_obs_metaclusters):
        pieces = np.flatnonzero(fit.cuts.obs.of_piece == population)
        if (key := (fit.partition.design, *pieces.tolist())) not in done:
            shares = fit.group_shares[:, population] if fit.n_obs_metaclusters > 1 else None
            found = [_of_shares(fit, shares, x) for x in comparisons if shares is not None]
            done[key] = [*filter(None, found), *_of_described(fit, pieces, of_medians)]
        yield from ((population, *result) for result in done[key])


@for_all_cuts
def _tests_done(fit: FitResult) -> dict[tuple[Any, ...], list[tuple[Any, ...]]]:
    """A cache of tests, by the design and a population's pieces: most recur in many cuts."""
    return {}


def _comparisons_done(fit: FitResult, by_batch: bool = False) -> list["Comparison"]:
    done: dict[Any, Any] = _tests_done(fit)
    if (key := (by_batch, fit.partition.design)) not in done:
        done[key] = list(_comparisons(fit, by_batch))
    return done[key]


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

    fact: Fact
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
        sums, totals = (np.bincount(self.merged_by, x) for x in (values * weights, weights))
        return sums / totals.clip(TINY), totals

    def described(self, outcome: Outcome, kept: np.ndarray) -> tuple[str, tuple[float, ...]]:
        """What is compared, in words, and the estimate with its interval."""
        if (levels := self.fact.levels) is None:
            return "for each unit more", outcome.contrast(np.ones(1))
        tested, effects = self.units.tested[kept], np.r_[0, outcome.coefficients]
        present = np.flatnonzero(np.r_[(tested.sum(1) == 0).any(), tested.any(0)])
        # Of two levels the second is set against the first, so that all rows read the same way.
        ranked = present if len(present) == 2 else present[effects[present].argsort()]
        weights = np.eye(len(levels))[ranked[-1]] - np.eye(len(levels))[ranked[0]]
        return f"in {levels[ranked[-1]]} against {levels[ranked[0]]}", outcome.contrast(weights[1:])


def _comparisons(fit: FitResult, by_batch: bool) -> Iterator[Comparison]:
    """With `by_batch` the batches are the blocks, or a covariate if the design has blocks."""
    sheet, design, blocks = sheet_of(fit), fit.partition.design, blocks_of(fit)
    covariates = {sheet[name].name: Fact.of(sheet[name]).columns() for name in design.adjust}
    called = "blocks" if design.block else "batches" * by_batch
    if by_batch and design.block:
        batches = np.asarray(fit.preprocessing.group_batches)
        covariates[""] = batches[:, None] == np.unique(batches)[1:]
    elif by_batch:
        blocks = np.asarray(fit.preprocessing.group_batches, float)
    for fact in facts_of(fit):
        if (design.block and fact.name == sheet[design.block].name) or not _varies(fit, fact):
            continue
        others = [x for name, x in covariates.items() if name != fact.name]
        adjusted, groups = np.hstack([np.zeros((fit.n_groups, 0)), *others]), _tested(fit, fact)
        if not len(groups := groups[~np.isnan(blocks + adjusted.sum(1))[groups]]):
            continue
        adjusted = (adjusted - adjusted[groups].mean(0)) / adjusted[groups].std(0).clip(TINY)
        units, merged_by = Units(fact.columns(), adjusted, blocks).take(groups), None
        how = f", within {called}" * bool(called)
        sizes, members = np.bincount(units.blocks), membership(units.blocks).T
        means = [members @ x / sizes[:, None] for x in units[:2]]
        if called and np.allclose(units.tested, means[0][units.blocks], 1e-12, 0):
            merged_by, how = units.blocks, f", between {called}"
            units = Units(means[0], means[1], np.zeros(len(sizes), int))
        how += ", adjusted" * bool(others)
        by_ranks = not how and _by_ranks(fit.groups.effective_sizes, fact, groups)[3] > SIZES_DIFFER
        yield Comparison(fact, groups, units, merged_by, how, by_ranks)


def _of_shares(
    fit: FitResult, shares: np.ndarray, comparison: Comparison
) -> tuple[Any, ...] | None:
    fact, groups, units, _, how, by_ranks = comparison
    own, sizes = comparison.merged(shares[groups], fit.groups.effective_sizes[groups].astype(float))
    estimates: tuple[Any, ...] = UNKNOWN
    # Where any two groups could change places, a rank test is exact.
    ranked = _by_ranks(shares, fact, groups) if by_ranks else None
    if outcome := regressions.of_counts(own * sizes, sizes, units):
        outcome = outcome._replace(p=ranked[-1]) if ranked else outcome
        words, logs = comparison.described(outcome, np.ones(len(own), bool))
        estimates = tuple(np.exp(np.clip(logs, -700, 700)).tolist())
    if ranked:
        return fact.name, *ranked, None, *estimates, len(own), None
    if outcome is None:
        return None
    finding = "odds {:.3g} times ({:.3g} to {:.3g})".format(*estimates) + f" {words}"
    result = f"logistic{how}", outcome.explained**0.5, finding, outcome.p
    return fact.name, *result, None, *estimates, len(own), None


def _of_described(
    fit: FitResult, pieces: np.ndarray, comparisons: list[Comparison]
) -> Iterator[tuple[Any, ...]]:
    if fit.rows.described is None or not fit.rows.described.quantiles.by_group or not comparisons:
        return
    own, names = fit.rows.described.quantiles.of_pieces(pieces), fit.rows.described.names.tolist()
    if not len(own.runs):
        return
    present, found = own.medians(own.runs[:, 0], list(range(len(names))))
    rows = np.bincount(own.runs[:, 0], own.runs[:, 2], fit.n_groups)
    if fit.groups.weights is not None:  # the runs then hold weights
        groups, _, weights, _ = fit.rows.described.runs.T
        rows = (
            rows * fit.groups.effective_sizes / np.bincount(groups, weights, fit.n_groups).clip(1)
        )
    medians = np.full((len(names), fit.n_groups), np.nan)
    medians[:, present] = found
    measures = [fitted_name(*unit) for unit in described_units(fit.recipe, names)]
    columns = zip(names, measures, medians, strict=True)
    for (name, measure, column), comparison in product(columns, comparisons):
        sizes = np.where(np.isnan(column) | (rows < FEWEST_FOR_A_MEDIAN), 0, rows)
        values, sizes = comparison.merged(
            *(x[comparison.groups] for x in (np.nan_to_num(column), sizes))
        )
        if (kept := sizes > 0).sum() < FEWEST_GROUPS:
            continue
        if outcome := regressions.of_medians(
            values[kept], sizes[kept], comparison.units.take(kept)
        ):
            words, estimates = comparison.described(outcome, kept)
            change, low, high = rounded(estimates[0], sign="+"), *map(rounded, estimates[1:])
            what = "median" if measure == name else f"median {measure}"
            finding = f"{what} {change} ({low} to {high}) {words}"
            result = f"linear{comparison.how}", outcome.explained**0.5, finding, outcome.p
            yield comparison.fact.name, *result, name, *estimates, int(kept.sum()), measure


def _by_ranks(shares: np.ndarray, fact: Fact, tested: np.ndarray) -> tuple[str, float, str, float]:
    from torchsan.results.summaries.permutations import spearman

    shares, values = shares[tested], fact.values[tested]
    if fact.levels is not None:
        classes = values.astype(int)
        test, effect, p = _between(shares, classes)
        return test, effect, _medians_in_words(shares, classes, fact.levels, "{:.1%}".format), p
    if not np.ptp(shares):
        return "Spearman", 0.0, "no difference", 1.0
    rho, p = spearman(shares, values)
    return "Spearman", rho, f"{'rises' if rho > 0 else 'falls'} with it (ρ = {rho:.2f})", p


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


def _varies(fit: FitResult, fact: Fact) -> bool:
    values = fact.values[_tested(fit, fact)]
    return len(values) > 2 and bool(np.ptp(values))


def _tested(fit: FitResult, fact: Fact) -> np.ndarray:
    known = np.flatnonzero(~np.isnan(fact.values) & ~fit.groups.blank)
    if len(known) > MOST_GROUPS:
        return np.random.default_rng(SUMMARY_SEED).choice(known, MOST_GROUPS, replace=False)
    return known
