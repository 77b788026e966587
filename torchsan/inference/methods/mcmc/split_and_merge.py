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
from torchsan.inference.methods.mcmc.rows import (
    Assignments,
    cluster_sizes,
    pool,
    put_columns,
    take_columns,
    take_rows,
)
from torchsan.kernels.family import Family
from torchsan.weights.law import LabelPrior


class MoveKind(NamedTuple):
    name: str  # among the acceptance rates
    moves_atoms: bool
    moves_clusters: bool


OBS = MoveKind("obs", moves_atoms=True, moves_clusters=False)
GROUP = MoveKind("group", moves_atoms=False, moves_clusters=True)
JOINT = MoveKind("joint", moves_atoms=True, moves_clusters=True)
KINDS = (OBS, OBS, GROUP, JOINT, JOINT)  # each entry is as likely


class GroupLevel(NamedTuple):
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
        """These partitions in the chains of a mask (C,), and the other ones elsewhere."""

        def pick(first: Tensor, second: Tensor) -> Tensor:
            return first.where(chains.view(-1, *[1] * (first.dim() - 1)), second)

        rows = self.rows._replace(
            labels=pick(self.rows.labels, other.rows.labels),
            counts=pick(self.rows.counts, other.rows.counts),
            statistics=pick(self.rows.statistics, other.rows.statistics),
        )
        clusters = self.clusters
        if clusters is not None and other.clusters is not None:
            clusters = pick(clusters, other.clusters)
        return Partitions(rows, clusters, pick(self.hyper, other.hyper))

    def relabelled(self, atom_targets: Tensor, cluster_targets: Tensor) -> "Partitions":
        clusters = None if self.clusters is None else cluster_targets.gather(1, self.clusters)
        return Partitions(self.rows.relabelled(atom_targets), clusters, self.hyper)


@dataclass
class SplitMerge:
    """`family` has each chain's shared fields, and `prior` is that of the rows' labels."""

    blocks: Blocks
    family: Family
    prior: LabelPrior
    group_level: GroupLevel | None = None

    def attempt(self, rows: Assignments, hyper: Tensor) -> tuple[Partitions, Acceptance]:
        """Each chain proposes a split or a merge. Both compare a split state and a merged one."""
        level = self.group_level
        n_chains, _, n_atoms = rows.counts.shape
        current = Partitions(rows, level.labels if level else None, hyper)
        kind = KINDS[int(torch.randint(len(KINDS), ()))] if level else OBS
        split = torch.rand(n_chains) < 0.5
        atoms = Pair.identity(n_chains, n_atoms)
        clusters = Pair.identity(n_chains, level.size if level else 1)
        if kind.moves_atoms:
            atoms = choose_pair(rows.counts.sum(1) > 0, split, self.prior, hyper)
        if level and kind.moves_clusters:
            occupied = cluster_sizes(level.labels, level.size)[:, 0] > 0
            clusters = choose_pair(occupied, split, level.prior, level.hyper)
        possible = atoms.possible & clusters.possible
        if not possible.any():
            return current, {}
        atoms = atoms._replace(possible=possible)

        apart, log_proposal = self._divide(current, kind, atoms, clusters, split)
        merged = apart.relabelled(atoms.to_merged, clusters.to_merged)
        apart, log_apart = self._with_log_prior(apart, kind, atoms, proposed=split)
        merged, log_merged = self._with_log_prior(merged, kind, atoms, proposed=~split)
        log_ratio = log_apart - log_merged - log_proposal + atoms.log_odds + clusters.log_odds
        both_occupied = torch.ones_like(split)
        if kind.moves_atoms:
            halves = take_rows(apart.rows.statistics, atoms.labels)
            evidence = self.family.evidence(torch.cat([halves, halves.sum(1, keepdim=True)], 1))
            log_ratio += evidence[:, 0] + evidence[:, 1] - evidence[:, 2]
            both_occupied &= (take_columns(apart.rows.counts, atoms.labels).sum(1) > 0).all(1)
        if level and kind.moves_clusters and apart.clusters is not None:
            sizes = cluster_sizes(apart.clusters, level.size)[:, 0]
            both_occupied &= (sizes.gather(1, clusters.labels) > 0).all(1)
        log_uniform = torch.rand_like(log_ratio).log()
        accepted = both_occupied & (log_uniform < log_ratio.where(split, -log_ratio))
        moved = apart.where(accepted == split, merged).where(possible, current)
        return moved, {f"{kind.name}_split_merge": tally(accepted, possible)}

    def _divide(
        self, current: Partitions, kind: MoveKind, atoms: Pair, clusters: Pair, split: Tensor
    ) -> tuple[Partitions, Tensor]:
        """The state with both pairs apart, and the log-probability (C,) that a split gives it."""
        rows, labels, hyper = current.relabelled(atoms.to_split, clusters.to_split)
        counts = rows.counts
        log_proposal = torch.zeros_like(atoms.log_odds)
        if kind.moves_atoms:
            inside = atoms.masks(rows.labels)[0] & atoms.possible[:, None]
            totals = take_columns(counts, atoms.labels).sum(2)
            launch = Launch.of(self.blocks, self.family, inside, totals)
            merged_labels = None if labels is None else clusters.to_merged.gather(1, labels)
            for _ in range(ROW_STEPS):
                launch = launch.refined(merged_labels)
            counts = put_columns(counts, atoms.labels, launch.counts)
        if labels is not None and kind.moves_clusters:
            labels, log_proposal = divide_groups(counts, labels, clusters, split)
        if kind.moves_atoms:
            launch = launch.refined(labels)
            prior_logits = launch.prior_logits(labels)
            rows, rows_log_proposal = divide_rows(
                self.blocks, launch, prior_logits, rows, atoms, split
            )
            log_proposal = log_proposal + rows_log_proposal
        return Partitions(rows, labels, hyper), log_proposal

    def _with_log_prior(
        self, state: Partitions, kind: MoveKind, atoms: Pair, proposed: Tensor
    ) -> tuple[Partitions, Tensor]:
        """The state with any base weights of a proposed pair drawn, and its labels' log prior."""
        level = self.group_level
        counts = state.rows.counts
        hyper = state.hyper
        log_prior = torch.zeros_like(atoms.log_odds)
        if level and state.clusters is not None:
            sizes = cluster_sizes(state.clusters, level.size)
            log_prior += level.prior.log_labels(sizes, level.hyper)
            counts = pool(counts, state.clusters, level.size)
        if kind.moves_atoms:
            pair_counts = take_columns(counts, atoms.labels)
            hyper, log_weight = self.prior.propose_pair(pair_counts, hyper, atoms.labels, proposed)
            log_prior += log_weight
        return state._replace(hyper=hyper), log_prior + self.prior.log_labels(counts, hyper)
