"""`fit`: joins a model, data and an inference method into a result."""

import gc
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any

import torch

from torchsan.batches.correction import NO_BATCHES, Correction
from torchsan.catalogue.pairing import check_pair, default_method, ignored_keys
from torchsan.common.errors import DeviceMemoryError, FitWarning, InputError
from torchsan.common.files import user_path
from torchsan.common.torch_state import full_precision
from torchsan.continuing import Continuation, check_update, continuation, what_lasts
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.data_warnings import (
    data_warnings,
    pile_notes,
    raw_count_notes,
    run_length,
)
from torchsan.data.holding.labels import distinct_values
from torchsan.data.holding.row_weights import as_repeated
from torchsan.data.holding.spec import transforms_of
from torchsan.data.holding.transforms import fitted_names
from torchsan.inference.engine.blocks import SOFTMAX_WORK, Blocks
from torchsan.inference.engine.packing import pack_factors
from torchsan.inference.events import Monitor
from torchsan.inference.job import Checkpoints, Job, Latest
from torchsan.inference.methods.dispatch import check_memory, solve
from torchsan.inference.methods.streaming import Update
from torchsan.inference.posterior.base import Solution
from torchsan.inference.posterior.variational import Optimum
from torchsan.inference.runtime.checkpoints import (
    Snapshot,
    identify_problem,
    read_checkpoint,
)
from torchsan.inference.runtime.devices import Placement, out_of_memory
from torchsan.inference.runtime.processes import Processes
from torchsan.inference.runtime.threads import threaded
from torchsan.inference.settings import CAVI, SVI, Gibbs, Method, Pyro
from torchsan.kernels.columns import FittedGroups, check_gaps
from torchsan.kernels.family import Family
from torchsan.kernels.mixed import MixedFamily
from torchsan.kernels.settings import Covariates, Kernel
from torchsan.kernels.standardized import Standardized
from torchsan.legacy.formats import as_interrupted
from torchsan.metaclusters.settings import Design, Metaclusters
from torchsan.models.settings import Model
from torchsan.report.terminal import ProgressBar
from torchsan.results.classes.analysis import check_classes, tabulate
from torchsan.results.clustering import identify
from torchsan.results.fit import Fit
from torchsan.results.known_labels import with_known_labels
from torchsan.results.lasting import carried_over
from torchsan.results.monitors import History
from torchsan.results.pieces import with_pieces
from torchsan.results.prediction import match_groups
from torchsan.results.sample import RowSample
from torchsan.results.summaries.warnings import notes_about

MEMORY_ATTEMPTS = 4
SAMPLER_SWEEPS = 4  # a chain takes about this many times a search's sweeps


def fit(
    model: Model,
    data: GroupedData,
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
) -> Fit:
    """Fit a model to grouped data.

    Each entry of the result's `warnings` is also raised as a `FitWarning`. With a
    torch.distributed process group, the processes share the work.

    Parameters
    ----------
    model : Model
        Such as `FiSAN()`.
    data : GroupedData
        Such as `read_table` gives.
    method : CAVI, SVI, Gibbs or Pyro, optional
        By default `CAVI()`, but `Gibbs()` for FCAM, HDP and HMFM. After an `init_from` fit by
        SVI or Pyro, that fit's.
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

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, log_dir="logs")
    >>> fit.n_group_clusters, fit.n_obs_clusters
    (3, 5)
    """
    method = method or default_method(
        model, init_from.method if isinstance(init_from, Fit) else None
    )
    with threaded(threads), ExitStack() as shown:
        fitting = Fitting(model, data, method, seed, device, init_from, monitors, checkpoint)
        fitting.carry_over(keep_numbers, forget)
        bar = board = None
        if progress and fitting.processes.leads:
            bar = shown.enter_context(ProgressBar())
        if log_dir is not None and fitting.processes.leads:
            from torchsan.report.tensorboard import TensorBoard  # slow to import

            fitting.watch(board := shown.enter_context(closing(TensorBoard(user_path(log_dir)))))
        result = fitting.run(checkpoint, checkpoint_seconds, bar)
        if board is not None:
            board.finish(result)
    for warning in result.warnings:
        warnings.warn(warning, FitWarning, stacklevel=2)
    return result


