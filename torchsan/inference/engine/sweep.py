"""The pass over the rows that the variational methods share. ξ exists only a block at a time."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.interface import (
    NOT_ASKED_FOR,
    Assignment,
    Backend,
    Nesting,
    Request,
    Span,
    Term,
    Trial,
    linear_pairs,
)
from torchsan.backends.selection import choose
from torchsan.backends.target import Target
from torchsan.backends.torch.sweep import TorchBackend
from torchsan.inference.engine.blocks import Blocks, pairs_of
from torchsan.inference.engine.loading import divide
from torchsan.inference.engine.observers import SweepObserver
from torchsan.inference.runtime.devices import Downloads, Total, to_host
from torchsan.inference.runtime.threads import parallel_map
from torchsan.kernels.family import Family
from torchsan.kernels.quadratic import batched

# Multiplications for each atom in a sweep: 19 million rows of 20 features, or 125 million of 3.
# With fewer, Triton saves a whole fit on an H100 less time than it takes to compile.
WORTH_COMPILING = 5e9
TRIAL_ROWS = 1 << 21


class Totals(NamedTuple):
    """What a sweep returns. All of it adds up over blocks, batches and processes."""

    counts: Tensor  # (J, L): Σ ξ over each group's rows, on the device of the weights
    statistics: Tensor  # (L, S)
    entropy: float  # of ξ, and of any latent value in the kernel


def sweep(
    blocks: Blocks,
    family: Family,
    natural: Tensor,
    log_weights: Tensor,
    observer: SweepObserver | None = None,
    nesting: Nesting | None = None,
) -> Totals:
    """The update of ξ: ξᵢₗ ∝ exp(log_weights[group of i, l] + E log p(yᵢ | θₗ)), summed over rows.

    `natural` is (L, S) and `log_weights` is (J, L). A sweep whose rounding was harmful is redone,
    unless it has an observer, which must see each row exactly once.
    """
    if blocks.data.read_again is not None and observer is not None and observer.by_row:
        sample = blocks.over(blocks.data.replace(read_again=None))
        accumulate(sample, family, natural, log_weights, observer, nesting)
    while True:
        blocks.passes += 1
        sums = accumulate(blocks, family, natural, log_weights, observer, nesting)
        totals = _totals_of_all_processes(blocks, log_weights, *sums)
        if observer is not None or blocks.check_rounding(natural, totals.statistics):
            return totals


def accumulate(
    blocks: Blocks,
    family: Family,
    natural: Tensor,
    log_weights: Tensor,
    observer: SweepObserver | None = None,
    nesting: Nesting | None = None,
    backend: Backend | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """This process's counts (J, L), statistics (L, S), and Σ log-normaliser − statistics · natural.

    They stay on the device, and without an observer nothing waits for it.
    """
    place = blocks.placement
    if backend is None:
        backend = TorchBackend(place) if nesting else backend_for(blocks, natural)
    scorer = backend.scorer([Term(blocks.pairs, natural)], family, nesting)
    log_weights = place.put(log_weights, place.sum_dtype)
    merges = observer.merges if observer else None
    by_row = observer is not None and observer.by_row
    request = Request(merges=merges, by_row=by_row)

    def assign(_: int, span: Span, block: Any) -> tuple[Span, Assignment[Tensor]]:
        if isinstance(span.groups, Tensor):
            return span, scorer.assign(block, log_weights, request._replace(lines=span.groups))
        return span, scorer.assign(block, log_weights[span.groups], request)

    counts = Total(place.zeros(*log_weights.shape))
    statistics = Total(place.zeros(*natural.shape))
    # Summing unsorted rows' log-normalisers by group is slow, so only an observer gets that.
    by_group = blocks.data.unsorted is None or (observer is not None and not by_row)
    group_totals = Total(place.zeros(blocks.data.n_groups if by_group else 1))
    entropy_lost = NOT_ASKED_FOR if merges is None else place.zeros(len(merges))
    downloads = Downloads()
    for span, assigned in blocks.loader(backend).map(assign, len(natural)):
        counts.add(assigned.counts, span.groups)
        statistics.add(assigned.statistics)
        if by_group:
            group_totals.add(assigned.group_totals, span.groups)
        else:
            group_totals.add(assigned.group_totals.sum(0, keepdim=True))
        if merges is not None:
            entropy_lost += assigned.entropy_lost
        if observer is not None and by_row and blocks.data.read_again is not None:
            downloads.later(partial(_report_labels, observer, span, len(natural)), assigned.labels)
        elif observer is not None and by_row:
            rows = assigned.log_normalisers, assigned.labels, assigned.probabilities
            downloads.later(partial(_report_rows, observer, span), *rows)
    downloads.finish()
    if observer is not None and not by_row:
        report = _NOTHING._replace(
            group_totals=group_totals.sum.cpu().numpy(), entropy_lost=entropy_lost.cpu().numpy()
        )
        observer.take(blocks.share, report)
    partial_entropy = group_totals.sum.sum() - (statistics.sum * scorer.natural).sum()
    return counts.sum, statistics.sum, partial_entropy


_NOTHING: Assignment[np.ndarray] = Assignment._make([np.empty(0)] * len(Assignment._fields))


def _report_rows(
    observer: SweepObserver, span: Span, logs: Tensor, labels: Tensor, best: Tensor
) -> None:
    report = _NOTHING._replace(
        log_normalisers=logs.numpy(), labels=labels.numpy(), probabilities=best.numpy()
    )
    observer.take(span.rows, report)


def _report_labels(observer: SweepObserver, span: Span, n_atoms: int, labels: Tensor) -> None:
    observer.count(span, labels.numpy(), n_atoms)


def _totals_of_all_processes(
    blocks: Blocks, log_weights: Tensor, counts: Tensor, statistics: Tensor, partial_entropy: Tensor
) -> Totals:
    """Add up the processes' sums, and finish the entropy of ξ.

    It is Σ log-normaliser − statistics · natural − counts · log_weights, because the logits are
    linear in those sums. So it needs no logarithm for each row and atom.
    """
    if log_weights.is_cpu:
        counts, statistics, partial_entropy = blocks.processes.collect(
            counts, statistics, partial_entropy
        )
        of_weights = np.einsum("jl,jl->", counts.numpy(), log_weights.numpy())
        return Totals(counts, statistics, float(partial_entropy) - float(of_weights))
    counts, statistics, partial_entropy = blocks.processes.sum(counts, statistics, partial_entropy)
    statistics, entropy = to_host(statistics, partial_entropy - (counts * log_weights).sum())
    return Totals(counts, statistics, float(entropy))


def backend_for(blocks: Blocks, natural: Tensor) -> Backend:
    """The backend that is to sweep these blocks under atoms (L, S)."""
    trial = None
    # Rows that are not on the card take longer to read than to sweep, so Triton would gain nothing.
    if blocks.resident is not None and blocks.work >= WORTH_COMPILING * blocks.processes.size:
        trial = _trial(blocks.head(TRIAL_ROWS), natural)
    return choose(blocks.placement, blocks.pairs, len(natural), blocks.data.has_gaps, trial)


def _trial(blocks: Blocks, natural: Tensor) -> Trial:
    def sweep_under_even_weights(backend: Backend) -> Tensor:
        even = blocks.placement.zeros(blocks.data.n_groups, len(natural))
        return accumulate(blocks, blocks.family, natural, even, backend=backend)[2]

    return sweep_under_even_weights


def weights_by_group(blocks: Blocks, rho: Tensor, log_omega: Tensor) -> Tensor:
    """A sweep's `log_weights` (J, L), worked out on the device if it has float64."""
    if blocks.placement.on_host:
        return batched(rho[None], log_omega[None])[0]
    place = blocks.placement.double()
    return place.put(rho) @ place.put(log_omega)


