"""The entry point for reading any table: files, folders, globs and data frames."""

import os
from collections.abc import Collection
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from torchsan.common.errors import InputError, NoSuchColumn
from torchsan.common.files import user_path
from torchsan.common.text import plural, some
from torchsan.common.workers import working
from torchsan.data.holding import components, transforms
from torchsan.data.holding import store as stores
from torchsan.data.holding.data_warnings import raw_count_notes, refuse_codes
from torchsan.data.holding.labels import look_alike_notes, natural_order, recode, refuse_identifier
from torchsan.data.holding.origin import Origin
from torchsan.data.holding.row_weights import with_weights
from torchsan.data.holding.rows import SortedRows
from torchsan.data.holding.spec import PACKAGE_PREFIX, Recipe, TableSpec, Transform
from torchsan.data.reading.carried import (
    batches_of,
    checked_labels,
    coded_rows,
    with_batch_in_sheet,
    with_facts,
    without_group_constants,
)
from torchsan.data.reading.cleaning import Cleaner, Lessons, ReadAgain
from torchsan.data.reading.formats import FRAME
from torchsan.data.reading.opening import (
    inputs_of,
    locate,
    mixes_compensation,
    open_frame,
    select_files,
)
from torchsan.data.reading.sample_sheet import SampleSheet
from torchsan.data.reading.sorting import DiskSpace, MemorySpace, TooLarge, sort_by_group
from torchsan.data.reading.source import Input, report_progress
from torchsan.formats.store import VALUES

Store = str | Path | stores.IfLarge | None

INHERITED = (
    *("group", "keep", "extras", "layout", "missing", "missing_codes", "decimal"),
    *("sheet", "compensate", "matrix", "value_labels", "components", "batch", "keep_na"),
    *("weights", "weight_type", "keep_codes"),
)
HALF_COMPENSATED = (
    "Only some of the FCS files have been compensated, so the others got their own spillover "
    "matrix. data.compensate=false leaves them as they are."
)


def read_by_recipe(
    recipe: Recipe, source: Any, store: Store, options: dict[str, Any]
) -> SortedRows:
    """Read new data with the columns and the fitted transforms of an earlier table."""
    old, fitted = recipe.spec, [transform.name for transform in recipe.fitted()]
    inherited = {name: getattr(old, name) for name in INHERITED}
    inherited["code_page"] = old.encoding or old.code_page
    sheet = options.pop("sample_sheet", None)
    if options.get("layout") == "files":
        inherited["group"] = None
    elif options.get("group") and old.layout == "files":
        inherited["layout"] = "long"
    spec = TableSpec(**inherited | options)
    if spec.components != old.components:
        raise InputError("data.components differs from the earlier fit's, which is kept. Drop it.")
    columns = _feature_columns(spec, old)
    spec = spec.replace(features=columns)
    given = Cleaner(spec, levels=_levels_by_column(recipe, spec))
    if options.keys() & {"transform", "cofactor"}:
        _refuse_other_transforms(given.transforms, recipe.fitted(), "cofactor" in options)
    by_column = spec.layout != "wide" and columns is not None
    # A described column takes the transform that is given now, or else the one that it had.
    source_of = spec if options.keys() & {"transform", "cofactor"} else old
    others = (
        Cleaner(source_of.replace(describe=spec.describe)).described_transforms
        if spec.describe
        else []
    )
    described = dict(zip(dict.fromkeys(spec.describe), others, strict=True))
    names_of = {name: x.name for name, x in described.items()}
    spec = spec.replace(
        transform=names_of | dict(zip(columns or (), fitted, strict=True))
        if by_column
        else fitted[0],
        cofactor={name: x.scale for name, x in described.items() if x.name == "arcsinh"} or None,
    )
    data = read(source, spec, store, recipe, inherited.keys() - options.keys(), sheet)
    if not by_column or data.feature_names != columns or data.recipe is None:
        return data
    # Columns under other names stand for the fit's features, and take their names.
    names = _feature_names(old)
    renamed = data.recipe.spec.replace(
        features=names, transform=dict(zip(names, fitted, strict=True))
    )
    levels = _levels_by_column(data.recipe, renamed)
    return data.replace(
        feature_names=names, recipe=data.recipe.replace(spec=renamed, levels=levels)
    )


def _refuse_other_transforms(given: list[Transform], fitted: list[Transform], scaled: bool) -> None:
    for new, old in zip(given, fitted, strict=True):
        if new.name != old.name or (scaled and new.name == "arcsinh" and new != old):
            key = "transform" if new.name != old.name else "cofactor"
            raise InputError(f"data.{key} differs from the earlier fit's, which is kept. Drop it.")


def _feature_names(spec: TableSpec) -> tuple[str, ...]:
    return Cleaner(spec).feature_names


