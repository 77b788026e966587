"""Plots of the kinds and populations."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from torchsan.common.errors import InputError
from torchsan.common.text import percent, rounded
from torchsan.metaclusters.checks import membership
from torchsan.report import style, views
from torchsan.report.colours import BLUE, GREY, colours, palette_of
from torchsan.report.maps import MOST_NAMED_DOTS, group_map_of, name_sides, spread_out
from torchsan.report.overview import NOUNS
from torchsan.report.sheet import FALSE_DISCOVERY_RATE
from torchsan.report.style import CENTRED, SLANTED, WIDTH, label_ticks, styled, titles_of
from torchsan.results.result import FitResult
from torchsan.results.summaries.associations import share_tests
from torchsan.results.summaries.metaclusters import shares_by_group
from torchsan.results.summaries.sheet_columns import SheetColumn, sheet_column
from torchsan.results.summaries.words import descriptions

MOST_NAMES = 40
MOST_WRITTEN_CELLS = 160
MOST_DIFFERENCES = 12
DOTS: Any = {"linewidths": 0, "alpha": 0.85}


@styled
def group_map(fit: FitResult, by: str | None = None) -> Figure:
    groups, positions, _ = group_map_of(fit)
    positions = spread_out(positions)
    figure = Figure((8.5, 5), layout="constrained")
    axes = figure.add_subplot(xticks=[], yticks=[], xlabel="map axis 1", ylabel="map axis 2")
    axes.set_aspect("equal", "datalim")
    axes.spines[:].set_visible(False)
    area = float(np.clip(9000 / len(groups), 5, 90))
    if by is None:
        kinds = fit.cuts.groups.labels[groups]
        x, y = positions.T
        axes.scatter(x, y, area, np.array(palette_of(fit, "groups"))[kinds], **DOTS)
        cut_legend(figure, fit, "groups")
        if len(groups) > MOST_NAMED_DOTS and len(groups) >= 2 * fit.n_group_metaclusters:
            _name_kinds(axes, fit, positions, kinds)
    else:
        fact = sheet_column(fit, by)
        areas = np.full(len(groups), area)
        colour_by(axes, fact._replace(values=fact.values[groups]), positions, areas)
    if len(groups) <= MOST_NAMED_DOTS:
        _name_dots(axes, positions, style.distinct(list(fit.groups.names), 20))
    return figure


def _name_kinds(axes: Axes, fit: FitResult, positions: np.ndarray, kinds: np.ndarray) -> None:
    titles = titles_of(fit, "groups")
    palette = palette_of(fit, "groups")
    offset = (-14, 14) if len(kinds) <= 3 * MOST_NAMES else (0, 0)  # so as not to hide a few dots
    font = {"color": "white", "weight": "bold", "textcoords": "offset points"} | CENTRED
    for kind in np.unique(kinds)[:MOST_NAMES]:
        centre = tuple(np.median(positions[kinds == kind], axis=0))
        box = {"boxstyle": "round,pad=0.3", "fc": palette[kind], "ec": "white"}
        axes.annotate(titles[kind], centre, offset, bbox=box, **font)


def _name_dots(axes: Axes, positions: np.ndarray, names: list[str]) -> None:
    for name, dot, (x, y) in zip(names, positions, name_sides(positions, names), strict=True):
        ha = {-1: "right", 0: "center", 1: "left"}[x]
        va = {-1: "top", 0: "center", 1: "bottom"}[y]
        axes.annotate(name, dot, (6 * x, 5 * y), textcoords="offset points", size=7, ha=ha, va=va)
    axes.margins(0.15)


def colour_by(axes: Axes, fact: SheetColumn, positions: np.ndarray, areas: np.ndarray) -> None:
    """Dots at positions (n, 2), with areas (n,), in the colours of the fact's values (n,)."""
    title = style.drawable(fact.name, 40)
    names = list(fact.levels or ())
    palette = colours("facts", len(names))
    known = ~np.isnan(fact.values)
    x, y = positions.T
    axes.scatter(x[~known], y[~known], areas[~known], GREY, **DOTS)
    if fact.levels is None:
        axes.figure.colorbar(axes.scatter(x, y, areas, fact.values, **DOTS), label=title, aspect=30)
    else:
        codes = fact.values[known].astype(int)
        axes.scatter(x[known], y[known], areas[known], np.array(palette)[codes], **DOTS)
    if not known.all():
        names.append("unknown")
        palette.append(GREY)
    if names:
        _legend(axes.figure, names, palette, title)


def _legend(figure: Any, names: list[str], palette: list[str], title: str) -> None:
    if len(names) > MOST_NAMES:
        title += f" ({MOST_NAMES} of {len(names)})"
    long = len(names) > 15
    figure.legend(
        [Line2D([], [], color=colour, marker="s", linestyle="") for colour in palette[:MOST_NAMES]],
        style.distinct(names[:MOST_NAMES], 20 if long else 46),
        title=title,
        loc="outside right upper",
        ncols=2 if long else 1,
        frameon=False,
        fontsize=6 if long else 8,
        alignment="left",
    )


