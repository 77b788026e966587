"""The page's sentences, cards and tables for one cut, as plain text that the templates escape."""

from typing import NamedTuple

import numpy as np
import polars as pl

from torchsan.common.floors import TINY
from torchsan.common.text import first_few, percent, plural, printable, rounded
from torchsan.report import sheet, views
from torchsan.report.colours import palette_of
from torchsan.report.overview import NOUNS, Table, feature_label, group_labels
from torchsan.results import replicates
from torchsan.results.classes.tables import class_table, effect_table
from torchsan.results.result import FitResult
from torchsan.results.summaries import associations, similarity, words
from torchsan.results.summaries.disclosure import shown_rows
from torchsan.results.summaries.sheet_columns import sheet_columns_of
from torchsan.results.summaries.tables import offset_table

MOST_CARDS = 60
MOST_TABLE_ROWS = 20
MOST_LISTED_GROUPS = 100
MOST_LISTED_ANSWERS = 200
CONFIDENT = 0.9  # a group whose kind is less probable is in doubt


class Card(NamedTuple):
    """A kind or a population."""

    number: int
    name: str
    colour: str
    description: str
    size: str
    separation: str
    members: str = ""


def title(fit: FitResult, level: str) -> str:
    cut = getattr(fit.cuts, level)
    k = len(cut)
    automatic = cut.candidates[0].number
    noun = words.group_noun(fit)
    members = plural(fit.n_groups, noun) if level == "groups" else plural(fit.n_rows, "row")
    if level == "groups" and fit.n_groups == 1:
        return f"One {noun}, with {plural(fit.n_rows, 'row')}"
    if k == 1:
        return f"The {members} as one {NOUNS[level]}"
    if k != automatic:
        return f"The {members} in {k} {NOUNS[level]}s; the fit finds {automatic}"
    steps = ", as steps along a continuum" if cut.structure == "continuum" else ""
    if level == "groups":
        return f"{k} kinds of {noun} among {fit.n_groups:,}{steps}"
    return f"{k} populations among {members}{steps}"


def kind_cards(fit: FitResult) -> list[Card]:
    cut = fit.cuts.groups
    counts = np.bincount(cut.labels, minlength=len(cut))
    doubtful = np.bincount(cut.labels[cut.probabilities < CONFIDENT], minlength=len(cut))
    noun = words.group_noun(fit)
    cards = _cards(fit, "groups", [f"{plural(n, noun)} ({n / fit.n_groups:.1%})" for n in counts])
    for kind, typical in enumerate(similarity.typical_members(fit, MOST_CARDS, 3)):
        separation = cards[kind].separation if counts[kind] else ""
        if counts[kind] == 1:
            separation = "alone"
        if doubtful[kind]:
            separation += f"; {doubtful[kind]:,} in doubt"
        members = ", ".join(group_labels(fit, typical))
        cards[kind] = cards[kind]._replace(separation=separation, members=members)
    return cards


def population_cards(fit: FitResult) -> list[Card]:
    basis = "" if fit.groups.weights is None else " by weight"
    sizes = zip(fit.group_population_counts.sum(0), fit.population_shares, strict=True)
    return _cards(
        fit, "obs", [f"{plural(n, 'row')} ({percent(share)}{basis})" for n, share in sizes]
    )


def _cards(fit: FitResult, level: str, sizes: list[str]) -> list[Card]:
    numbers = fit.namings[level].numbers
    names = [printable(name, 60) for name in fit.namings[level].names]
    palette = palette_of(fit, level)
    texts = words.descriptions(fit, level)
    return [
        Card(numbers[i], names[i], palette[i], texts[i], size, _separation(fit, level, i))
        for i, size in enumerate(sizes[:MOST_CARDS])
    ]


def _separation(fit: FitResult, level: str, index: int) -> str:
    cut = getattr(fit.cuts, level)
    separation = cut.separation[index]
    if np.isnan(separation):
        return ""
    nearest = f"{NOUNS[level]} {cut.naming.titles()[cut.nearest[index]]}"
    is_step = level == "groups" and cut.structure == "continuum"
    text = f"{words.separation_in_words(separation, nearest, is_step)} ({separation:.2f})"
    stability = cut.stability[index]
    return text if np.isnan(stability) else f"{text}; stability {stability:.2f}"


