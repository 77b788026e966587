"""SPSS, Stata and SAS files, with their value labels and declared missing values."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from torchsan.common.errors import InputError, need
from torchsan.common.text import some
from torchsan.data.holding.labels import label_text, text_labels
from torchsan.data.holding.spec import TableSpec
from torchsan.data.reading.formats import in_batches
from torchsan.data.reading.source import Source, damaged, parsing

# Keyed by the suffix of pyreadstat's function, as in `read_sav`.
PROGRAMS = {"sav": "SPSS", "por": "SPSS", "dta": "Stata", "sas7bdat": "SAS", "xport": "SAS"}
SIGNATURES = {
    "sav": rb"\$FL[23]",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
XPORT_RECORD = 80  # bytes


def survey_kind(path: Path, magic: bytes) -> str | None:
    found = (kind for kind, signature in SIGNATURES.items() if re.match(signature, magic))
    return next(found, "por" if path.suffix.lower() == ".por" else None)


class Survey(Source):
    """Batches hold the codes. A variable is a category if each value in it has a label."""

    keys = ("encoding", "value_labels")

    def __init__(self, path: Path, kind: str, spec: TableSpec) -> None:
        self.name, self.path, self.kind = path.name, path, kind
        self.library = need("pyreadstat", f"The {PROGRAMS[kind]} file {path.name}")
        self.options = {"encoding": spec.encoding} if spec.encoding and kind != "por" else {}
        self.description = f"a file of {PROGRAMS[kind]}"
        if kind == "xport" and path.stat().st_size % XPORT_RECORD:  # it holds no count of its rows
            raise damaged(self.name, self.description, "its last record is incomplete")
        about = self._read(kind, path, metadataonly=True)[1]
        self.columns, self.remarks = list(about.column_names), list[str]()
        self.labels = self._value_labels(about) if spec.value_labels else {}

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        table = self._read(self.kind, self.path, usecols=columns)[0]
        table = pl.DataFrame([_plain(column) for column in table])
        found = {
            name: set(text_labels(table[name].drop_nulls().unique()).drop_nulls())
            for name in columns
            if name in self.labels
        }
        self.categories = frozenset(
            x for x, codes in found.items() if codes <= self.labels[x].keys()
        )
        self.remarks += self._codes_among_numbers(found)
        return in_batches(table)

    def is_partly_labelled(self, column: str) -> bool:
        return column in self.labels and column not in self.categories

    def spelt(self, column: pl.Series) -> pl.Series:
        labels = self.labels.get(column.name)
        return column if not labels else text_labels(column).replace(labels).alias(column.name)

    def notes(self) -> list[str]:
        if not self.categories:
            return self.remarks
        return [
            f"Every value has a label in {some(sorted(self.categories), 8)}. Such a variable is a "
            "category if you name it in data.features; data.value_labels=false keeps its codes.",
            *self.remarks,
        ]

    def _codes_among_numbers(self, found: dict[str, set[str]]) -> list[str]:
        mixed = [
            f"{name!r} ({some([f'{x}: {self.labels[name][x]}' for x in labelled], 3)})"
            for name, codes in found.items()
            if name not in self.categories
            and (labelled := sorted(codes & self.labels[name].keys()))
        ]
        note = (
            f"Only some values have labels in {some(mixed, 5)}, so as features they are numbers. "
            "List any that mean no answer in data.missing_codes."
        )
        return [note] * bool(mixed)

    def _read(self, kind: str, path: Path, **options: Any) -> tuple[pl.DataFrame, Any]:
        """pyreadstat empties the cells whose values are declared missing."""
        read = getattr(self.library, f"read_{kind}")
        with parsing(path.name, self.description):
            try:
                return read(str(path.absolute()), output_format="polars", **self.options, **options)
            except (UnicodeError, self.library.ReadstatError) as error:
                if not re.search("encoding|character set|decode", str(error)):
                    raise
                raise InputError(
                    f"The text in {path.name} cannot be decoded ({error}). Name its code page, "
                    "such as data.encoding=cp1252. If none works, export the file again."
                ) from None

    def _value_labels(self, about: Any) -> dict[str, dict[str, str]]:
        """Each variable's value labels. SAS keeps them in a catalogue file beside the data."""
        labels = about.variable_value_labels
        beside = self.path.with_suffix(".sas7bcat"), self.path.with_name("formats.sas7bcat")
        if self.kind == "sas7bdat" and (catalogue := next(filter(Path.is_file, beside), None)):
            formats = self._read("sas7bcat", catalogue)[1].value_labels
            labels = {
                name: formats.get(key.rstrip("0123456789."))  # without the format's width
                for name, key in about.variable_to_label.items()
            }
            self.remarks.append(f"The value labels are those of {catalogue.name}.")
        return {name: _distinct(own) for name, own in labels.items() if own}


def _distinct(labels: dict[Any, str]) -> dict[str, str]:
    """Labels keyed by code. A shared label gets its code added: two schools may have one name."""
    texts = {label_text(code): str(label).strip() for code, label in labels.items()}
    uses = Counter(texts.values())
    return {
        code: text + f" ({code})" * (uses[text] > 1)
        for code, text in texts.items()
        if code is not None and text
    }


def _plain(column: pl.Series) -> pl.Series:
    """Whole numbers as integers, since these programs store them as floats."""
    if not column.dtype.is_float():
        return column
    column = column.fill_nan(None)
    whole = ((column == column.round()) & (column.abs() < 2**53)).all()
    return column.cast(pl.Int64) if whole else column
