"""Finding columns by name, and the header among the rows above it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence

from torchsan.common.errors import InputError, NoSuchColumn, suggest

# What R and pandas call a column of row numbers or row names, and what `unique_names` calls it.
INDEX_NAME = re.compile(r"(Unnamed: \d+(\.\d+)*|\.\.\.\d+|__index_level_\d+__)( \(repeat \d+\))?")
MOST_UNIT_ROWS = 3
MISSING = ["", "na", "n/a", "nan", "null", "none", "<na>", "#n/a", "#div/0!", "-", ".", "?"]
NUMBER_LIKE = re.compile(r"(?i)\W*(\d[\d\W]*(e\W?\d+)?|inf(inity)?)")  # such as $5 or <0.1


def fold(name: str) -> str:
    """A name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name)).casefold()


def is_index(name: str) -> bool:
    return INDEX_NAME.fullmatch(name) is not None


def unique_names(header: Sequence[str]) -> list[str]:
    """Trimmed names. Blanks are named as pandas does, and repeats are numbered."""
    names, seen = [], Counter[str]()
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
    found = matches(name, columns)
    if not found:
        hint = suggest(name, columns)
        if all(matches(part, columns) for part in name.split(",")):
            hint = f"For a list write '{key}=[{name}]'. To run each in turn add --multirun."
        raise NoSuchColumn(f"{table} has no column {name!r} ({key}). {hint}", columns)
    if len(found) > 1:
        raise InputError(
            f"{table} has {len(found)} columns called {name!r} ({key}). Rename all but one."
        )
    return found[0]


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> tuple[int, int]:
    """Which of a table's first rows is its header, and how many wanted names that holds.

    It is the first row that holds most of the wanted names, among rows about as full as the
    data. A header may be one cell short, since R gives its column of row names no heading.
    """
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    widths = Counter(count for count in reversed(filled) if count)
    if not widths:
        return 0, 0
    usual = widths.most_common(1)[0][0]
    first = next(i for i, count in enumerate(filled) if count)
    if len(rows[first]) == usual == filled[first] + 1 and not rows[first][0].strip():
        filled[first] = usual  # pandas and R leave the name of the row names blank
    folded = {fold(name) for name in wanted}
    hits = [len(folded & {fold(cell) for cell in row[:2000]}) if folded else 0 for row in rows]
    candidates = [
        i
        for i, count in enumerate(filled)
        if count >= max(min(usual, 2), usual - 1) or hits[i] >= 2
    ]
    if len(candidates) > 1 and filled[candidates[0]] < usual and not folded:
        # A short first row above a row of words is a title, and not R's short header.
        words = not any(re.fullmatch(r"[-+\d.,eE]+", cell.strip()) for cell in rows[candidates[1]])
        candidates = candidates[words:]
    best = max(candidates, key=lambda i: hits[i])
    return best, hits[best]


def count_unit_rows(body: Sequence[Sequence[str]]) -> int:
    """How many rows under the header hold units, or the wording of questions, and no data.

    Such a row has no number in any column of numbers, and shares no text with the rows below.
    """
    below = [row for row in body[MOST_UNIT_ROWS:] if len(row) == len(body[0])]
    columns = [{cell.strip() for cell in column} - {""} for column in zip(*below, strict=True)]
    numeric = [bool(own) and 2 * sum(map(is_number, own)) > len(own) for own in columns]
    for count, row in enumerate(body[:MOST_UNIT_ROWS]):
        cells = list(zip(map(str.strip, row), columns, numeric, strict=False))
        if len(below) >= 3 and any(row) and all(x.strip("-–—") == "" for x, _, _ in cells):
            continue  # a dash says that a column has no unit
        words = [x for x, _, of_numbers in cells if of_numbers and x.lower() not in MISSING]
        known = any(x in own for x, own, _ in cells)
        if len(below) < 3 or known or not words or any(map(NUMBER_LIKE.fullmatch, words)):
            return count
    return MOST_UNIT_ROWS * bool(body)


def units_note(count: int) -> list[str]:
    rows = "the row" if count == 1 else f"the {count} rows"
    return [f"Skipped {rows} of units or other text under the header."] * bool(count)


def is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?", cell.strip()) is not None