def _titles_by_number(fit: FitResult, level: str) -> dict[int, str]:
    naming = fit.namings[level]
    return dict(zip(naming.numbers, naming.titles(), strict=True))


def odd_groups(fit: FitResult) -> Table:
    table = fit.with_numbers(similarity.odd_groups(fit))
    listed = table.head(MOST_LISTED_GROUPS)
    titles = _titles_by_number(fit, "groups")
    rows = []
    for name, size, kind, _, ratio, *_ in listed.rows():
        distance = "alone in its kind" if ratio is None else f"{ratio:.1f} times the usual"
        rows.append([printable(name, 60), f"{size:,}", titles[kind], distance])
    header = ["group", "rows", "kind", "distance from its kind"]
    return Table(header, rows, total=len(table), groups=list(listed["group"]))


def doubtful_groups(fit: FitResult) -> Table:
    cut = fit.cuts.groups
    titles = cut.naming.titles()
    doubtful = np.flatnonzero(cut.probabilities < CONFIDENT)
    listed = doubtful[cut.probabilities[doubtful].argsort(kind="stable")[:MOST_LISTED_GROUPS]]
    names = list(fit.groups.names.gather(listed))
    rows = []
    for name, j in zip(names, listed, strict=True):
        percent = f"{int(100 * cut.probabilities[j])}%"
        rows.append(
            [printable(name, 60), f"{fit.groups.sizes[j]:,}", titles[cut.labels[j]], percent]
        )
    return Table(["group", "rows", "kind", "probability"], rows, total=len(doubtful), groups=names)


def kind_tests(fit: FitResult, n_columns: int) -> tuple[list[tuple[str, Table | None]], Table]:
    """The sheet's strongest columns, each with a sentence and any cross table; and the rest."""
    facts = {fact.name: fact for fact in sheet_columns_of(fit)}
    tests = sheet.tests_of(fit, "groups", n_columns).rows() if facts else []
    strongest = []
    for column, test, effect, finding, _, q in tests[: sheet.MOST_DRAWN]:
        verdict = "lines up" if q < sheet.FALSE_DISCOVERY_RATE else "shows no clear link"
        evidence = f"effect {effect:.2f}; {test}, q = {q:.2g}"
        sentence = f"{printable(column, 60)} {verdict} with the kinds: {finding} ({evidence})."
        table = None
        if levels := facts[column].levels:
            counts = associations.kind_by_level_counts(fit, facts[column])
            rows = [
                [kind, *(f"{n:,}" if n else "·" for n in row)]
                for kind, row in zip(fit.namings["groups"].titles(), counts, strict=False)
            ]
            table = Table(["kind", *levels], rows[:MOST_TABLE_ROWS], total=len(counts))
        strongest.append((sentence, table))
    others = [
        [printable(column, 60), finding, f"{p:.2g}", f"{q:.2g}"]
        for column, _, _, finding, p, q in tests[sheet.MOST_DRAWN :]
    ]
    return strongest, Table(["column", "finding", "p", "q"], others)


def population_tests(fit: FitResult, n_columns: int, of_shares: bool) -> tuple[str, Table] | None:
    """The strongest tests of the populations' shares, or else of the described columns."""
    if not sheet_columns_of(fit):
        return None
    tests = sheet.tests_of(fit, "obs", n_columns).filter(pl.col("feature").is_null() == of_shares)
    if not len(tests):
        return None
    listed = tests.filter(pl.col("q") < sheet.FALSE_DISCOVERY_RATE)
    n_significant = len(listed)
    sentence = (
        f"At a false discovery rate of {sheet.FALSE_DISCOVERY_RATE:.0%}, "
        f"{n_significant} of {plural(len(tests), 'test')} show a difference."
    )
    if not n_significant:
        sentence += " These come closest to it."
        listed = tests.head(3)
    elif not of_shares:  # with many findings, the largest matter more than the surest
        listed = listed.sort(pl.col("estimate").abs(), descending=True)
    titles = fit.namings["obs"].titles()
    texts = words.descriptions(fit, "obs")
    rows = []
    listed = listed["obs_metacluster", "feature", "column", "finding", "p", "q"]
    for i, feature, column, finding, p, q in listed.head(MOST_TABLE_ROWS).rows():
        tested = printable(f"{feature} · {column}" if feature else column, 90)
        rows.append([f"{titles[i]}: {texts[i]}", tested, finding, f"{p:.2g}", f"{q:.2g}"])
    header = ["population", "column", "share of a group" if of_shares else "finding", "p", "q"]
    return sentence, Table(header, rows, total=n_significant)


