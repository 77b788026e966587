"""What a store was made from, and whether that has changed since."""

import hashlib
import json
import zlib
from pathlib import Path
from typing import Any

from torchsan.common.workers import in_order, working
from torchsan.data.holding.spec import Recipe, TableSpec

Origin = dict[str, Any]
PROBE_BYTES, PIECE_BYTES = 1 << 16, 1 << 22


def recipe_of(spec: TableSpec, like: Recipe | None) -> Origin:
    """How the files are to be read, as a store's manifest has it."""
    described: Origin = {
        "spec": spec.model_dump(exclude_defaults=True),
        "transforms": like and like.transforms,
    }
    if like and like.levels:
        described["levels"] = like.levels
        described |= {"takes_new_levels": True} if like.takes_new_levels else {}
    if like and like.projection:
        described["projection"] = like.projection.digest()
    return json.loads(json.dumps(described))


def fingerprints(files: list[Path]) -> list[Origin]:
    with working():
        return list(in_order(lambda file: _status(file) | {"checksum": _checksum(file)}, files))


def first_change(stored: list[Origin], files: list[Path]) -> str | None:
    """How the `files` that a path names now differ from those `stored`, if they do."""
    before = {each["path"]: each for each in stored}
    now = [str(file.resolve()) for file in files]
    if added := [path for path in now if path not in before]:
        return f"{added[0]} has been added"
    if removed := sorted(before.keys() - set(now)):
        return f"{removed[0]} has been removed"
    changed = (path for path in now if not _is_same(Path(path), before[path]))
    return next((f"{path} has changed" for path in changed), None)


def _is_same(path: Path, stored: Origin) -> bool:
    """The contents decide. They are read only if the file system shows that it was touched."""
    status = _status(path)
    if "checksum" not in stored:  # a store of version 3 or earlier knows only the ends of a file
        status |= {} if path.is_dir() else {"ends": _ends(path)}
        return all(status[key] == value for key, value in stored.items())
    if all(stored[key] == value for key, value in status.items()):
        return True
    return status["bytes"] == stored["bytes"] and _checksum(path) == stored["checksum"]


def _parts(path: Path) -> list[Path]:
    """A .zarr store is a folder."""
    return sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]


def size_of(path: Path) -> int:
    return sum(file.stat().st_size for file in _parts(path))


def _status(path: Path) -> Origin:
    """A program can set the time of modification back, but not that of the inode's change."""
    parts = [file.stat() for file in _parts(path)]
    return {
        "path": str(path.resolve()),
        "bytes": sum(part.st_size for part in parts),
        "modified": max(part.st_mtime_ns for part in parts),
        "changed": max(part.st_ctime_ns for part in parts),
    }


def _checksum(path: Path) -> int:
    checksum = 0
    for part in _parts(path):
        with part.open("rb") as file:
            while piece := file.read(PIECE_BYTES):
                checksum = zlib.crc32(piece, checksum)
    return checksum


def _ends(path: Path) -> str:
    with path.open("rb") as file:
        ends = file.read(PROBE_BYTES)
        file.seek(max(0, path.stat().st_size - PROBE_BYTES))
        return hashlib.sha256(ends + file.read()).hexdigest()
