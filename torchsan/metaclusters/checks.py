"""Tests of whether groups vary more than the model allows, and the rule that marks stray rows."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from torchsan.common.floors import TINY
from torchsan.data.holding.rows import Rows, slices
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.posterior.predictive import responsibilities
from torchsan.kernels.family import Family
from torchsan.metaclusters.geometry import typical_rows

BLOCK_GROUPS = 1 << 14  # at a time, so that temporary tables stay small
TESTED_ROWS = 20_000  # enough to show a shift of a tenth of an atom's width
TESTED_FEATURES = 16
BULK = 0.05, 0.95  # the quantiles of a feature between which its bulk lies
IN_QUARTILES = 2.44  # the width of a normal's bulk, over the distance between its quartiles
REACH = 1.5  # in widths of the bulk: five standard deviations of a normal feature
# Far rows are a population, not strays, if this number and share of rows lie within REACH of one.
FEWEST_FAR_ROWS = 5
LEAST_CROWD_SHARE = 0.0005
MOST_FAR_ROWS = 500


class Excess(NamedTuple):
    """How much more the groups vary than the model allows (`size`), and its z-score."""

    size: float
    score: float

    def exceeds(self, least: "Excess") -> bool:
        """Any model is wrong given enough rows, so the excess must be significant and large."""
        return self.score > least.score and self.size > least.size


def shift_between_groups(posterior: Posterior, values: np.ndarray, groups: np.ndarray) -> Excess:
    """The sd of an atom's position from group to group, in the atom's own standard deviations.

    Under the model, ξ × (y − the atom's mean) has mean zero in every group, and so has its product
    over two rows of one group. `values` (m, d) and `groups` (m,) are a sample of the rows.
    """
    chosen = np.argsort(groups, kind="stable")[:: -(-len(groups) // TESTED_ROWS)]
    values = values[chosen]
    groups = groups[chosen]
    mixture = posterior.mixtures[0]
    by_atom = responsibilities(mixture, typical_rows(mixture.family, values), groups)
    points = _with_gaps(mixture.family, values)
    points = points[:, :: -(-points.shape[1] // TESTED_FEATURES)]
    seen = ~np.isnan(points)
    by_group = membership(np.unique(groups, return_inverse=True)[1]).T
    products = variance = pairs = 0.0
    for xi in by_atom.numpy():
        if xi.sum() < 2:
            continue
        # An empty cell is put at the atom's mean, where it shows no shift.
        residuals = np.nan_to_num(points - xi @ np.nan_to_num(points) / (xi @ seen).clip(TINY))
        spread, axes = np.linalg.eigh(residuals.T * xi @ residuals / xi.sum())
        wide = spread > 1e-9 * spread[-1]
        terms = residuals @ (axes[:, wide] / np.sqrt(spread[wide])) * xi[:, None]
        products += _over_pairs(by_group, terms)
        variance += 2 * _over_pairs(by_group, terms**2)
        pairs += _over_pairs(by_group, xi) * wide.sum()
    if min(pairs, variance) <= 0:
        return Excess(0.0, 0.0)
    return Excess(float(np.sqrt(max(products, 0) / pairs)), float(products / np.sqrt(variance)))


def _with_gaps(family: Family, values: np.ndarray) -> np.ndarray:
    """The rows' coordinates (n, c), NaN at empty cells, also those of categories."""

    def coordinates(values: np.ndarray) -> np.ndarray:
        return family.coordinates(family.encode(typical_rows(family, values))).T.numpy()

    points = coordinates(values)
    empty = np.isnan(values)
    for feature in np.flatnonzero(empty.any(0)).tolist():
        levels = family.levels_of(feature)
        if levels is not None:
            probes = np.ones((len(levels), values.shape[1]))
            probes[:, feature] = levels
            points[np.ix_(empty[:, feature], np.ptp(coordinates(probes), axis=0) > 0)] = np.nan
    return points


def scatter_within_clusters(counts: np.ndarray, clusters: np.ndarray) -> Excess:
    """Overdispersion of the counts (J, M) within group clusters: Pearson's χ² / its mean − 1.

    Of three or more group clusters the worst is left out: it may be two that the fit has merged.
    """
    totals = membership(clusters).T @ counts
    shares = totals / totals.sum(1, keepdims=True)
    terms, means = np.zeros((2, len(totals)))
    for part in slices(len(counts), BLOCK_GROUPS):
        own = clusters[part]
        rows = counts[part].sum(1, keepdims=True)
        expected = rows * shares[own]
        usual = expected >= 1  # a rarer cell's term is mostly noise
        cells = np.where(usual, (counts[part] - expected) ** 2 / expected.clip(1), 0)
        # A term's mean is under 1, since the expected counts were estimated from the same data.
        cell_means = usual * (1 - expected / rows) * (1 - rows / totals.sum(1)[own, None])
        terms += np.bincount(own, cells.sum(1), len(totals))
        means += np.bincount(own, cell_means.sum(1), len(totals))
    kept = np.argsort(terms - means)[: -1 if len(terms) > 2 else None]
    dof = means[kept].sum()
    if dof < 1:
        return Excess(0.0, 0.0)
    excess = terms[kept].sum() / dof - 1
    return Excess(float(excess), float(excess * np.sqrt(dof / 2)))


def means_differ(values: np.ndarray, groups: np.ndarray, rows: np.ndarray) -> Excess:
    """Whether the groups' means differ in a sample of rows (m, d): χ² / its mean − 1.

    `rows` (J,) caps each group's effective sample size.
    """
    scores = np.nan_to_num((values - np.nanmean(values, 0)) / np.nanstd(values, 0).clip(TINY))
    present, groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    squares = np.square(membership(groups).T @ scores / sizes[:, None]).sum(1)
    dof = max(len(present) - 1, 1) * values.shape[1]
    excess = squares @ np.minimum(sizes, rows[present].clip(1)) / dof - 1
    return Excess(float(excess), float(excess * np.sqrt(dof / 2)))


def membership(labels: np.ndarray, n_classes: int | None = None) -> sparse.csr_array:
    """(n, classes): 1 where an item has the class."""
    shape = None if n_classes is None else (len(labels), n_classes)
    return sparse.csr_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)), shape)


