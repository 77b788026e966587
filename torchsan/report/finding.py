"""Plots of the kinds and populations."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from torchsan.common.errors import InputError
from torchsan.common.text import rounded
from torchsan.report import style
from torchsan.report.colours import FILL, INK, WIDTH, colours, palette_of
from torchsan.report.style import label_ticks, styled, titles_of
from torchsan.report.views import (
    MOST_NAMED_DOTS,
    NOUNS,
    bar_order,
    described_medians,
    heat_of,
    map_of,
    name_sides,
    pairs_of,
    profile_of,
    spread_out,
    tree_of,
)
from torchsan.results.result import FitResult
from torchsan.results.summaries.associations import share_tests
from torchsan.results.summaries.facts import Fact, fact_named
from torchsan.results.summaries.metaclusters import shares_by_group
from torchsan.results.summaries.words import descriptions

MOST_NAMED, MOST_IN_A_COLUMN = 40, 15
MOST_WRITTEN_CELLS = 160
MOST_DIFFERENCES = 12


@styled
def group_map(fit: FitResult, by: str | None = None) -> Figure:
    groups, positions = map_of(fit).groups, spread_out(map_of(fit).positions)
    figure = Figure((8.5, 5), layout="constrained")
    axes = figure.add_subplot(xticks=[], yticks=[], xlabel="map axis 1", ylabel="map axis 2")
    axes.set_aspect("equal", "datalim")
    axes.spines[:].set_visible(False)
    size, named = float(np.clip(9000 / len(groups), 5, 90)), len(groups) <= MOST_NAMED_DOTS
    if by is None:
        kinds = fit.cuts.groups.labels[groups]
        palette = np.array(palette_of(fit, "groups"))
        _dots(axes, positions, palette[kinds], size)
        cut_legend(figure, fit, "groups")
        has_room = not named and 2 * len(palette) <= len(groups)
        for kind in np.unique(kinds)[: MOST_NAMED * has_room]:
            box = {"boxstyle": "round,pad=0.3", "fc": palette[kind], "ec": "white"}
            centre = tuple(np.median(positions[kinds == kind], axis=0))
            offset = 14 * (len(groups) <= MOST_NAMED * 3)  # beside a few points, not on them
            axes.annotate(
                titles_of(fit, "groups")[kind],
                centre,
                (-offset, offset),
                textcoords="offset points",
                color="white",
                weight="bold",
                ha="center",
                va="center",
                bbox=box,
            )
    else:
        fact = fact_named(fit, by)
        sizes = np.full(len(groups), size)
        colour_by(axes, fact._replace(values=fact.values[groups]), positions, sizes)
    if named:
        names = style.distinct(list(fit.groups.names), 20)
        for name, point, (x, y) in zip(names, positions, name_sides(positions, names), strict=True):
            across, up = ("center", "left", "right")[x], ("center", "bottom", "top")[y]
            axes.annotate(
                name, point, (6 * x, 5 * y), textcoords="offset points", size=7, ha=across, va=up
            )
        axes.margins(0.15)
    return figure


def _dots(axes: Axes, positions: np.ndarray, colour: Any, size: Any) -> Any:
    return axes.scatter(positions[:, 0], positions[:, 1], size, colour, linewidths=0, alpha=0.85)


def colour_by(axes: Axes, fact: Fact, positions: np.ndarray, sizes: np.ndarray) -> None:
    """Dots at positions (n, 2), with sizes (n,), in the colours of the fact's values (n,)."""
    values, name = fact.values, style.drawable(fact.name, 40)
    _dots(axes, positions[np.isnan(values)], FILL, sizes[np.isnan(values)])
    known, names, palette = (
        ~np.isnan(values),
        fact.levels or [],
        colours("facts", len(fact.levels or ())),
    )
    if fact.levels is None:
        axes.figure.colorbar(_dots(axes, positions, values, sizes), label=name, aspect=30)
    else:
        _dots(axes, positions[known], np.array(palette)[values[known].astype(int)], sizes[known])
    if not known.all():
        names, palette = [*names, "unknown"], [*palette, FILL]
    if names:
        legend(axes.figure, names, palette, name)


def legend(figure: Any, names: list[str], palette: list[str], title: str) -> None:
    marks = [Line2D([], [], color=colour, marker="s", linestyle="") for colour in palette]
    if len(names) > MOST_NAMED:
        title += f" ({MOST_NAMED} of {len(names)})"
    long = len(names) > MOST_IN_A_COLUMN
    figure.legend(
        marks[:MOST_NAMED],
        style.distinct(names[:MOST_NAMED], 20 if long else 46),
        title=title,
        loc="outside right upper",
        ncols=1 + long,
        frameon=False,
        fontsize=6 if long else 8,
        alignment="left",
    )


