"""Which columns are features when the user names none."""

from typing import NamedTuple

import polars as pl

from torchsan.common.errors import InputError, suggest
from torchsan.common.text import some
from torchsan.data.reading.columns import is_index
from torchsan.data.reading.numbers import counts_rows, is_numeric, names_rows
from torchsan.data.reading.source import Source

TRUE_LABELS = ("true_group_cluster", "true_cluster")  # written by `torchsan simulate`
TOTALS = ("total", "totals", "grand total", "sum")


class FirstFile(NamedTuple):
    """Where each file is a group, the first sets the features, and the others must agree."""

    name: str
    columns: list[str]
    features: list[str]

    def compare(self, other: Source) -> list[str]:
        """Refuse a file that lacks a feature, and return the candidates that it alone has."""
        if lacking := [name for name in self.features if not other.matches(name)]:
            raise _mismatch(other.name, lacking, self.name)
        known = {column for name in self.columns for column in other.matches(name)}
        return [name for name in other.candidates() if name not in known and not is_index(name)]

    def refuse_more(self, head: pl.DataFrame, other: Source, unknown: list[str]) -> None:
        unknown = [name for name in unknown if name not in other.categories]
        if more := [name for name in _numeric(head, unknown) if not names_rows(head[name])]:
            raise _mismatch(self.name, more, other.name)


def _mismatch(file: str, columns: list[str], other: str) -> InputError:
    return InputError(
        f"{file} lacks {some([repr(name) for name in columns], 8)}, which {other} has. Rename the "
        "columns, or name those that all files share in data.features."
    )


def default_features(head: pl.DataFrame, source: Source, taken: set[str], wide: bool) -> list[str]:
    """`head` is the first batch, with all of the source's candidates."""
    if source.measured:
        others = set(source.columns) - set(source.candidates())
        return _free(source, taken | others)
    numeric = set(_numeric(head, source.candidates())) - source.categories
    chosen = [name for name in _free(source, taken) if name in numeric]
    if wide:
        return [name for name in chosen if not is_total(name)]
    return [name for name in chosen if not names_rows(head[name])] or chosen


def announce(chosen: list[str], source: Source, taken: set[str], wide: bool) -> str:
    """The note that names the choice. An empty one is refused."""
    if not chosen:
        raise InputError(
            f"{source.name} has no numeric column to cluster. Name the columns with "
            f"data.features to see which cell is in the way. {suggest('', source.columns)}"
        )
    left_out = _free(source, taken | set(chosen))
    return (
        f"{'Groups' if wide else 'Features'} are the numeric columns: {some(chosen, 20)}."
        + (f" Left out: {some(left_out, 20)}." if left_out else "")
        + " Choose with data.features."
    )


def is_total(label: str | None) -> bool:
    return any(part.strip(" :").casefold() in TOTALS for part in (label or "").split("|"))


def _free(source: Source, taken: set[str]) -> list[str]:
    return [name for name in source.columns if name not in taken and not is_index(name)]


def _numeric(head: pl.DataFrame, names: list[str]) -> list[str]:
    return [
        name
        for name in names
        if name not in TRUE_LABELS and is_numeric(head[name]) and not counts_rows(head[name])
    ]
