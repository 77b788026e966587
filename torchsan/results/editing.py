"""The user's changes to a cut: names, the merges that equal names make, and splits."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from torchsan.common.errors import InputError, suggest
from torchsan.common.files import user_path
from torchsan.common.text import ESCAPED_FORMULA, first_few
from torchsan.data.holding.labels import text_labels
from torchsan.data.holding.spec import TableSpec
from torchsan.data.reading.opening import open_file, open_frame
from torchsan.data.reading.source import Source, readable
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.cuts import Cut, Metaclustering
from torchsan.metaclusters.kinds import squared_distances
from torchsan.metaclusters.naming import Naming
from torchsan.results.cutting import named_after, original_labels, other_cuts
from torchsan.results.labelled import COLUMNS
from torchsan.results.result import FitResult
from torchsan.results.summaries import warnings
from torchsan.results.summaries.sheet_columns import design_of
from torchsan.results.summaries.words import descriptions_from_texts

MERGED = "Those with the same name were merged."
NAMES_LAYOUT = (
    "It needs a column `name`, beside numbers in `obs_metacluster` or `group_metacluster`. Start "
    "from the run's own names.csv."
)


def recut(
    fit: FitResult,
    groups: int | str | None = None,
    obs: int | str | None = None,
    block: str | None = None,
    adjust: str | Sequence[str] | None = None,
    names: Any = None,
    split: int | str | Sequence[int | str] = (),
) -> FitResult:
    """See `Fit.cut`."""
    numbers = {"groups": groups, "obs": obs}
    asked = fit.cuts.asked.replace(**{level: k for level, k in numbers.items() if k is not None})
    design = design_of(fit, block, adjust)
    edited = fit.with_partition(cuts=other_cuts(fit, asked), design=design)
    if names is not None:
        edited = with_names(edited, names)
    for population in np.atleast_1d(np.array(split, object)):
        edited = with_split(edited, population)
    if fit.partition.changes is not None:
        edited = edited.with_partition(changes=changes_after(fit, edited))
    return edited.with_run(warnings=warnings.renewed(edited))


def name_table(fit: FitResult) -> pl.DataFrame:
    """A row for each population and then each kind, with enough about it to choose a name."""
    shares = {"obs": fit.population_shares, "groups": fit.set_sizes("groups") / fit.n_groups}
    parts = []
    for level in shares:
        naming = fit.namings[level]
        part = {
            COLUMNS[level].numbers: naming.numbers,
            "name": pl.Series(naming.names).replace("", None),
            "share": shares[level].round(4),
            "description": descriptions_from_texts(fit, level),
        }
        parts.append(pl.DataFrame(part))
    columns = "obs_metacluster", "group_metacluster", "name", "share", "description"
    return pl.concat(parts, how="diagonal").select(columns)


def with_names(fit: FitResult, given: Any) -> FitResult:
    """`given` is as for `Fit.cut`. A kind or population that it does not list keeps its name."""
    cuts = fit.cuts
    for level, names in _read_names(given).items():
        old = fit.namings[level]
        if unknown := [str(number) for number in names if number not in old.numbers]:
            raise InputError(
                f"There is no {COLUMNS[level].noun} {first_few(unknown, 5)} to name: this cut has "
                f"{first_few(list(map(str, old.numbers)), 40)}. Use this run's own table."
            )
        wanted = list(map(names.get, old.numbers, old.names))
        places, naming = old.merged(wanted)
        if len(naming.numbers) < len(places):
            merge = _merged_populations if level == "obs" else _merged_kinds
            cuts = _with_cut(cuts, level, merge(fit, places, naming))
        elif wanted != list(old.names):
            renamed: Any = replace(fit.cut_of(level), own_naming=naming)
            cuts = cuts._replace(**{level: renamed})
    return fit.with_partition(cuts=cuts)


def _merged_populations(fit: FitResult, places: np.ndarray, naming: Naming) -> Cut:
    """The cut in which the old populations have these new places (k,)."""
    labels = places[fit.cuts.obs.of_piece]
    cut = fit.builder.populations.from_labels(labels, MERGED)
    return cut.renamed(original_labels(cut, labels).argsort(), naming)


def _merged_kinds(fit: FitResult, places: np.ndarray, naming: Naming) -> Cut:
    old = fit.cuts.groups
    merging = membership(places).T
    weights = merging * (fit.set_sizes("groups") + 1e-9)
    centres = weights @ old.centres / weights.sum(1)[:, None]
    parts = old.labels
    if len(old.parts):
        parts = squared_distances(fit.builder.kinds.tree.points, old.parts).argmin(1)
    kinds = fit.builder.kinds.from_labels(places[old.labels], centres, parts, MERGED)
    mixes = merging @ old.mixes if len(old.mixes) else old.mixes
    return replace(
        fit.builder.with_base_rates_for_blank_groups(kinds), own_naming=naming, mixes=mixes
    )


def with_split(fit: FitResult, population: int | str) -> FitResult:
    """The larger part keeps the number, and the other takes the next one."""
    old = fit.cuts.obs
    places = {str(number): place for place, number in enumerate(old.naming.numbers)}
    places |= {name: place for place, name in enumerate(old.naming.names) if name}
    place = places.get(str(population))
    if place is None:
        hint = suggest(str(population), places)
        raise InputError(f"There is no population {population!r} to split. {hint}")
    title = old.naming.titles()[place]
    inside = old.of_piece == place
    pieces = np.flatnonzero(inside)
    if fit.consensus is None:  # an outlier atom is no part worth having
        pieces = pieces[~fit.diagnosis.outlier_atoms[pieces]]
    if len(pieces) < 2:
        limit = "classes" if fit.partition.class_tables else "max_obs_clusters"
        raise InputError(
            f"Population {title} is a single distribution in this fit, so it cannot be split. Fit "
            f"its rows by themselves, or raise model.{limit}."
        )
    labels = old.of_piece.copy()
    labels[pieces[fit.builder.populations.halves(pieces) == 1]] = len(old)
    new = fit.builder.populations.from_labels(labels, f"You split population {title}.")
    new = named_after(fit, new, fixed=False)
    fixed = np.array(new.naming.fixed)
    fixed[new.of_piece[inside]] = True
    new = replace(new, own_naming=new.naming._replace(fixed=tuple(fixed.tolist())))
    return fit.with_partition(cuts=_with_cut(fit.cuts, "obs", new))


def changes_after(before: FitResult, after: FitResult) -> pl.DataFrame | None:
    """An update's table of changes under the new names. It does not describe other sets."""
    assert before.partition.changes is not None
    if any(before.namings[level].numbers != after.namings[level].numbers for level in COLUMNS):
        return None
    names = {
        (COLUMNS[level].noun, number): name or None
        for level, naming in after.namings.items()
        for number, name in zip(naming.numbers, naming.names, strict=True)
    }
    rows = before.partition.changes.select("of", "now", "name").rows()
    renamed = pl.Series("name", [names.get((of, now), old) for of, now, old in rows], pl.String)
    return before.partition.changes.with_columns(renamed)


