"""A fit's kinds and populations as tables."""

from typing import Any

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.data.described import described_units
from torchsan.data.holding.spec import Transform
from torchsan.inference.runtime.threads import threaded
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.cuts import Cut
from torchsan.results.labelled import COLUMNS
from torchsan.results.quantiles import MOST_GROUPS, Quantiles
from torchsan.results.result import FitResult
from torchsan.results.summaries.disclosure import rows_of
from torchsan.results.summaries.tables import atoms_of
from torchsan.results.summaries.traits import members_of


def level_of(of: str) -> str:
    """The config's word for kinds or populations: "groups" or "obs"."""
    if of not in ("kinds", "populations"):
        raise InputError(f"of={of!r} cannot be used: give 'kinds' or 'populations'.")
    return "groups" if of == "kinds" else "obs"


def metacluster_table(fit: FitResult, level: str) -> pl.DataFrame:
    cut = fit.cut_of(level)
    columns: dict[str, Any] = {COLUMNS[level].numbers: np.arange(len(cut))}
    if level == "groups":
        columns["n_groups"] = fit.set_sizes(level)
    columns["n_rows"] = rows_of(fit, level).astype(np.int64)
    if level == "obs":
        columns["n_atoms"] = np.bincount(cut.labels, minlength=len(cut))
    columns["separation"] = cut.separation
    columns["nearest"] = pl.Series(cut.nearest).set(pl.Series(np.isnan(cut.separation)), None)
    if level == "obs":
        columns |= _population_means(fit)
    return pl.DataFrame(columns | {"stability": cut.stability}, nan_to_null=True)


def _population_means(fit: FitResult) -> dict[str, np.ndarray]:
    """The columns `mean_*` and `share_*`, with the strays left out."""
    atoms = atoms_of(fit).select(pl.selectors.starts_with("mean_", "share_"))
    if fit.n_fixed_classes:
        sizes = fit.piece_totals + 1e-9
    elif fit.consensus is None and fit.groups.estimated_shares is None:
        sizes = fit.groups.atom_sizes
    else:
        return _sample_means(fit, atoms.columns)
    weights = membership(fit.cuts.obs.labels).T.toarray() * sizes * ~fit.diagnosis.outlier_atoms
    totals = np.where(weights.any(1), weights.sum(1), np.nan)
    return {column.name: weights @ column.to_numpy() / totals for column in atoms}


def sample_columns(fit: FitResult, names: list[str]) -> dict[str, np.ndarray]:
    """For these columns of the atoms, what each of the `described_rows` has of it."""
    rows = fit.described_rows
    features = [f"mean_{name}" for name in fit.preprocessing.fitted_names]
    columns = dict(zip(features, rows.values.T, strict=True))
    share_names = (name for name in names if name.startswith("share_"))
    for feature, levels in fit.feature_levels.items():
        column = rows.values[:, feature]
        for level in levels:
            columns[next(share_names)] = np.where(np.isnan(column), np.nan, column == level)
    # A kernel's own columns are taken from each row's atom.
    return {name: columns.get(name, atoms_of(fit)[name].to_numpy()[rows.atoms]) for name in names}


def _sample_means(fit: FitResult, names: list[str]) -> dict[str, np.ndarray]:
    populations = fit.cuts.obs.of_piece[fit.described_rows.pieces]
    means = {}
    for name, column in sample_columns(fit, names).items():
        filled = ~np.isnan(column)
        sums = np.bincount(populations[filled], column[filled], fit.n_obs_metaclusters)
        with np.errstate(invalid="ignore"):
            means[name] = sums / np.bincount(populations, filled, fit.n_obs_metaclusters)
    return means


@threaded()
def median_table(fit: FitResult, by_group: bool) -> pl.DataFrame:
    if by_group and len(fit.rows.numbers) < fit.n_rows:
        raise InputError(
            "The fit of a large Stream keeps no medians by group. Take them from your rows, with "
            "the labels that `predict` gives."
        )
    if by_group and not fit.rows.quantiles.by_group:
        raise InputError(
            f"This fit keeps no medians by group: it has over {MOST_GROUPS:,} groups or many "
            "vectors, or an earlier release saved it. Take them from your table, joined to "
            "`observations`."
        )
    counts = fit.group_population_counts.ravel() if by_group else fit.set_sizes("obs")
    group, population = np.divmod(np.arange(len(counts)), fit.n_obs_metaclusters)
    columns: dict[str, Any] = {"group": fit.groups.names.gather(group)} if by_group else {}
    columns |= {"obs_metacluster": population, "n_rows": counts.astype(np.int64)}

    def add(quantiles: Quantiles, names: dict[int, str], transforms: list[Transform]) -> None:
        groups, pieces = quantiles.runs[:, :2].T
        table_rows = fit.cuts.obs.of_piece[pieces]
        if by_group:
            table_rows = table_rows + groups * fit.n_obs_metaclusters
        present, medians = quantiles.medians(table_rows, list(names), transforms)
        for name, values in zip(names.values(), medians, strict=True):
            columns[f"median_{name}"] = np.full(len(counts), np.nan)
            columns[f"median_{name}"][present] = values

    text = fit.preprocessing.level_names
    numeric = {i: name for i, name in enumerate(fit.feature_names) if name not in text}
    add(fit.rows.quantiles, numeric, fit.preprocessing.transforms)
    described = fit.rows.described
    if described is not None and (described.quantiles.by_group or not by_group):
        read = described.names.tolist()
        units = described_units(fit.recipe, read)
        others = {i: name for i, (name, _) in enumerate(units) if read[i] not in numeric.values()}
        add(described.quantiles, others, [transform for _, transform in units])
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
            level: _cut_summary(fit.cut_of(level), asked) for level, asked in fit.cuts.asked
        },
        "warning_codes": list(fit.run.warning_codes),
    }
    if fit.partition.class_tables is not None:
        summary["criteria"] = fit.partition.class_tables.criteria.row(0, named=True)
    return summary


def _cut_summary(cut: Cut, asked: int | str) -> dict[str, object]:
    candidates = [{"number": number, "support": support} for number, support in cut.candidates]
    return {
        "asked": asked,
        "reason": cut.reason,
        "automatic": candidates[0],
        "runners_up": candidates[1:],
        "structure": cut.structure,
    }
