"""A fit in a few plain lines and small tables, for every place that shows one."""

import html
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from torchsan.common.text import digits_for, plural, printable, rounded, some
from torchsan.report.colours import palette_of
from torchsan.results.result import FitResult
from torchsan.results.summaries import tables
from torchsan.results.summaries.disclosure import atoms_with_values, shown_atoms, shown_levels
from torchsan.results.summaries.metaclusters import metacluster_table, shares_by_kind
from torchsan.results.summaries.similarity import typical_members
from torchsan.results.summaries.words import descriptions

MAIN_WEIGHT = 0.05
PLAUSIBLE = 0.5  # another number is offered if its separation is this share of the best
EVENTS = {
    "appeared": "{of} {now} appeared",
    "vanished": "{of} {before} vanished",
    "absent": "{of} {now} is absent from these rows",
    "split": "{of} {now} split from {before}",
    "merged": "{of} {before} merged into {now}",
}
WITHOUT_VALUES = {
    "missing_codes": "Some values repeat far from all others, as a code for a missing value does. "
    "The run's summary.json lists them."
}
HEADINGS = {"groups": "Kinds of group", "obs": "Populations of rows"}
TEXT_COLUMNS = {"group", "kind", "population", "description", "main populations", "typical groups"}
TEXT_COLUMNS |= {"main atoms", "members", "column", "share of a group"}
TEXT_COLUMNS |= {
    "distance from its kind",
    "finding",
    "batch",
    "offset",
    "largest parts",
    "overrides",
    "covariate",
    "item",
    "level",
}


class Table(NamedTuple):
    """Cells are plain text; whoever shows them escapes them."""

    title: str
    header: list[str]
    rows: list[list[str]]
    omitted: int
    groups: Sequence[str] = ()  # if each row begins with a group: their names in full

    @staticmethod
    def is_text(column: str) -> bool:
        return column in TEXT_COLUMNS


def headline(fit: FitResult) -> list[str]:
    """Two lines: the kinds and populations, and then the technical detail."""
    kinds = plural(fit.n_group_metaclusters, "kind")
    populations = plural(fit.n_obs_metaclusters, "population")
    groups, rows = plural(fit.n_groups, "group"), plural(fit.n_rows, "row")
    return [f"Sorted {groups} into {kinds}, and {rows} into {populations}.", _detail(fit)]


def reasons(fit: FitResult) -> list[str]:
    """Why there are this many kinds and populations, and which other numbers are plausible."""
    lines = []
    levels = ("kind", "population"), (fit.cuts.groups, fit.cuts.obs), fit.model.fixed_numbers()
    for noun, cut, fixed in zip(*levels, strict=True):
        least = PLAUSIBLE * max(x or 0 for _, x in cut.candidates)
        rivals = [(k, x) for k, x in cut.candidates[1:] if k != len(cut) and (x or 0) >= least]
        others = [f"{plural(k, noun)} (separation {x:.2f})" for k, x in rivals[:1]]
        others += [f"{k} ({x:.2f})" for k, x in rivals[1:]]
        also = f" Also plausible: {', '.join(others)}." if others and not fixed else ""
        lines.append(f"{noun.capitalize()}s: {cut.reason}{also}")
    return lines + changes(fit)


def kind_table(fit: FitResult, most: int, members: int) -> Table:
    """Each kind, with its main populations and its most typical groups."""
    shares, texts, rows = shares_by_kind(fit), descriptions(fit, "groups"), []
    titles, populations = (naming.titles() for naming in fit.namings.values())
    kinds = zip(
        metacluster_table(fit, "groups").rows(), typical_members(fit, most, members), strict=False
    )
    for (kind, n_groups, _, separation, _, stability), typical in kinds:
        names = some(
            [printable(x, 40) for x in fit.groups.names.gather(typical)], members, n_groups
        )
        figures = f"{n_groups:,}", _score(separation), _score(stability)
        main = _largest_shares(shares[kind], populations) if n_groups else ""
        rows.append([titles[kind], *figures, texts[kind], main, names])
    header = ["kind", "groups", "separation", "stability", "description"]
    header += ["main populations", "typical groups"]
    return Table(HEADINGS["groups"], header, rows, len(shares) - len(rows))


def population_table(fit: FitResult, most: int) -> Table:
    table, texts = metacluster_table(fit, "obs"), descriptions(fit, "obs")
    shares, titles = fit.population_shares, fit.cuts.obs.naming.titles()
    rows = [
        [titles[i], f"{size:,}", f"{shares[i]:.1%}", _score(apart), _score(stable), texts[i]]
        for i, size, _, apart, *_, stable in table.head(most).rows()
    ]
    header = ["population", "rows", "share", "separation", "stability", "description"]
    return Table(HEADINGS["obs"], header, rows, len(table) - len(rows))


