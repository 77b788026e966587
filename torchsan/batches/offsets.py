"""Learning each batch's offset together with a smooth mixture that all the batches share.

Each batch has its own weights on the mixture, so a batch that merely has more of one population
gets no offset. The mixture is coarse on purpose: the fit's own 35 atoms would rather give each
batch its own copy of a population than move it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchsan.backends.interface import Span
from torchsan.common.kmeans import kmeans_labels
from torchsan.data.holding.rows import offsets_of
from torchsan.metaclusters import populations
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.dips import join_unless_dipped
from torchsan.metaclusters.geometry import Geometry, whitened
from torchsan.metaclusters.smooth import (
    ROWS_A_COMPONENT,
    Expectation,
    GaussianComponents,
    Points,
    e_step,
    fit_components,
    is_occupied,
    likeliest,
    m_step,
)

N_COMPONENTS = 8, 16  # first coarse, to bring the batches together, and then finer
OFFSET_STEPS = 8
OVER_RELAXATION = 1.5  # of the offsets' steps, since the components take up a part of each
# A batch holds a population if it has this many of its rows there, and this share of them.
FEWEST_HELD_ROWS = 5
LEAST_HELD_SHARE = 0.05


class BatchRows(NamedTuple):
    """Rows of B batches in r dimensions, sorted by batch. Every batch has some."""

    values: np.ndarray  # (n, r)
    batches: np.ndarray  # (n,)

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.batches)

    def starting_offsets(self, centre: np.ndarray) -> list[np.ndarray]:
        """Two starts (B, r) for EM: no offset, and each batch's mean less `centre`."""
        means = membership(self.batches).T @ self.values / self.sizes[:, None]
        return [np.zeros_like(means), means - centre]

    def corrected(self, offsets: np.ndarray) -> Points:
        values = (self.values - offsets[self.batches]).astype(np.float32)
        r = values.shape[1]
        return Points(values, self.batches, np.ones(len(values), np.float32), np.zeros((r, r)))

    def of_batches(self, kept: np.ndarray) -> "BatchRows":
        """Those of the batches that are `kept` (B,), numbered afresh."""
        inside = kept[self.batches]
        return BatchRows(self.values[inside], (kept.cumsum() - 1)[self.batches[inside]])


