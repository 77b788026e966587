"""A fit in a few lines and small tables, for the terminal, notebooks, TensorBoard and the page."""

import html
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from torchsan.common.text import digits_for, first_few, percent, plural, printable, rounded
from torchsan.report.colours import palette_of
from torchsan.results.labelled import COLUMNS
from torchsan.results.result import FitResult
from torchsan.results.summaries.disclosure import atoms_with_values, shown_atoms, shown_levels
from torchsan.results.summaries.examples import distinctive_words, example_table, text_column
from torchsan.results.summaries.metaclusters import metacluster_table, shares_by_kind
from torchsan.results.summaries.similarity import typical_members
from torchsan.results.summaries.tables import atoms_of, mean_weights
from torchsan.results.summaries.words import descriptions

NOUNS = {"groups": "kind", "obs": "population"}
HEADINGS = {"groups": "Kinds of group", "obs": "Populations of rows"}
LEAST_MAIN_SHARE = 0.05
Describer = Callable[[FitResult, str], list[str]]
MOST_KEPT_SHOWN = 3
PLAUSIBLE = 0.5  # another number is offered if its separation is this share of the best
CHANGES = {
    "appeared": "{of} {now} appeared",
    "vanished": "{of} {before} vanished",
    "absent": "{of} {now} is absent from these rows",
    "split": "{of} {now} split from {before}",
    "merged": "{of} {before} merged into {now}",
}
REDACTED_WARNINGS = {
    "missing_codes": "Some values repeat far from all others, as a code for a missing value does. "
    "The run's summary.json lists them."
}
# These are aligned to the left. The others hold numbers.
TEXT_COLUMNS = {"group", "kind", "population", "description", "main populations", "typical groups"}
TEXT_COLUMNS |= {"main atoms", "members", "column", "share of a group", "distance from its kind"}
TEXT_COLUMNS |= {"finding", "batch", "offset", "largest parts", "overrides", "covariate"}
TEXT_COLUMNS |= {"item", "level"}


class Table(NamedTuple):
    """Cells are plain text; whoever shows them escapes them."""

    header: list[str]
    rows: list[list[str]]
    title: str = ""
    total: int = 0  # how many rows there are, if only the first are listed
    groups: Sequence[str] = ()  # if each row begins with a group: their names in full
    more_texts: tuple[str, ...] = ()  # columns that are aligned as text

    @property
    def omitted(self) -> int:
        return max(0, self.total - len(self.rows))

    def is_text(self, column: str) -> bool:
        return column in TEXT_COLUMNS or column in self.more_texts

    def lines(self) -> list[str]:
        """The title, then aligned columns."""
        columns = []
        for column in zip(self.header, *self.rows, strict=True):
            align = str.ljust if self.is_text(column[0]) else str.rjust
            width = max(map(len, column))
            columns.append([align(cell, width) for cell in column])
        lines = ["  ".join(row) for row in zip(*columns, strict=True)]
        if self.omitted:
            lines.append(f"... and {self.omitted:,} more")
        return [self.title, *(f"  {line}".rstrip() for line in lines)]


def headline(fit: FitResult) -> str:
    kinds = plural(fit.n_group_metaclusters, "kind")
    populations = plural(fit.n_obs_metaclusters, "population")
    groups = plural(fit.n_groups, "group")
    return f"Sorted {groups} into {kinds}, and {plural(fit.n_rows, 'row')} into {populations}."


def technical_detail(fit: FitResult) -> str:
    atoms = plural(fit.n_obs_clusters, "atom")
    if fit.n_group_clusters is None:
        parts = f"{atoms} and no group clusters, since each group has its own weights"
    else:
        parts = f"{plural(fit.n_group_clusters, 'group cluster')} and {atoms}"
    status = "converged" if fit.posterior.converged else "not converged"
    elbo = "" if fit.posterior.elbo is None else f"ELBO {fit.posterior.elbo:,.2f}, "
    run = f"{fit.model.name} by {fit.run.method.name}, {elbo}{status}, {fit.run.seconds:.1f} s"
    return f"Technical detail: the underlying fit has {parts} ({run})."