def _over_pairs(by_group: sparse.sparray, terms: np.ndarray) -> float:
    """The sum of the products of two different rows of one group."""
    return float(np.square(by_group @ terms).sum() - np.square(terms).sum())


class OutlierBounds(NamedTuple):
    """A row is a stray if it is out of reach of the bulk, and of every far population."""

    centre: np.ndarray  # (d,): of the bulk
    width: np.ndarray  # (d,): infinite for a feature that cannot make a stray
    far_rows: np.ndarray  # (m, d): some rows of the far populations, in widths from the centre

    @classmethod
    def around(cls, values: np.ndarray, numeric: list[int]) -> Self:
        """From a sample of the rows (n, d), of which only the `numeric` features count."""
        centre = np.zeros(values.shape[1])
        width = np.full(values.shape[1], np.inf)
        for feature in numeric:
            column = values[~np.isnan(values[:, feature]), feature]
            if not len(column):
                continue
            low, high = np.quantile(column, BULK)
            centre[feature] = (low + high) / 2
            extent = high - low
            distinct = np.unique(column)
            if 2 * len(distinct) < len(column):  # the distinct values then show the scale better
                extent = max(extent, IN_QUARTILES * np.ptp(np.quantile(distinct, [0.25, 0.75])))
            width[feature] = extent or np.inf
        _, far = cls(centre, width, values[:0])._beyond_the_bulk(values)
        some = far[:: 1 + len(far) // MOST_FAR_ROWS]
        neighbours = KDTree(far).query_ball_point(some, REACH, p=np.inf, return_length=True)
        in_a_crowd = neighbours >= max(FEWEST_FAR_ROWS, LEAST_CROWD_SHARE * len(values))
        return cls(centre, width, some[in_a_crowd])

    def strays(self, values: np.ndarray) -> np.ndarray:
        """(n,): whether each of the rows (n, d) is a stray."""
        outside, far = self._beyond_the_bulk(values)
        if len(far) and len(self.far_rows):
            outside[outside] = KDTree(self.far_rows).query(far, p=np.inf)[0] > REACH
        return outside

    def with_crowds(self, values: np.ndarray) -> Self:
        """So that these rows (m, d) of rare populations are no strays."""
        return self._replace(far_rows=np.vstack([self.far_rows, self._beyond_the_bulk(values)[1]]))

    def clipped(self, values: np.ndarray) -> np.ndarray:
        """Rows (n, d), drawn in to the range of all that are not strays."""
        reach = np.abs(self.far_rows).max(0, initial=0.5) + REACH
        return values.clip(self.centre - reach * self.width, self.centre + reach * self.width)

    def strays_among(self, rows: Rows, comparable: np.ndarray) -> np.ndarray:
        """Like `strays`, for rows with extras. `comparable` is their values at typical extras.

        Scaling a count up from a low exposure magnifies its noise, so it must be far when raw too.
        """
        strays = self.strays(comparable)
        return strays & self.strays(rows.values) if rows.extras else strays

    def _beyond_the_bulk(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which rows are outside (n,), and those in widths from the centre (0 at empty cells)."""
        outside = (np.abs(values - self.centre) > (0.5 + REACH) * self.width).any(1)
        return outside, np.nan_to_num((values[outside] - self.centre) / self.width)
