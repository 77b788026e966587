"""Copies of FCS files with each event's population as one more channel, for FlowJo and the like."""

import re
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.common.files import atomic, user_path
from torchsan.common.text import first_few
from torchsan.data.grouped import read_like
from torchsan.data.reading.cleaning import FILE_ROW
from torchsan.data.reading.fcs import FCS
from torchsan.data.reading.fcs_segments import LARGEST_IN_HEADER
from torchsan.data.reading.opening import inputs_of, select_files
from torchsan.data.reading.source import batch_rows
from torchsan.metaclusters.naming import Naming
from torchsan.results.labelled import Labelled
from torchsan.results.user_tables import RowFingerprint

CHANNEL = "population"
LEFT_OUT = -1  # the label of an event that was not read
GROUP_COLUMN = "the file"
TEXT_START = 64
# These describe how the original was stored, and no longer hold.
STORAGE_KEYWORDS = re.compile(r"\$((BEGIN|END)(DATA|STEXT|ANALYSIS)|P\d+(DATATYPE|G))")


def write_copies(result: Labelled, source: str | Path, folder: str | Path) -> list[Path]:
    """`Fit.write_fcs`, for a fit or a prediction."""
    if result.recipe is None or result.rows.kept is None or result.recipe.spec.layout != "files":
        raise InputError("Labels go back only into a folder of FCS files.")
    spec = result.recipe.spec
    inputs = inputs_of(select_files(source, True, spec.sample_sheet)[0], spec, source)
    opened = {each.group: each.open() for each in inputs}
    files = {name: file for name, file in opened.items() if isinstance(file, FCS)}
    if absent := [name for name in result.groups.names if name not in files]:
        raise InputError(
            f"{source} has no FCS file for {first_few(absent, 5)}. Give those that were read."
        )
    paths = [user_path(folder) / f"{name}.fcs" for name in result.groups.names]
    if taken := [path for path in paths if path.exists()]:
        raise InputError(f"{taken[0]} exists, and is never overwritten. Choose a new folder.")
    events = result.rows.kept.select(FILE_ROW).collect().to_series().to_numpy()
    order = np.argsort(result.rows.groups, kind="stable")
    rows_by_group = np.split(order, np.cumsum(result.groups.sizes)[:-1])
    for group, name in enumerate(result.groups.names):
        if not _is_unchanged(files[name], result, group, events, rows_by_group[group]):
            raise InputError(
                f"{files[name].name} has changed since it was read. Label it with predict first."
            )
    populations = result.last_row_columns(slice(None))["obs_metacluster"]
    for name, path, rows in zip(result.groups.names, paths, rows_by_group, strict=True):
        labels = np.full(files[name].events.n_events, LEFT_OUT)
        labels[events[rows]] = populations[rows]
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path, new=True) as scratch, scratch.open("wb") as copy:
            _write(files[name], labels, result.namings["obs"], copy)
    return paths


def _is_unchanged(
    file: FCS, result: Labelled, group: int, events: np.ndarray, rows: np.ndarray
) -> bool:
    """Whether a group's file still has its `rows`, and the values that the result remembers."""
    assert result.recipe is not None
    if events[rows].max() >= file.events.n_events:
        return False
    places, values = result.rows.fingerprint or RowFingerprint(rows[:0], np.zeros((0, 0)))
    in_group = np.asarray(result.rows.groups[places]) == group
    if not in_group.any():
        return True
    names = list(result.recipe.spec.features or ())
    table = pl.concat(file.batches([file.find(name, "data.features") for name in names]))
    table = table[events[places[in_group]]]
    table = table.select(pl.nth(i).alias(name) for i, name in enumerate(names))
    table = table.with_columns(pl.lit(0).alias(GROUP_COLUMN))
    keys = {"group": GROUP_COLUMN, "layout": "long", "keep": (), "batch": None, "compensate": False}
    now = read_like(result.recipe, table, None, **keys).values
    before = values[in_group]
    return now.shape == before.shape and np.allclose(now, before, equal_nan=True)


def _write(file: FCS, labels: np.ndarray, naming: Naming, copy: IO[bytes]) -> None:
    """FCS 3.1, with the original's keywords, and its linear and uncompensated values."""
    events = file.events
    n_channels = len(file.columns) + 1
    # Single precision would round a large integer, such as a time, and any double.
    width = 4 if set(events.types) <= {"F"} or max(events.widths) <= 3 else 8
    keywords = _keywords(file, naming, width)
    start = TEXT_START + len(_text_segment(keywords, 0, 0))
    end = start + len(labels) * n_channels * width - 1
    data_offsets = (start, end) if end <= LARGEST_IN_HEADER else (0, 0)
    offsets = [TEXT_START, start - 1, *data_offsets, 0, 0]
    header = "FCS3.1    " + "".join(f"{offset:8}" for offset in offsets)
    copy.write(header.ljust(TEXT_START).encode())
    copy.write(_text_segment(keywords, start, end))
    step = batch_rows(n_channels)
    for first in range(0, len(labels), step):
        values = file.linear(events.stored(first, step))
        rows = np.column_stack([values, labels[first : first + step]])
        copy.write(rows.astype(f"<f{width}").tobytes())
    copy.write(b"0" * 8)  # in place of a checksum


def _keywords(file: FCS, naming: Naming, width: int) -> dict[str, str]:
    """For a copy whose values have this `width` in bytes."""
    events = file.events
    n = len(file.columns) + 1
    keywords = {
        k: text for k, text in events.keywords.items() if text and not STORAGE_KEYWORDS.fullmatch(k)
    }
    for i, name in enumerate([*file.detectors, CHANNEL], 1):
        keywords |= {f"$P{i}N": name, f"$P{i}B": str(8 * width), f"$P{i}E": "0,0"}
    ranges = file.linear(np.array([[events.number(i, "R", 1024) for i in range(n - 1)]]))[0]
    for i, top in enumerate([*ranges, naming.issued], 1):
        keywords[f"$P{i}R"] = str(int(np.ceil(top)))
    keywords |= {f"$P{n}S": CHANNEL, "$PAR": str(n), "$TOT": str(events.n_events), "$NEXTDATA": "0"}
    keywords |= {"$MODE": "L", "$DATATYPE": "F" if width == 4 else "D", "$BYTEORD": "1,2,3,4"}
    keywords |= {"$TIMESTEP": "1", "$BEGINSTEXT": "0", "$BEGINANALYSIS": "0", "$ENDSTEXT": "0"}
    keywords |= {"$ENDANALYSIS": "0", "$ORIGINALITY": "Appended"}
    names = zip(naming.numbers, naming.names, strict=True)
    return keywords | {f"POPULATION {number}": name for number, name in names if name}


def _text_segment(keywords: dict[str, str], start: int, end: int) -> bytes:
    """Its length does not depend on the data's `start` and `end`."""
    keywords = keywords | {"$BEGINDATA": f"{start:020}", "$ENDDATA": f"{end:020}"}
    cells = (cell.strip("|").replace("|", "||") or " " for cell in chain(*keywords.items()))
    return f"|{'|'.join(cells)}|".encode()
