"""The last stage: the user's labels and numbers, and the summaries that need the rows."""

import time
from dataclasses import replace

import numpy as np
import torch

from torchsan.common.torch_state import full_precision
from torchsan.data.grouped import GroupedData
from torchsan.inference.runtime.threads import threaded
from torchsan.pipeline.preparing import Problem
from torchsan.results.classes.analysis import tabulate
from torchsan.results.counting import in_sorted_order, same_partition
from torchsan.results.drift import sample_log_densities
from torchsan.results.editing import recut
from torchsan.results.known_labels import with_known_labels
from torchsan.results.label_tracking import track_labels
from torchsan.results.last_pass import label_rows
from torchsan.results.pieces import PopulationProbabilities
from torchsan.results.result import FitResult
from torchsan.results.summaries.warnings import notes_about


@torch.inference_mode()
@full_precision()
@threaded()
def summarise(problem: Problem, fit: FitResult) -> FitResult:
    task = problem.task
    data = problem.data
    fit = _with_log_densities(fit, data)
    if data.labels is not None:
        fit = with_known_labels(fit, data)
    if problem.model.n_classes:
        fit = fit.with_partition(class_tables=tabulate(fit, data))
    # The user's numbers apply after any known labels. `recut` also renews the warnings.
    fit = recut(fit, **dict(task.metaclusters))
    if task.numbered_like is not None:
        remembered = 0.0 if task.forget is None else 1 - task.forget
        fit = track_labels(task.numbered_like, fit, data, problem.uncorrected, remembered)
        fit = recut(fit)
    fit = _with_population_probabilities(fit, data)
    notes = (*fit.run.notes, *notes_about(fit))
    return fit.with_run(notes=notes, seconds=time.perf_counter() - problem.began)


def _with_log_densities(fit: FitResult, data: GroupedData) -> FitResult:
    """Of some rows, if the sample lacks what the kernel needs to score it later."""
    if not (data.extras or data.group_extras or data.before_units):
        return fit
    log_densities = sample_log_densities(fit, data, np.arange(data.n_groups))
    return replace(fit, row_results=replace(fit.rows, log_densities=log_densities))


def _with_population_probabilities(fit: FitResult, data: GroupedData) -> FitResult:
    """For the final cut. They take another pass, unless an earlier one has given them."""
    rows = fit.rows
    of_piece = fit.cuts.obs.of_piece
    if rows.scored_cut is not None and same_partition(rows.scored_cut, of_piece):
        return fit
    if fit.consensus is None and fit.n_obs_metaclusters == len(of_piece):
        probabilities = rows.probabilities  # each population is one atom
    elif fit.consensus is None:
        recorder = PopulationProbabilities(data, of_piece)
        atoms = in_sorted_order(data, rows.atoms)
        fit.posterior.score(
            data,
            np.arange(data.n_groups),
            lambda chunk, xi: recorder.record(chunk, atoms[chunk], xi.numpy()),
        )
        probabilities = recorder.in_input_order()
    else:
        recorder = PopulationProbabilities(data.original_rows, of_piece)
        known = None
        if data.labels is not None:  # a labelled row is sure to be in the population that it is in
            scored = fit.consensus.populations.astype(np.int16)[in_sorted_order(data, rows.pieces)]
            known = np.where(data.labels.codes >= 0, scored, -1)
        bounds = fit.outlier_bounds
        label_rows(
            fit.posterior, bounds, fit.consensus, data, rows.atoms, [recorder.observe], known
        )
        probabilities = recorder.in_input_order()
    rows = replace(rows, population_probabilities=probabilities, scored_cut=of_piece)
    return replace(fit, row_results=rows)
