"""Proposing how to divide the members of two atoms or group clusters, and scoring a division.

A merge must know how likely a split would be to restore the present state. So the proposal sees
only which rows or groups the pair holds in total, and never how they are divided at present.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.starts import encode_filled
from torchsan.inference.methods.mcmc.rows import Assignments, pool
from torchsan.kernels.family import Family, encode_around_gaps
from torchsan.weights.law import LabelPrior

LAUNCH_ROWS = 2000  # of each chain's pair: enough to place two atoms
ROW_STEPS, GROUP_STEPS = 2, 3  # of EM. More give sharper splits, but fewer accepted merges
CELLS_AT_ONCE = 1 << 22


class Pair(NamedTuple):
    """For each chain, two of n atoms or group clusters, numbered as in the split state."""

    places: Tensor  # (C, 2): the one that stays, and the one that comes or goes
    opening: Tensor  # (C, n): the present labels in that numbering
    joining: Tensor  # (C, n): maps that numbering to the merged state's
    log_odds: Tensor  # (C,): of choosing this merge, over choosing this split
    possible: Tensor  # (C,)

    @classmethod
    def idle(cls, n_chains: int, n: int) -> "Pair":
        """For a level that the move leaves alone."""
        same, zeros = torch.arange(n).expand(n_chains, -1), torch.zeros(n_chains, dtype=torch.long)
        return cls(zeros[:, None].expand(-1, 2), same, same, zeros.double(), zeros == 0)

    def holds(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Masks of the labels (C, m) that are either of the pair, and that are its second."""
        first, second = (labels == place[:, None].to(labels.dtype) for place in self.places.T)
        return first | second, second

    def write(self, counts: Tensor, own: Tensor) -> Tensor:
        """Counts (C, V, n) with the pair's columns set to `own` (C, V, 2)."""
        return counts.scatter(2, self.places[:, None].expand_as(own), own)

    def read(self, counts: Tensor) -> Tensor:
        """The pair's columns (C, V, 2) of counts (C, V, n)."""
        return counts.gather(2, self.places[:, None].expand(-1, counts.shape[1], -1))


def choose_pair(occupied: Tensor, split: Tensor, prior: LabelPrior, hyper: Tensor) -> Pair:
    """Two occupied labels of (C, n) to merge, or in a chain that will `split`, one and a free one.

    Under stick-breaking, an empty label lowers the weight of every later one. So a split inserts
    its new label among the others, and a merge closes the gap.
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


@dataclass(frozen=True)
class Launch:
    """Jain and Neal's launch state: a sample of the pair's rows, softly divided by EM."""

    family: Family
    features: Tensor  # (S, m)
    groups: Tensor  # (m,)
    totals: Tensor  # (C, J): each group's rows in the pair
    xi: Tensor  # (C, 2, m): zero on the rows that are there for another chain

    @classmethod
    def of(cls, blocks: Blocks, family: Family, inside: Tensor, totals: Tensor) -> Self:
        """`inside` (C, N) marks each chain's rows."""
        if totals.sum(1).max() > LAUNCH_ROWS:
            inside = inside & (torch.rand(inside.shape[1]) * totals.sum(1, True) < LAUNCH_ROWS)
        index = inside.any(0).nonzero()[:, 0]
        inside, encoded = inside[:, index], encode_filled(blocks.data, family, index.numpy())
        points = blocks.family.coordinates(encoded).T
        seeds = (torch.rand(inside.shape) + inside).topk(min(2, len(index))).indices[:, [0, -1]]
        distances = torch.cdist(points[seeds], points[None])
        nearer = (distances[:, 0] - distances[:, 1]).sign() / 2
        xi = torch.stack([0.5 - nearer, 0.5 + nearer], 1) * inside[:, None]
        groups = torch.from_numpy(blocks.data.groups_of(index.numpy())).long()
        return cls(family, family.features(encoded), groups, totals, xi)

    @cached_property
    def natural(self) -> Tensor:
        """(2C, S)."""
        statistics = self.family.initial_statistics(self.xi.flatten(0, 1), self.features)
        return self.family.expected_natural(statistics.unflatten(0, (-1, 2))).flatten(0, 1)

    @cached_property
    def shares(self) -> Tensor:
        """(C, 1, 2)."""
        sizes = self.xi.sum(2)[:, None] + 0.5
        return sizes / sizes.sum(2, keepdim=True)

    @cached_property
    def counts(self) -> Tensor:
        """(C, J, 2): of all the pair's rows."""
        seen = self.xi.new_zeros(len(self.xi), 2, self.totals.shape[1])
        seen = seen.index_add_(2, self.groups, self.xi).mT + 1e-3 * self.shares
        return seen * (self.totals / seen.sum(2))[..., None]

    def tilts(self, clusters: Tensor | None) -> Tensor:
        """(C, J): log odds of the second atom, in each group's cluster or else in the group."""
        counts = self.counts
        if clusters is not None:
            by_cluster = pool(counts, clusters, int(clusters.max()) + 1)
            counts = by_cluster.gather(1, clusters[..., None].expand_as(counts))
        return (counts + self.shares).log().diff()[..., 0]

    def refined(self, clusters: Tensor | None) -> Self:
        """After a step of EM."""
        densities = self.family.log_density(self.natural, self.features)
        logits = densities[1::2] - densities[::2] + self.tilts(clusters)[:, self.groups]
        xi = torch.stack([-logits, logits], 1).sigmoid_() * self.xi.sum(1, keepdim=True)
        return replace(self, xi=xi)