def design(fit: FitResult) -> str:
    text = ""
    if block := fit.partition.design.block:
        text += f"Groups are compared within each {printable(block, 40)}. "
    if covariates := [printable(name, 40) for name in fit.partition.design.adjust]:
        text += f"The tests allow for {', '.join(covariates)}."
    return text


def described(fit: FitResult) -> tuple[list[str], list[list[tuple[str, str]]]]:
    """The described columns' names; and for each population, their medians with a colour each."""
    names, medians, scores = views.described_medians(fit)
    rows = [list(map(_coloured_cell, medians[i], scores[i])) for i in range(len(medians))]
    return [printable(name, 30) for name in names], rows


def _coloured_cell(median: float, score: float) -> tuple[str, str]:
    red_or_blue = "178, 24, 43" if score > 0 else "33, 102, 172"
    opacity = 0.6 * abs(np.nan_to_num(score))
    return "" if np.isnan(median) else rounded(median), f"rgba({red_or_blue}, {opacity:.2f})"


def batch_offsets(fit: FitResult) -> Table:
    """Each batch's largest offsets, in standard deviations of the corrected rows."""
    assert fit.preprocessing.correction is not None
    sds = np.nanstd(fit.sample.values[shown_rows(fit)], 0).clip(TINY)
    offsets = fit.preprocessing.correction.offsets / sds
    rows = []
    for batch, (name, state) in enumerate(offset_table(fit)[:MOST_TABLE_ROWS, :2].rows()):
        offset = offsets[batch]
        largest = np.argsort(-np.abs(offset))[:4]
        parts = ", ".join(f"{feature_label(fit, i)} {offset[i]:+.2f}" for i in largest if offset[i])
        rows.append([printable(name, 40), state, parts])
    return Table(["batch", "offset", "largest parts"], rows, total=len(offsets))


def unreproduced(fit: FitResult) -> Table:
    """Each feature's groups that the replicates miss. It shows no share of any one group's rows."""
    failures = replicates.failures(fit).group_by("feature", maintain_order=True).agg("group", "gap")
    rows = [
        [
            printable(feature, 40),
            f"{len(groups):,}",
            f"{gaps[0]:.1f}",
            first_few([printable(name, 40) for name in groups], 5),
        ]
        for feature, groups, gaps in failures[:MOST_TABLE_ROWS].rows()
    ]
    header = ["feature", "groups", "largest gap", "the worst groups"]
    return Table(header, rows, total=len(failures), more_texts=("feature", "the worst groups"))


def class_sizes(fit: FitResult) -> Table:
    titles = _titles_by_number(fit, "obs")
    rows = [
        [titles[number], f"{share:.1%} ({low:.1%} to {high:.1%})"]
        for number, share, low, high, *_ in class_table(fit, "class_sizes").rows()
    ]
    return Table(["population", "share"], rows)


def item_probabilities(fit: FitResult) -> Table:
    rows: dict[tuple[str, str], list[str]] = {}
    for _, item, level, p, low, high, *_ in views.shown_items(fit).rows():
        row = rows.setdefault((item, level), [printable(item, 60), printable(level, 60)])
        row.append("" if np.isnan(p) else f"{p:.2f} ({low:.2f} to {high:.2f})")
    header = ["item", "level", *fit.namings["obs"].titles()]
    return Table(header, list(rows.values())[:MOST_LISTED_ANSWERS], total=len(rows))


def class_effects(fit: FitResult) -> Table:
    titles = _titles_by_number(fit, "obs")
    rows = []
    for number, _, name, level, ratio, low, high, p, *_ in effect_table(fit, min(titles)).rows():
        covariate = printable(f"{name}: {level}" if level else name, 90)
        rows.append(
            [titles[number], covariate, f"{ratio:.3g} ({low:.3g} to {high:.3g})", f"{p:.2g}"]
        )
    return Table(["population", "covariate", "odds ratio", "p"], rows)
