"""Choosing the two components that a move parts or joins, and their places among the others."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsan.weights.labels import LabelPrior


class Pair(NamedTuple):
    """For each chain, two of n components, numbered as in the state where they are apart."""

    places: Tensor  # (C, 2): the one that stays, and the one that comes or goes
    opening: Tensor  # (C, n): the present labels in that numbering
    joining: Tensor  # (C, n): from it to the numbering of the state where they are one
    log_odds: Tensor  # (C,): of choosing this merge, over choosing this split
    possible: Tensor  # (C,)

    @classmethod
    def idle(cls, n_chains: int, n: int) -> "Pair":
        """For a level that the move leaves alone."""
        same, zeros = torch.arange(n).expand(n_chains, -1), torch.zeros(n_chains, dtype=torch.long)
        return cls(zeros[:, None].expand(-1, 2), same, same, zeros.double(), zeros == 0)

    def holds(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Masks of the labels (C, m) that are either component, and that are the second."""
        first, second = (labels == place[:, None].to(labels.dtype) for place in self.places.T)
        return first | second, second

    def write(self, counts: Tensor, own: Tensor) -> Tensor:
        """Counts (C, V, n) with the pair's columns set to `own` (C, V, 2)."""
        return counts.scatter(2, self.places[:, None].expand_as(own), own)

    def read(self, counts: Tensor) -> Tensor:
        """The pair's columns (C, V, 2) of counts (C, V, n)."""
        return counts.gather(2, self.places[:, None].expand(-1, counts.shape[1], -1))


def choose_pair(occupied: Tensor, split: Tensor, prior: LabelPrior, hyper: Tensor) -> Pair:
    """Two occupied components (C, n), or in a chain that will `split`, one and an empty place.

    Under stick-breaking a gap in the order costs every later component. So a split makes room
    among them, and a merge closes the gap.
    """
    slots, n_together = torch.arange(occupied.shape[1]), occupied.sum(1) - 1 + split.long()
    first = _any_of(occupied)
    partner = _any_of(occupied & (slots != first))
    if prior.ordered:
        last = (slots * (occupied & (split[:, None] | (slots != partner)))).amax(1, keepdim=True)
        last = last - (~split[:, None] & (partner < last)).long()
        n_places = (last + 2)[:, 0]
        second = _any_of(slots <= last + 1).where(split[:, None], partner)
        possible = (~occupied[:, -1]).where(split, second[:, 0] < n_places)
        # The last place is empty before a split and after a merge, so it trades with the new one.
        opening = (slots + (slots >= second)).where(slots < slots[-1], second)
        opening = opening.where(split[:, None], slots)
        first = opening.gather(1, first)
        joining = slots.where(slots != second, first)
        joining = joining - (joining > second).long()
    else:
        free = ~occupied & (slots < prior.n_components(hyper)[:, None])
        n_places = free.sum(1) + ~split
        second, possible = _any_of(free).where(split[:, None], partner), n_places > 0
        opening, joining = slots.expand_as(occupied), slots.where(slots != second, first)
    log_odds = (n_places.double() / (n_together + 1)).log()
    places = torch.cat([first, second], 1)
    return Pair(places, opening, joining, log_odds, possible & (n_together > 0))


def _any_of(mask: Tensor) -> Tensor:
    """(C, 1): a uniform choice in each row of a mask."""
    return (torch.rand(mask.shape) + mask).argmax(1, keepdim=True)
