"""Cutting the tree of pieces into populations: automatically, or as the user asks."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchsan.inference.posterior.labels import rank_by_size
from torchsan.metaclusters import kinds, populations, stability
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.cuts import (
    UNKNOWN,
    Candidate,
    RowCut,
    Structure,
    candidates_among,
    reason_if_asked,
)
from torchsan.metaclusters.diagnosis import Diagnosis
from torchsan.metaclusters.geometry import Geometry, overlap_of_levels
from torchsan.metaclusters.kind_builder import KindBuilder
from torchsan.metaclusters.populations import Level


class RowTree(NamedTuple):
    """What every cut of the rows starts from."""

    levels: list[Level]  # the cuts of the M pieces into 1, 2, ... sets
    n_automatic: int  # how many sets the automatic cut has
    structure: Structure
    reason: str


@dataclass(frozen=True, eq=False)
class PopulationBuilder:
    """A population is a union of pieces: the normals of the `consensus`, or else the atoms."""

    kinds: KindBuilder
    consensus: Consensus | None
    piece_sizes: np.ndarray  # (M,)
    sample_pieces: np.ndarray  # (m,)

    @property
    def diagnosis(self) -> Diagnosis:
        return self.kinds.diagnosis

    @cached_property
    def tree(self) -> RowTree:
        consensus = self.consensus
        if consensus is None:
            levels = self.diagnosis.atom_tree
        else:
            levels = populations.build_tree(
                *self._pieces(), True, consensus.populations, consensus.links
            )
        if self.diagnosis.fixed_classes:
            k = len(levels)
            reason = f"Each is a class of the model, which has exactly {k} (model.classes)."
            if k == 1:
                return RowTree(levels, k, "none", reason)
            overlap = self._all_overlap(levels[-1])
            return RowTree(levels, k, "continuum" if overlap else "separate", reason)
        labels = populations.automatic(levels).labels
        k = int(labels.max()) + 1
        n_steps = 0
        if consensus is not None:
            n_steps = len(np.unique(labels[consensus.steps]))
        elif k == 1 and self.kinds.groups_vary:
            k = n_steps = min(len(levels), populations.STEPS)
        return RowTree(levels, k, *self._verdict(levels, k, n_steps))

    def _verdict(self, levels: list[Level], k: int, n_steps: int) -> tuple[Structure, str]:
        """Of the automatic cut into k sets, of which `n_steps` are steps along a continuum."""
        if k == 1:
            return "none", "The rows show no structure: they form one population."
        if n_steps:
            rows = "The rows" if n_steps == k else "Nearly all the rows"
            which = f"The {k}" if n_steps == k else f"{n_steps} of the {k}"
            reason = f"{rows} form a continuum with no gap. {which} populations are steps along it."
            return "continuum", reason
        of_atoms = self.consensus is None
        if of_atoms and self._all_overlap(levels[k - 1]):
            reason = "The populations overlap, with no gap: they may be steps along a continuum."
            return "continuum", reason
        if of_atoms and k == len(levels):
            reason = "Each population is distinct from all the others."
        elif of_atoms and not self.diagnosis.shifted:
            reason = "Any two populations lie apart, or their ratio differs from group to group."
        else:
            reason = "The rows thin out between any two populations, or the two lie far apart."
        return "separate", reason

    def _all_overlap(self, level: Level) -> bool:
        """Whether no two sets have a valley between them. With categories, that proves nothing."""
        numbers_only = len(self.diagnosis.numeric) == self.diagnosis.sample.values.shape[1]
        return numbers_only and level.valleys.max() < populations.VALLEY

    @cached_property
    def repeats(self) -> np.ndarray:
        """For `stability.of_sets`. A kernel that cannot score the sample has no repeats."""
        if self.consensus is not None:
            return self.consensus.overlaps
        diagnosis = self.diagnosis
        if diagnosis.reads_sample:
            return stability.of_atoms(diagnosis.posterior, diagnosis.sample, diagnosis.atom_tree)
        return np.zeros((1, 1, len(self.piece_sizes)))

    def cut(self, asked: int | str) -> RowCut:
        levels, n_automatic, _, reason = self.tree
        number = min(asked, len(levels)) if isinstance(asked, int) else n_automatic
        reason = reason_if_asked(asked, number, n_automatic) or reason
        return self._row_cut(levels[number - 1], reason)

    def from_labels(self, of_piece: np.ndarray, reason: str) -> RowCut:
        """The cut that joins the pieces in this way (M,), which need not be in the tree."""
        tree = populations.build_tree(*self._pieces(), True, of_piece)
        return self._row_cut(tree[len(np.unique(of_piece)) - 1], reason)

    def halves(self, pieces: np.ndarray) -> np.ndarray:
        """0 or 1 for each of two or more pieces (m,), by Ward's rule."""
        geometry, counts = self._pieces()
        tree = populations.build_tree(geometry.take(pieces), counts[:, pieces], True, pieces)
        return tree[1].labels

    def _pieces(self) -> tuple[Geometry, np.ndarray]:
        if self.consensus is None:
            return self.diagnosis.geometry, self.diagnosis.cluster_counts
        return self.consensus.geometry(), self.consensus.counts

    def _row_cut(self, level: Level, reason: str) -> RowCut:
        # After an update, a population may have no rows for the present.
        order, rank = rank_by_size(np.bincount(level.labels, self.piece_sizes) + 1)
        number = len(order)
        of_piece = rank[level.labels]
        valleys = level.valleys[order]
        sampled = of_piece[self.sample_pieces]
        # Categories have no valleys, so two sets are as far apart as their levels are.
        family = self.diagnosis.posterior.family
        overlap = overlap_of_levels(family, self.diagnosis.sample, sampled, number)
        np.fill_diagonal(overlap, 0)
        by_categories = 1 - overlap.max(1)
        return RowCut(
            labels=of_piece if self.consensus is None else self._atom_populations(sampled, number),
            separation=np.maximum(valleys, by_categories),
            nearest=np.where(
                by_categories > valleys, overlap.argmax(1), rank[level.neighbours[order]]
            ),
            reason=reason,
            candidates=self._candidates(),
            structure=self.tree.structure,
            stability=stability.of_sets(self.repeats, of_piece) if number > 1 else UNKNOWN,
            of_piece=of_piece,
        )

    def _candidates(self) -> tuple[Candidate, ...]:
        """A cut is a good runner-up if the next finer one has much less support."""
        supports = {k: float(cut.valleys.min()) for k, cut in enumerate(self.tree.levels[1:], 2)}
        separated = [k for k in supports if supports[k] > populations.VALLEY]
        merits = {k: supports[k] - supports.get(k + 1, 0) for k in separated}
        return candidates_among(self.tree.n_automatic, supports, merits)

    def _atom_populations(self, sampled: np.ndarray, k: int) -> np.ndarray:
        """Each atom's commonest population in the sample (m,); if absent, the nearest atom's."""
        table = np.zeros((self.diagnosis.counts.shape[1], k))
        np.add.at(table, (self.diagnosis.sample.obs_clusters, sampled), 1)
        means = self.diagnosis.geometry.means
        seen = table.any(1)
        return table[seen].argmax(1)[kinds.squared_distances(means, means[seen]).argmin(1)]
