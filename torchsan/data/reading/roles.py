"""Numeric columns that measure nothing: counters, clocks, identifiers and survey weights.

A column is left out only if its values show what it is, or agree with what its name says. Where
they leave it open, the user is asked.
"""

import re
from typing import NamedTuple

import numpy as np

from torchsan.data.reading.cells import ID_NAME

CLOCK = "clocks or counters"
IDENTIFIER = "identifiers"
WEIGHT = "survey weights"
PARTITION = "the keys of folders"
CLOCK_NAME = re.compile(
    r"(?i)time|date|clock|elapsed|epoch|stamp|^hdr|_at$|^(t|ts|s|ms|sec|seconds)$|event|^row"
)
POSTAL_NAME = re.compile(r"(?i)(^|[\s_.])(zip|plz|fips|postal)(\d|code)?$|code$")
ANY_WEIGHT = re.compile(r"(?i)weight|wgh?t|(^|[\s_.])(wt|w)([\s_.\d]|$)|wt$|gewicht|pond|peso")
SURVEY_WEIGHT = re.compile(
    r"(?i)(samp\w*|survey|svy|design|strat\w*|calib\w*|rak\w*|analysis|final|fnl|person|household"
    r"|rep(licate)?|^[pdsfw]|^an|^psp|^per|^hh|^tot|^asec|^_?llcp)[\s_.-]*(weight|wgh?t|wt)"
    r"|^wt_?(mec|int|fa|ss|fin|supp)|^wgtp|^w_?f(stu|sch)"
)
UNIT = re.compile(
    r"(?i)[\s_.(\[]([kmuµ]?g|(kilo)?grams?|lbs?|pounds|oz|tonnes|[kcm]?m|miles|ft|sq[a-z]+|ml|cc"
    r"|[mn]?s|sec(ond)?s?|min(ute)?s|hours|days|cents|pence|usd|eur|gbp|yen)[)\]]?$"
)
FEWEST_STEPS = 20
FEWEST_TIES = 25  # that chance would give, for their absence or their excess to mean anything
NEAR_ONE = 0.03  # how near 1 the mean of scaled weights lies
EXACTLY_ONE = 1e-3
STEADY = 0.99  # the share of a clock's steps that go forward, and its correlation with the row
NEIGHBOURS = 10  # the next whole numbers, which a measurement takes about as often as the same one


class Sample(NamedTuple):
    """A column's first values in every file, without the empty cells."""

    values: np.ndarray  # (n,)
    files: np.ndarray  # (n,)
    groups: np.ndarray  # (n,): numbered from 0, and apart for each file


def role_of(name: str, sample: Sample, measured: bool) -> str | None:
    """What a column is surely for. If the format says that it was `measured`, it is no label."""
    values = sample.values
    named = ID_NAME.search(name) or (POSTAL_NAME.search(name) and not _looks_like_counts(values))
    if not measured and _is_whole(values) and (named or _never_repeats(sample)):
        return IDENTIFIER
    if any(_has_constant_step(values, runs) for runs in (sample.files, sample.groups)):
        return CLOCK
    if CLOCK_NAME.search(name) and (_is_unix_time(values) or _is_linear_in_row(sample)):
        return CLOCK
    # Parcels may weigh about a kilogram too, so a mere `weight` must have been scaled exactly.
    tolerance = NEAR_ONE if SURVEY_WEIGHT.search(name) else EXACTLY_ONE
    if _may_be_weight(ANY_WEIGHT, name, values) and abs(values.mean() - 1) < tolerance:
        return WEIGHT
    return None


def doubt_about(name: str, sample: Sample) -> str | None:
    """What else than a measurement a column with no role may be, in words."""
    values, _, groups = sample
    if not _steps(values, groups).any():
        return None  # a fact about the groups, which is not fitted in any case
    if _may_be_weight(SURVEY_WEIGHT, name, values):
        return "a survey weight, by its name"
    if _may_be_weight(ANY_WEIGHT, name, values) and abs(values.mean() - 1) < NEAR_ONE:
        return "a survey weight, since its mean is near 1"
    if _is_unix_time(values):
        return "a clock, since its values could be Unix times"
    if CLOCK_NAME.search(name) and _is_monotonic(_steps(values, groups)):
        return "a clock, since the rows are in its order"
    if _is_whole(values) and POSTAL_NAME.search(name):
        return "a code, by its name"
    if not UNIT.search(name) and _has_fixed_width(values) and _repeats_without_neighbours(values):
        return "a code, since its whole numbers repeat and those between them do not occur"
    return None


