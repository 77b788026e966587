"""The one way in for tables: files, folders, globs and data frames."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchsan.data import store as stores
from torchsan.data import transforms
from torchsan.data.cleaning import Cleaner
from torchsan.data.formats import Frame, list_files, open_file
from torchsan.data.grouped import GroupedData
from torchsan.data.sorting import DiskSpace, MemorySpace, sort_by_group
from torchsan.data.source import Source
from torchsan.data.spec import Recipe, TableSpec
from torchsan.errors import InputError


def read_table(
    source: Any,
    group: str | Sequence[str] | None = None,
    features: str | Sequence[str] | None = None,
    *,
    store: str | Path | None = None,
    **options: Any,
) -> GroupedData:
    """Read grouped data from a file, a folder or glob of files, a store, or a data frame.

    `group` names the column or columns that form the group, and `features` defaults to the other
    numeric columns. With `store`, the rows stream into a memory-mapped store in that folder, which
    is reused while the files stay the same. The other options are the `data.*` keys of the
    command line: keep, extras, layout, missing, transform, min_group_size, max_group_size,
    encoding, delimiter, decimal and sheet.
    """
    options |= {"group": group, "features": features}
    return read(source, TableSpec(**options), store)


def read_like(
    recipe: Recipe, source: Any, store: str | Path | None = None, **options: Any
) -> GroupedData:
    """Read new data with the columns and the fitted transforms of an earlier table."""
    old = recipe.spec
    inherited = {
        name: getattr(old, name) for name in ("group", "keep", "extras", "layout", "missing")
    }
    features = None if old.layout == "wide" else old.features
    spec = TableSpec(**{**inherited, "features": features, **options})
    if spec.layout == "long" and len(spec.features or ()) != len(recipe.transforms):
        raise InputError(f"The fit has the features {old.features}. Name a column for each.")
    names = [transform.name for transform in recipe.fitted()]
    columns = spec.features if spec.layout == "long" else None
    spec = spec.replace(transform=dict(zip(columns, names, strict=True)) if columns else names[0])
    return read(source, spec, store, like=recipe, keep_is_optional="keep" not in options)


def read(
    source: Any,
    spec: TableSpec,
    store: str | Path | None = None,
    like: Recipe | None = None,
    keep_is_optional: bool = False,
) -> GroupedData:
    cleaner = Cleaner(spec, keep_is_optional)
    if isinstance(source, np.ndarray | list | tuple) or hasattr(source, "detach"):
        raise InputError("Arrays have no column names. Use GroupedData(values, groups).")
    if not isinstance(source, str | os.PathLike):
        if store is not None:
            raise InputError("Only files can be streamed into a store. Leave out `store`.")
        return _build({"The data frame": partial(Frame, source)}, cleaner, MemorySpace(), like)
    if stores.is_store(Path(source)):
        return stores.open_as_asked(Path(source), spec, like)
    files = list_files(os.fspath(source))
    sources: dict[str, Callable[[], Source]] = {
        str(file): partial(open_file, file, spec) for file in files
    }
    if store is None:
        return _build(sources, cleaner, MemorySpace(), like)

    def build_in(folder: Path) -> GroupedData:
        with ExitStack() as resources:
            return _build(sources, cleaner, DiskSpace(folder, resources), like)

    return stores.open_or_build(Path(store), stores.origin(files, spec, like), build_in)


def _build(
    sources: dict[str, Callable[[], Source]],
    cleaner: Cleaner,
    space: MemorySpace,
    like: Recipe | None,
) -> GroupedData:
    data = sort_by_group(cleaner.chunks(sources), cleaner, space)
    if like is None:
        names = cleaner.transform_names
        fitted = [transforms.measure(data, feature, name) for feature, name in enumerate(names)]
    else:
        fitted = like.fitted()
    transforms.apply_measured(data, fitted)
    recipe = Recipe(spec=cleaner.spec, transforms=[dict(transform) for transform in fitted])
    return data.replace(recipe=recipe)
