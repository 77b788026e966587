"""A fit's kinds and populations as tables."""

from typing import Any

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.data.described import described_units
from torchsan.inference.runtime.threads import threaded
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.cuts import Cut
from torchsan.results.quantiles import MOST_GROUPS
from torchsan.results.result import FitResult
from torchsan.results.summaries.tables import atoms_of
from torchsan.results.summaries.traits import members_of


def level_of(of: str) -> str:
    """The config's word for kinds or populations: "groups" or "obs"."""
    if of not in ("kinds", "populations"):
        raise InputError(f"of={of!r} cannot be used: give 'kinds' or 'populations'.")
    return "groups" if of == "kinds" else "obs"


def metacluster_table(fit: FitResult, level: str) -> pl.DataFrame:
    if level == "groups":
        labels, k = fit.cuts.groups.labels, fit.n_group_metaclusters
        rows = np.bincount(labels, fit.groups.sizes, k).astype(np.int64)
        sizes = {"n_groups": np.bincount(labels, minlength=k), "n_rows": rows}
        return _table("group_metacluster", fit.cuts.groups, sizes, {})
    atoms = np.bincount(fit.cuts.obs.labels, minlength=fit.n_obs_metaclusters)
    sizes = {"n_rows": fit.group_population_counts.sum(0), "n_atoms": atoms}
    return _table("obs_metacluster", fit.cuts.obs, sizes, _means(fit))


def _means(fit: FitResult) -> dict[str, np.ndarray]:
    """The populations' `mean_*` and `share_*`, with the strays left out."""
    rows, k = fit.groups.atom_sizes, fit.n_obs_metaclusters
    atoms = atoms_of(fit)
    names = [name for name in atoms.columns if name.startswith(("mean_", "share_"))]
    if classes := fit.model.fixed_numbers()[1]:
        rows = fit.piece_totals + 1e-9
    if classes or (
        fit.consensus is None and fit.groups.estimated_shares is None
    ):  # else use the sample
        weights = membership(fit.cuts.obs.labels).T.toarray() * rows * ~fit.diagnosis.wild_atoms
        totals = np.where(weights.any(1), weights.sum(1), np.nan)
        return {name: weights @ atoms[name].to_numpy() / totals for name in names}
    tame = ~fit.diagnosis.strays
    values, sampled = fit.sample.values[tame], fit.cuts.obs.of_piece[fit.rows.sample_pieces[tame]]
    columns, shares = {}, iter(name for name in names if name.startswith("share_"))
    for feature, (name, column) in enumerate(
        zip(fit.preprocessing.fitted_names, values.T, strict=True)
    ):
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
def median_table(fit: FitResult, by_group: bool) -> pl.DataFrame:
    if by_group and not fit.rows.quantiles.by_group:
        raise InputError(
            f"This fit keeps no medians by group: it has over {MOST_GROUPS:,} groups, or an "
            "earlier release saved it. Take them from your table, joined to `observations`."
        )
    counts = fit.group_population_counts
    counts = counts.ravel() if by_group else counts.sum(0)
    numeric = {
        i: x for i, x in enumerate(fit.feature_names) if x not in fit.preprocessing.level_names
    }
    sources = [(fit.rows.quantiles, numeric, fit.preprocessing.transforms)]
    if fit.rows.described is not None and (fit.rows.described.quantiles.by_group or not by_group):
        read = fit.rows.described.names.tolist()
        units = described_units(fit.recipe, read)
        others = {i: name for i, (name, _) in enumerate(units) if read[i] not in numeric.values()}
        sources.append(
            (fit.rows.described.quantiles, others, [transform for _, transform in units])
        )
    group, population = np.divmod(np.arange(len(counts)), fit.n_obs_metaclusters)
    columns: dict[str, Any] = {"group": fit.groups.names.gather(group)} if by_group else {}
    columns |= {"obs_metacluster": population, "n_rows": counts.astype(np.int64)}
    for quantiles, names, transforms in (source for source in sources if source[1]):
        groups, pieces = quantiles.runs[:, :2].T
        sets = fit.cuts.obs.of_piece[pieces] + by_group * groups * fit.n_obs_metaclusters
        distinct, found = quantiles.medians(sets, list(names), transforms)
        medians = np.full((len(names), len(counts)), np.nan)
        medians[:, distinct] = found
        columns |= {f"median_{x}": own for x, own in zip(names.values(), medians, strict=True)}
    return pl.DataFrame(columns, nan_to_null=True).filter(counts > 0)


def shares_by_group(fit: FitResult, groups: np.ndarray) -> np.ndarray:
    """(len(groups), M): their shares of each population, or zeros if those are unknown."""
    return np.nan_to_num(fit.group_shares[groups])


def shares_by_kind(fit: FitResult) -> np.ndarray:
    """Each kind's mean share of each population, its groups counting equally."""
    totals = members_of(fit, "groups") @ np.nan_to_num(fit.group_shares)
    return totals / totals.sum(1, keepdims=True).clip(1)


def summary_of(fit: FitResult) -> dict[str, Any]:
    """The headline figures, as `summary.json` holds them."""
    summary = {
        "model": fit.model.name,
        "inference": fit.run.method.name,
        "features": list(fit.feature_names),
        "seed": fit.run.seed,
        "elbo": fit.posterior.elbo,
        "n_rows": fit.n_rows,
        "n_groups": fit.n_groups,
        "n_group_clusters": fit.n_group_clusters,
        "n_obs_clusters": fit.n_obs_clusters,
        "converged": fit.posterior.converged,
        "fit_seconds": fit.run.seconds,
        "warnings": list(fit.run.warnings),
        "notes": list(fit.run.notes),
        "n_group_metaclusters": fit.n_group_metaclusters,
        "n_obs_metaclusters": fit.n_obs_metaclusters,
        "metaclusters": {
            level: _cut_summary(getattr(fit.cuts, level), asked) for level, asked in fit.cuts.asked
        },
        "warning_codes": list(fit.run.warning_codes),
    }
    if fit.partition.class_tables is not None:
        summary["criteria"] = fit.partition.class_tables.criteria.row(0, named=True)
    return summary


def _cut_summary(cut: Cut, asked: int | str) -> dict[str, object]:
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
