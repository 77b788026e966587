"""A fit's kinds and populations as tables."""

from typing import Any

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.data.described import described_units
from torchsan.inference.runtime.threads import threaded
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.cuts import Cut
from torchsan.results.record import FitRecord
from torchsan.results.sample import MOST_GROUPS
from torchsan.results.summaries.tables import atoms_of
from torchsan.results.summaries.traits import members_of


def checked(level: str, of: str | None = None) -> str:
    """The level, "groups" or "obs". `of` says the same in plain words, and overrides `level`."""
    if of is not None:
        if of not in ("kinds", "populations"):
            raise InputError(f"of={of!r} cannot be used: give 'kinds' or 'populations'.")
        return "groups" if of == "kinds" else "obs"
    if level not in ("groups", "obs"):
        raise InputError(f"level={level!r} cannot be used: give 'groups' or 'obs'; or use `of`.")
    return level


def metacluster_table(fit: FitRecord, level: str) -> pl.DataFrame:
    if checked(level) == "groups":
        labels, k = fit.cuts.groups.labels, fit.n_group_metaclusters
        rows = np.bincount(labels, fit.group_sizes, k).astype(np.int64)
        sizes = {"n_groups": np.bincount(labels, minlength=k), "n_rows": rows}
        return _table("group_metacluster", fit.cuts.groups, sizes, {})
    atoms = np.bincount(fit.cuts.obs.labels, minlength=fit.n_obs_metaclusters)
    sizes = {"n_rows": fit.group_population_counts.sum(0), "n_atoms": atoms}
    return _table("obs_metacluster", fit.cuts.obs, sizes, _means(fit))


def _means(fit: FitRecord) -> dict[str, np.ndarray]:
    """The populations' `mean_*` and `share_*`, with the strays left out."""
    rows, k = fit.obs_cluster_sizes, fit.n_obs_metaclusters
    atoms = atoms_of(fit)
    names = [name for name in atoms.columns if name.startswith(("mean_", "share_"))]
    if classes := fit.model.fixed_numbers()[1]:
        rows = fit.piece_totals + 1e-9
    if classes or (fit.consensus is None and fit.estimated_shares is None):  # else use the sample
        weights = membership(fit.cuts.obs.labels).T.toarray() * rows * ~fit.cutter.wild_atoms
        totals = np.where(weights.any(1), weights.sum(1), np.nan)
        return {name: weights @ atoms[name].to_numpy() / totals for name in names}
    tame = ~fit.cutter.strays
    values, sampled = fit.sample.values[tame], fit.cuts.obs.of_piece[fit.sample_pieces[tame]]
    columns, shares = {}, iter(name for name in names if name.startswith("share_"))
    for feature, (name, column) in enumerate(zip(fit.fitted_names, values.T, strict=True)):
        columns[f"mean_{name}"] = column
        for level in () if (levels := fit.posterior.family.levels_of(feature)) is None else levels:
            columns[next(shares)] = np.where(np.isnan(column), np.nan, column == level)
    means = {}
    for name in names:  # a kernel's own columns are taken from each row's atom
        column = columns.get(name, atoms[name].to_numpy()[fit.sample.obs_clusters[tame]])
        seen = ~np.isnan(column)
        with np.errstate(invalid="ignore"):
            means[name] = np.bincount(sampled[seen], column[seen], k) / np.bincount(
                sampled, seen, k
            )
    return means


@threaded()
def median_table(fit: FitRecord, by_group: bool) -> pl.DataFrame:
    if by_group and not fit.quantiles.by_group:
        raise InputError(
            f"This fit keeps no medians by group: it has over {MOST_GROUPS:,} groups, or an "
            "earlier release saved it. Take them from your table, joined to `observations`."
        )
    counts = fit.group_population_counts
    counts = counts.ravel() if by_group else counts.sum(0)
    numeric = {i: x for i, x in enumerate(fit.feature_names) if x not in fit.level_names}
    sources = [(fit.quantiles, numeric, fit.transforms)]
    if fit.described is not None and (fit.described.quantiles.by_group or not by_group):
        read = fit.described.names.tolist()
        units = described_units(fit.recipe, read)
        others = {i: name for i, (name, _) in enumerate(units) if read[i] not in numeric.values()}
        sources.append((fit.described.quantiles, others, [transform for _, transform in units]))
    group, population = np.divmod(np.arange(len(counts)), fit.n_obs_metaclusters)
    columns: dict[str, Any] = {"group": fit.group_names.gather(group)} if by_group else {}
    columns |= {"obs_metacluster": population, "n_rows": counts.astype(np.int64)}
    for quantiles, names, transforms in (source for source in sources if source[1]):
        groups, pieces = quantiles.runs[:, :2].T
        sets = fit.cuts.obs.of_piece[pieces] + by_group * groups * fit.n_obs_metaclusters
        distinct, found = quantiles.medians(sets, list(names), transforms)
        medians = np.full((len(names), len(counts)), np.nan)
        medians[:, distinct] = found
        columns |= {f"median_{x}": own for x, own in zip(names.values(), medians, strict=True)}
    return pl.DataFrame(columns, nan_to_null=True).filter(counts > 0)


def shares_by_group(fit: FitRecord, groups: np.ndarray) -> np.ndarray:
    """(len(groups), M): their shares of each population, or zeros if those are unknown."""
    return np.nan_to_num(fit.group_shares[groups])


def shares_by_kind(fit: FitRecord) -> np.ndarray:
    """Each kind's mean share of each population, its groups counting equally."""
    totals = members_of(fit, "groups") @ np.nan_to_num(fit.group_shares)
    return totals / totals.sum(1, keepdims=True).clip(1)


def cut_summary(cut: Cut, asked: int | str) -> dict[str, object]:
    candidates = [candidate._asdict() for candidate in cut.candidates]
    return {
        "asked": asked,
        "reason": cut.reason,
        "automatic": candidates[0],
        "runners_up": candidates[1:],
        "structure": cut.structure,
    }


def _table(
    name: str, cut: Cut, sizes: dict[str, np.ndarray], means: dict[str, np.ndarray]
) -> pl.DataFrame:
    separation = pl.Series(cut.separation).fill_nan(None)
    nearest = pl.Series(cut.nearest).set(separation.is_null(), None)
    columns = {name: np.arange(len(cut)), **sizes, "separation": separation, "nearest": nearest}
    return pl.DataFrame(columns | means | {"stability": cut.stability}, nan_to_null=True)
