"""The units in which described columns are held."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

from torchsan.data.holding.spec import Recipe, Transform
from torchsan.data.holding.transforms import MEASURED, fitted_name
from torchsan.data.reading.columns import finder
from torchsan.data.reading.features import USUAL_COFACTOR

T = TypeVar("T")


def described_units(recipe: Recipe | None, names: Sequence[str]) -> list[tuple[str, Transform]]:
    """For each described column: the name for its figures, and the transform to undo in them.

    A shift and scale that the recipe lacks cannot be undone, so the name then has the transform.
    """
    if recipe is None:
        return [(name, Transform()) for name in names]
    units = []
    for name in names:
        if name in recipe.described:
            units.append((name, Transform(**recipe.described[name])))
            continue
        asked = _asked_for(recipe, name)
        if asked.name in MEASURED:
            units.append((fitted_name(name, asked), Transform()))
        else:
            units.append((name, asked))
    return units


def _asked_for(recipe: Recipe, column: str) -> Transform:
    """What the options say. That is the whole transform, unless it is measured on the data."""
    spec = recipe.spec
    matches = finder([*(spec.features or ()), *spec.describe])

    def for_column(given: Mapping[str, T] | T) -> T | None:
        if not isinstance(given, Mapping):
            return given
        return next((x for key, x in given.items() if column in matches(key)[:1]), None)

    name = for_column(spec.transform)
    cofactor = for_column(spec.cofactor)
    implied = cofactor and (spec.transform == "none" or isinstance(spec.cofactor, Mapping))
    if name == "arcsinh" or implied:
        return Transform(name="arcsinh", scale=cofactor or USUAL_COFACTOR)
    return Transform(name=name or "none")