class Fitting:
    """One fit, for `fit` and for the command line. Making it checks the arguments.

    That includes the checkpoint to `resume` from, so nothing is written if it is another fit's.
    """

    def __init__(
        self,
        model: Model,
        data: GroupedData,
        method: Method,
        seed: int,
        device: str | torch.device,
        init_from: Fit | None = None,
        monitors: Sequence[Monitor] = (),
        resume: str | Path | None = None,
    ) -> None:
        self.began, self.method, self.history = time.perf_counter(), method, History()
        _check_arguments(model, data, method, seed)
        if resume is not None:
            model = as_interrupted(model, user_path(resume))
        placement = Placement.choose(device, method.precision, method.backend)
        if init_from is None:
            own_program = isinstance(method, Pyro) and method.program is not None
            start = Continuation(model.suited_to(as_repeated(data), numbers_only=own_program), data)
        else:
            start = continuation(init_from, model, data, method)
        model, data, fitted, initial, notes = start
        _check_columns(data, model.kernel, fresh=initial is None)
        self.data = model.kernel.admit(data, fitted)
        if data.labels is not None and self.data.source is not None:
            raise InputError(
                "With kernel.unit the rows of a unit share a population, which their labels may "
                "contradict. Drop kernel.unit or data.labels."
            )
        check_classes(model, self.data)
        family = initial.bound.family if initial else model.kernel.bind(as_repeated(self.data))
        check_gaps(data, family.takes_gaps, model.kernel.name)
        if method.backend == "fused" and not family.fuses:
            raise InputError(
                f"inference.backend=fused does not serve kernel={model.kernel.name}. Use "
                "inference.backend=auto."
            )
        transforms = transforms_of(self.data.recipe, self.data.n_features)
        self.notes = (*notes, *family.notes(fitted_names(self.data.feature_names, transforms)))
        self.as_read, earlier = self.data, init_from.correction if init_from and initial else None
        self.correction, corrected = _without_batches(data, family, earlier, fitted)
        if self.correction is not None:
            self.data = model.kernel.admit(corrected, fitted)
            self.notes += (NO_BATCHES,) * (data.batches is None)
            self.notes += tuple(self.correction.remarks()[0])
        if not family.discrete or model.kernel.takes_text:  # a count's zeros are modelled
            self.notes += (*pile_notes(data), *raw_count_notes(data))
        check_memory(model, method, self.data, family.width(self.data))
        chains = method.chains if isinstance(method, Gibbs) else 1
        self.placement = replace(placement, n_scored=chains * model.most_atoms())
        self.processes, self.family = Processes.current(), family
        work = self.data.n_rows * (family.width(self.data) + SOFTMAX_WORK)
        work *= SAMPLER_SWEEPS * chains if isinstance(method, Gibbs) else 1
        if device == "auto" and self.processes.size == 1:
            in_double = _mostly_in_double(method, family, self.data)
            self.placement, notes = self.placement.for_auto(work, in_double)
            self.notes += notes
        self.model, self.seed, self.initial = model, int(seed), initial
        self.earlier, self.keep_numbers, self.keep = init_from, False, 0.0
        self.design, self.monitors = Design(), [self.history, *monitors]
        self._blocks: Blocks | None = None
        self._memory_failures: list[str] = []
        self._checkpoints: Checkpoints | None = None
        if resume is not None:
            self.point_in(user_path(resume))

    @property
    def blocks(self) -> Blocks:
        if self._blocks is None:
            if self._memory_failures:
                gc.collect()  # the blocks that did not fit
            where = self.placement, self.method.block_rows, self.processes
            self._blocks = Blocks(self.data, self.family, *where)
        return self._blocks

    @cached_property
    def problem(self) -> dict[str, Any]:
        start = pack_factors(self.initial) if self.initial else None
        return identify_problem(self.as_read, self.seed, self.model, self.method, start=start)

    def point_in(self, checkpoint: Path) -> Snapshot | None:
        """Where to resume from. Another fit's checkpoint is refused."""
        return read_checkpoint(checkpoint, self.problem) if checkpoint.exists() else None

    def corrected(self, held_out: GroupedData) -> GroupedData:
        """Rows that were split from the fitted ones, less their batches' offsets."""
        if self.correction is None:
            return held_out
        groups = match_groups(held_out.group_names, self.data.group_names)
        correction, held_out = self.correction.extended(held_out, groups)
        return correction.applied(held_out)

    def carry_over(self, keep_numbers: bool, forget: float | None) -> None:
        """Keep the earlier fit's numbers and, given `forget`, the rest of its statistics."""
        self.keep_numbers = keep_numbers or forget is not None
        if self.keep_numbers and self.earlier is None:
            raise InputError("keep_numbers and forget need an earlier fit. Name it with init_from.")
        if forget is not None:
            check_update(self.initial, self.model, self.method, forget)
            self.keep = 1 - forget
        if self.earlier is not None and self.keep_numbers:
            self.design, notes = what_lasts(self.earlier, self.data)
            self.notes += notes

    def watch(self, *monitors: Monitor) -> None:
        self.monitors += monitors

    def run(
        self,
        checkpoint: str | Path | None,
        seconds: float,
        bar: ProgressBar | None = None,
        cuts: Metaclusters | None = None,
    ) -> Fit:
        """Solve, label the rows, and find the populations and kinds."""
        self.watch(*[bar] if bar else [])
        solution = self.solve(checkpoint, seconds)
        if bar:
            bar.announce("labelling the rows")
        return self.result(solution, cuts)

    def solve(self, checkpoint: str | Path | None, seconds: float) -> Solution:
        """The part that all processes share. It writes a checkpoint every `seconds`."""
        with ExitStack() as stack:
            latest = Latest(None)
            if checkpoint is not None:
                latest.point = self.point_in(path := user_path(checkpoint))
                # Nobody may write a new checkpoint before all have read the old one.
                if len(set(self.processes.gather(latest.point is None))) > 1:
                    raise InputError(f"Not every process can see {path}. Put it on a shared disk.")
                if self.processes.leads:  # first, in case another monitor raises
                    self._checkpoints = Checkpoints(path, self.problem, seconds)
                    self.monitors.insert(0, stack.enter_context(self._checkpoints))
            stack.enter_context(full_precision())
            monitors = [*self.monitors, latest]
            while True:
                with self._shrinking_if_out_of_memory():
                    start = latest.point, self.initial
                    return solve(
                        Job.of(self.model, self.blocks, self.seed, monitors, *start), self.method
                    )

    def save_checkpoint(self) -> bool:
        """Write the latest point to resume from now, and say whether there is a checkpoint."""
        if self._checkpoints is None:
            return False
        self._checkpoints.flush()
        return self._checkpoints.path.exists()

    @contextmanager
    def _shrinking_if_out_of_memory(self) -> Iterator[None]:
        """Swallow that error, so that the caller's loop tries again with smaller blocks."""
        # Other processes would be waiting in the middle of the step that this one gave up.
        attempts = MEMORY_ATTEMPTS if self.processes.size == 1 else 1
        if len(causes := self._memory_failures) >= attempts:
            raise DeviceMemoryError(  # not in the handler, whose traceback holds the GPU's tensors
                f"The GPU ran out of memory ({causes[-1]}). Free some, lower inference.block_rows "
                "or model.max_obs_clusters, or use device=cpu. A checkpoint is kept, and resumes "
                "on any device."
            )
        try:
            yield
        except RuntimeError as error:
            if not out_of_memory(error):
                raise
            causes.append(". ".join(str(error).split(". ")[:2]))
            less = self.placement.memory_fraction / 4
            self.placement, self._blocks = replace(self.placement, memory_fraction=less), None

    @torch.inference_mode()
    @full_precision()
    def result(self, solution: Solution, wanted: Metaclusters | None = None) -> Fit:
        posterior, self._memory_failures = None, []
        if self.keep:
            assert self.initial is not None and isinstance(solution, Optimum)
            solution = Update(self.initial, self.keep, solution)
        while posterior is None:
            with self._shrinking_if_out_of_memory():
                posterior = solution.posterior(self.blocks.alone())
        result = Fit(
            model=self.model,
            method=self.method,
            seed=self.seed,
            feature_names=self.data.feature_names,
            posterior=posterior,
            elbo=posterior.elbo,
            converged=posterior.converged,
            extras=posterior.extras(),
            history=self.history.table(),
            sample=RowSample.of(self.data, posterior.family, posterior.labels.obs_clusters),
            run_length=(serial := run_length(self.data.source or self.data)),
            correction=self.correction,
            design=self.design,
            group_extras=self.data.group_extras,
            warnings=(
                *(self.data.source or self.data).cautions,
                *data_warnings(self.as_read.source or self.as_read, serial),
                *(self.correction.remarks()[1] if self.correction else ()),
                *ignored_keys(self.model, self.method, self.initial is not None),
            ),
            notes=(*self.data.notes, *self.notes, *self.placement.notes),
            **identify(self.data),
            **posterior.labels._asdict(),
            fit_seconds=0.0,
        )
        result = with_pieces(result, self.data)
        if self.data.labels is not None:
            result = with_known_labels(result, self.data)
        if self.model.fixed_numbers()[1]:
            result = result.changed(class_tables=tabulate(result, self.data))
        result = result.cut(**dict(wanted or Metaclusters()))
        if self.earlier is not None and self.keep_numbers:
            result = carried_over(self.earlier, result, self.data, self.as_read, self.keep).cut()
        return result.changed(
            notes=(*result.notes, *notes_about(result)),
            fit_seconds=time.perf_counter() - self.began,
        )


