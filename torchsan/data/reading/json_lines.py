"""JSON Lines: an object on each line. A nested object's keys are columns called `outer.inner`."""

import json
import re
from collections.abc import Iterator

import polars as pl

from torchsan.common.errors import InputError
from torchsan.common.text import first_few
from torchsan.data.reading.decoding import TextFile
from torchsan.data.reading.source import Source
from torchsan.data.reading.vectors import is_spark_vector

JSON_START = re.compile(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')


class JsonLines(Source):
    """The columns are the keys of the first chunk. A key that a line lacks is an empty cell."""

    keys = ("encoding",)

    def __init__(self, text: TextFile) -> None:
        self.name = text.path.name
        self.text = text
        self._tables = self._parse()
        self._first = next(self._tables)
        self.columns = self._first.columns
        self._late_keys: dict[str, None] = {}

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        yield self._first
        for table in self._tables:
            self._late_keys |= {key: None for key in table.columns if key not in self.columns}
            yield table.with_columns(pl.lit(None).alias(key) for key in columns if key not in table)

    def notes(self) -> list[str]:
        if not self._late_keys:
            return self.text.notes
        keys = first_few(list(self._late_keys), 8)
        return [
            *self.text.notes,
            f"Keys that first come late in {self.name} were not read: {keys}.",
        ]

    def _parse(self) -> Iterator[pl.DataFrame]:
        first_line = 1
        for chunk in self.text.chunks():
            if not chunk.isspace():
                try:
                    table = pl.read_ndjson(chunk.encode(), infer_schema_length=None)
                except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
                    self._refuse_faulty_line(chunk, first_line)
                    raise
                while nested := [column.name for column in table if _is_object(column)]:
                    table = table.unnest(nested, separator=".")
                yield table
            first_line += chunk.count("\n")

    def _refuse_faulty_line(self, chunk: str, first_line: int) -> None:
        """Polars does not say which line it could not read."""
        for number, line in enumerate(chunk.split("\n"), first_line):
            try:
                # `int` refuses NaN and Infinity, which Python writes but JSON does not have.
                is_object = isinstance(json.loads(line.strip() or "{}", parse_constant=int), dict)
            except ValueError:
                is_object = False
            if not is_object:
                raise InputError(
                    f"Line {number} of {self.name} is not one whole JSON object: {line[:60]!r}. "
                    "Mend or remove it. Each line must hold one object, with no list round them, "
                    "and null in place of NaN."
                ) from None


def _is_object(column: pl.Series) -> bool:
    return isinstance(column.dtype, pl.Struct) and not is_spark_vector(column.dtype)
