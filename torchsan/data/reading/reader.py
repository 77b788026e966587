"""The entry point for reading any table: files, folders, globs and data frames.

`opening` turns a path into sources of raw batches, `cleaning` turns those into chunks of numbers,
and `sorting` sorts the chunks by group, unless the rows stay `in_place`. Then come the transforms,
and the columns that are no features.
"""

import os
from collections.abc import Callable, Collection
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from torchsan.common.errors import InputError
from torchsan.common.files import user_path
from torchsan.common.team import readers
from torchsan.common.text import first_few, plural
from torchsan.common.workers import worker_pool
from torchsan.data.holding import components, transforms
from torchsan.data.holding import store as stores
from torchsan.data.holding.data_warnings import raw_count_notes, refuse_codes
from torchsan.data.holding.labels import natural_order, recode, refuse_identifier
from torchsan.data.holding.origin import Origin
from torchsan.data.holding.rows import GroupedRows
from torchsan.data.holding.spec import PACKAGE_PREFIX, Recipe, TableSpec, Transform
from torchsan.data.holding.store import Store
from torchsan.data.reading.cells import CategoryReader
from torchsan.data.reading.chunks import Findings, ReadAgain
from torchsan.data.reading.cleaning import Cleaner
from torchsan.data.reading.column_plan import ColumnPlan
from torchsan.data.reading.frames import FRAME
from torchsan.data.reading.group_constants import without_group_constants
from torchsan.data.reading.in_place import read_in_place, scratch_folder, stays_in_place
from torchsan.data.reading.opening import (
    inputs_of,
    locate,
    mixes_compensation,
    open_frame,
    select_files,
)
from torchsan.data.reading.other_columns import with_batches, with_known_labels, with_row_weights
from torchsan.data.reading.sample_sheet import SampleSheet, with_sheet
from torchsan.data.reading.sorting import sort_by_group
from torchsan.data.reading.source import Input, report_progress
from torchsan.data.reading.spaces import DiskSpace, MemorySpace, ScratchSpace, TooLarge
from torchsan.data.reading.vectors import VectorFile
from torchsan.formats.store import VALUES

Holder = Callable[[Cleaner, MemorySpace], GroupedRows]  # it makes the pass over the table
BESIDE_THE_TABLE = "sample_sheet", "vectors"  # options that may be a path, or the data itself


def read(
    source: Any,
    spec: TableSpec,
    store: Store = None,
    like: Recipe | None = None,
    inherited: Collection[str] = (),
    sample_sheet: Any = None,
    vectors: Any = None,
    in_place: bool | None = False,
) -> GroupedRows:
    """`inherited` names the keys that come from `like`. If `in_place` is None, size decides."""
    if sample_sheet is None:
        sample_sheet = spec.sample_sheet
    if isinstance(sample_sheet, str | os.PathLike):
        spec = spec.replace(sample_sheet=str(user_path(sample_sheet).absolute()))
    sheet = None if sample_sheet is None else SampleSheet(sample_sheet, spec)
    if isinstance(vectors, str | os.PathLike):
        spec = spec.replace(vectors=str(user_path(vectors).absolute()))
    elif vectors is not None and store is not None:
        raise InputError("Only files can be streamed into a store. Give `vectors` as a path.")
    _refuse_conflicts(source, spec, store)
    if in_place and isinstance(store, str | Path):
        raise InputError("data.store copies the rows, and data.in_place=true does not. Drop one.")
    vector_file = None if vectors is None else VectorFile(vectors)
    findings = Findings()
    if vectors is not None and spec.vectors is None:  # an array, which the spec does not name
        in_place = False
    stays, notes = stays_in_place(source, spec, store, in_place)

    @cache
    def read_rows() -> GroupedRows:
        while True:
            with suppress(ReadAgain):
                return _read_once(
                    source, spec, store, like, inherited, findings, vector_file, stays
                )

    if not stays:  # rank 0 goes first, so that a store is built once and the others find it
        readers().on_rank_zero(lambda: bool(read_rows()))
    data = read_rows().noting(*notes)
    data = with_sheet(data, sheet, spec)
    data = with_known_labels(data)
    data = with_row_weights(data, spec.weight_type)
    return with_batches(data, spec.batch, optional="batch" in inherited)


