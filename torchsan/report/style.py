"""The look of every plot, and fonts for users' names in them."""

from collections.abc import Callable, Sequence
from functools import cache, wraps
from math import ceil
from typing import Any, Concatenate, ParamSpec, cast

import matplotlib
import numpy as np
import polars as pl
from anyascii import anyascii
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font

from torchsan.common.text import printable, shortened
from torchsan.common.torch_state import on_host
from torchsan.report.overview import feature_label
from torchsan.results.result import FitResult
from torchsan.results.summaries.sheet_columns import sheet_columns_of

STYLE: Any = {
    "text.parse_math": False,  # users' names are text
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.dpi": 110,
}
WIDTH = 9.5  # inches
MOST_LABELS = 50
CENTRED: Any = {"ha": "center", "va": "center"}
SLANTED: Any = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"}

Arguments = ParamSpec("Arguments")


def drawable(text: str, most: int | None = None) -> str:
    """`printable`, with each character that no font has spelt in Latin letters, not as a box."""
    return "".join(
        c if _family_with(c) is not None else anyascii(c) or f"<{ord(c):X}>"
        for c in printable(text, most)
    )


def distinct(texts: Sequence[str], most: int) -> list[str]:
    """`drawable` of each, cut so that they can still be told apart."""
    return list(map(drawable, shortened(texts, most)))


@cache
def _family_with(character: str) -> str | None:
    """A font family with this character: "" if the usual font has it, and None if no font does."""
    usual = font_manager.findfont(font_manager.FontProperties())
    if character.isascii() or font_manager.get_font(usual).get_char_index(ord(character)):
        return ""
    families = (name for name, font in _fonts().items() if font.get_char_index(ord(character)))
    return next(families, None)


@cache
def _fonts() -> dict[str, FT2Font]:
    """The regular face of each of the system's families, the sans-serif ones first."""
    manager = font_manager.fontManager
    installed = set(font_manager.findSystemFonts())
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
    """Make a plot draw in STYLE, with the fonts that the fit's names need."""

    @wraps(plot)
    @on_host()
    def in_style(fit: FitResult, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        fallbacks = dict.fromkeys(map(_family_with, _characters(fit)))
        families = [*matplotlib.rcParams["font.family"], *filter(None, fallbacks)]
        with matplotlib.rc_context(STYLE | {"font.family": families}):
            return plot(fit, *args, **kwargs)

    return cast(Any, in_style)  # mypy wants `fit` to be positional only, and it is also a keyword


def _characters(fit: FitResult) -> list[str]:
    """The characters in the fit's names that are not ASCII."""
    texts = [level for levels in fit.preprocessing.level_names.values() for level in levels]
    texts += [text for fact in sheet_columns_of(fit) for text in (fact.name, *(fact.levels or ()))]
    texts += [name for naming in fit.namings.values() for name in naming.names]
    names = pl.concat([pl.Series([*fit.feature_names, *texts]), fit.groups.names])
    return sorted(names.str.extract_all(r"[^ -~]").explode().drop_nulls().unique())


def font_advice(fit: FitResult) -> str | None:
    """What to say if some names have to be spelt in Latin letters."""
    missing = [c for c in _characters(fit) if c.isprintable() and _family_with(c) is None]
    if not missing:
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
    step = ceil(len(names) / MOST_LABELS) if len(names) > 36 else 1
    axis.set_ticks(range(0, len(names), step), distinct(names[::step], 28))


def grid_shape(n_panels: int, max_across: int) -> tuple[int, int]:
    """How many panels go down and across."""
    return ceil(n_panels / max_across), min(n_panels, max_across)


def thinned(ordered: np.ndarray, most: int) -> np.ndarray:
    return ordered[np.linspace(0, len(ordered) - 1, min(len(ordered), most)).astype(int)]
