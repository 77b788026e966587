"""Whether to sweep by Triton, and with which tiles. Both are found out on the card."""

import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchsan.inference.runtime.devices import Placement, first_line, out_of_memory, to_host

if TYPE_CHECKING:  # Triton may be absent
    from torchsan.backends.triton.sweep import Features, Plan

# Fewer rows cannot fill a card. Their sweeps then take less time than Triton takes to compile.
FEWEST_ROWS = 1 << 17
# From this many rows, the other tilings may repay their compilation. No trial is larger.
TUNED_ROWS = 1 << 21
TIMINGS = 3
# The check's groups: of one row, within a tile, and across many.
CHECKED_SIZES = [1] * 20 + [3, 40, 1, 350]
# How far a sum may be from the reference, as a share of its size plus 1. TF32 fails it.
TOLERANCE = {torch.float32: 3e-5, torch.float64: 1e-11}

FELL_BACK = "Some sweeps used torch's operators"
ABSENT = "Triton is not installed"
WRONG = "the fused pass gave wrong sums on this GPU"
BROKEN = "the fused pass cannot run here"
TORCH_WINS = "they are faster than the fused pass on this GPU"

# A sweep to time: by a plan, or with None by torch's operators.
Trial = Callable[["Plan | None"], Sequence[Tensor]]

# What this process has found out, for each card and size of problem: a plan, or why there is none.
verdicts: dict[tuple, "Plan | str"] = {}


def wanted(place: Placement, n_rows: int) -> bool:
    return place.runs_triton and (place.backend == "fused" or n_rows >= FEWEST_ROWS)


def choose_plan(
    place: Placement,
    pairs: np.ndarray,
    n_atoms: int,
    make_trial: Callable[[], Trial] | None = None,
    n_rows: int = 0,
) -> "Plan | None":
    """The plan for these features (S, 2) and atoms, or None with a note if torch's are to be used.

    Without a trial on `n_rows` rows, the first plan is only checked.
    """
    try:
        verdict = _verdict(place, pairs, n_atoms, make_trial, min(n_rows, TUNED_ROWS))
    except ImportError:
        verdict = ABSENT
    if not isinstance(verdict, str):
        return verdict
    _note(place, f"{FELL_BACK}, since {verdict}.")
    return None


def _verdict(
    place: Placement,
    pairs: np.ndarray,
    n_atoms: int,
    make_trial: Callable[[], Trial] | None,
    n_rows: int,
) -> "Plan | str":
    from torchsan.backends.triton import sweep as gpu

    if n_atoms > gpu.MOST_ATOMS:
        return f"the fused pass takes at most {gpu.MOST_ATOMS} atoms"
    compiled_for = gpu.line_tiles(n_atoms), gpu.softmax_tiles(n_atoms, place.dtype)["ATOMS"]
    size = n_rows.bit_length()  # what wins on some rows may lose on twice as many
    key = place.device, place.dtype, place.backend, pairs.shape, *compiled_for, size
    if key not in verdicts:
        features = gpu.Features(pairs, place.put)
        plan = features.first_plan(n_atoms)
        verdict: Plan | str = fault_of(place, features, n_atoms, plan) or plan
        if make_trial is not None and not isinstance(verdict, str):
            verdict = _fastest(place, features, n_atoms, make_trial(), n_rows >= TUNED_ROWS)
        verdicts[key] = verdict
    return verdicts[key]


def _fastest(
    place: Placement, features: "Features", n_atoms: int, trial: Trial, tune: bool
) -> "Plan | str":
    """The steps are independent, so each one's tiling is chosen in turn."""
    best = features.first_plan(n_atoms)
    if place.backend == "fused" and not tune:
        return best
    least = seconds_of(trial, best)
    for step, tilings in zip(best._fields, features.tilings(n_atoms), strict=True):
        for tiling in tilings[1:] if tune else ():
            plan = best._replace(**{step: tiling})
            if fault := fault_of(place, features, n_atoms, plan):
                _note(place, f"One tiling was passed over, since with it {fault}.")
            elif (seconds := seconds_of(trial, plan)) < least:
                best, least = plan, seconds
    return TORCH_WINS if place.backend == "auto" and seconds_of(trial, None) < least else best


