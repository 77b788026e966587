"""The posterior of CAVI and SVI: one mixture, and the factors that it is the mean of."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchsan.formats import posterior as keys
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.packing import Tensors
from torchsan.inference.engine.state import Factors, State
from torchsan.inference.posterior.base import Posterior, Simulated
from torchsan.inference.posterior.labels import Labels, RowLabels, rank_by_size
from torchsan.inference.posterior.mixture import (
    ClusteredWeights,
    Draw,
    GroupWeights,
    Mixture,
    PendingWeights,
    Weights,
    lump_tail,
)
from torchsan.weights.law import WeightLaw
from torchsan.weights.shared_base import BaseOfGroups

if TYPE_CHECKING:
    from torchsan.models.program import Program

DRAW_CELLS = 1 << 20
SITES = ("group_cluster", "obs_cluster", "y")


@dataclass(frozen=True, eq=False, kw_only=True)
class VariationalPosterior(Posterior):
    """Pyro takes a second to import, so it is imported only by the methods that need it."""

    kind = keys.VARIATIONAL
    objective = "ELBO per row"

    factors: Factors
    # Of a fit by Pyro: the posterior means of its latents, and its ELBO at each step.
    training: Tensors = field(default_factory=dict)

    @property
    def weights(self) -> ClusteredWeights:
        weights = self.mixtures[0].weights
        assert isinstance(weights, ClusteredWeights)
        return weights

    def draws(self, n: int) -> Iterator[Draw]:
        mixture = self.mixtures[0]
        cells = mixture.statistics.numel()
        if self.clustered:
            cells += mixture.weights.omega.numel()
        batch_size = max(1, DRAW_CELLS // cells)
        for start in range(0, n, batch_size):
            size = min(batch_size, n - start)
            drawn_weights = self._draw_weights(size)
            drawn_atoms = mixture.family.draw(mixture.statistics.expand(size, -1, -1))
            for i, weights in enumerate(drawn_weights):
                atoms = {name: value[i] for name, value in drawn_atoms.items()}
                yield Draw(replace(mixture, weights=weights), atoms)

    def _draw_weights(self, n: int) -> list[Weights]:
        q = self.factors
        law = q.bound.obs_law
        if isinstance(law, BaseOfGroups):
            return [PendingWeights(q.counts_by_cluster, t) for t in law.draw_parameters(n)]
        pi = _draw(q.bound.group_law, q.sizes.expand(n, -1))
        omega = _draw(law, pad(q.counts_by_cluster, (0, 0, 0, 1)).expand(n, -1, -1))
        return [replace(self.weights, pi=pi[i], omega=omega[i]) for i in range(n)]

    def simulate(self, n_groups: int, n_rows: int) -> Simulated:
        if not self.factors.bound.obs_law.shares_atoms:  # its Pyro program numbers atoms otherwise
            return Simulated.from_draw(next(self.draws(1)), n_groups, n_rows)
        from pyro.infer import Predictive

        from torchsan.models.sites import Batch

        program = self.program()
        predictive = Predictive(
            program.model, guide=program.guide, num_samples=1, return_sites=SITES
        )
        drawn = predictive(Batch.blank(n_groups, n_rows, self.family.typical_extras()))
        return Simulated(self.mixtures[0], *map(drawn.get, SITES))

    def starting_factors(self) -> Factors:
        return self.factors

    def program(self, trainable: bool = False) -> "Program":
        from torchsan.models.programs import program_of

        q = self.factors
        rho = self.weights.membership[:, :-1] if self.clustered else q.counts_by_cluster[:, :0]
        return program_of(*q.bound, rho, q.counts_by_cluster, q.statistics, None, trainable)

    def extras(self) -> Tensors:
        return self.training


class Optimum(NamedTuple):
    """Where CAVI or SVI ended."""

    state: State
    converged: bool
    past_rows: np.ndarray | None = None  # (L',): after an update, each atom's earlier rows
    rows: RowLabels | None = None  # if the last sweep has labelled them

    def posterior(self, blocks: Blocks) -> VariationalPosterior:
        """One more sweep labels the rows, unless the last one did."""
        state = self.state
        q = state.factors
        rows = self.rows
        if rows is None:
            rows = RowLabels(blocks.data)
            if blocks.data.weights is not None:  # they would scale each row's probabilities
                blocks = blocks.over(blocks.data.replace(weights=None))
            state.sweep(blocks, q, rows)
        rows.downloads.finish()
        blocks.processes.fill_in(rows.clusters)
        blocks.processes.fill_in(rows.probabilities)
        blocks.share_held_rows()
        mixture, labels = report_by_size(state, rows, self.past_rows)
        return VariationalPosterior(
            mixtures=[mixture], labels=labels, elbo=state.elbo, converged=self.converged, factors=q
        )


def report_by_size(
    state: State, rows: RowLabels, past_rows: np.ndarray | None = None
) -> tuple[Mixture, Labels]:
    """The state's mean mixture and its labels, with what is occupied numbered by falling size."""
    atoms = rows.renumber(state.n_atoms, past_rows)
    probabilities, groups = state.rho.max(1)
    clusters, rank = rank_by_size(groups.bincount(minlength=state.n_clusters).numpy())
    mixture = mean_mixture(
        state.factors, state.rho, torch.from_numpy(clusters), torch.from_numpy(atoms)
    )
    of_rows = *rows.in_input_order(), rows.streamed_counts
    if not isinstance(mixture.weights, ClusteredWeights):
        return mixture, Labels(None, None, *of_rows)
    return mixture, Labels(rank[groups.numpy()], probabilities.numpy(), *of_rows)


def mean_mixture(q: Factors, rho: Tensor, clusters: Tensor, atoms: Tensor) -> Mixture:
    """`clusters` and `atoms` list the occupied ones in reported order.

    The group clusters and atoms that the state does not hold are all alike, so one extra of each
    stands for them, and the predictive density integrates to 1.
    """
    group_law, obs_law, family = q.bound
    n_clusters, n_atoms = q.counts_by_cluster.shape
    weights: Weights
    if isinstance(obs_law, BaseOfGroups):
        weights = GroupWeights(obs_law.mean(q.counts_by_cluster), obs_law.mean_parameters())
    else:
        weights = ClusteredWeights(
            omega=lump_tail(obs_law.mean(pad(q.counts_by_cluster, (0, 0, 0, 1))), n_atoms),
            pi=lump_tail(group_law.mean(q.sizes), n_clusters),
            membership=pad(rho, (0, 1)),
            cluster_overlap=one_hot(clusters, n_clusters + 1).T.double(),
        )
    overlap = one_hot(atoms, n_atoms + 1).T.double()
    return Mixture(family, pad(q.statistics, (0, 0, 0, 1)), weights, overlap)


def _draw(law: WeightLaw, counts: Tensor) -> Tensor:
    return lump_tail(law.draw_log(counts).exp(), counts.shape[-1])