class Template(NamedTuple):
    """The mixture of M components that the batches share once their offsets are taken off."""

    pieces: GaussianComponents
    variance: float  # of a coordinate of an offset

    def e_step(
        self, rows: BatchRows, offsets: np.ndarray, counts: np.ndarray | None
    ) -> tuple[Expectation, np.ndarray]:
        """The sums and ξ (M, n). Without their `counts` (B, M), all batches weigh alike."""
        xi = np.empty((len(self.pieces.sizes), len(rows.values)))
        if counts is None:
            counts = np.zeros((len(offsets), len(xi)))
        corrected = rows.values - offsets[rows.batches]
        span = Span.whole(offsets_of(rows.sizes))
        return e_step(self.pieces, span, corrected.T, counts, xi=xi), xi

    def best_offsets(
        self, rows: BatchRows, xi: np.ndarray, prior_variance: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The offsets (B, r) by generalised least squares, and their variances (B, r)."""
        n_components, r = self.pieces.means.shape
        n_batches = rows.batches[-1] + 1
        cells = (rows.batches[:, None] * n_components + np.arange(n_components)).ravel()
        by_cell = sparse.csc_array(
            (xi.T.ravel(), cells, np.arange(len(rows.values) + 1) * n_components),
            (n_batches * n_components, len(rows.values)),
        )
        counts = by_cell.sum(1).reshape(n_batches, n_components)
        sums = (by_cell @ rows.values).reshape(n_batches, n_components, r)
        residuals = (sums - counts[..., None] * self.pieces.means).reshape(n_batches, -1)
        precisions = np.linalg.inv(self.pieces.covariances)
        prior_precision = np.eye(r) / np.reshape(prior_variance, (-1, 1, 1))
        covariances = np.linalg.inv(np.tensordot(counts, precisions, 1) + prior_precision)
        offsets = covariances @ (residuals @ precisions.reshape(-1, r))[..., None]
        return offsets[..., 0], np.einsum("bii->bi", covariances)

    def register(self, rows: BatchRows, widen: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Each batch's offset (B, r) from this fixed mixture, and its counts (B, M).

        Each batch takes the likelier of two starts. With `widen` its prior grows to its offset,
        which may be far beyond the fitted ones.
        """

        def prior_variances(offsets: np.ndarray) -> np.ndarray:
            if widen:
                return np.square(offsets).mean(1, keepdims=True).clip(self.variance)
            return np.full((len(offsets), 1), self.variance)

        results = []
        for offsets in rows.starting_offsets(self.pieces.shares @ self.pieces.means):
            sums, xi = self.e_step(rows, offsets, None)
            for _ in range(OFFSET_STEPS):
                counts = sums.counts
                offsets, _ = self.best_offsets(rows, xi, prior_variances(offsets))
                sums, xi = self.e_step(rows, offsets, counts)
            variances = prior_variances(offsets)
            penalty = (np.square(offsets) / variances + np.log(variances)).sum(1) / 2
            results.append((sums.log_likelihoods - penalty, offsets, counts))
        scores, offsets, counts = map(np.array, zip(*results, strict=True))
        likelier = scores.argmax(0), np.arange(scores.shape[1])
        return offsets[likelier], counts[likelier]


def learn_template(rows: BatchRows, rng: np.random.Generator) -> tuple[Template, np.ndarray]:
    """The template and the offsets (B, r), from the start after which the batches overlap more."""
    results = []
    for offsets in rows.starting_offsets(rows.values.mean(0)):
        for n_components in N_COMPONENTS:
            template, offsets = _fit_template(rows, offsets, n_components, rng)
        sums, _ = template.e_step(rows, offsets, None)
        results.append((sums.log_likelihoods.sum(), template, offsets))
    _, template, offsets = max(results, key=lambda result: result[0])
    return template, offsets


def _fit_template(
    rows: BatchRows, offsets: np.ndarray, n_components: int, rng: np.random.Generator
) -> tuple[Template, np.ndarray]:
    """EM for the components and the offsets in turn, from k-means."""
    points = rows.corrected(offsets)
    n_components = max(2, min(n_components, len(rows.values) // ROWS_A_COMPONENT))
    components, _, _ = fit_components(points, kmeans_labels(points.values, n_components, rng), 0)
    template = Template(components, 1.0)
    counts = None
    for _ in range(OFFSET_STEPS):
        sums, xi = template.e_step(rows, offsets, counts)
        kept = is_occupied(sums.statistics[:, 0])
        counts = sums.counts[:, kept]
        template = template._replace(pieces=m_step(sums.statistics[kept], points.least_variance))
        best, variances = template.best_offsets(rows, xi[kept], template.variance)
        step = OVER_RELAXATION * (best - offsets)
        # Moving all the batches alike would only move the components.
        offsets = offsets + step - np.average(step, 0, rows.sizes)
        template = template._replace(variance=float(np.mean(offsets**2 + variances)))
    return template, offsets


def populations_of(template: Template, rows: BatchRows, offsets: np.ndarray) -> np.ndarray:
    """Each component's population (M,): they are joined unless the rows thin out between them."""
    sizes, means, covariances = template.pieces
    points = rows.corrected(offsets)
    geometry = Geometry(sizes, *whitened(means, covariances, template.pieces.shares))
    joined = populations.automatic(populations.build_tree(geometry, sizes[None], True)).labels
    labels = joined[likeliest(template.pieces.terms(), points.values)]
    renumbered = np.zeros(joined.max() + 1, int)
    renumbered[labels] = join_unless_dipped(points, labels)
    return renumbered[joined]


def holds(counts: np.ndarray, component_populations: np.ndarray) -> np.ndarray:
    """(B, P): whether each batch holds each population, from its counts (B, M)."""
    counts = counts @ membership(component_populations)
    least = np.maximum(FEWEST_HELD_ROWS, LEAST_HELD_SHARE * counts.sum(1, keepdims=True))
    return counts >= least
