"""Where new data is unlike the fitted data: rows that are far from it, and groups that changed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from scipy.sparse import eye_array
from scipy.spatial.distance import cdist
from scipy.special import betainc

from torchsan.common.errors import coded
from torchsan.common.text import plural, printable, rounded, some
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import offsets_of
from torchsan.data.holding.transforms import undo
from torchsan.inference.posterior.predictive import NEW
from torchsan.inference.runtime.devices import Placement
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.geometry import typical_rows
from torchsan.metaclusters.kinds import place_groups
from torchsan.results.counting import cross_table
from torchsan.results.gaps import ExpectedCounts
from torchsan.results.result import FitResult, for_all_cuts
from torchsan.results.rows import Reference
from torchsan.results.summaries.similarity import group_points
from torchsan.results.summaries.traits import members_of, traits_of

SCORED_ROWS, FEWEST_SCORED = 40_000, 2000  # the first is shared among a sampler's draws
FEWEST_ROWS = 10  # needed to judge a group or a spread
ROWS_OF_A_GROUP = 1000
RARE, MANY = 0.01, 0.1  # under 1% of the fitted rows are unlikely; a tenth of a group is many
LEAST_MARGIN, BOUND_MARGIN = 2, 3  # nats
SQUEEZED = 0.05  # of the least standard deviation that any fitted group or population has
FALSE_ALARMS = 0.001  # for a whole table


def score_some(fit: FitResult, data: GroupedData, groups: np.ndarray) -> np.ndarray:
    """Log-densities of a sample of admitted rows. `groups` (J,) index the fit's groups."""
    most = max(SCORED_ROWS // len(fit.posterior.predictive()), FEWEST_SCORED)
    index = np.arange(0, data.n_rows, -(-data.n_rows // most))
    rows, present = data.take(index)
    logs = fit.posterior.score(
        rows, groups[present], place=Placement(backend=fit.run.method.backend)
    ).log_density
    sizes = 1 if data.unit_sizes is None else data.unit_sizes[index]
    return np.repeat(logs / sizes, sizes)  # a unit's rows share its density


def reference_of(fit: FitResult) -> Reference:
    if isinstance(fit.row_results, Reference):
        return fit.row_results
    tame = pl.DataFrame(fit.sample.values[~fit.diagnosis.strays], orient="row").fill_nan(None)
    limits = np.vstack([tame.min().to_numpy(), tame.max().to_numpy()]).astype(float)
    limits[:, np.setdiff1d(range(limits.shape[1]), fit.diagnosis.numeric)] = np.nan
    training = training_log_densities(fit)
    return Reference(
        fit.fence,
        np.zeros(0) if training is None else training,
        limits,
        _least_spreads(fit),
        _entropies(fit),
        np.array(np.isnan(fit.sample.values).any()),
    )


@for_all_cuts
def training_log_densities(fit: FitResult) -> np.ndarray | None:
    """Of some fitted rows: the fit's sample, unless the kernel needs columns that it lacks."""
    if fit.rows.log_densities is not None:
        return np.array(fit.rows.log_densities)
    if not fit.diagnosis.reads_sample:
        return None
    order = np.argsort(fit.sample.groups, kind="stable")
    groups, sizes = np.unique(fit.sample.groups, return_counts=True)
    values, extras = typical_rows(fit.posterior.family, fit.sample.values[order])
    rows = GroupedData.from_sorted(
        values=values,
        extras=extras,
        offsets=offsets_of(sizes),
        group_names=fit.groups.names.gather(groups),
        feature_names=fit.feature_names,
        has_gaps=bool(np.isnan(values).any()),
    )
    return score_some(fit, rows, groups)


def far_from_the_fit(
    fit: FitResult, usual: Reference, data: GroupedData, log_density: np.ndarray
) -> Iterator[str]:
    """`log_density` (N,) is in input order."""
    far = _far_groups(usual, data, log_density)
    index = np.arange(0, data.n_rows, -(-data.n_rows // SCORED_ROWS))
    values = fit.posterior.family.comparable(data.rows(index))
    cure = "Check that the units, the transforms and the order of the columns are those of the fit."
    if far.any():
        features = some(_out_of_range(fit, usual, values[far[data.groups_of(index)]]), 4)
        cause = f"Most out of range: {features}." if features else "No one feature is out of range."
        yield coded(
            "far_from_fit",
            f"Many rows of {_named(data, far)} are far less likely than those that were fitted, "
            f"so their labels mean little. {cause} {cure} If they are, this may be a new "
            "population, which an update or a new fit would find.",
        )
    elif (narrow := _squeezed(usual, values, data.groups_of(index), data.n_groups)).any():
        squeezed = [repr(fit.feature_names[i]) for i in np.flatnonzero(narrow.any(0))]
        yield coded(
            "far_from_fit",
            f"The rows of {_named(data, narrow.any(1))} vary far less than any fitted group or "
            f"population in {some(squeezed, 4)}. {cure}",
        )


def _named(data: GroupedData, chosen: Any) -> str:
    names = [repr(printable(name, 40)) for name in data.group_names.filter(chosen)[:4]]
    return f"{plural(count := int(chosen.sum()), 'group')} ({some(names, 4, count)})"


def unlikely_below(training: np.ndarray) -> float:
    """As far below the fitted rows' first percentile as that is below their median."""
    low, median = np.quantile(training, [RARE, 0.5])
    return low - max(median - low, LEAST_MARGIN)


def _far_groups(usual: Reference, data: GroupedData, log_density: np.ndarray) -> np.ndarray:
    """(J,): whether many of a group's rows are unlikely.

    They must be too many for chance, unless most of all rows are unlikely.
    """
    if not len(usual.log_densities):
        return np.zeros(data.n_groups, bool)
    floor: Any = unlikely_below(usual.log_densities)
    by_cell = usual.entropies if data.has_gaps or usual.has_gaps else None
    below, rows = np.zeros((2, data.n_groups))
    for chunk in data.chunks():
        places = np.array(data.positions[chunk])
        seen = np.ones((len(places), 1), bool)
        if by_cell is not None:  # rows with different empty cells are not comparable: use a bound
            seen = ~np.isnan(data.rows(places).values)
            floor = -(seen @ by_cell) - BOUND_MARGIN * (1 + np.sqrt(seen.sum(1)))
        groups = data.groups_of(places)
        below += np.bincount(groups, log_density[chunk] < floor, data.n_groups)
        rows += np.bincount(groups, seen.any(1), data.n_groups)
    by_chance = betainc(below.clip(1), rows - below + 1, RARE)  # the binomial's upper tail
    sure = (by_chance < FALSE_ALARMS / data.n_groups) | (2 * below.sum() > rows.sum())
    return sure & (below > MANY * rows)


def _entropies(fit: FitResult) -> np.ndarray:
    """(d,): each feature's maximum entropy. The sum bounds a row's expected −log-density."""
    most = []
    for feature, column in enumerate(fit.sample.values.T):
        levels, column = fit.posterior.family.levels_of(feature), column[~np.isnan(column)]
        variance = (column.var() if len(column) else 0) + fit.posterior.family.is_discrete(feature)
        normal = np.log(2 * np.pi * np.e * (variance or 1)) / 2
        most.append(normal if levels is None else np.log(len(levels)))
    return np.array(most)


def _out_of_range(fit: FitResult, usual: Reference, values: np.ndarray) -> list[str]:
    """Numeric features that are out of range in over a tenth of the rows (n, d), worst first."""
    found = []
    features = zip(
        fit.feature_names, fit.preprocessing.transforms, usual.limits.T, values.T, strict=True
    )
    for name, transform, (low, high), column in features:
        new = column[~np.isnan(column)]
        outside = new[(new < low) | (new > high)]
        if (share := len(outside) / max(len(new), 1)) > MANY:
            median, low, high = undo(transform, np.array([np.median(outside), low, high]))
            figures = f"median {rounded(median)} in {share:.0%} of the rows"
            found.append(
                (-share, f"{name!r} ({figures}; fitted {rounded(low)} to {rounded(high)})")
            )
    return [text for _, text in sorted(found)]


def _least_spreads(fit: FitResult) -> np.ndarray:
    """(d,): the least standard deviation in any group or population; 0 where that is unknown."""
    groups, pieces = traits_of(fit, "groups"), traits_of(fit, "obs")
    groups = groups._replace(moments=np.array(groups.moments[:, :SCORED_ROWS]))
    least, spreads = np.full(len(groups.names), np.inf), np.zeros(len(fit.feature_names))
    for traits, sets in (
        (groups, eye_array(groups.moments.shape[1])),
        (pieces, members_of(fit, "obs")),
    ):
        enough = sets @ traits.moments[0] >= FEWEST_ROWS
        least = np.minimum(least, np.where(enough, traits.mixed(sets)[1], np.inf).min(0))
    known = groups.numeric & np.isfinite(least)
    spreads[groups.features[known]] = least[known]
    return spreads


def _squeezed(usual: Reference, values: np.ndarray, owners: np.ndarray, n: int) -> np.ndarray:
    """(n, d): where n groups' rows (m, d) are on too small a scale, which a density may not reveal.

    If the groups are too small to judge, their rows are judged together.
    """
    seen, narrow = ~np.isnan(values), np.zeros((n, values.shape[1]), bool)
    apart = np.nan_to_num(values - usual.fence.centre)
    for sets in membership(owners, n).T, np.ones((1, len(owners))):
        cells = (sets @ seen).clip(1)
        variances = sets @ apart**2 / cells - (sets @ apart / cells) ** 2
        narrow |= (cells >= 2 * FEWEST_ROWS) & (variances.clip(0) < (SQUEEZED * usual.spreads) ** 2)
    return narrow


def changed_kinds(
    fit: FitResult,
    data: GroupedData,
    fitted: np.ndarray,
    counts: np.ndarray,
    batches: np.ndarray | None = None,
) -> np.ndarray:
    """The known groups whose new rows, with these `counts` (J, L), are surely of another kind."""
    kinds = fit.cuts.groups
    known = np.flatnonzero((fitted != NEW) & (data.group_sizes >= FEWEST_ROWS))
    if len(kinds) == 1 or not len(known):
        return known[:0]
    apart = cdist(kinds.centres, kinds.centres) + np.diag([np.inf] * len(kinds))
    own, before = kinds.labels[fitted[known]], group_points(fit)[fitted[known]]
    now = kinds.points(counts, batches)
    moved, shifts = (
        np.linalg.norm(now[known] - before, axis=1),
        place_groups(counts, kinds.blur) - now,
    )
    # These counts lean toward the fitted kind, whose weights made them. So look again at any
    # group that has moved at all far.
    if not (suspects := moved > apart.min(1)[own] / 4).any():
        return known[:0]
    groups, own, before = known[suspects], own[suspects], before[suspects]
    counts = counts[groups] if kinds.by_pieces else _counts_as_new(fit, data, groups)
    points = place_groups(counts, kinds.blur) - shifts[groups]
    # The question is where this group lies, so only its sampling noise counts.
    chances = kinds.chances(points, counts.sum(1), kinds.spread * [0, 1])
    best, moved = chances.argmax(1), np.linalg.norm(points - before, axis=1)
    unlikely = chances[np.arange(len(own)), own] < FALSE_ALARMS / len(known)
    # One that was always near the border has not changed.
    return groups[unlikely & (moved > apart[own, best] / 2)]


def changed_kind_warning(
    fit: FitResult, names: pl.Series, before: np.ndarray, now: np.ndarray
) -> str:
    """For these groups, with their kinds' numbers (n,) in the fit and in the prediction."""
    naming = fit.cuts.groups.naming
    titles = dict(zip(naming.numbers, naming.titles(), strict=True))
    changes = [
        f"{printable(name, 40)!r} (kind {titles[old]}, now {titles[new]})"
        for name, old, new in zip(names[:4], before, now, strict=False)
    ]
    return coded(
        "changed_kind",
        f"The new rows of {plural(len(names), 'known group')} contradict the fitted kind, and were "
        f"judged by themselves: {some(changes, 4, len(names))}.",
    )


def _counts_as_new(fit: FitResult, data: GroupedData, groups: np.ndarray) -> np.ndarray:
    """(len(groups), L): atom counts of a sample of their rows, scored as if the groups were new."""
    rows, _ = data.take(data.some_rows_of(groups, ROWS_OF_A_GROUP))
    expected = ExpectedCounts(rows, fit.n_obs_clusters)
    scores = fit.posterior.score(rows, np.full(len(groups), NEW), expected.record)
    owners = rows.chunk_groups(slice(None))
    labelled = cross_table(owners, scores.rows.clusters, expected.sums.shape)
    return expected.sums if data.has_gaps else labelled
