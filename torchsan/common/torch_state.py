"""Shielding a fit from torch's global settings: the default device and the matmul precision."""

import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any, TypeVar

import torch

ClassT = TypeVar("ClassT", bound=type)


@contextmanager
def on_host() -> Iterator[None]:
    """Create tensors on the CPU unless they name a device. Also a decorator."""
    # The override slows backends call to torch, so it is there only if it is needed.
    # An empty tensor shows where new ones go. `torch.get_default_device()` would be plainer, but
    # in torch 2.6 it ignores a surrounding `with torch.device(...)`.
    with nullcontext() if torch.empty(0).is_cpu else torch.device("cpu"):
        yield


def methods_on_host(kind: ClassT) -> ClassT:
    """A class decorator: the class's own public methods run under `on_host`."""
    for name, method in list(vars(kind).items()):
        if inspect.isfunction(method) and (name[0] != "_" or "repr" in name):
            setattr(kind, name, on_host()(method))
    return kind


@contextmanager
def full_precision() -> Iterator[None]:
    """Do matrix products at full precision, then restore the caller's settings. Also a decorator.

    TF32 keeps only ten bits of each factor. The terms of a log-density nearly cancel, so with it a
    sweep finds atoms that are not there, and an ELBO that is falsely high.
    """
    # torch has an older setting for all backends, and since 2.9 one for each as well.
    with ExitStack() as restore:
        for backend, precision in _backend_precisions():
            restore.callback(setattr, backend, "fp32_precision", precision)
        with suppress(RuntimeError):  # raised where only the newer ones were set
            overall = torch.get_float32_matmul_precision()
            restore.callback(torch.set_float32_matmul_precision, overall)
        torch.set_float32_matmul_precision("highest")
        for kind in "cpu", "cuda", "mps":
            if torch.is_autocast_enabled(kind):
                restore.enter_context(torch.autocast(kind, enabled=False))
        yield


def _backend_precisions() -> list[tuple[Any, str]]:
    """Each backend's `fp32_precision` for products, or "none" where it inherits one.

    torch reports the inherited value as the backend's own, so the parents are unset for a moment.
    """
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):
        return []
    with ExitStack() as restore:
        for parent in backends, backends.cudnn:  # the second holds CUDA's, for all its operators
            restore.callback(setattr, parent, "fp32_precision", parent.fp32_precision)
            parent.fp32_precision = "none"
        products = backends.mkldnn.matmul, backends.cuda.matmul
        return [(backend, backend.fp32_precision) for backend in products]
