"""Plots of the rows: in bins, or as the shares of their levels."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.transforms import Affine2D

from torchsan.common.errors import InputError
from torchsan.report import style
from torchsan.report.bins import Bins, bins_of, commonest_populations
from torchsan.report.colours import BLUE, palette_of
from torchsan.report.cut_plots import colour_by, cut_legend
from torchsan.report.maps import fact_by_bin, feature_by_bin, row_map_of
from torchsan.report.overview import share_columns
from torchsan.report.style import WIDTH, axis_name, styled
from torchsan.report.views import MOST_COLUMNS, scatter_views
from torchsan.results.result import FitResult
from torchsan.results.summaries.disclosure import atoms_with_values, shown_atoms, shown_levels
from torchsan.results.summaries.sheet_columns import sheet_column
from torchsan.results.summaries.tables import atoms_with_populations, mean_weights

MOST_ELLIPSES = 12
ELLIPSE_CHI_SQUARE = -2 * np.log(0.2)  # it holds 80% of a bivariate normal
POINTS_PER_INCH = 72


@styled
def scatter(fit: FitResult, group_cluster: int | None = None, features: int = 3) -> Figure:
    rows = None
    weights = fit.groups.atom_sizes / fit.n_rows
    if group_cluster is not None:
        clusters = fit.clusters_or_refuse()
        if group_cluster not in clusters:
            raise InputError(f"The group clusters run from 0 to {clusters.max()}.")
        rows = clusters[fit.sample.groups] == group_cluster
        weights = mean_weights(fit.posterior)[group_cluster]
    views = scatter_views(fit, features * (features - 1) // 2)
    if not views:
        return _level_shares(fit)

    down, across = style.grid_shape(len(views), 3)
    figure = Figure((WIDTH, 3.2 * down if across > 1 else 4.5), layout="constrained")
    is_common = weights > 0.002
    for panel, view in enumerate(views, 1):
        bins = bins_of(fit, view, rows)
        axes = figure.add_subplot(down, across, panel, xlim=bins.limits[0])
        axes.set_xlabel(axis_name(fit, view[0]))
        if len(view) == 1:
            draw_bars(axes, bins, _bin_colours(fit, bins), bins.counts.sum())
            axes.set_ylabel("density")
            continue
        axes.set(ylim=bins.limits[1], ylabel=axis_name(fit, view[1]))
        _draw_dots(axes, fit, bins, inches=2.2 if across > 1 else 4)
        if is_common.sum() <= MOST_ELLIPSES and fit.consensus is None:
            _draw_ellipses(axes, fit, view, is_common)
    cut_legend(figure, fit, "obs")
    return figure


@styled
def row_map(fit: FitResult, by: str | None = None) -> Figure:
    fact = None
    if by in fit.feature_names:
        fact = feature_by_bin(fit, fit.preprocessing.feature_index(by))
    elif by is not None:
        fact = fact_by_bin(fit, sheet_column(fit, by))
    bins = row_map_of(fit)
    figure = Figure((8.5, 5.5), layout="constrained")
    axes = figure.add_subplot(xticks=[], yticks=[], xlabel="t-SNE 1", ylabel="t-SNE 2")
    if fact is None:
        _draw_dots(axes, fit, bins, inches=5)
        cut_legend(figure, fit, "obs")
    else:
        colour_by(axes, fact, bins.centres, _areas(bins, inches=5))
    return figure


def _areas(bins: Bins, inches: float) -> np.ndarray:
    """(B,): the sizes of the bins' dots, in a plot with sides of about this length."""
    return (bins.diameters() * inches * POINTS_PER_INCH) ** 2


def _bin_colours(fit: FitResult, bins: Bins) -> np.ndarray:
    return np.array(palette_of(fit, "obs"))[commonest_populations(fit, bins)]


def _draw_dots(axes: Axes, fit: FitResult, bins: Bins, inches: float) -> None:
    x, y = bins.centres.T
    axes.scatter(x, y, _areas(bins, inches), _bin_colours(fit, bins), linewidths=0)


def draw_bars(axes: Axes, bins: Bins, colour: np.ndarray | str, n_rows: int) -> None:
    """A histogram of bins along one axis, as a density among `n_rows`."""
    bases, heights = bins.bars(n_rows)
    widths = (bins.upper - bins.lower)[:, 0]
    if len(widths):
        axes.bar(bins.centres[:, 0], heights, widths, bases, color=colour, linewidth=0)


def _draw_ellipses(axes: Axes, fit: FitResult, view: tuple[int, ...], chosen: np.ndarray) -> None:
    """Of the `chosen` atoms (L,), if the kernel has means and standard deviations."""
    atoms = atoms_with_populations(fit)
    x, y = (fit.preprocessing.fitted_names[feature] for feature in view)
    if not {f"mean_{x}", f"mean_{y}", f"sd_{x}", f"sd_{y}"} <= set(atoms.columns):
        return
    shown = chosen & atoms_with_values(fit, view[0]) & atoms_with_values(fit, view[1])
    for atom in atoms.filter(shown).rows(named=True):
        # Drawn in units of each standard deviation, where its axes lie on the diagonals.
        correlation = atom.get(f"corr_{x}_{y}", 0)
        variances = np.array([1 + correlation, 1 - correlation]).clip(0)
        width, height = 2 * np.sqrt(ELLIPSE_CHI_SQUARE * variances)
        ellipse = Ellipse((0, 0), width, height, angle=45, lw=0.7, fill=False, color=(BLUE, 0.6))
        to_data = Affine2D().scale(atom[f"sd_{x}"], atom[f"sd_{y}"])
        to_data.translate(atom[f"mean_{x}"], atom[f"mean_{y}"])
        ellipse.set_transform(to_data + axes.transData)
        axes.add_artist(ellipse)


def _level_shares(fit: FitResult) -> Figure:
    """Each atom's shares of the levels. Of a feature with two levels, only the second is drawn."""
    atoms = atoms_with_populations(fit)
    columns: list[str] = []
    for feature, names in share_columns(fit, atoms.columns).items():
        common = names[shown_levels(fit, feature)]
        columns.extend(common[1:] if len(common) == 2 else common)
    columns = columns[:MOST_COLUMNS]
    shares = atoms.select(columns).to_numpy().T if columns else np.full((1, len(atoms)), np.nan)
    shares = np.where(shown_atoms(fit), shares, np.nan)
    size = min(WIDTH, 4 + 0.5 * len(atoms)), 1.2 + 0.2 * len(columns)
    figure = Figure(size, layout="constrained")
    axes = figure.add_subplot(xlabel="atom", xticks=range(0, len(atoms), 1 + len(atoms) // 30))
    image = axes.imshow(shares, cmap="Blues", aspect="auto", vmin=0, vmax=1)
    figure.colorbar(image, label="share of the atom's rows", format="{x:.0%}", aspect=30)
    labels = style.distinct([name.removeprefix("share_") for name in columns], 36)
    axes.set_yticks(range(len(columns)), labels)
    return figure