def changes(fit: FitResult) -> list[str]:
    """A line on each level, if the fit keeps an earlier one's numbers."""
    lines = []
    for own in [] if fit.partition.changes is None else fit.partition.changes.partition_by("of"):
        events = [
            EVENTS[change].format(of=of, before=before, now=now)
            + f" ({printable(name, 40)})" * bool(name)
            for of, change, before, now, name in own[:, :5]
            .with_columns(pl.col("name").fill_null(""))
            .rows()
            if change != "kept" and (before != now or change == "absent")
        ]
        unchanged = f"no {own['of'][0]} has changed"
        lines.append(f"Since the earlier fit, {some(events, 8) or unchanged}.")
    return lines


def _score(value: float | None) -> str:
    return "" if value is None else f"{value:.2f}"


def _detail(fit: FitResult) -> str:
    atoms = plural(fit.n_obs_clusters, "atom")
    if fit.n_group_clusters is None:
        parts = f"{atoms} and no group clusters, since each group has its own weights"
    else:
        parts = f"{plural(fit.n_group_clusters, 'group cluster')} and {atoms}"
    status = "converged" if fit.posterior.converged else "not converged"
    elbo = "" if fit.posterior.elbo is None else f"ELBO {fit.posterior.elbo:,.2f}, "
    run = f"{fit.model.name} by {fit.run.method.name}, {elbo}{status}, {fit.run.seconds:.1f} s"
    return f"Technical detail: the underlying fit has {parts} ({run})."


def group_table(fit: FitResult, most: int, members: int) -> Table:
    """Each group cluster with its most certain members; without group clusters, each group."""
    weights = tables.mean_weights(fit.posterior)
    if not fit.posterior.clustered:
        rows = [
            [
                printable(fit.groups.names[j], 40),
                f"{fit.groups.sizes[j]:,}",
                _largest_shares(weights[j]),
            ]
            for j in range(min(most, fit.n_groups))
        ]
        return Table("Groups", ["group", "rows", "main atoms"], rows, fit.n_groups - len(rows))
    rows = []
    for cluster, inside in enumerate(_by_cluster(fit, most)):
        names = [printable(name, 40) for name in fit.groups.names.gather(inside[:members])]
        sizes = [f"{len(inside):,}", f"{fit.groups.sizes[inside].sum():,}"]
        rows.append(
            [
                str(cluster),
                *sizes,
                _largest_shares(weights[cluster]),
                some(names, members, len(inside)),
            ]
        )
    header = ["group cluster", "groups", "rows", "main atoms", "members"]
    return Table("Group clusters", header, rows, len(weights) - len(rows))


def members(fit: FitResult, most: int, members: int) -> list[str]:
    """Each group cluster's members in one line, with any probability that is under 95%."""
    lines, groups = [], fit.group_table()
    for inside in _by_cluster(fit, most):
        table = groups[inside[:members]].select("group", "probability")
        names = [printable(name, 60) + f" ({p:.0%})" * (p < 0.95) for name, p in table.rows()]
        lines.append(some(names, members, len(inside)))
    return lines


def _by_cluster(fit: FitResult, most: int) -> list[np.ndarray]:
    """The members of the first `most` group clusters, the most certain and largest first."""
    if fit.groups.clusters is None or fit.groups.probabilities is None:
        return []
    order = np.lexsort((-fit.groups.sizes, -fit.groups.probabilities.round(2), fit.groups.clusters))
    return np.split(order, np.bincount(fit.groups.clusters).cumsum()[:-1])[:most]


def feature_label(fit: FitResult, feature: int) -> str:
    """The feature's name on the fitted scale."""
    return printable(fit.preprocessing.fitted_names[feature], 40)


def _column_label(fit: FitResult, column: str) -> str:
    statistic, _, name = column.partition("_")
    if name not in fit.preprocessing.fitted_names:
        return printable(name if statistic == "share" else column, 40)
    return f"{statistic} {printable(name, 40)}"


def atom_table(fit: FitResult, most: int, features: int) -> Table:
    atoms = tables.atoms_of(fit)
    shown = atoms.columns[2 : 2 + min(features, len(fit.feature_names))]
    if fit.preprocessing.level_names:  # text has no mean
        shown = [name for name in atoms.columns if name.startswith(("mean_", "share_"))]
    elif len(fit.feature_names) == 1:
        shown = atoms.columns[2:4]
    owners, rare = _features_of_columns(fit, atoms.columns)
    shown = [name for name in shown if name not in rare][:features]
    values = np.full((len(atoms), len(shown)), np.nan)
    for place, name in enumerate(shown):
        enough = atoms_with_values(fit, owners[name]) if name in owners else shown_atoms(fit)
        values[enough, place] = atoms[name].to_numpy()[enough]
    rows = [
        [str(atom), f"{size:,}", f"{size / fit.n_rows:.1%}", *figures]
        for (atom, size), figures in zip(atoms[:most, :2].rows(), _figures(values), strict=False)
    ]
    header = ["atom", "rows", "share", *(_column_label(fit, name) for name in shown)]
    return Table("Atoms", header, rows, len(atoms) - len(rows))


