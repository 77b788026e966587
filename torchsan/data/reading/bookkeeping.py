"""Numeric columns that measure nothing: clocks, counters, identifiers and survey weights."""

import re

import numpy as np
import polars as pl

from torchsan.data.reading.cells import is_identifier, is_row_counter
from torchsan.data.reading.columns import fold
from torchsan.data.reading.source import Source

CLOCK, IDENTIFIER, WEIGHT = "clocks or counters", "identifiers", "survey weights"
# A measurement can behave like these two, so the note says what was seen.
TICKING = f"{CLOCK}, since they move steadily with the row number"
UNIX_TIME = "clocks, since they look like Unix times"
# These two match names after `fold`.
CLOCK_NAME = re.compile(
    r"(date|unix|epoch)?time(stamp|[lm]sw|\d|\(.*)?([mnu]?s|sec|seconds|utc)?"
    r"|hdr-(t|ce|se|v)|filenum(ber)?|eventlength"
    r"|(event|cell|row|record)s?(#|id|index|no\.?|num|number)"
)
# On a cytometer these are bookkeeping too. Elsewhere they may be what was measured.
CHANNEL_NAME = re.compile(r"(event|cell)s?(count|length)?|population")
ANY_WEIGHT = re.compile(r"(?i)weight|wgh?t|(^|[\s_.])(wt|w)([\s_.\d]|$)|wt$|gewicht|pond|peso")
SURVEY_WEIGHT = re.compile(
    r"(?i)(samp\w*|survey|svy|design|strat\w*|calib\w*|rak\w*|analysis|final|fnl|person|household"
    r"|rep(licate)?|^[pdsfw]|^an|^psp|^per|^hh|^tot|^asec|^_?llcp)[\s_.-]*(weight|wgh?t|wt)"
    r"|^wt_?(mec|int|fa|ss|fin|supp)|^wgtp|^w_?f(stu|sch)"
)
UNIT_OF_MASS = re.compile(r"(?i)[\s_.(\[]([kmuµ]?g|(kilo)?grams?|lbs?|pounds|oz|tonnes)[)\]]?$")
FEWEST_STEPS = 20
FEWEST_ROWS = 10  # in a group; any few values that rise are nearly in line
STEADY = 0.99  # the share of a clock's steps that go forward, and its correlation with the row


def role_of(column: pl.Series, source: Source, groups: np.ndarray) -> str | None:
    """What a column of the first batch is for, unless it may be a measurement.

    `groups` (n,) numbers the rows' groups.
    """
    names = column.name, source.other_name(column.name)
    patterns = [CLOCK_NAME, CHANNEL_NAME] if "compensate" in source.keys else [CLOCK_NAME]
    if any(x.fullmatch(fold(name)) for x in patterns for name in names):
        return CLOCK
    if not source.measured and (is_row_counter(column) or is_identifier(column)):
        return IDENTIFIER
    if column.dtype == pl.String:
        column = column.str.strip_chars().str.replace(",", ".", literal=True)
    values = column.cast(pl.Float64, strict=False).to_numpy()
    values, groups = values[seen := np.isfinite(values)], groups[seen]
    if not len(values):
        return None
    if column.name == source.weight or _is_survey_weight(names, values):
        return WEIGHT
    if _is_unix_time(values):
        return UNIX_TIME
    return TICKING if _ticks(values, groups) else None


def _is_survey_weight(names: tuple[str, str], values: np.ndarray) -> bool:
    """A body's weight has the same name, but its mean is not 1."""
    weight, survey, unit = (
        any(map(pattern.search, names)) for pattern in (ANY_WEIGHT, SURVEY_WEIGHT, UNIT_OF_MASS)
    )
    if unit or values.min() < 0:
        return False
    return survey or (weight and bool(abs(values.mean() - 1) < 0.03))


def _is_unix_time(values: np.ndarray) -> bool:
    """From 2001 to 2039, in seconds or in thousandths of one, and so on."""
    units = 1000.0 ** np.arange(3, 7)
    inside = ((units <= values.min()) & (values.max() < 2.2 * units)).any()
    return bool(inside and len(values) > FEWEST_STEPS)


def _ticks(values: np.ndarray, groups: np.ndarray) -> bool:
    """Whether it moves one way through each group's rows, at an even pace.

    A table that was sorted by a measurement moves one way too, but slowly in the middle.
    """
    order = np.argsort(groups, kind="stable")
    values, groups = values[order], groups[order]
    steps = np.diff(values)[np.diff(groups) == 0]
    moves = steps[steps != 0]
    if len(moves) < FEWEST_STEPS or max(np.mean(moves > 0), np.mean(moves < 0)) < STEADY:
        return False
    if np.mean(np.abs(moves / np.median(moves) - 1) < 0.1) > 0.8 and 2 * len(moves) > len(steps):
        return True  # a fixed interval, with some pauses
    sizes = np.bincount(groups).clip(1)
    if sizes[groups].mean() < FEWEST_ROWS:
        return False
    own, rows = (
        x - (np.bincount(groups, x) / sizes)[groups] for x in (values, np.arange(len(values)))
    )
    products = [np.bincount(groups, x * y) for x, y in ((own, rows), (own, own), (rows, rows))]
    correlations = np.abs(products[0]) / np.sqrt(products[1] * products[2]).clip(1e-300)
    return bool(np.average(correlations, weights=sizes - 1) > STEADY)
