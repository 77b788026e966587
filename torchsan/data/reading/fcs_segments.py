"""The bytes of an FCS file, 2.0 to 3.2: its data sets, their keywords, and their events.

Instruments break the standard in small ways. Each is accepted where only one reading is possible.
"""

import mmap
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsan.common.errors import InputError
from torchsan.data.reading.source import damaged

KIND = "an FCS file"
SIGNATURE = re.compile(rb"FCS\d\.\d  ")
HEADER_BYTES = 58
LARGEST_IN_HEADER = 99_999_999
SLACK_BYTES = (
    16  # bytes after the events, such as a checksum, that a segment may be said to include
)
# A token like this is a keyword, even where a value should come.
STANDARD_KEYWORD = re.compile(r"(?i)\$(P\d+[A-Z]+|[A-Z]{2,}\d*)|SPILL(OVER)?")
EXPORT_HINT = "Export it as FCS 3.0 or 3.1, with floating-point values."


class DataSet(NamedTuple):
    path: Path
    version: str
    keywords: dict[str, str]  # in capitals
    start: int  # of the events, in the file
    n_events: int
    types: list[str]  # each channel's: I for integers, F or D for floats, A for digits
    widths: list[int]  # in bytes
    notes: list[str]

    def of_channel(self, channel: int, suffix: str) -> str:
        """Such as $P1N, for channel 0 and N."""
        return self.keywords.get(f"$P{channel + 1}{suffix}", "").strip()

    def stored(self, first: int, count: int) -> np.ndarray:
        """(count, channels): a run of events, as the numbers that the file holds."""
        count = min(count, self.n_events - first)
        edges = np.cumsum([0, *self.widths])
        cells = np.fromfile(
            self.path, np.uint8, count * edges[-1], offset=self.start + first * edges[-1]
        )
        cells = cells.reshape(count, edges[-1])
        events = np.empty((len(self.types), count))
        for channel, kind in enumerate(self.types):
            of_channel = cells[:, edges[channel] : edges[channel + 1]]
            with np.errstate(invalid="ignore"):  # some bits are no number, and are refused later
                events[channel] = self._numbers(channel, kind, of_channel)
        return events.T

    def _numbers(self, channel: int, kind: str, cells: np.ndarray) -> np.ndarray:
        width = cells.shape[1]
        if kind == "A":
            try:
                return np.ascontiguousarray(cells).view(f"S{width}")[:, 0].astype(float)
            except ValueError:
                raise damaged(self.path.name, KIND, "its digits are not numbers") from None
        cells = cells[:, ::-1] if _is_big_endian(self.path, self.keywords) else cells
        if kind != "I":
            return np.ascontiguousarray(cells).view(f"<f{width}")[:, 0]
        numbers = np.ascontiguousarray(np.pad(cells, ((0, 0), (0, 8 - width)))).view("<u8")[:, 0]
        # Bits beyond the channel's range hold flags.
        limit = self.number(channel, "R", 0)
        if 1 < limit < 2.0 ** (8 * width):
            numbers = numbers & np.uint64(2 ** int(np.ceil(np.log2(limit))) - 1)
        return numbers

    def number(self, channel: int, suffix: str, default: float) -> float:
        return self.numbers(channel, suffix, 1)[0] if self.of_channel(channel, suffix) else default

    def numbers(self, channel: int, suffix: str, count: int) -> list[float]:
        text = self.of_channel(channel, suffix)
        numbers = listed_numbers(text.split(","), count)
        if numbers is None:
            raise InputError(
                f"In {self.path.name}, $P{channel + 1}{suffix} is {text!r}, so that channel's "
                f"scale is unknown. {EXPORT_HINT}"
            )
        return numbers


def listed_numbers(cells: list[str], count: int) -> list[float] | None:
    """So many finite numbers, or None. With decimal commas, each takes two cells."""
    if len(cells) == 2 * count:
        cells = [f"{whole}.{part}" for whole, part in zip(cells[::2], cells[1::2], strict=True)]
    try:
        numbers = list(map(float, cells))
    except ValueError:
        return None
    return numbers if len(numbers) == count and np.isfinite(numbers).all() else None


