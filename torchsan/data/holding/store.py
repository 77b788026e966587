"""The on-disk store: a table sorted by group, as arrays that are mapped, not loaded."""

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
from torchsan.common.text import expand_patterns
from torchsan.data.holding.origin import Origin, size_of
from torchsan.data.holding.rows import GroupedRows, offsets_of
from torchsan.data.holding.spec import Recipe, TableSpec
from torchsan.formats import store as stored

LARGE_BYTES = 256 << 20


class IfLarge(NamedTuple):
    """A folder for a store, which is to be made only if the rows are too many for memory."""

    folder: Path


Store = str | Path | IfLarge | None  # what a caller may ask for


class Manifest(NamedTuple):
    origin: Origin
    recipe: Recipe
    has_facts: bool
    dtype: str  # of the features
    feature_names: list[str]
    notes: list[str]
    has_gaps: bool


def is_store(folder: Path) -> bool:
    return (folder / stored.MANIFEST).is_file()


def is_large(files: list[Path], most_bytes: int | None = None) -> bool:
    """Whether these files are seen to be too large for memory, without reading their rows."""
    return sum(map(_unpacked_bytes, files)) > (most_bytes or LARGE_BYTES)


def _unpacked_bytes(file: Path) -> int:
    try:
        with file.open("rb") as opened:  # Arrow cannot open every name
            metadata = pyarrow.parquet.read_metadata(opened)
    except (pa.ArrowException, OSError):
        return size_of(file)
    return 8 * metadata.num_rows * cells_in_a_row(metadata)


def cells_in_a_row(metadata: pyarrow.parquet.FileMetaData) -> int:
    """Each number of a vector is a cell. The first row group stands for all."""
    if not metadata.num_row_groups or not (first := metadata.row_group(0)).num_rows:
        return metadata.num_columns
    return sum(first.column(i).num_values for i in range(first.num_columns)) // first.num_rows


def open_or_build(
    folder: Path, files: list[Path], wanted: Origin, build_in: Callable[[Path], GroupedRows]
) -> GroupedRows:
    """The store in `folder`, built first if it is absent or stale."""
    recover(folder, stored.MANIFEST)
    old = _manifest(folder) if is_store(folder) else None
    if old and old.origin.is_current(wanted, files):
        return _open(folder, old)
    if not old and not is_vacant(folder, stored.MANIFEST):
        raise InputError(f"{folder} exists and is not a store. Give data.store a new folder.")
    origin = wanted.with_files(files)
    with replacing_files(folder, stored.MANIFEST, lambda: _own_files(folder)) as scratch:
        _finish(build_in(scratch), scratch, origin)
    data = _open(folder, _manifest(folder))
    return data.noting(f"The store in {folder} was stale, so it was built again.") if old else data


def _own_files(folder: Path) -> list[str]:
    """The files that the store's manifest accounts for. Any others are the user's."""
    if not is_store(folder):
        return []
    manifest = _manifest(folder)
    spec = manifest.recipe.spec
    names = [stored.MANIFEST, stored.GROUPS, stored.VALUES, stored.POSITIONS, stored.ROW_NUMBERS]
    names += [stored.EXTRA.format(i) for i in range(len(spec.other_numbers))]
    optional = {
        stored.DESCRIBED: spec.describe,
        stored.KEPT: spec.keeps_columns,
        stored.FACTS: manifest.has_facts,
    }
    return names + [name for name, is_present in optional.items() if is_present]


def _finish(data: GroupedRows, folder: Path, origin: Origin) -> None:
    assert data.recipe is not None
    groups = {stored.GROUP_LABEL: data.group_names, stored.GROUP_SIZE: data.group_sizes}
    pl.DataFrame(groups).write_parquet(folder / stored.GROUPS)
    if data.facts is not None:
        data.facts.write_parquet(folder / stored.FACTS)
    manifest = stored.new_manifest(data, data.recipe.to_json(), origin, data.facts is not None)
    (folder / stored.MANIFEST).write_text(json.dumps(manifest, indent=2), encoding="utf-8")


