"""Which of a table's columns has which use, and what each file calls them."""

import shlex
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import polars as pl

from torchsan.common.errors import InputError, suggest
from torchsan.common.text import expand_patterns, first_few
from torchsan.data.holding.spec import FILE_VECTORS, TableSpec
from torchsan.data.reading.cells import ID_NAME, CategoryReader, is_blank, is_numeric, is_text
from torchsan.data.reading.columns import is_index, matches
from torchsan.data.reading.default_features import DefaultFeatures, first_cells, unused_columns
from torchsan.data.reading.features import PanelCheck, Transforms, resolve_transforms
from torchsan.data.reading.source import Input, Source, readable
from torchsan.data.reading.vectors import VectorFile, holds_vectors, may_be_features, usual_length


class SourceColumns(NamedTuple):
    """One file's column for each name in the spec."""

    groups: dict[str, str]
    features: dict[str, str]  # in a wide table, these are the groups
    extras: list[tuple[str, str | None]]  # each one's column, and its level if it is an indicator
    described: dict[str, str]
    kept: dict[str, str]

    def all(self, candidates: Callable[[], Iterable[str]] = tuple) -> list[str]:
        """The `candidates` stand in for features that are still to be chosen."""
        return [
            *self.groups.values(),
            *(self.features.values() or candidates()),
            *(column for column, _ in self.extras),
            *self.kept.values(),
            *self.described.values(),
        ]


