"""Which columns are the features, how each is transformed, and whether all files agree on them."""

import shlex
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from torchsan.common.errors import InputError, NoSuchColumn, suggest
from torchsan.common.text import some
from torchsan.data.holding.spec import TableSpec, Transform
from torchsan.data.reading.bookkeeping import WEIGHT, role_of
from torchsan.data.reading.cells import is_numeric, is_row_counter
from torchsan.data.reading.columns import finder, fold, is_index
from torchsan.data.reading.source import Source

TRUE_LABELS = ("true_group_cluster", "true_cluster")  # written by `torchsan simulate`
TOTALS = ("total", "totals", "grand total", "sum")
T = TypeVar("T")
USUAL_COFACTOR = 5.0
JUDGED_CELLS = 1 << 21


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
        unknown, one = [x for x in unknown if x not in other.categories], np.zeros(len(head), int)
        if more := [x for x in _numeric(head, unknown) if not role_of(head[x], other, one)]:
            raise _mismatch(self.name, more, other.name)


def _mismatch(file: str, columns: list[str], other: str) -> InputError:
    return InputError(
        f"{file} lacks {some([repr(name) for name in columns], 8)}, which {other} has. Rename the "
        "columns, or name those that all files share in data.features."
    )


def default_features(
    head: pl.DataFrame, source: Source, taken: set[str], groups: np.ndarray | None, meant: list[str]
) -> tuple[list[str], dict[str, str]]:
    """The features, and the role of each numeric column that is none.

    `head` is the first batch, with all the source's candidates, and `groups` (n,) numbers its rows'
    groups. A wide table has none. The user has shown that the columns in `meant` are features.
    """
    numeric = set(source.candidates() if source.measured else _numeric(head, source.candidates()))
    chosen = [name for name in _free(source, taken) if name in numeric - source.categories]
    if groups is None:
        return [name for name in chosen if not is_total(name)], {}
    some_rows = head.head(max(JUDGED_CELLS // max(len(chosen), 1), 200))
    found = {name: role_of(some_rows[name], source, groups[: len(some_rows)]) for name in chosen}
    roles = {name: role for name, role in found.items() if role and name not in meant}
    # With nothing else to fit, the one column is what was measured after all.
    if len(roles) == len(chosen) and not source.categories:
        roles = {name: role for name, role in roles.items() if role == WEIGHT}
    return [name for name in chosen if name not in roles], roles


def announce(
    chosen: list[str], source: Source, taken: set[str], wide: bool, roles: Mapping[str, str]
) -> str:
    """The note that lists the chosen columns. It is an error if there are none."""
    parts = []
    for role in dict.fromkeys(roles.values()):
        parts.append(f"Left out as {role}: {some([x for x in roles if roles[x] == role], 8)}.")
    items = [name for name in _free(source, taken) if name in source.categories]
    if items:
        key = shlex.quote(f"data.features=[{','.join([*chosen[:12], *items[:12]])}]")
        more = f" (of {len(chosen) + len(items):,} columns)" * (max(len(chosen), len(items)) > 12)
        parts.append(f"Categories are fitted only if you name them, as in {key}{more}.")
    if not chosen:
        hint = (
            " ".join(parts)
            or "Name the columns with data.features to see which cell is in the way."
        )
        raise InputError(
            f"{source.name} has no numeric column to cluster. {hint} {suggest('', source.columns)}"
        )
    if others := _free(source, taken | {*chosen, *roles, *items}):
        parts.insert(0, f"Left out: {some(others, 20)}.")
    first = f"{'Groups' if wide else 'Features'} are the numeric columns: {some(chosen, 20)}."
    return " ".join([first, *parts, "Choose with data.features."])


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
