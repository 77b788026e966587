"""JSON Lines: an object on each line. A nested object's keys are columns called `outer.inner`."""

import json
import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from torchsan.common.errors import InputError
from torchsan.common.text import some
from torchsan.data.reading.decoding import Text
from torchsan.data.reading.source import Source

CHUNK_CHARACTERS = 1 << 24
UNPARSED = pl.exceptions.PolarsError, pl.exceptions.PanicException


def holds_json(text: Text) -> bool:
    with text.open() as file:
        return re.match(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', file.read(4096)) is not None


class JsonLines(Source):
    """The columns are the keys of the first chunk. A key that a line lacks is an empty cell."""

    keys = ("encoding",)

    def __init__(self, text: Text) -> None:
        self.name, self.text = text.path.name, text
        self.chunks = self._chunks()
        self.head = next(self.chunks)
        self.columns, self.late = self.head.columns, dict[str, None]()

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        yield self.head
        for chunk in self.chunks:
            self.late |= dict.fromkeys(x for x in chunk.columns if x not in self.columns)
            yield chunk.with_columns(pl.lit(None).alias(x) for x in columns if x not in chunk)

    def vet(self, used: pl.DataFrame) -> None:
        self.text.vet_cells(used.select(pl.col(pl.String)))

    def notes(self) -> list[str]:
        late = f"Keys that first come late in {self.name} were not read: {some([*self.late], 8)}."
        return self.text.notes() + [late] * bool(self.late)

    def _chunks(self) -> Iterator[pl.DataFrame]:
        before = 0
        with self.text.open() as file:
            while chunk := file.read(CHUNK_CHARACTERS):
                lines = self.text.mend(chunk + self.text.line(file)).removesuffix("\n").split("\n")
                if any(map(str.strip, lines)):
                    yield self._parse(lines, before)
                before += len(lines)

    def _parse(self, lines: list[str], before: int) -> pl.DataFrame:
        """Try Polars, for speed. Python's parser also accepts NaN, and can name a faulty line."""
        filled = [line for line in lines if line.strip()]
        try:
            table = _table(filled)
            if len(table) == len(filled) and all(x.lstrip().startswith("{") for x in filled):
                return table
        except UNPARSED:
            pass
        numbered = enumerate(lines, before + 1)
        return _table([json.dumps(self._object(x, n)) for n, x in numbered if x.strip()])

    def _object(self, line: str, number: int) -> dict[str, Any]:
        try:
            if isinstance(found := json.loads(line, parse_constant=_constant), dict):
                return found
        except ValueError:
            pass
        raise InputError(
            f"Line {number} of {self.name} is not one whole JSON object: {line[:60]!r}. Mend or "
            "remove it. Each line must hold one object, with no list round them."
        )


def _constant(word: str) -> str | None:
    return None if word == "NaN" else word


def _table(lines: list[str]) -> pl.DataFrame:
    table = pl.read_ndjson("\n".join(lines).encode(), infer_schema_length=None)
    return pl.DataFrame([leaf for column in table for leaf in _leaves(column)])


def _leaves(column: pl.Series) -> Iterator[pl.Series]:
    if column.dtype != pl.Struct:
        yield column
        return
    for inner in column.struct.unnest():
        yield from _leaves(inner.alias(f"{column.name}.{inner.name}"))