def _levels_by_column(fitted: Recipe, new: TableSpec) -> dict[str, list[str]]:
    """The fitted levels, under the names that the new table has for their features."""
    pairs = zip(_feature_names(fitted.spec), _feature_names(new), strict=False)
    return {column: fitted.levels[name] for name, column in pairs if name in fitted.levels}


def _feature_columns(new: TableSpec, old: TableSpec) -> tuple[str, ...] | None:
    """The new table's column for each fitted feature: by name, or else in the order given."""
    names = _feature_names(old)
    if new.layout == "wide":
        return new.features
    if new.features is None or set(new.features) == set(names):
        return names
    pairs = list(zip(new.features, names, strict=False))
    if len(new.features) != len(names) or any(a != b and a in names for a, b in pairs):
        raise NoSuchColumn(
            f"The fit has the features {list(names)}. Name one column for each in data.features, "
            "in that order.",
            names,
        )
    return new.features


def read(
    source: Any,
    spec: TableSpec,
    store: Store = None,
    like: Recipe | None = None,
    inherited: Collection[str] = (),
    sample_sheet: Any = None,
) -> SortedRows:
    """`sample_sheet` is a path or a data frame."""
    sample_sheet = spec.sample_sheet if sample_sheet is None else sample_sheet
    if isinstance(sample_sheet, str | os.PathLike):
        spec = spec.replace(sample_sheet=str(user_path(sample_sheet).absolute()))
    sheet = None if sample_sheet is None else SampleSheet(sample_sheet, spec)
    data, lessons = None, Lessons()
    while data is None:
        with suppress(ReadAgain):
            data = _rows(source, spec, store, like, inherited, lessons)
    data = _with_sheet(data, sheet, spec)
    if data.recipe and (labels := data.recipe.spec.labels):
        known = checked_labels(coded_rows(data, labels))
        notes = look_alike_notes(pl.Series(known.names, dtype=pl.String), "population")
        data = data.replace(labels=known, notes=(*data.notes, *notes))
    recipe = data.recipe
    assert recipe is not None
    if name := (own := recipe.spec).weights:  # a store remembers it
        extras = {key: x for key, x in data.extras.items() if key in own.extras}
        kind = own.weight_type if spec.weight_type == "auto" else spec.weight_type
        data, kind = with_weights(data, data.extras[name], name, kind)
        recipe = recipe.replace(spec=own.replace(weight_type=kind))
        data = data.replace(extras=extras, recipe=recipe)
    assert data.recipe is not None
    if not (batch := spec.batch or data.recipe.spec.batch):  # a store remembers it
        return data
    recipe = data.recipe.replace(spec=data.recipe.spec.replace(batch=batch))
    data = data.replace(recipe=recipe, batches=batches_of(data, batch, "batch" in inherited))
    return with_batch_in_sheet(data) if batch in recipe.spec.keep else data


def _with_sheet(data: SortedRows, sheet: SampleSheet | None, spec: TableSpec) -> SortedRows:
    assert data.recipe is not None
    if sheet is None and (remembered := data.recipe.spec.sample_sheet):  # a store remembers it
        if not Path(remembered).is_file():
            return data.replace(notes=(*data.notes, f"The sample sheet {remembered} is gone."))
        sheet = SampleSheet(remembered, data.recipe.spec)
    if sheet is None:
        unused = spec.ignored({"sample_column": "there is no data.sample_sheet"})
        return data.replace(notes=(*data.notes, *unused))
    joined = sheet.joined(data)
    return joined if data.facts is None else with_facts(joined, data.facts.get_columns()[1:])


