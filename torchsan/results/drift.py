"""Where new data is unlike the fitted data: rows that are far from it, and groups that changed."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from scipy.sparse import eye_array
from scipy.spatial.distance import cdist
from scipy.special import betainc

from torchsan.common.errors import coded
from torchsan.common.text import first_few, plural, printable, rounded
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.counting_sort import spaced_rows_of
from torchsan.data.holding.rows import offsets_of
from torchsan.data.holding.transforms import undo
from torchsan.inference.posterior.predictive import NEW
from torchsan.inference.runtime.devices import Placement
from torchsan.kernels.family import Family
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.cuts import GroupCut
from torchsan.metaclusters.geometry import typical_rows
from torchsan.metaclusters.kinds import place_groups
from torchsan.results.counting import cross_table
from torchsan.results.gaps import ExpectedCounts
from torchsan.results.result import FitResult, cached_across_cuts, cached_for_the_cut
from torchsan.results.rows import Reference
from torchsan.results.summaries.similarity import group_points
from torchsan.results.summaries.traits import Traits, members_of, traits_of

SAMPLED_ROWS = 40_000  # shared among a sampler's draws
FEWEST_SCORED = 2000
ROWS_TO_JUDGE = 10  # a group or a spread needs so many
RESCORED_ROWS = 1000  # of a group that may have changed its kind
TAIL = 0.01  # at most this share of the fitted rows is unlikely
MANY = 0.1  # of a group's rows
LEAST_MARGIN = 2  # nats below that tail
BOUND_MARGIN = 3  # nats below the bound for rows with gaps
TOO_NARROW = 0.05  # of the least standard deviation that any fitted group or population has
FALSE_ALARMS = 0.001  # for a whole table
ADVICE = "Check that the units, the transforms and the order of the columns are those of the fit."


def _every_nth(n_rows: int, most: int) -> np.ndarray:
    return np.arange(0, n_rows, math.ceil(n_rows / most))


def compared_rows(data: GroupedData) -> np.ndarray:
    """Those whose values `far_from_the_fit` reads."""
    return _every_nth(data.n_rows, SAMPLED_ROWS)


def sample_log_densities(fit: FitResult, data: GroupedData, groups: np.ndarray) -> np.ndarray:
    """Log-densities of a sample of admitted rows. `groups` (J,) index the fit's groups."""
    most = max(SAMPLED_ROWS // len(fit.posterior.predictive()), FEWEST_SCORED)
    index = _every_nth(data.sample.n_rows, most)
    rows, present = data.sample.take(index)
    place = Placement(backend=fit.run.method.backend)
    logs = fit.posterior.score(rows, groups[data.of_sample(present)], place=place).log_density
    sizes = 1 if data.unit_sizes is None else data.unit_sizes[index]
    return np.repeat(logs / sizes, sizes)  # a unit's rows share its density


@cached_for_the_cut
def reference_of(fit: FitResult) -> Reference:
    if isinstance(fit.row_results, Reference):
        return fit.row_results
    limits = np.full((2, len(fit.feature_names)), np.nan)
    numeric = fit.diagnosis.numeric
    limits[:, numeric] = ranges_of(fit.inliers.values)[:, numeric]
    training = training_log_densities(fit)
    return Reference(
        outlier_bounds=fit.outlier_bounds,
        log_densities=np.zeros(0) if training is None else training,
        limits=limits,
        spreads=_least_spreads(fit),
        entropies=_entropies(fit),
        has_gaps=np.array(was_fitted_with_gaps(fit)),
    )


def was_fitted_with_gaps(fit: FitResult) -> bool:
    if isinstance(fit.row_results, Reference):
        return bool(fit.row_results.has_gaps)
    return bool(np.isnan(fit.sample.values).any())


def ranges_of(values: np.ndarray) -> np.ndarray:
    """(2, d): the least and greatest of each column (n, d), or NaN if it is empty."""
    return np.array([end.reduce(values, initial=np.nan) for end in (np.fmin, np.fmax)])


@cached_across_cuts
def training_log_densities(fit: FitResult) -> np.ndarray | None:
    """Of some fitted rows: the fit's sample, unless the kernel needs columns that it lacks."""
    if fit.rows.log_densities is not None:
        return np.array(fit.rows.log_densities)
    if not fit.diagnosis.reads_sample:
        return None
    order = np.argsort(fit.sample.groups, kind="stable")
    groups, sizes = np.unique(fit.sample.groups, return_counts=True)
    values, extras = typical_rows(fit.posterior.family, fit.sample.values[order])
    rows = GroupedData.from_fields(
        values=values,
        extras=extras,
        offsets=offsets_of(sizes),
        group_names=fit.groups.names.gather(groups),
        feature_names=fit.feature_names,
        has_gaps=bool(np.isnan(values).any()),
    )
    return sample_log_densities(fit, rows, groups)


def far_from_the_fit(
    fit: FitResult, reference: Reference, data: GroupedData, log_density: np.ndarray
) -> Iterator[str]:
    """`log_density` (N,) is in input order."""
    far = _far_groups(fit, data, log_density)
    index = compared_rows(data)
    groups = data.groups_of(index)
    values = fit.posterior.family.comparable(data.rows(index))
    if far.any():
        features = first_few(_out_of_range(fit, reference, values[far[groups]]), 4)
        cause = f"Most out of range: {features}." if features else "No one feature is out of range."
        yield coded(
            "far_from_fit",
            f"Many rows of {_named(data, far)} are far less likely than those that were fitted, "
            f"so their labels mean little. {cause} {ADVICE} If they are, this may be a new "
            "population, which an update or a new fit would find.",
        )
        return
    narrow = _too_narrow(reference, values, groups, data.n_groups)
    if names := [repr(fit.feature_names[i]) for i in np.flatnonzero(narrow.any(0))]:
        yield coded(
            "far_from_fit",
            f"The rows of {_named(data, narrow.any(1))} vary far less than any fitted group or "
            f"population in {first_few(names, 4)}. {ADVICE}",
        )


def _named(data: GroupedData, chosen: Any) -> str:
    names = [repr(printable(name, 40)) for name in data.group_names.filter(chosen)[:4]]
    count = int(chosen.sum())
    return f"{plural(count, 'group')} ({first_few(names, 4, count)})"


def unlikely_below(training: np.ndarray) -> float:
    """As far below the fitted rows' first percentile as that is below their median."""
    low, median = np.quantile(training, [TAIL, 0.5])
    return low - max(median - low, LEAST_MARGIN)


@cached_across_cuts
def _least_usual(fit: FitResult) -> float:
    return unlikely_below(reference_of(fit).log_densities)


def _far_groups(fit: FitResult, data: GroupedData, log_density: np.ndarray) -> np.ndarray:
    """(J,): whether many of a group's rows are unlikely.

    They must be too many for chance, unless most of all rows are unlikely.
    """
    reference = reference_of(fit)
    if not len(reference.log_densities):
        return np.zeros(data.n_groups, bool)
    floor: Any = _least_usual(fit)
    n_unlikely, n_rows = np.zeros((2, data.n_groups))
    for chunk in data.chunks():
        places = data.positions_of(chunk)
        filled = np.ones((chunk.stop - chunk.start, 1), bool)
        if data.has_gaps or reference.has_gaps:
            # Rows with different empty cells are not comparable, so use a bound.
            filled = ~np.isnan(data.rows(places).values)
            floor = -(filled @ reference.entropies) - BOUND_MARGIN * (1 + np.sqrt(filled.sum(1)))
        groups = data.groups_of(places)
        np.add.at(n_unlikely, groups[log_density[chunk] < floor], 1.0)
        np.add.at(n_rows, groups[filled.any(1)], 1.0)
    p = betainc(n_unlikely.clip(1), n_rows - n_unlikely + 1, TAIL)  # the binomial's upper tail
    significant = (p < FALSE_ALARMS / data.n_groups) | (2 * n_unlikely.sum() > n_rows.sum())
    return significant & (n_unlikely > MANY * n_rows)


def _entropies(fit: FitResult) -> np.ndarray:
    """(d,): each feature's maximum entropy. The sum bounds a row's expected −log-density."""
    family = fit.posterior.family
    columns = (column[~np.isnan(column)] for column in fit.sample.values.T)
    variances = np.array([column.var() if len(column) else 0 for column in columns])
    entropies = normal_entropies(family, variances)
    for feature, levels in fit.feature_levels.items():
        entropies[feature] = np.log(len(levels))
    return entropies


def normal_entropies(family: Family, variances: np.ndarray) -> np.ndarray:
    """(d,): the most that features with these variances can have. A count's is widened by 1."""
    variances = variances + [family.is_discrete(i) for i in range(len(variances))]
    return np.log(2 * np.pi * np.e * np.where(variances == 0, 1, variances)) / 2


def _out_of_range(fit: FitResult, reference: Reference, values: np.ndarray) -> list[str]:
    """Numeric features that are out of range in over a tenth of the rows (n, d), worst first."""
    ranked = []
    for feature, column in enumerate(values.T):
        low, high = reference.limits[:, feature]
        outside = column[(column < low) | (column > high)]
        share = len(outside) / max(int((~np.isnan(column)).sum()), 1)
        if share > MANY:
            figures = np.array([np.median(outside), low, high])
            median, low, high = map(rounded, undo(fit.preprocessing.transforms[feature], figures))
            text = f"median {median} in {share:.0%} of the rows; fitted {low} to {high}"
            ranked.append((-share, f"{fit.feature_names[feature]!r} ({text})"))
    return [text for _, text in sorted(ranked)]


def _least_spreads(fit: FitResult) -> np.ndarray:
    """(d,): the least standard deviation in any group or population; 0 where that is unknown."""

    def least_among(traits: Traits, sets: Any) -> np.ndarray:
        enough = sets @ traits.moments[0] >= ROWS_TO_JUDGE
        return np.where(enough, traits.mixed(sets)[1], np.inf).min(0)

    traits = traits_of(fit, "groups")
    traits = traits._replace(moments=np.array(traits.moments[:, :SAMPLED_ROWS]))
    least = np.minimum(
        least_among(traits, eye_array(traits.moments.shape[1])),
        least_among(traits_of(fit, "obs"), members_of(fit, "obs")),
    )
    known = traits.numeric & np.isfinite(least)
    spreads = np.zeros(len(fit.feature_names))
    spreads[traits.features[known]] = least[known]
    return spreads


def _too_narrow(
    reference: Reference, values: np.ndarray, groups: np.ndarray, n_groups: int
) -> np.ndarray:
    """(J, d): where the groups' rows (m, d) are on too small a scale, which a density may miss.

    If the groups are too small to judge, their rows are judged together.
    """
    narrow = np.zeros((n_groups, values.shape[1]), bool)
    centred = np.nan_to_num(values - reference.outlier_bounds.centre)
    together = np.ones((1, len(groups)))
    for sets in [together] if n_groups == 1 else [membership(groups, n_groups).T, together]:
        n_cells = (sets @ ~np.isnan(values)).clip(1)
        variances = (sets @ centred**2 / n_cells - (sets @ centred / n_cells) ** 2).clip(0)
        narrow |= (n_cells >= 2 * ROWS_TO_JUDGE) & (
            variances < (TOO_NARROW * reference.spreads) ** 2
        )
    return narrow


def centre_distances(kinds: GroupCut) -> np.ndarray:
    """(k, k), with infinity between a kind and itself."""
    return cdist(kinds.centres, kinds.centres) + np.diag(np.full(len(kinds), np.inf))


def changed_kinds(
    fit: FitResult,
    data: GroupedData,
    fitted: np.ndarray,
    counts: np.ndarray,
    now: np.ndarray,
) -> np.ndarray:
    """The known groups whose new `counts` (J, L) and points `now` are surely another kind's."""
    cut = fit.cuts.groups
    known = np.flatnonzero((fitted != NEW) & (data.group_sizes >= ROWS_TO_JUDGE))
    if len(cut) == 1 or not len(known):
        return known[:0]
    between = centre_distances(cut)
    kinds = cut.labels[fitted]
    before = group_points(fit)[fitted]
    # These counts lean toward the fitted kind, whose weights made them. So look again at any
    # group that has moved at all far.
    moved = np.linalg.norm(now - before, axis=1) > between.min(1)[kinds] / 4
    groups = known[moved[known]]
    if not len(groups):
        return groups
    points = now[groups]
    counts = counts[groups]
    if not cut.by_pieces:
        leaning = counts
        counts = _counts_as_new(fit, data, groups)
        cut.by_shares(points)[:] += place_groups(counts, cut.blur) - place_groups(leaning, cut.blur)
    # The question is where this group lies, so only its sampling noise counts.
    probabilities = cut.chances(points, counts.sum(1), cut.spread * [0, 1])
    unlikely = probabilities[np.arange(len(groups)), kinds[groups]] < FALSE_ALARMS / len(known)
    # One that was always near the border has not changed.
    halfway = between[kinds[groups], probabilities.argmax(1)] / 2
    return groups[unlikely & (np.linalg.norm(points - before[groups], axis=1) > halfway)]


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
        f"judged by themselves: {first_few(changes, 4, len(names))}.",
    )


def _counts_as_new(fit: FitResult, data: GroupedData, groups: np.ndarray) -> np.ndarray:
    """(len(groups), L): atom counts of a sample of their rows, scored as if the groups were new."""
    rows, _ = data.take(spaced_rows_of(data, groups, RESCORED_ROWS))
    expected = ExpectedCounts(rows, fit.n_obs_clusters)
    scores = fit.posterior.score(rows, np.full(len(groups), NEW), expected.record)
    if data.has_gaps:
        return expected.sums
    return cross_table(rows.chunk_groups(slice(None)), scores.rows.clusters, expected.sums.shape)
