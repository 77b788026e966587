"""Choosing a backend. This is the only module that knows all three."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType

import numpy as np
import torch

from torchsan.backends.interface import NO_TRITON, Backend, Trial
from torchsan.backends.llvm import matrices as llvm_matrices
from torchsan.backends.llvm.sweep import LlvmBackend
from torchsan.backends.target import HOST, Target
from torchsan.backends.torch import matrices as torch_matrices
from torchsan.backends.torch.sweep import TorchBackend

# `inference.backend`, for code that is given no `Target`: the kernels and the second fit.
setting: ContextVar[str] = ContextVar("backend", default="auto")


@contextmanager
def using(name: str) -> Iterator[None]:
    """Make this the `inference.backend` of all that runs inside."""
    token = setting.set(name)
    try:
        yield
    finally:
        setting.reset(token)


def choose(
    target: Target,
    pairs: np.ndarray,
    n_atoms: int,
    has_gaps: bool = False,
    trial: Trial | None = None,
) -> Backend:
    """The backend for rows whose features are the products `pairs` (S, 2), if they are such.

    On a GPU, give a `trial` if the sweeps are long enough to repay Triton's compilation.
    """
    if not len(pairs) or "torch" in (target.backend, setting.get()):
        return TorchBackend(target)
    if target.on_host:
        return LlvmBackend(target)
    is_forced = target.backend == "fused"
    if has_gaps or not (target.runs_triton and (is_forced or trial) and pairs.any()):
        return TorchBackend(target)
    try:
        from torchsan.backends.triton.checks import checked

        verdict = checked(target, pairs, n_atoms, None if is_forced else trial)
    except ImportError:
        verdict = NO_TRITON
    if isinstance(verdict, Backend):
        return verdict
    target.note(f"Some sweeps used torch's operators, since {verdict}.")
    return TorchBackend(target)


def host_backend(dtype: torch.dtype = torch.float64) -> Backend:
    """For `Terms` on the CPU."""
    kind = TorchBackend if setting.get() == "torch" else LlvmBackend
    return kind(Target(HOST, dtype))


def small_matrices(device: torch.device = HOST) -> ModuleType:
    """The module with `log_determinants`, `gap_log_densities` and `gap_moments` to use there."""
    if device.type == "cpu" and setting.get() != "torch":
        return llvm_matrices
    return torch_matrices
