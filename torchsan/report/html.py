"""One self-contained page about a fit."""

import base64
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.image import imsave

from torchsan.common.files import atomic, user_path
from torchsan.common.text import plural
from torchsan.common.torch_state import on_host
from torchsan.report import overview, plots, row_plots, sections, views
from torchsan.report.maps import group_map_of
from torchsan.report.payload import payload
from torchsan.report.screen import warn_on_failure
from torchsan.report.sheet import MOST_DRAWN
from torchsan.report.style import font_advice
from torchsan.results.replicates import can_replicate, checked_groups
from torchsan.results.result import FitResult
from torchsan.results.rows import MIN_DISCLOSED_ROWS
from torchsan.results.summaries.sheet_columns import sheet_columns_of, untested
from torchsan.results.summaries.warnings import notes_about
from torchsan.results.summaries.words import group_noun

MOST_LISTED = 100  # group clusters, members of each, and atoms
# The macros that change with each level's cut. Each fills the page's element of the same id.
PARTS = {
    "groups": ("kinds_title", "kinds_reason", "kinds", "odd_groups", "alignments"),
    "obs": ("populations_title", "populations_reason", "populations", "differing", "described"),
}


def draw_pictures(
    fit: FitResult, warn: Callable[[str], object] = warnings.warn
) -> dict[str, np.ndarray]:
    """The main plots as pixels, for the report and TensorBoard. One that fails goes to `warn`."""
    pictures = {}
    for name, draw in _main_plots(fit, warn).items():
        with warn_on_failure(f"The plot {name!r}", warn):
            pictures[name] = plots.pixels(draw())
    with warn_on_failure("Looking for fonts", warn):
        if advice := font_advice(fit):
            warn(advice)
    return pictures


def _main_plots(fit: FitResult, warn: Callable[[str], object]) -> dict[str, Callable[[], Any]]:
    with warn_on_failure("Choosing the plots", warn):
        return plots.main_plots(fit)
    return {}


def write_report(
    fit: FitResult,
    path: str | Path,
    pictures: dict[str, np.ndarray] | None = None,
    run: str | Path | None = None,
    row_map: bool = False,
    examples: bool = False,
) -> None:
    write_page(page_of(fit, path, pictures, run, row_map, examples), path)


def write_page(page: str, path: str | Path) -> None:
    user_path(path).parent.mkdir(parents=True, exist_ok=True)
    with atomic(user_path(path)) as scratch:
        scratch.write_text(page, "utf-8", "backslashreplace")


@on_host()
def page_of(
    fit: FitResult,
    path: str | Path,
    pictures: dict[str, np.ndarray] | None,
    run: str | Path | None,
    row_map: bool,
    examples: bool,
) -> str:
    """`pictures` have been drawn already. Given the `run` folder, the page shows commands."""
    fit.check_has_rows()
    pictures = draw_pictures(fit) if pictures is None else pictures
    if row_map:
        pictures = pictures | {"finding/row_map": plots.pixels(row_plots.row_map(fit))}
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "page"),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.globals |= {"sections": sections, "overview": overview, "views": views}
    environment.globals |= {"plural": plural, "n_columns": len(sheet_columns_of(fit))}
    macros: Any = environment.get_template("parts.html.jinja").module

    def parts(cut: FitResult, level: str) -> dict[str, str]:
        return {name: getattr(macros, name)(cut) for name in PARTS[level]}

    run_location = None
    if run is not None:
        in_run = user_path(run).resolve() == user_path(path).parent.resolve()
        run_location = "here" if in_run else "elsewhere"
    blocks = {}
    with warn_on_failure("Making the report interactive", warnings.warn):
        blocks = payload(fit, parts, run_location, row_map)
    unreproduced = None
    with warn_on_failure("The predictive check", warnings.warn):
        if can_replicate(fit) and len(checked_groups(fit)):
            unreproduced = sections.unreproduced(fit)
    return environment.get_template("report.html.jinja").render(
        fit=fit,
        parts=parts(fit, "groups") | parts(fit, "obs"),
        macros=macros,
        expected=_main_plots(fit, warnings.warn),
        blocks=blocks,
        noun=group_noun(fit),
        map=group_map_of(fit),
        untested=untested(fit),
        unreproduced=unreproduced,
        n_checked=len(checked_groups(fit)),
        notes=list(notes_about(fit)),  # not those on reading, which quote cells and paths
        fewest=MIN_DISCLOSED_ROWS,
        saved=run is not None,
        most_drawn=MOST_DRAWN,
        features=[overview.feature_label(fit, i) for i in range(len(fit.feature_names))],
        groups=overview.group_table(fit, MOST_LISTED, n_members=5),
        members=overview.cluster_members(fit, MOST_LISTED, MOST_LISTED),
        atoms=overview.atom_table(fit, MOST_LISTED, n_parameters=6),
        examples=overview.example_tables(fit, MOST_LISTED, n=3, width=300) if examples else [],
        pictures={name: _data_url(image) for name, image in pictures.items()},
    )


def is_report(path: Path) -> bool:
    """Whether `write_report` wrote this page."""
    with path.open("rb") as file:
        return b"<title>torchsan report</title>" in file.read(1024)


def _data_url(pixels: np.ndarray) -> str:
    buffer = io.BytesIO()
    metadata = {"Software": "torchsan"}  # in place of Matplotlib's, which holds a URL
    imsave(buffer, pixels, format="png", metadata=metadata, pil_kwargs={"compress_level": 3})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
