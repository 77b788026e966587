"""Plots of the rows: in bins, or as the shares of their levels."""

from itertools import compress

import matplotlib
import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from torchsan.common.errors import InputError
from torchsan.report import style
from torchsan.report.bins import Bins, bins_of, populations_of
from torchsan.report.colours import FILL, INK, WIDTH, palette_of
from torchsan.report.finding import colour_by, cut_legend
from torchsan.report.style import axis_name, styled
from torchsan.report.views import fact_on_map, feature_on_map, row_map_of, row_views
from torchsan.results.result import FitResult
from torchsan.results.summaries.disclosure import (
    FEWEST_ROWS,
    atoms_with_values,
    shown_atoms,
    shown_levels,
)
from torchsan.results.summaries.facts import fact_named
from torchsan.results.summaries.tables import atoms_with_populations, mean_weights
from torchsan.results.summaries.traits import level_text

MOST_ELLIPSES = 12
POINTS_AN_INCH = 72
MOST_TICKS = 12
MOST_PROFILE_ROWS = 60


@styled
def scatter(fit: FitResult, group_cluster: int | None = None, features: int = 3) -> Figure:
    sample, atoms = fit.sample, atoms_with_populations(fit)
    shown, weight = np.ones(len(sample.groups), bool), fit.groups.atom_sizes / fit.n_rows
    if group_cluster is not None:
        if group_cluster not in fit.clusters_or_refuse():
            raise InputError(f"The group clusters run from 0 to {fit.clusters_or_refuse().max()}.")
        shown = fit.clusters_or_refuse()[sample.groups] == group_cluster
        weight = mean_weights(fit.posterior)[group_cluster]
    if not (views := row_views(fit, features * (features - 1) // 2)):
        return level_shares(fit)
    columns = min(3, len(views))
    rows = -(-len(views) // columns)
    figure = Figure((WIDTH, 3.2 * rows if columns > 1 else 4.5), layout="constrained")
    palette = np.array(palette_of(fit, "obs"))
    common = weight > 0.002
    has_ellipses = common.sum() <= MOST_ELLIPSES and fit.consensus is None
    for place, view in enumerate(views, 1):
        bins = bins_of(fit, view, shown)
        tints = palette[populations_of(fit, bins)]
        axes = figure.add_subplot(rows, columns, place, xlim=bins.limits[0])
        axes.set_xlabel(axis_name(fit, view[0]))
        if len(view) == 1:
            draw_bars(axes, bins, tints, bins.counts.sum())
            axes.set_ylabel("density")
            continue
        a, b = view
        axes.set(ylim=bins.limits[1], ylabel=axis_name(fit, b))
        _draw_dots(axes, bins, tints, inches=2.2 if columns > 1 else 4)
        outlined = common & atoms_with_values(fit, a) & atoms_with_values(fit, b)
        for atom in np.flatnonzero(outlined) if has_ellipses else ():
            names = fit.preprocessing.fitted_names[a], fit.preprocessing.fitted_names[b]
            _ellipse(axes, atoms.row(int(atom), named=True), names)
    cut_legend(figure, fit, "obs")
    return figure


@styled
def row_map(fit: FitResult, by: str | None = None) -> Figure:
    fact = None
    if by in fit.feature_names:
        fact = feature_on_map(fit, fit.preprocessing.feature_index(by))
    elif by is not None:
        fact = fact_on_map(fit, fact_named(fit, by))
    bins = row_map_of(fit)
    figure = Figure((8.5, 5.5), layout="constrained")
    axes = figure.add_subplot(xticks=[], yticks=[], xlabel="t-SNE 1", ylabel="t-SNE 2")
    if fact is not None:
        colour_by(axes, fact, bins.centres, _areas(bins, 5))
        return figure
    tints = np.array(palette_of(fit, "obs"))[populations_of(fit, bins)]
    _draw_dots(axes, bins, tints, inches=5)
    cut_legend(figure, fit, "obs")
    return figure


def _areas(bins: Bins, inches: float) -> np.ndarray:
    """(B,): the sizes of the bins' dots, in a plot with sides of about this length."""
    return (bins.diameters() * inches * POINTS_AN_INCH) ** 2


def _draw_dots(axes: Axes, bins: Bins, colours: np.ndarray, inches: float) -> None:
    x, y = bins.centres.T
    axes.scatter(x, y, _areas(bins, inches), colours, linewidths=0)


def draw_bars(axes: Axes, bins: Bins, colour: np.ndarray | str, n_rows: int) -> None:
    """A histogram of bins along one axis, as a density among `n_rows`."""
    bases, heights = bins.bars(n_rows)
    widths = (bins.upper - bins.lower)[:, 0]
    if len(widths):
        axes.bar(bins.centres[:, 0], heights, widths, bases, color=colour, linewidth=0)


def _ellipse(axes: Axes, atom: dict[str, float], names: tuple[str, str]) -> None:
    a, b = names
    if not {f"mean_{a}", f"mean_{b}", f"sd_{a}", f"sd_{b}"} <= atom.keys():
        return
    centre, correlation = (atom[f"mean_{a}"], atom[f"mean_{b}"]), atom.get(f"corr_{a}_{b}", 0)
    # Drawn in units of each standard deviation, where the axes lie on the diagonals.
    width, height = 2 * np.sqrt(-2 * np.log(0.2) * (1 + np.array([1, -1]) * correlation).clip(0))
    stretch = matplotlib.transforms.Affine2D().scale(atom[f"sd_{a}"], atom[f"sd_{b}"])
    shape = Ellipse((0, 0), width, height, angle=45, linewidth=0.7, fill=False, color=(INK, 0.6))
    shape.set_transform(stretch.translate(*centre) + axes.transData)
    axes.add_artist(shape)


def level_labels(fit: FitResult, feature: int, levels: np.ndarray) -> list[str]:
    return style.distinct([level_text(fit, feature, level, None) for level in levels], 14)


def level_panel(
    axes: Axes, curve: pl.DataFrame, values: np.ndarray, labels: list[str], top: float
) -> None:
    """The rows' shares as bars, and the fitted ones as points with their intervals."""
    places, step = np.arange(len(curve)), max(1, -(-len(curve) // MOST_TICKS))
    counts = (values[:, None] == curve["x"].to_numpy()).sum(0)
    seen = np.where(counts >= FEWEST_ROWS, counts, 0) / max(len(values), 1)
    axes.bar(places, seen, color=FILL)
    axes.vlines(places, curve["lower"], curve["upper"], color=INK, alpha=0.4, linewidth=3)
    axes.plot(places, curve["density"], "o", color=INK, ms=3.5)
    crowded = sum(map(len, labels[::step])) > 24
    axes.set_xticks(places[::step], labels[::step], rotation=25 * crowded, fontsize=8)
    axes.set(ylim=(0, top))
    axes.spines["left"].set_visible(False)


def level_shares(fit: FitResult) -> Figure:
    """Each atom's shares of the levels. Of a feature with two levels, only the second is drawn."""
    atoms, shown = atoms_with_populations(fit), []
    shares = iter(name for name in atoms.columns if name.startswith("share_"))
    for feature in range(len(fit.feature_names)):
        if (levels := fit.posterior.family.levels_of(feature)) is not None:
            columns = [next(shares) for _ in levels]
            named = list(compress(columns, shown_levels(fit, feature)))
            shown += named[1:] if len(named) == 2 else named
    shown = shown[:MOST_PROFILE_ROWS]
    table = (
        atoms.select(shown).to_numpy(writable=True).T if shown else np.full((1, len(atoms)), np.nan)
    )
    table[:, ~shown_atoms(fit)] = np.nan
    size = min(WIDTH, 4 + 0.5 * len(atoms)), 1.2 + 0.2 * len(shown)
    figure = Figure(size, layout="constrained")
    axes = figure.add_subplot(xlabel="atom", xticks=range(0, len(atoms), 1 + len(atoms) // 30))
    image = axes.imshow(table, cmap="Blues", aspect="auto", vmin=0, vmax=1)
    figure.colorbar(image, label="share of the atom's rows", format="{x:.0%}", aspect=30)
    axes.set_yticks(
        range(len(shown)), style.distinct([x.removeprefix("share_") for x in shown], 36)
    )
    return figure
