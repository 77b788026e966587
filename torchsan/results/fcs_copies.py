"""Copies of FCS files with each event's population as one more channel, for FlowJo and the like."""

import re
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.common.files import atomic, user_path
from torchsan.common.text import some
from torchsan.data.grouped import read_like
from torchsan.data.reading.cleaning import FILE_ROW
from torchsan.data.reading.fcs import FCS
from torchsan.data.reading.fcs_segments import LARGEST_IN_HEADER
from torchsan.data.reading.opening import inputs_of, select_files
from torchsan.data.reading.source import batch_rows
from torchsan.results.labelled import Labelled
from torchsan.results.user_tables import RowFingerprint

CHANNEL, LEFT_OUT = "population", -1
GROUP = "the file"
TEXT_START = 64
# These describe how the original was stored, and no longer hold.
LAYOUT = re.compile(r"\$((BEGIN|END)(DATA|STEXT|ANALYSIS)|P\d+(DATATYPE|G))")


def write_copies(result: Labelled, source: str | Path, folder: str | Path) -> list[Path]:
    """`Fit.write_fcs`, for a fit or a prediction."""
    if result.recipe is None or result.rows.kept is None or result.recipe.spec.layout != "files":
        raise InputError("Labels go back only into a folder of FCS files.")
    spec = result.recipe.spec
    opened = {
        x.group: x.open()
        for x in inputs_of(select_files(source, True, spec.sample_sheet)[0], spec, source)
    }
    files = {name: x for name in result.groups.names if isinstance(x := opened.get(name), FCS)}
    if absent := [name for name in result.groups.names if name not in files]:
        raise InputError(
            f"{source} has no FCS file for {some(absent, 5)}. Give those that were read."
        )
    paths = [user_path(folder) / f"{name}.fcs" for name in files]
    if taken := [path for path in paths if path.exists()]:
        raise InputError(f"{taken[0]} exists, and is never overwritten. Choose a new folder.")
    events = result.rows.kept.select(FILE_ROW).collect().to_series().to_numpy()
    order = np.argsort(result.rows.groups, kind="stable")
    rows = np.split(order, np.cumsum(result.groups.sizes)[:-1])
    for group, (file, own) in enumerate(zip(files.values(), rows, strict=True)):
        _check_events(result, group, file, events, own)
    populations = result.last_row_columns(slice(None))["obs_metacluster"]
    for file, path, own in zip(files.values(), paths, rows, strict=True):
        labels = np.full(file.events.n_events, LEFT_OUT)
        labels[events[own]] = populations[own]
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path, new=True) as scratch, scratch.open("wb") as copy:
            _write(file, labels, result, copy)
    return paths


def _check_events(
    result: Labelled, group: int, file: FCS, events: np.ndarray, rows: np.ndarray
) -> None:
    """Refuse a file that has changed since it was read, by the rows that the result remembers."""
    assert result.recipe is not None
    same = events[rows].max() < file.events.n_events
    places, values = result.rows.fingerprint or RowFingerprint(rows[:0], np.zeros((0, 0)))
    if same and (own := np.asarray(result.rows.groups[places]) == group).any():
        names = list(result.recipe.spec.features or ())
        read = pl.concat(file.batches([file.find(name, "data.features") for name in names]))
        table = read[events[places[own]]].select(pl.nth(i).alias(x) for i, x in enumerate(names))
        keys = {"group": GROUP, "layout": "long", "keep": (), "batch": None, "compensate": False}
        found = read_like(result.recipe, table.with_columns(pl.lit(0).alias(GROUP)), None, **keys)
        same = found.values.shape == values[own].shape and np.allclose(
            found.values, values[own], equal_nan=True
        )
    if not same:
        raise InputError(f"{file.name} has changed since it was read. Label it with predict first.")


def _write(file: FCS, labels: np.ndarray, result: Labelled, copy: IO[bytes]) -> None:
    """FCS 3.1, with the original's keywords, and its linear and uncompensated values."""
    events, naming, n = file.events, result.namings["obs"], len(file.columns) + 1
    # Single precision would round a large integer, such as a time, and any double.
    single = set(events.types) <= {"F"} or max(events.widths) <= 3
    width, kind = (4, "F") if single else (8, "D")
    keywords = {key: x for key, x in events.keywords.items() if x and not LAYOUT.fullmatch(key)}
    for i, name in enumerate([*file.detectors, CHANNEL]):
        keywords |= {f"$P{i + 1}N": name, f"$P{i + 1}B": str(8 * width), f"$P{i + 1}E": "0,0"}
    tops = file.linear(np.array([[events.number(i, "R", 1024) for i in range(n - 1)]]))[0]
    keywords |= {f"$P{i + 1}R": str(int(np.ceil(x))) for i, x in enumerate([*tops, naming.issued])}
    keywords |= {f"$P{n}S": CHANNEL, "$PAR": str(n), "$TOT": str(len(labels)), "$NEXTDATA": "0"}
    keywords |= {"$MODE": "L", "$DATATYPE": kind, "$BYTEORD": "1,2,3,4", "$TIMESTEP": "1"}
    keywords |= {f"${x}{y}": "0" for x in ("BEGIN", "END") for y in ("STEXT", "ANALYSIS")}
    keywords |= {"$ORIGINALITY": "Appended"}
    keywords |= {f"POPULATION {i}": x for i, x in zip(*naming[:2], strict=True) if x}

    def text(start: int, end: int) -> bytes:
        own = keywords | {"$BEGINDATA": f"{start:020}", "$ENDDATA": f"{end:020}"}
        cells = (cell.strip("|").replace("|", "||") or " " for pair in own.items() for cell in pair)
        return f"|{'|'.join(cells)}|".encode()

    start = TEXT_START + len(text(0, 0))
    end = start + len(labels) * n * width - 1
    offsets = TEXT_START, start - 1, *((start, end) if end <= LARGEST_IN_HEADER else (0, 0)), 0, 0
    copy.write(("FCS3.1    " + "".join(f"{x:8}" for x in offsets)).ljust(TEXT_START).encode())
    copy.write(text(start, end))
    for first in range(0, len(labels), step := batch_rows(n)):
        rows = file.linear(events.stored(first, step)), labels[first : first + step]
        copy.write(np.column_stack(rows).astype(f"<f{width}").tobytes())
    copy.write(b"0" * 8)  # in place of a checksum