def _with_cut(cuts: Metaclustering, level: str, cut: Any) -> Metaclustering:
    """It counts as asked for, so that "auto" leads back to the automatic cut."""
    return cuts._replace(asked=cuts.asked.replace(**{level: len(cut)}), **{level: cut})


def _read_names(given: Any) -> dict[str, dict[int, str]]:
    """For each level, the names by number. An empty one removes a name."""
    if isinstance(given, Mapping):
        levels = {"kinds": "groups", "populations": "obs"}
        nested = given if given.keys() <= levels.keys() else {"populations": given}
        return {
            levels[key]: _by_number(list(map(str, names)), list(names.values()), "names")
            for key, names in nested.items()
        }
    with readable("The table of names"):
        source = _opened(given)
        table = pl.concat([pl.DataFrame(), *source.batches(source.columns)], how="diagonal_relaxed")
    by_level = {}
    for level, (numbers, noun) in COLUMNS.items():
        # The noun's column may hold either the names, as in the results, or the numbers.
        matches = map(source.matches, [numbers, "name", noun])
        columns = [match[0] for match in matches if match]
        if not source.matches(numbers):
            columns.reverse()
        if len(columns) > 1 and len(table):
            pairs = table.select(map(text_labels, table[columns[:2]])).drop_nulls(columns[0])
            names = pairs[:, 1].str.replace(ESCAPED_FORMULA, "$1").to_list()
            by_level[level] = _by_number(pairs[:, 0].to_list(), names, source.name)
    if not by_level:
        raise InputError(f"{source.name} names no population or kind. {NAMES_LAYOUT}")
    return by_level


def _opened(given: Any) -> Source:
    if not isinstance(given, str | os.PathLike):
        return open_frame(given, TableSpec())
    path = user_path(given)
    if not path.is_file():
        raise InputError(f"There is no file {given} (names). Check the path.")
    return open_file(path, TableSpec())


def _by_number(numbers: Sequence[str], names: Sequence[Any], where: str) -> dict[int, str]:
    by_number: dict[int, str] = {}
    for text, given in zip(numbers, names, strict=True):
        number = text.removesuffix(".0").removesuffix(",0")
        if not number.isdecimal():
            raise InputError(f"{text!r} in {where} is not the number of a population or kind.")
        name = "" if given is None else " ".join(str(given).split())
        if by_number.setdefault(int(number), name) != name:
            raise InputError(f"{where} gives {number} two names. Keep one row for each number.")
    return by_number
