"""An export's transforms. Some were measured on all the rows, the withheld ones included."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchsan.common.errors import InputError
from torchsan.data.holding.spec import Recipe, Transform
from torchsan.data.holding.transforms import undo
from torchsan.kernels.family import Family, tensor
from torchsan.kernels.mixed import MixedFamily
from torchsan.kernels.regression import LinearFamily
from torchsan.kernels.standardized import Stepped
from torchsan.metaclusters.checks import REACH
from torchsan.results.drift import reference_of
from torchsan.results.export.posterior import LEAST_SPREAD, with_family
from torchsan.results.export.priors import normal_parts
from torchsan.results.export.rule import widened
from torchsan.results.result import FitResult
from torchsan.results.rows import MIN_DISCLOSED_ROWS

END_STEPS = 128  # in the bulk of the rows. Any coarser would move rows between populations


def with_round_ends(fit: FitResult, recipe: Recipe) -> Recipe:
    """The ends of minmax_probit are two cells of the table, unless many rows lie there."""
    transforms = recipe.fitted()
    for i, transform in enumerate(transforms):
        if transform.name != "minmax_probit":
            continue
        ends = np.array([transform.shift, transform.shift + transform.scale])
        if recipe.projection is None:
            bulk = undo(
                transform,
                fit.outlier_bounds.centre[i] + fit.outlier_bounds.width[i] * np.array([-0.5, 0.5]),
            )
            shared = _shared_ends(fit, i)
        else:
            bulk = ends
            shared = np.zeros(2, bool)
        if (~shared & (abs(ends - bulk.mean()) > (0.5 + REACH) * np.ptp(bulk))).any():
            name = recipe.spec.feature_names[i]
            raise InputError(
                f"This fit cannot be exported: minmax_probit scales {name!r} by the "
                "value of one far row. Fit with another data.transform, or without that row."
            )
        rounded = widened(ends[:, None], np.ptp(bulk, keepdims=True) / END_STEPS)[:, 0]
        low, high = np.where(shared, ends, rounded).tolist()
        transforms[i] = transform.replace(shift=low, scale=high - low)
    return _with_transforms(recipe, transforms)


def _shared_ends(fit: FitResult, feature: int) -> np.ndarray:
    """(2,): whether enough rows have the feature's least value, and its greatest."""
    if not fit.has_rows:
        return np.zeros(2, bool)
    column = fit.sample.values[:, feature]
    return (column[:, None] == [np.nanmin(column), np.nanmax(column)]).sum(0) >= MIN_DISCLOSED_ROWS


def in_units_of_kept_rows(export: FitResult, fit: FitResult, atoms: np.ndarray) -> FitResult:
    """Standardize and centre by the export's own rows, if some of the `fit`'s are withheld.

    `atoms` (L,) are those that are kept.
    """
    recipe = export.recipe
    if recipe is None:
        return export
    transforms = recipe.fitted()
    shift = np.zeros(len(export.feature_names))
    scale = np.ones(len(export.feature_names))
    strays = fit.rows.strays if fit.has_rows else None
    keeps_all = atoms.all() and (strays is None or not strays.any())
    old_parts = normal_parts(fit.posterior.family)
    pairs = zip(old_parts, normal_parts(export.posterior.family), strict=True)
    for (old, _), (new, features) in pairs:
        for i, feature in enumerate(features):
            measured = recipe.projection or transforms[feature].name == "standardize"
            same = (old.centre[i], old.spread[i]) == (new.centre[i], new.spread[i])
            # A row that the prior ignored has still set the transform.
            if not measured or (same and keeps_all):
                continue
            rescales = recipe.projection is None and not isinstance(new, LinearFamily)
            if not rescales and (
                new.spread[i] / old.spread[i] < LEAST_SPREAD
                or _spread_left(fit, atoms, feature) < LEAST_SPREAD
            ):
                key = "components" if recipe.projection else "transform"
                raise InputError(
                    f"This fit cannot be exported: a few far rows have set its feature "
                    f"{export.feature_names[feature]!r}. Fit without them, or without data.{key}."
                )
            if not isinstance(new, LinearFamily):
                shift[feature] = new.centre[i]
            if rescales:
                scale[feature] = new.spread[i]
    if not shift.any():
        return export
    return _moved(export, _moved_recipe(recipe, shift, scale), shift, scale)


