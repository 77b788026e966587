"""A fit's tables with their intervals. Where there is no honest one, they have none and say why."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import polars as pl
import torch
from scipy.special import stdtrit

from torchsan.common.draws import SUMMARY_SEED, seeded
from torchsan.common.floors import TINY
from torchsan.common.text import first_few
from torchsan.inference.posterior.sampled import SampledPosterior
from torchsan.metaclusters.checks import membership
from torchsan.results.intervals.bounds import Interval
from torchsan.results.intervals.parameters import AtomColumns, weight_intervals
from torchsan.results.intervals.response import obstacle, response_of, tiles
from torchsan.results.intervals.shares import Counted
from torchsan.results.result import FitResult, cached_across_cuts
from torchsan.results.summaries.metaclusters import metacluster_table, sample_columns
from torchsan.results.summaries.tables import (
    atoms_of,
    atoms_with_populations,
    bounds,
    check_level,
    described_atoms,
    weight_table,
)

SAMPLER_DRAWS = 400
FEWEST_GROUPS = 10  # to be taken as a sample of groups; fewer are taken as they are


class Table(NamedTuple):
    table: pl.DataFrame
    lacking: str | None = None  # why some intervals are empty


def atoms(fit: FitResult, level: float) -> Table:
    check_level(level)
    table = atoms_with_populations(fit)
    names = atoms_of(fit).columns[2:]
    if reason := obstacle(fit):
        if isinstance(fit.posterior, SampledPosterior):
            return Table(_with_intervals(table, _of_draws(fit, level)))
        return Table(_with_intervals(table, _none_for(table, names)), _because(reason))
    is_own = ~tiles(fit)
    intervals = {
        name: interval.only_where(is_own, table[name].to_numpy())
        for name, interval in zip(names, _atom_columns(fit).intervals(level), strict=True)
    }
    lacks = np.isnan([interval.lower for interval in intervals.values()]).sum(0) > 0
    return Table(_with_intervals(table, intervals), _about_tiles(lacks))


def weights(fit: FitResult, level: float) -> Table:
    check_level(level)
    table = weight_table(fit.posterior, fit.weight_index)
    if reason := obstacle(fit):
        return Table(_with_intervals(table, _none_for(table, ["weight"])), _because(reason))
    response = response_of(fit)
    if fit.posterior.clustered:
        interval = weight_intervals(response, level)
    else:  # each group has its own
        interval = Counted.of(fit, response, np.arange(fit.n_obs_clusters)).of_groups(level)
    fitted = table["weight"].to_numpy().reshape(interval.estimate.shape)
    interval = interval.only_where(~tiles(fit), fitted)
    lacks = np.isnan(interval.lower).all(0)
    return Table(_with_intervals(table, {"weight": interval}), _about_tiles(lacks))


def composition(fit: FitResult, level: float) -> Table:
    check_level(level)
    return Table(_with_intervals(fit.composition(), {"share": _counted(fit).of_groups(level)}))


def metaclusters(fit: FitResult, of: str, level: float) -> Table:
    """`of` is "groups" or "obs"."""
    check_level(level)
    table = metacluster_table(fit, of)
    if of == "groups":
        shares = _counted(fit).of_kinds(fit.cuts.groups.labels, len(table), level)
        columns: dict[str, np.ndarray] = {}
        for i, number in enumerate(fit.cuts.obs.naming.numbers):
            columns |= Interval(*(x[:, i] for x in shares)).columns(f"share_{number}")
        table = table.hstack(pl.DataFrame(columns, nan_to_null=True))
        is_alone = np.isnan(shares.lower).any()
        return Table(table, "A kind of one group has no interval." if is_alone else None)
    names = table.select(pl.selectors.starts_with("mean_", "share_")).columns
    if not _populations_are_atoms(fit):
        return Table(_with_intervals(table, _sample_means(fit, table, names, level)))
    members = membership(fit.cuts.obs.labels).T.toarray() * ~fit.diagnosis.outlier_atoms
    of_atoms = _atom_columns(fit)
    own_names = dict(zip(atoms_of(fit).columns[2:], of_atoms.names, strict=True))
    intervals = {
        name: of_atoms.mixed(members, own_names[name], level).only_where(
            members.any(1), table[name].to_numpy()
        )
        for name in names
    }
    return Table(_with_intervals(table, intervals))


@cached_across_cuts
def _atom_columns(fit: FitResult) -> AtomColumns:
    return AtomColumns(response_of(fit), fit.preprocessing.fitted_names)


def _of_draws(fit: FitResult, level: float) -> dict[str, Interval]:
    """The atoms' columns, from a sampler's own draws."""
    with seeded(SUMMARY_SEED):
        draws = [described_atoms(fit, *draw) for draw in fit.posterior.draws(SAMPLER_DRAWS)]
    return {
        name: Interval(
            atoms_of(fit)[name].to_numpy(), *bounds(torch.stack([x[name] for x in draws]), level)
        )
        for name in draws[0]
    }


def _populations_are_atoms(fit: FitResult) -> bool:
    """Whether each is some whole atoms that the likelihood describes, and not a rule for labels."""
    if obstacle(fit) or len(np.unique(fit.cuts.obs.labels)) < fit.n_obs_metaclusters:
        return False
    return fit.consensus is None or not tiles(fit).any()


def _counted(fit: FitResult) -> Counted:
    if _populations_are_atoms(fit):
        return Counted.of(fit, response_of(fit), np.asarray(fit.cuts.obs.labels))
    return Counted.as_labelled(fit)


def _sample_means(
    fit: FitResult, table: pl.DataFrame, names: list[str], level: float
) -> dict[str, Interval]:
    """Of the rows that have each population's label. Many groups count as clusters."""
    rows = fit.described_rows
    populations = fit.cuts.obs.of_piece[rows.pieces]
    n_populations = fit.n_obs_metaclusters
    cells, in_cell = np.unique(
        rows.groups.astype(np.int64) * n_populations + populations, return_inverse=True
    )
    of_cell = cells % n_populations
    n_groups = np.bincount(of_cell, minlength=n_populations)
    intervals = {}
    for name, column in sample_columns(fit, names).items():
        means = table[name].to_numpy()
        residuals = np.nan_to_num(column - means[populations])
        n_rows = np.bincount(populations, ~np.isnan(column), n_populations)
        by_rows = (
            np.bincount(populations, residuals**2, n_populations) * fit.preprocessing.run_length
        )
        by_groups = np.bincount(of_cell, np.bincount(in_cell, residuals) ** 2, n_populations)
        is_clustered = n_groups >= FEWEST_GROUPS
        n_units = np.where(is_clustered, n_groups, n_rows)
        squares = np.maximum(by_rows, by_groups * is_clustered) * n_units / (n_units - 1).clip(TINY)
        half = stdtrit(n_units - 1, (1 + level) / 2) * np.sqrt(squares) / n_rows.clip(TINY)
        limits = (0, 1) if name.startswith("share_") else (-np.inf, np.inf)
        intervals[name] = Interval(
            means, (means - half).clip(*limits), (means + half).clip(*limits)
        )
    return intervals


def _with_intervals(table: pl.DataFrame, intervals: Mapping[str, Interval]) -> pl.DataFrame:
    """Each of these columns takes its interval's estimates, and is followed by the bounds."""
    columns = []
    for column in table:
        if column.name not in intervals:
            columns.append(column)
            continue
        found = intervals[column.name].columns(column.name)
        columns += [pl.Series(name, values, nan_to_null=True) for name, values in found.items()]
    return pl.DataFrame(columns)


def _none_for(table: pl.DataFrame, names: list[str]) -> dict[str, Interval]:
    unknown = np.full(len(table), np.nan)
    return {name: Interval(table[name].to_numpy(), unknown, unknown) for name in names}


def _because(reason: str) -> str:
    return (
        f"The atoms and weights have no intervals, since {reason}. `composition` and "
        "`metaclusters` may have them for the populations."
    )


def _about_tiles(lacks: np.ndarray) -> str | None:
    if not lacks.any():
        return None
    numbers = first_few(list(map(str, np.flatnonzero(lacks))), 8)
    return (
        f"These atoms have no intervals: {numbers}. They only tile a population or hold a few "
        "outliers, so others would fit as well. Take the populations' from `metaclusters`."
    )
