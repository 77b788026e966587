"""Pyro programs for the user's own loop, and the way back from one to a fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any
from warnings import warn

import numpy as np
import polars as pl
import torch

from torchsan.common.errors import FitWarning, InputError
from torchsan.data.conform import conform
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.counting_sort import sorted_by_group
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.methods import pyro_results
from torchsan.inference.runtime.threads import threaded
from torchsan.inference.search.fresh import fresh_start
from torchsan.inference.settings import CAVI, Pyro
from torchsan.kernels.columns import FittedGroups
from torchsan.models.program import Program
from torchsan.models.programs import program_of
from torchsan.models.settings import Model
from torchsan.pipeline.clustering import cluster
from torchsan.pipeline.inferring import Inferred
from torchsan.pipeline.preparing import prepare
from torchsan.pipeline.summarising import summarise
from torchsan.pipeline.task import Task
from torchsan.results.groups import fitted_groups
from torchsan.results.history import History
from torchsan.results.result import FitResult, Preprocessing


@dataclass(frozen=True)
class Binding:
    """The `models.program.Binding` of a program whose prior was set from some data."""

    model: Model
    preprocessing: Preprocessing
    group_names: pl.Series
    present: Callable[[FitResult], Any]  # gives the user's `Fit`

    def admit(self, data: GroupedData) -> GroupedData:
        steps = self.preprocessing
        data = conform(data, steps.feature_names, steps.recipe)
        _refuse_weights(data)
        known = fitted_groups(data, self.group_names)
        if not data.has_names and data.n_groups == len(self.group_names):
            known = np.arange(data.n_groups)  # a batch's groups are the fitted ones by their places
        if steps.correction is not None:
            correction, data = steps.correction.extended(data, known)
            data = correction.applied(data)
        return self.model.kernel.admit(data, FittedGroups(known, steps.group_extras))

    @threaded()
    def to_fit(self, program: Program, data: GroupedData, guide: Callable | None) -> Any:
        if guide is None and program.trainable and not any(x.any() for x in program.parameters()):
            message = "The program's guide has taken no step. If you trained another, pass it too."
            warn(message, FitWarning, stacklevel=4)
        steps = self.preprocessing
        data = conform(data, steps.feature_names, steps.recipe)
        problem = prepare(Task(self.model, data, Pyro(program=program.dotted_name()), device="cpu"))
        problem = replace(problem, model=self.model, family=program.host_family)
        blocks = Blocks(problem.data, problem.family)
        solution = pyro_results.of_own_loop(program, guide, blocks)
        with torch.inference_mode():
            inferred = Inferred(solution.posterior(blocks), History().table())
        return self.present(summarise(problem, cluster(problem, inferred)))


@threaded()
def fresh_program(
    model: Model,
    data: GroupedData,
    program_class: type[Program] | None,
    seed: int,
    present: Callable[[FitResult], Any],
) -> Program:
    """With the prior that `fit` would choose, and a guide that starts from k-means."""
    _refuse_weights(data)
    trainable = _has_trainable_guide(model)
    method = Pyro(program=(program_class or Program).dotted_name()) if trainable else CAVI()
    problem = prepare(Task(model, sorted_by_group(data), method, seed, device="cpu"))
    state = fresh_start(problem.model, Blocks(problem.data, problem.family), seed)
    sums = state.rho, state.factors.counts_by_cluster, state.statistics
    program = program_of(*state.bound, *sums, program_class, trainable)
    admitted = problem.data
    steps = Preprocessing(
        feature_names=admitted.feature_names,
        recipe=admitted.recipe,
        correction=problem.correction,
        group_extras=admitted.group_extras,
        run_length=1.0,
    )
    program.binding = Binding(problem.model, steps, admitted.group_names, present)
    return program


def program_of_fit(fit: FitResult, trainable: bool, present: Callable[[FitResult], Any]) -> Program:
    model = fit.model
    if trainable and not _has_trainable_guide(model):
        raise InputError(
            "Only the guides of fisan, fsan and cam train, and not with a fixed number of classes "
            "or kinds. Drop trainable=True."
        )
    program = fit.posterior.program(trainable)
    program.binding = Binding(model, fit.preprocessing, fit.groups.names, present)
    return program


def _has_trainable_guide(model: Model) -> bool:
    return Pyro.name in model.methods and not (model.n_classes or model.n_kinds)


def _refuse_weights(data: GroupedData) -> None:
    if data.weights is not None:
        raise InputError("A Pyro program takes no weights on rows. Read the data without them.")