def reason(fit: FitResult, level: str) -> str:
    """Why there are this many kinds or populations, and which other numbers are plausible."""
    cut = getattr(fit.cuts, level)
    n_kinds = fit.model.n_kinds
    n_classes = fit.model.n_classes
    fixed_number = n_kinds if level == "groups" else n_classes
    least = PLAUSIBLE * max(support or 0 for _, support in cut.candidates)
    others: list[str] = []
    for k, support in cut.candidates[1:]:
        if fixed_number or cut.structure == "none" or k == len(cut) or (support or 0) < least:
            continue
        if others:
            others.append(f"{k} ({support:.2f})")
        else:
            others.append(f"{plural(k, NOUNS[level])} (separation {support:.2f})")
    return f"{cut.reason} Also plausible: {', '.join(others)}." if others else cut.reason


def reasons(fit: FitResult) -> list[str]:
    lines = [f"{noun.capitalize()}s: {reason(fit, level)}" for level, noun in NOUNS.items()]
    return lines + changes(fit)


def changes(fit: FitResult) -> list[str]:
    """A line on each level, if the fit keeps an earlier one's numbers."""
    if fit.partition.changes is None:
        return []
    lines = []
    for table in fit.partition.changes.partition_by("of"):
        events = []
        for of, change, before, now, name, *_ in table.rows():
            if change != "kept" and (before != now or change == "absent"):
                event = CHANGES[change].format(of=of, before=before, now=now)
                events.append(f"{event} ({printable(name, 40)})" if name else event)
        unchanged = f"no {table['of'][0]} has changed"
        lines.append(f"Since the earlier fit, {first_few(events, 8) or unchanged}.")
    return lines


def redacted_warnings(fit: FitResult) -> list[str]:
    """The fit's warnings, with other words for any that quotes the rows."""
    pairs = zip(fit.run.warning_codes, fit.run.warnings, strict=True)
    return [REDACTED_WARNINGS.get(code, text) for code, text in pairs]


def settings(fit: FitResult) -> list[tuple[str, object]]:
    """The fit's settings, under the command line's keys."""
    listed: list[tuple[str, object]] = [("seed", fit.run.seed)]
    for part in fit.model, fit.model.kernel, fit.run.method:
        listed.append((part.section, part.name))
        listed += [(f"{part.section}.{key}", value) for key, value in part if key != "kernel"]
    listed += [(f"tests.{key}", value) for key, value in fit.partition.design if value]
    return listed + [(f"metaclusters.{level}", asked) for level, asked in fit.cuts.asked]


def example_tables(fit: FitResult, max_sets: int, n: int, width: int) -> list[Table]:
    """Typical rows of the first populations and kinds. They quote the user's rows and texts."""
    examples = example_table(fit, n)
    text = text_column(fit)
    kept = [] if fit.rows.kept is None else fit.rows.kept.collect_schema().names()
    columns = [text] if text else kept[:MOST_KEPT_SHOWN]
    columns = [f"input_{name}" if f"input_{name}" in examples else name for name in columns]
    tables = []
    for level in "groups", "obs":
        naming = fit.namings[level]
        words = distinctive_words(fit, level)
        rows = []
        for i, title in enumerate(naming.titles()[:max_sets]):
            own = examples.filter(pl.col(COLUMNS[level].numbers) == naming.numbers[i])
            for rank, row in enumerate(own.rows(named=True)):
                first = [title, *([printable(words[i], width)] if words else [])]
                cells = [row["row"], row["group"], *(row[name] for name in columns)]
                shown = [printable("" if x is None else str(x), width) for x in cells]
                rows.append([*(first if rank == 0 else [""] * len(first)), *shown])
        header = [NOUNS[level], *(["words"] if words else []), "row", "group"]
        header += [printable(name, 40) for name in columns]
        title = f"Typical rows of each {NOUNS[level]}"
        tables.append(Table(header, rows, title, more_texts=("words", *header[-len(columns) :])))
    return tables


def kind_table(
    fit: FitResult, max_rows: int, n_members: int, describe: Describer = descriptions
) -> Table:
    """Each kind, with its main populations and its most typical groups."""
    table = metacluster_table(fit, "groups")
    shares = shares_by_kind(fit)
    texts = describe(fit, "groups")
    titles = fit.namings["groups"].titles()
    rows = []
    for kind, typical in enumerate(typical_members(fit, max_rows, n_members)):
        _, n_groups, _, separation, _, stability = table.row(kind)
        scores = _score(separation), _score(stability)
        main = _largest_shares(shares[kind], fit.namings["obs"].titles()) if n_groups else ""
        members = first_few(group_labels(fit, typical), n_members, n_groups)
        rows.append([titles[kind], f"{n_groups:,}", *scores, texts[kind], main, members])
    header = ["kind", "groups", "separation", "stability", "description"]
    header += ["main populations", "typical groups"]
    return Table(header, rows, HEADINGS["groups"], len(table))


