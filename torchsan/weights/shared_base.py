"""Dirichlet weights about a base that they all share: the lower level of the HDP and hidden HDP."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch
from scipy.special import digamma, gammaln
from torch import Tensor

from torchsan.common.draws import Acceptance, draw_gamma, draw_log_gamma, log_rising
from torchsan.common.floors import IMPOSSIBLE, SMALL, SMALLEST_SHAPE
from torchsan.formats.posterior import BASE_TABLES
from torchsan.weights.law import EVIDENCE_CELLS, Layout, WeightLaw
from torchsan.weights.quadrature import Rule, beta_rule, gamma_rule

STARTING_STEPS = 4


@dataclass(frozen=True)
class SampledBase(WeightLaw):
    """The Gibbs steps for weights that are Dirichlet(t), where t is a concentration times a base.

    The base is Dirichlet(`base_concentration` / L, ...), and `prior` is the concentration's.
    `hyper` is (C, 2 + L): the concentration, L, and then t.
    """

    base_concentration: float

    @property
    def base_prior(self) -> float:
        """Each parameter of the base's prior."""
        return self.base_concentration / self.size

    def hyper_of(self, t: Tensor, concentration: Tensor | None = None) -> Tensor:
        """`hyper` from t (C, L), and from its sums (C, 1) if they are known."""
        total = t.sum(1, keepdim=True) if concentration is None else concentration
        return torch.cat([total, torch.full_like(total, self.size), t.clamp(SMALLEST_SHAPE)], 1)

    def initial_hyper(self, n_chains: int) -> Tensor:
        total = super().initial_hyper(n_chains)[:, :1]
        return self.hyper_of((total / self.size).expand(-1, self.size), total)

    def draw_hyper(self, counts: Tensor, hyper: Tensor) -> tuple[Tensor, Acceptance]:
        """Draw using the table counts of the Chinese restaurant franchise (Teh et al., 2006)."""
        tables = _draw_tables(counts, hyper[:, 2:])
        total = hyper[:, :1]
        if self.prior is not None:
            sizes = counts.sum(2)
            shapes = torch.stack([total.expand_as(sizes), sizes.clamp(min=1)])
            log_shares = draw_log_gamma(shapes).log_softmax(0)[0]
            log_shares = log_shares.where(sizes > 0, 0).sum(1, keepdim=True)
            shape, rate = self.prior
            total = draw_gamma(shape + tables.sum(1, keepdim=True)) / (rate - log_shares)
            total.clamp_(min=SMALL)
        return self.hyper_of(total * draw_log_gamma(self.base_prior + tables).softmax(1), total), {}

    def draw_log_given(self, counts: Tensor, hyper: Tensor) -> Tensor:
        return draw_log_gamma(counts + hyper[:, None, 2:]).log_softmax(-1)

    def log_joining(self, counts: Tensor, newcomer: Tensor, hyper: Tensor) -> Tensor:
        cells = log_rising(counts + hyper[:, None, 2:], newcomer).sum(-1)
        return cells - log_rising(counts.sum(-1) + hyper[:, :1], newcomer.sum(-1))

    def log_labels(self, counts: Tensor, hyper: Tensor) -> Tensor:
        used = counts.sum((0, 1)) > 0
        cells = log_rising(hyper[:, None, 2:][..., used], counts[..., used]).sum((1, 2))
        return cells - log_rising(hyper[:, :1], counts.sum(2)).sum(1)

    def propose_pair(
        self, counts: Tensor, hyper: Tensor, pair: Tensor, proposed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Keep the pair's total t, and split it by a Beta draw based on its expected tables."""
        t = hyper.gather(1, pair + 2)
        total = t.sum(1, keepdim=True)
        sizes = counts.sum(1, keepdim=True)
        guess = total[:, None] * sizes / sizes.sum(2, keepdim=True).clamp(min=1)
        guess.clamp_(min=SMALLEST_SHAPE)
        tables = (guess * ((guess + counts).digamma() - guess.digamma())).sum(1)
        shapes = self.base_prior + tables
        logs = draw_log_gamma(shapes).log_softmax(1).where(proposed[:, None], (t / total).log())
        log_weight = (shapes.lgamma() - tables * logs).sum(1) - shapes.sum(1).lgamma()
        drawn = (total * logs.exp()).clamp(min=SMALLEST_SHAPE).where(proposed[:, None], t)
        return hyper.scatter(1, pair + 2, drawn), log_weight


def _draw_tables(counts: Tensor, t: Tensor) -> Tensor:
    """Table counts (C, L). In each cell, the row after i others opens a table at odds t : i."""
    sizes = counts.flatten().round().long()
    cells = torch.repeat_interleave(sizes)
    earlier = torch.arange(len(cells)) - (sizes.cumsum(0) - sizes)[cells]
    t = t[:, None].expand_as(counts).flatten()[cells]
    opens = torch.rand_like(t) * (t + earlier) <= t
    return cells[opens].bincount(minlength=len(sizes)).view(counts.shape).sum(1).double()


@dataclass(frozen=True)
class SharedBase(SampledBase):
    """w ~ Dirichlet(t), where t is the concentration times a base that every vector shares.

    The factor of w is conditional on t: Dirichlet(t + counts). The base's is a Dirichlet of
    `base_prior` + `tables`, the expected table counts of the Chinese restaurant franchise. A
    learned concentration's is a Gamma of mean `concentration`, whose shape is its prior's plus all
    the tables. Expectations over t are by quadrature.
    """

    tables: np.ndarray = field(default_factory=lambda: np.zeros(0), compare=False)  # (n,)

    @property
    def shape(self) -> float:
        assert self.prior is not None
        return self.prior[0] + self.tables.sum()

    @cached_property
    def base_shapes(self) -> Tensor:
        """(n + 1,): the parameters of the base's factor, with the empty components' as one."""
        rest = max(self.size - len(self.tables), 0) * self.base_prior
        return torch.from_numpy(np.append(self.base_prior + self.tables, max(rest, SMALLEST_SHAPE)))

    def mean_parameters(self) -> Tensor:
        """(n + 1,): E t."""
        return self.concentration * self.base_shapes / self.base_shapes.sum()

    def expected_log(self, counts: Tensor) -> Tensor:
        logs = _expect(digamma, self._atom_rule, counts)
        logs -= _expect(digamma, self._total_rule, counts.sum(-1, keepdim=True))
        return logs.clamp_(min=IMPOSSIBLE)  # so that float32 can still add a log-density to it

    def evidence(self, counts: Tensor) -> Tensor:
        totals = _log_rising(self._total_rule, counts.sum(-1, keepdim=True))[..., 0]
        return _log_rising(self._atom_rule, counts).sum(-1) - totals

    def concentration_term(self) -> float:
        """Minus the KL divergences of the base's factor and the concentration's."""
        n_tables = self.tables.sum()
        mass = self.base_concentration
        term = float(self._base_terms(self.tables).sum()) + n_tables * digamma(mass + n_tables)
        term += math.lgamma(mass) - math.lgamma(mass + n_tables)
        if self.prior is not None:
            term -= self._concentration_kl(self.shape)
        return float(term)

    def mean(self, counts: Tensor) -> Tensor:
        """At t's mean."""
        parameters = torch.nn.functional.pad(counts, (0, 1)) + self.mean_parameters()
        return parameters.div_(parameters.sum(-1, keepdim=True))

    def draw_parameters(self, *batch: int) -> Tensor:
        """Draws (..., n + 1) of t."""
        t = draw_log_gamma(self.base_shapes.expand(*batch, -1)).softmax(-1) * self.concentration
        if self.prior is not None:
            t *= draw_gamma(torch.full_like(t[..., :1], self.shape)) / self.shape
        return t.clamp_(min=SMALLEST_SHAPE)

    def draw_log(self, counts: Tensor, concentration: Tensor | None = None) -> Tensor:
        """The vectors (..., V, n) of one leading index share a draw of t."""
        t = self.draw_parameters(*counts.shape[:-2], 1)
        return draw_log_gamma(torch.nn.functional.pad(counts, (0, 1)) + t).log_softmax(-1)

    def update(self, counts: Tensor) -> Self:
        """`stepped`, if that raises the ELBO. It is not an exact coordinate step."""
        new = self.stepped(counts)
        before, after = (x.evidence(counts).sum() + x.concentration_term() for x in (self, new))
        return new if after > before else self

    def stepped(self, counts: Tensor, weights: Tensor | None = None) -> Self:
        """Set the tables to their expectation given counts (V, n), weighted by `weights` (V,).

        That alone is very slow to move the concentration when the vectors are alike, so Newton's
        step on its logarithm follows.
        """
        weights = counts.new_ones(len(counts)) if weights is None else weights
        tables, slopes = _tables(self.mean_parameters()[:-1], counts, weights)
        if self.prior is None:
            return replace(self, tables=tables)
        total = counts.new_tensor([self.concentration])
        (total_tables,), (total_slope,) = _tables(total, counts.sum(1, keepdim=True), weights)
        cost = self.prior[1] * self.concentration
        gradient = self.prior[0] + tables.sum() - total_tables - cost
        curvature = max(total_slope + cost - slopes.sum(), abs(gradient), SMALLEST_SHAPE)
        step = gradient / curvature  # at most 1 either way
        tables = tables * np.exp(step * slopes / tables.clip(SMALLEST_SHAPE))
        return replace(self, tables=tables, concentration=self.concentration * math.exp(step))

    def blended(self, other: Self, share: float) -> Self:
        """A stochastic step towards another factor."""
        tables = self.tables + share * (other.tables - self.tables)
        concentration = self.concentration * (other.concentration / self.concentration) ** share
        return replace(self, tables=tables, concentration=concentration)

    def merge_gains(self, counts: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """A merged pair's tables add up, so the other components' t does not change."""
        tables = self.tables[a.numpy()] + self.tables[b.numpy()]
        joined = _log_rising(self._rule_of(tables), counts[:, a] + counts[:, b]).sum(0)
        apart = _log_rising(self._atom_rule, counts).sum(0) + self._base_terms(self.tables)
        return joined + self._base_terms(tables) - apart[a] - apart[b]

    def starting_from(self, counts: Tensor) -> Self:
        law = replace(self, tables=counts.log1p().sum(0).numpy())
        for _ in range(STARTING_STEPS):
            law = law.stepped(counts)
        return law

    def select(self, index: Sequence[int]) -> Self:
        return replace(self, tables=self.tables[list(index)])

    def merged(self, targets: Tensor) -> Self:
        return replace(self, tables=np.bincount(targets.numpy(), self.tables))

    def stored(self) -> dict[str, Tensor]:
        return {BASE_TABLES: torch.from_numpy(self.tables)}

    def restored(self, tensors: dict[str, Tensor]) -> Self:
        return replace(self, tables=tensors[BASE_TABLES].numpy())

    def tie_within(self, concentration: float) -> float:
        return (1 + concentration * self.tie_across(concentration)) / (1 + concentration)

    def tie_across(self, concentration: float) -> float:
        return 1 / (1 + self.base_concentration)

    def draw_prior(self, n_vectors: int) -> Tensor:
        base = draw_log_gamma(
            torch.full((self.size,), self.base_prior, dtype=torch.float64)
        ).softmax(0)
        t = (self._draw_prior_concentration() * base).clamp(min=SMALLEST_SHAPE)
        return draw_log_gamma(t.expand(n_vectors, -1)).softmax(1)

    @cached_property
    def _total_rule(self) -> Rule:
        if self.prior is None:
            return Rule.constant(self.concentration)
        return gamma_rule(np.array([self.shape]), self.shape / self.concentration)

    @cached_property
    def _atom_rule(self) -> Rule:
        """For each tₗ, as `_total_rule` is for their sum."""
        return self._rule_of(self.tables)

    def _rule_of(self, tables: np.ndarray) -> Rule:
        shapes = self.base_prior + tables
        total = self.base_concentration + self.tables.sum()
        if self.prior is not None and self.prior[0] == self.base_concentration:
            return gamma_rule(shapes, total / self.concentration)  # then t itself is Gamma
        return beta_rule(shapes, total).times(self._total_rule)

    def _base_terms(self, tables: np.ndarray) -> Tensor:
        """What each component adds to minus the base's KL divergence."""
        shapes = self.base_prior + tables
        return torch.from_numpy(
            gammaln(shapes) - math.lgamma(self.base_prior) - tables * digamma(shapes)
        )


@dataclass(frozen=True)
class BaseOfGroups(SharedBase):
    """`SharedBase` with a weight vector for each group, as in the HDP."""

    layout: ClassVar[Layout] = Layout.OWN_WEIGHTS


def _expect(function: Callable[[np.ndarray], np.ndarray], rule: Rule, counts: Tensor) -> Tensor:
    """E function(t + counts), for counts (..., n)."""
    pieces = counts.reshape(-1, counts.shape[-1]).split(1 + EVIDENCE_CELLS // 4 // len(rule.points))
    parts = [function(x.numpy()[:, rule.variables] + rule.points) @ rule.weights for x in pieces]
    return torch.from_numpy(np.concatenate(parts)).view(counts.shape)


def _log_rising(rule: Rule, counts: Tensor) -> Tensor:
    at_zero = torch.from_numpy(gammaln(rule.points) @ rule.weights)
    return _expect(gammaln, rule, counts).sub_(at_zero)


def _tables(t: Tensor, counts: Tensor, weights: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The slope (n,) of Σ log Γ(t + counts) / Γ(t) in log t, and the slope of that."""
    tables = t * (weights @ ((t + counts).digamma_() - t.digamma())).clamp_(min=0)
    bend = t**2 * (weights @ ((t + counts).polygamma_(1) - t.polygamma(1)))
    return tables.numpy(), (tables + bend).clamp_(-tables, tables).numpy()
