"""What a store was made from, and whether that has changed since."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

from torchsan.common.files import checksum_of
from torchsan.common.workers import ordered_map, worker_pool
from torchsan.data.holding.spec import Recipe, TableSpec
from torchsan.formats import store as stored

END_BYTES = 1 << 16


class Fingerprint(NamedTuple):
    """Of a file, or of a .zarr folder."""

    path: str
    size: int
    modified: int
    changed: int | None  # the inode's time, which a program cannot set back
    checksum: int | None = None
    ends: str | None = None  # in place of a checksum: a hash of the first and last bytes

    def matches(self, path: Path) -> bool:
        """The contents decide. They are read only if the file system shows that it was touched."""
        now = _without_checksum(path)
        if now.size != self.size:
            return False
        if self.checksum is None:
            return now.modified == self.modified and (not self.ends or self.ends == _ends(path))
        is_untouched = (now.modified, now.changed) == (self.modified, self.changed)
        return is_untouched or _checksum(path) == self.checksum


class Origin(NamedTuple):
    source: str | None  # the path, folder or glob
    files: list[Fingerprint]
    spec: dict[str, Any]  # the options that differ from their defaults
    # The rest are from the recipe of an earlier table, if the files were read by one.
    transforms: list[dict[str, Any]] | None = None
    levels: dict[str, list[str]] | None = None
    takes_new_levels: bool | None = None
    projection: int | None = None

    @classmethod
    def of(cls, source: str, spec: TableSpec, like: Recipe | None) -> "Origin":
        """It has no `files` yet, since their checksums are slow to take."""
        options = json.loads(json.dumps(stored.changed_options(spec)))  # its tuples become lists
        if like is None:
            return cls(source, [], options)
        return cls(
            source,
            [],
            options,
            transforms=[stored.TRANSFORM.dump(transform) for transform in like.fitted()],
            levels=like.levels or None,
            takes_new_levels=True if like.levels and like.takes_new_levels else None,
            projection=like.projection.digest() if like.projection else None,
        )

    def with_files(self, files: list[Path]) -> "Origin":
        with worker_pool():
            return self._replace(files=list(ordered_map(_fingerprint, files)))

    def is_current(self, wanted: "Origin", files: list[Path]) -> bool:
        """Whether these files, read as `wanted`, would give the same store."""
        same_reading = self._replace(source=wanted.source, files=[]) == wanted
        # With no source it has no checksums either, so nothing can show that it is current.
        return same_reading and self.source is not None and not self.first_change(files)

    def first_change(self, files: list[Path]) -> str | None:
        """How the files that the source names now differ from its own, if they do."""
        before = {file.path: file for file in self.files}
        now = [str(file.resolve()) for file in files]
        if added := [path for path in now if path not in before]:
            return f"{added[0]} has been added"
        if removed := sorted(before.keys() - set(now)):
            return f"{removed[0]} has been removed"
        changed = (path for path in now if not before[path].matches(Path(path)))
        return next((f"{path} has changed" for path in changed), None)

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Origin":
        fields = stored.ORIGIN.load(values)
        files = [Fingerprint(**stored.FINGERPRINT.load(file)) for file in fields.pop("files")]
        return cls(files=files, **fields)


def size_of(path: Path) -> int:
    return _without_checksum(path).size


def _parts(path: Path) -> list[Path]:
    return sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]


def _fingerprint(path: Path) -> Fingerprint:
    return _without_checksum(path)._replace(checksum=_checksum(path))


def _without_checksum(path: Path) -> Fingerprint:
    parts = [file.stat() for file in _parts(path)]
    return Fingerprint(
        path=str(path.resolve()),
        size=sum(part.st_size for part in parts),
        modified=max(part.st_mtime_ns for part in parts),
        changed=max(part.st_ctime_ns for part in parts),
    )


def _checksum(path: Path) -> int:
    checksum = 0
    for part in _parts(path):
        checksum = checksum_of(part, checksum)
    return checksum


def _ends(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(END_BYTES)
        file.seek(max(0, path.stat().st_size - END_BYTES))
        return hashlib.sha256(start + file.read()).hexdigest()
