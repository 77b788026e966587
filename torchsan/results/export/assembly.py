"""`without_rows`, which puts an export together from what may be kept of each part of a fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.cuts import GroupCut, RowCut
from torchsan.results.counting import in_whole_rows, row_shares
from torchsan.results.export.atoms import kept_atoms, withholds_no_row
from torchsan.results.export.levels import (
    common_names,
    exported_tables,
    rare_levels,
    without_rare_numbers,
)
from torchsan.results.export.pieces import exported_consensus, exported_correction, kept_pieces
from torchsan.results.export.posterior import exported_posterior, with_family
from torchsan.results.export.reference import exported_reference
from torchsan.results.export.rule import shared_out
from torchsan.results.export.transforms import in_units_of_kept_rows, with_round_ends
from torchsan.results.groups import GroupResults
from torchsan.results.result import FitResult, Partition
from torchsan.results.summaries.disclosure import tiny_groups
from torchsan.results.summaries.warnings import OF_THE_OUTCOME

# These quote no value and no file. Any other warning may, as may any note.
KEPT_WARNINGS = OF_THE_OUTCOME | {"serial_dependence", "batch_not_removed", "untrained_program"}
ROW_RANGE = 8  # standard deviations, within which nearly every row of a group lies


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
        spec = fit.recipe.spec.replace(sample_sheet=None, sample_column=None, vectors=None)
        recipe = with_round_ends(fit, fit.recipe).replace(spec=spec, folders={}, levels=levels)

    extras = {
        name: np.where(tiny_groups(fit), np.median(values), values)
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


def _groups(fit: FitResult, atoms: np.ndarray, pieces: np.ndarray) -> GroupResults:
    """The groups without their sample sheet, on the kept `atoms` and `pieces`.

    A group of a few rows gets its kind's shares. Any other's withheld rows take its own, so that
    its total shows none missing.
    """
    groups = fit.groups
    tiny = tiny_groups(fit)

    def shared(counts: np.ndarray, kept: np.ndarray) -> np.ndarray:
        if kept.all() and not tiny.any():
            return counts
        return shared_out(counts, kept, ~tiny, fit.cuts.groups.labels)

    changes: dict[str, Any] = {"atom_counts": in_whole_rows(shared(groups.atom_counts, atoms))}
    if fit.consensus is not None:
        changes["second_fit_counts"] = in_whole_rows(shared(groups.piece_counts, pieces))
    if groups.probabilities is not None:
        changes["probabilities"] = np.where(tiny, 1, groups.probabilities)
    at_mean_weight = groups.sizes * (groups.totals.sum() / fit.n_rows)
    if groups.weights is not None:
        changes["weights"] = np.where(tiny, [at_mean_weight, groups.sizes], groups.weights)
    if groups.expected_counts is not None:
        scale = np.where(tiny, at_mean_weight / groups.totals, 1)
        changes["expected_counts"] = shared(groups.expected_counts, atoms) * scale[:, None]
    if groups.estimated_shares is not None and (tiny.any() or not pieces.all()):
        sizes = groups.sizes[:, None]
        shares = shared(np.nan_to_num(groups.estimated_shares) * sizes, pieces) / sizes
        changes["estimated_shares"] = np.where(groups.blank[:, None], np.nan, shares)
    return replace(groups, sheet=None, **changes)


def _kinds(fit: FitResult, atoms: np.ndarray, pieces: np.ndarray) -> GroupCut:
    """The blur holds every atom's distances from the others, which would give its place."""
    cut = fit.cuts.groups
    cut = replace(cut, probabilities=np.where(tiny_groups(fit), 1, cut.probabilities))
    if len(cut.mixes) and not atoms.all():
        cut = replace(cut, mixes=shared_out(cut.mixes, atoms, np.ones(len(cut), bool)))
    cut = _with_coarse_means(fit, cut)
    kept = pieces if cut.by_pieces else atoms
    if kept.all():
        return cut

    def masked(points: np.ndarray) -> np.ndarray:
        if not len(points):
            return points
        return points * np.pad(kept, (0, points.shape[1] - len(kept)), constant_values=True)

    return replace(
        cut,
        blur=row_shares(np.where(np.outer(kept, kept), cut.blur, np.eye(len(kept)))),
        centres=masked(cut.centres),
        parts=masked(cut.parts),
        batch_shifts=masked(cut.batch_shifts),
    )


def _with_coarse_means(fit: FitResult, cut: GroupCut) -> GroupCut:
    """Means are rounded by as much as one row could move them, so that none gives a row away."""
    if cut.means is None:
        return cut
    first = len(cut.blur)
    steps = ROW_RANGE * cut.means.unit / fit.groups.sizes
    n_groups = fit.set_sizes("groups").clip(1)
    of_kinds = np.zeros(len(cut))
    np.maximum.at(of_kinds, cut.labels, steps / n_groups[cut.labels])
    of_kinds[of_kinds == 0] = steps.max()  # it is only remembered

    def coarse(points: np.ndarray, steps: np.ndarray) -> np.ndarray:
        if not len(points):
            return points
        rounded = (points[:, first:] / steps[:, None]).round() * steps[:, None]
        return np.hstack([points[:, :first], rounded])

    centres = coarse(cut.centres, of_kinds)
    # Round the offset from the kind's centre, or coarse rounding could move a group out of it.
    own = centres[cut.labels, first:]
    points = own + ((cut.means.points - own) / steps[:, None]).round() * steps[:, None]
    points[tiny_groups(fit)] = own[tiny_groups(fit)]
    shifts = cut.batch_shifts
    return replace(
        cut,
        centres=centres,
        parts=coarse(cut.parts, (of_kinds * n_groups)[cut.of_part]),
        batch_shifts=coarse(shifts, np.full(len(shifts), of_kinds.max())),
        means=cut.means._replace(points=points),
    )


def _populations(cut: RowCut, pieces: np.ndarray) -> RowCut:
    """One with no kept piece keeps its number, but not its distance from the others."""
    empty = pieces @ membership(cut.of_piece) == 0
    return replace(cut, separation=np.where(empty | empty[cut.nearest], np.nan, cut.separation))
