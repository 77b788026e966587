"""Which transform a spec asks of each feature."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeVar

from torchsan.common.errors import InputError, NoSuchColumn, suggest
from torchsan.common.text import some
from torchsan.data.holding.spec import TableSpec, Transform
from torchsan.data.reading.columns import finder

T = TypeVar("T")
USUAL_COFACTOR = 5.0


def wanted_transforms(
    spec: TableSpec, features: Sequence[str], texts: Collection[str]
) -> list[Transform]:
    """Not yet measured. A cofactor alone asks for arcsinh."""
    numeric = [name for name in features if name not in texts]
    cofactors = _by_feature(spec.cofactor, "data.cofactor", features, numeric)
    names = _by_feature(spec.transform, "data.transform", features, numeric)
    if spec.transform == "none":
        names |= dict.fromkeys(cofactors, "arcsinh")
    for name in texts:
        if names.get(name, "none") != "none":
            raise InputError(f"data.transform names {name!r}, which is text. Leave it out.")
    idle = [repr(name) for name in cofactors if names.get(name) != "arcsinh"]
    if idle and (isinstance(spec.cofactor, dict) or len(idle) == len(cofactors)):
        raise InputError(
            f"data.cofactor is for arcsinh, which data.transform does not give {some(idle, 5)}. "
            "Change one of the two."
        )
    return [
        Transform(name=kind, scale=cofactors.get(name, USUAL_COFACTOR) if kind == "arcsinh" else 1)
        for name in features
        for kind in [names.get(name, "none")]
    ]


def cofactor_notes(spec: TableSpec, transforms: list[Transform]) -> list[str]:
    count = sum(transform.name == "arcsinh" for transform in transforms)
    given = len(spec.cofactor) if isinstance(spec.cofactor, dict) else count * bool(spec.cofactor)
    note = (
        f"arcsinh takes the cofactor {USUAL_COFACTOR:g} where data.cofactor gives none. That suits "
        "mass cytometry; flow cytometry needs 150 or more."
    )
    return [note] * (given < count)


def _by_feature(
    given: Mapping[str, T] | T | None, key: str, features: Sequence[str], numeric: list[str]
) -> dict[str, T]:
    """One value for every numeric feature, or a mapping put in the features' own spelling."""
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(numeric, given)
    matches = finder(features)
    for name in given:
        if not matches(name):
            hint = suggest(name, features)
            raise NoSuchColumn(f"{key} names {name!r}, which is not a feature. {hint}", features)
    return {matches(name)[0]: value for name, value in given.items()}