def population_table(fit: FitResult, max_rows: int, describe: Describer = descriptions) -> Table:
    table = metacluster_table(fit, "obs")
    shares = fit.population_shares
    texts = describe(fit, "obs")
    titles = fit.namings["obs"].titles()
    rows = [
        [
            titles[i],
            f"{size:,}",
            percent(shares[i]),
            _score(separation),
            _score(stability),
            texts[i],
        ]
        for i, size, _, separation, *_, stability in table.head(max_rows).rows()
    ]
    header = ["population", "rows", "share", "separation", "stability", "description"]
    return Table(header, rows, HEADINGS["obs"], len(table))


def group_table(fit: FitResult, max_rows: int, n_members: int) -> Table:
    """Each group cluster with its most certain members; without group clusters, each group."""
    weights = mean_weights(fit.posterior)
    rows = []
    if not fit.posterior.clustered:
        for j, name in enumerate(fit.groups.names[:max_rows]):
            rows.append(
                [printable(name, 40), f"{fit.groups.sizes[j]:,}", _largest_shares(weights[j])]
            )
        return Table(["group", "rows", "main atoms"], rows, "Groups", fit.n_groups)
    for k, groups in enumerate(_groups_by_cluster(fit)[:max_rows]):
        sizes = f"{len(groups):,}", f"{fit.groups.sizes[groups].sum():,}"
        members = first_few(group_labels(fit, groups[:n_members]), n_members, len(groups))
        rows.append([str(k), *sizes, _largest_shares(weights[k]), members])
    header = ["group cluster", "groups", "rows", "main atoms", "members"]
    return Table(header, rows, "Group clusters", len(weights))


def cluster_members(fit: FitResult, max_clusters: int, n_members: int) -> list[str]:
    """Each group cluster's members in one line, with any probability that is under 95%."""
    table = fit.group_table()
    lines = []
    for groups in _groups_by_cluster(fit)[:max_clusters]:
        names = [
            f"{printable(name, 60)} ({p:.0%})" if p < 0.95 else printable(name, 60)
            for name, p in table[groups[:n_members]]["group", "probability"].rows()
        ]
        lines.append(first_few(names, n_members, len(groups)))
    return lines


def _groups_by_cluster(fit: FitResult) -> list[np.ndarray]:
    """Each group cluster's members, the most certain and largest first."""
    groups = fit.groups
    if groups.clusters is None or groups.probabilities is None:
        return []
    order = np.lexsort((-groups.sizes, -groups.probabilities.round(2), groups.clusters))
    return np.split(order, np.bincount(groups.clusters).cumsum()[:-1])


def atom_table(fit: FitResult, max_rows: int, n_parameters: int) -> Table:
    """Each atom's size and first few parameters. One that too few rows inform is blank."""
    atoms = atoms_of(fit)
    parameters = atoms.columns[2:]
    if fit.preprocessing.level_names:  # text has no mean
        parameters = [name for name in parameters if name.startswith(("mean_", "share_"))]
    elif len(fit.feature_names) == 1:
        parameters = parameters[:2]
    else:
        parameters = parameters[: min(n_parameters, len(fit.feature_names))]

    feature_of: dict[str, int] = {}
    for feature, name in enumerate(fit.preprocessing.fitted_names):
        feature_of |= {f"mean_{name}": feature, f"sd_{name}": feature}
    for feature, names in share_columns(fit, atoms.columns).items():
        feature_of |= dict.fromkeys(names, feature)
        rare = set(names[~shown_levels(fit, feature)])
        parameters = [name for name in parameters if name not in rare]

    header = ["atom", "rows", "share"]
    sizes = atoms[:max_rows, :2].rows()
    rows = [[str(atom), f"{size:,}", f"{size / fit.n_rows:.1%}"] for atom, size in sizes]
    for name in parameters[:n_parameters]:
        shown = atoms_with_values(fit, feature_of[name]) if name in feature_of else shown_atoms(fit)
        values = np.where(shown, atoms[name].to_numpy(), np.nan)
        header.append(_parameter_label(fit, name))
        for row, text in zip(rows, _column_text(values), strict=False):
            row.append(text)
    return Table(header, rows, "Atoms", len(atoms))


