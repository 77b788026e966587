"""Whether to sweep by Triton, and with which tiles. Both are found out on the card."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.interface import (
    CANNOT_RUN,
    TORCH_IS_FASTER,
    WRONG_SUMS,
    Backend,
    Request,
    Span,
    Term,
)
from torchsan.backends.target import Target, best_seconds, first_line, out_of_memory
from torchsan.backends.torch.sweep import TorchBackend
from torchsan.backends.triton import sweep
from torchsan.backends.triton.sweep import Features, Plan, Rows, TritonBackend

# From this many rows, the other tilings may repay their compilation. No trial is larger.
TUNED_ROWS = 1 << 21
# The check's groups: of one row, within a tile, and across many.
CHECKED_SIZES = [1] * 20 + [3, 40, 1, 350]
# How far a sum may be from the reference, as a share of its size plus 1. TF32 fails it.
TOLERANCE = {torch.float32: 3e-5, torch.float64: 1e-11}

Trial = Callable[[Backend], Tensor]  # a sweep to time, which gives one number

# What this process has found out, for each card and size of problem: a plan, or why there is none.
verdicts: dict[tuple, Plan | str] = {}


def tuned(
    target: Target,
    pairs: np.ndarray,
    n_atoms: int,
    make_trial: Callable[[int], Trial] | None,
    n_rows: int,
) -> Backend | str:
    """The backend for these features (S, 2) and atoms, or why torch's is to be used.

    Without a trial, the first plan is only checked.
    """
    if n_atoms > sweep.MOST_ATOMS:
        return f"the compiled pass takes at most {sweep.MOST_ATOMS} atoms"
    n_rows = min(n_rows, TUNED_ROWS) if make_trial else 0
    tiles = sweep.line_tiles(n_atoms), sweep.softmax_tiles(n_atoms, target.dtype)["ATOMS"]
    size = n_rows.bit_length()  # what wins on some rows may lose on twice as many
    key = target.device, target.dtype, target.backend, pairs.shape, tiles, size
    if key not in verdicts:
        plan = Features(pairs, target.put).first_plan(n_atoms)
        if fault := fault_of(target, pairs, n_atoms, plan):
            verdicts[key] = fault
        elif make_trial is None:
            verdicts[key] = plan
        else:
            tune = n_rows == TUNED_ROWS
            verdicts[key] = _fastest(target, pairs, n_atoms, make_trial(n_rows), tune)
    verdict = verdicts[key]
    if isinstance(verdict, str):
        return verdict
    return TritonBackend(target, verdict if make_trial else None)


def _fastest(
    target: Target, pairs: np.ndarray, n_atoms: int, trial: Trial, tune: bool
) -> Plan | str:
    """Scoring and summing are independent, so each one's tiling is chosen in turn."""
    features = Features(pairs, target.put)
    best = features.first_plan(n_atoms)
    if target.backend == "fused" and not tune:
        return best
    least = seconds_of(trial, TritonBackend(target, best))
    if tune:
        for step, tilings in zip(Plan._fields, features.tilings(n_atoms), strict=True):
            for tiling in tilings[1:]:
                plan = best._replace(**{step: tiling})
                if fault := fault_of(target, pairs, n_atoms, plan):
                    target.note(f"One tiling was passed over, since with it {fault}.")
                    continue
                seconds = seconds_of(trial, TritonBackend(target, plan))
                if seconds < least:
                    best = plan
                    least = seconds
    if target.backend == "auto" and seconds_of(trial, TorchBackend(target)) < least:
        return TORCH_IS_FASTER
    return best


def seconds_of(trial: Trial, backend: Backend) -> float:
    return best_seconds(lambda: trial(backend))


def fault_of(target: Target, pairs: np.ndarray, n_atoms: int, plan: Plan) -> str | None:
    """What is wrong with this plan on this card, if anything, against torch on the host."""
    try:
        sums = _sums_of_random_rows(TritonBackend(target, plan), pairs, n_atoms)
    except Exception as error:  # Triton has many types, for a missing compiler or an unknown card
        if out_of_memory(error):
            raise
        return f"{CANNOT_RUN} ({type(error).__name__}: {first_line(error)})"
    expected = _sums_of_random_rows(TorchBackend(Target()), pairs, n_atoms)
    is_close = (sums - expected).abs() <= TOLERANCE[target.dtype] * (expected.abs() + 1)
    return None if is_close.all() else WRONG_SUMS


def _sums_of_random_rows(backend: Backend, pairs: np.ndarray, n_atoms: int) -> Tensor:
    """All that a sweep adds up, as one vector. On real rows float32 itself may be too coarse."""
    rng = np.random.default_rng(0)
    n_rows = sum(CHECKED_SIZES)

    def exact_in_float32(numbers: np.ndarray) -> Tensor:
        return torch.from_numpy(numbers).float().double()

    encoded = exact_in_float32(rng.normal(size=(pairs.max(), n_rows)))
    weights = exact_in_float32(rng.uniform(0, 2, n_rows))
    natural = exact_in_float32(rng.normal(size=(n_atoms, len(pairs))) / len(pairs) ** 0.5)
    log_weights = exact_in_float32(rng.normal(size=(len(CHECKED_SIZES), n_atoms)))
    log_weights = backend.target.put(log_weights)
    span = Span.whole(np.cumsum([0, *CHECKED_SIZES]), weights.numpy())
    block = backend.prepare(span, backend.target.put(encoded))
    scorer = backend.scorer([Term(pairs, natural)])
    assigned = scorer.assign(block, log_weights, Request())
    if isinstance(block, Rows):  # so that the variant of `add_subtotals` for huge groups runs too
        block = block._replace(largest_group=1 << 30)
    scores = scorer.score_groups(block, log_weights.exp())
    sums = assigned.counts, assigned.statistics, assigned.group_totals, scores
    return torch.cat([values.flatten() for values in sums]).cpu()
