"""Drawing labels in any script: with the fonts that are installed, or else in Latin letters."""

from collections.abc import Iterable
from functools import cache

import matplotlib
from anyascii import anyascii
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from torchsan.common.text import printable


def families_for(characters: Iterable[str]) -> list[str]:
    """The usual font families, and then those that these characters need besides."""
    needed = dict.fromkeys(_family_with(character) for character in sorted(characters))
    return [*matplotlib.rcParams["font.family"], *filter(None, needed)]


def drawable(text: str, most: int | None = None) -> str:
    """`printable`, with each character that no font has spelt in Latin letters, not as a box."""
    return "".join(
        c if _family_with(c) is not None else anyascii(c) or f"<{ord(c):X}>"
        for c in printable(text, most)
    )


def undrawable(characters: Iterable[str]) -> list[str]:
    return sorted(c for c in characters if c.isprintable() and _family_with(c) is None)


@cache
def _family_with(character: str) -> str | None:
    """The empty string where the usual font will do."""
    usual = font_manager.findfont(font_manager.FontProperties())
    if character.isascii() or font_manager.get_font(usual).get_char_index(ord(character)):
        return ""
    having = (name for name, font in _fonts().items() if font.get_char_index(ord(character)))
    return next(having, None)


@cache
def _fonts() -> dict[str, FT2Font]:
    """The regular face of each of the system's families, the sans-serif ones first."""
    manager, installed = font_manager.fontManager, set(font_manager.findSystemFonts())
    for path in installed - {entry.fname for entry in manager.ttflist}:
        try:
            manager.addfont(path)  # Matplotlib's own list misses fonts installed since it was made
        except (OSError, RuntimeError):  # such as a font of bitmaps
            continue
    faces = {
        entry.name: entry.fname
        for entry in sorted(manager.ttflist, key=lambda entry: (entry.weight == 400, entry.fname))
        if entry.fname in installed and entry.style == "normal" and "Last" not in entry.name
    }
    order = sorted(faces, key=lambda name: ("Sans" not in name, name))
    return {name: FT2Font(faces[name]) for name in order}
