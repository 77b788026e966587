"""Leaving out the rows that cannot be used, and saying why."""

from collections import ChainMap, Counter
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.common.team import Team
from torchsan.common.text import first_few, plural
from torchsan.data.holding.labels import text_labels
from torchsan.data.holding.spec import Transform
from torchsan.data.holding.transforms import DOMAINS, apply_pointwise
from torchsan.data.reading.chunks import Chunk
from torchsan.data.reading.column_plan import ColumnPlan
from torchsan.data.reading.default_features import is_total

MOST_LISTED_FAULTS = 5


class RowFilter:
    def __init__(self, plan: ColumnPlan, varying: set[str]) -> None:
        """`varying` are the default features that are known to vary within a group."""
        self.plan = plan
        self.varying = varying
        # Default features whose gaps have cost no row, since they may be facts about the groups.
        self.maybe_constant: set[str] = set()
        self.gaps = Counter[str]()  # empty cells that were kept, by feature
        self.groups_with_losses = pl.Series(dtype=pl.String)
        self._n_dropped = 0
        self._faults = Counter[str]()  # rows, by what is wrong with them
        self._first_places: dict[str, str] = {}

    def apply(self, chunk: Chunk, table: str, first_row: int) -> Chunk:
        """The usable rows, with the pointwise transforms applied. `table` starts at `first_row`."""

        def place_of(rows: np.ndarray) -> str:
            return f"row {chunk.row_numbers[rows.argmax()] - first_row} of {table}"

        spec = self.plan.spec
        if spec.weights:
            weights = chunk.others[:, spec.other_numbers.index(spec.weights)]
            wrong = weights < 0
            if spec.missing != "drop":
                wrong |= ~np.isfinite(weights)
            if wrong.any():
                fault = "negative" if weights[wrong.argmax()] < 0 else "empty or infinite"
                raise InputError(
                    f"The weight {spec.weights!r} is {fault} in {place_of(wrong)}. Give every row "
                    "a weight of 0 or more, or remove such rows."
                )
        unusable = np.zeros(len(chunk.values), bool)
        for fault, rows in self._find_faults(chunk):
            if rows.any():
                self._faults[fault] += int(rows.sum())
                self._first_places.setdefault(fault, place_of(rows))
                unusable |= rows
        if not unusable.any():
            return chunk
        self._n_dropped += int(unusable.sum())
        groups = text_labels(chunk.labels.filter(unusable).drop_nulls())
        self.groups_with_losses = self.groups_with_losses.append(groups).unique(maintain_order=True)
        usable = ~unusable
        kept = None if chunk.kept is None else chunk.kept.filter(usable)
        labels = chunk.labels.filter(usable)
        numbers = chunk.row_numbers[usable]
        return Chunk(chunk.values[usable], chunk.others[usable], labels, numbers, kept)

    def _find_faults(self, chunk: Chunk) -> Iterator[tuple[str, np.ndarray]]:
        """Each kind of fault, with a mask of its rows. The values are transformed on the way."""
        spec = self.plan.spec
        if chunk.labels.null_count():
            yield "an empty group", chunk.labels.is_null().to_numpy()
        if spec.layout != "files":
            yield "what looks like a line of totals", _closing_totals(chunk, spec.layout == "wide")
        of_features, of_described = self.plan.transforms()
        start = 0
        for name in spec.feature_columns:
            part = slice(start, start + spec.vector_lengths.get(name, 1))
            start = part.stop
            cells = chunk.values[:, part]
            if name not in self.plan.categories.levels:
                self._blank_codes(cells)
            keeps_gaps = partial(self._keeps_gaps, name, cells[:, 0], chunk.labels)
            yield from _faults_in(name, cells, of_features[part], keeps_gaps)
        for i, name in enumerate(spec.other_numbers):
            yield from _faults_in(name, chunk.others[:, i : i + 1], [Transform()], lambda: False)
        for i, (name, transform) in enumerate(zip(spec.describe, of_described, strict=True)):
            cells = chunk.others[:, len(spec.other_numbers) + i, None]
            self._blank_codes(cells)
            yield from _faults_in(name, cells, [transform], lambda: True)

    def _blank_codes(self, cells: np.ndarray) -> None:
        if codes := self.plan.spec.missing_codes:
            cells[np.isin(cells, codes)] = np.nan

    def _keeps_gaps(self, name: str, column: np.ndarray, labels: pl.Series) -> bool:
        spec = self.plan.spec
        if name in spec.vector_lengths:
            return False
        if self._may_be_constant(name, column, labels):
            return True
        if spec.missing == "marginalize":
            self.gaps += Counter({name: int(np.isnan(column).sum())})
        return spec.missing == "marginalize"

    def _may_be_constant(self, name: str, column: np.ndarray, labels: pl.Series) -> bool:
        """Whether a column (n,) with gaps may yet prove to be a fact about the groups."""
        if not self.plan.defaults or self.plan.spec.layout == "wide" or name in self.varying:
            return False
        pairs = pl.DataFrame({"group": labels, "value": column.astype(float)})
        pairs = pairs.drop_nans().drop_nulls().unique()
        if pairs["group"].is_duplicated().any():
            self.varying.add(name)
            return False
        self.maybe_constant.add(name)
        return True

    def add_up(self, team: Team) -> None:
        """Take in what the other processes found in their rows."""
        own = {name: value for name, value in vars(self).items() if name != "plan"}
        of_each = [SimpleNamespace(**fields) for fields in team.gather(own)]
        self._n_dropped = sum(other._n_dropped for other in of_each)
        self._faults = sum((other._faults for other in of_each), Counter())
        self._first_places = dict(ChainMap(*(other._first_places for other in of_each)))
        losses = pl.concat([other.groups_with_losses for other in of_each])
        self.groups_with_losses = losses.unique(maintain_order=True)
        for other in of_each:
            self.varying |= other.varying
            self.maybe_constant |= other.maybe_constant

    def notes(self, blanked_text: bool) -> Iterator[str]:
        """What was left out. `blanked_text` is whether text such as "NA" was taken as empty."""
        if self._faults:
            yield self._dropped_or_refused(blanked_text)
        if blanked_text:
            yield 'Text such as "NA" is an empty cell. data.keep_na=true keeps it.'
        if self.gaps:
            counts = [f"{name!r} ({count:,})" for name, count in self.gaps.most_common()]
            listed = first_few(counts, 8)
            yield f"Rows with gaps are kept, and used without their empty cells: {listed}."

    def _dropped_or_refused(self, blanked_text: bool) -> str:
        faults = [
            f"{count:,} with {fault}, first in {self._first_places[fault]}"
            for fault, count in self._faults.items()
        ]
        details = "; ".join(faults[:MOST_LISTED_FAULTS])
        if n_hidden := len(faults[MOST_LISTED_FAULTS:]):
            details += f"; and {plural(n_hidden, 'more such fault')} in other columns, not listed"
        rows = plural(self._n_dropped, "row")
        if self.plan.spec.missing != "refuse":
            return f"Dropped {rows}: {details}."
        message = (
            f"{rows} cannot be used: {details}. (Data rows are counted from 0.) Mend them, or set "
            "data.missing=drop to leave them out."
        )
        if blanked_text:
            message += ' If "NA" or the like is a real answer, set data.keep_na=true.'
        in_vectors = [f"a missing or infinite {name!r}" for name in self.plan.spec.vector_lengths]
        if any(fault.startswith("a missing") and fault not in in_vectors for fault in self._faults):
            message += (
                " With data.missing=marginalize, a row with gaps is scored on its other cells."
            )
        raise InputError(message)


