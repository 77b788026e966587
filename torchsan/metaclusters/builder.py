"""`MetaclusterBuilder`, which makes every cut of one fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchsan.metaclusters.cuts import GroupCut, Metaclustering
from torchsan.metaclusters.kind_builder import KindBuilder
from torchsan.metaclusters.kinds import label_frequencies
from torchsan.metaclusters.population_builder import PopulationBuilder
from torchsan.metaclusters.settings import Metaclusters


@dataclass(frozen=True, eq=False)
class MetaclusterBuilder:
    """Its trees are built when they are first needed, and all the cuts of a fit share them."""

    populations: PopulationBuilder
    piece_counts: np.ndarray  # (J, M)
    blank: np.ndarray  # (J,): whether a group's every cell is empty

    @cached_property
    def kinds(self) -> KindBuilder:
        by_atoms = self.populations.kinds
        if self.populations.consensus is None:
            return by_atoms
        return by_atoms.given_pieces(self.populations.consensus, self.piece_counts)

    def cut(self, asked: Metaclusters) -> Metaclustering:
        kinds = self.with_base_rates_for_blank_groups(self.kinds.cut(asked.groups))
        return Metaclustering(asked, kinds, self.populations.cut(asked.obs))

    def with_base_rates_for_blank_groups(self, cut: GroupCut) -> GroupCut:
        """The cut, in which a blank group's kind is only as probable as that kind is common."""
        frequencies = label_frequencies(cut.labels, cut.labels[~self.blank])
        return replace(cut, probabilities=np.where(self.blank, frequencies, cut.probabilities))
