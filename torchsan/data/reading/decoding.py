"""Bytes to text: compression, encodings and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

import charset_normalizer
import pyarrow as pa

from torchsan.common.errors import InputError
from torchsan.data.reading.limits import LONGEST_LINE
from torchsan.data.reading.source import FORMATS

COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ": lzma}
ZSTD = b"\x28\xb5\x2f\xfd"
CHUNK_BYTES = 1 << 24
HEAD_BYTES = 1 << 16
WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
WESTERN = "cp1252"
ACCENT_IN_UTF8 = re.compile(rb"\xc3[\x80-\xbf]|\xe2\x80[\x80-\xbf]")  # or a dash or a quote
MOST_CHAOS = 0.35  # charset_normalizer's measure of how garbled a reading looks


class TextFile:
    """A text file, in the given `encoding` or else in the one that charset_normalizer finds.

    That is Unicode, or else the `code_page` of an earlier table, or else Windows-1252.
    """

    def __init__(self, path: Path, encoding: str | None, code_page: str | None) -> None:
        try:
            self.encoding = encoding and codecs.lookup(encoding).name
        except LookupError:
            raise InputError(
                f"data.encoding={encoding} is unknown. Use a name such as utf-8 or cp1250."
            ) from None
        self.path = path
        self.code_page = None if (code_page or "utf").lower().startswith("utf") else code_page
        self.notes: list[str] = []

    def chunks(self, size: int | None = None) -> Iterator[str]:
        """The text in whole lines, about `size` bytes at a time, with "\\n" for any line end."""
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        rest = ""
        for text in self._decoded(size or CHUNK_BYTES):
            lines, line_end, rest = (rest + newlines.decode(text)).rpartition("\n")
            if len(rest) > LONGEST_LINE:
                raise InputError(
                    f"A line of {self.path.name} has over {LONGEST_LINE:,} characters, which is "
                    "the limit. Check that it is a table with a row on each line."
                )
            if line_end:
                yield lines + line_end
        if rest:
            yield rest

    def head(self, n_lines: int) -> str:
        lines: list[str] = []
        for chunk in self.chunks(HEAD_BYTES):
            lines += io.StringIO(chunk)
            if len(lines) >= n_lines or sum(map(len, lines)) > CHUNK_BYTES:
                break
        return "".join(lines[:n_lines])

    def _decoded(self, size: int) -> Iterator[str]:
        """The first block that is not ASCII settles the encoding, and later ones must obey it."""
        decoder = codecs.getincrementaldecoder(self.encoding)() if self.encoding else None
        with decompressed(self.path) as file:
            while block := file.read(size) + file.readline(LONGEST_LINE):
                if decoder is None and (b"\0" in block or not block.isascii()):
                    decoder = codecs.getincrementaldecoder(self._encoding_of(block))()
                if self.notes and decoder and ACCENT_IN_UTF8.search(block):
                    # Read as Western text, one name would get two spellings.
                    raise InputError(
                        f"{self.path.name} mixes UTF-8 with another encoding. Save all of it as "
                        "UTF-8, or give its parts as files in a folder."
                    )
                yield decoder.decode(block) if decoder else block.decode()
        if decoder:
            yield decoder.decode(b"", final=True)

    def _encoding_of(self, block: bytes) -> str:
        is_wide = b"\0" in block[:256]
        if is_wide:
            sample = block[: min(4096, len(block) // 4 * 4)]  # whole characters
            allowed = ["utf_8", *WIDE_ENCODINGS]
        else:
            sample = _non_ascii_words(block)
            allowed = ["utf_8", self.code_page or WESTERN]
        matches = charset_normalizer.from_bytes(
            sample, cp_isolation=allowed, threshold=math.inf, preemptive_behaviour=False
        )
        # The library may rank a garbled reading above valid UTF-8, as it does for a lone "→".
        if not is_wide and any(match.encoding == "utf_8" for match in matches):
            return "utf-8-sig"
        best = matches.best()
        is_guess = not (is_wide or self.code_page)
        if best is None or (is_guess and best.chaos > MOST_CHAOS):
            raise InputError(
                f"{self.path.name} is neither Unicode nor Western text. Name its code page, such "
                "as data.encoding=cp1251, cp932, cp949 or gb18030, or save it as UTF-8. If it is "
                f"not text, unpack it if it is compressed, and give {FORMATS}."
            )
        if is_guess:
            example = str(best).split("\n")[1].strip(' "')[:40]
            self.notes = [
                f"{self.path.name} is not UTF-8 and was read as Windows-1252. If {example!r} "
                "looks wrong, name the code page with data.encoding."
            ]
        return best.encoding


def _non_ascii_words(block: bytes) -> bytes:
    """The first distinct ones, a line each. In a whole table, the numbers would drown them."""
    lines = (line for line in block.splitlines() if not line.isascii())
    words = re.split(rb"[,;|\t\d]+", b",".join(islice(lines, 200)))
    distinct = dict.fromkeys(word for word in words if not word.isascii())
    # With no plain text beside it, a lone "°C" would look garbled.
    return b"\n".join([b"name,value", *distinct])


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
