"""Bringing new data into the columns and units that a fit was made in."""

from typing import Any

import numpy as np

from torchsan.common.errors import InputError, coded
from torchsan.common.text import first_few
from torchsan.common.workers import worker_pool
from torchsan.data.described import described_units
from torchsan.data.grouped import GroupedData, read_like
from torchsan.data.holding import components, transforms
from torchsan.data.holding.counting_sort import sorted_by_group
from torchsan.data.holding.labels import recode
from torchsan.data.holding.spec import Recipe, Transform
from torchsan.data.stream import Stream, collected


def conform(
    new: Any, feature_names: tuple[str, ...], recipe: Recipe | None, **options: Any
) -> GroupedData:
    """`new` is GroupedData, a Stream, or a path or data frame with the fitted table's columns."""
    if isinstance(new, Stream):
        new = collected(new)
    if not isinstance(new, GroupedData):
        if recipe is None or recipe.is_of_arrays:
            raise InputError(
                "This fit was made from arrays. Give GroupedData(values, groups), or a Stream."
            )
        new = read_like(recipe, new, **options)
    if new.recipe and recipe:
        new = new.replace(reading_warnings=_reading_warnings(new.recipe, recipe))
    if new.recipe and new.recipe.projection:
        same_projection = recipe and recipe.projection == new.recipe.projection
        if not (recipe and same_projection and recipe.transforms == new.recipe.transforms):
            raise InputError(
                "The new data has principal components of its own. Read it without `components`; "
                "the fit applies its own transforms."
            )
        return new
    if recipe and new.described_names:  # they stay in their own units, whatever the fit's were
        units = described_units(new.recipe, new.described_names)
        recipe = recipe.replace(described={name: dict(transform) for name, transform in units})
    if not (recipe and recipe.projection):
        return _in_fitted_units(new, feature_names, recipe)
    wide = _in_fitted_units(new, recipe.spec.feature_names, recipe)
    with worker_pool():
        return components.projected(wide, Recipe(**dict(recipe)))


def _reading_warnings(new: Recipe, fitted: Recipe) -> tuple[str, ...]:
    return tuple(
        coded(
            "read_differently",
            f"The new data was read with data.{key}={value}, and the fitted data with "
            f"{fitted.format_options[key]}. Unless you meant that, read or prepare both the same "
            "way.",
        )
        for key, value in new.format_options.items()
        if fitted.format_options.get(key, value) != value
    )


def _in_fitted_units(
    new: GroupedData, feature_names: tuple[str, ...], recipe: Recipe | None
) -> GroupedData:
    order = _feature_order(new.feature_names, feature_names)
    untransformed = [Transform()] * len(order)
    wanted = recipe.fitted() if recipe else untransformed
    measured = new.recipe.fitted() if new.recipe else None
    applied = [measured[i] for i in order] if measured else untransformed
    new_levels, levels = _levels(new, order, feature_names, recipe)
    if recipe and recipe.takes_new_levels:
        levels = {
            name: list(dict.fromkeys([*old, *new_levels[name]])) for name, old in levels.items()
        }
        recipe = Recipe(**dict(recipe)).replace(levels=levels)
    if applied == wanted and new_levels == levels and order == list(range(new.n_features)):
        return new.replace(feature_names=feature_names)
    new = sorted_by_group(new)
    values = new.values[:, order]
    if applied != wanted or levels:
        values = values.astype(np.float64, copy=False)
    new = new.replace(values=values, feature_names=feature_names, recipe=recipe)
    recode(new, new_levels, levels)
    if applied == untransformed:
        transforms.apply_all(new, wanted)
    elif applied != wanted:
        raise InputError(
            "The new data was transformed differently from the fitted data. Give it untransformed; "
            "the fit applies its own transforms."
        )
    return new


def _levels(
    new: GroupedData, order: list[int], names: tuple[str, ...], recipe: Recipe | None
) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """The new data's levels and the fit's levels, both keyed by the fit's feature names."""
    pairs = zip(names, (new.feature_names[i] for i in order), strict=True)
    new_levels = {name: new.level_names[x] for name, x in pairs if x in new.level_names}
    fitted = recipe.levels if recipe else {}
    for name in sorted(new_levels.keys() ^ fitted.keys()):
        was = "text" if name in fitted else "numbers"
        now = "numbers" if name in fitted else "text"
        raise InputError(
            f"The fit's {name!r} held {was}, and the new data's holds {now}. Match it."
        )
    return new_levels, fitted


def _feature_order(given: tuple[str, ...], wanted: tuple[str, ...]) -> list[int]:
    """Each wanted feature's index in `given`: by name, or by position if either has no names."""
    if set(given) >= set(wanted):
        places = {name: place for place, name in enumerate(given)}
        return [places[name] for name in wanted]
    unnamed = tuple(f"y{i + 1}" for i in range(len(wanted)))
    if unnamed in (given, wanted) and len(given) == len(wanted):
        return list(range(len(wanted)))
    raise InputError(
        f"The fit has the features {_listed(wanted)} but the new data has {_listed(given)}. Match "
        "them."
    )


def _listed(names: tuple[str, ...]) -> str:
    return f"[{first_few(list(map(repr, names)), 12)}]"
