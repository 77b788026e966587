"""Plots of a fit."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchsan.results.fit import Fit
from torchsan.results.tables import mean_weights


def weights(fit: Fit) -> Figure:
    """Each group cluster's weights on the atoms, as a heat map."""
    figure = Figure(layout="constrained")
    axes = figure.add_subplot(xlabel="atom", ylabel="group cluster")
    figure.colorbar(axes.imshow(mean_weights(fit.posterior), cmap="Blues", aspect="auto"))
    return figure


def main_figures(fit: Fit) -> dict[str, Figure]:
    return {"weights": weights(fit)}


def pixels(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
