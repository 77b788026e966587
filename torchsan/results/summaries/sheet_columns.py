"""The sample sheet's columns, as the tests and the plots take them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from torchsan.common.errors import InputError, suggest
from torchsan.common.text import first_few, printable, shortened
from torchsan.data.holding.labels import text_labels
from torchsan.data.reading.columns import finder
from torchsan.metaclusters.settings import Design
from torchsan.results.result import FitResult, cached_across_cuts

MOST_LEVELS = 12
MOST_NUMERIC_LEVELS = 3  # a column with more distinct numbers is a quantity
FEWEST_GROUPS = 4


class SheetColumn(NamedTuple):
    """A column of the sheet, as numbers or as indices into its levels."""

    name: str
    values: np.ndarray  # (J,), NaN where unknown
    levels: list[str] | None

    @classmethod
    def of(cls, column: pl.Series, as_levels: bool = False) -> "SheetColumn":
        if column.dtype.is_numeric():
            column = column.cast(pl.Float64).replace([np.nan, np.inf, -np.inf], None)
        distinct = column.drop_nulls().unique().sort()
        if column.dtype.is_numeric() and len(distinct) > MOST_NUMERIC_LEVELS and not as_levels:
            return cls(column.name, column.to_numpy(), None)
        numbers = range(len(distinct))
        codes = column.replace_strict(distinct, numbers, default=None, return_dtype=pl.Float64)
        levels = shortened([level or "" for level in text_labels(distinct)], 60)
        return cls(column.name, codes.to_numpy(), levels)

    def columns(self) -> np.ndarray:
        """For a regression (J, q): the numbers, or an indicator of each level but the first."""
        if self.levels is None:
            return self.values[:, None]
        indicators = self.values[:, None] == np.arange(1, len(self.levels))
        return np.where(np.isnan(self.values)[:, None], np.nan, indicators)


@cached_across_cuts
def sheet_of(fit: FitResult) -> dict[str, pl.Series]:
    """Each of its columns (J,), under its name in the sheet. In tables a name may be changed."""
    if fit.groups.sheet is None:
        return {}
    taken = ["n_rows", "group_cluster", "probability", *fit.more_group_columns()]
    columns = fit.groups.sheet_columns(taken)
    pairs = zip(fit.groups.sheet.columns[1:], columns, strict=True)
    return {name: column for name, column in pairs if not column.dtype.is_nested()}


@cached_across_cuts
def sheet_columns_of(fit: FitResult) -> list[SheetColumn]:
    """The columns of the sheet that can be tested: numbers, or a few repeated levels."""
    facts = []
    for fact in map(SheetColumn.of, sheet_of(fit).values()):
        known = int((~np.isnan(fact.values)).sum())
        few = fact.levels is None or 2 <= len(fact.levels) <= min(MOST_LEVELS, known - 1)
        if few and known >= FEWEST_GROUPS:
            facts.append(fact)
    return facts


def blocks_of(fit: FitResult) -> np.ndarray:
    """(J,): the number of each group's block, or NaN if unknown. With no blocks, all share one."""
    name = fit.partition.design.block
    return SheetColumn.of(sheet_of(fit)[name], True).values if name else np.zeros(fit.n_groups)


def untested(fit: FitResult) -> list[str]:
    """A sentence on the sheet's other columns, if there are any."""
    tested = {fact.name for fact in sheet_columns_of(fit)}
    others = [repr(printable(x.name, 40)) for x in sheet_of(fit).values() if x.name not in tested]
    if not others:
        return []
    return [
        f"Not tested or drawn: {first_few(others, 8)}. A column of the sheet needs numbers, or 2 "
        f"to {MOST_LEVELS} levels that repeat, for at least {FEWEST_GROUPS} groups."
    ]


def sheet_column(fit: FitResult, name: str) -> SheetColumn:
    facts = {fact.name: fact for fact in sheet_columns_of(fit)}
    if name not in facts:
        hint = suggest(name, facts) if facts else "Give data.sample_sheet."
        raise InputError(
            f"The sample sheet has no column {name!r} of numbers or few levels. {hint}"
        )
    return facts[name]


def design_of(fit: FitResult, block: str | None, adjust: str | Sequence[str] | None) -> Design:
    """The fit's design with these changes. An empty `block` is none."""
    design = fit.partition.design
    if block is not None:
        design = design.replace(block=block or None)
    if adjust is not None:
        design = design.replace(adjust=adjust)
    return checked_design(design, fit.groups.sheet)


def checked_design(design: Design, sheet: pl.DataFrame | None) -> Design:
    """With its columns spelt as in the sheet, whose first column holds the groups' labels."""
    columns = [] if sheet is None else sheet.columns[1:]

    def spelt(name: str, key: str) -> str:
        matches = finder(columns)(name)
        if sheet is None or not matches:
            hint = suggest(name, columns) if columns else "Give data.sample_sheet."
            raise InputError(f"tests.{key} names {name!r}, which the sample sheet lacks. {hint}")
        column = sheet[matches[0]].drop_nulls()
        if (key == "block" or not column.dtype.is_numeric()) and column.is_unique().all():
            raise InputError(
                f"tests.{key} names {name!r}, but no two groups have the same value of it, so "
                "nothing would be left to compare. Leave it out."
            )
        return matches[0]

    block = design.block and spelt(design.block, "block")
    return Design(block=block, adjust=tuple(spelt(name, "adjust") for name in design.adjust))
