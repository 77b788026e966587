"""Cutting the tree of pieces into populations: automatically, or as the user asks."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchsan.inference.posterior.labels import rank_by_size
from torchsan.metaclusters import kinds, populations, stability
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.cuts import UNKNOWN, RowCut, Structure, candidates_among, reason_if_asked
from torchsan.metaclusters.diagnosis import Diagnosis
from torchsan.metaclusters.geometry import Geometry, overlap_of_levels
from torchsan.metaclusters.kind_builder import KindBuilder


class RowTree(NamedTuple):
    """What every cut of the rows starts from."""

    levels: list[populations.Level]  # the cuts of the M pieces into 1, 2, ... sets
    found: int  # how many the automatic cut has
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
        if (agreed := self.consensus) is None:
            levels = self.diagnosis.atom_tree
        else:
            levels = populations.build_tree(
                agreed.geometry(), agreed.counts, True, agreed.populations
            )
        if self.diagnosis.fixed_classes:
            reason = (
                f"Each is a class of the model, which has exactly {len(levels)} (model.classes)."
            )
            overlap = len(levels) > 1 and self._all_overlap(levels[-1])
            structure: Structure = "continuum" if overlap else "separate"
            return RowTree(levels, len(levels), structure if len(levels) > 1 else "none", reason)
        automatic = populations.automatic(levels).labels
        found, steps = int(automatic.max()) + 1, 0
        if agreed is not None:
            steps = len(np.unique(automatic[agreed.steps]))
        elif found == 1 and self.kinds.groups_vary:
            found = steps = min(len(levels), populations.STEPS)
        if found == 1:
            reason = "The rows show no structure: they form one population."
            return RowTree(levels, 1, "none", reason)
        if steps:
            rows = "The rows" if steps == found else "Nearly all the rows"
            which = f"The {steps}" if steps == found else f"{steps} of the {found}"
            reason = f"{rows} form a continuum with no gap. {which} populations are steps along it."
            return RowTree(levels, found, "continuum", reason)
        if agreed is None and self._all_overlap(levels[found - 1]):
            reason = "The populations overlap, with no gap: they may be steps along a continuum."
            return RowTree(levels, found, "continuum", reason)
        reason = "The rows thin out between any two populations, or the two lie far apart."
        if agreed is None and not self.diagnosis.shifted:
            reason = "Any two populations lie apart, or their ratio differs from group to group."
        if agreed is None and found == len(levels):
            reason = "Each population is distinct from all the others."
        return RowTree(levels, found, "separate", reason)

    def _all_overlap(self, level: populations.Level) -> bool:
        """Whether no two sets have a valley between them. With categories, that proves nothing."""
        numbers_only = len(self.diagnosis.numeric) == self.diagnosis.sample.values.shape[1]
        return numbers_only and level.valleys.max() < populations.VALLEY

    @cached_property
    def repeats(self) -> np.ndarray:
        """For `stability.of_sets`. A kernel that cannot score the sample has no repeats."""
        if self.consensus is not None:
            return self.consensus.overlaps
        if self.diagnosis.reads_sample:
            return stability.of_atoms(
                self.diagnosis.posterior, self.diagnosis.sample, self.diagnosis.atom_tree
            )
        return np.zeros((1, 1, len(self.piece_sizes)))

    def cut(self, asked: int | str) -> RowCut:
        levels, found, _, reason = self.tree
        number = min(asked, len(levels)) if isinstance(asked, int) else found
        return self._row_cut(levels[number - 1], reason_if_asked(asked, number, found) or reason)

    def from_labels(self, of_piece: np.ndarray, reason: str) -> RowCut:
        """The cut that joins the pieces in this way (M,), which need not be in the tree."""
        tree = populations.build_tree(*self._pieces(), True, of_piece)
        return self._row_cut(tree[len(np.unique(of_piece)) - 1], reason)

    def halves(self, pieces: np.ndarray) -> np.ndarray:
        """0 or 1 for each of two or more pieces (m,), by Ward's rule."""
        geometry, counts = self._pieces()
        own = Geometry(*(x[pieces] for x in geometry)), counts[:, pieces]
        return populations.build_tree(*own, True, pieces)[1].labels

    def _pieces(self) -> tuple[Geometry, np.ndarray]:
        if self.consensus is None:
            return self.diagnosis.geometry, self.diagnosis.owner_counts
        return self.consensus.geometry(), self.consensus.counts

    def _row_cut(self, level: populations.Level, reason: str) -> RowCut:
        (levels, found, structure, _), (labels, valleys, neighbours, _) = self.tree, level
        # After an update, a population may have no rows for the present.
        order, rank = rank_by_size(np.bincount(labels, self.piece_sizes) + 1)
        of_piece, valleys, nearest = rank[labels], valleys[order], rank[neighbours[order]]
        number = len(order)
        sampled = of_piece[self.sample_pieces]
        # Categories have no valleys, so two sets are as far apart as their levels are.
        overlap = overlap_of_levels(
            self.diagnosis.posterior.family, self.diagnosis.sample, sampled, number
        )
        np.fill_diagonal(overlap, 0)
        supports = {k: float(level.valleys.min()) for k, level in enumerate(levels[1:], 2)}
        # A cut is a good runner-up if the next finer one has much less support.
        merits = {
            k: x - supports.get(k + 1, 0) for k, x in supports.items() if x > populations.VALLEY
        }
        return RowCut(
            labels=of_piece if self.consensus is None else self._atom_populations(sampled, number),
            separation=np.maximum(valleys, 1 - overlap.max(1)),
            nearest=np.where(1 - overlap.max(1) > valleys, overlap.argmax(1), nearest),
            reason=reason,
            candidates=candidates_among(found, supports, merits),
            structure=structure,
            stability=stability.of_sets(self.repeats, of_piece) if number > 1 else UNKNOWN,
            of_piece=of_piece,
        )

    def _atom_populations(self, sampled: np.ndarray, k: int) -> np.ndarray:
        """Each atom's commonest population in the sample (m,); if absent, the nearest atom's."""
        table = np.zeros((self.diagnosis.counts.shape[1], k))
        np.add.at(table, (self.diagnosis.sample.obs_clusters, sampled), 1)
        means, seen = self.diagnosis.geometry.means, table.any(1)
        return table[seen].argmax(1)[kinds.squared_distances(means, means[seen]).argmin(1)]
