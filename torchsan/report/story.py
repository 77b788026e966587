"""The report's sentences and tables for one cut. Cells are plain text, which the page escapes."""

from typing import NamedTuple

import numpy as np
import polars as pl

from torchsan.common.floors import TINY
from torchsan.common.text import plural, printable, rounded
from torchsan.metaclusters.cuts import Cut
from torchsan.report import sheet, views
from torchsan.report.colours import palette_of
from torchsan.report.overview import Table, feature_label
from torchsan.results.classes.tables import class_table, effect_table
from torchsan.results.result import FitResult
from torchsan.results.summaries import associations, similarity, words
from torchsan.results.summaries.disclosure import shown_rows
from torchsan.results.summaries.facts import facts_of
from torchsan.results.summaries.tables import offset_table

MOST_CARDS, MEMBERS, MOST_LISTED, MOST_ANSWERS = 60, 3, 10, 200
MOST_GROUPS, FIRM = 100, 0.9
DISCOVERY = 0.05


class Card(NamedTuple):
    number: int
    name: str
    colour: str
    words: str
    size: str
    sureness: str
    members: str = ""


def title(cut: FitResult, level: str) -> str:
    own = getattr(cut.cuts, level)
    k, found, noun = len(own), own.candidates[0].number, words.group_noun(cut)
    things = plural(cut.n_groups, noun) if level == "groups" else plural(cut.n_rows, "row")
    unit = "kind" if level == "groups" else "population"
    if level == "groups" and cut.n_groups == 1:
        return f"One {noun}, with {plural(cut.n_rows, 'row')}"
    if k == 1:
        return f"The {things} as one {unit}"
    if k != found:
        return f"The {things} in {k} {unit}s; the fit finds {found}"
    steps = ", as steps along a continuum" * (own.structure == "continuum")
    if level == "groups":
        return f"{k} kinds of {noun} among {cut.n_groups:,}{steps}"
    return f"{k} populations among {things}{steps}"


def kind_cards(cut: FitResult) -> list[Card]:
    kinds, noun, cards = cut.cuts.groups, words.group_noun(cut), []
    sizes = np.bincount(kinds.labels, minlength=len(kinds))
    doubtful = np.bincount(kinds.labels[kinds.probabilities < FIRM], minlength=len(kinds))
    texts, palette = words.descriptions(cut, "groups"), palette_of(cut, "groups")
    for kind, typical in enumerate(similarity.typical_members(cut, MOST_CARDS, MEMBERS)):
        sureness = _sureness(kinds, kind, "kind") if sizes[kind] > 1 else "alone" * sizes[kind]
        sureness += f"; {doubtful[kind]:,} in doubt" * bool(doubtful[kind])
        names = ", ".join(printable(name, 40) for name in cut.groups.names.gather(typical))
        size = f"{plural(sizes[kind], noun)} ({sizes[kind] / cut.n_groups:.1%})"
        cards.append(
            Card(*_known_as(kinds, kind), palette[kind], texts[kind], size, sureness, names)
        )
    return cards


def population_cards(cut: FitResult) -> list[Card]:
    own = cut.cuts.obs
    sizes, shares = cut.group_population_counts.sum(0), cut.population_shares
    texts, palette = words.descriptions(cut, "obs"), palette_of(cut, "obs")
    sureness = [_sureness(own, i, "population") for i in range(len(own))]
    how = "" if cut.groups.weights is None else " by weight"
    sizes = [f"{plural(n, 'row')} ({x:.1%}{how})" for n, x in zip(sizes, shares, strict=True)]
    return [
        Card(*_known_as(own, i), palette[i], texts[i], size, sureness[i])
        for i, size in enumerate(sizes[:MOST_CARDS])
    ]


def _known_as(own: Cut, place: int) -> tuple[int, str]:
    return own.naming.numbers[place], printable(own.naming.names[place], 60)


def _titles(cut: FitResult, level: str) -> dict[int, str]:
    """By number."""
    naming = cut.namings[level]
    return dict(zip(naming.numbers, naming.titles(), strict=True))


