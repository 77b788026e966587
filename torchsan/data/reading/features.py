"""How each feature is transformed, and whether all files agree on what it is."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeVar

from torchsan.common.errors import InputError, NoSuchColumn, suggest
from torchsan.common.text import some
from torchsan.data.holding.spec import TableSpec, Transform
from torchsan.data.reading.columns import finder, fold
from torchsan.data.reading.source import Source

T = TypeVar("T")
USUAL_COFACTOR = 5.0


def resolve_transforms(
    spec: TableSpec, features: Sequence[str], texts: Collection[str]
) -> list[Transform]:
    """Each feature's transform, not yet fitted. A cofactor with no transform implies arcsinh."""
    numeric = [name for name in features if name not in texts]
    cofactors = _by_feature(spec.cofactor, "data.cofactor", features, numeric)
    names = _by_feature(spec.transform, "data.transform", features, numeric)
    if spec.transform == "none":
        names |= dict.fromkeys(cofactors, "arcsinh")
    for name in texts:
        if names.get(name, "none") != "none":
            raise InputError(f"data.transform names {name!r}, which is text. Leave it out.")
    unused = [repr(name) for name in cofactors if names.get(name) != "arcsinh"]
    if unused and (isinstance(spec.cofactor, dict) or len(unused) == len(cofactors)):
        raise InputError(
            f"data.cofactor is for arcsinh, which data.transform does not give {some(unused, 5)}. "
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


class Panel:
    """Checks that each feature has the same marker, and is labelled alike, in every file."""

    def __init__(self) -> None:
        self.markers: dict[str, tuple[str, str]] = {}
        self.labelled: dict[str, str] = {}
        self.notes: dict[str, str] = {}

    def check(self, source: Source, columns: dict[str, str], chosen_by_user: bool) -> None:
        """`columns` maps features to columns. If the user chose them, a new marker is allowed."""
        for feature, column in columns.items():
            if column in source.constants:
                continue
            if column in source.categories:
                self.labelled.setdefault(feature, source.name)
            elif feature in self.labelled and source.is_partly_labelled(column):
                raise InputError(
                    f"Every value of {feature!r} has a label in {self.labelled[feature]}, but not "
                    f"in {source.name}. Set data.value_labels=false to read its codes in both."
                )
            if (marker := source.marker(column)) is None:
                continue
            earlier, file = self.markers.setdefault(feature, (marker, source.name))
            if fold(earlier) != fold(marker):
                change = f"{feature!r} is {earlier!r} in {file}, and {marker!r} in {source.name}."
                if not chosen_by_user:
                    raise InputError(f"{change} Name markers or detectors in data.features.")
                self.notes.setdefault(feature, f"{change} They are fitted as one feature.")
