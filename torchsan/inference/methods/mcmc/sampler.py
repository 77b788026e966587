"""What the chain driver asks of a sampler."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, Protocol, TypeVar

import torch
from torch import Tensor

from torchsan.common.draws import Acceptance
from torchsan.formats import posterior as keys
from torchsan.formats.schema import Schema
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.packing import Tensors, nest, unnest
from torchsan.inference.methods.mcmc.rows import Assignments, Atoms, draw_rows
from torchsan.inference.posterior.mixture import GroupWeights, Weights
from torchsan.kernels.family import Family


class ChainState(Protocol):
    """A named tuple: the rows' part, and then tensors."""

    @property
    def rows(self) -> Assignments: ...


StateT = TypeVar("StateT", bound=ChainState)


@dataclass
class Sampler(ABC, Generic[StateT]):
    """A step turns one state into the next, and never changes a state."""

    state_type: ClassVar[type]
    state_schema: ClassVar[Schema]  # a checkpoint's keys for all but the rows' part

    blocks: Blocks

    @abstractmethod
    def initial(self, rows: Assignments, clusters: Tensor) -> StateT:
        """A whole state from the rows' part, and the groups' clusters (C, J) if it has any."""

    @abstractmethod
    def step(self, state: StateT) -> tuple[StateT, Acceptance]: ...

    @abstractmethod
    def split_or_merge(self, state: StateT) -> tuple[StateT, Acceptance]:
        """A move of many labels at once. It leaves the weights stale, so a `step` must follow."""

    @abstractmethod
    def traced(self, state: StateT) -> Tensors:
        """Quantities to trace, each (C,). Label switching must not affect them."""

    @abstractmethod
    def weights(self, state: StateT, chain: int, atoms: Tensor) -> Weights:
        """One chain's weights on the atoms that a mask picks, and on one more for the others."""

    def family(self, rows: Assignments) -> Family:
        """The family with each chain's own shared fields."""
        return replace(self.blocks.family, **rows.shared) if rows.shared else self.blocks.family

    def draw_atoms(self, rows: Assignments) -> Atoms:
        """The atoms given the labels, and then the shared fields."""
        family = self.family(rows)
        atoms = family.draw(rows.statistics)
        family = family.draw_shared(rows.statistics, atoms)
        return Atoms(family, family.natural(atoms))

    def draw_labels(
        self, rows: Assignments, log_weights: Tensor, reach: Tensor | None = None
    ) -> Assignments:
        """New atoms, and then new labels for the rows under these weights (C, J, L)."""
        return draw_rows(self.blocks, self.draw_atoms(rows), log_weights, reach)

    def pack(self, state: StateT) -> Tensors:
        rows = keys.ASSIGNMENTS.dump(state.rows) | nest(keys.SHARED, state.rows.shared)
        return rows | self.state_schema.dump(state)

    def unpack(self, tensors: Tensors) -> StateT:
        rows = Assignments(shared=unnest(keys.SHARED, tensors), **keys.ASSIGNMENTS.load(tensors))
        return self.state_type(rows=rows, **self.state_schema.load(tensors))


def lump(weights: Tensor, kept: Tensor) -> Tensor:
    """The columns that a mask keeps, and the sum of the others."""
    return torch.cat([weights[..., kept], weights[..., ~kept].sum(-1, keepdim=True)], -1)


def group_weights(log_weights: Tensor, base: Tensor, atoms: Tensor) -> GroupWeights:
    """`Sampler.weights` where each group has its own (J, L), drawn from Dirichlet(base)."""
    return GroupWeights(lump(log_weights.exp(), atoms), lump(base, atoms))
