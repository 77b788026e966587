"""What a running fit tells its monitors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.state import Factors, State
from torchsan.inference.runtime.checkpoints import Snapshot

OCCUPIED = 0.5  # an atom or group cluster is occupied above this expected count
# The keys of `Progress.measure`.
ELBO = "elbo"
ELBO_PER_ROW = "elbo_per_row"
HELD_OUT = "heldout/log_density"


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
    measure : callable, optional
        Call it to score this step on rows that are the same for every step. It gives "elbo",
        "elbo_per_row" and, if rows are held out, "heldout/log_density". A sampler has none.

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
    measure: Callable[[], dict[str, float]] | None = None


class StopFit(Exception):
    """Raise it in a `Monitor` to end the method early. `fit` then returns the fit so far.

    Examples
    --------
    >>> class Impatient(ts.Monitor):
    ...     def progress(self, event):
    ...         raise ts.StopFit
    >>> ts.fit(ts.FiSAN(), ts.simulate("san").data, monitors=[Impatient()]).converged
    False
    """


class Monitor:
    """Watches a fit. Subclass it, and pass it to `fit(..., monitors=[...])`.

    It may raise `StopFit`. Any other exception aborts the fit, after any checkpoint is written.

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


class ProgressEstimate:
    """How far a fit has come, from the number of rows that each phase is expected to sweep."""

    def __init__(self) -> None:
        self.plan([])

    def plan(self, expected_rows: list[float]) -> None:
        self._expected = expected_rows
        self._phase: int | None = None

    def enter(self, phase: int, rows_swept: Callable[[], float]) -> None:
        """Start a phase. Entering the current one again changes nothing."""
        if phase != self._phase:
            self._phase = phase
            self._rows_swept = rows_swept
            self._rows_before = rows_swept()

    def read(self) -> float | None:
        """From 0 to 1, or None without a plan. An overlong phase nears its end, never past it."""
        if not self._expected or self._phase is None:
            return None
        expected = self._expected[self._phase]
        share = (self._rows_swept() - self._rows_before) / expected
        share /= (1 + share**3) ** (1 / 3)
        return (sum(self._expected[: self._phase]) + share * expected) / sum(self._expected)


@dataclass(frozen=True)
class Reporter:
    """Tells the monitors of each step. `whole` is all the data, as opposed to a subsample."""

    monitors: Sequence[Monitor]
    whole: Blocks
    progress_estimate: ProgressEstimate = field(default_factory=ProgressEstimate)
    measure: Callable[[Factors], dict[str, float]] = lambda _: {}  # see `Progress.measure`

    def report(self, event: Progress) -> None:
        for monitor in self.monitors:
            monitor.progress(event)

    def report_state(
        self,
        phase: str,
        state: State,
        blocks: Blocks,
        start: int | None = None,
        move: str | None = None,
    ) -> None:
        """Report a state of `blocks`. Only the whole data's ELBO is called `elbo`."""
        scalars = {ELBO_PER_ROW: state.elbo / blocks.data.total_weight}
        if blocks.data.total_rows == self.whole.data.total_rows:
            scalars[ELBO] = state.elbo
            scalars |= {f"elbo_parts/{name}": part for name, part in state.elbo_parts.items()}
        self.report_factors(phase, scalars, state.factors, start, move)

    def report_factors(
        self,
        phase: str,
        scalars: dict[str, float],
        q: Factors,
        start: int | None = None,
        move: str | None = None,
    ) -> None:
        done = self.progress_estimate.read()
        measure = partial(self.measure, q)
        self.report(Progress(phase, scalars | factor_scalars(q), q, start, move, done, measure))


def factor_scalars(q: Factors) -> dict[str, float]:
    """The numbers of occupied group clusters and atoms, and the concentrations, by their tags."""
    scalars: dict[str, float] = {}
    if not q.bound.obs_law.per_group:
        scalars["clusters/groups"] = int((q.sizes > OCCUPIED).sum())
        scalars["concentration/groups"] = q.bound.group_law.concentration
    scalars["clusters/observations"] = int((q.counts_by_cluster.sum(0) > OCCUPIED).sum())
    scalars["concentration/observations"] = q.bound.obs_law.concentration
    return scalars
