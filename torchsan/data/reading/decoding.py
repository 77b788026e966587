"""Bytes to text: compression, byte-order marks, and code pages."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import polars as pl
import pyarrow as pa

from torchsan.common.errors import InputError
from torchsan.data.reading.limits import LONGEST_LINE

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ": lzma}
ZSTD = b"\x28\xb5\x2f\xfd"
UNDECODED = re.compile("[\udc80-\udcff]")
# From the first to the last character of a cell that is not ASCII.
NOT_ASCII = re.compile("[^\x00-\x7f](?:[^,;|\t\n]*[^\x00-\x7f])?")
HIGH = bytes(range(128, 256)).decode("cp1252", "replace")
WESTERN_RUN = re.compile(f"([A-Za-z]?)([{HIGH}]+)(?=([A-Za-z]?))")
# Hardly used in Western text, and common as the first byte of a Japanese or Chinese character.
TELLTALE = re.compile("[\ufffdƒ‚ˆ‹¤¦¨¬¯¸]|[¥§©¶][A-Za-z]|[¼½¾](?![Llghkm])[A-Za-z]")
PUNCTUATION = "\u00a0«»“”„‘’–—…€£°"


class Text:
    """A text file with any line ends, read as UTF-8 unless it says otherwise.

    Bytes that are not UTF-8 are read as Windows-1252 if they look Western, and that is noted.
    """

    def __init__(self, path: Path, encoding: str | None, code_page: str | None) -> None:
        self.path, self.code_page, self.example = path, code_page, ""
        with decompressed(path) as file:
            head = file.read(4096)
        try:
            self.encoding = codecs.lookup(encoding or _marked_encoding(head) or "utf-8").name
        except LookupError:
            raise InputError(
                f"data.encoding={encoding} is unknown. Use a name such as utf-8 or cp1250."
            ) from None
        self.guessing = encoding is None and self.encoding.startswith("utf-8")

    def open(self) -> io.TextIOWrapper:
        errors = "surrogateescape" if self.guessing else "strict"
        return io.TextIOWrapper(decompressed(self.path), self.encoding, errors)

    def line(self, file: io.TextIOWrapper) -> str:
        """The next line of a file from `open`, or the rest of the present one."""
        if len(line := file.readline(LONGEST_LINE + 1)) > LONGEST_LINE:
            raise InputError(
                f"A line of {self.path.name} has over {LONGEST_LINE:,} characters, which is the "
                "limit. Check that it is a table with a row on each line."
            )
        return line

    def mend(self, text: str) -> str:
        """Text from `open`, with the bytes that were not UTF-8 decoded."""
        if text.isascii() or not UNDECODED.search(text):
            return text
        if self.code_page and not self.code_page.lower().startswith("utf"):
            return _bytes_of(text).decode(self.code_page)
        # Cells from several programs may be mixed, so one that is wholly UTF-8 stays so.
        mended = NOT_ASCII.sub(_western, text)
        if not self.example and (word := re.search(r"\w*[^\x00-\x7f]\w*", mended)):
            self.example = word[0]
        return mended

    def vet(self, text: str) -> None:
        """Refuse text that is to be used, if reading it as Windows-1252 has garbled it."""
        if self.example and not looks_western(text):
            raise InputError(
                f"{self.path.name} is neither UTF-8 nor Western text. Name its code page, such as "
                "data.encoding=cp1251, cp932, cp949 or gb18030, or save it as UTF-8."
            )

    def vet_cells(self, used: pl.DataFrame) -> None:
        """`vet` each of these columns of text."""
        for column in used if self.example else ():
            cells = column.filter(column.str.contains(r"[^\x00-\x7f]")).unique(maintain_order=True)
            self.vet(" ".join([column.name, *cells.head(1000)]))

    def notes(self) -> list[str]:
        if not self.example:
            return []
        return [
            f"{self.path.name} is not UTF-8 and was read as Windows-1252. If {self.example!r} "
            "looks wrong, name the code page with data.encoding."
        ]


def looks_western(text: str) -> bool:
    """Western words have a few accents among plain letters. Misread scripts have runs of them."""
    foreign = total = 0
    for before, run, after in WESTERN_RUN.findall(text):
        letters = run.strip(PUNCTUATION)
        total += len(run)
        # Two accented letters may meet inside a word, but not a letter and a sign.
        in_word = (before or after) and letters.lstrip("¿¡").isalpha()
        if TELLTALE.search(run + after) or len(letters) >= (3 if in_word else 2):
            foreign += len(run)
    return foreign <= total / 3


def _western(run: re.Match) -> str:
    return _bytes_of(run[0]).decode("cp1252", "replace") if UNDECODED.search(run[0]) else run[0]


def _bytes_of(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if head[1::2].count(0) > len(head) / 4 > head[::2].count(0):
        return "utf-16-le"
    if head[::2].count(0) > len(head) / 4 > head[1::2].count(0):
        return "utf-16-be"
    return None


def decompressed(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        magic = file.read(8)
    for prefix, module in COMPRESSIONS.items():
        if re.match(prefix, magic):
            return module.open(path, "rb")
    if magic.startswith(ZSTD):
        return io.BufferedReader(pa.CompressedInputStream(path.open("rb"), "zstd"))
    if magic.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not n.startswith("__MACOSX") and n[-1] != "/"]
            if len(names) != 1:
                raise InputError(f"{path.name} holds {len(names)} files. Unpack it first.")
            return archive.open(names[0])
    return path.open("rb")
