"""From a table's raw batches to clean chunks: usable features, a group, and a row number each."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from torchsan.common.text import first_few
from torchsan.common.workers import prefetch
from torchsan.data.holding.file_values import Columns, stacked
from torchsan.data.holding.labels import joint_labels, text_labels
from torchsan.data.reading.cells import NumberReader
from torchsan.data.reading.chunks import Chunk, Findings, ReadAgain
from torchsan.data.reading.column_plan import ColumnPlan, SourceColumns
from torchsan.data.reading.features import cofactor_notes
from torchsan.data.reading.label_cells import LabelReader, refuse_rounded
from torchsan.data.reading.row_filter import RowFilter
from torchsan.data.reading.source import (
    FORMAT_KEYS,
    Input,
    Source,
    batch_rows,
    readable,
    report_progress,
)
from torchsan.data.reading.vectors import as_matrix

FILE_ROW = "file_row"


class Opened(NamedTuple):
    """One input, with what it takes to read its batches."""

    file: Input
    source: Source
    first_row: int  # among all the inputs' rows
    columns: SourceColumns
    numbers: NumberReader


class Cleaner:
    """One pass over the plan's inputs, as one table."""

    def __init__(self, plan: ColumnPlan, findings: Findings) -> None:
        self.plan = plan
        self.labels = LabelReader(plan.spec, findings.label_rules)
        self.filter = RowFilter(plan, findings.varying)
        self.n_rows = 0  # read so far, usable or not
        self._empty_files: list[str] = []
        self._format_keys: set[str] = set()  # those of FORMAT_KEYS that apply to some file

    def chunks(self) -> Iterator[Chunk]:
        inputs = self.plan.inputs
        for number, file in enumerate(inputs):
            first_row = self.n_rows
            with readable(file.name):
                source = file.open()
                if source.columns:
                    opened, batches = self._open(source, number)
                    for batch in prefetch(batches) if source.is_columnar else batches:
                        done = number / len(inputs) if len(inputs) > 1 else None
                        report_progress(f"reading, at row {self.n_rows:,}", done)
                        yield from self.cleaned(opened, batch, self.n_rows)
                        self.n_rows += len(batch)
                self._close(file, source, is_empty=self.n_rows == first_row)
        self.finish()

    def open_columnar(self) -> list[Opened]:
        """The inputs that have rows. In place of `chunks`, call `cleaned` and then `finish`."""
        opened = []
        for number, file in enumerate(self.plan.inputs):
            with readable(file.name):
                source = file.open()
                n_rows = sum(size for size, _ in source.parts())
                if n_rows:
                    opened.append(self._open(source, number, has_rows=True)[0])
                self._close(file, source, is_empty=not n_rows)
            self.n_rows += n_rows
        return opened

    def _open(
        self, source: Source, number: int, has_rows: bool = False
    ) -> tuple[Opened, Iterator[pl.DataFrame]]:
        columns, batches = self.plan.read(source, number, has_rows)
        numbers = NumberReader(source.name, self.plan.spec.decimal, source.semicolons)
        return Opened(self.plan.inputs[number], source, self.n_rows, columns, numbers), batches

    def _close(self, file: Input, source: Source, is_empty: bool) -> None:
        notes = self.plan.notes
        notes += [note for note in source.notes() if note not in notes]
        self._format_keys.update(source.keys)
        if is_empty and file.group is not None:
            self._empty_files.append(source.name)

    def finish(self) -> None:
        notes = self.plan.notes
        if self.plan.vector_file:
            self.plan.vector_file.check_used_up(self.n_rows)
        if self.labels.update_rules():
            raise ReadAgain
        if self._empty_files:
            names = first_few(self._empty_files, 8)
            notes.append(f"These files have no rows, so they are left out: {names}.")
        notes += self._closing_notes()

    def format_options(self) -> dict[str, Any]:
        """The options that affect what the numbers mean, among those that apply to these files."""
        spec = self.plan.spec
        options = {
            "compensate": spec.compensate,
            "value_labels": spec.value_labels,
            "matrix": (spec.matrix or "X").rpartition("/")[2],
        }
        return {key: value for key, value in options.items() if key in self._format_keys}

    def _closing_notes(self) -> Iterator[str]:
        plan = self.plan
        used = {*self._format_keys, *plan.inherited}
        if plan.spec.sample_sheet:  # reading the sheet may need these keys
            used |= {"encoding", "sheet"}
        unused = {key: f"it is for {kind}" for key, kind in FORMAT_KEYS.items() if key not in used}
        yield from plan.spec.ignored(unused)
        yield from plan.categories.notes()
        yield from plan.panel.notes.values()
        if self.n_rows and not plan.categories.is_inherited:
            yield from cofactor_notes(plan.spec, plan.transforms().features)
        yield from self.filter.notes(self.labels.blanked_text)

    def cleaned(self, opened: Opened, whole: pl.DataFrame, start: int) -> Iterator[Chunk]:
        """A batch that `start`s at this row, among those of all the inputs."""
        file, source, first_row, columns, _ = opened
        spec = self.plan.spec
        step = batch_rows(len(spec.feature_names))  # a batch of few columns may have many features
        for batch in whole.iter_slices(step):
            rows = np.arange(start, start + len(batch))
            values, others = self._values(opened, batch, start)
            kept = self._kept(batch, source, columns)
            if spec.layout == "wide":
                chunk = _unpivot(values, others, pl.Series(spec.features), rows, kept)
            elif file.group is None:
                chunk = Chunk(values, others, self._groups(batch, source, columns), rows, kept)
            else:
                labels = pl.repeat(file.group, len(batch), eager=True)
                chunk = Chunk(values, others, labels, rows, _with_file_rows(kept, rows - first_row))
            yield self.filter.apply(chunk, source.name, first_row)
            start += len(batch)

    def _values(
        self, opened: Opened, batch: pl.DataFrame, start: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The features (n, d), and the extras and described columns. An empty cell is NaN."""
        _, source, first_row, columns, numbers = opened
        features, extras = self.converted(opened, batch, start)
        others = [np.zeros((len(batch), 0))]
        for column, level in columns.extras:
            if level is None:
                others.append(next(extras))
            else:
                cells = text_labels(self.labels.read(column, batch[column], source))
                indicator = cells.is_in([level, level.removesuffix(".0")])
                others.append(indicator.cast(pl.Float64).to_numpy())
        others += numbers.read(batch, list(columns.described.values()), start - first_row)
        is_transformed = any(x.name != "none" for x in self.plan.transforms().features)
        # Transforms work in place.
        return stacked(features, np.float64 if is_transformed else None), np.column_stack(others)

    def converted(
        self, opened: Opened, batch: pl.DataFrame, start: int
    ) -> tuple[Columns, Iterator[np.ndarray]]:
        """The features' columns as numbers, and then those of the extras that are numeric."""
        _, source, first_row, columns, numbers = opened
        spec = self.plan.spec
        categories = self.plan.categories
        texts = () if spec.layout == "wide" else categories.levels
        not_numbers = {*texts, *spec.vector_lengths}
        numeric = [column for name, column in columns.features.items() if name not in not_numbers]
        numeric += [column for column, level in columns.extras if level is None]
        # They are read together, since one column can show another's decimal mark.
        converted = iter(numbers.read(batch, numeric, start - first_row))
        values = []
        for name, column in columns.features.items():
            if name in spec.vector_lengths:
                values.append(self._vectors(name, batch[column], opened, start))
            elif name in texts:
                values.append(categories.read(name, self.labels.read(name, batch[column], source)))
            else:
                values.append(next(converted))
        return values, converted

    def _vectors(self, name: str, cells: pl.Series, opened: Opened, start: int) -> np.ndarray:
        if self.plan.vector_file and name == self.plan.file_feature:
            return self.plan.vector_file.rows(start, len(cells))
        length = self.plan.spec.vector_lengths[name]
        file_row = start - opened.first_row
        return as_matrix(cells, length, lambda row: f"row {file_row + row} of {opened.source.name}")

    def _groups(self, batch: pl.DataFrame, source: Source, columns: SourceColumns) -> pl.Series:
        parts = []
        for name, column in columns.groups.items():
            refuse_rounded(batch[column], source.name)
            parts.append(self.labels.read(name, batch[column], source))
        return parts[0] if len(parts) == 1 else joint_labels(parts)

    def _kept(
        self, batch: pl.DataFrame, source: Source, columns: SourceColumns
    ) -> pl.DataFrame | None:
        spec = self.plan.spec
        kept = {}
        for name in spec.keep:
            if name not in columns.kept:  # a sample with no labels
                kept[name] = pl.repeat(None, len(batch), dtype=pl.String, eager=True)
                continue
            cells = batch[columns.kept[name]]
            if name == spec.labels:  # as text, so that all files agree
                kept[name] = text_labels(self.labels.read(name, cells, source))
            elif name == spec.batch:
                kept[name] = self.labels.read(name, cells, source)
            else:
                kept[name] = source.for_results(cells)
        return pl.DataFrame(kept) if kept else None


def _with_file_rows(kept: pl.DataFrame | None, file_rows: np.ndarray) -> pl.DataFrame:
    column = pl.Series(FILE_ROW, file_rows)
    if kept is None:
        return column.to_frame()
    return kept.rename({FILE_ROW: f"input_{FILE_ROW}"}, strict=False).with_columns(column)


def _unpivot(
    values: np.ndarray,
    others: np.ndarray,
    groups: pl.Series,
    rows: np.ndarray,
    kept: pl.DataFrame | None,
) -> Chunk:
    """Each cell of an abundance table (n, J) becomes a row of its column's group."""
    row, column = np.indices(values.shape).reshape(2, -1)
    kept = None if kept is None else kept[row]
    return Chunk(values.reshape(-1, 1), others[row], groups.gather(column), rows[row], kept)
