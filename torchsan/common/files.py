"""Writing files so that a crash or a full disk never leaves half of one.

Nothing here removes or moves a path that torchsan did not write. No folder is ever renamed or
replaced, so a folder may be a symbolic link or a mount point, and may hold the user's own files.
"""

import errno
import json
import os
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchsan.common.errors import InputError

if sys.platform != "win32":
    import fcntl

SCRATCH_NAME = re.compile(r"\.(?P<target>.+)\.[0-9a-f]{8}\.partial")
# Inside a scratch folder: the new files, the old files, and the list of the new files' names.
INCOMING, OUTGOING, JOURNAL = "new", "old", "incoming.json"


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
        shutil.rmtree(scratch) if scratch.is_dir() else scratch.unlink()


@contextmanager
def atomic(path: Path, new: bool = False) -> Iterator[Path]:
    """A scratch file, which becomes `path` (or what it links to) only if the block succeeds.

    With `new`, an existing file is never replaced: FileExistsError is raised instead.
    """
    target = path.resolve()
    scratch = _scratch_for(target)
    try:
        with _blamed_on(path):
            with suppress(OSError):  # a folder may be writable and yet not readable
                for old in filter(_is_abandoned, leftovers(target.parent, target.name.__eq__)):
                    discard(old)
            scratch.touch()
            with _locked(scratch):
                yield scratch
                _sync(scratch)
                _rename_to_new(scratch, target) if new else scratch.replace(target)
    finally:
        discard(scratch)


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

    The `manifest` is removed first and written last, so a folder that has one is complete. A
    failure puts the old files back. If the process is killed, `recover` does that.
    """
    target = folder.resolve()
    created, scratch = not target.exists(), _scratch_for(target / manifest)
    try:
        with _blamed_on(folder):
            (scratch / INCOMING).mkdir(parents=True)
            with _locked(scratch):
                yield scratch / INCOMING
                _exchange(target, scratch, manifest, outgoing())
    finally:
        with suppress(OSError):  # the first error is the one to report, and `recover` tries again
            _undo_unless_whole(target, scratch, manifest)
            if created:
                target.rmdir()  # only if it is empty


def recover(folder: Path, manifest: str) -> None:
    """Undo an exchange of files that was cut short, and clear away what killed writers left."""
    for scratch in leftovers(folder, manifest.__eq__) if folder.is_dir() else ():
        cut_short = (scratch / OUTGOING).is_dir() and not (folder / manifest).exists()
        if cut_short or _is_abandoned(scratch):
            _undo_unless_whole(folder, scratch, manifest)


@contextmanager
def _locked(scratch: Path) -> Iterator[bool]:
    """Yield whether we got the lock. A lock dies with its process, so free scratch is abandoned."""
    with ExitStack() as held:
        locked = False
        with suppress(OSError):  # another process holds it, or the file system has no locks
            if sys.platform != "win32":
                held.callback(os.close, handle := os.open(scratch, os.O_RDONLY))
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                locked = True
        yield locked


def _is_abandoned(scratch: Path) -> bool:
    with _locked(scratch) as locked:
        return locked


def _exchange(folder: Path, scratch: Path, manifest: str, outgoing: Collection[str]) -> None:
    incoming = sorted((file.name for file in (scratch / INCOMING).iterdir()), key=manifest.__eq__)
    # torchsan writes plain files, so a link or a folder under one of its names is the user's.
    own = [name for name in outgoing if (folder / name).is_file()]
    own = [name for name in own if not (folder / name).is_symlink()]
    for name in incoming:
        if name not in own and os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} is in the way, and torchsan did not write it. Move it, or "
                "choose another folder."
            )
        _sync(scratch / INCOMING / name)
    (scratch / OUTGOING).mkdir()
    for name in sorted(own, key=manifest.__ne__):
        (folder / name).rename(scratch / OUTGOING / name)
    with atomic(scratch / JOURNAL) as journal:
        journal.write_text(json.dumps(incoming), encoding="utf-8")
    for name in incoming:
        (scratch / INCOMING / name).rename(folder / name)


def _undo_unless_whole(folder: Path, scratch: Path, manifest: str) -> None:
    if (scratch / OUTGOING).is_dir() and not (folder / manifest).exists():
        if (journal := scratch / JOURNAL).exists():
            for name in json.loads(journal.read_text(encoding="utf-8")):
                if not (scratch / INCOMING / name).exists():
                    (folder / name).rename(scratch / INCOMING / name)
            journal.unlink()
        for file in sorted((scratch / OUTGOING).iterdir(), key=lambda file: file.name == manifest):
            if not os.path.lexists(folder / file.name):
                file.rename(folder / file.name)
    discard(scratch)


def _scratch_for(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")


def _sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def _blamed_on(path: Path) -> Iterator[None]:
    """Make errors name the path that the user asked for, and not the scratch file."""
    try:
        yield
    except Exception as error:
        # Polars has the system's error only in its text, and NumPy has only a count of bytes.
        if told := re.search(r"\(os error (\d+)\)", str(error)):
            raise OSError(int(told[1]), os.strerror(int(told[1])), str(path)) from error
        if isinstance(error, OSError):
            if error.errno is None and re.search(r"requested and \d+ written", str(error)):
                error.errno, error.strerror = errno.ENOSPC, "It could not be written whole"
            error.strerror = error.strerror or str(error)
            error.filename = str(path)
            del error.filename2
        raise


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
