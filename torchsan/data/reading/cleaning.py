"""From a table's raw batches to clean chunks: usable features, a group, and a row number each."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from torchsan.common.errors import InputError, suggest
from torchsan.common.text import plural, some
from torchsan.data.holding.labels import joint_labels, text_labels
from torchsan.data.holding.spec import TableSpec, Transform
from torchsan.data.holding.transforms import DOMAINS, apply_pointwise
from torchsan.data.reading import columns as naming
from torchsan.data.reading.cells import (
    ID_NAME,
    CategoryReader,
    NumberReader,
    is_blank,
    is_numeric,
    is_text,
)
from torchsan.data.reading.default_features import Columns, first_cells, is_total
from torchsan.data.reading.features import Panel, cofactor_notes, resolve_transforms
from torchsan.data.reading.label_cells import LabelReader, Meaning, refuse_rounded
from torchsan.data.reading.source import FORMAT_KEYS, Input, Source, readable, report_progress

WIDE_FEATURE = "value"
FILE_ROW = "file_row"
MOST_FAULTS = 5


class Chunk(NamedTuple):
    values: np.ndarray  # (n, d + extras + described)
    labels: pl.Series  # (n,) group labels, as text or integers
    row_numbers: np.ndarray  # (n,)
    kept: pl.DataFrame | None


@dataclass
class Fault:
    """Rows that cannot be used, for one reason."""

    what: str
    first: str
    count: int = 0


@dataclass
class Lessons:
    """What only the whole table shows. If a pass over it learns anything, another follows."""

    varying: set[str] = field(default_factory=set)  # default features with gaps: see `Cleaner`
    meanings: dict[str, Meaning] = field(default_factory=dict)
    large: bool = False  # whether its rows are too many for memory


class ReadAgain(Exception):
    """The `Lessons` have changed."""


class Cleaner:
    """Reads sources in turn as one table, and fills in the columns that `spec` leaves open."""

    def __init__(
        self,
        spec: TableSpec,
        inherited: Collection[str] = (),
        levels: Mapping[str, list[str]] | None = None,
        takes_new_levels: bool = False,
        lessons: Lessons | None = None,
    ) -> None:
        """`inherited` names the keys that come from an earlier table, and may not suit this.

        `levels` are that table's, which also settle which features are text.
        """
        lessons = lessons or Lessons()
        self.categories = CategoryReader(levels, takes_new_levels)
        self.labels = LabelReader(spec, lessons.meanings)
        distinct = {key: tuple(dict.fromkeys(getattr(spec, key))) for key in ("keep", "describe")}
        self.spec = spec.replace(**distinct)
        self.inherited = inherited
        self.notes: list[str] = []
        self.faults: dict[str, Fault] = {}
        self.gaps = Counter[str]()  # empty cells that were kept, by feature
        self.n_read = self.n_dropped = 0
        self.lost_rows_of = pl.Series(dtype=pl.String)  # the distinct groups that had rows dropped
        self.obeyed: dict[str, Any] = {}
        self._panel, self._features_given = Panel(), spec.features is not None
        self._inputs: list[Input] = []
        self._in_some_file: dict[str, bool] = {}
        self._resolved: dict[tuple[str, ...], list[Transform]] = {}
        # If the features were not named: the note that lists these ones as chosen.
        self.announce: Callable[[list[str]], str] | None = None
        # Default features with gaps, by whether they vary within a group. One that does not will
        # join the sample sheet, so its gaps cost no row.
        self.varying = lessons.varying
        self.spared: set[str] = set()

    @property
    def feature_names(self) -> tuple[str, ...]:
        return (WIDE_FEATURE,) if self.spec.layout == "wide" else self.spec.features or ()

    @property
    def transforms(self) -> list[Transform]:
        """Each feature's transform, once the features are known."""
        return self._all_transforms()[: len(self.feature_names)]

    @property
    def described_transforms(self) -> list[Transform]:
        return self._all_transforms()[len(self.feature_names) :]

    def _all_transforms(self) -> list[Transform]:
        if (names := (*self.feature_names, *self.spec.describe)) not in self._resolved:
            self._resolved[names] = resolve_transforms(self.spec, names, self.categories.levels)
        return self._resolved[names]

    def chunks(self, sources: list[Input]) -> Iterator[Chunk]:
        unused = {key: f"it is for {kind}" for key, kind in FORMAT_KEYS.items()}
        if self.spec.sample_sheet:  # reading the sheet may need these keys
            del unused["encoding"], unused["sheet"]
        meanings = self.spec.model_dump(include={"compensate", "value_labels"})
        meanings["matrix"], empty = (self.spec.matrix or "X").rpartition("/")[2], []
        self._inputs = sources
        for number, (name, open_source, group) in enumerate(sources):
            before = self.n_read
            with readable(name):
                source = open_source()
                for chunk in self._read(source, group, number) if source.columns else ():
                    done = number / len(sources) if len(sources) > 1 else None
                    report_progress(f"reading, at row {self.n_read:,}", done)
                    yield chunk
                self.notes += [note for note in source.notes() if note not in self.notes]
                unused = {key: reason for key, reason in unused.items() if key not in source.keys}
            self.obeyed |= {key: x for key, x in meanings.items() if key in source.keys}
            empty += [source.name] * (self.n_read == before and group is not None)
        if self.labels.learn():
            raise ReadAgain
        if empty:
            self.notes.append(f"These files have no rows, so they are left out: {some(empty, 8)}.")
        self.notes += self.spec.ignored(
            {k: v for k, v in unused.items() if k not in self.inherited}
        )
        self.notes += [*self.categories.notes(), *self._panel.notes.values()]
        if self.n_read and not self.categories.fixed:
            self.notes += cofactor_notes(self.spec, self.transforms)
        self._account_for_faults()
        if self.labels.blanked_text:
            self.notes.append('Text such as "NA" is an empty cell. data.keep_na=true keeps it.')
        if self.gaps:
            counts = [f"{name!r} ({count:,})" for name, count in self.gaps.most_common()]
            self.notes.append(
                f"Rows with gaps are kept, and used without their empty cells: {some(counts, 8)}."
            )

    def _read(self, source: Source, group: str | None, number: int) -> Iterator[Chunk]:
        def find(names: tuple[str, ...] | None, key: str) -> list[str]:
            return [source.find(name, key) for name in names or ()]

        wide, first = self.spec.layout == "wide", not self.n_read
        self._add_absent_columns(source)
        if not self.spec.group and self.spec.layout == "long":
            raise InputError(
                f"Say which column of {source.name} holds the group with data.group (or set "
                "data.layout=files if each file is a group, or data.layout=wide if each column "
                f"is). {suggest('', source.columns)}"
            )
        if first and "keep" in self.inherited:
            present = [name for name in self.spec.keep if source.matches(name)]
            self.spec = self.spec.replace(keep=present)
        if (name := self.spec.weights) and not source.matches(name):
            if not (first and "weights" in self.inherited):
                source.find(name, "data.weights")
            self.notes.append(f"These rows have no column {name!r}, so they are not weighted.")
            self.spec = self.spec.replace(weights=None)
        if first and not wide:
            self._keep_labels(source)
        described = find(self.spec.describe, "data.describe")
        groups, carried = find(self.spec.group, "data.group"), self._kept_columns(source)
        keep = list(carried.values())
        levels = [_indicator(name, source.columns) for name in self.spec.other_numbers]
        extras = find(tuple(name for name, _ in levels), "a column that the kernel reads")
        features = find(self.spec.features, "data.features")
        if len(set(features + groups)) < len(features + groups):
            raise InputError("A column is named twice in data.features and data.group. Drop one.")
        needed = [*groups, *(features or source.candidates()), *extras, *keep, *described]
        if wide and first and not groups and source.columns[0] not in features:
            needed = [*needed, source.columns[0]]
        batches = source.read(needed)
        if (head := next(batches, None)) is None:
            return
        if wide and first:
            self._keep_row_names(head, source.columns[0])
            keep = list((carried := self._kept_columns(source)).values())
        if not features:
            self._choose_features(Columns(self.spec, self._inputs[number:], source, head))
            self._add_absent_columns(source)
            head = source.with_constants(head)
            features = find(self.spec.features, "data.features")
        named = list(zip(self.feature_names, features, strict=True)) if not wide else []
        if not (self.n_read or self.categories.fixed):
            self.categories.levels = {
                name: [] for name, x in named if x in source.categories or self._holds_text(head[x])
            }
        if not self.n_read:
            others = zip(self.spec.describe, described, strict=True)
            self._respell_by_feature(source, {column: name for name, column in [*named, *others]})
        self._panel.check(source, dict(named), self._features_given)
        texts = {i: pair for i, pair in enumerate(named) if pair[0] in self.categories.levels}
        numeric = [column for i, column in enumerate(features) if i not in texts]
        numbers = NumberReader(source.name, self.spec.decimal, source.semicolons)
        row = 0
        for batch in chain([head], batches):
            plain = [name for name, (_, level) in zip(extras, levels, strict=True) if level is None]
            read = numbers.read(batch, numeric + plain, row)
            for i, (name, column) in texts.items():
                cells = self.labels.read(name, batch[column], source)
                read.insert(i, self.categories.read(name, cells))
            for i, (name, (_, level)) in enumerate(zip(extras, levels, strict=True)):
                if level is not None:
                    cells = text_labels(self.labels.read(name, batch[name], source))
                    indicator = (cells == level.removesuffix(".0")) | (cells == level)
                    read.insert(len(features) + i, indicator.cast(pl.Float64).to_numpy())
            read += numbers.read(batch, described, row) if described else []
            kept = self._kept(batch, source, carried)
            rows = np.arange(len(batch)) + self.n_read
            if group is not None:
                own = (x.alias(f"input_{x.name}") if x.name == FILE_ROW else x for x in kept)
                kept = pl.DataFrame([*own, pl.Series(FILE_ROW, rows - rows[0] + row)])
            if wide:
                chunk = self._unpivot(read, rows, kept)
            else:
                labels = _labels(self._group_cells(batch, source, groups), group, len(batch))
                chunk = Chunk(np.column_stack(read), labels, rows, kept if kept.width else None)
            yield self._sift(chunk, source.name, row - self.n_read)
            row, self.n_read = row + len(batch), self.n_read + len(batch)

    def _add_absent_columns(self, source: Source) -> None:
        """Shards are one table, so a column that only others have is empty in this one."""
        spec = self.spec
        if spec.layout != "long" or len(self._inputs) == 1:
            return
        wanted = [*(spec.features or ()), *spec.keep, *spec.describe, *spec.covariates]
        wanted += filter(None, [spec.labels, spec.batch])
        absent = [name for name in wanted if not source.matches(name)]
        for name in absent:
            if name not in self._in_some_file:
                self._in_some_file[name] = any(_has_column(file, name) for file in self._inputs)
        source.add_constants({name: None for name in absent if self._in_some_file[name]})

    def _holds_text(self, head: pl.Series) -> bool:
        cells = first_cells(self._inputs, head.name) if is_blank(head) else head
        return cells is not None and is_text(cells)

    def _group_cells(
        self, batch: pl.DataFrame, source: Source, columns: list[str]
    ) -> list[pl.Series]:
        for column in columns:
            refuse_rounded(batch[column], source.name)
        names = zip(self.spec.group or (), columns, strict=True)
        return [self.labels.read(name, batch[column], source) for name, column in names]

    def _keep_labels(self, source: Source) -> None:
        """Carry the labels and covariates along, and the batch unless the sample sheet has it."""
        if self.spec.labels and self.spec.labels not in self.spec.keep:
            self.spec = self.spec.replace(keep=(*self.spec.keep, self.spec.labels))
        for column in self.spec.covariates:
            source.find(column, "data.covariates")
        self.spec = self.spec.replace(
            keep=tuple(dict.fromkeys([*self.spec.keep, *self.spec.covariates]))
        )
        name, groups = self.spec.batch, self.spec.group or ()
        if name and (name,) != groups and name not in self.spec.keep and source.matches(name):
            self.spec = self.spec.replace(keep=(*self.spec.keep, name))

    def _kept_columns(self, source: Source) -> dict[str, str]:
        """The table's column for each kept one. A file with no labels may lack theirs."""
        labels, optional = self.spec.labels, self.spec.layout == "files"
        return {
            name: source.find(name, "data.labels" if name == labels else "data.keep")
            for name in self.spec.keep
            if name != labels or not optional or source.matches(name)
        }

    def _kept(self, batch: pl.DataFrame, source: Source, keep: dict[str, str]) -> pl.DataFrame:
        columns = {name: source.as_meant(batch[column]) for name, column in keep.items()}
        for name in keep:
            if name == self.spec.batch:
                columns[name] = self.labels.read(name, batch[keep[name]], source)
            if name == self.spec.labels:  # as text, so that all files agree
                columns[name] = text_labels(self.labels.read(name, batch[keep[name]], source))
        if (labels := self.spec.labels) and labels not in columns:
            columns[labels] = pl.repeat(None, len(batch), dtype=pl.String, eager=True)
        return pl.DataFrame({name: columns[name] for name in self.spec.keep})

    def _respell_by_feature(self, source: Source, features: dict[str, str]) -> None:
        """Key transforms and cofactors by feature, since the user may have named a detector."""
        for key in "transform", "cofactor":
            if isinstance(given := getattr(self.spec, key), dict):
                found = (next(iter(source.matches(name)), "") for name in given)
                names = [features.get(x, name) for x, name in zip(found, given, strict=True)]
                self.spec = self.spec.replace(
                    **{key: dict(zip(names, given.values(), strict=True))}
                )

    def _keep_row_names(self, head: pl.DataFrame, first: str) -> None:
        names = list(self.spec.group or ())
        if (
            not names
            and first in head
            and (ID_NAME.search(first) or naming.is_index(first) or not is_numeric(head[first]))
        ):
            names = [first]
        self.spec = self.spec.replace(keep=list(dict.fromkeys([*names, *self.spec.keep])))

    def _choose_features(self, columns: Columns) -> None:
        chosen, roles = columns.choose()
        self.announce = partial(columns.announce, roles=roles, more=chosen)
        self.notes.append(self.announce(chosen))
        self.spec = self.spec.replace(features=chosen)

    def _unpivot(self, read: list[np.ndarray], rows: np.ndarray, kept: pl.DataFrame) -> Chunk:
        """Each cell of an abundance table becomes a row of its column's group."""
        names = pl.Series(self.spec.features)
        row, column = np.indices((len(rows), len(names))).reshape(2, -1)
        cells = np.column_stack(read[: len(names)]).ravel()
        values = np.column_stack([cells, *(extra[row] for extra in read[len(names) :])])
        return Chunk(values, names.gather(column), rows[row], kept[row] if kept.width else None)

    def _sift(self, chunk: Chunk, table: str, to_own_row: int) -> Chunk:
        """Apply the pointwise transforms, and set aside the rows that cannot be used."""
        bad = np.zeros(len(chunk.values), bool)

        def flag(rows: np.ndarray, what: str) -> None:
            if rows.any():
                first = f"row {chunk.row_numbers[rows.argmax()] + to_own_row} of {table}"
                self.faults.setdefault(what, Fault(what, first)).count += int(rows.sum())
                bad[rows] = True

        if chunk.labels.null_count():
            flag(chunk.labels.is_null().to_numpy(), "an empty group")
        if self.spec.layout != "files":
            totals = _closing_totals(chunk, self.spec.layout == "wide")
            flag(totals, "what looks like a line of totals")
        transforms = [x.name for x in self.transforms] + ["none"] * len(self.spec.other_numbers)
        transforms += [x.name for x in self.described_transforms]
        names = [*self.feature_names, *self.spec.other_numbers, *self.spec.describe]
        numeric = {*self.feature_names, *self.spec.describe} - self.categories.levels.keys()
        for place, (name, transform) in enumerate(zip(names, transforms, strict=True)):
            column = chunk.values[:, place]
            if self.spec.missing_codes and name in numeric:
                column[np.isin(column, self.spec.missing_codes)] = np.nan
            finite = np.isfinite(column)
            if (
                name == self.spec.weights
                and (wrong := (column < 0) | (~finite & (self.spec.missing != "drop"))).any()
            ):
                fault = "negative" if column[wrong.argmax()] < 0 else "empty or infinite"
                raise InputError(
                    f"The weight {name!r} is {fault} in row "
                    f"{chunk.row_numbers[wrong.argmax()] + to_own_row} of {table}. Give every row "
                    "a weight of 0 or more, or remove such rows."
                )
            described = place >= len(names) - len(self.spec.describe)
            if described or (not finite.all() and self._spares(name, column, chunk.labels)):
                flag(np.isinf(column), f"an infinite {name!r}")
            elif self.spec.missing == "marginalize" and name in self.feature_names:
                flag(np.isinf(column), f"an infinite {name!r}")
                self.gaps += Counter({name: int(np.isnan(column).sum())})
            else:
                flag(~finite, f"a missing or infinite {name!r}")
            if transform in DOMAINS:
                column[:] = apply_pointwise(transform, column)
                need = f"a {name!r} that is not {DOMAINS[transform]}, as {transform} needs"
                flag(finite & ~np.isfinite(column), need)
        if not bad.any():
            return chunk
        self.n_dropped += int(bad.sum())
        labels = text_labels(chunk.labels.filter(bad).drop_nulls())
        self.lost_rows_of = self.lost_rows_of.append(labels).unique(maintain_order=True)
        kept = None if chunk.kept is None else chunk.kept.filter(~bad)
        return Chunk(chunk.values[~bad], chunk.labels.filter(~bad), chunk.row_numbers[~bad], kept)

    def _spares(self, name: str, column: np.ndarray, labels: pl.Series) -> bool:
        """Whether a column (n,) with gaps may yet prove to be a fact about the groups."""
        by_default = self.announce and self.spec.layout != "wide" and name in self.feature_names
        if not by_default or name in self.varying:
            return False
        pairs = pl.DataFrame({"group": labels, "value": column}).drop_nans().drop_nulls().unique()
        varies = pairs["group"].is_duplicated().any()
        (self.varying if varies else self.spared).add(name)
        return not varies

    def _account_for_faults(self) -> None:
        if not self.faults:
            return
        faults = list(self.faults.values())
        details = "; ".join(
            f"{f.count:,} with {f.what}, first in {f.first}" for f in faults[:MOST_FAULTS]
        )
        if hidden := len(faults[MOST_FAULTS:]):
            details += f"; and {plural(hidden, 'more such fault')} in other columns, not listed"
        rows = plural(self.n_dropped, "row")
        if self.spec.missing == "refuse":
            raise InputError(
                f"{rows} cannot be used: {details}. (Data rows are counted from 0.) Mend them, "
                "or set data.missing=drop to leave them out."
                + ' If "NA" or the like is a real answer, set data.keep_na=true.'
                * self.labels.blanked_text
                + " With data.missing=marginalize, a row with gaps is scored on its other cells."
                * any(fault.what.startswith("a missing") for fault in faults)
            )
        self.notes.append(f"Dropped {rows}: {details}.")


def _has_column(file: Input, name: str) -> bool:
    with readable(file.name):
        return bool(file.open().matches(name))


def _closing_totals(chunk: Chunk, wide: bool) -> np.ndarray:
    """A mask of the last row, if it is the only one called Total or the like."""
    names = text_labels(chunk.kept[:, 0]) if wide and chunk.kept is not None else chunk.labels
    if names.dtype.is_integer() or not is_total(names[-1]):
        return np.zeros(len(names), bool)
    named = (names == names[-1]).fill_null(False).to_numpy()
    return named & (np.ptp(chunk.row_numbers[named]) == 0)


def _indicator(name: str, columns: list[str]) -> tuple[str, str | None]:
    """`gender:W` stands for 1 where the column `gender` reads W, and 0 elsewhere."""
    column, colon, level = name.partition(":")
    return (column, level) if colon and not naming.matches(name, columns) else (name, None)


def _labels(columns: list[pl.Series], file: str | None, n_rows: int) -> pl.Series:
    """Each row's group: that of its file, or else its cells in these columns."""
    if file is not None:
        return pl.repeat(file, n_rows, eager=True)
    if len(columns) == 1 and columns[0].dtype.is_integer():
        return columns[0]
    return joint_labels(columns)
