"""One self-contained page about a fit."""

import base64
import io
import warnings
from collections.abc import Callable
from pathlib import Path

import jinja2
import numpy as np
from matplotlib.image import imsave

from torchsan.files import atomic, user_path
from torchsan.report import plots
from torchsan.report.safeguard import dispensable
from torchsan.report.style import font_advice
from torchsan.results.fit import Fit
from torchsan.results.summaries import overview

MOST_CLUSTERS = 100
MOST_MEMBERS = 300


def draw_pictures(fit: Fit, tell: Callable[[str], object] = warnings.warn) -> dict[str, np.ndarray]:
    """The main plots as pixels, for the report and TensorBoard. One that fails goes to `tell`."""
    pictures = {}
    for name, draw in plots.main_plots(fit).items():
        with dispensable(f"The plot {name!r}", tell):
            pictures[name] = plots.pixels(draw())
    with dispensable("Looking for fonts", tell):
        if advice := font_advice(fit):
            tell(advice)
    return pictures


def write_report(fit: Fit, path: str | Path, pictures: dict[str, np.ndarray] | None = None) -> None:
    """Write one self-contained page: what was found, the plots, the warnings and the settings.

    Parameters
    ----------
    fit : Fit
        The fit to describe.
    path : path
        The file to write.
    pictures : dict of (height, width, 3) arrays, optional
        Plots that have been drawn already, by name.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.CAVI(effort=0.1))
    >>> ts.write_report(fit, "report.html")
    """
    pictures = draw_pictures(fit) if pictures is None else pictures
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True
    )
    page = environment.get_template("report.html.jinja").render(
        fit=fit,
        headline=overview.headline(fit),
        reasons=overview.reasons(fit),
        kinds=overview.kind_table(fit, MOST_CLUSTERS, members=5),
        populations=overview.population_table(fit, MOST_CLUSTERS, features=4),
        features=[overview.feature_label(fit, i) for i in range(len(fit.feature_names))],
        groups=overview.group_table(fit, MOST_CLUSTERS, members=5),
        members=overview.members(fit, MOST_CLUSTERS, MOST_MEMBERS),
        atoms=overview.atom_table(fit, MOST_CLUSTERS, features=6),
        settings=overview.settings(fit),
        pictures={name: _data_url(image) for name, image in pictures.items()},
    )
    user_path(path).parent.mkdir(parents=True, exist_ok=True)
    with atomic(user_path(path)) as scratch:
        scratch.write_text(page, "utf-8", "backslashreplace")


def is_report(path: Path) -> bool:
    """Whether `write_report` wrote this page."""
    with path.open("rb") as file:
        return b"<title>torchsan report</title>" in file.read(1024)


def _data_url(pixels: np.ndarray) -> str:
    buffer = io.BytesIO()
    imsave(
        buffer,
        pixels,
        format="png",
        metadata={"Software": "torchsan"},
        pil_kwargs={"compress_level": 3},
    )
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
