"""The look of every plot, and users' names in them."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, cast

import matplotlib
import polars as pl
from matplotlib.figure import Figure

from torchsan.common.torch_state import on_host
from torchsan.report import fonts
from torchsan.report.overview import feature_label
from torchsan.results.fit import Fit
from torchsan.results.summaries.associations import facts_of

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


def styled(
    plot: Callable[Concatenate[Fit, Arguments], Figure],
) -> Callable[Concatenate[Fit, Arguments], Figure]:
    @wraps(plot)
    @on_host()
    def in_style(fit: Fit, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        with matplotlib.rc_context(STYLE | {"font.family": fonts.families_for(_characters(fit))}):
            return plot(fit, *args, **kwargs)

    return cast(Any, in_style)  # mypy wants `fit` to be positional only, and it is also a keyword


def _characters(fit: Fit) -> set[str]:
    """Those of the fit's names that are not ASCII."""
    levels = [level for own in fit.level_names.values() for level in own]
    levels += [text for fact in facts_of(fit) for text in (fact.name, *(fact.levels or ()))]
    names = pl.concat([pl.Series([*fit.feature_names, *levels]), fit.group_names])
    return set(names.str.extract_all(r"[^ -~]").explode().drop_nulls().unique())


def font_advice(fit: Fit) -> str | None:
    """What to say if some names have to be spelt in Latin letters."""
    if not (missing := fonts.undrawable(_characters(fit))):
        return None
    return (
        f"No installed font has {''.join(missing[:5])!r}, so the plots spell such names in Latin "
        "letters. Install one, such as Noto Sans CJK, and run `torchsan report` again."
    )


def axis_name(fit: Fit, feature: int) -> str:
    return fonts.drawable(feature_label(fit, feature))


def label_ticks(axis: Any, names: list[str]) -> None:
    step = -(-len(names) // MOST_LABELS) if len(names) > 36 else 1
    axis.set_ticks(range(0, len(names), step), [fonts.drawable(name, 28) for name in names[::step]])