def _faults_in(
    name: str, cells: np.ndarray, transforms: list[Transform], keeps_gaps: Callable[[], bool]
) -> Iterator[tuple[str, np.ndarray]]:
    """The faults of one column (n, features). Its pointwise transforms are applied in place."""
    finite = np.isfinite(cells)
    if not finite.all():
        if keeps_gaps():
            yield f"an infinite {name!r}", np.isinf(cells).any(1)
        else:
            yield f"a missing or infinite {name!r}", ~finite.all(1)
    for transform in {transform.name for transform in transforms} & DOMAINS.keys():
        which = [other.name == transform for other in transforms]
        cells[:, which] = apply_pointwise(transform, cells[:, which])
        fault = f"a {name!r} that is not {DOMAINS[transform]}, as {transform} needs"
        yield fault, (finite & ~np.isfinite(cells))[:, which].any(1)


def _closing_totals(chunk: Chunk, is_wide: bool) -> np.ndarray:
    """A mask of the last row, if it is the only one called Total or the like."""
    names = text_labels(chunk.kept[:, 0]) if is_wide and chunk.kept is not None else chunk.labels
    if names.dtype.is_integer() or not is_total(names[-1]):
        return np.zeros(len(names), bool)
    same_name = (names == names[-1]).fill_null(False).to_numpy()
    return same_name & (np.ptp(chunk.row_numbers[same_name]) == 0)
