"""The sweep by the Triton pass. On each card it must first agree with torch's, and be faster."""

import time
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchsan.common.floors import EXPONENT_32, EXPONENT_64
from torchsan.data.grouped import GroupedData
from torchsan.inference.engine.fused import groups_within
from torchsan.inference.engine.loading import Resident, checked_encoding
from torchsan.inference.runtime.devices import Placement, out_of_memory, to_host
from torchsan.kernels.family import Family

Sums = tuple[Tensor, ...]
# How far a sum may be from torch's, as a share of the largest of its kind.
TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-8}
FLOOR = {torch.float32: 2**EXPONENT_32, torch.float64: 2**EXPONENT_64}
TIMINGS = 2

# For each device, precision and size of problem: why Triton's pass is not used, or None if it is.
verdicts: dict[tuple, str | None] = {}


class GpuRows:
    """The sorted rows from `first` to `last`. Each method falls back on the sweep `by_torch`."""

    def __init__(
        self, data: GroupedData, family: Family, resident: Resident | None, first: int, last: int
    ) -> None:
        self.data, self.family, self.resident, self.span = data, family, resident, (first, last)
        self._layouts: dict[tuple[int, int], tuple[slice, Tensor, Tensor]] = {}

    def accumulate(
        self, place: Placement, natural: Tensor, log_weights: Tensor, by_torch: Callable[[], Sums]
    ) -> Sums:
        """As `sweep.accumulate`."""

        def by_triton() -> Sums:
            from torchsan.compiled import gpu

            counts, statistics = place.zeros(*log_weights.shape), place.zeros(*natural.shape)
            atoms, weights, rest = place.put(natural), place.put(log_weights), place.zeros()
            for groups, rows, pairs in self._blocks(place):
                own, total = gpu.run(rows, pairs, atoms, weights[groups], counts[groups])
                statistics, rest = statistics + own, rest + total
            return counts, statistics, rest - (statistics * atoms).sum()

        return _chosen(place, natural.shape, (len(natural),), by_triton, by_torch)

    def group_log_likelihoods(
        self, place: Placement, natural: Tensor, log_omega: Tensor, by_torch: Callable[[], Sums]
    ) -> Sums:
        """This process's part (J, K) of `sweep.group_log_likelihoods`."""

        def by_triton() -> Sums:
            from torchsan.compiled import gpu

            scores, atoms = place.zeros(self.data.n_groups, len(log_omega)), place.put(natural)
            omega = place.put(log_omega.exp().clamp_(min=FLOOR[place.dtype]))
            for groups, rows, pairs in self._blocks(place):
                gpu.run(rows, pairs, atoms, omega, scores[groups], summed_out=True)
            return (scores,)

        return _chosen(place, natural.shape, log_omega.shape, by_triton, by_torch)

    def _blocks(
        self, place: Placement
    ) -> Iterator[tuple[slice, tuple[Tensor, Tensor, Tensor], Tensor]]:
        """Each block's groups, and the `rows` and `pairs` of `gpu.run`."""
        pairs, (first, last) = torch.from_numpy(self.family.products()).contiguous(), self.span
        pairs = place.put(pairs)
        for edges in pairwise([*range(first, last, place.block_rows(len(pairs))), last]):
            groups, owners, offsets = self._layouts.get(edges) or self._layout(place, *edges)
            if self.resident is not None:
                self._layouts[edges] = groups, owners, offsets
            yield groups, (self._encoded(place, *edges), owners, offsets), pairs

    def _layout(self, place: Placement, start: int, stop: int) -> tuple[slice, Tensor, Tensor]:
        groups, offsets = groups_within(self.data.offsets, slice(start, stop))
        owners = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        return groups, place.put(torch.tensor(owners).int()), place.put(torch.tensor(offsets).int())

    def _encoded(self, place: Placement, start: int, stop: int) -> Tensor:
        if (resident := self.resident) is None:
            encoded, _ = checked_encoding(self.family, self.data, slice(start, stop), place)
            return place.put(encoded.contiguous())
        if resident.chosen is None:
            return resident.encoded[:, start - resident.first : stop - resident.first]
        places = torch.from_numpy(resident.places(np.arange(start, stop)))
        return resident.encoded.index_select(1, place.put(places))


def _chosen(
    place: Placement,
    shape: tuple[int, ...],
    sizes: tuple[int, ...],
    by_triton: Callable[[], Sums],
    by_torch: Callable[[], Sums],
) -> Sums:
    """`sizes` are those that Triton compiles for, once each is rounded up to a power of two."""
    rounded = (max(4, (size - 1).bit_length()) for size in sizes)
    key = place.device, place.dtype, place.backend, shape[1], *rounded
    if key not in verdicts:
        verdicts[key] = _objection(place, max(sizes), by_triton, by_torch)
    if (objection := verdicts[key]) is None:
        try:
            return by_triton()
        except Exception as error:  # it compiles again if an array is aligned in a new way
            objection = verdicts[key] = _failure(error)
    if (note := f"Some sweeps used torch's operators, since {objection}.") not in place.notes:
        place.notes.append(note)
    return by_torch()


def _objection(
    place: Placement, size: int, by_triton: Callable[[], Sums], by_torch: Callable[[], Sums]
) -> str | None:
    try:
        from torchsan.compiled.gpu import MOST_ATOMS

        if size > MOST_ATOMS:
            return f"the fused pass takes at most {MOST_ATOMS} atoms or group clusters"
        found = to_host(*by_triton())
    except Exception as error:  # Triton may be absent, or unable to compile for this card
        return _failure(error)
    expected = to_host(*by_torch())
    largest = max(float(sums.abs().max()) for sums in expected)
    for own, sums in zip(found, expected, strict=True):
        scale = float(sums.abs().max()) if sums.dim() else largest  # a total is a difference
        if not (own - sums).abs().max() <= TOLERANCE[place.dtype] * scale:
            return "the fused pass gave other sums on this GPU"
    if place.backend == "auto" and _seconds(by_triton) >= _seconds(by_torch):
        return "they are faster than the fused pass on this GPU"
    return None


def _failure(error: Exception) -> str:
    if out_of_memory(error):
        raise error
    cause = next(iter(str(error).strip().splitlines()), "")[:200]
    return f"the fused pass cannot run here ({type(error).__name__}: {cause})"


def _seconds(sweep: Callable[[], Sums]) -> float:
    times = []
    for _ in range(TIMINGS):
        began = time.perf_counter()
        float(sweep()[-1].sum())  # which waits for the device
        times.append(time.perf_counter() - began)
    return min(times)
