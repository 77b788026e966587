"""Plots of the rows: as points, or as the shares of their levels."""

import matplotlib
import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from torchsan.common.errors import InputError
from torchsan.report import style
from torchsan.report.colours import FILL, INK, WIDTH, palette_of
from torchsan.report.finding import colour_by, cut_legend
from torchsan.report.style import axis_name, styled
from torchsan.report.views import best_views, feature_as_fact, row_map_of
from torchsan.results.fit import Fit
from torchsan.results.summaries.densities import default_grid
from torchsan.results.summaries.facts import fact_named
from torchsan.results.summaries.tables import mean_weights
from torchsan.results.summaries.traits import level_text

MOST_POINTS, MOST_ELLIPSES = 4000, 12
MOST_TICKS = 12
MOST_PROFILE_ROWS = 60


@styled
def scatter(fit: Fit, group_cluster: int | None = None, features: int = 3) -> Figure:
    """The rows coloured by population, in the pairs of features that best separate those.

    If there are few atoms, each has its 80% ellipse. One feature is drawn as a stacked histogram.
    Categorical features are passed over, unless there are no others: then each atom's shares of
    the levels are drawn.

    Parameters
    ----------
    fit : Fit
        The fit to draw.
    group_cluster : int, optional
        Show only this group cluster's rows and weights.
    features : int, default 3
        Sets the number of panels: features × (features − 1) / 2.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.CAVI(effort=0.1))
    >>> ts.plots.scatter(fit).savefig("scatter.png")
    """
    sample, atoms = fit.sample, fit.atoms()
    shown, weight = np.ones(len(sample.groups), bool), fit.obs_cluster_sizes / fit.n_rows
    if group_cluster is not None:
        if group_cluster not in fit.clusters_or_refuse():
            raise InputError(f"The group clusters run from 0 to {fit.clusters_or_refuse().max()}.")
        shown = fit.clusters_or_refuse()[sample.groups] == group_cluster
        weight = mean_weights(fit.posterior)[group_cluster]
    family = fit.posterior.family
    numeric = [i for i in range(len(fit.feature_names)) if family.levels_of(i) is None]
    if not numeric:
        return level_shares(fit)
    pairs = best_views(fit, features * (features - 1) // 2)
    columns = min(3, max(1, len(pairs)))
    rows = max(1, -(-len(pairs) // columns))
    figure = Figure((WIDTH, 3.2 * rows if columns > 1 else 4.5), layout="constrained")
    palette = np.array(palette_of(fit, "obs"))
    points, labels = sample.values[shown], fit.cuts.obs.of_piece[fit.sample_pieces[shown]]
    common = np.flatnonzero(weight > 0.002)
    for place, (a, b) in enumerate(pairs, 1):
        axes = figure.add_subplot(rows, columns, place, xlim=limits(fit, a), ylim=limits(fit, b))
        axes.set(xlabel=axis_name(fit, a), ylabel=axis_name(fit, b))
        some = slice(None, None, 1 + len(points) // MOST_POINTS)
        axes.scatter(points[some, a], points[some, b], 5, palette[labels[some]], linewidths=0)
        for atom in common if len(common) <= MOST_ELLIPSES and fit.consensus is None else ():
            names = fit.fitted_names[a], fit.fitted_names[b]
            _ellipse(axes, atoms.row(int(atom), named=True), names)
    if not pairs:
        axes = figure.add_subplot(xlabel=axis_name(fit, numeric[0]), ylabel="rows of the sample")
        parts = [points[labels == label, numeric[0]] for label in range(len(palette))]
        edges = histogram_edges(fit, numeric[0])
        axes.hist(parts, edges, stacked=True, color=list(palette), histtype="stepfilled")
    cut_legend(figure, fit, "obs")
    return figure


@styled
def row_map(fit: Fit, by: str | None = None) -> Figure:
    """A sample of the rows in two dimensions, by t-SNE. It needs the `sklearn` extra.

    Neighbours on the map are similar. The sizes of islands and the gaps between them mean little.

    Parameters
    ----------
    fit : Fit
        The fit to draw.
    by : str, optional
        A feature, or a column of the sample sheet, to colour by in place of the population.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san", n_features=2).data, ts.CAVI(effort=0.1))
    >>> ts.plots.row_map(fit, by="y1").savefig("rows.png")
    """
    fact = None
    if by in fit.feature_names:
        fact = feature_as_fact(fit, fit.feature_index(by))
    elif by is not None:
        fact = fact_named(fit, by)
        fact = fact._replace(values=fact.values[fit.sample.groups])
    rows, positions = row_map_of(fit)
    figure = Figure((8.5, 5.5), layout="constrained")
    axes = figure.add_subplot(xticks=[], yticks=[], xlabel="t-SNE 1", ylabel="t-SNE 2")
    if fact is not None:
        colour_by(axes, fact, rows, positions, 6)
        return figure
    palette = np.array(palette_of(fit, "obs"))[fit.cuts.obs.of_piece]
    axes.scatter(positions[:, 0], positions[:, 1], 6, palette[fit.sample_pieces[rows]], lw=0)
    cut_legend(figure, fit, "obs")
    return figure


def limits(fit: Fit, feature: int) -> list[float]:
    discrete = fit.posterior.family.is_discrete(feature)
    grid = default_grid(fit.sample.values[:, feature], discrete)
    return [grid[0] - 0.5 * discrete, grid[-1] + 0.5 * discrete]


def histogram_edges(fit: Fit, feature: int) -> list[float]:
    """Counts, and values recorded in coarse steps, get whole numbers of steps in each bin."""
    (low, high), values = limits(fit, feature), fit.sample.values[:, feature]
    width = (high - low) / np.clip(2 * len(values) ** 0.5, 15, 70)
    distinct = np.unique(values[(low <= values) & (values <= high)])
    if len(distinct) > 1 and (step := np.median(np.diff(distinct))) > width / 8:
        width = step * np.ceil(width / step)
        low = distinct[0] - step / 2
    return np.arange(low, high + width, width)[:500].tolist()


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


def level_labels(fit: Fit, feature: int, levels: np.ndarray) -> list[str]:
    return style.distinct([level_text(fit, feature, level, None) for level in levels], 14)


def level_panel(
    axes: Axes, curve: pl.DataFrame, values: np.ndarray, labels: list[str], top: float
) -> None:
    """The rows' shares as bars, and the fitted ones as points with their intervals."""
    places, step = np.arange(len(curve)), -(-len(curve) // MOST_TICKS)
    seen = (values[:, None] == curve["x"].to_numpy()).sum(0) / max(len(values), 1)
    axes.bar(places, seen, color=FILL)
    axes.vlines(places, curve["lower"], curve["upper"], color=INK, alpha=0.4, linewidth=3)
    axes.plot(places, curve["density"], "o", color=INK, ms=3.5)
    crowded = sum(map(len, labels[::step])) > 24
    axes.set_xticks(places[::step], labels[::step], rotation=25 * crowded, fontsize=8)
    axes.set(ylim=(0, top))
    axes.spines["left"].set_visible(False)


def level_shares(fit: Fit) -> Figure:
    """Each atom's shares of the levels. Of a feature with two levels, only the second is drawn."""
    atoms, shown = fit.atoms(), []
    shares = iter(name for name in atoms.columns if name.startswith("share_"))
    for feature in range(len(fit.feature_names)):
        if (levels := fit.posterior.family.levels_of(feature)) is not None:
            shown += [next(shares) for _ in levels][len(levels) == 2 :]
    table = atoms.select(shown := shown[:MOST_PROFILE_ROWS]).to_numpy().T
    size = min(WIDTH, 4 + 0.5 * len(atoms)), 1.2 + 0.2 * len(shown)
    figure = Figure(size, layout="constrained")
    axes = figure.add_subplot(xlabel="atom", xticks=range(0, len(atoms), 1 + len(atoms) // 30))
    image = axes.imshow(table, cmap="Blues", aspect="auto", vmin=0, vmax=1)
    figure.colorbar(image, label="share of the atom's rows", format="{x:.0%}", aspect=30)
    axes.set_yticks(
        range(len(shown)), style.distinct([x.removeprefix("share_") for x in shown], 36)
    )
    return figure
