"""Plots of the finer fit and of its course, and the list of those in the report."""

from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib
import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchsan.common.text import plural
from torchsan.inference.posterior.sampled import SampledPosterior
from torchsan.report import style
from torchsan.report.bins import Bins, binned, edges_of, shown_values
from torchsan.report.colours import FILL, INK, WIDTH
from torchsan.report.finding import (
    composition,
    described,
    differences,
    group_map,
    heatmap,
    profiles,
)
from torchsan.report.scatter import draw_bars, level_labels, level_panel, scatter
from torchsan.report.style import STYLE, axis_name, label_ticks, styled
from torchsan.report.views import shown_items, tree_of
from torchsan.results.result import FitResult
from torchsan.results.summaries import similarity
from torchsan.results.summaries.associations import share_tests
from torchsan.results.summaries.densities import (
    GRID_POINTS,
    cluster_densities,
    default_grid,
    group_densities,
    overall_densities,
)
from torchsan.results.summaries.disclosure import FEWEST_ROWS, first_copies, shown_levels
from torchsan.results.summaries.facts import facts_of
from torchsan.results.summaries.tables import mean_weights
from torchsan.results.summaries.traits import traits_of

BAND = 0.95
MOST_PANELS = 30
MOST_HEAT_ROWS = 400
LONG_TAIL = 100  # counts that go beyond this get a logarithmic axis, with these edges
COUNT_EDGES = np.unique(np.logspace(0, 15, 15 * 16 + 1).round()) - 1.5


@styled
def elbo(fit: FitResult) -> Figure:
    history = fit.run.history
    if sampled := isinstance(fit.posterior, SampledPosterior):
        history = history.filter(pl.col("phase").is_in(["burn-in", "sampling"]))
    starts = history.drop_nulls("start").with_columns(
        step=pl.int_range(pl.len()).over("start"), line=pl.format("start {}", "start")
    )
    later = history.filter(pl.col("start").is_null()).with_row_index("step")
    panels = {"Starts": starts, "From the best start": later.with_columns(line="phase")}
    panels = {title: steps for title, steps in panels.items() if len(steps)}
    figure = Figure((WIDTH, 3.2), layout="constrained")
    figure.supylabel(fit.posterior.objective, fontsize=9)
    for place, (title, steps) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(1, len(panels), place, title=title if len(panels) > 1 else "")
        axes.set_xlabel("step" if sampled else "step (dots are accepted moves)")
        _course_panel(axes, steps.partition_by("line"))
    return figure


def _course_panel(axes: Axes, lines: list[pl.DataFrame]) -> None:
    for line in lines:
        dots = line["move"].is_not_null().to_numpy() | (len(line) == 1)
        axes.plot(line["step"], line["value"], ".-", markevery=dots, label=line["line"][0], lw=1.3)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.ticklabel_format(axis="y", useOffset=False)
    if len(lines) <= 10:
        axes.legend(frameon=False)


