"""The on-disk store: a table sorted by group, as arrays that are mapped, not loaded.

docs/formats.md describes the format. Any change to it takes a new FORMAT_VERSION and a migration.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet

from torchsan.common.errors import InputError
from torchsan.common.files import is_vacant, recover, replacing_files
from torchsan.data.holding import origin
from torchsan.data.holding.rows import SortedRows, offsets_of
from torchsan.data.holding.spec import Recipe, TableSpec

FORMAT_VERSION = 4
MANIFEST = "store.json"
LARGE_BYTES = 256 << 20


class IfLarge(NamedTuple):
    """A folder for a store, which is to be made only if the rows are too many for memory."""

    folder: Path


def is_store(folder: Path) -> bool:
    return (folder / MANIFEST).is_file()


def is_large(files: list[Path]) -> bool:
    """Whether these files are seen to be too large for memory, without reading their rows."""
    return sum(map(_unpacked_bytes, files)) > LARGE_BYTES


def _unpacked_bytes(file: Path) -> int:
    try:
        metadata = pyarrow.parquet.read_metadata(file)
    except (pa.ArrowException, OSError):
        return origin.size_of(file)
    return 8 * metadata.num_rows * metadata.num_columns


def open_or_build(
    folder: Path,
    source: str,
    files: list[Path],
    reading: origin.Origin,
    build_in: Callable[[Path], SortedRows],
) -> SortedRows:
    """The store in `folder`, built first if it is absent or stale. `source` names the `files`."""
    recover(folder, MANIFEST)
    stale = is_store(folder)
    if stale and _is_made_from(_manifest(folder).get("origin", {}), files, reading):
        return open_store(folder)
    if not stale and not is_vacant(folder, MANIFEST):
        raise InputError(f"{folder} exists and is not a store. Give data.store a new folder.")
    made_from = reading | {"source": source, "files": origin.fingerprints(files)}
    with replacing_files(folder, MANIFEST, lambda: _own_files(folder)) as scratch:
        _finish(build_in(scratch), scratch, made_from)
    data = open_store(folder)
    rebuilt = (f"The store in {folder} was stale, so it was built again.",) if stale else ()
    return data.replace(notes=data.notes + rebuilt)


def _is_made_from(made_from: origin.Origin, files: list[Path], reading: origin.Origin) -> bool:
    """A store that names no `source` has no checksums either, so nothing shows that it is."""
    if {**made_from, "source": None, "files": None} != {**reading, "source": None, "files": None}:
        return False
    return "source" in made_from and not origin.first_change(made_from["files"], files)


def _own_files(folder: Path) -> list[str]:
    """The files that the store's manifest accounts for. Any others are the user's."""
    if not is_store(folder):
        return []
    try:
        spec = Recipe.from_json(_manifest(folder)["recipe"]).spec
    except (KeyError, AttributeError) as error:
        raise _damaged(folder, error) from None
    arrays = [
        "values",
        "positions",
        "row_numbers",
        *(f"extra{i}" for i in range(len(spec.other_numbers))),
    ]
    arrays += ["described"] * bool(spec.describe)
    tables = ["groups", "kept"] if spec.keeps_columns else ["groups"]
    tables += ["facts"] * _manifest(folder).get("has_facts", False)
    return [MANIFEST, *(f"{name}.bin" for name in arrays), *(f"{name}.parquet" for name in tables)]


def _finish(data: SortedRows, folder: Path, made_from: dict[str, Any]) -> None:
    assert data.recipe is not None
    groups = pl.DataFrame({"group": data.group_names, "n_rows": data.group_sizes})
    groups.write_parquet(folder / "groups.parquet")
    if data.facts is not None:
        data.facts.write_parquet(folder / "facts.parquet")
    manifest = {
        "format_version": FORMAT_VERSION,
        "origin": made_from,
        "recipe": data.recipe.to_json(),
        "feature_names": data.feature_names,
        "notes": data.notes,
        "has_gaps": data.has_gaps,
        "has_facts": data.facts is not None,
    }
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2), encoding="utf-8")


def open_as_asked(
    folder: Path,
    spec: TableSpec,
    like: Recipe | None,
    list_files: Callable[[str, TableSpec], list[Path]],
) -> SortedRows:
    """Open a store that was given as data.path. The options must match those it was built with."""
    data = open_store(folder)
    assert data.recipe is not None
    made = data.recipe.spec
    asked = spec.model_dump(
        exclude_defaults=True, exclude={"sample_sheet", "sample_column", "batch", "weight_type"}
    )
    asked |= dict.fromkeys(spec.model_fields_set & {"compensate", "value_labels"})
    for key in asked if like is None else asked.keys() & {"group", "layout"}:
        wanted, present = getattr(spec, key), getattr(made, key)
        if not (
            set(wanted) <= set(present)
            if key in ("extras", "keep", "describe")
            else wanted == present
        ):
            raise InputError(
                f"The store {folder} was prepared with data.{key}={present!r}, and this needs "
                f"{wanted!r}. Prepare it again with that, from the original files."
            )
    made_from = _manifest(folder)["origin"]
    if "source" in made_from:
        files = list_files(made_from["source"], made)
    else:
        files = [path for file in made_from["files"] if (path := Path(file["path"])).exists()]
    # With all its files gone, the store is the only copy, and stands by itself.
    if files and (change := origin.first_change(made_from["files"], files)):
        raise InputError(
            f"The store {folder} is stale: {change} since. Give the files as data.path, with "
            f"data.store={folder}, to build it again."
        )
    return data


def open_store(folder: Path) -> SortedRows:
    manifest = _manifest(folder)
    try:
        groups = pl.read_parquet(folder / "groups.parquet", glob=False)
        offsets = offsets_of(groups["n_rows"].to_numpy())
        recipe = Recipe.from_json(manifest["recipe"])
        names, facts = recipe.spec.describe, folder / "facts.parquet"

        def mapped(name: str, dtype: Any, *width: int) -> np.ndarray:
            return np.memmap(folder / f"{name}.bin", dtype, "r", shape=(int(offsets[-1]), *width))

        return SortedRows.from_sorted(
            values=mapped("values", np.float64, len(manifest["feature_names"])),
            offsets=offsets,
            group_names=groups["group"],
            feature_names=tuple(manifest["feature_names"]),
            extras={
                name: mapped(f"extra{i}", np.float64)
                for i, name in enumerate(recipe.spec.other_numbers)
            },
            described=mapped("described", np.float64, len(names)) if names else None,
            described_names=names,
            positions=mapped("positions", np.int64),
            row_numbers=mapped("row_numbers", np.int64),
            kept=scan_held(folder / "kept.parquet") if recipe.spec.keeps_columns else None,
            facts=pl.read_parquet(facts, glob=False) if manifest.get("has_facts") else None,
            recipe=recipe,
            folder=folder.resolve(),
            notes=tuple(manifest["notes"]),
            has_gaps=manifest.get("has_gaps", False),
        )
    except (OSError, ValueError, KeyError, pl.exceptions.PolarsError) as error:
        raise _damaged(folder, error) from None


def scan_held(path: Path) -> pl.LazyFrame:
    """A lazy table that, like a mapped array, outlives its file being deleted or replaced."""
    with path.open("rb") as file:
        return pl.scan_parquet(file)


def _manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        newer = manifest["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(folder, error) from None
    if newer:
        raise InputError(f"The store {folder} was made by a newer torchsan. Upgrade torchsan.")
    return manifest


def _damaged(folder: Path, error: Exception) -> InputError:
    return InputError(f"The store {folder} is damaged ({error}). Prepare it again in a new folder.")
