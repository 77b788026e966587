"""Which sets of normals border on each other, from the rows that they share."""

import numpy as np

from torchsan.common.floors import TINY

# The contact of two normals is the rows that they share, over the geometric mean of their rows.
# Sets with no contact as large as TOUCHING have empty space between them, whatever their shape.
TOUCHING = 0.005
# In two or three dimensions, a normal has a contact of STRAND only with its neighbours along a
# thin curve. Seen along a straight line, such a curve has false valleys.
STRAND = 0.15


class Links:
    """For sets of M normals, as they are joined. Each set is stored at the index of one of them."""

    def __init__(self, shared: np.ndarray) -> None:
        """`shared` (M, M) is from `links_between`."""
        self._shared = shared.astype(float) / shared.sum()  # TINY is 0 in single precision
        self._sizes = self._shared.sum(1)
        # (M, M): two sets' contact is the largest between a normal of one and one of the other.
        self.contact = self._shared / np.sqrt(np.outer(self._sizes, self._sizes)).clip(TINY)

    def join(self, a: int, b: int) -> None:
        self._sizes[a] += self._sizes[b]
        self._shared[a] = self._shared[:, a] = self._shared[[a, b]].sum(0)
        self.contact[a] = self.contact[:, a] = self.contact[[a, b]].max(0)

    def affinity(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The rows that two sets share, over what their sizes alone would give.

        Above 1, joining them raises the modularity (Newman and Girvan, 2004).
        """
        return self._shared[a, b] / (self._sizes[a] * self._sizes[b]).clip(TINY)

    def touching(self, members: np.ndarray) -> np.ndarray:
        """(k, k), for other sets, of which `members` (M, k) marks each one's normals."""
        return members.T @ (self.contact >= TOUCHING) @ members