def group_log_likelihoods(
    blocks: Blocks, family: Family, natural: Tensor, log_omega: Tensor, on_device: bool = False
) -> Tensor:
    """Σᵢ log Σₗ exp(log_omega[k, l] + E log p(yᵢ | θₗ)) for each group and cluster: (J, K).

    Summing ξ out removes the bias towards the group cluster that a group's ξ was fitted to. With
    `on_device`, the result stays on a device that has float64.
    """
    place = blocks.placement
    backend = backend_for(blocks, natural)
    scorer = backend.scorer([Term(blocks.pairs, natural)], family)
    omega = place.put(log_omega.exp(), place.sum_dtype)

    def score(_: int, span: Span, block: Any) -> tuple[Span, Tensor]:
        return span, scorer.score_groups(block, omega)

    blocks.passes += 1
    totals = Total(place.zeros(blocks.data.n_groups, len(omega)))
    for span, scores in blocks.loader(backend).map(score, len(natural)):
        totals.add(scores, span.groups)
    if on_device and not place.double().on_host:
        return blocks.processes.sum(totals.sum)[0]
    return blocks.processes.collect(totals.sum)[0]


def assign_rows(
    family: Family,
    natural: Tensor,
    encoded: Tensor,
    log_weights: Tensor,
    request: Request,
    empty: Tensor | None = None,
) -> Assignment[Tensor]:
    """The same pass over a sample (c, n) on the host, with `log_weights` (n, L) for each row."""
    n_rows = encoded.shape[1]
    pairs = pairs_of(family)
    backend = choose(Target(), pairs, len(natural))
    block = backend.prepare(Span.whole(np.arange(n_rows + 1)), encoded, empty, family)
    return backend.scorer([Term(pairs, natural)], family).assign(block, log_weights, request)


def sweep_groups(
    target: Target, counts: Tensor, log_pi: Tensor, log_omega: Tensor
) -> tuple[Tensor, Tensor, Tensor, float]:
    """ρ (J, K), its sums (K,), ρᵀ counts (K, L) and its entropy, from counts (J, L) on the host.

    This is the same pass again, with groups for rows, counts for features and clusters for atoms.
    """
    n_groups, n_atoms = counts.shape
    pairs = linear_pairs(range(1, n_atoms + 1))
    backend = choose(Target(backend=target.backend), pairs, len(log_pi))
    scorer = backend.scorer([Term(pairs, log_omega)])
    rho = counts.new_empty(n_groups, len(log_pi))

    def assign(groups: slice) -> Assignment[Tensor]:
        span = Span.whole(np.array([0, groups.stop - groups.start]))
        block = backend.prepare(span, counts[groups].T)
        return scorer.assign(block, log_pi[None], Request(xi=rho[groups].T))

    step = backend.footprint(n_atoms, n_atoms, len(log_pi), resident=False).most_rows
    runs = divide(slice(0, n_groups), round(n_groups / step))
    parts = list(parallel_map(assign, runs, step * log_omega.numel()))
    sizes = np.sum([part.counts.numpy()[0] for part in parts], 0)
    by_cluster = np.sum([part.statistics.numpy() for part in parts], 0)
    entropy = sum(float(part.group_totals) for part in parts)
    entropy -= np.vdot(sizes, log_pi.numpy()) + np.vdot(by_cluster, scorer.natural.numpy())
    return rho, torch.from_numpy(sizes), torch.from_numpy(by_cluster), float(entropy)
