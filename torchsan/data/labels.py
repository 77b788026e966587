"""Group labels as text, spelt the same whichever source they come from."""

import datetime
from typing import Any

import numpy as np
import polars as pl


def label_text(label: Any) -> str | None:
    """Whole floats read as integers and midnight as its date, as pandas writes them to a file."""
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
