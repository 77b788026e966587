"""R's data frames, in .rds and .rda files. rdata parses them; whatever lies beside is ignored."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from torchsan.common.errors import InputError, require_module, suggest
from torchsan.common.text import first_few
from torchsan.data.holding.spec import TableSpec
from torchsan.data.reading.cells import integers_if_whole
from torchsan.data.reading.columns import matches, unique_names
from torchsan.data.reading.decoding import decompressed
from torchsan.data.reading.frames import in_batches
from torchsan.data.reading.limits import BLOCK_BYTES, check_unpacked_size
from torchsan.data.reading.source import parsing
from torchsan.data.reading.surveys import Labelled, distinct_labels

# The first bytes, after decompression, of a workspace or of one object in binary or as text.
R_SIGNATURE = rb"RD[ABX][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n"
KIND = "a file of R"
ROW_NAMES = "row.names"
EXPORT_HINT = (
    "In R, save a data frame with saveRDS. Write a SingleCellExperiment with "
    "zellkonverter::writeH5AD, and a Seurat object likewise after as.SingleCellExperiment."
)
SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
VECTOR_TYPES = ("LGL", "INT", "REAL", "STR")
LAST_SECOND = 253e9  # of the year 9999


class RFrame(Labelled):
    """Factors are categories, and haven's labelled columns are as they were in SPSS or Stata."""

    keys = ("sheet", "value_labels")

    def __init__(self, path: Path, spec: TableSpec, wanted: Sequence[str]) -> None:
        self.name = path.name
        self.labels = {}
        self.remarks = []
        rdata = require_module("rdata", f"The R file {path.name}")
        with parsing(path.name, KIND):
            content = _unpacked(path)
            parsed = rdata.parser.parse_data(
                content, extension=".rda" if content[:2] == b"RD" else ".rds"
            )
            self.encoding = parsed.extra.encoding or "utf-8"
            frames = dict(self._data_frames(parsed.object, path.name))
        frame = self._choose_frame(frames, spec.sheet, wanted)
        self.with_labels = spec.value_labels
        with parsing(path.name, KIND):
            columns = list(self._columns(frame))
        self.columns = unique_names([column.name for column in columns])
        self.table = pl.DataFrame(map(pl.Series.alias, columns, self.columns))

    def candidates(self) -> list[str]:
        return [name for name in self.columns if name != ROW_NAMES]

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        table = self.table[columns]
        self.find_categories(table)
        return in_batches(table)

    def _data_frames(
        self, node: Any, name: str, is_nested: bool = False
    ) -> Iterator[tuple[str, Any]]:
        """The object itself, or those in a workspace or a plain list."""
        classes = self._vector(_attributes(node).get("class"))
        if "data.frame" in classes:
            yield name, node
        elif not (classes or is_nested):
            parts = _pairs(node).items() if node.info.type.name == "LIST" else self._items(node)
            for key, part in parts:
                yield from self._data_frames(part, key, is_nested=True)

    def _choose_frame(self, frames: dict[str, Any], name: str | None, wanted: Sequence[str]) -> Any:
        """The named data frame, or else the only one that fits."""
        if not frames:
            raise InputError(f"{self.name} holds no data frame. {EXPORT_HINT}")
        if name is not None and name not in frames and self.name not in frames:
            hint = suggest(name, frames)
            raise InputError(f"{self.name} has no data frame {name!r} (data.sheet). {hint}")
        hits = {}
        for key, frame in frames.items():
            columns = [column for column, _ in self._items(frame)]
            hits[key] = sum(bool(matches(column, columns)) for column in wanted)
        fitting = [name] if name in frames else [x for x in frames if hits[x] == max(hits.values())]
        if len(fitting) > 1:
            raise InputError(
                f"{self.name} has several data frames. Name one with data.sheet: {fitting}."
            )
        return frames[fitting[0]]

    def _columns(self, frame: Any) -> Iterator[pl.Series]:
        rows = _attributes(frame).get(ROW_NAMES)
        unread = []
        if rows is not None and rows.info.type.name == "STR":
            yield pl.Series(ROW_NAMES, self._vector(rows), pl.String)
        for name, stored in self._items(frame):
            attributes = _attributes(stored)
            shape = self._vector(attributes.get("dim"))
            if stored.info.type.name not in VECTOR_TYPES or len(shape) > 2:
                unread.append(name)
                continue
            column = self._by_class(name, _series(stored, self._vector), attributes)
            if len(shape) < 2 or shape[1] == 1:  # such as what `scale` returns
                yield column.alias(name)
                continue
            for i in range(shape[1]):
                yield column.slice(i * shape[0], shape[0]).alias(f"{name}.{i + 1}")
        if unread:
            self.remarks.append(
                f"Columns of lists and the like are not read: {first_few(unread, 8)}."
            )

    def _by_class(self, name: str, column: pl.Series, attributes: Mapping[str, Any]) -> pl.Series:
        """A column's values, by its class. Any other class, such as `ts`, changes none of them."""

        def attribute(key: str) -> list[Any]:
            return self._vector(attributes.get(key))

        classes = attribute("class")
        if "factor" in classes:
            self.categories |= {name}
            levels = pl.Series([None, *attribute("levels")], dtype=pl.String)
            return levels[column.fill_null(0)]
        if "integer64" in classes:  # the package bit64 keeps them in the bytes of doubles
            return pl.Series(column.to_numpy().view(np.int64)).replace(-(2**63), None)
        if column.dtype.is_float():
            column = column.fill_nan(None)
        if "difftime" in classes:
            return integers_if_whole(column * float(SECONDS[attribute("units")[0]]))
        if "Date" in classes or "POSIXct" in classes:
            seconds = column * (86_400.0 if "Date" in classes else 1.0)
            seconds = seconds.set((seconds.abs() > LAST_SECOND).fill_null(False), None)
            return (seconds * 1e6).round().cast(pl.Int64).cast(pl.Datetime("us"))
        if "labels" not in attributes and not any(x.startswith("haven") for x in classes):
            return column
        missing = column.is_in(pl.Series(attribute("na_values")).cast(column.dtype).implode())
        if limits := attribute("na_range"):
            missing |= column.is_between(*limits)
        if self.with_labels and "labels" in attributes:
            texts = self._vector(_attributes(attributes["labels"]).get("names"))
            self.labels[name] = distinct_labels(dict(zip(attribute("labels"), texts, strict=False)))
        return integers_if_whole(column.set(missing.fill_null(False), None))

    def _items(self, node: Any) -> list[tuple[str, Any]]:
        """A list's names and parts. A name may come twice."""
        names = self._vector(_attributes(node).get("names"))
        parts = map(_resolved, node.value if node.info.type.name == "VEC" else ())
        return [(name or "", part) for name, part in zip(names, parts, strict=False)]

    def _vector(self, node: Any) -> list[Any]:
        if node is None or node.info.type.name not in VECTOR_TYPES:
            return []
        if node.info.type.name != "STR":
            return np.ma.asarray(node.value).tolist()
        from rdata.conversion import convert_char

        cells = (convert_char(_resolved(x), default_encoding=self.encoding) for x in node.value)
        return [x.decode("latin-1") if isinstance(x, bytes) else x for x in cells]


def _unpacked(path: Path) -> bytes:
    """It is measured first, so that one that is too large takes no memory."""
    size = 0
    with decompressed(path) as file:
        while block := file.read(BLOCK_BYTES):
            size += len(block)
            check_unpacked_size(size, path.name)
    with decompressed(path) as file:
        return file.read()


def _series(stored: Any, as_list: Any) -> pl.Series:
    if stored.info.type.name == "STR":
        return pl.Series(as_list(stored), dtype=pl.String)
    empty = pl.Series(np.ma.getmaskarray(stored.value))
    return pl.Series(np.array(np.ma.getdata(stored.value))).set(empty, None)


def _resolved(node: Any) -> Any:
    return node.referenced_object if node.info.type.name == "REF" else node


def _pairs(chain: Any) -> dict[str, Any]:
    """The named entries of one of R's linked lists."""
    entries = {}
    while chain is not None and chain.info.type.name == "LIST":
        if chain.tag is not None:
            name = _resolved(chain.tag).value.value.decode(errors="replace")
            entries[name] = _resolved(chain.value[0])
        chain = chain.value[1]
    return entries


def _attributes(node: Any) -> dict[str, Any]:
    return _pairs(node.attributes)
