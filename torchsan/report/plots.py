"""Plots of the underlying fit and of its course, and the list of those in the report."""

from collections.abc import Callable
from functools import partial
from math import ceil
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
from torchsan.report import cut_plots, style
from torchsan.report.bins import Bins, bins_of, edges_of
from torchsan.report.colours import BLUE, GREY
from torchsan.report.row_plots import draw_bars, scatter
from torchsan.report.style import CENTRED, STYLE, WIDTH, axis_name, label_ticks, styled
from torchsan.report.views import dendrogram_of, has_profiles
from torchsan.results.result import FitResult
from torchsan.results.rows import MIN_DISCLOSED_ROWS
from torchsan.results.summaries import densities as fitted
from torchsan.results.summaries import similarity
from torchsan.results.summaries.associations import share_tests
from torchsan.results.summaries.disclosure import shown_levels
from torchsan.results.summaries.sheet_columns import sheet_columns_of
from torchsan.results.summaries.tables import mean_weights
from torchsan.results.summaries.traits import level_text, traits_of

BAND_LEVEL = 0.95
MOST_PANELS = 30
MOST_MATRIX_ROWS = 400
MOST_LEVEL_TICKS = 12
LARGE_COUNT = 100  # counts that go beyond this get a logarithmic axis, with these edges
LOG_EDGES = np.unique(np.logspace(0, 15, 15 * 16 + 1).round()) - 1.5


@styled
def elbo(fit: FitResult) -> Figure:
    history = fit.run.history
    is_sampled = isinstance(fit.posterior, SampledPosterior)
    if is_sampled:
        history = history.filter(pl.col("phase").is_in(["burn-in", "sampling"]))
    starts = history.drop_nulls("start").with_columns(
        step=pl.int_range(pl.len()).over("start"), line=pl.format("start {}", "start")
    )
    later = history.filter(pl.col("start").is_null()).with_row_index("step")
    panels = {"Starts": starts, "From the best start": later.with_columns(line="phase")}
    panels = {title: steps for title, steps in panels.items() if len(steps)}
    figure = Figure((WIDTH, 3.2), layout="constrained")
    figure.supylabel(fit.posterior.objective, fontsize=9)
    for panel, (title, steps) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(1, len(panels), panel, title=title if len(panels) > 1 else "")
        axes.set_xlabel("step" if is_sampled else "step (dots are accepted moves)")
        _trace_panel(axes, steps.partition_by("line"))
    return figure


def _trace_panel(axes: Axes, lines: list[pl.DataFrame]) -> None:
    for line in lines:
        dots = line["move"].is_not_null().to_numpy() | (len(line) == 1)
        axes.plot(line["step"], line["value"], ".-", markevery=dots, label=line["line"][0], lw=1.3)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.ticklabel_format(axis="y", useOffset=False)
    if len(lines) <= 10:
        axes.legend(frameon=False)


@styled
def densities(fit: FitResult, feature: int | str = 0) -> Figure:
    index = fit.preprocessing.feature_index(feature)
    family = fit.posterior.family
    if fit.groups.clusters is None:
        names = fit.groups.names[:MOST_PANELS].to_list()
        table = fitted.group_densities(fit, names, index, _grid(fit, index), BAND_LEVEL)
        panel_of_row = fit.sample.groups
        titles = [style.drawable(name, 28) for name in names]
    else:
        table = fitted.cluster_densities(fit, index, _grid(fit, index), BAND_LEVEL)
        panel_of_row = fit.groups.clusters[fit.sample.groups]
        sizes = np.bincount(fit.groups.clusters)[:MOST_PANELS]
        titles = [f"group cluster {k} · {plural(size, 'group')}" for k, size in enumerate(sizes)]
    curves = table.rename({table.columns[1]: "x"}).partition_by(table.columns[0])

    down, across = style.grid_shape(len(titles), 3 if len(titles) <= 9 else 5)
    bottom = 0.55 if family.levels_of(index) is None else 0.85
    height = 0.2 + bottom + down * (1.35 if across == 5 else 2.1)
    figure = Figure((WIDTH, height))
    margins = {"left": 0.04, "right": 0.99, "top": 1 - 0.3 / height, "bottom": bottom / height}
    layout = figure.add_gridspec(down, across, hspace=0.35, wspace=0.08, **margins)
    for panel, (title, curve) in enumerate(zip(titles, curves, strict=False)):
        axes = figure.add_subplot(layout[divmod(panel, across)], yticks=[])
        axes.set_title(title, y=1)  # a fixed height spares Matplotlib measuring every panel
        rows = (panel_of_row == panel) & ~np.isnan(fit.sample.values[:, index])
        if family.levels_of(index) is None:
            _density_panel(axes, fit, index, rows, curve)
        else:
            _level_panel(axes, fit, index, rows, curve, table["upper"].to_numpy().max())
        if panel + across < len(titles):
            axes.set_xticks([])
    figure.supxlabel(axis_name(fit, index), fontsize=10)
    figure.supylabel(
        "probability" if family.is_discrete(index) else "density", fontsize=10, x=0.005
    )
    return figure


