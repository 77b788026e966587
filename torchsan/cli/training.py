"""A training run: read the data, fit, and fill the run folder."""

import shlex
import shutil
import warnings
from collections.abc import Iterator
from contextlib import closing
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import torch

from torchsan.cli import reading, run_folder
from torchsan.cli.config import Request, with_kernel_columns
from torchsan.cli.run_folder import CHECKPOINT
from torchsan.cli.writing import RunWriter
from torchsan.common.errors import FitWarning
from torchsan.common.files import atomic, recover
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.spec import OpenRecipe
from torchsan.fitting import Fitting
from torchsan.inference.events import Monitor, Progress
from torchsan.inference.runtime.devices import Placement
from torchsan.inference.runtime.processes import Processes, agreed_device, joined, own_device
from torchsan.legacy.formats import as_interrupted
from torchsan.report import terminal
from torchsan.report.screen import dispensable
from torchsan.results.fit import Fit, load
from torchsan.results.monitors import HeldOut
from torchsan.results.prediction import Prediction
from torchsan.results.storage import MANIFEST, RUN_SUBFOLDER, is_saved_fit


def train(request: Request, wanted: Path | None, in_place: bool) -> None:
    """`in_place` resumes in the interrupted run's own folder."""
    options = request.options
    device = own_device(options.device)
    if options.device != "auto":
        Placement.choose(device, request.method.precision)  # refused before the data is read
    with joined(
        torch.device("cpu" if device == "auto" else device), options.timeout_seconds
    ) as processes:
        device, of_device = agreed_device(options.device, device, processes)
        earlier = None if options.init_from is None else load(options.init_from)
        data, held_out = _read(request, earlier, processes), None
        if request.location.holdout is not None:
            data, held_out = data.split(request.location.holdout, options.seed)
        model = request.model
        if options.resume is not None:
            model = as_interrupted(model, Path(options.resume) / CHECKPOINT)
        fitting = Fitting(model, data, request.method, options.seed, device, earlier)
        if options.resume is not None:  # a checkpoint is refused before any file is touched
            fitting.point_in(Path(options.resume) / CHECKPOINT)
        processes.gather(None)  # all have checked that the folder is free
        folder = processes.led(lambda: _open_folder(request, wanted, in_place))
        if not processes.leads:
            fitting.solve(folder / CHECKPOINT, options.checkpoint_seconds)
            return
        for note in of_device:
            terminal.say(note)
        terminal.describe_data(data.replace(notes=data.notes + fitting.notes))
        if afresh := options.resume is not None and not (folder / CHECKPOINT).exists():
            terminal.say(f"{options.resume} holds no checkpoint, so the fit starts afresh.")
        with closing(RunWriter(folder, request.output, afresh)) as writer:
            if held_out is not None:
                scorer = HeldOut(fitting.model.kernel, fitting.data, held_out)
                fitting.watch(_Dispensable(scorer, writer.mishaps))
            try:
                with terminal.ProgressBar() as bar:
                    fitting.watch(writer.board, bar)
                    solution = fitting.solve(folder / CHECKPOINT, options.checkpoint_seconds)
                    bar.announce("labelling the rows")
                    result = fitting.result(solution, request.metaclusters)
                    bar.announce("writing the results")
                    writer.results(result)
                    bar.announce("finishing the report")
                    writer.finish(
                        result, {} if held_out is None else _score(result, held_out, writer, device)
                    )
            except KeyboardInterrupt:
                again = shlex.quote(f"resume={folder}")
                raise KeyboardInterrupt(
                    f"Stopped, with the latest checkpoint saved. Go on with {again}"
                ) from None
    (folder / CHECKPOINT).unlink(missing_ok=True)
    writer.describe(result)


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
    like = OpenRecipe(**dict(earlier.recipe)) if earlier and earlier.recipe else None
    read = cache(lambda: reading.read(request.location, options, like))
    processes.led(lambda: read().n_rows)
    return read()


def _open_folder(request: Request, wanted: Path | None, in_place: bool) -> Path:
    resume = request.options.resume
    if in_place:
        assert resume is not None
        recover(saved := Path(resume) / RUN_SUBFOLDER, MANIFEST)
        return run_folder.reopen(Path(resume), request.config, is_saved_fit(saved))
    folder = run_folder.claim(wanted, request.config)
    if resume is not None and (Path(resume) / CHECKPOINT).exists():
        with atomic(folder / CHECKPOINT) as scratch:
            shutil.copyfile(Path(resume) / CHECKPOINT, scratch)
    return folder


def _with_pieces(prediction: Prediction) -> Iterator[pl.DataFrame]:
    """Its rows, with what `torchsan cut` needs to give them other populations."""
    pieces, done = prediction.obs_pieces, 0
    for block in prediction.observation_blocks():
        part = slice(done, done := done + len(block))
        yield block if pieces is None else block.with_columns(obs_piece=np.array(pieces[part]))


def _score(result: Fit, held_out: GroupedData, writer: RunWriter, device: str) -> dict[str, float]:
    with dispensable("Scoring the held-out rows", writer.mishaps.append):
        with warnings.catch_warnings(action="ignore", category=FitWarning):  # said below
            prediction = result.predict(held_out, device=device)
        for warning in prediction.warnings:
            terminal.warn(f"Of the held-out rows: {warning}")
        writer.table("heldout", _with_pieces(prediction))
        score = prediction.mean_log_density
        writer.board.progress(Progress("scoring", {"heldout/log_density": score}))
        terminal.say(f"Mean log-density of the {held_out.n_rows:,} held-out rows: {score:.4f}")
        return {"heldout_log_density": score}
    return {}
