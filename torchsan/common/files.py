"""Writing files so that a crash or a full disk never leaves half of one.

Nothing here removes or moves a path that torchsan did not write. The folder that is written to is
never renamed, so it may be a symbolic link or a mount point, and may hold the user's own files.
"""

import errno
import mmap
import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchsan.common.errors import InputError

SCRATCH_NAME = re.compile(r"\.(?P<target>.+)\.[0-9a-z_]{8}\.partial")


def user_path(path: str | os.PathLike[str]) -> Path:
    """The path with `~` expanded, unless a file or folder really has that name."""
    literal = Path(path)
    if literal.parts and os.path.lexists(literal.parts[0]):
        return literal
    return Path(os.path.expanduser(literal))  # noqa: PTH111 (Path's raises on `~$book.xlsx`)


def leftovers(folder: Path, is_own: Callable[[str], bool]) -> list[Path]:
    """The scratch files and folders in `folder` whose target's name passes `is_own`."""
    return [
        entry
        for entry in folder.iterdir()
        if (name := SCRATCH_NAME.fullmatch(entry.name))
        and is_own(name["target"])
        and not entry.is_symlink()
    ]


def discard(scratch: Path) -> None:
    """Remove a scratch file or folder. One that cannot be removed costs only its space."""
    with suppress(OSError):
        if scratch.is_dir():
            shutil.rmtree(scratch)
        else:
            scratch.unlink()


@contextmanager
def atomic(path: Path, new: bool = False) -> Iterator[Path]:
    """A scratch file, which becomes `path` (or what it links to) only if the block succeeds.

    With `new`, an existing file is never replaced: FileExistsError is raised instead.
    """
    target = path.resolve()
    # In a folder of its own it gets the usual permissions, which a temporary file would not.
    with _errors_naming(path), _scratch_folder(target) as folder:
        scratch = Path(folder, target.name)
        yield scratch
        if scratch.is_file():  # it may have been made a folder, whose files see to themselves
            _sync(scratch)
        if new:
            _rename_to_new(scratch, target)
        else:
            scratch.replace(target)


def _rename_to_new(scratch: Path, target: Path) -> None:
    try:
        target.hardlink_to(scratch)  # unlike a rename, it cannot replace a file
    except FileExistsError:
        raise
    except OSError:  # the file system has no links
        target.touch(exist_ok=False)
        scratch.replace(target)


def is_vacant(folder: Path, manifest: str) -> bool:
    """Whether `folder` is absent, or holds only unfinished writes by `replacing_files`."""
    if not folder.is_dir():
        return not folder.exists()
    # A fresh file system has a lost+found.
    return set(folder.iterdir()) <= {folder / "lost+found", *leftovers(folder, manifest.__eq__)}


@contextmanager
def replacing_files(
    folder: Path, manifest: str, outgoing: Callable[[], Collection[str]] = tuple
) -> Iterator[Path]:
    """An empty folder to fill. Its files then take the place of the `outgoing` ones in `folder`.

    The `manifest` is removed first and written last, so a folder that has one is complete. The old
    files are not touched until all the new ones are on the disk.
    """
    target = folder.resolve()
    is_new = not target.exists()
    try:
        with _errors_naming(folder):
            target.mkdir(parents=True, exist_ok=True)
            with _scratch_folder(target / manifest) as scratch:
                yield Path(scratch)
                # torchsan writes only plain files, so a link or a folder is the user's.
                old = [target / name for name in outgoing()]
                old = [file for file in old if file.is_file() and not file.is_symlink()]
                for file in Path(scratch).iterdir():
                    _refuse_to_overwrite(target / file.name, old)
                    _sync(file)
                Path(scratch).replace(_ready_folder(target, manifest))
            for file in sorted(old, key=lambda file: file.name != manifest):
                file.unlink()
            recover(target, manifest)
    finally:
        if is_new:
            with suppress(OSError):
                target.rmdir()  # only if it is empty


def recover(folder: Path, manifest: str) -> None:
    """Move in any complete set of files that `replacing_files` has written but not yet moved."""
    ready = _ready_folder(folder, manifest)
    if not ready.is_dir():
        return
    if (ready / manifest).exists():
        (folder / manifest).unlink(missing_ok=True)
    for file in sorted(ready.iterdir(), key=lambda file: file.name == manifest):
        file.replace(folder / file.name)
    ready.rmdir()


def _ready_folder(folder: Path, manifest: str) -> Path:
    return folder / f".{manifest}.ready"


def _scratch_folder(target: Path) -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(
        ".partial", f".{target.name}.", target.parent, ignore_cleanup_errors=True
    )


def _refuse_to_overwrite(path: Path, replaceable: list[Path]) -> None:
    if path not in replaceable and os.path.lexists(path):
        raise InputError(
            f"{path} is in the way, and torchsan did not write it. Move it, or choose another "
            "folder."
        )


def _sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def _errors_naming(path: Path) -> Iterator[None]:
    """Make errors name the path that the user asked for, and not the scratch file."""
    try:
        yield
    except Exception as error:
        # Polars has the system's error only in its text, and NumPy has only a count of bytes.
        if match := re.search(r"\(os error (\d+)\)", str(error)):
            number = int(match[1])
            raise OSError(number, os.strerror(number), str(path)) from error
        if isinstance(error, OSError):
            if error.errno is None and re.search(r"requested and \d+ written", str(error)):
                error.errno = errno.ENOSPC
                error.strerror = "It could not be written whole"
            error.strerror = error.strerror or str(error)
            error.filename = str(path)
            del error.filename2
        raise


def checksum_of(path: Path, checksum: int = 0) -> int:
    """The file's CRC-32, going on from that of any bytes before it."""
    block = memoryview(bytearray(1 << 18))  # small enough to stay in cache
    with path.open("rb", buffering=0) as file:
        while size := file.readinto(block):
            checksum = zlib.crc32(block[:size], checksum)
    return checksum


def map_new(file: IO[bytes], dtype: Any, shape: tuple[int, ...]) -> np.memmap:
    """A writable array in an empty file.

    The space is reserved first: a write to a mapped page on a full disk would kill the process.
    """
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, int(np.prod(shape)) * np.dtype(dtype).itemsize)
    return np.memmap(file, dtype, "r+", shape=shape)


def temporary_array(folder: Path, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
    """An array backed by a temporary file, which is put in `folder` if that is writable."""
    with tempfile.TemporaryFile(dir=folder if os.access(folder, os.W_OK) else None) as file:
        return map_new(file, dtype, shape)


def release_pages(array: np.ndarray) -> None:
    """Stop counting a mapped array of ours toward the process's memory. Its contents stay."""
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)
