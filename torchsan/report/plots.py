"""Plots of a fit. Each returns a Matplotlib figure, and none depends on the number of rows.

Rows are drawn from the sample that a fit keeps, and groups are sampled when there are many.
"""

import itertools
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, Concatenate, ParamSpec, cast

import matplotlib
import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator

from torchsan.errors import InputError
from torchsan.inference.posterior.sampled import SampledPosterior
from torchsan.report import fonts
from torchsan.report.levels import level_labels, level_panel, profiles
from torchsan.report.palette import ACCENT, FILL, INK, WIDTH
from torchsan.results.fit import Fit
from torchsan.results.summaries.densities import default_grid
from torchsan.results.summaries.overview import feature_label
from torchsan.results.summaries.tables import mean_weights
from torchsan.text import plural

__all__ = ["coclustering", "densities", "elbo", "scatter", "weights"]

STYLE: Any = {
    "text.parse_math": False,  # users' names are text
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.dpi": 110,
}
MOST_PANELS = 30
MOST_POINTS = 4000
MOST_LABELS = 50
MOST_HEAT_ROWS = 400

Arguments = ParamSpec("Arguments")


def _styled(
    plot: Callable[Concatenate[Fit, Arguments], Figure],
) -> Callable[Concatenate[Fit, Arguments], Figure]:
    @wraps(plot)
    def styled(fit: Fit, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        with matplotlib.rc_context(STYLE | {"font.family": fonts.families_for(_characters(fit))}):
            return plot(fit, *args, **kwargs)

    return cast(Any, styled)  # mypy wants `fit` to be positional only, and it is also a keyword


def _characters(fit: Fit) -> set[str]:
    """Those of the fit's names that are not ASCII."""
    levels = [level for own in fit.level_names.values() for level in own]
    names = pl.concat([pl.Series([*fit.feature_names, *levels]), fit.group_names])
    return set(names.str.extract_all(r"[^ -~]").explode().drop_nulls().unique())


def font_advice(fit: Fit) -> str | None:
    """What to say if some names have to be spelt in Latin letters."""
    if not (missing := fonts.undrawable(_characters(fit))):
        return None
    return (
        f"No installed font has {''.join(missing[:5])!r}, so the plots spell such names in Latin "
        "letters. Install one, such as Noto Sans CJK, and run `torchsan report` again."
    )


def _feature(fit: Fit, feature: int) -> str:
    return fonts.drawable(feature_label(fit, feature))


@_styled
def elbo(fit: Fit) -> Figure:
    """Each start's ELBO for each row, then the search from the best; for a sampler, its trace.

    Parameters
    ----------
    fit : Fit
        The fit to draw.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.CAVI(effort=0.1))
    >>> ts.plots.elbo(fit).savefig("elbo.png")
    """
    history = fit.history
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


@_styled
def densities(fit: Fit, feature: int | str = 0) -> Figure:
    """One feature in each group cluster (or group): a histogram, the density and its 95% band.

    Parameters
    ----------
    fit : Fit
        The fit to draw.
    feature : int or str, default 0
        By position or by name.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.CAVI(effort=0.1))
    >>> ts.plots.densities(fit).savefig("densities.png")
    """
    index, sample = fit.feature_index(feature), fit.sample
    values, discrete = sample.values[:, index], fit.posterior.family.is_discrete(index)
    levels = fit.posterior.family.levels_of(index)
    if fit.group_clusters is None:
        names = fit.group_names[:MOST_PANELS].to_list()
        table, owners = fit.group_densities(names, index), sample.groups
        titles = [fonts.drawable(name, 28) for name in names]
    else:
        table, owners = fit.cluster_densities(index), fit.group_clusters[sample.groups]
        sizes = np.bincount(fit.group_clusters)[:MOST_PANELS]
        titles = [f"cluster {k} · {plural(size, 'group')}" for k, size in enumerate(sizes)]
    columns = min(len(titles), 3 if len(titles) <= 9 else 5)
    rows = -(-len(titles) // columns)
    foot = 0.55 if levels is None else 0.85
    height = 0.2 + foot + rows * (1.35 if columns == 5 else 2.1)
    figure = Figure((WIDTH, height))
    margins = {"left": 0.04, "right": 0.99, "top": 1 - 0.3 / height, "bottom": foot / height}
    layout = figure.add_gridspec(rows, columns, hspace=0.35, wspace=0.08, **margins)
    grid = default_grid(values, discrete)
    curves = table.partition_by(table.columns[0])
    for k, (title, curve) in enumerate(zip(titles, curves, strict=False)):
        axes = figure.add_subplot(layout[divmod(k, columns)], yticks=[])
        axes.set_title(title, y=1)  # a fixed height spares Matplotlib measuring every panel
        own = values[(owners == k) & ~np.isnan(values)]
        if levels is None:
            _density_panel(axes, curve, own, grid, discrete)
        else:
            labels, top = level_labels(fit, index, levels), 1.15 * table["upper"].to_numpy().max()
            level_panel(axes, curve, own, labels, top)
        if k + columns < len(titles):
            axes.set_xticks([])
    figure.supxlabel(_feature(fit, index), fontsize=10)
    figure.supylabel("probability" if discrete else "density", fontsize=10, x=0.005)
    return figure


def _density_panel(
    axes: Axes, curve: pl.DataFrame, values: np.ndarray, grid: np.ndarray, discrete: bool
) -> None:
    n_bins = int(np.clip(2 * len(values) ** 0.5, 15, 70))
    if discrete and grid[-1] > 100:  # long-tailed counts
        edges = np.unique(np.geomspace(1, grid[-1] + 2, n_bins).round()) - 1.5
        axes.set_xscale("asinh")
        ticks = [0, *10 ** np.arange(int(np.log10(grid[-1])) + 1)]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.minorticks_off()
    else:
        first, last = (-0.5, grid[-1] + 0.5) if discrete else grid[[0, -1]]
        edges = np.linspace(first, last, (int(grid[-1]) + 1 if discrete else n_bins) + 1)
        axes.xaxis.set_major_locator(MaxNLocator(4, prune="both"))
    heights = np.histogram(values, edges)[0] / max(len(values), 1) / np.diff(edges)
    axes.fill_between(edges, [*heights, 0], step="post", color=FILL, linewidth=0)
    axes.fill_between(curve["x"], curve["lower"], curve["upper"], color=INK, alpha=0.25, lw=0)
    axes.plot(curve["x"], curve["density"], color=INK, linewidth=1.2)
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, None))
    axes.spines["left"].set_visible(False)


