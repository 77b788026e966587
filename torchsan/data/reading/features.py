"""How each feature is transformed, and whether all files agree on what it is."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

from torchsan.common.errors import InputError, NoSuchColumn, suggest
from torchsan.common.text import first_few
from torchsan.data.holding.spec import TableSpec, Transform
from torchsan.data.reading.columns import finder, fold
from torchsan.data.reading.source import Source

T = TypeVar("T")
USUAL_COFACTOR = 5.0


class Transforms(NamedTuple):
    features: list[Transform]
    described: list[Transform]


def resolve_transforms(spec: TableSpec, texts: Collection[str]) -> Transforms:
    """Each column's transform, not yet fitted. A cofactor with no transform implies arcsinh."""
    features = [*spec.feature_names, *dict.fromkeys(spec.describe)]
    numeric = [name for name in features if name not in texts]
    cofactors = _by_feature(spec, spec.cofactor, "data.cofactor", features, numeric)
    names = _by_feature(spec, spec.transform, "data.transform", features, numeric)
    if spec.transform == "none":
        names |= dict.fromkeys(cofactors, "arcsinh")
    for name in texts:
        if names.get(name, "none") != "none":
            raise InputError(f"data.transform names {name!r}, which is text. Leave it out.")
    unused = [repr(name) for name in cofactors if names.get(name) != "arcsinh"]
    if unused and (isinstance(spec.cofactor, dict) or len(unused) == len(cofactors)):
        raise InputError(
            "data.cofactor is for arcsinh, which data.transform does not give "
            f"{first_few(unused, 5)}. Change one of the two."
        )
    transforms = []
    for feature in features:
        name = names.get(feature, "none")
        scale = cofactors.get(feature, USUAL_COFACTOR) if name == "arcsinh" else 1
        transforms.append(Transform(name=name, scale=scale))
    d = len(spec.feature_names)
    return Transforms(transforms[:d], transforms[d:])


def cofactor_notes(spec: TableSpec, transforms: list[Transform]) -> Iterator[str]:
    n_needed = sum(transform.name == "arcsinh" for transform in transforms)
    cofactors = spec.cofactor or {}
    if isinstance(cofactors, dict) and len(cofactors) < n_needed:
        yield (
            f"arcsinh takes the cofactor {USUAL_COFACTOR:g} where data.cofactor gives none. That "
            "suits mass cytometry; flow cytometry needs 150 or more."
        )


def _by_feature(
    spec: TableSpec,
    given: Mapping[str, T] | T | None,
    key: str,
    features: Sequence[str],
    numeric: list[str],
) -> dict[str, T]:
    """One value for every numeric feature, or a mapping put in the features' own spelling."""
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(numeric, given)
    given = {name: value for column, value in given.items() for name in spec.features_in(column)}
    matches = finder(features)
    for name in given:
        if not matches(name):
            hint = suggest(name, features)
            raise NoSuchColumn(f"{key} names {name!r}, which is not a feature. {hint}", features)
    return {matches(name)[0]: value for name, value in given.items()}


class PanelCheck:
    """Checks that each feature has the same marker, and is labelled alike, in every file."""

    def __init__(self, chosen_by_user: bool) -> None:
        self.chosen_by_user = chosen_by_user  # if so, a feature's marker may change
        self.markers: dict[str, tuple[str, str]] = {}
        self.labelled: dict[str, str] = {}
        self.notes: dict[str, str] = {}

    def check(self, source: Source, columns: dict[str, str]) -> None:
        """`columns` maps features to columns."""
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
            marker = source.marker(column)
            if marker is None:
                continue
            earlier, file = self.markers.setdefault(feature, (marker, source.name))
            if fold(earlier) != fold(marker):
                change = f"{feature!r} is {earlier!r} in {file}, and {marker!r} in {source.name}."
                if not self.chosen_by_user:
                    raise InputError(f"{change} Name markers or detectors in data.features.")
                self.notes.setdefault(feature, f"{change} They are fitted as one feature.")
