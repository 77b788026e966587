"""Numbering the groups of a table that arrives in chunks."""

import numpy as np
import polars as pl


class Codebook:
    """Numbers labels in order of first appearance, and counts their rows."""

    def __init__(self) -> None:
        self.table = pl.DataFrame(schema={"label": pl.String, "code": pl.Int32})
        self.sizes = np.zeros(0, np.int64)

    def encode(self, labels: pl.Series) -> np.ndarray:
        frame = labels.alias("label").to_frame()
        codes = self._look_up(frame)
        if codes.null_count():
            new = frame.filter(codes.is_null()).unique(maintain_order=True)
            numbers = pl.Series("code", np.arange(len(new)) + len(self.table), pl.Int32)
            self.table = pl.concat([self.table, new.with_columns(numbers)], rechunk=True)
            codes = self._look_up(frame)
        counted = np.bincount(codes.to_numpy(), minlength=len(self.table))
        counted[: len(self.sizes)] += self.sizes
        self.sizes = counted
        return codes.to_numpy()

    def _look_up(self, frame: pl.DataFrame) -> pl.Series:
        return frame.join(self.table, on="label", how="left", maintain_order="left")["code"]
