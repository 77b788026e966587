"""Limits on what is read whole, so that a small file cannot unpack to more than memory holds."""

from torchsan.common.errors import InputError

LONGEST_LINE = 1 << 23  # characters
MOST_UNPACKED = 1 << 30  # bytes of a workbook, an R file or a sample sheet
BLOCK_BYTES = 1 << 22  # read at a time, to measure a file


def check_unpacked_size(n_bytes: float, name: str) -> None:
    if n_bytes > MOST_UNPACKED:
        raise InputError(
            f"{name} unpacks to over {MOST_UNPACKED >> 20:,} MB, which is the limit for a file "
            "that is read whole. A table of rows is streamed if you export it as Parquet or CSV."
        )
