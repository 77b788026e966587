"""Metropolis moves that split or merge an atom, a group cluster, or one of each together.

They follow Jain and Neal (2004), with the weights and the atoms integrated out. The joint move is
for a new group cluster and a new atom that improve the fit only together.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsan.common.draws import Acceptance, tally
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.methods.mcmc.divisions import (
    ROW_STEPS,
    Launch,
    Pair,
    choose_pair,
    divide_groups,
    divide_rows,
)
from torchsan.inference.methods.mcmc.rows import Assignments, cluster_sizes, pool
from torchsan.kernels.family import Family
from torchsan.weights.law import LabelPrior

# Each move's name among the acceptance rates, and whether it moves atoms and group clusters.
OBS, GROUP, JOINT = ("obs", True, False), ("group", False, True), ("joint", True, True)
KINDS = OBS, OBS, GROUP, JOINT, JOINT


class Clustering(NamedTuple):
    """The group clusters, in a model that has them."""

    labels: Tensor  # (C, J)
    size: int  # K
    prior: LabelPrior
    hyper: Tensor


class Partitions(NamedTuple):
    """What a move may change."""

    rows: Assignments
    clusters: Tensor | None  # (C, J)
    hyper: Tensor  # of the rows' prior

    def where(self, chains: Tensor, other: "Partitions") -> "Partitions":
        def pick(own: Tensor, others: Tensor) -> Tensor:
            return own.where(chains.view(-1, *[1] * (own.dim() - 1)), others)

        labels, counts, statistics = map(pick, self.rows[:3], other.rows[:3])
        rows = self.rows._replace(labels=labels, counts=counts, statistics=statistics)
        clusters = self.clusters
        if clusters is not None and other.clusters is not None:
            clusters = pick(clusters, other.clusters)
        return Partitions(rows, clusters, pick(self.hyper, other.hyper))


@dataclass
class SplitMerge:
    """`family` has each chain's shared fields, and `prior` is that of the rows' labels."""

    blocks: Blocks
    family: Family
    prior: LabelPrior
    upper: Clustering | None = None

    def attempt(self, rows: Assignments, hyper: Tensor) -> tuple[Partitions, Acceptance]:
        upper, (n_chains, _, n_atoms) = self.upper, rows.counts.shape
        now = Partitions(rows, upper and upper.labels, hyper)
        name, of_atoms, of_clusters = KINDS[int(torch.randint(len(KINDS), ()))] if upper else OBS
        split = torch.rand(n_chains) < 0.5
        atoms, clusters = (
            Pair.idle(n_chains, n_atoms),
            Pair.idle(n_chains, upper.size if upper else 1),
        )
        if of_atoms:
            atoms = choose_pair(rows.counts.sum(1) > 0, split, self.prior, hyper)
        if upper and of_clusters:
            occupied = cluster_sizes(upper.labels, upper.size)[:, 0] > 0
            clusters = choose_pair(occupied, split, upper.prior, upper.hyper)
        if not (possible := atoms.possible & clusters.possible).any():
            return now, {}
        atoms = atoms._replace(possible=possible)

        apart, log_chance = self._divide(now, atoms, clusters, split, of_atoms, of_clusters)
        joined = _relabelled(apart, atoms.joining, clusters.joining)
        apart, log_apart = self._scored(apart, atoms, split & of_atoms, of_atoms)
        joined, log_joined = self._scored(joined, atoms, ~split & of_atoms, of_atoms)
        log_ratio = log_apart - log_joined - log_chance + atoms.log_odds + clusters.log_odds
        both_held = torch.ones_like(split)
        if of_atoms:
            halves = atoms.read(apart.rows.statistics.mT).mT
            evidence = self.family.evidence(torch.cat([halves, halves.sum(1, keepdim=True)], 1))
            log_ratio += evidence[:, 0] + evidence[:, 1] - evidence[:, 2]
            both_held &= (atoms.read(apart.rows.counts).sum(1) > 0).all(1)
        if upper and of_clusters and apart.clusters is not None:
            both_held &= (clusters.read(cluster_sizes(apart.clusters, upper.size)) > 0).all(2)[:, 0]
        accepted = both_held & (
            torch.rand_like(log_ratio).log() < log_ratio.where(split, -log_ratio)
        )
        moved = apart.where(accepted == split, joined).where(possible, now)
        return moved, {f"{name}_split_merge": tally(accepted, possible)}

    def _divide(
        self,
        now: Partitions,
        atoms: Pair,
        clusters: Pair,
        split: Tensor,
        of_atoms: bool,
        of_clusters: bool,
    ) -> tuple[Partitions, Tensor]:
        """The state with both pairs apart, and the log-probability (C,) that a split gives it."""
        rows, labels, hyper = _relabelled(now, atoms.opening, clusters.opening)
        counts, log_chance = rows.counts, torch.zeros_like(atoms.log_odds)
        if of_atoms:
            inside = atoms.holds(rows.labels)[0] & atoms.possible[:, None]
            launch = Launch.of(self.blocks, self.family, inside, atoms.read(counts).sum(2))
            for _ in range(ROW_STEPS):
                launch = launch.refined(
                    None if labels is None else clusters.joining.gather(1, labels)
                )
            counts = atoms.write(counts, launch.counts)
        if labels is not None and of_clusters:
            labels, log_chance = divide_groups(counts, labels, clusters, split)
        if of_atoms:
            launch = launch.refined(labels)
            rows, chance = divide_rows(
                self.blocks, launch, launch.tilts(labels), rows, atoms, split
            )
            log_chance = log_chance + chance
        return Partitions(rows, labels, hyper), log_chance

    def _scored(
        self, state: Partitions, atoms: Pair, proposed: Tensor, of_atoms: bool
    ) -> tuple[Partitions, Tensor]:
        """The state with any base weights of a proposed pair drawn, and its labels' log prior."""
        counts, hyper, log_prior = state.rows.counts, state.hyper, torch.zeros_like(atoms.log_odds)
        if self.upper and state.clusters is not None:
            _, size, prior, upper_hyper = self.upper
            log_prior += prior.log_labels(cluster_sizes(state.clusters, size), upper_hyper)
            counts = pool(counts, state.clusters, size)
        if of_atoms:
            hyper, log_weight = self.prior.share_out(
                atoms.read(counts), hyper, atoms.places, proposed
            )
            log_prior += log_weight
        return state._replace(hyper=hyper), log_prior + self.prior.log_labels(counts, hyper)


def _relabelled(state: Partitions, atoms: Tensor, clusters: Tensor) -> Partitions:
    labels = None if state.clusters is None else clusters.gather(1, state.clusters)
    return Partitions(state.rows.relabelled(atoms), labels, state.hyper)
