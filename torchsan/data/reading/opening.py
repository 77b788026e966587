"""Finding the files that a path names, and opening each in the format that it has."""

import glob
import importlib.util
import os
import re
import zipfile
from collections import defaultdict
from functools import partial
from pathlib import Path, PurePath
from typing import Any

import pyarrow as pa

from torchsan.common.errors import InputError, suggest
from torchsan.common.files import user_path
from torchsan.data.holding.spec import PACKAGE_PREFIX, TableSpec
from torchsan.data.reading.annotated import from_h5ad, from_object, is_anndata
from torchsan.data.reading.decoding import Text, decompressed
from torchsan.data.reading.delimited import Delimited
from torchsan.data.reading.fcs import FCS, well_names
from torchsan.data.reading.fcs_segments import SIGNATURE, data_sets, is_fcs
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
from torchsan.data.reading.source import FORMATS, Input, Source
from torchsan.data.reading.surveys import Survey, survey_kind

PACKED = r"(\.gz|\.bz2|\.xz|\.zip)?"
TABLE_NAME = re.compile(rf"(?i)[^._~].*\.(parquet|pq|arrow|feather|ipc|xlsx|(csv|tsv){PACKED})")
FCS_NAME = re.compile(r"(?i)[^._~].*\.fcs")
OTHER_NAME = re.compile(
    rf"(?i)[^._~].*\.((jsonl|ndjson){PACKED}|h5ad|z?sav|por|dta|sas7bdat|xpt|rds|rda|rdata)"
)


def locate(path: str) -> str:
    """`package:NAME/FILE` is a file inside an installed package, which is not imported."""
    if not path.startswith(PACKAGE_PREFIX):
        return path
    package, _, inner = path.removeprefix(PACKAGE_PREFIX).partition("/")
    found = importlib.util.find_spec(package) if package.isidentifier() else None
    if found is None or not found.submodule_search_locations:
        raise InputError(f"This data comes with the package {package}: pip install {package}")
    return str(Path(found.submodule_search_locations[0]) / inner)


def list_files(path: str | Path, by_file: bool = False) -> list[Path]:
    """The file, the tables in the folder and below it, or the glob's matches, in natural order."""
    return select_files(path, by_file)[0]


def select_files(
    path: str | Path, by_file: bool, sample_sheet: str | None = None
) -> tuple[list[Path], list[Path]]:
    """The files to read, and the folder's other tables, which are skipped for their format."""
    root = user_path(locate(str(path)))
    if root.is_file():
        return [root], []
    found = _tables_in(root) if root.is_dir() else _matches(root)
    sheet = sample_sheet and Path(sample_sheet).resolve()
    files = [file for file in found if file.is_file() and (not sheet or file.resolve() != sheet)]
    files.sort(key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file)))
    if files and root.is_dir():
        # In a mixed folder, prefer FCS files if each file is a group, and plain tables otherwise.
        preferred = FCS_NAME if by_file else TABLE_NAME
        if chosen := [file for file in files if preferred.fullmatch(file.name)]:
            return chosen, [file for file in files if not preferred.fullmatch(file.name)]
    if files:
        return files, []
    if root.is_dir():
        raise InputError(f"The folder {path} holds no {FORMATS} file.")
    nearby = [file.name for file in root.parent.iterdir()] if root.parent.is_dir() else []
    hint = suggest(root.name, nearby) if nearby else "Check the folder's name."
    raise InputError(f"No file matches {path} (data.path), seen from {Path.cwd()}. {hint}")


def _tables_in(folder: Path) -> list[Path]:
    return [
        file
        for file in folder.rglob("*")
        if any(kind.fullmatch(file.name) for kind in (TABLE_NAME, FCS_NAME, OTHER_NAME))
        and not any(part[0] in "._" for part in file.relative_to(folder).parts)
        and not (file.parent / "store.json").exists()
    ]


def _matches(pattern: Path) -> list[Path]:
    """Expand a glob one path part at a time, taking the most literal reading that matches."""
    found = [Path(pattern.anchor)]
    parts = pattern.parts[bool(pattern.anchor) :]
    for place, part in enumerate(parts, 1):
        if part == "**" and place < len(parts):
            part += "/"  # only folders, and also none at all
        readings = glob.escape(part), part.replace("[", "[[]"), part
        found = next(filter(None, (_inside(found, reading) for reading in readings)), [])
    return list(dict.fromkeys(found))


def _inside(folders: list[Path], pattern: str) -> list[Path]:
    return [
        Path(name)
        for folder in folders
        for name in glob.glob(f"{glob.escape(str(folder))}/{pattern}", recursive=True)  # noqa: PTH207
    ]


def stem(file: PurePath) -> str:
    """The name without its format and compression: `a.1` for `a.1.csv.gz`."""
    name = re.sub(rf"(?i){PACKED}$", "", file.name)
    return (Path(name).stem if re.search(r"\.[A-Za-z]\w*$", name) else name).strip()


def group_labels(files: list[Path]) -> list[str]:
    """Each file's stem. Equal stems are told apart by their nearest folders, or their suffixes."""
    by_stem = defaultdict(list)
    for file in files:
        by_stem[stem(file)].append(file)
    labels = {}
    for short, alike in by_stem.items():
        folders = [file.absolute().parent.parts[1:] for file in alike]
        depth = 0
        while len({parts[::-1][:depth] for parts in folders}) < len(set(folders)):
            depth += 1
        for file, parts in zip(alike, folders, strict=True):
            name = short if folders.count(parts) == 1 else file.name
            labels[file] = "/".join([*parts[::-1][:depth][::-1], name])
    if len(set(labels.values())) < len(files):  # as for `a.csv.gz`, `a.csv.tsv` and `a.csv`
        labels = {file: str(file) for file in files}
    # A name's bytes need not be UTF-8.
    return [os.fsencode(labels[file]).decode(errors="backslashreplace") for file in files]


def inputs_of(files: list[Path], spec: TableSpec) -> list[Input]:
    """One for each file, or for each well of an FCS file that holds several."""
    labels: list[Any] = group_labels(files) if spec.layout == "files" else [None] * len(files)
    inputs = []
    for file, label in zip(files, labels, strict=True):
        if not is_fcs(file) or len(sets := data_sets(file)) == 1:
            inputs.append(Input(str(file), partial(open_file, file, spec), label))
            continue
        for events, well in zip(sets, well_names(sets), strict=True):
            opener = partial(FCS, events, spec.compensate)
            inputs.append(Input(str(file), opener, label and f"{label}/{well}"))
    return inputs


def mixes_compensation(files: list[Path]) -> bool:
    """Whether some FCS files have been compensated, and others have only their matrix."""
    opened = (FCS(data_sets(file)[0], False) for file in files if is_fcs(file))
    states = {(x.is_compensated, x.needs_compensation) for x in opened}
    return {(True, False), (False, True)} <= states


def open_frame(frame: Any, spec: TableSpec) -> Source:
    if is_anndata(frame):
        return from_object(frame, spec.matrix)
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return ArrowTable(frame)
    return PandasFrame(frame) if hasattr(frame, "iloc") else Frame(frame)


def open_file(path: Path, spec: TableSpec) -> Source:
    """The format is recognised from the first bytes, since file names can mislead."""
    with path.open("rb") as file:
        magic = file.read(32)
    wanted = [*(spec.group or ()), *(spec.features or ()), *spec.keep]
    if magic.startswith(b"PAR1"):
        return Parquet(path)
    if magic.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        return Arrow(path, stream=not magic.startswith(b"ARROW1"))
    if SIGNATURE.match(magic):
        return FCS(data_sets(path)[0], spec.compensate)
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