def _features_of_columns(fit: FitResult, columns: list[str]) -> tuple[dict[str, int], set[str]]:
    """For the columns of `atoms`: the feature of each that has one, and those of rare levels."""
    owners: dict[str, int] = {}
    rare = set()
    shares = (name for name in columns if name.startswith("share_"))
    for feature, name in enumerate(fit.preprocessing.fitted_names):
        owners |= {f"mean_{name}": feature, f"sd_{name}": feature}
        if fit.posterior.family.levels_of(feature) is None:
            continue
        for shown, column in zip(shown_levels(fit, feature), shares, strict=False):
            owners[column] = feature
            if not shown:
                rare.add(column)
    return owners, rare


def _figures(values: np.ndarray) -> list[list[str]]:
    """As text, with enough digits to tell the rows apart, even for timestamps. NaN is blank."""
    texts = np.full(values.shape, "", object)
    for column, own in zip(values.T, texts.T, strict=True):
        if (known := ~np.isnan(column)).any():
            digits = digits_for(abs(column[known]).max(), np.ptp(column[known]) or np.inf)
            own[known] = [rounded(x, digits) for x in column[known]]
    return texts.tolist()


def warnings_to_hand_on(fit: FitResult) -> list[str]:
    """The fit's warnings, with other words for any that quotes the rows."""
    pairs = zip(fit.run.warning_codes, fit.run.warnings, strict=True)
    return [WITHOUT_VALUES.get(code, text) for code, text in pairs]


def _largest_shares(weights: np.ndarray, titles: list[str] | None = None) -> str:
    top = np.argsort(-weights)[:3]
    return ", ".join(
        f"{titles[atom] if titles else atom} ({weights[atom]:.0%})"
        for atom in top
        if weights[atom] >= MAIN_WEIGHT or atom == top[0]
    )


def settings(fit: FitResult) -> list[tuple[str, object]]:
    """The fit's settings, under the command line's keys."""
    model, method = fit.model, fit.run.method
    listed: list[tuple[str, object]] = [("seed", fit.run.seed)]
    for name, group in (
        (model.name, model),
        (model.kernel.name, model.kernel),
        (method.name, method),
    ):
        listed.append((group.section, name))
        listed += [(f"{group.section}.{key}", value) for key, value in group if key != "kernel"]
    listed += [(f"tests.{key}", value) for key, value in fit.partition.design if value]
    return listed + [(f"metaclusters.{level}", asked) for level, asked in fit.cuts.asked]


def _brief(fit: FitResult) -> tuple[list[str], list[Table]]:
    lines = [
        *headline(fit),
        *reasons(fit),
        *(f"Warning: {warning}" for warning in fit.run.warnings),
    ]
    if not fit.has_rows:
        named = [(title, fit.namings[level].titles()) for level, title in HEADINGS.items()]
        listed = [f"{title}: {some(own, 30)}." for title, own in named]
        return [*lines, *listed, "It was saved without its rows, to predict and be updated."], []
    return lines, [kind_table(fit, 10, members=3), population_table(fit, 10)]


def as_text(fit: FitResult) -> str:
    lines, brief = _brief(fit)
    for table in brief:
        lines += ["", *table_lines(table)]
    return "\n".join(lines)


def table_lines(table: Table) -> list[str]:
    """A title, then aligned columns."""
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]
    aligns = [str.ljust if table.is_text(name) else str.rjust for name in table.header]
    lines = [
        "  ".join(align(cell, w) for align, cell, w in zip(aligns, row, widths, strict=True))
        for row in [table.header, *table.rows]
    ]
    more = [f"... and {table.omitted:,} more"] if table.omitted else []
    return [table.title, *(f"  {line}".rstrip() for line in lines + more)]


def as_html(fit: FitResult) -> str:
    """For a notebook: no script, and no colour that a dark theme would hide."""
    (found, *details), brief = _brief(fit)
    palettes = [palette_of(fit, level) for level in ("groups", "obs")]
    bars = [_stacked_bar(shares, palettes[1]) for shares in shares_by_kind(fit)[:10]]
    parts = [f"<p><b>{html.escape(found)}</b></p>"]
    for table, palette in zip(brief, palettes, strict=False):
        rows = [[f"<b>{html.escape(name)}</b>" for name in table.header]]
        for number, row in enumerate(table.rows):
            cells = dict(zip(table.header, map(html.escape, row), strict=True))
            mark = f'<span style="color:{palette[number]}">■</span>'
            cells[table.header[0]] = f"{mark} {cells[table.header[0]]}"
            rows.append([bars[number] if x == "main populations" else cells[x] for x in cells])
        lines = (
            "".join(f'<td style="text-align:left">{cell}</td>' for cell in row) for row in rows
        )
        more = f" (and {table.omitted:,} more)" if table.omitted else ""
        body = "".join(f"<tr>{line}</tr>" for line in lines)
        parts.append(f"<table><caption>{table.title}{more}</caption>{body}</table>")
    return "\n".join(parts + [f"<p>{html.escape(line)}</p>" for line in details])


def _stacked_bar(shares: np.ndarray, palette: list[str]) -> str:
    pieces = (
        f'<span title="{share:.0%}" style="width:{share:.1%};background:{palette[i]}"></span>'
        for i, share in enumerate(shares)
    )
    return f'<span style="display:flex;width:11em;height:1em">{"".join(pieces)}</span>'