def _refuse_conflicts(source: Any, spec: TableSpec, store: Store) -> None:
    if spec.layout == "files" and spec.group:
        raise InputError(
            "With data.layout=files each file is a group, so data.group has no use. Drop one."
        )
    if spec.layout == "wide" and (spec.labels or spec.describe):
        key = "labels" if spec.labels else "describe"
        raise InputError(f"With data.layout=wide each column is a group. Drop data.{key}.")
    if spec.layout == "wide" and (spec.components or spec.vectors):
        key = "components" if spec.components else "vectors"
        raise InputError(f"With data.layout=wide there is one feature. Drop data.{key}.")
    if isinstance(source, np.ndarray | list | tuple) or hasattr(source, "dtype"):
        raise InputError("Arrays have no column names. Use GroupedData(values, groups).")
    if isinstance(source, str | os.PathLike):
        return
    if store is not None:
        raise InputError("Only files can be streamed into a store. Leave out `store`.")
    if spec.layout == "files":
        raise InputError(
            "layout='files' is for a folder or a glob. For a data frame, name the group's column "
            "with `group`."
        )


def _read_once(
    source: Any,
    spec: TableSpec,
    store: Store,
    like: Recipe | None,
    inherited: Collection[str],
    findings: Findings,
    vector_file: VectorFile | None,
    in_place: bool,
) -> GroupedRows:
    notes: list[str] = []

    def build(inputs: list[Input], space: MemorySpace, hold: Holder = sort_by_group) -> GroupedRows:
        levels = None if like is None else like.levels_under(spec)
        categories = CategoryReader(levels, bool(like and like.takes_new_levels))
        plan = ColumnPlan(spec, inputs, inherited, categories, notes, vector_file)
        with worker_pool():
            return _build(Cleaner(plan, findings), space, hold, like)

    if not isinstance(source, str | os.PathLike):
        return build([Input(FRAME, partial(open_frame, source, spec))], MemorySpace())
    path = os.fspath(source)
    if stores.is_store(user_path(path)):
        return stores.open_as_asked(user_path(path), spec, like, _files_now)
    files, skipped = select_files(path, spec.layout == "files", spec.sample_sheet)
    if skipped:
        names = first_few([file.name for file in skipped], 4)
        notes.append(f"Left out the folder's files in other formats: {names}.")
    if "compensate" not in spec.model_fields_set and mixes_compensation(files):
        spec = spec.replace(compensate=True)
        notes.append(
            "Only some of the FCS files have been compensated, so the others got their own "
            "spillover matrix. data.compensate=false leaves them as they are."
        )
    inputs = inputs_of(files, spec, path)
    notes += _notes_on_files(path, files, len(inputs), spec.layout == "files")
    if in_place:
        with ExitStack() as resources:
            space = ScratchSpace(scratch_folder(store), resources)
            return build(inputs, space, read_in_place)
    if store is None:
        return build(inputs, MemorySpace())
    files = _with_vector_file(files, spec)
    if isinstance(store, stores.IfLarge):
        if not (stores.is_store(store.folder) or stores.is_large(files) or findings.is_large):
            try:
                return build(inputs, MemorySpace(stores.LARGE_BYTES))
            except TooLarge:  # a file's size says little of what it unpacks to
                findings.is_large = True
                raise ReadAgain from None
        store = store.folder

    def build_in(folder: Path) -> GroupedRows:
        with ExitStack() as resources:
            return build(inputs, DiskSpace(folder, resources))

    origin = Origin.of(str(user_path(locate(path)).absolute()), spec, like)
    return stores.open_or_build(user_path(store), files, origin, build_in)


