"""Leaving the rows of Parquet and Arrow files where they lie, to be decoded in each pass."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import psutil

from torchsan.common.errors import InputError
from torchsan.common.files import checksum_of, user_path
from torchsan.common.team import Team, readers
from torchsan.common.workers import ordered_map
from torchsan.data.holding import extremes, sampling
from torchsan.data.holding import store as stores
from torchsan.data.holding.counting_sort import sorted_by_group
from torchsan.data.holding.file_values import Columns, Decoder, FileValues, Part
from torchsan.data.holding.rows import Counting, GroupedRows, Unsorted, slices
from torchsan.data.holding.spec import MANY_ROWS, TableSpec
from torchsan.data.holding.store import Store
from torchsan.data.holding.transforms import with_pointwise
from torchsan.data.reading.cleaning import Cleaner, Opened
from torchsan.data.reading.codebook import settled_order
from torchsan.data.reading.first_pass import FilePart, FirstPass
from torchsan.data.reading.opening import inputs_of, select_files
from torchsan.data.reading.source import Input, readable
from torchsan.data.reading.spaces import MemorySpace, ScratchSpace

RENUMBERED_ROWS = 1 << 18  # at a time


def stays_in_place(
    source: Any, spec: TableSpec, store: Store, asked: bool | None
) -> tuple[bool, list[str]]:
    """With any note. By default, if the rows are many, and would need a store or fill memory."""
    is_path = isinstance(source, str | os.PathLike) and not stores.is_store(user_path(source))
    if asked is False or not is_path or isinstance(store, str | Path):
        return False, []
    path = os.fspath(source)
    files = select_files(path, spec.layout == "files", spec.sample_sheet)[0]
    if isinstance(store, stores.IfLarge):
        is_large = stores.is_large(files) and not stores.is_store(store.folder)
    else:
        is_large = stores.is_large(files, psutil.virtual_memory().total // 4)
    if not (asked or is_large):
        return False, []
    inputs = inputs_of(files, spec, path)
    if reason := _obstacle(spec, inputs):
        return False, [f"data.in_place has no effect: {reason}."] if asked else []
    return asked or _count_rows(inputs) > MANY_ROWS, []


def scratch_folder(store: Store) -> Path:
    """On the disk where the store would be, if there would be one."""
    folders = store.folder.absolute().parents if isinstance(store, stores.IfLarge) else []
    nearest = next((folder for folder in folders if folder.is_dir()), None)
    return nearest if nearest and os.access(nearest, os.W_OK) else Path(tempfile.gettempdir())


def _obstacle(spec: TableSpec, inputs: list[Input]) -> str | None:
    """Why these inputs cannot be fitted where they lie, if they cannot."""
    if spec.layout == "wide":
        return "data.layout=wide turns each cell into a row"
    if spec.missing == "marginalize":  # each group's shares then take many passes over its rows
        return "data.missing=marginalize needs the rows sorted by group"
    for file in inputs:
        with readable(file.name):
            if not file.open().is_columnar:
                return f"{file.name} is neither Parquet nor Arrow"
    return None


def _count_rows(inputs: list[Input]) -> int:
    """From the files' metadata."""
    total = 0
    for file in inputs:
        with readable(file.name):
            total += sum(n_rows for n_rows, _ in file.open().parts())
    return total


