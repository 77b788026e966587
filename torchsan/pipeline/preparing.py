"""The first stage: from what was asked to a problem that a method can solve."""

import time
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchsan.backends.interface import SOFTMAX_WORK
from torchsan.batches.correction import NO_BATCHES, Correction
from torchsan.common.errors import InputError
from torchsan.data.conform import conform
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.content_order import rows_by_content
from torchsan.data.holding.counting_sort import sorted_by_group
from torchsan.data.holding.data_warnings import pile_notes, raw_count_notes
from torchsan.data.holding.row_weights import as_repeated
from torchsan.data.holding.spec import transforms_of
from torchsan.data.holding.transforms import fitted_names
from torchsan.formats.checkpoint import resumed_model
from torchsan.inference.engine.packing import pack_factors
from torchsan.inference.engine.state import Factors
from torchsan.inference.methods.dispatch import check_memory
from torchsan.inference.methods.fixed_rows import HeldOut
from torchsan.inference.pairing import takes_any_order
from torchsan.inference.runtime.checkpoints import Snapshot, identify_problem, read_checkpoint
from torchsan.inference.runtime.devices import Placement
from torchsan.inference.runtime.processes import Processes
from torchsan.inference.runtime.threads import threaded
from torchsan.inference.settings import CAVI, Gibbs, Method, Pyro
from torchsan.kernels.columns import FittedGroups
from torchsan.kernels.family import Family
from torchsan.kernels.mixed import MixedFamily
from torchsan.kernels.settings import Kernel
from torchsan.kernels.standardized import Standardized
from torchsan.metaclusters.sample import RowSample, sample_size
from torchsan.metaclusters.settings import Design
from torchsan.models.settings import Model
from torchsan.pipeline.checks import check_admitted, check_columns, check_family
from torchsan.pipeline.continuing import Continuation, check_update, continuation, inherited_design
from torchsan.pipeline.limits import count_clusters, with_room
from torchsan.pipeline.reducing import suited_to_width
from torchsan.pipeline.task import Task
from torchsan.results.groups import fitted_groups
from torchsan.results.quantiles import pooled_places
from torchsan.results.user_tables import RowFingerprint

SAMPLER_SWEEPS = 4  # a chain takes about this many times a search's sweeps


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    task: Task
    model: Model  # with the kernel that suits the columns
    family: Family  # that kernel, with its prior set from the data
    initial: Factors | None  # an earlier fit's, to start from
    data: GroupedData  # as the kernel takes it, with batch effects subtracted
    uncorrected: GroupedData  # the same, before that subtraction
    correction: Correction | None
    placement: Placement
    sample_rows: np.ndarray  # of `data.sample`, chosen by their content
    n_islands: int  # about how many plainly separate populations there are
    design: Design
    notes: tuple[str, ...]
    began: float  # by `time.perf_counter`

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What must be the same for a checkpoint to belong to it."""
        start = pack_factors(self.initial) if self.initial else None
        seed = int(self.task.seed)
        return identify_problem(self.uncorrected, seed, self.model, self.task.method, start=start)

    def resume_point(self, checkpoint: Path) -> Snapshot | None:
        """Where to resume from. Another fit's checkpoint is refused."""
        return read_checkpoint(checkpoint, self.identity) if checkpoint.exists() else None

    def held_out(self) -> HeldOut | None:
        """The task's, as the fitted rows are: on any components, less any offsets, and admitted."""
        if self.task.held_out is None:
            return None
        data = self.data
        rows = conform(self.task.held_out, data.feature_names, data.original_rows.recipe)
        rows = sorted_by_group(rows)
        fitted = fitted_groups(rows, data.group_names)
        if self.correction is not None:
            correction, rows = self.correction.extended(rows, fitted)
            rows = correction.applied(rows)
        rows = self.model.kernel.admit(rows, FittedGroups(fitted, data.group_extras))
        return HeldOut(rows, fitted)


