"""Text in a table: the groups' labels, and the levels of categorical features, held as codes."""

import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.common.text import first_few
from torchsan.data.holding.rows import GroupedRows, RowsT
from torchsan.data.holding.spec import MOST_LEVELS

# Dashes, quotes, and Cyrillic and Greek letters, that are drawn like a plain character.
HOMOGLYPHS = dict(
    zip(
        "‐–—−‘’“”АВЕКМНОРСТХаеорсухΑΒΕΖΗΙΚΜΝΟΡΤΥΧο",
        "----''\"\"ABEKMHOPCTXaeopcyxABEZHIKMNOPTYXo",
        strict=True,
    )
)
UNSEEN = -1  # in new data, the code of any level that the fitted data did not have
FIRST_LOOK = 1000  # rows, which is enough to see that most features are not categories
FEW_LEVELS = 20  # this many levels are never taken for identifiers, however few the rows


def label_text(label: Any) -> str | None:
    """A label as text, as pandas writes it: whole floats as integers, and midnight as a date."""
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[us]").item()
    if label is None or str(label) == "<NA>" or label != label:
        return None
    if isinstance(label, float | np.floating):
        return str(label).removesuffix(".0")
    if isinstance(label, datetime.datetime):
        return str(label).removesuffix(" 00:00:00")
    return str(label).strip() or None


def text_labels(labels: pl.Series) -> pl.Series:
    """A column of labels of any type as text, null where empty."""
    if labels.dtype.is_integer():
        return labels.cast(pl.String)
    if labels.dtype in (pl.String, pl.Categorical, pl.Enum):
        text = labels.cast(pl.String).str.strip_chars()
        return text.set(text == "", None)
    distinct = labels.drop_nulls().unique()
    spelt = distinct.to_numpy() if labels.dtype.is_float() else distinct.to_list()
    texts = pl.Series([label_text(label) for label in spelt], dtype=pl.String)
    return labels.replace_strict(distinct, texts, default=None, return_dtype=pl.String)


def joint_labels(columns: list[pl.Series]) -> pl.Series:
    """One text label for each row, joined from several columns, such as `north|7`."""
    parts = [text_labels(column) for column in columns]
    if len(parts) == 1:
        return parts[0]
    # Escaped, so that ("a|b", "c") and ("a", "b|c") stay two groups.
    escaped = [part.str.replace_all(r"([|\\])", r"\$1") for part in parts]
    return pl.select(pl.concat_str(escaped, separator="|")).to_series()


def named(labels: pl.Series, most: int = 10) -> str:
    """The first few labels, quoted, and how many more there are."""
    return first_few([repr(label) for label in labels.head(most)], most, len(labels))


def look_alike_notes(labels: pl.Series, noun: str = "group") -> list[str]:
    """A note on labels that differ only in case, a closing stop, or what cannot be seen."""
    if not labels.str.contains(r"[^ -~]|  |[A-Z]|\.$").any():
        return []
    folded = labels
    if labels.str.contains(r"[^ -~]|  ").any():  # slow on many labels, and needless on plain ones
        folded = folded.str.normalize("NFKC").str.replace_all(r"\p{Cf}", "")
        folded = folded.str.replace_all(r"\s+", " ")
        folded = folded.str.replace_many(list(HOMOGLYPHS), list(HOMOGLYPHS.values()))
    folded = folded.str.strip_chars().str.to_lowercase().str.strip_suffix(".")
    table = pl.DataFrame({"label": labels, "folded": folded}).filter(folded.is_duplicated())
    sets = table.group_by("folded", maintain_order=True).agg("label")["label"]
    if sets.is_empty():
        return []
    shown = [" and ".join(map(ascii, alike[:3])) for alike in sets.head(5)]
    return [
        f"Some labels look the same but are different {noun}s: {first_few(shown, 5, len(sets))}. "
        f"If they mean one {noun}, make them equal."
    ]


def distinct_values(data: GroupedRows, feature: int, most: int) -> np.ndarray:
    """A feature's distinct values, ascending. The search stops once there are more than `most`."""
    if data.unsorted is not None:
        return np.unique(data.unsorted.extremes[:, feature]).astype(np.float64)
    distinct = np.zeros(0)
    for chunk in slice(0, FIRST_LOOK), *data.chunks():
        column = data.values[chunk][:, feature]
        distinct = np.union1d(distinct, column[~np.isin(column, distinct) & ~np.isnan(column)])
        if len(distinct) > most:
            break
    return distinct


def refuse_identifier(name: str, n_levels: int, n_rows: int) -> None:
    if n_levels > MOST_LEVELS or n_levels > max(FEW_LEVELS, n_rows / 2):
        count = f"over {MOST_LEVELS}" if n_levels > MOST_LEVELS else f"{n_levels} in {n_rows} rows"
        raise InputError(
            f"{name!r} has too many different values for a category ({count}), as an identifier "
            "or a measurement would. Leave it out of data.features; data.keep carries it along."
        )


def natural_order(levels: Sequence[str]) -> list[str]:
    """As people sort: "b2" before "b10", and whatever the case."""

    def key(level: str) -> tuple[list[str], str]:
        parts = re.split(r"(\d+)", level)
        return [part.zfill(20) if part.isdigit() else part.casefold() for part in parts], level

    return sorted(levels, key=key)


def recode(
    data: RowsT, old: Mapping[str, Sequence[str]], new: Mapping[str, Sequence[str]]
) -> RowsT:
    """With codes for the `old` levels turned into codes for the `new`. See `GroupedRows.mapped`."""
    by_feature = {}
    for name, levels in new.items():
        if list(old[name]) != list(levels):
            places = {level: i for i, level in enumerate(levels)}
            codes = np.array([*(places.get(level, UNSEEN) for level in old[name]), UNSEEN])
            by_feature[data.feature_names.index(name)] = codes

    def apply(values: np.ndarray) -> np.ndarray:
        for feature, codes in by_feature.items():
            column = values[:, feature]
            filled = ~np.isnan(column)
            column[filled] = codes[column[filled].astype(int)]
        return values

    return data.mapped(apply) if by_feature else data
