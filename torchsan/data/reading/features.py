"""Which columns are the features, how each is transformed, and whether all files agree on them."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeVar

import polars as pl

from torchsan.common.errors import InputError, NoSuchColumn, suggest
from torchsan.common.text import some
from torchsan.data.holding.spec import TableSpec, Transform
from torchsan.data.reading.cells import is_identifier, is_numeric, is_row_counter
from torchsan.data.reading.columns import finder, fold, is_index
from torchsan.data.reading.source import Source

TRUE_LABELS = ("true_group_cluster", "true_cluster")  # written by `torchsan simulate`
TOTALS = ("total", "totals", "grand total", "sum")
T = TypeVar("T")
USUAL_COFACTOR = 5.0


class FirstFile(NamedTuple):
    """Where each file is a group, the first sets the features, and the others must agree."""

    name: str
    columns: list[str]
    features: list[str]

    def compare(self, other: Source) -> list[str]:
        """Refuse a file that lacks a feature. Return its candidates that the first file lacks."""
        if lacking := [name for name in self.features if not other.matches(name)]:
            raise _mismatch(other.name, lacking, self.name)
        known = {column for name in self.columns for column in other.matches(name)}
        return [name for name in other.candidates() if name not in known and not is_index(name)]

    def refuse_more(self, head: pl.DataFrame, other: Source, unknown: list[str]) -> None:
        unknown = [name for name in unknown if name not in other.categories]
        if more := [name for name in _numeric(head, unknown) if not is_identifier(head[name])]:
            raise _mismatch(self.name, more, other.name)


def _mismatch(file: str, columns: list[str], other: str) -> InputError:
    return InputError(
        f"{file} lacks {some([repr(name) for name in columns], 8)}, which {other} has. Rename the "
        "columns, or name those that all files share in data.features."
    )


def default_features(head: pl.DataFrame, source: Source, taken: set[str], wide: bool) -> list[str]:
    """`head` is the first batch, with all of the source's candidates."""
    if source.measured:
        others = set(source.columns) - set(source.candidates())
        return _free(source, taken | others)
    numeric = set(_numeric(head, source.candidates())) - source.categories
    chosen = [name for name in _free(source, taken) if name in numeric]
    if wide:
        return [name for name in chosen if not is_total(name)]
    return [name for name in chosen if not is_identifier(head[name])] or chosen


def announce(chosen: list[str], source: Source, taken: set[str], wide: bool) -> str:
    """The note that lists the chosen columns. It is an error if there are none."""
    if not chosen:
        raise InputError(
            f"{source.name} has no numeric column to cluster. Name the columns with "
            f"data.features to see which cell is in the way. {suggest('', source.columns)}"
        )
    left_out = _free(source, taken | set(chosen))
    return (
        f"{'Groups' if wide else 'Features'} are the numeric columns: {some(chosen, 20)}."
        + (f" Left out: {some(left_out, 20)}." if left_out else "")
        + " Choose with data.features."
    )


def is_total(label: str | None) -> bool:
    return any(part.strip(" :").casefold() in TOTALS for part in (label or "").split("|"))


def _free(source: Source, taken: set[str]) -> list[str]:
    return [name for name in source.columns if name not in taken and not is_index(name)]


def _numeric(head: pl.DataFrame, names: list[str]) -> list[str]:
    return [
        name
        for name in names
        if name not in TRUE_LABELS and is_numeric(head[name]) and not is_row_counter(head[name])
    ]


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
