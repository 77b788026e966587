"""The user's changes to a cut: names, the merges that equal names make, and splits."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from torchsan.common.errors import InputError, suggest
from torchsan.common.files import user_path
from torchsan.common.text import DEFUSED, some
from torchsan.data.holding.labels import text_labels
from torchsan.data.holding.spec import TableSpec
from torchsan.data.reading.opening import open_file, open_frame
from torchsan.data.reading.source import Source, readable
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.cuts import Cut, Metaclustering
from torchsan.metaclusters.kinds import squared_distances
from torchsan.metaclusters.naming import Naming
from torchsan.results.cutting import named_after, other_cuts
from torchsan.results.labelled import COLUMNS
from torchsan.results.result import FitResult
from torchsan.results.summaries import warnings
from torchsan.results.summaries.facts import design_of
from torchsan.results.summaries.words import descriptions

MERGED = "Those with the same name were merged."
LAYOUT = (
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
    kinds = np.bincount(fit.cuts.groups.labels, minlength=fit.n_group_metaclusters)
    shares = {"obs": fit.population_shares, "groups": kinds / fit.n_groups}
    parts = [
        pl.DataFrame(
            {
                COLUMNS[level][0]: fit.namings[level].numbers,
                "name": pl.Series([x or None for x in fit.namings[level].names], dtype=pl.String),
                "share": own.round(4),
                "description": descriptions(fit, level),
            }
        )
        for level, own in shares.items()
    ]
    columns = "obs_metacluster", "group_metacluster", "name", "share", "description"
    return pl.concat(parts, how="diagonal").select(columns)


def with_names(fit: FitResult, given: Any) -> FitResult:
    """`given` is as for `Fit.cut`. A kind or population that it does not list keeps its name."""
    cuts = fit.cuts
    for level, names in _read(given).items():
        naming, noun = fit.namings[level], COLUMNS[level][1]
        if unknown := [str(number) for number in names if number not in naming.numbers]:
            raise InputError(
                f"There is no {noun} {some(unknown, 5)} to name: this cut has "
                f"{some(list(map(str, naming.numbers)), 40)}. Use this run's own table."
            )
        wanted = [names.get(x, old) for x, old in zip(naming.numbers, naming.names, strict=True)]
        places, naming = naming.merged(wanted)
        if len(naming.numbers) < len(places):
            cuts = _with_cut(cuts, level, _merged(fit, level, places, naming))
        elif wanted != list(fit.namings[level].names):
            cuts = cuts._replace(**{level: replace(getattr(cuts, level), own_naming=naming)})
    return fit.with_partition(cuts=cuts)


def _merged(fit: FitResult, level: str, places: np.ndarray, naming: Naming) -> Cut:
    """The cut in which the old sets have these new places (k,)."""
    if level == "obs":
        wanted = places[fit.cuts.obs.of_piece]
        rows = fit.builder.populations.from_labels(wanted, MERGED)
        return rows.renamed(rows.of_piece[np.unique(wanted, return_index=True)[1]], naming)
    old, points = fit.cuts.groups, fit.builder.kinds.tree.points
    weights = membership(places).T * (np.bincount(old.labels, minlength=len(old)) + 1e-9)
    centres = weights @ old.centres / weights.sum(1)[:, None]
    finer = squared_distances(points, old.parts).argmin(1) if len(old.parts) else old.labels
    kinds = fit.builder.kinds.from_labels(places[old.labels], centres, finer, MERGED)
    mixes = membership(places).T @ old.mixes if len(old.mixes) else old.mixes
    return replace(fit.builder.in_doubt_if_blank(kinds), own_naming=naming, mixes=mixes)


def with_split(fit: FitResult, population: int | str) -> FitResult:
    """The larger part keeps the number, and the other takes the next one."""
    old, naming = fit.cuts.obs, fit.cuts.obs.naming
    known = {str(x): place for own in naming[:2] for place, x in enumerate(own) if x != ""}
    if (place := known.get(str(population))) is None:
        hint = suggest(str(population), known)
        raise InputError(f"There is no population {population!r} to split. {hint}")
    inside, title = old.of_piece == place, naming.titles()[place]
    # A wild atom is no part worth having.
    tame = True if fit.consensus is not None else ~fit.diagnosis.wild_atoms
    if len(pieces := np.flatnonzero(inside & tame)) < 2:
        limit = "classes" if fit.partition.class_tables else "max_obs_clusters"
        raise InputError(
            f"Population {title} is a single distribution in this fit, so it cannot be split. Fit "
            f"its rows by themselves, or raise model.{limit}."
        )
    wanted = old.of_piece.copy()
    wanted[pieces[fit.builder.populations.halves(pieces) == 1]] = len(old)
    new = fit.builder.populations.from_labels(wanted, f"You split population {title}.")
    new = named_after(fit, new, fixed=False)
    parts = set(new.of_piece[inside].tolist())
    fixed = tuple(held or i in parts for i, held in enumerate(new.naming.fixed))
    new = replace(new, own_naming=new.naming._replace(fixed=fixed))
    return fit.with_partition(cuts=_with_cut(fit.cuts, "obs", new))


def changes_after(before: FitResult, after: FitResult) -> pl.DataFrame | None:
    """An update's table of changes under the new names. It does not describe other sets."""
    assert before.partition.changes is not None
    if any(x.numbers != after.namings[level].numbers for level, x in before.namings.items()):
        return None
    names = {
        (COLUMNS[level][1], number): name or None
        for level, naming in after.namings.items()
        for number, name in zip(naming.numbers, naming.names, strict=True)
    }
    rows = before.partition.changes.select("of", "now", "name").rows()
    renamed = pl.Series("name", [names.get((of, now), old) for of, now, old in rows], pl.String)
    return before.partition.changes.with_columns(renamed)


