"""Which reader a path or an object needs."""

import re
import zipfile
from pathlib import Path
from typing import Any

import pyarrow as pa

from torchsan.data.holding.spec import TableSpec
from torchsan.data.reading.annotated import from_h5ad, from_object, is_anndata
from torchsan.data.reading.decoding import Text, decompressed
from torchsan.data.reading.delimited import Delimited
from torchsan.data.reading.fcs import FCS
from torchsan.data.reading.formats import (
    Arrow,
    ArrowTable,
    Frame,
    PandasFrame,
    Parquet,
    read_workbook,
)
from torchsan.data.reading.json_lines import JsonLines, holds_json
from torchsan.data.reading.r_files import R_SIGNATURE, read_r
from torchsan.data.reading.source import Source
from torchsan.data.reading.surveys import Survey, survey_kind


def open_frame(frame: Any, spec: TableSpec) -> Source:
    if is_anndata(frame):
        return from_object(frame, spec.matrix)
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return ArrowTable(frame)
    return PandasFrame(frame) if hasattr(frame, "iloc") else Frame(frame)


def open_file(path: Path, spec: TableSpec) -> Source:
    """Formats are told by their first bytes, since names mislead."""
    with path.open("rb") as file:
        magic = file.read(32)
    wanted = [*(spec.group or ()), *(spec.features or ()), *spec.keep]
    if magic.startswith(b"PAR1"):
        return Parquet(path)
    if magic.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        return Arrow(path, stream=not magic.startswith(b"ARROW1"))
    if re.match(rb"FCS\d\.\d  ", magic):
        return FCS(path, spec.compensate)
    if magic.startswith(b"\x89HDF\r\n\x1a\n"):
        return from_h5ad(path, spec.matrix)
    if kind := survey_kind(path, magic):
        return Survey(path, kind, spec)
    if magic.startswith(b"\xd0\xcf\x11\xe0") or _is_workbook(path, magic):
        return read_workbook(path, spec.sheet, wanted)
    with decompressed(path) as file:
        if re.match(R_SIGNATURE, file.read(32)):
            return read_r(path, spec.sheet, wanted)
    if holds_json(text := Text(path, spec.encoding, spec.code_page)):
        return JsonLines(text)
    return Delimited(path, spec, wanted)


def _is_workbook(path: Path, magic: bytes) -> bool:
    if not magic.startswith(b"PK\x03\x04"):
        return False
    with zipfile.ZipFile(path) as archive:
        return bool({"[Content_Types].xml", "content.xml"} & set(archive.namelist()))