def seconds_of(trial: Trial, plan: "Plan | None") -> float:
    times = []
    for _ in range(TIMINGS):
        began = time.perf_counter()
        float(trial(plan)[-1].sum())  # which waits for the device
        times.append(time.perf_counter() - began)
    return min(times)


def fault_of(place: Placement, features: "Features", n_atoms: int, plan: "Plan") -> str | None:
    """What is wrong with this plan on this card, if anything.

    It is checked on random numbers, since on real rows float32 itself may be too coarse.
    """
    rng, sizes = np.random.default_rng(0), np.array(CHECKED_SIZES)
    drawn = (
        rng.normal(size=(features.n_coordinates - 1, sizes.sum())),
        rng.uniform(0, 2, sizes.sum()),
        rng.normal(size=(n_atoms, features.width)) / features.width**0.5,
        rng.normal(size=(len(sizes), n_atoms)),
    )
    problem = [place.put(torch.from_numpy(numbers)) for numbers in drawn]
    try:
        found = to_host(*_by_triton(place, features, plan, *problem))
    except Exception as error:  # Triton has many types, for a missing compiler or an unknown card
        if out_of_memory(error):
            raise
        return f"{BROKEN} ({type(error).__name__}: {first_line(error)})"
    expected = to_host(*_by_formula(place, features, *(each.double() for each in problem)))
    for own, sums in zip(found, expected, strict=True):
        if not ((own - sums).abs() <= TOLERANCE[place.dtype] * (sums.abs() + 1)).all():
            return WRONG
    return None


def _by_triton(
    place: Placement,
    features: "Features",
    plan: "Plan",
    encoded: Tensor,
    weights: Tensor,
    natural: Tensor,
    log_weights: Tensor,
) -> tuple[Tensor, ...]:
    from torchsan.backends.triton import sweep as gpu

    offsets = place.put(torch.tensor([0, *np.cumsum(CHECKED_SIZES)], dtype=torch.int32))
    rows = gpu.Rows.of(encoded, offsets, weights, max(CHECKED_SIZES))
    logits = features.scorer(natural, plan.scoring)(rows.x)
    # Claim a huge group, so that the variant of `add_subtotals` for such groups is checked too.
    scores = gpu.score_groups(rows._replace(largest_group=1 << 30), logits, log_weights.exp())
    _, counts, totals = gpu.normalise(rows, logits, log_weights)
    return scores, counts, totals, features.statistics(rows.x, logits, plan.summing)


def _by_formula(
    place: Placement,
    features: "Features",
    encoded: Tensor,
    weights: Tensor,
    natural: Tensor,
    log_weights: Tensor,
) -> tuple[Tensor, ...]:
    members = np.eye(len(CHECKED_SIZES)).repeat(CHECKED_SIZES, 0)
    by_group = place.double().put(torch.from_numpy(members))  # (n, B)
    x = torch.cat([torch.ones_like(encoded[:1]), encoded])
    slabs = features.pairs[: features.width].split(1 << 14)  # all at once may not fit in memory

    def made(slab: Tensor) -> Tensor:
        return x.index_select(0, slab[:, 0]) * x.index_select(0, slab[:, 1])

    parts = zip(natural.split(1 << 14, 1), slabs, strict=True)
    logits = torch.stack([own @ made(slab) for own, slab in parts]).sum(0)
    scores = (log_weights.exp() @ logits.exp()).log() * weights
    joint = logits + (by_group @ log_weights).T
    xi = joint.softmax(0) * weights
    statistics = torch.cat([xi @ made(slab).T for slab in slabs], 1)
    totals = joint.logsumexp(0) * weights
    return (scores @ by_group).T, (xi @ by_group).T, totals @ by_group, statistics


def _note(place: Placement, note: str) -> None:
    if note not in place.notes:
        place.notes.append(note)
