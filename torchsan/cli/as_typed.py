"""Carrying paths and column names through Hydra as they were typed.

Hydra's grammar reads `ch[1]`, `a,b.csv` and `2024_01` as syntax or as numbers. The keys that hold
text are therefore parsed here, and handed on in a form that Hydra cannot change.
"""

import os
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import grammar_parser
from omegaconf.errors import GrammarParseError

from torchsan.common.errors import NoSuchColumn
from torchsan.data.reading.columns import matches

T = TypeVar("T")
PATHS = {"run", "run_dir", "resume", "init_from", "data.path", "data.store", "data.sample_sheet"}
PATHS |= {"names"}
WORDS = {"data.sheet", "data.delimiter", "data.decimal", "data.matrix"}
COLUMN = {"kernel.unit", "kernel.exposure", "data.batch", "data.labels", "tests.block"}
COLUMNS = {"data.group", "data.features", "data.keep", "data.extras", "kernel.covariates"}
COLUMNS |= {"data.sample_column", "data.describe", "tests.adjust"}
BY_FEATURE = ("data.transform", "data.cofactor", "kernel.columns")

QUOTED = re.compile(r"""\s*('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")\s*""", re.DOTALL)
ESCAPED_MARK = r"\\([()\[\]{}:=, \t])"
SWEEP_FUNCTION = re.compile(r"(choice|range|sort|shuffle|tag|interval|glob)\((.*)\)", re.DOTALL)
# Hydra cannot quote a dictionary's key, so a key that is not plain is encoded in hexadecimal.
PLAIN_KEY = re.compile(r"(?!(?i:null|true|false|inf|nan)$)[A-Za-z][A-Za-z0-9_-]*")
HEX_KEY = "_hex_"


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """The arguments, rewritten so that the composed config holds the text that was typed."""
    sweeping = any(
        argument in ("-m", "hydra.mode=MULTIRUN")
        or (argument.startswith("--mu") and "--multirun".startswith(argument))
        for argument in arguments
    )
    return [_rewritten(argument, sweeping) for argument in arguments]


def restore_keys(config: dict[str, Any]) -> None:
    """Decode the features' names that `for_hydra` had to encode."""
    for section, name in (key.split(".") for key in BY_FEATURE):
        if isinstance(own := config.get(section), dict) and isinstance(own.get(name), dict):
            own[name] = {_decoded(str(feature)): value for feature, value in own[name].items()}


def respelling(config: dict[str, Any], read: Callable[[], T]) -> T:
    """Call `read`. If a column is missing, try again as long as `respell` changes a name."""
    while True:
        try:
            return read()
        except NoSuchColumn as error:  # raised on reading the header
            if not respell(config, error.columns):
                raise


def respell(config: dict[str, Any], columns: Sequence[str]) -> bool:
    """Resolve ambiguous typed names against the table's columns. True if any name changed.

    `[height, cm]` may be one name or two, `[Na]` a name or a list, and `a\\,b` may be escaped.
    """
    changed = False
    for key in (*COLUMNS, *COLUMN, *BY_FEATURE):
        section, name = key.split(".")
        typed = better = config.get(section, {}).get(name)
        if isinstance(typed, list):
            better = _regrouped([str(item) for item in typed], columns)
        elif isinstance(typed, dict):
            better = {_spelling(item, columns) or item: value for item, value in typed.items()}
        elif isinstance(typed, str) and key not in BY_FEATURE:
            better = _spelling(typed, columns) or typed
        if better != typed:
            config[section][name], changed = better, True
    return changed


def _spelling(name: str, columns: Sequence[str]) -> str | None:
    return next((text for text in (name, _unescaped(name)) if matches(text, columns)), None)


def _regrouped(names: list[str], columns: Sequence[str]) -> list[str]:
    if not names:
        return []
    if found := _spelling(names[0], columns):
        return [found, *_regrouped(names[1:], columns)]
    for end in range(2, min(len(names), 8) + 1):
        if joined := matches(",".join(names[:end]), columns):
            return [joined[0], *_regrouped(names[end:], columns)]
    return matches(f"[{','.join(names)}]", columns) or [names[0], *_regrouped(names[1:], columns)]


