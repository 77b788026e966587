"""Trying a GPU before a fit relies on it. `torch.cuda.is_available` asks only the driver."""

import time

import torch

from torchsan.workers import spare_threads

# A data centre's card takes twice as long in float64, and a consumer's 32 or 64 times.
SLOW_IN_DOUBLE = 8
ATOMS, FEATURES, ROWS, TIMINGS = 256, 256, 1 << 15, 3


def failure_of(device: torch.device) -> str | None:
    """Why it cannot compute, as when this torch build has no code for the card."""
    try:
        ones = torch.ones(2, 2, device=device)
        return None if float((ones @ ones).sum()) == 8 else "its sums are wrong"
    except Exception as error:  # each build and driver has its own
        return next(iter(str(error).strip().splitlines()), type(error).__name__)[:200]


def loses_in_double(device: torch.device) -> bool:
    """Whether a product in float64 is slow on this card, and slower than on the free cores."""
    double = _seconds(device, torch.float64)
    if double < SLOW_IN_DOUBLE * _seconds(device, torch.float32):
        return False
    return double > _seconds(torch.device("cpu"), torch.float64) / spare_threads()


def _seconds(device: torch.device, dtype: torch.dtype) -> float:
    natural, features = (
        torch.ones(shape, dtype=dtype, device=device)
        for shape in ((ATOMS, FEATURES), (FEATURES, ROWS))
    )
    times = []
    for _ in range(TIMINGS):
        began = time.perf_counter()
        float((natural @ features)[0, 0])  # which waits for the device
        times.append(time.perf_counter() - began)
    return min(times)
