"""The third stage: from a posterior to populations and kinds."""

from dataclasses import replace

import numpy as np
import torch

from torchsan.common.torch_state import full_precision
from torchsan.data.holding.data_warnings import data_warnings, run_length
from torchsan.inference.pairing import ignored_keys
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.runtime.processes import Processes
from torchsan.inference.runtime.threads import threaded
from torchsan.metaclusters.checks import OutlierBounds
from torchsan.metaclusters.consensus import Consensus, find_consensus
from torchsan.metaclusters.kind_builder import KindBuilder
from torchsan.metaclusters.kinds import label_frequencies
from torchsan.metaclusters.sample import RowSample
from torchsan.metaclusters.settings import Metaclusters
from torchsan.pipeline.inferring import Inferred
from torchsan.pipeline.preparing import Problem
from torchsan.results.counting import cross_table, in_sorted_order
from torchsan.results.cutting import make_kind_builder, make_metacluster_builder
from torchsan.results.gaps import ExpectedCounts
from torchsan.results.groups import GroupResults, Groups
from torchsan.results.last_pass import Hardware, RowObserver
from torchsan.results.moments import MeanSums, MomentSums, TraitList
from torchsan.results.pieces import assign_rows_to_pieces, count_pieces_by_group
from torchsan.results.rare_rows import WorstExplained, may_have_rare
from torchsan.results.result import FitResult, Partition, Preprocessing, Run
from torchsan.results.rows import LabelledRows, RowResults
from torchsan.results.streamed import at_sizes, last_pass_of_stream


@torch.inference_mode()
@full_precision()
@threaded()
def cluster(problem: Problem, inferred: Inferred) -> FitResult:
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

    consensus = _second_fit(problem, kinds, labelled)
    kinds, consensus, rows, streamed_counts = _last_pass(problem, kinds, consensus, labelled)
    if streamed_counts is None:
        groups = count_pieces_by_group(groups, rows, data, kinds.diagnosis, consensus)
    else:
        groups = replace(groups, second_fit_counts=streamed_counts)
    groups = _with_base_rates_for_blank_groups(groups)

    builder = make_metacluster_builder(kinds, consensus, groups, rows)
    # With known labels, `summarise` needs the automatic cut to find rows that match no label.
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
    if posterior.labels.streamed_counts is None:
        counts = cross_table(rows.groups, rows.atoms, shape)
    else:
        counts = at_sizes(posterior.labels.streamed_counts, data.group_sizes)
    return GroupResults(**vars(groups), atom_counts=counts, expected_counts=expected)


def _second_fit(problem: Problem, kinds: KindBuilder, rows: LabelledRows) -> Consensus | None:
    """The pieces that populations are made of, unless the atoms can serve."""
    diagnosis = kinds.diagnosis
    has_units = problem.data.before_units is not None  # a unit's rows must share a population
    if has_units or not diagnosis.reads_sample or diagnosis.atoms_are_populations:
        return None
    data = problem.data
    drawn_from = data.sample
    index = problem.sample_rows
    values = problem.family.comparable(drawn_from.rows(index))
    atoms = np.zeros(len(index), int)
    if data.has_gaps:  # only to fill those in
        atoms = in_sorted_order(data, rows.atoms)[index]
    sample = RowSample(values, data.of_sample(drawn_from.groups_of(index)), atoms)
    sample = sample.take(~OutlierBounds.around(values, diagnosis.numeric).strays(values))
    groups_vary = diagnosis.groups_differ if kinds.needs_means else kinds.groups_vary
    return find_consensus(diagnosis, sample, problem.n_islands, groups_vary)


def _last_pass(
    problem: Problem, kinds: KindBuilder, consensus: Consensus | None, labelled: LabelledRows
) -> tuple[KindBuilder, Consensus | None, RowResults, np.ndarray | None]:
    """Label every row, and take each group's sums. If there are rare populations, label again.

    A stream's sample is labelled first. Its sums follow, with its counts of any pieces (J, M).
    """
    data = problem.data
    diagnosis = kinds.diagnosis
    places = RowSample.places(len(labelled.atoms), len(diagnosis.sample.groups), labelled.weights)
    moments = MomentSums(data, TraitList.of(diagnosis, places))
    means = MeanSums(data, diagnosis.outlier_bounds)
    processes = Processes.current()
    worst = WorstExplained(data, processes)
    by_group: list[RowObserver] = [moments.observe]
    if kinds.needs_means:
        by_group.append(means.observe)
    observers = by_group.copy() if data.read_again is None else []
    if consensus is not None and may_have_rare(diagnosis):
        observers.append(worst.observe)
    hardware = Hardware(problem.placement, processes)
    rows = assign_rows_to_pieces(labelled, data, diagnosis, consensus, None, observers, hardware)
    if consensus is not None and (found := worst.populations(consensus, diagnosis.posterior)):
        consensus, rare = found
        rows = replace(rows, rare=rare)
        rows = assign_rows_to_pieces(rows, data, diagnosis, consensus, hardware=hardware)
    counts = None
    if data.read_again is not None:
        bounds = diagnosis.outlier_bounds
        counts = last_pass_of_stream(
            diagnosis.posterior, bounds, consensus, data, by_group, hardware
        )
    rows = replace(rows, group_moments=moments.result(processes))
    if kinds.needs_means:
        kinds = kinds.with_means(means.result(processes))
    return kinds, consensus, rows, counts


def _with_base_rates_for_blank_groups(groups: GroupResults) -> GroupResults:
    """A group with no filled cell is only as likely to be in its cluster as any group is."""
    blank = groups.blank
    if groups.clusters is None or not blank.any():
        return groups
    probabilities = np.array(groups.probabilities)
    probabilities[blank] = label_frequencies(groups.clusters[blank], groups.clusters[~blank])
    return replace(groups, probabilities=probabilities)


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