@styled
def checks(fit: FitResult, features: int = 8) -> Figure:
    d = len(fit.feature_names)
    shown = np.linspace(0, d - 1, min(d, features)).round().astype(int).tolist()
    grids = {feature: _grid(fit, feature) for feature in shown}
    hidden_atoms = fit.groups.atom_sizes < MIN_DISCLOSED_ROWS  # each would be a bump at its rows
    curves = fitted.overall_densities(fit.posterior, fit.sample.groups, grids, hidden_atoms)
    down, across = style.grid_shape(len(shown), 4 if len(shown) > 6 else 3)
    figure = Figure((min(WIDTH, 2 + 3 * across), 0.3 + 2 * down), layout="constrained")
    for panel, (feature, curve) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(down, across, panel, yticks=[], xlabel=axis_name(fit, feature))
        rows = ~np.isnan(fit.sample.values[:, feature])
        if fit.posterior.family.levels_of(feature) is None:
            _density_panel(axes, fit, feature, rows, curve)
        else:
            _level_panel(
                axes, fit, feature, rows, curve, curve["upper"].to_numpy().max(initial=0.01)
            )
    return figure


def _histogram(fit: FitResult, feature: int, rows: np.ndarray | None = None) -> Bins:
    edges = edges_of(fit, feature, 1)
    if fit.posterior.family.is_discrete(feature) and edges[-1] > LARGE_COUNT:
        edges = LOG_EDGES
    return bins_of(fit, (feature,), rows, [edges])


def _grid(fit: FitResult, feature: int) -> np.ndarray:
    """Where to draw a fitted distribution: over the bins, or at the levels that may be shown."""
    if (levels := fit.posterior.family.levels_of(feature)) is not None:
        return levels[shown_levels(fit, feature)]
    bins = _histogram(fit, feature)
    if fit.posterior.family.is_discrete(feature):
        return fitted.default_grid(np.array([bins.upper.max(initial=0)]), discrete=True)
    low, high = bins.limits[0]
    return np.linspace(low, high, fitted.GRID_POINTS)


def _density_panel(
    axes: Axes, fit: FitResult, feature: int, rows: np.ndarray, curve: pl.DataFrame
) -> None:
    """A histogram of some of the sample's rows (m,), under the fitted density and its band."""
    is_discrete = fit.posterior.family.is_discrete(feature)
    margin = 0.5 if is_discrete else 0
    left = curve["x"][0] - margin
    right = curve["x"][-1] + margin
    if is_discrete and right > LARGE_COUNT:
        axes.set_xscale("asinh")
        ticks = [0, *10 ** np.arange(int(np.log10(right)) + 1)]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.minorticks_off()
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4, prune="both"))
    draw_bars(axes, _histogram(fit, feature, rows), GREY, rows.sum())
    axes.fill_between(curve["x"], curve["lower"], curve["upper"], color=BLUE, alpha=0.25, lw=0)
    axes.plot(curve["x"], curve["density"], color=BLUE, linewidth=1.2)
    axes.set(xlim=(left, right), ylim=(0, None))
    axes.spines["left"].set_visible(False)


def _level_panel(
    axes: Axes, fit: FitResult, feature: int, rows: np.ndarray, curve: pl.DataFrame, top: float
) -> None:
    """The rows' shares of the levels as bars, and the fitted ones as points with intervals."""
    levels = _grid(fit, feature)
    x = np.arange(len(levels))
    counts = (fit.sample.values[rows, feature, None] == levels).sum(0)
    axes.bar(x, np.where(counts >= MIN_DISCLOSED_ROWS, counts, 0) / max(rows.sum(), 1), color=GREY)
    axes.vlines(x, curve["lower"], curve["upper"], color=BLUE, alpha=0.4, linewidth=3)
    axes.plot(x, curve["density"], "o", color=BLUE, ms=3.5)
    step = max(1, ceil(len(levels) / MOST_LEVEL_TICKS))
    labels = style.distinct([level_text(fit, feature, level, None) for level in levels], 14)[::step]
    axes.set_xticks(x[::step], labels, rotation=25 if sum(map(len, labels)) > 24 else 0, fontsize=8)
    axes.set(ylim=(0, 1.15 * top))
    axes.spines["left"].set_visible(False)


