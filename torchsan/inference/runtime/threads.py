"""Running torch in worker threads. Each takes whole tasks, and runs torch single-threaded."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import ParamSpec

import torch
from threadpoolctl import ThreadpoolController

from torchsan.backends.selection import setting, using
from torchsan.common.torch_state import on_host
from torchsan.common.workers import ItemT, ResultT, ordered_map, worker_pool

P = ParamSpec("P")
# A millisecond or two. On smaller pieces, threads spend their time waking and waiting for Python.
MIN_PARALLEL_WORK = 2e7


@contextmanager
def threaded(threads: int | None = None) -> Iterator[None]:
    """Give `parallel_map` threads, by default as many as torch was allowed. Also a decorator."""
    # A pool at 1 is left alone: another thread's fit may have put it there, and will put it back.
    parallel = [pool["filepath"] for pool in _blas().info() if pool["num_threads"] > 1]
    with (
        on_host(),
        worker_pool(threads, torch.get_num_threads()),
        torch_threads(1),
        _blas().select(filepath=parallel).limit(limits=1),
    ):
        yield


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Give each of torch's operations this many threads, and then the caller's number again."""
    before = torch.get_num_threads()
    if count == before:
        yield
        return
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def parallel_map(
    task: Callable[[ItemT], ResultT], items: Iterable[ItemT], work: float = math.inf
) -> Iterator[ResultT]:
    """`ordered_map` for tasks that use torch, and take about `work` multiplications each."""
    if work < MIN_PARALLEL_WORK:
        return map(task, items)
    return ordered_map(in_callers_mode(task), items)


def in_callers_mode(task: Callable[P, ResultT]) -> Callable[P, ResultT]:
    """The task, with those of this thread's settings that another thread would lack."""
    inference = torch.is_inference_mode_enabled()
    grad = torch.is_grad_enabled()
    backend = setting.get()

    def run(*arguments: P.args, **keywords: P.kwargs) -> ResultT:
        torch.get_num_threads()  # a new thread takes up torch's setting only when asked for it
        with torch.inference_mode(inference), torch.set_grad_enabled(grad), using(backend):
            return task(*arguments, **keywords)

    return run


@cache
def _blas() -> ThreadpoolController:
    """NumPy's and SciPy's own pools."""
    import scipy.linalg  # noqa: F401  # so that its library is there to be found

    return ThreadpoolController().select(internal_api=["openblas", "blis", "flexiblas"])