def open_as_asked(
    folder: Path,
    spec: TableSpec,
    like: Recipe | None,
    list_files: Callable[[str, TableSpec], list[Path]],
) -> GroupedRows:
    """Open a store that was given as data.path. The options must match those it was built with."""
    manifest = _manifest(folder)
    data = _open(folder, manifest)
    keys = spec.model_dump(
        exclude_defaults=True, exclude={"sample_sheet", "sample_column", "batch", "weight_type"}
    )
    keys |= dict.fromkeys(spec.model_fields_set & {"compensate", "value_labels"})
    if spec.features:
        spec = spec.replace(features=expand_patterns(spec.features, manifest.recipe.spec.features))
    for key in keys if like is None else keys.keys() & {"group", "layout"}:
        wanted = getattr(spec, key)
        present = getattr(manifest.recipe.spec, key)
        may_have_more = key in ("extras", "keep", "describe")
        if wanted != present and not (may_have_more and set(wanted) <= set(present)):
            raise InputError(
                f"The store {folder} was prepared with data.{key}={present!r}, and this needs "
                f"{wanted!r}. Prepare it again with that, from the original files."
            )
    origin = manifest.origin
    if origin.source:
        files = list_files(origin.source, manifest.recipe.spec)
    else:
        files = [Path(file.path) for file in origin.files if Path(file.path).exists()]
    # With all its files gone, the store is the only copy, and stands by itself.
    if files and (change := origin.first_change(files)):
        raise InputError(
            f"The store {folder} is stale: {change} since. Give the files as data.path, with "
            f"data.store={folder}, to build it again."
        )
    return data


def _open(folder: Path, manifest: Manifest) -> GroupedRows:
    spec = manifest.recipe.spec
    try:
        groups = pl.read_parquet(folder / stored.GROUPS, glob=False)
        offsets = offsets_of(groups[stored.GROUP_SIZE].to_numpy())

        def mapped(name: str, dtype: Any, *width: int) -> np.ndarray:
            return np.memmap(folder / name, dtype, "r", shape=(int(offsets[-1]), *width))

        n_described = len(spec.describe)
        return GroupedRows.from_fields(
            values=mapped(stored.VALUES, manifest.dtype, len(manifest.feature_names)),
            offsets=offsets,
            group_names=groups[stored.GROUP_LABEL],
            feature_names=tuple(manifest.feature_names),
            extras={
                name: mapped(stored.EXTRA.format(i), np.float64)
                for i, name in enumerate(spec.other_numbers)
            },
            described=mapped(stored.DESCRIBED, np.float64, n_described) if n_described else None,
            described_names=spec.describe,
            positions=mapped(stored.POSITIONS, np.int64),
            row_numbers=mapped(stored.ROW_NUMBERS, np.int64),
            kept=scan_open_file(folder / stored.KEPT) if spec.keeps_columns else None,
            facts=scan_open_file(folder / stored.FACTS).collect() if manifest.has_facts else None,
            recipe=manifest.recipe,
            folder=folder.resolve(),
            notes=tuple(manifest.notes),
            has_gaps=manifest.has_gaps,
        )
    except (OSError, ValueError, KeyError, pl.exceptions.PolarsError) as error:
        raise _damaged(folder, error) from None


def scan_open_file(path: Path) -> pl.LazyFrame:
    """A lazy table that, like a mapped array, outlives its file being deleted or replaced."""
    with path.open("rb") as file:
        return pl.scan_parquet(file)


def _manifest(folder: Path) -> Manifest:
    try:
        values = json.loads((folder / stored.MANIFEST).read_text(encoding="utf-8"))
        values = stored.migrated_manifest(values, folder)
        origin = Origin.from_json(values["origin"])
        recipe = Recipe.from_json(values["recipe"])
        contents = stored.CONTENTS.load(values)
        return Manifest(origin, recipe, values["has_facts"], values["dtype"], **contents)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(folder, error) from None


def _damaged(folder: Path, error: Exception) -> InputError:
    return InputError(f"The store {folder} is damaged ({error}). Prepare it again in a new folder.")
