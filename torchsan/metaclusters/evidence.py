"""Whether the members of some populations or kinds are distributed differently from before.

Two automatic cuts of the same data may disagree, even about a clear gap. So a set is redrawn only
if the data has changed there, or if the new data can show more than the earlier could.
"""

from typing import NamedTuple

import numpy as np

# A region has changed if its share of the members has doubled or halved, and by this many
# standard errors. Twice as many members may also show a gap that was hidden.
FACTOR = 2
STANDARD_ERRORS = 3
# A gap is beyond doubt if it holds at most this share of the smaller side, which has this many.
EMPTY_SHARE = 0.01
FEWEST_BESIDE_A_GAP = 10


class Members(NamedTuple):
    """Some rows or groups, as points."""

    points: np.ndarray  # (n, r)
    weights: np.ndarray  # (n,): how many members each stands for
    old: np.ndarray  # (n,): each one's set in the earlier cut
    fresh: np.ndarray  # (n,): and in the fresh one

    def take(self, chosen: np.ndarray) -> "Members":
        return Members(*(field[chosen] for field in self))

    def table(self, shape: tuple[int, int]) -> np.ndarray:
        """(k, k'): their weight, by old set and fresh set."""
        table = np.zeros(shape)
        np.add.at(table, (self.old, self.fresh), self.weights)
        return table


class Evidence(NamedTuple):
    now: Members
    before: Members

    def of_split(self, old: int, fresh: int) -> bool:
        """Whether a fresh set has parted from the rest of an old one."""
        return self._of_part(old, fresh, gap_suffices=True)

    def of_novelty(self, old: int, fresh: int) -> bool:
        """Whether a fresh set, which an old one would label, was not there before."""
        return self._of_part(old, fresh, gap_suffices=False)

    def of_merge(self, first: int, second: int) -> bool:
        """Whether two old sets have come together."""
        now, before = (members.take(np.isin(members.old, [first, second])) for members in self)
        ends = [before.points[before.old == old] for old in (first, second)]
        if not all(map(len, ends)):
            return True
        return _differ(now, before, *_thirds(now, before, *ends))

    def _of_part(self, old: int, fresh: int, gap_suffices: bool) -> bool:
        now, before = (m.take((m.old == old) | (m.fresh == fresh)) for m in self)
        inside = now.fresh == fresh
        if not len(before.points):
            return True
        rest = before.points if inside.all() else now.points[~inside]
        thirds_now, thirds_before = _thirds(now, before, rest, now.points[inside])
        near, between, far = np.bincount(thirds_now, minlength=3)
        has_gap = min(near, far) >= FEWEST_BESIDE_A_GAP and between <= EMPTY_SHARE * min(near, far)
        return (gap_suffices and bool(has_gap)) or _differ(now, before, thirds_now, thirds_before)


def _thirds(now: Members, before: Members, start: np.ndarray, end: np.ndarray) -> list[np.ndarray]:
    """For both, each member's third (n,) of the way between the means of two sets of points."""
    points = np.vstack([now.points, before.points])
    difference = end.mean(0) - start.mean(0)
    axis = difference
    n, r = points.shape
    if n > r:  # Fisher's discriminant, shrunk where the points are few for their dimension
        covariance = np.atleast_2d(np.cov(points.T))
        ridge = np.trace(covariance) / n + 1e-12
        axis = np.linalg.solve(covariance + ridge * np.eye(r), difference)
    axis = axis / max(axis @ difference, 1e-12)
    return [np.digitize((m.points - start.mean(0)) @ axis, [1 / 3, 2 / 3]) for m in (now, before)]


def _differ(
    now: Members, before: Members, thirds_now: np.ndarray, thirds_before: np.ndarray
) -> bool:
    if now.weights.sum() > FACTOR * before.weights.sum():
        return True
    pairs = (now.weights, thirds_now), (before.weights, thirds_before)
    shares = np.array([np.bincount(thirds, w, 3) / w.sum() for w, thirds in pairs])
    # The arcsine transform gives a share of n members a variance of 1 / n, whatever its size.
    angles = 2 * np.arcsin(np.sqrt(shares.clip(max=1)))
    error = np.sqrt(sum(1 / min(len(weights), weights.sum()) for weights, _ in pairs))
    large = shares.max(0) > FACTOR * shares.min(0)
    return bool((large & (np.ptp(angles, axis=0) > STANDARD_ERRORS * error)).any())
