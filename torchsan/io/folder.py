"""The folder of a saved fit, and its checksums."""

import zlib
from pathlib import Path

from torchsan.formats.fit import MANIFEST


def is_saved_fit(folder: Path) -> bool:
    return (folder / MANIFEST).is_file()


def checksum_of(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << 22):
            checksum = zlib.crc32(chunk, checksum)
    return checksum