@threaded()
def prepare(task: Task) -> Problem:
    """It writes nothing, and refuses whatever can be refused before the fit."""
    began = time.perf_counter()
    method = task.method
    placement = Placement.choose(task.device, method.precision, method.backend)

    if not takes_any_order(task.model, method):
        task = replace(task, data=sorted_by_group(task.data))
    model, data, known_groups, initial, start_notes = _start(task)
    check_columns(data, model.kernel, fresh=initial is None)
    uncorrected = model.kernel.admit(data, known_groups)
    check_admitted(model, uncorrected)
    # The family says which features a batch may shift, so its prior is set before that.
    family = initial.bound.family if initial else model.kernel.bind(as_repeated(uncorrected))
    check_family(family, model.kernel, method, data)

    earlier = task.init_from.preprocessing.correction if task.init_from and initial else None
    correction, corrected = _subtract_batch_effects(data, family, earlier, known_groups)
    admitted = uncorrected if correction is None else model.kernel.admit(corrected, known_groups)

    sample_rows = rows_by_content(admitted.sample, sample_size(admitted))
    n_islands, n_kinds = count_clusters(admitted.sample, family, sample_rows)
    model, limit_notes = with_room(model, n_islands, n_kinds)

    check_memory(model, method, admitted, family.width(admitted))
    placement, device_notes = _placed(placement, task, model, family, admitted)
    design, design_notes = _design(task, model, initial, admitted)
    data_notes = _notes_on_data(data, model.kernel, family, correction)
    problem = Problem(
        task=task,
        model=model,
        family=family,
        initial=initial,
        data=admitted,
        uncorrected=uncorrected,
        correction=correction,
        placement=placement,
        sample_rows=sample_rows,
        n_islands=n_islands,
        design=design,
        notes=(*start_notes, *data_notes, *limit_notes, *device_notes, *design_notes),
        began=began,
    )
    if admitted.unsorted is not None:
        _expect_the_results_rows(admitted)
    if task.checkpoint is not None:
        problem.resume_point(task.checkpoint)  # to fail now if it is another fit's
    return problem


def _expect_the_results_rows(data: GroupedData) -> None:
    """A fit keeps the values of some rows, which can be picked up during its sweeps."""
    data.expect(RowSample.places(data.n_rows, sample_size(data), data.weights))
    data.expect(RowFingerprint.places_in(data))
    if data.weights is None and (pooled := pooled_places(data)) is not None:
        data.expect(pooled)


def _start(task: Task) -> Continuation:
    model = task.model
    if task.checkpoint is not None:
        model = resumed_model(model, task.checkpoint)
    if task.init_from is not None:
        return continuation(task.init_from, model, task.data, task.method)
    own_program = isinstance(task.method, Pyro) and task.method.program is not None
    if own_program:
        return Continuation(model.suited_to(as_repeated(task.data), numbers_only=True), task.data)
    model, data, notes = suited_to_width(model, task.data)
    return Continuation(model.suited_to(as_repeated(data)), data, notes=notes)


def _subtract_batch_effects(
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


def _notes_on_data(
    data: GroupedData, kernel: Kernel, family: Family, correction: Correction | None
) -> list[str]:
    transforms = transforms_of(data.recipe, data.n_features)
    notes = list(family.notes(fitted_names(data.feature_names, transforms)))
    if correction is not None:
        if data.batches is None:
            notes.append(NO_BATCHES)
        notes += correction.remarks()[0]
    if not family.discrete or kernel.takes_text:  # a kernel for counts expects piles at zero
        notes += [*pile_notes(data), *raw_count_notes(data)]
    return notes


def _placed(
    placement: Placement, task: Task, model: Model, family: Family, data: GroupedData
) -> tuple[Placement, tuple[str, ...]]:
    """The placement that suits this much work, and notes on that choice."""
    method = task.method
    chains = method.chains if isinstance(method, Gibbs) else 1
    placement = replace(placement, n_scored=chains * model.max_atoms())
    if task.device != "auto" or Processes.current().size > 1:
        return placement, ()
    work = data.total_rows * (family.width(data) + SOFTMAX_WORK)
    if isinstance(method, Gibbs):
        work *= SAMPLER_SWEEPS * chains
    return placement.for_auto(work, _mostly_in_double(method, family, data))


def _mostly_in_double(method: Method, family: Family, data: GroupedData) -> bool:
    """Unless told otherwise, only a search sweeps in single precision, and not on every kernel."""
    if method.precision != "auto":
        return method.precision == "float64" or isinstance(method, Pyro)
    searches = isinstance(method, CAVI) and method.moves
    return not (searches and family.single_precision and not data.has_gaps)


def _design(
    task: Task, model: Model, initial: Factors | None, data: GroupedData
) -> tuple[Design, tuple[str, ...]]:
    """The association tests' blocks and covariates, and notes on earlier settings that end."""
    if task.numbered_like is None:
        if task.keep_numbers or task.forget is not None:
            raise InputError("keep_numbers and forget need an earlier fit. Name it with init_from.")
        return task.design, ()
    if task.forget is not None:
        check_update(initial, model, task.method, task.forget)
    inherited, notes = inherited_design(task.numbered_like, data)
    if task.design.block or task.design.adjust:
        return task.design, notes
    return inherited, notes