@styled
def weights(fit: FitResult) -> Figure:
    population_ranks = np.argsort(dendrogram_of(fit, "obs").order)[fit.cuts.obs.labels]
    atoms = np.argsort(population_ranks, kind="stable")
    kind_ranks = np.argsort(dendrogram_of(fit, "groups").order)[fit.cuts.groups.labels]
    row_of_group = np.arange(fit.n_groups) if fit.groups.clusters is None else fit.groups.clusters
    mean_ranks = np.bincount(row_of_group, kind_ranks) / np.bincount(row_of_group)
    rows = np.argsort(mean_ranks, kind="stable")
    rows = rows[rows < MOST_MATRIX_ROWS]
    table = mean_weights(fit.posterior)[rows][:, atoms]
    names = fit.weight_index[rows].cast(pl.String)

    size = min(WIDTH, 3 + 0.45 * len(atoms)), min(7, 1.4 + 0.3 * len(rows))
    figure = Figure(size, layout="constrained")
    axes = figure.add_subplot(xlabel="atom", ylabel=names.name.replace("_", " "))
    image = axes.imshow(table, cmap="Blues", aspect="auto", norm=PowerNorm(0.6, vmin=0))
    figure.colorbar(image, label="weight", format="{x:.0%}", aspect=30)
    label_ticks(axes.xaxis, list(map(str, atoms)))
    label_ticks(axes.yaxis, list(names))
    if len(atoms) <= 14 and len(rows) <= 18:
        for i, j in np.argwhere(table >= 0.005):
            colour = "white" if table[i, j] > 0.45 * table.max() else "black"
            axes.text(j, i, f"{table[i, j]:.0%}", color=colour, **CENTRED)
    return figure


@styled
def coclustering(fit: FitResult) -> Figure:
    clusters = fit.clusters_or_refuse()
    groups = style.thinned(np.argsort(clusters, kind="stable"), MOST_MATRIX_ROWS)
    names = fit.groups.names.gather(groups).to_list()
    probabilities = similarity.coclustering(fit, names)
    figure = Figure((7, 6), layout="constrained")
    axes = figure.add_subplot(xticks=[])
    image = axes.imshow(probabilities, cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
    figure.colorbar(image, label="probability of sharing a group cluster", aspect=30, shrink=0.85)
    of_all = "" if len(groups) == fit.n_groups else f" of {fit.n_groups:,}"
    axes.set_xlabel(f"{len(groups):,}{of_all} groups, in the same order")
    if len(names) <= cut_plots.MOST_NAMES:
        label_ticks(axes.yaxis, names)
    else:
        labels, starts, sizes = np.unique(clusters[groups], return_index=True, return_counts=True)
        has_room = sizes >= len(groups) / 42
        axes.set_yticks((starts + (sizes - 1) / 2)[has_room], labels[has_room])
        axes.set_ylabel("groups, by group cluster")
    return figure


def main_plots(fit: FitResult) -> dict[str, Callable[[], Figure]]:
    """How to draw each plot of the report that applies to the fit, under its TensorBoard tag."""
    plots: dict[str, Any] = {}
    if fit.n_groups > 1:
        plots["finding/map"] = cut_plots.group_map
    if fit.n_group_metaclusters > 1:
        plots["finding/kinds"] = partial(cut_plots.heatmap, level="groups")
    if fit.n_obs_metaclusters > 1:
        plots["finding/populations"] = partial(cut_plots.heatmap, level="obs")
    if has_profiles(fit):
        plots["finding/profiles"] = cut_plots.profiles
    if traits_of(fit).numeric.any():
        plots["finding/rows"] = scatter
    if fit.n_obs_metaclusters > 1:
        plots["finding/composition"] = cut_plots.composition
        if sheet_columns_of(fit) and len(tests := share_tests(fit)):
            plots["finding/differences"] = partial(cut_plots.differences, column=tests["column"][0])
    if fit.rows.described is not None:
        plots["finding/described"] = cut_plots.described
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
