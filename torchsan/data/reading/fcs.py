"""Flow and mass cytometry files, FCS 2.0 to 3.1."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from torchsan.common.errors import InputError, need
from torchsan.data.reading.columns import fold, matches, unique_names
from torchsan.data.reading.source import Source, batch_rows, damaged, parsing

KIND = "an FCS file"
# Channels that time or count the events. The pattern matches names after `fold`.
BOOKKEEPING = re.compile(
    r"time(stamp|[lm]sw|\d|\(.*)?|hdr-t|(event|cell)s?(#|count|id|index|length|no\.?|num|number)?"
    r"|filenum(ber)?"
)
SPILLOVER_KEYWORDS = ("spillover", "spill")
MOST_CONDITION = 1e8


class FCS(Source):
    """A column is named after its marker, and can also be found by its detector's name."""

    keys = ("compensate",)
    measured = True

    def __init__(self, path: Path, compensate: bool) -> None:
        self.name, self.compensate = path.name, compensate
        self.file = _parsed(path)
        self.detectors = unique_names(self.file.pnn_labels)
        self.columns = _channel_names(self.detectors, [x.strip() for x in self.file.pns_labels])
        self.logged_floats = False
        for channel in self.file.channels.values() if self.file.data_type.upper() != "I" else ():
            # The standard allows logarithmic amplification only for integers.
            self.logged_floats |= channel["pne"][0] > 0
            channel["pne"] = 0, 0
        self.spillover = next(filter(None, map(self.file.text.get, SPILLOVER_KEYWORDS)), "")

    def matches(self, name: str) -> list[str]:
        by_detector = (self.columns[self.detectors.index(x)] for x in matches(name, self.detectors))
        return super().matches(name) or list(by_detector)

    def marker(self, column: str) -> str | None:
        place = self.columns.index(column)
        return None if column == self.detectors[place] else self.file.pns_labels[place].strip()

    def candidates(self) -> list[str]:
        return [
            name
            for name, detector in zip(self.columns, self.detectors, strict=True)
            if not (BOOKKEEPING.fullmatch(fold(name)) or BOOKKEEPING.fullmatch(fold(detector)))
        ]

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        with parsing(self.name, KIND):
            events = self.file.as_array(preprocess=True)  # undoes the amplification and the gain
        mixed, unmixing = self._unmixing() if self.compensate else ([], np.eye(0))
        places, step = [self.columns.index(name) for name in columns], batch_rows(len(columns))
        for start in range(0, len(events), step):
            part = events[start : start + step]
            part[:, mixed] = part[:, mixed] @ unmixing
            yield pl.DataFrame(dict(zip(columns, part.T[places], strict=True)))

    def notes(self) -> list[str]:
        unused = "The FCS data has a spillover matrix, which data.compensate=true would apply."
        linear = "Floating-point FCS channels are taken as linear, though $PnE says logarithmic."
        return [unused] * bool(self.spillover and not self.compensate) + [
            linear
        ] * self.logged_floats

    def _unmixing(self) -> tuple[list[int], np.ndarray]:
        """The n channels that spill into each other, and the inverse (n, n) of their matrix."""
        if not self.spillover:
            raise InputError(
                f"{self.name} has no spillover matrix ($SPILLOVER or SPILL). Drop data.compensate, "
                "or export the files with their matrix."
            )
        try:
            count, *cells = (cell.strip() for cell in self.spillover.split(","))
            n = int(count)
            mixed = [self._channel(name) for name in cells[:n]]
            matrix = np.array(cells[n:], dtype=float).reshape(n, n)
            if len(set(mixed)) < n or not np.linalg.cond(matrix) < MOST_CONDITION:
                raise ValueError("it has no inverse")
        except ValueError as error:
            raise InputError(
                f"The spillover matrix of {self.name} cannot be used ({error}). Compensate in the "
                "cytometer's software and export again, or drop data.compensate."
            ) from None
        return mixed, np.linalg.inv(matrix)

    def _channel(self, name: str) -> int:
        """Some cytometers' matrices number the channels, from 1."""
        if name in self.detectors:
            return self.detectors.index(name)
        if name.isdigit() and 1 <= int(name) <= len(self.detectors):
            return int(name) - 1
        raise ValueError(f"no detector is called {name!r}")


def _parsed(path: Path) -> Any:
    flowio = need("flowio", f"The FCS file {path.name}")
    with parsing(path.name, KIND), path.open("rb") as stream:
        try:
            file = flowio.FlowData(stream, ignore_offset_error=True)
        except flowio.exceptions.MultipleDataSetsError:
            raise InputError(
                f"{path.name} holds several data sets. Export each as an FCS file of its own."
            ) from None
    # FlowIO only warns of these, and would go on to give wrong numbers.
    if file.text["byteord"] not in ("1,2,3,4", "4,3,2,1", "1,2", "2,1") or file.events is None:
        raise InputError(
            f"{path.name} stores its numbers in an unusual byte order or width. Export it as FCS "
            "3.0 or 3.1, with floating-point values."
        )
    if sorted(file.channels) != list(range(1, file.channel_count + 1)):
        raise damaged(path.name, KIND, f"it does not describe its {file.channel_count} channels")
    if len(file.events) != file.event_count * file.channel_count:
        found = len(file.events) // max(file.channel_count, 1)
        raise damaged(path.name, KIND, f"it has {found:,} events, and says {file.event_count:,}")
    return file


def _channel_names(detectors: list[str], markers: list[str]) -> list[str]:
    """Each channel's marker, or else its detector. Both, if the marker alone is ambiguous."""
    pairs = list(zip(detectors, markers, strict=True))
    uses = Counter(name for pair in pairs for name in set(map(fold, pair)))
    return [
        detector
        if fold(marker) in ("", fold(detector))
        else marker + f" ({detector})" * (uses[fold(marker)] > 1)
        for detector, marker in pairs
    ]
