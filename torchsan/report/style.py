"""The look of every plot, and fonts for users' names in them."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, wraps
from typing import Any, Concatenate, ParamSpec, cast

import matplotlib
import polars as pl
from anyascii import anyascii
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font

from torchsan.common.text import printable, shortened
from torchsan.common.torch_state import on_host
from torchsan.report.overview import feature_label
from torchsan.results.result import FitResult
from torchsan.results.summaries.facts import facts_of

STYLE: Any = {
    "text.parse_math": False,  # users' names are text
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.dpi": 110,
}
MOST_LABELS = 50

Arguments = ParamSpec("Arguments")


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


def distinct(texts: Sequence[str], most: int) -> list[str]:
    """`drawable` of each, cut so that they can still be told apart."""
    return list(map(drawable, shortened(texts, most)))


def undrawable(characters: Iterable[str]) -> list[str]:
    return sorted(c for c in characters if c.isprintable() and _family_with(c) is None)


@cache
def _family_with(character: str) -> str | None:
    """A font family with this character: "" if the usual font has it, and None if no font does."""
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


def styled(
    plot: Callable[Concatenate[FitResult, Arguments], Figure],
) -> Callable[Concatenate[FitResult, Arguments], Figure]:
    @wraps(plot)
    @on_host()
    def in_style(fit: FitResult, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        with matplotlib.rc_context(STYLE | {"font.family": families_for(_characters(fit))}):
            return plot(fit, *args, **kwargs)

    return cast(Any, in_style)  # mypy wants `fit` to be positional only, and it is also a keyword


def _characters(fit: FitResult) -> set[str]:
    """The characters in the fit's names that are not ASCII."""
    levels = [level for own in fit.preprocessing.level_names.values() for level in own]
    levels += [text for fact in facts_of(fit) for text in (fact.name, *(fact.levels or ()))]
    levels += [name for naming in fit.namings.values() for name in naming.names]
    names = pl.concat([pl.Series([*fit.feature_names, *levels]), fit.groups.names])
    return set(names.str.extract_all(r"[^ -~]").explode().drop_nulls().unique())


def font_advice(fit: FitResult) -> str | None:
    """What to say if some names have to be spelt in Latin letters."""
    if not (missing := undrawable(_characters(fit))):
        return None
    return (
        f"No installed font has {''.join(missing[:5])!r}, so the plots spell such names in Latin "
        "letters. Install one, such as Noto Sans CJK, and run `torchsan report` again."
    )


def axis_name(fit: FitResult, feature: int) -> str:
    return drawable(feature_label(fit, feature))


def titles_of(fit: FitResult, level: str, most: int = 28) -> list[str]:
    return [drawable(title, most) for title in fit.namings[level].titles()]


def label_ticks(axis: Any, names: list[str]) -> None:
    step = -(-len(names) // MOST_LABELS) if len(names) > 36 else 1
    axis.set_ticks(range(0, len(names), step), distinct(names[::step], 28))
