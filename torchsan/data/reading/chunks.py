"""What a pass over a table gives: chunks of clean rows, or the need for another pass."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl

from torchsan.data.reading.label_cells import LabelRules


class Chunk(NamedTuple):
    values: np.ndarray  # (n, d), in the precision of the source
    others: np.ndarray  # (n, extras + described)
    labels: pl.Series  # (n,) group labels, as text or integers
    row_numbers: np.ndarray  # (n,)
    kept: pl.DataFrame | None


@dataclass
class Findings:
    """What only the whole table shows. If a pass adds to them, another pass follows."""

    varying: set[str] = field(default_factory=set)  # default features that vary within a group
    label_rules: dict[str, LabelRules] = field(default_factory=dict)  # by column
    is_large: bool = False  # whether its rows are too many for memory


class ReadAgain(Exception):
    """The `Findings` have changed."""
