"""What a running fit tells its monitors."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.gauge import Gauge
from torchsan.inference.engine.packing import Tensors
from torchsan.inference.engine.state import Factors, State
from torchsan.weights.law import Layout

OCCUPIED = 0.5  # expected members from which a cluster counts as occupied


@dataclass(frozen=True)
class Progress:
    """One step of a fit, as `Monitor.progress` is given it.

    Parameters
    ----------
    phase : str
        What the fit is doing, in words.
    scalars : dict of float
        Figures by their TensorBoard tags, such as "elbo_per_row".
    factors : Factors, optional
        A variational method's global factors.
    start : int, optional
        The start that this step belongs to, while there are several.
    move : str, optional
        The move that was just accepted.
    done : float, optional
        How far along the method is, from 0 to 1. For CAVI and SVI it is an estimate that never
        goes back. A sampler's or Pyro's own steps count afresh after their variational start.

    Examples
    --------
    >>> ts.Progress("converging", {"elbo_per_row": -1.5}).move is None
    True
    """

    phase: str
    scalars: dict[str, float]
    factors: Factors | None = None
    start: int | None = None
    move: str | None = None
    done: float | None = None


class Snapshot(NamedTuple):
    """A point that a fit could be resumed from, as `Monitor.snapshot` is given it.

    Parameters
    ----------
    kind : str
        The kind of step.
    position : dict
        How far it has come, in plain values.
    tensors : dict of tensors
        The state. They are never changed again.

    Examples
    --------
    >>> ts.Snapshot("Polishing", {"iterations": 30}, {}).position
    {'iterations': 30}
    """

    kind: str
    position: dict[str, Any]  # plain values
    tensors: Tensors


class Monitor:
    """Watches a fit. Subclass it, and pass it to `fit(..., monitors=[...])`.

    An exception that it raises stops the fit, after any checkpoint has been written.

    Examples
    --------
    >>> class Phases(ts.Monitor):
    ...     seen = set()
    ...
    ...     def progress(self, event):
    ...         self.seen.add(event.phase)
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, monitors=[Phases()])
    >>> "converging" in Phases.seen
    True
    """

    def progress(self, event: Progress) -> None:
        """Called after each step."""

    def snapshot(self, snapshot: Snapshot) -> None:
        """Called at each point that the fit could be resumed from."""


@dataclass(frozen=True)
class Reporter:
    """Tells the monitors of each step. `whole` is all the data, as opposed to a subsample."""

    monitors: Sequence[Monitor]
    whole: Blocks
    gauge: Gauge = field(default_factory=Gauge)

    def tell(self, event: Progress) -> None:
        for monitor in self.monitors:
            monitor.progress(event)

    def tell_state(
        self,
        phase: str,
        state: State,
        blocks: Blocks,
        start: int | None = None,
        move: str | None = None,
    ) -> None:
        """Report a state of `blocks`. Only the whole data's ELBO is called `elbo`."""
        scalars = {"elbo_per_row": state.elbo / blocks.data.n_rows, **summarise(state.factors)}
        if blocks.data is self.whole.data:
            scalars["elbo"] = state.elbo
            scalars |= {f"elbo_parts/{name}": part for name, part in state.elbo_parts.items()}
        self.tell(Progress(phase, scalars, state.factors, start, move, self.gauge.read()))


def summarise(q: Factors) -> dict[str, float]:
    """Occupied clusters and concentrations, on each level that the model has."""
    groups = {
        "clusters/groups": int((q.sizes > OCCUPIED).sum()),
        "concentration/groups": q.bound.group_law.concentration,
    }
    return ({} if q.bound.obs_law.layout is Layout.OWN_WEIGHTS else groups) | {
        "clusters/observations": int((q.counts_by_cluster.sum(0) > OCCUPIED).sum()),
        "concentration/observations": q.bound.obs_law.concentration,
    }
