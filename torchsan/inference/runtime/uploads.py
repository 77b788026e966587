"""Sending blocks of rows to a device while it works on the block before."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache

import torch
from torch import Tensor

from torchsan.common.workers import ItemT, ResultT
from torchsan.inference.runtime.devices import Placement
from torchsan.inference.runtime.threads import parallel_map

Tensors = dict[str, Tensor]


def uploaded(
    place: Placement, read: Callable[[ItemT], tuple[ResultT, Tensors]], items: Iterable[ItemT]
) -> Iterator[tuple[ResultT, Tensors]]:
    """What `read` gives for each item, with its tensors as `place.put` would give them.

    Spare threads read ahead. On CUDA the copies have a stream of their own.
    """
    copier = Copier(place) if place.device.type == "cuda" else None
    for result, tensors in parallel_map(read, items):
        if copier is None:
            yield result, {name: place.put(values) for name, values in tensors.items()}
        else:
            yield result, copier.send(tensors)


class Copier:
    """Fills two sets of pinned buffers in turn: one is being copied while the other is filled."""

    def __init__(self, place: Placement) -> None:
        self.place = place
        self._buffers: list[Tensors] = [{}, {}]
        self._work_done = torch.cuda.Event()

    def send(self, tensors: Tensors) -> Tensors:
        device = self.place.device
        working = torch.cuda.current_stream(device)
        copying = _copy_stream(device)
        # Wait for the work on the block before last. Its buffers are then free, and the host
        # cannot run so far ahead that the blocks fill the card.
        self._work_done.synchronize()
        self._work_done.record(working)
        self._buffers.reverse()
        pinned = {name: self._pinned(name, values) for name, values in tensors.items()}
        with torch.cuda.stream(copying):
            sent = {name: values.to(device, non_blocking=True) for name, values in pinned.items()}
        working.wait_stream(copying)
        for values in sent.values():
            values.record_stream(working)  # or the next copy could take its memory while in use
        return sent

    def _pinned(self, name: str, values: Tensor) -> Tensor:
        buffers = self._buffers[0]
        size = values.numel()
        if name not in buffers or len(buffers[name]) < size:
            dtype = self.place.dtype if values.is_floating_point() else values.dtype
            buffers[name] = torch.empty(size, dtype=dtype, pin_memory=True)
        return buffers[name][:size].view(values.shape).copy_(values)


@cache
def _copy_stream(device: torch.device) -> torch.cuda.Stream:
    """One for each card, since torch keeps freed memory apart for each stream."""
    return torch.cuda.Stream(device)
