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

from torchsan.errors import InputError

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
UNDECODED = re.compile("[\udc80-\udcff]+")


class Text:
    """A text file with any line ends, read as UTF-8 unless it says otherwise.

    Bytes that are not UTF-8 are read as Windows-1252 if they look Western, and that is noted.
    """

    def __init__(self, path: Path, encoding: str | None, code_page: str | None) -> None:
        self.path, self.code_page, self.example = path, code_page, ""
        with _decompressed(path) as file:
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
        return io.TextIOWrapper(_decompressed(self.path), self.encoding, errors)

    def mend(self, text: str) -> str:
        """Text from `open`, with the bytes that were not UTF-8 decoded."""
        if text.isascii() or not (runs := UNDECODED.findall(text)):
            return text
        if self.code_page and not self.code_page.lower().startswith("utf"):
            return text.encode("utf-8", "surrogateescape").decode(self.code_page)
        # Western text has accents among plain letters; other scripts have long runs of them.
        if sum(len(run) for run in runs if len(run) >= 3) > sum(map(len, runs)) / 3:
            raise InputError(
                f"{self.path.name} is neither UTF-8 nor Western text. Name its code page, such as "
                "data.encoding=cp1251, cp932 or gb18030, or save it as UTF-8."
            )
        raw = text.encode("utf-8", "surrogateescape")
        mixed = re.search("[^\x00-\x7f\udc80-\udcff]", text) is not None
        mended = UNDECODED.sub(_western, text) if mixed else raw.decode("cp1252", "replace")
        if not self.example and (word := re.search(r"\w*[^\x00-\x7f]\w*", mended)):
            self.example = word[0]
        return mended

    def notes(self) -> list[str]:
        if not self.example:
            return []
        return [
            f"{self.path.name} is not UTF-8 and was read as Windows-1252. If {self.example!r} "
            "looks wrong, name the code page with data.encoding."
        ]


def _western(run: re.Match) -> str:
    return run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if head[1::2].count(0) > len(head) / 4 > head[::2].count(0):
        return "utf-16-le"
    if head[::2].count(0) > len(head) / 4 > head[1::2].count(0):
        return "utf-16-be"
    return None


def _decompressed(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        magic = file.read(8)
    for prefix, module in COMPRESSIONS.items():
        if magic.startswith(prefix):
            return module.open(path, "rb")
    if magic.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not n.startswith("__MACOSX") and n[-1] != "/"]
            if len(names) != 1:
                raise InputError(f"{path.name} holds {len(names)} files. Unpack it first.")
            return archive.open(names[0])
    return path.open("rb")
