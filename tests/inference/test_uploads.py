"""The copy stream, against streams that put off their work as long as CUDA may."""

from contextlib import nullcontext

import pytest
import torch

from torchsan.inference.runtime import uploads
from torchsan.inference.runtime.devices import Placement


class Stream:
    def __init__(self):
        self.queue, self.done = [], 0

    def run_to(self, length):
        while self.done < length:
            self.done += 1
            self.queue[self.done - 1]()

    def wait_stream(self, other):
        length = len(other.queue)
        self.queue.append(lambda: other.run_to(length))


class Event:
    stream, length = Stream(), 0

    def record(self, stream):
        self.stream, self.length = stream, len(stream.queue)

    def synchronize(self):
        self.stream.run_to(self.length)


@pytest.fixture
def card(monkeypatch):
    """The working stream, and the sizes of the pinned buffers that were made."""
    working, copying, pinned, empty = Stream(), Stream(), [], torch.empty

    def later(source, device, non_blocking):
        target = torch.full_like(source, -1)
        copying.queue.append(lambda: target.copy_(source))
        return target

    def pinning(size, dtype, pin_memory):
        pinned.append(size)
        return empty(size, dtype=dtype)

    monkeypatch.setattr(uploads, "_copy_stream", lambda _: copying)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: working)
    monkeypatch.setattr(torch.cuda, "stream", nullcontext)
    monkeypatch.setattr(torch.cuda, "Event", Event)
    monkeypatch.setattr(torch, "empty", pinning)
    monkeypatch.setattr(torch.Tensor, "to", later)
    monkeypatch.setattr(torch.Tensor, "record_stream", lambda *_: None)
    return working, pinned


def test_blocks_arrive_whole_through_two_buffers_while_earlier_ones_are_worked_on(card):
    (working, pinned), seen = card, []
    blocks = [torch.full((3, 5 if i < 6 else 2), i, dtype=torch.float64) for i in range(7)]
    place = Placement(torch.device("cuda"), torch.float32)
    for i, there in uploads.uploaded(place, lambda i: (i, {"x": blocks[i]}), range(7)):
        assert len(seen) == max(i - 1, 0)  # the block before is still to be worked on
        working.queue.append(lambda x=there["x"]: seen.append(x.clone()))
    working.run_to(len(working.queue))
    assert [x.tolist() for x in seen] == [block.tolist() for block in blocks]
    assert pinned == [15, 15] and seen[0].dtype == torch.float32