def _notes_on_files(path: str, files: list[Path], n_inputs: int, by_file: bool) -> list[str]:
    notes = []
    if by_file and n_inputs > len(files):
        notes.append("Each data set of an FCS file, such as a well, is a group of its own.")
    if len(files) > 1:
        are_alike = len({file.name for file in files}) < len(files)
        names = first_few([f"{x.parent.name}/{x.name}" if are_alike else x.name for x in files], 4)
        role = "a group each" if by_file else "one table"
        notes.append(f"Read {len(files):,} files as {role}: {names}.")
    elif not (user_path(path).exists() or path.startswith(PACKAGE_PREFIX)):
        notes.append(f"No file is called {path}. As a glob it matches {files[0]}.")
    return notes


def _files_now(source: str, spec: TableSpec) -> list[Path]:
    try:
        files = select_files(source, spec.layout == "files", spec.sample_sheet)[0]
    except InputError:  # there are none
        return []
    return _with_vector_file(files, spec)


def _with_vector_file(files: list[Path], spec: TableSpec) -> list[Path]:
    """All that a store is made from."""
    return [*files, Path(spec.vectors)] if spec.vectors and Path(spec.vectors).exists() else files


def _build(cleaner: Cleaner, space: MemorySpace, hold: Holder, like: Recipe | None) -> GroupedRows:
    plan = cleaner.plan
    data = hold(cleaner, space)
    if plan.defaults and plan.spec.layout != "wide":
        data = without_group_constants(data, cleaner, space)
    asked = plan.transforms()
    levels = plan.categories.levels
    if (like is None or like.takes_new_levels) and not plan.spec.keep_codes:
        in_vectors = [x for name in plan.spec.vector_lengths for x in plan.spec.features_in(name)]
        refuse_codes(data, asked.features, {*levels, *in_vectors})
    if like is None:
        for name in levels:
            refuse_identifier(name, len(levels[name]), data.n_rows)
        levels = {name: natural_order(levels[name]) for name in levels}
        data = recode(data, plan.categories.levels, levels)
    fitted = like.fitted() if like else transforms.fit(data, asked.features)
    data = transforms.scaled(data, fitted)
    described: list[Transform] = []
    if data.described is not None:
        columns = data.replace(values=data.described, has_gaps=True)
        described = transforms.fit(columns, asked.described)
        transforms.scaled(columns, described)
    folders = {x.group: Path(x.name).absolute().parent.name for x in plan.inputs if x.group}
    recipe = Recipe(
        spec=plan.spec,
        transforms=list(map(dict, fitted)),
        described=dict(zip(data.described_names, map(dict, described), strict=True)),
        levels=levels,
        format_options=cleaner.format_options(),
        folders=folders,
    )
    if count := plan.spec.components:
        return _as_components(
            data, recipe.replace(projection=like and like.projection), count, space
        )
    return data.replace(recipe=recipe)


def _as_components(
    data: GroupedRows, recipe: Recipe, count: int, space: MemorySpace
) -> GroupedRows:
    """The data as principal components. They are the recipe's, or else are found here."""
    if recipe.levels:
        raise InputError(
            f"data.components is for numbers, and {next(iter(recipe.levels))!r} is text. Leave it "
            "out of data.features."
        )
    projection = recipe.projection
    if projection is None:
        report_progress("finding the principal components")
        projection = components.find(data, count)
        if len(projection.shares) < count:
            raise InputError(
                f"data.components={count} is too many: the features vary in only "
                f"{plural(len(projection.shares), 'direction')}. Ask for fewer."
            )
        share = sum(projection.shares)
        columns = plural(data.n_features, "column")
        note = (
            f"The principal components hold {share:.0%} of the variance of the {columns}. The ELBO "
            "and densities are those of the components."
        )
        data = data.noting(note, *raw_count_notes(data))
    values = space.array(VALUES, projection.dtype, (data.n_rows, count))
    return components.projected(data, recipe.replace(projection=projection), values)
