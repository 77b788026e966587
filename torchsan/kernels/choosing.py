"""Which kind of kernel each column calls for."""

from collections.abc import Collection, Mapping
from typing import NoReturn

from torchsan.common.errors import InputError, suggest
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.levels import distinct_values

FEWEST_ROWS = 20  # in fewer, a measurement may well have only two values


def kinds_of(data: GroupedData, asked: Mapping[str, str]) -> list[str]:
    """Each feature's kind: as asked, or else by its values."""
    given = dict(zip(places(asked, data), asked.values(), strict=True))
    kinds = []
    for feature, name in enumerate(data.feature_names):
        kind = given.get(feature)
        if name in data.level_names and kind not in (None, "categorical"):
            refuse_text(name, str(kind))
        kinds.append(kind or ("categorical" if _is_category(data, feature) else "gaussian"))
    return kinds


def refuse_text(name: str, kind: str) -> NoReturn:
    raise InputError(
        f"{name!r} is text, so kernel.columns cannot make it {kind}. Leave it out there."
    )


def places(names: Collection[str], data: GroupedData) -> list[int]:
    """Of the features that kernel.columns names."""
    for name in names:
        if name not in data.feature_names:
            hint = suggest(name, data.feature_names)
            raise InputError(f"kernel.columns names {name!r}, which is not a feature. {hint}")
    return [data.feature_names.index(name) for name in names]


def _is_category(data: GroupedData, feature: int) -> bool:
    if data.feature_names[feature] in data.level_names:
        return True
    return data.n_rows >= FEWEST_ROWS and len(distinct_values(data, feature, 2)) == 2
