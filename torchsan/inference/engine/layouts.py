"""States for models with per-group weights or per-cluster atoms, and conversion between models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchsan.backends.interface import Nesting
from torchsan.common.floors import NEGLIGIBLE, TINY
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.observers import SweepObserver
from torchsan.inference.engine.state import BoundModel, Factors, State
from torchsan.inference.engine.sweep import Totals, sweep
from torchsan.weights.dirichlet import Dirichlet
from torchsan.weights.law import Layout
from torchsan.weights.own_atoms import OwnAtoms

# The default fiSAN's L and b. The nested DP starts from that model, whose search is faster.
STAND_IN_ATOMS = 35
STAND_IN_CONCENTRATION = 0.05
ROWS_FOR_A_COPY = 0.5  # a group cluster with this many at a shared atom gets its own copy


@dataclass(frozen=True, eq=False)
class OwnWeightsState(State):
    """Each group has its own weights, as in the HDP. ρ is a column of ones."""

    def counts_by_cluster(self) -> Tensor:
        return self.counts

    def log_weights(self, groups: np.ndarray) -> Tensor:
        return self.factors.log_omega[groups]

    def log_weights_in(self, clusters: Tensor) -> Tensor:
        return self.factors.log_omega

    def sweep(self, blocks: Blocks, q: Factors, observer: SweepObserver | None = None) -> Totals:
        log_weights = q.log_omega.expand(len(self.rho), -1)
        return sweep(blocks, q.bound.family, q.natural, log_weights, observer)

    def update_local_factors(
        self, blocks: Blocks, q: Factors, observer: SweepObserver | None = None
    ) -> State:
        return self.with_rows(self.sweep(blocks, q, observer), blocks)


@dataclass(frozen=True, eq=False)
class OwnAtomsState(State):
    """Each group cluster has its own atoms, as in the nested DP.

    A row's factor is conditional on its group's cluster, and ξ is its product with ρ.
    """

    @property
    def law(self) -> OwnAtoms:
        assert isinstance(self.bound.obs_law, OwnAtoms)
        return self.bound.obs_law

    @property
    def owners(self) -> Tensor:
        """(L',): the group cluster that owns each atom."""
        return self.law.places[0]

    def counts_by_cluster(self) -> Tensor:
        return one_hot(self.owners, self.n_clusters).T * self.counts.sum(0)

    def log_weights(self, groups: np.ndarray) -> Tensor:
        log_rho = self.rho[groups].clamp_(min=TINY).log_()
        return log_rho[:, self.owners] + self.factors.log_omega.amax(0)

    def sweep(self, blocks: Blocks, q: Factors, observer: SweepObserver | None = None) -> Totals:
        log_weights = q.log_omega.amax(0).expand(len(self.rho), -1)
        nesting = Nesting(self.owners, self.rho)
        return sweep(blocks, q.bound.family, q.natural, log_weights, observer, nesting=nesting)

    def update_local_factors(
        self, blocks: Blocks, q: Factors, observer: SweepObserver | None = None
    ) -> State:
        """ρ comes first, and takes a pass of its own: the statistics are weighted by it."""
        state = self.replace(rho=torch.threshold_(q.infer_groups(blocks), NEGLIGIBLE, 0.0))
        return state.with_rows(state.sweep(blocks, q, observer), blocks)

    def atom_for(self, groups: Tensor) -> int:
        return self.law.owners.index(int(self.rho[groups].sum(0).argmax()))

    def owned_by(self, owners: Sequence[int]) -> State:
        return self.replace(bound=self.bound._replace(obs_law=self.law.owned_by(owners)))

    def select_atoms(self, index: Sequence[int]) -> State:
        """A group cluster that loses all its atoms is dropped too."""
        state = super().select_atoms(index)
        clusters = sorted({self.law.owners[i] for i in index})
        return state if len(clusters) == self.n_clusters else state.select_clusters(clusters)

    def select_clusters(self, index: Sequence[int], rho: Tensor | None = None) -> State:
        """Dropped group clusters lose their atoms. A repeated one starts with no atoms."""
        index = list(index)
        atoms = [atom for atom, owner in enumerate(self.law.owners) if owner in index]
        state = State.select_clusters(super().select_atoms(atoms), index, rho)
        owners = [index.index(self.law.owners[atom]) for atom in atoms]
        return state.replace(bound=self.bound._replace(obs_law=self.law.owned_by(owners)))

    def merge_clusters(self, pairs: Sequence[tuple[int, int]]) -> State:
        """The first of each pair takes the second's atoms, even beyond its limit."""
        into = {absorbed: keeper for keeper, absorbed in pairs}
        state = self.owned_by([into.get(owner, owner) for owner in self.law.owners])
        return State.merge_clusters(state, pairs)


STATES = {
    Layout.SHARED: State,
    Layout.OWN_WEIGHTS: OwnWeightsState,
    Layout.OWN_ATOMS: OwnAtomsState,
}


def initial_state(bound: BoundModel, rho: Tensor, counts: Tensor, statistics: Tensor) -> State:
    """`State.initial`, of the class that the model's layout calls for."""
    return STATES[bound.obs_law.layout].initial(bound, rho, counts, statistics)


def surrogate(bound: BoundModel) -> BoundModel:
    """The model to start the fit in: for the nested DP, one whose atoms are shared."""
    law = bound.obs_law
    if not isinstance(law, OwnAtoms):
        return bound
    size = min(law.size, max(law.sticks.size, STAND_IN_ATOMS))
    return bound._replace(obs_law=Dirichlet(size, STAND_IN_CONCENTRATION))


def convert_factors(q: Factors, bound: BoundModel) -> Factors:
    """Convert another model's factors to this model, keeping the group clusters and atoms."""
    law = bound.obs_law
    sizes = q.sizes
    counts = q.counts_by_cluster
    statistics = q.statistics
    if law.per_group:
        sizes = sizes.sum(0, keepdim=True)
    elif q.bound.obs_law.per_group:
        counts = counts.sum(0, keepdim=True)
    if isinstance(law, OwnAtoms):
        top = counts.topk(min(law.sticks.size, counts.shape[1]))
        owners, places = (top.values >= top.values[:, :1].clamp(max=ROWS_FOR_A_COPY)).nonzero().T
        atoms = top.indices[owners, places]
        rows = top.values[owners, places]
        statistics = statistics[atoms] * (rows / counts.sum(0)[atoms].clamp(min=TINY))[:, None]
        counts = one_hot(owners).T * rows
        law = law.owned_by(owners.tolist())
    return Factors(bound._replace(obs_law=law.starting_from(counts)), sizes, counts, statistics)