def _without_batches(
    data: GroupedData, family: Family, earlier: Correction | None, fitted: FittedGroups | None
) -> tuple[Correction | None, GroupedData]:
    """A fit that goes on from an `earlier` correction keeps its offsets, as its atoms do."""
    if earlier is not None and fitted is not None:
        correction, data = earlier.extended(data, fitted.match)
    elif data.batches is not None:
        # Only a normal feature may be shifted: a user's kernel may need its values positive.
        normal = isinstance(family, Standardized | MixedFamily)
        correction = Correction.of(data, family.normal_features(data.n_features) if normal else [])
    else:
        return None, data
    return correction, correction.applied(data)


def _mostly_in_double(method: Method, family: Family, data: GroupedData) -> bool:
    """Unless told otherwise, only a search sweeps in single precision, and not on every kernel."""
    if method.precision != "auto":
        return method.precision == "float64" or isinstance(method, Pyro)
    searches = isinstance(method, CAVI) and method.moves
    return not (searches and family.single_precision and not data.has_gaps)


def _check_arguments(model: Any, data: Any, method: Any, seed: Any) -> None:
    for value, kind, example in (
        (model, Model, "the model, such as torchsan.FiSAN()"),
        (data, GroupedData, "the data, from torchsan.read_table or torchsan.GroupedData"),
        (method, Method, "the method, such as torchsan.CAVI()"),
    ):
        if not isinstance(value, kind):
            raise InputError(
                f"fit(model, data, method) got a {type(value).__name__} where it needs {example}."
            )
    check_pair(model, method)
    if data.weights is not None and not isinstance(method, CAVI | SVI):
        raise InputError(
            f"inference={method.name} takes no weights, since it gives each row a single atom. Use "
            "inference=cavi or svi, or drop data.weights."
        )
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**63:
        raise InputError(f"seed={seed!r} cannot be used: give a whole number from 0.")
    if Processes.current().size > 1 and not isinstance(method, CAVI | SVI):
        raise InputError(f"inference={method.name} runs in one process. Start it without torchrun.")


def _check_columns(data: GroupedData, kernel: Kernel, fresh: bool) -> None:
    check_gaps(data, not isinstance(kernel, Covariates), kernel.name)  # before it reads the rows
    for feature, name in enumerate(data.feature_names if fresh and data.has_gaps else ()):
        if not len(distinct_values(data, feature, 0)):
            raise InputError(f"Every cell of {name!r} is empty. Leave it out of data.features.")
