"""The conditional and marginal samplers of the hierarchical mixture of finite mixtures.

M − 1 ~ Poisson(Λ) atoms are shared, and group j has weights Dirichlet(γⱼ, ..., γⱼ). Both samplers
use the auxiliary uⱼ of Colombi et al.'s Theorem 3.4 only through ψ = Π (1 + uⱼ)^−γⱼ, which is
kept as a logarithm: with a sparse prior the uⱼ themselves overflow.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchsan.floors import NEVER, SMALLEST_SHAPE
from torchsan.inference.engine.packing import Tensors
from torchsan.inference.methods.mcmc.hdp import HierarchicalSampler
from torchsan.inference.methods.mcmc.rows import draw_categorical
from torchsan.inference.methods.mcmc.steps import (
    log_gamma_prior,
    log_rising,
    occupied_first,
    reorder_atoms,
    resize_atoms,
    walk_on_log_scale,
)
from torchsan.kernels.family import Family
from torchsan.models.settings import HMFM
from torchsan.weights.law import draw_gamma, draw_log_gamma

LOOK_AHEAD = 24


@dataclass
class HMFMSampler(HierarchicalSampler):
    """The conditional sampler. A state also has `gamma` (C, J), and `rate` (Λ), `size` (M) (C,)."""

    model: HMFM

    def initial(self, start: Tensors) -> Tensors:
        occupied = (start["counts"].sum(1) > 0).sum(1).double()
        state = start | {
            "gamma": torch.full_like(start["counts"][..., 0], self.model.concentration_guess),
            "rate": torch.full_like(occupied, self.model.components_mean),
            "size": occupied,
        }
        return state | {"log_psi": self._draw_log_psi(state)}

    def step(self, state: Tensors) -> Tensors:
        state = self._update_components(state | {"log_psi": self._draw_log_psi(state)})
        return self.draw_labels(state, state["log_weights"])

    def traced(self, state: Tensors) -> Tensors:
        return {
            "n_obs_components": state["size"],
            "components_rate": state["rate"],
            "obs_concentration": state["gamma"].mean(1),
        }

    def _draw_log_psi(self, state: Tensors) -> Tensor:
        """Given M and γ, 1 / (1 + uⱼ) is Beta(M γⱼ, nⱼ)."""
        shapes = torch.stack([state["size"][:, None] * state["gamma"], state["counts"].sum(2)])
        return (state["gamma"] * draw_log_gamma(shapes).log_softmax(0)[0]).sum(1)

    def _update_components(self, state: Tensors) -> Tensors:
        """M given u (Theorem 3.4); then, with u integrated out, Λ, γ and the weights."""
        state = reorder_atoms(state, occupied_first(state["counts"].sum(1)))
        occupied = (state["counts"].sum(1) > 0).sum(1)
        unused = state["rate"] * state["log_psi"].exp()
        one_more = torch.rand_like(unused) * (unused + occupied) < unused
        size = occupied + one_more + torch.poisson(unused)
        state = resize_atoms(state, int(size.max()))
        counts, n_groups = state["counts"], state["counts"].shape[1]

        rate_shape, rate_rate, gamma_shape, gamma_rate = self.model.hyperprior(n_groups)
        rate = draw_gamma(rate_shape + n_groups * gamma_shape + size - 1)
        rate /= rate_rate + gamma_rate * state["gamma"].sum(1) + 1

        def log_density(gamma: Tensor) -> Tensor:
            cells = log_rising(gamma[..., None], counts[..., : int(occupied.max())]).sum(2)
            prior = log_gamma_prior(gamma, gamma_shape, gamma_rate * rate[:, None])
            return prior + cells - log_rising(size[:, None] * gamma, counts.sum(2))

        gamma = walk_on_log_scale(state["gamma"], log_density).clamp_(min=SMALLEST_SHAPE)
        absent = torch.arange(counts.shape[2]) >= size[:, None]
        logs = draw_log_gamma(counts + gamma[..., None]).masked_fill_(absent[:, None], NEVER)
        return state | {
            "size": size,
            "rate": rate,
            "gamma": gamma,
            "log_weights": logs.log_softmax(2),
            "base": gamma.mean(1, keepdim=True) * ~absent,
        }


@dataclass
class MarginalHMFMSampler(HMFMSampler):
    """Reseats one row at a time by equation 16, with the atoms and the weights integrated out."""

    @cached_property
    def _rows(self) -> tuple[Tensor, Tensor]:
        """Every row's features (N, S) and group (N,)."""
        data, family = self.blocks.data, self.blocks.family
        features = family.features(family.encode(data.rows(slice(None)))).T.contiguous()
        return features, torch.from_numpy(data.chunk_groups(slice(None)))

    def step(self, state: Tensors) -> Tensors:
        state = self._update_components(self._reseat(state, self.family(state)))
        return self.scored(state | {"log_psi": self._draw_log_psi(state)}, *self.draw_atoms(state))

    def _reseat(self, state: Tensors, family: Family) -> Tensors:
        """One scan through the rows in order.

        Most rows stay where they are, and then the next row's odds do not change. So several
        rows are drawn at once, and the draws are kept up to the first that moves.
        """
        features, groups = self._rows
        labels, chains = state["labels"].long(), torch.arange(len(state["labels"]))
        width = int(labels.max()) + 2
        counts = resize_atoms(state, width)["counts"].clone()
        statistics = one_hot(labels, width).double().mT @ features  # afresh, so errors cannot grow
        cursor = torch.zeros_like(chains)
        while (cursor < len(features)).any():
            ahead = cursor[:, None] + torch.arange(LOOK_AHEAD)
            rows = ahead.clamp(max=len(features) - 1)
            old = labels.gather(1, rows)
            new = draw_categorical(self._seating(state, family, counts, statistics, rows, old))
            moved = (new != old) & (ahead < len(features))
            first, active = moved.byte().argmax(1), chains[moved.any(1)]
            cursor += torch.where(moved.any(1), first + 1, LOOK_AHEAD)
            row, source, target = (x[active, first[active]] for x in (rows, old, new))
            labels[active, row] = target
            for atom, sign in (source, -1), (target, 1):
                counts[active, groups[row], atom] += sign
                statistics[active, atom] += sign * features[row]
            if counts[..., -1].any():  # always keep a free seat
                counts, statistics = pad(counts, (0, 1)), pad(statistics, (0, 0, 0, 1))
        return state | {"labels": labels.short(), "counts": counts, "statistics": statistics}

    def _seating(
        self,
        state: Tensors,
        family: Family,
        counts: Tensor,
        statistics: Tensor,
        rows: Tensor,
        old: Tensor,
    ) -> Tensor:
        """Log odds (C, B, L) of each seat for rows (C, B), each taken out of its `old` seat."""
        features, groups = (part[rows] for part in self._rows)
        seat = one_hot(old, counts.shape[2]).double()
        taken = counts.sum(1)[:, None] - seat > 0
        without = (statistics[:, None] - seat[..., None] * features[:, :, None]) * taken[..., None]
        both = torch.stack([without + features[:, :, None], without], 1)
        evidence = family.evidence(both.flatten(1, 3)).view(both.shape[:-1])

        gamma = state["gamma"].gather(1, groups)[..., None]
        mates = counts.gather(1, groups[..., None].expand_as(seat)) - seat
        unused, n_taken = (
            (state["rate"].log() + state["log_psi"])[:, None, None],
            taken.sum(2, True),
        )
        ratio = (n_taken + 1 + unused.exp()).log() - torch.logaddexp(n_taken.double().log(), unused)
        free = ~taken & ((~taken).cumsum(2) == 1)
        prior = torch.where(free, gamma.log() + unused + ratio, (mates + gamma).log())
        return (prior + evidence[:, 0] - evidence[:, 1]).masked_fill(~taken & ~free, NEVER)
