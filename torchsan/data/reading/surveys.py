"""SPSS, Stata and SAS files, with their value labels and declared missing values."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from torchsan.common.errors import InputError, require_module
from torchsan.common.text import first_few
from torchsan.data.holding.labels import label_text, text_labels
from torchsan.data.holding.spec import TableSpec
from torchsan.data.reading.cells import integers_if_whole
from torchsan.data.reading.frames import in_batches
from torchsan.data.reading.roles import WEIGHT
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
    kinds = (kind for kind, signature in SIGNATURES.items() if re.match(signature, magic))
    return next(kinds, "por" if path.suffix.lower() == ".por" else None)


class Labelled(Source):
    """A table with value labels. A variable is a category if each value in it has one."""

    labels: dict[str, dict[str, str]]  # for each such variable, its labels by code
    remarks: list[str]

    def find_categories(self, table: pl.DataFrame) -> None:
        partly_labelled = []
        for name in [name for name in table.columns if name in self.labels]:
            labels = self.labels[name]
            codes = set(text_labels(table[name].drop_nulls().unique()).drop_nulls())
            if codes <= labels.keys():
                self.categories |= {name}
            elif name not in self.categories and codes & labels.keys():
                labelled = [f"{code}: {labels[code]}" for code in sorted(codes & labels.keys())]
                partly_labelled.append(f"{name!r} ({first_few(labelled, 3)})")
        if partly_labelled:
            self.remarks.append(
                f"Only some values have labels in {first_few(partly_labelled, 5)}, so as features "
                "they are numbers. List any that mean no answer in data.missing_codes."
            )

    def is_partly_labelled(self, column: str) -> bool:
        return column in self.labels and column not in self.categories

    def spelt(self, column: pl.Series) -> pl.Series:
        labels = self.labels.get(column.name)
        return column if not labels else text_labels(column).replace(labels).alias(column.name)

    def notes(self) -> list[str]:
        labelled = sorted(self.categories & self.labels.keys())
        note = (
            f"Every value has a label in {first_few(labelled, 8)}, so as features they are "
            "categories. data.value_labels=false keeps their codes."
        )
        return [note, *self.remarks] if labelled else self.remarks


class Survey(Labelled):
    """Batches hold the codes."""

    keys = ("encoding", "value_labels")

    def __init__(self, path: Path, kind: str, spec: TableSpec) -> None:
        self.name = path.name
        self.path = path
        self.kind = kind
        self.library = require_module("pyreadstat", f"The {PROGRAMS[kind]} file {path.name}")
        self.options = {"encoding": spec.encoding} if spec.encoding and kind != "por" else {}
        self.description = f"a file of {PROGRAMS[kind]}"
        if kind == "xport" and path.stat().st_size % XPORT_RECORD:  # it holds no count of its rows
            raise damaged(self.name, self.description, "its last record is incomplete")
        metadata = self._read(kind, path, metadataonly=True)[1]
        self.columns = list(metadata.column_names)
        self.remarks = list[str]()
        self.labels = self._value_labels(metadata) if spec.value_labels else {}
        self.variable_labels = metadata.column_names_to_labels
        self.durations = set[str]()
        self.weight = _declared_weight(path, metadata) if kind == "sav" else None

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        table = self._read(self.kind, self.path, usecols=columns)[0]
        # pyreadstat takes a duration for a time of day, which wraps round after 24 hours.
        if times := [column.name for column in table if column.dtype == pl.Time]:
            raw = self._read(self.kind, self.path, usecols=times, disable_datetime_conversion=True)
            table = table.with_columns(raw[0] / (1000 if self.kind == "dta" else 1))
            self.durations |= set(times)
        table = pl.DataFrame([integers_if_whole(column) for column in table])
        self.find_categories(table)
        return in_batches(table)

    def candidates(self) -> list[str]:
        return [name for name in self.columns if name not in self.durations]

    def role(self, column: str) -> str | None:
        return WEIGHT if column == self.weight else None

    def other_name(self, column: str) -> str:
        return self.variable_labels.get(column) or column

    def spelt(self, column: pl.Series) -> pl.Series:
        if column.name not in self.durations:
            return super().spelt(column)
        return column.map_elements(_clock_text, pl.String)

    def for_results(self, column: pl.Series) -> pl.Series:
        return self.spelt(column) if column.name in self.durations else super().for_results(column)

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

    def _value_labels(self, metadata: Any) -> dict[str, dict[str, str]]:
        """Each variable's value labels. SAS keeps them in a catalogue file beside the data."""
        labels = metadata.variable_value_labels
        beside = self.path.with_suffix(".sas7bcat"), self.path.with_name("formats.sas7bcat")
        catalogue = next(filter(Path.is_file, beside), None)
        if self.kind == "sas7bdat" and catalogue:
            formats = self._read("sas7bcat", catalogue)[1].value_labels
            labels = {
                name: formats.get(key.rstrip("0123456789."))  # without the format's width
                for name, key in metadata.variable_to_label.items()
            }
            self.remarks.append(f"The value labels are those of {catalogue.name}.")
        return {name: distinct_labels(by_code) for name, by_code in labels.items() if by_code}


def _declared_weight(path: Path, metadata: Any) -> str | None:
    """The header counts variables from 1, in slots of eight bytes."""
    with path.open("rb") as file:
        header = file.read(80)
    slot = int.from_bytes(header[76:], "little" if header[64] else "big")
    for name in metadata.column_names:
        if slot == 1:
            return name
        slot -= math.ceil(metadata.variable_storage_width[name] / 8)
    return None


def _clock_text(seconds: float) -> str:
    minutes, rest = divmod(abs(seconds), 60)
    text = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{rest:09.6f}".removesuffix(".000000")
    return f"-{text}" if seconds < 0 else text


def distinct_labels(labels: dict[Any, str]) -> dict[str, str]:
    """Labels keyed by code. A shared label gets its code added: two schools may have one name."""
    texts = {label_text(code): str(label).strip() for code, label in labels.items()}
    uses = Counter(texts.values())
    return {
        code: f"{text} ({code})" if uses[text] > 1 else text
        for code, text in texts.items()
        if code is not None and text
    }
