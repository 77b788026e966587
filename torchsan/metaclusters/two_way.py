"""Kinds net of the batches: a group's point is its kind's centre, plus its batch's shift."""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.kinds import (
    RESOLUTION,
    Tree,
    centres_of,
    squared_distances,
    within_squares,
)

RIDGE = 0.3  # a shift is shrunk as if its batch had this many more groups, with none
SLIGHT_RIDGE = 0.01  # settles only what the data leaves open, as when a kind is one whole batch
MOST_KINDS = 12
ITERATIONS = 3
USUAL_SHIFT = 1.5  # times the largest shift of a batch with several kinds


def batch_shifts(points: np.ndarray, batches: np.ndarray, n_batches: int) -> np.ndarray:
    """(B, L) for points (n, L) in `batches` (n,). All zero unless kinds recur across batches."""
    shifts, labels = _best_by_bic(points, batches, n_batches)
    present = _kinds_present(labels, batches, n_batches)
    recurs = present[present.sum(1) > 1].sum(0) > 1  # a batch of one kind can be made to match any
    anchored = (present & recurs).sum(1) > 1
    if not anchored.any():
        return np.zeros_like(shifts)
    shifts = np.where(anchored[:, None], shifts - shifts[anchored].mean(0), 0)
    # Another batch could be shifted onto any kind, so it is placed as a new one would be.
    others = np.flatnonzero(~anchored & present.any(1))
    if len(others):
        in_anchored = anchored[batches]
        net = (points - shifts[batches])[in_anchored]
        centres = centres_of(net, np.unique(labels[in_anchored], return_inverse=True)[1])
        placed = new_shifts(points[~in_anchored], batches[~in_anchored], centres, shifts)
        shifts[others] = placed[others]
    return shifts


def _best_by_bic(
    points: np.ndarray, batches: np.ndarray, n_batches: int
) -> tuple[np.ndarray, np.ndarray]:
    """Shifts (B, L) and kinds (n,). If the best model has no shifts, all are given one kind.

    For each number of kinds, Ward's tree and least squares alternate, from the points as they are
    and from the points centred by batch. BIC then chooses among those, and kinds with no shifts.
    """
    n = len(points)
    no_shifts = np.zeros((n_batches, points.shape[1]))
    one_kind = np.zeros_like(batches)
    n_present = len(np.unique(batches))
    most_kinds = min(MOST_KINDS, n // 2, n - n_present)
    if n_present < 2 or most_kinds < 2:
        return no_shifts, one_kind
    batch_means, within_batches = _least_squares(points, one_kind, batches, n_batches)
    residuals = points - points.mean(0) - batch_means[batches]
    variances = np.square(np.linalg.svd(residuals, compute_uv=False))
    effective_dimensions = variances.sum() ** 2 / max(variances @ variances, 1e-300)

    def bic(squares: float, k: int, n_shifts: int) -> float:
        """Differences that the atoms cannot resolve must not decide, however tight the kinds."""
        n_means = k + n_shifts
        fit = n * np.log(squares / max(n - n_means, 1) + RESOLUTION**2) + n_means * np.log(n)
        return effective_dimensions * fit + 2 * n * np.log(k)

    candidates = [(bic(within_batches, 1, n_present - 1), no_shifts, one_kind)]
    tree = Tree(points, 0)
    for k in range(1, min(most_kinds + n_present, n // 2) + 1):
        candidates.append((bic(within_squares(points, tree.labels(k)), k, 0), no_shifts, one_kind))
    for k, shifts in product(range(2, most_kinds + 1), (no_shifts, batch_means)):
        for _ in range(ITERATIONS):
            labels = Tree(points - shifts[batches], 0).labels(k)
            shifts, squares = _least_squares(points, labels, batches, n_batches)
        candidates.append((bic(squares, k, n_present - 1), shifts, labels))
    return min(candidates, key=lambda candidate: candidate[0])[1:]


def new_shifts(
    points: np.ndarray, batches: np.ndarray, centres: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """The shifts (B, L) of new batches, from fixed kinds. `known` are the fitted ones'."""
    members = membership(batches).T
    shifts = np.zeros((batches.max() + 1, points.shape[1]))
    for _ in range(ITERATIONS):
        labels = squared_distances(points - shifts[batches], centres).argmin(1)
        shifts = members @ (points - centres[labels]) / (members.sum(1)[:, None] + RIDGE)
    # A batch of one kind may be a kind of its own. It keeps only a shift of the usual size.
    several = _kinds_present(labels, batches, len(shifts)).sum(1) > 1
    usual = np.linalg.norm(shifts, axis=1) <= USUAL_SHIFT * np.linalg.norm(known, axis=1).max()
    return np.where((several | usual)[:, None], shifts, 0)


def _kinds_present(labels: np.ndarray, batches: np.ndarray, n_batches: int) -> np.ndarray:
    return (membership(batches, n_batches).T @ membership(labels)).toarray() > 0


def _least_squares(
    points: np.ndarray, labels: np.ndarray, batches: np.ndarray, n_batches: int
) -> tuple[np.ndarray, float]:
    """The shifts (B, L) by least squares beside the kinds, and the sum of squares that is left."""
    design = sparse.hstack([membership(batches, n_batches), membership(labels)], "csc")
    penalty = sparse.diags_array(np.where(np.arange(design.shape[1]) < n_batches, SLIGHT_RIDGE, 0))
    solution = spsolve((design.T @ design + penalty).tocsc(), design.T @ points)
    shifts = solution.reshape(design.shape[1], -1)[:n_batches]
    return shifts, within_squares(points - shifts[batches], labels)
