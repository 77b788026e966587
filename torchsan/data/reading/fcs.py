"""Flow and mass cytometry files as tables: their channels' names, scales and compensation."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.data.reading.columns import fold, matches, unique_names
from torchsan.data.reading.fcs_segments import DataSet, listed_numbers
from torchsan.data.reading.roles import CLOCK
from torchsan.data.reading.source import Source, batch_rows

SPILLOVER_KEYWORDS = ("$SPILLOVER", "SPILL", "$SPILL", "SPILLOVER")
WELL_KEYWORDS = ("$WELLID", "$LOCATIONID", "GTI$WELL", "WELL ID", "GTI$SAMPLEID", "$SMNO")
COMPENSATED = re.compile(r"^(FJ)?Comp-")  # FlowJo's mark on a detector's name
MOST_CONDITION = 1e8

# The channels that cytometers and their software add to the measurements, after `fold`.
BOOKKEEPING = re.compile(
    r"(date|unix|epoch)?time(stamp|[lm]sw|\d|\(.*)?([mnu]?s|sec|seconds|utc)?"
    r"|hdr-(t|ce|se|v)|filenum(ber)?|population"
    r"|(event|cell|row|record)s?(#|id|index|no\.?|num|number|count|length)?"
)


class FCS(Source):
    """A column is named after its marker, and can also be found by its detector's name."""

    keys = ("compensate",)
    measured = True

    def __init__(self, events: DataSet, compensate: bool) -> None:
        self.name = events.path.name
        self.events = events
        self.compensate = compensate
        channels = range(len(events.types))
        self.markers = [events.of_channel(i, "S") for i in channels]
        given = [events.of_channel(i, "N") for i in channels]
        self.detectors = unique_names(
            [x or self.markers[i] or f"P{i + 1}" for i, x in enumerate(given)]
        )
        self.columns = _channel_names(self.detectors, self.markers)
        self.remarks = [*events.notes]
        if not all(given):
            self.remarks.append("An FCS file leaves channels unnamed ($PnN), so they go by marker.")
        self.is_compensated = any(map(COMPENSATED.match, self.detectors))
        self.spillover = next(filter(None, map(events.keywords.get, SPILLOVER_KEYWORDS)), "")

    @property
    def needs_compensation(self) -> bool:
        return bool(self.spillover) and not self.is_compensated

    def matches(self, name: str) -> list[str]:
        bare = [COMPENSATED.sub("", x) for x in self.detectors]
        places = [self.detectors.index(x) for x in matches(name, self.detectors)]
        places = places or [bare.index(x) for x in matches(COMPENSATED.sub("", name), bare)]
        return super().matches(name) or [self.columns[i] for i in places]

    def marker(self, column: str) -> str | None:
        place = self.columns.index(column)
        return None if column == self.detectors[place] else self.markers[place]

    def role(self, column: str) -> str | None:
        names = column, self.detectors[self.columns.index(column)]
        return CLOCK if any(BOOKKEEPING.fullmatch(fold(name)) for name in names) else None

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        mixed: list[int] = []
        unmixing = np.eye(0)
        if self.compensate and not self.is_compensated:
            mixed, unmixing = self._unmixing()
        places = [self.columns.index(name) for name in columns]
        step = batch_rows(len(self.columns))
        for start in range(0, self.events.n_events, step):
            part = self.linear(self.events.stored(start, step))
            part[:, mixed] = part[:, mixed] @ unmixing
            yield pl.DataFrame(dict(zip(columns, part.T[places], strict=True)))

    @np.errstate(over="ignore", invalid="ignore")
    def linear(self, stored: np.ndarray) -> np.ndarray:
        """Events (n, channels) with their amplification undone, in place. Time is in seconds."""
        events = self.events
        for channel, column in enumerate(stored.T):
            has_scale = events.of_channel(channel, "E") not in ("", "0")
            decades, at_zero = events.numbers(channel, "E", 2) if has_scale else (0, 0)
            if fold(self.detectors[channel]) == "time":
                step = listed_numbers(events.keywords.get("$TIMESTEP", "").split(","), 1)
                column *= step[0] if step else 1
            elif decades > 0 and events.types[channel] in "IA":
                # A gain is only for a linear channel, and 0 is often written for 1.
                (limit,) = events.numbers(channel, "R", 1)
                column[:] = 10 ** (decades * column / (limit or np.nan)) * (at_zero or 1)
            else:
                column /= events.number(channel, "G", 1) or 1
            note = "Floating-point FCS channels are taken as linear, though $PnE says logarithmic."
            if decades > 0 and events.types[channel] in "FD" and note not in self.remarks:
                self.remarks.append(note)
        return stored

    def notes(self) -> list[str]:
        if self.compensate and self.is_compensated:
            return [*self.remarks, "Files that FlowJo has compensated already were left so."]
        unused = "The FCS data has a spillover matrix, which data.compensate=true would apply."
        if self.compensate or not self.needs_compensation:
            return self.remarks
        try:
            self._unmixing()
        except InputError as error:
            unused = str(error).replace(self.name, "an FCS file").split(". Compensate")[0] + "."
        return [*self.remarks, unused]

    def _unmixing(self) -> tuple[list[int], np.ndarray]:
        """The n channels that spill into each other, and the inverse (n, n) of their matrix."""
        if not self.spillover:
            message = f"{self.name} has no spillover matrix ($SPILLOVER or SPILL)."
            if "$COMP" in self.events.keywords:
                message += (
                    " Its $COMP names no channels, and records what the cytometer has applied."
                )
            raise InputError(
                f"{message} Drop data.compensate, or export the files with their matrix."
            )
        count, *cells = (cell.strip() for cell in self.spillover.strip(", ").split(","))
        n = int(count) if count.isdecimal() else 0
        if not 0 < n <= len(cells):
            raise self._unusable("it does not list its channels")
        mixed = [self._channel(name) for name in cells[:n]]
        numbers = listed_numbers(cells[n:], n * n)
        if numbers is None:
            raise self._unusable(f"{n} channels need {n * n} numbers, and it has {len(cells) - n}")
        matrix = np.reshape(numbers, (n, n))
        if (np.diag(matrix) == 100).all():  # in percent
            matrix /= 100
        if len(set(mixed)) < n or not np.linalg.cond(matrix) < MOST_CONDITION:
            raise self._unusable("it has no inverse")
        return mixed, np.linalg.inv(matrix)

    def _channel(self, name: str) -> int:
        """Some cytometers' matrices number the channels, from 1."""
        if found := matches(name, self.detectors):
            return self.detectors.index(found[0])
        if name.isdecimal() and 1 <= int(name) <= len(self.detectors):
            return int(name) - 1
        raise self._unusable(f"no detector is called {name!r}")

    def _unusable(self, reason: str) -> InputError:
        return InputError(
            f"The spillover matrix of {self.name} cannot be used: {reason}. Compensate in the "
            "cytometer's software and export again, or drop data.compensate."
        )


def well_names(sets: list[DataSet]) -> list[str]:
    """What tells a file's data sets apart: their wells, or else their places in it."""
    for keyword in WELL_KEYWORDS:
        names = [data_set.keywords.get(keyword, "").strip() for data_set in sets]
        if all(names) and len(set(names)) == len(names):
            return names
    return [str(place) for place in range(1, len(sets) + 1)]


def _channel_names(detectors: list[str], markers: list[str]) -> list[str]:
    """Each channel's marker, or else its detector. Both, if the marker alone is ambiguous."""
    pairs = list(zip(detectors, markers, strict=True))
    uses = Counter(name for pair in pairs for name in set(map(fold, pair)))
    names = []
    for detector, marker in pairs:
        if fold(marker) in ("", fold(detector)):
            names.append(detector)
        else:
            names.append(f"{marker} ({detector})" if uses[fold(marker)] > 1 else marker)
    return names
