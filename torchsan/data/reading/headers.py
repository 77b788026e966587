"""Finding a table's header among its first rows, and any rows of units below it."""

import re
from collections import Counter
from collections.abc import Sequence

from torchsan.data.reading.columns import MISSING, fold

HEAD_ROWS = 100
MOST_UNIT_ROWS = 3
NUMBER_LIKE = re.compile(r"(?i)\W*(\d[\d\W]*(e\W?\d+)?|inf(inity)?)")  # such as $5 or <0.1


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
    fewest = max(min(usual, 2), usual - 1)
    candidates = [i for i, count in enumerate(filled) if count >= fewest or hits[i] >= 2]
    if len(candidates) > 1 and filled[candidates[0]] < usual and not folded:
        # A short first row above a row of words is a title, and not R's short header.
        second = rows[candidates[1]]
        if not any(re.fullmatch(r"[-+\d.,eE]+", cell.strip()) for cell in second):
            del candidates[0]
    best = max(candidates, key=lambda i: hits[i])
    return best, hits[best]


def count_unit_rows(body: Sequence[Sequence[str]]) -> int:
    """How many rows under the header hold units, or the wording of questions, and no data.

    Such a row has no number in any column of numbers, and shares no text with the rows below.
    """
    below = [row for row in body[MOST_UNIT_ROWS:] if len(row) == len(body[0])]
    if len(below) < 3:
        return 0
    columns = [{cell.strip() for cell in column} - {""} for column in zip(*below, strict=True)]
    numeric = [i for i, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) > len(cells)]
    for count, row in enumerate(body[:MOST_UNIT_ROWS]):
        cells = [cell.strip() for cell in row[: len(columns)]]
        if any(row) and not any(cell.strip("-–—") for cell in cells):
            continue  # a dash says that a column has no unit
        words = [cells[i] for i in numeric if i < len(cells) and cells[i].lower() not in MISSING]
        occurs_below = any(cell in columns[i] for i, cell in enumerate(cells))
        if occurs_below or not words or any(map(NUMBER_LIKE.fullmatch, words)):
            return count
    return MOST_UNIT_ROWS


def units_notes(count: int) -> list[str]:
    if not count:
        return []
    rows = "the row" if count == 1 else f"the {count} rows"
    return [f"Skipped {rows} of units or other text under the header."]


def is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?", cell.strip()) is not None
