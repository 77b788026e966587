"""R's data frames, in .rds and .rda files. rdata parses them; whatever lies beside is ignored."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from torchsan.common.errors import InputError, need, suggest
from torchsan.common.text import some
from torchsan.data.holding.spec import TableSpec
from torchsan.data.reading.columns import matches, unique_names
from torchsan.data.reading.decoding import decompressed
from torchsan.data.reading.formats import in_batches
from torchsan.data.reading.limits import read_whole
from torchsan.data.reading.source import parsing
from torchsan.data.reading.surveys import Labelled, distinct_labels, plain

# The first bytes, after decompression, of a workspace or of one object in binary or as text.
R_SIGNATURE = rb"RD[ABX][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n"
KIND = "a file of R"
ROW_NAMES = "row.names"
EXPORT = (
    "In R, save a data frame with saveRDS. Write a SingleCellExperiment with "
    "zellkonverter::writeH5AD, and a Seurat object likewise after as.SingleCellExperiment."
)
SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
LAST_SECOND = 253e9  # of the year 9999


class RFrame(Labelled):
    """Factors are categories, and haven's labelled columns are as they were in SPSS or Stata."""

    keys = ("sheet", "value_labels")

    def __init__(self, path: Path, spec: TableSpec, wanted: Sequence[str]) -> None:
        self.name, self.labels, self.remarks = path.name, {}, []
        rdata = need("rdata", f"The R file {path.name}")
        with parsing(path.name, KIND):
            content = read_whole(path, decompressed)
            parsed = rdata.parser.parse_data(
                content, extension=".rda" if content[:2] == b"RD" else ".rds"
            )
            self.encoding = parsed.extra.encoding or "utf-8"
            frames = dict(self._data_frames(parsed.object, path.name))
        frame, self.with_labels = self._chosen(frames, spec.sheet, wanted), spec.value_labels
        with parsing(path.name, KIND):
            columns = list(self._columns(frame))
        self.columns = unique_names([column.name for column in columns])
        self.table = pl.DataFrame(map(pl.Series.alias, columns, self.columns))

    def candidates(self) -> list[str]:
        return [name for name in self.columns if name != ROW_NAMES]

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        self.find_categories(table := self.table[columns])
        return in_batches(table)

    def _data_frames(
        self, thing: Any, name: str, inside: bool = False
    ) -> Iterator[tuple[str, Any]]:
        """The thing itself, or those in a workspace or a plain list."""
        classes = self._vector(_attributes(thing).get("class"))
        if "data.frame" in classes:
            yield name, thing
        elif not (classes or inside):
            parts = _pairs(thing).items() if thing.info.type.name == "LIST" else self._items(thing)
            for key, part in parts:
                yield from self._data_frames(part, key, inside=True)

    def _chosen(self, frames: dict[str, Any], name: str | None, wanted: Sequence[str]) -> Any:
        """The named data frame, or else the only one that fits."""
        if not frames:
            raise InputError(f"{self.name} holds no data frame. {EXPORT}")
        if name is not None and name not in frames and self.name not in frames:
            hint = suggest(name, frames)
            raise InputError(f"{self.name} has no data frame {name!r} (data.sheet). {hint}")
        hits = {
            key: sum(bool(matches(x, [own for own, _ in self._items(frame)])) for x in wanted)
            for key, frame in frames.items()
        }
        fitting = [name] if name in frames else [x for x in frames if hits[x] == max(hits.values())]
        if len(fitting) > 1:
            raise InputError(
                f"{self.name} has several data frames. Name one with data.sheet: {fitting}."
            )
        return frames[fitting[0]]

    def _columns(self, frame: Any) -> Iterator[pl.Series]:
        rows, odd = _attributes(frame).get(ROW_NAMES), []
        if rows is not None and rows.info.type.name == "STR":
            yield pl.Series(ROW_NAMES, self._vector(rows), pl.String)
        for name, stored in self._items(frame):
            attributes = _attributes(stored)
            shape = self._vector(attributes.get("dim"))
            if stored.info.type.name not in ("LGL", "INT", "REAL", "STR") or len(shape) > 2:
                odd.append(name)
                continue
            column = self._meant(name, _series(stored, self._vector), attributes)
            if len(shape) < 2 or shape[1] == 1:  # such as what `scale` returns
                yield column.alias(name)
                continue
            for i in range(shape[1]):
                yield column.slice(i * shape[0], shape[0]).alias(f"{name}.{i + 1}")
        if odd:
            self.remarks.append(f"Columns of lists and the like are not read: {some(odd, 8)}.")

    def _meant(self, name: str, column: pl.Series, attributes: Mapping[str, Any]) -> pl.Series:
        """A column's values, by its class. Any other class, such as `ts`, changes none of them."""
        classes, own = self._vector(attributes.get("class")), self._vector
        if "factor" in classes:
            self.categories |= {name}
            return pl.Series([None, *own(attributes["levels"])], dtype=pl.String)[
                column.fill_null(0)
            ]
        if "integer64" in classes:  # the package bit64 keeps them in the bytes of doubles
            return pl.Series(column.to_numpy().view(np.int64)).replace(-(2**63), None)
        if column.dtype.is_float():
            column = column.fill_nan(None)
        if "difftime" in classes:
            return plain(column * float(SECONDS[own(attributes["units"])[0]]))
        if "Date" in classes or "POSIXct" in classes:
            seconds = column * (86_400.0 if "Date" in classes else 1.0)
            seconds = seconds.set((seconds.abs() > LAST_SECOND).fill_null(False), None)
            return (seconds * 1e6).round().cast(pl.Int64).cast(pl.Datetime("us"))
        if "labels" not in attributes and not any(x.startswith("haven") for x in classes):
            return column
        missing = column.is_in(
            pl.Series(own(attributes.get("na_values"))).cast(column.dtype).implode()
        )
        if limits := own(attributes.get("na_range")):
            missing |= column.is_between(*limits)
        if self.with_labels and (codes := attributes.get("labels")) is not None:
            texts = own(_attributes(codes).get("names"))
            self.labels[name] = distinct_labels(dict(zip(own(codes), texts, strict=False)))
        return plain(column.set(missing.fill_null(False), None))

    def _items(self, thing: Any) -> list[tuple[str, Any]]:
        """A list's names and parts. A name may come twice."""
        names = self._vector(_attributes(thing).get("names"))
        parts = map(_resolved, thing.value if thing.info.type.name == "VEC" else ())
        return [(name or "", part) for name, part in zip(names, parts, strict=False)]

    def _vector(self, thing: Any) -> list[Any]:
        if thing is None or thing.info.type.name not in ("LGL", "INT", "REAL", "STR"):
            return []
        if thing.info.type.name != "STR":
            return np.ma.asarray(thing.value).tolist()
        from rdata.conversion import convert_char

        cells = (convert_char(_resolved(x), default_encoding=self.encoding) for x in thing.value)
        return [x.decode("latin-1") if isinstance(x, bytes) else x for x in cells]


def _series(stored: Any, as_list: Any) -> pl.Series:
    if stored.info.type.name == "STR":
        return pl.Series(as_list(stored), dtype=pl.String)
    empty = pl.Series(np.ma.getmaskarray(stored.value))
    return pl.Series(np.array(np.ma.getdata(stored.value))).set(empty, None)


def _resolved(thing: Any) -> Any:
    return thing.referenced_object if thing.info.type.name == "REF" else thing


def _pairs(chain: Any) -> dict[str, Any]:
    """The named entries of one of R's linked lists."""
    found = {}
    while chain is not None and chain.info.type.name == "LIST":
        if chain.tag is not None:
            found[_resolved(chain.tag).value.value.decode(errors="replace")] = _resolved(
                chain.value[0]
            )
        chain = chain.value[1]
    return found


def _attributes(thing: Any) -> dict[str, Any]:
    return _pairs(thing.attributes)