def _sureness(own: Cut, number: int, noun: str) -> str:
    if np.isnan(separation := own.separation[number]):
        return ""
    nearest = f"{noun} {own.naming.titles()[own.nearest[number]]}"
    is_step = noun == "kind" and own.structure == "continuum"
    apart = f"{words.sureness(separation, nearest, is_step)} ({separation:.2f})"
    return (
        apart if np.isnan(stable := own.stability[number]) else f"{apart}; stability {stable:.2f}"
    )


def odd_groups(cut: FitResult) -> Table:
    table = cut.with_numbers(similarity.odd_groups(cut))
    titles = _titles(cut, "groups")
    rows = [
        [
            printable(name, 60),
            f"{size:,}",
            titles[kind],
            "alone in its kind" if times is None else f"{times:.1f} times the usual",
        ]
        for name, size, kind, _, times, *_ in table.head(MOST_GROUPS).rows()
    ]
    header = ["group", "rows", "kind", "distance from its kind"]
    return Table("", header, rows, len(table) - len(rows), list(table["group"][:MOST_GROUPS]))


def doubtful_groups(cut: FitResult) -> Table:
    kinds = cut.cuts.groups
    doubtful, titles = np.flatnonzero(kinds.probabilities < FIRM), kinds.naming.titles()
    listed = doubtful[kinds.probabilities[doubtful].argsort(kind="stable")[:MOST_GROUPS]]
    names = list(cut.groups.names.gather(listed))
    rows = [
        [
            printable(name, 60),
            f"{cut.groups.sizes[j]:,}",
            titles[kinds.labels[j]],
            f"{int(100 * kinds.probabilities[j])}%",
        ]
        for name, j in zip(names, listed, strict=True)
    ]
    header = ["group", "rows", "kind", "probability"]
    return Table("", header, rows, len(doubtful) - len(rows), names)


def alignments(cut: FitResult, n_columns: int) -> list[tuple[str, Table | None]]:
    """For the strongest columns of the sheet: a sentence, and the groups by kind and level."""
    facts, found = {fact.name: fact for fact in facts_of(cut)}, []
    titles = cut.cuts.groups.naming.titles()
    tests = sheet.tests_of(cut, "groups", n_columns).head(sheet.MOST_DRAWN).rows() if facts else ()
    for column, test, effect, finding, _, q in tests:
        verdict = (
            "lines up with the kinds" if q < DISCOVERY else "shows no clear link with the kinds"
        )
        evidence = f"effect {effect:.2f}; {test}, q = {q:.2g}"
        sentence = f"{printable(column, 60)} {verdict}: {finding} ({evidence})."
        table = None
        if levels := facts[column].levels:
            counts = associations.cross_table(cut, facts[column])
            rows = [
                [kind, *(f"{n:,}" if n else "·" for n in own)]
                for kind, own in zip(titles, counts[: 2 * MOST_LISTED], strict=False)
            ]
            table = Table("", ["kind", *levels], rows, len(counts) - len(rows))
        found.append((sentence, table))
    return found


def other_alignments(cut: FitResult, n_columns: int) -> Table:
    """The columns that `alignments` has no room for."""
    rows = []
    if len(facts_of(cut)) > sheet.MOST_DRAWN:
        tests = sheet.tests_of(cut, "groups", n_columns)[sheet.MOST_DRAWN :]
        for column, finding, p, q in tests["column", "finding", "p", "q"].rows():
            rows.append([printable(column, 60), finding, f"{p:.2g}", f"{q:.2g}"])
    return Table("", ["column", "finding", "p", "q"], rows, 0)


