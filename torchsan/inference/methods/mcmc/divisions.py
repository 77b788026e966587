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
from torchsan.inference.methods.mcmc.rows import Assignments, pool, put_columns, take_rows
from torchsan.kernels.family import Family, encode_around_gaps
from torchsan.weights.law import LabelPrior

LAUNCH_ROWS = 2000  # of each chain's pair: enough to place two atoms
# Steps of EM before a proposal. More give sharper splits, but fewer accepted merges.
ROW_STEPS = 2
GROUP_STEPS = 3
CELLS_AT_ONCE = 1 << 22


class Pair(NamedTuple):
    """For each chain, two of n atoms or group clusters, numbered as in the split state."""

    labels: Tensor  # (C, 2): the one that stays, and the one that comes or goes
    to_split: Tensor  # (C, n): maps the present labels to that numbering
    to_merged: Tensor  # (C, n): maps that numbering to the merged state's
    log_odds: Tensor  # (C,): of choosing this merge, over choosing this split
    possible: Tensor  # (C,)

    @classmethod
    def identity(cls, n_chains: int, n: int) -> "Pair":
        """For a level that the move leaves alone."""
        same = torch.arange(n).expand(n_chains, -1)
        zeros = torch.zeros(n_chains, dtype=torch.long)
        return cls(zeros[:, None].expand(-1, 2), same, same, zeros.double(), zeros == 0)

    def masks(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Which of these labels (C, m) are either of the pair, and which are its second."""
        first, second = (labels == label[:, None].to(labels.dtype) for label in self.labels.T)
        return first | second, second


def choose_pair(occupied: Tensor, split: Tensor, prior: LabelPrior, hyper: Tensor) -> Pair:
    """Two occupied labels of (C, n) to merge, or in a chain that will `split`, one and a free one.

    Under stick-breaking, an empty label lowers the weight of every later one. So a split inserts
    its new label among the others, and a merge closes the gap.
    """
    slots = torch.arange(occupied.shape[1])
    n_merged = occupied.sum(1) - 1 + split.long()  # occupied labels, in the merged state
    first = _draw_index(occupied)
    partner = _draw_index(occupied & (slots != first))
    if prior.ordered:
        # The merged state's last occupied label. A new one may go anywhere up to just after it.
        last = (slots * (occupied & (split[:, None] | (slots != partner)))).amax(1, keepdim=True)
        last = last - (~split[:, None] & (partner < last)).long()
        n_choices = (last + 2)[:, 0]
        second = _draw_index(slots <= last + 1).where(split[:, None], partner)
        possible = (~occupied[:, -1]).where(split, second[:, 0] < n_choices)
        # The last slot is empty before a split and after a merge, so it trades with the new one.
        to_split = (slots + (slots >= second)).where(slots < slots[-1], second)
        to_split = to_split.where(split[:, None], slots)
        first = to_split.gather(1, first)
        to_merged = slots.where(slots != second, first)
        to_merged = to_merged - (to_merged > second).long()
    else:
        free = ~occupied & (slots < prior.n_components(hyper)[:, None])
        n_choices = free.sum(1) + ~split
        second = _draw_index(free).where(split[:, None], partner)
        possible = n_choices > 0
        to_split = slots.expand_as(occupied)
        to_merged = slots.where(slots != second, first)
    log_odds = (n_choices.double() / (n_merged + 1)).log()
    labels = torch.cat([first, second], 1)
    return Pair(labels, to_split, to_merged, log_odds, possible & (n_merged > 0))


def _draw_index(mask: Tensor) -> Tensor:
    """(C, 1): a uniform choice in each row of a mask."""
    return (torch.rand(mask.shape) + mask).argmax(1, keepdim=True)


def _draw_seeds(mask: Tensor) -> Tensor:
    """(C, 2): two different choices in each row, unless there is only one column."""
    return (torch.rand(mask.shape) + mask).topk(min(2, mask.shape[1])).indices[:, [0, -1]]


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
        inside = inside[:, index]
        encoded = encode_filled(blocks.data, family, index.numpy())
        points = blocks.family.coordinates(encoded).T
        seeds = _draw_seeds(inside)
        distances = torch.cdist(points[seeds], points[None])
        nearer = (distances[:, 0] - distances[:, 1]).sign() / 2
        xi = torch.stack([0.5 - nearer, 0.5 + nearer], 1) * inside[:, None]
        groups = torch.from_numpy(blocks.data.groups_of(index.numpy())).long()
        return cls(family, family.features(encoded), groups, totals, xi)

    @cached_property
    def natural(self) -> Tensor:
        """(2C, S): the natural parameters of each chain's two atoms."""
        statistics = self.family.initial_statistics(self.xi.flatten(0, 1), self.features)
        return self.family.expected_natural(statistics.unflatten(0, (-1, 2))).flatten(0, 1)

    @cached_property
    def shares(self) -> Tensor:
        """(C, 1, 2): the two atoms' shares of the rows."""
        sizes = self.xi.sum(2)[:, None] + 0.5
        return sizes / sizes.sum(2, keepdim=True)

    @cached_property
    def counts(self) -> Tensor:
        """(C, J, 2): the sample's counts, scaled up to all the pair's rows."""
        seen = self.xi.new_zeros(len(self.xi), 2, self.totals.shape[1])
        seen = seen.index_add_(2, self.groups, self.xi).mT + 1e-3 * self.shares
        return seen * (self.totals / seen.sum(2))[..., None]

    def prior_logits(self, clusters: Tensor | None) -> Tensor:
        """(C, J): log odds of the second atom, in each group's cluster or else in the group."""
        counts = self.counts
        if clusters is not None:
            counts = take_rows(pool(counts, clusters, int(clusters.max()) + 1), clusters)
        return (counts + self.shares).log().diff()[..., 0]

    def refined(self, clusters: Tensor | None) -> Self:
        """After a step of EM."""
        densities = self.family.log_density(self.natural, self.features)
        logits = densities[1::2] - densities[::2] + self.prior_logits(clusters)[:, self.groups]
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
    def log_proposal(self) -> Tensor:
        """(C,): of proposing the sides so far."""
        return self.both_ways.logsumexp(0) - math.log(2)


def divide_rows(
    blocks: Blocks,
    launch: Launch,
    prior_logits: Tensor,
    rows: Assignments,
    pair: Pair,
    split: Tensor,
) -> tuple[Assignments, Tensor]:
    """The rows with the pair apart, and the log-probability (C,) of proposing that division.

    The atoms can be integrated out only given any latent values. The state has just their sums,
    so they are drawn afresh on the way.
    """
    family = launch.family
    data = blocks.data
    n_chains = len(split)
    natural = family.natural(family.draw(take_rows(rows.statistics, pair.labels)))
    inside, was_second = pair.masks(rows.labels)
    inside &= pair.possible[:, None]
    labels = rows.labels.clone()
    allocation = Allocation(split)
    statistics = torch.zeros_like(natural)
    counts = prior_logits.new_zeros(n_chains, 2, data.n_groups)
    for index in inside.any(0).nonzero()[:, 0].split(CELLS_AT_ONCE // natural.numel() + 1):
        encoded, empty = encode_around_gaps(family, data.rows(index.numpy()))
        groups = torch.from_numpy(np.asarray(data.groups_of(index.numpy()), np.int64))
        features = family.features(encoded)
        in_pair = inside[:, index]
        before = was_second[:, index]
        densities = family.log_density(launch.natural, features)
        completed = family.draw_features(features, natural, before.long())
        if empty is not None:
            densities += family.gaps().log_density(launch.natural, features, empty)
            among_all = before + 2 * torch.arange(n_chains)[:, None]
            gaps = family.gaps().draw(among_all, natural.flatten(0, 1), features, empty)
            completed = completed + gaps
        logits = densities[1::2] - densities[::2] + prior_logits[:, groups]
        second = allocation.extend(logits, in_pair, before)
        halves = torch.stack([in_pair & ~second, second], 1).double()
        statistics.baddbmm_(halves, completed.mT)
        counts.index_add_(2, groups, halves)
        labels[:, index] = pair.labels[:, 1:].short().where(second, labels[:, index])
    divided = rows._replace(
        labels=labels,
        counts=put_columns(rows.counts, pair.labels, counts.mT),
        statistics=put_columns(rows.statistics.mT, pair.labels, statistics.mT).mT,
    )
    return divided, allocation.log_proposal


def divide_groups(
    counts: Tensor, clusters: Tensor, pair: Pair, split: Tensor
) -> tuple[Tensor, Tensor]:
    """The same for two group clusters, whose groups have these counts (C, J, L)."""
    inside, was_second = pair.masks(clusters)
    seeds = _draw_seeds(inside)
    rho = counts.new_zeros(len(counts), 2, counts.shape[1]).scatter_(2, seeds[..., None], 1)
    counts = counts[..., counts.sum((0, 1)) > 0]
    for step in range(GROUP_STEPS):
        # A group is left out of its own cluster, which would otherwise always suit it best.
        left_out = rho if step else torch.zeros_like(rho)
        others = (rho @ counts + 0.5)[:, :, None] - left_out[..., None] * counts[:, None]
        scores = ((others / others.sum(3, keepdim=True)).log_() * counts[:, None]).sum(3)
        logits = (scores + (rho.sum(2, keepdim=True) - left_out + 0.5).log()).diff(dim=1)[:, 0]
        rho = torch.stack([-logits, logits], 1).sigmoid_() * inside[:, None]
        rho.scatter_(2, seeds[..., None], 1).scatter_(2, seeds.flip(1)[..., None], 0)
    # The scores treat the weights as known. Soften them, so that any division can be proposed.
    smoothing = 0.25 / inside.sum(1, keepdim=True).clamp(min=1)
    logits = rho[:, 1].lerp(1 - rho[:, 1], smoothing.double()).logit()
    allocation = Allocation(split)
    second = allocation.extend(logits, inside, was_second)
    return pair.labels[:, 1:].where(second, clusters), allocation.log_proposal
