"""What a fit keeps of its two cuts. A cut divides groups into kinds, or rows into populations."""

from dataclasses import dataclass, fields
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy.special import softmax

from torchsan.metaclusters.kinds import place_groups, squared_distances
from torchsan.metaclusters.settings import Metaclusters

# The kinds or populations have gaps between them, or are steps along a continuum, or there is one.
Structure = Literal["separate", "continuum", "none"]


class Candidate(NamedTuple):
    """A number of kinds with its mean silhouette, or of populations with its shallowest valley."""

    number: int
    support: float | None  # None if the number is 1


@dataclass(frozen=True, eq=False)
class Cut:
    """k kinds or populations, numbered from 0 by falling size."""

    labels: np.ndarray  # (J,) or (L,)
    separation: np.ndarray  # (k,): up to 1 for one that stands quite apart; NaN if k is 1
    nearest: np.ndarray  # (k,): the other one that it is closest to
    reason: str
    candidates: tuple[Candidate, ...]  # the automatic cut, and then its runners-up
    structure: Structure  # of the automatic cut
    stability: np.ndarray  # (k,): up to 1 for one that is always found again; NaN if unknown

    def __len__(self) -> int:
        return len(self.separation)

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain values, and arrays."""
        arrays = {
            f.name: x for f in fields(self) if isinstance(x := getattr(self, f.name), np.ndarray)
        }
        return {name: x for name, x in vars(self).items() if name not in arrays}, arrays

    @classmethod
    def unpack(cls, values: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        own: dict[str, Any] = values | arrays
        own["candidates"] = tuple(Candidate(*pair) for pair in values["candidates"])
        return cls(**own)


@dataclass(frozen=True, eq=False)
class RowCut(Cut):
    """A row's population is that of its piece. `labels` gives each atom's commonest one."""

    of_piece: np.ndarray  # (M,); the same as `labels` where the pieces are the atoms


@dataclass(frozen=True, eq=False)
class GroupCut(Cut):
    """The kinds, with all that is needed to assign a new group to one."""

    probabilities: np.ndarray  # (J,): of each group's own kind
    blur: np.ndarray  # (L, L)
    centres: np.ndarray  # (k, L)
    # (2,): a + b / rows is a group's variance about its centre, toward the next nearest.
    spread: np.ndarray
    # (K*,): each group cluster's kind if the kinds are unions of group clusters, or else empty.
    of_cluster: np.ndarray
    by_pieces: bool = False  # whether groups are placed by their counts of pieces, and not of atoms

    def place(self, counts: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        """Probabilities (B, k) of the kinds, from counts and group-cluster probabilities."""
        if len(self.of_cluster):
            return clusters @ np.eye(len(self))[self.of_cluster]
        points = place_groups(counts, self.blur)
        return nearness(points, counts.sum(1), self.centres, self.spread)


def nearness(
    points: np.ndarray, sizes: np.ndarray, centres: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Probabilities (B, k), if each kind is a spherical normal about its centre."""
    variance = spread[0] + spread[1] / sizes[:, None]
    return softmax(-squared_distances(points, centres) / (2 * variance), axis=1)


class Metaclustering(NamedTuple):
    asked: Metaclusters
    groups: GroupCut
    obs: RowCut
