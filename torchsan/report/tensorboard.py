"""A fit's course and outcome as TensorBoard events."""

import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchsan.common.text import markdown, printable
from torchsan.inference.events import ELBO, ELBO_PER_ROW, OCCUPIED, Monitor, Progress
from torchsan.report import overview, plots
from torchsan.report.maps import group_map_of
from torchsan.report.screen import warn_on_failure
from torchsan.results.result import FitResult
from torchsan.results.summaries.disclosure import OVERLAP_DECIMALS
from torchsan.results.summaries.metaclusters import summary_of
from torchsan.results.summaries.similarity import group_embedding

OUTCOMES = {"n_group_metaclusters", "n_obs_metaclusters", "n_group_clusters", "n_obs_clusters"}
OUTCOMES |= {"elbo", "fit_seconds"}
MEASURING_SHARE = 0.1  # of the time, at most, goes to scoring steps on the fixed rows
HISTOGRAM_EVERY = 10
HISTOGRAM_BINS = 30
PROJECTOR = """embeddings {
  tensor_name: "groups"
  tensor_path: "projector/vectors.tsv"
  metadata_path: "projector/groups.tsv"
}
"""


class TensorBoard(Monitor):
    """Pass it to `fit` as a monitor, then call `finish` with the result.

    It never raises. A failure goes to `warn`, and after one during the fit the curves stop.
    New curves continue any that the folder has, or replace them if the fit starts `afresh`.
    """

    def __init__(
        self,
        folder: str | Path,
        warn: Callable[[str], object] = warnings.warn,
        afresh: bool = False,
    ) -> None:
        self.step = 0
        self._warn = warn
        self._working = False
        self._start_steps = Counter[int]()
        self._moves = Counter[str]()
        self._phase = ""
        self._due = 0.0  # when the next step may be measured
        self._unmeasured: tuple[int, Progress] | None = None
        self._other_hook = threading.excepthook
        threading.excepthook = self._on_thread_error
        with warn_on_failure("Opening TensorBoard's log", warn):
            self.step = 0 if afresh else _last_step(Path(folder))
            path = str(Path(folder).absolute())
            purge_step = 0 if afresh else None
            self.writer = SummaryWriter(path, purge_step=purge_step, max_queue=1000, flush_secs=5)
            self._working = True

    def progress(self, event: Progress) -> None:
        self._log(self._log_step, event)

    def finish(
        self,
        fit: FitResult,
        pictures: dict[str, np.ndarray] | None = None,
        examples: bool = False,
        held_out: float | None = None,
    ) -> None:
        """Log the outcome, the heat map of the weights, any other `pictures`, and typical rows.

        `held_out` is the mean log-density of all the held-out rows.
        """
        self._log(self._log_curves)
        self._log(self._log_outcome, fit, held_out)
        if examples:
            self._log(self._log_examples, fit)
        self._log(self._log_pictures, fit, pictures)
        self._log(self._log_vectors, fit)

    def close(self) -> None:
        if hasattr(self, "writer"):
            warn = self._warn if self._working else lambda _: None  # one message is enough
            with warn_on_failure("Closing TensorBoard's log", warn):
                self.writer.close()
        if threading.excepthook == self._on_thread_error:
            threading.excepthook = self._other_hook

    def _on_thread_error(self, failure: Any) -> None:
        """The writer's thread prints no traceback, since the next call raises its error again."""
        if not type(failure.thread).__module__.startswith("tensorboard."):
            self._other_hook(failure)

    def _log(self, write: Callable[..., None], *arguments: Any) -> None:
        if self._working:
            self._working = False  # unless the block succeeds
            with warn_on_failure("Logging to TensorBoard", self._warn):
                write(*arguments)
                self._working = True

    def _log_step(self, event: Progress) -> None:
        if event.start is not None and ELBO_PER_ROW in event.scalars:
            self._start_steps[event.start] += 1
            step = self._start_steps[event.start]
            self.writer.add_scalar(f"starts/{event.start}", event.scalars[ELBO_PER_ROW], step)
            if event.start > 0:
                return  # the main curves show only the first start
        self.step += 1
        for tag, value in event.scalars.items():
            if tag not in (ELBO, ELBO_PER_ROW):  # a method's own ELBO is of rows that change
                self.writer.add_scalar(tag, value, self.step)
        if event.measure is not None:
            self._unmeasured = self.step, event
            if event.phase != self._phase or time.monotonic() >= self._due:
                self._log_curves()
        self._phase = event.phase
        if event.move is not None:
            self._moves[event.move] += 1
            self.writer.add_scalar(f"moves/{event.move}", self._moves[event.move], self.step)
        if event.factors is not None and self.step % HISTOGRAM_EVERY == 0:
            if "clusters/groups" in event.scalars:
                self._log_sizes("groups", event.factors.sizes.numpy())
            self._log_sizes("observations", event.factors.counts_by_cluster.sum(0).numpy())

    def _log_curves(self) -> None:
        if self._unmeasured is None:
            return
        (step, event), self._unmeasured = self._unmeasured, None
        assert event.measure is not None
        began = time.monotonic()
        for tag, value in event.measure().items():
            self.writer.add_scalar(tag, value, step)
        self._due = began + (time.monotonic() - began) / MEASURING_SHARE

    def _log_outcome(self, fit: FitResult, held_out: float | None) -> None:
        self.step += 1
        if fit.groups.clusters is not None:
            self._log_sizes("groups", np.bincount(fit.groups.clusters))
        self._log_sizes("observations", fit.groups.atom_sizes)
        # TensorBoard sorts by name, so this is what its table of runs shows first.
        self.writer.add_scalar("answer/group_metaclusters", fit.n_group_metaclusters, self.step)
        self.writer.add_scalar("answer/obs_metaclusters", fit.n_obs_metaclusters, self.step)
        self.writer.add_text("summary", _as_markdown(fit), self.step)
        outcome = {
            f"result/{key}": value
            for key, value in summary_of(fit).items()
            if key in OUTCOMES and value is not None
        }
        if held_out is not None:
            outcome["result/heldout_log_density"] = held_out
        # add_hparams would open a second run, and the table would not line up with the curves.
        # The list of columns is left out: TensorBoard would take one run's for all, and without
        # any it joins those of every run.
        _, *session = hparams(_flat_settings(fit), outcome)
        for summary in session:
            self.writer._get_file_writer().add_summary(summary)
        for tag, value in outcome.items():
            self.writer.add_scalar(tag, value)

    def _log_examples(self, fit: FitResult) -> None:
        tables = overview.example_tables(fit, 50, n=3, width=300)
        self.writer.add_text("examples", "\n\n".join(map(_markdown_table, tables)), self.step)

    def _log_pictures(self, fit: FitResult, pictures: dict[str, np.ndarray] | None) -> None:
        pictures = {"weights": plots.pixels(plots.weights(fit))} | (pictures or {})
        for name, pixels in pictures.items():
            self.writer.add_image(name, pixels, self.step, dataformats="HWC")

    def _log_vectors(self, fit: FitResult) -> None:
        """For the projector. `add_embedding` would list them twice in a run that was resumed."""
        groups = group_map_of(fit).groups
        table = fit.group_table()[groups].drop("probability", "metacluster_probability")
        lines = []
        for row in table.columns, *table.rows():  # the projector knows no quoting
            cells = ("" if cell is None else printable(str(cell)) for cell in row)
            lines.append("\t".join(cells) + "\n")
        folder = Path(self.writer.get_logdir())
        (folder / "projector").mkdir(exist_ok=True)
        (folder / "projector" / "groups.tsv").write_text("".join(lines), "utf-8", "replace")
        vectors = group_embedding(fit)[groups].round(OVERLAP_DECIMALS // 2)  # roots of overlaps
        np.savetxt(folder / "projector" / "vectors.tsv", vectors, "%g", "\t")
        (folder / "projector_config.pbtxt").write_text(PROJECTOR, "ascii")

    def _log_sizes(self, level: str, sizes: np.ndarray) -> None:
        occupied = sizes[sizes > OCCUPIED]
        if len(occupied):
            # Edges from 0, since NumPy's own rules divide by the gap between sizes that may tie.
            edges: Any = np.linspace(0, occupied.max() + 1, HISTOGRAM_BINS + 1)
            self.writer.add_histogram(f"sizes/{level}", occupied, self.step, edges)


def _last_step(folder: Path) -> int:
    """Where an interrupted run's curves end, so that a resumed run continues them."""
    if not any(folder.glob("events.out.*")):
        return 0
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(folder), {"scalars": 1}).Reload()
    return max((events.Scalars(tag)[-1].step for tag in events.Tags()["scalars"]), default=0)


def _flat_settings(fit: FitResult) -> dict[str, Any]:
    return {
        key: value if isinstance(value, int | float) else str(value)
        for key, value in overview.settings(fit)
        if value is not None
    }


def _as_markdown(fit: FitResult) -> str:
    lines = [overview.headline(fit), *overview.reasons(fit), overview.technical_detail(fit)]
    lines += [f"Warning: {text}" for text in overview.redacted_warnings(fit)]
    parts = [markdown(line) for line in lines]
    for table in (
        overview.kind_table(fit, 40, n_members=2),
        overview.population_table(fit, 50),
        overview.group_table(fit, 40, n_members=2),
        overview.atom_table(fit, 50, n_parameters=6),
    ):
        parts.append(_markdown_table(table))
    return "\n\n".join(parts)


def _markdown_table(table: overview.Table) -> str:
    rows = [" | ".join(map(markdown, row)) for row in [table.header, *table.rows]]
    rows.insert(1, " | ".join(["---"] * len(table.header)))
    return "\n".join([f"#### {table.title}", "", *rows])
