"""torchsan places its own tensors, whatever `torch.set_default_device` has been told."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TypeVar

import torch

ClassT = TypeVar("ClassT", bound=type)


@contextmanager
def on_host() -> Iterator[None]:
    """New tensors are the CPU's unless they name a device. Also a decorator."""
    # The override slows every call to torch, so it is there only if it is needed.
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        yield


def methods_on_host(kind: ClassT) -> ClassT:
    """A class whose own public methods run `on_host`."""
    for name, method in list(vars(kind).items()):
        if inspect.isfunction(method) and (name[0] != "_" or "repr" in name):
            setattr(kind, name, on_host()(method))
    return kind