def share_columns(fit: FitResult, columns: list[str]) -> dict[int, np.ndarray]:
    """For each categorical feature: which of the atoms' `columns` are those of its levels."""
    shares = (name for name in columns if name.startswith("share_"))
    return {
        feature: np.array([next(shares, "") for _ in levels], object)
        for feature in range(len(fit.feature_names))
        if (levels := fit.posterior.family.levels_of(feature)) is not None
    }


def _parameter_label(fit: FitResult, column: str) -> str:
    statistic, _, name = column.partition("_")
    if name not in fit.preprocessing.fitted_names:
        return printable(name if statistic == "share" else column, 40)
    return f"{statistic} {printable(name, 40)}"


def _column_text(values: np.ndarray) -> list[str]:
    """With enough digits to tell the values apart, even if they are timestamps. NaN is blank."""
    known = values[~np.isnan(values)]
    digits = digits_for(abs(known).max(), np.ptp(known) or np.inf) if len(known) else 0
    return ["" if np.isnan(value) else rounded(value, digits) for value in values]


def feature_label(fit: FitResult, feature: int) -> str:
    """The feature's name on the fitted scale."""
    return printable(fit.preprocessing.fitted_names[feature], 40)


def group_labels(fit: FitResult, groups: np.ndarray) -> list[str]:
    return [printable(name, 40) for name in fit.groups.names.gather(groups)]


def _score(value: float | None) -> str:
    return "" if value is None else f"{value:.2f}"


def _largest_shares(shares: np.ndarray, titles: list[str] | None = None) -> str:
    top = np.argsort(-shares)[:3]
    main = [i for i in top if shares[i] >= LEAST_MAIN_SHARE or i == top[0]]
    return ", ".join(f"{titles[i] if titles else i} ({shares[i]:.0%})" for i in main)


def _printed_form(fit: FitResult) -> tuple[list[str], dict[str, Table]]:
    """The lines after the headline, and a table for each level."""
    lines = [technical_detail(fit), *reasons(fit)]
    lines += [f"Warning: {warning}" for warning in fit.run.warnings]
    if fit.has_rows:
        return lines, {"groups": kind_table(fit, 10, n_members=3), "obs": population_table(fit, 10)}
    for level, heading in HEADINGS.items():
        lines.append(f"{heading}: {first_few(fit.namings[level].titles(), 30)}.")
    return [*lines, "It was saved without its rows, to predict and be updated."], {}


def as_text(fit: FitResult) -> str:
    lines, tables = _printed_form(fit)
    for table in tables.values():
        lines += ["", *table.lines()]
    return "\n".join([headline(fit), *lines])


def as_html(fit: FitResult) -> str:
    """For a notebook: no script, and no colour that a dark theme would hide."""
    lines, tables = _printed_form(fit)
    parts = [f"<p><b>{html.escape(headline(fit))}</b></p>"]
    parts += [_html_table(fit, level, table) for level, table in tables.items()]
    parts += [f"<p>{html.escape(line)}</p>" for line in lines]
    return "\n".join(parts)


def _html_table(fit: FitResult, level: str, table: Table) -> str:
    rows = [[html.escape(cell) for cell in row] for row in table.rows]
    for row, colour in zip(rows, palette_of(fit, level), strict=False):
        row[0] = f'<span style="color:{colour}">■</span> {row[0]}'
    if level == "groups":
        for row, shares in zip(rows, shares_by_kind(fit), strict=False):
            row[table.header.index("main populations")] = _html_bar(shares, palette_of(fit, "obs"))
    body = ""
    for row in [f"<b>{html.escape(name)}</b>" for name in table.header], *rows:
        cells = "".join(f'<td style="text-align:left">{cell}</td>' for cell in row)
        body += f"<tr>{cells}</tr>"
    more = f" (and {table.omitted:,} more)" if table.omitted else ""
    return f"<table><caption>{table.title}{more}</caption>{body}</table>"


def _html_bar(shares: np.ndarray, palette: list[str]) -> str:
    segments = "".join(
        f'<span title="{share:.0%}" style="width:{share:.1%};background:{colour}"></span>'
        for share, colour in zip(shares, palette, strict=True)
    )
    return f'<span style="display:flex;width:11em;height:1em">{segments}</span>'
