"""How alike groups are, and which groups and rows fit the rest least."""

import math

import numpy as np
import polars as pl
import torch
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

from torchsan.common.errors import InputError, suggest
from torchsan.common.floors import TINY
from torchsan.data.holding.rows import slices
from torchsan.data.holding.transforms import undo
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.posterior.mixture import ClusteredWeights
from torchsan.metaclusters.checks import BLOCK_GROUPS
from torchsan.metaclusters.geometry import typical_rows
from torchsan.results.result import FitResult, cached_across_cuts
from torchsan.results.summaries.disclosure import distinct_sample_rows

LARGEST_MATRIX = 20_000  # groups
FAR = 2.5  # times the usual distance
SMALLEST_ATOM = 5  # rows. Smaller ones are ignored: an outlier is likely under its own atom
SCORED_AT_ONCE = 1 << 13


def _coclustering(posterior: Posterior, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The probability that each group in `rows` shares a group cluster with each in `columns`."""
    left = torch.tensor(rows)
    right = torch.tensor(columns)
    total = torch.zeros(len(rows), len(columns), dtype=torch.float64)
    for mixture in posterior.mixtures:
        weights = mixture.weights
        assert isinstance(weights, ClusteredWeights)
        total.addmm_(weights.rho(left), weights.rho(right).T, alpha=1 / len(posterior.mixtures))
    return total.clamp_(max=1).masked_fill_(left[:, None] == right, 1).numpy()


def _hellinger(counts: np.ndarray, group: int) -> np.ndarray:
    """Each group's distance (0 to 1) from one group, by their shares of the atoms (J, L)."""
    roots = np.sqrt(counts / counts.sum(1, keepdims=True))
    return np.sqrt(np.clip(1 - roots @ roots[group], 0, 1))


@cached_across_cuts
def group_points(fit: FitResult) -> np.ndarray:
    """(J, L + r): where the groups lie among the kinds, net of any batches."""
    cut = fit.cuts.groups
    by_means = cut.means.points if cut.means else None
    return cut.points(fit.compared_counts, by_means, fit.preprocessing.group_batches)


def group_embedding(fit: FitResult) -> np.ndarray:
    """(J, L): points whose distances are those of the groups' distributions."""
    return fit.cuts.groups.by_shares(group_points(fit))


def coclustering(fit: FitResult, groups: object) -> np.ndarray:
    fit.clusters_or_refuse()
    index = _matrix_index(fit, groups)
    return _coclustering(fit.posterior, index, index)


def group_distances(fit: FitResult, groups: object) -> np.ndarray:
    points = group_embedding(fit)[_matrix_index(fit, groups)]
    return cdist(points, points)


def _matrix_index(fit: FitResult, groups: object) -> np.ndarray:
    index = fit.groups.index_of(groups)
    if len(index) > LARGEST_MATRIX:
        raise InputError(f"A matrix of {len(index):,} groups is too large. Name some of them.")
    return index


def similar_groups(fit: FitResult, group: object, n: int, by: str) -> pl.DataFrame:
    index = fit.groups.index_of([group])
    distance = _hellinger(fit.groups.effective_atom_counts, index[0])
    blurred = cdist(group_embedding(fit)[index], group_embedding(fit))[0]
    together = None
    rank = np.zeros(fit.n_groups)
    if fit.posterior.clustered:
        together = _coclustering(fit.posterior, index, np.arange(fit.n_groups))[0]
        rank = -together.round(2)
    sort_keys = {"cluster": (distance, rank), "distribution": (blurred,)}
    if by not in sort_keys:
        raise InputError(f"by={by!r} cannot be used. {suggest(by, sort_keys)}")
    order = np.lexsort(sort_keys[by])
    table = fit.group_table()["group", "group_cluster"].with_columns(
        same_cluster_probability=together,
        distance=distance,
        group_metacluster=fit.group_metaclusters,
        distribution_distance=blurred,
    )
    return fit.with_names(table[order[order != index[0]][:n]])


def distances_to_kinds(fit: FitResult) -> np.ndarray:
    """(J,): each group's distance from the centre of its kind."""
    cut = fit.cuts.groups
    points = group_points(fit)
    squares = np.empty(len(points))
    for part in slices(len(points), BLOCK_GROUPS):
        apart = points[part] - cut.centres[cut.labels[part]]
        squares[part] = np.einsum("ij,ij->i", apart, apart)
    return np.sqrt(squares)


def typical_members(fit: FitResult, kinds: int, count: int) -> list[np.ndarray]:
    """For each of the first kinds, the groups nearest its centre."""
    distances = np.where(fit.groups.blank, np.inf, distances_to_kinds(fit))
    members = []
    for kind in range(min(kinds, fit.n_group_metaclusters)):
        inside = np.flatnonzero(fit.cuts.groups.labels == kind)
        members.append(inside[np.argsort(distances[inside], kind="stable")[:count]])
    return members


def odd_groups(fit: FitResult) -> pl.DataFrame:
    """Groups that are far from their kind's centre for their size, or alone in it; worst first.

    The usual squared distance is a + b / rows, fitted twice so that the far ones do not set it.
    """
    kinds = fit.cuts.groups.labels
    distances = distances_to_kinds(fit)
    n_members = np.bincount(kinds)[kinds]
    squares = distances**2 * n_members / (n_members - 1).clip(1)  # a group pulls its centre closer
    usual = np.ones(fit.n_groups)
    if (n_members > 1).any():
        design = np.column_stack([np.ones(fit.n_groups), 1 / fit.groups.effective_sizes])
        usual *= np.quantile(squares[n_members > 1], 0.75)
        for _ in range(2):
            ordinary = (n_members > 1) & (squares <= FAR**2 * usual)
            usual = design @ nnls(design[ordinary], squares[ordinary])[0]
            usual = usual.clip(0.01 / fit.groups.effective_sizes)  # one row's difference is not odd
    alone = (n_members == 1) & (2 * (n_members == 1).sum() < fit.n_groups)
    ratios = np.sqrt(squares / usual)
    odd = np.flatnonzero((ratios > FAR) | alone)
    return pl.DataFrame(
        {
            "group": fit.groups.names.gather(odd),
            "n_rows": fit.groups.sizes[odd],
            "group_metacluster": kinds[odd],
            "distance": distances[odd],
            "times_usual": pl.Series(np.where(alone, np.nan, ratios)[odd], nan_to_null=True),
        }
    ).sort("times_usual", descending=True, maintain_order=True)


@cached_across_cuts
def outlying_rows(fit: FitResult) -> pl.DataFrame:
    """The sample's rows, the least likely first, under the mixture of all groups.

    `feature` is the one that lies farthest from its mean, in standard deviations.
    """
    mixture = fit.posterior.predictive()[0]
    values, groups, _ = fit.sample
    weights = mixture.weights.of_groups(torch.from_numpy(np.array(groups))).mean(0)
    small = weights * fit.n_rows < SMALLEST_ATOM
    if not small.all():
        weights = weights.masked_fill(small, 0)
    parts = []
    for part in np.array_split(values, math.ceil(len(values) / SCORED_AT_ONCE)):
        densities, scale = mixture.densities(typical_rows(mixture.family, part))
        parts.append(((weights @ densities).clamp(min=TINY).log() + scale).numpy())
    log_density = np.concatenate(parts)
    feature = _strangest_features(values)
    value = values[np.arange(len(values)), feature]
    for i in np.unique(feature):
        value[feature == i] = undo(fit.preprocessing.transforms[i], value[feature == i])
    table = {
        "row": np.array(fit.rows.numbers[fit.rows.sample_places]),
        "group": fit.groups.names.gather(groups),
        "below_typical": np.median(log_density) - log_density,
        "feature": pl.Series(fit.feature_names).gather(feature),
        "value": value,
    }
    distinct = pl.DataFrame(table).filter(distinct_sample_rows(fit))
    return distinct.sort("below_typical", descending=True, maintain_order=True)


def _strangest_features(values: np.ndarray) -> np.ndarray:
    table = pl.DataFrame(values, orient="row").fill_nan(None)
    apart = (pl.all() - pl.all().mean()).abs() / pl.all().std()
    return np.nan_to_num(table.select(apart).to_numpy()).argmax(1)