def _rewritten(argument: str, sweeping: bool) -> str:
    left, equals, value = argument.partition("=")
    if not equals or left.startswith(("-", "~")):
        return argument
    key = left.lstrip("+")
    for mapping in BY_FEATURE:
        if key.startswith(f"{mapping}."):
            feature, _, value = argument.removeprefix(left[: -len(key)]).rpartition("=")
            return f"++{mapping}.{_key(feature.removeprefix(f'{mapping}.'))}={value}"
    if key in PATHS:
        parts = _split(value)
        sweeping = key != "run_dir" and (sweeping or all(map(_exists, parts)))
        return f"{left}={_choices(value, _path, sweeping and not _exists(value))}"
    if key in WORDS:  # none of these can hold a backslash, so one is Hydra's escape
        return f"{left}={_choices(value, lambda text: _word(_unescaped(text)), sweeping)}"
    if key in COLUMN:
        return f"{left}={_choices(value, _word, sweeping)}"
    if key in COLUMNS or key == "split":
        return f"{left}={_choices(value, _names, sweeping)}"
    if key in BY_FEATURE:
        return f"{left}={_choices(value, _mapping, sweeping)}"
    if _parses(argument) or value.startswith("{"):
        return argument
    return f"{left}={_names(value)}"


def _choices(value: str, element: Callable[[str], str], sweeping: bool) -> str:
    """Apply `element` to the value or, in a sweep, to each of its comma-separated choices."""
    if not sweeping:
        return element(value)
    if call := SWEEP_FUNCTION.fullmatch(value):
        return value if call[1] != "choice" else _choices(call[2], element, sweeping)
    parts = _split(value)
    return ",".join(element(part.strip()) for part in parts) if all(parts) else element(value)


def _path(text: str) -> str:
    if text != "null" and _exists(text):
        return _quoted(_not_interpolated(text))
    plain = _unescaped(text).strip()
    # `try\[1\]` is how Hydra spells try[1]. On Windows a backslash always separates folders.
    escaped = os.sep == "/" and re.search(ESCAPED_MARK, text) and _parses(f"key={text}")
    return _word(plain if _exists(plain) or escaped else text)


def _word(text: str) -> str:
    return "null" if text.lower() == "null" else _text(text)


def _names(text: str) -> str:
    if not (text.startswith("[") and text.rstrip().endswith("]")):
        return _word(text.strip())
    items = [item.strip() for item in _split(text.rstrip()[1:-1])]
    return f"[{','.join(_text(item) for item in items if item)}]"


def _mapping(text: str) -> str:
    if not (text.startswith("{") and text.rstrip().endswith("}")):
        return _word(text.strip())
    pairs, item = [], ""
    for part in _split(text.rstrip()[1:-1]):
        # A value is a word, a number or an interpolation, so all that comes before it is the key.
        if pair := re.fullmatch(
            r"""\s*(.+?)\s*:\s*(\$\{.*\}|['"]?[\w.+-]+['"]?)\s*""", item + part
        ):
            pairs.append(f"{_key(pair[1])}:{pair[2]}")
        item = "" if pair else f"{item}{part},"
    return text if item else f"{{{','.join(pairs)}}}"


def _text(text: str) -> str:
    """Quoted for Hydra, unless the user has done that. A whole `${...}` stays an interpolation."""
    if QUOTED.fullmatch(text):
        return text.strip()
    try:
        grammar_parser.parse(text)
    except GrammarParseError:
        text = _not_interpolated(text)
    return _quoted(text)


def _key(text: str) -> str:
    if QUOTED.fullmatch(text):
        text = str(OverridesParser.create().parse_override(f"key={text}").value())
    return text if PLAIN_KEY.fullmatch(text) else HEX_KEY + os.fsencode(text).hex()


def _decoded(key: str) -> str:
    if not re.fullmatch(f"{HEX_KEY}([0-9a-f]{{2}})+", key):
        return key
    return os.fsdecode(bytes.fromhex(key.removeprefix(HEX_KEY)))


def _split(text: str, nest: bool = True) -> list[str]:
    """Split at commas that are not escaped, quoted, or inside brackets (if those pair up)."""
    parts, start, depth, at = [], 0, 0, 0
    while at < len(text) and depth >= 0:
        opens_item = at == start or (depth and text[at - 1] in "[{,")
        quoted = QUOTED.match(text, at) if opens_item else None
        if quoted and text[quoted.end() : quoted.end() + 1] in ",]}:":
            at = quoted.end()
            continue
        if text[at] == "," and not depth and text[at - 1 : at] != "\\":
            parts.append(text[start:at])
            start = at + 1
        depth += nest * ((text[at] in "([{") - (text[at] in ")]}"))
        at += 1
    return _split(text, nest=False) if depth else [*parts, text[start:]]


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _unescaped(text: str) -> str:
    return re.sub(rf"\\(\\)|{ESCAPED_MARK}", lambda match: match[0][1], text)


def _not_interpolated(text: str) -> str:
    return re.sub(r"(\\*)\$\{", lambda match: match[1] * 2 + "\\${", text)


def _exists(path: str) -> bool:
    return os.path.lexists(path) or os.path.lexists(os.path.expanduser(path))  # noqa: PTH111


def _parses(argument: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([argument])
    except HydraException:
        return False
    return True
