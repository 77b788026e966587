"""Kinds net of the batches: a group's point is its kind's centre, plus its batch's shift."""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.kinds import RESOLUTION, Tree, centres_of, squared_distances

# In groups: a shift is shrunk as if its batch had this many more groups, with none. The second
# only settles what the data leaves open, as when a kind and a batch are the same groups.
RIDGE, SLIGHT_RIDGE = 0.3, 0.01
MOST_KINDS, TURNS = 12, 3
REACH = 1.5  # times the largest shift of a batch with several kinds


def batch_shifts(points: np.ndarray, batches: np.ndarray, n_batches: int) -> np.ndarray:
    """(B, L) for points (n, L) in `batches` (n,). All zero unless kinds recur across batches.

    For each number of kinds, Ward's tree and least squares take turns, from the points as they are
    and from the points centred by batch. BIC then chooses among those, and kinds with no shifts.
    """
    nothing, n = np.zeros((n_batches, points.shape[1])), len(points)
    n_present, alike = len(np.unique(batches)), np.zeros_like(batches)
    if n_present < 2 or (most := min(MOST_KINDS, n // 2, n - n_present)) < 2:
        return nothing
    centred, within = _fitted(points, alike, batches, n_batches)
    variances = np.square(
        np.linalg.svd(points - points.mean(0) - centred[batches], compute_uv=False)
    )
    dimensions = variances.sum() ** 2 / max(variances @ variances, 1e-300)  # in effect

    def bic(squares: float, k: int, n_shifts: int) -> float:
        """Differences that the atoms cannot resolve must not decide, however tight the kinds."""
        means = k + n_shifts
        fit = n * np.log(squares / max(n - means, 1) + RESOLUTION**2) + means * np.log(n)
        return dimensions * fit + 2 * n * np.log(k)

    plain, candidates = Tree(points, 0), [(bic(within, 1, n_present - 1), nothing, alike)]
    for k in range(1, min(most + n_present, n // 2) + 1):
        candidates.append((bic(_squares(points, plain.labels(k)), k, 0), nothing, alike))
    for k, shifts in product(range(2, most + 1), (nothing, centred)):
        for _ in range(TURNS):
            labels = Tree(points - shifts[batches], 0).labels(k)
            shifts, squares = _fitted(points, labels, batches, n_batches)
        candidates.append((bic(squares, k, n_present - 1), shifts, labels))
    _, shifts, labels = min(candidates, key=lambda candidate: candidate[0])
    present = _kinds_present(labels, batches, n_batches)
    recurs = present[present.sum(1) > 1].sum(0) > 1  # a batch of one kind can be made to match any
    if not (anchored := (present & recurs).sum(1) > 1).any():
        return nothing
    # Another batch could be shifted onto any kind, so it is placed as a new one would be.
    net = points - (shifts := shifts - shifts[anchored].mean(0))[batches]
    sure, others = anchored[batches], np.flatnonzero(~anchored & present.any(1))
    shifts[~anchored] = 0
    if len(others):
        centres = centres_of(net[sure], np.unique(labels[sure], return_inverse=True)[1])
        shifts[others] = new_shifts(points[~sure], batches[~sure], centres, shifts)[others]
    return shifts


def new_shifts(
    points: np.ndarray, batches: np.ndarray, centres: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """The shifts (B, L) of new batches, from fixed kinds. `known` are the fitted ones'."""
    members, shifts = membership(batches).T, np.zeros((batches.max() + 1, points.shape[1]))
    for _ in range(TURNS):
        labels = squared_distances(points - shifts[batches], centres).argmin(1)
        shifts = members @ (points - centres[labels]) / (members.sum(1)[:, None] + RIDGE)
    # A batch of one kind may be a kind of its own. It keeps only a shift of the usual size.
    several = _kinds_present(labels, batches, len(shifts)).sum(1) > 1
    usual = np.linalg.norm(shifts, axis=1) <= REACH * np.linalg.norm(known, axis=1).max()
    return shifts * (several | usual)[:, None]


def _kinds_present(labels: np.ndarray, batches: np.ndarray, n_batches: int) -> np.ndarray:
    return (membership(batches, n_batches).T @ membership(labels)).toarray() > 0


def _squares(points: np.ndarray, labels: np.ndarray) -> float:
    return float(np.square(points - centres_of(points, labels)[labels]).sum())


def _fitted(
    points: np.ndarray, labels: np.ndarray, batches: np.ndarray, n_batches: int
) -> tuple[np.ndarray, float]:
    """The shifts (B, L) by least squares beside the kinds, and the sum of squares that is left."""
    design = sparse.hstack([membership(batches, n_batches), membership(labels)], "csc")
    penalty = sparse.diags_array(SLIGHT_RIDGE * (np.arange(design.shape[1]) < n_batches))
    solution = spsolve((design.T @ design + penalty).tocsc(), design.T @ points)
    shifts = solution.reshape(design.shape[1], -1)[:n_batches]
    return shifts, _squares(points - shifts[batches], labels)