class Allocation:
    """Draws each item's side in the chains that `split`, and scores the given sides in the others.

    The launch's two sides have no order, so a coin picks one, and the probability averages both.
    """

    def __init__(self, split: Tensor) -> None:
        self.split = split[:, None]
        self.sign = (2.0 * torch.randint(2, self.split.shape) - 1).double()
        self.both_ways = self.sign.new_zeros(2, len(split))

    def extend(self, logits: Tensor, inside: Tensor, given: Tensor) -> Tensor:
        """Which of these items (C, m) are on the second side."""
        drawn = torch.rand_like(logits) < (self.sign * logits).sigmoid()
        second = drawn.where(self.split, given) & inside
        taken = logits.where(second, -logits)
        self.both_ways += logsigmoid(torch.stack([taken, -taken])).where(inside, 0).sum(2)
        return second

    @property
    def log_chance(self) -> Tensor:
        """(C,)."""
        return self.both_ways.logsumexp(0) - math.log(2)


def divide_rows(
    blocks: Blocks, launch: Launch, tilts: Tensor, rows: Assignments, pair: Pair, split: Tensor
) -> tuple[Assignments, Tensor]:
    """The rows with the pair apart, and the log-probability (C,) of proposing that division.

    The atoms can be integrated out only given any latent values. The state has just their sums,
    so they are drawn afresh on the way.
    """
    family, data, n_chains = launch.family, blocks.data, len(split)
    drawn = family.natural(family.draw(pair.read(rows.statistics.mT).mT))
    inside, was_second = pair.holds(rows.labels)
    inside &= pair.possible[:, None]
    labels, allocation = rows.labels.clone(), Allocation(split)
    statistics, counts = torch.zeros_like(drawn), tilts.new_zeros(n_chains, 2, data.n_groups)
    for index in inside.any(0).nonzero()[:, 0].split(CELLS_AT_ONCE // drawn.numel() + 1):
        encoded, empty = encode_around_gaps(family, data.rows(index.numpy()))
        groups = torch.from_numpy(np.asarray(data.groups_of(index.numpy()), np.int64))
        features, own, before = family.features(encoded), inside[:, index], was_second[:, index]
        densities = family.log_density(launch.natural, features)
        completed = family.draw_features(features, drawn, before.long())
        if empty is not None:
            densities += family.gaps().log_density(launch.natural, features, empty)
            among_all = before + 2 * torch.arange(n_chains)[:, None]
            gaps = family.gaps().draw(among_all, drawn.flatten(0, 1), features, empty)
            completed = completed + gaps
        logits = densities[1::2] - densities[::2] + tilts[:, groups]
        second = allocation.extend(logits, own, before)
        halves = torch.stack([own & ~second, second], 1).double()
        statistics.baddbmm_(halves, completed.mT)
        counts.index_add_(2, groups, halves)
        labels[:, index] = pair.places[:, 1:].short().where(second, labels[:, index])
    return rows._replace(
        labels=labels,
        counts=pair.write(rows.counts, counts.mT),
        statistics=pair.write(rows.statistics.mT, statistics.mT).mT,
    ), allocation.log_chance


def divide_groups(
    counts: Tensor, clusters: Tensor, pair: Pair, split: Tensor
) -> tuple[Tensor, Tensor]:
    """The same for two group clusters, whose groups have these counts (C, J, L)."""
    inside, was_second = pair.holds(clusters)
    seeds = (torch.rand(inside.shape) + inside).topk(min(2, inside.shape[1])).indices[:, [0, -1]]
    rho = counts.new_zeros(len(counts), 2, counts.shape[1]).scatter_(2, seeds[..., None], 1)
    counts = counts[..., counts.sum((0, 1)) > 0]
    for step in range(GROUP_STEPS):
        # A group is left out of its own cluster, which would otherwise always suit it best.
        own = rho if step else torch.zeros_like(rho)
        others = (rho @ counts + 0.5)[:, :, None] - own[..., None] * counts[:, None]
        scores = ((others / others.sum(3, keepdim=True)).log_() * counts[:, None]).sum(3)
        logits = (scores + (rho.sum(2, keepdim=True) - own + 0.5).log()).diff(dim=1)[:, 0]
        rho = torch.stack([-logits, logits], 1).sigmoid_() * inside[:, None]
        rho.scatter_(2, seeds[..., None], 1).scatter_(2, seeds.flip(1)[..., None], 0)
    # The scores treat the weights as known. Soften them, so that any division can be proposed.
    doubt = 0.25 / inside.sum(1, keepdim=True).clamp(min=1)
    logits, allocation = rho[:, 1].lerp(1 - rho[:, 1], doubt.double()).logit(), Allocation(split)
    second = allocation.extend(logits, inside, was_second)
    return pair.places[:, 1:].where(second, clusters), allocation.log_chance