def is_fcs(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return SIGNATURE.match(file.read(8)) is not None


def data_sets(path: Path) -> list[DataSet]:
    """Of a Coulter file, which holds its events twice, only the finer FCS 3 copy."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        sets = list(_linked_data_sets(path, content))
    first = sets[0]
    last = sets[-1]
    if len(sets) != 2 or not first.version < "3" <= last.version:
        return sets
    markers = {first.of_channel(i, "N"): first.of_channel(i, "S") for i in range(len(first.types))}
    for i in range(len(last.types)):
        last.keywords.setdefault(f"$P{i + 1}S", markers.get(last.of_channel(i, "N"), ""))
    note = "Where a file holds its events twice, as FCS 2.0 and as FCS 3, the second was read."
    return [last._replace(notes=[*last.notes, note])]


def _linked_data_sets(path: Path, content: mmap.mmap) -> Iterator[DataSet]:
    base = 0
    while True:
        data_set = _data_set(path, content, base)
        yield data_set
        step = _integer(data_set.keywords.get("$NEXTDATA"))
        if not step:
            return
        # The offset is from this data set's start, though some files count from their own.
        places = [x for x in (base + step, step) if x > base and content[x : x + 3] == b"FCS"]
        if not places and base + step > len(content) + 1:
            raise damaged(path.name, KIND, "it ends before its next data set")
        if not places:
            data_set.notes.append("An FCS file points to a further data set, but has none there.")
            return
        base = places[0]


def _data_set(path: Path, content: mmap.mmap, base: int) -> DataSet:
    header = content[base : base + HEADER_BYTES].decode("latin-1")
    text_start, text_end, *data = (_integer(header[i : i + 8]) for i in range(10, 42, 8))
    if not 0 < text_start < text_end < len(content) - base + 1:
        raise damaged(path.name, KIND, "its keywords are incomplete")
    text = content[base + text_start : base + text_end + 1]
    keywords = _keywords(text)
    delimiter = text[:1]
    start, end = (_integer(keywords.get(f"${x}STEXT")) for x in ("BEGIN", "END"))
    if text_end < start < end and content[base + start : base + start + 1] == delimiter:
        keywords = _keywords(content[base + start : base + end + 1]) | keywords
    types, widths = _channels(path, keywords)
    in_text = [_integer(keywords.get(f"${x}DATA")) for x in ("BEGIN", "END")]
    # The keywords' end may be overstated by one, but the events never start on their delimiter.
    ends_on_delimiter = text[-1:] == delimiter and text[-2:-1] != delimiter
    after = text_end + 1 if ends_on_delimiter else text_end
    spans = [(max(a, after), b) for a, b in (data, in_text) if a >= text_end]
    # Coulter's files have their events first, and their keywords last.
    spans += [(a, b) for a, b in (data, in_text) if HEADER_BYTES <= a < b <= text_start]
    # A header has no room for an offset past 100 MB, and holds 0 or all nines instead.
    spans = [(a, b) for a, b in spans if b != LARGEST_IN_HEADER] or spans
    start, n_events, notes = _events_in(path, content, base, keywords, spans, sum(widths))
    if all(in_text + data) and in_text != data and LARGEST_IN_HEADER not in data:
        notes.append(
            "An FCS file gives two places for its events. The one that fits them was read."
        )
    return DataSet(path, header[3:6], keywords, base + start, n_events, types, widths, notes)


def _events_in(
    path: Path,
    content: mmap.mmap,
    base: int,
    keywords: dict[str, str],
    spans: list[tuple[int, int]],
    width: int,
) -> tuple[int, int, list[str]]:
    """Where the events start and how many there are, from the `spans` said to hold them."""
    total = _integer(keywords.get("$TOT"), default=-1)
    if total == 0 and not any(end - start > width for start, end in spans):
        return 0, 0, []
    if not spans:
        raise damaged(path.name, KIND, "it does not say where its events are")
    n_events = total if total > 0 else max(end + 1 - start for start, end in spans) // width
    n_bytes = n_events * width
    start_by_excess = {end + 1 - start - n_bytes: start for start, end in spans}
    excess = min(start_by_excess, key=abs)
    start = start_by_excess[excess]
    if len({a for a, b in spans if b + 1 - a - n_bytes == excess}) > 1:
        raise InputError(
            f"{path.name} gives two places for its events, and both fit. {EXPORT_HINT}"
        )
    segments = [_integer(keywords.get(x)) for x in ("$NEXTDATA", "$BEGINSTEXT", "$BEGINANALYSIS")]
    segments.append(_integer(content[base + 10 : base + 18].decode("latin-1")))  # the keywords
    room = min([len(content) - base, *(offset for offset in segments if offset > start)]) - start
    if n_events < 0 or room < n_bytes:
        present = max(room, 0) // width if n_events >= 0 else 0
        raise damaged(path.name, KIND, f"it has {present:,} events, and says {n_events:,}")
    end = base + start + n_bytes
    if excess > SLACK_BYTES and len(content[end : end + excess].strip(b"\0 0")) > SLACK_BYTES:
        present = n_events + excess // width
        raise damaged(path.name, KIND, f"it has room for {present:,} events, and says {n_events:,}")
    notes = []
    if total <= 0:
        notes.append("An FCS file does not count its events ($TOT), so its whole segment was read.")
    elif abs(excess) > 1:
        notes.append("An FCS file misstates where its events end. As many were read as it counts.")
    return start, n_events, notes


def _channels(path: Path, keywords: dict[str, str]) -> tuple[list[str], list[int]]:
    """Each channel's type and width."""
    if keywords.get("$MODE", "L").strip().upper() not in ("L", ""):
        raise InputError(f"{path.name} holds histograms, and not events. Export it in list mode.")
    count = _integer(keywords.get("$PAR"))
    if not 0 < count <= len(keywords):
        raise damaged(path.name, KIND, "it does not count its channels")
    types = []
    widths = []
    for n in range(1, count + 1):
        kind = (keywords.get(f"$P{n}DATATYPE") or keywords.get("$DATATYPE", "")).strip().upper()
        size = keywords.get(f"$P{n}B", "").strip()
        if not size or kind not in ("I", "F", "D", "A"):
            raise damaged(path.name, KIND, f"it does not describe its channel {n}")
        bits = 8 * _integer(size) if kind == "A" else _integer(size)
        allowed = {"F": [32], "D": [64], "I": range(8, 65, 8), "A": range(8, 200, 8)}[kind]
        if bits not in allowed:
            raise InputError(
                f"{path.name} stores channel {n} in a way that is not read ($DATATYPE {kind}, with "
                f"$P{n}B {size[:20]!r}). {EXPORT_HINT}"
            )
        types.append(kind)
        widths.append(bits // 8)
    return types, widths


def _is_big_endian(path: Path, keywords: dict[str, str]) -> bool:
    order = re.findall(r"\d", keywords.get("$BYTEORD", ""))
    if not order or order not in (sorted(order), sorted(order, reverse=True)):
        raise InputError(
            f"{path.name} has no byte order, or an unusual one ($BYTEORD). {EXPORT_HINT}"
        )
    return order[0] > order[-1]


def _keywords(segment: bytes) -> dict[str, str]:
    """A doubled delimiter stands for itself within a value. Straight after a keyword, it ends an
    empty value, which the standard forbids and many instruments write."""
    delimiter = segment[:1]
    at = 0
    keywords: dict[str, str] = {}
    tokens = [_text(token) for token in segment[1:].split(delimiter)]
    while at + 1 < len(tokens):
        key = tokens[at].strip().upper()
        value = tokens[at + 1]
        if not key or (STANDARD_KEYWORD.fullmatch(value) and not STANDARD_KEYWORD.fullmatch(key)):
            at += 1
            continue
        at += 2
        while tokens[at : at + 1] == [""] and at + 1 < len(tokens):
            if STANDARD_KEYWORD.fullmatch(tokens[at + 1]) or at + 2 == len(tokens):
                break
            value += _text(delimiter) + tokens[at + 1]
            at += 2
        keywords.setdefault(key, value)
    return keywords


def _text(token: bytes) -> str:
    try:
        return token.decode()
    except UnicodeDecodeError:  # before FCS 3.1, text is in the machine's own code page
        return token.decode("latin-1")


def _integer(text: str | None, default: int = 0) -> int:
    match = re.fullmatch(r"\s*\+?([0-9]{1,25})(\.0*)?\s*", text or "")
    return int(match[1]) if match else default
