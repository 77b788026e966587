"""Whether to sweep by Triton. On each card it must first give the right sums, and beat torch."""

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
    Trial,
)
from torchsan.backends.target import Target, best_seconds, first_line, out_of_memory
from torchsan.backends.torch.sweep import TorchBackend
from torchsan.backends.triton import sweep
from torchsan.backends.triton.sweep import Rows, TritonBackend

# The check's groups: of one row, within a tile, and across many.
CHECKED_SIZES = [1] * 20 + [3, 40, 1, 350]
# How far a sum may be from the reference, as a share of its size plus 1. TF32 fails it.
TOLERANCE = {torch.float32: 3e-5, torch.float64: 1e-11}

# What this process has found out, for each card and shape: why not to use Triton, or None.
verdicts: dict[tuple, str | None] = {}


def checked(target: Target, pairs: np.ndarray, n_atoms: int, trial: Trial | None) -> Backend | str:
    """The backend for these features (S, 2) and atoms, or why torch's is to be used.

    Without a `trial`, only its sums are checked.
    """
    if n_atoms > sweep.MOST_ATOMS:
        return f"the compiled pass takes at most {sweep.MOST_ATOMS} atoms"
    tiles = sweep.atom_tiles(n_atoms), sweep.softmax_tiles(n_atoms, target.dtype)["ATOMS"]
    key = target.device, target.dtype, pairs.shape, tiles, trial is None
    if key not in verdicts:
        verdict = fault_of(target, pairs, n_atoms)
        if verdict is None and trial is not None and torch_is_faster(target, trial):
            verdict = TORCH_IS_FASTER
        verdicts[key] = verdict
    return verdicts[key] or TritonBackend(target)


def torch_is_faster(target: Target, trial: Trial) -> bool:
    """As it may be on a card whose tensor cores lack this precision."""
    compiled = best_seconds(lambda: trial(TritonBackend(target)))
    return best_seconds(lambda: trial(TorchBackend(target))) < compiled


def fault_of(target: Target, pairs: np.ndarray, n_atoms: int) -> str | None:
    """What is wrong with the pass on this card, if anything, against torch on the host."""
    try:
        sums = _sums_of_random_rows(TritonBackend(target), pairs, n_atoms)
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
