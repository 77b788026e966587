"""`without_rows`, which puts an export together from what may be kept of each part of a fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchsan.data.holding.spec import Recipe
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.cuts import GroupCut, RowCut
from torchsan.results.counting import in_whole_rows
from torchsan.results.export.atoms import kept_atoms, withholds_no_row
from torchsan.results.export.classes import exported_tables
from torchsan.results.export.levels import common_names, rare_levels, without_rare_numbers
from torchsan.results.export.pieces import exported_consensus, exported_correction, kept_pieces
from torchsan.results.export.posterior import exported_posterior, with_family
from torchsan.results.export.reference import exported_reference
from torchsan.results.export.rule import shared_out
from torchsan.results.export.transforms import in_units_of_kept_rows, with_round_ends
from torchsan.results.groups import GroupResults
from torchsan.results.result import FitResult, Partition
from torchsan.results.summaries.disclosure import FEWEST_ROWS
from torchsan.results.summaries.warnings import OF_THE_OUTCOME

# These quote no value and no file. Any other warning may, as may any note.
KEPT_WARNINGS = OF_THE_OUTCOME | {"serial_dependence", "batch_not_removed", "untrained_program"}


def without_rows(fit: FitResult) -> FitResult:
    """What `predict` and `update` need of a fit. docs/living.md says what that leaves out."""
    atoms = kept_atoms(fit)
    pieces = atoms if fit.consensus is None else kept_pieces(fit)
    posterior = exported_posterior(fit, atoms)
    rare = rare_levels(fit)
    exact = withholds_no_row(fit, atoms)

    consensus = class_tables = correction = recipe = None
    if fit.consensus is not None:
        consensus = exported_consensus(fit, posterior.family, pieces, exact)
    if fit.partition.class_tables is not None:
        class_tables = exported_tables(fit, fit.partition.class_tables, atoms, rare)
    if fit.preprocessing.correction is not None:
        correction = exported_correction(fit, fit.preprocessing.correction, exact)
    if fit.recipe is not None:
        levels = common_names(fit, fit.recipe, rare)
        recipe = _without_paths(with_round_ends(fit, fit.recipe)).replace(levels=levels)

    tiny = fit.groups.sizes < FEWEST_ROWS
    extras = {
        name: np.where(tiny, np.median(values), values)
        for name, values in fit.preprocessing.group_extras.items()
    }
    cuts = fit.cuts._replace(
        groups=_kinds(fit, atoms, pieces), obs=_populations(fit.cuts.obs, pieces)
    )
    coded = zip(fit.run.warnings, fit.run.warning_codes, strict=True)
    warnings = tuple(text for text, code in coded if code in KEPT_WARNINGS)
    export = FitResult(
        run=replace(fit.run, notes=(), warnings=warnings),
        preprocessing=replace(
            fit.preprocessing, recipe=recipe, correction=correction, group_extras=extras
        ),
        posterior=with_family(posterior, without_rare_numbers(posterior.family, rare)),
        partition=Partition(
            cuts=cuts,
            consensus=consensus,
            builder=None,
            changes=fit.partition.changes,
            class_tables=class_tables,
        ),
        groups=_groups(fit, atoms, pieces),
        row_results=exported_reference(fit, posterior, atoms),
    )
    return in_units_of_kept_rows(export, fit, atoms)


def _without_paths(recipe: Recipe) -> Recipe:
    return recipe.replace(
        spec=recipe.spec.replace(sample_sheet=None, sample_column=None), folders={}
    )


def _groups(fit: FitResult, atoms: np.ndarray, pieces: np.ndarray) -> GroupResults:
    """The groups without their sample sheet, on the kept `atoms` and `pieces`.

    A group of a few rows gets its kind's shares. Any other's withheld rows take its own, so that
    its total shows none missing.
    """
    tiny, kinds = fit.groups.sizes < FEWEST_ROWS, fit.cuts.groups.labels

    def shared(counts: np.ndarray, kept: np.ndarray) -> np.ndarray:
        if kept.all() and not tiny.any():
            return counts
        return shared_out(counts, kept, ~tiny, kinds)

    fields: dict[str, Any] = {
        "sheet": None,
        "atom_counts": in_whole_rows(shared(fit.groups.atom_counts, atoms)),
    }
    if fit.consensus is not None:
        fields["second_fit_counts"] = in_whole_rows(shared(fit.groups.piece_counts, pieces))
    if fit.groups.probabilities is not None:
        fields["probabilities"] = np.where(tiny, 1, fit.groups.probabilities)
    usual = np.array([fit.groups.sizes * (fit.groups.totals.sum() / fit.n_rows), fit.groups.sizes])
    if fit.groups.weights is not None:
        fields["weights"] = np.where(tiny, usual, fit.groups.weights)
    if fit.groups.expected_counts is not None:
        scale = np.where(tiny, usual[0] / fit.groups.totals, 1)
        fields["expected_counts"] = shared(fit.groups.expected_counts, atoms) * scale[:, None]
    if fit.groups.estimated_shares is not None and (tiny.any() or not pieces.all()):
        sizes = fit.groups.sizes[:, None]
        shares = shared(np.nan_to_num(fit.groups.estimated_shares) * sizes, pieces) / sizes
        fields["estimated_shares"] = np.where(fit.groups.blank[:, None], np.nan, shares)
    return replace(fit.groups, **fields)


def _kinds(fit: FitResult, atoms: np.ndarray, pieces: np.ndarray) -> GroupCut:
    """The blur holds every atom's distances from the others, which would give its place."""
    cut, tiny = fit.cuts.groups, fit.groups.sizes < FEWEST_ROWS
    cut = replace(cut, probabilities=np.where(tiny, 1, cut.probabilities))
    if len(cut.mixes) and not atoms.all():
        everyone = np.zeros(len(cut), int)
        cut = replace(cut, mixes=shared_out(cut.mixes, atoms, everyone == 0, everyone))
    if (kept := pieces if cut.by_pieces else atoms).all():
        return cut
    blur = np.where(np.outer(kept, kept), cut.blur, np.eye(len(kept)))
    points: dict[str, Any] = {
        name: x * kept
        for name in ("centres", "parts", "batch_shifts")
        if len(x := getattr(cut, name))
    }
    return replace(cut, blur=blur / blur.sum(1, keepdims=True), **points)


def _populations(cut: RowCut, pieces: np.ndarray) -> RowCut:
    """One with no kept piece keeps its number, but not its distance from the others."""
    empty = pieces @ membership(cut.of_piece) == 0
    return replace(cut, separation=np.where(empty | empty[cut.nearest], np.nan, cut.separation))
