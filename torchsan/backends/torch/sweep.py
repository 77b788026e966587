"""The backend that uses only torch's operators. Logits are in base 2, since exp2 is cheaper."""

import math
import threading
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsan.backends.interface import (
    LEAST_EXPONENT,
    LOG_2,
    NOT_ASKED_FOR,
    Assignment,
    Backend,
    Footprint,
    Kernel,
    Layout,
    Nesting,
    Request,
    Scorer,
    Span,
    Terms,
)
from torchsan.backends.target import Target
from torchsan.backends.torch.segments import Block, segment
from torchsan.common.floors import TINY_32

# Arrays of atoms × rows that are alive at once, in the kernel and move that need most.
WORKING_COPIES = 24
FEATURES_AT_ONCE = 128  # of a `Term`


class Scratch(threading.local):
    """Space that a thread's blocks reuse, since a host takes long to map fresh pages."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.space = torch.empty(0, dtype=dtype)

    def __call__(self, shape: tuple[int, ...]) -> Tensor:
        size = math.prod(shape)
        if self.space.shape[0] < size:
            self.space = self.space.new_empty(size)
        return self.space[:size].view(shape)


class TorchBackend(Backend):
    @cached_property
    def _scratch(self) -> Scratch:
        return Scratch(self.target.dtype)

    def footprint(self, n_coordinates: int, width: int, n_atoms: int, resident: bool) -> Footprint:
        """Few enough rows to stay in a CPU's cache, or enough to fill a GPU."""
        most_rows = max(64, min(1 << 15, (1 << 21) // width)) if self.target.on_host else 1 << 19
        kept_bytes = (width + 1) * self.target.dtype.itemsize + 8
        return Footprint(most_rows, kept_bytes, 8 * (3 * width + WORKING_COPIES * n_atoms))

    def layout(self, span: Span) -> Layout:
        rows, real, groups = segment(span.offsets)
        tensors = {
            "rows": torch.from_numpy(rows),
            "groups": torch.from_numpy(groups + span.first_group),
            "mask": torch.from_numpy(real if span.weights is None else real * span.weights[rows]),
        }
        return Layout(span, (rows + span.rows.start, real), tensors)

    def block(
        self, layout: Layout, encoded: Tensor, empty: Tensor | None, kernel: Kernel | None
    ) -> Block:
        dtype = self.target.dtype
        tensors = layout.tensors
        encoded = _columns(encoded, tensors["rows"]).to(dtype)
        if empty is not None:
            empty = _columns(empty, tensors["rows"]).to(dtype)
        features = (kernel or Polynomial).features(encoded)
        rows, real = layout.on_host
        mask = tensors["mask"].to(dtype)
        is_swept_often = kernel is not None and self.target.on_host
        allocate = self._scratch if is_swept_often else mask.new_empty
        return Block(layout.span, features, tensors["groups"], mask, rows, real, empty, allocate)

    def scorer(
        self, terms: Terms, kernel: Kernel | None = None, nesting: Nesting | None = None
    ) -> Scorer:
        kernel = kernel or Polynomial(terms, self.target)
        return TorchScorer(self.target, kernel, terms[0].coefficients, nesting)


class Polynomial:
    """`Terms` as a `Kernel`. A block holds only x = (1, y), and products are made when needed."""

    def __init__(self, terms: Terms, target: Target) -> None:
        self.pairs = [target.put(torch.tensor(term.pairs)) for term in terms]
        self.coefficients = [target.put(term.coefficients) for term in terms]
        self.powers = [None if term.power is None else target.put(term.power) for term in terms]

    @staticmethod
    def features(encoded: Tensor) -> Tensor:
        return torch.cat([encoded.new_ones(1, encoded.shape[1]), encoded])

    def add_log_density(
        self, logits: Tensor, natural: Tensor, features: Tensor, factor: float
    ) -> Tensor:
        for pairs, coefficients, power in zip(
            self.pairs, self.coefficients, self.powers, strict=True
        ):
            total = torch.zeros_like(logits)
            slices = coefficients.split(FEATURES_AT_ONCE, 1)
            for some, products in zip(slices, self._products(features, pairs), strict=True):
                total.baddbmm_(some.expand(len(logits), -1, -1), products)
            if power is not None:
                total.clamp_(min=0).log1p_().mul_(power[:, None])
            logits.add_(total, alpha=factor)
        return logits

    def statistics(self, weights: Tensor, features: Tensor, natural: Tensor) -> Tensor:
        slices = self._products(features, self.pairs[0])
        return torch.cat([(weights @ products.mT).sum(0) for products in slices], 1)

    def gaps(self) -> Any:
        raise NotImplementedError

    @staticmethod
    def _products(x: Tensor, pairs: Tensor) -> Iterator[Tensor]:
        for some in pairs.split(FEATURES_AT_ONCE):
            yield x.index_select(1, some[:, 0]).mul_(x.index_select(1, some[:, 1]))


class TorchScorer(Scorer):
    def __init__(
        self, target: Target, kernel: Kernel, natural: Tensor, nesting: Nesting | None
    ) -> None:
        self.target = target
        self.kernel = kernel
        self.natural = target.put(natural)
        if nesting is not None:  # a ρ this small would only make ξ denormal
            rho = torch.threshold(nesting.rho, 2 ** LEAST_EXPONENT[target.dtype], 0.0)
            nesting = Nesting(target.put(nesting.owners), target.put(rho))
        self.nesting = nesting

    def assign(
        self,
        block: Block,
        log_weights: Tensor,
        request: Request,
        extra_logits: Tensor | None = None,
    ) -> Assignment[Tensor]:
        sums, merges, by_row, xi, lines = request
        if lines is not None:
            log_weights = log_weights.index_select(0, lines)
        logits = self._logits(block, log_weights, extra_logits)
        weighted, log_normalisers = self._normalise(logits, block)
        by_segment = block.by_segment((log_normalisers * block.parts(block.mask))[:, None])
        if sums:
            by_segment = torch.cat([by_segment, block.by_segment(weighted)])
        by_group = self._by_group(block, by_segment)
        statistics = self._statistics(block, weighted) if sums else NOT_ASKED_FOR
        lost = labels = probabilities = by_rows = NOT_ASKED_FOR
        if merges is not None:
            lost = entropy_lost(weighted, *self.target.put(torch.from_numpy(merges.T)))
        if by_row or xi is not None:
            columns = self.target.put(torch.from_numpy(block.columns()))
            if xi is not None:
                xi.copy_(_columns(weighted.transpose(0, 1).flatten(1), columns))
            if by_row:
                labels, probabilities, by_rows = (
                    values.flatten().index_select(0, columns)
                    for values in (*likeliest(weighted), log_normalisers)
                )
        totals = by_group[:, 0]
        return Assignment(by_group[:, 1:], statistics, totals, lost, by_rows, labels, probabilities)

    def score_groups(
        self, block: Block, omega: Tensor, extra_logits: Tensor | None = None
    ) -> Tensor:
        no_weights = self.natural.new_zeros(block.span.n_groups, len(self.natural))
        densities, log2_scale = exponentiate(self._logits(block, no_weights, extra_logits))
        omega = omega.to(densities.dtype).clamp(min=2 ** LEAST_EXPONENT[densities.dtype])
        logs = torch.bmm(omega.expand(len(densities), -1, -1), densities).log_()
        logs.add_(log2_scale[:, None], alpha=LOG_2).mul_(block.parts(block.mask[None]))
        return self._by_group(block, block.by_segment(logs))

    def _logits(self, block: Block, log_weights: Tensor, extra_logits: Tensor | None) -> Tensor:
        log2_weights = (log_weights.T / LOG_2).to(self.target.dtype).contiguous()
        logits = log2_joint(block, self.kernel, self.natural, log2_weights, block.span.first_group)
        if extra_logits is not None:
            rows = self.target.put(torch.from_numpy(block.rows - block.span.rows.start))
            logits.add_(block.parts(_columns(extra_logits, rows)), alpha=1 / LOG_2)
        return logits

    def _normalise(self, logits: Tensor, block: Block) -> tuple[Tensor, Tensor]:
        """ξ × the mask in place of the logits (P, L, n), and the rows' log-normalisers (P, n)."""
        mask = block.parts(block.mask)
        if self.nesting is None:
            xi, scale = exponentiate(logits)
            total = xi.sum(1)
            xi *= (mask / total)[:, None]
            return xi, total.log_().add_(scale, alpha=LOG_2)
        # Each group cluster's atoms have their own softmax, and the normaliser is Σₖ ρₖ log Zₖ.
        owners, rho = self.nesting
        shape = len(logits), rho.shape[1], logits.shape[2]
        rho = block.fill(logits.new_empty(shape), rho.T)
        index = owners[:, None].expand_as(logits)
        top = logits.new_zeros(shape).scatter_reduce_(1, index, logits, "amax", include_self=False)
        xi = logits.sub_(top.index_select(1, owners))
        xi.clamp_(min=LEAST_EXPONENT[xi.dtype]).exp2_()
        totals = logits.new_zeros(shape).index_add_(1, owners, xi)
        xi *= (rho * mask[:, None] / totals).index_select(1, owners)
        return xi, totals.log_().add_(top, alpha=LOG_2).mul_(rho).sum(1)

    def _statistics(self, block: Block, xi: Tensor) -> Tensor:
        statistics = self.kernel.statistics(xi, block.parts(block.features), self.natural)
        if block.empty is None:
            return statistics
        xi = xi.transpose(0, 1).flatten(1)
        of_gaps = self.kernel.gaps().statistics(xi, self.natural, block.features, block.empty)
        return statistics + of_gaps

    def _by_group(self, block: Block, by_segment: Tensor) -> Tensor:
        """The segments' sums (X, P × t), added up for each group: (B, X)."""
        groups = block.groups_from(block.span.first_group).flatten().expand_as(by_segment)
        sums = self.target.zeros(by_segment.shape[0], block.span.n_groups)
        return sums.scatter_add_(1, groups, by_segment.to(sums.dtype)).T


def log2_joint(
    block: Block, kernel: Kernel, natural: Tensor, log2_weights: Tensor, first_group: int = 0
) -> Tensor:
    """log₂ of weights (L, groups from `first_group`) × densities: (P, L, n / P).

    This thread's next block may overwrite the result.
    """
    n_parts = block.segment_groups.shape[0]
    logits = block.allocate((n_parts, natural.shape[0], len(block.rows) // n_parts))
    block.fill(logits, log2_weights, first_group)
    if block.empty is not None:
        of_gaps = kernel.gaps().log_density(natural, block.features, block.empty)
        logits.add_(block.parts(of_gaps), alpha=1 / LOG_2)
    return kernel.add_log_density(logits, natural, block.parts(block.features), 1 / LOG_2)


def exponentiate(logits: Tensor) -> tuple[Tensor, Tensor]:
    """2 ** (logits − scale) in place, and that scale (..., n), each row's largest logit."""
    scale = logits.amax(-2, keepdim=True)
    return logits.sub_(scale).clamp_(min=LEAST_EXPONENT[logits.dtype]).exp2_(), scale.squeeze(-2)


def likeliest(probabilities: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's likeliest atom and its probability (..., n). It overwrites (..., L, n)."""
    best = probabilities.amax(-2, keepdim=True)
    # These three passes are much faster than torch's argmax along this axis.
    atoms = torch.arange(probabilities.shape[-2], dtype=best.dtype, device=best.device)
    labels = probabilities.eq_(best).mul_(atoms[:, None]).amax(-2)
    return labels.short(), best.squeeze(-2).clamp_(max=1).float()


def entropy_lost(xi: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """What ξ (P, L, n) loses in entropy if atoms a and b (M,) are merged: (M,)."""
    apart = _sum_x_log_x(xi)
    merged = _sum_x_log_x(xi.index_select(1, a).add_(xi.index_select(1, b)))
    return merged - apart[a] - apart[b]


def _sum_x_log_x(values: Tensor) -> Tensor:
    return values.clamp(min=TINY_32).log_().mul_(values).sum((0, 2))


def _columns(matrix: Tensor, index: Tensor) -> Tensor:
    """`matrix[:, index]`, which is several times slower on a CPU."""
    return matrix.gather(1, index.expand(len(matrix), -1))
