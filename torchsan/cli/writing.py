"""The result files of a run folder."""

import json
import re
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow.parquet

from torchsan.common.files import atomic
from torchsan.common.workers import ahead

# Text that has apostrophes already gets one more, so that no two texts are written alike.
FORMULA_START = r"^'*\s*[=+\-@]"
NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def write_table(blocks: pl.DataFrame | Iterable[pl.DataFrame], path: Path) -> Path:
    """CSV or Parquet by the path's suffix, a block at a time."""
    remaining = iter([blocks] if isinstance(blocks, pl.DataFrame) else blocks)
    first = next(remaining)
    # An open file, since Arrow would take a path such as `a:b` for an address.
    with atomic(path) as scratch, scratch.open("wb") as file:
        if path.suffix == ".parquet":
            schema, repeating = first.to_arrow().schema, [x.name for x in first if _repeats(x)]
            with pyarrow.parquet.ParquetWriter(file, schema, use_dictionary=repeating) as writer:
                for table in ahead(block.to_arrow() for block in chain([first], remaining)):
                    writer.write_table(table)
        else:
            for number, block in enumerate(ahead(map(defuse, chain([first], remaining)))):
                block.write_csv(file, include_header=number == 0)
    return path


def _repeats(column: pl.Series) -> bool:
    """Whether a dictionary would pay. Arrow would otherwise begin one in every block, in vain."""
    head = column.head(1 << 16)
    return head.dtype.is_nested() or 2 * head.n_unique() <= len(head)


def defuse(table: pl.DataFrame) -> pl.DataFrame:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def safe(column: pl.Series) -> pl.Series:
        if column.dtype.is_nested():
            column = pl.Series(column.name, [json.dumps(x, default=str) for x in column.to_list()])
        if column.dtype == pl.Binary:
            column = column.bin.encode("hex")
        if column.dtype.is_numeric():
            return column
        text = column.dt.to_string() if column.dtype == pl.Duration else column.cast(pl.String)
        risky = text.str.contains(FORMULA_START)
        return (
            ("'" + text).zip_with(risky & ~text.str.contains(NUMBER), text) if risky.any() else text
        )

    def header(name: str) -> str:
        return f"'{name}" if re.match(FORMULA_START, name) and not re.match(NUMBER, name) else name

    return pl.DataFrame([safe(column).alias(header(column.name)) for column in table])


def undefuse(table: pl.LazyFrame) -> pl.LazyFrame:
    """A table from one of our CSV files, with its text as it was before `defuse`."""
    marked = f"^'({FORMULA_START[1:]})"
    table = table.with_columns(pl.col(pl.String).str.replace(marked, "$1"))
    return table.rename(lambda name: re.sub(marked, r"\1", name))


def write_json(values: dict[str, Any], path: Path) -> None:
    with atomic(path) as scratch:
        scratch.write_text(
            json.dumps(values, indent=2, ensure_ascii=False) + "\n", "utf-8", "backslashreplace"
        )
