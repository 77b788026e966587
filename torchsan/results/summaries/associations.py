"""Tests of a sample sheet's columns against the kinds and populations, with groups as the units."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.errors import InputError, suggest
from torchsan.common.text import printable
from torchsan.data.holding.labels import text_labels
from torchsan.results.record import FitRecord, for_all_cuts

MOST_COLUMNS, MOST_LEVELS, MOST_NUMERIC_LEVELS = 12, 12, 3
FEWEST_GROUPS, MOST_GROUPS = 4, 20_000
SCHEMA: Any = {"column": str, "test": str, "effect": float, "finding": str, "p": float}


class Fact(NamedTuple):
    """A column of the sheet, as numbers or as indices into its levels."""

    name: str
    values: np.ndarray  # (J,), NaN where unknown
    levels: list[str] | None


@for_all_cuts
def facts_of(fit: FitRecord) -> list[Fact]:
    """The first MOST_COLUMNS of the sheet that can be tested: numbers, or a few repeated levels."""
    facts = []
    columns = fit.groups().get_columns()
    for column in [] if fit.facts is None else columns[len(columns) - fit.facts.width + 1 :]:
        if column.dtype.is_nested():
            continue
        if column.dtype.is_numeric():
            column = column.cast(pl.Float64).replace([np.nan, np.inf, -np.inf], None)
        distinct, known = column.drop_nulls().unique().sort(), column.count()
        if len(distinct) < 2 or known < FEWEST_GROUPS:
            continue
        if column.dtype.is_numeric() and len(distinct) > MOST_NUMERIC_LEVELS:
            facts.append(Fact(column.name, column.to_numpy(), None))
        elif len(distinct) <= min(MOST_LEVELS, known - 1):
            codes = column.replace_strict(
                distinct, range(len(distinct)), default=None, return_dtype=pl.Float64
            )
            levels = [printable(level or "", 30) for level in text_labels(distinct)]
            facts.append(Fact(column.name, codes.to_numpy(), levels))
    return facts[:MOST_COLUMNS]


def fact_named(fit: FitRecord, name: str) -> Fact:
    facts = {fact.name: fact for fact in facts_of(fit)}
    if name not in facts:
        hint = suggest(name, facts) if facts else "Give data.sample_sheet."
        raise InputError(
            f"The sample sheet has no column {name!r} of numbers or few levels. {hint}"
        )
    return facts[name]


def association_table(fit: FitRecord, level: str) -> pl.DataFrame:
    """`q` is Benjamini and Hochberg's, over all the rows of the table."""
    if fit.facts is None:
        raise InputError("This fit has no sample sheet to test. Give data.sample_sheet.")
    from scipy.stats import false_discovery_control  # slow to import

    if level == "groups":
        table = pl.DataFrame(list(_with_kinds(fit)), SCHEMA, orient="row")
    else:
        table = pl.DataFrame(
            list(_with_shares(fit)), {"obs_metacluster": int} | SCHEMA, orient="row"
        )
    adjusted = false_discovery_control(table["p"].to_numpy()) if len(table) else []
    return table.with_columns(q=pl.Series(adjusted, dtype=pl.Float64)).sort(
        "p", maintain_order=True
    )


def cross_table(fit: FitRecord, fact: Fact) -> np.ndarray:
    """(kinds, levels): how many groups."""
    known = ~np.isnan(fact.values) & ~fit.blank_groups
    counts = np.zeros((fit.n_group_metaclusters, len(fact.levels or ())), int)
    np.add.at(counts, (fit.group_metaclusters[known], fact.values[known].astype(int)), 1)
    return counts


def _with_kinds(fit: FitRecord) -> Iterator[tuple[Any, ...]]:
    from torchsan.results.summaries import permutations  # slow to import

    for fact in facts_of(fit):
        tested = _tested(fit, fact)
        if len(np.unique(fit.group_metaclusters[tested])) < 2 or not _varies(fit, fact):
            continue
        if fact.levels is None:
            kinds = fit.group_metaclusters[tested]
            names = [f"kind {kind}" for kind in range(fit.n_group_metaclusters)]
            yield fact.name, *_between(fact.values[tested], kinds, names, "{:.3g}")
            continue
        counts = cross_table(fit, fact)
        counts = counts[counts.any(1)][:, counts.any(0)]
        statistic, p = permutations.chi_squared(counts)
        sparse = counts.sum(0).min() * counts.sum(1).min() < permutations.LARGE * counts.sum()
        cramer = np.sqrt(statistic / counts.sum() / (min(counts.shape) - 1))
        agree = counts.max(1).sum() / counts.sum()
        yield (
            fact.name,
            "χ² by permutation" if sparse else "χ²",
            cramer,
            f"{agree:.0%} of the groups have their kind's commonest level",
            p,
        )


def _with_shares(fit: FitRecord) -> Iterator[tuple[Any, ...]]:
    done = _tests_done(fit)
    for population in range(fit.n_obs_metaclusters if fit.n_obs_metaclusters > 1 else 0):
        pieces = tuple(np.flatnonzero(fit.cuts.obs.of_piece == population).tolist())
        if pieces not in done:
            shares = fit.group_shares[:, population]
            facts = (fact for fact in facts_of(fit) if _varies(fit, fact))
            done[pieces] = [(x.name, *_of_shares(shares, x, _tested(fit, x))) for x in facts]
        yield from ((population, *result) for result in done[pieces])


@for_all_cuts
def _tests_done(fit: FitRecord) -> dict[tuple[int, ...], list[tuple[Any, ...]]]:
    """A cache of tests, keyed by a population's pieces: most populations recur in many cuts."""
    return {}


def _of_shares(shares: np.ndarray, fact: Fact, tested: np.ndarray) -> tuple[str, float, str, float]:
    from torchsan.results.summaries.permutations import spearman

    shares, values = shares[tested], fact.values[tested]
    if fact.levels is not None:
        return _between(shares, values.astype(int), fact.levels, "{:.1%}")
    if not np.ptp(shares):
        return "Spearman", 0.0, "no difference", 1.0
    rho, p = spearman(shares, values)
    return "Spearman", rho, f"{'rises' if rho > 0 else 'falls'} with it (ρ = {rho:.2f})", p


def _between(
    values: np.ndarray, classes: np.ndarray, names: list[str], form: str
) -> tuple[str, float, str, float]:
    """A rank test. The effect is the root of the share of the ranks' variance between classes."""
    from torchsan.results.summaries.permutations import rank_test

    present = np.unique(classes)
    parts = [values[classes == each] for each in present]
    if not np.ptp(values):
        return "Kruskal–Wallis", 0.0, "no difference", 1.0
    explained, p = rank_test(values, classes)
    ranked = sorted(
        ((np.median(x), x.mean(), i) for x, i in zip(parts, present, strict=True)), reverse=True
    )
    ends = (f"{form.format(median)} in {names[i]}" for median, _, i in (ranked[0], ranked[-1]))
    test = "Mann–Whitney" if len(parts) == 2 else "Kruskal–Wallis"
    return test, np.sqrt(explained), "median {} against {}".format(*ends), p


def _varies(fit: FitRecord, fact: Fact) -> bool:
    values = fact.values[_tested(fit, fact)]
    return len(values) > 2 and bool(np.ptp(values))


def _tested(fit: FitRecord, fact: Fact) -> np.ndarray:
    known = np.flatnonzero(~np.isnan(fact.values) & ~fit.blank_groups)
    if len(known) > MOST_GROUPS:
        return np.random.default_rng(SUMMARY_SEED).choice(known, MOST_GROUPS, replace=False)
    return known
