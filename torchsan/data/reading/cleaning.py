"""From a table's raw batches to clean chunks: usable features, a group, and a row number each."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from torchsan.common.text import first_few
from torchsan.data.holding.labels import joint_labels, text_labels
from torchsan.data.reading.cells import NumberReader
from torchsan.data.reading.chunks import Chunk, Findings, ReadAgain
from torchsan.data.reading.column_plan import ColumnPlan, SourceColumns
from torchsan.data.reading.features import cofactor_notes
from torchsan.data.reading.label_cells import LabelReader, refuse_rounded
from torchsan.data.reading.row_filter import RowFilter
from torchsan.data.reading.source import FORMAT_KEYS, Source, readable, report_progress

FILE_ROW = "file_row"


class Cleaner:
    """One pass over the plan's inputs, as one table."""

    def __init__(self, plan: ColumnPlan, findings: Findings) -> None:
        self.plan = plan
        self.labels = LabelReader(plan.spec, findings.label_rules)
        self.filter = RowFilter(plan, findings.varying)
        self.n_rows = 0  # read so far, usable or not
        self._format_keys: set[str] = set()  # those of FORMAT_KEYS that apply to some file

    def chunks(self) -> Iterator[Chunk]:
        inputs = self.plan.inputs
        notes = self.plan.notes
        empty_files = []
        for number, file in enumerate(inputs):
            first_row = self.n_rows
            with readable(file.name):
                source = file.open()
                for chunk in self._read(source, number) if source.columns else ():
                    done = number / len(inputs) if len(inputs) > 1 else None
                    report_progress(f"reading, at row {self.n_rows:,}", done)
                    yield chunk
                notes += [note for note in source.notes() if note not in notes]
            self._format_keys.update(source.keys)
            if self.n_rows == first_row and file.group is not None:
                empty_files.append(source.name)
        if self.labels.update_rules():
            raise ReadAgain
        if empty_files:
            notes.append(
                f"These files have no rows, so they are left out: {first_few(empty_files, 8)}."
            )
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

    def _read(self, source: Source, number: int) -> Iterator[Chunk]:
        columns, batches = self.plan.read(source, number)
        spec = self.plan.spec
        group = self.plan.inputs[number].group
        numbers = NumberReader(source.name, spec.decimal, source.semicolons)
        first_row = self.n_rows
        for batch in batches:
            rows = np.arange(len(batch)) + self.n_rows
            values = self._values(batch, source, columns, numbers, self.n_rows - first_row)
            kept = self._kept(batch, source, columns)
            if spec.layout == "wide":
                chunk = _unpivot(values, pl.Series(spec.features), rows, kept)
            elif group is None:
                chunk = Chunk(values, self._groups(batch, source, columns), rows, kept)
            else:
                labels = pl.repeat(group, len(batch), eager=True)
                chunk = Chunk(values, labels, rows, _with_file_rows(kept, rows - first_row))
            yield self.filter.apply(chunk, source.name, first_row)
            self.n_rows += len(batch)

    def _values(
        self,
        batch: pl.DataFrame,
        source: Source,
        columns: SourceColumns,
        numbers: NumberReader,
        file_row: int,
    ) -> np.ndarray:
        """(n, d + extras + described), NaN where a cell is empty."""
        categories = self.plan.categories
        texts = () if self.plan.spec.layout == "wide" else categories.levels
        numeric = [column for name, column in columns.features.items() if name not in texts]
        numeric += [column for column, level in columns.extras if level is None]
        # They are read together, since one column can show another's decimal mark.
        converted = iter(numbers.read(batch, numeric, file_row))
        values = []
        for name, column in columns.features.items():
            if name in texts:
                values.append(categories.read(name, self.labels.read(name, batch[column], source)))
            else:
                values.append(next(converted))
        for column, level in columns.extras:
            if level is None:
                values.append(next(converted))
            else:
                cells = text_labels(self.labels.read(column, batch[column], source))
                indicator = cells.is_in([level, level.removesuffix(".0")])
                values.append(indicator.cast(pl.Float64).to_numpy())
        values += numbers.read(batch, list(columns.described.values()), file_row)
        return np.column_stack(values)

    def _groups(self, batch: pl.DataFrame, source: Source, columns: SourceColumns) -> pl.Series:
        parts = []
        for name, column in columns.groups.items():
            refuse_rounded(batch[column], source.name)
            parts.append(self.labels.read(name, batch[column], source))
        if len(parts) == 1 and parts[0].dtype.is_integer():
            return parts[0]
        return joint_labels(parts)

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
    values: np.ndarray, groups: pl.Series, rows: np.ndarray, kept: pl.DataFrame | None
) -> Chunk:
    """Each cell of an abundance table (n, J + extras) becomes a row of its column's group."""
    n_groups = len(groups)
    row, column = np.indices((len(rows), n_groups)).reshape(2, -1)
    values = np.column_stack([values[:, :n_groups].ravel(), values[row, n_groups:]])
    return Chunk(values, groups.gather(column), rows[row], None if kept is None else kept[row])
