"""The conditional and the marginal sampler of the hierarchical mixture of finite mixtures.

M − 1 ~ Poisson(Λ) atoms are shared, and group j has weights Dirichlet(γⱼ, ..., γⱼ). Both samplers
use the auxiliary uⱼ of Colombi et al. (2024, Theorem 3.4) only through ψ = Π (1 + uⱼ)^−γⱼ, which
is kept as a logarithm: with a sparse prior the uⱼ themselves overflow.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchsan.common.draws import (
    Acceptance,
    draw_categorical,
    draw_gamma,
    draw_log_gamma,
    log_gamma_prior,
    log_rising,
    metropolis_log_step,
)
from torchsan.common.errors import InputError
from torchsan.common.floors import NEVER, SMALLEST_SHAPE
from torchsan.formats import posterior as keys
from torchsan.inference.engine.packing import Tensors
from torchsan.inference.methods.mcmc.rows import Assignments
from torchsan.inference.methods.mcmc.sampler import Sampler, group_weights
from torchsan.inference.methods.mcmc.split_and_merge import SplitMerge
from torchsan.inference.posterior.mixture import GroupWeights
from torchsan.kernels.family import Family
from torchsan.models.hierarchical import HMFM
from torchsan.weights.dirichlet import occupied_first
from torchsan.weights.law import LabelPrior


class HMFMState(NamedTuple):
    rows: Assignments
    gamma: Tensor  # (C, J)
    rate: Tensor  # (C,): Λ
    size: Tensor  # (C,): M
    log_psi: Tensor  # (C,)
    log_weights: Tensor  # (C, J, L)
    base: Tensor  # (C, L): the Dirichlet parameters of a new group


class GroupLabels(LabelPrior):
    """The labels' prior, M integrated out, with n slots for atoms. `hyper`: (log Λψ, n, γ)."""

    def log_labels(self, counts: Tensor, hyper: Tensor) -> Tensor:
        log_unused = hyper[:, 0]
        n = hyper[:, 1]
        occupied = (counts.sum(1) > 0).sum(1)
        partition = occupied * log_unused + (occupied + log_unused.exp()).log()
        cells = log_rising(hyper[:, 2:, None], counts).sum((1, 2))
        return partition + cells + (n - occupied + 1).lgamma()


@dataclass
class HMFMSampler(Sampler[HMFMState]):
    """The conditional sampler."""

    state_type = HMFMState
    state_schema = keys.HMFM_STATE

    model: HMFM

    def initial(self, rows: Assignments, clusters: Tensor) -> HMFMState:
        size = rows.n_occupied.double()
        zeros = torch.zeros_like(rows.counts)
        gamma = torch.full_like(zeros[..., 0], self.model.concentration_guess)
        rate = torch.full_like(size, self.model.components_mean)
        state = HMFMState(rows, gamma, rate, size, torch.zeros_like(size), zeros, zeros[:, 0])
        return state._replace(log_psi=self._draw_log_psi(state))

    def step(self, state: HMFMState) -> tuple[HMFMState, Acceptance]:
        state = state._replace(log_psi=self._draw_log_psi(state))
        state, acceptance = self._update_components(state)
        return state._replace(rows=self.draw_labels(state.rows, state.log_weights)), acceptance

    def split_or_merge(self, state: HMFMState) -> tuple[HMFMState, Acceptance]:
        log_psi = self._draw_log_psi(state)
        n_slots = state.rows.counts.shape[2] + 1
        log_unused = state.rate.log() + log_psi
        hyper = torch.column_stack([log_unused, torch.full_like(log_psi, n_slots), state.gamma])
        move = SplitMerge(self.blocks, self.family(state.rows), GroupLabels())
        moved, acceptance = move.attempt(state.rows.resized(n_slots), hyper)
        state = state._replace(rows=moved.rows, log_psi=log_psi)
        return state._replace(size=self._draw_size(state)), acceptance

    def weights(self, state: HMFMState, chain: int, atoms: Tensor) -> GroupWeights:
        return group_weights(state.log_weights[chain], state.base[chain], atoms)

    def traced(self, state: HMFMState) -> Tensors:
        return {
            "n_obs_components": state.size,
            "components_rate": state.rate,
            "obs_concentration": state.gamma.mean(1),
        }

    def _draw_log_psi(self, state: HMFMState) -> Tensor:
        """Given M and γ, 1 / (1 + uⱼ) is Beta(M γⱼ, nⱼ)."""
        shapes = torch.stack([state.size[:, None] * state.gamma, state.rows.counts.sum(2)])
        return (state.gamma * draw_log_gamma(shapes).log_softmax(0)[0]).sum(1)

    def _draw_size(self, state: HMFMState) -> Tensor:
        """M given u (Theorem 3.4)."""
        occupied = state.rows.n_occupied
        unused = state.rate * state.log_psi.exp()
        one_more = torch.rand_like(unused) * (unused + occupied) < unused
        return occupied + one_more + torch.poisson(unused)

    def _update_components(self, state: HMFMState) -> tuple[HMFMState, Acceptance]:
        """Draw M. Then draw Λ, γ and the weights, with u integrated out."""
        rows = state.rows.reordered(occupied_first(state.rows.counts.sum(1)))
        occupied = rows.n_occupied
        size = self._draw_size(state)
        rows = rows.resized(int(size.max()))
        counts = rows.counts
        n_groups = counts.shape[1]

        rate_shape, rate_rate, gamma_shape, gamma_rate = self.model.hyperprior(n_groups)
        rate = draw_gamma(rate_shape + n_groups * gamma_shape + size - 1)
        rate /= rate_rate + gamma_rate * state.gamma.sum(1) + 1

        def log_density(gamma: Tensor) -> Tensor:
            cells = log_rising(gamma[..., None], counts[..., : int(occupied.max())]).sum(2)
            prior = log_gamma_prior(gamma, gamma_shape, gamma_rate * rate[:, None])
            return prior + cells - log_rising(size[:, None] * gamma, counts.sum(2))

        gamma, counted = metropolis_log_step(state.gamma, log_density)
        gamma.clamp_(min=SMALLEST_SHAPE)
        absent = torch.arange(counts.shape[2]) >= size[:, None]
        logs = draw_log_gamma(counts + gamma[..., None]).masked_fill_(absent[:, None], NEVER)
        base = gamma.mean(1, keepdim=True) * ~absent
        drawn = HMFMState(rows, gamma, rate, size, state.log_psi, logs.log_softmax(2), base)
        return drawn, {"obs_concentration": counted}


