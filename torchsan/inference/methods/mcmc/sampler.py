"""What the chain driver asks of a sampler."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.packing import Tensors, nest, pack_shared, unnest
from torchsan.inference.methods.mcmc.rows import draw_rows
from torchsan.kernels.family import Family


@dataclass
class Sampler(ABC):
    """A state is a dictionary of tensors, and a step returns a new one.

    Every state has `labels` (C, N), `counts` (C, J, L), `statistics` (C, L, S), the kernel's
    `shared.*` fields, and after a step `log_likelihood` (C,).
    """

    blocks: Blocks

    @abstractmethod
    def initial(self, start: Tensors) -> Tensors:
        """A whole state from the rows' part of one, and the groups' `clusters` (C, J)."""

    @abstractmethod
    def step(self, state: Tensors) -> Tensors: ...

    @abstractmethod
    def traced(self, state: Tensors) -> Tensors:
        """Label-free quantities of this model, each (C,)."""

    @abstractmethod
    def weights(self, state: Tensors, chain: int, atoms: Tensor) -> Tensors:
        """One chain's `omega`, `pi`, `membership` and `new_group_prior`, as a Mixture has them.

        They are on the `atoms` that a mask picks, and on one more that stands for the others.
        """

    def family(self, state: Tensors) -> Family:
        shared = unnest("shared", state)
        return replace(self.blocks.family, **shared) if shared else self.blocks.family

    def draw_atoms(self, state: Tensors) -> tuple[Family, Tensor]:
        """The atoms given the labels, then the shared fields: the family and (C, L, S)."""
        family = self.family(state)
        atoms = family.draw(state["statistics"])
        family = family.draw_shared(state["statistics"], atoms)
        return family, family.natural(atoms)

    def draw_labels(
        self, state: Tensors, log_weights: Tensor, reach: Tensor | None = None
    ) -> Tensors:
        """New atoms, and then new labels for the rows under these weights (C, J, L)."""
        family, natural = self.draw_atoms(state)
        rows = draw_rows(self.blocks, family, natural, log_weights, reach)
        return self.scored(state | rows, family, natural)

    def scored(self, state: Tensors, family: Family, natural: Tensor) -> Tensors:
        """With the family's shared fields, and the rows' log-likelihood under their own atoms."""
        log_likelihood = (state["statistics"] * natural).sum((1, 2)) + self.blocks.log_base
        return state | nest("shared", pack_shared(family)) | {"log_likelihood": log_likelihood}


def lump(weights: Tensor, kept: Tensor) -> Tensor:
    """The columns that a mask keeps, and the sum of the others."""
    return torch.cat([weights[..., kept], weights[..., ~kept].sum(-1, keepdim=True)], -1)
