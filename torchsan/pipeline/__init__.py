"""From data to a result, in four stages. `torchsan train` calls them one by one.

Real data needs more atoms and group clusters than anyone wants to read, so the answer is coarser.
A *population* (`obs_metacluster` in tables) is a union of *pieces*. The pieces are the atoms or,
where those cut across the populations, the normals of a second, smoother fit (the `Consensus`). A
*kind* (`group_metacluster`) is a set of similar groups. A *cut* chooses how many there are of each.
"""

from collections.abc import Callable, Sequence

from torchsan.backends.selection import using
from torchsan.inference.events import Monitor
from torchsan.pipeline.clustering import cluster
from torchsan.pipeline.inferring import checkpoints_for, infer
from torchsan.pipeline.preparing import prepare
from torchsan.pipeline.summarising import summarise
from torchsan.pipeline.task import Task
from torchsan.results.result import FitResult

__all__ = ["Task", "checkpoints_for", "cluster", "fit", "infer", "prepare", "summarise"]


def fit(
    task: Task, monitors: Sequence[Monitor] = (), announce: Callable[[str], None] | None = None
) -> FitResult:
    with using(task.method.backend):
        # Choose the kernel and set its prior, subtract batch effects, and choose a device.
        problem = prepare(task)
        # Run the method, and give each row its atom and each group its group cluster.
        inferred = infer(problem, monitors, checkpoints_for(problem), announce)
        # Find the populations and the kinds.
        clustered = cluster(problem, inferred)
        # Apply any known labels and numbers, and do all else that takes a pass over the rows.
        return summarise(problem, clustered)
