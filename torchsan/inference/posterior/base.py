"""What the results ask of a posterior, whichever method made it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.packing import Tensors
from torchsan.inference.engine.state import Factors
from torchsan.inference.posterior.labels import Labels
from torchsan.inference.posterior.mixture import ClusteredWeights, Draw, Mixture
from torchsan.inference.posterior.predictive import AtomObserver, Scores, score
from torchsan.inference.runtime.devices import Placement
from torchsan.kernels.family import Family

if TYPE_CHECKING:
    from torchsan.models.program import Program


class Simulated(NamedTuple):
    """B new groups of m rows, labelled in the numbering of the `mixture` that they came from."""

    mixture: Mixture
    clusters: Tensor | None  # (B,)
    atoms: Tensor  # (B, m)
    values: Tensor  # (B, m, d)

    @classmethod
    def from_draw(cls, draw: Draw, n_groups: int, n_rows: int) -> "Simulated":
        clusters, weights = draw.mixture.weights.draw_groups(n_groups)
        atoms = weights.multinomial(n_rows, replacement=True)
        return cls(draw.mixture, clusters, atoms, draw.rows(atoms))


@dataclass(frozen=True, eq=False, kw_only=True)
class Posterior(ABC):
    """An average of mixtures, and the point partitions that summarise it."""

    kind: ClassVar[str]  # its tag in a saved fit
    objective: ClassVar[str]  # what its history records

    mixtures: list[Mixture]
    labels: Labels
    elbo: float | None
    converged: bool

    @property
    def family(self) -> Family:
        return self.mixtures[0].family

    @property
    def clustered(self) -> bool:
        """Whether the groups fall into group clusters, rather than each having its own weights."""
        return isinstance(self.mixtures[0].weights, ClusteredWeights)

    @property
    def has_own_likelihood(self) -> bool:
        """Whether the rows follow a user's Pyro program, and not the kernel."""
        return False

    def reported_statistics(self) -> Tensor:
        """(L*, S), averaged over a sampler's draws."""
        statistics = (mixture.reported_statistics() for mixture in self.mixtures)
        return reduce(torch.add, statistics) / len(self.mixtures)

    @abstractmethod
    def draws(self, n: int) -> Iterator[Draw]:
        """n draws of the weights and atoms, from torch's global generator."""

    def density_draws(self, n: int) -> Iterator[Draw]:
        """At most n draws whose `marginal_densities` describe the rows."""
        return self.draws(n)

    def predictive(self) -> Sequence[Mixture]:
        """The mixtures whose average is the posterior predictive distribution."""
        return self.mixtures

    def score(
        self,
        data: GroupedData,
        fitted: np.ndarray,
        observer: AtomObserver | None = None,
        place: Placement | None = None,
    ) -> Scores:
        """Label and score admitted data. `fitted` (J,) says which fitted group each is, or NEW."""
        clusters = self.labels.group_clusters
        n_clusters = 0 if clusters is None else int(clusters.max()) + 1
        return score(self.predictive(), data, fitted, n_clusters, observer, place)

    @abstractmethod
    def simulate(self, n_groups: int, n_rows: int) -> Simulated:
        """New groups that share one draw of the weights and atoms, as real groups would."""

    # What only some posteriors have

    def starting_factors(self) -> Factors:
        raise InputError(
            "init_from needs a variational fit, and this one was sampled. Leave it out."
        )

    def program(self, trainable: bool = False) -> "Program":
        """A `Program` whose guide is this posterior."""
        raise InputError("Only a variational fit has a Pyro guide. Fit with CAVI or SVI.")

    def traces(self) -> dict[str, np.ndarray]:
        raise InputError("Only a sampled fit has traces. Fit with inference=gibbs.")

    def acceptance_rates(self) -> dict[str, float]:
        raise InputError("Only a sampled fit has acceptance rates. Fit with inference=gibbs.")

    def convergence_details(self) -> str:
        """Why it has not converged, if more can be said than that it stopped too soon."""
        return ""

    def extras(self) -> Tensors:
        """What `Fit.extras` shows of this class's own tensors."""
        return {}


class Solution(Protocol):
    """Where a method ended. All processes compute it, and each then labels its share."""

    def posterior(self, blocks: Blocks) -> Posterior: ...
