"""From data to a result, in three stages. `torchsan train` calls them one by one."""

from collections.abc import Callable, Sequence

from torchsan.backends.selection import using
from torchsan.inference.events import Monitor
from torchsan.pipeline.inferring import assist, checkpoints_for, infer
from torchsan.pipeline.preparing import prepare
from torchsan.pipeline.summarising import summarise
from torchsan.pipeline.task import Task
from torchsan.results.result import FitResult

__all__ = ["Task", "assist", "checkpoints_for", "fit", "infer", "prepare", "summarise"]


def fit(
    task: Task, monitors: Sequence[Monitor] = (), announce: Callable[[str], None] | None = None
) -> FitResult:
    with using(task.method.backend):
        # Choose the kernel and bind its prior, take off the batches, and choose a device.
        problem = prepare(task)
        # Run the method, and give each row its atom and each group its group cluster.
        inferred = infer(problem, monitors, checkpoints_for(problem), announce)
        # Find the populations and the kinds, and all else that takes a pass over the rows.
        return summarise(problem, inferred)
