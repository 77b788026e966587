"""Finding columns by name."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence

from torchsan.common.errors import InputError, NoSuchColumn, suggest

# What R and pandas call a column of row numbers or row names, and what `unique_names` calls it.
INDEX_NAME = re.compile(r"(Unnamed: \d+(\.\d+)*|\.\.\.\d+|__index_level_\d+__)( \(repeat \d+\))?")
MISSING = ["", "na", "n/a", "nan", "null", "none", "<na>", "#n/a", "#div/0!", "-", ".", "?"]


def fold(name: str) -> str:
    """A name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name)).casefold()


def is_index(name: str) -> bool:
    return INDEX_NAME.fullmatch(name) is not None


def unique_names(header: Sequence[str]) -> list[str]:
    """Trimmed names. Blanks are named as pandas does, and repeats are numbered."""
    names = []
    seen = Counter[str]()
    for position, cell in enumerate(header):
        name = cell.strip().strip("\ufeff") or f"Unnamed: {position}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} (repeat {seen[name] - 1})")
    return names


def matches(name: str, columns: Sequence[str]) -> list[str]:
    if name in columns:
        return [name] + [column for column in columns if column.startswith(f"{name} (repeat ")]
    bare = [column.split(" (repeat ")[0] for column in columns]
    return [column for column, stem in zip(columns, bare, strict=True) if fold(stem) == fold(name)]


def finder(columns: Sequence[str]) -> Callable[[str], list[str]]:
    """`matches` for these columns, with a fast path for names that are spelt exactly."""
    unique = set(columns) - {name.split(" (repeat ")[0] for name in columns if " (repeat " in name}
    return lambda name: [name] if name in unique else matches(name, columns)


def resolve(name: str, columns: Sequence[str], key: str, table: str) -> str:
    """The one column that `name` means."""
    candidates = matches(name, columns)
    if not candidates:
        hint = suggest(name, columns)
        if all(matches(part, columns) for part in name.split(",")):
            hint = f"For a list write '{key}=[{name}]'. To run each in turn add --multirun."
        raise NoSuchColumn(f"{table} has no column {name!r} ({key}). {hint}", columns)
    if len(candidates) > 1:
        raise InputError(
            f"{table} has {len(candidates)} columns called {name!r} ({key}). Rename all but one."
        )
    return candidates[0]
