"""Spotting suspect data: missing-value codes, pile-ups, raw counts, and rows that are dependent."""

import re
import shlex
from collections.abc import Collection, Iterator

import numpy as np

from torchsan.common.errors import InputError, coded
from torchsan.common.text import first_few, rounded
from torchsan.data.holding.counting_sort import stable_order
from torchsan.data.holding.rows import GroupedRows, offsets_of
from torchsan.data.holding.spec import Transform, transforms_of
from torchsan.data.holding.transforms import POINTWISE, undo

SAMPLE_CELLS = 1 << 19
# A missing-value code repeats, and lies this many times the other values' range away from them.
FEWEST_CODES = 2
CODE_DISTANCE = 3
FEWEST_OTHERS = 5  # distinct values; fewer have no range to speak of
# Numbers that often stand for an empty cell, such as −1, 98, −999.9, 888 or 65535.
USUAL_CODE = re.compile(
    r"-?(9+[6-8]?|8{2,}|7{2,}|6{3,}|3276[78]|65535|214748364[78])(\.9+)?|-[1-9]"
)
# A pile is one value with this share of the rows, and this many times the count of its neighbours.
PILE_SHARE = 0.02
PILE_HEIGHT = 3
FEWEST_PILED = 5
FEW_VALUES = 20  # with no more distinct values, a feature is a rating scale and piles are normal
# Rows are copies if this share repeat equally often. Chance (about Poisson) gives a third or so.
REPEATED_SHARE = 0.6
FEWEST_REPEATED = 20
# A table looks like raw sequencing counts if it has this many columns of counts, and the 90th
# percentile of its rows' totals is this many times the 10th.
FEWEST_COUNTED = 10
DEPTH_RATIO = 2
FEWEST_NEIGHBOURS = 50  # pairs of rows that must agree to call a feature constant in groups
# Of three independent values, the middle one is a peak or a trough 2/3 of the time. In a random
# walk it is 1/2. Rows drift if the share is below this, as at a lag-one correlation of 0.7.
TURNING_POINT_SHARE = 0.55
FEWEST_TRIPLES = 500
TRIPLE_CELLS = 1 << 17
SHORTEST_SERIES = 20  # rows in a group
FEWEST_CHANGES = 50
IN_ORDER = 0.95  # if this share of a feature's steps go one way, the table is sorted by it


def find_codes(values: np.ndarray) -> list[float]:
    """Those of the values (n,) that look like missing-value codes, such as −999, or 98 and 99."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    codes: list[float] = []
    for end in 1, -1:
        ordered = distinct[::end]
        repeats = counts[::end]
        for n_codes in range(1, 4):
            others = ordered[n_codes:]
            if len(others) < FEWEST_OTHERS or repeats[:n_codes].min() < FEWEST_CODES:
                break
            if 2 * repeats[:n_codes].sum() > counts.sum():
                break  # too common for a code, like the zeros of those who bought nothing
            # The other end may hold a code too, or an outlier.
            others_range = abs(others[int(0.9 * (len(others) - 1))] - others[0])
            if abs(others[0] - ordered[n_codes - 1]) > CODE_DISTANCE * others_range / 0.9:
                codes += ordered[:n_codes].tolist()
                break
    return sorted(codes)


def refuse_codes(data: GroupedRows, transforms: list[Transform], exempt: Collection[str]) -> None:
    """Ask about any usual code that lies far from a feature's other values."""
    by_feature = {}
    for name, transform, column in zip(
        data.feature_names, transforms, _sample(data).T, strict=True
    ):
        column = undo(transform, column) if transform.name in POINTWISE else column
        if name not in exempt and (codes := _usual_codes(column)):
            by_feature[name] = codes
    if by_feature:
        shown = [f"{name!r} ({', '.join(codes)})" for name, codes in by_feature.items()]
        every = dict.fromkeys(code for codes in by_feature.values() for code in codes)
        key = shlex.quote(f"data.missing_codes=[{','.join(every)}]")
        raise InputError(
            f"Some values repeat far from all others, as a code for an empty cell does: "
            f"{first_few(shown, 8)}.\n  If they are codes: {key} data.missing=marginalize\n"
            "  If they were measured: data.keep_codes=true"
        )


def _usual_codes(values: np.ndarray) -> list[str]:
    spelt = (f"{code:.12g}" for code in find_codes(values))
    return [code for code in spelt if USUAL_CODE.fullmatch(code)]


