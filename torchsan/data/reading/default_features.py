"""Which columns are the features if none are named, judged on the first rows of every file."""

import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice

import numpy as np
import polars as pl

from torchsan.common.errors import InputError, suggest
from torchsan.common.text import first_few
from torchsan.common.workers import ordered_map
from torchsan.data.holding.labels import joint_labels
from torchsan.data.holding.spec import TableSpec
from torchsan.data.reading.cells import is_blank, is_numeric, is_row_counter
from torchsan.data.reading.columns import is_index
from torchsan.data.reading.roles import PARTITION, WEIGHT, Sample, doubt_about, role_of
from torchsan.data.reading.source import Input, Source, readable

TRUE_LABELS = ("true_group_cluster", "true_cluster")  # written by `torchsan simulate`
TOTALS = ("total", "totals", "grand total", "sum")
JUDGED_CELLS = 1 << 21
FEWEST_JUDGED_ROWS = 200  # from each file, until there are that many cells
MOST_LISTED_COLUMNS = 20


class DefaultFeatures:
    """What the files show of each column that has no other use, under its first spelling."""

    def __init__(
        self, spec: TableSpec, inputs: list[Input], source: Source, head: pl.DataFrame
    ) -> None:
        """`source` is that of the first input, and `head` its first batch."""
        self.spec = spec
        self.first = source
        self.present: dict[str, list[str]] = {}  # the files that have each column
        self.files: list[str] = []
        self.categories: set[str] = set()
        self._declared: dict[str, str] = {}  # roles that a file's format gives
        self._other_names: dict[str, str] = {}
        self._asked_for: set[str] = set()  # by a transform of their own
        self._votes = Counter[str]()  # files where it holds numbers, less those where it has text
        self._samples: dict[str, list[Sample]] = defaultdict(list)
        self._n_inputs = len(inputs)
        self._n_groups = 0
        self._n_cells = 0
        self._add(inputs[0], source, head)
        for file in inputs[1:]:
            with readable(file.name):
                source = file.open()
                source.batch_cells = 4 * JUDGED_CELLS // len(inputs)  # only its head is judged
                if source.columns:
                    wanted = [*self._groups(source), *source.possible_features()]
                    for first_batch in islice(source.read(wanted), 1):
                        self._add(file, source, first_batch)
        self.chosen, self._roles = self._choose()

    def _groups(self, source: Source) -> list[str]:
        return [source.find(name, "data.group") for name in self.spec.group or ()]

    def _unused_columns(self, source: Source) -> dict[str, str]:
        """This file's columns that have no other use, under their first spellings."""
        known = {column: name for name in self.present for column in source.matches(name)[:1]}
        return {known.get(column, column): column for column in unused_columns(self.spec, source)}

    def _add(self, file: Input, source: Source, head: pl.DataFrame) -> None:
        unused = self._unused_columns(source)
        possible = set(source.possible_features())
        asked_for = {x for name in self.spec.transformed_by_name for x in source.matches(name)}
        self.files.append(source.name)
        # Once there are enough cells, further files only show which columns hold numbers.
        n_rows = max(JUDGED_CELLS // max(len(unused), 1) // self._n_inputs, FEWEST_JUDGED_ROWS)
        n_rows = n_rows if self._n_cells < 4 * JUDGED_CELLS else 0
        groups = self._group_numbers(source, head.head(n_rows))
        blank = {}
        for name, column in unused.items():
            self.present.setdefault(name, []).append(source.name)
            if column in source.categories:
                self.categories.add(name)
            elif column not in possible or name in TRUE_LABELS:
                continue
            elif is_blank(head[column]):
                blank[column] = name
            else:
                self._add_cells(name, head[column], groups, source.measured)
            self._other_names[name] = source.other_name(column)
            if column in asked_for:
                self._asked_for.add(name)
            if column in source.columns and (role := source.role(column)):
                self._declared[name] = role
            elif source.constants.get(column) is not None:
                self._declared[name] = PARTITION
        for cells in _first_filled(file, list(blank)):
            self._add_cells(blank[cells.name], cells, groups[:0], source.measured)

    def _group_numbers(self, source: Source, rows: pl.DataFrame) -> np.ndarray:
        numbers = np.zeros(len(rows), int)
        if self.spec.layout == "long" and len(rows):
            labels = joint_labels([rows[name] for name in self._groups(source)])
            numbers = labels.rank("dense").fill_null(0).to_numpy().astype(int)
        numbers += self._n_groups
        self._n_groups += len(rows) + 1
        return numbers

    def _add_cells(self, name: str, cells: pl.Series, groups: np.ndarray, measured: bool) -> None:
        numeric = measured or (is_numeric(cells) and not is_row_counter(cells))
        self._votes[name] += 1 if numeric else -1
        if not numeric:
            return
        cells = cells.head(len(groups))
        if cells.dtype == pl.String:
            cells = cells.str.strip_chars().str.replace(",", ".", literal=True)
        values = cells.cast(pl.Float64, strict=False).to_numpy()
        finite = np.isfinite(values)
        files = np.full(finite.sum(), len(self.files))
        self._samples[name].append(Sample(values[finite], files, groups[finite]))
        self._n_cells += len(files)

    def _choose(self) -> tuple[list[str], dict[str, str]]:
        """The features, and the role of each numeric column that is none."""
        numeric = [name for name in self.present if name in self._samples]
        numeric = [x for x in numeric if self._votes[x] >= 0 and x not in self.categories]
        if self.spec.layout == "wide":
            return [name for name in numeric if not is_total(name)], {}
        roles = {}
        doubts = {}
        judged = [name for name in numeric if name not in self._asked_for]
        for name, (role, doubt) in zip(judged, ordered_map(self._judge, judged), strict=True):
            if role:
                roles[name] = role
            elif doubt:
                doubts[name] = doubt
        # If no column would be left, fit the doubtful ones without asking. If there are none,
        # fit those that looked like clocks or identifiers. A column known as a weight stays out.
        if len(roles) + len(doubts) == len(numeric) and not self.categories:
            roles = {name: role for name, role in roles.items() if role == WEIGHT or doubts}
            doubts = {}
        chosen = [name for name in numeric if name not in roles]
        if doubts:
            raise InputError(_question(chosen, doubts))
        if self.spec.layout == "files":
            self._refuse_mismatch(chosen)
        return chosen, roles

    def _judge(self, name: str) -> tuple[str | None, str | None]:
        """A numeric column's role if it is no feature, or else any doubt about it."""
        if name in self._declared:
            return self._declared[name], None
        sample = Sample(*map(np.concatenate, zip(*self._samples[name], strict=True)))
        if not len(sample.values):
            return None, None
        names = dict.fromkeys([name, self._other_names[name]])
        measured = self.first.measured
        role = _first(role_of(x, sample, measured) for x in names)
        return role, None if role or measured else _first(doubt_about(x, sample) for x in names)

    def _refuse_mismatch(self, chosen: list[str]) -> None:
        """Where each file is a group, a column that one lacks would be a gap in all its rows."""
        partial = [name for name in chosen if len(self.present[name]) < len(self.files)]
        if partial:
            having = self.present[partial[0]]
            file = next(name for name in self.files if name not in having)
            lacking = [repr(name) for name in partial if file not in self.present[name]]
            raise InputError(
                f"{file} lacks {first_few(lacking, 8)}, which {having[0]} has. Rename the columns, "
                "or name those that all files share in data.features."
            )

    def note(self, chosen: list[str]) -> str:
        """The note that lists these of the chosen columns. It is an error if there are none."""
        roles = self._roles
        parts = []
        for role in dict.fromkeys(roles.values()):
            parts.append(
                f"Left out as {role}: {first_few([x for x in roles if roles[x] == role], 8)}."
            )
        if items := [name for name in self.present if name in self.categories]:
            key = _key("features", [*chosen[:12], *items[:12]])
            if max(len(chosen), len(items)) > 12:
                key += f" (of {len(chosen) + len(items):,} columns)"
            parts.append(f"Categories are fitted only if you name them, as in {key}.")
        if not chosen:
            hint = "Name the columns with data.features to see which cell is in the way."
            raise InputError(
                f"{self.first.name} has no numeric column to cluster. {' '.join(parts) or hint} "
                f"{suggest('', self.first.names)}"
            )
        accounted_for = {*self.chosen, *roles, *items}
        if others := [name for name in self.present if name not in accounted_for]:
            parts.insert(0, f"Left out: {first_few(others, MOST_LISTED_COLUMNS)}.")
        noun = "Groups" if self.spec.layout == "wide" else "Features"
        first = f"{noun} are the numeric columns: {first_few(chosen, MOST_LISTED_COLUMNS)}."
        return " ".join([first, *parts, "Choose with data.features."])


def unused_columns(spec: TableSpec, source: Source) -> list[str]:
    """Those that the spec gives no use other than as features."""
    used = [*(spec.group or ()), *spec.keep, *spec.describe, *spec.other_numbers]
    used += [name.partition(":")[0] for name in spec.other_numbers if not source.matches(name)]
    used += filter(None, [spec.labels, spec.batch, *spec.covariates])
    taken = {column for name in used for column in source.matches(name)}
    return [name for name in source.names if name not in taken and not is_index(name)]


def _first(answers: Iterable[str | None]) -> str | None:
    return next(filter(None, answers), None)


def _first_filled(file: Input, columns: list[str]) -> Iterator[pl.Series]:
    """For each of these columns, the first batch's cells in which it is not blank."""
    for batch in file.open().read(columns) if columns else ():
        filled = [name for name in columns if not is_blank(batch[name])]
        yield from (batch[name] for name in filled)
        columns = [name for name in columns if name not in filled]
        if not columns:
            return


def first_cells(inputs: list[Input], name: str) -> pl.Series | None:
    """The first cells of a column that are not all blank, in whichever file."""
    for file in inputs:
        with readable(file.name):
            for cells in _first_filled(file, file.open().matches(name)[:1]):
                return cells
    return None


def _question(chosen: list[str], doubts: Mapping[str, str]) -> str:
    lines = [f"{name!r} may be a measurement, or {doubt}." for name, doubt in doubts.items()]
    fitting = _key("features", chosen)
    if len(chosen) > MOST_LISTED_COLUMNS:
        fitting = shlex.quote(f"data.transform={{{','.join(f'{x}:none' for x in doubts)}}}")
    them = "it" if len(doubts) == 1 else "them"
    choices = [f"To fit {them}: {fitting}", f"To leave {them} out: {_key('keep', doubts)}"]
    if weights := [name for name, doubt in doubts.items() if "weight" in doubt]:
        choices.append(f"To weight the rows: {shlex.quote(f'data.weights={weights[0]}')}")
    return "\n  ".join([first_few(lines, 8).replace(".,", "."), *choices])


def _key(name: str, columns: Iterable[str]) -> str:
    return shlex.quote(f"data.{name}=[{','.join(columns)}]".replace("${", "\\${"))


def is_total(label: str | None) -> bool:
    return any(part.strip(" :").casefold() in TOTALS for part in (label or "").split("|"))
