"""`write_report`."""

from pathlib import Path

import numpy as np

from torchsan.api.fit import Fit, result_of
from torchsan.report import html


def write_report(
    fit: Fit,
    path: str | Path,
    pictures: dict[str, np.ndarray] | None = None,
    run: str | Path | None = None,
    row_map: bool = False,
    examples: bool = False,
) -> None:
    """Write one self-contained page: the kinds and populations, with sliders, then the checks.

    Parameters
    ----------
    fit : Fit
        The fit to describe.
    path : path
        The file to write.
    pictures : dict of (height, width, 3) arrays, optional
        Plots that have been drawn already, by name.
    run : path, optional
        The run folder, to show the command that saves a cut in place of Python. The page does not
        hold the path.
    row_map : bool, default False
        Whether to add `plots.row_map`, which takes some seconds and the `sklearn` extra.
    examples : bool, default False
        Whether to quote typical rows, as in `Fit.examples`. Otherwise the page holds no row.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.CAVI(effort=0.1))
    >>> ts.write_report(fit, "report.html")
    """
    html.write_report(result_of(fit), path, pictures, run, row_map, examples)