def find_piles(values: np.ndarray) -> list[float]:
    """The floor or ceiling, or both, on which many of these values (n,) lie exactly."""
    values = values[~np.isnan(values) & ~np.isin(values, find_codes(values))]
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= FEW_VALUES:
        return []
    least = max(FEWEST_PILED, PILE_SHARE * len(values))
    ends = (distinct[0], counts[:4]), (distinct[-1], counts[:-5:-1])
    return [float(x) for x, near in ends if near[0] >= max(least, PILE_HEIGHT * near[1:].max())]


def pile_notes(data: GroupedRows) -> Iterator[str]:
    piles = []
    for name, transform, column in _sampled_features(data):
        for edge in [] if name in data.level_names else find_piles(column):
            (as_read,) = undo(transform, np.array([edge]))
            piles.append(f"{name!r} ({np.mean(column == edge):.0%} at {rounded(as_read, 4)})")
    if piles:
        yield (
            f"Values pile up at a floor or ceiling: {first_few(piles, 8)}. Such rows get atoms of "
            "their own, but stay in their populations."
        )


def raw_count_notes(data: GroupedRows) -> Iterator[str]:
    """A note if the data looks like raw counts whose totals vary widely, as in sequenced cells."""
    if data.n_features < FEWEST_COUNTED or data.level_names:
        return
    values = np.nan_to_num(_sample(data))
    low, high = np.quantile(values.sum(1), [0.1, 0.9])
    counts = values.min() >= 0 and values.max() > FEW_VALUES and (values % 1 == 0).all()
    if counts and high > DEPTH_RATIO * max(low, 1):
        yield (
            f"These look like raw counts, and the rows' totals differ {high / max(low, 1):.0f}-fold"
            ", so the populations may follow sequencing depth. Normalize each row by its total and "
            "take logs; in an AnnData, name such a layer with data.matrix. Or model the counts, "
            "with kernel=poisson and a column of the totals in kernel.exposure."
        )


