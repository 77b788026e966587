"""`fit`: joins a model, data and an inference method into a result."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from torchsan import pipeline
from torchsan.api.fit import Fit
from torchsan.common.errors import FitWarning, InputError
from torchsan.common.files import user_path
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.spec import MANY_ROWS
from torchsan.data.stream import Stream, collected, surveyed
from torchsan.inference.events import Monitor
from torchsan.inference.pairing import default_method
from torchsan.inference.runtime.processes import Processes
from torchsan.inference.runtime.threads import threaded
from torchsan.inference.settings import Method
from torchsan.models.settings import Model
from torchsan.pipeline.checks import check_type
from torchsan.report.terminal import ProgressBar

if TYPE_CHECKING:
    from torchsan.models.program import Program


def fit(
    model: Model,
    data: GroupedData | Stream,
    method: Method | None = None,
    *,
    seed: int = 0,
    device: str | torch.device = "auto",
    init_from: Fit | None = None,
    checkpoint: str | Path | None = None,
    checkpoint_seconds: float = 60.0,
    monitors: Sequence[Monitor] = (),
    progress: bool = False,
    log_dir: str | Path | None = None,
    threads: int | None = None,
    keep_numbers: bool = False,
    forget: float | None = None,
    held_out: GroupedData | Stream | None = None,
) -> Fit:
    """Fit a model to grouped data.

    Each entry of the result's `warnings` is also raised as a `FitWarning`. With a
    torch.distributed process group, the processes share the work.

    Parameters
    ----------
    model : Model
        Such as `FiSAN()`.
    data : GroupedData or Stream
        Such as `read_table` gives, or the batches of a `DataLoader`.
    method : CAVI, SVI, Gibbs or Pyro, optional
        By default `CAVI()`, or `SVI()` above two million rows and for a large stream, but
        `Gibbs()` for FCAM, HDP and HMFM. After an `init_from` fit by SVI or Pyro, that fit's.
    seed : int, default 0
        On one machine's CPU, the same seed gives the same result.
    device : str or torch.device, default "auto"
        Where the rows are swept: "cpu", "cuda", "cuda:N" or "mps". "auto" takes CUDA if there
        is one, and the data is large enough to gain.
    init_from : Fit, optional
        An earlier variational fit to start from. Its kernel's prior is kept.
    checkpoint : path, optional
        A file that is written now and then, and on any interruption. If it exists, the fit
        resumes from it.
    checkpoint_seconds : float, default 60
        The time between checkpoints.
    monitors : list of Monitor, default ()
        They are told of each step.
    progress : bool, default False
        Whether to show how far along it is: a live line on a terminal or in a notebook, and
        otherwise a plain line every half minute.
    log_dir : path, optional
        A folder for TensorBoard's events.
    threads : int, optional
        How many to use. By default as many as the work can use and other programs leave free,
        within `OMP_NUM_THREADS` and `torch.get_num_threads()`. The number changes no result,
        except the last digits of Pyro's.
    keep_numbers : bool, default False
        Whether the populations and kinds keep the numbers and names of `init_from`.
    forget : float, optional
        Give it to add the rows to the statistics of `init_from`, as `Fit.update` does.
    held_out : GroupedData or Stream, optional
        Rows to score as the fit goes, such as `data.split` gives: for TensorBoard's curve, for
        monitors, and for `SVI(patience=...)`.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, log_dir="logs")
    >>> fit.n_group_clusters, fit.n_obs_clusters
    (3, 5)
    """
    if not isinstance(init_from, Fit | None):
        raise InputError("init_from takes a fit. Open a saved one with torchsan.load.")
    check_type(model, Model)
    if isinstance(data, Stream):
        data = _rows_of(data, keep_numbers or forget is not None)
    check_type(data, GroupedData)
    n_rows = data.n_rows if data.read_again is None else MANY_ROWS + 1
    task = pipeline.Task(
        model=model,
        data=data,
        method=method or default_method(model, init_from.method if init_from else None, n_rows),
        seed=seed,
        device=device,
        init_from=init_from._result if init_from else None,
        keep_numbers=keep_numbers,
        forget=forget,
        checkpoint=None if checkpoint is None else user_path(checkpoint),
        checkpoint_seconds=checkpoint_seconds,
        held_out=collected(held_out) if isinstance(held_out, Stream) else held_out,
    )
    monitors = list(monitors)
    leads = Processes.current().leads
    with threaded(threads), ExitStack() as displays:
        bar = board = None
        if log_dir is not None and leads:
            from torchsan.report.tensorboard import TensorBoard  # slow to import

            board = displays.enter_context(closing(TensorBoard(user_path(log_dir))))
            monitors.append(board)
        if progress and leads:
            bar = displays.enter_context(ProgressBar())
            monitors.append(bar)
        result = pipeline.fit(task, monitors, bar.announce if bar else None)
        if board is not None:
            board.finish(result)
    for warning in result.run.warnings:
        warnings.warn(warning, FitWarning, stacklevel=2)
    return Fit(result)


def _rows_of(stream: Stream, keeps_numbers: bool) -> GroupedData:
    if Processes.current().size > 1:
        raise InputError("A Stream is fitted by one process. Several can share Parquet files.")
    # To keep its numbers, the earlier fit labels every row.
    return collected(stream) if keeps_numbers else surveyed(stream)


def unfitted_program(
    model: Model, data: GroupedData, program: "type[Program] | None", seed: int
) -> "Program":
    """`model.pyro`."""
    from torchsan.pipeline.programs import fresh_program  # Pyro takes a second to import

    if not isinstance(data, GroupedData):
        raise InputError("A Pyro program needs GroupedData, such as `read_table` gives.")
    return fresh_program(model, data, program, seed, Fit)