def cut_legend(figure: Figure, fit: FitResult, level: str) -> None:
    naming, texts = fit.namings[level], descriptions(fit, level)
    names = [
        f"{number}: {name or ', '.join(text.split(', ')[:2])}"
        for number, name, text in zip(naming.numbers, naming.names, texts, strict=True)
    ]
    legend(figure, names, palette_of(fit, level), NOUNS[level])


@styled
def heatmap(fit: FitResult, level: str) -> Figure:
    tree, columns, scores, means, shares, reach = heat_of(fit, level)
    (k, width), names = scores.shape, style.distinct(columns, 30)
    across = min(WIDTH - 2.6, 0.85 * width + 0.4)
    flat = max(map(len, names)) * 0.075 < across / width
    foot = 0.3 if flat else 0.3 + 0.06 * max(map(len, names))
    figure = Figure((across + 2.6, foot + 0.3 + np.clip(0.3 * k, 1.4, 8)), layout="constrained")
    branches, axes = figure.subplots(1, 2, width_ratios=[0.8, across])
    branches.plot(tree.heights.T, tree.places.T, color="#7a8491", linewidth=1)
    branches.scatter(
        np.zeros(k),
        range(k),
        np.clip(2500 / k, 4, 70),
        np.array(palette_of(fit, level))[tree.order],
        marker="s",
        zorder=3,
        clip_on=False,
    )
    branches.set(xlim=(1.05, 0), ylim=(k - 0.5, -0.5))
    branches.axis("off")
    image = axes.imshow(scores, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    figure.colorbar(image, label="from the mean, in sd", aspect=22, pad=0.01)
    titles = np.array(titles_of(fit, level, 20))[tree.order]
    label_ticks(axes.yaxis, [f"{x} ({share:.1%})" for x, share in zip(titles, shares, strict=True)])
    slant = {} if flat else {"rotation": 60, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(width), names, fontsize=7 if width > 30 else 9, **slant)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    branches.set_title(NOUNS[level], loc="right")
    if k * width <= MOST_WRITTEN_CELLS and width <= 12:
        for row, column in np.argwhere(np.isfinite(scores)):
            colour = "white" if abs(scores[row, column]) > 0.6 * reach else "black"
            axes.text(
                column,
                row,
                means[row][column],
                color=colour,
                ha="center",
                va="center",
                size=8,
            )
    return figure


@styled
def described(fit: FitResult) -> Figure:
    if fit.rows.described is None:
        raise InputError("This fit has no described columns. Name them with data.describe.")
    names, medians, scores = described_medians(fit)
    size = min(WIDTH, 2.5 + 0.6 * len(names)), min(8, 1.6 + 0.3 * len(medians))
    figure = Figure(size, layout="constrained")
    axes = figure.add_subplot(ylabel="population")
    label_ticks(axes.yaxis, titles_of(fit, "obs"))
    image = axes.imshow(scores, cmap="RdBu_r", vmin=-1.3, vmax=1.3, aspect="auto")
    bar = figure.colorbar(image, label="median, within its column", ticks=[-1, 1], aspect=22)
    bar.set_ticklabels(["lowest", "highest"])
    labels = style.distinct(names, 30)
    axes.set_xticks(range(len(names)), labels, rotation=60, ha="right", rotation_mode="anchor")
    for row, column in np.argwhere(np.isfinite(medians) & (medians.size <= MOST_WRITTEN_CELLS)):
        colour = "white" if abs(scores[row, column]) > 0.8 else "black"
        text = rounded(medians[row, column], 2)
        axes.text(column, row, text, color=colour, ha="center", va="center", size=7)
    return figure


@styled
def profiles(fit: FitResult) -> Figure:
    answers, lines, figures = profile_of(fit)
    names = style.distinct(answers, 40)
    figure = Figure((WIDTH, 3.2 + 0.06 * max(map(len, names))), layout="constrained")
    axes = figure.add_subplot(ylim=(-0.02, 1.02), ylabel="probability of the answer")
    palette, k = palette_of(fit, "obs"), fit.n_obs_metaclusters
    for place, (p, low, high) in enumerate(figures):
        x = np.arange(len(names)) + 0.3 * (place - (k - 1) / 2) / k
        axes.errorbar(x, p, [p - low, high - p], fmt="o", ms=4, lw=1, color=palette[place])
        for line in lines:
            axes.plot(x[line], p[line], lw=1.2, color=palette[place])
    axes.set_xticks(range(len(names)), names, rotation=60, ha="right", rotation_mode="anchor")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    titles = zip(titles_of(fit, "obs"), fit.population_shares, strict=True)
    legend(figure, [f"{title} ({share:.1%})" for title, share in titles], palette, "class")
    return figure


@styled
def composition(fit: FitResult) -> Figure:
    groups, order = bar_order(fit), tree_of(fit, "obs").order
    shares, edges = shares_by_group(fit, groups), np.arange(len(groups) + 1) - 0.5
    named = len(groups) <= MOST_NAMED
    figure = Figure((WIDTH, 3.6 + 0.6 * named), layout="constrained")
    axes = figure.add_subplot(
        xlim=edges[[0, -1]], ylim=(-0.08, 1), xticks=[], ylabel="share of the group's rows"
    )
    palette = np.array(palette_of(fit, "obs"))
    axes.stackplot(
        edges, np.pad(shares.T[order], ((0, 0), (0, 1))), colors=palette[order], step="post", lw=0
    )
    kinds = fit.cuts.groups.labels[groups]
    starts = np.flatnonzero(np.diff(kinds, prepend=-1))
    sizes, tints = (
        np.diff(starts, append=len(groups)),
        np.array(palette_of(fit, "groups")),
    )
    axes.bar(edges[starts], 0.065, sizes, -0.08, align="edge", color=tints[kinds[starts]])
    axes.vlines(edges[1:-1] if named else edges[starts[1:]], -0.08, 1, color="white", linewidth=1.2)
    for start, size in zip(starts, sizes, strict=True):
        if size >= len(groups) / 50:
            text, kind = str(fit.group_metaclusters[groups[start]]), kinds[start]
            if size >= len(groups) / 12:
                text = f"kind {titles_of(fit, 'groups', 100 * size // len(groups) - 5)[kind]}"
            axes.text(
                start + (size - 1) / 2, -0.05, text, color="white", ha="center", va="center", size=8
            )
    if named:
        names = style.distinct(list(fit.groups.names.gather(groups)), 18)
        axes.set_xticks(
            range(len(groups)), names, rotation=60, ha="right", rotation_mode="anchor", size=8
        )
    elif len(groups) < fit.n_groups:
        axes.set_xlabel(f"{len(groups)} of {fit.n_groups:,} groups")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[:].set_visible(False)
    cut_legend(figure, fit, "obs")
    return figure


@styled
def differences(fit: FitResult, column: str) -> Figure:
    fact, groups = fact_named(fit, column), map_of(fit).groups
    groups = groups[~np.isnan(fact.values[groups] + fit.group_shares[groups, 0])]
    tests = share_tests(fit).filter(column=column).head(MOST_DIFFERENCES)
    shares, places = shares_by_group(fit, groups), fact.values[groups]
    tint = np.array(colours("facts", len(fact.levels)))[places.astype(int)] if fact.levels else INK
    pairs = [(a, b) for a, b in pairs_of(fit, groups) if fact.levels and places[a] != places[b]]
    ends = np.array(pairs, int).reshape(-1, 2).T
    if fact.levels:
        places = places + np.random.default_rng(0).uniform(-0.22, 0.22, len(places))
    across = min(4, max(len(tests), 1))
    down = max(1, -(-len(tests) // across))
    figure = Figure((min(WIDTH, 0.6 + 3 * across), 0.7 + 1.9 * down), layout="constrained")
    for place, (population, q) in enumerate(tests["obs_metacluster", "q"].rows(), 1):
        axes = figure.add_subplot(down, across, place)
        title = f"population {titles_of(fit, 'obs', 16)[population]}: q = {q:.2g}"
        axes.set_title(title, weight="bold" if q < 0.05 else "normal")
        axes.plot(places[ends], shares[ends, population], color=FILL, linewidth=0.8, zorder=0)
        axes.scatter(
            places, shares[:, population], np.clip(1500 / len(groups), 3, 22), tint, linewidths=0
        )
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        if fact.levels:
            names = style.distinct(fact.levels, 14)
            axes.set_xticks(
                range(len(names)), names, rotation=60 * (sum(map(len, names)) > 24), size=8
            )
    figure.supxlabel(style.drawable(column, 60), fontsize=10)
    figure.supylabel("share of the group's rows", fontsize=10)
    return figure