def _is_whole(values: np.ndarray) -> bool:
    return not (values % 1).any()


def _has_fixed_width(values: np.ndarray) -> bool:
    """Whole numbers with the same four or more digits, but for some that lost a leading zero."""
    digits = np.bincount(np.log10(np.abs(values).clip(1)).astype(int) + 1)
    return bool(_is_whole(values) and digits.argmax() >= 4 and digits.max() > 0.85 * len(values))


def _looks_like_counts(values: np.ndarray) -> bool:
    """Whether they fill their range and thin out toward its top, as counts do."""
    distinct, counts = np.unique(values, return_counts=True)
    dense = len(distinct) > max(NEIGHBOURS, 0.7 * np.ptp(distinct))
    return bool(dense and counts[-3:].max() < counts.max() / 3)


def _never_repeats(sample: Sample) -> bool:
    """Among n measured whole numbers in a range of r, about n² / 2r pairs or more would tie."""
    parts = np.split(sample.values, np.flatnonzero(np.diff(sample.files)) + 1)
    expected = sum(len(part) * (len(part) - 1) / (2 * (np.ptp(part) + 1)) for part in parts)
    return expected >= FEWEST_TIES and all(len(np.unique(part)) == len(part) for part in parts)


def _repeats_without_neighbours(values: np.ndarray) -> bool:
    """Round numbers and the commonest value are left aside, since measurements heap on those."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= 3 or np.abs(distinct).max() >= 2**53:
        return False
    step = np.gcd.reduce(np.diff(distinct).astype(np.int64))
    if np.ptp(distinct) <= 10 * NEIGHBOURS * step:  # a short scale, perhaps with a code at its end
        return False
    counts[(distinct % 5 == 0) | (distinct < 100) | (counts == counts.max())] = 0
    ties = counts @ (counts - 1)
    ends = distinct.searchsorted(distinct + NEIGHBOURS * step, "right")
    near = counts @ (counts.cumsum()[ends - 1] - counts.cumsum())
    common = 2 * counts[counts > 1].sum() > len(values)
    return bool(common and ties >= 2 * FEWEST_TIES and near < ties)


def _may_be_weight(pattern: re.Pattern, name: str, values: np.ndarray) -> bool:
    return bool(pattern.search(name) and not UNIT.search(name) and values.min() >= 0)


def _is_unix_time(values: np.ndarray) -> bool:
    """From 2001 to 2039, in seconds or in thousandths of one, and so on."""
    units = 1000.0 ** np.arange(3, 7)
    inside = ((units <= values.min()) & (values.max() < 2.2 * units)).any()
    return bool(inside and len(values) > FEWEST_STEPS)


def _steps(values: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """From each row to the next of the same run."""
    order = np.argsort(runs, kind="stable")
    return np.diff(values[order])[np.diff(runs[order]) == 0]


def _is_monotonic(steps: np.ndarray) -> bool:
    moves = steps[steps != 0]
    return len(moves) >= FEWEST_STEPS and max(np.mean(moves > 0), np.mean(moves < 0)) >= STEADY


def _has_constant_step(values: np.ndarray, runs: np.ndarray) -> bool:
    """Whether it moves by a fixed interval, with some pauses. Sorted measurements do not."""
    steps = _steps(values, runs)
    if not _is_monotonic(steps):
        return False
    usual = np.median(steps)
    return bool(usual and np.mean(np.abs(steps / usual - 1) < 0.01) > 0.8)


def _is_linear_in_row(sample: Sample) -> bool:
    """Whether it moves one way through each group's rows, as evenly as the times of events do."""
    values, _, groups = sample
    if not _is_monotonic(_steps(values, groups)):
        return False
    sizes = np.bincount(groups).clip(1)

    def centred(column: np.ndarray) -> np.ndarray:
        return column - (np.bincount(groups, column) / sizes)[groups]

    x = centred(values)
    y = centred(np.arange(len(values)))
    norms = np.sqrt(np.bincount(groups, x * x) * np.bincount(groups, y * y))
    correlations = np.abs(np.bincount(groups, x * y)) / norms.clip(1e-300)
    return bool(np.average(correlations, weights=sizes - 1) > STEADY)