@_styled
def scatter(fit: Fit, group_cluster: int | None = None, features: int = 3) -> Figure:
    """Pairs of the leading features, with each atom's 80% ellipse shaded by its weight.

    One feature is drawn as each atom's mean and spread against its weight. Categorical features
    are passed over, unless there are no others: then each atom's shares of the levels are drawn.

    Parameters
    ----------
    fit : Fit
        The fit to draw.
    group_cluster : int, optional
        Show only this cluster's rows and weights.
    features : int, default 3
        How many of the leading features.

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
        return profiles(fit)
    pairs = list(itertools.combinations(numeric[:features], 2))
    columns = min(3, max(1, len(pairs)))
    rows = max(1, -(-len(pairs) // columns))
    figure = Figure(
        (WIDTH if columns > 1 else 7, 3.5 * rows if columns > 1 else 5), layout="constrained"
    )
    limits = {
        i: default_grid(sample.values[:, i], family.is_discrete(i))[[0, -1]]
        for i in numeric[:features]
    }
    points = sample.values[shown][:: 1 + shown.sum() // MOST_POINTS]
    numbered = (weight > 0.002).sum() <= 14  # more numbers than that cannot be told apart
    for place, (a, b) in enumerate(pairs, 1):
        axes = figure.add_subplot(rows, columns, place, xlim=limits[a], ylim=limits[b])
        axes.set(xlabel=_feature(fit, a), ylabel=_feature(fit, b))
        axes.plot(
            points[:, a], points[:, b], ".", color="#8a919c", ms=2, alpha=0.55, mew=0, zorder=0
        )
        for atom in np.argsort(weight):
            if weight[atom] > 0.002:
                names = fit.feature_names[a], fit.feature_names[b]
                _ellipse(
                    axes,
                    atoms.row(int(atom), named=True),
                    names,
                    weight[atom] / max(weight.max(), 0.25),
                    numbered,
                )
    if not pairs:
        axes = figure.add_subplot(xlabel=_feature(fit, numeric[0]))
        _atoms_on_a_line(axes, fit.feature_names[numeric[0]], atoms, weight)
    return figure


def _ellipse(
    axes: Axes, atom: dict[str, float], names: tuple[str, str], shade: float, numbered: bool
) -> None:
    a, b = names
    if f"mean_{a}" not in atom or f"sd_{a}" not in atom:
        return
    centre, correlation = (atom[f"mean_{a}"], atom[f"mean_{b}"]), atom.get(f"corr_{a}_{b}", 0)
    # Drawn in units of each standard deviation, where the axes lie on the diagonals.
    width, height = 2 * np.sqrt(-2 * np.log(0.2) * (1 + np.array([1, -1]) * correlation).clip(0))
    stretch = matplotlib.transforms.Affine2D().scale(atom[f"sd_{a}"], atom[f"sd_{b}"])
    shape = Ellipse((0, 0), width, height, angle=45, linewidth=0.8)
    shape.set(facecolor=(INK, 0.3 * shade), edgecolor=(INK, 0.35 + 0.65 * shade))
    shape.set_transform(stretch.translate(*centre) + axes.transData)
    axes.add_artist(shape)
    if numbered:
        axes.annotate(
            str(atom["obs_cluster"]), centre, ha="center", va="center", color=ACCENT, weight="bold"
        )


def _atoms_on_a_line(axes: Axes, name: str, atoms: pl.DataFrame, weight: np.ndarray) -> None:
    means = atoms.get_column(f"mean_{name}", default=atoms[:, 2]).to_numpy()
    spreads = atoms[f"sd_{name}"].to_numpy() if f"sd_{name}" in atoms else None
    axes.errorbar(means, weight, xerr=spreads, fmt="o", color=INK, ecolor=FILL, elinewidth=4)
    for atom, point in enumerate(zip(means, weight, strict=True)):
        axes.annotate(
            str(atom), point, (0, 6), textcoords="offset points", ha="center", color=ACCENT
        )
    axes.set(ylabel="share of rows", ylim=(0, 1.12 * weight.max()))


@_styled
def weights(fit: Fit) -> Figure:
    """Each group cluster's (or group's) weights on the atoms, as a heat map.

    Parameters
    ----------
    fit : Fit
        The fit to draw.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.CAVI(effort=0.1))
    >>> ts.plots.weights(fit).savefig("weights.png")
    """
    table = mean_weights(fit.posterior)[:MOST_HEAT_ROWS]
    names = fit.owners[: len(table)].cast(pl.String)
    size = min(WIDTH, 3 + 0.45 * table.shape[1]), min(7, 1.4 + 0.3 * len(table))
    figure = Figure(size, layout="constrained")
    axes = figure.add_subplot(xlabel="atom", ylabel=names.name.replace("_", " "))
    image = axes.imshow(table, cmap="Blues", aspect="auto", norm=PowerNorm(0.6, vmin=0))
    figure.colorbar(image, label="weight", format="{x:.0%}", aspect=30)
    _label(axes.xaxis, list(map(str, range(table.shape[1]))))
    _label(axes.yaxis, list(names))
    if table.shape[1] <= 14 and len(table) <= 18:
        for row, atom in np.argwhere(table >= 0.005):
            colour = "white" if table[row, atom] > 0.45 * table.max() else "black"
            axes.text(atom, row, f"{table[row, atom]:.0%}", ha="center", va="center", color=colour)
    return figure


@_styled
def coclustering(fit: Fit) -> Figure:
    """The probability that two groups share a cluster, with the groups in cluster order.

    Parameters
    ----------
    fit : Fit
        The fit to draw.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.CAVI(effort=0.1))
    >>> ts.plots.coclustering(fit).savefig("coclustering.png")
    """
    clusters = fit.clusters_or_refuse()
    order = np.argsort(clusters, kind="stable")
    order = order[np.linspace(0, len(order) - 1, min(len(order), MOST_HEAT_ROWS)).astype(int)]
    names = fit.group_names.gather(order).to_list()
    figure = Figure((7, 6), layout="constrained")
    axes = figure.add_subplot(xticks=[])
    image = axes.imshow(
        fit.coclustering(names), cmap="Blues", vmin=0, vmax=1, interpolation="nearest"
    )
    figure.colorbar(image, label="probability of sharing a cluster", aspect=30, shrink=0.85)
    of_all = "" if len(order) == fit.n_groups else f" of {fit.n_groups:,}"
    axes.set_xlabel(f"{len(order):,}{of_all} groups, in the same order")
    if len(names) <= 40:
        _label(axes.yaxis, names)
    else:
        labels, starts, sizes = np.unique(clusters[order], return_index=True, return_counts=True)
        roomy = sizes >= len(order) / 42
        axes.set_yticks((starts + (sizes - 1) / 2)[roomy], labels[roomy])
        axes.set_ylabel("groups, by group cluster")
    return figure


def _label(axis: Any, names: list[str]) -> None:
    step = -(-len(names) // MOST_LABELS) if len(names) > 36 else 1
    axis.set_ticks(range(0, len(names), step), [fonts.drawable(name, 28) for name in names[::step]])


def main_plots(fit: Fit, features: int = 3) -> dict[str, Callable[[], Figure]]:
    """How to draw each plot that applies to the fit, under its TensorBoard tag."""
    plots: dict[str, Any] = {"weights": weights, "atoms": scatter, "course": elbo}
    drawers: dict[str, Callable[[], Figure]] = {tag: partial(p, fit) for tag, p in plots.items()}
    for feature in range(min(features, len(fit.feature_names))):
        drawers[f"densities/{feature}"] = partial(densities, fit, feature)
    if fit.posterior.clustered:
        drawers["coclustering"] = partial(coclustering, fit)
    return drawers


def main_figures(fit: Fit, features: int = 3) -> dict[str, Figure]:
    """Every plot that applies to the fit, under its TensorBoard tag."""
    return {tag: draw() for tag, draw in main_plots(fit, features).items()}


def pixels(figure: Figure) -> np.ndarray:
    """(height, width, 3) bytes."""
    canvas = FigureCanvasAgg(figure)
    with matplotlib.rc_context(STYLE):
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