def _sampled_rows(data: GroupedRows) -> np.ndarray:
    return np.arange(0, data.n_rows, max(1, data.n_rows * data.n_features // SAMPLE_CELLS))


def _sample(data: GroupedRows) -> np.ndarray:
    return data.sample.rows(_sampled_rows(data.sample)).values


def _sampled_features(data: GroupedRows) -> Iterator[tuple[str, Transform, np.ndarray]]:
    """Each feature's name, its transform, and a sample (m,) of its transformed values."""
    transforms = transforms_of(data.recipe, data.n_features)
    return zip(data.feature_names, transforms, _sample(data).T, strict=True)


def data_warnings(data: GroupedRows, run_length: float = 1.0) -> Iterator[str]:
    """Warnings, each with a hint. `run_length` comes from the function of that name."""
    codes = []
    for name, transform, column in _sampled_features(data):
        if values := find_codes(column):
            as_read = [f"{code:g}" for code in undo(transform, np.array(values))]
            codes.append(f"{name!r} ({', '.join(as_read)})")
    if codes and not (data.recipe and data.recipe.spec.keep_codes):
        yield coded(
            "missing_codes",
            f"Some values repeat far from all others, as a code for a missing value does: "
            f"{first_few(codes, 8)}. Their rows will get atoms of their own. If they are codes, "
            "list them in data.missing_codes and set data.missing=marginalize.",
        )
    if facts := _facts_about_groups(data.sample):
        yield coded(
            "group_level_features",
            f"Some features never vary within a group: {first_few(list(map(repr, facts)), 8)}. "
            "Each "
            "row counts them as evidence again, so the atoms will do little but name the groups. "
            "Leave them out of data.features; data.keep or data.sample_sheet carries them along.",
        )
    if times := _usual_repeats(data.sample):
        yield coded(
            "repeated_rows",
            f"Most rows appear {times} times in their group, as after a join or a repeated export. "
            "Each copy counts as evidence, which gives far too many atoms and group clusters. "
            "Remove the copies.",
        )
    if run_length > 1:
        yield coded(
            "serial_dependence",
            "The rows of a group show serial dependence: each repeats or is close to the one "
            f"before it, and about {run_length:,.0f} in a row hold the evidence of "
            "one. The model takes them as independent, so it finds too many atoms and group "
            f"clusters. Keep one row in {run_length:,.0f}, or fit the means of such windows.",
        )


def _facts_about_groups(data: GroupedRows) -> list[str]:
    """The features that differ between groups, and not within any, on a sample of the rows."""
    index = _sampled_rows(data)
    index = np.sort(np.append(index, index[1:] - 1))
    index = index[np.diff(index, prepend=-1) > 0]
    values = data.rows(index).values
    within = np.diff(data.groups_of(index)) == 0
    steps = np.diff(values, axis=0)
    same = steps == 0
    other = np.abs(steps) > 0  # a gap is neither
    constant = (same[within].sum(0) >= FEWEST_NEIGHBOURS) & ~other[within].any(0)
    return [data.feature_names[i] for i in np.flatnonzero(constant & other.any(0))]


def _usual_repeats(data: GroupedRows) -> int | None:
    """How often most rows appear in their group, if more than once, from a sample of groups."""
    most_rows = max(SAMPLE_CELLS // data.n_features, data.group_sizes.min())
    if most_rows * data.n_features > 16 * SAMPLE_CELLS:
        return None
    order = np.random.default_rng(0).permutation(np.flatnonzero(data.group_sizes <= most_rows))
    groups = order[data.group_sizes[order].cumsum() <= most_rows]
    sizes = data.group_sizes[groups]
    starts = offsets_of(sizes)
    index = np.repeat(data.offsets[groups] - starts[:-1], sizes) + np.arange(starts[-1])
    values, extras = data.rows(index)
    table = np.ascontiguousarray(
        np.column_stack([np.repeat(groups, sizes), values, *extras.values()])
    )
    counts = np.unique(table.view(f"V{table[0].nbytes}"), return_counts=True)[1]
    usual = int(np.bincount(counts).argmax())
    is_systematic = len(counts) >= FEWEST_REPEATED and np.mean(counts == usual) > REPEATED_SHARE
    return usual if usual > 1 and is_systematic else None


def run_length(data: GroupedRows) -> float:
    """How many consecutive rows of a group are worth one independent row: 1 if all are independent.

    Autocorrelation alone would mislead, since a table that is sorted by population has it too.
    """
    if data.unsorted is not None:
        # The files' first rows have runs of the large groups, and the sample has whole small ones.
        head = np.arange(min(data.n_rows, TRIPLE_CELLS, 16 * TRIPLE_CELLS // data.n_features))
        return max(
            run_length(_by_group(data, head)),
            run_length(_by_group(data.sample, data.sample.positions)),
        )
    size = min(data.n_rows, max(4 * FEWEST_TRIPLES, TRIPLE_CELLS // max(data.n_features, 16)))
    first = np.sort(np.random.default_rng(0).choice(data.n_rows, size, replace=False))
    groups = data.groups_of(first)
    first = first[
        (first + 2 < data.offsets[groups + 1]) & (data.group_sizes[groups] >= SHORTEST_SERIES)
    ]
    if len(first) < FEWEST_TRIPLES:
        return 1.0
    triples = np.stack([data.rows(first + lag).values for lag in range(3)])
    numeric = [i for i, name in enumerate(data.feature_names) if name not in data.level_names]
    lengths = [_feature_run_length(triples[..., i]) for i in numeric] or [1.0]
    length = float(np.quantile(lengths, 0.5, method="lower"))
    return min(length, data.n_rows / data.n_groups)  # the groups are independent


def _by_group(data: GroupedRows, index: np.ndarray) -> GroupedRows:
    """These rows, sorted by group and otherwise in this order."""
    return data.take(index[stable_order(data.groups_of(index))])[0]


def _feature_run_length(triples: np.ndarray) -> float:
    """One feature's run length, from triples of consecutive values (3, n)."""
    triples = triples[:, ~np.isnan(triples).any(0)]
    before, after = np.sign(np.diff(triples, axis=0))
    changed = before != 0
    if changed.sum() < FEWEST_CHANGES or abs(before[changed].mean()) > 2 * IN_ORDER - 1:
        return 1.0
    moving = changed & (after != 0)
    drifts = (
        moving.sum() >= FEWEST_TRIPLES
        and np.mean(before[moving] != after[moving]) < TURNING_POINT_SHARE
    )
    # A sensor that holds its reading repeats a new value far more often than chance would.
    shares = np.unique(triples[0], return_counts=True)[1] / triples.shape[1]
    is_stuck = np.mean(after[changed] == 0) > (1 + shares.max()) / 2
    if not (drifts or is_stuck):
        return 1.0
    steps = np.mean(np.square(triples[1] - triples[0]))
    return max(1.0, float(4 * triples[0].var() / steps - 1))  # (1 + ρ) / (1 − ρ)