def _rows(
    source: Any,
    spec: TableSpec,
    store: Store,
    like: Recipe | None,
    inherited: Collection[str],
    lessons: Lessons,
) -> SortedRows:
    levels = None if like is None else _levels_by_column(like, spec)
    cleaner = Cleaner(spec, inherited, levels, bool(like and like.takes_new_levels), lessons)
    if spec.layout == "files" and spec.group:
        raise InputError(
            "With data.layout=files each file is a group, so data.group has no use. Drop one."
        )
    if spec.layout == "wide" and (key := "labels" if spec.labels else spec.describe and "describe"):
        raise InputError(f"With data.layout=wide each column is a group. Drop data.{key}.")
    if spec.layout == "wide" and spec.components:
        raise InputError("With data.layout=wide there is one feature. Drop data.components.")
    if isinstance(source, np.ndarray | list | tuple) or hasattr(source, "dtype"):
        raise InputError("Arrays have no column names. Use GroupedData(values, groups).")
    if not isinstance(source, str | os.PathLike):
        if store is not None:
            raise InputError("Only files can be streamed into a store. Leave out `store`.")
        if spec.layout == "files":
            raise InputError(
                "layout='files' is for a folder or a glob. For a data frame, name the group's "
                "column with `group`."
            )
        return _build(
            [Input(FRAME, partial(open_frame, source, spec))], cleaner, MemorySpace(), like
        )
    if stores.is_store(named := user_path(source)):
        return stores.open_as_asked(named, spec, like, _files_now)
    by_file = spec.layout == "files"
    files, others = select_files(os.fspath(source), by_file, spec.sample_sheet)
    if others:
        shown = some([file.name for file in others], 4)
        cleaner.notes.append(f"Left out the folder's files in other formats: {shown}.")
    if "compensate" not in spec.model_fields_set and mixes_compensation(files):
        spec = cleaner.spec = cleaner.spec.replace(compensate=True)
        cleaner.notes.append(HALF_COMPENSATED)
    sources = inputs_of(files, spec, os.fspath(source))
    if by_file and len(sources) > len(files):
        cleaner.notes.append("Each data set of an FCS file, such as a well, is a group of its own.")
    if len(files) > 1:
        shown = some([file.name for file in files], 4)
        role = "a group each" if by_file else "one table"
        cleaner.notes.append(f"Read {len(files):,} files as {role}: {shown}.")
    elif not (named.exists() or os.fspath(source).startswith(PACKAGE_PREFIX)):
        cleaner.notes.append(f"No file is called {source}. As a glob it matches {files[0]}.")
    if store is None:
        return _build(sources, cleaner, MemorySpace(), like)
    if isinstance(store, stores.IfLarge):
        if not (stores.is_store(store.folder) or stores.is_large(files) or lessons.large):
            try:
                return _build(sources, cleaner, MemorySpace(stores.LARGE_BYTES), like)
            except TooLarge:  # a file's size says little of what it unpacks to
                lessons.large = True
                raise ReadAgain from None
        store = store.folder

    def build_in(folder: Path) -> SortedRows:
        with ExitStack() as resources:
            return _build(sources, cleaner, DiskSpace(folder, resources), like)

    located = str(user_path(locate(os.fspath(source))).absolute())
    return stores.open_or_build(user_path(store), files, Origin.of(located, spec, like), build_in)


def _files_now(source: str, spec: TableSpec) -> list[Path]:
    try:
        return select_files(source, spec.layout == "files", spec.sample_sheet)[0]
    except InputError:  # there are none
        return []


def _build(
    sources: list[Input],
    cleaner: Cleaner,
    space: MemorySpace,
    like: Recipe | None,
) -> SortedRows:
    with working():
        data = sort_by_group(cleaner.chunks(sources), cleaner, space)
    data.has_gaps, levels = bool(cleaner.gaps), cleaner.categories.levels
    if cleaner.announce and cleaner.spec.layout != "wide":
        data = without_group_constants(data, cleaner, space)
    if (like is None or like.takes_new_levels) and not cleaner.spec.keep_codes:
        refuse_codes(data, cleaner.transforms, levels)
    if like is None:
        for name, own in levels.items():
            refuse_identifier(name, len(own), data.n_rows)
        as_read, levels = levels, {name: natural_order(own) for name, own in levels.items()}
        recode(data, as_read, levels)
        fitted = _measured(data, cleaner.transforms)
    else:
        fitted = like.fitted()
    transforms.apply_measured(data, fitted)
    described = {}
    if data.described is not None:
        others = data.replace(values=data.described, has_gaps=True)
        measured = _measured(others, cleaner.described_transforms)
        transforms.apply_measured(others, measured)
        described = dict(zip(data.described_names, map(dict, measured), strict=True))
    recipe = Recipe(
        spec=cleaner.spec,
        transforms=[dict(transform) for transform in fitted],
        described=described,
        levels=levels,
        format_options=cleaner.obeyed,
        folders={x.group: Path(x.name).absolute().parent.name for x in sources if x.group},
    )
    if count := cleaner.spec.components:
        projection = like and like.projection
        return _reduced(data, recipe.replace(projection=projection), count, space)
    return data.replace(recipe=recipe)


def _measured(data: SortedRows, asked: list[Transform]) -> list[Transform]:
    return [
        transforms.measure(data, feature, x.name) if x.name in transforms.MEASURED else x
        for feature, x in enumerate(asked)
    ]


def _reduced(data: SortedRows, recipe: Recipe, count: int, space: MemorySpace) -> SortedRows:
    """The data as principal components. They are the recipe's, or else are found here."""
    if recipe.levels:
        raise InputError(
            f"data.components is for numbers, and {next(iter(recipe.levels))!r} is text. Leave it "
            "out of data.features."
        )
    projection, notes = recipe.projection, data.notes
    if projection is None:
        report_progress("finding the principal components")
        projection = components.find(data, count)
        share, columns = sum(projection.shares), plural(data.n_features, "column")
        notes += (f"The principal components hold {share:.0%} of the variance of the {columns}.",)
        notes += tuple(raw_count_notes(data))
    values = space.array(VALUES, np.float64, (data.n_rows, count))
    components.project(data, projection, values)
    recipe = recipe.replace(projection=projection)
    return data.replace(values=values, feature_names=projection.names, recipe=recipe, notes=notes)
