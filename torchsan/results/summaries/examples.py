"""Typical rows of each population and kind, and the distinctive words of their texts.

Both come from the fit's sample. They quote the user's rows, so a report has them only on request.
"""

from numbers import Integral

import numpy as np
import polars as pl

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.errors import InputError
from torchsan.common.kmeans import squared_distances
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.sample import RowSample
from torchsan.metaclusters.space import as_points
from torchsan.results.labelled import COLUMNS
from torchsan.results.result import FitResult, cached_across_cuts
from torchsan.results.user_tables import rows_at

EXAMPLES = 5
POOL = 8  # the examples are chosen, for variety, among this many times as many central rows
# A word has two letters or more. In Chinese, which has no spaces, two characters stand for one.
LETTER = r"[\p{L}\p{M}\p{N}--\p{Han}]"
WORD = rf"\p{{Han}}{{2}}|\b[\p{{L}}--\p{{Han}}](?:['’]?{LETTER})+"
LONGEST_TEXT = 2000  # characters, from which words are taken
FEWEST_WORDS = 3  # on average, in a column of texts. One with fewer holds names or labels
WORDS_SHOWN = 6
LEAST_RATIO = 2  # a distinctive word is this many times as common in its set as elsewhere
FEWEST_USES = 3  # rows


def example_table(fit: FitResult, n: int = EXAMPLES) -> pl.DataFrame:
    """Up to `n` rows for each population and then each kind, the most typical first."""
    if not isinstance(n, Integral) or int(n) < 1:
        raise InputError(f"n={n!r} cannot be used: give a whole number from 1.")
    parts = []
    for level in "obs", "groups":
        sets, chosen = typical_rows(fit, level, n)
        places = fit.described_rows.places[chosen]
        part = {
            COLUMNS[level].numbers: np.array(fit.namings[level].numbers)[sets],
            "rank": np.arange(len(sets)) - sets.searchsorted(sets) + 1,
            "row": np.array(fit.rows.numbers[places], np.int64),
            "group": fit.groups.names.gather(fit.described_rows.groups[chosen]),
            "place": places,
        }
        if words := distinctive_words(fit, level):
            part["words"] = pl.Series(words).replace("", None).gather(sets)
        parts.append(pl.DataFrame(part))
    table = pl.concat(parts, how="diagonal")
    places = table["place"].to_numpy()
    table = table.select("obs_metacluster", "group_metacluster", pl.exclude("^.*_metacluster$"))
    table = table.drop("place")
    if fit.rows.kept is not None:
        kept = rows_at(fit.rows.kept, places)
        table = table.hstack(kept.rename({x: f"input_{x}" for x in kept.columns if x in table}))
    return fit.with_names(table)


def typical_rows(fit: FitResult, level: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The examples' sets, ascending, and their places among the `described_rows`."""
    points = _points(fit)
    sets = _sets(fit, level)
    present, members = np.unique(sets, return_inverse=True)
    centres = membership(members).T @ points / np.bincount(members)[:, None]
    examples = []
    for member in range(len(present)):
        rows = np.flatnonzero(members == member)
        # Rows that all sets have, such as "Thank you", lie near every centre.
        distances = squared_distances(points[rows], centres)
        others = np.delete(distances, member, 1)
        if others.size and len(rows) > 2 * n:
            margins = others.min(1) - distances[:, member]
            rows = rows[margins >= np.median(margins)]
        to_centre = np.square(points[rows] - centres[member]).sum(1)
        pool = rows[np.unique(to_centre, return_index=True)[1][: POOL * n]]  # without copies
        examples.append(pool[_varied(points[pool], n)])
    return np.repeat(present, list(map(len, examples))), np.concatenate(examples)


def _varied(points: np.ndarray, n: int) -> list[int]:
    """The first point, and then in turn the one that is farthest from all that were chosen."""
    chosen = [0]
    to_chosen = np.full(len(points), np.inf)
    while len(chosen) < min(n, len(points)):
        to_chosen = np.minimum(to_chosen, np.square(points - points[chosen[-1]]).sum(1))
        to_chosen[chosen] = -1
        chosen.append(int(to_chosen.argmax()))
    return chosen


def distinctive_words(fit: FitResult, level: str) -> list[str] | None:
    """For each set, the words that mark its rows' texts. None if no kept column holds texts."""
    uses = _word_uses(fit)
    if uses is None:
        return None
    sets = _sets(fit, level)
    sizes = pl.Series(np.bincount(sets))
    counts = (
        uses.with_columns(set=pl.Series(sets).gather(uses["row"])).group_by("set", "word").len()
    )
    counts = counts.with_columns(size=sizes.gather(counts["set"]))
    inside = pl.col("len") / pl.col("size")
    elsewhere = pl.col("len").sum().over("word") - pl.col("len")
    outside = (elsewhere + 1) / (len(sets) - pl.col("size") + 1)
    scored = counts.with_columns(ratio=inside / outside, score=inside * (inside / outside).log())
    scored = scored.filter(pl.col("ratio") >= LEAST_RATIO, pl.col("len") >= FEWEST_USES)
    best = scored.sort("score", "word", descending=[True, False]).group_by("set")
    by_set = dict(best.agg(pl.col("word").head(WORDS_SHOWN).str.join(", ")).rows())
    return [by_set.get(i, "") for i in range(len(fit.cut_of(level)))]


@cached_across_cuts
def text_column(fit: FitResult) -> str | None:
    """The kept column with the most words, if it holds texts."""
    if fit.rows.kept is None:
        return None
    head = fit.rows.kept.select(pl.col(pl.String)).head(1000).collect()
    lengths = {
        column.name: column.str.count_matches(WORD).drop_nulls().to_numpy().mean()
        for column in head
        if column.null_count() < len(column)
    }
    longest = max(lengths, key=lambda name: lengths[name], default=None)
    return longest if longest is not None and lengths[longest] >= FEWEST_WORDS else None


@cached_across_cuts
def _word_uses(fit: FitResult) -> pl.DataFrame | None:
    """Each `word` of each described row (`row`), once."""
    name = text_column(fit)
    if name is None or fit.rows.kept is None:
        return None
    column = fit.rows.kept.select(pl.nth(fit.rows.kept.collect_schema().names().index(name)))
    texts = rows_at(column, fit.described_rows.places).to_series().str.slice(0, LONGEST_TEXT)
    words = texts.str.to_lowercase().str.extract_all(WORD).list.unique()
    return words.to_frame("word").with_row_index("row").explode("word").drop_nulls()


@cached_across_cuts
def _points(fit: FitResult) -> np.ndarray:
    """The described rows (m, r), in units that suit distances."""
    sample = RowSample(*fit.described_rows[:3])
    if fit.recipe and fit.recipe.projection:
        return sample.values
    if fit.diagnosis.reads_sample:
        return as_points(fit.posterior, sample, np.random.default_rng(SUMMARY_SEED))[1].values
    return np.nan_to_num(sample.values / np.nanstd(sample.values, 0).clip(1e-300))


def _sets(fit: FitResult, level: str) -> np.ndarray:
    """(m,): each described row's population or kind."""
    if level == "obs":
        return fit.cuts.obs.of_piece[fit.described_rows.pieces]
    return fit.cuts.groups.labels[fit.described_rows.groups]
