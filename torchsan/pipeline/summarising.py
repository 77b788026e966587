"""The third stage: from a posterior to populations, kinds and all else that needs the rows."""

import time
from dataclasses import replace

import numpy as np
import torch

from torchsan.common.torch_state import full_precision
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.data_warnings import (
    data_warnings,
    run_length,
)
from torchsan.inference.pairing import ignored_keys
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.runtime.threads import threaded
from torchsan.metaclusters.consensus import Consensus, find_consensus
from torchsan.metaclusters.kind_builder import KindBuilder
from torchsan.metaclusters.kinds import label_frequencies
from torchsan.metaclusters.sample import RowSample
from torchsan.metaclusters.settings import Metaclusters
from torchsan.pipeline.inferring import Inferred
from torchsan.pipeline.preparing import Problem
from torchsan.results.classes.analysis import tabulate
from torchsan.results.counting import cross_table, in_sorted_order, same_partition
from torchsan.results.cutting import make_kind_builder, make_metacluster_builder
from torchsan.results.drift import sample_log_densities
from torchsan.results.editing import recut
from torchsan.results.gaps import ExpectedCounts
from torchsan.results.groups import GroupResults, Groups
from torchsan.results.known_labels import with_known_labels
from torchsan.results.label_tracking import track_labels
from torchsan.results.pieces import (
    PopulationProbabilities,
    assign_rows_to_pieces,
    count_pieces_by_group,
    label_rows,
)
from torchsan.results.result import FitResult, Partition, Preprocessing, Run
from torchsan.results.rows import LabelledRows
from torchsan.results.summaries.traits import sum_by_group
from torchsan.results.summaries.warnings import notes_about


@torch.inference_mode()
@full_precision()
@threaded()
def summarise(problem: Problem, inferred: Inferred) -> FitResult:
    task = problem.task
    data = problem.data
    fit = _with_populations_and_kinds(problem, inferred)
    fit = _with_row_summaries(fit, data)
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


def _with_populations_and_kinds(problem: Problem, inferred: Inferred) -> FitResult:
    data = problem.data
    posterior = inferred.posterior
    labels = posterior.labels
    preprocessing = Preprocessing(
        feature_names=data.feature_names,
        recipe=data.original_rows.recipe,
        correction=problem.correction,
        group_extras=data.group_extras,
        run_length=run_length(data.original_rows),
    )
    labelled = LabelledRows.of(data, labels.obs_clusters, labels.obs_probabilities)
    groups = _count_atoms_by_group(problem, posterior, labelled)
    sample = RowSample.of(data, posterior.family, labels.obs_clusters)
    kinds = make_kind_builder(problem.model, preprocessing, posterior, groups, sample)
    kinds = kinds.with_means(data)

    consensus = _second_fit(problem, kinds)
    rows = assign_rows_to_pieces(labelled, data, kinds.diagnosis, consensus)
    groups = _with_base_rates_for_blank_groups(
        count_pieces_by_group(groups, rows, data, kinds.diagnosis, consensus)
    )

    builder = make_metacluster_builder(kinds, consensus, groups, rows)
    # Known labels start from the automatic cut, which shows where rows resemble no label.
    cuts = builder.cut(problem.task.metaclusters if data.labels is None else Metaclusters())
    return FitResult(
        run=_run(problem, inferred, preprocessing),
        preprocessing=preprocessing,
        posterior=posterior,
        partition=Partition(cuts=cuts, consensus=consensus, builder=builder, design=problem.design),
        groups=groups,
        row_results=rows,
    )


def _count_atoms_by_group(
    problem: Problem, posterior: Posterior, rows: LabelledRows
) -> GroupResults:
    data = problem.data
    groups = Groups.of(data, posterior.labels.group_clusters, posterior.labels.group_probabilities)
    n_atoms = posterior.mixtures[0].atom_overlap.shape[1]
    shape = len(groups), n_atoms
    expected = None
    if data.has_gaps or problem.model.n_classes:  # classes overlap, even without gaps
        expected = ExpectedCounts.of(posterior, data, n_atoms)
    elif rows.weights is not None:
        expected = cross_table(rows.groups, rows.atoms, shape, rows.weights)
    counts = cross_table(rows.groups, rows.atoms, shape)
    return GroupResults(**vars(groups), atom_counts=counts, expected_counts=expected)


def _second_fit(problem: Problem, kinds: KindBuilder) -> Consensus | None:
    """The pieces that populations are made of, unless the atoms can serve."""
    diagnosis = kinds.diagnosis
    has_units = problem.data.before_units is not None  # a unit's rows must share a population
    if has_units or not diagnosis.reads_sample or diagnosis.atoms_are_populations:
        return None
    return find_consensus(
        diagnosis.posterior,
        diagnosis.sample.take(~diagnosis.strays),
        problem.model.max_obs_clusters,
        diagnosis.run_length,
        kinds.groups_vary,
    )


def _with_base_rates_for_blank_groups(groups: GroupResults) -> GroupResults:
    """A group with no filled cell is only as likely to be in its cluster as any group is."""
    blank = groups.blank
    if groups.clusters is None or not blank.any():
        return groups
    probabilities = np.array(groups.probabilities)
    probabilities[blank] = label_frequencies(groups.clusters[blank], groups.clusters[~blank])
    return replace(groups, probabilities=probabilities)


def _with_row_summaries(fit: FitResult, data: GroupedData) -> FitResult:
    log_densities = None
    if (
        data.extras or data.group_extras or data.before_units
    ):  # the sample lacks what the kernel needs
        log_densities = sample_log_densities(fit, data, np.arange(data.n_groups))
    moments = sum_by_group(fit, data.original_rows)
    rows = replace(fit.rows, log_densities=log_densities, group_moments=moments)
    return replace(fit, row_results=rows)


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
        label_rows(fit.posterior, bounds, fit.consensus, data, rows.atoms, recorder.record, known)
        probabilities = recorder.in_input_order()
    rows = replace(rows, population_probabilities=probabilities, scored_cut=of_piece)
    return replace(fit, row_results=rows)


def _run(problem: Problem, inferred: Inferred, preprocessing: Preprocessing) -> Run:
    """With the warnings and notes that do not depend on the cut."""
    task = problem.task
    data = problem.data
    as_read = problem.uncorrected.original_rows
    batch_warnings = problem.correction.remarks()[1] if problem.correction else []
    return Run(
        model=problem.model,
        method=task.method,
        seed=int(task.seed),
        history=inferred.history,
        seconds=0.0,
        warnings=(
            *data.original_rows.reading_warnings,
            *data_warnings(as_read, preprocessing.run_length),
            *batch_warnings,
            *ignored_keys(problem.model, task.method, problem.initial is not None),
        ),
        notes=(*data.notes, *problem.notes, *problem.placement.notes),
    )