class ColumnPlan:
    """Completes the `spec` from the first file that has rows, and finds its columns in each."""

    def __init__(
        self,
        spec: TableSpec,
        inputs: list[Input],
        inherited: Collection[str],
        categories: CategoryReader,
        notes: list[str],
        vector_file: VectorFile | None,
    ) -> None:
        """`inherited` names the keys that come from an earlier table, and may not suit this."""
        self.spec = spec.replace(keep=_distinct(*spec.keep), describe=_distinct(*spec.describe))
        self.inputs = inputs
        self.inherited = inherited
        self.categories = categories
        self.notes = notes
        self.panel = PanelCheck(chosen_by_user=spec.features is not None)
        self.defaults: DefaultFeatures | None = None  # if the features were not named
        self._is_complete = False
        self._in_some_file: dict[str, bool] = {}
        self.vector_file = vector_file
        # The name for the vector file's features: the fitted column of vectors, if there is one.
        self.file_feature = next(reversed(spec.vector_lengths), FILE_VECTORS)
        if vector_file:
            self._add_file_feature(vector_file)

    def _add_file_feature(self, file: VectorFile) -> None:
        spec = self.spec
        fitted = spec.vector_lengths.get(self.file_feature, 0)
        if self.categories.is_inherited and fitted != file.length:
            wanted = f"vectors of {fitted}" if fitted else "no vectors"
            raise InputError(
                f"{file.name} has vectors of {file.length} numbers, and the fit has {wanted}. Make "
                "them in the same way."
            )
        self.spec = spec.replace(
            features=_distinct(*(spec.features or ()), self.file_feature),
            vector_lengths=spec.vector_lengths | {self.file_feature: file.length},
        )

    def transforms(self) -> Transforms:
        return resolve_transforms(self.spec, self.categories.levels)

    def read(
        self, source: Source, number: int, has_rows: bool = False
    ) -> tuple[SourceColumns, Iterator[pl.DataFrame]]:
        """The columns and the raw batches of `source`, which is that of `inputs[number]`.

        If it is known that it `has_rows`, none are read unless they are needed for the plan.
        """
        if not self.spec.group and self.spec.layout == "long":
            raise InputError(
                f"Say which column of {source.name} holds the group with data.group (or set "
                "data.layout=files if each file is a group, or data.layout=wide if each column "
                f"is). {suggest('', source.columns)}"
            )
        if self.vector_file:
            source.add_constants({self.file_feature: None})
        elif FILE_VECTORS in self.spec.vector_lengths and not source.matches(FILE_VECTORS):
            raise InputError(
                f"Name the file of vectors for {source.name} with data.vectors, or their column "
                "with data.features."
            )
        if not self._is_complete and self.spec.features:
            expanded = expand_patterns(self.spec.features, unused_columns(self.spec, source))
            self.spec = self.spec.replace(features=expanded)
        self._add_absent_columns(source)
        if not self._is_complete:
            self._drop_absent_inherited(source)
            if self.spec.layout != "wide":
                self._keep_labels_and_batch(source)
        columns = self._find(source)
        needed = columns.all(source.candidates)
        may_have_row_names = self.spec.layout == "wide" and not self._is_complete
        if may_have_row_names and not columns.groups and source.columns[0] not in needed:
            needed.append(source.columns[0])
        batches = source.read(needed)
        if has_rows and self._is_complete:
            self.panel.check(source, columns.features)
            return columns, batches
        head = next(batches, None)
        if head is None:
            return columns, batches
        if not self._is_complete:
            head = self._complete(source, number, head, columns)
            columns = self._find(source)
        if self.spec.layout != "wide":
            self.panel.check(source, columns.features)
        return columns, chain([head], batches)

    def _complete(
        self, source: Source, number: int, head: pl.DataFrame, columns: SourceColumns
    ) -> pl.DataFrame:
        """Settle what needs the first rows. They come back with any columns that they lacked."""
        self._is_complete = True
        if self.spec.layout == "wide":
            self._keep_row_names(head, source.columns[0])
        elif not self.spec.features:
            self._choose_vectors(source, number, head)
        if not self.spec.features:
            self.defaults = DefaultFeatures(self.spec, self.inputs[number:], source, head)
            self.notes.append(self.defaults.note(self.defaults.chosen))
            self.spec = self.spec.replace(features=self.defaults.chosen)
            self._add_absent_columns(source)
            head = source.with_constants(head)
        features = {} if self.spec.layout == "wide" else self._find(source).features
        if not self.categories.is_inherited:
            self._measure_vectors({name: head[column] for name, column in features.items()})
            self.categories.levels = {
                name: []
                for name, column in features.items()
                if name not in self.spec.vector_lengths
                and (column in source.categories or self._holds_text(head[column]))
            }
        self._key_transforms_by_feature(source, features | columns.described)
        return head

    def _choose_vectors(self, source: Source, number: int, head: pl.DataFrame) -> None:
        """If the table has a column of vectors, that alone is the default."""
        unused = unused_columns(self.spec, source)
        found = [name for name in unused if name in head and may_be_features(head[name])]
        if (
            not found
            and len(self.inputs) == 1
            and not any(name in head and is_numeric(head[name]) for name in unused)
        ):
            self._refuse_other_lists(source, number)
        if len(found) > 1:
            keys = " or ".join(shlex.quote(f"data.features={name}") for name in found[:4])
            raise InputError(f"{source.name} has {len(found)} columns of vectors. Choose: {keys}.")
        if found:
            self.spec = self.spec.replace(features=found)
            others = [name for name in unused if name not in found]
            left_out = f" Left out: {first_few(others, 8)}." if others else ""
            note = f"Features are the vectors in {found[0]!r}.{left_out} Choose with data.features."
            self.notes.append(note)

    def _refuse_other_lists(self, source: Source, number: int) -> None:
        """For a table with nothing else to fit."""
        cells = next(iter(self.inputs[number].open().read(source.columns)))
        for column in (column for column in cells if column.dtype.is_nested()):
            fault = f"holds {column.dtype}. Store one flat list of numbers in each cell"
            if holds_vectors(column):
                fault = "is kept, empty or ragged. To fit it, name it in data.features"
            raise InputError(f"{source.name} has nothing to cluster: {column.name!r} {fault}.")

    def _measure_vectors(self, heads: dict[str, pl.Series]) -> None:
        lengths = {}
        for name, head in heads.items():
            if name in self.spec.vector_lengths:
                continue
            cells = first_cells(self.inputs, head.name) if is_blank(head) else head
            if cells is None or not holds_vectors(cells):
                continue
            lengths[name] = usual_length(cells)
            if not lengths[name]:
                raise InputError(f"The first vectors in {name!r} are all empty. Remove such rows.")
        self.spec = self.spec.replace(vector_lengths=lengths | self.spec.vector_lengths)

    def _find(self, source: Source) -> SourceColumns:
        spec = self.spec

        def find(names: tuple[str, ...] | None, key: str) -> dict[str, str]:
            return {name: source.find(name, key) for name in names or ()}

        described = find(spec.describe, "data.describe")
        groups = find(spec.group, "data.group")
        kept = {}
        for name in spec.keep:
            if name != spec.labels:
                kept[name] = source.find(name, "data.keep")
            elif spec.layout != "files" or source.matches(name):  # a sample may have no labels
                kept[name] = source.find(name, "data.labels")
        extras = []
        for name in spec.other_numbers:
            column, level = _indicator(name, source.columns)
            key = "data.weights" if name == spec.weights else "a column that the kernel reads"
            extras.append((source.find(column, key), level))
        features = find(spec.features, "data.features")
        n_named = len(spec.features or ()) + len(spec.group or ())
        is_repeated = len(set(spec.feature_names)) < len(spec.feature_names)
        if is_repeated or len({*features.values(), *groups.values()}) < n_named:
            raise InputError("A column is named twice in data.features and data.group. Drop one.")
        return SourceColumns(groups, features, extras, described, kept)

    def _add_absent_columns(self, source: Source) -> None:
        """Shards are one table, so a column that only others have is empty in this one."""
        spec = self.spec
        if spec.layout != "long" or len(self.inputs) == 1:
            return
        wanted = [*(spec.features or ()), *spec.keep, *spec.describe, *spec.covariates]
        wanted += filter(None, [spec.labels, spec.batch])
        absent = [name for name in wanted if not source.matches(name)]
        for name in absent:
            if name not in self._in_some_file:
                self._in_some_file[name] = any(_has_column(file, name) for file in self.inputs)
        source.add_constants({name: None for name in absent if self._in_some_file[name]})

    def _drop_absent_inherited(self, source: Source) -> None:
        if "keep" in self.inherited:
            self.spec = self.spec.replace(keep=list(filter(source.matches, self.spec.keep)))
        weights = self.spec.weights
        if weights and "weights" in self.inherited and not source.matches(weights):
            self.notes.append(f"These rows have no column {weights!r}, so they are not weighted.")
            self.spec = self.spec.replace(weights=None)

    def _keep_labels_and_batch(self, source: Source) -> None:
        """Carry the labels and covariates along, and the batch unless the sample sheet has it."""
        spec = self.spec
        for name in spec.covariates:
            source.find(name, "data.covariates")
        is_column = spec.batch and (spec.batch,) != spec.group and source.matches(spec.batch)
        batch = spec.batch if is_column else None
        self.spec = spec.replace(keep=_distinct(*spec.keep, spec.labels, *spec.covariates, batch))

    def _keep_row_names(self, head: pl.DataFrame, first: str) -> None:
        names = self.spec.group or ()
        if not names and first in head:
            is_names = ID_NAME.search(first) or is_index(first) or not is_numeric(head[first])
            names = (first,) if is_names else ()
        self.spec = self.spec.replace(keep=_distinct(*names, *self.spec.keep))

    def _holds_text(self, head: pl.Series) -> bool:
        cells = first_cells(self.inputs, head.name) if is_blank(head) else head
        return cells is not None and is_text(cells)

    def _key_transforms_by_feature(self, source: Source, columns: dict[str, str]) -> None:
        """The user may have named a feature by its marker, and its transform by its detector."""
        feature_of = {column: name for name, column in columns.items()}

        def respelt(name: str) -> str:
            found = source.matches(name)
            return feature_of.get(found[0], name) if found else name

        for key in "transform", "cofactor":
            given = getattr(self.spec, key)
            if isinstance(given, dict):
                by_feature = {respelt(name): value for name, value in given.items()}
                self.spec = self.spec.replace(**{key: by_feature})


def _distinct(*names: str | None) -> list[str]:
    return list(dict.fromkeys(name for name in names if name is not None))


def _has_column(file: Input, name: str) -> bool:
    with readable(file.name):
        return bool(file.open().matches(name))


def _indicator(name: str, columns: list[str]) -> tuple[str, str | None]:
    """`gender:W` stands for 1 where the column `gender` reads W, and 0 elsewhere."""
    column, colon, level = name.partition(":")
    return (column, level) if colon and not matches(name, columns) else (name, None)
