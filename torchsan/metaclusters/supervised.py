"""Populations from known labels: a discriminant analysis that the unlabelled rows help to fit.

Each label gets one normal, or one for each separate mode of its rows. Freer shapes follow the
labelled samples more closely, and other samples less well.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import pdtr

from torchsan.common.floors import TINY
from torchsan.common.kmeans import kmeans_labels
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.dips import join_unless_dipped
from torchsan.metaclusters.smooth import (
    BORROWED_ROWS,
    LEAST_VARIANCE,
    ROWS_A_COMPONENT,
    GaussianComponents,
    Points,
    indicators,
    likeliest,
)

MOST_MODES = 4
# A covariance is this much the pooled one, as in Friedman's (1989) regularised discriminant
# analysis. This share of the mean variance is then added to its diagonal.
POOLED_SHAPE = 0.5
RIDGE = 0.05
DISCRIMINANT_STEPS = 3  # of EM. With more, the normals follow the density instead of the labels
# Rows resemble no label if they have under this share of the labels that they should, and chance
# would leave so few less often than this.
FEW_LABELS = 0.4
BY_CHANCE = 0.005


class Clusters(NamedTuple):
    """What a fit without the labels observed: M components, each within one population."""

    of_row: np.ndarray  # (n,): the component of each row of the sample
    populations: np.ndarray  # (M,): each component's population
    labelled: np.ndarray  # (labels, M): how many of all its rows have each label
    tree: list[np.ndarray]  # coarser and finer cuts of the components, each (M,)


def discriminant(
    known: Points,
    labels: np.ndarray,
    sample: Points,
    rates: np.ndarray,
    clusters: Clusters,
    rng: np.random.Generator,
) -> tuple[GaussianComponents, np.ndarray]:
    """Normals and their populations: first the labels', and then any that resemble no label.

    `known` are labelled rows with their `labels` (m,), and `sample` is a random one of all rows.
    `rates` (n,) is the share of labelled rows in the group of each.
    """
    modes, mode_labels = _modes(known, labels, rng)
    # Few rows cannot show a shape in many dimensions, so the start is rounder.
    ridge = RIDGE + known.values.shape[1] / len(labels)
    start = _normals(known, indicators(modes), ridge)
    predicted = mode_labels[likeliest(start.terms(), sample.values)]
    is_novel = _novel_components(predicted, rates, clusters)[clusters.of_row]
    new = np.zeros(0, int)
    if is_novel.any():
        new = _new_populations(sample.take(is_novel, sample.weights[is_novel]), clusters, is_novel)
    n_new = new.max(initial=-1) + 1
    n_modes = len(mode_labels)
    populations = np.r_[mode_labels, mode_labels.max() + 1 + np.arange(n_new)]
    # In all, the sample counts for no more than the labelled rows do.
    weight = min(1, len(labels) / len(predicted))
    weights = np.r_[known.weights / known.weights.mean(), weight * sample.weights]
    both = sample._replace(values=np.vstack([known.values, sample.values]), weights=weights)
    fixed = np.pad(indicators(modes), ((0, n_new), (0, 0)))
    xi = np.pad(_responsibilities(start, sample), ((0, n_new), (0, 0)))
    xi[:, is_novel] = np.eye(len(populations))[:, n_modes + new]
    for _ in range(DISCRIMINANT_STEPS):
        components = _normals(both, np.hstack([fixed, xi]), RIDGE)
        components = components._replace(
            sizes=xi.sum(1) + 1
        )  # the labelled rows need not be typical
        xi = _responsibilities(components, sample)
    kept = (np.arange(len(xi)) < n_modes) | (np.bincount(xi.argmax(0), minlength=len(xi)) > 1)
    return components.take(kept), np.unique(populations[kept], return_inverse=True)[1]


def _modes(
    known: Points, labels: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mode (m,), and each mode's label."""
    modes = np.zeros(len(labels), int)
    mode_labels: list[int] = []
    for label in range(labels.max() + 1):
        rows = labels == label
        points = known.take(rows, known.weights[rows])
        parts = np.zeros(len(points.values), int)
        k = min(MOST_MODES, len(parts) // ROWS_A_COMPONENT)
        if k > 1:
            parts = join_unless_dipped(points, kmeans_labels(points.values, k, rng))
        modes[rows] = len(mode_labels) + parts
        mode_labels += [label] * (parts.max() + 1)
    return modes, np.array(mode_labels)


def _novel_components(predicted: np.ndarray, rates: np.ndarray, clusters: Clusters) -> np.ndarray:
    """(M,): which components resemble no label, given each row's `predicted` label (n,).

    They make up a population with no labelled row, or a branch of the tree with far too few.
    """
    observed = clusters.labelled.sum(0)
    labelled = clusters.labelled.sum(1)
    rates = rates * labelled.sum() / rates.sum()
    # A user who labels ten rows of each population has labelled the large ones at a lower rate. So
    # a label sets the rate in the population that holds most of it, unless it is a rare label.
    homes = 2 * clusters.labelled @ membership(clusters.populations) > labelled[:, None]
    homes &= 2 * labelled[:, None] >= labelled.mean()
    label_rates = labelled / np.bincount(predicted, rates, len(labelled)).clip(TINY)
    rates *= np.where(
        homes[predicted, clusters.populations[clusters.of_row]], label_rates[predicted], 1
    )
    expected = np.bincount(clusters.of_row, rates, len(observed))

    def totals(sets: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(sets, values)[sets]

    def too_few(sets: np.ndarray) -> np.ndarray:
        count = totals(sets, observed)
        mean = totals(sets, expected)
        return (count < FEW_LABELS * mean) & (pdtr(count, mean) < BY_CHANCE)

    in_bare_branch = np.any([too_few(sets) for sets in clusters.tree], 0)
    in_bare_population = totals(clusters.populations, observed) == 0
    return (in_bare_branch & (observed < FEW_LABELS * expected)) | in_bare_population


def _new_populations(points: Points, clusters: Clusters, inside: np.ndarray) -> np.ndarray:
    """Labels from 0 for the sample's rows that are `inside` the novel components."""
    components = clusters.of_row[inside]
    modes = join_unless_dipped(points, np.unique(components, return_inverse=True)[1])
    return np.unique([clusters.populations[components], modes], axis=1, return_inverse=True)[
        1
    ].ravel()


def _responsibilities(components: GaussianComponents, points: Points) -> np.ndarray:
    xi = np.empty((len(components.sizes), len(points.values)))
    likeliest(components.terms(), points.values, xi)
    return xi


def _normals(points: Points, xi: np.ndarray, ridge: float) -> GaussianComponents:
    """The M step, for rows with these probabilities (M, n)."""
    values = points.values.astype(float)
    r = values.shape[1]
    weights = xi * points.weights
    sizes = weights.sum(1) + 1e-9
    means = weights @ values / sizes[:, None]
    scatters = np.array([values.T * row @ values for row in weights])
    scatters -= sizes[:, None, None] * means[:, :, None] * means[:, None]
    pooled = scatters.sum(0) / sizes.sum()
    borrowed = BORROWED_ROWS * r
    rows = xi.sum(1)[:, None, None]
    shapes = (rows * scatters / sizes[:, None, None] + borrowed * pooled) / (rows + borrowed)
    floor = (ridge * np.trace(pooled) / r + LEAST_VARIANCE) * np.eye(r) + points.least_variance
    return GaussianComponents(sizes, means, shapes + POOLED_SHAPE * (pooled - shapes) + floor)