def cut_legend(figure: Figure, fit: FitResult, level: str) -> None:
    """Each kind or population, with its name or else the start of its description."""
    naming = fit.namings[level]
    starts = [", ".join(text.split(", ")[:2]) for text in descriptions(fit, level)]
    names = [f"{k}: {naming.names[i] or starts[i]}" for i, k in enumerate(naming.numbers)]
    _legend(figure, names, palette_of(fit, level), NOUNS[level])


@styled
def heatmap(fit: FitResult, level: str) -> Figure:
    tree, columns, scores, means, shares, limit = views.heat_map_of(fit, level)
    k, n_columns = scores.shape
    names = style.distinct(columns, 30)
    longest = max(map(len, names))
    width = min(WIDTH - 2.6, 0.85 * n_columns + 0.4)
    names_fit_level = longest * 0.075 < width / n_columns
    bottom = 0.3 if names_fit_level else 0.3 + 0.06 * longest
    figure = Figure((width + 2.6, bottom + 0.3 + np.clip(0.3 * k, 1.4, 8)), layout="constrained")
    tree_axes, axes = figure.subplots(1, 2, width_ratios=[0.8, width])
    _draw_dendrogram(tree_axes, tree, palette_of(fit, level))
    tree_axes.set_title(NOUNS[level], loc="right")

    image = axes.imshow(scores, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    figure.colorbar(image, label="from the mean, in sd", aspect=22, pad=0.01)
    label_ticks(axes.yaxis, _with_shares(np.array(titles_of(fit, level, 20))[tree.order], shares))
    slant = {} if names_fit_level else SLANTED
    axes.set_xticks(range(n_columns), names, fontsize=7 if n_columns > 30 else 9, **slant)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    if scores.size <= MOST_WRITTEN_CELLS and n_columns <= 12:
        for i, j in np.argwhere(np.isfinite(scores)):
            colour = "white" if abs(scores[i, j]) > 0.6 * limit else "black"
            axes.text(j, i, means[i][j], color=colour, size=8, **CENTRED)
    return figure


def _draw_dendrogram(axes: Axes, tree: views.Dendrogram, palette: list[str]) -> None:
    k = len(tree.order)
    axes.plot(tree.heights.T, tree.positions.T, color="#7a8491", linewidth=1)
    area = np.clip(2500 / k, 4, 70)
    leaf_colours = np.array(palette)[tree.order]
    axes.scatter(np.zeros(k), range(k), area, leaf_colours, marker="s", zorder=3, clip_on=False)
    axes.set(xlim=(1.05, 0), ylim=(k - 0.5, -0.5))
    axes.axis("off")


def _with_shares(titles: Any, shares: np.ndarray) -> list[str]:
    return [f"{title} ({percent(share)})" for title, share in zip(titles, shares, strict=True)]


@styled
def described(fit: FitResult) -> Figure:
    if fit.rows.described is None:
        raise InputError("This fit has no described columns. Name them with data.describe.")
    names, medians, scores = views.described_medians(fit)
    size = min(WIDTH, 2.5 + 0.6 * len(names)), min(8, 1.6 + 0.3 * len(medians))
    figure = Figure(size, layout="constrained")
    axes = figure.add_subplot(ylabel="population")
    label_ticks(axes.yaxis, titles_of(fit, "obs"))
    image = axes.imshow(scores, cmap="RdBu_r", vmin=-1.3, vmax=1.3, aspect="auto")
    bar = figure.colorbar(image, label="median, within its column", ticks=[-1, 1], aspect=22)
    bar.set_ticklabels(["lowest", "highest"])
    axes.set_xticks(range(len(names)), style.distinct(names, 30), **SLANTED)
    if medians.size <= MOST_WRITTEN_CELLS:
        for i, j in np.argwhere(np.isfinite(medians)):
            colour = "white" if abs(scores[i, j]) > 0.8 else "black"
            axes.text(j, i, rounded(medians[i, j], 2), color=colour, size=7, **CENTRED)
    return figure


@styled
def profiles(fit: FitResult) -> Figure:
    answers, lines, probabilities = views.class_profiles(fit)
    names = style.distinct(answers, 40)
    figure = Figure((WIDTH, 3.2 + 0.06 * max(map(len, names))), layout="constrained")
    axes = figure.add_subplot(ylim=(-0.02, 1.02), ylabel="probability of the answer")
    palette = palette_of(fit, "obs")
    k = fit.n_obs_metaclusters
    for i, (p, low, high) in enumerate(probabilities):
        x = np.arange(len(names)) + 0.3 * (i - (k - 1) / 2) / k
        axes.errorbar(x, p, [p - low, high - p], fmt="o", ms=4, lw=1, color=palette[i])
        for line in lines:
            axes.plot(x[line], p[line], lw=1.2, color=palette[i])
    axes.set_xticks(range(len(names)), names, **SLANTED)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _legend(figure, _with_shares(titles_of(fit, "obs"), fit.population_shares), palette, "class")
    return figure


@styled
def composition(fit: FitResult) -> Figure:
    groups = _bar_order(fit)
    is_named = len(groups) <= MOST_NAMES
    edges = np.arange(len(groups) + 1) - 0.5
    figure = Figure((WIDTH, 4.2 if is_named else 3.6), layout="constrained")
    axes = figure.add_subplot(xticks=[], ylabel="share of the group's rows")
    axes.set(xlim=edges[[0, -1]], ylim=(-0.08, 1))
    order = views.dendrogram_of(fit, "obs").order
    shares = np.pad(shares_by_group(fit, groups).T[order], ((0, 0), (0, 1)))
    axes.stackplot(edges, shares, colors=np.array(palette_of(fit, "obs"))[order], step="post", lw=0)

    # Beneath the bars, a strip for each kind.
    kinds = fit.cuts.groups.labels[groups]
    starts = np.flatnonzero(np.diff(kinds, prepend=-1))
    sizes = np.diff(starts, append=len(groups))
    strip_colours = np.array(palette_of(fit, "groups"))[kinds[starts]]
    axes.bar(edges[starts], 0.065, sizes, -0.08, align="edge", color=strip_colours)
    axes.vlines(edges[1:-1] if is_named else edges[starts[1:]], -0.08, 1, color="white", lw=1.2)
    for kind, start, size in zip(kinds[starts], starts, sizes, strict=True):
        text = str(fit.namings["groups"].numbers[kind])
        if size >= len(groups) / 12:
            text = f"kind {titles_of(fit, 'groups', 100 * size // len(groups) - 5)[kind]}"
        if size >= len(groups) / 50:
            axes.text(start + (size - 1) / 2, -0.05, text, color="white", size=8, **CENTRED)

    if is_named:
        names = style.distinct(list(fit.groups.names.gather(groups)), 18)
        axes.set_xticks(range(len(groups)), names, size=8, **SLANTED)
    elif len(groups) < fit.n_groups:
        axes.set_xlabel(f"{len(groups)} of {fit.n_groups:,} groups")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[:].set_visible(False)
    cut_legend(figure, fit, "obs")
    return figure


def _bar_order(fit: FitResult) -> np.ndarray:
    """Up to MOST_BARS groups, by their kinds' tree and then by the kind's largest population."""
    groups = group_map_of(fit).groups
    kinds = fit.cuts.groups.labels[groups]
    shares = shares_by_group(fit, groups)
    largest = (membership(kinds).T @ shares).argmax(1)[kinds]
    rank = np.argsort(views.dendrogram_of(fit, "groups").order)[kinds]
    ordered = groups[np.lexsort((-shares[np.arange(len(groups)), largest], rank))]
    return style.thinned(ordered, views.MOST_BARS)


@styled
def differences(fit: FitResult, column: str) -> Figure:
    fact = sheet_column(fit, column)
    groups = group_map_of(fit).groups
    groups = groups[~np.isnan(fact.values[groups]) & ~np.isnan(fit.group_shares[groups, 0])]
    shares = shares_by_group(fit, groups)
    x = fact.values[groups]
    dot_colours: Any = BLUE
    pairs = []
    if fact.levels:
        dot_colours = np.array(colours("facts", len(fact.levels)))[x.astype(int)]
        pairs = [(a, b) for a, b in views.paired_groups(fit, groups) if x[a] != x[b]]
        x = x + np.random.default_rng(0).uniform(-0.22, 0.22, len(x))
    ends = np.array(pairs, int).reshape(-1, 2).T

    tests = share_tests(fit).filter(column=column).head(MOST_DIFFERENCES)
    down, across = style.grid_shape(max(len(tests), 1), 4)
    figure = Figure((min(WIDTH, 0.6 + 3 * across), 0.7 + 1.9 * down), layout="constrained")
    for panel, (population, q) in enumerate(tests["obs_metacluster", "q"].rows(), 1):
        axes = figure.add_subplot(down, across, panel)
        title = f"population {titles_of(fit, 'obs', 16)[population]}: q = {q:.2g}"
        axes.set_title(title, weight="bold" if q < FALSE_DISCOVERY_RATE else "normal")
        axes.plot(x[ends], shares[ends, population], color=GREY, linewidth=0.8, zorder=0)
        area = np.clip(1500 / len(groups), 3, 22)
        axes.scatter(x, shares[:, population], area, dot_colours, linewidths=0)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        if fact.levels:
            names = style.distinct(fact.levels, 14)
            rotation = 60 if sum(map(len, names)) > 24 else 0
            axes.set_xticks(range(len(names)), names, rotation=rotation, size=8)
    figure.supxlabel(style.drawable(column, 60), fontsize=10)
    figure.supylabel("share of the group's rows", fontsize=10)
    return figure
