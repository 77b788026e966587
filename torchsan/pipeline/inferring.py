"""The second stage: from a problem to its posterior."""

import gc
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import polars as pl
import torch

from torchsan.backends.target import out_of_memory
from torchsan.common.errors import DeviceMemoryError, InputError
from torchsan.common.torch_state import full_precision
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.events import Monitor
from torchsan.inference.job import CheckpointWriter, Job, LatestSnapshot
from torchsan.inference.methods.dispatch import solve
from torchsan.inference.methods.streaming import Update
from torchsan.inference.posterior.base import Posterior, Solution
from torchsan.inference.posterior.variational import Optimum
from torchsan.inference.runtime.processes import Processes
from torchsan.pipeline.preparing import Problem
from torchsan.results.history import History

T = TypeVar("T")
MEMORY_ATTEMPTS = 4


class Inferred(NamedTuple):
    posterior: Posterior
    history: pl.DataFrame


def checkpoints_for(problem: Problem, path: Path | None = None) -> CheckpointWriter | None:
    """The monitor that writes them: to `path`, or else to the task's checkpoint if it has one."""
    if (path := path or problem.task.checkpoint) is None:
        return None
    return CheckpointWriter(path, problem.identity, problem.task.checkpoint_seconds)


def infer(
    problem: Problem,
    monitors: Sequence[Monitor] = (),
    checkpoints: CheckpointWriter | None = None,
    announce: Callable[[str], None] | None = None,
) -> Inferred:
    history = History()
    rows = RowsOnDevice(problem)
    solution = run_method(problem, rows, [history, *monitors], checkpoints)
    if announce is not None:
        announce("labelling the rows")
    if problem.task.forget is not None:  # an update: add the earlier fit's discounted statistics
        assert problem.initial is not None and isinstance(solution, Optimum)
        solution = Update(problem.initial, 1 - problem.task.forget, solution)
    with torch.inference_mode(), full_precision():
        posterior = rows.run(solution.posterior)
    return Inferred(posterior, history.table())


def run_method(
    problem: Problem,
    rows: "RowsOnDevice",
    monitors: list[Monitor],
    checkpoints: CheckpointWriter | None,
) -> Solution:
    processes = Processes.current()
    latest = LatestSnapshot(None)  # where to go on from, also after the GPU runs out of memory
    monitors = [*monitors, latest]
    writing: Any = nullcontext()
    if checkpoints is not None:
        latest.point = problem.resume_point(checkpoints.path)
        # Nobody may write a new checkpoint before all have read the old one.
        if len(set(processes.gather(latest.point is None))) > 1:
            raise InputError(
                f"Not every process can see {checkpoints.path}. Put it on a shared disk."
            )
        if processes.leads:
            monitors.insert(0, checkpoints)  # first, in case another monitor raises
            writing = checkpoints

    held_out = problem.held_out()

    def attempt(blocks: Blocks) -> Solution:
        seed = int(problem.task.seed)
        job = Job.of(problem.model, blocks, seed, monitors, latest.point, problem.initial)
        return solve(job, problem.task.method, held_out)

    with writing, full_precision():
        return rows.run(attempt)


class RowsOnDevice:
    """The problem's rows in blocks. Each time that the GPU runs out of memory, they take less."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._placement = problem.placement
        self._blocks: Blocks | None = None

    def run(self, work: Callable[[Blocks], T]) -> T:
        # Other processes would be waiting in the middle of the step that this one gave up.
        attempts = MEMORY_ATTEMPTS if Processes.current().size == 1 else 1
        for _ in range(attempts):
            try:
                return work(self._current())
            except RuntimeError as error:
                if not out_of_memory(error):
                    raise
                cause = ". ".join(str(error).split(". ")[:2])
            # Outside the handler, whose traceback holds the GPU's tensors.
            self._shrink()
        raise DeviceMemoryError(
            f"The GPU ran out of memory ({cause}). Free some, lower inference.block_rows or "
            "model.max_obs_clusters, or use device=cpu. A checkpoint is kept, and resumes on any "
            "device."
        )

    def _current(self) -> Blocks:
        if self._blocks is None:
            problem = self._problem
            block_rows = problem.task.method.block_rows
            self._blocks = Blocks(
                problem.data, problem.family, self._placement, block_rows, Processes.current()
            )
        return self._blocks

    def _shrink(self) -> None:
        less = self._placement.memory_fraction / 4
        self._placement = replace(self._placement, memory_fraction=less)
        self._blocks = None
        gc.collect()