@styled
def densities(fit: FitResult, feature: int | str = 0) -> Figure:
    index, sample = fit.preprocessing.feature_index(feature), fit.sample
    values, discrete = sample.values[:, index], fit.posterior.family.is_discrete(index)
    levels, grid = fit.posterior.family.levels_of(index), _grid(fit, index)
    if fit.groups.clusters is None:
        names = fit.groups.names[:MOST_PANELS].to_list()
        table, owners = group_densities(fit, names, index, grid, BAND), sample.groups
        titles = [style.drawable(name, 28) for name in names]
    else:
        table, owners = (
            cluster_densities(fit, index, grid, BAND),
            fit.groups.clusters[sample.groups],
        )
        sizes = np.bincount(fit.groups.clusters)[:MOST_PANELS]
        titles = [f"group cluster {k} · {plural(size, 'group')}" for k, size in enumerate(sizes)]
    columns = min(len(titles), 3 if len(titles) <= 9 else 5)
    rows = -(-len(titles) // columns)
    foot = 0.55 if levels is None else 0.85
    height = 0.2 + foot + rows * (1.35 if columns == 5 else 2.1)
    figure = Figure((WIDTH, height))
    margins = {"left": 0.04, "right": 0.99, "top": 1 - 0.3 / height, "bottom": foot / height}
    layout = figure.add_gridspec(rows, columns, hspace=0.35, wspace=0.08, **margins)
    curves = table.rename({table.columns[1]: "x"}).partition_by(table.columns[0])
    for k, (title, curve) in enumerate(zip(titles, curves, strict=False)):
        axes = figure.add_subplot(layout[divmod(k, columns)], yticks=[])
        axes.set_title(title, y=1)  # a fixed height spares Matplotlib measuring every panel
        own = (owners == k) & ~np.isnan(values)
        if levels is None:
            _density_panel(axes, curve, _histogram(fit, index, own), own.sum(), discrete)
        else:
            top = 1.15 * table["upper"].to_numpy().max()
            level_panel(axes, curve, values[own], level_labels(fit, index, grid), top)
        if k + columns < len(titles):
            axes.set_xticks([])
    figure.supxlabel(axis_name(fit, index), fontsize=10)
    figure.supylabel("probability" if discrete else "density", fontsize=10, x=0.005)
    return figure


def _histogram(fit: FitResult, feature: int, among: np.ndarray | bool = True) -> Bins:
    """One numeric feature of the sample's rows, or of those `among` (m,) them."""
    edges = edges_of(fit, feature, 1)
    if fit.posterior.family.is_discrete(feature) and edges[-1] > LONG_TAIL:
        edges = COUNT_EDGES
    values = np.where(among, shown_values(fit, (feature,))[:, 0], np.nan)
    return binned(values[:, None], [edges], first_copies(fit))


def _grid(fit: FitResult, feature: int) -> np.ndarray:
    """Where to draw a fitted distribution: over the bins, or at the levels that may be shown."""
    if (levels := fit.posterior.family.levels_of(feature)) is not None:
        return levels[shown_levels(fit, feature)]
    bins = _histogram(fit, feature)
    if fit.posterior.family.is_discrete(feature):
        return default_grid(np.array([bins.upper.max(initial=0)]), discrete=True)
    low, high = bins.limits[0]
    return np.linspace(low, high, GRID_POINTS)


def _density_panel(axes: Axes, curve: pl.DataFrame, bins: Bins, rows: int, discrete: bool) -> None:
    first, last = curve["x"].to_numpy()[[0, -1]] + (np.array([-0.5, 0.5]) if discrete else 0)
    if discrete and last > LONG_TAIL:
        axes.set_xscale("asinh")
        ticks = [0, *10 ** np.arange(int(np.log10(last)) + 1)]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.minorticks_off()
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4, prune="both"))
    draw_bars(axes, bins, FILL, rows)
    axes.fill_between(curve["x"], curve["lower"], curve["upper"], color=INK, alpha=0.25, lw=0)
    axes.plot(curve["x"], curve["density"], color=INK, linewidth=1.2)
    axes.set(xlim=(first, last), ylim=(0, None))
    axes.spines["left"].set_visible(False)


