"""Text for display: escaping what users wrote, and wording lists and counts."""

import math
import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")

# Leading apostrophes are matched too, so that escaping never makes two different texts equal.
FORMULA_START = r"^'*\s*[=+\-@]"
ESCAPED_FORMULA = f"^'({FORMULA_START[1:]})"  # the same, as our CSV files hold it


def printable(text: str, most: int | None = None) -> str:
    """The text with terminal control characters escaped, cut to `most` characters."""
    text = CONTROLS.sub(lambda match: repr(match[0])[1:-1], text)
    return text if most is None or len(text) <= most else text[: most - 1] + "…"


def shortened(texts: Sequence[str], most: int) -> list[str]:
    """`printable` of each. If that would make two alike, cut their middles, or else cut less."""
    whole = [printable(text) for text in texts]
    for width in range(most, max(map(len, whole), default=0)):
        for tail in 0, width // 2:
            head = width - 1 - tail
            cut = [
                text if len(text) <= width else f"{text[:head]}…{text[len(text) - tail :]}"
                for text in whole
            ]
            if len(set(cut)) == len(set(whole)):
                return cut
    return whole


def markdown(text: str) -> str:
    """The text with its punctuation escaped, so that none of it is read as Markdown."""
    return re.sub(r"[^\w\s,;()=%/'?]|_", lambda match: f"&#{ord(match[0])};", printable(text))


def first_few(names: Sequence[str], most: int, total: int | None = None) -> str:
    """The first few names, and how many of `total` (by default, all of them) are not shown."""
    hidden = (len(names) if total is None else total) - min(most, len(names))
    shown = ", ".join(names[:most])
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """To one decimal, or to as many as keep a rare share from 0% and the rest from 100%."""
    margin = 100 * min(share, 1 - share)
    decimals = max(1, -math.floor(math.log10(margin))) if margin > 1e-9 else 1
    return f"{share:.{decimals}%}"


def decimals_for(width: float, digits: int) -> int:
    """How many decimal places show `width` to so many significant digits. It can be negative."""
    return digits - 1 - math.floor(math.log10(width))


def digits_for(largest: float, width: float) -> int:
    """How many significant digits tell apart numbers as big as `largest` that span `width`."""
    return 3 + int(math.log10(max(largest / width, 1)))


def rounded(value: float, digits: int = 3, sign: str = "") -> str:
    """To so many significant digits, but a large number is written out: 1,716 and not 1.72e+03."""
    if 10 ** (digits - 1) <= abs(value) < 1e13:
        return f"{value:{sign},.0f}"
    return f"{value:{sign}.{digits}g}"


def expand_patterns(names: Iterable[str], columns: Sequence[str] | None) -> tuple[str, ...]:
    """Each name with a * or a ? gives way to the columns that it matches, unless it is one."""
    expanded: list[str] = []
    for name in names:
        found = []
        if columns and {"*", "?"} & set(name) and name not in columns:
            pattern = name.replace("[", "[[]")  # brackets are common in columns' names
            found = [column for column in columns if fnmatchcase(column, pattern)]
        expanded += [column for column in found if column not in expanded] if found else [name]
    return tuple(expanded)
