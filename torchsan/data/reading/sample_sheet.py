"""A table of facts about the groups, joined to them by label."""

import os
import unicodedata
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path, PurePosixPath
from typing import Any

import polars as pl

from torchsan.common.errors import InputError
from torchsan.common.files import user_path
from torchsan.common.text import plural
from torchsan.data.holding.labels import joint_labels, named, text_labels
from torchsan.data.holding.rows import GroupedRows
from torchsan.data.holding.spec import Recipe, TableSpec
from torchsan.data.reading.cells import NumberReader, is_numeric
from torchsan.data.reading.columns import is_index
from torchsan.data.reading.label_cells import LabelReader
from torchsan.data.reading.limits import check_unpacked_size
from torchsan.data.reading.opening import open_file, open_frame, stem
from torchsan.data.reading.other_columns import with_facts
from torchsan.data.reading.source import Source, readable
from torchsan.formats.store import FACTS_LABEL

KEY = "data.sample_column"


class SampleSheet:
    """Read before the rows, so that a mistake in it is reported at once."""

    def __init__(self, sheet: Any, spec: TableSpec) -> None:
        with readable("The sample sheet"):
            self.source, self.table = _read(sheet, spec)
        self.name = self.source.name if spec.sample_sheet else "The sample sheet"
        if self.table.is_empty():
            raise InputError(f"{self.name} has no rows. Give it one for each group.")
        self.spec = spec
        self.key = [self.source.find(name, KEY) for name in spec.sample_column or ()]

    def joined(self, data: GroupedRows) -> GroupedRows:
        assert data.recipe is not None
        groups = data.group_names
        key = self.key or self._likeliest_key(groups, data.recipe)
        labels = self._labels(key, groups, data.recipe)
        columns = [name for name in self.table.columns if name not in key and not is_index(name)]
        facts = pl.DataFrame([labels.alias(FACTS_LABEL), *map(self._typed, columns)])
        facts = facts.filter(labels.is_not_null()).unique(maintain_order=True)
        labels = facts[FACTS_LABEL]
        used = labels.is_in(groups.implode())
        shown = " and ".join(map(repr, key))
        if not used.any():
            raise InputError(
                f"No row of {self.name} names a group. The groups are {named(groups, 3)}, and its "
                f"{shown} holds {named(labels, 3)}. Spell them alike, "
                f"or name the column of labels with {KEY}."
            )
        twice = labels.filter(used & labels.is_duplicated()).unique(maintain_order=True)
        if len(twice):
            raise InputError(
                f"{self.name} has rows that differ for {named(twice, 5)}. Keep one for each group."
            )
        note = f"Joined {self.name} to the groups by {shown}."
        absent = groups.filter(~groups.is_in(labels.implode()))
        if len(absent):
            note += f" It has no row for {plural(len(absent), 'group')}: {named(absent)}."
        unused = labels.filter(~used)
        if len(unused):
            note += f" No group matches {plural(len(unused), 'row')} of it: {named(unused)}."
        return data.replace(facts=facts.filter(used)).noting(note, *self.source.notes())

    def _likeliest_key(self, groups: pl.Series, recipe: Recipe) -> list[str]:
        """The columns named like data.group, or else the one that matches most groups."""
        spec = recipe.spec
        if spec.layout == "long" and spec.group and all(map(self.source.matches, spec.group)):
            key = [self.source.find(name, KEY) for name in spec.group]
            if groups.is_in(self._labels(key, groups, recipe).implode()).any():
                return key
        labels = {name: self._labels([name], groups, recipe) for name in self.table.columns}
        hits = {name: groups.is_in(labels[name].implode()).sum() for name in labels}
        best = [name for name in labels if hits[name] == max(hits.values())]
        if hits[best[0]] and any(not labels[name].equals(labels[best[0]]) for name in best):
            raise InputError(
                f"Several columns of {self.name} could hold the groups' labels. Name one with "
                f"{KEY}: {best}."
            )
        return best[:1]

    def _labels(self, key: list[str], groups: pl.Series, recipe: Recipe) -> pl.Series:
        labels = joint_labels([self.source.spelt(self.table[name]) for name in key])
        if recipe.spec.layout == "files":
            return _as_file_labels(labels, recipe.folders)
        # A cell that equals a group's label, such as "NA" for Namibia, is never taken as empty.
        read = joint_labels([self._cells(name) for name in key])
        return labels.zip_with(labels.is_in(groups.implode()).fill_null(False), read)

    def _cells(self, name: str) -> pl.Series:
        reader = LabelReader(self.spec, {})
        cells = reader.read(name, self.table[name], self.source)
        return reader.read(name, self.table[name], self.source) if reader.update_rules() else cells

    def _typed(self, name: str) -> pl.Series:
        """Convert text to numbers if every cell is one, and no leading zero would be lost."""
        column = self.source.for_results(self.table[name])
        if column.dtype == pl.String or (column.dtype.is_numeric() and self.spec.missing_codes):
            column = column.clone().scatter(self._cells(name).is_null().arg_true(), None)
        if column.dtype != pl.String:
            return column
        text = text_labels(column)
        has_leading_zero = text.str.contains(r"^0\d").any()
        if name in self.source.categories or has_leading_zero or not is_numeric(text):
            return text
        whole = text.cast(pl.Int64, strict=False)
        if whole.null_count() == text.null_count():
            return whole
        with suppress(InputError):
            reader = NumberReader(self.name, None, self.source.semicolons)
            numbers = pl.Series(name, reader.read(text.to_frame(), [name], 0)[0], nan_to_null=True)
            return text if text.str.contains(r"^\d{16,}$").any() else numbers
        return text