def read_in_place(cleaner: Cleaner, space: MemorySpace) -> GroupedRows:
    assert isinstance(space, ScratchSpace)
    plan = cleaner.plan
    stamps = {file.name: _Stamped.of(file.name) for file in plan.inputs}
    vectors = [_Stamped.of(plan.spec.vectors)] if plan.spec.vectors else []
    parts = [part for opened in cleaner.open_columnar() for part in _parts_of(opened)]
    # What the processes would find out about these columns is not pooled, so each reads them all.
    reads_all = plan.spec.keeps_columns or plan.categories.levels or plan.spec.missing_codes
    first = FirstPass(cleaner, parts, space, Team() if reads_all else readers())
    first.run()
    order = settled_order(first.book, cleaner)
    ranks = np.full(len(first.book.sizes), -1, np.int32)
    ranks[order] = np.arange(len(order))
    pieces, kept_columns = space.release()
    _renumber(first, ranks, kept_columns if plan.spec.keeps_columns else None)

    n_rows = first.n_rows
    numbers: Any = Counting(n_rows) if first.row_numbers is None else first.row_numbers[:n_rows]
    decoded = [
        Part(x.rows.start, partial(_features, cleaner, x, [stamps[x.opened.file.name], *vectors]))
        for x in parts
    ]
    pointwise = partial(with_pointwise, plan.transforms().features)
    values = FileValues(
        Decoder(decoded, cleaner.n_rows, np.result_type(*first.dtypes)),
        numbers,
        changes=[lambda values, _: pointwise(values)],
        checksums=_checksums([file.path for file in [*stamps.values(), *vectors]], readers()),
    )
    sample, sampled_codes = first.sample(pieces, ranks >= 0)
    sampled_numbers = np.empty_like(sample.row_numbers)
    sampled_numbers[sample.positions] = sample.row_numbers
    unsorted = Unsorted(
        groups=first.codes[:n_rows],
        sizes=first.book.sizes[order],
        sample=sample,
        sampled_rows=numbers.searchsorted(sampled_numbers),
        sampled_groups=ranks[sampled_codes].astype(np.int64),
        chances=sampling.chances(first.book.sizes[sampled_codes], first.rate),
        extremes=extremes.as_rows(first.extremes),
    )
    data = GroupedRows.from_fields(
        values=values,
        unsorted=unsorted,
        group_names=first.book.labels.gather(order),
        feature_names=plan.spec.feature_names,
        extras={name: column[:n_rows] for name, column in first.extras.items()},
        described=None if first.described is None else first.described[:n_rows],
        described_names=plan.spec.describe,
        positions=Counting(n_rows),
        row_numbers=numbers,
        kept=space.kept(),
        notes=tuple(plan.notes),
        folder=space.folder,
    )
    # The sample may now be too small, or the extremes be those of groups that are left out.
    if 4 * n_rows < cleaner.n_rows or len(order) < len(ranks):
        return sorted_by_group(data)
    return data


class _Stamped(NamedTuple):
    """A file, as it was when it was first read."""

    path: Path
    size: int
    modified: int

    @classmethod
    def of(cls, path: str | Path) -> "_Stamped":
        status = Path(path).stat()
        return cls(Path(path).absolute(), status.st_size, status.st_mtime_ns)


def _parts_of(opened: Opened) -> Iterator[FilePart]:
    start = opened.first_row
    for n_rows, source in opened.source.parts():
        yield FilePart(opened, source, slice(start, start + n_rows))
        start += n_rows


def _features(cleaner: Cleaner, part: FilePart, files: list[_Stamped]) -> Iterator[Columns]:
    for file in files:
        if not file.path.exists() or _Stamped.of(file.path) != file:
            raise InputError(
                f"{file.path} has changed since it was first read. Read it again or, if it must "
                "change during a fit, set data.in_place=false."
            )
    # The first pass stored the extra columns, so later passes decode only the features.
    opened = part.opened._replace(columns=part.opened.columns._replace(extras=[]))
    start = part.rows.start
    for batch in part.batches(part.opened.columns.features.values()):
        yield cleaner.converted(opened, batch, start)[0]
        start += len(batch)


def _checksums(files: list[Path], team: Team) -> Callable[[], list[int]]:
    """Only a checkpoint needs them. Several processes take them at once, while they are in step."""
    if team.size == 1:
        return lambda: list(ordered_map(checksum_of, files))
    own = list(ordered_map(checksum_of, files[team.share(len(files))]))
    return list(chain.from_iterable(team.gather(own))).copy


def _renumber(
    first: FirstPass, ranks: np.ndarray, kept_columns: Iterable[pl.DataFrame | None] | None
) -> None:
    """Turn the codes into the groups' `ranks`, and close up the rows of any that are left out."""
    drops_groups = ranks.min() < 0
    if drops_groups:
        first.keep_row_numbers()
    chunks = (
        list(slices(first.n_rows, RENUMBERED_ROWS)) if kept_columns is None else first.chunk_rows
    )
    ranked = ordered_map(lambda rows: ranks.take(first.codes[rows]), chunks)
    done = 0
    for rows, groups, kept in zip(chunks, ranked, kept_columns or repeat(None), strict=False):
        if drops_groups:
            stays = groups >= 0
            groups = groups[stays]
            kept = None if kept is None else kept.filter(stays)
            for column in first.other_columns():
                column[done : done + len(groups)] = column[rows][stays]
        first.codes[done : done + len(groups)] = groups
        done += len(groups)
        if kept is not None:
            first.space.add_kept(kept)
    first.n_rows = done
