"""Reading a fit's figures and its report."""

import base64
import html
import json
import re
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

import torchsan as ts
from torchsan.report.plots import main_plots


def main_figures(fit, features=3):
    """The plots of the report and of the finer fit beneath it, by name."""
    figures = {tag: draw() for tag, draw in main_plots(fit._result).items()}
    figures["weights"] = ts.plots.weights(fit)
    figures["atoms"] = ts.plots.scatter(fit)
    if "checks" in figures:
        for feature in range(min(features, len(fit.feature_names))):
            figures[f"densities/{feature}"] = ts.plots.densities(fit, feature)
    if fit.group_clusters is not None:
        figures["coclustering"] = ts.plots.coclustering(fit)
    return figures


class HeatMap(NamedTuple):
    order: list[int]  # the numbers of its kinds or populations, from the top
    scores: np.ndarray
    texts: np.ndarray


def heat_map(fit, of):
    axes = ts.plots.heatmap(fit, of).axes[1]
    scores = axes.images[0].get_array().filled(np.nan)
    texts = np.full(scores.shape, "", object)
    for text in axes.texts:
        column, row = text.get_position()
        texts[row, column] = text.get_text()
    return HeatMap(
        [int(tick.get_text().split()[0]) for tick in axes.get_yticklabels()], scores, texts
    )


class Report(NamedTuple):
    html: str  # without scripts, styles or pictures
    json: str  # the data for its script

    @classmethod
    def read(cls, path):
        page = Path(path).read_text()
        packed = re.search(r'id="packed_data">(.*?)<', page)[1]
        page = re.sub(r"<(script|style).*?</\1>|data:image[^\"]*", "", page, flags=re.DOTALL)
        return cls(html.unescape(page), zlib.decompress(base64.b64decode(packed)).decode())

    @classmethod
    def of(cls, fit, folder, **options):
        ts.write_report(fit, folder / "report.html", pictures={}, **options)
        return cls.read(folder / "report.html")

    @property
    def data(self):
        return json.loads(self.json)

    def table(self, first_heading):
        """The cells of the last table that has this first heading, without its header."""
        tables = re.findall(rf"<tr><th[^>]*>{first_heading}</th>.*?</table>", self.html, re.DOTALL)
        rows = tables[-1].split("<tr>")[2:]
        return [re.findall(r"<td[^>]*>(.*?)</td>", row) for row in rows]


def cut_summary(fit, level):
    """What `summary` says of the cut of the "groups" or the "obs"."""
    return fit.summary()["metaclusters"][level]
