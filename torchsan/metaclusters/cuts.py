"""What a fit keeps of its two cuts. A cut divides groups into kinds, or rows into populations."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy.special import softmax

from torchsan.metaclusters.group_means import GroupMeans
from torchsan.metaclusters.kinds import place_groups, squared_distances
from torchsan.metaclusters.naming import Naming
from torchsan.metaclusters.settings import Metaclusters
from torchsan.metaclusters.two_way import new_shifts

# The kinds or populations have gaps between them, or are steps along a continuum, or there is one.
Structure = Literal["separate", "continuum", "none"]
NO_POINTS = np.zeros((0, 0))
NO_LABELS = np.zeros(0, int)
UNKNOWN = np.full(1, np.nan)
RUNNERS_UP = 3


class Candidate(NamedTuple):
    """A number of kinds with its mean silhouette, or of populations with its shallowest valley."""

    number: int
    support: float | None  # None if the number is 1


@dataclass(frozen=True, eq=False)
class Cut:
    """k kinds or populations. Unless they have their `own_naming`, they go by falling size."""

    labels: np.ndarray  # (J,) or (L,)
    separation: np.ndarray  # (k,): up to 1 for one that stands quite apart; NaN if k is 1
    nearest: np.ndarray  # (k,): the other one that it is closest to
    reason: str
    candidates: tuple[Candidate, ...]  # the automatic cut, and then its runners-up
    structure: Structure  # of the automatic cut
    stability: np.ndarray  # (k,): up to 1 for one that is always automatic again; NaN if unknown
    own_naming: Naming | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.separation)

    @property
    def naming(self) -> Naming:
        return self.own_naming or Naming.plain(len(self))

    def renamed(self, order: np.ndarray, naming: Naming) -> Self:
        """With the sets in this order (k,), under this naming."""
        return replace(self, **self._reordered(order, np.argsort(order)), own_naming=naming)

    def _reordered(self, order: np.ndarray, rank: np.ndarray) -> dict[str, Any]:
        return {
            "labels": rank[self.labels],
            "separation": self.separation[order],
            "nearest": rank[self.nearest[order]],
            "stability": self.stability[order],
        }


@dataclass(frozen=True, eq=False)
class RowCut(Cut):
    """A row's population is that of its piece. `labels` gives each atom's commonest one."""

    of_piece: np.ndarray  # (M,); the same as `labels` where the pieces are the atoms

    def _reordered(self, order: np.ndarray, rank: np.ndarray) -> dict[str, Any]:
        return super()._reordered(order, rank) | {"of_piece": rank[self.of_piece]}


@dataclass(frozen=True, eq=False)
class GroupCut(Cut):
    """The kinds, with all that is needed to assign a new group to one."""

    probabilities: np.ndarray  # (J,): of each group's own kind
    blur: np.ndarray  # (L, L)
    centres: np.ndarray  # (k, L + r), for r coordinates of any `means`
    # (2,): a + b / rows is a group's variance about its centre, toward the next nearest.
    spread: np.ndarray
    # (K*,): each group cluster's kind if the kinds are unions of group clusters, or else empty.
    of_cluster: np.ndarray
    by_pieces: bool = False  # whether groups are placed by their counts of pieces, and not of atoms
    # (batches, L): what is taken off the points of each batch's groups. Empty if nothing is.
    batch_shifts: np.ndarray = field(default_factory=lambda: NO_POINTS)
    # If kinds have been merged: the centres (c, L) of their parts, and each part's kind (c,). The
    # middle of a merged kind may be nearer to another kind than to any of its own groups.
    parts: np.ndarray = field(default_factory=lambda: NO_POINTS)
    of_part: np.ndarray = field(default_factory=lambda: NO_LABELS)
    # (k, atoms), after an update: each kind's shares of the atoms, summed over its groups so far.
    mixes: np.ndarray = field(default_factory=lambda: NO_POINTS)
    means: GroupMeans | None = None  # if the groups are also placed by those

    def _reordered(self, order: np.ndarray, rank: np.ndarray) -> dict[str, Any]:
        return super()._reordered(order, rank) | {
            "centres": self.centres[order],
            "of_cluster": rank[self.of_cluster],
            "of_part": rank[self.of_part],
            "mixes": self.mixes[order] if len(self.mixes) else self.mixes,
        }

    def chances(self, points: np.ndarray, sizes: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Probabilities (B, k) of the kinds, for groups at these points (B, L)."""
        if not len(self.of_part):
            return _normal_posterior(points, sizes, self.centres, spread)
        return (
            _normal_posterior(points, sizes, self.parts, spread) @ np.eye(len(self))[self.of_part]
        )

    def points(
        self, counts: np.ndarray, by_means: np.ndarray | None, batches: np.ndarray | None
    ) -> np.ndarray:
        """Groups' points (B, L + r) among the kinds, net of their `batches` (B,), known or new."""
        points = place_groups(counts, self.blur, by_means)
        shifts = self.batch_shifts
        if batches is not None and 0 < len(shifts) <= batches.max(initial=0):
            new = batches >= len(shifts)
            added = new_shifts(points[new], batches[new] - len(shifts), self.centres, shifts)
            shifts = np.vstack([shifts, added])
        return net_of(points, shifts, batches)

    def by_shares(self, points: np.ndarray) -> np.ndarray:
        """Their first L coordinates, whose distances are Hellinger's."""
        return points[:, : len(self.blur)]

    def place(self, points: np.ndarray, sizes: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        """Probabilities (B, k) of the kinds, from `points` or group-cluster probabilities."""
        if len(self.of_cluster):
            return clusters @ np.eye(len(self))[self.of_cluster]
        return self.chances(points, sizes, self.spread)


def net_of(points: np.ndarray, shifts: np.ndarray, batches: np.ndarray | None) -> np.ndarray:
    """Points (J, L) less their batches' shifts. A group that spans batches, at −1, has none."""
    if batches is None or not len(shifts):
        return points
    return points - np.where(batches[:, None] >= 0, shifts[batches], 0)


def _normal_posterior(
    points: np.ndarray, sizes: np.ndarray, centres: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Probabilities (B, k), if each kind is a spherical normal about its centre."""
    variance = spread[0] + spread[1] / sizes[:, None]
    return softmax(-squared_distances(points, centres) / (2 * variance), axis=1)


class Metaclustering(NamedTuple):
    asked: Metaclusters
    groups: GroupCut
    obs: RowCut


def reason_if_asked(asked: int | str, number: int, automatic: int) -> str | None:
    if not isinstance(asked, int):
        return None
    shortfall = f", but the fit can tell only {number} apart" if number < asked else ""
    return f"You asked for {asked}{shortfall}. The automatic choice is {automatic}."


def candidates_among(
    automatic: int, supports: dict[int, float], merits: dict[int, float]
) -> tuple[Candidate, ...]:
    """The automatic number, and then the others of most merit."""
    others = sorted(
        (k for k in merits if k != automatic and merits[k] > 0), key=lambda k: -merits[k]
    )
    return tuple(Candidate(k, supports.get(k)) for k in [automatic, *others[:RUNNERS_UP]])