def with_sheet(data: GroupedRows, sheet: SampleSheet | None, spec: TableSpec) -> GroupedRows:
    """The data joined to this sheet, or else to the one that its store remembers."""
    assert data.recipe is not None
    remembered = data.recipe.spec.sample_sheet
    if sheet is None and not remembered:
        return data.noting(*spec.ignored({"sample_column": "there is no data.sample_sheet"}))
    if sheet is None and not Path(remembered or "").is_file():
        return data.noting(f"The sample sheet {remembered} is gone.")
    joined = (sheet or SampleSheet(remembered, data.recipe.spec)).joined(data)
    return joined if data.facts is None else with_facts(joined, data.facts.get_columns()[1:])


def _with_table(source: Source) -> tuple[Source, pl.DataFrame]:
    batches = []
    size = 0.0
    for batch in source.batches(source.columns):
        # Polars' estimate leaves out the 16 bytes that each cell of text takes.
        size += batch.estimated_size() + 16 * batch.width * len(batch)
        check_unpacked_size(size, source.name)
        batches.append(batch)
    table = (
        pl.concat(batches, how="vertical_relaxed")[source.columns] if batches else pl.DataFrame()
    )
    return source, table


def _read(sheet: Any, spec: TableSpec) -> tuple[Source, pl.DataFrame]:
    """`encoding` and `sheet` are meant for the data, so they apply only if they are needed."""
    plain = TableSpec(group=spec.sample_column or spec.group, code_page=spec.encoding)
    if not isinstance(sheet, str | os.PathLike):
        unnamed = hasattr(sheet, "iloc") and sheet.index.names == [None]
        labelled = unnamed and not hasattr(sheet.index, "step")  # as a RangeIndex has
        return _with_table(open_frame(sheet.rename_axis(FACTS_LABEL) if labelled else sheet, plain))
    path = user_path(sheet)
    if not path.is_file():
        raise InputError(f"There is no file {sheet} (data.sample_sheet). Check the path.")
    try:
        return _with_table(open_file(path, plain))
    except InputError:
        return _with_table(open_file(path, plain.replace(encoding=spec.encoding, sheet=spec.sheet)))


def _as_file_labels(cells: pl.Series, folders: dict[str, str]) -> pl.Series:
    """A sheet may name a file with its suffix, and with more of its folders than it needs.

    If no folder in the sheet matches the files', the paths are from elsewhere: ignore the folders.
    """
    composed = partial(unicodedata.normalize, "NFC")  # macOS stores accents separately
    known = {composed(label): (label, composed(folder)) for label, folder in folders.items()}
    paths = [PurePosixPath(composed(cell or "").replace("\\", "/")) for cell in cells]
    local = {path.parent.name for path in paths} & {folder for _, folder in known.values()}

    def label_of(path: PurePosixPath) -> str | None:
        for name, start in product((path.name, stem(path)), range(len(path.parts))):
            label, folder = known.get("/".join([*path.parts[start:-1], name]), (None, None))
            if label and not (local and path.parent.name not in ("", folder)):
                return label
        return None

    return pl.Series(list(map(label_of, paths)), dtype=pl.String).fill_null(cells)
