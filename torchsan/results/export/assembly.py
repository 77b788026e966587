"""`without_rows`, which puts an export together from what may be kept of each part of a fit."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from torchsan.data.holding.spec import Recipe
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.cuts import GroupCut, RowCut
from torchsan.metaclusters.settings import Design
from torchsan.results.clustering import in_whole_rows
from torchsan.results.export.atoms import kept_atoms
from torchsan.results.export.classes import exported_tables
from torchsan.results.export.levels import common_names, rare_levels, without_rare_numbers
from torchsan.results.export.pieces import exported_consensus, exported_correction, kept_pieces
from torchsan.results.export.posterior import exported_posterior, with_family
from torchsan.results.export.reference import exported_reference
from torchsan.results.export.rule import shared_out
from torchsan.results.export.transforms import in_units_of_kept_rows, with_round_ends
from torchsan.results.record import FitRecord, NoRows
from torchsan.results.summaries.disclosure import FEWEST_ROWS
from torchsan.results.summaries.warnings import OF_THE_OUTCOME

FitT = TypeVar("FitT", bound=FitRecord)

REFUSED = ("row_numbers", "row_groups", "obs_clusters", "obs_probabilities", "sample")
DROPPED = (
    *("stored_pieces", "strays", "label_probabilities", "row_weights", "stored_log_densities"),
    *("stored_quantiles", "group_moments", "described", "kept", "facts", "witnesses"),
)
# These quote no value and no file. Any other warning may, as may any note.
KEPT_WARNINGS = OF_THE_OUTCOME | {"serial_dependence", "batch_not_removed", "untrained_program"}


def without_rows(fit: FitT) -> FitT:
    """What `predict` and `update` need of a fit. docs/living.md says what that leaves out."""
    atoms = kept_atoms(fit)
    pieces = atoms if fit.consensus is None else kept_pieces(fit)
    posterior, rare = exported_posterior(fit, atoms), rare_levels(fit)
    exact = bool(atoms.all()) and fit.strays is not None and not fit.strays.any()
    changes: dict[str, Any] = dict.fromkeys(DROPPED) | dict.fromkeys(REFUSED, NoRows())
    if fit.consensus is not None:
        changes["consensus"] = exported_consensus(fit, posterior.family, pieces, exact)
    if fit.correction is not None:
        changes["correction"] = exported_correction(fit, fit.correction, exact)
    if fit.class_tables is not None:
        changes["class_tables"] = exported_tables(fit, fit.class_tables, atoms, rare)
    if fit.recipe is not None:
        levels = common_names(fit, fit.recipe, rare)
        changes["recipe"] = _without_paths(with_round_ends(fit, fit.recipe)).replace(levels=levels)
    pairs = zip(fit.warnings, fit.warning_codes, strict=True)
    export = replace(
        fit,
        **changes,
        **_of_groups(fit, atoms, pieces),
        posterior=with_family(posterior, without_rare_numbers(posterior.family, rare)),
        extras=posterior.extras(),
        design=Design(),
        notes=(),
        warnings=tuple(text for text, code in pairs if code in KEPT_WARNINGS),
        stored_cuts=fit.cuts._replace(
            groups=_kinds(fit, atoms, pieces), obs=_populations(fit.cuts.obs, pieces)
        ),
        stored_reference=exported_reference(fit, posterior, atoms),
    )
    return in_units_of_kept_rows(export, fit, atoms)


def _without_paths(recipe: Recipe) -> Recipe:
    return recipe.replace(
        spec=recipe.spec.replace(sample_sheet=None, sample_column=None), folders={}
    )


def _of_groups(fit: FitRecord, atoms: np.ndarray, pieces: np.ndarray) -> dict[str, Any]:
    """The fields with an entry for each group, on the kept `atoms` and `pieces`.

    A group of a few rows gets its kind's shares. Any other's withheld rows take its own, so that
    its total shows none missing.
    """
    tiny, kinds = fit.group_sizes < FEWEST_ROWS, fit.cuts.groups.labels

    def shared(counts: np.ndarray, kept: np.ndarray) -> np.ndarray:
        if kept.all() and not tiny.any():
            return counts
        return shared_out(counts, kept, ~tiny, kinds)

    fields: dict[str, Any] = {
        "stored_atom_counts": in_whole_rows(shared(fit.group_atom_counts, atoms)),
        "stored_piece_counts": in_whole_rows(shared(fit.group_piece_counts, pieces)),
        "group_extras": {
            name: np.where(tiny, np.median(x), x) for name, x in fit.group_extras.items()
        },
    }
    if fit.group_probabilities is not None:
        fields["group_probabilities"] = np.where(tiny, 1, fit.group_probabilities)
    usual = np.array([fit.group_sizes * (fit.group_totals.sum() / fit.n_rows), fit.group_sizes])
    if fit.group_weights is not None:
        fields["group_weights"] = np.where(tiny, usual, fit.group_weights)
    if fit.expected_counts is not None:
        scale = np.where(tiny, usual[0] / fit.group_totals, 1)
        fields["expected_counts"] = shared(fit.expected_counts, atoms) * scale[:, None]
    if fit.estimated_shares is not None and (tiny.any() or not pieces.all()):
        sizes = fit.group_sizes[:, None]
        shares = shared(np.nan_to_num(fit.estimated_shares) * sizes, pieces) / sizes
        fields["estimated_shares"] = np.where(fit.blank_groups[:, None], np.nan, shares)
    return fields


def _kinds(fit: FitRecord, atoms: np.ndarray, pieces: np.ndarray) -> GroupCut:
    """The blur holds every atom's distances from the others, which would give its place."""
    cut, tiny = fit.cuts.groups, fit.group_sizes < FEWEST_ROWS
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
