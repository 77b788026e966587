"""Columns of text as codes."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from torchsan.data.holding.labels import look_alike_notes, text_labels
from torchsan.data.holding.levels import UNSEEN, refuse_identifier
from torchsan.data.holding.spec import MOST_LEVELS
from torchsan.data.reading.numbers import MISSING, is_numeric

# Among numbers these mean a gap. Among words they may be an answer.
GAPS = sorted(set(MISSING) - {"none", "-", ".", "?"})


def is_text(column: pl.Series) -> bool:
    """Whether most filled cells are words."""
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return False
    text = column.cast(pl.String)
    filled = ~text.str.strip_chars().str.to_lowercase().is_in(MISSING).fill_null(True)
    return bool(filled.any()) and not is_numeric(text)


class CategoryReader:
    """Numbers each text feature's levels as they appear, after any `fitted` ones.

    Beside those, a new level is UNSEEN unless it `takes_new` ones.
    """

    def __init__(self, fitted: Mapping[str, Sequence[str]] | None, takes_new: bool = False) -> None:
        self.fixed = fitted is not None  # which features are text
        self.takes_new = takes_new or not self.fixed
        self.levels = {name: list(levels) for name, levels in (fitted or {}).items()}

    def read(self, feature: str, column: pl.Series) -> np.ndarray:
        """The codes as float64, NaN where a cell is empty."""
        text, levels = text_labels(column), self.levels[feature]
        lower = text.str.to_lowercase()
        # Each tool has its own case for these two.
        text = lower.zip_with(lower.is_in(["true", "false"]).fill_null(False), text)
        text = text.set(lower.is_in(GAPS).fill_null(False), None)
        if self.takes_new:
            distinct = text.drop_nulls().unique(maintain_order=True)
            levels += distinct.filter(~distinct.is_in(levels)).head(MOST_LEVELS + 1).to_list()
            if len(levels) > MOST_LEVELS:
                refuse_identifier(feature, len(levels), len(text))
        codes = text.replace_strict(
            levels, range(len(levels)), default=UNSEEN, return_dtype=pl.Float64
        )
        return np.where(text.is_null().to_numpy(), np.nan, codes.to_numpy())

    def notes(self) -> list[str]:
        """On levels that differ only in their case or in ways that a reader cannot see."""
        notes = []
        for feature, levels in (self.levels if self.takes_new else {}).items():
            series = pl.Series(levels, dtype=pl.String)
            if look_alike_notes(series) or series.str.to_lowercase().is_duplicated().any():
                notes.append(
                    f"Some levels of {feature!r} look the same. If they are, make them equal."
                )
        return notes