@styled
def checks(fit: FitResult, features: int = 8) -> Figure:
    family, d = fit.posterior.family, len(fit.feature_names)
    shown = np.linspace(0, d - 1, min(d, features)).round().astype(int).tolist()
    values = {i: column[~np.isnan(column)] for i in shown for column in [fit.sample.values[:, i]]}
    grids = {i: _grid(fit, i) for i in shown}
    small = fit.groups.atom_sizes < FEWEST_ROWS  # each would be a bump at its rows
    curves = overall_densities(fit.posterior, fit.sample.groups, grids, small)
    across = min(len(shown), 4 if len(shown) > 6 else 3)
    down = -(-len(shown) // across)
    figure = Figure((min(WIDTH, 2 + 3 * across), 0.3 + 2 * down), layout="constrained")
    for place, (feature, curve) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(down, across, place, yticks=[], xlabel=axis_name(fit, feature))
        own = values[feature]
        if family.levels_of(feature) is None:
            bins = _histogram(fit, feature)
            _density_panel(axes, curve, bins, len(own), family.is_discrete(feature))
        else:
            top = 1.15 * curve["upper"].to_numpy().max(initial=0.01)
            level_panel(axes, curve, own, level_labels(fit, feature, grids[feature]), top)
    return figure


@styled
def weights(fit: FitResult) -> Figure:
    atoms = np.argsort(np.argsort(tree_of(fit, "obs").order)[fit.cuts.obs.labels], kind="stable")
    owners = np.arange(fit.n_groups) if fit.groups.clusters is None else fit.groups.clusters
    ranks = np.argsort(tree_of(fit, "groups").order)[fit.cuts.groups.labels]
    order = np.argsort(np.bincount(owners, ranks) / np.bincount(owners), kind="stable")
    order = order[order < MOST_HEAT_ROWS]
    table, names = (
        mean_weights(fit.posterior)[order][:, atoms],
        fit.weight_index[order].cast(pl.String),
    )
    size = min(WIDTH, 3 + 0.45 * table.shape[1]), min(7, 1.4 + 0.3 * len(table))
    figure = Figure(size, layout="constrained")
    axes = figure.add_subplot(xlabel="atom", ylabel=names.name.replace("_", " "))
    image = axes.imshow(table, cmap="Blues", aspect="auto", norm=PowerNorm(0.6, vmin=0))
    figure.colorbar(image, label="weight", format="{x:.0%}", aspect=30)
    label_ticks(axes.xaxis, list(map(str, atoms)))
    label_ticks(axes.yaxis, list(names))
    if table.shape[1] <= 14 and len(table) <= 18:
        for row, atom in np.argwhere(table >= 0.005):
            colour = "white" if table[row, atom] > 0.45 * table.max() else "black"
            axes.text(atom, row, f"{table[row, atom]:.0%}", ha="center", va="center", color=colour)
    return figure


@styled
def coclustering(fit: FitResult) -> Figure:
    clusters = fit.clusters_or_refuse()
    order = np.argsort(clusters, kind="stable")
    order = order[np.linspace(0, len(order) - 1, min(len(order), MOST_HEAT_ROWS)).astype(int)]
    names = fit.groups.names.gather(order).to_list()
    figure = Figure((7, 6), layout="constrained")
    axes = figure.add_subplot(xticks=[])
    image = axes.imshow(
        similarity.coclustering(fit, names), cmap="Blues", vmin=0, vmax=1, interpolation="nearest"
    )
    figure.colorbar(image, label="probability of sharing a group cluster", aspect=30, shrink=0.85)
    of_all = "" if len(order) == fit.n_groups else f" of {fit.n_groups:,}"
    axes.set_xlabel(f"{len(order):,}{of_all} groups, in the same order")
    if len(names) <= 40:
        label_ticks(axes.yaxis, names)
    else:
        labels, starts, sizes = np.unique(clusters[order], return_index=True, return_counts=True)
        roomy = sizes >= len(order) / 42
        axes.set_yticks((starts + (sizes - 1) / 2)[roomy], labels[roomy])
        axes.set_ylabel("groups, by group cluster")
    return figure


def main_plots(fit: FitResult) -> dict[str, Callable[[], Figure]]:
    """How to draw each plot of the report that applies to the fit, under its TensorBoard tag."""
    plots: dict[str, Any] = {}
    if fit.n_groups > 1:
        plots["finding/map"] = group_map
    for level, name in ("groups", "kinds"), ("obs", "populations"):
        if len(getattr(fit.cuts, level)) > 1:
            plots[f"finding/{name}"] = partial(heatmap, level=level)
    if fit.has_classes and len(shown_items(fit)):
        plots["finding/profiles"] = profiles
    if traits_of(fit).numeric.any():
        plots["finding/rows"] = scatter
    if fit.n_obs_metaclusters > 1:
        plots["finding/composition"] = composition
        if facts_of(fit) and len(tests := share_tests(fit)):
            plots["finding/differences"] = partial(differences, column=tests["column"][0])
    if fit.rows.described is not None:
        plots["finding/described"] = described
    if fit.posterior.family.has("draw", "marginal_density"):
        plots["checks"] = checks
    plots["course"] = elbo
    if isinstance(fit.posterior, SampledPosterior) and fit.posterior.clustered:
        plots["coclustering"] = coclustering
    return {tag: partial(plot, fit) for tag, plot in plots.items()}


def pixels(figure: Figure) -> np.ndarray:
    """(height, width, 3) bytes."""
    canvas = FigureCanvasAgg(figure)
    with matplotlib.rc_context(STYLE):
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
