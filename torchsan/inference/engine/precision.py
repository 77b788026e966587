"""Matrix products at the full precision of their type, whatever the caller has set.

TF32 keeps ten bits of each factor. The terms of a log-density cancel, so a sweep then finds atoms
that are not there, with an ELBO that is falsely high.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import torch


@contextmanager
def full_precision() -> Iterator[None]:
    """Also a decorator. The caller's settings are put back afterwards."""
    # torch has an older setting for all backends, and since 2.9 one for each as well.
    backends = getattr(torch.backends.mkldnn, "matmul", None), torch.backends.cuda.matmul
    with ExitStack() as restore:
        for backend in backends:
            with suppress(AttributeError):
                own = backend.fp32_precision  # type: ignore[union-attr]
                restore.callback(setattr, backend, "fp32_precision", own)
        with suppress(RuntimeError):  # raised where only the newer ones were set
            restore.callback(
                torch.set_float32_matmul_precision, torch.get_float32_matmul_precision()
            )
        torch.set_float32_matmul_precision("highest")
        for kind in "cpu", "cuda", "mps":
            if torch.is_autocast_enabled(kind):
                restore.enter_context(torch.autocast(kind, enabled=False))
        yield
