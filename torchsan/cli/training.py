"""A training run: read the data, fit, and fill the run folder."""

import importlib.util
import shlex
import shutil
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import polars as pl

from torchsan.cli import reading, run_folder
from torchsan.cli.config import with_kernel_columns
from torchsan.cli.request import Request
from torchsan.cli.writing import write_json, write_table
from torchsan.data.grouped import GroupedData
from torchsan.files import atomic
from torchsan.fitting import Fitting
from torchsan.inference.engine.devices import Placement
from torchsan.inference.engine.events import Monitor, Progress
from torchsan.inference.engine.processes import Processes, joined
from torchsan.inference.posterior.sampled import SampledPosterior
from torchsan.report import terminal
from torchsan.report.html import draw_pictures, write_report
from torchsan.report.safeguard import dispensable
from torchsan.report.tensorboard import TensorBoard
from torchsan.results.fit import Fit, load
from torchsan.results.monitors.holdout import HeldOut
from torchsan.results.storage import RUN_SUBFOLDER, is_saved_fit

CHECKPOINT = "checkpoint.safetensors"


def train(request: Request, wanted: Path | None, in_place: bool) -> None:
    """`in_place` resumes in the interrupted run's own folder."""
    options = request.options
    device = Placement.choose(options.device, request.method.precision).device
    with joined(device, options.timeout_seconds) as processes:
        earlier = None if options.init_from is None else load(options.init_from)
        data, held_out = _read(request, earlier, processes), None
        if request.location.holdout is not None:
            data, held_out = data.split(request.location.holdout, options.seed)
        fitting = Fitting(
            request.model, data, request.method, options.seed, options.device, earlier
        )
        processes.gather(None)  # all have checked that the folder is free
        folder = processes.gather(
            _open_folder(request, wanted, in_place) if processes.leads else None
        )[0]
        if not processes.leads:
            fitting.solve(folder / CHECKPOINT, options.checkpoint_seconds)
            return
        terminal.describe_data(data)
        if options.resume is not None and not (folder / CHECKPOINT).exists():
            terminal.say(f"{options.resume} holds no checkpoint, so the fit starts afresh.")
        mishaps: list[str] = []
        if held_out is not None:
            fitting.watch(
                _Dispensable(HeldOut(request.model.kernel, fitting.data, held_out), mishaps)
            )
        with closing(TensorBoard(folder, mishaps.append)) as board:
            try:
                with terminal.ProgressBar() as bar:
                    fitting.watch(board, bar)
                    solution = fitting.solve(folder / CHECKPOINT, options.checkpoint_seconds)
                    bar.announce("writing the results")
                    result = fitting.result(solution)
                    _write(result, held_out, request, folder, board, mishaps)
            except KeyboardInterrupt:
                again = shlex.quote(f"resume={folder}")
                raise KeyboardInterrupt(
                    f"Stopped, with the latest checkpoint saved. Go on with {again}"
                ) from None
    (folder / CHECKPOINT).unlink(missing_ok=True)
    with dispensable(f"Summing up the results in {folder}", terminal.warn):
        terminal.describe_fit(replace(result, warnings=(*result.warnings, *mishaps)), folder)


class _Dispensable(Monitor):
    """Watches through another monitor until that fails."""

    def __init__(self, monitor: Monitor, mishaps: list[str]) -> None:
        self.monitor, self.mishaps = monitor, mishaps

    def progress(self, event: Progress) -> None:
        monitor, self.monitor = self.monitor, Monitor()
        with dispensable("Scoring held-out rows during the fit", self.mishaps.append):
            monitor.progress(event)
            self.monitor = monitor


def _read(request: Request, earlier: Fit | None, processes: Processes) -> GroupedData:
    """The leader goes first, so that a store is built once and the others find it."""
    options = with_kernel_columns(request.reading, request.model.kernel)
    if not processes.leads:
        processes.gather(None)
    data = reading.read(request.location, options, earlier.recipe if earlier else None)
    if processes.leads:
        processes.gather(None)
    return data


def _open_folder(request: Request, wanted: Path | None, in_place: bool) -> Path:
    resume = request.options.resume
    if in_place:
        assert resume is not None
        return run_folder.reopen(Path(resume), is_saved_fit(Path(resume) / RUN_SUBFOLDER))
    folder = run_folder.claim(wanted, request.config)
    if resume is not None and (Path(resume) / CHECKPOINT).exists():
        with atomic(folder / CHECKPOINT) as scratch:
            shutil.copyfile(Path(resume) / CHECKPOINT, scratch)
    return folder


def _write(
    result: Fit,
    held_out: GroupedData | None,
    request: Request,
    folder: Path,
    board: TensorBoard,
    mishaps: list[str],
) -> None:
    """The fit comes first. `summary.json` comes last, and marks the run as finished."""

    def write(name: str, table: pl.DataFrame | Iterator[pl.DataFrame]) -> None:
        write_table(table, folder / f"{name}.{request.output.format}")

    if not is_saved_fit(folder / RUN_SUBFOLDER):  # a resumed run may have got this far before
        result.save(folder / RUN_SUBFOLDER)
    write("groups", result.groups())
    write("observations", result.observation_blocks())
    write("atoms", result.atoms())
    write("weights", result.weights())
    if result.model.kernel.covariate_names:
        write("coefficients", result.coefficients())
    if isinstance(result.posterior, SampledPosterior):
        write("cluster_counts", result.cluster_counts())
        if importlib.util.find_spec("arviz"):
            with dispensable("ArviZ's table of diagnostics", mishaps.append):
                write("diagnostics", result.diagnostics())
    summary = result.summary()
    if held_out is not None:
        with dispensable("Scoring the held-out rows", mishaps.append):
            prediction = result.predict(held_out)
            write("heldout", prediction.observation_blocks())
            summary["heldout_log_density"] = score = prediction.mean_log_density
            board.progress(Progress("scoring", {"heldout/log_density": score}))
            terminal.say(f"Mean log-density of the {held_out.n_rows:,} held-out rows: {score:.4f}")
    pictures = None
    if request.output.report:
        pictures = draw_pictures(result, mishaps.append)
        with dispensable("Writing report.html", mishaps.append):
            write_report(result, folder / "report.html", pictures)
    board.finish(result, pictures)
    summary["warnings"] += mishaps
    write_json(summary, folder / "summary.json")
