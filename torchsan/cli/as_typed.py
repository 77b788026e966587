"""Carrying paths and column names through Hydra as they were typed.

Hydra's grammar reads `ch[1]`, `a,b.csv` and `2024_01` as syntax or as numbers. So before Hydra
parses the keys that hold text, each name in them is put in Hydra's quotes.
"""

import copy
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import grammar_parser
from omegaconf.errors import GrammarParseError

from torchsan.data.reading.columns import matches

PATH_KEYS = re.compile(
    r"run|run_dir|resume|init_from|names|data\.(path|store|sample_sheet|vectors)"
)
TEXT_KEYS = re.compile(
    r"data\.(sheet|delimiter|decimal|matrix|batch|labels|weights)"
    r"|kernel\.(unit|exposure|poisson\.exposure)|tests\.block"
)
LIST_KEYS = re.compile(
    r"data\.(group|features|keep|extras|sample_column|describe|covariates)"
    r"|kernel\.covariates|tests\.adjust|split"
)
MAPPING_KEYS = re.compile(r"data\.(transform|cofactor)|kernel\.columns")

QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
# A whole item in quotes, an escaped comma, or any one character.
TOKEN = re.compile(rf"(?<![^\s,[{{])(?:{QUOTED})(?=\s*(?:[,:\]}}]|$))|\\,|.", re.DOTALL)
ESCAPED_MARK = re.compile(r"\\([()\[\]{}:=, \t])")
# A mapping's value is a word, a number or an interpolation, so all that precedes it is the key.
PAIR = re.compile(r"""\s*(.+?)\s*:\s*(\$\{.*\}|['"]?[\w.+-]+['"]?)\s*""")
SWEEP_FUNCTION = re.compile(r"(choice|range|sort|shuffle|tag|interval|glob)\(.*\)")
# Hydra cannot quote a mapping's key, so a key that is not plain is encoded in hexadecimal.
PLAIN_KEY = re.compile(r"(?!(?i:null|true|false|inf|nan)$)[A-Za-z][A-Za-z0-9_-]*")
HEX_PREFIX = "_hex_"
MAX_PARTS = 8  # into which commas may have cut one name


def parse_override(argument: str) -> Override | None:
    """What Hydra makes of an argument, or None if it cannot parse it."""
    try:
        return OverridesParser.create().parse_overrides([argument])[0]
    except HydraException:
        return None


def for_hydra(argument: str, sweeping: bool) -> str:
    """The argument, rewritten so that the composed config holds the text that was typed."""
    left, equals, value = argument.partition("=")
    key = left.lstrip("+")
    quote: Callable[[str], str]
    if not equals or key.startswith(("-", "~")):
        return argument
    if PATH_KEYS.fullmatch(key):
        quote = _quote_path
        sweeping = sweeping and key != "run_dir" and not _exists(value)
    elif TEXT_KEYS.fullmatch(key):
        quote = _quote_or_null
    elif MAPPING_KEYS.fullmatch(key):
        quote = _quote_mapping
    elif LIST_KEYS.fullmatch(key) or not (value.startswith("{") or parse_override(argument)):
        quote = _quote_list
    else:
        return argument
    if sweeping and SWEEP_FUNCTION.fullmatch(value):
        return argument
    choices = [choice.strip() for choice in _split(value)]
    if sweeping and len(choices) > 1 and all(choices):
        return f"{left}={','.join(map(quote, choices))}"
    return f"{left}={quote(value)}"


def with_keys_decoded(config: Any) -> Any:
    """The composed config, with the features' names that `for_hydra` had to encode."""
    if not isinstance(config, dict):
        return config
    return {_decode_key(str(key)): with_keys_decoded(value) for key, value in config.items()}


def with_names_rejoined(config: dict[str, Any], columns: Sequence[str]) -> dict[str, Any]:
    """Settle by the table's columns whether `[height, cm]` is two names or one, and `[Na]` one."""
    config = copy.deepcopy(config)
    for section in "data", "kernel":
        for key, names in config.get(section, {}).items():
            if LIST_KEYS.fullmatch(f"{section}.{key}") and isinstance(names, list):
                config[section][key] = _rejoin([str(name) for name in names], columns)
    return config


def _rejoin(names: list[str], columns: Sequence[str]) -> list[str]:
    bracketed = matches(f"[{','.join(names)}]", columns)
    rejoined = []
    while names:
        lengths = range(1, min(len(names), MAX_PARTS) + 1)
        length = next((n for n in lengths if matches(",".join(names[:n]), columns)), 0)
        if not length and bracketed:
            return bracketed
        rejoined.append(matches(",".join(names[:length]), columns)[0] if length > 1 else names[0])
        names = names[max(length, 1) :]
    return rejoined


def _quote_path(text: str) -> str:
    if text != "null" and _exists(text):
        return _in_quotes(_not_interpolated(text))
    return _quote_or_null(text.replace(os.sep, "/"))  # on Windows a backslash escapes nothing


def _quote_or_null(text: str) -> str:
    return "null" if text.lower() == "null" else _quote(text)


def _quote_list(text: str) -> str:
    text = text.strip()
    if not (text.startswith("[") and text.endswith("]")):
        return _quote_or_null(text)
    names = [name.strip() for name in _split(text[1:-1])]
    return f"[{','.join(_quote(name) for name in names if name)}]"


def _quote_mapping(text: str) -> str:
    text = text.strip()
    if not (text.startswith("{") and text.endswith("}")):
        return _quote_or_null(text)
    pairs = []
    pending = ""  # the start of a key that holds a comma
    for part in _split(text[1:-1]):
        if pair := PAIR.fullmatch(pending + part):
            pairs.append(f"{_encode_key(pair[1])}:{pair[2]}")
            pending = ""
        else:
            pending += f"{part},"
    return text if pending else f"{{{','.join(pairs)}}}"


def _quote(text: str) -> str:
    """In quotes, unless the user has done that. A valid `${...}` stays an interpolation."""
    if re.fullmatch(QUOTED, text):
        return text
    text = ESCAPED_MARK.sub(r"\1", text)
    try:
        grammar_parser.parse(text)
    except GrammarParseError:
        text = _not_interpolated(text)
    return _in_quotes(text)


def _encode_key(text: str) -> str:
    quoted = parse_override(f"key={text}") if re.fullmatch(QUOTED, text) else None
    name = str(quoted.value()) if quoted else ESCAPED_MARK.sub(r"\1", text)
    return name if PLAIN_KEY.fullmatch(name) else HEX_PREFIX + os.fsencode(name).hex()


def _decode_key(key: str) -> str:
    encoded = re.fullmatch(f"{HEX_PREFIX}((?:[0-9a-f]{{2}})+)", key)
    return os.fsdecode(bytes.fromhex(encoded[1])) if encoded else key


def _split(text: str, nest: bool = True) -> list[str]:
    """Split at commas that are not escaped, quoted, or inside brackets (if those are closed)."""
    parts = [""]
    depth = 0
    for token in TOKEN.findall(text):
        if token == "," and depth == 0:
            parts.append("")
            continue
        parts[-1] += token
        if nest and token in "([{":
            depth += 1
        elif depth and token in ")]}":
            depth -= 1
    return _split(text, nest=False) if depth else parts


def _in_quotes(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _not_interpolated(text: str) -> str:
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _exists(path: str) -> bool:
    return os.path.lexists(path) or os.path.lexists(os.path.expanduser(path))  # noqa: PTH111
