"""A fit's cuts: the builder that makes them, and new cuts of a finished fit."""

from dataclasses import replace

import numpy as np

from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import LabelCodes
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.runtime.threads import threaded
from torchsan.metaclusters.builder import MetaclusterBuilder
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.cuts import Metaclustering, RowCut
from torchsan.metaclusters.diagnosis import Diagnosis
from torchsan.metaclusters.kind_builder import KindBuilder
from torchsan.metaclusters.population_builder import PopulationBuilder
from torchsan.metaclusters.sample import RowSample
from torchsan.metaclusters.settings import AUTO, Metaclusters
from torchsan.models.settings import Model
from torchsan.results.counting import cross_table
from torchsan.results.groups import GroupResults
from torchsan.results.labelled import COLUMNS
from torchsan.results.pieces import assign_rows_to_pieces, count_pieces_by_group
from torchsan.results.result import FitResult, Preprocessing
from torchsan.results.rows import RowResults


def make_kind_builder(
    model: Model,
    preprocessing: Preprocessing,
    posterior: Posterior,
    groups: GroupResults,
    sample: RowSample,
) -> KindBuilder:
    """It compares the groups by their atoms, and holds the fit's `Diagnosis`."""
    n_kinds = model.n_kinds
    n_classes = model.n_classes
    diagnosis = Diagnosis(
        posterior=posterior,
        counts=groups.effective_atom_counts,
        sample=sample,
        full=model.atoms_in_use(groups.atom_counts, groups.clusters) >= model.max_obs_clusters,
        shared=model.shares_atoms,
        run_length=preprocessing.run_length,
        same_units=bool(preprocessing.recipe and preprocessing.recipe.projection),
        fixed_kinds=bool(n_kinds),
        fixed_classes=bool(n_classes),
    )
    return KindBuilder(diagnosis, diagnosis.counts, preprocessing.group_batches)


def make_metacluster_builder(
    kinds: KindBuilder, consensus: Consensus | None, groups: GroupResults, rows: RowResults
) -> MetaclusterBuilder:
    of_classes = kinds.diagnosis.fixed_classes
    if groups.weights is not None or of_classes:
        sizes = groups.piece_totals(of_classes)
    else:
        sizes = groups.piece_counts.sum(0)
    populations = PopulationBuilder(kinds, consensus, sizes, rows.sample_pieces)
    return MetaclusterBuilder(populations, groups.effective_piece_counts, groups.blank)


@threaded()
def with_consensus(
    fit: FitResult, consensus: Consensus, data: GroupedData, known: LabelCodes | None = None
) -> FitResult:
    """The fit with these pieces in place of its own, cut afresh. See `assign_rows_to_pieces`."""
    rows = assign_rows_to_pieces(fit.rows, data, fit.diagnosis, consensus, known)
    groups = count_pieces_by_group(fit.groups, rows, data, fit.diagnosis, consensus)
    builder = make_metacluster_builder(fit.builder.populations.kinds, consensus, groups, rows)
    fit = fit.with_partition(cuts=builder.cut(fit.cuts.asked), consensus=consensus, builder=builder)
    return replace(fit, groups=groups, row_results=rows)


@threaded()
def other_cuts(fit: FitResult, asked: Metaclusters) -> Metaclustering:
    """The fit's cuts at these numbers. A level whose number is unchanged keeps its cut."""
    old = fit.cuts
    if fit.partition.changes is not None:
        old = _with_absent_sets(fit, asked)
    kinds = old.groups
    if asked.groups != old.asked.groups:
        kinds = fit.builder.with_base_rates_for_blank_groups(fit.builder.kinds.cut(asked.groups))
        if old.groups.own_naming:
            overlap = cross_table(old.groups.labels, kinds.labels, (len(old.groups), len(kinds)))
            kinds = kinds.renamed(*old.groups.naming.inherited(overlap, asked.groups != AUTO))
    populations = old.obs
    if asked.obs != old.asked.obs:
        populations = fit.builder.populations.cut(asked.obs)
        if old.obs.own_naming:
            populations = named_after(fit, populations, fixed=asked.obs != AUTO)
    return Metaclustering(asked, kinds, populations)


def named_after(fit: FitResult, new: RowCut, fixed: bool) -> RowCut:
    """A new cut of the pieces, with the numbers and names of the fit's own."""
    old = fit.cuts.obs
    sizes = fit.builder.populations.piece_sizes + 1
    overlap = cross_table(old.of_piece, new.of_piece, (len(old), len(new)), sizes)
    return new.renamed(*old.naming.inherited(overlap, fixed))


def original_labels(cut: RowCut, labels: np.ndarray) -> np.ndarray:
    """(k,): for a cut that was made from the pieces' `labels` (M,), each population's label."""
    return labels[np.unique(cut.of_piece, return_index=True)[1]]


def _with_absent_sets(fit: FitResult, asked: Metaclusters) -> Metaclustering:
    """A new cut sees only the present rows, and would fold a remembered set into any other."""
    cuts = fit.cuts
    for level in COLUMNS:
        sizes = fit.set_sizes(level)
        wanted = getattr(asked, level)
        if sizes.all() or wanted == getattr(cuts.asked, level):
            continue
        if wanted != len(sizes):
            title = fit.namings[level].titles()[sizes.argmin()]
            raise InputError(
                f"This update's rows lack {COLUMNS[level].noun} {title}, so they cannot decide "
                f"a new cut (metaclusters.{level}). Merge with names, or cut the earlier fit."
            )
        cuts = cuts._replace(asked=cuts.asked.replace(**{level: wanted}))
    return cuts
