"""Populations from known labels: a discriminant analysis that the unlabelled rows help to fit.

Each label gets one normal, or one for each separate hill of its rows. Freer shapes follow the
labelled samples more closely, and other samples less well.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import pdtr

from torchsan.common.kmeans import kmeans_labels
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.dips import join_unless_dipped
from torchsan.metaclusters.smooth import (
    BORROWED_ROWS,
    LEAST_VARIANCE,
    Pieces,
    Points,
    indicators,
    likeliest,
)

MOST_HILLS, ROWS_A_HILL = 4, 30
# A covariance is this much the pooled one, as in Friedman's (1989) regularised discriminant
# analysis. This share of the mean variance is then added to its diagonal.
POOLED_SHAPE, ROUND_SHAPE = 0.5, 0.05
STEPS = 3  # of EM. With more, the normals follow the density instead of the labels
# Rows resemble no label if they have under this share of the labels that they should, and chance
# would leave so few less often than this.
FEW_LABELS, BY_CHANCE = 0.4, 0.005
UNLABELLED = -1


class Clusters(NamedTuple):
    """What a fit without the labels found: M pieces, each within one population."""

    of_row: np.ndarray  # (n,): the piece of each row of the sample
    of_piece: np.ndarray  # (M,): each piece's population
    labelled: np.ndarray  # (labels, M): how many of all its rows have each label
    tree: list[np.ndarray]  # coarser and finer cuts of the pieces, each (M,)


def discriminant(
    known: Points,
    labels: np.ndarray,
    sample: Points,
    rates: np.ndarray,
    clusters: Clusters,
    rng: np.random.Generator,
) -> tuple[Pieces, np.ndarray]:
    """Normals and their populations: first the labels', and then any that resemble no label.

    `known` are labelled rows with their `labels` (m,), and `sample` is a random one of all rows.
    `rates` (n,) is the share of labelled rows in the group of each.
    """
    hills, of_hill = _hills(known, labels, rng)
    # Few rows cannot show a shape in many dimensions, so the start is rounder.
    roundness = ROUND_SHAPE + known.values.shape[1] / len(labels)
    start = _normals(known, indicators(hills), roundness)
    claims = of_hill[likeliest(start.scorer(), sample.values)]
    novel = _novel_pieces(claims, rates, clusters)
    new = np.full(len(claims), UNLABELLED)
    if (inside := novel[clusters.of_row]).any():
        new[inside] = _new_populations(
            sample.take(inside, sample.weights[inside]), clusters, inside
        )
    n_new, n_hills = new.max() + 1, len(of_hill)
    of_piece = np.r_[of_hill, of_hill.max() + 1 + np.arange(n_new)]
    # In all, the sample counts for no more than the labelled rows do.
    weight = min(1, len(labels) / len(claims))
    weights = np.r_[known.weights / known.weights.mean(), weight * sample.weights]
    both = sample._replace(values=np.vstack([known.values, sample.values]), weights=weights)
    fixed = np.pad(indicators(hills), ((0, n_new), (0, 0)))
    xi = np.pad(_chances(start, sample), ((0, n_new), (0, 0)))
    xi[:, inside] = np.eye(len(of_piece))[:, n_hills + new[inside]]
    for _ in range(STEPS):
        pieces = _normals(both, np.hstack([fixed, xi]), ROUND_SHAPE)
        pieces = pieces._replace(sizes=xi.sum(1) + 1)  # the labelled rows need not be typical
        xi = _chances(pieces, sample)
    kept = (np.arange(len(xi)) < n_hills) | (np.bincount(xi.argmax(0), minlength=len(xi)) > 1)
    return Pieces(*(x[kept] for x in pieces)), np.unique(of_piece[kept], return_inverse=True)[1]


def _hills(
    known: Points, labels: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's hill (m,), and each hill's label."""
    hills = np.zeros(len(labels), int)
    of_hill: list[int] = []
    for label in range(labels.max() + 1):
        own = known.take(rows := labels == label, known.weights[labels == label])
        parts = np.zeros(len(own.values), int)
        if (k := min(MOST_HILLS, len(parts) // ROWS_A_HILL)) > 1:
            parts = join_unless_dipped(own, kmeans_labels(own.values, k, rng))
        hills[rows] = len(of_hill) + parts
        of_hill += [label] * (parts.max() + 1)
    return hills, np.array(of_hill)


def _novel_pieces(claims: np.ndarray, rates: np.ndarray, clusters: Clusters) -> np.ndarray:
    """(M,): which pieces resemble no label, given the label that `claims` (n,) each row.

    They make up a population with no labelled row, or a branch of the tree with far too few.
    """
    found, labelled = clusters.labelled.sum(0), clusters.labelled.sum(1)
    rates = rates * labelled.sum() / rates.sum()
    # A user who labels ten rows of each population has labelled the large ones at a lower rate. So
    # a label sets the rate in the population that holds most of it, unless it is a rare label.
    homes = 2 * clusters.labelled @ membership(clusters.of_piece) > labelled[:, None]
    homes &= 2 * labelled[:, None] >= labelled.mean()
    own_rates = labelled / np.bincount(claims, rates, len(labelled)).clip(1e-300)
    rates *= np.where(homes[claims, clusters.of_piece[clusters.of_row]], own_rates[claims], 1)
    due = np.bincount(clusters.of_row, rates, len(found))

    def totals(sets: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(sets, values)[sets]

    def too_few(sets: np.ndarray) -> np.ndarray:
        own, own_due = totals(sets, found), totals(sets, due)
        return (own < FEW_LABELS * own_due) & (pdtr(own, own_due) < BY_CHANCE)

    in_bare_branch = np.any([too_few(sets) for sets in clusters.tree], 0)
    return (in_bare_branch & (found < FEW_LABELS * due)) | (totals(clusters.of_piece, found) == 0)


def _new_populations(points: Points, clusters: Clusters, inside: np.ndarray) -> np.ndarray:
    """Labels from 0 for the sample's rows that are `inside` the novel pieces."""
    pieces = clusters.of_row[inside]
    hills = join_unless_dipped(points, np.unique(pieces, return_inverse=True)[1])
    return np.unique([clusters.of_piece[pieces], hills], axis=1, return_inverse=True)[1].ravel()


def _chances(pieces: Pieces, points: Points) -> np.ndarray:
    likeliest(
        pieces.scorer(), points.values, xi := np.empty((len(pieces.sizes), len(points.values)))
    )
    return xi


def _normals(points: Points, xi: np.ndarray, roundness: float) -> Pieces:
    """The M step, for rows with these probabilities (M, n)."""
    values, r = points.values.astype(float), points.values.shape[1]
    sizes = (weights := xi * points.weights).sum(1) + 1e-9
    means = weights @ values / sizes[:, None]
    scatters = np.array([values.T * own @ values for own in weights])
    scatters -= sizes[:, None, None] * means[:, :, None] * means[:, None]
    pooled, borrowed = scatters.sum(0) / sizes.sum(), BORROWED_ROWS * r
    rows = xi.sum(1)[:, None, None]
    own = (rows * scatters / sizes[:, None, None] + borrowed * pooled) / (rows + borrowed)
    floor = (roundness * np.trace(pooled) / r + LEAST_VARIANCE) * np.eye(r) + points.least_variance
    return Pieces(sizes, means, own + POOLED_SHAPE * (pooled - own) + floor)