def _spread_left(fit: FitResult, atoms: np.ndarray, feature: int) -> float:
    """The kept rows' standard deviation over that of all. The prior's ignores the farthest."""
    if not fit.has_rows:
        return 1.0
    rows = fit.inliers
    kept = rows.values[atoms[rows.atoms], feature]
    values = fit.rows.quantiles.values[:, feature]
    filled = ~np.isnan(values)
    variance = np.cov(values[filled], aweights=fit.rows.quantiles.entry_weights[filled], ddof=0)
    return float(np.nanstd(kept) / np.sqrt(variance)) if variance else 1.0


def _moved_recipe(recipe: Recipe, shift: np.ndarray, scale: np.ndarray) -> Recipe:
    """Its features become (y − `shift`) / `scale`, each (d,)."""
    transforms = recipe.fitted()
    if (projection := recipe.projection) is not None:
        shift = shift @ np.array(projection.loadings) * projection.units
        scale = np.ones(len(shift))
        in_transform = np.array([transform.name == "standardize" for transform in transforms])
        centre = (projection.centre + shift * ~in_transform).tolist()
        # Exact shares of the variance would give the withheld rows' squares.
        shares = np.round(projection.shares, 2).tolist()
        recipe = recipe.replace(projection=projection.replace(centre=centre, shares=shares))
    for i, transform in enumerate(transforms):
        if transform.name == "standardize":
            moved = float(transform.shift + transform.scale * shift[i])
            transforms[i] = transform.replace(shift=moved, scale=float(transform.scale * scale[i]))
    return _with_transforms(recipe, transforms)


def _moved(export: FitResult, recipe: Recipe, shift: np.ndarray, scale: np.ndarray) -> FitResult:
    """All that an export holds in its features' units, for (y − `shift`) / `scale`."""
    reference = reference_of(export)
    outlier_bounds = reference.outlier_bounds
    reference = reference._replace(
        outlier_bounds=outlier_bounds._replace(
            centre=(outlier_bounds.centre - shift) / scale, width=outlier_bounds.width / scale
        ),
        log_densities=reference.log_densities + np.log(scale).sum(),
        limits=(reference.limits - shift) / scale,
        spreads=reference.spreads / scale,
        entropies=reference.entropies - np.log(scale),
    )
    if (correction := export.preprocessing.correction) is not None:
        features = correction.features
        correction = replace(
            correction,
            offsets=correction.offsets / scale,
            centre=(correction.centre - shift[features]) / scale[features],
            axes=correction.axes * scale[features, None],
        )
    posterior = with_family(export.posterior, _moved_family(export.posterior.family, shift, scale))
    preprocessing = replace(export.preprocessing, recipe=recipe, correction=correction)
    kinds = export.cuts.groups
    if (means := kinds.means) is not None:
        means = means._replace(
            centre=(means.centre - shift) / scale, axes=means.axes * scale[:, None]
        )
        export = export.with_partition(
            cuts=export.cuts._replace(groups=replace(kinds, means=means))
        )
    return replace(export, preprocessing=preprocessing, posterior=posterior, row_results=reference)


def _moved_family(family: Any, shift: np.ndarray, scale: np.ndarray) -> Family:
    if isinstance(family, MixedFamily):
        parts = []
        for part in family.parts:
            moved = _moved_family(part.family, shift[part.columns], scale[part.columns])
            parts.append(part._replace(family=moved))
        return MixedFamily(tuple(parts))
    if not normal_parts(family):
        return family
    by = tensor(scale)
    family = replace(family, centre=(family.centre - tensor(shift)) / by, spread=family.spread / by)
    return replace(family, step=family.step / by) if isinstance(family, Stepped) else family


def _with_transforms(recipe: Recipe, transforms: list[Transform]) -> Recipe:
    pairs = zip(recipe.transforms, transforms, strict=True)
    return recipe.replace(transforms=[old | new.model_dump() for old, new in pairs])