def _with_cut(cuts: Metaclustering, level: str, cut: Any) -> Metaclustering:
    """It counts as asked for, so that "auto" leads back to the automatic cut."""
    return cuts._replace(asked=cuts.asked.replace(**{level: len(cut)}), **{level: cut})


def _read(given: Any) -> dict[str, dict[int, str]]:
    """For each level, the names by number. An empty one removes a name."""
    if isinstance(given, Mapping):
        levels = {"kinds": "groups", "populations": "obs"}
        nested = given if given.keys() <= levels.keys() else {"populations": given}
        return {
            levels[key]: _by_number(list(map(str, own)), list(own.values()), "names")
            for key, own in nested.items()
        }
    with readable("The table of names"):
        source = _opened(given)
        table = pl.concat([pl.DataFrame(), *source.batches(source.columns)], how="diagonal_relaxed")
    found = {}
    for level, (numbers, noun) in COLUMNS.items():
        # The noun's column may hold either the names, as in the results, or the numbers.
        columns = [x for name in (numbers, "name", noun) for x in source.matches(name)[:1]]
        if not source.matches(numbers):
            columns.reverse()
        if len(columns) > 1 and len(table):
            own = table.select(map(text_labels, table[columns[:2]])).drop_nulls(columns[0])
            names = own[:, 1].str.replace(DEFUSED, "$1").to_list()
            found[level] = _by_number(own[:, 0].to_list(), names, source.name)
    if not found:
        raise InputError(f"{source.name} names no population or kind. {LAYOUT}")
    return found


def _opened(given: Any) -> Source:
    if not isinstance(given, str | os.PathLike):
        return open_frame(given, TableSpec())
    if not (path := user_path(given)).is_file():
        raise InputError(f"There is no file {given} (names). Check the path.")
    return open_file(path, TableSpec())


def _by_number(numbers: Sequence[str], names: Sequence[Any], where: str) -> dict[int, str]:
    found: dict[int, str] = {}
    for text, given in zip(numbers, names, strict=True):
        if not (number := text.removesuffix(".0").removesuffix(",0")).isdecimal():
            raise InputError(f"{text!r} in {where} is not the number of a population or kind.")
        name = "" if given is None else " ".join(str(given).split())
        if found.setdefault(int(number), name) != name:
            raise InputError(f"{where} gives {number} two names. Keep one row for each number.")
    return found
