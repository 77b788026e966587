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
    Expectation,
    Pieces,
    Points,
    e_step,
    fit_pieces,
    likeliest,
    pieces_of,
)

N_PIECES = 8, 16  # first coarse, to bring the batches together, and then finer
ROWS_A_PIECE = 30
STEPS = 8
STRIDE = 1.5  # EM's steps are lengthened, since the pieces take up a part of each
# A batch holds a population if it has this many of its rows there, and this share of them.
FEWEST_ROWS, LEAST_SHARE = 5, 0.05


class Rows(NamedTuple):
    """Rows of B batches in r dimensions, sorted by batch. Every batch has some."""

    values: np.ndarray  # (n, r)
    batches: np.ndarray  # (n,)

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.batches)

    def means(self) -> np.ndarray:
        return membership(self.batches).T @ self.values / self.sizes[:, None]

    def points(self, offsets: np.ndarray) -> Points:
        values, r = (self.values - offsets[self.batches]).astype(np.float32), offsets.shape[1]
        return Points(values, self.batches, np.ones(len(values), np.float32), np.zeros((r, r)))

    def of(self, kept: np.ndarray) -> "Rows":
        """Those of the batches that are `kept` (B,), numbered afresh."""
        inside = kept[self.batches]
        return Rows(self.values[inside], (kept.cumsum() - 1)[self.batches[inside]])


class Template(NamedTuple):
    """The mixture that the batches share once their offsets are taken off."""

    pieces: Pieces
    variance: float  # of a coordinate of an offset

    @property
    def shares(self) -> np.ndarray:
        return self.pieces.shares

    def assign(
        self, rows: Rows, offsets: np.ndarray, counts: np.ndarray, xi: np.ndarray | None = None
    ) -> Expectation:
        """The E step, with weights from each batch's `counts` (B, M)."""
        corrected = rows.values - offsets[rows.batches]
        return e_step(self.pieces, Span.whole(offsets_of(rows.sizes)), corrected.T, counts, xi=xi)

    def best_offsets(
        self, rows: Rows, xi: np.ndarray, variances: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """By generalised least squares under their prior (B, r); and their variances (B, r).

        `variances` (B,) gives each batch a prior of its own.
        """
        prior = self.variance if variances is None else variances[:, None, None]
        (n_pieces, r), n_batches = self.pieces.means.shape, rows.batches[-1] + 1
        cells = (rows.batches[:, None] * n_pieces + np.arange(n_pieces)).ravel()
        by_cell = sparse.csc_array(
            (xi.T.ravel(), cells, np.arange(len(rows.values) + 1) * n_pieces),
            (n_batches * n_pieces, len(rows.values)),
        )
        counts = by_cell.sum(1).reshape(n_batches, n_pieces)
        sums = (by_cell @ rows.values).reshape(n_batches, n_pieces, r)
        precisions = np.linalg.inv(self.pieces.covariances)
        pulls = (sums - counts[..., None] * self.pieces.means).reshape(n_batches, -1)
        information = np.tensordot(counts, precisions, 1) + np.eye(r) / prior
        doubts = np.linalg.inv(information)
        offsets = doubts @ (pulls @ precisions.reshape(-1, r))[..., None]
        return offsets[..., 0], np.einsum("bii->bi", doubts)

    def register(self, rows: Rows, widen: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Each batch's offset (B, r) from this fixed mixture, and its counts (B, M) of the pieces.

        EM starts once from no offset and once from the batch's mean, and the likelier end wins.
        With `widen` a batch's prior grows to its offset, which may be far beyond the fitted ones.
        """

        def variances(offsets: np.ndarray) -> np.ndarray:
            return (widen * np.square(offsets).mean(1)).clip(self.variance)

        ends = []
        for offsets in 0 * rows.means(), rows.means() - self.shares @ self.pieces.means:
            counts, xi = (
                np.zeros((len(offsets), len(self.shares))),
                np.empty((len(self.shares), len(rows.values))),
            )
            for _ in range(STEPS):
                counts = self.assign(rows, offsets, counts, xi).counts
                offsets = self.best_offsets(rows, xi, variances(offsets))[0]
            own = variances(offsets)[:, None]
            prior = (np.square(offsets) / own + np.log(own)).sum(1) / 2
            ends.append(
                (self.assign(rows, offsets, counts).log_likelihoods - prior, offsets, counts)
            )
        scores, offsets, counts = map(np.array, zip(*ends, strict=True))
        better = scores.argmax(0), np.arange(scores.shape[1])
        return offsets[better], counts[better]


def learn(rows: Rows, rng: np.random.Generator) -> tuple[Template, np.ndarray]:
    """The template and the offsets (B, r), from two starts. The one that overlaps more wins."""
    ends = []
    for offsets in 0 * rows.means(), rows.means() - rows.values.mean(0):
        for n_pieces in N_PIECES:
            template, offsets = _climb(rows, offsets, n_pieces, rng)
        alike = np.zeros((len(offsets), len(template.shares)))  # the same weights for all batches
        ends.append(
            (template.assign(rows, offsets, alike).log_likelihoods.sum(), template, offsets)
        )
    return max(ends, key=lambda end: end[0])[1:]


def _climb(
    rows: Rows, offsets: np.ndarray, n_pieces: int, rng: np.random.Generator
) -> tuple[Template, np.ndarray]:
    """EM for the pieces and the offsets in turn, from k-means."""
    points, n_pieces = rows.points(offsets), max(2, min(n_pieces, len(rows.values) // ROWS_A_PIECE))
    pieces, _, counts = fit_pieces(points, kmeans_labels(points.values, n_pieces, rng), 0)
    template, counts = Template(pieces, 1.0), 0 * counts
    for _ in range(STEPS):
        xi = np.empty((len(template.shares), len(rows.values)))
        counts, sums, _ = template.assign(rows, offsets, counts, xi)
        kept = sums[:, 0] > min(2, sums[:, 0].max() / 2)
        template = template._replace(pieces=pieces_of(sums[kept], points.least_variance))
        best, doubts = template.best_offsets(rows, xi[kept])
        # Moving all the batches alike would only move the pieces.
        step = STRIDE * (best - offsets)
        offsets, counts = offsets + step - np.average(step, 0, rows.sizes), counts[:, kept]
        template = template._replace(variance=float(np.mean(offsets**2 + doubts)))
    return template, offsets


def populations_of(template: Template, rows: Rows, offsets: np.ndarray) -> np.ndarray:
    """Each piece's population (M,): pieces are joined unless the rows thin out between them."""
    (sizes, means, covariances), points = template.pieces, rows.points(offsets)
    geometry = Geometry(sizes, *whitened(means, covariances, template.shares))
    joined = populations.automatic(populations.build_tree(geometry, sizes[None], True)).labels
    labels = joined[likeliest(template.pieces.scorer(), points.values)]
    renumbered = np.zeros(joined.max() + 1, int)
    renumbered[labels] = join_unless_dipped(points, labels)
    return renumbered[joined]


def holds(counts: np.ndarray, of_piece: np.ndarray) -> np.ndarray:
    """(B, P): whether each batch holds each population, from its counts (B, M) of the pieces."""
    counts = counts @ membership(of_piece)
    return (counts >= FEWEST_ROWS) & (counts >= LEAST_SHARE * counts.sum(1, keepdims=True))