@dataclass
class MarginalHMFMSampler(HMFMSampler):
    """Relabels one row at a time (equation 16), with the atoms and the weights integrated out."""

    look_ahead: int = 24  # rows that are drawn at once

    def __post_init__(self) -> None:
        if self.blocks.family.has("draw_features"):
            raise InputError(
                f"kernel={self.model.kernel.name} has a latent value, so its atoms cannot be "
                "integrated out. Use inference.sampler=conditional."
            )
        if self.blocks.data.has_gaps:
            raise InputError(
                "With empty cells, the atoms cannot be integrated out. Use "
                "inference.sampler=conditional."
            )

    @cached_property
    def _rows(self) -> tuple[Tensor, Tensor]:
        """Every row's features (N, S) and group (N,)."""
        data = self.blocks.data
        family = self.blocks.family
        features = family.features(family.encode(data.rows(slice(None)))).T.contiguous()
        return features, torch.from_numpy(data.chunk_groups(slice(None)))

    def step(self, state: HMFMState) -> tuple[HMFMState, Acceptance]:
        relabelled = self._relabel_rows(state, self.family(state.rows))
        state, acceptance = self._update_components(state._replace(rows=relabelled))
        log_psi = self._draw_log_psi(state)
        rows = state.rows
        atoms = self.draw_atoms(rows)
        log_base = self.blocks.log_base
        rows = Assignments.scored(rows.labels, rows.counts, rows.statistics, atoms, log_base)
        return state._replace(rows=rows, log_psi=log_psi), acceptance

    def _relabel_rows(self, state: HMFMState, family: Family) -> Assignments:
        """One scan through the rows in order.

        Most rows stay where they are, and then the next row's odds do not change. So several
        rows are drawn at once, and the draws are kept up to the first that moves.
        """
        features, groups = self._rows
        labels = state.rows.labels.long()
        chains = torch.arange(len(labels))
        width = int(labels.max()) + 2
        counts = state.rows.resized(width).counts.clone()
        statistics = one_hot(labels, width).double().mT @ features  # recomputed, to avoid drift
        cursor = torch.zeros_like(chains)
        while (cursor < len(features)).any():
            ahead = cursor[:, None] + torch.arange(self.look_ahead)
            rows = ahead.clamp(max=len(features) - 1)
            old = labels.gather(1, rows)
            new = draw_categorical(self._log_odds(state, family, counts, statistics, rows, old))
            moved = (new != old) & (ahead < len(features))
            first = moved.byte().argmax(1)
            active = chains[moved.any(1)]
            cursor += torch.where(moved.any(1), first + 1, self.look_ahead)
            row, source, target = (x[active, first[active]] for x in (rows, old, new))
            labels[active, row] = target
            for atom, sign in (source, -1), (target, 1):
                counts[active, groups[row], atom] += sign
                statistics[active, atom] += sign * features[row]
            if counts[..., -1].any():  # always keep an empty atom
                counts = pad(counts, (0, 1))
                statistics = pad(statistics, (0, 0, 0, 1))
        return state.rows._replace(labels=labels.short(), counts=counts, statistics=statistics)

    def _log_odds(
        self,
        state: HMFMState,
        family: Family,
        counts: Tensor,
        statistics: Tensor,
        rows: Tensor,
        old: Tensor,
    ) -> Tensor:
        """Log odds (C, B, L) of each atom for rows (C, B), each removed from its `old` atom."""
        features, groups = (part[rows] for part in self._rows)
        current = one_hot(old, counts.shape[2]).double()
        occupied = counts.sum(1)[:, None] - current > 0
        without_row = statistics[:, None] - current[..., None] * features[:, :, None]
        without_row *= occupied[..., None]
        both = torch.stack([without_row + features[:, :, None], without_row], 1)
        evidence = family.evidence(both.flatten(1, 3)).view(both.shape[:-1])

        gamma = state.gamma.gather(1, groups)[..., None]
        in_group = counts.gather(1, groups[..., None].expand_as(current)) - current
        log_unused = (state.rate.log() + state.log_psi)[:, None, None]
        n_occupied = occupied.sum(2, keepdim=True)
        log_ratio = (n_occupied + 1 + log_unused.exp()).log()
        log_ratio -= torch.logaddexp(n_occupied.double().log(), log_unused)
        new_atom = ~occupied & ((~occupied).cumsum(2) == 1)  # the first empty one
        prior = torch.where(
            new_atom, gamma.log() + log_unused + log_ratio, (in_group + gamma).log()
        )
        return (prior + evidence[:, 0] - evidence[:, 1]).masked_fill(~occupied & ~new_atom, NEVER)
