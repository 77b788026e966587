"""Which columns are features when the user names none."""

import polars as pl

from torchsan.data.reading.columns import is_index
from torchsan.data.reading.numbers import counts_rows, is_numeric, names_rows
from torchsan.data.reading.source import Source
from torchsan.errors import InputError, suggest
from torchsan.text import some

TRUE_LABELS = ("true_group_cluster", "true_cluster")  # written by `torchsan simulate`
TOTALS = ("total", "totals", "grand total", "sum")


def default_features(head: pl.DataFrame, source: Source, taken: set[str], wide: bool) -> list[str]:
    """`head` is the first batch, with all of the source's candidates."""
    numeric = {name for name in source.candidates() if is_numeric(head[name])}
    numeric -= {*TRUE_LABELS, *(name for name in numeric if counts_rows(head[name]))}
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
