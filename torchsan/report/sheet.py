"""Which of a wide sample sheet's columns the report draws, and tests again in every cut."""

from dataclasses import replace

import polars as pl

from torchsan.results.result import FitResult
from torchsan.results.summaries.associations import association_table
from torchsan.results.summaries.sheet_columns import SheetColumn, sheet_columns_of, sheet_of

MOST_DRAWN = 12
FALSE_DISCOVERY_RATE = 0.05


def drawn_facts(fit: FitResult) -> list[SheetColumn]:
    """The MOST_DRAWN columns with the smallest p in any test of this cut, in the sheet's order."""
    facts = sheet_columns_of(fit)
    if len(facts) <= MOST_DRAWN:
        return facts
    tests = pl.concat(association_table(fit, level)["column", "p"] for level in ("groups", "obs"))
    smallest_p = dict(tests.group_by("column").min().rows())
    ranked = sorted((fact.name for fact in facts), key=lambda name: smallest_p.get(name, 1))
    return [fact for fact in facts if fact.name in ranked[:MOST_DRAWN]]


def with_drawn_columns(fit: FitResult, drawn: list[str]) -> FitResult:
    """The fit with only these and the design's: hundreds would take minutes over all the cuts."""
    if fit.groups.sheet is None or len(sheet_columns_of(fit)) <= MOST_DRAWN:
        return fit
    kept = {name for name, column in sheet_of(fit).items() if column.name in drawn}
    kept |= {*filter(None, [fit.partition.design.block]), *fit.partition.design.adjust}
    group, *columns = fit.groups.sheet.columns
    sheet = fit.groups.sheet[[group, *(name for name in columns if name in kept)]]
    return replace(fit, groups=replace(fit.groups, sheet=sheet))


def tests_of(fit: FitResult, level: str, n_columns: int) -> pl.DataFrame:
    """Its `associations`, with q adjusted for a sheet of `n_columns`, of which it may have few.

    Those were picked for their small p, so the others count as tests that failed.
    """
    factor = n_columns / max(len(sheet_columns_of(fit)), 1)
    return association_table(fit, level).with_columns((pl.col("q") * factor).clip(upper_bound=1))
