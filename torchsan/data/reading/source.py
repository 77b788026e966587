"""A table in any format, seen as named columns that arrive in batches."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import polars as pl

BATCH_CELLS = 1 << 22
FORMAT_KEYS = {"encoding": "a text file", "delimiter": "a text file", "sheet": "a workbook"}


class Source(ABC):
    name: str  # for messages
    columns: list[str]
    keys: tuple[str, ...] = ()  # which of FORMAT_KEYS it obeys
    semicolons: bool = False  # a hint that commas may be decimal marks

    @abstractmethod
    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        """The data rows, with at least these columns. Text files give every cell as text."""

    def candidates(self) -> list[str]:
        """The columns whose type does not rule them out as default features."""
        return self.columns

    def vet(self, used: pl.DataFrame) -> None:  # noqa: B027
        """Refuse a batch's columns that are to be used, if they may have been misread."""

    def notes(self) -> list[str]:
        """What the user should know about how it was read, once it has been."""
        return []
