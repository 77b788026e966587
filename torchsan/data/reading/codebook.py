"""Numbering the groups of a table that arrives in chunks."""

from typing import cast

import numpy as np
import polars as pl

MOST_INDEXED = 1 << 24


class Codebook:
    """Numbers labels in order of first appearance, and counts their rows."""

    def __init__(self) -> None:
        self.table = pl.DataFrame(schema={"label": pl.String, "code": pl.Int32})
        self.sizes = np.zeros(0, np.int64)
        self._by_integer = np.zeros(0, np.int32)  # −1 where there is none yet

    def encode(self, labels: pl.Series) -> np.ndarray:
        """The codes (n,) of text labels, or of integers, which are the same group as their text."""
        codes = self._of_integers(labels) if labels.dtype.is_integer() else self._of_text(labels)
        counted = np.bincount(codes, minlength=len(self.table))
        counted[: len(self.sizes)] += self.sizes
        self.sizes = counted
        return codes

    def _of_integers(self, labels: pl.Series) -> np.ndarray:
        """Small ones index an array, which is ten times as fast as a join."""
        least, most = cast(tuple[int, int], (labels.min(), labels.max()))
        if least < 0 or most > MOST_INDEXED:
            return self._of_text(labels.cast(pl.String))
        numbers = labels.cast(pl.Int32).to_numpy()
        if (short := most + 1 - len(self._by_integer)) > 0:
            self._by_integer = np.pad(self._by_integer, (0, short), constant_values=-1)
        if (unseen := self._by_integer[numbers] < 0).any():
            new = labels.filter(unseen).unique(maintain_order=True).cast(pl.Int32)
            self._by_integer[new.to_numpy()] = self._of_text(new.cast(pl.String))
        return self._by_integer[numbers]

    def _of_text(self, labels: pl.Series) -> np.ndarray:
        frame = labels.alias("label").to_frame()
        codes = _look_up(frame, self.table)
        if codes.null_count():
            new = frame.filter(unseen := codes.is_null())
            added = new.unique(maintain_order=True).with_row_index("code", len(self.table))
            added = added.select("label", pl.col("code").cast(pl.Int32))
            self.table = pl.concat([self.table, added], rechunk=True)
            codes = codes.scatter(unseen.arg_true(), _look_up(new, added))
        return codes.to_numpy()


def _look_up(frame: pl.DataFrame, table: pl.DataFrame) -> pl.Series:
    return frame.join(table, on="label", how="left", maintain_order="left")["code"]
