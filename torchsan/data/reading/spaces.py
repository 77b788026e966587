"""Where a table's chunks wait while it is read, and where its arrays then go."""

import tempfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl
import pyarrow.parquet

from torchsan.common.files import map_new, temporary_array
from torchsan.formats import store as stored

Piece = Sequence[np.ndarray]  # what is kept of one chunk


class TooLarge(Exception):
    """The rows have passed the limit of a `MemorySpace`."""


class MemorySpace:
    """Where chunks wait until the group sizes are known, and where the sorted arrays then go."""

    def __init__(self, most_bytes: float = np.inf) -> None:
        self._room = most_bytes
        self._pieces: list[Piece] = []
        self._waiting: list[pl.DataFrame | None] = []
        self._kept: list[pl.DataFrame] = []

    def hold(self, piece: Piece, kept: pl.DataFrame | None) -> None:
        self._room -= sum(array.nbytes for array in piece)
        self._room -= 0 if kept is None else kept.estimated_size()
        if self._room < 0:
            raise TooLarge
        self._pieces.append(piece)
        self._waiting.append(kept)

    def release(self) -> tuple[list[Piece], Iterable[pl.DataFrame | None]]:
        """The pieces, and their kept columns."""
        pieces = self._pieces
        self._pieces = []
        return pieces, self._waiting

    def array(self, name: str, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
        return np.empty(shape, dtype)

    def scratch(self, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
        """An array that is no part of the result."""
        return np.empty(shape, dtype)

    def add_kept(self, kept: pl.DataFrame) -> None:
        self._kept.append(kept)

    def kept(self) -> pl.LazyFrame | None:
        return pl.concat(self._kept, how="vertical_relaxed").lazy() if self._kept else None


class DiskSpace(MemorySpace):
    """The same in files under `folder`, which `resources` closes."""

    def __init__(self, folder: Path, resources: ExitStack) -> None:
        self.folder = folder
        self._resources = resources
        self._spool = resources.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
        self._spooled: list[list[tuple[int, np.dtype, tuple[int, ...]]]] = []
        self._kept_schemas: list[pl.DataFrame] = []
        self._writer: pyarrow.parquet.ParquetWriter | None = None

    def hold(self, piece: Piece, kept: pl.DataFrame | None) -> None:
        arrays = [*piece]
        if kept is not None:
            arrays.append(np.frombuffer(kept.write_ipc(None).getbuffer(), np.uint8))
            self._kept_schemas.append(kept.clear())
        self._spooled.append([])
        for array in arrays:
            self._spooled[-1].append((self._spool.tell(), array.dtype, array.shape))
            self._spool.write(np.ascontiguousarray(array).ravel().data)
            self._spool.write(bytes(-array.nbytes % 8))  # keeps the next one aligned

    def release(self) -> tuple[list[Piece], Iterable[pl.DataFrame | None]]:
        self._spool.flush()
        if not self._spooled:
            return [], []
        spool = np.memmap(self._spool, np.uint8, "r")
        blocks = [
            [np.ndarray(shape, kind, spool, at) for at, kind, shape in x] for x in self._spooled
        ]
        if not self._kept_schemas:
            return list(blocks), [None] * len(blocks)
        return [x[:-1] for x in blocks], (pl.read_ipc(x[-1].tobytes()) for x in blocks)

    def array(self, name: str, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
        with (self.folder / name).open("w+b") as file:
            return map_new(file, dtype, shape)

    def scratch(self, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
        return temporary_array(self.folder, dtype, shape)

    def add_kept(self, kept: pl.DataFrame) -> None:
        if self._writer is None:
            self._common = pl.concat(self._kept_schemas, how="vertical_relaxed")
            self._writer = self._resources.enter_context(
                pyarrow.parquet.ParquetWriter(self._kept_file(), self._common.to_arrow().schema)
            )
        self._writer.write_table(kept.cast(self._common.schema).to_arrow())

    def _kept_file(self) -> Path | IO[bytes]:
        return self.folder / stored.KEPT

    def kept(self) -> pl.LazyFrame | None:
        """The store opens the file once it is complete."""
        return None


class ScratchSpace(DiskSpace):
    """The same in files that have no names, and are gone once nothing uses them."""

    def array(self, name: str, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
        return self.scratch(dtype, shape)

    def _kept_file(self) -> IO[bytes]:
        self._file = self._resources.enter_context(tempfile.TemporaryFile(dir=self.folder))  # noqa: SIM115
        return self._file

    def kept(self) -> pl.LazyFrame | None:
        if self._writer is None:
            return None
        self._writer.close()
        self._file.seek(0)
        return pl.scan_parquet(self._file)