def differences(cut: FitResult, n_columns: int, of_shares: bool = True) -> tuple[str, Table] | None:
    """The strongest tests of the populations' shares, or else of the described columns."""
    if not facts_of(cut):
        return None
    tests = sheet.tests_of(cut, "obs", n_columns).filter(pl.col("feature").is_null() == of_shares)
    if not len(tests):
        return None
    sure, texts = tests.filter(tests["q"] < DISCOVERY), words.descriptions(cut, "obs")
    titles = cut.cuts.obs.naming.titles()
    passing = f"{len(sure)} of {plural(len(tests), 'test')}"
    sentence = f"At a false discovery rate of {DISCOVERY:.0%}, {passing} show a difference."
    # With many findings, the largest matter more than the surest.
    listed = sure if of_shares else sure.sort(pl.col("estimate").abs(), descending=True)
    rows = [
        [
            f"{titles[test['obs_metacluster']]}: {texts[test['obs_metacluster']]}",
            printable(" · ".join(filter(None, [test["feature"], test["column"]])), 90),
            test["finding"],
            f"{test['p']:.2g}",
            f"{test['q']:.2g}",
        ]
        for test in (listed.head(2 * MOST_LISTED) if len(sure) else tests.head(3)).rows(named=True)
    ]
    header = ["population", "column", "share of a group" if of_shares else "finding", "p", "q"]
    table = Table("", header, rows, max(0, len(sure) - len(rows)))
    return sentence + " These come closest to it." * (not len(sure)), table


def design(fit: FitResult) -> str:
    block, adjust = (
        fit.partition.design.block,
        ", ".join(printable(x, 40) for x in fit.partition.design.adjust),
    )
    within = f"Groups are compared within each {printable(block, 40)}. " if block else ""
    return within + f"The populations' tests allow for {adjust}." * bool(adjust)


def described(cut: FitResult) -> tuple[list[str], list[list[tuple[str, str]]]]:
    """The described columns' names; and for each population, their medians with a colour each."""
    names, medians, scores = views.described_medians(cut)
    red, blue, tints = (178, 24, 43), (33, 102, 172), 0.6 * np.abs(np.nan_to_num(scores))
    return [printable(name, 30) for name in names], [
        [
            (
                "" if np.isnan(x) else rounded(x),
                "rgba({}, {}, {}, {:.2f})".format(*(red if z > 0 else blue), tint),
            )
            for x, z, tint in zip(*row, strict=True)
        ]
        for row in zip(medians, scores, tints, strict=True)
    ]


def batch_offsets(fit: FitResult) -> Table:
    """Each batch's largest offsets, in standard deviations of the corrected rows."""
    assert fit.preprocessing.correction is not None
    sizes = fit.preprocessing.correction.offsets / np.nanstd(
        fit.sample.values[shown_rows(fit)], 0
    ).clip(TINY)
    rows = [
        [
            printable(name, 40),
            state,
            ", ".join(
                f"{feature_label(fit, i)} {own[i]:+.2f}"
                for i in np.argsort(-np.abs(own))[:4]
                if own[i]
            ),
        ]
        for (name, state), own in zip(
            offset_table(fit)[: 2 * MOST_LISTED, :2].rows(), sizes, strict=False
        )
    ]
    return Table("", ["batch", "offset", "largest parts"], rows, len(sizes) - len(rows))


def class_sizes(fit: FitResult) -> Table:
    titles = _titles(fit, "obs")
    rows = [
        [titles[k], _with_interval("{:.1%}", *x[:3])]
        for k, *x in class_table(fit, "class_sizes").rows()
    ]
    return Table("", ["population", "share"], rows, 0)


def item_probabilities(fit: FitResult) -> Table:
    cells: dict[tuple[str, str], list[str]] = {}
    for _, item, level, *x in views.shown_items(fit).rows():
        text = "" if np.isnan(x[0]) else _with_interval("{:.2f}", *x[:3])
        cells.setdefault((item, level), []).append(text)
    rows = [[*(printable(x, 60) for x in answer), *own] for answer, own in cells.items()]
    header = ["item", "level", *_titles(fit, "obs").values()]
    return Table("", header, rows[:MOST_ANSWERS], max(0, len(rows) - MOST_ANSWERS))


def class_effects(fit: FitResult) -> Table:
    titles = _titles(fit, "obs")
    rows = [
        [
            titles[k],
            printable(": ".join(filter(None, (name, level))), 90),
            _with_interval("{:.3g}", *x[:3]),
            f"{x[3]:.2g}",
        ]
        for k, _, name, level, *x in effect_table(fit, min(titles)).rows()
    ]
    return Table("", ["population", "covariate", "odds ratio", "p"], rows, 0)


def _with_interval(form: str, *figures: float) -> str:
    return f"{form} ({form} to {form})".format(*figures)
